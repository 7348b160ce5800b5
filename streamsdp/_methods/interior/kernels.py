"""The Schur complement and the length of an interior-point step, block by block.

A *part* is what one constraint has in one block, and a *slot* is a place in a block at which any part has an entry.
"""

import math

import numpy as np

from streamsdp._jit import inlined, kernel, numeric_kernel, subroutine
from streamsdp._jit.intrinsics import at, load, store, zeros
from streamsdp._jit.long import long_product, long_sum
from streamsdp._types import Array

#: The columns of a dense product that stay in registers.
TILE = 32
#: Multiply-adds in such a tile that take as long as one on scattered operands.
_TILE_SPEED = 16


@inlined
def _add_row(weight: float, W: Array, start: int, T: Array, target: int, size: int) -> None:
    for column in range(size):
        T[np.uint64(target + column)] += weight * at(W, start + column)


@numeric_kernel
def add_schur(
    blocks: tuple[Array, Array, Array, Array, Array],
    parts: tuple[Array, Array, Array],
    entries: tuple[Array, Array],
    slots: tuple[Array, Array],
    span: tuple[int, int, int],
    W: Array,
    scratch: tuple[Array, Array, Array, Array],
    positions: Array,
    out: Array,
) -> None:
    """Add <A_i, W A_j W> for the parts j in `span`, and each later part i of the same block.

    blocks: each one's order, its start in W, and its first part, slot and pair of parts.
    parts: each one's constraint and first entry, and how many of its block's slots it and the later ones use.
    entries: each one's slot and value. slots: each one's row and column.
    span: the first part, the part to stop at, and the block of the first.
    positions: where each pair of parts goes in `out`. If there are none, `out` is the matrix by rows, and gets H with
        H + H' the complement.
    """
    sizes, starts, first_parts, first_slots, first_pairs = blocks
    constraints, first_entries, used = parts
    (slot_of, values), (row_of, column_of), (T, U, dense, marks) = entries, slots, scratch
    block, m = span[2], int(np.sqrt(out.size) + 0.5)
    for j in range(span[0], span[1]):
        while j >= first_parts[block + 1]:
            block += 1
        size, start, base, stop, count = sizes[block], starts[block], first_slots[block], first_parts[block + 1], 0
        stride = (size + TILE - 1) // TILE * TILE if size > TILE // 2 else size
        # T = A_j W, of which only `count` rows are not zero. marks[0] has their numbers, and marks[1] their places + 1.
        for entry in range(first_entries[j], first_entries[j + 1]):
            p, q = row_of[base + slot_of[entry]], column_of[base + slot_of[entry]]
            for _ in range(1 + (p != q)):
                if not marks[1, p]:
                    marks[0, count], marks[1, p] = p, count + 1
                    for column in range(stride):
                        T[np.uint64(count * stride + column)] = 0.0
                    count += 1
                _add_row(values[entry] / (1 + (p != q)), W, start + q * size, T, (marks[1, p] - 1) * stride, size)
                p, q = q, p
        # U = W T, at the slots that are still needed: from the whole upper triangle, or one by one.
        if size > TILE // 2 and 2 * _TILE_SPEED * count * used[j] > (count + 2) * size * (stride + TILE):
            for left in range(0, stride, TILE):
                for p in range(min(size, left + TILE)):
                    sums = zeros(T, TILE)
                    for r in range(count):
                        sums = sums + at(W, start + at(marks, r) * size + p) * load(T, r * stride + left, TILE)
                    store(dense, p * stride + left, sums)
            for slot in range(used[j]):
                U[np.uint64(slot)] = at(dense, at(row_of, base + slot) * stride + at(column_of, base + slot))
        else:
            for slot in range(used[j]):
                U[np.uint64(slot)] = 0.0
            for r in range(count):
                own, product = start + marks[0, r] * size, r * stride
                for slot in range(used[j]):
                    U[np.uint64(slot)] += at(W, own + at(row_of, base + slot)) * at(
                        T, product + at(column_of, base + slot)
                    )
        for r in range(count):
            marks[1, marks[0, r]] = 0
        left, k = stop - j, stop - first_parts[block]
        pair = first_pairs[block] + (k * (k + 1) - left * (left + 1)) // 2 - j
        for i in range(j, stop):
            inner = zeros(U, 1)  # A vector of one lane keeps the compiler from unrolling a loop that is mostly short.
            for entry in range(at(first_entries, i), at(first_entries, i + 1)):
                inner = inner + at(values, entry) * load(U, at(slot_of, entry), 1)
            if positions.size:
                place = np.int64(at(positions, pair + i))
            else:
                place, inner = at(constraints, j) * m + at(constraints, i), (0.5 if i == j else 1.0) * inner
            store(out, place, load(out, place, 1) + inner)


@subroutine
def _add_long_row(weight: float, source: Array, start: int, to_low: int, sums: Array, target: int, count: int) -> None:
    """The low parts of `sums` are its second half. Those of `source` lie `to_low` further on, unless that is 0."""
    has_low, half = 1.0 * (to_low != 0), np.uint64(sums.size // 2)
    for i in range(count):
        place = np.uint64(target + i)
        term, low = long_product(weight, 0.0, at(source, start + i), has_low * at(source, start + to_low + i))
        sums[place], sums[half + place] = long_sum(sums[place], sums[half + place], term, low)


@kernel
def add_long_schur(
    blocks: tuple[Array, Array, Array, Array, Array],
    parts: tuple[Array, Array, Array],
    entries: tuple[Array, Array],
    slots: tuple[Array, Array],
    span: tuple[int, int, int],
    W: Array,
    scratch: Array,
    positions: Array,
    out: tuple[Array, Array],
) -> None:
    """As `add_schur`, with twice the digits. Each half of `scratch` has room for a block and one of its rows."""
    sizes, starts, first_parts, first_slots, first_pairs = blocks
    (_, first_entries, _), (slot_of, values), (row_of, column_of), (highs, lows) = parts, entries, slots, out
    block, room = span[2], scratch.size // 2
    for j in range(span[0], span[1]):
        while j >= first_parts[block + 1]:
            block += 1
        size, start, base, stop = sizes[block], starts[block], first_slots[block], first_parts[block + 1]
        for place in range(size * size):
            scratch[place] = scratch[room + place] = 0.0
        # Row r of A_j W is made behind the block. Times column r of W, it is added to the block's upper triangle.
        for r in range(size):
            row, is_empty = size * size, True
            for entry in range(first_entries[j], first_entries[j + 1]):
                p, q = row_of[base + slot_of[entry]], column_of[base + slot_of[entry]]
                if r == p or r == q:  # noqa: SIM109
                    for column in range(size * is_empty):
                        scratch[row + column] = scratch[room + row + column] = 0.0
                    _add_long_row(values[entry] / (1 + (p != q)), W, start + (p + q - r) * size, 0, scratch, row, size)
                    is_empty = False
            for p in range(0 if is_empty else size):
                _add_long_row(W[start + r * size + p], scratch, row + p, room, scratch, p * size + p, size - p)
        left, k = stop - j, stop - first_parts[block]
        pair = first_pairs[block] + (k * (k + 1) - left * (left + 1)) // 2 - j
        for i in range(j, stop):
            place = positions[pair + i]
            for entry in range(first_entries[i], first_entries[i + 1]):
                slot = row_of[base + slot_of[entry]] * size + column_of[base + slot_of[entry]]
                term, low = long_product(values[entry], 0.0, scratch[slot], scratch[room + slot])
                highs[place], lows[place] = long_sum(highs[place], lows[place], term, low)


@numeric_kernel
def list_neighbours(
    by_row: tuple[Array, Array], by_block: tuple[Array, Array], marks: Array, ends: Array, out: Array
) -> None:
    """For each constraint, the others that share a block with it. If `out` is empty, only `ends` is filled in."""
    (row_starts, blocks), (first_parts, constraints), count = by_row, by_block, 0
    for row in range(len(ends)):
        marks[row] = row
        for part in range(row_starts[row], row_starts[row + 1]):
            for other in range(first_parts[blocks[part]], first_parts[blocks[part] + 1]):
                if marks[constraints[other]] != row:
                    marks[constraints[other]] = row
                    if out.size:
                        out[count] = constraints[other]
                    count += 1
        ends[row] = count


@numeric_kernel
def list_pairs(first_parts: Array, constraints: Array, first: Array, second: Array) -> None:
    """The two constraints of each pair of parts of these blocks, in the order in which `add_schur` meets them."""
    count = 0
    for block in range(len(first_parts) - 1):
        for j in range(first_parts[block], first_parts[block + 1]):
            for i in range(j, first_parts[block + 1]):
                first[count], second[count] = constraints[j], constraints[i]
                count += 1


@numeric_kernel
def solve_dense(L: Array, x: Array) -> None:
    """Apply the inverse of L L' in place. Only the lower triangle of L is read."""
    m = len(x)
    for i in range(m):
        inner = 0.0
        for j in range(i):
            inner += at(L, i * m + j) * at(x, j)
        x[i] = (x[i] - inner) / L[i, i]
    for i in range(m - 1, -1, -1):
        x[i] = known = x[i] / L[i, i]
        for j in range(i):
            x[np.uint64(j)] -= known * at(L, i * m + j)


@numeric_kernel
def add_border(
    blocks: tuple[Array, Array],
    parts: tuple[Array, Array, Array],
    entries: tuple[Array, Array, Array],
    G: Array,
    out: Array,
    squares: Array,
) -> None:
    """Write each part's upper triangle of G' A G, scaled to keep its norm, and add its square to `squares`.

    blocks: each one's order and start in G. parts: each one's block, constraint and first entry.
    entries: each one's row, column and value.
    """
    (sizes, starts), (owners, constraints, first_entries), (rows, columns, values), done = blocks, parts, entries, 0
    for part in range(len(owners)):
        size, start, first = sizes[owners[part]], starts[owners[part]], done
        for p in range(size):
            for q in range(p, size):
                total = 0.0
                for entry in range(first_entries[part], first_entries[part + 1]):
                    i, j = start + rows[entry] * size, start + columns[entry] * size
                    total += values[entry] * (at(G, i + p) * at(G, j + q) + at(G, j + p) * at(G, i + q))
                out[done] = total * (0.5 if p == q else 0.5**0.5)
                done += 1
        for place in range(first, done):
            squares[constraints[part]] += out[place] ** 2


@subroutine
def _is_definite(D: Array, start: int, size: int, sign: float, shift: float, L: Array) -> bool:
    """Of sign D + shift I, by Cholesky's method."""
    for j in range(size):
        for i in range(j + 1):
            total = sign * at(D, start + j * size + i) + shift * (i == j)
            for k in range(i):
                total -= at(L, j * size + k) * at(L, i * size + k)
            if i < j:
                L[np.uint64(j * size + i)] = total * at(L, i * size + i)
            elif total > 0:
                L[np.uint64(j * size + j)] = 1 / math.sqrt(total)
            else:
                return False
    return True


@numeric_kernel
def depth(sizes: Array, D: Array, sign: float, least: float, L: Array) -> float:
    """A shift of at least `least` that makes the first blocks of sign D definite, and is within a percent of the least.

    Most blocks take one test, which is far quicker than their eigenvalues. `L` is room for the largest.
    """
    start = 0
    for size in sizes:
        low, high = least, least
        while high < 1e100 and not _is_definite(D, start, size, sign, high, L):
            low, high = high, 4 * high
        while high > 1.01 * low:
            middle = math.sqrt(low * high)
            low, high = (low, middle) if _is_definite(D, start, size, sign, middle, L) else (middle, high)
        start, least = start + size * size, high
    return least
