"""The two halves of a Lanczos step on M = D + L + U + N, preconditioned by symmetric Gauss-Seidel.

N has the entries between rows that are worked on at the same time, by two threads or two processes. L and U are the
others, left and right of the diagonal. The step applies (D + L)^-1 M (D + U)^-1 D. As in Eisenstat's trick, M is never
applied by itself: with t from the backward half, the result is t - g, where g = -D^-1 (L g + U t + N t).

`matrix` is as in `cost.py`; in each row, the entries left of the diagonal come first. Blocks have WIDTH columns. T has
the own rows, the halo, and then a second place for each own row, where other threads find its t once g has replaced it.
`span` is (first row of this piece, first and end of all pieces in progress, own rows). `crossing` marks the rows of N.
"""

from streamsdp._jit import numeric_kernel
from streamsdp._kernels.cost import Matrix
from streamsdp._kernels.intrinsics import at, index_at, load, prefetch, store, total, zeros
from streamsdp._types import Array

WIDTH = 4
# Rows between a prefetch and its use.
_AHEAD = 24

Span = tuple[int, int, int, int]


@numeric_kernel
def mark_crossing(span: Span, matrix: Matrix, crossing: Array) -> int:
    """Returns how many it has marked."""
    offsets, columns, _ = matrix
    first, low, high, own = span
    stop, base, count = first + offsets.size - 1, at(offsets, 0), 0
    for row in range(first, stop):
        found = False
        for entry in range(at(offsets, row - first) - base, at(offsets, row - first + 1) - base):
            column = at(columns, entry)
            found |= (column >= own) | ((low <= column) & (column < high) & ((column < first) | (column >= stop)))
        crossing[row], count = found, count + found
    return count


@numeric_kernel
def backward(
    span: Span, matrix: Matrix, crossing: Array, diagonal: Array, weight: float, V: Array, W: Array, T: Array
) -> float:
    """W -= weight V, and then T = (D + U)^-1 D W. Returns <W, D W>."""
    offsets, columns, values = matrix
    first, _, high, own = span
    stop, second, value_step, base = first + offsets.size - 1, T.shape[0] - own, int(values.size > 1), at(offsets, 0)
    squares = zeros(W, WIDTH)
    for local in range(stop - first - 1, -1, -1):
        row, start, end = first + local, at(offsets, local) - base, at(offsets, local + 1) - base
        w, pivot = load(W, row * WIDTH, WIDTH) - weight * load(V, row * WIDTH, WIDTH), at(diagonal, row)
        store(W, row * WIDTH, w)
        squares, gathered, crosses = squares + pivot * w * w, zeros(W, WIDTH), at(crossing, row)
        ahead = max(at(offsets, max(local - _AHEAD, 0) + 1) - base - end, -start)
        for entry in range(end - 1, start - 1, -1):
            column = index_at(columns, entry, second - 1)
            if column <= row:
                break
            prefetch(T, at(columns, entry + ahead) * WIDTH, WIDTH)
            if not (crosses and (stop <= column < high or column >= own)):
                gathered = gathered + at(values, entry * value_step) * load(T, column * WIDTH, WIDTH)
        t = w - (1 / pivot) * gathered
        store(T, row * WIDTH, t)
        if crosses:
            store(T, (second + row) * WIDTH, t)
    return total(squares)


@numeric_kernel
def forward(
    span: Span,
    matrix: Matrix,
    crossing: Array,
    diagonal: Array,
    numbers: tuple[float, float],
    V: Array,
    W: Array,
    T: Array,
) -> float:
    """V = scale (D + L)^-1 M T + keep V for `numbers` (scale, keep); returns <W, D V>. It uses up T."""
    offsets, columns, values = matrix
    first, low, high, own = span
    scale, keep = numbers
    stop, second, value_step, base = first + offsets.size - 1, T.shape[0] - own, int(values.size > 1), at(offsets, 0)
    inner = zeros(W, WIDTH)
    for local in range(stop - first):
        row, start, end = first + local, at(offsets, local) - base, at(offsets, local + 1) - base
        t, w, pivot, crosses = (
            load(T, row * WIDTH, WIDTH),
            load(W, row * WIDTH, WIDTH),
            at(diagonal, row),
            at(crossing, row),
        )
        # U t = D (w - t) is known. Only a row of N goes through its entries right of the diagonal.
        gathered = (0.0 if crosses else pivot) * (w - t)
        ahead = min(at(offsets, min(local + _AHEAD, stop - first)) - base - start, columns.size - end)
        for entry in range(start, end):
            column = index_at(columns, entry, second - 1)
            if crosses:
                column += second * ((low <= column) & (column < high) & ((column < first) | (column >= stop)))
            elif column > row:
                break
            prefetch(T, at(columns, entry + ahead) * WIDTH, WIDTH)
            gathered = gathered + at(values, entry * value_step) * load(T, column * WIDTH, WIDTH)
        g = (-1 / pivot) * gathered
        store(T, row * WIDTH, g)
        result = scale * (t - g) + keep * load(V, row * WIDTH, WIDTH)
        store(V, row * WIDTH, result)
        inner = inner + pivot * result * w
    return total(inner)
