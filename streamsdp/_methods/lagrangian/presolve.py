"""The presolve: a few passes that find a simpler problem inside the stored one.

The store is not rewritten. What is found are a few vectors that say how to read it, so that y and the factor keep
their meaning, and the certificate judges the problem as it was given.
"""

from typing import NamedTuple

import numpy as np

from streamsdp._data.constraint_rows import owners_of
from streamsdp._operators.oracle import Oracle
from streamsdp._types import Array

#: Rounds of equilibration; and the spread of the indices' sizes below which they are taken as alike.
_SCALING_ROUNDS, _ALIKE = 4, 4.0
#: Rows of unit norm are the same if random probes agree to this many digits.
_DIGITS = 11


class Slacks(NamedTuple):
    """Non-negative numbers X[index, index] that stand in one row each, with a coefficient and a cost."""

    indices: Array
    #: Places in this process's m-vector.
    rows: Array
    coefficients: Array
    costs: Array


class Presolved(NamedTuple):
    #: The blocks that are left, as `Layout` takes them.
    stacks: list[Array]
    #: The slacks of this process's rows that take up a residual: at most one of each sign for a row.
    slacks: Slacks
    #: The range of each multiplier. An inequality bounds it by 0, a slack by its cost; a dropped row holds it at 0.
    lower: Array
    upper: Array
    rhs: Array
    softness: Array
    #: |A_k|^2 as stored, with 1 for an empty row.
    norms: Array
    #: A size for each X[i, i] that evens out the data; 0 for an index that is left out.
    sizes: Array


def row_squares(oracle: Oracle, sizes: Array) -> Array:
    """|S A_k S|^2 for S^2 = diag(sizes), but that a low-rank term and an entry at one place count apart."""
    out = np.zeros(len(oracle.share))
    with oracle.data_pass():
        for batch in oracle.row_batches():
            out[batch.place] = batch.squares(sizes)
    return out


def _single_entries(oracle: Oracle, scalars: Array, softness: Array) -> tuple[Slacks, Array]:
    """The scalars that stand in one hard row, of this process's, and in no other; and each index's count of rows."""
    entries, counts, is_scalar = oracle.stored, np.zeros(oracle.n), np.zeros(oracle.n, bool)
    rows, coefficients = np.full(oracle.n, -1), np.zeros(oracle.n)
    is_scalar[scalars] = True
    with oracle.data_pass(counts):
        for place, (offsets, indices, _, values) in entries.constraints.all_entries():
            hits = np.flatnonzero(is_scalar[indices])
            owners = place.start + owners_of(offsets, hits)
            found = np.broadcast_to(values, len(indices))[hits]
            rows[indices[hits]], coefficients[indices[hits]] = owners, found
            np.add.at(counts, indices[hits], 1 + ((softness[owners] > 0) | (found == 0)))
        for terms in (entries.cost_terms, entries.row_terms):
            for _, vectors in terms.batches():
                counts += 2 * vectors.any(axis=0)
    ours = scalars[(counts[scalars] == 1) & (rows[scalars] >= 0)]
    return Slacks(ours, rows[ours], coefficients[ours], np.broadcast_to(entries.cost.diagonal, oracle.n)[ours]), counts


def _absorb_slacks(oracle: Oracle, scalars: Array, softness: Array, lower: Array, upper: Array) -> tuple[Slacks, Array]:
    """Narrow the ranges of the multipliers, in place. Returns the slacks in use, and the scalars that are left."""
    found, counts = _single_entries(oracle, scalars, softness)
    # The slack's entry of Z is cost - coefficient y, which must not be negative.
    limits, rising = found.costs / found.coefficients, found.coefficients > 0
    low, high = lower.copy(), upper.copy()
    np.maximum.at(low, found.rows[~rising], limits[~rising])
    np.minimum.at(high, found.rows[rising], limits[rising])
    possible = low <= high  # Else the slacks form a ray, which the method must be able to find.
    binding = possible[found.rows] & (limits == np.where(rising, high[found.rows], low[found.rows]))
    binding &= limits != np.where(rising, upper[found.rows], lower[found.rows])
    lower[possible], upper[possible] = low[possible], high[possible]
    gone = np.zeros(oracle.n)
    gone[found.indices[possible[found.rows]]] = 1
    oracle.group.add(gone)
    gone += (counts == 0) & (oracle.stored.cost.diagonal >= 0)
    chosen = np.flatnonzero(binding)
    chosen = chosen[np.unique(2 * found.rows[chosen] + rising[chosen], return_index=True)[1]]
    return Slacks(*(part[chosen] for part in found)), scalars[gone[scalars] == 0]


def _redundant_rows(oracle: Oracle, rhs: Array, equalities: Array) -> Array:
    """The equalities that say 0 = 0, or what an earlier one of this process's says."""
    rng = np.random.default_rng(0)
    first, second, third = (oracle.measure(*rng.standard_normal((2, oracle.n, 1))) for _ in range(3))
    rows = np.flatnonzero(equalities & (first != 0))
    # Angles, which a row's scale and sign do not change, and which rounding changes little.
    keys = np.stack([np.arctan(part[rows] / first[rows]) for part in (third, second)])
    order = np.argsort(keys[0], kind="stable")
    rows, keys = rows[order], keys[:, order]
    values = rhs[rows] / first[rows]
    same = (np.abs(np.diff(keys)) <= 10.0**-_DIGITS).all(axis=0)
    same &= np.abs(np.diff(values)) <= 10.0**-_DIGITS * np.abs(values[1:])
    return np.concatenate([rows[1:][same], np.flatnonzero(equalities & (first == 0) & (second == 0) & (rhs == 0))])


def _equilibrated(oracle: Oracle, kept: Array, used: Array) -> Array:
    """Ruiz's iteration: scale the rows to unit norm, then each index toward an even share of them."""
    sizes = kept.astype(np.float64)
    for _ in range(_SCALING_ROUNDS):
        squares, shares = row_squares(oracle, sizes), np.zeros((2, oracle.n))
        weights = np.divide(used, squares, out=np.zeros_like(squares), where=squares > 0)
        with oracle.data_pass(shares):
            for batch in oracle.row_batches():
                batch.spread(weights[batch.place], sizes, shares)
        share = sizes * (sizes * shares[0] + shares[1] / 2)
        if not (share > 0).any():
            break
        sizes /= np.sqrt(np.where(share > 0, share / np.exp(np.log(share[share > 0]).mean()), 1.0))
    return sizes if sizes.max() > _ALIKE * sizes[kept].min() else kept.astype(np.float64)


def unchanged(oracle: Oracle) -> Presolved:
    """The problem as it is, for one without stored entries."""
    rhs, sense, softness = oracle.sides()
    lower, upper = np.where(sense > 0, 0.0, -np.inf), np.where(sense < 0, 0.0, np.inf)
    stacks, slacks = [np.arange(oracle.n)[None]], Slacks(*[np.zeros(0, np.int64)] * 4)
    return Presolved(stacks, slacks, lower, upper, rhs, softness, oracle.row_norms(), np.ones(oracle.n))


def presolve(oracle: Oracle, components: list[Array]) -> Presolved:
    _, slacks, lower, upper, rhs, softness, norms, _ = unchanged(oracle)
    stacks = list(components)
    if stacks[0].shape[1] == 1:
        # Something must be left to iterate on.
        scalars, spared = np.split(stacks.pop(0)[:, 0], [-1 if not stacks else oracle.n])
        slacks, left = _absorb_slacks(oracle, scalars, softness, lower, upper)
        left = np.concatenate([left, spared])
        stacks[:0] = [left[:, None]] if len(left) else []
    dropped = _redundant_rows(oracle, rhs, (lower == -np.inf) & (upper == np.inf) & (softness == 0))
    lower[dropped] = upper[dropped] = 0
    kept = np.zeros(oracle.n, bool)
    for stack in stacks:
        kept[stack] = True
    sizes = _equilibrated(oracle, kept, lower < upper)
    return Presolved(stacks, slacks, lower, upper, rhs, softness, norms, sizes)
