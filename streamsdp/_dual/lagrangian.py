"""The `lagrangian` method: the proximal point method on the dual, with each step solved over X = R R'.

A round minimises the augmented Lagrangian over R, then updates y. Between rounds the penalty, the rank and
the inner solver adapt. All thresholds are ratios of the errors that the certificate will judge.
"""

import math
from dataclasses import asdict, dataclass
from typing import NamedTuple

import numpy as np

from streamsdp._certificate.certifier import Dual, Primal
from streamsdp._certificate.rays import infeasibility_proof
from streamsdp._dual.inner import MIN_HISTORY, WORKING_BLOCKS, Inner
from streamsdp._dual.method import Context, Method, Report, State, Status
from streamsdp._dual.rays import ray_near
from streamsdp._linalg.blocks import aligned, aligned_copy
from streamsdp._linalg.lanczos import finds_eigenvalue_below
from streamsdp._linalg.lbfgs import minimise_quartic
from streamsdp._linalg.operator import Operator
from streamsdp._linalg.subspace import eigenpairs_below
from streamsdp._types import Array

_MAX_HISTORY = 8
# Multiply-adds between two reports to the driver.
_STRETCH = 2e7
# The steps that a round may take, by L-BFGS and by Newton; and the rounds that may pass without progress.
_LBFGS_STEPS, _NEWTON_STEPS, _PATIENCE = 300, 15, 40


class _Errors(NamedTuple):
    """Estimates, as multiples of the tolerance."""

    infeasibility: float
    #: The gap that the infeasibility causes.
    slackness: float
    #: The gap that the gradient causes, through negative eigenvalues of Z.
    dual: float

    @property
    def primal(self) -> float:
        return max(self.infeasibility, self.slackness)


@dataclass
class _Course:
    """The numbers that steer the method."""

    sigma: float
    #: The weight of C. It drops to 0 once a ray is found: a feasible point is then all that is left to find.
    cost: float = 1.0
    scale: float | None = None
    newton: bool = False
    #: The Hessian products that a Newton step may use.
    products: int = 100
    rounds: int = 0
    round_steps: int = 0
    last_residual: float = 1e300
    #: The round and the error of the last real progress.
    best_round: int = 0
    best_error: float = 1e300
    #: Whether the last wish for more columns was refused.
    capped: bool = False
    #: The trace at which R is next tested for being a ray.
    ray_trace: float = 0.0


class Lagrangian(Method):
    name = "lagrangian"

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        facts = self.oracle.facts
        self._R, self._y = np.zeros((0, 0)), np.zeros(0)
        self._inner: Inner | None = None
        self._rhs_unit = facts.scaled_rhs_norm or 1.0
        #: The size of the objective, and the penalty, that would be 1 with C and b scaled to unit norm.
        self._value_unit = (facts.cost_norm or 1.0) * self._rhs_unit
        self._sigma_unit = self._value_unit / self._rhs_unit**2
        self._course = _Course(self._sigma_unit, ray_trace=1e3 * self._rhs_unit)
        #: How much worse than the norm of all rows the worst one has been found to be.
        self._row_factor = 1.0
        #: The last b'y that counted as progress toward a proof of infeasibility.
        self._dual_value = 0.0

    @property
    def rank(self) -> int:
        return int(self._factor.shape[1])

    @property
    def _factor(self) -> Array:
        return self._inner.R if self._inner else self._R

    def start(self, factor: Array | None, y: Array | None) -> None:
        context = self.context
        self._y = np.zeros(len(self.oracle.share)) if y is None else y
        self.oracle.project_signs(self._y)
        given = 0 if factor is None else factor.shape[1]
        rank = max(context.rank or self._whole(given + 1 if given else max(2, self.oracle.lanes)), given)
        self._R = aligned(self.oracle.n, min(rank, context.max_rank))
        context.rng(0).standard_normal(out=self._R)
        if factor is None or not factor.any():
            # A trace bound far above what b suggests is a loose one.
            trace = min(self.oracle.facts.trace_bound or self._rhs_unit, 4 * math.sqrt(self.oracle.n) * self._rhs_unit)
            self._R *= math.sqrt(trace / self._R.size)
        else:
            self._R *= 1e-6 * math.sqrt(self.blocks.dot(factor, factor) / self._R.size)
            self._R[:, :given] = factor[:, : self.rank]

    def _whole(self, columns: int) -> int:
        """Rounded up to a width that costs the oracle no more: whole vector registers, or half of one."""
        lanes = self.oracle.lanes
        return lanes // 2 if columns <= lanes // 2 else -(-columns // lanes) * lanes

    def _leave_inner(self) -> None:
        self._course.scale = self._inner.scale if self._inner else None
        self._R, self._inner = self._factor, None

    def _enter_inner(self) -> Inner:
        """Turn R to its principal axes, drop the columns that have died, and set up the inner problem."""
        course = self._course
        squares, axes = self.blocks.principal_axes(self._R)
        if course.rounds > 1:
            axes = axes[:, : self._whole(self._living(squares) + min(2, self.oracle.lanes))]
        self._R = self.blocks.times(self._R, axes)
        self.oracle.stiffen(self._y, 0.1 / self.context.certifier.tol / self.caution)
        history = max(MIN_HISTORY, min(_MAX_HISTORY, int((self.context.memory / self._R.nbytes - WORKING_BLOCKS) // 2)))
        self._inner = Inner(self.oracle, self._R, self._y, course.sigma, course.cost, history, course.scale)
        self._R = np.zeros((0, 0))
        return self._inner

    def _living(self, squares: Array) -> int:
        """How many principal axes matter at this tolerance."""
        least = (
            1e-5 * self.context.certifier.tol * self.caution * min(squares.mean(), self._rhs_unit) / self._row_factor
        )
        return max(1, int((squares > least).sum()))

    def _allowance(self, objective: float) -> float:
        certifier = self.context.certifier
        return certifier.allowance(objective) if self._course.cost else certifier.tol * self._value_unit

    def _eigenvalue_allowed(self, objective: float, trace: float) -> float:
        """The negative eigenvalue of Z that would use up the whole allowance."""
        price = self.context.certifier.trace_price(abs(objective - self.oracle.offset), trace)[0]
        return self._allowance(objective) / (max(price, trace) or 1.0)

    def _errors(self, inner: Inner, primal: Primal) -> _Errors:
        # Z R is half the gradient, so this is the root mean square of the eigenvalues of Z on the range of R.
        eigenvalue = 0.5 * self.blocks.norm(inner.gradient) / math.sqrt(primal.trace or 1.0)
        return _Errors(
            max(primal.infeasibility, self._row_factor * primal.scaled_infeasibility) / self.context.certifier.tol,
            abs(inner.sums.slackness) / self._allowance(primal.objective),
            eigenvalue / self._eigenvalue_allowed(primal.objective, primal.trace),
        )

    def _solved(self, inner: Inner, errors: _Errors) -> bool:
        """An inner problem needs no more accuracy than the step in y that it yields can use."""
        balanced = errors.dual <= min(5 * errors.primal, 0.1 / self.context.certifier.tol)
        return errors.dual <= 0.4 * self.caution or (balanced and inner.decrease <= 0.01 * inner.sums.step)

    def advance(self, limit: int) -> Report:
        inner, course = self._inner or self._enter_inner(), self._course
        tol = self.context.certifier.tol
        for _ in range(max(1, min(limit, int(_STRETCH / self.oracle.pass_work(self.rank))))):
            if course.newton:
                course.products = inner.newton_step(course.products)
            else:
                inner.lbfgs_step()
            self.iterations += 1
            course.round_steps += 1
            primal = self.context.certifier.estimate(inner.R, inner.sums)
            errors = self._errors(inner, primal)
            report = Report(primal.objective, tol * (errors.slackness + errors.dual), primal.infeasibility)
            if not course.cost and errors.infeasibility <= 0.5 and self._is_feasible():
                return Report(verdict=Status.UNBOUNDED)
            if course.cost and self._found_ray(inner, primal):
                break
            if not primal.trace < 1e40 * self._rhs_unit:
                return Report(verdict=Status.STALLED)
            if primal.scaled_infeasibility > 2 and course.sigma < 1e6 * self._sigma_unit and course.rounds == 0:
                # Far worse than X = 0: the penalty is too weak to hold the cost in check.
                course.sigma *= min(4 * primal.scaled_infeasibility, 100)
                self._leave_inner()
                break
            solved = self._solved(inner, errors)
            if solved or inner.stuck or course.round_steps >= (_NEWTON_STEPS if course.newton else _LBFGS_STEPS):
                residual = math.sqrt(inner.sums.step / course.sigma)
                del inner
                self._leave_inner()
                self._finish_round(report, primal, errors, solved, residual)
                break
            # The preconditioner ages fast at first, while R takes shape.
            if inner.steps >= (3 if course.newton else max(10, self.iterations - inner.steps)):
                self._leave_inner()
                break
            if course.newton:
                break
        return report

    def _is_feasible(self) -> bool:
        primal = self.context.certifier.primal(self.candidate()[0])
        self._heed_rows(primal)
        return primal.error <= self.context.certifier.tol

    def _heed_rows(self, primal: Primal) -> None:
        """After a check in which one row failed although the norm of all passed: ask that much more of the norm."""
        if primal.row_error > self.context.certifier.tol:
            earlier = self._row_factor
            wanted = 1.5 * primal.row_error / (primal.scaled_infeasibility or 1e-300)
            self._row_factor = min(max(wanted, 1.5 * earlier), 1e3 * earlier, 1e20)
            self._course.best_error = min(self._course.best_error * self._row_factor / earlier, 1e300)

    def _found_ray(self, inner: Inner, primal: Primal) -> bool:
        """Test a direction of endless descent, or R itself once it is huge. After a ray, start afresh."""
        course, ray, inner.ray = self._course, inner.ray, None
        if ray is None and primal.trace >= course.ray_trace:
            ray, course.ray_trace = inner.R, 4 * primal.trace
        return ray is not None and self._adopt_ray(ray)

    def _adopt_ray(self, guess: Array) -> bool:
        facts = self.oracle.facts
        if facts.trace_bound is not None or facts.cost_floor is not None:
            return False
        if (ray := ray_near(self.oracle, guess)) is None:
            return False
        self.ray, self._inner = ray, None
        self._course = _Course(self._sigma_unit, cost=0.0)
        self.start(None, None)
        return True

    def _finish_round(self, report: Report, primal: Primal, errors: _Errors, solved: bool, residual: float) -> None:
        course = self._course
        squares, _ = self.blocks.principal_axes(self._R)
        self.oracle.evaluate(self._R, self._y, course.sigma, update=True)
        course.rounds, course.round_steps = course.rounds + 1, 0
        course.newton = course.newton or not solved
        error = max(errors.infeasibility, errors.slackness + errors.dual)
        if error < 0.7 * course.best_error:
            course.best_round, course.best_error = course.rounds, error
        report.ready = errors.infeasibility <= self.caution and errors.slackness + errors.dual <= 0.8 * self.caution
        report.ready &= course.cost > 0
        if report.ready:
            return
        lagging, idle = residual > 0.1 * course.last_residual, residual > 0.9 * course.last_residual
        course.last_residual = residual
        if idle and errors.primal > 1 and self._found_infeasible(primal):
            report.verdict = Status.INFEASIBLE
            return
        threshold = -max(1.0, 3 * errors.dual) * self._eigenvalue_allowed(primal.objective, primal.trace)
        crowded = squares[-1] > 1e-4 * squares.mean()
        grown = (crowded or idle) and self._has_eigenvalue_below(threshold) and self._grow(threshold)
        if not solved and errors.dual > 10 * errors.primal:
            course.sigma /= 2
        elif lagging and not grown and (solved or idle) and errors.primal > 0.5 * self.caution:
            course.sigma *= 4
        report.verdict = self._give_up()

    def _give_up(self) -> Status | None:
        course = self._course
        if course.rounds <= course.best_round + _PATIENCE // (2 if course.capped else 1):
            return None
        return Status.RANK_LIMIT if course.capped else Status.STALLED

    def _found_infeasible(self, primal: Primal) -> bool:
        """Where no X is feasible, the residual settles and y runs off along the ray that proves it."""
        value, objective = self.oracle.dual_terms(self._y)[0], abs(primal.objective - self.oracle.offset)
        if value <= 2 * objective:
            return False
        if 2 * self._dual_value < value < 1e15 * (objective + self._value_unit):  # The proof is still getting sharper.
            self._dual_value, self._course.best_round = value, self._course.rounds
        proof = infeasibility_proof(self.oracle, self._y, self._R, [self.context.seed, 8, self.iterations])
        self._y = self._y if proof is None else proof
        return proof is not None

    def _slack(self) -> Operator:
        """Z(y) for the eigensolvers, whose speed a multiplier that is all but infinite would ruin."""
        self.oracle.stiffen(self._y, 3.0)
        return self.oracle.slack(self._y, self._course.cost)

    def _has_eigenvalue_below(self, threshold: float) -> bool:
        steps = 8 + self.iterations // (4 * self._course.rounds)
        rng = self.context.rng(1, self.iterations)
        return finds_eigenvalue_below(self._slack(), threshold, rng, steps)

    def _grow(self, threshold: float) -> bool:
        """Put the eigenvectors of Z(y) below `threshold` beside the living columns of R. That escapes a saddle."""
        squares, axes = self.blocks.principal_axes(self._R)
        kept = self._living(squares)
        room = min(self.context.max_rank, self._whole(max(self.rank, kept + max(2, kept // 2)))) - kept
        self._course.capped = room <= 0
        if room <= 0:
            return False
        rng, products = self.context.rng(2, self.iterations), min(200, 10 + self.iterations // 4)
        values, vectors, _ = eigenpairs_below(self._slack(), threshold, room, rng, products)
        useful = int((values < min(threshold, 0.01 * values[0])).sum())
        if not useful:
            return False
        width = min(kept + len(values), self._whole(kept + useful + 1))
        R = self.blocks.times(self._R, np.pad(axes[:, :kept], ((0, 0), (0, width - kept))))
        D = aligned(*R.shape)
        D[:, kept:] = vectors[:, : width - kept] * np.sqrt(np.maximum(values[: width - kept] / values[0], 1e-4))
        del vectors
        step = minimise_quartic(self.oracle.line(R, D, self._y, self._course.sigma, self._course.cost))
        self.blocks.combine(step if 0 < step < math.inf else 1e-3 * math.sqrt(squares.mean()), D, 1.0, R)
        self._R = R
        return True

    def candidate(self) -> tuple[Array, Array]:
        squares, axes = self.blocks.principal_axes(self._factor)
        return self.blocks.times(self._factor, axes[:, : self._living(squares)]), self._y

    def learn(self, primal: Primal, dual: Dual | None) -> Status | None:
        self._leave_inner()
        if primal.row_error > self.context.certifier.tol:
            self._heed_rows(primal)
            return self._give_up()
        if dual is not None and dual.escape is not None and self._adopt_ray(dual.escape):
            return None
        threshold = -0.5 * self._eigenvalue_allowed(primal.objective, primal.trace)
        grown = dual is not None and dual.edge.upper < threshold and self._grow(threshold)
        self.caution /= 1.3 if grown else 2.6
        return self._give_up()

    def state(self) -> State:
        blocks = {"R": self._factor} | ({} if self.ray is None else {"ray": self.ray})
        return State(asdict(self._course), blocks, {"y": self._y})

    @staticmethod
    def point_of(state: State) -> tuple[Array, Array]:
        return state.blocks["R"], state.vectors["y"]

    def restore(self, state: State) -> None:
        self._course, self._y, self.ray = (
            _Course(**state.numbers),
            state.vectors["y"],
            state.blocks.get("ray"),
        )
        self._R = aligned_copy(state.blocks["R"][:, : self.context.max_rank])
