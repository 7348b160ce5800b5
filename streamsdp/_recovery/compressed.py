"""The problem restricted to X = V S V', and the two small SDPs over S that recover a primal point."""

import math

import numpy as np

from streamsdp._linalg.blocks import aligned
from streamsdp._problem.oracle import Oracle
from streamsdp._store.mapped import runs
from streamsdp._types import Array

_REVIEW = 20


def project_psd(S: Array) -> Array:
    values, vectors = np.linalg.eigh(S)
    return np.asarray((vectors * np.maximum(values, 0)) @ vectors.T)


class Compressed:
    """A_V(S) = A(V S V') and its adjoint, one pass each. The m x r^2 matrix is never formed."""

    def __init__(self, oracle: Oracle, V: Array, y: Array) -> None:
        self.oracle, self.V, self.rank = oracle, V, V.shape[1]
        self._scratch = aligned(*V.shape)
        self._y = y

    def apply(self, S: Array) -> Array:
        return self.oracle.measure(self.oracle.blocks.times(self.V, S, self._scratch), self.V)

    def _compress(self, product: Array) -> Array:
        small = self.oracle.blocks.gram(self.V, product)
        return np.asarray((small + small.T) / 2)

    def adjoint(self, w: Array) -> Array:
        return self._compress(self.oracle.adjoint(w, self.V))

    def cost(self) -> Array:
        return self._compress(self.oracle.cost(self.V))

    def violation(self, values: Array) -> Array:
        """A(X) - b, less what the inequalities allow."""
        oracle, out = self.oracle, self.oracle.vectors.new()
        with oracle.group.together():
            for place, (rhs, sense, softness) in oracle.side_batches():
                # At the optimum a penalty row has the value b - s y, so that is what it is asked to meet.
                wanted = rhs - softness * self._y[place] if oracle.facts.has_penalties else rhs
                excess = np.subtract(values[place], wanted, out=out[place])
                if oracle.facts.has_inequalities:
                    excess[sense * excess > 0] = 0
        return out

    def combine(self, a: float, first: Array, b: float, second: Array) -> Array:
        """a first + b second, for m-vectors."""
        return self.oracle.vectors.compute(lambda x, y: a * x + b * y, first, second)

    def distance(self, first: Array, second: Array) -> float:
        squares = sum(float(np.square(first[run] - second[run]).sum()) for run in runs(first, second))
        return math.sqrt(self.oracle.group.total(squares))

    def length(self, vector: Array) -> float:
        return math.sqrt(self.oracle.dot(vector, vector))

    def squared_norm(self, rng: np.random.Generator, steps: int) -> float:
        """|A_V|^2 from below, by power iteration."""
        S, estimate = (np.eye(self.rank) + 0.3 * rng.standard_normal((self.rank, self.rank)) / self.rank**0.5, 0.0)
        for _ in range(steps):
            S = self.adjoint(self.apply((S + S.T) / np.linalg.norm(S + S.T)))
            estimate = float(np.linalg.norm(S))
            if not estimate:
                break
        return estimate or 1.0


def min_feas(problem: Compressed, start: Array, norm: float, accuracy: float, max_steps: int) -> tuple[Array, float]:
    """MinFeasSDP: the S >= 0 of least violation, and that violation, by accelerated projected gradient.

    `norm` estimates |A_V|^2. It stops once the violation falls by less than `accuracy`, relatively, in 20 steps.
    """
    S = previous = start
    values = earlier = problem.apply(S)
    momentum, lipschitz = 1.0, 1.05 * norm
    violation = reviewed = problem.length(problem.violation(values))
    for step in range(1, max_steps + 1):
        following = (1 + math.sqrt(1 + 4 * momentum**2)) / 2
        weight = (momentum - 1) / following
        # A_V is linear, so the extrapolated point costs no pass.
        point, point_values = S + weight * (S - previous), problem.combine(1 + weight, values, -weight, earlier)
        earlier = values
        new = project_psd(point - problem.adjoint(problem.violation(point_values)) / lipschitz)
        values = problem.apply(new)
        moved = float(np.vdot(new - point, new - point))
        if problem.distance(values, point_values) ** 2 > lipschitz * moved > 1e-24 * lipschitz * np.vdot(new, new):
            lipschitz, momentum, previous, values = (1.5 * lipschitz, 1.0, S, earlier)  # The estimate was too low.
            continue
        momentum = 1.0 if np.vdot(point - new, new - S) > 0 else following  # Restart where it points uphill.
        previous, S = S, new
        violation = problem.length(problem.violation(values))
        if step % _REVIEW == 0:
            if abs(reviewed - violation) <= accuracy * violation or violation <= 1e-14 * problem.oracle.facts.rhs_norm:
                break
            reviewed = violation
    return S, violation


def min_obj(
    problem: Compressed, start: Array, y: Array, delta: float, norm: float, accuracy: float, max_steps: int
) -> Array:
    """MinObjSDP: the S >= 0 of least cost with violation at most `delta`, by Chambolle-Pock.

    `start` must meet that limit, and so does the result. y gives the first multipliers.
    """
    cost, length, vectors = problem.cost(), problem.length, problem.oracle.vectors
    S, w = start, vectors.compute(np.negative, y)
    values = leading = problem.apply(S)
    start_violation = length(problem.violation(values))
    # The ratio of the two step sizes; it follows how far each side moves, as in restarted PDHG.
    balance = (length(w) or float(np.linalg.norm(cost)) or 1.0) / (float(np.linalg.norm(S)) or 1.0)
    marks, step_size = (S, w), 0.9 / math.sqrt(norm)
    review, objective = _REVIEW, float(np.vdot(cost, S))
    for step in range(1, max_steps + 1):
        sigma, tau = step_size * balance, step_size / balance
        w = problem.violation(problem.combine(1 / sigma, w, 1.0, leading))
        vectors.scale(w, sigma * max(0.0, 1 - delta / (length(w) or 1.0)))
        slack = cost + problem.adjoint(w)
        S = project_psd(S - tau * slack)
        leading, values = values, problem.apply(S)
        leading = problem.combine(2.0, values, -1.0, leading)
        if step < review:
            continue
        review += max(_REVIEW, step // 5)
        objective, before = float(np.vdot(cost, S)), objective
        size = accuracy * (abs(objective) + 1e-3 * np.linalg.norm(cost) * np.linalg.norm(S))
        dual_error = max(0.0, -np.linalg.eigvalsh(slack)[0]) * np.trace(S) + abs(np.vdot(slack, S))
        excess = abs(length(problem.violation(values)) - delta) * length(w)
        if max(abs(objective - before), dual_error, excess) <= size:
            break
        moved = float(np.linalg.norm(S - marks[0])), problem.distance(w, marks[1])
        if min(moved) > 0:
            balance *= min(4.0, max(0.25, math.sqrt(moved[1] / moved[0] / balance)))
        marks = (S, w)
    # The iterates reach the limit from outside. The violation is convex, so a step toward `start` restores it.
    violation = length(problem.violation(values))
    back = (violation - delta) / (violation - start_violation) if violation > max(delta, start_violation) else 0.0
    return np.asarray(S + min(back, 1.0) * (start - S))
