"""Rounding to stable sets and to balanced partitions, for several trials at once."""

from streamsdp._jit import numeric_kernel
from streamsdp._kernels.simd import at, index_at
from streamsdp._types import Array

OPEN, CHOSEN, EXCLUDED = 0, 1, 2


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
