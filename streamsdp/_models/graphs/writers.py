"""The relaxations of Max-Cut, the largest stable set and minimum bisection."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from streamsdp._errors import InputError
from streamsdp._formats.triplets import ReadOptions, Triplets, ones
from streamsdp._ingest.arguments import real_array, whole_number
from streamsdp._ingest.axis import Axis
from streamsdp._ingest.graph import SortedGraph
from streamsdp._ingest.importer import Importer, Memory
from streamsdp._problem import Problem, StoredProblem
from streamsdp._progress import log
from streamsdp._store.places import StorageOptions
from streamsdp._store.problem_writer import AT_MOST, COST, EQUAL, ProblemWriter
from streamsdp._store.spool import index_batches
from streamsdp._types import Array, PathLike


def fix_diagonal(writer: ProblemWriter) -> None:
    """The constraints X_ii = 1."""
    for indices in index_batches(writer.n):
        writer.add_entries(indices, indices, indices, 1.0)
        writer.add_rhs(ones(len(indices)))


def _write_laplacian(writer: ProblemWriter, graph: SortedGraph, scale: float, triplets: Triplets) -> None:
    """C = scale x L."""
    name = triplets.name
    if triplets.vertex_weights:
        log.warning("%s: its vertex weights are ignored; only --model theta can use them", name)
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


def build_maxcut(triplets: Triplets, importer: Importer) -> StoredProblem:
    graph = SortedGraph(triplets, importer)
    writer = importer.writer(graph.n)
    _write_laplacian(writer, graph, -0.25, triplets)
    fix_diagonal(writer)
    return graph.commit(writer, "maxcut", maximise=True)


def build_bisection(triplets: Triplets, importer: Importer) -> StoredProblem:
    graph = SortedGraph(triplets, importer)
    n, writer = graph.n, importer.writer(graph.n)
    _write_laplacian(writer, graph, 0.25, triplets)
    fix_diagonal(writer)
    writer.add_lowrank(np.array([n]), np.ones(1), ones(n)[None])
    writer.add_rhs(np.array([float(n % 2)]), AT_MOST if n % 2 else EQUAL)
    return graph.commit(writer, "bisection")


def _vertex_weights(triplets: Triplets, graph: SortedGraph, given: Any) -> Array | None:
    if given is None or given is False:
        if triplets.vertex_weights:
            log.warning("%s: its vertex weights are ignored; to use them, pass --vertex-weights", triplets.name)
        return None
    if given is True and triplets.vertex_weights is None:
        raise InputError(
            f"{triplets.name}: has no vertex weights, as METIS and DIMACS files may. Give them as an array."
        )
    if isinstance(given, Mapping) or hasattr(given, "items"):  # A pandas series too.
        axis = Axis(graph.n, graph.labels, triplets.first_label)
        ids, values = zip(*given.items(), strict=True) if len(given) else ((), ())
        places, given = axis.find(np.fromiter(ids, object, len(ids))), np.full(graph.n + 1, np.nan)
        given[places] = real_array("vertex_weights", values)
        if (missing := np.isnan(given := given[:-1])).any():
            raise InputError(
                f"vertex_weights: has none for the vertex {axis.ids[missing].tolist()[0]!r}. Give one for each."
            )
    weights = real_array(
        "vertex_weights", triplets.vertex_weights() if given is True and triplets.vertex_weights else given
    )
    if weights.shape != (graph.n,) or weights.min() <= 0:
        raise InputError(f"vertex_weights: must be {graph.n} positive numbers, one for each vertex. Check them.")
    return weights


def build_theta(
    triplets: Triplets, importer: Importer, vertex_weights: Any = None, complement: bool | None = None
) -> StoredProblem:
    graph = SortedGraph(triplets, importer, upper=True)
    writer = importer.writer(graph.n)
    if (weights := _vertex_weights(triplets, graph, vertex_weights)) is not None:
        writer.model_column("vertex_weights", np.float64).append(weights)
    writer.add_lowrank(np.array([COST]), -np.ones(1), (ones(graph.n) if weights is None else np.sqrt(weights))[None])
    for indices in index_batches(graph.n):
        writer.add_entries(np.zeros_like(indices), indices, indices, 1.0)
    writer.add_rhs(np.ones(1))
    for rows, columns, _ in graph.complement() if complement else graph:
        writer.add_entries(np.arange(writer.m, writer.m + len(rows)), rows, columns, 1.0)
        writer.add_rhs(np.zeros(len(rows)))
    return graph.commit(writer, "theta", maximise=True)


def _build(build: Callable[..., StoredProblem], graph: Any, n: int | None, importer: Importer, **own: Any) -> Problem:
    from streamsdp._formats.arrays import from_object

    shape = None if n is None else (whole_number("n", n, 1), int(n))
    with importer:
        options = ReadOptions(graph=True, reserve=importer.reserve, weighted=build is not build_theta)
        return build(from_object("graph", graph, options, shape), importer, **own)


def maxcut(
    graph: Any,
    *,
    n: int | None = None,
    duplicates: str | None = None,
    store: PathLike | None = None,
    overwrite: bool = False,
    memory: Memory = None,
    scratch: PathLike | None = None,
    compress: bool | None = None,
    storage_options: StorageOptions = None,
    progress: bool = False,
) -> Problem:
    """Make the Max-Cut relaxation of a graph with the Laplacian L. Its bound is at least the weight of any cut.

        maximise <L / 4, X>   subject to   X[i, i] = 1

    The arguments `store`, `overwrite`, `memory`, `scratch`, `compress`, `storage_options` and `progress` are those of
    `read`.

    Args:
        graph: An undirected graph with weights of either sign, in one of these forms:

            - a symmetric adjacency matrix: dense, SciPy sparse, or CSR or CSC on disk;
            - AnnData, a group of HDF5 or Zarr, or a netCDF dataset, which holds one square matrix;
            - a NetworkX graph, whose edges may have the attribute "weight";
            - a frame of pandas or Dask, or an Arrow stream, with two columns of ids and perhaps one of weights;
            - a tuple `(rows, columns)` or `(rows, columns, weights)` of flat arrays, with indices from 0;
            - a dict with the arrays "data", "indices" and "indptr" of a CSR matrix.

            Arrays on disk are read a few chunks at a time. Self-loops are dropped.
        n: The number of vertices, which is needed if the last ones have no edges. If it is given, a frame is taken
            to hold indices from 0, not ids.
        duplicates: As in `read`. An edge that is given in both directions with one weight is one edge. An asymmetric
            matrix needs a choice here.

    Returns:
        A problem whose `Result.answer` has `cut`, an array with +1 or -1 for each vertex; its `cut_weight`; and
        `cut_ratio`, which is that weight divided by the bound. As for all graphs, `proven_optimal` tells whether the
        weights are whole numbers and the bound leaves no room for a better answer.

    Raises:
        InputError: If the graph has a wrong shape, an index out of range, or weights that are not real, finite and
            symmetric.
    """
    return _build(build_maxcut, graph, n, Importer.among(locals()))


def theta(
    graph: Any,
    *,
    n: int | None = None,
    duplicates: str | None = None,
    store: PathLike | None = None,
    overwrite: bool = False,
    memory: Memory = None,
    scratch: PathLike | None = None,
    vertex_weights: Any = None,
    complement: bool = False,
    compress: bool | None = None,
    storage_options: StorageOptions = None,
    progress: bool = False,
) -> Problem:
    """Make the problem whose optimum is the Lovász number of a graph. Its bound is at least the size of any stable set.

        maximise <J, X>   subject to   tr X = 1,   X[i, j] = 0 on the edges

    J is the matrix of ones. Constraint 0 is the trace, and the edges i < j follow in sorted order. The weights of edges
    are ignored. The other arguments and the exceptions are those of `maxcut`.

    Args:
        vertex_weights: Positive numbers w, as an array of shape (n,) or a mapping from the graph's ids. `J[i, j]` is
            then `sqrt(w[i] * w[j])`, and the bound is on the weight of a stable set.
        complement: Whether to take the graph that joins exactly the vertices which this one does not. Its stable sets
            are the cliques of this one. It is refused if the edges need more than `memory`, at 24 bytes each.

    Returns:
        A problem whose `Result.answer` has `stable_set`, the sorted indices of a maximal stable set, and
        `stable_set_size`. With weights it also has `stable_set_weight`.
    """
    importer = Importer.among(locals())
    return _build(build_theta, graph, n, importer, vertex_weights=vertex_weights, complement=complement)


def bisection(
    graph: Any,
    *,
    n: int | None = None,
    duplicates: str | None = None,
    store: PathLike | None = None,
    overwrite: bool = False,
    memory: Memory = None,
    scratch: PathLike | None = None,
    compress: bool | None = None,
    storage_options: StorageOptions = None,
    progress: bool = False,
) -> Problem:
    """Make the relaxation of minimum bisection. Its bound is at most the weight between any two halves of a graph.

        minimise <L / 4, X>   subject to   X[i, i] = 1,   <J, X> = 0

    L is the Laplacian, and J is the matrix of ones. The balance is the last constraint. For odd n it reads
    `<J, X> <= 1`, since the halves differ by one vertex. The arguments and the exceptions are those of `maxcut`.

    Returns:
        A problem whose `Result.answer` has `partition`, an array with +1 or -1 for each vertex, and its `cut_weight`.
    """
    return _build(build_bisection, graph, n, Importer.among(locals()))
