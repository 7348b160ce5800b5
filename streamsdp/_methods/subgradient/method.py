"""The paper's dual methods: subgradient steps on g(y) = -b'y + alpha max(-lambda_min(Z(y)), 0).

They hold a few m-vectors and n-vectors, and no factor. The run is cut into epochs of doubling length, each of
which starts from the last one's average. The driver recovers a primal point at the end of each.

The step sizes need a diameter D, which adapts. An average that has moved by more than D was held back by the
steps, and one that has moved by much less was circling the solution; so D is steered by that ratio.
"""

import math
from dataclasses import asdict, dataclass
from typing import NamedTuple

import numpy as np

from streamsdp._kernels.rows import scale_rows
from streamsdp._linalg.lanczos import lowest_eigenvector, spectrum_ends
from streamsdp._linalg.operator import DENSE_ORDER
from streamsdp._methods.method import Context, Method, Report, Sizes, State
from streamsdp._methods.subgradient.tuning import DUAL
from streamsdp._types import Array

_VECTORS = ("origin", "leader", "follower", "average")


def _width(rank: int) -> int:
    return DUAL.wide if rank >= DUAL.wide else DUAL.width


class _Sample(NamedTuple):
    """g at one point."""

    gradient: Array
    squared_norm: float
    value: float
    #: Whether the penalty is active.
    active: bool


@dataclass
class _Epoch:
    alpha: float = 1.0
    diameter: float = 1.0
    start: int = 0
    length: int = 16
    #: g at the origin.
    first_value: float = 0.0
    #: Sums over the steps: what the step size adapts to; the weights; and with those, g and `active`.
    squares: float = 0.0
    weights: float = 0.0
    values: float = 0.0
    active: float = 0.0
    #: g at the average, and the least eigenvalue there, once the epoch has ended.
    outcome: list[float] | None = None


class AdaGrad(Method):
    """AdaGrad with one step size: y -= D g / sqrt(2 sum |g|^2). The other two vary `_step`."""

    name = "adagrad"
    has_factor = False

    @classmethod
    def memory(cls, sizes: Sizes, rank: int) -> float:
        return DUAL.vectors * sizes.vector + 8 * DUAL.blocks * _width(rank) * sizes.n + sizes.blocks(0, rank)

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._sides = self.oracle.data.sides()
        self._origin = self._leader = self._follower = self._average = np.zeros(0)
        self._fixed = self.oracle.structure.fixed_diagonal if self.oracle.n > DENSE_ORDER else None
        width = _width(min(context.max_rank, context.recovery_rank or context.max_rank)) if self._fixed else DUAL.width
        self._vector = context.rng(0).standard_normal((self.oracle.n, width))
        self._vector /= np.linalg.norm(self._vector)
        self._basis: Array | None = None
        self._known_trace = self.oracle.facts.trace_bound or context.certifier.given_trace
        self._epoch = _Epoch()

    @property
    def rank(self) -> int:
        return 0

    @property
    def spans_solution(self) -> bool:
        return self._vector.shape[1] == DUAL.wide

    def _clipping(self, vector: Array, most: float) -> Array:
        """The factors that leave no row of an eigenvector over `most` times the square that a fixed diagonal asks for.

        Else it shrinks onto the few rows of the least eigenvalue. A step then throws those off, and mends no others.
        """
        if not self._fixed:
            return np.ones(self.oracle.n)
        limits = most / self._fixed.values.sum() * self._fixed.values
        return np.asarray(np.sqrt(np.minimum(limits / np.maximum(np.einsum("ij,ij->i", vector, vector), 1e-300), 1.0)))

    def _least(self, y: Array, cost: float = 1.0, steps: int = DUAL.lanczos_steps) -> tuple[float, Array]:
        """Lanczos keeps its basis in the room that recovery has for its work, if it fits, and otherwise runs twice."""
        if self._basis is None or len(self._basis) < steps:
            self._basis = None
            fits = (2 * steps + DUAL.blocks) * self._vector.nbytes <= self.session.memory.free
            self._basis = np.empty((steps, self._vector.size)) if fits else None
        start = self.context.rng(1, self.iterations).random(self._vector.shape) - 0.5
        scale_rows(self._clipping(self._vector, 1.0), self._vector, 1.0, start, DUAL.noise / math.sqrt(start.size))
        return lowest_eigenvector(self.oracle.slack(y, cost), start, steps, self._basis)

    def _value(self, y: Array, least: float, alpha: float) -> float:
        linear, quadratic, _ = self.oracle.data.dual_terms(y)
        return quadratic - linear + alpha * max(-least, 0)

    def start(self, factor: Array | None, y: Array | None) -> None:
        facts = self.oracle.facts
        origin = self._first_y() if y is None else y
        self.oracle.data.project_signs(origin)
        trace = self._known_trace or 2 * self._trace_guess()
        # Moving y this far along b changes the dual value as much as the present eigenvalue can.
        least = self._least(origin)[0]
        scale = abs(least) or facts.cost_norm / math.sqrt(self.oracle.n)
        diameter = scale * trace / (facts.rhs_norm or 1.0) or 1.0
        self._restart(
            origin,
            _Epoch(
                DUAL.trace_margin * trace,
                diameter,
                self.iterations,
                first_value=self._value(origin, least, DUAL.trace_margin * trace),
            ),
        )

    def _first_y(self) -> Array:
        """Where each row is v X[i, i], the y that cancels the diagonal of C. Else 0."""
        oracle, ones = self.oracle, np.ones((self.oracle.n, 1))
        if not (oracle.facts.diagonal_only and oracle.stored.constraints.unit) or len(oracle.stored.term_owners):
            return np.zeros(len(oracle.data.share))
        squares = oracle.measure(ones, ones) ** 2
        return oracle.measure(ones * oracle.stored.cost.diagonal[:, None], ones) / np.where(squares > 0, squares, 1)

    def _trace_guess(self) -> float:
        """A lower bound on tr X*: |b|^2 = <A'b, X*> is at most the top eigenvalue of A'b times tr X*."""
        top = -self._least(np.array(self._sides.rhs), 0.0)[0]
        return self.oracle.facts.rhs_norm**2 / top if top > 0 else 1.0

    def _restart(self, origin: Array, epoch: _Epoch) -> None:
        self._origin, self._leader, self._follower, self._average = (origin.copy() for _ in _VECTORS)
        self._epoch = epoch

    def _sample(self, y: Array) -> _Sample:
        steps = min(max(round(DUAL.step_share * math.sqrt(self._epoch.length)), DUAL.least_steps), DUAL.lanczos_steps)
        least, vector = self._least(y, steps=steps)
        for _ in range(2 * bool(self._fixed)):  # The first time may leave little of its norm.
            vector *= self._clipping(vector, DUAL.longest)[:, None]
            vector /= self.blocks.norm(vector)
        gradient = self._epoch.alpha * self.oracle.measure(vector, vector) if least < 0 else np.zeros(len(y))
        gradient -= self._sides.rhs
        if self.oracle.facts.has_penalties:
            gradient += self._sides.softness * y
        self._vector = vector
        value = self._value(y, least, self._epoch.alpha)
        return _Sample(gradient, self.oracle.data.vectors.dot(gradient, gradient) or 1e-300, value, least < 0)

    def _move(self, y: Array, step: float, sample: _Sample) -> None:
        self.blocks.combine(-step, sample.gradient, 1.0, y)
        if self.oracle.facts.has_inequalities:
            y[self._sides.sense * y < 0] = 0

    def _record(self, y: Array, weight: float, sample: _Sample) -> None:
        epoch = self._epoch
        epoch.weights += weight
        epoch.values += weight * sample.value
        epoch.active += weight * sample.active
        self.blocks.combine(weight / epoch.weights, y, 1 - weight / epoch.weights, self._average)

    def _step(self, t: int) -> None:
        sample, epoch = self._sample(self._leader), self._epoch
        epoch.squares += sample.squared_norm
        self._record(self._leader, t + 1.0, sample)
        self._move(self._leader, epoch.diameter / math.sqrt(2 * epoch.squares), sample)

    def advance(self, limit: int) -> Report:
        if self._epoch.outcome:
            self._next_epoch(*self._epoch.outcome)
        epoch = self._epoch
        if self.iterations < epoch.start + epoch.length:
            self._step(self.iterations - epoch.start)
            self.iterations += 1
        if self.iterations == epoch.start + epoch.length:
            self._end_epoch()
        return Report(ready=epoch.outcome is not None)

    def _judge(self, y: Array) -> list[float]:
        """g and the least eigenvalue, more carefully than a step finds them: its warm start misses new ones."""
        steps = min(DUAL.lanczos_steps + self._epoch.length, 256)
        cold = spectrum_ends(self.oracle.slack(y), self.context.rng(2, self.iterations), steps)[0]
        least = min(cold, self._least(y)[0])
        return [self._value(y, least, self._epoch.alpha), least]

    def _end_epoch(self) -> None:
        """Move the average along b to the kink of g, where Z is singular. Averaging leaves it inside the cone."""
        outcome = self._judge(self._average)
        slope = self.oracle.data.vectors.dot(self.oracle.measure(self._vector, self._vector), self._sides.rhs)
        if slope > 0:
            moved = self._average + outcome[1] / slope * self._sides.rhs
            self.oracle.data.project_signs(moved)
            if (other := self._judge(moved))[0] < outcome[0]:
                self._average, outcome = moved, other
        self._epoch.outcome = outcome

    def _next_epoch(self, value: float, least: float) -> None:
        old, offset = self._epoch, self._average - self._origin
        progress, scatter = old.first_value - value, abs(old.values / old.weights - value)
        travel = self.oracle.data.vectors.dot(offset, offset) / old.diameter**2
        del offset
        change = max(DUAL.least_change, min(DUAL.travel_share * travel, DUAL.most_change) if progress > 0 else 0)
        new = _Epoch(old.alpha, change * old.diameter, self.iterations, 2 * old.length)
        too_low = self._known_trace is None and old.active > DUAL.too_active * old.weights and old.alpha < 1e30
        if too_low:
            new.alpha, new.length = 2 * old.alpha, old.length
        new.first_value = self._value(self._average, least, new.alpha)
        self.searched_trace = None if too_low or self._known_trace else new.alpha
        if progress < -scatter and not too_low:  # The steps were so long that the epoch is best forgotten.
            self._average, new.first_value = self._origin, old.first_value
        self._restart(self._average, new)

    def candidate(self) -> tuple[Array, Array]:
        """The factor is only the last block of eigenvectors. It stands for X where there is no time to recover one."""
        self._basis = None
        return math.sqrt(self._epoch.alpha / DUAL.trace_margin) * self._vector, self._average

    def state(self) -> State:
        numbers = {"epoch": asdict(self._epoch), "searched_trace": self.searched_trace}
        vectors = {name: getattr(self, f"_{name}") for name in _VECTORS}
        return State(numbers, {"vector": self._vector}, vectors, format_version=5 if self.spans_solution else 1)

    @staticmethod
    def point_of(state: State) -> tuple[None, Array]:
        return None, state.vectors["average"]

    def restore(self, state: State) -> None:
        self._epoch, self.searched_trace = _Epoch(**state.numbers["epoch"]), state.numbers["searched_trace"]
        self._origin, self._leader, self._follower, self._average = (state.vectors[name] for name in _VECTORS)
        self._vector = state.blocks["vector"]


class AdaNgd(AdaGrad):
    """AdaNGD with k = 1: normalised steps D g / (|g| sqrt(2 t)), averaged with weights 1 / |g|."""

    name = "adangd"

    def _step(self, t: int) -> None:
        sample = self._sample(self._leader)
        self._record(self._leader, (t + 1.0) / math.sqrt(sample.squared_norm), sample)
        self._move(self._leader, self._epoch.diameter / math.sqrt(2 * (t + 1) * sample.squared_norm), sample)


class AcceleGrad(AdaGrad):
    """AcceleGrad: a leader with long steps and a follower with short ones, coupled linearly."""

    name = "accelegrad"

    def _step(self, t: int) -> None:
        epoch = self._epoch
        # The warm-started eigenvector lags behind y, and with unbounded momentum that lag makes y oscillate.
        weight = min(max(1.0, (t + 1) / 4), math.sqrt(epoch.length) / 2)
        point = self._follower + (self._leader - self._follower) / weight
        sample = self._sample(point)
        epoch.squares += weight**2 * sample.squared_norm
        step = epoch.diameter / math.sqrt(epoch.squares)
        self._move(self._leader, weight * step, sample)
        # The leader is projected onto a ball around the origin.
        offset, radius = self._leader - self._origin, DUAL.leash * epoch.diameter
        if (distance := math.sqrt(self.oracle.data.vectors.dot(offset, offset))) > radius:
            self.blocks.combine(radius / distance - 1, offset, 1.0, self._leader)
        self._move(point, step, sample)
        self._follower = point
        self._record(point, weight, sample)
