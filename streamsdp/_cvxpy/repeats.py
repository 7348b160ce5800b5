"""Steps that merge what a model says twice, as it does for both triangles of a matrix, or says in vain."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from streamsdp._cvxpy.program import (
    AT_MOST,
    EQUAL,
    FREE,
    NON_NEGATIVE,
    ROUNDING,
    Change,
    Pair,
    Program,
    cancelled,
    others,
    picker,
    row_of_entries,
    spread,
)
from streamsdp._types import Array


def _multiples(A: sp.csr_array, groups: Array | None = None) -> tuple[Array, Array]:
    """For each row, the first one in its group of which it is a multiple; and that multiple, or 0 for an empty row."""
    A.sort_indices()
    count, lengths = A.shape[0], np.diff(A.indptr)
    leaders, leads, filled = np.arange(count), np.zeros(count), np.flatnonzero(lengths)
    leads[filled] = A.data[A.indptr[filled]]
    unit = sp.csr_array((A.data / np.repeat(leads, lengths), A.indices, A.indptr), shape=A.shape)
    # Equal rows meet when sorted by a hash, which takes single precision so that rounding seldom parts them.
    rng = np.random.default_rng(0)
    terms = rng.integers(1 << 63, size=A.shape[1], dtype=np.uint64)[A.indices]
    terms *= unit.data.astype(np.float32).view(np.uint32)
    keys = np.add.reduceat(terms, A.indptr[filled])
    groups = np.zeros(count, np.int64) if groups is None else groups
    keys += groups[filled].astype(np.uint64)
    _, first, classes = np.unique(keys, return_index=True, return_inverse=True)
    leaders[filled] = filled[first][classes]
    copies = np.flatnonzero(leaders != np.arange(count))
    own = unit[copies]
    differs = np.diff(cancelled(own - unit[leaders[copies]], abs(own)).indptr) > 0
    differs |= groups[copies] != groups[leaders[copies]]
    leaders[copies[differs]] = copies[differs]
    return leaders, np.divide(leads, leads[leaders], out=np.zeros(count), where=leads != 0)


def _beside(A: sp.csr_array, *columns: Array) -> sp.csr_array:
    return sp.hstack([A, sp.csr_array(np.column_stack(columns))], format="csr")


def drop_idle(program: Program) -> Change:
    """Drop the hard rows that every X meets, such as X[i, i] >= 0, and the variables that nothing depends on."""
    A, b, (height, width) = program.A, program.b, program.A.shape
    first, second = program.places.T
    helps = ((first == second) & (first != FREE))[A.indices] & (A.data < 0)
    may_fail = np.bincount(row_of_entries(A)[~helps], minlength=height) > 0
    idle = (program.kinds == AT_MOST) & (~may_fail & (b >= 0) | (b == np.inf))
    idle |= (program.kinds <= AT_MOST) & (np.diff(A.indptr) == 0) & (abs(b) <= program.b_blur)
    rows = np.flatnonzero(~idle)
    program = program.with_rows(rows) if idle.any() else program
    unwanted = (first < 0) & (abs(program.c) <= program.c_blur) | (first == NON_NEGATIVE) & (program.c >= 0)
    columns = np.flatnonzero(~unwanted | (np.bincount(program.A.indices, minlength=width) > 0))
    if (len(rows), len(columns)) == A.shape:
        return None
    return program.with_columns(columns), lambda pair: Pair(
        spread(pair.x, columns, width), spread(pair.z, rows, height), pair.weight
    )


def merge_hard_rows(program: Program) -> Change:
    """Keep one of equal equalities, and the tightest of parallel inequalities. Ties share the multiplier evenly."""
    height = len(program.b)
    rows = np.flatnonzero((program.kinds <= AT_MOST) & (program.softness == 0) & (np.diff(program.A.indptr) > 0))
    A, b, equal = program.A[rows], program.b[rows], program.kinds[rows] == EQUAL
    leaders, ratios = _multiples(A, np.where(equal, 0, 1 + (A.data[A.indptr[:-1]] > 0)))
    bounds, own = b / ratios, np.arange(len(rows))
    contradicts = equal & (cancelled(bounds - b[leaders], abs(bounds)) != 0)
    leaders[contradicts], ratios[contradicts], bounds[contradicts] = own[contradicts], 1.0, b[contradicts]
    if (leaders == own).all():
        return None
    tightest = b.copy()
    np.minimum.at(tightest, leaders, bounds)
    tied = equal | (bounds - tightest[leaders] <= ROUNDING * abs(bounds))
    shares = tied / (ratios * np.bincount(leaders, tied)[leaders])
    kept, rhs = others(rows[leaders != own], height), program.b.copy()
    rhs[rows] = tightest

    def undo(pair: Pair) -> Pair:
        z = spread(pair.z, kept, height)
        z[rows] = shares * z[rows[leaders]]
        return pair._replace(z=z)

    return replace(program, b=rhs).with_rows(kept), undo


def _least_squares(b: Array, weights: Array, leaders: Array, ratios: Array) -> tuple[Array, Array, Array]:
    """Write the sum of weight (ratio u - b)^2 over each leader's rows as total (u - mean)^2 + that of weight miss^2.

    Returns each row's total, mean and miss.
    """
    totals = spread(weights * ratios**2, leaders, len(b))[leaders]
    shares = np.divide(weights * ratios, totals, out=np.zeros(len(b)), where=totals > 0)
    means = spread(shares * b, leaders, len(b))[leaders]
    return totals, means, cancelled(b - ratios * means, abs(b))


def merge_penalties(program: Program) -> Change:
    """Penalties on one linear form are one penalty and a constant."""
    height, rows = len(program.b), np.flatnonzero(program.softness)
    leaders, ratios = _multiples(program.A[rows])
    stays = (leaders == np.arange(len(rows))) & (ratios != 0)
    if stays.all():
        return None
    weights = 1 / program.softness[rows]
    totals, means, misses = _least_squares(program.b[rows], weights, leaders, ratios)
    kept, b, softness = others(rows[~stays], height), program.b.copy(), program.softness.copy()
    b[rows[stays]], softness[rows[stays]] = means[stays], 1 / totals[stays]

    def undo(pair: Pair) -> Pair:
        z = spread(pair.z, kept, height)
        z[rows] = weights * (ratios * (softness * z)[rows[leaders]] - pair.weight * misses)
        return pair._replace(z=z)

    offset = program.offset + float(weights @ misses**2) / 2
    return replace(program, b=b, softness=softness, offset=offset).with_rows(kept), undo


def merge_tails(program: Program) -> Change:
    """In the v of a second-order cone, rows with one linear form become one row, and all constants another."""
    height, starts, count = len(program.b), program.starts, len(program.lengths)
    cones, rows = program.tails()
    leaders, ratios = _multiples(program.A[rows], cones)
    stays = (leaders == np.arange(len(rows))) & (ratios != 0)
    if stays.all():
        return None
    totals, means, misses = _least_squares(program.b[rows], np.ones(len(rows)), leaders, ratios)
    constants = np.sqrt(spread(misses**2, cones, count))
    # The constant of a cone takes the place of the first row that would go.
    homes = np.zeros(count, np.int64)
    homes[cones[~stays][::-1]] = rows[~stays][::-1]
    homes, missed = homes[constants > 0], misses != 0
    scales, b = np.ones(height), program.b.copy()
    scales[rows], b[rows] = np.sqrt(totals) * stays, np.sqrt(totals) * means
    b[homes] = constants[constants > 0]
    kept = np.union1d(np.flatnonzero(scales), homes)
    lengths = np.diff(kept.searchsorted(starts))

    def undo(pair: Pair) -> Pair:
        z, of_constants = spread(pair.z, kept, height), np.zeros(count)
        of_constants[constants > 0] = z[homes]
        z[rows] = np.divide(ratios * z[rows[leaders]], np.sqrt(totals), out=np.zeros(len(rows)), where=totals > 0)
        z[rows[missed]] += misses[missed] * of_constants[cones[missed]] / constants[cones[missed]]
        return pair._replace(z=z)

    A = (sp.diags_array(scales) @ program.A).tocsr()
    return replace(program, A=A, b=b, lengths=lengths).with_rows(kept), undo


def merge_variables(program: Program) -> Change:
    """Variables that occur only in one sum share it evenly: a matrix that may be symmetric then comes out so."""
    leaders, ratios = _multiples(_beside(program.A.T.tocsr(), program.c))
    width, kept = len(leaders), np.flatnonzero(leaders == np.arange(len(leaders)))
    if len(kept) == width:
        return None
    shares = np.divide(ratios, np.bincount(leaders, ratios**2)[leaders], out=np.zeros(width), where=ratios != 0)
    return program.with_columns(kept), lambda pair: pair._replace(x=shares * spread(pair.x, kept, width)[leaders])


def merge_maxima(program: Program) -> Change:
    """Merge variables that stand for the same maximum, as those for |X[i, j]| and |X[j, i]| do.

    Such a variable has lower bounds of its own, and the cost and all its other rows only press it down.
    """
    A, (height, width) = program.A, program.A.shape
    owners, columns = row_of_entries(A), A.indices
    pressed = (program.c >= 0) & (np.bincount(columns[program.kinds[owners] != AT_MOST], minlength=width) == 0)
    bounding = pressed[columns] & (A.data < 0)
    shared = np.bincount(owners[pressed[columns]], minlength=height) > 1
    pressed[columns[bounding & shared[owners]]] = False
    bounding &= pressed[columns]
    rows, variables, sizes = owners[bounding], columns[bounding], -A.data[bounding]
    if len(rows) < 2:
        return None
    bounds = sp.diags_array(1 / sizes) @ A[rows][:, np.flatnonzero(~pressed)]
    alike = _multiples(_beside(bounds, program.b[rows] / sizes, np.ones(len(rows))))[0]
    uses = sp.csr_array((np.ones(len(rows)), (variables, alike)), shape=(width, len(rows)))
    leaders = _multiples(uses)[0]
    columns, leading = np.flatnonzero(leaders == np.arange(width)), leaders[variables] == variables
    if len(columns) == width:
        return None
    kept, merging = others(rows[~leading], height), picker(columns.searchsorted(leaders), len(columns))

    def undo(pair: Pair) -> Pair:
        """Each variable takes of the bounds' multipliers the share that it has of the pressure."""
        z = spread(pair.z, kept, height)
        merged = sp.csr_array((z[rows] * sizes, (leaders[variables], alike)), shape=uses.shape)
        z[rows] = 0
        pressures = np.maximum(pair.weight * program.c + A.T @ z, np.finfo(float).tiny)
        shares = pressures / np.bincount(leaders, pressures)[leaders]
        z[rows] = merged[leaders[variables], alike] * shares[variables] / (sizes * uses[variables, alike])
        return Pair(merging @ pair.x, z, pair.weight)

    rest = program.with_rows(kept)
    return replace(rest.with_columns(columns), c=merging.T @ program.c, A=rest.A @ merging), undo
