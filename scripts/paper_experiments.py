"""Repeat the experiments of the approximate-complementarity paper, and draw their figures.

    python scripts/paper_experiments.py FOLDER --g1 G1.txt [--only recovery methods memory time] [--seconds 900]

G1 is the first of the Gset graphs. `time` runs AcceleGrad on a graph of 100,000 vertices for up to --seconds.
"""

import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
import records
from matplotlib.figure import Figure
from measure import streamsdp as command

import streamsdp

MEASURES = ("objective error", "infeasibility", "distance to X*")


class Instance(NamedTuple):
    name: str
    problem: streamsdp.Problem
    rank: int
    exact: streamsdp.Result

    def errors(self, result: streamsdp.Result) -> list[float]:
        """The relative dual suboptimality, then the three MEASURES."""
        R, F, optimum = result.factor, self.exact.factor, self.exact.objective
        squares = [np.linalg.norm(left.T @ right) ** 2 for left, right in ((R, R), (R, F), (F, F))]
        distance = np.sqrt(max(squares[0] - 2 * squares[1] + squares[2], 0) / squares[2])
        return [abs(result.bound / optimum - 1), abs(result.objective / optimum - 1), result.infeasibility, distance]


def instances(g1: Path) -> list[Instance]:
    rng = np.random.default_rng(0)
    matrix = rng.choice([-1.0, 1.0], (1000, 5)) @ rng.choice([-1.0, 1.0], (5, 1500))
    # The paper observes 2.5 % of the entries. At that rate the planted matrix is not the solution of this draw,
    # and the solution has rank 32, so there would be no X* of rank 5 to measure against.
    completion = streamsdp.completion(np.where(rng.random(matrix.shape) < 0.05, matrix, np.nan))
    problems = (("G1", streamsdp.read(g1), 13), ("completion", completion, 5))
    cases = [Instance(name, problem, rank, streamsdp.solve(problem, tol=1e-9)) for name, problem, rank in problems]
    assert all(case.exact.status == "optimal" for case in cases)
    return cases


def panels(rows: int, columns: int) -> np.ndarray:
    return Figure((3.1 * columns + 0.6, 2.8 * rows), layout="constrained").subplots(rows, columns, squeeze=False)


def finish(axes: np.ndarray, path: Path) -> None:
    for panel in axes.flat:
        panel.set(xscale="log", yscale="log")
        panel.grid(alpha=0.3)
        panel.title.set_fontsize(9)
        panel.tick_params(axis="x", which="minor", labelbottom=False)
    for row in axes:
        row[0].legend(fontsize=7, framealpha=0.8)
    axes[0, 0].figure.savefig(path, dpi=90)


def recovery(cases: list[Instance], path: Path) -> None:
    """Recover from y* plus noise of a growing size."""
    axes, rng = panels(len(cases), 3), np.random.default_rng(0)
    for row, case in zip(axes, cases, strict=True):
        noise = rng.standard_normal((9, case.problem.m))
        noise *= (np.geomspace(1e-5, 1, 9) * np.linalg.norm(case.exact.y) / np.linalg.norm(noise, axis=1))[:, None]
        for rank, colour in ((case.rank, "C0"), (3 * case.rank, "C3")):
            for kind, style in (("minfeas", "o-"), ("minobj", "x:")):
                results = (
                    streamsdp.recover(case.problem, case.exact.y + move, rank, recover=kind, tol=1e-7) for move in noise
                )
                dual, *primal = np.transpose([case.errors(result) for result in results])
                for panel, name, values in zip(row, MEASURES, primal, strict=True):
                    panel.plot(dual, values, style, color=colour, markersize=4, label=f"{kind}, r = {rank}")
                    panel.set(xlabel="dual suboptimality", title=f"{case.name}: {name}")
    finish(axes, path)


def methods(cases: list[Instance], path: Path) -> None:
    """Stop each method at the ends of its epochs, and go on from a checkpoint."""
    axes, stops = panels(len(cases), 4), 16 * (2 ** np.arange(1, 9) - 1)
    for row, case in zip(axes, cases, strict=True):
        for colour, method in enumerate(("accelegrad", "adagrad", "adangd")):
            for rank, style in ((case.rank, "-"), (3 * case.rank, ":")):
                with tempfile.TemporaryDirectory() as folder:
                    options = {"method": method, "rank": rank, "tol": 1e-9, "checkpoint": Path(folder, "state")}
                    errors = [case.errors(streamsdp.solve(case.problem, max_iterations=k, **options)) for k in stops]
                for panel, name, values in zip(
                    row, ("dual suboptimality", *MEASURES), np.transpose(errors), strict=True
                ):
                    panel.plot(stops, values, style, color=f"C{colour}", label=f"{method}, r = {rank}")
                    panel.set(xlabel="iterations", title=f"{case.name}: {name}")
    finish(axes, path)


def memory(path: Path) -> None:
    """The peak memory of whole processes that take a few steps and recover once."""
    axes = panels(1, 2)
    families = (("smallworld", "--n", (1000, 10_000, 100_000, 1_000_000)), ("completion", "--scale", (8, 40, 200, 600)))
    for panel, (kind, option, sizes) in zip(axes[0], families, strict=True):
        orders, peaks = [], []
        for size in sizes:
            with tempfile.TemporaryDirectory() as folder:
                orders.append(
                    command("generate", kind, store := Path(folder, "problem.zarr"), option, size).json()["n"]
                )
                steps = ("solve", store, "--method", "accelegrad", "--max-iterations", 3, "--time-limit", 25)
                peaks.append([command(*steps, "--rank", rank).peak_bytes / 1e6 for rank in (5, 15)])
        panel.plot(orders, peaks, "o-", label=["r = 5", "r = 15"])
        panel.plot(orders, 8e-6 * np.square(orders, dtype=float), "k--", label="one dense n x n matrix")
        panel.set(xlabel="n", ylabel="peak memory, MB", title=kind, ylim=(50, 1e5))
    finish(axes, path)


_SHOWN = ("method", "rank", "iterations", "gap", "infeasibility", "seconds")


def million(record: records.Record) -> None:
    """AcceleGrad with recovery on a million vertices, from disk and within 8 GB, until the gap is 1e-2."""
    with tempfile.TemporaryDirectory() as folder:
        command("generate", "smallworld", store := Path(folder, "problem.zarr"), "--n", 1_000_000)
        options = {"method": "accelegrad", "rank": 32, "memory": "8GB", "effort": 0}
        result = streamsdp.solve(streamsdp.open(store), callback=lambda now: (now.gap or 1) <= 1e-2, **options)
        record.add(problem="smallworld", n=result.n, **{name: getattr(result, name) for name in _SHOWN})


def accuracy(path: Path, seconds: float, record: records.Record) -> None:
    """AcceleGrad with recovery, from disk, until it has the paper's accuracy; beside the default method."""
    axes = panels(2, 2)
    runs = ((("smallworld", "--n", 100_000), 250, seconds), (("completion", "--scale", 100), 5, seconds / 4))
    for row, (generate, rank, limit) in zip(axes, runs, strict=True):
        with tempfile.TemporaryDirectory() as folder:
            command("generate", generate[0], store := Path(folder, "problem.zarr"), *generate[1:])
            problem = streamsdp.open(store)
            for options in ({"method": "accelegrad", "rank": rank}, {}):

                def good_enough(now: streamsdp.Progress, stops: bool = bool(options)) -> bool:
                    return stops and now.gap is not None and now.gap <= 1e-3 and now.infeasibility <= 1e-1

                result = streamsdp.solve(problem, tol=1e-5, time_limit=limit, callback=good_enough, **options)
                history = result.history
                record.add(problem=generate[0], n=problem.n, **{name: getattr(result, name) for name in _SHOWN})
                for panel, name in zip(row, ("gap", "infeasibility"), strict=True):
                    values = np.where(history[name] > 1e-12, history[name], np.nan)  # A sweep is always feasible.
                    panel.plot(history["seconds"], values, ".-", label=result.method)
                    panel.set(xlabel="seconds", title=f"{generate[0]}, n = {problem.n:,}: {name}")
    finish(axes, path)


def main() -> None:
    names = ("recovery", "methods", "memory", "time")
    parser = records.parser(__doc__)
    parser.add_argument("folder", type=Path, help="gets paper-NAME.png for each experiment, replacing earlier ones")
    parser.add_argument("--g1", type=Path)
    parser.add_argument("--only", nargs="+", choices=names, default=names)
    parser.add_argument("--seconds", type=float, default=900)
    options = parser.parse_args()
    if (small := {"recovery", "methods"} & set(options.only)) and options.g1 is None:
        parser.error("the experiments recovery and methods need --g1")
    cases = instances(options.g1) if small else []
    options.folder.mkdir(parents=True, exist_ok=True)

    def timed(path: Path) -> None:
        with records.Record("paper", options.save) as record:
            accuracy(path, options.seconds, record)
            million(record)

    experiments = {
        "recovery": lambda path: recovery(cases, path),
        "methods": lambda path: methods(cases, path),
        "memory": memory,
        "time": timed,
    }
    for name in options.only:
        experiments[name](options.folder / f"paper-{name}.png")


if __name__ == "__main__":
    main()
