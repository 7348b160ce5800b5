"""The compiled loops of the graph models: local search for several trials at once, and the small-world graph."""

import numpy as np

from streamsdp._jit import kernel, numeric_kernel, subroutine
from streamsdp._jit.intrinsics import at, index_at
from streamsdp._types import Array

OPEN, CHOSEN, EXCLUDED = 0, 1, 2
_REWIRED_BELOW = 2**64 // 10


@numeric_kernel
def mark_neighbours(rows: Array, columns: Array, priority: Array, state: Array, covered: Array, beaten: Array) -> None:
    """Mark the vertices that have a chosen neighbour, and of two open neighbours the one of lower priority.

    The last four arrays have a row for each vertex and a column for each trial. Loops are skipped.
    """
    last = state.shape[0] - 1
    for entry in range(rows.size):
        i, j = index_at(rows, entry, last), index_at(columns, entry, last)
        if i == j:
            continue
        for trial in range(state.shape[1]):
            first, second = state[i, trial], state[j, trial]
            rivals, wins = (first == OPEN) & (second == OPEN), priority[i, trial] >= priority[j, trial]
            covered[i, trial] |= second == CHOSEN
            covered[j, trial] |= first == CHOSEN
            beaten[i, trial] |= rivals & (not wins)
            beaten[j, trial] |= rivals & wins


@numeric_kernel
def flip_within_balance(
    first_row: int, matrix: tuple[Array, Array, Array], signs: Array, sums: Array, slack: Array
) -> None:
    """For each row in turn, and each column x of the int8 array `signs`, flip x[row] unless x'Cx would rise.

    `sums` holds the sum of each column, which no flip may take beyond its `slack`.
    """
    offsets, columns, values = matrix
    value_step, last, base = int(values.size > 1), signs.shape[0] - 1, at(offsets, 0)
    width = signs.shape[1]
    for local in range(offsets.size - 1):
        for trial in range(width):
            sign = signs[first_row + local, trial]
            if abs(sums[trial] - 2 * sign) > slack[trial]:
                continue
            pull = 0.0
            for entry in range(at(offsets, local) - base, at(offsets, local + 1) - base):
                neighbour = index_at(columns, entry, last)
                pull += at(values, entry * value_step) * at(signs, neighbour * width + trial)
            if pull * sign >= 0:
                signs[first_row + local, trial] = -sign
                sums[trial] -= 2 * sign


@numeric_kernel
def flip_signs(first_row: int, matrix: tuple[Array, Array, Array], signs: Array, sideways: bool) -> float:
    """For each row in turn, and each column x of the int8 array `signs`, flip x[row] if that lowers x'Cx.

    With `sideways`, flips that change nothing are made too: they lead off plateaus. Returns the decrease.
    """
    offsets, columns, values = matrix
    value_step, last, base = int(values.size > 1), signs.shape[0] - 1, at(offsets, 0)
    width, decrease = signs.shape[1], 0.0
    for local in range(offsets.size - 1):
        for trial in range(width):
            pull = 0.0
            for entry in range(at(offsets, local) - base, at(offsets, local + 1) - base):
                pull += at(values, entry * value_step) * at(signs, index_at(columns, entry, last) * width + trial)
            gain = pull * signs[first_row + local, trial]
            if gain > 0 or (sideways and gain == 0):
                signs[first_row + local, trial] *= -1
                decrease += 4 * gain
    return decrease


@subroutine
def _draw(salt: np.uint64, counter: int) -> np.uint64:
    """Output number `counter` of SplitMix64. Both ends of an edge can thus learn its fate without a table."""
    z = salt + np.uint64(counter) * np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ z >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ z >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
    return z ^ z >> np.uint64(31)


@kernel
def rewire(n: int, half: int, salt: np.uint64, start: int, stop: int, keys: Array) -> int:
    """Both directions, as row x 2^32 + column, of the new edges of vertices `start` to `stop`."""
    count = 0
    for vertex in range(start, stop):
        for edge in range(vertex * half, (vertex + 1) * half):
            if _draw(salt, edge) < np.uint64(_REWIRED_BELOW):
                beyond = np.int64(_draw(salt, -1 - edge) % np.uint64(n - 2 * half - 1))
                target = (vertex + half + 1 + beyond) % n
                keys[count], keys[count + 1] = vertex << 32 | target, target << 32 | vertex
                count += 2
    return count


@kernel
def adjacency(
    n: int, half: int, salt: np.uint64, start: int, stop: int, extra: Array, rows: Array, columns: Array, degrees: Array
) -> int:
    """Rows `start` to `stop`: the ring's remaining edges, merged with the sorted keys of the new ones."""
    threshold = np.uint64(_REWIRED_BELOW if n > 2 * half + 1 else 0)
    count = taken = 0
    for vertex in range(start, stop):
        first = count
        # The ring's neighbours by ascending number: those that wrap past n, the plain ones, those below 0.
        for lap in range(-1, 3):
            centre = vertex + lap * n
            low = max(centre - half, 0) if lap < 2 else n
            while taken < len(extra) and extra[taken] < (vertex << 32) + min(low, n):
                if taken == 0 or extra[taken] != extra[taken - 1]:
                    columns[count] = extra[taken] & 0xFFFFFFFF
                    count += 1
                taken += 1
            for other in range(low, min(centre + half + 1, n)):
                edge = vertex * half + other - centre - 1 if other > centre else other * half + centre - other - 1
                columns[np.uint64(count)] = other
                count += int((other != centre) & (_draw(salt, edge) >= threshold))
        for position in range(first, count):
            rows[np.uint64(position)] = vertex
        degrees[vertex - start] = count - first
    return count
