"""The inverse of a shifted C or Z(y): the preconditioner, and the way to the lowest eigenvectors."""

import math

import numpy as np

from streamsdp._linalg.blocks import aligned, aligned_copy
from streamsdp._linalg.cholesky import Factor
from streamsdp._linalg.lanczos import lowest_eigenvector
from streamsdp._linalg.operator import Operator
from streamsdp._methods.shared.columns import range_basis
from streamsdp._methods.staircase.landscape import Landscape
from streamsdp._methods.staircase.tuning import STAIRS
from streamsdp._operators.factors import Part
from streamsdp._types import Array


class Inverse:
    """Of Z(y) + shift D + rho V'V. D is 1 in the fixed blocks, V has the vectors of the balances, and y is 0 on those.

    On the fixed blocks, that is the inverse of what is left when the free indices are eliminated.
    """

    def __init__(self, landscape: Landscape, factor: Factor, shift: float) -> None:
        self._landscape, self._factor, self.shift = landscape, factor, shift
        self._solved = aligned_copy(landscape.vectors.T)
        factor.solve(self._solved)
        self._gram = landscape.vectors @ self._solved

    @classmethod
    def of(cls, landscape: Landscape, rank: int, y: Array, shift: float, may_grow: bool = True) -> "Inverse | None":
        """With the least shift from this one on that makes it definite. None if there is none, or no memory."""
        factors = landscape.factors
        if (factor := factors.new(Part.SPARSE_SLACK, rank)) is None:
            return None
        shifts = shift * STAIRS.shift_growth ** np.arange(STAIRS.max_shifts if may_grow else 1)
        found = factors.shifted(factor, lambda: factors.triplets(Part.SPARSE_SLACK, y), map(landscape.shifts, shifts))
        return None if found is None else cls(landscape, factor, float(shifts[found]))

    def apply(self, U: Array, rho: float) -> None:
        """In place, to a block that is zero in the free rows. Those are then left with what the others imply."""
        self._factor.solve(U)
        if len(self._gram):
            weights = np.linalg.solve(self._gram + np.eye(len(self._gram)) / rho, self._landscape.vectors @ U)
            U -= np.dot(self._solved, weights)

    def smooth_noise(self, rng: np.random.Generator, width: int, rho: float) -> Array:
        """Random columns of unit norm, mostly from the low end of the spectrum."""
        rng.standard_normal(out=(block := aligned(self._landscape.oracle.n, width)))
        self._landscape.clear_free(block)
        self.apply(block, rho)
        self._landscape.clear_free(block)
        block /= np.linalg.norm(block, axis=0)
        return block

    def lowest_pairs(self, rng: np.random.Generator, count: int, rho: float) -> tuple[Array, Array]:
        """Up to so many Ritz pairs of Z(y) + rho V'V, the lowest first."""
        landscape, start = self._landscape, self.smooth_noise(rng, count, rho)
        blocks, scratch = landscape.oracle.session.blocks, aligned_copy(start)

        def apply(U: Array, out: Array, scale: float, shift: float, keep: float) -> float:
            with landscape.oracle.session.data_pass(count=0):
                scratch[...] = U
                self.apply(scratch, rho)
                landscape.clear_free(scratch)
            return blocks.combine(-scale, scratch, keep, out, U)

        negated = Operator(len(start), apply, blocks, self._factor.pattern.entries)
        block = lowest_eigenvector(negated, start, STAIRS.lanczos_steps, None)[1]
        squares, axes = blocks.principal_axes(block)
        basis = blocks.times(block, range_basis(squares, axes, math.sqrt(np.finfo(float).eps) * squares[0]))
        scratch = aligned_copy(basis)
        values, turns = np.linalg.eigh(blocks.gram(basis, negated @ basis))
        return -1 / values - self.shift, blocks.times(basis, turns)
