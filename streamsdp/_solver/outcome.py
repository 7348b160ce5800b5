"""Turning a checked pair into the result that the user sees."""

import dataclasses

import numpy as np

from streamsdp._certificate.certifier import Dual
from streamsdp._certificate.inequality import relative_gap
from streamsdp._certificate.rows import rests_on_faint_rows
from streamsdp._methods.method import Status, Workload, useful_rank
from streamsdp._problem import Problem
from streamsdp._progress import log
from streamsdp._reduce.hermitian import complex_rows, complex_spectrum
from streamsdp._solver.incumbent import Iterate
from streamsdp._solver.monitor import Monitor
from streamsdp._solver.result import FACTORS, Result, history_arrays
from streamsdp._solver.setup import Setup

_MESSAGES = {
    Status.OPTIMAL: "The gap and the infeasibility are within the tolerance.",
    Status.INFEASIBLE: "No X meets the constraints: b'y > 0 while A'y is negative semidefinite.",
    Status.UNBOUNDED: "The factor is feasible, and the objective improves without end along the ray.",
    Status.TIME_LIMIT: "The time limit was reached. Go on with a checkpoint or with --warm-start.",
    Status.ITERATION_LIMIT: "The iteration limit was reached. Go on with a checkpoint or with --warm-start.",
    Status.RANK_LIMIT: "The solution needs a higher rank than allowed. Raise --memory or --max-rank, or loosen --tol.",
    Status.INTERRUPTED: "The solve was interrupted; this is the best point so far.",
}
_FAINT_ROWS = (
    "This status rests on constraints whose numbers are at the rounding level of the others. "
    "If they are rounding noise, remove them and solve again; if they are meant, scale them up."
)


def condition(assumed_trace: float) -> str:
    return f"The bound is conditional: it holds if a solution has trace at most {assumed_trace:.6g}."


def is_reportable(setup: Setup, dual: Dual, work: Workload) -> bool:
    """Far from a solution, tr X says nothing of tr X*: a bound that rests on it is not worth reporting."""
    vouched = work.searched_trace or dual.assumed_trace == setup.settings.trace_bound
    return dual.assumed_trace is None or bool(vouched and dual.escape is None)


def make_result(
    setup: Setup, status: Status, pair: Iterate, work: Workload, monitor: Monitor, remark: str | None = None
) -> Result:
    """Takes over the arrays of the pair. The `remark` is added to the message."""
    problem, oracle, dual = setup.problem, setup.oracle, pair.dual
    oracle.data.verify()
    settled = status in (Status.INFEASIBLE, Status.UNBOUNDED)
    if not settled and setup.certifier.error(pair.primal, dual) <= setup.settings.tol:
        status = Status.OPTIMAL
    capped = (
        setup.plan(type(work)).max_rank < useful_rank(problem.n, problem.m)
        or pair.factor.shape[1] == setup.settings.max_rank
    )
    if status == Status.RANK_LIMIT and not capped:
        status = Status.STALLED
    if settled or (dual and status != Status.OPTIMAL and not is_reportable(setup, dual, work)):
        dual = None
    if dual and dual.shrink != 1:
        oracle.data.vectors.scale(pair.y, dual.shrink)
    message = work.stall_message if status == Status.STALLED else _MESSAGES[status]
    if dual and dual.assumed_trace is not None:
        message += f" {condition(dual.assumed_trace)}"
    if status in (Status.OPTIMAL, Status.INFEASIBLE) and rests_on_faint_rows(oracle, pair.y, setup.settings.tol):
        message += f" {_FAINT_ROWS}"
        if oracle.session.group.rank == 0:
            log.warning("%s", _FAINT_ROWS)
    if remark:
        message += f" {remark}"
    sign, objective = -1.0 if problem.maximise else 1.0, pair.primal.objective
    return Result(
        status=status,
        objective=None if settled else sign * objective + 0.0,
        bound=sign * dual.bound + 0.0 if dual else None,
        gap=relative_gap(objective, dual.bound) if dual else None,
        infeasibility=pair.primal.infeasibility,
        factor=pair.factor,
        y=pair.y,
        share=oracle.data.share,
        method=work.name,
        iterations=work.iterations,
        passes=oracle.session.passes,
        seconds=monitor.seconds,
        tol=float(setup.settings.tol),
        assumed_trace=dual.assumed_trace if dual else None,
        failure_probability=0.0
        if dual and not dual.bracket.failure_probability
        else setup.certifier.failure_probability,
        message=message,
        **{name: getattr(problem, name) for name in ("n", "m", "model", "maximise", "blocks", "fingerprint")},
        history=history_arrays(monitor.history),
        slack_spectrum=dual.bracket.outline if dual else np.zeros((0, 2)),
        answer={"ray": work.ray} if status == Status.UNBOUNDED else {},
        _group=oracle.session.group,
        _ancestors=problem._lineage[:-1],
    )


def as_stated(problem: Problem, result: Result) -> Result:
    """The result of a problem's real form, in the terms of the problem."""
    if not problem.hermitian:
        return result
    return dataclasses.replace(
        result,
        n=problem.n,
        blocks=problem.blocks,
        factor=complex_rows(result.factor),
        answer={name: complex_rows(value) if name in FACTORS else value for name, value in result.answer.items()},
        slack_spectrum=complex_spectrum(result.slack_spectrum, problem.n),
    )
