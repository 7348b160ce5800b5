"""From a bound on the stored SDP to a bound on the user's model, whose data were rounded on their way into the store.

A model's margin is a function of its store, so it serves the stores of every release.
"""

import dataclasses
import math
from collections.abc import Callable

from streamsdp._certificate.inequality import relative_gap
from streamsdp._methods.method import Status
from streamsdp._models import MODELS
from streamsdp._solver.point import Point
from streamsdp._solver.result import Result
from streamsdp._solver.setup import Setup
from streamsdp._solver.verification import UNCHECKED, Verification

_TOO_COARSE = (
    "Rounding the model's data to doubles may move the optimum by {:.1e}, which leaves the gap above the tolerance. "
    "Try a looser --tol, or milder weights."
)
#: `verify` may miss a claimed bound by a fiftieth of the tolerance, and so may the gap that it finds.
_RECHECK_LATITUDE = 1.03


def _margin(setup: Setup, bound: float | None) -> float:
    """With the sign that makes a bound weaker when it is added."""
    model = MODELS.get(setup.problem.model or "")
    if not (model and model.margin) or bound is None or not math.isfinite(bound) or (model.nonnegative and bound <= 0):
        return 0.0
    margin = model.margin(setup, bound)
    return (margin + math.ulp(bound) if margin else 0.0) * (1 if setup.problem.maximise else -1)


def _weakened(setup: Setup, bound: float, margin: float) -> float:
    return max(bound + margin, 0.0) if MODELS[setup.problem.model or ""].nonnegative else bound + margin


def _strict_gap(setup: Setup, objective: float, bound: float) -> float:
    sign = -1 if setup.problem.maximise else 1
    return setup.certifier.strict_gap(sign * objective, sign * bound)


def with_margin(setup: Setup, result: Result) -> Result:
    """The result with a bound that holds for the model, and with the status that this bound deserves."""
    if result.bound is None or result.objective is None or not (margin := _margin(setup, result.bound)):
        return result
    objective, bound = result.objective, _weakened(setup, result.bound, margin)
    if result.status == Status.OPTIMAL and not _strict_gap(setup, objective, bound) <= result.tol:
        result = dataclasses.replace(result, status=Status.STALLED, message=_TOO_COARSE.format(abs(margin)))
    answer = result.answer | {"rounding_margin": abs(margin)}
    return dataclasses.replace(result, bound=bound, gap=relative_gap(objective, bound), answer=answer)


def verify_with_margin(setup: Setup, point: Point, check: Callable[[Setup, Point], Verification]) -> Verification:
    """`check` sees only the stored SDP, so y must prove there a bound that is better by the margin."""
    claims = point.claims
    if margin := _margin(setup, claims.get("bound")):
        point.claims = claims | {"bound": claims["bound"] - margin}
        if None not in (claims.get("gap"), claims.get("objective")):
            point.claims["gap"] += 2 * abs(margin) / (1 + abs(claims["objective"]))
    found = check(setup, point)
    if found.bound is None or found.objective is None or not (margin := _margin(setup, found.bound)):
        return found
    objective, bound = found.objective, _weakened(setup, found.bound, margin)
    if found.status == Status.OPTIMAL and not _strict_gap(setup, objective, bound) <= _RECHECK_LATITUDE * found.tol:
        found = dataclasses.replace(found, status=str(claims.get("status", Status.OPTIMAL)))
        if found.status == Status.OPTIMAL:
            message = f"Could not check. {_TOO_COARSE.format(abs(margin))}"
            found = dataclasses.replace(found, status=UNCHECKED, verified=False, message=message)
    return dataclasses.replace(found, bound=bound, gap=relative_gap(objective, bound))
