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
from streamsdp._linalg.blocks import aligned, aligned_copy
from streamsdp._linalg.lanczos import finds_eigenvalue_below
from streamsdp._linalg.lbfgs import minimise_quartic
from streamsdp._linalg.operator import Operator
from streamsdp._linalg.subspace import eigenpairs_below
from streamsdp._methods.inner import MIN_HISTORY, WORKING_BLOCKS, Inner
from streamsdp._methods.method import Context, Method, Report, Sizes, State, Status
from streamsdp._methods.rays import ray_near
from streamsdp._types import Array

_MAX_HISTORY = 8
# Multiply-adds between two reports to the driver.
_STRETCH = 2e7
# The steps that a round may take, by L-BFGS and by Newton; and the rounds that may pass without progress.
_LBFGS_STEPS, _NEWTON_STEPS, _PATIENCE = 300, 15, 40
#: Passes after which a problem counts as ill-conditioned. A well-conditioned one needs some hundreds.
_MANY_PASSES = 3000
#: A round is progress if it cuts the best error to this share.
_PROGRESS = 0.7
#: A round that keeps more than this share of the residual is lagging, or idle. The penalty then rises by the first
#: factor. It falls by the second after an unsolved round whose dual error is _LOPSIDED times its primal one.
_LAGGING, _IDLE, _PENALTY_UP, _PENALTY_DOWN, _LOPSIDED = 0.1, 0.9, 4, 2, 10
#: In the first round, a point this infeasible is worse than X = 0. The penalty jumps by at most so much, up to a limit.
_OVERRUN, _MAX_JUMP, _MAX_FIRST_PENALTY = 2, 100, 1e6
#: An inner problem is solved once its dual error is this share of the tolerance; or once it is within so many times
#: the primal error, and below _ROUGH, and a step gains less than a share of what the update of y will.
_INNER_ACCURACY, _BALANCED, _ROUGH, _SMALL_GAIN = 0.4, 5, 0.1, 0.01
#: Shares of the tolerance: for the gap at which a check is due, which leaves Lanczos a margin; and for an error
#: that is small enough to be left alone.
_READY, _NEGLIGIBLE = 0.8, 0.5
#: After a failed check the estimates must fall by this much more: less if new columns may have cured it.
_AFTER_GROWTH, _AFTER_FAILURE = 1.3, 2.6
#: Weights of a column over the mean: below this times the tolerance it is dead; if the least is above the second, no
#: column is to spare. New ones get at least the third, and the noise that revives a warm start has the fourth.
_DEAD, _CROWDED, _NEW_COLUMN, _NOISE = 1e-5, 1e-4, 1e-4, 1e-6
#: An eigenvalue calls for a column if it is so many times what the gradient explains, and this share of the lowest.
_UNEXPLAINED, _USEFUL = 3, 0.01
#: The multiplier of a row <v v', X> = 0, in units of C: over the tolerance, and for the eigensolvers.
_STIFF, _MILD = 0.1, 3.0
#: In units of the data: the trace from which R is tested as a ray, again at each such multiple; the trace at which
#: the method has run away; and the b'y beyond which rounding keeps a proof of infeasibility from getting sharper.
_RAY_TRACE, _RAY_RETEST, _RUNAWAY, _SHARPEST = 1e3, 4, 1e40, 1e15
#: The steps for which a preconditioner is kept, at least.
_NEWTON_REUSE, _LBFGS_REUSE = 3, 10
#: After a check that one row failed, the norm of all must fall by what that row missed, times this margin; but by
#: no more than this at a time.
_ROW_MARGIN, _MAX_ROW_JUMP = 1.5, 1e3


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
class _Parameters:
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
    name, is_general, successor = "lagrangian", True, "interior"

    @classmethod
    def memory(cls, sizes: Sizes, rank: int) -> float:
        return sizes.blocks(WORKING_BLOCKS + 2 * MIN_HISTORY, rank)

    def is_slow(self) -> bool:
        return self.oracle.passes >= _MANY_PASSES

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        facts = self.oracle.facts
        self._R, self._y = np.zeros((0, 0)), np.zeros(0)
        self._inner: Inner | None = None
        self._rhs_unit = facts.scaled_rhs_norm or 1.0
        #: The size of the objective, and the penalty, that would be 1 with C and b scaled to unit norm.
        self._value_unit = (facts.cost_norm or 1.0) * self._rhs_unit
        self._sigma_unit = self._value_unit / self._rhs_unit**2
        self._parameters = _Parameters(self._sigma_unit, ray_trace=_RAY_TRACE * self._rhs_unit)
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
            self._R *= _NOISE * math.sqrt(self.blocks.dot(factor, factor) / self._R.size)
            self._R[:, :given] = factor[:, : self.rank]

    def _whole(self, columns: int) -> int:
        """Rounded up to a width that costs the oracle no more: whole vector registers, or half of one."""
        lanes = self.oracle.lanes
        return lanes // 2 if columns <= lanes // 2 else -(-columns // lanes) * lanes

    def _leave_inner(self) -> None:
        self._parameters.scale = self._inner.scale if self._inner else None
        self._R, self._inner = self._factor, None

    def _enter_inner(self) -> Inner:
        """Turn R to its principal axes, drop the columns that have died, and set up the inner problem."""
        parameters = self._parameters
        squares, axes = self.blocks.principal_axes(self._R)
        if parameters.rounds > 1:
            axes = axes[:, : self._whole(self._living(squares) + min(2, self.oracle.lanes))]
        self._R = self.blocks.times(self._R, axes)
        self._stiffen(_STIFF / self.context.certifier.tol / self.tolerance_share)
        history = max(MIN_HISTORY, min(_MAX_HISTORY, int((self.context.memory / self._R.nbytes - WORKING_BLOCKS) // 2)))
        self._inner = Inner(self.oracle, self._R, self._y, parameters.sigma, parameters.cost, history, parameters.scale)
        self._R = np.zeros((0, 0))
        return self._inner

    def _stiffen(self, ratio: float) -> None:
        """Make the terms of rows <v v', X> = 0 so many times as large as C."""
        if (oracle := self.oracle).stiff:
            oracle.stiff.set_multipliers(
                self._y, oracle.share, ratio * (oracle.facts.cost_norm or 1.0) / math.sqrt(oracle.n)
            )

    def _living(self, squares: Array) -> int:
        """How many principal axes matter at this tolerance."""
        least = (
            _DEAD
            * self.context.certifier.tol
            * self.tolerance_share
            * min(squares.mean(), self._rhs_unit)
            / self._row_factor
        )
        return max(1, int((squares > least).sum()))

    def _allowance(self, objective: float) -> float:
        certifier = self.context.certifier
        return certifier.allowance(objective) if self._parameters.cost else certifier.tol * self._value_unit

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
        balanced = errors.dual <= min(_BALANCED * errors.primal, _ROUGH / self.context.certifier.tol)
        return errors.dual <= _INNER_ACCURACY * self.tolerance_share or (
            balanced and inner.decrease <= _SMALL_GAIN * inner.sums.step
        )

    def advance(self, limit: int) -> Report:
        inner, parameters = self._inner or self._enter_inner(), self._parameters
        tol = self.context.certifier.tol
        for _ in range(max(1, min(limit, int(_STRETCH / self.oracle.pass_work(self.rank))))):
            if parameters.newton:
                parameters.products = inner.newton_step(parameters.products)
            else:
                inner.lbfgs_step()
            self.iterations += 1
            parameters.round_steps += 1
            primal = self.context.certifier.estimate(inner.R, inner.sums)
            errors = self._errors(inner, primal)
            report = Report(primal.objective, tol * (errors.slackness + errors.dual), primal.infeasibility)
            if not parameters.cost and errors.infeasibility <= _NEGLIGIBLE and self._is_feasible():
                return Report(verdict=Status.UNBOUNDED)
            if parameters.cost and self._found_ray(inner, primal):
                break
            if not primal.trace < _RUNAWAY * self._rhs_unit:
                return Report(verdict=Status.STALLED)
            if (
                primal.scaled_infeasibility > _OVERRUN
                and parameters.sigma < _MAX_FIRST_PENALTY * self._sigma_unit
                and parameters.rounds == 0
            ):
                # The penalty is too weak to hold the cost in check.
                parameters.sigma *= min(_PENALTY_UP * primal.scaled_infeasibility, _MAX_JUMP)
                self._leave_inner()
                break
            solved = self._solved(inner, errors)
            if (
                solved
                or inner.stuck
                or parameters.round_steps >= (_NEWTON_STEPS if parameters.newton else _LBFGS_STEPS)
            ):
                residual = math.sqrt(inner.sums.step / parameters.sigma)
                del inner
                self._leave_inner()
                self._finish_round(report, primal, errors, solved, residual)
                break
            # The preconditioner ages fast at first, while R takes shape.
            if inner.steps >= (
                _NEWTON_REUSE if parameters.newton else max(_LBFGS_REUSE, self.iterations - inner.steps)
            ):
                self._leave_inner()
                break
            if parameters.newton:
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
            wanted = _ROW_MARGIN * primal.row_error / (primal.scaled_infeasibility or 1e-300)
            self._row_factor = min(max(wanted, _ROW_MARGIN * earlier), _MAX_ROW_JUMP * earlier, 1e20)
            self._parameters.best_error = min(self._parameters.best_error * self._row_factor / earlier, 1e300)

    def _found_ray(self, inner: Inner, primal: Primal) -> bool:
        """Test a direction of endless descent, or R itself once it is huge. After a ray, start afresh."""
        parameters, ray, inner.ray = self._parameters, inner.ray, None
        if ray is None and primal.trace >= parameters.ray_trace:
            ray, parameters.ray_trace = inner.R, _RAY_RETEST * primal.trace
        return ray is not None and self._adopt_ray(ray)

    def _adopt_ray(self, guess: Array) -> bool:
        facts = self.oracle.facts
        if facts.trace_bound is not None or facts.cost_floor is not None:
            return False
        if (ray := ray_near(self.oracle, guess)) is None:
            return False
        self.ray, self._inner = ray, None
        self._parameters = _Parameters(self._sigma_unit, cost=0.0)
        self.start(None, None)
        return True

    def _finish_round(self, report: Report, primal: Primal, errors: _Errors, solved: bool, residual: float) -> None:
        parameters = self._parameters
        squares, _ = self.blocks.principal_axes(self._R)
        self.oracle.evaluate(self._R, self._y, parameters.sigma, update=True)
        parameters.rounds, parameters.round_steps = parameters.rounds + 1, 0
        parameters.newton = parameters.newton or not solved
        error = max(errors.infeasibility, errors.slackness + errors.dual)
        if error < _PROGRESS * parameters.best_error:
            parameters.best_round, parameters.best_error = parameters.rounds, error
        report.ready = (
            errors.infeasibility <= self.tolerance_share
            and errors.slackness + errors.dual <= _READY * self.tolerance_share
        )
        report.ready &= parameters.cost > 0
        if report.ready:
            return
        lagging, idle = residual > _LAGGING * parameters.last_residual, residual > _IDLE * parameters.last_residual
        parameters.last_residual = residual
        if idle and errors.primal > 1 and self._found_infeasible(primal):
            report.verdict = Status.INFEASIBLE
            return
        threshold = -max(1.0, _UNEXPLAINED * errors.dual) * self._eigenvalue_allowed(primal.objective, primal.trace)
        crowded = squares[-1] > _CROWDED * squares.mean()
        grown = (crowded or idle) and self._has_eigenvalue_below(threshold) and self._grow(threshold)
        if not solved and errors.dual > _LOPSIDED * errors.primal:
            parameters.sigma /= _PENALTY_DOWN
        elif lagging and not grown and (solved or idle) and errors.primal > _NEGLIGIBLE * self.tolerance_share:
            parameters.sigma *= _PENALTY_UP
        report.verdict = self._give_up()

    def _give_up(self) -> Status | None:
        parameters = self._parameters
        if parameters.rounds <= parameters.best_round + _PATIENCE // (2 if parameters.capped else 1):
            return None
        return Status.RANK_LIMIT if parameters.capped else Status.STALLED

    def _found_infeasible(self, primal: Primal) -> bool:
        """Where no X is feasible, the residual settles and y runs off along the ray that proves it."""
        value, objective = self.oracle.dual_terms(self._y)[0], abs(primal.objective - self.oracle.offset)
        if value <= 2 * objective:
            return False
        if (
            2 * self._dual_value < value < _SHARPEST * (objective + self._value_unit)
        ):  # The proof is still getting sharper.
            self._dual_value, self._parameters.best_round = value, self._parameters.rounds
        proof = infeasibility_proof(self.oracle, self._y, self._R, [self.context.seed, 8, self.iterations])
        self._y = self._y if proof is None else proof
        return proof is not None

    def _slack(self) -> Operator:
        """Z(y) for the eigensolvers, whose speed a multiplier that is all but infinite would ruin."""
        self._stiffen(_MILD)
        return self.oracle.slack(self._y, self._parameters.cost)

    def _has_eigenvalue_below(self, threshold: float) -> bool:
        steps = 8 + self.iterations // (4 * self._parameters.rounds)
        rng = self.context.rng(1, self.iterations)
        return finds_eigenvalue_below(self._slack(), threshold, rng, steps)

    def _grow(self, threshold: float) -> bool:
        """Put the eigenvectors of Z(y) below `threshold` beside the living columns of R. That escapes a saddle."""
        squares, axes = self.blocks.principal_axes(self._R)
        kept = self._living(squares)
        room = min(self.context.max_rank, self._whole(max(self.rank, kept + max(2, kept // 2)))) - kept
        self._parameters.capped = room <= 0
        if room <= 0:
            return False
        rng, products = self.context.rng(2, self.iterations), min(200, 10 + self.iterations // 4)
        values, vectors, _ = eigenpairs_below(self._slack(), threshold, room, rng, products)
        useful = int((values < min(threshold, _USEFUL * values[0])).sum())
        if not useful:
            return False
        width = min(kept + len(values), self._whole(kept + useful + 1))
        R = self.blocks.times(self._R, np.pad(axes[:, :kept], ((0, 0), (0, width - kept))))
        D = aligned(*R.shape)
        D[:, kept:] = vectors[:, : width - kept] * np.sqrt(np.maximum(values[: width - kept] / values[0], _NEW_COLUMN))
        del vectors
        step = minimise_quartic(self.oracle.line(R, D, self._y, self._parameters.sigma, self._parameters.cost))
        self.blocks.combine(step if 0 < step < math.inf else 1e-3 * math.sqrt(squares.mean()), D, 1.0, R)
        self._R = R
        return True

    def candidate(self) -> tuple[Array, Array]:
        squares, axes = self.blocks.principal_axes(self._factor)
        return self.blocks.times(self._factor, axes[:, : self._living(squares)]), self._y

    def refine(self, primal: Primal, dual: Dual | None) -> Status | None:
        self._leave_inner()
        if primal.row_error > self.context.certifier.tol:
            self._heed_rows(primal)
            return self._give_up()
        if dual is not None and dual.escape is not None and self._adopt_ray(dual.escape):
            return None
        threshold = -_NEGLIGIBLE * self._eigenvalue_allowed(primal.objective, primal.trace)
        grown = dual is not None and dual.bracket.upper < threshold and self._grow(threshold)
        self.tighten(_AFTER_GROWTH if grown else _AFTER_FAILURE)
        return self._give_up()

    def state(self) -> State:
        blocks = {"R": self._factor} | ({} if self.ray is None else {"ray": self.ray})
        return State(asdict(self._parameters), blocks, {"y": self._y})

    @staticmethod
    def point_of(state: State) -> tuple[Array, Array]:
        return state.blocks["R"], state.vectors["y"]

    def restore(self, state: State) -> None:
        self._parameters, self._y, self.ray = (
            _Parameters(**state.numbers),
            state.vectors["y"],
            state.blocks.get("ray"),
        )
        self._R = aligned_copy(state.blocks["R"][:, : self.context.max_rank])
