"""Each claim of a result, tested against the store. Values are those of the minimisation, until they are reported."""

import math
from typing import Any

import numpy as np

from streamsdp._independent.definite import Tester, UndecidedError
from streamsdp._independent.primal import Measure, evaluate, limited_trace, violations
from streamsdp._independent.slack import EPSILON, Multipliers, Slack
from streamsdp._independent.store import Store
from streamsdp._resources import Budget
from streamsdp._types import Array

#: A claimed bound is sharp, so it may be missed by this share of the tolerance.
_SLACK = 0.02
#: One that is far from the objective may also be missed by this share of the distance.
_LAST_DIGITS = 1e-8
#: The tests that do not depend on units allow this multiple of the tolerance, since norms can be defined in many ways.
_LATITUDE = 4.0
#: A proof of infeasibility or unboundedness may change the data by this share of themselves.
_CHANGE = 1e-10
#: For infeasibility, that share is also at most this much of b'y over the size of its terms.
_SAFETY = 1e-3
#: A larger shift than this is of no use, and might overflow.
_HUGE = 1e100
#: A chunk of each array, and what is computed from a piece of them.
_CHUNK_BYTES = 56_000_000
#: For each row of X: the vectors of a test of Z, and its share of a piece.
_ROW_BYTES = 560


def working_bytes(n: int, rank: int) -> int:
    """With the factor and a ray, but without any sparse or dense matrix."""
    return _CHUNK_BYTES + n * (_ROW_BYTES + 16 * rank)


def gap(objective: float, bound: float, unit: float = 1.0) -> float:
    return abs(objective - bound) / (unit + abs(objective) + abs(bound))


class Audit:
    """After `check`, `faults` has the claims that are false, and `doubts` what it takes to decide the others."""

    def __init__(self, container: Any, R: Array, y: Multipliers, tol: float, budget: Budget) -> None:
        self.store, self._y, self._tol, self._budget = Store(container), y, tol, budget
        self.sign, self.primal = -1.0 if self.store.maximise else 1.0, evaluate(self.store, R)
        self._C, self._unit = Slack(self.store, None), min(1.0, self.primal.cost_unit)
        self.faults: list[str] = []
        self.doubts: list[str] = []
        #: The bound that was proven, the trace that it assumes, and how Z was tested.
        self.bound: float | None = None
        self.assumed_trace: float | None = None
        self.how = ""

    def _require(self, holds: Any, fault: str) -> bool:
        self.faults += [] if holds else [fault]
        return bool(holds)

    def check(self, claims: dict[str, Any], ray: Array | None) -> None:
        """Bare arrays have no `claims`, and are taken to claim that they are optimal."""
        status, primal = claims.get("status", "optimal"), self.primal
        objective, bound, infeasibility = map(claims.get, ("objective", "bound", "infeasibility"))
        if objective is not None:
            rounding = 8 * EPSILON * (self._C.size @ primal.diagonal) + 1e-9 * (self._unit + abs(primal.objective))
            same = abs(self.sign * objective - primal.objective) <= rounding < math.inf
            self._require(same, "the claimed objective is not that of the factor")
        if infeasibility is not None:
            most = 1.001 * infeasibility + 1e-12 + 8 * EPSILON * primal.size
            self._require(primal.infeasibility <= most, "the factor is more infeasible than claimed")
        if claims.get("gap") is not None:
            least = 0.0 if objective is None or bound is None else gap(objective, bound)
            self._require(least <= 1.001 * claims["gap"] + 1e-15, "the gap is wider than claimed")
        if status in ("optimal", "unbounded"):
            self._require(self._is_feasible(), f"the factor is not feasible to the tolerance {self._tol:g}")
        try:
            if status == "infeasible":
                self._require(self._proves_infeasible(), "y does not prove infeasibility")
            elif status == "unbounded":
                self._require(ray is not None and self._is_ray(ray), "the ray does not prove unboundedness")
            elif status == "optimal" or bound is not None:
                self._check_bound(status == "optimal", None if bound is None else self.sign * bound, claims)
        except UndecidedError as need:
            self.doubts.append(f"the {'proof of infeasibility' if status == 'infeasible' else 'bound'} {need}")

    def _is_feasible(self) -> bool:
        return self.primal.infeasibility <= self._tol and self.primal.scaled_infeasibility <= _LATITUDE * self._tol

    def _allowance(self) -> float:
        """A bound this far below the objective closes the gap, also that of the problem in its natural units."""
        objective = self.primal.objective
        natural = _LATITUDE * (self._unit + 2 * abs(objective - self.store.offset))
        return 0.9999 * self._tol / (1 + self._tol) * min(1 + 2 * abs(objective), natural)

    def is_optimal(self) -> bool:
        return self.bound is not None and self._is_feasible() and self._closes_gap(self.bound)

    def _closes_gap(self, bound: float) -> bool:
        return gap(self.primal.objective, bound) <= self._tol and bound >= self.primal.objective - self._allowance()

    def _dual_terms(self) -> tuple[float, float, float] | None:
        """b'y less its rounding, the sum of |b y|, and that of s y^2 / 2. None if a sign of y is not allowed."""
        linear, size, quadratic = [], 0.0, 0.0
        for run in self.store.runs():
            y = self._y(run.first, run.stop)
            size, quadratic = size + np.abs(run.b * y).sum(), quadratic + (run.softness * y) @ y / 2
            if (run.sense * y < 0).any() or not math.isfinite(size + quadratic):
                return None
            linear.append(math.fsum(run.b * y))
        return math.fsum(linear) - 2 * EPSILON * size, size, quadratic

    def _check_bound(self, optimal: bool, claimed: float | None, claims: dict[str, Any]) -> None:
        """By weak duality, a feasible X costs at least value + <Z, X>, with value = b'y - sum s y^2 / 2 + offset."""
        aim = self.primal.objective - self._allowance()
        fault = f"the pair is not optimal to the tolerance {self._tol:g}"
        if claimed is not None:
            self._require(not optimal or gap(self.primal.objective, claimed) <= 1.001 * self._tol, fault)
            promised = claimed - _SLACK * self._allowance() - _LAST_DIGITS * abs(self.primal.objective - claimed)
            if not (optimal and aim > promised):
                aim, fault = promised, "y does not prove the claimed bound"
        terms = self._dual_terms()
        value = terms[0] - terms[2] + self.store.offset if terms else -math.inf
        if not self._require(0 <= value - aim < math.inf, fault) or self.faults:
            return
        tester, need = Tester(Slack(self.store, self._y), self._budget), None
        for D, T, assumed in self._limits(value, claims):
            try:
                if self._exceeds(tester, D, T, value - aim):
                    self.bound, self.assumed_trace = aim, assumed
                    return
            except UndecidedError as error:
                need = error
        if need:
            raise need
        self.faults.append(fault + " without a condition" * bool(claims and claims.get("assumed_trace") is None))

    def _limits(self, value: float, claims: dict[str, Any]) -> list[tuple[Array, float, float | None]]:
        """Each is a diagonal D >= 0, a T with <D, X> <= T for every X that matters, and the trace that this assumes."""
        trace, ones, assumed = self.primal.diagonal.sum(), np.ones(self.store.n), claims.get("assumed_trace")
        guess = float(2 * max(trace, self.primal.trace_unit))
        if assumed is not None:  # The factor itself must not contradict the assumption.
            assumed = assumed if assumed * (1 + math.sqrt(self._tol)) >= trace else guess
            return [(ones, assumed, assumed)]
        D, T = limited_trace(self.store)
        limits: list[tuple[Array, float, float | None]] = [(D, T, None)]
        if self._C.discs.min() > 0:  # An X that costs less than `value` has <discs, X> <= <C, X> <= value - offset.
            limits.insert(int(D.all()), (self._C.discs, max(value - self.store.offset, 0.0), None))
        return limits if claims else [*limits, (ones, guess, guess)]

    def _exceeds(self, tester: Tester, D: Array, T: float, room: float) -> bool:
        """Whether <Z, X> >= -room wherever <D, X> <= T. It is so if Z + (room / T) D is positive semidefinite."""
        Z, diagonal = tester.Z, self.primal.diagonal

        def shift(room: float) -> Array:
            return D * (room / T if room < _HUGE * T else _HUGE)

        if tester.holds(shift(room) - Z.error):
            self.how = tester.how
            return True
        if not tester.holds(shift(room) + Z.noise):
            return False
        # Only rounding is in the way, as where an entry of Z is 0. It is priced at a solution of about the size of X.
        # Where huge multipliers have wiped out digits of C, that solution may use indices that X does not.
        is_faint = Z.noise.max() <= _CHANGE * self._C.size.max()
        price = 4 * Z.noise @ np.maximum(diagonal, 0.0 if is_faint else diagonal.mean())
        if price <= room and tester.holds(shift(room - price) + Z.noise):
            self.how = f"{tester.how}, with rounding priced at the size of X"
            return True
        if Z.sharpen(self._budget.free):
            return self._exceeds(tester, D, T, room)
        raise UndecidedError("needs more digits than the arithmetic has; solve to a looser --tol")

    def _proves_infeasible(self) -> bool:
        """A feasible X would have 0 < b'y <= -<Z, X>, with Z = -A'y. No penalty may take part."""
        if not (terms := self._dual_terms()) or terms[2] or not terms[0] > 0:
            return False
        tester, (D, T) = Tester(Z := Slack(self.store, self._y, 0.0), self._budget), limited_trace(self.store)
        share = min(_CHANGE, _SAFETY * terms[0] / terms[1])
        proven = D.any() and tester.holds(D * min((1 - 1e-9) * terms[0] / max(T, 1 / _HUGE), _HUGE) - Z.error)
        if not proven:
            # The diagonal may change by a share of its terms. A row that has none there must cancel altogether.
            if (bare := (Z.diagonal_size == 0) & ~tester.idle).any() and Z.sparse_bytes > self._budget.free:
                raise tester.short_of(Z.sparse_bytes)
            tester.idle |= bare
            proven = (not bare.any() or Z.cancels(bare, share)) and tester.holds(share * Z.diagonal_size)
        self.how = tester.how
        return bool(proven)

    def _is_ray(self, ray: Array) -> bool:
        """Whether X + t ray ray' violates no constraint more than X does, and costs ever less as t grows."""
        ray /= max(ray.max(), -ray.min()) or 1.0
        measure, worst = Measure(self.store, ray), 1e-16
        for run, (values, sizes, _) in measure.constraints():
            missed = violations(run, values)
            worst = np.max(missed[missed != 0] / np.sqrt(sizes[missed != 0]), initial=worst)
        cost, size, _ = measure.cost()
        # A direction that only grazes the cone descends by the root of its violation, and is no ray.
        return bool(worst <= _CHANGE and -cost > 2 * math.sqrt(worst * size))
