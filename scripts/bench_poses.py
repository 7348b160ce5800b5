"""Measure pose graphs, and what a sparse factor gains or costs on other graphs. A missed target is marked MISS.

python scripts/bench_poses.py graphs DATA [--gtsam PYTHON]
python scripts/bench_poses.py drive 1000000
python scripts/bench_poses.py meshes DATA [--baseline CHECKOUT]
python scripts/bench_poses.py expanders DATA

DATA has real.csv and the folders poses, graphs and gset. PYTHON is an interpreter that has gtsam, and CHECKOUT is
another version of streamsdp. Times are those of whole processes, after a run that compiles the kernels.
"""

import argparse
import csv
import sys
import tempfile
from pathlib import Path
from typing import Any

import measure

import streamsdp

_TOL, _COST_ERROR, _SECONDS, _LONGER = 1e-5, 1e-4, 3, {"ais2klinik": 15}
_PEER_LIMIT, _DRIVE_BYTES, _BISECTION_SECONDS, _TRYING_SHARE = 15, 8e9, 15, 0.05
# The command line, which then prints the seconds that it spent on looking for factors.
_TIMED = """
import sys, time
from streamsdp._cli.main import main
from streamsdp._problem.factors import Factors
analyse, spent = Factors._analyse, []
def timed(*arguments):
    start = time.perf_counter()
    found = analyse(*arguments)
    spent.append(time.perf_counter() - start)
    return found
Factors._analyse = timed
main(sys.argv[1:])
print(sum(spent))
"""


def verdict(met: Any) -> str:
    return "met" if met else "MISS"


def best_of(repeats: int, *arguments: object, cwd: Path | None = None) -> measure.Run:
    command, path = [*measure.STREAMSDP, *arguments, "--json", "--quiet"], {"PYTHONPATH": str(cwd)} if cwd else {}
    return min((measure.measure(command, cwd=cwd, **path) for _ in range(repeats)), key=lambda run: run.seconds)


def is_certified(figures: dict[str, Any]) -> bool:
    return figures["status"] == "optimal" and not figures["conditional"] and figures["globally_optimal"]


def peer(python: str, solver: str, path: Path, model: str, folder: Path) -> str:
    """Its time, and our cost of its poses. That is not quite the cost that it minimises."""
    script, out = Path(__file__).with_name("gtsam_on_g2o.py"), folder / "peer.g2o"
    run = measure.measure([python, script, solver, path, out], _PEER_LIMIT)
    if run.code != 0:
        return f"over {_PEER_LIMIT} s" if run.code is None else f"failed: {run.output.splitlines()[-1]}"
    found = streamsdp.check_poses(streamsdp.solve(streamsdp.read(path, model=model), tol=_TOL), out)
    return f"{run.seconds:.2f} s, cost {found['cost']:.6g}"


def graphs(arguments: argparse.Namespace, folder: Path) -> None:
    with (arguments.data / "real.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if row["model"] == "poses"]
    head = ["graph", "status", "rounded cost", "off by", "time", "peak memory", "target", "`rotations`"]
    measure.print_row(head + ["Levenberg-Marquardt", "Shonan"] * bool(arguments.gtsam), header=True)
    for row in rows:
        path = arguments.data / row["file"]
        run, turns = (best_of(3, "solve", path, "--tol", _TOL, *more) for more in ((), ("--model", "rotations")))
        figures, known = run.json(), float(row["optimum"] or run.json()["bound"])
        error = abs(figures["rounded_cost"] - known) / (1 + known)
        met = is_certified(figures) and error <= _COST_ERROR and run.seconds <= _LONGER.get(path.stem, _SECONDS)
        cells = [path.stem, figures["status"], f"{figures['rounded_cost']:.8g}", f"{error:.0e}", f"{run.seconds:.2f} s"]
        proven = "" if is_certified(turns.json()) else " (not proven)"
        cells += [
            run.megabytes,
            verdict(met),
            f"{turns.seconds:.2f} s, cost {turns.json()['rounded_cost']:.6g}{proven}",
        ]
        if arguments.gtsam:
            solvers = {"lm": "poses", "shonan": "rotations"}
            cells += [peer(arguments.gtsam, solver, path, model, folder) for solver, model in solvers.items()]
        measure.print_row(cells)


def drive(arguments: argparse.Namespace, folder: Path) -> None:
    making = measure.streamsdp("generate", "poses", folder / "drive.zarr", "--n", arguments.poses)
    run = measure.streamsdp("solve", folder / "drive.zarr", "--tol", _TOL)
    measure.print_row(["poses", "generate", "status", "solve", "peak memory", "target"], header=True)
    met = is_certified(run.json()) and run.peak_bytes <= _DRIVE_BYTES
    times = f"{making.seconds:.1f} s", run.json()["status"], f"{run.seconds:.1f} s"
    measure.print_row([f"{arguments.poses:,}", *times, run.megabytes, verdict(met)])


def meshes(arguments: argparse.Namespace, folder: Path) -> None:
    measure.print_row(["graph", "model", "status", "failure probability", "time", "baseline", "target"], header=True)
    cases = [("fe_pwt", "bisection", 1e-4), ("delaunay_n15", "maxcut", _TOL), ("luxembourg.osm", "maxcut", _TOL)]
    for name, model, tol in cases:
        command = ("solve", (arguments.data / "graphs" / f"{name}.graph").resolve(), "--model", model, "--tol", tol)
        run, baseline = best_of(3, *command), model == "maxcut" and arguments.baseline
        old = baseline and best_of(3, *command, cwd=baseline.resolve())
        limit, figures = _BISECTION_SECONDS if model == "bisection" else (old or run).seconds, run.json()
        met = figures["status"] == "optimal" and not figures["failure_probability"] and run.seconds <= limit
        times = f"{run.seconds:.2f} s", f"{old.seconds:.2f} s" if old else "not run"
        measure.print_row([name, model, figures["status"], figures["failure_probability"], *times, verdict(met)])


def expanders(arguments: argparse.Namespace, folder: Path) -> None:
    measure.print_row(["graph", "time", "trying for a factor", "target"], header=True)
    streamsdp.generate_smallworld(100_000, store=folder / "smallworld.zarr")
    for path in (
        arguments.data / "gset/G55.txt",
        arguments.data / "graphs/email-Enron.txt",
        folder / "smallworld.zarr",
    ):
        command = [sys.executable, "-c", _TIMED, "solve", path, "--tol", _TOL, "--quiet"]
        run = min((measure.measure(command) for _ in range(3)), key=lambda run: run.seconds)
        share = float(run.output.splitlines()[-1]) / run.seconds
        measure.print_row([path.stem, f"{run.seconds:.2f} s", f"{share:.1%}", verdict(share < _TRYING_SHARE)])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    tasks = parser.add_subparsers(required=True)
    for work in (graphs, drive, meshes, expanders):
        task = tasks.add_parser(work.__name__)
        task.set_defaults(work=work)
        task.add_argument("poses" if work is drive else "data", type=int if work is drive else Path)
    tasks.choices["graphs"].add_argument("--gtsam", metavar="PYTHON")
    tasks.choices["meshes"].add_argument("--baseline", type=Path, metavar="CHECKOUT")
    arguments = parser.parse_args()
    print(measure.machine())
    with tempfile.TemporaryDirectory() as folder:
        arguments.work(arguments, Path(folder))


if __name__ == "__main__":
    main()
