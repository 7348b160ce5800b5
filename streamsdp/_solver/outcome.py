"""Turning a checked pair into the result that the user sees."""

import numpy as np

from streamsdp._certificate.certifier import relative_gap
from streamsdp._dual.method import Status
from streamsdp._solver.incumbent import Iterate
from streamsdp._solver.plan import useful_rank
from streamsdp._solver.result import Progress, Result, history_arrays
from streamsdp._solver.setting_up import Bench
from streamsdp._types import Array

_MESSAGES = {
    Status.OPTIMAL: "The gap and the infeasibility are within the tolerance.",
    Status.INFEASIBLE: "No X meets the constraints: b'y > 0 while A'y is negative semidefinite.",
    Status.UNBOUNDED: "The factor is feasible, and the objective improves without end along the ray.",
    Status.TIME_LIMIT: "The time limit was reached. Go on with a checkpoint or with --warm-start.",
    Status.ITERATION_LIMIT: "The iteration limit was reached. Go on with a checkpoint or with --warm-start.",
    Status.RANK_LIMIT: "The solution needs a higher rank than allowed. Raise --memory or --max-rank, or loosen --tol.",
    Status.STALLED: (
        "Progress has stopped. Try a looser --tol, a higher --rank or better scaled data; "
        "a small ill-conditioned problem may need an interior-point solver."
    ),
    Status.INTERRUPTED: "The solve was interrupted; this is the best point so far.",
}


def condition(assumed_trace: float) -> str:
    return f"The bound is conditional: it holds if a solution has trace at most {assumed_trace:.6g}."


def make_result(
    bench: Bench,
    status: Status,
    pair: Iterate,
    *,
    method: str,
    iterations: int,
    seconds: float,
    history: list[Progress],
    trusted_trace: float | None = None,
    ray: Array | None = None,
    message: str | None = None,
    warning: str | None = None,
) -> Result:
    """Takes over the pair's arrays. `trusted_trace` is a bound on tr X* that a search has made plausible."""
    problem, oracle, dual = bench.problem, bench.oracle, pair.dual
    oracle.verify_data()
    settled = status in (Status.INFEASIBLE, Status.UNBOUNDED)
    if not settled and bench.certifier.error(pair.primal, dual) <= bench.settings.tol:
        status, message = Status.OPTIMAL, None
    capped = bench.plan.max_rank < useful_rank(problem.n, problem.m) or pair.factor.shape[1] == bench.settings.max_rank
    if status == Status.RANK_LIMIT and not capped:
        status = Status.STALLED
    # Far from a solution, tr X says nothing of tr X*: a bound that rests on it is not worth reporting.
    vouched = status == Status.OPTIMAL or trusted_trace or (dual and dual.assumed_trace == bench.settings.trace_bound)
    if settled or (dual and dual.assumed_trace is not None and (dual.escape is not None or not vouched)):
        dual = None
    if dual and dual.shrink != 1:
        pair.y[:] *= dual.shrink
    message = message or _MESSAGES[status]
    if dual and dual.assumed_trace is not None:
        message += f" {condition(dual.assumed_trace)}"
    if warning:
        message += f" {warning}"
    sign, objective = -1.0 if problem.maximise else 1.0, pair.primal.objective
    return Result(
        status=status,
        objective=None if settled else sign * objective + 0.0,
        bound=sign * dual.bound + 0.0 if dual else None,
        gap=relative_gap(objective, dual.bound) if dual else None,
        infeasibility=pair.primal.infeasibility,
        factor=pair.factor,
        y=pair.y,
        share=oracle.share,
        n=problem.n,
        m=problem.m,
        method=method,
        iterations=iterations,
        passes=oracle.passes,
        seconds=seconds,
        tol=float(bench.settings.tol),
        assumed_trace=dual.assumed_trace if dual else None,
        failure_probability=bench.certifier.failure_probability,
        message=message,
        model=problem.model,
        maximise=problem.maximise,
        blocks=problem.blocks,
        fingerprint=problem.fingerprint,
        history=history_arrays(history),
        slack_spectrum=dual.edge.outline if dual else np.zeros((0, 2)),
        answer={} if ray is None or status != Status.UNBOUNDED else {"ray": ray},
        _group=oracle.group,
    )
