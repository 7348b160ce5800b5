"""The product of the sparse matrix C, stored by rows, with a block of vectors."""

from typing import Any

from streamsdp._jit import numeric_kernel, subroutine
from streamsdp._jit.intrinsics import at, index_at, load, prefetch, store, total, zeros
from streamsdp._types import Array

# Entries between a prefetch and its use.
_AHEAD = 192


#: (offsets, columns, values); and (scale, shift, keep).
Matrix = tuple[Array, Array, Array]
Coefficients = tuple[float, float, float]


def _make_panel(lanes: int) -> Any:
    @subroutine
    def panel(
        first: int, matrix: Matrix, diagonal: Array, U: Array, out: Array, coefficients: Coefficients, column: int
    ) -> float:
        offsets, columns, values = matrix
        scale, shift, keep = coefficients
        width, last, final_entry = U.shape[1], U.shape[0] - 1, columns.size - 1
        value_step, diagonal_step = int(values.size > 1), int(diagonal.size > 1)
        base = at(offsets, 0)
        inner = zeros(U, lanes)
        for local in range(offsets.size - 1):
            row = first + local
            here = local * width + column
            own = load(U, row * width + column, lanes)
            gathered = at(diagonal, row * diagonal_step) * own
            for entry in range(at(offsets, local) - base, at(offsets, local + 1) - base):
                prefetch(U, index_at(columns, min(entry + _AHEAD, final_entry), last) * width + column, lanes)
                neighbour = load(U, index_at(columns, entry, last) * width + column, lanes)
                gathered = gathered + at(values, entry * value_step) * neighbour
            result = scale * gathered + shift * own
            if keep != 0:
                result = result + keep * load(out, here, lanes)
            store(out, here, result)
            inner = inner + own * result
        return total(inner)

    return panel


_panel32, _panel16, _panel8, _panel4, _panel1 = (_make_panel(lanes) for lanes in (32, 16, 8, 4, 1))


@numeric_kernel
def cost_product(
    first: int, matrix: Matrix, diagonal: Array, U: Array, out: Array, coefficients: Coefficients
) -> float:
    """out = scale (C + diag(diagonal)) U + shift U + keep out on a run of rows; returns <U, out> on them.

    `matrix` is (offsets, columns, values) of the rows from `first` on, with offsets from any base.
    `values` and `diagonal` have length 1 where they are constant. U is (n, width); `out` has just these rows.
    """
    inner, column = 0.0, U.shape[1] * 0  # Not a literal, which would compile each panel twice.
    while column < U.shape[1]:
        left = U.shape[1] - column
        if left >= 32:
            inner += _panel32(first, matrix, diagonal, U, out, coefficients, column)
            column += 32
        elif left >= 16:
            inner += _panel16(first, matrix, diagonal, U, out, coefficients, column)
            column += 16
        elif left >= 8:
            inner += _panel8(first, matrix, diagonal, U, out, coefficients, column)
            column += 8
        elif left >= 4:
            inner += _panel4(first, matrix, diagonal, U, out, coefficients, column)
            column += 4
        else:
            inner += _panel1(first, matrix, diagonal, U, out, coefficients, column)
            column += 1
    return inner
