"""Solve a changed problem cold, and from the result before the change.

    python scripts/bench_changes.py --graph G11.txt --ratings ml-1m.csv.gz

The graph's Max-Cut bound is tightened by rounds of the most violated triangle inequalities. The ratings are fitted
without a random hundredth of them, and then with it. All runs have one thread. The times are CPU seconds to make and
solve the changed problems, without start-up, reading and the search for violated inequalities.
"""

import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import records
from threadpoolctl import threadpool_limits

import streamsdp

#: X[i, j], X[i, k] and X[j, k] with these signs add up to at least -1 for every cut.
_SIGNS = np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]])


def most_violated(factor: np.ndarray, count: int) -> np.ndarray:
    """Rows (i, j, k, row of the signs), among all triangles."""
    X, best, least = (factor @ factor.T).astype(np.float32), np.zeros((0, 5)), 0.0
    for i in range(len(X) - 2):
        row, rest = X[i, i + 1 :], X[i + 1 :, i + 1 :]
        for kind, (a, b, c) in enumerate(_SIGNS.tolist()):
            excess = -1 - (a * row[:, None] + b * row + c * rest)
            j, k = np.nonzero(excess > least)
            found = np.column_stack([0 * j + i, j + i + 1, k + i + 1, 0 * j + kind, excess[j, k]])[j < k]
            best = np.vstack([best, found])
            if len(best) > count:
                best = best[np.argpartition(-best[:, 4], count)[:count]]
                least = best[:, 4].min()
    return best[:, :4].astype(int)


def with_triangles(base: streamsdp.Problem, triangles: np.ndarray) -> streamsdp.Problem:
    with streamsdp.Builder(base=base) as builder:
        numbers = builder.add_constraints(-np.ones(len(triangles)), sense=">=")
        builder.add_entries(numbers[:, None], triangles[:, [0, 0, 1]], triangles[:, [1, 2, 2]], _SIGNS[triangles[:, 3]])
    return builder.finish()


def timed(make: Callable[[], streamsdp.Problem], **options: Any) -> tuple[streamsdp.Problem, streamsdp.Result, dict]:
    start, problem = time.process_time(), make()
    made, result = time.process_time(), streamsdp.solve(problem, threads=1, **options)
    figures = {"make_seconds": made - start, "solve_seconds": time.process_time() - made}
    return (
        problem,
        result,
        figures | {key: getattr(result, key) for key in ("status", "objective", "iterations", "rank")},
    )


def cutting_planes(record: records.Record, path: Path, rounds: int, cuts: int, **options: Any) -> None:
    problem = streamsdp.read(path)
    result = streamsdp.solve(problem, threads=1, **options)
    for number in range(1, rounds + 1):
        make, about = partial(with_triangles, problem, most_violated(result.factor, cuts)), f"round {number} of cuts"
        record.add(file=path.name, change=about, start="cold", **timed(make, **options)[2])
        problem, result, figures = timed(make, warm_start=result, **options)
        record.add(file=path.name, change=about, start="warm", **figures)


def more_ratings(record: records.Record, path: Path, **options: Any) -> None:
    frame = pd.read_csv(path).iloc[:, :3]
    fit, about = partial(streamsdp.noisy_completion, threads=1), {"file": path.name, "change": "1% more ratings"}
    result = timed(partial(fit, frame[np.random.default_rng(0).random(len(frame)) > 0.01]), **options)[1]
    record.add(**about, start="cold", **timed(partial(fit, frame), **options)[2])
    record.add(**about, start="warm", **timed(partial(fit, frame, warm_start=result), warm_start=result, **options)[2])


def main() -> None:
    parser = records.parser(__doc__)
    parser.add_argument("--graph", type=Path)
    parser.add_argument("--ratings", type=Path)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--cuts", type=int, default=1000)
    parser.add_argument("--tol", type=float, default=1e-4)
    parser.add_argument("--time-limit", type=float, help="for each solve")
    options = parser.parse_args()
    limits = {"tol": options.tol, "time_limit": options.time_limit}
    streamsdp.compile_kernels(max_rank=256)
    with threadpool_limits(1), records.Record("changes", options.save) as record:
        if options.graph:
            cutting_planes(record, options.graph, options.rounds, options.cuts, **limits)
        if options.ratings:
            more_ratings(record, options.ratings, **limits)


if __name__ == "__main__":
    main()
