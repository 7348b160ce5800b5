"""Pose graphs for the tests, and their cost by a route that shares nothing with the package."""

from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

import streamsdp


def turns(angles):
    """From (count, 1) angles or (count, 3) rotation vectors."""
    if angles.shape[1] == 3:
        return Rotation.from_rotvec(angles).as_matrix()
    return Rotation.from_euler("z", angles).as_matrix()[:, :2, :2]


class Map(NamedTuple):
    edges: np.ndarray
    rotations: np.ndarray
    translations: np.ndarray
    kappa: np.ndarray
    tau: np.ndarray

    def problem(self, **options):
        return streamsdp.poses(*self[:3], rotation_weights=self.kappa, translation_weights=self.tau, **options)

    def residuals(self, R, t):
        i, j = self.edges.T
        turned = np.sqrt(self.kappa)[:, None, None] * (R[j] - R[i] @ self.rotations)
        if t is None:
            return turned.ravel()
        moved = np.sqrt(self.tau)[:, None] * (t[j] - t[i] - (R[i] @ self.translations[:, :, None])[:, :, 0])
        return np.append(turned, moved)

    def cost(self, R, t=None):
        return float(np.square(self.residuals(R, t)).sum())

    def matrix(self):
        """The cost is <this, Y Y'>, where Y has the rows R_0', t_0', R_1', ... No pose is held in place."""
        d = self.translations.shape[1]
        size = (d + 1) * (self.edges.max() + 1)
        basis = np.eye(size).reshape(size, -1, d + 1)  # Each row of X as poses with one coordinate.
        rows = [self.residuals(each[:, None, :d], each[:, d:]) for each in basis]
        return np.array(rows) @ np.array(rows).T


def noisy_map(count, d, noise, seed=0, closures=None, step=1.0):
    """A random walk with random loop closures, some of them reversed or repeated."""
    rng = np.random.default_rng(seed)
    R, t = turns(rng.uniform(-2, 2, (count, 2 * d - 3))), np.cumsum(step * rng.random((count, d)), axis=0)
    loops = rng.integers(count, size=(count if closures is None else closures, 2))
    edges = np.vstack([np.arange(count - 1)[:, None] + [0, 1], loops[loops[:, 0] != loops[:, 1]], [[1, 0], [0, 1]]])
    i, j = edges.T
    rotations = R[i].mT @ R[j] @ turns(noise * rng.standard_normal((len(i), 2 * d - 3)))
    translations = (R[i].mT @ (t[j] - t[i])[:, :, None])[:, :, 0] + noise * rng.standard_normal((len(i), d))
    return Map(edges, rotations, translations, *rng.uniform(1, 10, (2, len(i))))
