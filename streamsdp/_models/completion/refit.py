"""Bringing the factor of a noisy completion near the optimum of slightly different data.

Most of the error goes in a few mild sweeps. What is slow is that some directions cross the weight's threshold, and a
column takes dozens of sweeps to grow along them from nothing. So those are found as eigenvectors, and start too long:
a column that is too long hardly widens the gap, while one that is too short makes y infeasible.
"""

import contextlib

import numpy as np

from streamsdp._errors import MemoryBudgetError
from streamsdp._linalg.blocks import aligned
from streamsdp._linalg.operator import BREAKDOWNS, Operator, Stop
from streamsdp._linalg.subspace import lowest_eigenpairs
from streamsdp._methods.shared.columns import range_basis
from streamsdp._methods.sweep.method import Sweep, padded_width
from streamsdp._methods.sweep.ridge import Ridge
from streamsdp._operators.oracle import Oracle
from streamsdp._solver.setup import Setup
from streamsdp._types import Array

#: The omega of each sweep, before and after the new columns come. The method's own would leave a ripple for longer.
_BEFORE, _AFTER = (1.45,) * 4, (1.65,) * 9 + (1.4, 1.1)
#: The least and the most new columns. Between those, there are as many as a sweep takes at no cost.
_FEWEST, _MOST = 8, 12
#: Of the search for eigenvectors: the width of its block, and its products.
_BLOCK, _PRODUCTS = 16, 36
#: No column starts shorter than this share of the median one,
_WEAK = 0.38
#: unless that is more than this share of the whole factor, as it is beside a few strong columns.
_HARMLESS = 0.025


def residuals(oracle: Oracle, factor: Array) -> Array:
    """The y that belongs to a factor, where all constraints are penalised equalities."""
    y = oracle.measure(factor, factor)
    for place, sides in oracle.data.side_batches():
        y[place] = (sides.rhs - y[place]) / sides.softness
    return y


def _new_directions(oracle: Oracle, factor: Array, count: int, rng: np.random.Generator) -> Array:
    """The lowest eigenvectors of Z(y) outside the range of the factor, in the metric of C. It uses up the factor."""
    blocks, scales = oracle.session.blocks, np.broadcast_to(oracle.stored.cost.diagonal**-0.5, oracle.n).copy()
    Z = oracle.slack(residuals(oracle, factor)).congruent(scales, 0.0)
    factor /= scales[:, None]
    squares, axes = blocks.principal_axes(factor)
    basis = blocks.times(factor, range_basis(squares, axes, 1e-12 * squares.sum())).astype(np.float32)

    def apply(U: Array, out: Array, scale: float, shift: float, keep: float) -> float:
        Z.apply(U, out, scale, shift, keep)
        out += scale * (basis @ (basis.T @ U.astype(np.float32)))
        return blocks.dot(U, out)

    lifted = Operator(Z.n, apply, blocks, Z.entries)
    pairs = lowest_eigenpairs(lifted, count, rng, tolerance=0.0, max_products=_PRODUCTS, guard=_BLOCK - count)
    return np.asarray(scales[:, None] * pairs.vectors[:, :count])


def _norms_and_floor(R: Array) -> tuple[Array, float]:
    norms = np.sqrt(np.einsum("ij,ij->j", R, R))
    return norms, min(_WEAK * float(np.median(norms)), _HARMLESS * float(np.linalg.norm(norms)))


def _columns(factor: Array, max_rank: int) -> tuple[int, int]:
    """How many to keep, and how many to have. Weak ones at the end make room, or each refit would widen the factor."""
    (norms, floor), given = _norms_and_floor(factor), factor.shape[1]
    strong = max(1, given - int(np.count_nonzero(norms[-_FEWEST:] < floor)))
    rank = min(padded_width(strong + _FEWEST), given + _MOST, max_rank, len(factor))
    return min(given, rank, max(strong, rank - _FEWEST)), rank


def refit(setup: Setup, factor: Array) -> Array:
    """The factor as it is, unless `sweep` can take the problem and has the time."""
    settings, oracle = setup.settings, setup.oracle
    few = settings.max_iterations is not None and settings.max_iterations < len(_BEFORE + _AFTER)
    if few or settings.method not in ("auto", Sweep.name) or not Ridge.applies(oracle):
        return factor
    with contextlib.suppress(MemoryBudgetError, Stop, *BREAKDOWNS):
        setup.prepare_for(Sweep)
        rule = Ridge(context := setup.context(Sweep))
        given, rank = _columns(factor, context.max_rank)
        R = aligned(oracle.n, padded_width(rank), np.float32)
        np.divide(factor[:, :given], rule.scale, out=R[:, :given])

        def sweep(columns: int, omegas: tuple[float, ...]) -> None:
            for done, omega in enumerate(omegas):
                rule.sweep(R, columns, omega, 1, done)

        def scaled(columns: int) -> Array:
            return np.multiply(R[:, :columns], rule.scale, out=aligned(oracle.n, columns), dtype=np.float64)

        with oracle.session.stoppable():
            sweep(given, _BEFORE)
            if rank > given:
                new = _new_directions(oracle, scaled(given), rank - given, context.rng(4))
                norms, floor = _norms_and_floor(R[:, :given])
                R[:, :given] *= np.maximum(1, floor / np.where(norms > 0, norms, 1))
                R[:, given:rank] = new * (floor / np.linalg.norm(new, axis=0))
            sweep(rank, _AFTER)
        return scaled(rank)
    return factor
