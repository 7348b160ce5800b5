"""The part of a sweep that belongs to low-rank terms F diag(w) F' of C. The sums S = F'R follow the rows as they move.

`factor` is (rows of F, the number of the first, w, how often a move counts, each part's own copy of S).
"""

from typing import Any

from streamsdp._jit import inlined
from streamsdp._jit.intrinsics import at, load, store, zeros


@inlined
def dense_pull(factor: Any, row: int, part: int, lanes: int) -> Any:
    """This row of F diag(w) S, and how much of the row itself is in it."""
    F, first, weights, counts, sums = factor
    terms = F.shape[1]
    start, here, own = (row - first) * terms, part * terms * lanes, at(weights, 0) - at(weights, 0)
    even, odd = zeros(sums, lanes), zeros(sums, lanes)  # Two sums, so that neither waits for its last addition.
    for k in range(0, terms - 1, 2):
        even = even + at(F, start + k) * at(weights, k) * load(sums, here + k * lanes, lanes)
        odd = odd + at(F, start + k + 1) * at(weights, k + 1) * load(sums, here + (k + 1) * lanes, lanes)
    for k in range(terms - terms % 2, terms):
        even = even + at(F, start + k) * at(weights, k) * load(sums, here + k * lanes, lanes)
    for k in range(terms):
        own += at(F, start + k) * at(F, start + k) * at(weights, k) * at(counts, k)
    return even + odd, own


@inlined
def dense_push(factor: Any, row: int, part: int, move: Any, lanes: int) -> None:
    F, first, _, counts, sums = factor
    terms = F.shape[1]
    start, here = (row - first) * terms, part * terms * lanes
    for k in range(terms):
        store(sums, here + k * lanes, load(sums, here + k * lanes, lanes) + at(F, start + k) * at(counts, k) * move)
