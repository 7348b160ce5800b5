"""Over-relaxed Gauss-Seidel sweeps over the rows of a factor whose row norms are fixed.

Threads share a sweep without races. `schedule` sorts the rows of a piece into tasks, numbered by phase and
part, so that no edge joins two tasks of one phase. The outcome is that of one sequential order, whichever
thread runs which task.
"""

import functools
import math
from typing import Any

import numpy as np

from streamsdp._jit import numeric_kernel
from streamsdp._kernels.simd import (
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
from streamsdp._types import Array

PHASES = 63
#: The distance between two counters of a sweep, so that each has a cache line of its own.
STRIDE = 16
# Entries between a prefetch and its use: about a window, within which rows are taken out of order.
_AHEAD = 640
_WINDOW = 64


def schedule(first_row: int, offsets: Array, columns: Array, parts: int) -> Array:
    """Sort keys for the rows of a piece: (task, window, colour, degree) in bit fields, from the top.

    A row belongs to the part in whose contiguous range it lies, and takes the first phase in which no
    neighbour runs in another part. Within a small window of a task, neighbours are kept apart, so that the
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
            task = phase * parts + (part if phase < PHASES - 1 else 0)  # The last phase is serial.
            degree = min(offsets[row + 1] - offsets[row], 31)
            keys[row] = task << 40 | row // _WINDOW << 8 | colour << 5 | degree


@functools.cache
def sweep_kernel(lanes: int, precision: str) -> Any:
    """The sweep for one width and dtype name. With the width a constant, a row stays in registers."""
    real = np.dtype(precision).type

    def sweep(
        first_row: int,
        matrix: tuple[Array, Array, Array],
        plan: tuple[Array, Array],
        radii: Array,
        R: Array,
        unit: float,
        omega: float,
        gains: Array,
        counters: Array,
        worker: int,
    ) -> None:
        """Run len(gains) sweeps, together with the other workers that were given the same `counters`.

        plan: (rows in order, task boundaries in that order). Row i has norm radii[i]; the entries of C are
        multiplied by `unit`, which keeps them in the range of float32. gains[sweep, part] is increased by
        a measure of the decrease that unrelaxed steps would have made.
        """
        offsets, columns, values = matrix
        order, tasks = plan
        parts, last, final_entry = gains.shape[1], R.shape[0] - 1, columns.size - 1
        phases = (tasks.size - 1) // parts
        value_step, radius_step = int(values.size > 1), int(radii.size > 1)
        base = at(offsets, 0)
        for step in range(gains.shape[0] * phases):
            for turn in range(parts):  # Its own part first; then those of threads that are late.
                part = (worker + turn) % parts
                if not atomic_claim(counters, (part + 1) * STRIDE, step):
                    continue
                task, gain = step % phases * parts + part, zeros(R, lanes)
                for position in range(at(tasks, task), at(tasks, task + 1)):
                    local = at(order, position)
                    pull = zeros(R, lanes)
                    # The look-ahead below must not itself wait for memory.
                    prefetch(columns, min(at(offsets, local) - base + 3 * _AHEAD, final_entry), 16)
                    for entry in range(at(offsets, local) - base, at(offsets, local + 1) - base):
                        prefetch(R, index_at(columns, min(entry + _AHEAD, final_entry), last) * lanes, lanes)
                        neighbour = load(R, index_at(columns, entry, last) * lanes, lanes)
                        pull = pull - real(unit * at(values, entry * value_step)) * neighbour
                    square = total(pull * pull)
                    if square > real(1e-30):
                        row = first_row + local
                        radius, old = real(at(radii, row * radius_step)), load(R, row * lanes, lanes)
                        length = math.sqrt(square)
                        move = (radius / length) * pull - old
                        new = old + omega * move
                        store(R, row * lanes, (radius / math.sqrt(total(new * new))) * new)
                        gain = gain + length * move * move
                gains[step // phases, part] += total(gain)
                atomic_increment(counters, 0)
            spins = 0
            while atomic_read(counters, 0) < (step + 1) * parts:
                spins += 1
                if spins > 100_000:
                    give_way()

    sweep.__qualname__ += f"_{precision}x{lanes}"  # One cache file each: concurrent jobs cannot mix them up.
    return numeric_kernel(sweep)
