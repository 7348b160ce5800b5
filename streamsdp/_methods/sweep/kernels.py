"""Over-relaxed Gauss-Seidel sweeps over the rows of a factor. One loop serves all rules for moving a row.

Threads share a sweep without races. `schedule` sorts the rows of a piece into tasks, numbered by phase and
part, so that no edge joins two tasks of one phase. The outcome is that of one sequential order, whichever
thread runs which task.

On a dense graph nearly all rows of a piece are neighbours, but most entries lead out of the piece. There the
first phase only sums those entries, on all threads, and the later phases finish the rows one after another.
"""

import functools
import math
from typing import Any

import numpy as np

from streamsdp._jit import inlined, numeric_kernel, subroutine
from streamsdp._jit.intrinsics import (
    at,
    atomic_claim,
    atomic_increment,
    atomic_read,
    give_way,
    index_at,
    load,
    prefetch,
    store,
    total,
    zeros,
)
from streamsdp._kernels.dense_factor import dense_pull, dense_push
from streamsdp._methods.sweep.general.kernels import NOISE_ROWS, group_step
from streamsdp._types import Array

PHASES = 55
#: A mark of `schedule` has a part above its phases. This one stands for several.
MAX_PARTS = 127
#: The counters of a sweep, each on a cache line of its own: tasks done, a flag to give up, and each part's claims.
DONE, ABANDONED, CLAIMS, STRIDE = 0, 16, 32, 16
# Entries between a prefetch and its use: about a window, within which rows are taken out of order.
_AHEAD = 640
_WINDOW = 64
# The same in rows, for the later phases, whose rows lie far apart.
_ROWS_AHEAD = 6
#: The rules: a row on a sphere; the same with linear side constraints; the Lovasz form; a ridge regression; any other.
SPHERE, BALANCED, ORTHOGONAL, RIDGE, GENERAL = range(5)
# Above this degree, the sum of the neighbours' squares overstates the curvature enough to pay for a second look.
_LOW_DEGREE = 12
# Conjugate gradient steps for a ridge regression. The row starts near its solution, and will soon move again.
_RIDGE_STEPS = 2


def schedule(first_row: int, offsets: Array, columns: Array, parts: int, owners: Array, marks: Array) -> Array:
    """Sort keys for the rows of a piece: (task, window, colour, degree) in bit fields, from the top.

    A row belongs to the part in whose contiguous range it lies, and takes the first phase in which no
    neighbour runs in another part. The last phase takes all that is left, so a schedule that needs it is void.
    Within a small window of a task, neighbours are kept apart, so that the
    CPU can overlap consecutive rows, and equal degrees are kept together, so that it can predict the loops.

    If the entries have `owners`, rows that share one count as neighbours. `marks` has a zero for each owner.
    """
    count = len(offsets) - 1
    keys = np.empty(count, np.int64)
    phases, colours = np.full(count, -1, np.int8), np.zeros(count, np.int8)
    _fill_keys(first_row, (offsets, columns, owners), parts, (phases, colours, marks), keys)
    marks[owners] = 0
    return keys


@numeric_kernel
def _fill_keys(first_row: int, matrix: Any, parts: int, work: tuple[Array, Array, Array], keys: Array) -> None:
    offsets, columns, owners = matrix
    phases, colours, marks = work
    count = keys.size
    share = (count + parts - 1) // parts
    for step in range(share):
        for part in range(parts):  # In turns, so that no part is favoured.
            row = part * share + step
            if row >= count:
                continue
            busy = taken = 0
            low, high = offsets[row] - offsets[0], offsets[row + 1] - offsets[0]
            for entry in range(low, min(high, owners.size)):
                if marks[owners[entry]] >> PHASES != part + 1:
                    busy |= marks[owners[entry]]
            for entry in range(low, high):
                other = columns[entry] - first_row
                if other < 0 or other >= count or phases[other] < 0:
                    continue
                if not part * share <= other < (part + 1) * share:
                    busy |= 1 << phases[other]
                elif other // _WINDOW == row // _WINDOW:
                    taken |= 1 << colours[other]
            phase = colour = 0
            while phase < PHASES - 1 and busy >> phase & 1:
                phase += 1
            while colour < 7 and taken >> colour & 1:
                colour += 1
            phases[row], colours[row] = phase, colour
            for entry in range(low, min(high, owners.size)):
                mark = marks[owners[entry]]
                user = part + 1 if mark == 0 or mark >> PHASES == part + 1 else MAX_PARTS + 1
                marks[owners[entry]] = (user << PHASES | mark & (1 << PHASES) - 1 | 1 << phase) * (owners[entry] >= 0)
            degree = min(high - low, 31)
            keys[row] = phase * parts + part << 40 | row // _WINDOW << 8 | colour << 5 | degree


@subroutine
def _first_from(columns: Array, low: int, high: int, column: int) -> int:
    """The first of the entries `low` to `high` whose column is at least this."""
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if at(columns, middle) < column else (low, middle)
    return low


@subroutine
def _await(counters: Array, tasks: int) -> bool:
    """Wait until so many tasks are done; False if the sweep is abandoned first."""
    spins = 0
    while atomic_read(counters, DONE) < tasks:
        spins += 1
        if spins > 100_000:
            if atomic_read(counters, ABANDONED):
                return False
            give_way()
    return True


@inlined
def _gather(pull: Any, source: tuple[Array, Array, Array, float], low: int, high: int, ahead: int, lanes: int) -> Any:
    """`pull` less the neighbours that the entries `low` to `high` name, each times its value."""
    columns, values, R, unit = source
    last, ahead, value_step = R.shape[0] - 1, min(ahead, columns.size - high), int(values.size > 1)
    for entry in range(low, high):
        prefetch(R, at(columns, entry + ahead) * lanes, lanes)
        pull = pull - unit * at(values, entry * value_step) * load(R, index_at(columns, entry, last) * lanes, lanes)
    return pull


@inlined
def _curvature(direction: Any, source: tuple[Array, Array, Array, float], low: int, high: int, lanes: int) -> Any:
    """The sum of x x' direction over the neighbours x. They are in the cache by now."""
    columns, _, R, _ = source
    product = zeros(R, lanes)
    for entry in range(low, high):
        other = load(R, index_at(columns, entry, R.shape[0] - 1) * lanes, lanes)
        product = product + total(direction * other) * other
    return product


@inlined
def _orthogonal_step(row: int, old: Any, source: Any, span: Any, terms: Any, omega: float, lanes: int) -> Any:
    """A projected gradient step for -w u'e + sum of Y u'x + sigma (u'x)^2 / 2, on the sphere |2 u - e| = 1."""
    columns, multipliers, R, sigma = source
    low, high, ahead = span
    roots, radial, shared = terms
    last, final_entry, root_step = R.shape[0] - 1, columns.size - 1, int(roots.size > 1)
    e, root = load(shared, 0, lanes), at(roots, row * root_step)
    gradient, squares = -root * root * e, zeros(R, lanes)
    for entry in range(low, high):
        prefetch(R, index_at(columns, min(entry + ahead, final_entry), last) * lanes, lanes)
        column = index_at(columns, entry, last)
        other, penalty = load(R, column * lanes, lanes), sigma * root * at(roots, column * root_step)
        gradient = gradient + (at(multipliers, entry) + penalty * total(old * other)) * other
        squares = squares + penalty * other * other
    normal = old + old - e
    radial[0, row] = multiplier = -total(normal * gradient)
    tangent, curvature = gradient + multiplier * normal, total(squares)
    if high - low > _LOW_DEGREE and not root_step:
        along = (
            sigma * total(tangent * _curvature(tangent, source, low, high, lanes)) / (total(tangent * tangent) + 1e-30)
        )
        curvature = min(curvature, 1.5 * along)
    normal = normal - (2 * omega / (curvature + max(2 * multiplier, root * root))) * tangent
    return 0.5 * e + (0.5 / math.sqrt(total(normal * normal))) * normal


@inlined
def _ridge_step(row: int, old: Any, source: Any, span: Any, terms: Any, lanes: int) -> Any:
    """Toward the least of u' diag(ridge) u + sum of (u'x - value)^2. Returns the move, and by how much that falls."""
    columns, values, R, unit = source
    low, high, ahead = span
    ridges, sides, shared = terms
    last, final_entry, value_step = R.shape[0] - 1, columns.size - 1, int(values.size > 1)
    side = 3 * lanes * int(row >= sides[0, 0])
    ridge = at(ridges, row * int(ridges.size > 1)) * load(shared, side, lanes) + load(shared, side + lanes, lanes)
    residual, diagonal = zeros(R, lanes) - ridge * old, ridge
    for entry in range(low, high):
        prefetch(R, index_at(columns, min(entry + ahead, final_entry), last) * lanes, lanes)
        other = load(R, index_at(columns, entry, last) * lanes, lanes)
        residual = residual + (unit * at(values, entry * value_step) - total(old * other)) * other
        diagonal = diagonal + other * other
    inverse = load(shared, side + 2 * lanes, lanes) / diagonal
    move, direction, decrease = zeros(R, lanes), inverse * residual, 0.0
    size = total(residual * direction)
    for _ in range(_RIDGE_STEPS):
        if not size > 1e-30:
            break
        product = ridge * direction + _curvature(direction, source, low, high, lanes)
        length = size / total(direction * product)
        move, residual, decrease = move + length * direction, residual - length * product, decrease + length * size
        earlier, size = size, total(residual * inverse * residual)
        direction = inverse * residual + (size / earlier) * direction
    return move, decrease


@functools.cache
def multiplier_kernel(lanes: int, precision: str) -> Any:
    def update(first_row: int, matrix: Any, R: Array, roots: Array, sigma: float, mean: Array, share: float) -> None:
        """Y += sigma u'x for each entry of a piece, and mean += share (Y - mean). Both ends of an edge agree."""
        offsets, columns, multipliers = matrix
        last, final_entry, root_step, base = R.shape[0] - 1, columns.size - 1, int(roots.size > 1), at(offsets, 0)
        for local in range(offsets.size - 1):
            own, root = load(R, (first_row + local) * lanes, lanes), at(roots, (first_row + local) * root_step)
            for entry in range(at(offsets, local) - base, at(offsets, local + 1) - base):
                prefetch(R, index_at(columns, min(entry + 64, final_entry), last) * lanes, lanes)
                column = index_at(columns, entry, last)
                penalty = sigma * (root * at(roots, column * root_step))
                multipliers[entry] += penalty * total(own * load(R, column * lanes, lanes))
                mean[entry] += share * (multipliers[entry] - mean[entry])

    update.__qualname__ += f"_{precision}x{lanes}"
    return numeric_kernel(update)


@functools.cache
def sweep_kernel(rule: int, lanes: int, precision: str, dense: bool, factored: bool) -> Any:
    """The sweep for one rule, width and dtype name. With the width a constant, a row stays in registers.

    With `factored`, C has low-rank terms.
    """
    real = np.dtype(precision).type
    balanced, orthogonal, ridge, general = (rule == each for each in (BALANCED, ORTHOGONAL, RIDGE, GENERAL))
    move_group = group_step(lanes, precision, factored)

    def sweep(
        first_row: int,
        matrix: tuple[Array, Array, Array, Array, int],
        factor: Any,
        plan: tuple[Array, Array, int, int],
        state: tuple[Array, Array],
        terms: Any,
        numbers: tuple[float, float],
        gains: Array,
        counters: Array,
        worker: int,
        helps: bool,
    ) -> None:
        """Sweep a piece len(gains) times, together with the other workers that have the same `counters`.

        matrix: (the piece's offsets, columns, values, owners, the offset of columns[0]). It needs the entries of this
            worker's part only, unless the worker `helps` with the tasks of those that are late.
        factor: the low-rank terms of C on the same rows, as in _kernels/dense_factor.py.
        plan: (rows in order, task boundaries in that order, parts, tasks of earlier pieces).
        state: (R, room for the sums of a dense piece; or for the last three rules a table of noise).
        terms: the rule's own, mostly a `RowData`. numbers: (its unit, omega).

        gains[sweep, part] is increased by a measure of the decrease that unrelaxed steps would have made, and by
        one of the true decrease.
        """
        offsets, columns, values, owners, base = matrix
        order, tasks, parts, earlier = plan
        R, spare = state
        radii, vectors, shared = terms[0], terms[1], terms[2]
        unit, omega = numbers
        source = (columns, values, R, real(unit))
        phases, radius_step = (tasks.size - 1) // parts, int(radii.size > 1)
        for step in range(gains.shape[0] * phases):
            if not _await(counters, earlier + step * parts):
                return
            for turn in range(parts if helps else 1):
                phase, part = step % phases, (worker + turn) % parts
                if helps and not atomic_claim(counters, CLAIMS + part * STRIDE, step):
                    continue
                gain, drop, stop = zeros(R, lanes), zeros(R, lanes), at(tasks, phase * parts + part + 1)
                decrease, forces = 0.0, part * vectors.shape[0] * lanes
                for position in range(at(tasks, phase * parts + part), stop):
                    local = at(order, position)
                    pull, low, high = zeros(R, lanes), at(offsets, local) - base, at(offsets, local + 1) - base
                    ahead, row = _AHEAD, first_row + local
                    if dense:
                        inner = _first_from(columns, low, high, first_row)
                        outer = _first_from(columns, inner, high, first_row + offsets.size - 1)
                        if phase == 0:
                            pull = _gather(pull, source, low, inner, ahead, lanes)
                            store(spare, local * lanes, _gather(pull, source, outer, high, ahead, lanes))
                            continue
                        pull, low, high = load(spare, local * lanes, lanes), inner, outer
                    elif phase:
                        later = at(order, min(position + 2 * _ROWS_AHEAD, stop - 1))
                        prefetch(columns, at(offsets, later) - base, 32)
                        ahead = at(offsets, at(order, min(position + _ROWS_AHEAD, stop - 1))) - base - low
                    else:  # The look-ahead must not itself wait for memory.
                        prefetch(columns, min(low + 3 * _AHEAD, columns.size - 1), 16)
                    old = load(R, row * lanes, lanes)
                    if general:
                        entries = (columns, values, owners, base, ahead)
                        decrease += move_group(row, entries, factor, state, terms, numbers, part)
                    elif orthogonal:
                        new = _orthogonal_step(row, old, source, (low, high, ahead), terms, real(omega), lanes)
                        store(R, row * lanes, new + load(spare, (row & NOISE_ROWS - 1) * lanes, lanes))
                    elif ridge:
                        move, fall = _ridge_step(row, old, source, (low, high, ahead // 32), terms, lanes)
                        store(R, row * lanes, old + omega * move + load(spare, (row & NOISE_ROWS - 1) * lanes, lanes))
                        decrease += fall
                    else:
                        pull = _gather(pull, source, low, high, ahead, lanes)
                        if factored:
                            product, own = dense_pull(factor, row, part, lanes)
                            pull = pull - product + own * old
                        if balanced:  # Less the row's own share in each force, which is constant on its sphere.
                            for k in range(vectors.shape[0]):
                                v = real(vectors[k, row])
                                pull = pull - v * (load(shared, forces + k * lanes, lanes) - v * old)
                        square = total(pull * pull)
                        if square > real(1e-30):
                            radius, length = real(at(radii, row * radius_step)), math.sqrt(square)
                            move = (radius / length) * pull - old
                            new = old + omega * move
                            new = (radius / math.sqrt(total(new * new))) * new
                            store(R, row * lanes, new)
                            gain, drop = gain + length * move * move, drop + pull * (new - old)
                            if factored:
                                dense_push(factor, row, part, new - old, lanes)
                            if balanced:
                                for k in range(vectors.shape[0]):
                                    here = forces + k * lanes
                                    store(shared, here, load(shared, here, lanes) + vectors[k, row] * (new - old))
                gains[step // phases, part, 0] += total(gain) + decrease
                gains[step // phases, part, 1] += 2 * total(drop) + omega * (2 - omega) * decrease
                atomic_increment(counters, DONE)

    sweep.__qualname__ += f"_{rule}_{precision}x{lanes}_{dense}_{factored}"  # Jobs cannot mix up their cache files.
    return numeric_kernel(sweep)
