"""The step of a group of rows on the augmented Lagrangian, and the sorting of the constraints' entries into rows.

Each constraint has a line (w, c) in a table: w = y / penalty + b - <A, X> in its own units, and the penalty c, which is
negative for an inequality. It adds |c| w^2 / 2 to the objective, unless it is an inequality with w < 0, and its
multiplier is then |c| w. As rows move, w is kept up to date.

Row i has its entries of C first, and then its terms, in the order of their constraints. The terms (j, value) of one
constraint add up to its gradient g = sum of value R[j], and only the last of them has an owner: that constraint.
"""

import functools
import math
from typing import Any

import numpy as np

from streamsdp._jit import inlined, kernel
from streamsdp._jit.intrinsics import at, index_at, load, prefetch, store, total, zeros
from streamsdp._kernels.dense_factor import dense_pull, dense_push
from streamsdp._types import Array

#: Rows in the table of noise, a power of two.
NOISE_ROWS = 64
#: The w of a constraint that is left out. It is finite, as a checkpoint must be.
ASLEEP = -(2.0**100)
#: The most rows in a group; and the rows of work space for each: its start, direction, and the gradient of the cost.
MAX_GROUP, WORK = 8, 3
#: The columns of a row's numbers: C[i, i]; 1 / X[i, i] on a sphere, and else 0; and the least curvature to assume.
DIAGONAL, WEIGHT, FLOOR = range(3)
# A step that does not descend is shortened by this factor, at most so many times.
_SHORTER, _RETRIES = 0.4, 3


@inlined
def _penalty(table: Array, owner: int, zero: float) -> float:
    """|c|, or 0 for an inequality that is not active."""
    c = at(table, 2 * owner + 1)
    return abs(c) if (c > 0) | (at(table, 2 * owner) > 0) else zero


@functools.cache
def group_step(lanes: int, precision: str, factored: bool) -> Any:
    """For one width and dtype name."""
    real = np.dtype(precision).type
    zero, half, two, tiny = real(0), real(0.5), real(2), real(1e-30)
    noise_level = real(100 * np.finfo(real).eps ** 2)

    @inlined
    def gradient(row: int, span: Any, entries: Any, R: Array, table: Array) -> Any:
        """Of C off its diagonal, and of the constraints; the diagonal of the sum of c g g'; and -2 (A'y)[i, i]."""
        columns, values, owners, _, _ = entries
        low, middle, high = span
        ahead = min(entries[4], columns.size - high)
        cost, forces, squares, g = zeros(R, lanes), zeros(R, lanes), zeros(R, lanes), zeros(R, lanes)
        for entry in range(low, middle):
            prefetch(R, at(columns, entry + ahead) * lanes, lanes)
            cost = cost + at(values, entry) * load(R, at(columns, entry) * lanes, lanes)
        bend = own = zero
        for entry in range(middle, high):
            prefetch(R, at(columns, entry + ahead) * lanes, lanes)
            prefetch(table, 2 * at(owners, entry + ahead), 1)
            column = at(columns, entry)
            g = g + at(values, entry) * load(R, column * lanes, lanes)
            own += at(values, entry) if column == row else zero
            owner = at(owners, entry)
            if owner >= 0:
                c = _penalty(table, owner, zero)
                u = c * at(table, 2 * owner)
                forces, squares, bend = forces - u * g, squares + c * g * g, bend - u * own
                g, own = zeros(R, lanes), zero
        return cost + cost, forces, squares, bend

    @inlined
    def curvature(direction: Any, span: Any, entries: Any, R: Array, table: Array) -> Any:
        """The sum of c (g'direction)^2. The neighbours are in the cache by now."""
        columns, values, owners, _, _ = entries
        _, middle, high = span
        g, found = zeros(R, lanes), zero
        for entry in range(middle, high):
            g = g + at(values, entry) * load(R, at(columns, entry) * lanes, lanes)
            owner = at(owners, entry)
            if owner >= 0:
                slope = total(g * direction)
                found += _penalty(table, owner, zero) * slope * slope
                g = zeros(R, lanes)
        return found

    @inlined
    def move(row: int, step: Any, span: Any, entries: Any, R: Array, table: Array) -> Any:
        """Update w for this step of a row, which stands halfway. Returns the change of the constraints' terms."""
        columns, values, owners, _, _ = entries
        _, middle, high = span
        g, change = zeros(R, lanes), zero
        for entry in range(middle, high):
            g = g + at(values, entry) * load(R, at(columns, entry) * lanes, lanes)
            owner = at(owners, entry)
            if owner >= 0:
                rise = total(g * step)
                w, c = at(table, 2 * owner), at(table, 2 * owner + 1)
                table[np.uint32(owner), 0] = w - rise
                least = zero if c < 0 else real(-np.inf)
                before, after = max(w, least), max(w - rise, least)
                # The difference of the two would have lost its digits.
                change += abs(c) * (before + after) * (max(-rise, least - w) if w > least else after - before)
                g = zeros(R, lanes)
        return half * change

    @inlined
    def span_of(starts: Array, member: int, base: int) -> Any:
        return at(starts, 2 * member) - base, at(starts, 2 * member + 1) - base, at(starts, 2 * member + 2) - base

    @inlined
    def step(group: int, entries: Any, factor: Any, state: Any, terms: Any, numbers: Any, part: int) -> float:
        """A projected gradient step, as long as Newton's along it, times omega. Returns twice what that should gain.

        numbers: (the omega of a group on a sphere that no penalty holds; that of any other).
        terms: (the rows, group by group; the table; work space; where each group starts among those rows; where the
        entries of C and the terms of each such row start; the rows' numbers; a number for each row of work space).
        """
        members, table, work, firsts, starts, rows, bends = terms
        R, noise = state
        first, count, base = at(firsts, group), at(firsts, group + 1) - at(firsts, group), entries[3]
        slot, on_sphere = part * MAX_GROUP, at(rows, 3 * at(members, first) + WEIGHT) > 0
        radial = normal = zero
        squares = zeros(R, lanes)
        for k in range(count):
            row, here = at(members, first + k), WORK * (slot + k) * lanes
            x, weight, diagonal = load(R, row * lanes, lanes), at(rows, 3 * row + WEIGHT), at(rows, 3 * row + DIAGONAL)
            cost, forces, squares, bend = gradient(row, span_of(starts, first + k, base), entries, R, table)
            if factored:
                product, own = dense_pull(factor, row, part, lanes)
                cost, diagonal = cost + two * (product - own * x), diagonal + own
            whole = cost + forces + two * diagonal * x
            store(work, here, x)
            store(work, here + lanes, whole)
            store(work, here + 2 * lanes, cost)
            bends[slot + k, 0], bends[slot + k, 1] = two * diagonal + bend, diagonal
            radial, normal = radial + weight * total(whole * x), normal + weight * weight * total(x * x)
        multiplier = radial / normal if on_sphere else zero
        slope = along = bent = length = size = zero
        for k in range(count):
            row, here = at(members, first + k), WORK * (slot + k) * lanes
            x, push = load(work, here, lanes), multiplier * at(rows, 3 * row + WEIGHT)
            tangent, bend = load(work, here + lanes, lanes) - push * x, bends[slot + k, 0] - push
            bend = max(abs(bend), at(rows, 3 * row + FLOOR))
            direction = tangent if on_sphere else tangent / (squares + bend)
            store(work, here + lanes, direction)
            square = total(direction * direction)
            slope, length, size = slope + total(tangent * direction), length + square, size + total(x * x)
            along += curvature(direction, span_of(starts, first + k, base), entries, R, table)
            bent += bend * square
        if not slope > tiny:
            return 0.0
        newton = slope / (along + bent)
        loose = bent / (along + bent) if on_sphere else zero  # The share of the curvature that is no penalty's.
        t = (real(numbers[1]) + real(numbers[0] - numbers[1]) * loose**4) * newton
        if on_sphere:
            t = min(t, two * math.sqrt(size / length))  # Where the curvature vanishes, as opposite a neighbour.
        change = zero
        for _ in range(1 + _RETRIES):
            reach = zero
            for k in range(count):
                here = WORK * (slot + k) * lanes
                new = load(work, here, lanes) - t * load(work, here + lanes, lanes)
                reach += at(rows, 3 * at(members, first + k) + WEIGHT) * total(new * new)
            reach = real(1) / math.sqrt(reach) if on_sphere else real(1)
            for k in range(count):
                row, here = at(members, first + k), WORK * (slot + k) * lanes
                old = load(R, row * lanes, lanes)
                new = reach * (load(work, here, lanes) - t * load(work, here + lanes, lanes))
                new = new + load(noise, (row & NOISE_ROWS - 1) * lanes, lanes)
                moved, middle = new - old, half * (new + old)
                store(R, row * lanes, middle)
                change += move(row, moved, span_of(starts, first + k, base), entries, R, table)
                store(R, row * lanes, new)
                if factored:
                    dense_push(factor, row, part, moved, lanes)
                # With the sphere's own term, which cancels what the rounding of the norm does to the others.
                own = two * bends[slot + k, 1] - multiplier * at(rows, 3 * row + WEIGHT)
                change += total(moved * (load(work, here + 2 * lanes, lanes) + own * middle))
            if not change > noise_level * size * bent / length:
                break
            t *= real(_SHORTER)
        return slope * newton

    return step


@kernel
def place_terms(first: int, entries: Any, scales: Array, table: Array, cursors: Array, start: int, out: Any) -> None:
    """Each term of the constraints from `first` on takes the place cursors[row, 0], which moves on.

    It is written if that lies in `out`, which begins at `start`. Left out are the constraints that are asleep, and the
    rows whose cursor is negative. cursors[row, 1] is the row's last constraint.
    """
    offsets, rows, columns, values = entries
    out_columns, out_values, out_owners = out
    last, value_step, base = cursors.shape[0] - 1, int(values.size > 1), at(offsets, 0) if offsets.size else 0
    for k in range(offsets.size - 1 if offsets.size else rows.size):
        if not table[first + k, 0] > ASLEEP:
            continue
        low, high = (offsets[k] - base, offsets[k + 1] - base) if offsets.size else (k, k + 1)
        for entry in range(max(low, 0), min(high, rows.size)):
            i, j = index_at(rows, entry, last), index_at(columns, entry, last)
            value = scales[first + k] * values[entry * value_step] * (2 if i == j else 1)
            for _ in range((2 - (i == j)) * (cursors[i, 0] >= 0)):
                place, again = cursors[i, 0] - start, cursors[i, 1] == first + k
                cursors[i, 0], cursors[i, 1] = cursors[i, 0] + 1, first + k
                if again and 0 < place <= out_columns.size:
                    out_owners[place - 1] = -1
                if 0 <= place < out_columns.size:
                    out_columns[place], out_values[place], out_owners[place] = j, value, first + k
                i, j = j, i


@kernel
def place_cost(first: int, matrix: Any, unit: float, places: Array, start: int, out: Any) -> None:
    """The same for the rows of C from `first` on, which begin at `places`."""
    offsets, columns, values = matrix
    out_columns, out_values, out_owners = out
    value_step = int(values.size > 1)
    for local in range(offsets.size - 1):
        for entry in range(offsets[local] - offsets[0], offsets[local + 1] - offsets[0]):
            place = places[first + local] + entry - (offsets[local] - offsets[0]) - start
            if 0 <= place < out_columns.size:
                out_columns[place], out_values[place] = columns[entry], unit * values[entry * value_step]
                out_owners[place] = -1


@kernel
def update_multipliers(
    table: Array, shifts: Array, softness: Array, boosts: Array, common: float, boosting: Any
) -> float:
    """Take |c| w as the next y, of which `shifts` has y / penalty. `softness` has length 1 where there is none.

    All penalties are multiplied by `common`. Returns the worst violation.
    boosting: (a violation above which a penalty gets a boost; the factors by which that grows and fades; its limit).
    """
    limit, growth, fading, most = boosting
    worst = 0.0
    for k in range(shifts.size):
        w, c, old = float(table[k, 0]), float(table[k, 1]), float(shifts[k])
        if not w > ASLEEP:
            continue
        s = float(softness[k]) if softness.size > 1 else 0.0
        hardness = max(1 - abs(c) * s, 0.0)
        target = (max(w, 0.0) if c < 0 else w) * hardness
        violation = target - old
        worst = max(worst, abs(violation))
        boost = min(float(boosts[k]) * growth, most) if abs(violation) > limit else max(boosts[k] * fading, 1.0)
        if common != 1 or boost != boosts[k]:
            factor, boosts[k] = common / boosts[k], boost
            factor *= boosts[k]  # As it was rounded.
            target, table[k, 1] = target / factor, c / (hardness / factor + abs(c) * s)
        shifts[k] = target
        table[k, 0] = w + (shifts[k] - old)
    return worst
