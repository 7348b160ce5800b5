"""Run streamsdp and its peers on the same SDPA files, as whole processes, and print Markdown tables.

    python scripts/bench_peers.py G55.txt G81.txt problem.dat-s --completion 10 100 \\
        --lorads PATH --sdplr PATH --mixing PATH --csdp PATH --scs PYTHON

Each input is exported to SDPA first. Peers run with their default settings on one thread; Mixing, which takes
graphs only, with -e 1e-4. --scs names a Python that has the scs package. A peer that is not given is left out.
The error of an objective is taken against a solve of ours to 1e-7, and is relative to 1 + |optimum|.
"""

import argparse
import json
import re
import statistics
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from measure import STREAMSDP, Run, machine, measure, print_row, streamsdp

from streamsdp import load_result

ONE_THREAD = {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1", "MKL_NUM_THREADS": "1"}
NUMBER = r"([-+]?\d+\.?\d*(?:e[-+]?\d+)?)"
#: By peer: the pattern whose last match is its objective, and the sign that gives SDPLIB's convention.
OBJECTIVES = {
    "lorads": (rf"Primal Objective:\s*:\s*{NUMBER}", -1),
    "sdplr": (rf"(?m)^\s*\d+\s+\d+\s+{NUMBER}\s", -1),
    "mixing": (rf"fval {NUMBER}", -1),
    "csdp": (rf"Primal objective value: {NUMBER}", 1),
    "scs": (rf"objective {NUMBER}", 1),
}


def write_graph(problem: Path, graph: Path) -> None:
    """The Gset form of an exported Max-Cut problem, whose F0 is a quarter of the Laplacian."""
    lines = [line for line in problem.read_text().splitlines() if line[0] not in '"*']
    entries = np.loadtxt(lines[4:])
    edges = entries[(entries[:, 0] == 0) & (entries[:, 2] != entries[:, 3]), 2:] * (1, 1, -4)
    np.savetxt(graph, edges, "%d %d %.17g", header=f"{lines[0].split()[0]} {len(edges)}", comments="")


def run_peer(name: str, executable: Path, problem: Path, limit: float) -> tuple[Run, float | None]:
    arguments: list[object] = [problem]
    if name == "mixing":
        write_graph(problem, graph := problem.with_suffix(".txt"))
        arguments = ["-s", "maxcut", "-e", "1e-4", "-t", "max", "-v", graph]
    elif name == "scs":
        arguments = [Path(__file__).with_name("scs_on_sdpa.py").absolute(), problem]
    run = measure([executable.absolute(), *arguments], limit, problem.parent, **ONE_THREAD)
    pattern, sign = OBJECTIVES[name]
    found = re.findall(pattern, run.output.rpartition("\n")[0])
    return run, sign * float(found[-1]) if found else None


def benchmark(source: Path, folder: Path, options: argparse.Namespace) -> dict[str, Any]:
    problem, saved = folder / f"{source.name.partition('.')[0]}.dat-s", folder / "reference.npz"
    is_graph = streamsdp("info", source).json()["model"] == "maxcut"
    measure([*STREAMSDP, "export", source, problem, "--quiet"])
    streamsdp("solve", problem)  # Compile the kernels first.
    tight = streamsdp("solve", problem, "--tol", 1e-7, "--time-limit", 30, "--out", saved, "--overwrite")
    optimum, history = tight.json()["objective"], load_result(saved).history

    def record(run: Run, objective: float | None, failure: str | None) -> dict[str, Any]:
        error = None if objective is None else abs(objective - optimum) / (1 + abs(optimum))
        return {"seconds": run.seconds, "peak_bytes": run.peak_bytes, "error": error, "failure": failure}

    records = {}
    for name, threads in (("streamsdp", ()), ("streamsdp, 1 thread", ("--threads", 1))):
        runs = [streamsdp("solve", problem, "--tol", 1e-5, *threads) for _ in range(3)]
        run = sorted(runs)[1]  # The median.
        status = run.json()["status"]
        records[name] = record(run, run.json()["objective"], None if status == "optimal" else status)
    for name in OBJECTIVES:
        if (executable := getattr(options, name)) is None or (name == "mixing" and not is_graph):
            continue
        limit = options.limit if name in ("lorads", "mixing") else options.other_limit
        run, objective = run_peer(name, executable, problem, limit)
        failure = "time limit" if run.code is None else f"exit {run.code}" if run.code or objective is None else None
        records[name] = record(run, objective if name == "mixing" or not failure else None, failure)
        if name == "mixing" and objective is not None:
            # When the tight solve first had this objective, plus its whole start-up and reading.
            times = history["seconds"][history["objective"] >= objective] + tight.seconds - tight.json()["seconds"]
            records[name]["we_reach_it"] = float(times[0]) if len(times) else None
    return records


def cell(record: dict[str, Any] | None) -> str:
    if record is None:
        return ""
    if record["failure"]:
        return f"> {record['seconds']:.0f} s" if record["failure"] == "time limit" else record["failure"]
    return f"{record['seconds']:.2f} s, {record['peak_bytes'] / 1e6:.0f} MB, {record['error']:.0e}"


def report(results: dict[str, dict[str, Any]]) -> None:
    solvers = list(dict.fromkeys(name for records in results.values() for name in records))
    print(f"{machine()}. Cells: time, peak memory, objective error.\n")
    print_row(["instance", *solvers], header=True)
    for instance, records in results.items():
        print_row([instance, *(cell(records.get(name)) for name in solvers)])
    for ours in solvers[:2] if "lorads" in solvers else ():
        ratios = [records["lorads"]["seconds"] / records[ours]["seconds"] for records in results.values()]
        print(f"\nLoRADS over {ours}: geometric mean {statistics.geometric_mean(ratios):.1f}, least {min(ratios):.1f}")
    if "mixing" in solvers:
        print()
        print_row(["instance", "Mixing", "we reach its last objective"], header=True)
        for instance, records in results.items():
            if mixing := records.get("mixing"):
                ours = mixing.get("we_reach_it")
                print_row([instance, cell(mixing).partition(",")[0], f"{ours:.2f} s" if ours else "not seen"])


def draw(results: dict[str, dict[str, Any]], path: Path) -> None:
    from matplotlib.figure import Figure

    names = {"streamsdp": "streamsdp", "lorads": "LoRADS", "sdplr": "SDPLR", "mixing": "Mixing (no bound)"}
    axes = Figure((8, 3.4), layout="constrained").subplots()
    names = {name: label for name, label in names.items() if any(name in records for records in results.values())}
    width = 0.8 / len(names)
    for place, (name, label) in enumerate(names.items()):
        runs = [(at, records[name]) for at, records in enumerate(results.values()) if name in records]
        centres = [at + width * (place + 0.5) - 0.4 for at, _ in runs]
        bars = axes.bar(centres, [run["seconds"] for _, run in runs], 0.95 * width, label=label)
        for bar, (_, run) in zip(bars, runs, strict=True):
            bar.set(**{"hatch": "///", "edgecolor": "white"} if run["failure"] else {})
    axes.set(yscale="log", ylabel="seconds, whole process", title="Time to solve (hatched: stopped unfinished)")
    axes.set_xticks(range(len(results)), list(results), parse_math=False, fontsize=8)
    axes.legend(frameon=False, ncols=2, loc="upper left")
    axes.figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("inputs", nargs="*", type=Path)
    parser.add_argument("--completion", nargs="*", type=int, default=[], metavar="SCALE")
    for name in OBJECTIVES:
        parser.add_argument(f"--{name}", type=Path)
    parser.add_argument("--limit", type=float, default=600, help="seconds for LoRADS and for Mixing")
    parser.add_argument("--other-limit", type=float, default=60, help="seconds for each other peer")
    parser.add_argument("--json", type=Path, help="also save the records here")
    parser.add_argument("--figure", type=Path, help="also draw the times here")
    options = parser.parse_args()
    results = {}
    with tempfile.TemporaryDirectory() as name:
        sources = [path.absolute() for path in options.inputs]
        for scale in options.completion:
            sources.append(Path(name, f"completion-{scale}.zarr"))
            streamsdp("generate", "completion", sources[-1], "--scale", scale)
        for source in sources:
            results[source.name.partition(".")[0]] = benchmark(source, Path(name), options)
            if options.json:
                options.json.write_text(json.dumps(results, indent=1))
    report(results)
    if options.figure:
        draw(results, options.figure)


if __name__ == "__main__":
    main()
