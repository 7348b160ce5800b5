"""The two halves of a Lanczos step on M = D + L + U + N, preconditioned by symmetric Gauss-Seidel.

L and U are the entries left and right of the diagonal within a piece of rows, and N those that lead out of it. The
step applies (D + L)^-1 M (D + U)^-1 D. As in Eisenstat's trick, M is never applied by itself: with t from the
backward half, the result is t - g, where g is what one Gauss-Seidel sweep on M x = 0 makes of t.

Blocks have WIDTH columns. `matrix` is as in `cost.py`; in each row, the entries left of the diagonal come first.
"""

from streamsdp._jit import numeric_kernel
from streamsdp._kernels.cost import Matrix
from streamsdp._kernels.simd import at, index_at, load, prefetch, store, total, zeros
from streamsdp._types import Array

WIDTH = 4
# Entries between a prefetch and its use.
_AHEAD = 192


@numeric_kernel
def backward(first: int, matrix: Matrix, diagonal: Array, weight: float, V: Array, W: Array, T: Array) -> float:
    """W -= weight V, and then T = (D + U)^-1 D W. Returns <W, D W>. The last row of T must be zero."""
    offsets, columns, values = matrix
    stop, zero, value_step, base = first + offsets.size - 1, T.shape[0] - 1, int(values.size > 1), at(offsets, 0)
    squares = zeros(W, WIDTH)
    for row in range(stop - 1, first - 1, -1):
        own, pivot = load(W, row * WIDTH, WIDTH) - weight * load(V, row * WIDTH, WIDTH), at(diagonal, row)
        store(W, row * WIDTH, own)
        squares, gathered = squares + pivot * own * own, zeros(W, WIDTH)
        for entry in range(at(offsets, row - first + 1) - base - 1, at(offsets, row - first) - base - 1, -1):
            column = at(columns, entry)
            if column <= row:
                break
            gathered = gathered + at(values, entry * value_step) * load(T, (column if column < stop else zero) * WIDTH, WIDTH)
        store(T, row * WIDTH, own - (1 / pivot) * gathered)
    return total(squares)


@numeric_kernel
def forward(
    first: int, matrix: Matrix, diagonal: Array, numbers: tuple[float, float], V: Array, W: Array, T: Array, room: int
) -> float:
    """V = scale (D + L)^-1 M T + keep V for `numbers` (scale, keep); returns <W, D V>.

    The rows of T from `room` on take the piece's g, so that T itself stays as the other pieces need it.
    """
    offsets, columns, values = matrix
    scale, keep = numbers
    last, final_entry, value_step, base = T.shape[0] - 1, columns.size - 1, int(values.size > 1), at(offsets, 0)
    inner = zeros(W, WIDTH)
    for row in range(first, first + offsets.size - 1):
        gathered, pivot = zeros(W, WIDTH), at(diagonal, row)
        for entry in range(at(offsets, row - first) - base, at(offsets, row - first + 1) - base):
            prefetch(T, index_at(columns, min(entry + _AHEAD, final_entry), last) * WIDTH, WIDTH)
            column = index_at(columns, entry, last)
            source = column + (room - first) * ((first <= column) & (column < row))
            gathered = gathered + at(values, entry * value_step) * load(T, source * WIDTH, WIDTH)
        swept = (-1 / pivot) * gathered
        store(T, (row + room - first) * WIDTH, swept)
        result = scale * (load(T, row * WIDTH, WIDTH) - swept) + keep * load(V, row * WIDTH, WIDTH)
        store(V, row * WIDTH, result)
        inner = inner + pivot * result * load(W, row * WIDTH, WIDTH)
    return total(inner)
