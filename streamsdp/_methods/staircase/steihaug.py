"""Truncated conjugate gradients in a trust region, whose norm is that of the preconditioner."""

import math
from collections.abc import Callable
from typing import NamedTuple

from streamsdp._linalg.blocks import Blocks, aligned, aligned_copy
from streamsdp._types import Array


class Step(NamedTuple):
    block: Array
    gain: float
    length: float
    at_edge: bool


def steihaug(
    blocks: Blocks,
    gradient: Array,
    hessian: Callable[[Array, Array], None],
    precondition: Callable[[Array], None],
    radius: float,
    reduction: float,
    max_steps: int,
) -> Step:
    residual, step, direction = aligned_copy(gradient), aligned(*gradient.shape), aligned(*gradient.shape)
    precondition(work := aligned_copy(gradient))
    size = first = direction_square = blocks.dot(residual, work)
    square = mixed = gain = beta = 0.0
    for _ in range(max_steps):
        if not size > reduction**2 * max(first, 0):
            break
        blocks.combine(-1.0, work, beta, direction)
        hessian(direction, work)
        curvature = blocks.dot(direction, work)
        reach = (math.sqrt(mixed**2 + direction_square * (radius**2 - square)) - mixed) / direction_square
        alpha = min(size / curvature, reach) if curvature > 0 else reach
        blocks.combine(alpha, direction, 1.0, step)
        gain += alpha * (size - alpha * curvature / 2)
        square += alpha * (2 * mixed + alpha * direction_square)
        if alpha == reach:
            return Step(step, gain, radius, True)
        blocks.combine(alpha, work, 1.0, residual)
        work[...] = residual
        precondition(work)
        earlier, size = size, blocks.dot(residual, work)
        beta = size / earlier
        mixed, direction_square = beta * (mixed + alpha * direction_square), size + beta**2 * direction_square
    return Step(step, gain, math.sqrt(square), False)
