"""The certificate: how good a pair (X = R R', y) is, recomputed in float64. docs/certificate.md has the proofs.

Everything here is for the minimisation form, offset included.
"""

import math
from dataclasses import dataclass

import numpy as np

from streamsdp._linalg.lanczos import Edge, least_eigenvalue
from streamsdp._problem.oracle import Oracle, Sums
from streamsdp._types import Array

Seed = list[int]

#: With no trace bound known, tr X* is assumed to be at most the power of two above this multiple of tr X.
_TRACE_MARGIN = 2.0
#: A ray proves infeasibility or unboundedness if it rules out all solutions up to 1 / this of the data's scale.
RAY_TOLERANCE = 1e-9


@dataclass(frozen=True)
class Primal:
    """The figures of X."""

    objective: float
    infeasibility: float
    #: The infeasibility of the problem whose rows and b have unit norm.
    scaled_infeasibility: float
    trace: float

    def feasible(self, tol: float) -> bool:
        return self.infeasibility <= tol and self.scaled_infeasibility <= tol


@dataclass(frozen=True)
class Dual:
    """A checked lower bound on the optimum."""

    bound: float
    #: The bound belongs to y times this, which is below 1 where y is moved toward the feasible point 0.
    shrink: float
    #: The bound holds if tr X* is at most this; None if it holds without condition.
    assumed_trace: float | None
    edge: Edge


def relative_gap(objective: float, bound: float, unit: float = 1.0) -> float:
    return abs(objective - bound) / (unit + abs(objective) + abs(bound))


class Certifier:
    """Checks pairs against one problem and tolerance."""

    def __init__(self, oracle: Oracle, tol: float, trace_bound: float | None) -> None:
        self.oracle, self.tol, self.given_trace = oracle, tol, trace_bound
        facts = oracle.facts
        self._rhs_unit = facts.scaled_rhs_norm or 1.0
        # The gap must be small in the user's units, and also with C and b scaled to unit norm.
        self._unit = min(1.0, facts.cost_norm * self._rhs_unit or 1.0)
        #: The chance that any Lanczos bound so far was false.
        self.failure_probability = 0.0

    def primal(self, factor: Array, sums: Sums | None = None) -> Primal:
        sums = sums or self.oracle.evaluate(factor)
        return Primal(
            objective=sums.cost + sums.penalty + self.oracle.offset,
            infeasibility=math.sqrt(sums.violation) / (1 + self.oracle.facts.rhs_norm),
            scaled_infeasibility=math.sqrt(sums.scaled_violation) / (2 * self._rhs_unit),
            trace=self.oracle.blocks.dot(factor, factor),
        )

    def strict_gap(self, objective: float, bound: float) -> float:
        """The larger of the reported gap and the gap of the normalised problem, which has no offset."""
        offset = self.oracle.offset
        return max(relative_gap(objective, bound), relative_gap(objective - offset, bound - offset, self._unit))

    def error(self, primal: Primal, dual: Dual | None) -> float:
        """The least tolerance at which the pair is optimal."""
        gap = self.strict_gap(primal.objective, dual.bound) if dual else math.inf
        worst = max(gap, primal.infeasibility, primal.scaled_infeasibility)
        return worst if math.isfinite(gap + primal.infeasibility) else math.inf

    def allowance(self, objective: float) -> float:
        """How far a bound may lie from this objective."""
        size = min(1 + 2 * abs(objective), self._unit + 2 * abs(objective - self.oracle.offset))
        return 0.999 * self.tol * size / (1 + self.tol)  # The last thousandth is for rounding.

    def trace_price(self, linear: float, trace: float) -> tuple[float, float | None]:
        """What a unit of negative eigenvalue costs the bound, for b'y and tr X; and the trace assumed, if any."""
        facts = self.oracle.facts
        if facts.trace_bound is not None:
            return facts.trace_bound, None
        if facts.cost_floor is not None:
            return max(linear, 0.0) / facts.cost_floor, None
        if self.given_trace is not None and self.given_trace * (1 + math.sqrt(self.tol)) >= trace:
            return self.given_trace, self.given_trace
        assumed = 2.0 ** math.ceil(math.log2(_TRACE_MARGIN * max(trace, self._rhs_unit)))
        return assumed, assumed

    def _edge(self, y: Array, cost: float, target: float, seed: Seed, max_steps: int, resolution: float | None) -> Edge:
        Z = self.oracle.slack(y, cost)
        # Eight columns save a further third of the steps, which pays where reading the data is the cost.
        width = 8 if Z.entries > 64 * Z.n else 4
        rng = np.random.default_rng(seed)
        edge = least_eigenvalue(Z, target, rng, max_steps, width=width, resolution=resolution)
        self.failure_probability += edge.failure_probability
        return edge

    def dual(
        self,
        y: Array,
        primal: Primal,
        seed: Seed,
        *,
        max_steps: int = 200_000,
        persist: bool = False,
        aim: float | None = None,
    ) -> Dual | None:
        """The bound that y gives, pursued until it is known whether it reaches `aim`.

        The default aim closes the gap to `primal`. With `persist`, a y that falls short still gets a bound
        close to the best it has. The seed must not have been used to compute y.
        """
        linear, quadratic, signs_right = self.oracle.dual_terms(y)
        value = linear - quadratic + self.oracle.offset
        if not (signs_right and math.isfinite(value + primal.objective + primal.trace)):
            return None
        price, assumed = self.trace_price(linear, primal.trace)
        # Where the dual value overshoots the objective, that error may not cancel the eigenvalue's.
        room = self.allowance(primal.objective) - abs(primal.objective - value) if aim is None else value - aim
        # A bound that falls short needs to be no sharper than the distance by which it does.
        blur = min(0.05 * abs(primal.objective - value), 1e-4 * abs(value)) + 0.1 * self.allowance(value)
        rate = max(price, 1e-300)
        edge = self._edge(y, 1.0, -max(room, 0.0) / rate, seed, max_steps, blur / rate if persist else None)
        if not math.isfinite(edge.lower):
            return None
        deficit, facts = max(-edge.lower, 0.0), self.oracle.facts
        if facts.trace_bound is None and facts.cost_floor is not None:
            shrink = facts.cost_floor / (facts.cost_floor + deficit)
            return Dual(shrink * linear - shrink**2 * quadratic + self.oracle.offset, shrink, None, edge)
        return Dual(value - price * deficit, 1.0, assumed if deficit else None, edge)

    def infeasibility_proof(self, y: Array, seed: Seed) -> Array | None:
        """y, less its part on penalty rows and scaled to b'y = 1, if that proves infeasibility."""
        if self.oracle.facts.has_penalties:
            y = np.where(self.oracle.sides().softness > 0, 0.0, y)
        if not self.proves_infeasible(y, seed):
            return None
        y /= self.oracle.dual_terms(y)[0]
        return y

    def proves_infeasible(self, y: Array, seed: Seed) -> bool:
        """Whether b'y > 0 and A'y is negative semidefinite, so that no X can meet the hard constraints."""
        linear, quadratic, signs_right = self.oracle.dual_terms(y)
        if not (signs_right and quadratic == 0 and 0 < linear < math.inf):
            return False
        # A feasible X would have b'y <= <A'y, X> <= -least eigenvalue of (-A'y) times tr X.
        implied = self.oracle.facts.trace_bound
        trace = self._rhs_unit / RAY_TOLERANCE if implied is None else max(implied * (1 + 1e-6), 1e-300)
        if linear <= 1e-12 * self.oracle.facts.rhs_norm * math.sqrt(self.oracle.dot(y, y)):
            return False  # b'y is positive by rounding alone.
        return self._edge(y, 0.0, -linear / trace, seed, 2000, None).lower > -linear / trace

    def ray_error(self, ray: Array) -> float:
        """For D = ray ray': the violation of A(D) = 0 for each unit by which <C, D> < 0, both normalised."""
        oracle = self.oracle
        with oracle.homogeneous():
            sums = oracle.evaluate(ray)
        descent = -sums.cost / (oracle.facts.cost_norm or 1.0)
        return math.sqrt(sums.scaled_violation) / descent if descent > 1e-12 * oracle.blocks.dot(ray, ray) else math.inf
