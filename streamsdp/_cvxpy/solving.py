"""Solving a cone program through its SDP, and what the status of that means for the program."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from streamsdp._api import solve
from streamsdp._certificate.inequality import relative_gap
from streamsdp._cvxpy.check import is_negative, undercut, violation
from streamsdp._cvxpy.forms import Form, chosen_form
from streamsdp._cvxpy.noise import sharpened
from streamsdp._cvxpy.program import Pair, Program
from streamsdp._cvxpy.squares import sole_norm, squared
from streamsdp._cvxpy.starts import Start
from streamsdp._errors import TimeLimitError
from streamsdp._limits import Clock, limited
from streamsdp._methods.method import Status
from streamsdp._problem import Problem
from streamsdp._solver.result import Result

_TOLERANCE = 1e-5
#: The dual program is infeasible, and whether the program itself is could not be settled.
NO_OPTIMUM = "infeasible_or_unbounded"
#: The solves that may pass before what is optimal for the SDP is also optimal for the program.
_ATTEMPTS = 3
#: The program's own rows must hold within so many times the tolerance; and the least tolerance that is tried for it.
_LEEWAY, _FINEST = 5, 1e-12
#: By default, a solve that has read at most so many entries goes on to this tolerance, for so many iterations.
_CHEAP, _POLISHED, _POLISHING = 1_000_000, 1e-8, 60


class Outcome(NamedTuple):
    #: A `Status`, for the program; or NO_OPTIMUM.
    status: str
    #: For an infeasible program, z is the proof.
    pair: Pair
    #: The last SDP's; None if the time ran out during the conversion.
    result: Result | None = None
    form: Form | None = None
    #: The least tolerance that the pair meets.
    error: float = math.inf


def _judged(program: Program, form: Form, result: Result) -> Outcome:
    if result.status in (Status.INFEASIBLE, Status.UNBOUNDED):
        rays = form.pair(result.answer.get("ray", result.factor), result.y, 0.0)
        if (result.status == Status.INFEASIBLE) != form.is_lmi:
            status, proven = str(Status.INFEASIBLE), is_negative(program.b, program.b_blur, rays.z)
        else:
            status, proven = (
                NO_OPTIMUM if form.is_lmi else Status.UNBOUNDED,
                is_negative(program.c, program.c_blur, rays.x),
            )
        return Outcome(status if proven else Status.STALLED, rays, result, form)
    pair = form.pair(result.factor, result.y)
    missed = max(violation(program, pair.x), undercut(program, pair)) / _LEEWAY
    error = max(math.inf if figure is None else figure for figure in (missed, result.gap, result.infeasibility))
    return Outcome(result.status, pair, result, form, error)


class Attempt:
    """One call of the solver, which may take several solves. They share its limits."""

    def __init__(self, options: dict[str, Any], start: Start) -> None:
        self._options, self._start = dict(options), start
        self.tol, self._form_name = self._options.pop("tol", _TOLERANCE), self._options.pop("form", None)
        self._polishes = not {"tol", "method"} & set(options)
        self.clock, self.iterations = Clock(self._options.pop("time_limit", None)), 0

    def outcome(self, program: Program) -> Outcome:
        if norm := sole_norm(program):
            return self._least_norm(program, *norm)
        outcome = self._optimise(program)
        if outcome.status != NO_OPTIMUM:
            return outcome
        # With an infeasible dual, the program is unbounded if it has a feasible point, and else infeasible.
        status, pair, *_ = self._optimise(replace(program, c=np.zeros_like(program.c), offset=0.0))
        verdicts: dict[str, str] = {Status.OPTIMAL: Status.UNBOUNDED, Status.INFEASIBLE: Status.INFEASIBLE}
        return outcome._replace(status=verdicts.get(status, NO_OPTIMUM), pair=pair)

    def _solve(self, form: Form, problem: Problem, tol: float, **more: Any) -> Result:
        options = self._options | more
        if (limit := self._options.get("max_iterations")) is not None:
            options["max_iterations"] = max(0, min(limit - self.iterations, options["max_iterations"]))
        problem, earlier = self._start.offer(problem, form.is_lmi)
        result = solve(problem, tol=tol, warm_start=earlier, time_limit=self.clock.remaining, **options)
        self._start.remember(result, form.is_lmi)
        self._options.pop("checkpoint", None)  # It belongs to the first solve.
        self.iterations += result.iterations
        return result

    def _optimise(self, program: Program) -> Outcome:
        try:
            with limited(self.clock.remaining, self._options.get("threads")):
                form = chosen_form(program, self._form_name or "auto")
                problem = form.problem(self._options.get("memory"), self._options.get("scratch"))
        except TimeLimitError:
            return Outcome(Status.TIME_LIMIT, Pair(np.zeros_like(program.c), np.zeros_like(program.b)))
        tol, attempts = self.tol, []
        for _ in range(_ATTEMPTS):
            attempts.append(outcome := _judged(program, form, result := self._solve(form, problem, tol)))
            if outcome.status == Status.OPTIMAL and outcome.error <= self.tol:
                return self._polished(program, form, problem, result, outcome)
            if outcome.status != Status.OPTIMAL:
                break
            tol = max(tol * self.tol / (_LEEWAY * outcome.error), _FINEST)
        if outcome.status == Status.STALLED and not outcome.pair.weight and (sharper := sharpened(program)):
            return self._optimise(sharper)  # The proof rested on noise in b or c.
        if outcome.status in (Status.OPTIMAL, Status.STALLED):
            return min(attempts, key=lambda attempt: attempt.error)._replace(status=Status.STALLED)
        return outcome

    def _polished(self, program: Program, form: Form, problem: Problem, result: Result, outcome: Outcome) -> Outcome:
        """Values and duals have only half the digits of the gap. More are welcome where they cost next to nothing."""
        if not self._polishes or outcome.error <= _POLISHED or result.passes * program.A.nnz > _CHEAP:
            return outcome
        second = self._solve(form, problem, _POLISHED, max_iterations=_POLISHING, method=result.method)
        finer = _judged(program, form, replace(second, tol=self.tol))
        if finer.status == Status.OPTIMAL and finer.error < outcome.error:
            return finer
        self._start.remember(result, form.is_lmi)
        return outcome

    def _least_norm(self, program: Program, head: int, multiplier: float) -> Outcome:
        """Minimise the square of the norm, which takes penalised rows and no cone.

        The bound on the square gives one on the norm, and the gap is judged there. A small norm hides in the gap of
        its square, so the square is then solved again, with more weight.
        """
        tol, start = self.tol, self._start
        if self._options.get("checkpoint"):  # It is that of the first problem.
            start.softness = Start.softness
        for _ in range(_ATTEMPTS):
            softness = start.softness
            status, (x, z, weight), result, form, error = outcome = self._optimise(squared(program, softness))
            if not (weight and result and form):
                return outcome._replace(pair=Pair(x, z[1:], weight))
            norm, least = float(program.c @ x), math.sqrt(2 * softness * max(form.dual_objective(result), 0.0))
            unit = min(1.0, math.sqrt(2 * softness * form.penalties) or 1.0)
            gap = max(relative_gap(norm, least, unit), relative_gap(norm + program.offset, least + program.offset))
            if status != Status.OPTIMAL or gap <= tol:
                break
            start.softness = min(max(least, tol * unit) * unit, softness / 2) / 2
            start.scale_multipliers(softness / start.softness if least else 0.0)
        else:
            status = Status.STALLED
        # At a norm of zero, no constraint has a price.
        z = z[1:] / z[0] if norm > tol * unit and z[0] > 0 else multiplier * (np.arange(len(program.b)) == head)
        return Outcome(status, Pair(x, z), result, form, max(error, gap))
