"""Our outcome and time beside those of SCS, on everyday CVXPY models. Failures are rows like any other.

    python scripts/bench_cvxpy.py                            # all models, and nearest_correlation:500
    python scripts/bench_cvxpy.py clusters:200 distances     # some, at these orders or their own

Each time is that of `Problem.solve` on a fresh model, CVXPY's compilation included, on one thread.
"""

import argparse
import time
import warnings
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from cvxpy_models import MODELS
from measure import machine, print_row
from threadpoolctl import threadpool_limits

import streamsdp


class Run(NamedTuple):
    status: str
    value: float
    seconds: float
    problem: cp.Problem


def run(name: str, order: int, clock: Any, **options: Any) -> Run:
    problem = MODELS[name][0](order, np.random.default_rng(0))
    start = clock()
    try:
        value, status = problem.solve(**options), problem.status
    except cp.SolverError as error:
        value, status = np.nan, f"error: {str(error).partition('.')[0]}"
    return Run(status, value, clock() - start, problem)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("models", nargs="*", metavar="MODEL[:ORDER]", default=[*MODELS, "nearest_correlation:500"])
    parser.add_argument("--limit", type=float, default=60, help="seconds for each solve (default: 60)")
    parser.add_argument("--eps", type=float, default=1e-6, help="the tolerance of SCS; ours is the default, 1e-5")
    parser.add_argument("--cpu", action="store_true", help="report CPU time, as on a busy machine")
    arguments = parser.parse_args()
    if unknown := {model.partition(":")[0] for model in arguments.models} - set(MODELS):
        parser.error(f"unknown model {unknown.pop()}; choose among {', '.join(MODELS)}")
    clock = time.process_time if arguments.cpu else time.perf_counter
    ours = {"solver": streamsdp.CvxpySolver(), "threads": 1, "time_limit": arguments.limit}
    theirs = {"solver": cp.SCS, "eps": arguments.eps, "time_limit_secs": arguments.limit}
    warnings.simplefilter("ignore")
    for algorithm in ("sweep", "lagrangian", "interior"):  # Loads the kernels, or compiles them.
        run("symmetric_by_constraint", 5, clock, **ours, algorithm=algorithm)

    print(machine())
    print_row(["model", "order", "SDP", "streamsdp", "time", "SCS", "time", "value", "difference"], header=True)
    for name, _, given in (model.partition(":") for model in arguments.models):
        order = int(given or MODELS[name][1])
        with threadpool_limits(1):
            own, peer = run(name, order, clock, **ours), run(name, order, clock, **theirs)
        result = own.problem.solver_stats and own.problem.solver_stats.extra_stats
        sdp = f"n = {result.n}, m = {result.m}, rank {result.rank}, {result.method}" if result else ""
        outcomes = [own.status, f"{own.seconds:.2f} s", peer.status, f"{peer.seconds:.2f} s"]
        difference = abs(own.value - peer.value) / max(1, abs(peer.value))
        print_row([name, order, sdp, *outcomes, f"{own.value:.7g}", f"{difference:.0e}"])


if __name__ == "__main__":
    main()
