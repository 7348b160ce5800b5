"""The set of factors that meet the exact rows: a product of ellipsoids and of Stiefel manifolds."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from streamsdp._methods.shared import kernels
from streamsdp._runtime.vectors import Vectors
from streamsdp._structure.fixed_rows import Frames, Spheres
from streamsdp._types import Array


class Ellipsoids(NamedTuple):
    """For each label, the sum of weights X[indices, indices] over that label is 1."""

    indices: Array
    labels: Array
    weights: Array
    total: int
    #: A'y is the diagonal matrix that has multiples[labels] weights, if y[places] = multiples[owners] factors.
    #: These are for this process's rows.
    places: Array
    owners: Array
    factors: Array

    @classmethod
    def of(cls, spheres: Spheres, frames: Frames | None, vectors: Vectors) -> "Ellipsoids":
        """The spheres that are no part of these frames."""
        indices = np.setdiff1d(np.flatnonzero(spheres.constraints >= 0), frames.members if frames else [])
        constraints, first, labels = np.unique(spheres.constraints[indices], return_index=True, return_inverse=True)
        (ours, places), values = vectors.own(constraints), spheres.values[indices]
        factors = 1 / (spheres.coefficients[indices] * values)[first[ours]]
        return cls(indices, labels, 1 / values, len(constraints), places, np.flatnonzero(ours), factors)


_NONE = np.zeros(0, np.int64)
NO_ELLIPSOIDS = Ellipsoids(_NONE, _NONE, np.zeros(0), 0, _NONE, _NONE, np.zeros(0))


class Normal(NamedTuple):
    """A matrix N that is a combination of the exact rows: a number for each ellipsoid, and a matrix for each frame."""

    ellipsoids: Array
    frames: Array


class Manifold:
    """The normal space at R consists of the products N R. Factors are contiguous arrays of any shape."""

    def __init__(self, ellipsoids: Ellipsoids, frames: Frames | None, places: Callable[[Array], Array]) -> None:
        """`places` gives the start and the width of the rows of these indices, along a last axis."""
        self._ellipsoids, self._frames = ellipsoids, frames
        self._rows = (places(ellipsoids.indices), ellipsoids.labels)
        self._framed = places(frames.members if frames else np.zeros((0, 0), np.int64))

    def _sums(self, weights: Array, U: Array, V: Array) -> Array:
        out = np.zeros(self._ellipsoids.total)
        if len(out):
            kernels.add_row_products(*self._rows, weights, U.reshape(-1), V.reshape(-1), out)
        return out

    def retract(self, x: Array) -> None:
        """Move x onto the manifold, in place."""
        x, weights = x.reshape(-1), self._ellipsoids.weights
        if len(weights):
            kernels.add_rows(*self._rows, np.ones(len(weights)), self._sums(weights, x, x) ** -0.5 - 1, x, x)
        if self._frames:
            d, widest = self._framed.shape[1], self._framed[:, 0, 1].max()
            kernels.orthonormalise(self._framed, self._frames.values, x, np.empty((d, widest)), np.empty((d, d)))

    def normal_squares(self, x: Array) -> Array:
        """The squared length of each ellipsoid's normal. `project` finds it anew unless it is given."""
        return self._sums(self._ellipsoids.weights**2, x, x)

    def project(self, x: Array, v: Array, squares: Array | None = None) -> Normal:
        """Take the normal part N x from v, in place, and return N."""
        along = self._sums(self._ellipsoids.weights, x, v) / (self.normal_squares(x) if squares is None else squares)
        found = Normal(along, np.empty((*self._framed.shape[:2], self._framed.shape[1])))
        if self._frames:
            kernels.normal_parts(self._framed, self._frames.values, x.reshape(-1), v.reshape(-1), found.frames)
        self.subtract(found, x, v)
        return found

    def subtract(self, N: Normal, d: Array, out: Array) -> None:
        """out -= N d."""
        if len(N.ellipsoids):
            kernels.add_rows(*self._rows, self._ellipsoids.weights, -N.ellipsoids, d.reshape(-1), out.reshape(-1))
        if self._frames:
            kernels.subtract_products(self._framed, N.frames, d.reshape(-1), out.reshape(-1))

    def diagonal(self, N: Normal, n: int) -> Array:
        out, ellipsoids = np.zeros(n), self._ellipsoids
        out[ellipsoids.indices] = N.ellipsoids[ellipsoids.labels] * ellipsoids.weights
        if self._frames:
            out[self._frames.members] = np.einsum("kii->ki", N.frames)
        return out

    def add_multipliers(self, N: Normal, scale: float, y: Array, vectors: Vectors) -> None:
        """Change y, in place, so that A'y gains scale N."""
        ellipsoids = self._ellipsoids
        y[ellipsoids.places] += scale * N.ellipsoids[ellipsoids.owners] * ellipsoids.factors
        if self._frames:
            (i, j), (ours, places) = np.triu_indices(N.frames.shape[1]), vectors.own(self._frames.constraints)
            y[places] += (scale * N.frames[:, i, j] * np.where(i == j, 1, 2) / self._frames.coefficients)[ours]
