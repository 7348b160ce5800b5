"""The way from a saved point to the second checker, and back."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from streamsdp._methods.method import Status
from streamsdp._problem import Problem
from streamsdp._resources import Budget
from streamsdp._solver.point import Point
from streamsdp._solver.verification import Verification, verdict
from streamsdp._threads import single_threaded_blas
from streamsdp._types import Array


def verify_independently(problem: Problem, point: Point, tol: float, budget: Budget) -> Verification:
    """Hand the arrays to the second checker, and report what it finds."""
    from streamsdp._independent.claims import Audit, gap, working_bytes

    n, m, claims = problem.n, problem.m, point.claims
    figures: dict[str, Any] = {"rank": point.rank, "n": n, "m": m, "tol": tol}
    figures |= {"objective": None, "bound": None, "gap": None, "infeasibility": math.nan, "passes": 0}
    if problem._container is None:
        doubt = "the second checker needs stored entries, which a matrix-free problem lacks; leave out --independent"
        return Verification(**figures, **verdict(problem, claims, False, [], [doubt], None))
    budget.require(held := working_bytes(n, point.rank), "The second checker")
    y: Callable[[int, int], Array] = point.part_of_y
    if 8 * m <= (budget.free - held) / 4:
        whole, held = point.part_of_y(0, m), held + 8 * m
        y = lambda start, stop: whole[start:stop]  # noqa: E731
    factor = point.block("factor")
    assert factor is not None
    with single_threaded_blas(), np.errstate(all="ignore"):
        audit = Audit(problem._container, factor, y, tol, Budget(budget.total, budget.reserved + held))
        audit.check(claims, point.block("ray"))
        objective, optimal = float(audit.primal.objective), audit.is_optimal()
    figures |= {"infeasibility": float(audit.primal.infeasibility), "passes": audit.store.passes}
    if claims.get("status") not in (Status.INFEASIBLE, Status.UNBOUNDED):
        figures["objective"] = audit.sign * objective
    if audit.bound is not None:
        figures |= {"bound": audit.sign * float(audit.bound), "gap": gap(objective, float(audit.bound))}
    remark = f" The least eigenvalue was bounded by {audit.how}." if audit.how else ""
    found = verdict(problem, claims, optimal, audit.faults, audit.doubts, audit.assumed_trace, remark)
    return Verification(**figures, **found)
