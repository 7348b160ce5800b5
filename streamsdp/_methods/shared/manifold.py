"""The set of factors that meet the exact rows: a product of ellipsoids and of Stiefel manifolds."""

from typing import NamedTuple

import numpy as np

from streamsdp._methods.lagrangian.exact_rows import Frames, Spheres
from streamsdp._methods.lagrangian.kernels import add_row_products, add_rows
from streamsdp._operators.layout import Layout
from streamsdp._types import Array


class Multipliers(NamedTuple):
    """A matrix N that is a combination of the exact rows: a number for each sphere, and a matrix for each frame."""

    spheres: Array
    frames: Array | None


class Manifold:
    """For one layout. The normal space at R consists of the products N R."""

    def __init__(self, spheres: Spheres, frames: Frames | None, layout: Layout) -> None:
        self._spheres, self._frames = spheres, frames
        places = layout.places()
        self._rows = (np.ascontiguousarray(places[spheres.indices]), spheres.labels)
        if frames:
            starts, widths = places[frames.indices, :1], places[frames.indices, 1:]
            columns = np.arange(widths.max())
            # Blocks of X may differ in width; the narrower ones are padded with zeros.
            self._inside = np.broadcast_to(columns < widths, (*frames.indices.shape, len(columns)))
            self._elements = starts + np.minimum(columns, widths - 1)
            self._roots = np.sqrt(frames.diagonals)[..., None]

    def _sums(self, weights: Array, U: Array, V: Array) -> Array:
        out = np.zeros(len(self._spheres.totals))
        add_row_products(*self._rows, weights, U, V, out)
        return out

    def _framed(self, x: Array) -> Array:
        return x[self._elements] * self._inside

    def retract(self, x: Array) -> None:
        """Move x onto the manifold, in place."""
        spheres = self._spheres
        if len(spheres.totals):
            stretch = np.sqrt(spheres.totals / self._sums(spheres.weights, x, x))
            add_rows(*self._rows, np.ones(len(spheres.labels)), stretch - 1, x, x)
        if self._frames:  # The polar factor.
            left, _, right = np.linalg.svd(self._framed(x) / self._roots, full_matrices=False)
            x[self._elements[self._inside]] = (self._roots * (left @ right))[self._inside]

    def normal_squares(self, x: Array) -> Array:
        """The squared length of each sphere's normal, which `project` takes."""
        return self._sums(self._spheres.weights**2, x, x)

    def project(self, x: Array, squares: Array, v: Array) -> Multipliers:
        """Take the normal part N x from v, in place, and return N."""
        if not (len(squares) or self._frames):
            return Multipliers(squares, None)
        along, blocks = self._sums(self._spheres.weights, x, v) / squares, None
        if self._frames:  # N solves N X + X N = V R' + R V', in which X is diagonal.
            product, diagonals = self._framed(v) @ self._framed(x).swapaxes(1, 2), self._frames.diagonals
            blocks = (product + product.swapaxes(1, 2)) / (diagonals[:, :, None] + diagonals[:, None])
        self.subtract(found := Multipliers(along, blocks), x, v)
        return found

    def subtract(self, N: Multipliers, d: Array, out: Array) -> None:
        """out -= N d."""
        if len(N.spheres):
            add_rows(*self._rows, self._spheres.weights, -N.spheres, d, out)
        if N.frames is not None:
            out[self._elements[self._inside]] -= (N.frames @ self._framed(d))[self._inside]

    def diagonal(self, N: Multipliers, n: int) -> Array:
        out = np.zeros(n)
        out[self._spheres.indices] = N.spheres[self._spheres.labels] * self._spheres.weights
        if self._frames and N.frames is not None:
            out[self._frames.indices] = np.einsum("kii->ki", N.frames)
        return out

    def add_multipliers(self, N: Multipliers, scale: float, y: Array) -> None:
        """Change y, in place, so that A'y gains scale N."""
        spheres = self._spheres
        y[spheres.rows] += scale * N.spheres[spheres.owners] * spheres.factors
        if self._frames and N.frames is not None:
            both_sides = N.frames * (2 - np.eye(N.frames.shape[1]))
            y[self._frames.rows] += scale * both_sides.reshape(-1)[self._frames.places] / self._frames.coefficients
