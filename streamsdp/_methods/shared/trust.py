"""The trust-region method: a step within the region, the test of that step, and the region's next radius."""

import enum
import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

from streamsdp._linalg.blocks import Blocks, aligned
from streamsdp._linalg.lbfgs import Preconditioner
from streamsdp._types import Array

#: Without a radius, a step may be so many times as long as the preconditioned gradient.
_FIRST_RADIUS = 10.0
#: A step is taken if it gains this share of what the model predicts.
_ACCEPTED = 0.1
#: Below this share the region shrinks.
_POOR = 0.25
#: Above this share it grows.
_GOOD = 0.75
#: It grows twice as fast if the share is within this of 1.
_EXACT = 0.05
#: A step is shortened at most so often.
_BACKTRACKS = 20

Place = TypeVar("Place")


class Ending(enum.Enum):
    CONVERGED = enum.auto()
    BOUNDARY = enum.auto()
    OUT_OF_PRODUCTS = enum.auto()


class Step(NamedTuple):
    direction: Array
    #: <gradient, direction> and <direction, Hessian direction>.
    slope: float
    curvature: float
    #: In the norm of the preconditioner's inverse, as the radius is.
    length: float
    radius: float
    products: int
    ending: Ending

    def change(self, share: float = 1.0) -> float:
        """What the quadratic model predicts for this share of the step."""
        return share * (self.slope + 0.5 * share * self.curvature)

    def taken(
        self, move: Callable[[float], tuple[Place, float]], negligible: float = 0.0
    ) -> tuple[Place | None, float, float]:
        """Shorten the step until it gains enough, but not below a `negligible` gain.

        move(share) gives the new point and the change in the value. Returns the point or None, the share, and the gain.
        """
        share = 1.0
        for _ in range(_BACKTRACKS if self.slope < 0 else 0):
            new, change = move(share)
            if change < _ACCEPTED * self.change(share):
                return new, share, -change
            if -self.change(share) < negligible:
                break
            del new
            share *= 0.5 if _ACCEPTED * change < -self.change(share) else 0.25
        return None, share, 0.0

    def next_radius(self, share: float, change: float) -> float:
        """After this share of the step was taken, and changed the value by so much."""
        ratio = change / (self.change(share) or -1.0)
        if share < 1 or not ratio >= _POOR:
            return self.length * min(share, 0.5)
        if self.ending is not Ending.BOUNDARY:
            return min(self.radius, _FIRST_RADIUS * self.length)
        return self.radius * (4 if abs(ratio - 1) < _EXACT else 2 if ratio > _GOOD else 1)


def truncated_cg(
    hessian: Callable[[Array, Array], None],
    precondition: Preconditioner,
    gradient: Array,
    radius: float | None,
    blocks: Blocks,
    *,
    forcing: float,
    max_products: int,
) -> Step:
    """Steihaug and Toint's conjugate gradients for the quadratic model; hessian(D, out) sets `out`.

    It stops once the preconditioned residual has fallen by `forcing`, or on the boundary, to which it also follows
    a direction of negative curvature.
    """
    direction, residual, search, product = (aligned(gradient.size, 1).reshape(gradient.shape) for _ in range(4))
    blocks.combine(-1.0, gradient, 0.0, residual)
    search[...] = residual
    precondition(search)
    size = first = blocks.dot(residual, search)
    radius = radius or _FIRST_RADIUS * math.sqrt(max(size, 0.0))
    # The inner products of `direction` and `search` in the region's norm follow from recurrences.
    own, mixed, search_square = 0.0, 0.0, size
    products, ending = 0, Ending.CONVERGED
    while size > max(forcing**2 * first, 0):
        if products == max_products:
            ending = Ending.OUT_OF_PRODUCTS
            break
        hessian(search, product)
        products, curvature = products + 1, blocks.dot(search, product)
        step = size / curvature if curvature > 0 else math.inf
        reach = (math.sqrt(max(mixed * mixed + search_square * (radius * radius - own), 0.0)) - mixed) / search_square
        step, ending = (step, ending) if step < reach else (reach, Ending.BOUNDARY)
        blocks.combine(step, search, 1.0, direction)
        blocks.combine(-step, product, 1.0, residual)
        own += step * (2 * mixed + step * search_square)
        if ending is Ending.BOUNDARY:
            break
        product[...] = residual
        precondition(product)
        size, previous = blocks.dot(residual, product), size
        ratio = size / previous
        mixed, search_square = ratio * (mixed + step * search_square), size + ratio * ratio * search_square
        blocks.combine(1.0, product, ratio, search)
    slope = blocks.dot(gradient, direction)
    curvature = -slope - blocks.dot(residual, direction)
    return Step(direction, slope, curvature, math.sqrt(max(own, 0.0)), radius, products, ending)
