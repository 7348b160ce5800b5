"""A sparse factor L S L', with S a diagonal of signs: how it is filled, computed, bounded and applied.

A supernode is a run of columns with the same rows, its own columns first. Its panel is dense, column after column.
`Supernodes` is (firsts, row_starts, rows, panel_starts, owners): each supernode's first column, its place in `rows`
and in the values, and the supernode of each column. All indices are places in the order of elimination.
"""

import math
from typing import Any

import numpy as np

from streamsdp._jit import inlined, kernel, numeric_kernel, subroutine
from streamsdp._jit.intrinsics import at, load, prefetch, store, zeros
from streamsdp._jit.long import exact_sum, long_product, long_sum
from streamsdp._types import Array

Supernodes = tuple[Array, Array, Array, Array, Array]
#: The rows and columns of the tile of an update that stays in registers. Tiles read past the end of a panel.
TILE_ROWS, TILE_COLUMNS = 16, 4
#: The rows of the table of `eliminate`: for each supernode, the first of those that wait to update it, the next in
#: such a queue, and how many of its rows are dealt with; and for each row, its position in the current supernode.
_WAITING, _NEXT, _USED, _POSITION = range(4)
TABLE_ROWS = 4
#: Indices are widened before they reach a subroutine, which is then compiled only once.
_wide: Any = np.int64


@inlined
def _place(shape: Supernodes, row: int, column: int) -> int:
    """Of an entry of the lower triangle among the values; -1 if it has none."""
    firsts, row_starts, rows, panel_starts, owners = shape
    node = owners[column]
    low, height = row_starts[node], row_starts[node + 1] - row_starts[node]
    count = height
    while count > 1:
        half = count >> 1
        low, count = low + half * (at(rows, low + half) <= row), count - half
    return panel_starts[node] + (column - firsts[node]) * height + low - row_starts[node] if rows[low] == row else -1


@kernel
def locate(shape: Supernodes, places: Array, first: Array, second: Array, out: Array) -> None:
    for entry in range(len(out)):
        i, j = _wide(places[first[entry]]), _wide(places[second[entry]])
        out[entry] = _place(shape, max(i, j), min(i, j))


@kernel
def add_entries(
    shape: Supernodes,
    places: Array,
    first: Array,
    second: Array,
    terms: Array,
    error: float,
    values: Array,
    slop: Array,
) -> bool:
    """Add the terms, each off by the share `error` of itself, and add to `slop` what each row may be off by.

    Returns False if an entry has no place in the factor.
    """
    for entry in range(len(terms)):
        if not (0 <= first[entry] < len(places) and 0 <= second[entry] < len(places)):
            return False
        row, column = _wide(places[first[entry]]), _wide(places[second[entry]])
        row, column = max(row, column), min(row, column)
        place = _place(shape, row, column)
        if place < 0:
            return False
        values[place], lost = exact_sum(values[place], terms[entry])
        lost = abs(lost) + error * abs(terms[entry])
        slop[row] += lost
        slop[column] += lost * (row != column)
    return True


@inlined
def _tile(values: Array, signs: Array, source: tuple[int, int, int, int], row: int, column: int, out: Array) -> None:
    """Entries of the source's panel times its transpose, from this row and column on."""
    panel, height, first, width = source
    a = b = c = d = zeros(values, TILE_ROWS)
    for k in range(width):
        here = panel + k * height
        prefetch(values, here + row + TILE_ROWS, TILE_ROWS)
        part = at(signs, first + k) * load(values, here + row, TILE_ROWS)
        a, b = a + at(values, here + column) * part, b + at(values, here + column + 1) * part
        c, d = c + at(values, here + column + 2) * part, d + at(values, here + column + 3) * part
    store(out, 0, a)
    store(out, TILE_ROWS, b)
    store(out, 2 * TILE_ROWS, c)
    store(out, 3 * TILE_ROWS, d)


@subroutine
def _update(
    shape: Supernodes, values: Array, signs: Array, table: Array, tile: Array, node: int, source: int, stop: int
) -> None:
    """Take from a supernode what the source's unused rows, up to `stop`, give to its columns."""
    firsts, row_starts, rows, panel_starts, _ = shape
    base, target_height = row_starts[source], row_starts[node + 1] - row_starts[node]
    height, positions = row_starts[source + 1] - base, _POSITION * table.shape[1]
    panel = (panel_starts[source], height, _wide(firsts[source]), _wide(firsts[source + 1] - firsts[source]))
    used, origin = _wide(table[_USED, source]), panel_starts[node] - firsts[node] * target_height
    for row in range(used, height, TILE_ROWS):
        count, top = min(TILE_ROWS, height - row), at(table, positions + at(rows, base + row))
        unbroken = count == TILE_ROWS and at(table, positions + at(rows, base + row + count - 1)) == top + count - 1
        for column in range(used, min(stop, row + count), TILE_COLUMNS):
            _tile(values, signs, panel, row, column, tile)
            for j in range(min(TILE_COLUMNS, stop - column)):
                target = origin + at(rows, base + column + j) * target_height
                if unbroken:
                    own = load(values, target + top, TILE_ROWS)
                    store(values, target + top, own - load(tile, j * TILE_ROWS, TILE_ROWS))
                for i in range(0 if unbroken else count):
                    place = target + at(table, positions + at(rows, base + row + i))
                    values[np.uint64(place)] -= at(tile, j * TILE_ROWS + i)


@subroutine
def _finish_column(values: Array, signs: Array, source: tuple[int, int, int, int], j: int, shift: float) -> float:
    """Column j of a panel whose earlier columns are done. Returns its pivot."""
    panel, height, first, _ = source
    own = panel + j * height
    for k in range(j):
        other = panel + k * height
        weight = at(signs, first + k) * at(values, other + j)
        for i in range(j, height):
            values[np.uint64(own + i)] -= weight * at(values, other + i)
    pivot = values[own + j] + shift
    root = math.sqrt(abs(pivot))
    scale = math.copysign(1 / root, pivot)
    for i in range(j + 1, height):
        values[np.uint64(own + i)] *= scale
    values[own + j] = root
    return float(pivot)


@subroutine
def _long_combination(
    values: Array, lows: Array, signs: Array, source: tuple[int, int, int, int], j: int, sums: Array
) -> None:
    """The panel's rows from j on, times its row j and negated, as the two halves of `sums`. The loops vectorise."""
    panel, height, first, width = source
    count, half = np.uint64(height - j), np.uint64(len(sums) // 2)
    for i in range(count):
        sums[i] = sums[half + i] = 0.0
    for k in range(width):
        top, sign = np.uint64(panel + k * height + j), -signs[first + k]
        weight, weight_low = sign * values[top], sign * lows[top]
        for i in range(count):
            term, low = long_product(weight, weight_low, values[top + i], lows[top + i])
            sums[i], sums[half + i] = long_sum(sums[i], sums[half + i], term, low)


@subroutine
def _long_update(
    shape: Supernodes,
    values: Array,
    lows: Array,
    signs: Array,
    table: Array,
    sums: Array,
    node: int,
    source: int,
    stop: int,
) -> None:
    firsts, row_starts, rows, panel_starts, _ = shape
    base, target_height = row_starts[source], row_starts[node + 1] - row_starts[node]
    height, half = row_starts[source + 1] - base, len(sums) // 2
    panel = (panel_starts[source], height, _wide(firsts[source]), _wide(firsts[source + 1] - firsts[source]))
    for j in range(table[_USED, source], stop):
        _long_combination(values, lows, signs, panel, j, sums)
        target = panel_starts[node] + (rows[base + j] - firsts[node]) * target_height
        for i in range(height - j):
            place = np.uint64(target + table[_POSITION, np.uint64(at(rows, base + j + i))])
            values[place], lows[place] = long_sum(values[place], lows[place], at(sums, i), at(sums, half + i))


@subroutine
def _finish_long_column(
    values: Array, lows: Array, signs: Array, sums: Array, source: tuple[int, int, int, int], j: int, shift: float
) -> float:
    panel, height, first, _ = source
    own, half = panel + j * height, len(sums) // 2
    _long_combination(values, lows, signs, (panel, height, first, j), j, sums)
    for i in range(j, height):
        values[own + i], lows[own + i] = long_sum(values[own + i], lows[own + i], sums[i - j], sums[half + i - j])
    pivot, pivot_low = long_sum(values[own + j], lows[own + j], shift, 0.0)
    # One Newton step doubles the digits of 1 / root.
    scale = math.copysign(1 / math.sqrt(abs(pivot)), pivot)
    square, low = long_product(scale, 0.0, abs(scale), 0.0)
    one, low = long_product(square, low, pivot, pivot_low)
    scale, scale_low = exact_sum(scale, 0.5 * scale * ((1 - one) - low))
    values[own + j], lows[own + j] = pivot, pivot_low
    for i in range(j, height):
        term, low = long_product(scale, scale_low, values[own + i], lows[own + i])
        values[own + i], lows[own + i] = exact_sum(term, low)
    return float(pivot)


@subroutine
def _queue(shape: Supernodes, table: Array, source: int, used: int) -> None:
    """Let a finished supernode wait for the next one that it updates."""
    _, row_starts, rows, _, owners = shape
    table[_USED, source] = used
    if row_starts[source] + used < row_starts[source + 1]:
        target = owners[rows[row_starts[source] + used]]
        table[_NEXT, source], table[_WAITING, target] = table[_WAITING, target], source


@kernel
def eliminate(
    shape: Supernodes,
    values: Array,
    lows: Array | None,
    signs: Array,
    shifts: Array,
    table: Array,
    tile: Array,
    nodes: tuple[int, int],
    negatives: int,
) -> int:
    """Factor these supernodes of the matrix in `values` plus diag(shifts). `table` starts as -1.

    `tile` is scratch: a tile, and two numbers for each row of the tallest panel.
    With `lows`, each number is the sum of two doubles. Returns how many of the `negatives` pivots that may be negative
    are left; below 0 if there were more, or if a pivot was zero or no number.
    """
    firsts, row_starts, rows, panel_starts, _ = shape
    for node in range(*nodes):
        first, width = _wide(firsts[node]), _wide(firsts[node + 1] - firsts[node])
        height = row_starts[node + 1] - row_starts[node]
        for position in range(height):
            table[_POSITION, rows[row_starts[node] + position]] = position
        source = _wide(table[_WAITING, node])
        while source >= 0:
            following, base, stop = table[_NEXT, source], row_starts[source], _wide(table[_USED, source])
            while base + stop < row_starts[source + 1] and rows[base + stop] < first + width:
                stop += 1
            if lows is None:
                _update(shape, values, signs, table, tile, node, source, stop)
            else:
                _long_update(shape, values, lows, signs, table, tile, node, source, stop)
            _queue(shape, table, source, stop)
            source = _wide(following)
        panel = (panel_starts[node], height, first, width)
        for j in range(width):
            if lows is None:
                pivot = _finish_column(values, signs, panel, j, shifts[first + j])
            else:
                pivot = _finish_long_column(values, lows, signs, tile, panel, j, shifts[first + j])
            signs[first + j] = math.copysign(1.0, pivot)
            negatives -= pivot < 0
            if negatives < 0 or not 0 < abs(pivot) < np.inf:
                return -1
        _queue(shape, table, node, width)
    return negatives


@numeric_kernel
def row_sizes(shape: Supernodes, values: Array, counts: Array, weights: Array, sums: Array) -> None:
    """Into zeros: the entries of each row of L, one over its norm as `weights`, and |L| |L'| weights."""
    firsts, row_starts, rows, panel_starts, _ = shape
    for stage in range(2):
        for node in range(len(firsts) - 1):
            base, height = row_starts[node], row_starts[node + 1] - row_starts[node]
            for j in range(firsts[node + 1] - firsts[node]):
                own = panel_starts[node] + j * height
                if stage == 0:
                    for i in range(j, height):
                        counts[np.uint64(at(rows, base + i))] += 1
                        weights[np.uint64(at(rows, base + i))] += at(values, own + i) * at(values, own + i)
                    weights[firsts[node] + j] = 1 / math.sqrt(weights[firsts[node] + j])
                    continue
                column = 0.0
                for i in range(j, height):
                    column += abs(at(values, own + i)) * at(weights, at(rows, base + i))
                for i in range(j, height):
                    sums[np.uint64(at(rows, base + i))] += abs(at(values, own + i)) * column


def _make_solver(lanes: int) -> Any:
    @subroutine
    def panel(shape: Supernodes, indices: Array, values: Array, signs: Array, U: Array, column: int) -> None:
        firsts, row_starts, _, panel_starts, _ = shape
        stride = U.shape[1]
        for node in range(len(firsts) - 1):
            base, height = row_starts[node], row_starts[node + 1] - row_starts[node]
            for j in range(firsts[node + 1] - firsts[node]):
                own, here = panel_starts[node] + j * height, at(indices, base + j) * stride + column
                solved = load(U, here, lanes) * (1 / at(values, own + j))
                store(U, here, solved * at(signs, firsts[node] + j))
                for i in range(j + 1, height):
                    there = at(indices, base + i) * stride + column
                    store(U, there, load(U, there, lanes) - at(values, own + i) * solved)
        for node in range(len(firsts) - 2, -1, -1):
            base, height = row_starts[node], row_starts[node + 1] - row_starts[node]
            for j in range(firsts[node + 1] - firsts[node] - 1, -1, -1):
                own, here = panel_starts[node] + j * height, at(indices, base + j) * stride + column
                even, odd = load(U, here, lanes), zeros(U, lanes)
                for i in range(height - 1, j, -1):  # Two sums in turn, so that neither waits for its last term.
                    known = load(U, at(indices, base + i) * stride + column, lanes)
                    even, odd = odd, even - at(values, own + i) * known
                store(U, here, (even + odd) * (1 / at(values, own + j)))

    return panel


_solve16, _solve8, _solve4, _solve1 = (_make_solver(lanes) for lanes in (16, 8, 4, 1))


@numeric_kernel
def solve(shape: Supernodes, indices: Array, values: Array, signs: Array, U: Array, column: int, stop: int) -> None:
    """Apply the inverse of L S L' to these columns of U, in place. `indices` are `rows` as rows of U."""
    while column < stop:
        if stop - column >= 16:
            _solve16(shape, indices, values, signs, U, column)
            column += 16
        elif stop - column >= 8:
            _solve8(shape, indices, values, signs, U, column)
            column += 8
        elif stop - column >= 4:
            _solve4(shape, indices, values, signs, U, column)
            column += 4
        else:
            _solve1(shape, indices, values, signs, U, column)
            column += 1


@kernel
def long_solve(shape: Supernodes, values: Array, lows: Array, signs: Array, x: Array, low: Array) -> None:
    """As `solve`, for a long factor and the vector x + low, which is in the order of elimination."""
    firsts, row_starts, rows, panel_starts, owners = shape
    for turn in range(2 * len(x)):
        column = turn if turn < len(x) else 2 * len(x) - 1 - turn
        node = owners[column]
        base, height, j = row_starts[node], row_starts[node + 1] - row_starts[node], column - firsts[node]
        own, known, known_low = panel_starts[node] + j * height, x[column], low[column]
        for i in range(j + 1, height * (turn >= len(x))):
            term, rest = long_product(-values[own + i], -lows[own + i], x[rows[base + i]], low[rows[base + i]])
            known, known_low = long_sum(known, known_low, term, rest)
        ratio = known / values[own + j]
        term, rest = long_product(ratio, 0.0, values[own + j], lows[own + j])
        known, known_low = exact_sum(ratio, ((known - term) + (known_low - rest)) / values[own + j])
        sign = signs[column] if turn < len(x) else 1.0
        x[column], low[column] = sign * known, sign * known_low
        for i in range(j + 1, height * (turn < len(x))):
            row = rows[base + i]
            term, rest = long_product(-values[own + i], -lows[own + i], known, known_low)
            x[row], low[row] = long_sum(x[row], low[row], term, rest)
