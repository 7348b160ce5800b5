"""The relaxations of Max-Cut, the largest stable set and minimum bisection."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from streamsdp._errors import InputError
from streamsdp._formats.ahead import ahead
from streamsdp._formats.pairs import Pairs, Request, ones
from streamsdp._models.arguments import whole_number
from streamsdp._models.indexed import Indexed, write_labels
from streamsdp._models.job import Job, Memory
from streamsdp._models.repeats import group_starts, merged_values, whole_groups
from streamsdp._problem.problem import Problem, StoredProblem
from streamsdp._progress import Meter
from streamsdp._store.problem_writer import AT_MOST, COST, EQUAL, ProblemWriter
from streamsdp._store.spool import Records, index_batches, is_constant
from streamsdp._types import Array, PathLike


def _interleaved(first: Array, second: Array) -> Array:
    both = np.empty(2 * len(first), first.dtype)
    both[::2], both[1::2] = first, second
    return both


class _Graph:
    """Yields the adjacency matrix as sorted (rows, columns, weights), without loops or repeats.

    With `upper`, only the upper triangle, and all weights are 1.
    """

    def __init__(self, pairs: Pairs, job: Job, upper: bool = False) -> None:
        self._job, self._upper = job, upper
        self._input = Indexed(pairs, job, square=True)
        self.n = self._input.shape[0]
        self._bits = self.n.bit_length()
        # Where both directions are required, a key's lowest bit tells which of them a record came from.
        self._sided = int(pairs.mirrored and job.duplicates is None)
        self._sorter = job.sorter(np.float64)
        self._records = self._edges = 0
        for rows, columns, weights in self._input:
            if (loops := rows == columns).any():
                job.count("self_loops_dropped", loops.sum())
                rows, columns, weights = rows[~loops], columns[~loops], weights[~loops]
            if len(rows):
                self._add(rows, columns, weights)
        self._input.close()

    def _add(self, rows: Array, columns: Array, weights: Array) -> None:
        self._records += len(rows)
        forward, backward = rows << self._bits | columns, columns << self._bits | rows
        if self._sided:
            forward, backward = forward << 1, backward << 1 | 1
        if self._upper:
            self._sorter.append(np.minimum(forward, backward), ones(len(rows)))
        elif is_constant(weights):
            self._sorter.append(_interleaved(forward, backward), np.broadcast_to(weights[0], 2 * len(rows)))
        else:
            self._sorter.append(_interleaved(forward, backward), _interleaved(weights, weights))

    def _pair(self, key: Any) -> tuple[int, int]:
        return divmod(int(key), 1 << self._bits)

    def _merged(self, tagged: Array, weights: Array) -> Records:
        keys = tagged >> 1 if self._sided else tagged
        if self._sided or (keys[1:] == keys[:-1]).any():
            starts = group_starts(keys)
            if self._sided:
                lone = tagged[starts] == tagged[np.append(starts[1:], len(keys)) - 1]
                if lone.any():
                    raise self._input.one_sided(*self._pair(keys[starts[lone.argmax()]]))
            policy = "first" if self._upper else self._job.duplicates
            weights = merged_values(weights, starts, policy, keys, lambda key: self._input.conflict(*self._pair(key)))
            keys = keys[starts]
        return keys >> self._bits, keys & (1 << self._bits) - 1, weights

    def __iter__(self) -> Iterator[Records]:
        meter, entries = Meter("sorting and storing", len(self._sorter), "entries"), 0
        for keys, weights in ahead(whole_groups(self._sorter, self._sided)):
            merged = self._merged(keys, weights)
            entries += len(merged[0])
            meter.advance(len(keys))
            yield merged
        self._sorter.close()
        self._edges = entries if self._upper else entries // 2

    def commit(self, writer: ProblemWriter, model: str, **attributes: Any) -> StoredProblem:
        pairs, job = self._input.pairs, self._job
        repeats = self._records - self._edges * (1 + pairs.mirrored)
        if pairs.doubt and job.duplicates is None and not repeats:
            raise pairs.doubt
        job.notes.update(vertices=self.n, edges=self._edges)
        job.count("repeats_merged", max(repeats, 0))
        job.count("one_sided_edges_completed", max(-repeats, 0))
        write_labels(writer, "labels", self._input.labels[0])
        parameters = {"edges": self._edges} | self._input.parameters
        return job.commit(writer, model=model, parameters=parameters, **attributes)


def fix_diagonal(writer: ProblemWriter) -> None:
    """The constraints X_ii = 1."""
    for indices in index_batches(writer.n):
        writer.add_entries(indices, indices, indices, 1.0)
        writer.add_rhs(ones(len(indices)))


def _write_laplacian(writer: ProblemWriter, graph: _Graph, scale: float, name: str) -> None:
    """C = scale x L."""
    diagonal = np.zeros(graph.n)
    for rows, columns, weights in graph:
        if not weights.all():
            rows, columns, weights = (part[weights != 0] for part in (rows, columns, weights))
        scaled = scale * weights
        writer.add_cost(rows, columns, -scaled)
        with np.errstate(over="ignore", invalid="ignore"):
            np.add.at(diagonal, rows, scaled)  # In order, so that the sums do not depend on the batches.
    if not np.isfinite(diagonal).all():
        raise InputError(f"{name}: the sum of the weights at a vertex overflows. Scale the weights down.")
    writer.add_cost_diagonal(diagonal)


def build_maxcut(pairs: Pairs, job: Job) -> StoredProblem:
    graph = _Graph(pairs, job)
    writer = job.writer(graph.n)
    _write_laplacian(writer, graph, -0.25, pairs.name)
    fix_diagonal(writer)
    return graph.commit(writer, "maxcut", maximise=True)


def build_bisection(pairs: Pairs, job: Job) -> StoredProblem:
    graph = _Graph(pairs, job)
    n, writer = graph.n, job.writer(graph.n)
    _write_laplacian(writer, graph, 0.25, pairs.name)
    fix_diagonal(writer)
    writer.add_lowrank(np.array([n]), np.ones(1), ones(n)[None])
    writer.add_rhs(np.array([float(n % 2)]), AT_MOST if n % 2 else EQUAL)
    return graph.commit(writer, "bisection")


def build_theta(pairs: Pairs, job: Job) -> StoredProblem:
    graph = _Graph(pairs, job, upper=True)
    writer = job.writer(graph.n)
    writer.add_lowrank(np.array([COST]), -np.ones(1), ones(graph.n)[None])
    for indices in index_batches(graph.n):
        writer.add_entries(np.zeros_like(indices), indices, indices, 1.0)
    writer.add_rhs(np.ones(1))
    for rows, columns, _ in graph:
        writer.add_entries(np.arange(writer.m, writer.m + len(rows)), rows, columns, 1.0)
        writer.add_rhs(np.zeros(len(rows)))
    return graph.commit(writer, "theta", maximise=True)


def _build(build: Callable[[Pairs, Job], StoredProblem], graph: Any, n: int | None, **options: Any) -> Problem:
    from streamsdp._formats.arrays import from_object

    shape = None if n is None else (whole_number("n", n, 1), int(n))
    with Job(**options) as job:
        request = Request(graph=True, reserve=job.reserve, weighted=build is not build_theta)
        return build(from_object("graph", graph, request, shape, job.duplicates), job)


def maxcut(
    graph: Any,
    *,
    n: int | None = None,
    duplicates: str | None = None,
    store: PathLike | None = None,
    overwrite: bool = False,
    memory: Memory = None,
    scratch: PathLike | None = None,
) -> Problem:
    """The Max-Cut relaxation: maximise <L/4, X> subject to X_ii = 1. Its value bounds the weight of a cut.

    Args:
        graph: A symmetric adjacency matrix (SciPy sparse or dense), a NetworkX graph, a pandas frame of
            edges, or a tuple `(rows, columns)` or `(rows, columns, weights)` of arrays with indices from 0.
            Zarr and h5py arrays are read in batches. Self-loops are dropped.
        n: The number of vertices, where the last ones have no edges. With it, a frame holds indices, not ids.
        duplicates: An edge given in both directions, or again with the same weight, is one edge. Other
            repeats, and an asymmetric matrix, are refused unless this is "first", "last", "sum", "mean",
            "min" or "max".
        store: Where to write the problem, ending in `.zarr` or `.h5`. Without it the problem is kept in
            memory, or in scratch space if it is large.
        overwrite: Whether an existing store may be replaced.
        memory: A limit on the resident memory of the process, such as "2GB".
        scratch: The folder for temporary files; by default the system's.

    Raises:
        InputError: If the graph has a wrong shape, an index out of range, or weights that are not real,
            finite and symmetric.
    """
    return _build(
        build_maxcut,
        graph,
        n,
        duplicates=duplicates,
        store=store,
        overwrite=overwrite,
        memory=memory,
        scratch=scratch,
    )


def theta(
    graph: Any,
    *,
    n: int | None = None,
    duplicates: str | None = None,
    store: PathLike | None = None,
    overwrite: bool = False,
    memory: Memory = None,
    scratch: PathLike | None = None,
) -> Problem:
    """The Lovasz number: maximise <J, X> subject to tr X = 1 and X_ij = 0 on the edges.

    Its value bounds the size of a stable set. Constraint 0 is the trace; the edges i < j follow in sorted
    order. Weights are ignored. The arguments are those of `maxcut`.
    """
    return _build(
        build_theta,
        graph,
        n,
        duplicates=duplicates,
        store=store,
        overwrite=overwrite,
        memory=memory,
        scratch=scratch,
    )


def bisection(
    graph: Any,
    *,
    n: int | None = None,
    duplicates: str | None = None,
    store: PathLike | None = None,
    overwrite: bool = False,
    memory: Memory = None,
    scratch: PathLike | None = None,
) -> Problem:
    """The minimum bisection relaxation: minimise <L/4, X> subject to X_ii = 1 and <J, X> = 0.

    Its value is a lower bound on the weight between two halves. Constraint n is the balance; for odd n it
    is <J, X> <= 1, as the halves differ by one vertex. The arguments are those of `maxcut`.
    """
    return _build(
        build_bisection,
        graph,
        n,
        duplicates=duplicates,
        store=store,
        overwrite=overwrite,
        memory=memory,
        scratch=scratch,
    )
