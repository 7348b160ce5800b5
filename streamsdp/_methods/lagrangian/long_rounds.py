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
from streamsdp._methods.lagrangian.reduced import fills
from streamsdp._methods.lagrangian.rounds import Errors, Rounds
from streamsdp._methods.lagrangian.tuning import BOTH, LONG
from streamsdp._methods.method import Report, Sizes, Status
from streamsdp._methods.shared.columns import living, wanted, whole_lanes
from streamsdp._methods.shared.inner import MIN_HISTORY, Inner, blocks_needed
from streamsdp._types import Array


def _whole(columns: int, lanes: int) -> int:
    """Rounded up to a width that costs the oracle no more: whole vector registers, or half of one."""
    return lanes // 2 if columns <= lanes // 2 else whole_lanes(columns, lanes)


class LongRounds(Rounds):
    streams_vectors = True

    @classmethod
    def stage(cls) -> str:
        return "long rounds"

    @classmethod
    def memory(cls, sizes: Sizes, rank: int) -> float:
        return sizes.blocks(max(blocks_needed(MIN_HISTORY, sizes.row_shares), LONG.growth_blocks), rank)

    def is_slow(self) -> bool:
        """After a round that was not solved; or at once, where X has several blocks or the data are about as dense."""
        facts, structure = self.oracle.facts, self.oracle.structure
        if self.parameters.newton or self.parameters.rounds or not facts.stored or facts.entrywise or structure.stiff:
            return self.parameters.newton
        return structure.components[0].shape != (1, self.oracle.n) or any(fills(self.oracle, structure.components))

    def start(self, factor: Array | None, y: Array | None) -> None:
        """From a random factor; or from the given one, with a spare column."""
        context, oracle, given = self.context, self.oracle, 0 if factor is None else factor.shape[1]
        rank = max(context.rank or _whole(given + 1 if given else max(2, oracle.lanes), oracle.lanes), given)
        context.rng(0).standard_normal(out=(R := aligned(oracle.n, min(rank, context.max_rank))))
        if factor is None or not factor.any():
            # A trace bound far above what b suggests is a loose one.
            unit = self.rhs_unit
            R *= math.sqrt(min(oracle.facts.trace_bound or unit, 4 * math.sqrt(oracle.n) * unit) / R.size)
        else:
            R *= LONG.noise * math.sqrt(self.blocks.dot(factor, factor) / R.size)
            R[:, :given] = factor[:, : R.shape[1]]
        self.go_on_from(R, oracle.data.vectors.new() if y is None else y)
        oracle.data.project_signs(self.y)
        self.is_cold = y is None and (factor is None or not factor.any())

    def go_on_from(self, R: Array, y: Array) -> None:
        self._R, self.y = R, self.oracle.data.vectors.adopt(y)
        self._inner: Inner | None = None
        #: Whether the rounds have begun from nothing, and have not moved yet.
        self.is_cold = False

    @property
    def rank(self) -> int:
        return int(self.factor().shape[1])

    def factor(self) -> Array:
        return self._inner.R if self._inner else self._R

    def _leave_inner(self) -> None:
        self.parameters.scale = self._inner.scale if self._inner else None
        self._R, self._inner = self.factor(), None

    def _enter_inner(self) -> Inner:
        """Turn R to its principal axes, drop the columns that have died, and set up the inner problem."""
        parameters, lanes = self.parameters, self.oracle.lanes
        squares, axes = self.blocks.principal_axes(self._R)
        if parameters.rounds > 1:
            axes = axes[:, : _whole(self._living(squares) + min(2, lanes), lanes)]
        self._R = self.blocks.times(self._R, axes)
        self.stiffen(self.y)
        room, processes = self.session.memory.free / self._R.nbytes, self.session.group.size
        lengths = range(LONG.max_history, MIN_HISTORY, -1)
        history = next((length for length in lengths if blocks_needed(length, processes) <= room), MIN_HISTORY)
        self._inner = Inner(self.oracle, self._R, self.y, parameters.sigma, parameters.cost, history, parameters.scale)
        self._R = np.zeros((0, 0))
        return self._inner

    def _living(self, squares: Array) -> int:
        """How many principal axes matter at this tolerance."""
        return living(squares, self.dead_weight(squares.mean()))

    def _eigenvalue_allowed(self, primal: Primal) -> float:
        """The negative eigenvalue of Z that would use up the whole allowance."""
        return self.allowance(primal.objective) / self.price(primal)

    def _solved(self, inner: Inner, errors: Errors) -> bool:
        """An inner problem needs no more accuracy than the step in y that it yields can use."""
        balanced = errors.dual <= min(LONG.balanced * errors.primal, LONG.rough / self.certifier.tol)
        return errors.dual <= LONG.inner_accuracy * self.tolerance_share or (
            balanced and inner.decrease <= LONG.small_gain * inner.sums.step
        )

    def work(self, limit: int) -> Report:
        self.is_cold = False
        inner, parameters, certifier = self._inner or self._enter_inner(), self.parameters, self.certifier
        for _ in range(max(1, min(limit, int(LONG.stretch / self.oracle.structure.pass_work(self.rank))))):
            inner.lbfgs_step()
            self.iterations += 1
            parameters.round_steps += 1
            primal = certifier.estimate(inner.R, inner.sums)
            # Z R is half the gradient, so this is the root mean square of the eigenvalues of Z on the range of R.
            eigenvalue = 0.5 * inner.gradient_norm() / math.sqrt(primal.trace or 1.0)
            errors = self.errors(primal, inner.sums, eigenvalue)
            report = Report(primal.objective, certifier.tol * (errors.slackness + errors.dual), primal.infeasibility)
            descent, inner.ray = inner.ray, None
            if self.found_ray(primal, descent):
                break
            if verdict := self.verdict_after_step(primal, errors):
                return Report(verdict=verdict)
            weak = parameters.rounds == 0 and parameters.sigma < LONG.max_first_penalty * self.sigma_unit
            if weak and primal.scaled_infeasibility > LONG.overrun:  # The penalty does not hold the cost in check.
                parameters.sigma *= min(LONG.penalty_up * primal.scaled_infeasibility, LONG.max_jump)
                self._leave_inner()
                break
            solved = self._solved(inner, errors)
            if solved or inner.stuck or parameters.round_steps >= LONG.max_steps:
                residual = math.sqrt(inner.sums.step / parameters.sigma)
                del inner
                self._leave_inner()
                self._finish_round(report, primal, errors, solved, residual)
                break
            # The preconditioner ages fast at first, while R takes shape.
            if inner.steps >= max(LONG.reuse, self.iterations - inner.steps):
                self._leave_inner()
                break
        return report

    def _finish_round(self, report: Report, primal: Primal, errors: Errors, solved: bool, residual: float) -> None:
        parameters = self.parameters
        squares, _ = self.blocks.principal_axes(self._R)
        self.oracle.evaluate(self._R, self.y, parameters.sigma, update=True)
        self.end_round(errors)
        parameters.newton = parameters.newton or not solved
        report.ready = self.is_ready(errors)
        if report.ready:
            return
        lagging, idle = (
            residual > LONG.lagging * parameters.last_residual,
            residual > BOTH.idle * parameters.last_residual,
        )
        if (proof := self.infeasibility_proof(primal, self.y, residual, errors)) is not None:
            self.y, report.verdict = proof, Status.INFEASIBLE
            return
        parameters.last_residual = residual
        threshold = -max(1.0, LONG.unexplained * errors.dual) * self._eigenvalue_allowed(primal)
        unsettled = min(errors.worst * self.certifier.tol, LONG.dying)
        crowded = squares[-1] > max(LONG.crowded, unsettled) * squares.mean()
        grown = (crowded or idle) and self._has_eigenvalue_below(threshold) and self._grow(threshold)
        if not solved and errors.dual > LONG.lopsided * errors.primal:
            parameters.sigma /= LONG.penalty_down
        elif lagging and not grown and (solved or idle) and errors.primal > BOTH.negligible * self.tolerance_share:
            parameters.sigma *= LONG.penalty_up
        report.verdict = self.give_up(LONG.patience)

    def _slack(self) -> Operator:
        self.stiffen(self.y, mildly=True)
        return self.oracle.slack(self.y, self.parameters.cost)

    def _has_eigenvalue_below(self, threshold: float) -> bool:
        iterations = self.iterations
        steps = 8 + iterations // (4 * self.parameters.rounds)
        return finds_eigenvalue_below(self._slack(), threshold, self.context.rng(1, iterations), steps)

    def _grow(self, threshold: float) -> bool:
        """Put the eigenvectors of Z(y) below `threshold` beside the living columns of R. That escapes a saddle."""
        squares, axes = self.blocks.principal_axes(self._R)
        kept, lanes, parameters = self._living(squares), self.oracle.lanes, self.parameters
        room = min(self.context.max_rank, _whole(max(self.rank, kept + max(2, kept // 2)), lanes)) - kept
        parameters.capped = room <= 0
        if room <= 0:
            return False
        rng, products = self.context.rng(2, self.iterations), min(200, 10 + self.iterations // 4)
        values, vectors, _ = eigenpairs_below(self._slack(), threshold, room, rng, products)
        useful = wanted(values, min(threshold, LONG.useful * values[0]))
        if not useful:
            return False
        width = min(kept + len(values), _whole(kept + useful + 1, lanes))
        R = self.blocks.times(self._R, np.pad(axes[:, :kept], ((0, 0), (0, width - kept))))
        D = aligned(*R.shape)
        D[:, kept:] = vectors[:, : width - kept] * np.sqrt(
            np.maximum(values[: width - kept] / values[0], LONG.new_column)
        )
        del vectors
        step = minimise_quartic(self.oracle.line(R, D, self.y, parameters.sigma, parameters.cost))
        self.blocks.combine(step if 0 < step < math.inf else 1e-3 * math.sqrt(squares.mean()), D, 1.0, R)
        self._R = R
        return True

    def candidate(self) -> tuple[Array, Array]:
        squares, axes = self.blocks.principal_axes(self.factor())
        return self.blocks.times(self.factor(), axes[:, : self._living(squares)]), self.y

    def react(self, primal: Primal, dual: Dual | None) -> Status | None:
        self._leave_inner()
        if primal.row_error <= self.certifier.tol:
            threshold = -BOTH.negligible * self._eigenvalue_allowed(primal)
            grown = dual is not None and dual.bracket.upper < threshold and self._grow(threshold)
            self.tighten(LONG.after_growth if grown else LONG.after_failure)
        return self.give_up(LONG.patience)
