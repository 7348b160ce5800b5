"""Solve public instances, each as a whole process, and judge the results by a table of known optima.

    python scripts/bench_optima.py optima.csv [--only sdplib] [options of streamsdp solve]

The table has the columns file, model, optimum and accuracy, with files relative to it. An instance counts if it
ends optimal within 1e-4. The exit code is 1 if any status is false or any bound lies on the wrong side.
"""

import argparse
import csv
import sys
from pathlib import Path

from measure import machine, print_row, streamsdp


def judge(row: dict[str, str], summary: dict) -> tuple[str, str]:
    """The verdict, and the error of the objective."""
    if row["optimum"] in ("infeasible", "unbounded"):
        claims = summary["status"] in ("optimal", "infeasible", "unbounded")
        return "recognised" if summary["status"] == row["optimum"] else "FALSE" if claims else "missed", ""
    if summary["objective"] is None:
        return "FALSE", ""
    optimum, size = float(row["optimum"]), 1 + abs(float(row["optimum"]))
    error, sign = abs(summary["objective"] - optimum) / size, 1 if summary["maximise"] else -1
    if summary["bound"] is not None and sign * (summary["bound"] - optimum) < -float(row["accuracy"]) * size:
        return "FALSE", f"{error:.0e}"
    return "missed" if summary["status"] != "optimal" else "solved" if error <= 1e-4 else "FALSE", f"{error:.0e}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("table", type=Path)
    parser.add_argument("--only", nargs="+", default=[""], metavar="FOLDER")
    options, passed_on = parser.parse_known_args()
    with options.table.open() as file:
        rows = [row for row in csv.DictReader(file) if row["file"].startswith(tuple(options.only))]
    print(machine(), end="\n\n")
    print_row(["instance", "status", "method", "rank", "seconds", "error", "verdict"], header=True)
    verdicts = []
    for row in rows:
        run = streamsdp("solve", options.table.parent / row["file"], "--tol", 1e-5, *passed_on)
        summary = run.json()
        verdict, error = judge(row, summary)
        verdicts.append(verdict)
        print_row(
            [row["file"], summary["status"], summary["method"], summary["rank"], f"{run.seconds:.1f}", error, verdict]
        )
    print(
        "\n"
        + ", ".join(f"{verdicts.count(verdict)} {verdict}" for verdict in ("solved", "recognised", "missed", "FALSE"))
    )
    sys.exit("FALSE" in verdicts)


if __name__ == "__main__":
    main()
