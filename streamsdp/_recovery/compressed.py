"""The problem restricted to X = V S V', and the two small SDPs over S that recover a primal point."""

import math
from collections.abc import Callable

import numpy as np

from streamsdp._data.data import Sides
from streamsdp._linalg.blocks import aligned
from streamsdp._operators.oracle import Oracle
from streamsdp._store.mapped import fill
from streamsdp._types import Array

_REVIEW = 20
#: Is shown S and its violation after each step, and returns whether to stop.
Watch = Callable[[Array, float], bool]


def project_psd(S: Array) -> Array:
    values, vectors = np.linalg.eigh(S)
    return np.asarray((vectors * np.maximum(values, 0)) @ vectors.T)


class Compressed:
    """A_V(S) = A(V S V') and its adjoint, one pass each. The m x r^2 matrix is never formed.

    V is the first `rank` columns of a block. The others ride along, which spares a copy.
    """

    def __init__(self, oracle: Oracle, block: Array, rank: int, y: Array) -> None:
        self.oracle, self._block, self.rank, self._y = oracle, block, rank, y
        self._scratch = aligned(*block.shape)

    def apply(self, S: Array) -> Array:
        padded = np.pad(S, (0, self._block.shape[1] - self.rank))
        return self.oracle.measure(self.oracle.session.blocks.times(self._block, padded, self._scratch), self._block)

    def _compress(self, product: Array) -> Array:
        small = self.oracle.session.blocks.gram(self._block, product)[: self.rank, : self.rank]
        return np.asarray((small + small.T) / 2)

    def adjoint(self, w: Array) -> Array:
        self._scratch.fill(0)
        return self._compress(self.oracle.adjoint(w, self._block, self._scratch))

    def cost(self) -> Array:
        return self._compress(self.oracle.cost(self._block, self._scratch))

    def _excess(self, values: Array, place: slice, sides: Sides, out: Array | None) -> Array:
        # At the optimum a penalty row has the value b - s y, so that is what it is asked to meet.
        wanted = sides.rhs - sides.softness * self._y[place] if self.oracle.facts.has_penalties else sides.rhs
        excess = np.subtract(values[place], wanted, out=out)
        if self.oracle.facts.has_inequalities:
            excess[sides.sense * excess > 0] = 0
        return np.asarray(excess)

    def to_violation(self, values: Array) -> Array:
        """In place, from A(X) to A(X) - b, less what the inequalities allow."""
        with self.oracle.session.group.together():
            for place, sides in self.oracle.data.side_batches():
                self._excess(values, place, sides, values[place])
        return values

    def misfit(self, values: Array) -> float:
        """The length of that violation."""
        squares = 0.0
        with self.oracle.session.group.together():
            for place, sides in self.oracle.data.side_batches():
                squares += float((excess := self._excess(values, place, sides, None)) @ excess)
        return math.sqrt(self.oracle.session.group.total(squares))

    def length(self, vector: Array) -> float:
        return math.sqrt(self.oracle.data.vectors.dot(vector, vector))

    def squared_norm(self, rng: np.random.Generator, steps: int) -> float:
        """|A_V|^2 from below, by power iteration."""
        S, estimate = (np.eye(self.rank) + 0.3 * rng.standard_normal((self.rank, self.rank)) / self.rank**0.5, 0.0)
        for _ in range(steps):
            S = self.adjoint(self.apply((S + S.T) / np.linalg.norm(S + S.T)))
            estimate = float(np.linalg.norm(S))
            if not estimate:
                break
        return estimate or 1.0


def min_feas(
    problem: Compressed, start: Array, norm: float, accuracy: float, max_steps: int, watch: Watch
) -> tuple[Array, float]:
    """MinFeasSDP: the S >= 0 of least violation, and that violation, by accelerated projected gradient.

    `norm` estimates |A_V|^2. It stops once the violation falls by less than `accuracy`, relatively, in 20 steps.
    """
    S = previous = start
    values = problem.apply(S)
    earlier, vectors = problem.oracle.data.vectors.copy(values), problem.oracle.data.vectors
    momentum, lipschitz = 1.0, 1.05 * norm
    violation = reviewed = problem.misfit(values)
    for step in range(1, max_steps + 1):
        following = (1 + math.sqrt(1 + 4 * momentum**2)) / 2
        weight = (momentum - 1) / following
        # A_V is linear, so the extrapolated point costs no pass.
        point, point_values = S + weight * (S - previous), vectors.combine(1 + weight, values, -weight, earlier)
        new = project_psd(point - problem.adjoint(problem.to_violation(vectors.copy(point_values))) / lipschitz)
        earlier, values = values, problem.apply(new)
        change = problem.length(vectors.combine(1.0, values, -1.0, point_values))
        moved = float(np.vdot(new - point, new - point))
        if change**2 > lipschitz * moved > 1e-24 * lipschitz * np.vdot(new, new):
            lipschitz, momentum, previous = 1.5 * lipschitz, 1.0, S  # The estimate was too low.
            fill(values, [earlier])
            continue
        momentum = 1.0 if np.vdot(point - new, new - S) > 0 else following  # Restart where it points uphill.
        previous, S = S, new
        violation = problem.misfit(values)
        if watch(S, violation):
            break
        if step % _REVIEW == 0:
            if abs(reviewed - violation) <= accuracy * violation or violation <= 1e-14 * problem.oracle.facts.rhs_norm:
                break
            reviewed = violation
    return S, violation


def min_obj(
    problem: Compressed,
    start: Array,
    y: Array,
    delta: float,
    norm: float,
    accuracy: float,
    max_steps: int,
    watch: Watch,
) -> Array:
    """MinObjSDP: the S >= 0 of least cost with violation at most `delta`, by Chambolle-Pock.

    `start` must meet that limit, and so does the result. y gives the first multipliers.
    """
    cost, length, vectors = problem.cost(), problem.length, problem.oracle.data.vectors
    S, w = start, vectors.scale(vectors.copy(y), -1.0)
    leading = vectors.copy(values := problem.apply(S))
    start_violation = problem.misfit(values)
    # The ratio of the two step sizes; it follows how far each side moves, as in restarted PDHG.
    balance = (length(w) or float(np.linalg.norm(cost)) or 1.0) / (float(np.linalg.norm(S)) or 1.0)
    marks, step_size = (S, w), 0.9 / math.sqrt(norm)
    review, objective = _REVIEW, float(np.vdot(cost, S))
    for step in range(1, max_steps + 1):
        sigma, tau = step_size * balance, step_size / balance
        w = problem.to_violation(vectors.combine(1 / sigma, w, 1.0, leading))
        vectors.scale(w, sigma * max(0.0, 1 - delta / (length(w) or 1.0)))
        slack = cost + problem.adjoint(w)
        S = project_psd(S - tau * slack)
        leading, values = values, problem.apply(S)
        vectors.combine(2.0, values, -1.0, leading)
        if watch(start, start_violation):
            break
        if step < review:
            continue
        review += max(_REVIEW, step // 5)
        objective, before = float(np.vdot(cost, S)), objective
        size = accuracy * (abs(objective) + 1e-3 * np.linalg.norm(cost) * np.linalg.norm(S))
        dual_error = max(0.0, -np.linalg.eigvalsh(slack)[0]) * np.trace(S) + abs(np.vdot(slack, S))
        excess = abs(problem.misfit(values) - delta) * length(w)
        if max(abs(objective - before), dual_error, excess) <= size:
            break
        moved = float(np.linalg.norm(S - marks[0])), length(vectors.combine(1.0, w, -1.0, marks[1]))
        if min(moved) > 0:
            balance *= min(4.0, max(0.25, math.sqrt(moved[1] / moved[0] / balance)))
        marks = (S, w)
    # The iterates reach the limit from outside. The violation is convex, so a step toward `start` restores it.
    violation = problem.misfit(values)
    back = (violation - delta) / (violation - start_violation) if violation > max(delta, start_violation) else 0.0
    return np.asarray(S + min(back, 1.0) * (start - S))
