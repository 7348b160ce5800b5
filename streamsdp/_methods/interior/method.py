"""The `interior` method: a primal-dual path-following method on dense blocks, for small problems only.

First-order steps cannot finish a small, ill-conditioned problem in any useful time, and this does. It is the
one method whose memory is not O(m + n r); fixed limits on its size keep that memory under a constant.
The search direction is that of Helmberg, Kojima and Monteiro, with Mehrotra's corrector.
"""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING
from weakref import WeakKeyDictionary

import numpy as np

from streamsdp._certificate.certifier import Dual, Primal
from streamsdp._certificate.rays import infeasibility_proof
from streamsdp._linalg.blocks import aligned_copy
from streamsdp._methods.method import RUNAWAY, Context, Method, Report, Sizes, State, Status
from streamsdp._methods.shared.patience import Patience
from streamsdp._methods.shared.rays import ray_near
from streamsdp._operators.oracle import Oracle
from streamsdp._types import Array

if TYPE_CHECKING:
    from streamsdp._methods.interior.explicit import Explicit

#: The limits: constraints, elements of all dense blocks together, and entries of the data.
MAX_CONSTRAINTS, MAX_ELEMENTS, MAX_ENTRIES = 3000, 1_000_000, 1_000_000
_TYPICAL_STEPS, _FACTORS = 25, 12
#: Steps that may pass without cutting the error to this share. Far from a solution, five times as many.
_PATIENCE, _PROGRESS, _FAR = 12, 0.9, 1e-2
#: The start lies this many times further out than the data suggest; an objective this much larger hints at a ray.
_START, _HUGE = 10, 1e3
#: A step goes this share of the way to the boundary, and more after a long predictor.
_TO_BOUNDARY, _BOLDER = 0.9, 0.08
#: Shares of the tolerance: for the error at which a check is due; for the infeasibility and the change of the
#: objective that may come from dropping eigenvalues below one of these cutoffs.
_READY, _TRIM_INFEASIBILITY, _TRIM_SHIFT, _CUTOFFS = 0.5, 0.3, 0.1, (1e-3, 1e-5, 1e-7, 1e-9)


#: The problem as it was last written out, for as long as its oracle lives.
_FORMS: "WeakKeyDictionary[Oracle, Explicit | None]" = WeakKeyDictionary()


def _explicit_form(context: Context) -> "Explicit | None":
    if context.oracle not in _FORMS:
        _FORMS[context.oracle] = _write_out(context)
    return _FORMS[context.oracle]


def _write_out(context: Context) -> "Explicit | None":
    """None unless the problem is within the limits, the memory budget and the rank cap."""
    oracle = context.oracle
    if not oracle.facts.stored or oracle.session.group.size > 1 or context.rank_is_capped:
        return None
    entries = oracle.facts.cost_entries + oracle.facts.constraint_entries
    if oracle.m > MAX_CONSTRAINTS or entries > MAX_ENTRIES:
        return None
    vectors = oracle.stored.container["lowrank/vectors"].chunks()
    entries += sum(int((np.count_nonzero(chunk, axis=1) ** 2).sum()) for chunk in vectors)
    need = 100e6 + 250 * entries + 16 * oracle.m**2  # The first term is SciPy, loaded here.
    if entries > MAX_ENTRIES or need > oracle.session.memory.free:
        return None
    from streamsdp._methods.interior.explicit import Explicit

    form = Explicit(oracle.structure, context.reduction.repeated_equalities())
    elements = form.length + form.order * int(form.sizes[-1]) // 8
    return form if form.length <= MAX_ELEMENTS and need + 200 * elements <= oracle.session.memory.free else None


def _transposed(stack: Array) -> Array:
    return stack.swapaxes(1, 2)


def _symmetric(stack: Array) -> Array:
    return np.asarray((stack + _transposed(stack)) / 2)


class Interior(Method):
    name = "interior"

    @classmethod
    def memory(cls, sizes: Sizes, rank: int) -> float:
        """That of a factor and its copies. Whether the dense blocks fit beside them is part of `obstacle`."""
        return sizes.blocks(_FACTORS, rank)

    @classmethod
    def obstacle(cls, context: Context) -> str | None:
        limits = f"{MAX_CONSTRAINTS} constraints and {MAX_ELEMENTS:,} matrix elements"
        takes = f"takes stored problems of up to {limits}, in one process, with no low cap on the rank"
        return None if _explicit_form(context) else takes

    @classmethod
    def expected_work(cls, context: Context) -> float:
        """In multiply-adds on streamed data, each of which takes as long as ten of BLAS."""
        form = _explicit_form(context)
        assert form
        return _TYPICAL_STEPS * (len(form.b) ** 3 / 6 + 25 * float((form.sizes**3.0).sum())) / 10

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        form = _explicit_form(context)
        assert form
        form.assemble()
        self._form, self._cost = form, 1.0
        self._X = self._Z = self._y = np.zeros(0)
        self._patience = Patience(_PROGRESS, ("at", "error"))
        self._rank = min(int(form.sizes[-1]), context.max_rank)
        self._units = form.units()
        self._scales = scales = form.outer(np.sqrt(self._units))
        norms = np.sqrt(form.A.multiply(form.A) @ scales**2)
        self._row_norms = np.where(norms > 0, norms, 1.0)
        #: In those units, the sizes of C and of a solution.
        self._cost_size = float(np.linalg.norm(form.C * scales)) or 1.0
        self._size = float(np.abs(form.b / self._row_norms).max(initial=0)) or 1.0

    @property
    def rank(self) -> int:
        return self._rank

    def start(self, factor: Array | None, y: Array | None) -> None:
        """A point near the boundary is of no use to this method, so it always starts far inside."""
        form = self._form
        self._X = _START * math.sqrt(form.order) * self._size * form.identity() * self._scales
        self._Z = _START * self._cost_size * form.identity() / self._scales
        self._y = np.zeros(len(form.b))
        self._patience.restart(self.iterations)

    def _reach(self, inverse_root: Array, direction: Array) -> float:
        """How far a positive definite matrix, given by the inverse of its Cholesky factor, may move."""
        scaled = self._form.map(lambda L, D: np.linalg.eigvalsh(L @ D @ _transposed(L))[:, 0], inverse_root, direction)
        return 1 / max(-float(scaled.min()), 1e-9)

    def _solver(self, W: Array) -> Callable[[Array], Array]:
        """Solves with the Schur complement, which dependent rows and rounding may leave singular."""
        from scipy.linalg import cho_factor, cho_solve

        matrix = self._form.schur(self._X, W)
        diagonal = matrix.diagonal() + self._form.softness
        diagonal = np.where(diagonal > 0, diagonal, 1e-16 * diagonal.max(initial=0) or 1.0)
        for shift in 10.0 ** np.arange(-15, -2, 2):
            np.fill_diagonal(matrix, diagonal * (1 + shift))
            try:
                factors = cho_factor(matrix.T, check_finite=False)
            except np.linalg.LinAlgError:
                continue
            return lambda rhs: cho_solve(factors, rhs, check_finite=False) if len(rhs) else rhs
        raise np.linalg.LinAlgError

    def _step(self) -> None:
        form, X, y, Z = self._form, self._X, self._y, self._Z
        A, each = form.A, form.map
        roots = [each(lambda stack: np.linalg.inv(np.linalg.cholesky(stack)), matrix) for matrix in (X, Z)]
        W = each(lambda L: _transposed(L) @ L, roots[1])
        solve = self._solver(W)
        primal_residual, dual_residual = form.b - A @ X - form.softness * y, self._cost * form.C - A.T @ y - Z

        def times(left: Array, right: Array) -> Array:
            return each(lambda P, Q, inverse: _symmetric(P @ Q @ inverse), left, right, W)

        drift = times(X, dual_residual)

        def direction(aim: Array, refinements: int) -> tuple[Array, Array, Array]:
            """The Newton step with dX + X dZ W = aim. Refinement undoes the rounding in the solve."""
            dX, dy = aim - drift, np.zeros_like(y)
            for _ in range(1 + refinements):
                correction = solve(primal_residual - A @ dX - form.softness * dy)
                dX, dy = dX + times(X, A.T @ correction), dy + correction
            return dX, dy, dual_residual - A.T @ dy

        def lengths(dX: Array, dZ: Array, share: float) -> tuple[float, float]:
            primal, dual = (
                min(1.0, share * self._reach(root, move)) for root, move in zip(roots, (dX, dZ), strict=True)
            )
            return (min(primal, dual),) * 2 if form.softness.any() else (primal, dual)

        dX, _, dZ = direction(-X, 0)
        primal, dual = lengths(dX, dZ, 1.0)
        progress = float((X + primal * dX) @ (Z + dual * dZ)) / float(X @ Z)
        mu = min(1.0, max(progress, 0.0) ** max(1.0, 3 * min(primal, dual) ** 2)) * float(X @ Z) / form.order
        dX, dy, dZ = direction(mu * W - X - times(dX, dZ), 2)
        primal, dual = lengths(dX, dZ, _TO_BOUNDARY + _BOLDER * min(primal, dual))
        if not math.isfinite(float(dX @ dZ) + float(dy @ dy)):
            raise np.linalg.LinAlgError
        self._X, self._y, self._Z = X + primal * dX, y + dual * dy, Z + dual * dZ

    def advance(self, limit: int) -> Report:
        with self.session.data_pass():
            try:
                self._step()
            except np.linalg.LinAlgError:
                return Report(verdict=self._ending())
        self.iterations += 1
        form, certifier, X, y = self._form, self.certifier, self._X, self._y
        penalty = 0.5 * float(form.softness @ y**2)
        objective, value = (
            float(form.C @ X) + penalty + self.oracle.offset,
            float(form.b @ y) - penalty + self.oracle.offset,
        )
        residuals = form.b - form.A @ X - form.softness * y
        infeasibility = float(np.linalg.norm(residuals)) / (1 + self.oracle.facts.rhs_norm)
        report = Report(objective, gap := certifier.strict_gap(objective, value), infeasibility)
        error = max(gap * self._cost, infeasibility)
        report.ready = self._cost > 0 and error <= _READY * certifier.tol
        # Progress is judged in the method's own units, in which no row hides behind another.
        own_gap = abs(objective - value) / (self._cost_size * self._size + abs(objective) + abs(value))
        error = max(error, own_gap * self._cost, float(np.abs(residuals / self._row_norms).max(initial=0)) / self._size)
        self._patience.note(self.iterations, error)
        report.verdict = self._verdict(objective - self.oracle.offset, value - self.oracle.offset)
        return report

    def _verdict(self, objective: float, value: float) -> Status | None:
        """Where there is no solution, one side of the path runs off along the ray that proves it."""
        certifier = self.certifier
        huge, seed = _HUGE * self._cost_size * self._size, [self.context.seed, 8, self.iterations]
        if (
            value > huge
            and (proof := infeasibility_proof(certifier, self._signed_y(), self._exact_factor(), seed)) is not None
        ):
            self._y = proof
            return Status.INFEASIBLE
        if not self._cost:
            if certifier.primal(self.candidate()[0]).error <= certifier.tol:
                return Status.UNBOUNDED
        elif objective < min(-huge, 2 * value):
            self._adopt_ray(self._exact_factor())
        if self._form.identity() @ self._X > RUNAWAY * self._size:
            return Status.STALLED
        patience = _PATIENCE * (1 + 4 * (self._patience.error > _FAR))
        return self._ending() if self.iterations > self._patience.at + patience else None

    def _ending(self) -> Status:
        converged = self._patience.error <= self.certifier.tol
        return Status.RANK_LIMIT if converged and self._rank == self.context.user_max_rank else Status.STALLED

    def _adopt_ray(self, guess: Array) -> None:
        """After a ray, a feasible point is all that is left to find."""
        if (ray := ray_near(self.oracle, guess)) is not None:
            self.ray, self._cost = ray, 0.0
            self.start(None, None)

    def _exact_factor(self) -> Array:
        diagonal = self._X[self._form.identity() > 0]
        return next(self._form.factors(self._X, diagonal, (0.0,)))

    def _signed_y(self) -> Array:
        y = self._y.copy()
        self.oracle.data.project_signs(y)
        return y

    def candidate(self) -> tuple[Array, Array]:
        """X has full rank inside the cone. Drop as many small eigenvalues as the tolerance allows."""
        certifier, factor = self.certifier, self._exact_factor()
        whole = certifier.estimate(factor)
        for trimmed in self._form.factors(self._X, self._units, _CUTOFFS):
            primal = certifier.primal(trimmed)
            shift = abs(primal.objective - whole.objective) / certifier.allowance(whole.objective, primal.unit)
            if (
                max(primal.infeasibility, primal.scaled_infeasibility) <= _TRIM_INFEASIBILITY * certifier.tol
                and primal.row_error <= certifier.tol
                and shift <= _TRIM_SHIFT
            ):
                factor = trimmed
                break
        if (cap := self.context.user_max_rank) and factor.shape[1] > cap:
            factor = aligned_copy(next(self._form.factors(self._X, self._units, (0.0,)))[:, :cap])
        self._rank = factor.shape[1]
        return factor, self._signed_y()

    def refine(self, primal: Primal, dual: Dual | None) -> Status | None:
        if dual is not None and dual.escape is not None:
            self._adopt_ray(dual.escape)
        return None

    def state(self) -> State:
        numbers = {"cost": self._cost, "best": [self._patience.at, self._patience.error]}
        blocks = {"X": self._X, "Z": self._Z, "factor": self._exact_factor()}
        return State(numbers, blocks | ({} if self.ray is None else {"ray": self.ray}), {"y": self._y})

    @staticmethod
    def point_of(state: State) -> tuple[Array, Array]:
        return state.blocks["factor"], state.vectors["y"]

    def restore(self, state: State) -> None:
        self._X, self._Z, self._y, self.ray = (
            state.blocks["X"],
            state.blocks["Z"],
            state.vectors["y"],
            state.blocks.get("ray"),
        )
        self._cost, (self._patience.at, self._patience.error) = state.numbers["cost"], state.numbers["best"]
        self._y[self._form.dropped] = 0
