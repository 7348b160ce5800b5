"""Solve public instances, each as a whole process, and judge the results by a table of known optima.

    python scripts/bench_optima.py optima.csv [--only sdplib] [options of streamsdp solve]

The table has the columns file, model, optimum and accuracy, with files relative to it. An instance counts if it
ends optimal at 1e-5, within 1e-4 of the optimum where that is known, and is confirmed by `verify --independent`.
The exit code is 1 if any status is false or any bound lies on the wrong side.
"""

import sys
import tempfile
from pathlib import Path

import records
from instances import listed, name_of
from measure import streamsdp

TOL = 1e-5


def judge(row: dict[str, str], summary: dict) -> tuple[str, float | None]:
    """The verdict, and the error of the objective."""
    if row["optimum"] in ("infeasible", "unbounded"):
        claims = summary["status"] in ("optimal", "infeasible", "unbounded")
        return "recognised" if summary["status"] == row["optimum"] else "FALSE" if claims else "missed", None
    if summary["objective"] is None:
        return "FALSE", None
    if not row["optimum"]:
        return "solved" if summary["status"] == "optimal" else "missed", None
    optimum, size = float(row["optimum"]), 1 + abs(float(row["optimum"]))
    error, sign = abs(summary["objective"] - optimum) / size, 1 if summary["maximise"] else -1
    if summary["bound"] is not None and sign * (summary["bound"] - optimum) < -float(row["accuracy"]) * size:
        return "FALSE", error
    return "missed" if summary["status"] != "optimal" else "solved" if error <= 1e-4 else "FALSE", error


def solve(path: Path, options: list[str]) -> tuple[dict, dict | None]:
    """The figures, and those of the second checker if the result claims to be optimal."""
    with tempfile.TemporaryDirectory() as folder:
        summary = streamsdp(
            "solve", path, "--tol", TOL, "--out", out := Path(folder) / "result.npz", *options
        ).figures()
        if summary["status"] != "optimal":
            return summary, None
        return summary, streamsdp("verify", path, out, "--independent").json()


def main() -> None:
    parser = records.parser(__doc__)
    parser.add_argument("table", type=Path)
    parser.add_argument("--only", nargs="+", default=[""], metavar="FOLDER")
    options, passed_on = parser.parse_known_args()
    rows = [row for row in listed(options.table) if row["file"].startswith(tuple(options.only))]
    with records.Record("optima", options.save) as record:
        for row in rows:
            summary, checked = solve(options.table.parent / row["file"], passed_on)
            verdict, error = judge(row, summary)
            audited = max(checked["gap"], checked["infeasibility"]) if checked and checked["verified"] else None
            if checked and not checked["verified"] and verdict != "FALSE":
                verdict = "FALSE" if checked["status"] == "refuted" else "missed"
            record.add(instance=name_of(row["file"]), verdict=verdict, error=error, audit=audited, **summary)
    sys.exit(any(row["verdict"] == "FALSE" for row in record.rows))


if __name__ == "__main__":
    main()
