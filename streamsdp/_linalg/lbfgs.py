"""Search directions for smooth minimisation over blocks, and the exact step along a quartic."""

import math
from collections import deque
from collections.abc import Callable

import numpy as np

from streamsdp._linalg.blocks import Blocks
from streamsdp._types import Array

#: Replaces its argument by a positive definite approximation of the inverse Hessian times it.
Preconditioner = Callable[[Array], None]


class Lbfgs:
    """The limited-memory BFGS approximation of the inverse Hessian, on top of a preconditioner."""

    def __init__(self, blocks: Blocks, history: int, precondition: Preconditioner, scale: float | None) -> None:
        self._blocks, self._precondition = blocks, precondition
        self._pairs: deque[tuple[Array, Array, float]] = deque()
        self._history = history
        #: The factor on the preconditioner that the last step measured; None before the first.
        self.scale = scale

    def remember(self, step: Array, change: Array, spare: Array) -> tuple[Array, Array] | None:
        """Take over a step and the change of the gradient along it. Returns two arrays it no longer needs."""
        curvature = self._blocks.dot(step, change)
        spare[...] = change
        self._precondition(spare)
        size = self._blocks.dot(change, spare)
        if not (curvature > 0 and size > 0):
            return step, change
        self.scale = curvature / size
        self._pairs.append((step, change, curvature))
        return self._pairs.popleft()[:2] if len(self._pairs) > self._history else None

    def direction(self, gradient: Array, out: Array) -> float:
        """Set `out` to the quasi-Newton step by the two-loop recursion; returns its slope <gradient, out>."""
        combine, pairs = self._blocks.combine, self._pairs
        np.negative(gradient, out=out)
        # Each update also returns the inner product that the next one needs.
        inner, weights = self._blocks.dot(pairs[-1][0], out) if pairs else 0.0, []
        for index in reversed(range(len(pairs))):
            weights.append(inner / pairs[index][2])
            inner = combine(-weights[-1], pairs[index][1], 1.0, out, pairs[index - 1][0] if index else out)
        self._precondition(out)
        inner = combine(0.0, out, self.scale or 1.0, out, pairs[0][1] if pairs else gradient)
        for index, (step, _, curvature) in enumerate(pairs):
            probe = pairs[index + 1][1] if index + 1 < len(pairs) else gradient
            inner = combine(weights.pop() - inner / curvature, step, 1.0, out, probe)
        return inner


def minimise_quartic(coefficients: Array) -> float:
    """The t >= 0 that minimises c1 t + c2 t^2 + c3 t^3 + c4 t^4; infinite if it falls for ever."""
    c1, c2, c3, c4 = coefficients.tolist()
    if not math.isfinite(c1 + c2 + c3 + c4):
        return 0.0
    leading = next((c for c in (c4, c3, c2, c1) if c), 0.0)
    if leading < 0:
        return math.inf
    with np.errstate(all="ignore"):
        monic = np.array([3 * c3, 2 * c2, c1]) / (4 * c4)
    candidates = [-c1 / (2 * c2)] if c2 > 0 else []  # Accurate where the higher terms are tiny.
    if np.isfinite(monic).all():
        companion = np.array([-monic, [1, 0, 0], [0, 1, 0]])
        candidates += np.linalg.eigvals(companion).real.tolist()
    return min([0.0, *(t for t in candidates if t > 0)], key=lambda t: t * (c1 + t * (c2 + t * (c3 + t * c4))))
