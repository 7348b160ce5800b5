"""Pose graphs from arrays, and a user's own poses judged by the bound."""

import contextlib
import dataclasses
import os
from collections.abc import Iterator
from typing import Any

import numpy as np

from streamsdp._errors import InputError
from streamsdp._formats import POSE_GRAPH
from streamsdp._formats.detect import open_file
from streamsdp._formats.graphs.pose_graphs import Edges, PoseGraph, Vertices
from streamsdp._formats.source import Source
from streamsdp._formats.triplets import ReadOptions
from streamsdp._ingest.arguments import real_array, whole_array
from streamsdp._ingest.importer import Importer, Memory
from streamsdp._models.poses import geometry
from streamsdp._models.poses.geometry import Poses
from streamsdp._models.poses.proof import cost_gap, fits_exactly, is_proven, rounding_margin
from streamsdp._models.poses.writer import build_poses, build_rotations, vertex_rows
from streamsdp._problem import Problem
from streamsdp._solver.result import Result
from streamsdp._store.places import StorageOptions
from streamsdp._store.spool import BATCH_RECORDS
from streamsdp._types import Array, PathLike

#: A matrix further than this from a rotation, in any entry, is a mistake.
_MATRIX_SLACK = 0.05
_STEP = BATCH_RECORDS // 8


def _rows(rotations: Any, translations: Any, count: int, prefix: str = "") -> Array:
    """As in a g2o file, from angles, quaternions or matrices."""
    name = f"{prefix}rotations"
    given = real_array(name, rotations)
    if given.shape not in [(count, *shape) for shape in ((), (4,), (2, 2), (3, 3))]:
        raise InputError(
            f"{name}: has shape {given.shape}. Give {count} angles, quaternions, or matrices of order 2 or 3."
        )
    d = 2 if given.shape[1:] in ((), (2, 2)) else 3
    moves = np.zeros((count, d)) if translations is None else real_array(f"{prefix}translations", translations)
    if moves.shape != (count, d):
        raise InputError(f"{prefix}translations: has shape {moves.shape}, but the rotations call for {(count, d)}.")
    if given.ndim == 3:
        nearest = geometry.nearest_rotations(given)
        if (bad := (np.abs(nearest - given) > _MATRIX_SLACK).any(axis=(1, 2))).any():
            raise InputError(f"{name}: matrix {bad.argmax()} is no rotation. Give orthogonal ones of determinant 1.")
        return Poses(nearest, moves).rows()
    rows = np.column_stack([moves, given])
    geometry.require_rotations(rows, lambda at, message: InputError(f"{name}, row {at}: {message}"))
    return rows


def _weights(name: str, given: Any, count: int) -> Array:
    values = real_array(name, 1.0 if given is None else given)
    if values.shape not in ((), (count,)) or not (values > 0).all():
        raise InputError(f"{name}: must be one positive number, or one for each of {count} edges.")
    return np.broadcast_to(values, count)


def _graph(edges: Any, rotations: Any, translations: Any, weights: dict[str, Any], information: Any) -> PoseGraph:
    ends = whole_array("edges", edges)
    if ends.ndim != 2 or ends.shape[1] != 2:
        raise InputError(f"edges: has shape {ends.shape}. Give a row (i, j) for each edge.")
    rows, count = _rows(rotations, translations, len(ends)), len(ends)
    d = geometry.dimension_of(rows)
    i, j = np.triu_indices(order := 3 * (d - 1))
    kappa, tau = (_weights(name, given, count) for name, given in weights.items())
    if information is not None:
        if any(given is not None for given in weights.values()):
            raise InputError("information: already tells the weights. Give it or them, not both.")
        information = real_array("information", information)
        if information.shape not in ((order, order), (count, order, order)):
            raise InputError(f"information: has shape {information.shape}. Give matrices of order {order}.")
        information = np.broadcast_to(information, (count, order, order))

    def batches() -> Iterator[Edges]:
        for start in range(0, count, _STEP):
            some = np.arange(start, min(start + _STEP, count))
            if information is None:
                triangles = (i == j) * np.where(i < d, tau[some, None], (d - 1) * kappa[some, None])
            else:
                triangles = (information[some][:, i, j] + information[some][:, j, i]) / 2
            yield Edges(ends[some], rows[some], triangles, some)

    return PoseGraph("edges", batches(), "row")


def poses(
    edges: Any,
    rotations: Any,
    translations: Any,
    *,
    rotation_weights: Any = None,
    translation_weights: Any = None,
    information: Any = None,
    store: PathLike | None = None,
    overwrite: bool = False,
    memory: Memory = None,
    scratch: PathLike | None = None,
    compress: bool | None = None,
    storage_options: StorageOptions = None,
    progress: bool = False,
) -> Problem:
    """Make the relaxation of a pose graph in d = 2 or 3 dimensions. For a g2o or TORO file, use `read`.

        minimise the sum over the edges (i, j) of   kappa |R_j - R_i R_ij|^2 + tau |t_j - t_i - R_i t_ij|^2

    An edge measures the rotation `R_ij` and the translation `t_ij` of pose j as seen from pose i. The arguments
    `store`, `overwrite`, `memory`, `scratch`, `compress`, `storage_options` and `progress` are those of `read`.

    Args:
        edges: An array of shape (k, 2) with the ids i and j of each edge, which may be any integers.
        rotations: The `R_ij`, as angles in radians of shape (k,), quaternions (x, y, z, w) of shape (k, 4), or
            matrices of shape (k, d, d).
        translations: The `t_ij`, of shape (k, d).
        rotation_weights: kappa, a positive number for all edges or for each. The default is 1.
        translation_weights: tau, in the same way.
        information: In place of both weights, an information matrix for all edges or for each. As in a g2o file, it
            has order 3 in the plane and 6 in space, with the translation first.

    Returns:
        A problem whose `Result.answer` has `rotations` of shape (poses, d, d) and `translations` of shape (poses, d),
        for the sorted ids in `labels`. `rounded_cost` is their cost, and `globally_optimal` tells whether the bound
        proves them optimal. The manual's page on models lists the other keys.

    Raises:
        InputError: If the shapes disagree, a rotation is not valid, or a weight is not positive.
    """
    weights = {"rotation_weights": rotation_weights, "translation_weights": translation_weights}
    with Importer.among(locals()) as importer:
        graph = _graph(edges, rotations, real_array("translations", translations), weights, information)
        return build_poses(graph, importer)


def rotations(
    edges: Any,
    rotations: Any,
    *,
    weights: Any = None,
    store: PathLike | None = None,
    overwrite: bool = False,
    memory: Memory = None,
    scratch: PathLike | None = None,
    compress: bool | None = None,
    storage_options: StorageOptions = None,
    progress: bool = False,
) -> Problem:
    """Make the relaxation of rotation averaging, which is a pose graph without translations.

        minimise the sum over the edges (i, j) of   kappa |R_j - R_i R_ij|^2

    The other arguments, the answer and the exceptions are those of `poses`.

    Args:
        weights: kappa, a positive number for all edges or for each. The default is 1.
    """
    with Importer.among(locals()) as importer:
        return build_rotations(_graph(edges, rotations, None, {"weights": weights, "unused": None}, None), importer)


def _rows_in_file(path: PathLike, ids: Array, d: int) -> Array:
    with contextlib.closing(Source(path)) as source:
        options = ReadOptions(None, lambda size, task: None)
        _, (kinds, content) = open_file(source, None, options)
        if POSE_GRAPH not in kinds:
            raise source.error(None, "has no poses. Give a g2o or TORO file with vertex lines.")
        graph = content(options)
        rows, known = vertex_rows(graph, (each for each in graph.batches if isinstance(each, Vertices)), ids, d)
    if not known.all():
        raise InputError(f"{graph.name}: has no pose for the id {ids[known.argmin()]}. Give a vertex line for each.")
    return rows


def check_poses(result: Result, estimate: Any) -> dict[str, Any]:
    """Judge poses from another optimiser by the bound of a solved pose graph.

    Args:
        result: The result of a `poses` or `rotations` problem.
        estimate: The path of a g2o or TORO file, whose vertex lines are used. It may also be a pair (rotations,
            translations) of arrays in the forms that `poses` takes, with a row for each id in the answer's `labels`.
            For a `rotations` problem, give the rotations alone.

    Returns:
        A dictionary with the `cost` of the estimate, the result's `bound`, their difference over their sum as `gap`,
        and whether the estimate is proven `globally_optimal`. It is if that gap is within the result's tolerance, or
        if it fits every measurement exactly.

    Raises:
        InputError: If the result is not that of a pose graph, or the estimate lacks a pose or has another dimension.
    """
    if not isinstance(result, Result) or "measurements" not in result.answer:
        raise InputError("result: is not that of a pose graph. Solve the model poses or rotations first.")
    answer, translated = result.answer, "translations" in result.answer
    ids, d = np.asarray(answer["labels"]), answer["rotations"].shape[1]
    if isinstance(estimate, str | os.PathLike):
        rows = _rows_in_file(estimate, ids, d)
    elif translated and not (isinstance(estimate, tuple | list) and len(estimate) == 2):
        raise InputError("estimate: is neither a path nor a pair (rotations, translations). Give one of those.")
    else:
        turns, moves = estimate if translated else (estimate, None)
        if geometry.dimension_of(rows := _rows(turns, moves, len(ids), "estimate's ")) != d:
            raise InputError(f"estimate: is not in {d} dimensions, as the result is. Check that they belong together.")
    given, edges, numbers = Poses.of_rows(rows), answer["edges"], (answer["measurements"], answer["information"])
    value = geometry.cost(given, edges, *numbers, translated)
    if not np.isfinite(value):
        raise InputError("estimate: its numbers are so large that its cost overflows. Check them.")
    if (
        result.bound and result.bound > 0 and "rounding_margin" not in answer
    ):  # Early releases left it out of the bound.
        margin = rounding_margin(
            edges, lambda some: (each[some] for each in numbers), d, translated, result.bound, result.tol
        )
        result = dataclasses.replace(result, bound=max(result.bound - margin, 0.0))
    gap = None if result.bound is None else cost_gap(value, result.bound)
    proven = is_proven(result, value) or fits_exactly(given, answer)
    return {"cost": value, "bound": result.bound, "gap": gap, "globally_optimal": proven}
