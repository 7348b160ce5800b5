"""Passes over a factor whose blocks each have a width of their own, and lie one after another in a flat array.

`places` has a row (start, width) for each index of X: where its row of the factor lies. A width of 0 leaves it out.
Blocks that are held as matrices lie in a flat array too, and there each entry of the data has a `position`.
"""

from streamsdp._jit import inlined, numeric_kernel
from streamsdp._jit.intrinsics import at, index_at, load, store, total, zeros
from streamsdp._types import Array

#: (offsets, rows, columns, values), as in constraints.py.
EntryArrays = tuple[Array, Array, Array, Array]

_TILE = 16


@inlined
def _span(offsets: Array, k: int, entries: int) -> tuple[int, int]:
    """The entries of constraint k. Clamped, so that offsets changed on disk after they were verified stay harmless."""
    if offsets.size == 0:
        return k, k + 1
    return max(at(offsets, k) - at(offsets, 0), 0), min(at(offsets, k + 1) - at(offsets, 0), entries)


@inlined
def _dot(U: Array, i: int, V: Array, j: int, width: int) -> float:
    whole, rest = width & -8, 0.0
    for column in range(whole, width):
        rest += at(U, i + column) * at(V, j + column)
    lanes = zeros(U, 8)
    for column in range(0, whole, 8):
        lanes = lanes + load(U, i + column, 8) * load(V, j + column, 8)
    return total(lanes) + rest


@inlined
def _add(weight: float, U: Array, j: int, G: Array, i: int, width: int) -> None:
    whole = width & -8
    for column in range(0, whole, 8):
        store(G, i + column, load(G, i + column, 8) + weight * load(U, j + column, 8))
    for column in range(whole, width):
        store(G, i + column, load(G, i + column, 1) + weight * load(U, j + column, 1))


@numeric_kernel
def gather(entries: EntryArrays, places: Array, U: Array, V: Array, mixed: bool, out: Array) -> None:
    """out += A(U U'), or A(U V' + V U') if `mixed`."""
    offsets, rows, columns, values = entries
    last, step = places.shape[0] - 1, int(values.size > 1)
    for k in range(out.size):
        value, (start, stop) = 0.0, _span(offsets, k, rows.size)
        for entry in range(start, stop):
            i, j = 2 * index_at(rows, entry, last), 2 * index_at(columns, entry, last)
            first, second, width = at(places, i), at(places, j), min(at(places, i + 1), at(places, j + 1))
            product = _dot(U, first, V, second, width)
            value += at(values, entry * step) * (product + _dot(V, first, U, second, width) if mixed else product)
        out[k] += value


@numeric_kernel
def scatter(entries: EntryArrays, places: Array, weights: Array, scale: float, U: Array, G: Array) -> None:
    """G += scale (A'weights) U."""
    offsets, rows, columns, values = entries
    last, step = places.shape[0] - 1, int(values.size > 1)
    for k in range(weights.size):
        half, (start, stop) = 0.5 * scale * at(weights, k), _span(offsets, k, rows.size)
        for entry in range(start, stop if half != 0 else start):
            i, j = 2 * index_at(rows, entry, last), 2 * index_at(columns, entry, last)
            first, second, width = at(places, i), at(places, j), min(at(places, i + 1), at(places, j + 1))
            _add(half * at(values, entry * step), U, second, G, first, width)
            _add(half * at(values, entry * step), U, first, G, second, width)


@numeric_kernel
def add_cost(first: int, matrix: tuple[Array, Array, Array], places: Array, scale: float, U: Array, G: Array) -> None:
    """G += scale C U, for the rows of C from `first` on, less its diagonal."""
    offsets, columns, values = matrix
    last, step = places.shape[0] - 1, int(values.size > 1)
    for local in range(offsets.size - 1):
        home, width = places[first + local, 0], places[first + local, 1]
        start, stop = _span(offsets, local, columns.size)
        for entry in range(start, stop if width else start):
            j = 2 * index_at(columns, entry, last)
            _add(scale * at(values, entry * step), U, at(places, j), G, home, min(width, at(places, j + 1)))


@numeric_kernel
def gather_matrices(offsets: Array, positions: Array, values: Array, matrices: Array, out: Array) -> None:
    """out += A(matrices)."""
    last, step = matrices.size - 1, int(values.size > 1)
    for k in range(out.size):
        # A vector of one lane keeps the compiler from unrolling a loop that is mostly very short.
        value, (start, stop) = load(out, k, 1), _span(offsets, k, positions.size)
        for entry in range(start, stop):
            value = value + at(values, entry * step) * at(matrices, index_at(positions, entry, last))
        store(out, k, value)


@numeric_kernel
def scatter_matrices(
    offsets: Array, positions: Array, values: Array, weights: Array, scale: float, matrices: Array
) -> None:
    """matrices += M, where M + M' = scale A'weights."""
    last, step = matrices.size - 1, int(values.size > 1)
    for k in range(weights.size):
        half, (start, stop) = 0.5 * scale * at(weights, k), _span(offsets, k, positions.size)
        for entry in range(start, stop):
            place = index_at(positions, entry, last)
            store(matrices, place, load(matrices, place, 1) + half * at(values, entry * step))


@numeric_kernel
def add_transposes(matrices: Array) -> None:
    """M += M' for each of a stack of matrices, tile by tile."""
    size = matrices.shape[1]
    for M in matrices:
        for top in range(0, size, _TILE):
            for left in range(top, size, _TILE):
                for i in range(top, min(top + _TILE, size)):
                    for j in range(max(left, i), min(left + _TILE, size)):
                        both = load(M, i * size + j, 1) + load(M, j * size + i, 1)
                        store(M, i * size + j, both)
                        store(M, j * size + i, both)
