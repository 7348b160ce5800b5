"""From a factor to poses, and what the answer says of them."""

import contextlib
import dataclasses
from typing import Any

import numpy as np

from streamsdp._errors import MemoryBudgetError
from streamsdp._linalg.blocks import aligned_copy
from streamsdp._linalg.operator import BREAKDOWNS, Stop
from streamsdp._methods.method import Status
from streamsdp._methods.staircase.method import Staircase
from streamsdp._models.poses.geometry import Poses, chained, cost, nearest_rotations, shortest_paths
from streamsdp._models.poses.proof import aiming_at, cost_gap, fits_exactly, is_proven
from streamsdp._solver.result import Result
from streamsdp._solver.setup import Setup
from streamsdp._types import Array

#: Steps of the power method that find the d leading axes of each component; and the most Newton steps on the poses.
_POWER_STEPS, _POLISHING_STEPS = 10, 100
#: The model's arrays that an answer needs to be written as a g2o file, and to judge other poses.
_GRAPH = ("edges", "measurements", "information")


def _rounded(factor: Array, roots: Array, d: int) -> Poses:
    """Each component is projected onto d axes of its own."""
    blocks = (factor if factor.shape[1] >= d else aligned_copy(factor, d)).reshape(
        len(roots), len(factor) // len(roots), -1
    )
    firsts, components = np.unique(roots, return_inverse=True)
    if blocks.shape[2] > d:
        axes, turned = blocks[firsts, :d].mT, blocks[:, :d]
        for _ in range(_POWER_STEPS):
            sums = np.zeros(axes.shape)
            np.add.at(sums, components, turned.mT @ (turned @ axes[components]))
            axes = np.linalg.qr(sums).Q
        blocks = blocks @ axes[components]
    mirror = np.ones((len(roots), 1, d))
    mirror[np.bincount(components, np.linalg.det(blocks[:, :d]))[components] < 0, 0, 0] = -1
    blocks = blocks * mirror
    return Poses(nearest_rotations(blocks[:, :d].mT), blocks[:, d:].sum(axis=1))


def _polished(setup: Setup, poses: Poses, roots: Array, translated: bool) -> Poses:
    """A local minimum near these poses, as far as the time allows."""
    count, d = poses.translations.shape
    context = dataclasses.replace(setup.context(Staircase), rank=None, max_rank=d)
    if setup.oracle.session.must_hurry() or Staircase.obstacle(context):
        return poses
    setup.allot(Staircase)
    factor = np.zeros((count, d + translated, d))
    factor[:, :d] = poses.rotations.mT
    method = Staircase(context)
    method.start(factor.reshape(-1, d), None)
    with contextlib.suppress(Stop), setup.oracle.session.stoppable():
        while method.iterations < _POLISHING_STEPS and not method.advance(1).ready:
            pass
    return _rounded(method.candidate()[0], roots, d)


def _placed(poses: Poses, estimate: Poses, roots: Array, fixed: Array) -> Poses:
    """Each component is moved so that its first fixed pose, or else its first one, is where the estimate has it."""
    references = np.arange(len(roots))
    references[roots[fixed[::-1]]] = fixed[::-1]
    references = references[roots]
    placed = estimate.at(references).then(poses.at(references).inverse().then(poses))
    placed.rotations[references], placed.translations[references] = estimate.at(references)
    return placed


def answer(setup: Setup, result: Result) -> dict[str, Any]:
    with setup.oracle.session.group.together():
        arrays = setup.problem._model_arrays()
    estimate, roots, translated = Poses.of_rows(arrays["estimate"]), arrays["roots"], result.model == "poses"
    graph = {name: arrays[name] for name in _GRAPH}

    def cost_of(poses: Poses) -> float:
        return cost(poses, translated=translated, **graph)

    candidates = [
        _rounded(result.factor, roots, estimate.rotations.shape[1]),
        *[estimate] * bool(arrays["known"].all()),
    ]
    costs = [cost_of(each) for each in candidates]
    poses, least = candidates[int(np.argmin(costs))], min(costs)
    if not is_proven(result, least) and result.status != Status.INTERRUPTED:
        with contextlib.suppress(MemoryBudgetError, *BREAKDOWNS):
            finer = aiming_at(setup, least, 2 * result.tol * least)
            poses = min(poses, _polished(finer, poses, roots, translated), key=cost_of)
        if (result.bound or 0.0) <= 0 and not setup.oracle.session.must_hurry():
            # The data may be exact. A spanning tree then fits them to more digits than C holds.
            parents = shortest_paths(graph["edges"], np.ones(len(graph["edges"])), len(roots))[1]
            poses = min(poses, chained(poses, graph["edges"], graph["measurements"], parents), key=cost_of)
    poses = _placed(poses, estimate, roots, arrays["fixed"])
    entries = {"rounded_cost": (value := cost_of(poses)), "globally_optimal": False, "rotations": poses.rotations}
    entries |= {"translations": poses.translations} if translated else {}
    entries |= {"estimate_cost": costs[1], "estimate": arrays["estimate"]} if len(costs) > 1 else {}
    entries |= graph | {"fixed": arrays["fixed"], "components": roots}
    return entries | {"globally_optimal": is_proven(result, value) or fits_exactly(poses, entries)}


def remark(setup: Setup, result: Result) -> str | None:
    found = result.answer
    value, sentences, solved = found["rounded_cost"], [], result.status == Status.OPTIMAL
    objective, bound = result.objective or 0.0, result.bound or 0.0
    if is_proven(result, value):
        sentences.append(f"The {result.model} are globally optimal: their cost is within the tolerance of the bound.")
        if "estimate_cost" in found and is_proven(result, found["estimate_cost"]):
            sentences.append("So is the estimate in the input.")
    elif found["globally_optimal"]:
        sentences.append(f"The {result.model} are globally optimal: they fit every measurement exactly.")
    elif solved and (min(objective, bound) <= 0 or cost_gap(objective, bound) > result.tol):
        sentences.append(
            f"The {result.model} are not proven optimal: their cost is so small that the gap is large beside it."
        )
    elif solved and cost_gap(value, objective) > result.tol:
        sentences.append(
            f"The relaxation is not tight: the {result.model} cost {value:.8g}, and the best ones cost at least the "
            "bound. They are not proven optimal; look for wrong loop closures."
        )
    else:
        sentences.append(f"The {result.model} are not proven optimal.")
    if len(np.unique(found["components"][found["fixed"]])) < len(found["fixed"]):
        sentences.append("Only the first fixed pose of each component was held in place.")
    return " ".join(sentences)


def forewarn(setup: Setup) -> str | None:
    if setup.settings.method != "auto" or setup.problem.model != "poses":
        return None
    try:
        setup.allot(Staircase)
        obstacle = Staircase.obstacle(setup.context(Staircase))
    except MemoryBudgetError:
        obstacle = "needs more memory"
    return obstacle and f"the method for pose graphs {obstacle}. The solve will be slow, and its bound conditional."
