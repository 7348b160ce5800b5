"""Poses as the rows of a g2o file and as matrices, the weights of an edge, and the cost of a map."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from streamsdp._store.spool import BATCH_RECORDS
from streamsdp._types import Array

#: A quaternion whose norm is further from 1 than this is no rounded rotation, but a mistake.
_NORM_SLACK = 0.1


def dimension_of(rows: Array) -> int:
    return 2 if rows.shape[1] == 3 else 3


def identity_rows(count: int, d: int) -> Array:
    return np.tile([0.0, 0, 0] if d == 2 else [0.0, 0, 0, 0, 0, 0, 1], (count, 1))


def require_rotations(rows: Array, refuse: Callable[[int, str], Exception]) -> None:
    norms = np.linalg.norm(rows[:, 3:], axis=1) if dimension_of(rows) == 3 else np.ones(0)
    if (bad := ~(np.abs(norms - 1) <= _NORM_SLACK)).any():
        raise refuse(int(bad.argmax()), f"the quaternion has norm {norms[bad.argmax()]:.3g}, not 1. Correct it.")


def nearest_rotations(matrices: Array) -> Array:
    if matrices.shape[1] == 2:
        angles = np.arctan2(matrices[:, 1, 0] - matrices[:, 0, 1], matrices[:, 0, 0] + matrices[:, 1, 1])
        return Poses.of_rows(np.column_stack([np.zeros((len(angles), 2)), angles])).rotations
    left, _, right = np.linalg.svd(matrices)
    left[:, :, -1] *= np.sign(np.linalg.det(left @ right))[:, None]
    return np.asarray(left @ right)


class Poses(NamedTuple):
    """Pose k takes a point x of its own frame to rotations[k] x + translations[k]."""

    rotations: Array
    translations: Array

    @classmethod
    def of_rows(cls, rows: Array) -> "Poses":
        if (d := dimension_of(rows)) == 2:
            c, s = np.cos(rows[:, 2]), np.sin(rows[:, 2])
            entries = [c, -s, s, c]
        else:
            x, y, z, w = rows[:, 3:].T * np.sqrt(2) / np.linalg.norm(rows[:, 3:], axis=1)
            entries = [1 - y * y - z * z, x * y - z * w, x * z + y * w]
            entries += [x * y + z * w, 1 - x * x - z * z, y * z - x * w]
            entries += [x * z - y * w, y * z + x * w, 1 - x * x - y * y]
        return cls(np.column_stack(entries).reshape(-1, d, d), rows[:, :d].copy())

    def rows(self) -> Array:
        R = self.rotations
        if R.shape[1] == 2:
            return np.column_stack([self.translations, np.arctan2(R[:, 1, 0], R[:, 0, 0])])
        # This is 4 q q'. Its row with the largest diagonal entry gives q without cancellation.
        outer, trace = np.empty((len(R), 4, 4)), np.trace(R, axis1=1, axis2=2)
        outer[:, :3, :3] = R + R.mT + (1 - trace)[:, None, None] * np.eye(3)
        outer[:, 3, :3] = outer[:, :3, 3] = (R - R.mT)[:, [2, 0, 1], [1, 2, 0]]
        outer[:, 3, 3] = 1 + trace
        q = outer[np.arange(len(R)), outer.diagonal(axis1=1, axis2=2).argmax(axis=1)]
        return np.column_stack([self.translations, q / np.copysign(np.linalg.norm(q, axis=1), q[:, 3])[:, None]])

    def at(self, indices: Array | slice) -> "Poses":
        return Poses(self.rotations[indices], self.translations[indices])

    def then(self, steps: "Poses") -> "Poses":
        """The poses that lie at `steps` as seen from these."""
        moves = np.einsum("kij,kj->ki", self.rotations, steps.translations)
        return Poses(self.rotations @ steps.rotations, self.translations + moves)

    def inverse(self) -> "Poses":
        return Poses(self.rotations.mT, -np.einsum("kji,kj->ki", self.rotations, self.translations))


def information_matrices(rows: Array) -> Array:
    order = 3 if rows.shape[1] == 6 else 6
    (i, j), matrices = np.triu_indices(order), np.empty((len(rows), order, order))
    matrices[:, i, j] = matrices[:, j, i] = rows
    return matrices


def inverse_traces(matrices: Array) -> Array:
    """The trace of each inverse; NaN for a matrix that is not positive definite."""
    order = matrices.shape[1]
    # Gaussian elimination on (A, I) leaves (D L', L^-1).
    work = np.concatenate([matrices, np.broadcast_to(np.eye(order), matrices.shape)], axis=2).transpose(1, 2, 0).copy()
    traces = np.zeros(len(matrices))
    with np.errstate(all="ignore"):
        for k in range(order):
            pivots = np.where(work[k, k] > 0, work[k, k], np.nan)
            work[k + 1 :] -= work[k + 1 :, k, None] / pivots * work[k]
            traces += np.square(work[k, order:]).sum(axis=0) / pivots
    return traces


def weights(information: Array) -> tuple[Array, Array]:
    """kappa and tau of each edge, as SE-Sync takes them. NaN where their block is not positive definite."""
    matrices = information_matrices(information)
    d = 2 if matrices.shape[1] == 3 else 3
    return (1.0 if d == 2 else 1.5) / inverse_traces(matrices[:, d:, d:]), d / inverse_traces(matrices[:, :d, :d])


def cost(poses: Poses, edges: Array, measurements: Array, information: Array, translated: bool) -> float:
    """The sum of kappa |R_j - R_i R_ij|^2, and if `translated` of tau |t_j - t_i - R_i t_ij|^2."""
    total = 0.0
    for start in range(0, len(edges), BATCH_RECORDS // 8):
        some = slice(start, start + BATCH_RECORDS // 8)
        expected, found = poses.at(edges[some, 0]).then(Poses.of_rows(measurements[some])), poses.at(edges[some, 1])
        kappa, tau = weights(information[some])
        total += kappa @ np.square(found.rotations - expected.rotations).sum(axis=(1, 2))
        total += tau @ np.square(found.translations - expected.translations).sum(axis=1) if translated else 0.0
    return float(total)
