"""Penalised entries, as in noisy completion: with the other rows fixed, a row is a ridge regression.

Each takes a few steps of conjugate gradients, at O(r) for each of its entries. With R on its principal axes,
the diagonal is a good preconditioner. y is the residual.
"""

import math

import numpy as np

from streamsdp._linalg.blocks import Blocks, aligned, aligned_copy
from streamsdp._linalg.lanczos import estimate_least_eigenvalue
from streamsdp._methods.method import Context
from streamsdp._methods.shared.columns import living
from streamsdp._methods.sweep.adjacency import by_rows
from streamsdp._methods.sweep.kernels import RIDGE
from streamsdp._methods.sweep.rule import Assessment, Look, Rule, lowest_in_range, noise_table
from streamsdp._methods.sweep.sweeper import RowData, Sweeper
from streamsdp._methods.sweep.tuning import SWEEP
from streamsdp._operators.oracle import Oracle
from streamsdp._types import Array


def turn_to_axes(blocks: Blocks, R: Array, columns: int) -> Array:
    """Rotate the first columns of R in place; returns the rotation."""
    axes = blocks.principal_axes(R[:, :columns])[1]
    blocks.times(R[:, :columns], axes.astype(R.dtype), R[:, :columns])
    return axes


def plain_terms(ridges: Array, R: Array) -> RowData:
    """The ridge of each row; the first row of the second kind; and for each kind of row, three rows by columns:
    the weight of its ridge, a further ridge, and 1 where it may move."""
    shared = aligned(6, R.shape[1], R.dtype)
    shared[[0, 2, 3, 5]] = 1
    return RowData(ridges.astype(R.dtype), np.zeros((1, 1)), shared)


class Ridge(Rule):
    """R is scaled so that the entries have a root mean square of 1."""

    omega, approximates = 1.85, True
    #: The error falls geometrically, and a look costs only a few sweeps.
    max_growth = 1.3

    @staticmethod
    def applies(oracle: Oracle) -> bool:
        return oracle.session.group.size == 1 and oracle.structure.penalised_entries is not None

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        assert self.oracle.structure.penalised_entries
        oracle, (coefficient, self._softness) = self.oracle, self.oracle.structure.penalised_entries
        self.scale = math.sqrt(oracle.facts.rhs_norm / abs(coefficient) / math.sqrt(oracle.m)) or 1.0
        self._unit = 1 / (coefficient * self.scale**2)
        # The objective is this times the sum of ridge |R_i|^2 and of the squared errors.
        self._size = 1 / (2 * self._softness * self._unit**2)
        self._ridges = oracle.stored.cost.diagonal * self.scale**2 / self._size
        self.sweeper = Sweeper(oracle, by_rows(oracle, context.max_rank), RIDGE)

    def start(self, R: Array, rank: int, warm: bool, y: Array | None) -> None:
        if not warm:
            R /= math.sqrt(rank)

    def sweep(self, R: Array, rank: int, omega: float, count: int, done: int) -> tuple[Array, float]:
        if done % SWEEP.turn_every == 0:
            turn_to_axes(self.blocks, R, rank)
        count, terms = min(count, SWEEP.turn_every - done % SWEEP.turn_every), plain_terms(self._ridges, R)
        gains, drops = self.sweeper.sweep(R, terms, (self._unit, omega), count, noise_table(R, rank, 1e-9)).T
        return gains, self._size * float(drops.sum())

    def look(self, R: Array, rank: int, done: int) -> Look:
        """The notes are the term of the trace in the objective."""
        squares, axes = self.blocks.principal_axes(factor := aligned_copy(R[:, :rank]))
        kept = living(squares, SWEEP.dead * self.context.certifier.tol * squares.sum())
        factor = self.blocks.times(factor, self.scale * axes[:, :kept])
        y = self.oracle.measure(factor, factor)
        for place, sides in self.oracle.data.side_batches():
            y[place] = (sides.rhs - y[place]) / self._softness
        cost = float((np.einsum("ij,ij->i", factor, factor) * self.oracle.stored.cost.diagonal).sum())
        return Look(factor, y, cost + self._softness * float(y @ y) / 2 + self.oracle.offset, 0.0, (cost, kept < rank))

    def assess(self, look: Look, R: Array, done: int) -> Assessment:
        oracle, (cost, spare) = self.oracle, look.notes
        floor, allowance = oracle.facts.cost_floor or 1.0, self.context.certifier.allowance(look.objective)
        Z, scales = oracle.slack(look.y), oracle.structure.cost_scales
        compressed = self.blocks.gram(look.factor, Z @ look.factor)
        squares, axes = self.blocks.principal_axes(look.factor if scales is None else look.factor / scales[:, None])
        inside = -lowest_in_range(compressed, squares, axes, R.dtype) / floor
        Z = Z if scales is None else Z.congruent(scales, 0.0)
        # The share by which y must shrink, and what that costs.
        shrink = max(inside, -estimate_least_eigenvalue(Z, self.context.rng(1, done), min(12 + done // 4, 60)) / floor)
        loss = abs(float(compressed.trace())) + shrink * cost + shrink**2 * (look.objective - oracle.offset - cost)
        outside = shrink > SWEEP.outside * inside and not spare
        return Assessment(loss / allowance, lambda: outside)

    def is_slow(self, done: int, excess: float) -> bool:
        return done >= SWEEP.ridge_sweeps
