"""Solve public instances, each as a whole process, and judge the results by a table of known optima.

    python scripts/bench_optima.py optima.csv [--only sdplib] [options of streamsdp solve]

The table has the columns file, model, optimum and accuracy, with files relative to it. An instance counts if it
ends optimal at 1e-5, within 1e-4 of the optimum where that is known, and, for an SDPA or SeDuMi file, passes a dense
audit. The exit code is 1 if any status is false or any bound lies on the wrong side.
"""

import argparse
import csv
import sys
import tempfile
from pathlib import Path

import numpy as np
from audit import audit
from measure import machine, print_row, streamsdp

TOL = 1e-5


def judge(row: dict[str, str], summary: dict) -> tuple[str, str]:
    """The verdict, and the error of the objective."""
    if row["optimum"] in ("infeasible", "unbounded"):
        claims = summary["status"] in ("optimal", "infeasible", "unbounded")
        return "recognised" if summary["status"] == row["optimum"] else "FALSE" if claims else "missed", ""
    if summary["objective"] is None:
        return "FALSE", ""
    if not row["optimum"]:
        return "solved" if summary["status"] == "optimal" else "missed", ""
    optimum, size = float(row["optimum"]), 1 + abs(float(row["optimum"]))
    error, sign = abs(summary["objective"] - optimum) / size, 1 if summary["maximise"] else -1
    if summary["bound"] is not None and sign * (summary["bound"] - optimum) < -float(row["accuracy"]) * size:
        return "FALSE", f"{error:.0e}"
    return "missed" if summary["status"] != "optimal" else "solved" if error <= 1e-4 else "FALSE", f"{error:.0e}"


def solve(path: Path, options: list[str]) -> tuple[float, dict, float | None]:
    """The seconds, the summary, and the audit's error if there is a claim to audit."""
    with tempfile.TemporaryDirectory() as folder:
        run = streamsdp("solve", path, "--tol", TOL, "--out", out := Path(folder) / "result.npz", *options)
        summary = run.json()
        if summary["status"] != "optimal" or not {".dat-s", ".mat"} & set(path.suffixes):
            return run.seconds, summary, None
        with np.load(out) as arrays:
            return run.seconds, summary, audit(path, arrays["factor"], arrays["y"], summary["assumed_trace"])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("table", type=Path)
    parser.add_argument("--only", nargs="+", default=[""], metavar="FOLDER")
    options, passed_on = parser.parse_known_args()
    with options.table.open() as file:
        rows = [row for row in csv.DictReader(file) if row["file"].startswith(tuple(options.only))]
    print(machine(), end="\n\n")
    print_row(["instance", "status", "method", "rank", "passes", "seconds", "error", "audit", "verdict"], header=True)
    verdicts = []
    for row in rows:
        seconds, summary, audited = solve(options.table.parent / row["file"], passed_on)
        verdict, error = judge(row, summary)
        verdicts.append(verdict if audited is None or audited <= 1.001 * TOL else "FALSE")
        status = summary["status"] + ", conditional" * summary["conditional"]
        figures = [summary["method"], summary["rank"], summary["passes"], f"{seconds:.1f}", error]
        print_row([row["file"], status, *figures, "" if audited is None else f"{audited:.0e}", verdicts[-1]])
    print(
        "\n"
        + ", ".join(f"{verdicts.count(verdict)} {verdict}" for verdict in ("solved", "recognised", "missed", "FALSE"))
    )
    sys.exit("FALSE" in verdicts)


if __name__ == "__main__":
    main()
