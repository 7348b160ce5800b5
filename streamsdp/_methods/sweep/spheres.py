"""Rows on spheres: a fixed diagonal, as in Max-Cut. A row moves to its exact minimiser, and y follows from R."""

import math
from collections.abc import Callable

import numpy as np

from streamsdp._kernels.rows import normalise_rows, remove_radial
from streamsdp._linalg.blocks import aligned, axes_of
from streamsdp._linalg.lanczos import finds_eigenvalue_below
from streamsdp._linalg.operator import Operator
from streamsdp._linalg.subspace import lowest_eigenpairs
from streamsdp._methods.method import Context
from streamsdp._methods.sweep.kernels import SPHERE
from streamsdp._methods.sweep.rule import Assessment, Look, Rule, lowest_in_range
from streamsdp._methods.sweep.sweeper import RowData, Sweeper
from streamsdp._methods.sweep.tuning import SWEEP
from streamsdp._operators.oracle import Oracle
from streamsdp._store.stream import frozen
from streamsdp._types import Array


class OnSpheres(Rule):
    """R is scaled so that its longest row has norm 1. Of `RowData` it uses only the norms."""

    @staticmethod
    def applies(oracle: Oracle) -> bool:
        return oracle.structure.fixed_diagonal is not None and not len(oracle.structure.balances.limits)

    def __init__(self, context: Context, kernel: int = SPHERE) -> None:
        super().__init__(context)
        assert self.oracle.structure.fixed_diagonal
        self._fixed, self._arranged = self.oracle.structure.fixed_diagonal, self.oracle.stored.arrangement
        # An idle index has no neighbours. Its row rides along on a sphere that is too small to matter.
        values = self._fixed.values
        values = values if values.all() else np.where(values, values, SWEEP.idle * values.max())
        self._own = slice(0, self._arranged.own)
        self.scale = math.sqrt(values.max())
        #: X[i, i] of the own rows and the halo.
        self._values = values[self._arranged.stored(slice(self._arranged.size))]
        self.radii = np.ones(1) if values.min() == values.max() else np.sqrt(self._values) / self.scale
        # The entries of C are multiplied by this, which keeps them in the range of float32.
        self._unit = 1 / (self.oracle.facts.cost_radius or 1.0)
        self.sweeper = Sweeper(self.oracle, self._arranged, kernel)

    def _normalise(self, R: Array, out: Array, scale: float) -> None:
        size = self._arranged.size
        radii = np.broadcast_to(self.radii, size)
        self.blocks.team.over_rows(
            lambda rows: normalise_rows(R[rows], scale * radii[rows], out[rows]), size, 2 * size * out.shape[1]
        )

    def project(self, R: Array) -> None:
        self._arranged.exchange(R)
        self._normalise(R, R, 1.0)

    def sweep(self, R: Array, rank: int, omega: float, count: int, done: int) -> tuple[Array, float]:
        terms = RowData(self.radii, np.zeros((0, 0)), aligned(0, R.shape[1], R.dtype))
        gains, drops = self.sweeper.sweep(R, terms, (self._unit, omega), count).T
        return gains, float(drops.sum()) * self.scale**2 / self._unit

    def _factor(self, R: Array, rank: int) -> Array:
        self._normalise(R, factor := aligned(len(R), rank), self.scale)
        return factor

    def _stationary(self, factor: Array, forces: Callable[[slice], Array] | None = None) -> Look:
        """With the y that makes the diagonal of Z(y) X vanish. The notes are factor' Z(y) factor.

        That y is whole, on every process.

        `forces` gives the rows that other constraints add to C R.
        """
        diagonal, fixed = np.empty(self._arranged.own), self._fixed

        def visit(rows: slice, product: Array) -> Array:
            if forces:
                product += forces(rows)
            remove_radial(factor[rows], self._values[rows], product, diagonal[rows])
            return factor[rows].T @ product

        compressed = self._reduce(factor, visit, factor.shape[1])
        diagonal = self._arranged.whole(diagonal, self.oracle.n) + self.oracle.stored.cost.diagonal
        y, own = np.zeros(self.oracle.m), slice(None) if fixed.alone.all() else fixed.alone
        y[fixed.constraints[own]] = diagonal[own] / fixed.coefficients[own]
        return Look(factor, y, float(diagonal @ fixed.values) + self.oracle.offset, 0.0, compressed)

    def _reduce(self, factor: Array, visit: Callable[[slice, Array], Array], height: int) -> Array:
        """Over the rows of C R. The diagonal of C cancels in Z(y), and would only add rounding errors."""
        with self.oracle.session.data_pass(total := np.zeros((height, factor.shape[1]))):
            total += self._arranged.cost.reduce_product(factor, frozen(np.zeros(1)), visit)
        return total

    def _with_own_y(self, look: Look) -> Look:
        return look._replace(y=look.y[self.oracle.data.share.start : self.oracle.data.share.stop])

    def look(self, R: Array, rank: int) -> Look:
        return self._with_own_y(self._stationary(self._factor(R, rank)))

    def _slack(self, y: Array) -> Operator:
        return self.oracle.slack(y)

    def assess(self, look: Look, R: Array, done: int) -> Assessment:
        """Estimate the gap from Z(y) on the range of R, which holds its low eigenvectors if rank is to spare."""
        self.oracle.session.group.add(gram := self.blocks.gram(look.factor[self._own], look.factor[self._own]))
        squares, axes = axes_of(gram)
        now = float(squares[-1] / squares.mean())
        allowed = self.context.certifier.allowance(look.objective) / float(squares.sum())
        # The more evenly R fills its columns, the more low eigenvectors lie outside its range.
        deficit = -lowest_in_range(look.notes, squares, axes, R.dtype) * (1 + 8 * now + 10 * now**4)
        worth_probing, y = now >= SWEEP.spare and deficit > SWEEP.nearly * allowed, look.y

        def probe() -> bool:
            return finds_eigenvalue_below(
                self._slack(y), -max(2 * deficit, allowed), self.context.rng(1, done), 6 + done // 8
            )

        hidden = min(max(SWEEP.room / max(1 - now, 1e-9), 1.0) ** SWEEP.hidden_power, SWEEP.max_hidden)
        return Assessment(hidden * deficit / allowed, lambda: worth_probing and probe(), now)

    def next_rank(self, rank: int) -> int:
        return 2 * rank if rank < 64 else rank * 4 // 3

    def new_columns(self, y: Array, count: int, done: int, rng: np.random.Generator) -> Array:
        """The low eigenvectors of Z(y): the directions in which X can still improve."""
        return lowest_eigenpairs(
            self._slack(y), count, rng, tolerance=0.3, max_products=min(8 + done // 16, 40)
        ).vectors
