"""Measure the models: the figures at the end of docs/models.md.

python scripts/bench_models.py ratings ratings.csv
python scripts/bench_models.py phase 256 --tol 1e-3
python scripts/bench_models.py cube 20 --tol 1e-5
python scripts/bench_models.py graph cs4.graph --model bisection --threads 1
python scripts/bench_models.py builder 10000000 --memory 400MB
"""

import argparse
import json
import resource
import tempfile
import time
from pathlib import Path
from typing import Any

import measure
import numpy as np

import streamsdp
from streamsdp import Builder, generate_phase_retrieval, noisy_completion, predict

_OPTIONS = ("tol", "time_limit", "memory", "threads", "max_rank")
_SHOWN = ("status", "objective", "bound", "rank", "passes", "stable_set_size", "cut_weight", "relative_error")


def solved(problem: streamsdp.Problem, arguments: argparse.Namespace) -> tuple[streamsdp.Result, dict[str, Any]]:
    started = time.monotonic()
    result = streamsdp.solve(problem, **{name: getattr(arguments, name) for name in _OPTIONS})
    figures = {name: value for name, value in result.summary().items() if name in _SHOWN}
    rounding = time.monotonic() - started - result.seconds
    return result, figures | {"solve_seconds": round(result.seconds, 1), "answer_seconds": round(rounding, 2)}


def regularised_means(train: Any, test: Any, ridge: float) -> Any:
    """The baseline: the mean plus a ridge-regularised bias for the user and for the item."""
    centred, users = train.rating - train.rating.mean(), 0 * train.groupby("user").size()
    for _ in range(20):
        groups = (centred - train.user.map(users)).groupby(train["item"])
        items = groups.sum() / (groups.size() + ridge)
        groups = (centred - train["item"].map(items)).groupby(train.user)
        users = groups.sum() / (groups.size() + ridge)
    guesses = train.rating.mean() + test.user.map(users).fillna(0) + test["item"].map(items).fillna(0)
    return guesses.clip(train.rating.min(), train.rating.max())


def ratings(arguments: argparse.Namespace, folder: Path) -> dict[str, Any]:
    import pandas as pd

    frame = pd.read_csv(arguments.input).iloc[:, :3].set_axis(["user", "item", "rating"], axis=1)
    held_out = np.random.default_rng(arguments.seed).permutation(len(frame)) < len(frame) // 10
    train, test = frame[~held_out], frame[held_out]

    def rmse(guesses: Any) -> float:
        return round(float(np.sqrt(np.mean((guesses - test.rating) ** 2))), 4)

    started = time.monotonic()
    problem = noisy_completion(train, store=folder / "ratings.zarr", memory=arguments.memory, threads=arguments.threads)
    choosing = round(time.monotonic() - started, 1)
    result, figures = solved(problem, arguments)
    return figures | {
        "weight": result.answer["weight"],
        "weighting": result.answer["weighting"],
        "import_seconds": choosing,
        "rmse": rmse(predict(result, test.user, test["item"])),
        # The baseline gets the ridge that suits the test set best.
        "rmse_of_means": min(rmse(regularised_means(train, test, ridge)) for ridge in (1, 2, 3, 5, 10, 25)),
    }


def phase(arguments: argparse.Namespace, folder: Path) -> dict[str, Any]:
    problem = generate_phase_retrieval(int(arguments.input), seed=arguments.seed, store=folder / "image.zarr")
    return solved(problem, arguments)[1]


def cube(arguments: argparse.Namespace, folder: Path) -> dict[str, Any]:
    dimension = int(arguments.input)
    vertices, bits = np.arange(1 << dimension, dtype=np.int32), 1 << np.arange(dimension, dtype=np.int32)
    lower = np.concatenate([vertices[vertices & bit == 0] for bit in bits])
    problem = streamsdp.theta((lower, lower + np.repeat(bits, len(vertices) // 2)), store=folder / "cube.zarr")
    del lower
    return solved(problem, arguments)[1]


def graph(arguments: argparse.Namespace, folder: Path) -> dict[str, Any]:
    """As a whole process, after one that fills the cache of kernels."""
    command = ["solve", arguments.input, "--model", arguments.model]
    for name in _OPTIONS:
        command += [f"--{name.replace('_', '-')}", value] if (value := getattr(arguments, name)) else []
    run = [measure.streamsdp(*command) for _ in range(2)][-1]
    figures = {name: value for name, value in run.json().items() if name in _SHOWN}
    return figures | {"seconds": round(run.seconds, 1), "peak_MB": run.peak_bytes // 10**6}


def builder(arguments: argparse.Namespace, folder: Path) -> dict[str, Any]:
    """So many entries, in random order, of a tenth as many constraints."""
    rng, entries, n, batch = np.random.default_rng(arguments.seed), int(arguments.input), 100_000, 100_000
    started = time.monotonic()
    with Builder(n, store=folder / "own.zarr", memory=arguments.memory) as writer:
        m = len(writer.add_constraints(np.ones(entries // 10)))
        for _ in range(entries // batch):
            writer.add_entries(rng.integers(m, size=batch), *rng.integers(n, size=(2, batch)), rng.random(batch))
    return {"seconds": round(time.monotonic() - started, 1)}


def main() -> None:
    cases = {case.__name__: case for case in (ratings, phase, cube, graph, builder)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("case", choices=cases)
    parser.add_argument("input", help="a file or a size")
    parser.add_argument("--model", default="bisection")
    parser.add_argument("--tol", type=float, default=1e-4)
    parser.add_argument("--time-limit", type=float, default=300)
    parser.add_argument("--memory")
    parser.add_argument("--threads", type=int)
    parser.add_argument("--max-rank", type=int)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        figures = cases[arguments.case](arguments, Path(folder))
    print(json.dumps({"peak_MB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 // 10**6} | figures))


if __name__ == "__main__":
    main()
