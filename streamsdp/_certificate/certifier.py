"""How good a pair (X = R R', y) is. Everything here is for the minimisation form, offset included."""

import math
from dataclasses import dataclass, replace

import numpy as np

from streamsdp._certificate.escape import find_escape
from streamsdp._certificate.inequality import Price, lower_bound, relative_gap
from streamsdp._certificate.proofs import Goal, Proofs
from streamsdp._certificate.rows import dual_rounding, objective_unit, row_error
from streamsdp._linalg.lanczos import Bracket
from streamsdp._operators.factors import Factors
from streamsdp._operators.oracle import Oracle, Sums
from streamsdp._types import Array

#: With no trace bound known, tr X* is assumed to be at most the power of two above this multiple of tr X.
_TRACE_MARGIN = 2.0
#: An implied trace bound this many times the assumed one asks for more digits of y than a method can give.
_LOOSE_TRACE = 1e4
#: An assumed trace is rejected if a nearly feasible X beats the bound by this many times the tolerance.
_ESCAPE_GAIN = 10.0
#: The share of the dual value by which a proof aims higher, so that the arithmetic of the bound cannot miss the aim.
_ROUNDING = 1e-15
#: A margin for rounding that is below this share of the allowance needs no sharper estimate.
_NEGLIGIBLE = 1e-3


@dataclass(frozen=True)
class Primal:
    """The figures of X."""

    objective: float
    infeasibility: float
    #: The infeasibility of the problem whose rows and b have unit norm.
    scaled_infeasibility: float
    trace: float
    #: What stands for the 1 in the gap of the normalised problem.
    unit: float
    #: The worst row on its own scale. It is looked at only once the two norms are within the tolerance.
    row_error: float = 0.0

    @property
    def error(self) -> float:
        errors = (self.infeasibility, self.scaled_infeasibility, self.row_error)
        return max(errors) if math.isfinite(sum(errors) + self.objective) else math.inf


@dataclass(frozen=True)
class Dual:
    """A checked lower bound on the optimum."""

    bound: float
    #: The bound belongs to y times this, which is below 1 where y is moved toward the feasible point 0.
    shrink: float
    #: The bound holds if tr X* is at most this; None if it holds without condition.
    assumed_trace: float | None
    bracket: Bracket
    #: A block D such that X + D D' is nearly feasible and beats the bound, which discredits the assumed trace.
    escape: Array | None = None


class Certifier:
    """Checks pairs against one problem and tolerance."""

    def __init__(self, oracle: Oracle, factors: Factors, tol: float, trace_bound: float | None) -> None:
        self.oracle, self.factors, self.tol, self.given_trace = oracle, factors, tol, trace_bound
        self._rhs_unit = oracle.facts.scaled_rhs_norm or 1.0
        # The gap must be small in the user's units, and also with C and b scaled to unit norm.
        self._unit = min(1.0, oracle.facts.cost_norm * self._rhs_unit or 1.0)
        #: The chance that any Lanczos bound so far was false.
        self.failure_probability = 0.0

    def count_chance(self, chance: float) -> None:
        self.failure_probability += chance

    def estimate(self, factor: Array, sums: Sums | None = None) -> Primal:
        """The figures that one pass gives, or none with `sums`. They steer a method, and prove nothing."""
        sums = sums or self.oracle.evaluate(factor)
        return Primal(
            objective=sums.cost + sums.penalty + self.oracle.offset,
            infeasibility=math.sqrt(sums.violation) / (1 + self.oracle.facts.rhs_norm),
            scaled_infeasibility=math.sqrt(sums.scaled_violation) / (2 * self._rhs_unit),
            trace=self.oracle.session.blocks.dot(factor, factor),
            unit=self._unit,
        )

    def primal(self, factor: Array) -> Primal:
        oracle, sums = self.oracle, self.oracle.evaluate(factor)
        primal = self.estimate(factor, sums)
        if primal.error > self.tol:
            return primal
        # A violation whose square underflows to 0 still counts in a row whose b is 0.
        if math.sqrt(sums.scaled_violation) >= self.tol * oracle.facts.least_rhs:
            primal = replace(primal, row_error=row_error(oracle, factor, self.tol))
        if oracle.facts.cost_norm and abs(primal.objective - oracle.offset) < self._unit:
            primal = replace(primal, unit=min(self._unit, objective_unit(oracle, factor) or 1.0))
        return primal

    def strict_gap(self, objective: float, bound: float, unit: float | None = None) -> float:
        """The larger of the reported gap and the gap of the normalised problem, which has no offset."""
        normalised = relative_gap(objective - self.oracle.offset, bound - self.oracle.offset, unit or self._unit)
        return max(relative_gap(objective, bound), normalised)

    def error(self, primal: Primal, dual: Dual | None) -> float:
        """The least tolerance at which the pair is optimal."""
        if dual is None or dual.escape is not None or not math.isfinite(primal.error + dual.bound):
            return math.inf
        return max(self.strict_gap(primal.objective, dual.bound, primal.unit), primal.error)

    def allowance(self, objective: float, unit: float | None = None) -> float:
        """How far a bound may lie from this objective."""
        size = min(1 + 2 * abs(objective), (unit or self._unit) + 2 * abs(objective - self.oracle.offset))
        return 0.999 * self.tol * size / (1 + self.tol)  # The last thousandth is for rounding.

    def price(self, linear: float, trace: float) -> Price:
        """What a negative eigenvalue costs the bound, for b'y and tr X."""
        implied, floor = self.oracle.facts.trace_bound, self.oracle.facts.cost_floor
        assumed = math.ldexp(1.0, math.frexp(0.999999 * _TRACE_MARGIN * min(max(self._rhs_unit, trace), 1e300))[1])
        if implied is not None and implied <= _LOOSE_TRACE * assumed:
            return Price(implied)
        if floor is not None:
            return Price(max(linear, 0.0) / floor, floor=floor)
        given = self.given_trace
        return Price(given if given is not None and given * (1 + math.sqrt(self.tol)) >= trace else assumed, True)

    def dual(
        self,
        y: Array,
        factor: Array,
        primal: Primal,
        seed: list[int],
        *,
        persist: bool = False,
        aim: float | None = None,
    ) -> Dual | None:
        """The bound that y gives, pursued until it is known whether it reaches `aim`.

        The default aim closes the gap to `primal`. With `persist`, a y that falls short still gets a bound
        close to the best it has. The seed must not have been used to compute y.
        """
        oracle = self.oracle
        linear, quadratic, signs_right = oracle.data.dual_terms(y)
        if not (signs_right and math.isfinite(linear - quadratic + primal.objective + primal.trace)):
            return None
        allowance = self.allowance(primal.objective, primal.unit)
        linear -= dual_rounding(oracle, y, factor, _NEGLIGIBLE * allowance)
        if not math.isfinite(value := linear - quadratic + oracle.offset):
            return None
        # Shrinking y by 1 - d costs d (linear - 2 quadratic) + d^2 quadratic.
        price = self.price(max(linear - 2 * quadratic, 0) + math.sqrt(quadratic * allowance), primal.trace)
        # Where the dual value overshoots the objective, that error may not cancel the eigenvalue's.
        room = allowance - abs(primal.objective - value) if aim is None else value - aim
        spare = max(room - _ROUNDING * (abs(value) + abs(room)), 0.0)
        # A bound that falls short needs to be no sharper than the distance by which it does.
        blur = min(0.05 * abs(primal.objective - value), 1e-4 * abs(value)) + 0.1 * self.allowance(value)
        goal = Goal(spare, blur, persist, allowance)
        bracket, price = self._bracket(
            Proofs(oracle, self.factors, y, factor, price, goal, np.random.default_rng(seed)), price, room
        )
        self.count_chance(bracket.failure_probability)
        if not math.isfinite(bracket.lower):
            return None
        bound, shrink = lower_bound(linear, quadratic, bracket.lower, price)
        dual = Dual(bound + oracle.offset, shrink, price.rate if price.assumed and bracket.lower < 0 else None, bracket)
        if dual.assumed_trace is None or self.error(primal, dual) > self.tol:
            return dual
        return replace(dual, escape=find_escape(oracle, factor, y, _ESCAPE_GAIN * allowance, seed))

    def _bracket(self, proofs: Proofs, price: Price, room: float) -> tuple[Bracket, Price]:
        """The eigenvalue, and its price: one without an assumption, if that leaves the bound within `room`."""
        fixed, implied = self.oracle.structure.fixed_blocks, self.oracle.facts.trace_bound
        if fixed and (bracket := proofs.on_fixed_blocks()):
            loss = -fixed.trace * bracket.lower
            if loss <= room or (
                loss < math.inf and (not len(fixed.free) or (self.given_trace is None and proofs.binds_free_indices()))
            ):
                return bracket, Price(fixed.trace)
        bracket = proofs.on_all()
        if price.assumed and implied is not None and implied * max(-bracket.lower, 0.0) <= room:
            price = Price(implied)
        return bracket, price
