"""A pose graph as an SDP.

X = Y Y', where pose k has d rows of Y for the columns of its rotation, and then one for its translation. The cost does
not change if a whole component is moved, so the first pose of each is held at the origin: its translation appears in
no edge, and has a cost of its own, which is least at zero. That makes C positive definite on the
translations.
"""

import functools
from collections.abc import Iterable, Iterator

import numpy as np

from streamsdp._errors import InputError
from streamsdp._formats.graphs.pose_graphs import Edges, Fixed, PoseGraph, Vertices
from streamsdp._ingest.importer import Importer
from streamsdp._ingest.repeats import finite_sums, summed_runs
from streamsdp._linalg.components import Components
from streamsdp._models.poses import geometry
from streamsdp._models.poses.geometry import Poses
from streamsdp._problem import StoredProblem
from streamsdp._progress import Meter, log
from streamsdp._store.problem_writer import ProblemWriter
from streamsdp._store.spool import Spool, index_batches, select
from streamsdp._types import Array

#: Edges at a time. Each has some forty entries of C.
_STEP = 1 << 12
#: What an import holds for each id that it has met.
_ID_BYTES = 96


def _error(graph: PoseGraph, batch: Vertices | Edges | Fixed, at: int, message: str) -> InputError:
    return graph.error(int(batch.places[at]), message)


def vertex_rows(graph: PoseGraph, batches: Iterable[Vertices], ids: Array, d: int) -> tuple[Array, Array]:
    """The pose of each of these sorted ids, or else the identity; and 1 where it has one. Other ids are left out."""
    rows, known = geometry.identity_rows(len(ids), d), np.zeros(len(ids), np.int8)
    for batch in batches:
        if geometry.dimension_of(batch.poses) != d:
            raise InputError(
                f"{graph.name}: is not in {d} dimensions, as the result is. Check that they belong together."
            )
        given = Vertices(*select(batch, ids.searchsorted(batch.ids) < ids.searchsorted(batch.ids, "right")))
        geometry.require_rotations(given.poses, refuse := functools.partial(_error, graph, given))
        places = ids.searchsorted(given.ids)
        new = np.flatnonzero(known[places] == 0)[::-1]  # Of several, the first is written last.
        rows[places[new]], known[places] = given.poses[new], 1
        if (differ := (rows[places] != given.poses).any(axis=1)).any():
            at = int(differ.argmax())
            raise refuse(at, f"the id {given.ids[at]} already has another pose. Remove one of them.")
    return rows, known


class Gathered:
    """One reading of a pose graph: its records are checked and set aside, and what is known of each id is held."""

    def __init__(self, graph: PoseGraph, importer: Importer, translated: bool) -> None:
        self._graph, self._importer, self._translated = graph, importer, translated
        self._spools: dict[type, Spool] = {}
        self._error, self._doubted = functools.partial(_error, graph), False
        self.ids, self.dimension = np.zeros(0, np.int64), 0
        met: list[Array] = []
        for batch in graph.batches:
            if isinstance(batch, Fixed):
                self._set_aside(Fixed, *batch)
                continue
            self.dimension = geometry.dimension_of(batch.poses)
            if isinstance(batch, Edges):
                self._add_edges(batch)
            else:
                self._set_aside(Vertices, batch.ids, batch.places, *batch.poses.T)
            met.append(batch.ids.ravel())
            if sum(map(len, met)) > len(self.ids):
                self._add_ids(met)
        self._add_ids(met)
        spooled = self._spools.get(Vertices, ())
        vertices = (Vertices(ids, np.column_stack(numbers), places) for ids, places, *numbers in spooled)
        #: The poses of the vertex lines, and for which ids there is one.
        self.estimate, self.known = vertex_rows(graph, vertices, self.ids, self.dimension)
        named = np.zeros(len(self.ids), bool)
        for batch in map(Fixed._make, self._spools.get(Fixed, ())):
            places = self.ids.searchsorted(batch.ids)
            if (unknown := places == self.ids.searchsorted(batch.ids, "right")).any():
                at = int(unknown.argmax())
                raise self._error(batch, at, f"fixes the id {batch.ids[at]}, which no pose has. Correct the line.")
            named[places] = True
        self.fixed = np.flatnonzero(named)

    def _set_aside(self, kind: type, *columns: Array) -> None:
        if kind not in self._spools:
            self._spools[kind] = self._importer.spool(*(column.dtype for column in columns))
        self._spools[kind].append(*columns)

    def _add_ids(self, met: list[Array]) -> None:
        ids = np.sort(np.concatenate([self.ids, *met]))
        ids = ids[np.append(True, ids[1:] != ids[:-1])[: len(ids)]]
        self._importer.reserve(_ID_BYTES * (len(ids) - len(self.ids)), f"{self._graph.name}: its poses")
        self.ids = ids
        met.clear()

    def _add_edges(self, batch: Edges) -> None:
        geometry.require_rotations(batch.poses, functools.partial(self._error, batch))
        if (loops := batch.ids[:, 0] == batch.ids[:, 1]).any():
            raise self._error(batch, int(loops.argmax()), "the edge leads from a pose to itself. Remove it.")
        kappa, tau = geometry.weights(batch.information)
        tau = tau if self._translated else np.ones(len(tau))
        if (bad := ~((kappa > 0) & (tau > 0))).any():
            at = int(bad.argmax())
            part = "translation" if kappa[at] > 0 else "rotation"
            remedy = "Correct it, or remove the edge."
            raise self._error(batch, at, f"the information matrix is not positive definite in its {part}. {remedy}")
        if self._translated and not self._doubted:
            if (bad := np.isnan(geometry.inverse_traces(geometry.information_matrices(batch.information)))).any():
                message = "the information matrix is not positive definite. Its blocks for the translation and the "
                log.warning("%s", self._error(batch, int(bad.argmax()), message + "rotation are, and only they count."))
            self._doubted = bool(bad.any())
        self._set_aside(Edges, *batch.ids.T, kappa, tau, *batch.poses.T, *batch.information.T)

    def __len__(self) -> int:
        return len(self._spools.get(Edges, ()))

    def edges(self) -> Iterator[tuple[Array, Array, Array, Array, Array]]:
        """Their ends as indices, kappa, tau, measurements and information."""
        for start in range(0, len(self), _STEP):
            first, second, kappa, tau, *numbers = self._spools[Edges].read(start, min(start + _STEP, len(self)))
            measurements, information = np.hsplit(np.column_stack(numbers), [self.estimate.shape[1]])
            yield self.ids.searchsorted(np.column_stack([first, second])), kappa, tau, measurements, information


def _exactly_summable(tau: Array, totals: Array) -> Array:
    """Each tau less its last few bits, so that the sums at its two ends, which are about `totals`, are exact.

    The error of such a sum would be multiplied by the squared distance from the origin.
    """
    grid = 2 * np.spacing(totals.max(axis=1))
    return np.asarray(np.floor(tau / grid) * grid)


def _cost_terms(ends: Array, kappa: Array, tau: Array | None, steps: Poses, held: Array) -> tuple[Array, Array, Array]:
    """Rows, columns and values of the terms of C, each pair of indices once; with a row for each edge."""
    count, d = steps.translations.shape
    own = ends[:, :, None] * (d + (tau is not None)) + np.arange(d)
    rows, columns = [own[:, 0].repeat(d, axis=1), own[:, 0], own[:, 1]], [np.tile(own[:, 1], d), own[:, 0], own[:, 1]]
    values = [-kappa[:, None] * steps.rotations.reshape(count, -1), kappa[:, None].repeat(2 * d, axis=1)]
    if tau is not None:  # tau a a', where Y'a = t_i + R_i t_ij - t_j
        places = np.column_stack([own[:, 0], own[:, :, -1] + 1])
        a, (i, j) = np.column_stack([steps.translations, ~held[ends] * [1, -1]]), np.triu_indices(d + 2)
        rows, columns = [*rows, places[:, i]], [*columns, places[:, j]]
        values.append(tau[:, None] * a[:, i] * a[:, j])
    return np.hstack(rows), np.hstack(columns), np.hstack(values)


def _fix_blocks(writer: ProblemWriter, count: int, d: int, stride: int) -> None:
    i, j = np.triu_indices(d)
    for some in index_batches(count):
        firsts = stride * some[:, None]
        writer.add_entries(writer.m + np.arange(len(some) * len(i)), (firsts + i).ravel(), (firsts + j).ravel(), 1.0)
        writer.add_rhs(np.tile(1.0 * (i == j), len(some)))


def _build(graph: PoseGraph, importer: Importer, translated: bool) -> StoredProblem:
    if importer.duplicates not in (None, "sum"):
        raise InputError("duplicates: each edge of a pose graph is a measurement of its own. Leave the option out.")
    data = Gathered(graph, importer, translated)
    if not len(data):
        raise InputError(f"{graph.name}: has no edges, so there is nothing to optimise. Check that it is complete.")
    count, d = len(data.ids), data.dimension
    stride = d + translated
    importer.admit(graph.name, n := stride * count)
    writer, components, totals = importer.writer(n), Components(count), np.zeros(count)

    kept = {}
    for ends, _, tau, measurements, information in data.edges():
        components.join(*ends.T)
        np.add.at(totals, ends.ravel(), tau.repeat(2))
        for name, array in {"edges": ends, "measurements": measurements, "information": information}.items():
            if name not in kept:
                kept[name] = writer.model_column(name, array.dtype, array.shape[1:])
            kept[name].append(array)
    lowest = components.lowest()
    whole = {"labels": data.ids, "estimate": data.estimate, "known": data.known, "fixed": data.fixed, "roots": lowest}
    for name, array in whole.items():
        writer.model_column(name, array.dtype, array.shape[1:]).append(array)

    held, diagonal = lowest == np.arange(count), np.zeros(n)
    sorter, bits = importer.sorter(np.float64), n.bit_length()
    with np.errstate(over="ignore", invalid="ignore"):
        for ends, kappa, tau, measurements, _ in data.edges():
            exact = _exactly_summable(tau, totals[ends]) if translated else None
            i, j, values = _cost_terms(ends, kappa, exact, Poses.of_rows(measurements), held)
            np.add.at(diagonal, i[i == j], values[i == j])
            i, j, values = (array[(i != j) & (values != 0)] for array in (i, j, values))
            sorter.append(np.column_stack([i << bits | j, j << bits | i]).ravel(), values.repeat(2))
    if translated:
        diagonal[d::stride][held] = totals.mean()
    writer.add_cost_diagonal(finite_sums(diagonal))
    meter = Meter("sorting and storing", len(sorter), "entries")
    for keys, values in summed_runs(sorter):
        writer.add_cost(keys >> bits, keys & (1 << bits) - 1, values)
        meter.advance(len(keys))
    _fix_blocks(writer, count, d, stride)
    importer.notes.update(dimension=d, poses=count, edges=len(data), components=int(held.sum()))
    return importer.commit(writer, model="poses" if translated else "rotations", parameters={"dimension": d})


def build_poses(graph: PoseGraph, importer: Importer) -> StoredProblem:
    return _build(graph, importer, translated=True)


def build_rotations(graph: PoseGraph, importer: Importer) -> StoredProblem:
    return _build(graph, importer, translated=False)
