"""Over-relaxed Gauss-Seidel sweeps over the rows of a factor whose row norms are fixed.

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
from streamsdp._kernels import simd
from streamsdp._kernels.simd import at, index_at, load, prefetch, store, total, zeros
from streamsdp._types import Array

PHASES = 63
#: The counters of a sweep, each on a cache line of its own: tasks done, a flag to give up, and each part's claims.
DONE, ABANDONED, CLAIMS, STRIDE = 0, 16, 32, 16
# Entries between a prefetch and its use: about a window, within which rows are taken out of order.
_AHEAD = 640
_WINDOW = 64
# The same in rows, for the later phases, whose rows lie far apart.
_ROWS_AHEAD = 6


def schedule(first_row: int, offsets: Array, columns: Array, parts: int) -> Array:
    """Sort keys for the rows of a piece: (task, window, colour, degree) in bit fields, from the top.

    A row belongs to the part in whose contiguous range it lies, and takes the first phase in which no
    neighbour runs in another part. The last phase takes all that is left, so a schedule that needs it is void.
    Within a small window of a task, neighbours are kept apart, so that the
    CPU can overlap consecutive rows, and equal degrees are kept together, so that it can predict the loops.
    """
    count = len(offsets) - 1
    keys = np.empty(count, np.int64)
    _fill_keys(first_row, offsets, columns, parts, np.full(count, -1, np.int8), np.zeros(count, np.int8), keys)
    return keys


@numeric_kernel
def _fill_keys(
    first_row: int, offsets: Array, columns: Array, parts: int, phases: Array, colours: Array, keys: Array
) -> None:
    count = keys.size
    share = (count + parts - 1) // parts
    for step in range(share):
        for part in range(parts):  # In turns, so that no part is favoured.
            row = part * share + step
            if row >= count:
                continue
            busy = taken = 0
            for entry in range(offsets[row] - offsets[0], offsets[row + 1] - offsets[0]):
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
            degree = min(offsets[row + 1] - offsets[row], 31)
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
    while simd.atomic_read(counters, DONE) < tasks:
        spins += 1
        if spins > 100_000:
            if simd.atomic_read(counters, ABANDONED):
                return False
            simd.give_way()
    return True


@inlined
def _gather(pull: Any, source: tuple[Array, Array, Array, float], low: int, high: int, ahead: int, lanes: int) -> Any:
    """`pull` less the neighbours that the entries `low` to `high` name, each times its value."""
    columns, values, R, unit = source
    last, final_entry, value_step = R.shape[0] - 1, columns.size - 1, int(values.size > 1)
    for entry in range(low, high):
        prefetch(R, index_at(columns, min(entry + ahead, final_entry), last) * lanes, lanes)
        pull = pull - unit * at(values, entry * value_step) * load(R, index_at(columns, entry, last) * lanes, lanes)
    return pull


@functools.cache
def sweep_kernel(lanes: int, precision: str, dense: bool) -> Any:
    """The sweep for one width and dtype name. With the width a constant, a row stays in registers."""
    real = np.dtype(precision).type

    def sweep(
        first_row: int,
        matrix: tuple[Array, Array, Array, int],
        plan: tuple[Array, Array, int, int],
        state: tuple[Array, Array, Array],
        unit: float,
        omega: float,
        gains: Array,
        counters: Array,
        worker: int,
        helps: bool,
    ) -> None:
        """Sweep a piece len(gains) times, together with the other workers that have the same `counters`.

        matrix: (the piece's offsets, columns, values, the offset of columns[0]). It needs the entries of this
            worker's part only, unless the worker `helps` with the tasks of those that are late.
        plan: (rows in order, task boundaries in that order, parts, tasks of earlier pieces).
        state: (R, the norms of its rows, room for the sums of a dense piece).

        The entries of C are multiplied by `unit`, which keeps them in the range of float32. gains[sweep, part] is
        increased by a measure of the decrease that unrelaxed steps would have made, and by half the true decrease.
        """
        offsets, columns, values, base = matrix
        order, tasks, parts, earlier = plan
        R, radii, sums = state
        source = (columns, values, R, unit)
        phases, radius_step = (tasks.size - 1) // parts, int(radii.size > 1)
        for step in range(gains.shape[0] * phases):
            if not _await(counters, earlier + step * parts):
                return
            for turn in range(parts if helps else 1):
                phase, part = step % phases, (worker + turn) % parts
                if helps and not simd.atomic_claim(counters, CLAIMS + part * STRIDE, step):
                    continue
                gain, drop, stop = zeros(R, lanes), zeros(R, lanes), at(tasks, phase * parts + part + 1)
                for position in range(at(tasks, phase * parts + part), stop):
                    local = at(order, position)
                    pull, low, high = zeros(R, lanes), at(offsets, local) - base, at(offsets, local + 1) - base
                    ahead = _AHEAD
                    if dense:
                        inner = _first_from(columns, low, high, first_row)
                        outer = _first_from(columns, inner, high, first_row + offsets.size - 1)
                        if phase == 0:
                            pull = _gather(pull, source, low, inner, ahead, lanes)
                            store(sums, local * lanes, _gather(pull, source, outer, high, ahead, lanes))
                            continue
                        pull, low, high = load(sums, local * lanes, lanes), inner, outer
                    elif phase:
                        later = at(order, min(position + 2 * _ROWS_AHEAD, stop - 1))
                        prefetch(columns, at(offsets, later) - base, 32)
                        ahead = at(offsets, at(order, min(position + _ROWS_AHEAD, stop - 1))) - base - low
                    else:  # The look-ahead must not itself wait for memory.
                        prefetch(columns, min(low + 3 * _AHEAD, columns.size - 1), 16)
                    pull = _gather(pull, source, low, high, ahead, lanes)
                    square = total(pull * pull)
                    if square > real(1e-30):
                        row = first_row + local
                        radius, old = real(at(radii, row * radius_step)), load(R, row * lanes, lanes)
                        length = math.sqrt(square)
                        move = (radius / length) * pull - old
                        new = old + omega * move
                        new = (radius / math.sqrt(total(new * new))) * new
                        store(R, row * lanes, new)
                        gain, drop = gain + length * move * move, drop + pull * (new - old)
                gains[step // phases, part, 0] += total(gain)
                gains[step // phases, part, 1] += total(drop)
                simd.atomic_increment(counters, DONE)

    sweep.__qualname__ += f"_{precision}x{lanes}_{dense}"  # One cache file each: concurrent jobs cannot mix them up.
    return numeric_kernel(sweep)
