"""Measure our sparse factor beside those of libraries, on the Laplacian of a graph plus the identity.

python scripts/bench_factor.py delaunay_n15.graph luxembourg.osm.graph torus3D.g2o

It needs qdldl and pymetis. Times are CPU seconds. A solve has eight columns.
"""

import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pymetis
import qdldl
import records
import scipy.sparse as sp
from scipy.sparse.linalg import splu

import streamsdp
from streamsdp._linalg.cholesky import Factor, Graph, Pattern
from streamsdp._threads import single_threaded_blas


def timed(work: Callable[[], Any]) -> tuple[Any, float]:
    times = []
    for _ in range(3):
        start = time.process_time()
        outcome = work()
        times.append(time.process_time() - start)
    return outcome, min(times)


def ours(matrix: Any, order_of: Callable[[Graph], Any]) -> tuple[Factor, int]:
    graph, lower = Graph.of(matrix.shape[0], [sp.tril(matrix).coords]), sp.tril(matrix)
    factor = Factor(Pattern(graph, order_of(graph)))
    assert factor.add(*lower.coords, lower.data) and factor.eliminate(np.zeros(graph.n))
    return factor, factor.pattern.entries


def dissection(graph: Graph) -> Any:
    return np.array(pymetis.nested_dissection(pymetis.CSRAdjacency(*graph))[0], np.int32)


def rows(matrix: Any) -> Any:
    """(name, entries, seconds to order and factor, seconds to solve)"""
    block = np.random.default_rng(0).standard_normal((matrix.shape[0], 8))
    orders = {"ours": lambda graph: graph.elimination_order(np.inf, np.inf), "ours, in METIS's order": dissection}
    for name, order_of in orders.items():
        (factor, entries), seconds = timed(lambda order_of=order_of: ours(matrix, order_of))
        factor.solve(solution := block.copy())
        assert np.allclose(matrix @ solution, block)
        yield name, entries, seconds, timed(lambda factor=factor: factor.solve(block.copy()))[1]
    ldl, seconds = timed(lambda: qdldl.Solver(matrix))
    yield "qdldl", ldl.factors()[0].nnz + len(block), seconds, timed(lambda: [ldl.solve(b) for b in block.T])[1]
    lu, seconds = timed(lambda: splu(matrix, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True}))
    yield "SuperLU", lu.nnz, seconds, timed(lambda: lu.solve(block))[1]


def laplacian_plus_identity(path: Path) -> Any:
    store = streamsdp.read(path)._container
    columns, offsets = store["cost/columns"].load(), store["cost/offsets"].load()
    edges = sp.csc_array((np.ones(len(columns)), columns, offsets))
    return sp.csc_matrix(sp.diags_array(edges.sum(axis=0) + 1) - edges)


def main() -> None:
    parser = records.parser(__doc__)
    parser.add_argument("files", nargs="+", type=Path)
    options = parser.parse_args()
    with single_threaded_blas(), records.Record("factor", options.save) as record:
        for path in options.files:
            matrix = laplacian_plus_identity(path)
            for name, entries, making, solving in rows(matrix):
                fill = int(entries) / matrix.shape[0]
                record.add(graph=path.stem, factor=name, fill=fill, factor_seconds=making, solve_seconds=solving)


if __name__ == "__main__":
    main()
