"""Time each kind of pass: per entry, against memory bandwidth, on two threads against one, streamed against cached.

    python scripts/bench_kernels.py [--n 1000000] [--scale 400] [--scratch FOLDER]

The four settings of a pass are timed in turns, and the least time of each counts. Bytes are the least that the
pass must move: its data and m-vectors once, and each n x r block once for each reading or writing.
"""

import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import records
import scipy.sparse as sparse
from measure import best_time

import streamsdp
from streamsdp._linalg.blocks import aligned, aligned_copy
from streamsdp._methods.sweep.kernels import SPHERE
from streamsdp._methods.sweep.sweeper import RowData, Sweeper
from streamsdp._runtime.session import Session
from streamsdp._threads import Team, single_threaded_blas

SETTINGS = [(threads, cache) for threads in (1, 2) for cache in (1 << 40, 0)]
Passes = dict[str, tuple[Callable[[], object], float]]


def graph_passes(oracle) -> Passes:
    """By name: the pass, and its bytes."""
    n, rng = oracle.n, np.random.default_rng(0)
    data = 4 * len(oracle.stored.container["cost/columns"]) + 8 * n
    sweeper, R = Sweeper(oracle, oracle.stored.arrangement, SPHERE), aligned(n, 32, np.float32)
    R[...] = rng.standard_normal(R.shape) / np.sqrt(32)
    Z, narrow, wide = oracle.slack(rng.standard_normal(n)), *(aligned_copy(R[:, :width]) for width in (4, 32))
    terms = RowData(np.ones(1), np.zeros((0, 0)), aligned(0, 32, np.float32))
    outs = aligned(n, 4), aligned(n, 32)
    return {
        "sweep, rank 32, float32": (lambda: sweeper.sweep(R, terms, (1.0, 1.8), 1), data + 2 * R.nbytes),
        "Z U, width 4 (Lanczos)": (lambda: Z.apply(narrow, outs[0], 1.0, 0.0, 0.5), data + 3 * narrow.nbytes),
        "Z U, width 32": (lambda: Z.apply(wide, outs[1], 1.0, 0.0, 0.0), data + 2 * wide.nbytes),
    }


def completion_passes(oracle) -> Passes:
    rng = np.random.default_rng(0)
    R, D, G = (aligned_copy(rng.standard_normal((oracle.n, 8))) for _ in range(3))
    y = rng.standard_normal(oracle.m)
    Z, size = oracle.slack(y), 24 * oracle.m + 2 * R.nbytes
    return {
        "value and gradient, rank 8": (lambda: oracle.gradient(R, y, 1.0, 1.0, G), size),
        "line search, rank 8": (lambda: oracle.line(R, D, y, 1.0, 1.0), size),
        "Z U, width 8": (lambda: Z.apply(R, G, 1.0, 0.0, 0.0), size - 8 * oracle.m),
    }


def compare(problem: streamsdp.Problem, passes_of: Callable, record: records.Record, **about: float) -> None:
    variants = [passes_of(problem._oracle(Session(Team(threads), cache_bytes=cache))) for threads, cache in SETTINGS]
    for name, (_, size) in variants[0].items():
        times = np.full(len(SETTINGS), np.inf)
        for _ in range(12):
            for index, passes in enumerate(variants):
                start = time.perf_counter()
                passes[name][0]()
                times[index] = min(times[index], time.perf_counter() - start)
        seconds = dict(zip(("one", "one_streamed", "two", "two_streamed"), times, strict=True))
        record.add(name=f"{problem.model}: {name}", bytes=size, **about, **seconds)


def scipy_products(problem: streamsdp.Problem) -> float:
    """The time of the two CSR products M V and M' U with the problem's entries, at width 8."""
    values, rows, columns = (problem._container[f"constraints/{name}"].load() for name in ("rhs", "rows", "columns"))
    matrix = sparse.csr_array((values, (rows, columns)), (problem.n, problem.n))
    transposed, block = matrix.T.tocsr(), np.random.default_rng(0).standard_normal((problem.n, 8))
    return best_time(lambda: (matrix @ block, transposed @ block))


def main() -> None:
    parser = records.parser(__doc__)
    parser.add_argument("--n", type=int, default=1_000_000)
    parser.add_argument("--scale", type=int, default=400)
    parser.add_argument("--scratch")
    options = parser.parse_args()
    array = np.ones(1 << 26)
    with (
        single_threaded_blas(),
        tempfile.TemporaryDirectory(dir=options.scratch) as folder,
        records.Record("passes", options.save) as record,
    ):
        bandwidth = array.nbytes / best_time(lambda: array @ array)
        graph = streamsdp.generate_smallworld(options.n, store=Path(folder, "graph.zarr"))
        compare(graph, graph_passes, record, entries=len(graph._container["cost/columns"]), bandwidth=bandwidth)
        matrix = streamsdp.generate_completion(options.scale, store=Path(folder, "matrix.zarr"))
        compare(matrix, completion_passes, record, entries=matrix.m, bandwidth=bandwidth)
        record.add(name="SciPy: the two products of that gradient", entries=matrix.m, one=scipy_products(matrix))


if __name__ == "__main__":
    main()
