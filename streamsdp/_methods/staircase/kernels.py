"""Arithmetic on the blocks of rows `members` of an n x width array. A block's rows are orthogonal, of one length."""

import math

import numpy as np

from streamsdp._jit import inlined, numeric_kernel
from streamsdp._types import Array

#: Two rows count as orthogonal below this cosine. Jacobi's method gets there in a few sweeps.
_ORTHOGONAL, _MAX_SWEEPS = 2e-16, 12


@inlined
def _dot(first: Array, i: int, second: Array, j: int) -> float:
    total = 0.0
    for column in range(first.shape[1]):
        total += first[np.uint64(i), column] * second[np.uint64(j), column]
    return total


@inlined
def _turn(rows: Array, i: int, j: int, cosine: float, sine: float) -> None:
    for column in range(rows.shape[1]):
        a, b = rows[i, column], rows[j, column]
        rows[i, column], rows[j, column] = cosine * a - sine * b, sine * a + cosine * b


@numeric_kernel
def normal_parts(members: Array, values: Array, Y: Array, G: Array, out: Array) -> None:
    """For each block, the symmetric S such that G - S Y is tangent at Y."""
    for block in range(len(members)):
        for a in range(members.shape[1]):
            for b in range(a + 1):
                i, j = members[block, a], members[block, b]
                out[block, a, b] = out[block, b, a] = (_dot(G, i, Y, j) + _dot(G, j, Y, i)) / (2 * values[block])


@numeric_kernel
def subtract_products(members: Array, matrices: Array, U: Array, out: Array) -> None:
    """From each block of `out`, take its matrix times that block of U."""
    for block in range(len(members)):
        for a in range(members.shape[1]):
            for b in range(members.shape[1]):
                i, j, weight = np.uint64(members[block, a]), np.uint64(members[block, b]), matrices[block, a, b]
                for column in range(U.shape[1]):
                    out[i, column] -= weight * U[j, column]


@numeric_kernel
def orthonormalise(members: Array, values: Array, Y: Array, rows: Array, turns: Array) -> None:
    """Replace each block by the nearest one that is feasible: its polar factor, by one-sided Jacobi rotations.

    `rows` (d x width) and `turns` (d x d) are scratch. A block of too low a rank does not come out feasible.
    """
    d, width = rows.shape
    for block in range(len(members)):
        for a in range(d):
            for column in range(width):
                rows[a, column] = Y[members[block, a], column]
            for b in range(d):
                turns[a, b] = a == b
        for _ in range(_MAX_SWEEPS):
            settled = True
            for a in range(d):
                for b in range(a):
                    first, second, mixed = _dot(rows, a, rows, a), _dot(rows, b, rows, b), _dot(rows, a, rows, b)
                    if abs(mixed) > _ORTHOGONAL * math.sqrt(first * second):
                        ratio, settled = (second - first) / (2 * mixed), False
                        tangent = math.copysign(1.0, ratio) / (abs(ratio) + math.sqrt(1 + ratio * ratio))
                        cosine = 1 / math.sqrt(1 + tangent * tangent)
                        _turn(rows, a, b, cosine, cosine * tangent)
                        _turn(turns, a, b, cosine, cosine * tangent)
            if settled:
                break
        for a in range(d):
            scale = math.sqrt(values[block] / _dot(rows, a, rows, a))
            for b in range(d):
                turns[a, b] *= scale
        for b in range(d):
            for column in range(width):
                total = 0.0
                for a in range(d):
                    total += turns[a, b] * rows[a, column]
                Y[members[block, b], column] = total


@numeric_kernel
def combine_rows(indices: Array, keep: float, U: Array, weight: float, other: Array) -> None:
    """U = keep U + weight other, in these rows."""
    for index in indices:
        for column in range(U.shape[1]):
            U[np.uint64(index), column] = keep * U[np.uint64(index), column] + weight * other[np.uint64(index), column]
