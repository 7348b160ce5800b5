"""The cost as a function of the fixed blocks of R alone, on their manifold. The free rows are always at their best.

Gradients and Hessians are those of half the cost. Tangent vectors are zero in the free rows.
"""

import functools
from typing import NamedTuple

import numpy as np

from streamsdp._linalg.blocks import aligned, aligned_copy, steps
from streamsdp._linalg.cholesky import ROUNDOFF, Factor
from streamsdp._methods.method import Context
from streamsdp._methods.shared import kernels
from streamsdp._methods.shared.balances import UnitBalances, net_forces
from streamsdp._methods.shared.manifold import NO_ELLIPSOIDS, Manifold, Normal
from streamsdp._structure.fixed_rows import Frames
from streamsdp._structure.structure import FixedBlocks, Structure
from streamsdp._types import Array


def form_of(structure: Structure) -> FixedBlocks | None:
    diagonal = structure.fixed_diagonal if structure.rows and not structure.cost_terms else None
    return structure.frames if diagonal and diagonal.alone.all() else structure.fixed_blocks


def manifold_of(frames: Frames, width: int) -> Manifold:
    return Manifold(NO_ELLIPSOIDS, frames, lambda indices: np.stack([indices * width, 0 * indices + width], axis=-1))


class Position(NamedTuple):
    R: Array
    #: C R
    product: Array
    cost: float
    #: R'v for each balance.
    sums: Array


class Penalty(NamedTuple):
    """The l and rho of `balances.py`."""

    multipliers: Array
    rho: float


class Slope(NamedTuple):
    gradient: Array
    #: What A'y has on its diagonal.
    normal: Normal
    forces: Array


class Landscape:
    def __init__(self, context: Context) -> None:
        self.oracle = oracle = context.oracle
        form = form_of(oracle.structure)
        assert form
        self.form, self.factors = form, context.certifier.factors
        self._manifold = functools.lru_cache(1)(functools.partial(manifold_of, form.frames))
        self.balances = UnitBalances(context, form.trace) if oracle.structure.fixed_diagonal else None
        self.vectors = self.balances.vectors if self.balances else np.zeros((0, oracle.n))
        self.limits = self.balances.limits if self.balances else np.zeros(0)

    @functools.cached_property
    def _free_factor(self) -> tuple[Factor, Array]:
        if (found := self.factors.free_factor(1)) is None:
            raise FloatingPointError("C has no factor on the free indices")
        return found

    def shifts(self, shift: float) -> Array:
        """That in the fixed blocks; and at the free indices, what C needs there to be definite."""
        shifts = np.full(self.oracle.n, shift)
        if len(self.form.free):
            shifts[self.form.free] = self._free_factor[1]
        return shifts

    def _multiply(self, U: Array, out: Array) -> Array:
        cost = self.oracle.stored.cost
        with self.oracle.session.data_pass():
            cost.product(U, out, cost.diagonal, 1.0, 0.0, 0.0)
        return out

    def _settle(self, U: Array, scratch: Array) -> None:
        """Move the free rows of U to where they minimise <U, C U>."""
        if len(self.form.free):
            self._free_factor[0].solve(self._multiply(U, scratch))
            kernels.combine_rows(self.form.free, 1.0, U, -1.0, scratch)

    def clear_free(self, U: Array) -> None:
        kernels.combine_rows(self.form.free, 0.0, U, 0.0, U)

    def add_along_vectors(self, weights: Array, out: Array) -> None:
        """out += V' weights"""
        for rows in steps(slice(0, len(out) * bool(len(weights))), out.shape[1]):
            out[rows] += np.dot(self.vectors[:, rows].T, weights)

    def at(self, R: Array) -> Position:
        product = self._multiply(R, aligned(*R.shape))
        return Position(R, product, self.oracle.session.blocks.dot(R, product), self.vectors @ R)

    def point(self, R: Array) -> Position:
        """The nearest feasible point, with its free rows at their best. It takes R over."""
        self._manifold(R.shape[1]).retract(R)
        self._settle(R, aligned(*R.shape))
        return self.at(R)

    def noise(self, point: Position) -> float:
        """The usual rounding error of its cost."""
        terms = np.einsum("ij,ij->i", point.R, point.R) * self.oracle.stored.cost.diagonal
        return ROUNDOFF * float(np.linalg.norm(terms))

    def project(self, R: Array, U: Array) -> Normal:
        """Make U tangent at R. Returns the normal part that it loses."""
        normal = self._manifold(R.shape[1]).project(R, U)
        self.clear_free(U)
        return normal

    def forces(self, point: Position, penalty: Penalty) -> Array:
        return net_forces(penalty.multipliers + penalty.rho * point.sums, penalty.rho * self.limits)

    def fall(self, old: Position, new: Position, penalty: Penalty) -> float:
        """Of half the augmented cost. It is taken from the step, as the two costs may agree in most digits."""
        step, dot = old.R - new.R, self.oracle.session.blocks.dot
        before, after = self.forces(old, penalty), self.forces(new, penalty)
        balances = float(np.vdot(before - after, before + after)) / penalty.rho
        return (dot(step, old.product) + dot(step, new.product) + balances) / 2

    def slope(self, point: Position, penalty: Penalty) -> Slope:
        gradient, forces = aligned_copy(point.product), self.forces(point, penalty)
        self.add_along_vectors(forces, gradient)
        return Slope(gradient, self.project(point.R, gradient), forces)

    def hessian(self, point: Position, slope: Slope, penalty: Penalty, D: Array, out: Array) -> None:
        """Its product with a tangent vector, whose free rows serve as scratch."""
        self._settle(D, out)
        self._multiply(D, out)
        self.clear_free(D)
        self._manifold(D.shape[1]).subtract(slope.normal, D, out)
        if len(self.vectors):  # Along its force a balance has the stiffness rho; across it, that of its ball.
            sizes, moves = np.linalg.norm(slope.forces, axis=1, keepdims=True), self.vectors @ D
            reach, along = penalty.rho * self.limits[:, None], slope.forces / np.maximum(sizes, 1e-300)
            across = np.where(reach > 0, sizes / (sizes + reach), 1.0)
            radial = along * (along * moves).sum(axis=1, keepdims=True)
            self.add_along_vectors(penalty.rho * (across * moves + (1 - across) * radial), out)
        self.project(point.R, out)

    def dual(self, slope: Slope) -> Array:
        """The y that leaves of Z(y) R only the gradient. It is 0 on the balances."""
        y = np.zeros(self.oracle.m)
        self._manifold(slope.gradient.shape[1]).add_multipliers(slope.normal, 1.0, y, self.oracle.data.vectors)
        return y
