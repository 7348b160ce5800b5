"""Row-by-row operations on (n, width) blocks."""

import math

import numpy as np

from streamsdp._jit import numeric_kernel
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
