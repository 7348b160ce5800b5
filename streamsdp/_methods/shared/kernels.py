"""Arithmetic on the rows of a flat factor that lie on a manifold.

`places` has the start and the width of each row: (rows, 2) for spheres, and (blocks, d, 2) for frames. The rows of a
frame are orthogonal, and `values` has their squared lengths.
"""

import math

import numpy as np

from streamsdp._jit import inlined, numeric_kernel
from streamsdp._jit.intrinsics import at
from streamsdp._types import Array

#: Two rows count as orthogonal below this cosine.
_ORTHOGONAL = 2e-16
#: Jacobi's method gets there in a few sweeps.
_MAX_SWEEPS = 12


@inlined
def _dot(U: Array, i: int, V: Array, j: int, width: int) -> float:
    total = 0.0
    for column in range(width):
        total += at(U, i + column) * at(V, j + column)
    return total


@inlined
def _add(weight: float, U: Array, j: int, out: Array, i: int, width: int) -> None:
    for column in range(width):
        out[np.uint64(i + column)] += weight * at(U, j + column)


@inlined
def _turn(rows: Array, i: int, j: int, width: int, cosine: float, sine: float) -> None:
    for column in range(width):
        a, b = rows[i, column], rows[j, column]
        rows[i, column], rows[j, column] = cosine * a - sine * b, sine * a + cosine * b


@numeric_kernel
def add_row_products(places: Array, labels: Array, weights: Array, U: Array, V: Array, out: Array) -> None:
    """out[labels[i]] += weights[i] <U_i, V_i>."""
    for i in range(labels.size):
        out[labels[i]] += weights[i] * _dot(U, places[i, 0], V, places[i, 0], places[i, 1])


@numeric_kernel
def add_rows(places: Array, labels: Array, weights: Array, multiples: Array, U: Array, out: Array) -> None:
    """out_i += multiples[labels[i]] weights[i] U_i. `out` may be U."""
    for i in range(labels.size):
        _add(multiples[labels[i]] * weights[i], U, places[i, 0], out, places[i, 0], places[i, 1])


@numeric_kernel
def normal_parts(places: Array, values: Array, Y: Array, G: Array, out: Array) -> None:
    """For each frame, the symmetric S such that G - S Y is tangent at Y."""
    for block in range(len(places)):
        for a in range(places.shape[1]):
            for b in range(a + 1):
                i, j, width = places[block, a, 0], places[block, b, 0], places[block, a, 1]
                both = _dot(G, i, Y, j, width) + _dot(G, j, Y, i, width)
                out[block, a, b] = out[block, b, a] = both / (values[block, a] + values[block, b])


@numeric_kernel
def subtract_products(places: Array, matrices: Array, U: Array, out: Array) -> None:
    """From each frame of `out`, take its matrix times that frame of U."""
    for block in range(len(places)):
        for a in range(places.shape[1]):
            for b in range(places.shape[1]):
                _add(-matrices[block, a, b], U, places[block, b, 0], out, places[block, a, 0], places[block, a, 1])


@numeric_kernel
def orthonormalise(places: Array, values: Array, Y: Array, rows: Array, turns: Array) -> None:
    """Replace each frame by its polar factor, found by one-sided Jacobi rotations, with rows of the right lengths.

    `rows` (d x the widest) and `turns` (d x d) are scratch. A frame of too low a rank does not come out feasible.
    """
    d, stride = rows.shape
    for block in range(len(places)):
        width = places[block, 0, 1]
        for a in range(d):
            scale = 1 / math.sqrt(values[block, a])
            for column in range(width):
                rows[a, column] = scale * at(Y, places[block, a, 0] + column)
            for b in range(d):
                turns[a, b] = a == b
        for _ in range(_MAX_SWEEPS):
            settled = True
            for a in range(d):
                for b in range(a):
                    i, j = a * stride, b * stride
                    first, second = _dot(rows, i, rows, i, width), _dot(rows, j, rows, j, width)
                    mixed = _dot(rows, i, rows, j, width)
                    if abs(mixed) > _ORTHOGONAL * math.sqrt(first * second):
                        ratio, settled = (second - first) / (2 * mixed), False
                        tangent = math.copysign(1.0, ratio) / (abs(ratio) + math.sqrt(1 + ratio * ratio))
                        cosine = 1 / math.sqrt(1 + tangent * tangent)
                        _turn(rows, a, b, width, cosine, cosine * tangent)
                        _turn(turns, a, b, d, cosine, cosine * tangent)
            if settled:
                break
        for a in range(d):
            square = _dot(rows, a * stride, rows, a * stride, width)
            for b in range(d):
                turns[a, b] *= math.sqrt(values[block, b] / square)
        for b in range(d):
            for column in range(width):
                total = 0.0
                for a in range(d):
                    total += turns[a, b] * rows[a, column]
                Y[places[block, b, 0] + column] = total


@numeric_kernel
def combine_rows(indices: Array, keep: float, U: Array, weight: float, other: Array) -> None:
    """U = keep U + weight other, in these rows of two n x width arrays."""
    for index in indices:
        for column in range(U.shape[1]):
            U[np.uint64(index), column] = keep * U[np.uint64(index), column] + weight * other[np.uint64(index), column]
