"""Long rounds: each inner problem is solved by L-BFGS, with fused passes that need no m-vector but y.

A large, well-conditioned problem is finished in some tens of passes this way. Between rounds the penalty and the
rank adapt. All thresholds are ratios of the errors that the certificate will judge.
"""

import math

import numpy as np

from streamsdp._certificate.certifier import Dual, Primal
from streamsdp._linalg.blocks import aligned
from streamsdp._linalg.lanczos import finds_eigenvalue_below
from streamsdp._linalg.lbfgs import minimise_quartic
from streamsdp._linalg.operator import Operator
from streamsdp._linalg.subspace import eigenpairs_below
from streamsdp._methods.lagrangian.steering import IDLE, NEGLIGIBLE, Errors, Rounds, Steering
from streamsdp._methods.lagrangian.verdicts import Verdicts
from streamsdp._methods.method import Method, Report, Status
from streamsdp._methods.shared.inner import MIN_HISTORY, Inner, blocks_needed
from streamsdp._types import Array

_MAX_HISTORY = 8
# Multiply-adds between two reports to the driver.
_STRETCH = 2e7
#: The steps that a round may take; the rounds that may pass without progress; and the steps for which a
#: preconditioner is kept, at least.
_MAX_STEPS, _PATIENCE, _REUSE = 300, 40, 10
#: A round that keeps more than this share of the residual is lagging. The penalty then rises by the first
#: factor. It falls by the second after an unsolved round whose dual error is _LOPSIDED times its primal one.
_LAGGING, _PENALTY_UP, _PENALTY_DOWN, _LOPSIDED = 0.1, 4, 2, 10
#: In the first round, a point this infeasible is worse than X = 0. The penalty jumps by at most so much, up to a limit.
_OVERRUN, _MAX_JUMP, _MAX_FIRST_PENALTY = 2, 100, 1e6
#: An inner problem is solved once its dual error is this share of the tolerance; or once it is within so many times
#: the primal error, and below _ROUGH, and a step gains less than a share of what the update of y will.
_INNER_ACCURACY, _BALANCED, _ROUGH, _SMALL_GAIN = 0.4, 5, 0.1, 0.01
#: After a failed check the estimates must fall by this much more: less if new columns may have cured it.
_AFTER_GROWTH, _AFTER_FAILURE = 1.3, 2.6
#: Weights of a column over the mean: if the least is above the first, no column is to spare. New ones get at least
#: the second, and the noise that revives a warm start has the third.
_CROWDED, _NEW_COLUMN, _NOISE = 1e-4, 1e-4, 1e-6
#: A weight below the error of the round, and below this, may be that of a column which is still dying.
_DYING = 1e-3
#: An eigenvalue calls for a column if it is so many times what the gradient explains, and this share of the lowest.
_UNEXPLAINED, _USEFUL = 3, 0.01


def _whole(columns: int, lanes: int) -> int:
    """Rounded up to a width that costs the oracle no more: whole vector registers, or half of one."""
    return lanes // 2 if columns <= lanes // 2 else -(-columns // lanes) * lanes


def first_factor(method: Method, factor: Array | None) -> Array:
    """A random factor; or the given one, with a spare column."""
    context, oracle, given = method.context, method.oracle, 0 if factor is None else factor.shape[1]
    rank = max(context.rank or _whole(given + 1 if given else max(2, oracle.lanes), oracle.lanes), given)
    R = aligned(oracle.n, min(rank, context.max_rank))
    context.rng(0).standard_normal(out=R)
    if factor is None or not factor.any():
        # A trace bound far above what b suggests is a loose one.
        unit = oracle.facts.scaled_rhs_norm or 1.0
        R *= math.sqrt(min(oracle.facts.trace_bound or unit, 4 * math.sqrt(oracle.n) * unit) / R.size)
    else:
        R *= _NOISE * math.sqrt(method.blocks.dot(factor, factor) / R.size)
        R[:, :given] = factor[:, : R.shape[1]]
    return R


class LongRounds(Rounds):
    def __init__(self, method: Method, steering: Steering, verdicts: Verdicts, R: Array, y: Array) -> None:
        self._method, self._steering, self._verdicts = method, steering, verdicts
        self._context, self._oracle, self._blocks = method.context, method.oracle, method.blocks
        self._R, self.y, self._parameters = R, y, steering.parameters
        self._inner: Inner | None = None

    @property
    def rank(self) -> int:
        return int(self.factor().shape[1])

    def factor(self) -> Array:
        return self._inner.R if self._inner else self._R

    def _leave_inner(self) -> None:
        self._parameters.scale = self._inner.scale if self._inner else None
        self._R, self._inner = self.factor(), None

    def _enter_inner(self) -> Inner:
        """Turn R to its principal axes, drop the columns that have died, and set up the inner problem."""
        parameters, lanes = self._parameters, self._oracle.lanes
        squares, axes = self._blocks.principal_axes(self._R)
        if parameters.rounds > 1:
            axes = axes[:, : _whole(self._living(squares) + min(2, lanes), lanes)]
        self._R = self._blocks.times(self._R, axes)
        self._steering.stiffen(self.y)
        room, processes = self._context.memory / self._R.nbytes, self._oracle.group.size
        lengths = range(_MAX_HISTORY, MIN_HISTORY, -1)
        history = next((length for length in lengths if blocks_needed(length, processes) <= room), MIN_HISTORY)
        self._inner = Inner(self._oracle, self._R, self.y, parameters.sigma, parameters.cost, history, parameters.scale)
        self._R = np.zeros((0, 0))
        return self._inner

    def _living(self, squares: Array) -> int:
        """How many principal axes matter at this tolerance."""
        return max(1, int((squares > self._steering.dead_weight(squares.mean())).sum()))

    def _eigenvalue_allowed(self, primal: Primal) -> float:
        """The negative eigenvalue of Z that would use up the whole allowance."""
        return self._steering.allowance(primal.objective) / self._steering.price(primal)

    def _solved(self, inner: Inner, errors: Errors) -> bool:
        """An inner problem needs no more accuracy than the step in y that it yields can use."""
        balanced = errors.dual <= min(_BALANCED * errors.primal, _ROUGH / self._context.certifier.tol)
        return errors.dual <= _INNER_ACCURACY * self._method.tolerance_share or (
            balanced and inner.decrease <= _SMALL_GAIN * inner.sums.step
        )

    def advance(self, limit: int) -> Report:
        inner, parameters, method = self._inner or self._enter_inner(), self._parameters, self._method
        certifier = self._context.certifier
        for _ in range(max(1, min(limit, int(_STRETCH / self._oracle.pass_work(self.rank))))):
            inner.lbfgs_step()
            method.iterations += 1
            parameters.round_steps += 1
            primal = certifier.estimate(inner.R, inner.sums)
            # Z R is half the gradient, so this is the root mean square of the eigenvalues of Z on the range of R.
            eigenvalue = 0.5 * inner.gradient_norm() / math.sqrt(primal.trace or 1.0)
            errors = self._steering.errors(primal, inner.sums, eigenvalue)
            report = Report(primal.objective, certifier.tol * (errors.slackness + errors.dual), primal.infeasibility)
            descent, inner.ray = inner.ray, None
            if self._verdicts.found_ray(primal, self.factor, descent):
                break
            if verdict := self._verdicts.after_step(primal, errors, self):
                return Report(verdict=verdict)
            weak = parameters.rounds == 0 and parameters.sigma < _MAX_FIRST_PENALTY * self._steering.sigma_unit
            if weak and primal.scaled_infeasibility > _OVERRUN:  # The penalty does not hold the cost in check.
                parameters.sigma *= min(_PENALTY_UP * primal.scaled_infeasibility, _MAX_JUMP)
                self._leave_inner()
                break
            solved = self._solved(inner, errors)
            if solved or inner.stuck or parameters.round_steps >= _MAX_STEPS:
                residual = math.sqrt(inner.sums.step / parameters.sigma)
                del inner
                self._leave_inner()
                self._finish_round(report, primal, errors, solved, residual)
                break
            # The preconditioner ages fast at first, while R takes shape.
            if inner.steps >= max(_REUSE, method.iterations - inner.steps):
                self._leave_inner()
                break
        return report

    def _finish_round(self, report: Report, primal: Primal, errors: Errors, solved: bool, residual: float) -> None:
        parameters, steering = self._parameters, self._steering
        squares, _ = self._blocks.principal_axes(self._R)
        self._oracle.evaluate(self._R, self.y, parameters.sigma, update=True)
        steering.end_round(errors)
        parameters.newton = parameters.newton or not solved
        report.ready = steering.is_ready(errors)
        if report.ready:
            return
        lagging, idle = residual > _LAGGING * parameters.last_residual, residual > IDLE * parameters.last_residual
        parameters.last_residual = residual
        stuck = idle and errors.primal > 1
        if stuck and (proof := self._verdicts.infeasibility_proof(primal, self.y, self.factor)) is not None:
            self.y, report.verdict = proof, Status.INFEASIBLE
            return
        threshold = -max(1.0, _UNEXPLAINED * errors.dual) * self._eigenvalue_allowed(primal)
        unsettled = min(errors.worst * self._context.certifier.tol, _DYING)
        crowded = squares[-1] > max(_CROWDED, unsettled) * squares.mean()
        grown = (crowded or idle) and self._has_eigenvalue_below(threshold) and self._grow(threshold)
        if not solved and errors.dual > _LOPSIDED * errors.primal:
            parameters.sigma /= _PENALTY_DOWN
        elif lagging and not grown and (solved or idle) and errors.primal > NEGLIGIBLE * self._method.tolerance_share:
            parameters.sigma *= _PENALTY_UP
        report.verdict = steering.give_up(_PATIENCE)

    def _slack(self) -> Operator:
        self._steering.stiffen(self.y, mildly=True)
        return self._oracle.slack(self.y, self._parameters.cost)

    def _has_eigenvalue_below(self, threshold: float) -> bool:
        iterations = self._method.iterations
        steps = 8 + iterations // (4 * self._parameters.rounds)
        return finds_eigenvalue_below(self._slack(), threshold, self._context.rng(1, iterations), steps)

    def _grow(self, threshold: float) -> bool:
        """Put the eigenvectors of Z(y) below `threshold` beside the living columns of R. That escapes a saddle."""
        squares, axes = self._blocks.principal_axes(self._R)
        kept, lanes, parameters = self._living(squares), self._oracle.lanes, self._parameters
        room = min(self._context.max_rank, _whole(max(self.rank, kept + max(2, kept // 2)), lanes)) - kept
        parameters.capped = room <= 0
        if room <= 0:
            return False
        rng, products = self._context.rng(2, self._method.iterations), min(200, 10 + self._method.iterations // 4)
        values, vectors, _ = eigenpairs_below(self._slack(), threshold, room, rng, products)
        useful = int((values < min(threshold, _USEFUL * values[0])).sum())
        if not useful:
            return False
        width = min(kept + len(values), _whole(kept + useful + 1, lanes))
        R = self._blocks.times(self._R, np.pad(axes[:, :kept], ((0, 0), (0, width - kept))))
        D = aligned(*R.shape)
        D[:, kept:] = vectors[:, : width - kept] * np.sqrt(np.maximum(values[: width - kept] / values[0], _NEW_COLUMN))
        del vectors
        step = minimise_quartic(self._oracle.line(R, D, self.y, parameters.sigma, parameters.cost))
        self._blocks.combine(step if 0 < step < math.inf else 1e-3 * math.sqrt(squares.mean()), D, 1.0, R)
        self._R = R
        return True

    def candidate(self) -> tuple[Array, Array]:
        squares, axes = self._blocks.principal_axes(self.factor())
        return self._blocks.times(self.factor(), axes[:, : self._living(squares)]), self.y

    def refine(self, primal: Primal, dual: Dual | None) -> Status | None:
        self._leave_inner()
        if primal.row_error <= self._context.certifier.tol:
            threshold = -NEGLIGIBLE * self._eigenvalue_allowed(primal)
            grown = dual is not None and dual.bracket.upper < threshold and self._grow(threshold)
            self._method.tighten(_AFTER_GROWTH if grown else _AFTER_FAILURE)
        return self._steering.give_up(_PATIENCE)
