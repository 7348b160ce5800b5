"""Passes over constraints that are all alike: equalities on one entry each, with one coefficient and one softness.

Completion and a fixed diagonal have this form. Such a constraint needs no other, so its three stages of
_kernels/constraints.py are one step here, and its two rows of the factor are fetched once.

With the coefficient v, softness s and curvature c = sigma_k / (1 + sigma_k s), the next multiplier is u = y + c e,
where e = b - v X[i, j] - s y. Every sum of a pass is a combination of e'e, e'y and y'y.
"""

# ruff: noqa: SIM114

from typing import Any

from streamsdp._jit import inlined, numeric_kernel
from streamsdp._jit.intrinsics import at, index_at, load, prefetch, store, total, zeros
from streamsdp._types import Array

# What a pass does with each constraint. The order matters: the last two use G, and the two before them D.
EVALUATE = 0  # The sums e'e and e'y; and y'y if there is softness.
UPDATE = 1  # The sums, and y = u.
VALUES = 2  # y = A(R R')
LINE = 3  # The coefficients of t .. t^4 along R + t D.
MEASURE = 4  # y = A((R D' + D R') / 2)
SCATTER = 5  # G += c (A'y) R
GRADIENT = 6  # The sums, and G -= 2 (A'u) R.

# Entries between a prefetch and its use.
_AHEAD = 24


@inlined
def _product(U: Array, i: int, V: Array, j: int, width: int) -> float:
    """Of the rows that start at these places."""
    wide, rest = zeros(U, 8), 0.0
    for _ in range(width >> 3):
        wide = wide + load(U, i, 8) * load(V, j, 8)
        i, j = i + 8, j + 8
    if width & 4:
        rest = total(load(U, i, 4) * load(V, j, 4))
        i, j = i + 4, j + 4
    if width & 2:
        rest += total(load(U, i, 2) * load(V, j, 2))
        i, j = i + 2, j + 2
    if width & 1:
        rest += at(U, i) * at(V, j)
    return total(wide) + rest if width >= 8 else rest


@inlined
def _scatter(G: Array, i: int, j: int, weight: float, U: Array, width: int) -> None:
    """Row i of G gains weight times row j of U, and the other way round."""
    for _ in range(width >> 3):
        first, second = load(U, i, 8), load(U, j, 8)
        store(G, j, load(G, j, 8) + weight * first)
        store(G, i, load(G, i, 8) + weight * second)
        i, j = i + 8, j + 8
    if width & 4:
        store(G, j, load(G, j, 4) + weight * load(U, i, 4))
        store(G, i, load(G, i, 4) + weight * load(U, j, 4))
        i, j = i + 4, j + 4
    if width & 2:
        store(G, j, load(G, j, 2) + weight * load(U, i, 2))
        store(G, i, load(G, i, 2) + weight * load(U, j, 2))
        i, j = i + 2, j + 2
    if width & 1:
        store(G, j, load(G, j, 1) + weight * load(U, i, 1))
        store(G, i, load(G, i, 1) + weight * load(U, j, 1))


@inlined
def _fetch(U: Array, V: Array, i: int, width: int) -> None:
    column = 0
    while column < width:
        prefetch(U, i + column, 8)
        prefetch(V, i + column, 8)
        column += 8


@inlined
def _scan(mode: int, width: int, plain: bool, entries: Any, y: Array, numbers: Any, blocks: Any, sums: Array) -> None:
    """`plain` tells that the constraints are hard, and that each has its own b."""
    rows, columns, rhs = entries
    v, s, c = numbers
    R, D, G = blocks
    last, stride = R.shape[0] - 1, int(rhs.size > 1)
    reach = y.size - _AHEAD
    other = G if mode >= SCATTER else D if mode >= LINE else R
    s0 = s1 = s2 = s3 = 0.0
    fetched, held, pending = -1, 0, zeros(G, 8)
    for k in range(y.size):
        if k < reach:  # A prefetch of any address is harmless.
            i, j = at(rows, k + _AHEAD) * width, at(columns, k + _AHEAD) * width
            _fetch(R, other, j, width)
            if width <= 8 or i != fetched:  # For a short row, the test costs more than it saves.
                _fetch(R, other, i, width)
                fetched = i
        i, j = index_at(rows, k, last) * width, index_at(columns, k, last) * width
        multiplier = at(y, k)
        weight, a1 = 0.5 * c * v * multiplier, 0.0
        if LINE <= mode <= MEASURE:
            a1 = v * (_product(R, i, D, j, width) + _product(D, i, R, j, width))
            if mode == MEASURE:
                y[k] = 0.5 * a1
                continue
        if mode != SCATTER:
            value = v * _product(R, i, R, j, width)
            e = at(rhs, k) - value if plain else at(rhs, k * stride) - value - s * multiplier
            u = multiplier + c * e
            weight = -v * u
            if mode == LINE:
                a2 = v * _product(D, i, D, j, width)
                s0, s1, s2, s3 = s0 - u * a1, s1 + 0.5 * c * a1 * a1 - u * a2, s2 + c * a1 * a2, s3 + 0.5 * c * a2 * a2
            else:
                s0, s1, s2 = s0 + e * e, s1 + e * multiplier, s2 if plain else s2 + multiplier * multiplier
            if UPDATE <= mode <= VALUES:
                y[k] = u if mode == UPDATE else value
        if mode >= SCATTER and width == 8:  # A row's sum is kept in registers for as long as its entries last.
            if i != held:
                store(G, held, load(G, held, 8) + pending)
                held, pending = i, zeros(G, 8)
            pending = pending + weight * load(R, j, 8)
            store(G, j, load(G, j, 8) + weight * load(R, i, 8))
        elif mode >= SCATTER:
            _scatter(G, i, j, weight, R, width)
    if mode >= SCATTER and width == 8:
        store(G, held, load(G, held, 8) + pending)
    sums[0], sums[1], sums[2], sums[3] = s0, s1, s2, s3


@numeric_kernel
def entry_pass(
    mode: int,
    entries: tuple[Array, Array, Array],
    y: Array,
    numbers: tuple[float, float, float],
    blocks: tuple[Array, Array, Array],
    sums: Array,
) -> None:
    """entries: (rows, columns, rhs), the last of length 1 if constant. numbers: (v, s, c). blocks: (R, D, G)."""
    width, plain = blocks[0].shape[1], (numbers[1] == 0) & (entries[2].size > 1)
    # The branches are alike on purpose. In each, the compiler folds what the condition tells it into the loop.
    if width == 8 and mode == GRADIENT and plain:
        _scan(mode, width, plain, entries, y, numbers, blocks, sums)
    elif width == 8 and mode == SCATTER:
        _scan(mode, width, plain, entries, y, numbers, blocks, sums)
    elif width == 8:
        _scan(mode, width, plain, entries, y, numbers, blocks, sums)
    elif width == 4:
        _scan(mode, width, plain, entries, y, numbers, blocks, sums)
    elif width == 1:
        _scan(mode, width, plain, entries, y, numbers, blocks, sums)
    else:
        _scan(mode, width, plain, entries, y, numbers, blocks, sums)
