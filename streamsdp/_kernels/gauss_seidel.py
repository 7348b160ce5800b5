"""The two halves of a Lanczos step on M = D + L + U + N, preconditioned by symmetric Gauss-Seidel.

N has the entries between rows that are worked on at the same time, by two threads. L and U are the others,
toward rows that come earlier and later. For positive pivots P, the step applies (P + L)^-1 M (P + U)^-1 P. As in
Eisenstat's trick, M is never applied by itself: with t from the backward half, the result is t - g, where
g = -P^-1 (L g + (D - P) t + U t + N t).

`matrix` is as in `cost.py`; in each row, those toward earlier rows come first. Blocks have WIDTH columns. T has
the own rows, the halo, and then a second place for each own row, where other threads find its t once g has replaced it.
`span` is (first row of this piece, first and end of all pieces in progress). `earlier` counts each own row's entries
toward earlier rows; it is complemented, and so negative, for a row with entries in N.
"""

from streamsdp._jit import inlined, numeric_kernel
from streamsdp._jit.intrinsics import at, index_at, load, prefetch, store, total, zeros
from streamsdp._kernels.cost import Matrix
from streamsdp._types import Array

WIDTH = 4
# Rows between a prefetch and its use.
_AHEAD = 24

Span = tuple[int, int, int]


@inlined
def _is_concurrent(column: int, span: Span, stop: int) -> bool:
    first, low, high = span
    return (low <= column) & (column < high) & ((column < first) | (column >= stop))


@numeric_kernel
def count_earlier(span: Span, matrix: Matrix, halo_done: int, earlier: Array) -> int:
    """The halo comes earlier up to the row `halo_done`. Returns how many rows have entries in N."""
    offsets, columns, _ = matrix
    first, stop, base, crossing = span[0], span[0] + offsets.size - 1, at(offsets, 0), 0
    for row in range(first, stop):
        count, crosses = 0, False
        for entry in range(at(offsets, row - first) - base, at(offsets, row - first + 1) - base):
            column = at(columns, entry)
            count += int((column < row) | ((earlier.size <= column) & (column < halo_done)))
            crosses |= _is_concurrent(column, span, stop)
        earlier[row], crossing = ~count if crosses else count, crossing + int(crosses)
    return crossing


@numeric_kernel
def backward(
    span: Span, matrix: Matrix, earlier: Array, pivots: Array, weight: float, V: Array, W: Array, T: Array
) -> float:
    """W -= weight V, and then T = (P + U)^-1 P W. Returns <W, P W>."""
    offsets, columns, values = matrix
    first, stop, second = span[0], span[0] + offsets.size - 1, T.shape[0] - earlier.size
    value_step, base, squares = int(values.size > 1), at(offsets, 0), zeros(W, WIDTH)
    for local in range(stop - first - 1, -1, -1):
        row, start, end = first + local, at(offsets, local) - base, at(offsets, local + 1) - base
        w, pivot, count = (
            load(W, row * WIDTH, WIDTH) - weight * load(V, row * WIDTH, WIDTH),
            at(pivots, row),
            at(earlier, row),
        )
        store(W, row * WIDTH, w)
        squares, gathered = squares + pivot * w * w, zeros(W, WIDTH)
        ahead = max(at(offsets, max(local - _AHEAD, 0) + 1) - base - end, -start)
        for entry in range(end - 1, start + max(count, ~count) - 1, -1):
            prefetch(T, at(columns, entry + ahead) * WIDTH, WIDTH)
            column = index_at(columns, entry, second - 1)
            if count >= 0 or not _is_concurrent(column, span, stop):
                gathered = gathered + at(values, entry * value_step) * load(T, column * WIDTH, WIDTH)
        t = w - (1 / pivot) * gathered
        store(T, row * WIDTH, t)
        if count < 0:
            store(T, (second + row) * WIDTH, t)
    return total(squares)


@numeric_kernel
def forward(
    span: Span,
    matrix: Matrix,
    earlier: Array,
    pivots: Array,
    diagonal: Array,
    numbers: tuple[float, float],
    V: Array,
    W: Array,
    T: Array,
) -> float:
    """V = scale (P + L)^-1 M T + keep V for `numbers` (scale, keep); returns <W, P V>. It uses up T."""
    offsets, columns, values = matrix
    scale, keep = numbers
    first, stop, second = span[0], span[0] + offsets.size - 1, T.shape[0] - earlier.size
    value_step, base, inner = int(values.size > 1), at(offsets, 0), zeros(W, WIDTH)
    for local in range(stop - first):
        row, start, end = first + local, at(offsets, local) - base, at(offsets, local + 1) - base
        t, w, pivot, count = (
            load(T, row * WIDTH, WIDTH),
            load(W, row * WIDTH, WIDTH),
            at(pivots, row),
            at(earlier, row),
        )
        # U t = P (w - t) is known. Only a row of N goes through all its entries.
        gathered = (0.0 if count < 0 else pivot) * (w - t) + (at(diagonal, row) - pivot) * t
        ahead = min(at(offsets, min(local + _AHEAD, stop - first)) - base - start, columns.size - end)
        for entry in range(start, end if count < 0 else start + count):
            prefetch(T, at(columns, entry + ahead) * WIDTH, WIDTH)
            column = index_at(columns, entry, second - 1)
            if count < 0:
                column += second * _is_concurrent(column, span, stop)
            gathered = gathered + at(values, entry * value_step) * load(T, column * WIDTH, WIDTH)
        g = (-1 / pivot) * gathered
        store(T, row * WIDTH, g)
        result = scale * (t - g) + keep * load(V, row * WIDTH, WIDTH)
        store(V, row * WIDTH, result)
        inner = inner + pivot * result * w
    return total(inner)
