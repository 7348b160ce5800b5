"""Judging each row on a scale of its own, which no other row and no choice of units can inflate.

The scale of a row is |b| plus the size of its terms at X: the row holds if changing its own numbers by the
fraction `tol` would make it exact. A row such as X[i, i] = 0 has no terms left at a solution, so each X[i, i] is
also granted a floor: the size at which it would begin to matter to the rows whose b is not zero.
"""

import numpy as np

from streamsdp._data.data import RowBatch
from streamsdp._operators.oracle import Oracle
from streamsdp._types import Array

#: An index takes part in a solution if X[i, i] is at least its floor over this.
_SIGNIFICANT = 100.0
#: A row that X = 0 meets may be loose or may vanish. Where such indices take part in it, this multiple of their
#: terms limits the floors of its other indices; and that is handed along so many rows.
_HANDED_ON, _CHAIN = 30.0, 3
#: A huge X makes every row's terms huge. So they count only up to this multiple of a typical right-hand side ...
_TERMS_OVER_RHS = 100.0
#: ... unless the violation is no more than this share of them, which rounding alone may leave.
_ROUNDING = 1e-12
#: A row below this share of the largest may be what rounding left of terms that cancel.
_FAINT = 1e-13
#: The share of its terms that rounding may add to a sum over the rows.
_SUM_ROUNDING = 4 * float(np.finfo(np.float64).eps)


def diagonal_of(factor: Array) -> Array:
    return np.asarray(np.einsum("ij,ij->i", factor, factor))


def violations(batch: RowBatch, excess: Array) -> Array:
    """From A(X) - b: how far each hard row is violated."""
    _, sense, softness = batch.sides
    if not (sense.any() or softness.any()):
        return np.abs(excess)
    return np.where((sense * excess > 0) | (softness > 0), 0.0, np.abs(excess))


def ratios(numerators: Array, scales: Array) -> Array:
    """With 0 / 0 = 0."""
    return np.divide(numerators, scales, out=np.zeros_like(numerators), where=numerators != 0)


def _floors(oracle: Oracle, diagonal: Array, significant: Array) -> Array:
    """The X[i, i] at which index i would have an even share of its rows; infinite where none of them has a scale."""
    shares = np.zeros((2, oracle.n))
    with oracle.session.data_pass(shares):
        for batch in oracle.data.row_batches():
            rhs = batch.sides.rhs
            anchors = np.where(rhs != 0, rhs**2 + batch.squares(diagonal), np.inf)
            if significant.any():
                handed = _HANDED_ON**2 * batch.squares(significant)
                anchors = np.where(
                    (handed > 0) & ((rhs == 0) | (batch.sides.sense * rhs < 0)), np.minimum(anchors, handed), anchors
                )
            batch.spread(batch.lengths() / anchors, diagonal, shares)
    return _root(shares)


def _root(shares: Array) -> Array:
    """The positive root f of shares[0] f^2 + shares[1] f = 1."""
    return np.asarray(2 / (shares[1] + np.hypot(shares[1], 2 * np.sqrt(shares[0]))))


def natural_sizes(oracle: Oracle, diagonal: Array) -> Array:
    """The diagonal of X plus its floors: positive, and in the units of each index."""
    floors = np.full(oracle.n, np.inf)
    # Rows that each give one entry off the diagonal are the entries of one matrix, and share its unit.
    for _ in range(0 if oracle.facts.entrywise else 1 + _CHAIN):
        earlier = floors
        floors = np.minimum(floors, _floors(oracle, diagonal, diagonal * (_SIGNIFICANT * diagonal >= floors)))
        if not (4 * floors < earlier).any():
            break
    sizes = diagonal + floors
    known = np.isfinite(sizes) & (sizes > 0)
    usual = np.median(sizes[known] if known.any() else diagonal * oracle.facts.entrywise)
    return np.where(known, sizes, diagonal + (usual or oracle.facts.typical_rhs or 1.0))


def _worst_row(oracle: Oracle, factor: Array, sizes: Array, tol: float) -> float:
    worst, ones, facts = 0.0, np.ones(oracle.n), oracle.facts
    with oracle.session.data_pass():
        for batch in oracle.data.row_batches():
            missed, rhs = violations(batch, batch.measure(factor) - batch.sides.rhs), np.abs(batch.sides.rhs)
            if (missed <= tol * rhs).all():
                continue
            terms = np.sqrt(batch.squares(sizes))
            if facts.typical_rhs and not facts.entrywise:
                limits = _TERMS_OVER_RHS * facts.typical_rhs * np.sqrt(batch.squares(ones))
                terms = np.minimum(terms, np.maximum(limits, _ROUNDING / tol * terms))
            worst = max(worst, float(np.nan_to_num(ratios(missed, rhs + terms).max(), nan=np.inf)))
    return oracle.session.group.largest(worst)


def row_error(oracle: Oracle, factor: Array, tol: float) -> float:
    """The largest violation of a hard row over that row's scale. Below `tol` the figure is not sharp."""
    diagonal = diagonal_of(factor)
    if not oracle.facts.entrywise and (error := _worst_row(oracle, factor, diagonal, tol)) <= tol:
        return error  # Floors take passes of their own, and only add to the scales.
    return _worst_row(oracle, factor, natural_sizes(oracle, diagonal), tol)


def dual_rounding(oracle: Oracle, y: Array, factor: Array, negligible: float) -> float:
    """What rounding may add to b'y + <Z(y), X>, for an X as large as this one. Below `negligible` it is not sharp.

    Redundant rows allow huge multipliers that cancel, and that wipe out the digits of b'y and of C as they do.
    """
    facts, diagonal = oracle.facts, diagonal_of(factor)
    if facts.map_norm is not None:
        reach = facts.rhs_norm + facts.map_norm * max(float(diagonal.sum()), facts.scaled_rhs_norm or 1.0)
        if (rough := _SUM_ROUNDING * oracle.data.vectors.dot(y, y) ** 0.5 * reach) <= negligible:
            return float(rough)
    sizes = natural_sizes(oracle, diagonal)
    with oracle.session.data_pass(terms := np.zeros(1)):
        for batch in oracle.data.row_batches():
            terms += np.abs(y[batch.place]) @ (np.abs(batch.sides.rhs) + np.sqrt(batch.squares(sizes)))
    return _SUM_ROUNDING * float(terms[0])


def rests_on_faint_rows(oracle: Oracle, y: Array, tol: float) -> bool:
    """Whether rows at the rounding level of the largest have more than the share `tol` of A'y, or of b'y.

    An empty row is judged by its b.
    """
    facts = oracle.facts
    least_norm, least_rhs = _FAINT * facts.largest_row, _FAINT * max(facts.rhs_norm, facts.largest_row)
    if facts.smallest_row > least_norm:
        return False
    with oracle.session.data_pass(sums := np.zeros((2, 2))):
        for batch in oracle.data.row_batches():
            norms, rhs, multipliers = (
                np.sqrt(batch.frobenius_squares()),
                np.abs(batch.sides.rhs),
                np.abs(y[batch.place]),
            )
            faint = np.where(norms > 0, norms <= least_norm, rhs <= least_rhs)
            terms = np.array([multipliers * norms, multipliers * rhs])
            sums += terms @ faint, terms.sum(axis=1)
    return bool((sums[0] > tol * sums[1]).any())


def objective_unit(oracle: Oracle, factor: Array) -> float:
    """The size of an ordinary objective: that of its terms, at an X no larger than the right-hand sides call for.

    The norms of C and b may come from different indices, and X may be huge along a direction that costs nothing.
    """
    diagonal, shares = diagonal_of(factor), np.zeros((2, oracle.n))
    with oracle.session.data_pass(shares):
        for batch in oracle.data.row_batches():
            squares = batch.sides.rhs**2
            batch.spread(
                np.where(squares > _ROUNDING**2 * batch.squares(diagonal), batch.lengths() / squares, 0.0),
                0 * diagonal,
                shares,
            )
    called_for = _root(shares)
    sizes = np.minimum(natural_sizes(oracle, diagonal), np.where(shares[0] > 0, called_for, called_for.min()))
    return oracle.n**0.5 * cost_magnitude(oracle, sizes)


def cost_magnitude(oracle: Oracle, sizes: Array) -> float:
    """About the norm of the terms of <C, X>, for an X with this diagonal; by random probes."""
    scales = np.sqrt(sizes)[:, None]
    probes = scales * np.random.default_rng(0).choice([-0.5, 0.5], (oracle.n, 4))
    return float(np.linalg.norm(scales * oracle.cost(probes)))
