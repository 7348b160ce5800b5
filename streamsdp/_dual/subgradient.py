"""The paper's dual methods: subgradient steps on g(y) = -b'y + alpha max(-lambda_min(Z(y)), 0).

They hold a few m-vectors and n-vectors, and no factor. The run is cut into epochs of doubling length. Each
starts from the last one's average, with the distance that it covered as the diameter D that the step sizes
need; so nothing has to be tuned. The driver recovers a primal point at the end of each epoch.
"""

import math

import numpy as np

from streamsdp._certificate import Dual, Primal
from streamsdp._dual.method import Context, Method, Report, State, Status
from streamsdp._linalg.lanczos import lowest_eigenvector
from streamsdp._types import Array

#: The m-vectors held at once, temporaries included.
DUAL_VECTORS = 9
_FIRST_EPOCH = 16
# The eigenvector is a block of this width, of unit Frobenius norm: a mean of several low eigenvectors. On large
# graphs each of them sits on a few rows, and their mean is a far less noisy subgradient for little more work.
_WIDTH, _LANCZOS_STEPS = 8, 16
_VECTORS = ("origin", "leader", "follower", "average")
_NUMBERS = ("_alpha", "_diameter", "_epoch_start", "_epoch_length", "_squares", "_weights", "_active")


def basis_bytes(n: int) -> int:
    """Lanczos keeps its basis where that is small, and otherwise runs twice."""
    size = 8 * n * _WIDTH * _LANCZOS_STEPS
    return size if size <= 128e6 else 0


class Subgradient(Method):
    """AdaGrad with one step size: y -= D g / sqrt(2 sum |g|^2). The other two vary `_step`."""

    name = "adagrad"
    has_factor = False

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._sides = self.oracle.sides()
        self._origin = self._leader = self._follower = self._average = np.zeros(0)
        self._vector = context.rng(0).standard_normal((self.oracle.n, _WIDTH))
        self._vector /= np.linalg.norm(self._vector)
        self._basis = np.empty((_LANCZOS_STEPS, self._vector.size)) if basis_bytes(self.oracle.n) else None
        self._known_trace = self.oracle.facts.trace_bound or context.certifier.given_trace
        self._alpha = self._diameter = 1.0
        self._epoch_start, self._epoch_length = 0, _FIRST_EPOCH
        self._squares = self._weights = self._active = 0.0

    @property
    def rank(self) -> int:
        return 0

    def start(self, factor: Array | None, y: Array | None) -> None:
        facts = self.oracle.facts
        origin = self.oracle.starting_dual() if y is None else y
        self.oracle.project_signs(origin)
        trace = self._known_trace or 2 * self._trace_guess()
        self._alpha = 1.1 * trace
        # Moving y this far along b changes the dual value as much as the present eigenvalue can.
        least = lowest_eigenvector(self.oracle.slack(origin), self._vector, _LANCZOS_STEPS, self._basis)[0]
        scale = abs(least) if y is not None or least else facts.cost_norm / math.sqrt(self.oracle.n)
        self._diameter = scale * trace / (facts.rhs_norm or 1.0) or 1.0
        self._restart(origin)

    def _trace_guess(self) -> float:
        """A lower bound on tr X*: |b|^2 = <A'b, X*> is at most the top eigenvalue of A'b times tr X*."""
        Z = self.oracle.slack(np.array(self._sides.rhs), 0.0)
        top = -lowest_eigenvector(Z, self._vector, _LANCZOS_STEPS, self._basis)[0]
        return self.oracle.facts.rhs_norm**2 / top if top > 0 else 1.0

    def _restart(self, origin: Array) -> None:
        self._origin, self._leader, self._follower, self._average = (origin.copy() for _ in _VECTORS)
        self._squares = self._weights = self._active = 0.0
        self._epoch_start = self.iterations

    def _subgradient(self, y: Array) -> tuple[Array, float, bool]:
        """A subgradient of g at y, its squared norm, and whether the penalty is active there."""
        # Noise in the warm start lets Lanczos see eigenvectors that the last one was orthogonal to.
        noise = self.context.rng(1, self.iterations).standard_normal(self._vector.shape)
        start = self._vector + 0.2 / math.sqrt(noise.size) * noise
        least, vector = lowest_eigenvector(self.oracle.slack(y), start, _LANCZOS_STEPS, self._basis)
        gradient = self._alpha * self.oracle.measure(vector, vector) if least < 0 else np.zeros(len(y))
        gradient -= self._sides.rhs
        if self.oracle.facts.has_penalties:
            gradient += self._sides.softness * y
        self._vector = vector
        return gradient, self.oracle.dot(gradient, gradient) or 1e-300, least < 0

    def _move(self, y: Array, step: float, gradient: Array) -> None:
        self.blocks.combine(-step, gradient, 1.0, y)
        if self.oracle.facts.has_inequalities:
            y[self._sides.sense * y < 0] = 0

    def _record(self, y: Array, weight: float, active: bool) -> None:
        self._weights += weight
        self._active += weight * active
        self.blocks.combine(weight / self._weights, y, 1 - weight / self._weights, self._average)

    def _step(self, t: int) -> None:
        gradient, square, active = self._subgradient(self._leader)
        self._squares += square
        self._move(self._leader, self._diameter / math.sqrt(2 * self._squares), gradient)
        self._record(self._leader, t + 1.0, active)

    def advance(self, limit: int) -> Report:
        if self.iterations == self._epoch_start + self._epoch_length:
            self._next_epoch()
        self._step(self.iterations - self._epoch_start)
        self.iterations += 1
        return Report(ready=self.iterations == self._epoch_start + self._epoch_length)

    def _next_epoch(self) -> None:
        moved = self._average - self._origin
        distance = math.sqrt(self.oracle.dot(moved, moved))
        # At a solution the penalty is active for the share tr X* / alpha of the steps.
        if self._known_trace is None and self._active > 0.8 * self._weights and self._alpha < 1e30:
            self._alpha, self.searched_trace = 2 * self._alpha, None
        else:
            self.searched_trace = None if self._known_trace else self._alpha
            self._epoch_length = 2 * self._epoch_length
        self._diameter = min(4 * self._diameter, max(self._diameter / 4, distance))
        self._restart(self._average)

    def candidate(self) -> tuple[None, Array]:
        return None, self._average

    def learn(self, primal: Primal, dual: Dual | None) -> Status | None:
        return None

    def state(self) -> State:
        numbers = {name.lstrip("_"): getattr(self, name) for name in (*_NUMBERS, "searched_trace")}
        return State(numbers, {"vector": self._vector}, {name: getattr(self, f"_{name}") for name in _VECTORS})

    @staticmethod
    def point_of(state: State) -> tuple[None, Array]:
        return None, state.vectors["average"]

    def restore(self, state: State) -> None:
        for name in (*_NUMBERS, "searched_trace"):
            setattr(self, name, state.numbers[name.lstrip("_")])
        for name in _VECTORS:
            setattr(self, f"_{name}", state.vectors[name])
        self._vector = state.blocks["vector"]


class AdaNgd(Subgradient):
    """AdaNGD with k = 1: normalised steps D g / (|g| sqrt(2 t)), averaged with weights 1 / |g|."""

    name = "adangd"

    def _step(self, t: int) -> None:
        gradient, square, active = self._subgradient(self._leader)
        self._record(self._leader, (t + 1.0) / math.sqrt(square), active)
        self._move(self._leader, self._diameter / math.sqrt(2 * (t + 1) * square), gradient)


class AcceleGrad(Subgradient):
    """AcceleGrad: a leader with long steps and a follower with short ones, coupled linearly."""

    name = "accelegrad"

    def _step(self, t: int) -> None:
        weight = max(1.0, (t + 1) / 4)
        point = self._follower + (self._leader - self._follower) / weight
        gradient, square, active = self._subgradient(point)
        self._squares += weight**2 * square
        # With the 2 of the analysis, noise alone would carry the average further than D, and D would grow for ever.
        step = 0.6 * self._diameter / math.sqrt(self._squares)
        self._move(self._leader, weight * step, gradient)
        # The leader stays in the ball of radius 2 D around the origin.
        offset = self._leader - self._origin
        if (distance := math.sqrt(self.oracle.dot(offset, offset))) > 2 * self._diameter:
            self.blocks.combine(2 * self._diameter / distance - 1, offset, 1.0, self._leader)
        self._move(point, step, gradient)
        self._follower = point
        self._record(point, weight, active)


SUBGRADIENT_CLASSES = {method.name: method for method in (AcceleGrad, Subgradient, AdaNgd)}
