"""The short rounds' arithmetic on m-vectors."""

import math

from streamsdp._jit import numeric_kernel
from streamsdp._jit.intrinsics import at
from streamsdp._types import Array

#: Above this a bound on a multiplier stands for none. (Relaxed arithmetic must not meet an infinity times zero.)
_HUGE = 1e300


@numeric_kernel
def next_multipliers(
    sides: tuple[Array, ...],
    y: Array,
    penalties: Array,
    cost: float,
    margin: float,
    values: Array,
    u: Array,
    curvatures: Array,
    sums: Array,
) -> None:
    """The formula of _kernels/constraints.py, with any range for u and a penalty for each row, which may be 0.

    sides: (rhs, softness, lower, upper, norms). A finite end of the range is the price, times `cost`, of the slack that
    takes up a residual. `values` is A(X). `sums` gains those of `Sums` but the first; then the slacks' cost, u'A(X),
    and the size of the value's terms. A row counts as active in `curvatures` within `margin` of being so.
    """
    rhs, softness, lower, upper, norms = sides
    value = steps = violation = scaled = penalty = slackness = paid = product = size = 0.0
    for k in range(y.size):
        residual, s, p = at(rhs, k) - at(values, k), at(softness, k), at(penalties, k)
        low, high = at(lower, k), at(upper, k)
        low, high = cost * low if low > -_HUGE else low, cost * high if high < _HUGE else high
        curvature = p / (1 + p * s)
        free = curvature * (residual - s * at(y, k))
        step = min(max(free, low - at(y, k)), high - at(y, k))
        u[k] = new = min(max(at(y, k) + free, low), high)
        curvatures[k] = curvature if step == free or (low < high and (step - free) ** 2 <= margin * p) else 0.0
        moved = step * step / p if p > 0 else 0.0
        price = high if residual > 0 else low
        taken = math.fabs(price) < _HUGE
        square, bill = (0.0, price * residual) if taken else (residual * residual, 0.0)
        value += new * (residual - 0.5 * s * new) - 0.5 * moved - bill
        steps += moved
        violation += 0.0 if s > 0 else square
        scaled += 0.0 if s > 0 else square / at(norms, k)
        penalty += 0.5 * square / s if s > 0 else 0.0
        slackness += new * (residual - s * new) - bill
        paid += bill
        product += new * at(values, k)
        size += math.fabs(new) * (math.fabs(at(values, k)) + math.fabs(at(rhs, k)))
    for position, total in enumerate((value, steps, violation, scaled, penalty, slackness, paid, product, size)):
        sums[position] += total
