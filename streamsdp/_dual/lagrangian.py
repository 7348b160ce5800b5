"""The `lagrangian` method: the proximal point method on the dual, with each step solved over X = R R'."""

import math
import os

import numpy as np

from streamsdp._certificate import RAY_TOLERANCE, Dual, Primal
from streamsdp._dual.inner import Inner, P
from streamsdp._dual.method import Context, Method, Report, State, Status
from streamsdp._linalg.blocks import aligned, aligned_copy
from streamsdp._linalg.lanczos import least_eigenvalue
from streamsdp._linalg.lbfgs import minimise_quartic
from streamsdp._linalg.subspace import lowest_eigenpairs
from streamsdp._types import Array

START_RANK = 8
#: The n x r arrays in use besides the L-BFGS history, and the shortest history.
WORKING_BLOCKS, MIN_HISTORY = 8, 2
_MAX_HISTORY = int(P("HIST",6))
# Multiply-adds between two reports to the driver.
_STRETCH = 2e7


class Lagrangian(Method):
    name = "lagrangian"

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        facts = self.oracle.facts
        self._R, self._y = np.zeros((0, 0)), np.zeros(0)
        self._inner: Inner | None = None
        self._rhs_unit = facts.scaled_rhs_norm or 1.0
        #: The penalty at which, with C and b scaled to unit norm, it would be 1.
        self._sigma_unit = (facts.cost_norm or 1.0) / self._rhs_unit
        self._sigma = P("S0",1) * self._sigma_unit
        #: The weight of C. It drops to 0 once a ray is found: a feasible point is then all that is left to find.
        self._cost = 1.0
        self._newton = False
        self._rounds = self._round_steps = 0
        self._last_residual = math.inf
        #: The round and the error of the last real progress.
        self._best = (0, math.inf)
        self._capped = False

    @property
    def rank(self) -> int:
        return int(self._factor.shape[1])

    @property
    def _factor(self) -> Array:
        return self._inner.R if self._inner else self._R

    def start(self, factor: Array | None, y: Array | None) -> None:
        context, n = self.context, self.oracle.n
        self._y = np.zeros(len(self.oracle.share)) if y is None else y
        self.oracle.project_signs(self._y)
        given = 0 if factor is None else factor.shape[1]
        rank = min(max(context.rank or _whole_vectors(given + 1 if given else START_RANK), given), context.max_rank)
        self._R = aligned(n, rank)
        context.rng(0).standard_normal(out=self._R)
        if factor is None or not factor.any():
            self._R *= math.sqrt((self.oracle.facts.trace_bound or self._rhs_unit) / self._R.size)
        else:
            self._R *= 1e-6 * math.sqrt(self.blocks.dot(factor, factor) / self._R.size)
            self._R[:, :given] = factor[:, :rank]

    def _leave_inner(self) -> None:
        self._R, self._inner = self._factor, None

    def _enter_inner(self) -> Inner:
        """Turn R to its principal axes, drop the columns that have died, and set up the inner problem."""
        squares, axes = self.blocks.principal_axes(self._R)
        if self._rounds > 1:
            axes = axes[:, : _whole_vectors(self._living(squares) + 2)]
        self._R = self.blocks.times(self._R, axes)
        history = int((self.context.memory / self._R.nbytes - WORKING_BLOCKS) // 2)
        self._inner = Inner(
            self.oracle, self._R, self._y, self._sigma, self._cost, max(MIN_HISTORY, min(_MAX_HISTORY, history))
        )
        self._R = np.zeros((0, 0))
        return self._inner

    def _living(self, squares: Array) -> int:
        """How many principal axes matter at this tolerance."""
        return max(1, int((squares > 1e-5 * self.context.certifier.tol * squares.mean()).sum()))

    def _errors(self, inner: Inner) -> tuple[float, float, float]:
        """Estimates, as multiples of the tolerance: infeasibility, the gap that it causes, and the dual error."""
        certifier, sums = self.context.certifier, inner.sums
        primal = certifier.primal(inner.R, sums)
        allowance = certifier.allowance(primal.objective) if self._cost else certifier.tol * self._sigma_unit
        # Z R is half the gradient, so this is the root mean square of the eigenvalues of Z on the range of R.
        eigenvalue = 0.5 * self.blocks.norm(inner.gradient) / math.sqrt(primal.trace or 1.0)
        price = max(primal.trace, certifier.trace_price(abs(sums.cost), primal.trace)[0])
        infeasibility = max(primal.infeasibility, primal.scaled_infeasibility) / certifier.tol
        return infeasibility, abs(sums.slackness) / allowance, eigenvalue * price / allowance

    def advance(self, limit: int) -> Report:
        inner = self._inner or self._enter_inner()
        facts, tol = self.oracle.facts, self.context.certifier.tol
        work = (facts.cost_entries + 2 * facts.constraint_entries + 20 * self.oracle.n) * self.rank + 2e5
        for _ in range(max(1, min(limit, int(_STRETCH / work)))):
            if self._newton:
                inner.newton_step(P("FORC",0.1), int(P("CG",300)))
            else:
                inner.lbfgs_step()
            self.iterations += 1
            self._round_steps += 1
            infeasibility, slackness, dual = self._errors(inner)
            report = Report(inner.sums.cost + inner.sums.penalty + self.oracle.offset, tol * (slackness + dual), tol * infeasibility)
            if os.environ.get("VV"): print("   ",self.iterations,self.oracle.passes,f"inf={infeasibility:.3g} sl={slackness:.3g} du={dual:.3g} dec={inner.decrease:.3g} step={inner.sums.step:.3g}")
            enough = P("END",0.3) * self.caution
            moving = math.sqrt(inner.sums.step * self._sigma) / (self._sigma_unit * self._rhs_unit * tol)
            solved = dual <= enough or (dual <= P("KAP",1) * max(moving, slackness) and inner.decrease <= P("DEL",0.01) * inner.sums.step)
            runaway = self.blocks.norm(inner.R) ** 2 > 1e30 * self._rhs_unit
            if solved or inner.stuck or inner.ray is not None or runaway or self._round_steps >= (P("NMAX",50) if self._newton else P("LMAX",1000)):
                del inner
                self._finish_round(report, solved, infeasibility, slackness, dual)
                break
            if inner.steps >= self._refresh_after():
                self._leave_inner()
                break
        return report

    def _refresh_after(self) -> int:
        """Steps after which the preconditioner is out of date. It ages fast at first, while R takes shape."""
        return 3 if self._newton else int(max(P("REF",5), (self.iterations - self._inner.steps)*P("REFM",1)))

    def _finish_round(self, report: Report, solved: bool, infeasibility: float, slackness: float, dual: float) -> None:
        assert self._inner
        sums, ray = self._inner.sums, self._inner.ray
        self._leave_inner()
        squares, _ = self.blocks.principal_axes(self._R)
        if os.environ.get("V"): print(self._rounds,self.iterations,self.oracle.passes,"N" if self._newton else "L",f"r={self.rank} live={self._living(squares)} sig={self._sigma/self._sigma_unit:.3g} inf={infeasibility:.3g} sl={slackness:.3g} du={dual:.3g} obj={report.objective:.8g} tr={squares.sum():.3g} sat={squares[-1]/squares.mean():.1e}")
        self.oracle.evaluate(self._R, self._y, self._sigma, update=True)
        self._rounds, self._round_steps = self._rounds + 1, 0
        self._newton = self._newton or (not solved and P("NEWT",1)>0)
        error = max(infeasibility, slackness + dual)
        if error < 0.7 * self._best[1]:
            self._best = (self._rounds, error)
        report.ready = self._cost > 0 and infeasibility <= self.caution and slackness + dual <= 0.8 * self.caution
        if report.ready:
            return
        residual = math.sqrt(sums.step / self._sigma)
        lagging, self._last_residual = residual > P("RHO",0.1) * self._last_residual, residual
        if self._escape(report, squares, max(1.0, P("ESC",3) * dual)):
            return
        if not solved and dual > 10*max(infeasibility, slackness):
            self._sigma /= 2
        elif lagging and solved and max(infeasibility, slackness) > 0.5 * self.caution:
            self._sigma *= P("UP",4)
        if self._rounds > self._best[0] + 40:
            report.verdict = Status.RANK_LIMIT if self._capped else Status.STALLED

    def _escape(self, report: Report, squares: Array, excess: float) -> bool:
        """If Z(y) has eigenvalues worse than `excess` times what is allowed, add their vectors to R."""
        certifier, trace = self.context.certifier, float(squares.sum())
        objective = report.objective or 0.0
        price = max(trace, certifier.trace_price(abs(objective - self.oracle.offset), trace)[0])
        threshold = -excess * certifier.allowance(objective) / price
        if squares[-1] < P("SAT",1e-4) * squares.mean():
            return False
        Z = self.oracle.slack(self._y, self._cost)
        if least_eigenvalue(Z, threshold, self.context.rng(1, self._rounds), 8 + self.iterations // (4*self._rounds)).upper >= threshold:
            return False
        return self._grow(threshold)

    def _grow(self, threshold: float) -> bool:
        squares, axes = self.blocks.principal_axes(self._R)
        kept = self._living(squares)
        room = min(self.context.max_rank, _whole_vectors(max(self.rank, kept + max(4, kept // 2)))) - kept
        self._capped = room <= 0
        if self._capped:
            return False
        Z, rng = self.oracle.slack(self._y, self._cost), self.context.rng(2, self.iterations)
        values, vectors, _ = lowest_eigenpairs(Z, room, rng, tolerance=0.1, max_products=min(200, 10 + self.iterations // 4))
        useful = int((values < min(threshold, 0.01 * values[0])).sum())
        if os.environ.get("V"): print("   grow",kept,useful,values[0],threshold)
        if not useful:
            return False
        width = min(kept + room, _whole_vectors(kept + useful + 1))
        R = self.blocks.times(self._R, np.pad(axes[:, :kept], ((0, 0), (0, width - kept))))
        D = aligned(*R.shape)
        D[:, kept:] = vectors[:, : width - kept] * np.sqrt(np.maximum(values[: width - kept] / values[0], 1e-4))
        del vectors
        step = minimise_quartic(self.oracle.line(R, D, self._y, self._sigma, self._cost))
        self.blocks.combine(step if 0 < step < math.inf else 1e-3 * math.sqrt(squares.mean()), D, 1.0, R)
        self._R = R
        return True

    def candidate(self) -> tuple[Array, Array]:
        squares, axes = self.blocks.principal_axes(self._factor)
        return self.blocks.times(self._factor, axes[:, : self._living(squares)]), self._y

    def learn(self, primal: Primal, dual: Dual | None) -> Status | None:
        if os.environ.get("V"): print("   failed", primal, dual and (dual.bound,dual.edge[:2]))
        self._leave_inner()
        certifier = self.context.certifier
        price = certifier.trace_price(abs(primal.objective), primal.trace)[0]
        if not (dual and self._grow(-0.5 * certifier.allowance(primal.objective) / (price or 1.0))):
            self.caution /= 2
        self.caution /= 1.3
        if self._rounds > self._best[0] + 40:
            return Status.RANK_LIMIT if self._capped else Status.STALLED
        return None

    def state(self) -> State:
        return State({}, {"R": self._factor}, {"y": self._y})

    @staticmethod
    def point_of(state: State) -> tuple[Array, Array]:
        return state.blocks["R"], state.vectors["y"]

    def restore(self, state: State) -> None:
        self._R, self._y = aligned_copy(state.blocks["R"]), state.vectors["y"]


def _whole_vectors(columns: int) -> int:
    """Rounded up to a width that the kernels take in whole vector registers."""
    return 4 if columns <= 4 else -(-columns // 8) * 8
