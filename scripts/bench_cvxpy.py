"""Our outcome and time beside those of SCS, on everyday CVXPY models. Failures are rows like any other.

    python scripts/bench_cvxpy.py                            # all models, and nearest_correlation:500
    python scripts/bench_cvxpy.py clusters:200 distances     # some, at these orders or their own

Each time is that of `Problem.solve` on a fresh model, CVXPY's compilation included, on one thread.
"""

import time
import warnings
from importlib.metadata import version
from typing import Any

import cvxpy as cp
import numpy as np
import records
from cvxpy_models import MODELS
from threadpoolctl import threadpool_limits

import streamsdp


def run(name: str, order: int, clock: Any, **options: Any) -> dict[str, Any]:
    problem = MODELS[name][0](order, np.random.default_rng(0))
    start = clock()
    try:
        value, status = problem.solve(**options), problem.status
    except cp.SolverError as error:
        value, status = None, f"error: {str(error).partition('.')[0]}"
    return {"status": status, "value": value, "seconds": clock() - start}


def main() -> None:
    parser = records.parser(__doc__)
    parser.add_argument("models", nargs="*", metavar="MODEL[:ORDER]", default=[*MODELS, "nearest_correlation:500"])
    parser.add_argument("--limit", type=float, default=60, help="seconds for each solve (default: 60)")
    parser.add_argument("--tol", type=float, default=1e-5, help="for both solvers (default: 1e-5)")
    parser.add_argument("--cpu", action="store_true", help="report CPU time, as on a busy machine")
    arguments = parser.parse_args()
    if unknown := {model.partition(":")[0] for model in arguments.models} - set(MODELS):
        parser.error(f"unknown model {unknown.pop()}; choose among {', '.join(MODELS)}")
    clock = time.process_time if arguments.cpu else time.perf_counter
    ours = {"solver": streamsdp.CvxpySolver(), "threads": 1, "tol": arguments.tol, "time_limit": arguments.limit}
    theirs = {"solver": cp.SCS, "eps": arguments.tol, "time_limit_secs": arguments.limit}
    warnings.simplefilter("ignore")
    for algorithm in ("sweep", "lagrangian", "interior"):  # Loads the kernels, or compiles them.
        run("symmetric_by_constraint", 5, clock, **ours, algorithm=algorithm)

    with threadpool_limits(1), records.Record("cvxpy", arguments.save, scs=version("scs")) as record:
        for name, _, given in (model.partition(":") for model in arguments.models):
            row: dict[str, Any] = {"model": name, "order": int(given or MODELS[name][1])}
            for solver, options in {"streamsdp": ours, "scs": theirs}.items():
                row[solver] = run(name, row["order"], clock, **options)
            record.add(**row)


if __name__ == "__main__":
    main()
