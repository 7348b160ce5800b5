"""The loops of multilevel bisection, on a graph that is held: pairing vertices, contracting them, and moving them."""

from typing import Any

import numpy as np

from streamsdp._jit import inlined, kernel, subroutine
from streamsdp._jit.intrinsics import at
from streamsdp._types import Array

_Graph = tuple[Array, ...]
#: Indices of one type, so that each subroutine is compiled once.
_whole: Any = np.int64
#: A vertex is in a heap at a place from 0, or else one of these.
_OUTSIDE, _MOVED = -1, -2


@kernel
def pair_up(graph: _Graph, sizes: Array, kinds: Array, order: Array, largest: int, mates: Array, groups: Array) -> int:
    """In this order, pair each vertex with the free neighbour of its kind that it is tied to most for its size.

    A vertex that finds none is its own mate. `groups` numbers the pairs, and their count is returned.
    """
    offsets, columns, weights = graph
    for i in range(mates.size):
        mates[i] = -1
    for turn in range(order.size):
        i = at(order, turn)
        if at(mates, i) >= 0:
            continue
        mate, best, start, degree = i, 0.0, at(offsets, i), at(offsets, i + 1) - at(offsets, i)
        shift = turn % max(degree, 1)  # Ties must not all fall in one direction.
        for step in range(shift, shift + degree):
            entry = start + step - degree * (step >= degree)
            j = at(columns, entry)
            if (at(mates, j) < 0) & (at(kinds, j) == at(kinds, i)) & (at(sizes, i) + at(sizes, j) <= largest):
                rating = at(weights, entry) / np.sqrt(at(sizes, j))
                if rating > best:
                    mate, best = j, rating
        mates[i], mates[mate] = mate, i
    count = 0
    for i in range(mates.size):
        if mates[i] >= i:
            groups[i] = groups[mates[i]] = count
            count += 1
    return count


@kernel
def contract(graph: _Graph, mates: Array, groups: Array, places: Array, coarse: _Graph) -> None:
    """The graph of the pairs. `places` has a negative number for each of them."""
    offsets, columns, weights = graph
    count = 0
    for first in range(mates.size):
        if mates[first] < first:
            continue
        own, start = groups[first], count
        for member in range(1 + (mates[first] != first)):
            i = at(mates, first) if member else first
            for entry in range(at(offsets, i), at(offsets, i + 1)):
                other = at(groups, at(columns, entry))
                if at(places, other) >= start:
                    coarse[2][np.uint64(at(places, other))] += at(weights, entry)
                elif other != own:
                    places[other], coarse[1][count], coarse[2][count] = count, other, at(weights, entry)
                    count += 1
        coarse[0][own + 1] = count


@subroutine
def _sift(heap: Array, base: int, count: int, places: Array, gains: Array, i: int, place: int) -> None:
    """Put vertex i at this place of the heap that starts at `base`, and move it to where its gain belongs."""
    gain = at(gains, i)
    while place > 0 and at(gains, at(heap, base + (place - 1 >> 1))) <= gain:
        other = at(heap, base + (place - 1 >> 1))
        heap[base + place], places[other], place = other, place, place - 1 >> 1
    while 2 * place + 1 < count:
        child = 2 * place + 1
        child += child + 1 < count and at(gains, at(heap, base + child + 1)) > at(gains, at(heap, base + child))
        other = at(heap, base + child)
        if at(gains, other) <= gain:
            break
        heap[base + place], places[other], place = other, place, child
    heap[base + place], places[i] = i, place


@inlined
def _flip(graph: _Graph, signs: Array, gains: Array, i: int) -> None:
    offsets, columns, weights = graph
    signs[i], gains[i] = -signs[i], -gains[i]
    for entry in range(at(offsets, i), at(offsets, i + 1)):
        j = np.uint64(at(columns, entry))
        gains[j] -= 2 * at(weights, entry) * at(signs, i) * at(signs, j)


@kernel
def refine(
    graph: _Graph, sizes: Array, signs: Array, limits: tuple[int, int, int, int], gains: Array, work: Array
) -> float:
    """Runs of moves after Fiduccia and Mattheyses: the best vertex moves, at a loss too, and the best point is kept.

    The `limits` are the excess of a side that counts as balanced, the excess that a run may pass through, the moves
    that it makes beyond its best point, and the runs. Balance comes before weight. Returns the weight of the cut.
    `work` has five rows: the heap of each side, the places in them, the moves, and the sizes of the heaps.
    """
    offsets, columns, weights = graph
    (tolerance, slack, patience, runs), n = limits, sizes.size
    heap, places, moves, counts = work[0], work[2], work[3], work[4]
    cut, excess, stuck = 0.0, 0, False
    for i in range(n):
        gain = across = 0.0
        for entry in range(at(offsets, i), at(offsets, i + 1)):
            crosses = at(signs, at(columns, entry)) != at(signs, i)
            gain, across = gain + at(weights, entry) * (2 * crosses - 1), across + at(weights, entry) * crosses
        gains[i], cut, excess = gain, cut + across / 2, excess + sizes[i] * signs[i]
        places[i] = _MOVED if across != 0 or gain >= 0 else _OUTSIDE
    for _ in range(runs):
        counts[0] = counts[1] = 0
        for i in range(n):  # Only vertices that have been near the cut take part, unless they cannot balance it.
            if at(places, i) != _OUTSIDE or stuck:
                side = int(signs[i] > 0)
                counts[side] += 1
                _sift(heap, side * work.shape[1], counts[side], places, gains, i, counts[side] - 1)
        made, kept, least, least_excess = 0, 0, cut, abs(excess)
        while made - kept < patience:
            side = int(excess > 0)
            if counts[1 - side] and abs(excess) + 2 * sizes[work[1 - side, 0]] <= slack:
                side ^= counts[side] == 0 or gains[work[1 - side, 0]] > gains[work[side, 0]]
            if counts[side] == 0:
                break
            i, base = _whole(work[side, 0]), side * work.shape[1]
            counts[side] -= 1
            _sift(heap, base, counts[side], places, gains, _whole(at(heap, base + counts[side])), _whole(0))
            places[i], moves[made], made = _MOVED, i, made + 1
            cut, excess = cut - gains[i], excess - 2 * sizes[i] * signs[i]
            signs[i], gains[i] = -signs[i], -gains[i]
            for entry in range(at(offsets, i), at(offsets, i + 1)):
                j = _whole(at(columns, entry))
                gains[j] -= 2 * at(weights, entry) * at(signs, i) * at(signs, j)
                if at(places, j) != _MOVED:
                    side, place = int(at(signs, j) > 0), _whole(at(places, j))
                    if place == _OUTSIDE:
                        place, counts[side] = _whole(counts[side]), counts[side] + 1
                    _sift(heap, side * work.shape[1], counts[side], places, gains, j, place)
            over, least_over = max(abs(excess), tolerance), max(least_excess, tolerance)
            if over < least_over or (over == least_over and cut < least):
                kept, least, least_excess = made, cut, abs(excess)
        for move in range(kept, made):
            i = _whole(moves[move])
            excess -= 2 * sizes[i] * signs[i]
            _flip(graph, signs, gains, i)
        cut = least
        if kept == 0 and (stuck or least_excess <= tolerance):
            break
        stuck = least_excess > tolerance
    return cut
