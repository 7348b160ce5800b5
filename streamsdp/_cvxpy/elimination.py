"""Steps that remove free variables. Each removes many at once, none of which stands in the way of another."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from streamsdp._cvxpy.program import (
    AT_MOST,
    EQUAL,
    LOOSE,
    NEGLIGIBLE,
    NOISE,
    NON_NEGATIVE,
    Change,
    Pair,
    Program,
    cancelled,
    cancelled_entries,
    column_sizes,
    largest,
    others,
    picker,
    row_of_entries,
    row_sizes,
    spread,
    typical_size,
)
from streamsdp._types import Array

#: A pivot is at least this share of the largest one that its row, or its column, offers.
_THRESHOLD = 0.1
#: Each round of pivots lets the rounding in the data grow. What it leaves of a dependent row must not pass for a row.
_GROWTH, _MAX_ROUNDING = 3, 1e-9


def _firsts(keys: Array, count: int) -> Array:
    """Whether each key is the first of its value."""
    positions, first = np.arange(len(keys)), np.full(count, len(keys))
    np.minimum.at(first, keys, positions)
    return np.asarray(first[keys] == positions)


def _pivots(program: Program, offered: Array, room: float) -> Array:
    """Among the offered entries of A, stable pivots that form a diagonal matrix and add at most `room` entries."""
    A, (height, width) = program.A, program.A.shape
    owners, sizes = row_of_entries(A), np.abs(A.data)
    lengths, uses = np.diff(A.indptr).astype(np.int64), np.bincount(A.indices, minlength=width)
    entries = np.flatnonzero(offered)
    rows, columns = owners[entries], A.indices[entries]
    fill = (lengths[rows] - (program.kinds[rows] == EQUAL)) * (uses[columns] - 1) - (lengths[rows] + uses[columns] - 1)
    # A variable with one other use only moves its row there, whatever its coefficient.
    rivals = largest(sizes * program.free[A.indices], owners, height)
    usable = (fill <= room) & ((sizes[entries] >= _THRESHOLD * rivals[rows]) | (uses[columns] <= 2))
    quality = usable * sizes[entries] / row_sizes(A)[rows]
    best = np.flatnonzero(usable & (quality >= _THRESHOLD * largest(quality, columns, width)[columns]))
    best = best[np.lexsort((program.b[rows[best]] != 0, uses[columns[best]], fill[best]))]
    best = best[_firsts(columns[best], width)]
    best = best[_firsts(rows[best], height)]
    # Of two pivots that meet, the one with more fill waits. Ties go by lot, or a chain would lose one link a step.
    ranks = fill[best] + np.random.default_rng(0).random(len(best))
    meetings = A[rows[best]][:, columns[best]].tocoo()
    one, other = (ends[meetings.row != meetings.col] for ends in (meetings.row, meetings.col))
    best = best[others(np.where(ranks[one] > ranks[other], one, other), len(best))]
    return np.asarray(entries[best[np.cumsum(np.maximum(fill[best], 0)) <= room]])


def _blurred(own: Array, weights: sp.csr_array, blurs: Array) -> Array:
    """The blur of a vector after these multiples of others are added. Rounding errors add up in squares."""
    return np.asarray(np.minimum(np.sqrt(own**2 + weights**2 @ blurs**2), NEGLIGIBLE))


def _substitute(program: Program, offered: Array, room: float) -> Change:
    """Solve rows for variables, and put that in their place. An inequality first gets a slack."""
    if not offered.any() or not len(pivots := np.sort(_pivots(program, offered, room))):
        return None
    height, width = program.A.shape
    rows, columns, leads = row_of_entries(program.A)[pivots], program.A.indices[pivots], program.A.data[pivots]
    if len(loose := rows[program.kinds[rows] == AT_MOST]):
        program = program.with_last_columns(picker(loose, height).T.tocsr(), np.full((len(loose), 2), NON_NEGATIVE))
    kept, remaining = others(rows, height), others(columns, len(program.c))
    # The variables are shift - terms x.
    terms, shift = program.A[rows][:, remaining], program.b[rows] / leads
    terms.data /= np.repeat(leads, np.diff(terms.indptr))
    rest = program.with_rows(kept)
    users, costs, rest = rest.A[:, columns], program.c[columns], rest.with_columns(remaining)
    before = column_sizes(program.A)[remaining]
    A = cancelled_entries(rest.A - users @ terms, abs(users) @ abs(terms), before, rest.rounding)
    b = cancelled(rest.b - users @ shift, abs(users) @ abs(shift), rest.rounding)
    b_blur = _blurred(rest.b_blur, users, program.b_blur[rows] / leads)
    c = cancelled(rest.c - costs @ terms, abs(costs) @ abs(terms), rest.rounding)
    c_blur = _blurred(rest.c_blur, terms.T, program.c_blur[columns])
    # A row or a free variable that repeats those of the pivots is left with the noise that it had in place of zeros.
    if (slight := abs(A.data) < NOISE * before[A.indices]).any():
        owners = row_of_entries(A)
        solid = ~slight | (abs(A.data) >= NOISE * np.maximum(row_sizes(A), row_sizes(users))[owners])
        solid |= rest.softness[owners] > 0
        spent_rows = (spread(solid, owners, len(b)) == 0) & (abs(b) <= b_blur)
        spent_columns = (spread(solid, A.indices, len(c)) == 0) & (abs(c) <= c_blur) & rest.free
        A.data[spent_rows[owners] | spent_columns[A.indices]] = 0
        A.eliminate_zeros()
    changed = replace(
        rest,
        c=c,
        offset=rest.offset + float(costs @ shift),
        A=A,
        b=b,
        b_blur=b_blur,
        c_blur=c_blur,
        rounding=min(_GROWTH * rest.rounding, _MAX_ROUNDING),
    )

    def undo(pair: Pair) -> Pair:
        x, z = spread(pair.x, remaining, len(remaining) + len(columns)), spread(pair.z, kept, height)
        x[columns], z[rows] = pair.weight * shift - terms @ pair.x, -(pair.weight * costs + pair.z @ users) / leads
        return Pair(x[:width], z, pair.weight)

    return changed, undo


def substitute_names(program: Program) -> Change:
    """Remove the variables that an equality defines, where that adds no entries.

    The variables of a block stay, so that it keeps its form, unless one is only another name for a second one.
    """
    A, owners = program.A, row_of_entries(program.A)
    in_blocks = np.bincount(A.indices[A.indptr[program.starts[-1]] :], minlength=len(program.c)) > 0
    renames = (np.diff(A.indptr) == 2) & (program.b == 0)
    hard = (program.kinds == EQUAL) & (program.softness == 0)
    return _substitute(program, hard[owners] & (renames[owners] | ~in_blocks[A.indices]), 0)


def substitute_entries(program: Program, order: int) -> Change:
    """Remove each variable that is only a name for entries in the first `order` rows of X."""
    A, height, owners = program.A, len(program.b), row_of_entries(program.A)
    free, places = program.free[A.indices], program.places[A.indices, 0]
    names = (np.bincount(owners[free], minlength=height) == 1) & (spread(~free & (places < order), owners, height) > 0)
    return _substitute(program, free & names[owners], np.inf)


def substitute_free(program: Program, most_entries: int) -> Change:
    """Remove free variables by any hard rows, while A stays within so many entries."""
    if not program.free.any():
        return None
    A, owners = program.A, row_of_entries(program.A)
    terms = row_sizes(A) * typical_size(program)
    loose = (program.kinds == AT_MOST) & (program.b > LOOSE * terms)
    offered = ((program.softness == 0) & ~loose)[owners] & program.free[A.indices]
    return _substitute(program, offered, max(most_entries - A.nnz, 0))


def project_out(program: Program) -> Change:
    """Remove variables that cost nothing and stand only in inequalities, where that adds no entries.

    Each lower bound of such a variable is set against each upper one, after Fourier and Motzkin. So |u| <= t <= 1
    becomes -1 <= u <= 1.
    """
    A, (height, width) = program.A, program.A.shape
    owners, columns, upper = row_of_entries(A), A.indices, A.data > 0
    lengths = np.diff(A.indptr)[owners]
    (highs, high_terms), (lows, low_terms) = (
        (spread(side, columns, width), spread(side * (lengths - 1), columns, width)) for side in (upper, ~upper)
    )
    cheap = highs * low_terms + lows * high_terms <= high_terms + low_terms + highs + lows
    cheap &= (highs * lows <= highs + lows) & (highs + lows > 0) & (program.c == 0)
    cheap &= spread(program.kinds[owners] != AT_MOST, columns, width) == 0
    # A row serves one variable only.
    entries = np.flatnonzero(cheap[columns])
    cheap[columns[entries[~_firsts(owners[entries], height)]]] = False
    if not len(entries := np.flatnonzero(cheap[columns])):
        return None
    rows, variables, values = owners[entries], columns[entries], A.data[entries]
    above, below = np.flatnonzero(values > 0), np.flatnonzero(values < 0)
    pairs = (picker(variables[above], width) @ picker(variables[below], width).T).tocoo()
    first, second = above[pairs.row], below[pairs.col]
    sums = picker(rows[first], height, 1 / values[first]) - picker(rows[second], height, 1 / values[second])
    kept, remaining = others(rows, height), np.flatnonzero(~cheap)
    rest = program.with_columns(remaining)
    changed = rest.with_rows(kept).with_first_rows(
        cancelled(sums @ rest.A, sums @ abs(rest.A)),
        cancelled(sums @ rest.b, sums @ abs(rest.b)),
        AT_MOST,
        blur=_blurred(np.zeros(len(first)), sums, rest.b_blur),
    )
    bounding, rhs = rest.A[rows], rest.b[rows]

    def undo(pair: Pair) -> Pair:
        """The variable gets the value nearest to zero that its bounds allow."""
        x, bounds = spread(pair.x, remaining, width), (pair.weight * rhs - bounding @ pair.x) / values
        np.maximum.at(x, variables[below], bounds[below])
        np.minimum.at(x, variables[above], bounds[above])
        return Pair(x, pair.z[: len(first)] @ sums + spread(pair.z[len(first) :], kept, height), pair.weight)

    return changed, undo
