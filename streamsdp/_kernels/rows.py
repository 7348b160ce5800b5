"""Row-by-row operations on (n, width) blocks."""

import math

import numpy as np

from streamsdp._jit import numeric_kernel
from streamsdp._jit.intrinsics import at, load, store, total, zeros
from streamsdp._types import Array


@numeric_kernel
def normalise_rows(source: Array, norms: Array, out: Array) -> None:
    """out[i] = the first columns of source[i], scaled to have the norm norms[i]."""
    for i in range(out.shape[0]):
        row, target, square = source[i], out[i], 0.0
        for column in range(target.size):
            square += np.float64(row[column]) * np.float64(row[column])
        factor = norms[i] / math.sqrt(square)
        for column in range(target.size):
            target[column] = factor * row[column]


@numeric_kernel
def remove_radial(R: Array, squares: Array, product: Array, weights: Array) -> None:
    """Split product[i] into weights[i] R[i] and an orthogonal rest, which replaces it; squares[i] = |R[i]|^2."""
    for i in range(R.shape[0]):
        row, target, inner = R[i], product[i], 0.0
        for column in range(row.size):
            inner += row[column] * target[column]
        weights[i] = weight = inner / squares[i]
        for column in range(row.size):
            target[column] -= weight * row[column]


@numeric_kernel
def scale_rows(scales: Array, U: Array, weight: float, out: Array, keep: float) -> None:
    """out[i] = weight scales[i] U[i] + keep out[i]."""
    for i in range(U.shape[0]):
        factor = weight * scales[i]
        for column in range(U.shape[1]):
            out[i, column] = factor * U[i, column] + keep * out[i, column]


@numeric_kernel
def precondition_rows(inverse: Array, radial: Array, block: Array) -> None:
    """block[i] = (diag(inverse[i]) - radial[i] radial[i]') block[i]; `radial` has no rows where it is zero."""
    for i in range(block.shape[0]):
        row, scales = block[i], inverse[i]
        if radial.shape[0] == 0:
            for column in range(row.size):
                row[column] *= scales[column]
            continue
        direction, along = radial[i], 0.0
        for column in range(row.size):
            along += direction[column] * row[column]
        for column in range(row.size):
            row[column] = row[column] * scales[column] - along * direction[column]


@numeric_kernel
def add_outer(vector: Array, weight: float, U: Array, out: Array) -> float:
    """out += weight v v' U, for a width that is a multiple of 4; returns <U, that>."""
    width, inner = U.shape[1], 0.0
    for column in range(0, width, 4):
        even = odd = zeros(U, 4)  # Two sums, so that each addition need not wait for the last.
        for i in range(0, vector.size - 1, 2):
            even = even + at(vector, i) * load(U, i * width + column, 4)
            odd = odd + at(vector, i + 1) * load(U, (i + 1) * width + column, 4)
        if vector.size % 2:
            even = even + at(vector, vector.size - 1) * load(U, (vector.size - 1) * width + column, 4)
        along = weight * (even + odd)
        inner += total(along * (even + odd))
        for i in range(vector.size):
            store(out, i * width + column, load(out, i * width + column, 4) + at(vector, i) * along)
    return inner
