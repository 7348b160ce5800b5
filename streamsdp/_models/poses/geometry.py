"""Poses as the rows of a g2o file and as matrices, the weights of an edge, and the cost of a map."""

from collections.abc import Callable, Iterator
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


def edge_batches(count: int) -> Iterator[slice]:
    step = BATCH_RECORDS // 8
    return (slice(start, min(start + step, count)) for start in range(0, count, step))


def residuals(poses: Poses, edges: Array, measurements: Array) -> Iterator[tuple[slice, Array, Array]]:
    """Some edges at a time, with their |R_j - R_i R_ij|^2 and |t_j - t_i - R_i t_ij|^2."""
    for some in edge_batches(len(edges)):
        first, second, steps = poses.at(edges[some, 0]), poses.at(edges[some, 1]), Poses.of_rows(measurements[some])
        # The positions are subtracted first, since they may lie far from the origin.
        misses = Poses(first.rotations, first.translations - second.translations).then(steps)
        turns = np.square(second.rotations - misses.rotations).sum(axis=(1, 2))
        yield some, turns, np.square(misses.translations).sum(axis=1)


def cost(poses: Poses, edges: Array, measurements: Array, information: Array, translated: bool) -> float:
    """The sum of kappa |R_j - R_i R_ij|^2, and if `translated` of tau |t_j - t_i - R_i t_ij|^2."""
    total = 0.0
    for some, turns, moves in residuals(poses, edges, measurements):
        kappa, tau = weights(information[some])
        total += kappa @ turns + (tau @ moves if translated else 0.0)
    return float(total)


def shortest_paths(edges: Array, lengths: Array, count: int) -> tuple[Array, Array]:
    """For each pose, its distance from the first of its component, and the pose before it on that way, if any.

    The lengths of parallel edges add up.
    """
    from scipy.sparse import csgraph, csr_array

    graph = csr_array((lengths, edges.T.astype(np.int32)), shape=(count, count))
    firsts = np.unique(csgraph.connected_components(graph, directed=False)[1], return_index=True)[1]
    distances, parents, _ = csgraph.dijkstra(graph, False, firsts, return_predecessors=True, min_only=True)
    return distances, parents


def chained(poses: Poses, edges: Array, measurements: Array, parents: Array) -> Poses:
    """Each pose follows from its parent by an edge between the two. One with a negative parent stays where it is."""
    steps, parents = Poses(*(array.copy() for array in poses)), parents.copy()
    for end in (0, 1):
        chosen = np.full(len(parents), -1)
        which = np.flatnonzero(parents[edges[:, end]] == edges[:, 1 - end])
        chosen[edges[which, end]] = which
        measured = Poses.of_rows(measurements[chosen[chosen >= 0]])
        steps.rotations[chosen >= 0], steps.translations[chosen >= 0] = measured if end else measured.inverse()
    while len(which := np.flatnonzero(parents >= 0)):  # Each round doubles the number of steps that are combined.
        steps.rotations[which], steps.translations[which] = steps.at(parents[which]).then(steps.at(which))
        parents[which] = parents[parents[which]]
    return steps
