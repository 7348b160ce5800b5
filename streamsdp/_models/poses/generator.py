"""A robot's noisy drive through a grid of streets. It recognises some of the places to which it returns."""

import math
from collections.abc import Iterator

import numpy as np

from streamsdp._formats.graphs.pose_graphs import Edges, PoseGraph
from streamsdp._ingest.arguments import whole_number
from streamsdp._ingest.importer import Importer, Memory
from streamsdp._models.poses.geometry import Poses
from streamsdp._models.poses.writer import build_poses
from streamsdp._problem import Problem
from streamsdp._store.places import StorageOptions
from streamsdp._store.spool import index_batches
from streamsdp._types import Array, PathLike

#: Steps between two crossings; how often a place is passed on average; and the share of returns that are recognised.
_STREET, _VISITS, _RECOGNISED = 8, 2.0, 0.3
#: The standard deviations of a measured position and angle.
_POSITION_NOISE, _ANGLE_NOISE = 0.05, 0.01
_BYTES_PER_POSE = 160


def _drive(n: int, rng: np.random.Generator) -> Array:
    """The true poses, as rows."""
    side = _STREET * max(1, round(math.sqrt(n / (2 * _STREET * _VISITS))))
    headings = np.cumsum(rng.choice([-1, 0, 0, 1], -(-n // _STREET))).repeat(_STREET)[:n] % 4
    free = np.cumsum(np.array([[0, 0], [1, 0], [0, 1], [-1, 0], [0, -1]])[np.append(0, headings + 1)], axis=0)
    positions = side - np.abs(free % (2 * side) - side)  # The edge of the town is a mirror.
    moves = np.diff(positions, axis=0)
    return np.column_stack([positions[:-1], np.arctan2(moves[:, 1], moves[:, 0])])


def trajectory(n: int, seed: int, noise: float = 1.0) -> Iterator[Edges]:
    """The odometry, and then the loop closures. Each of those leads from the last earlier visit of its place."""
    rng = np.random.default_rng(seed)
    truth = _drive(n, rng)
    order = np.lexsort(truth[:, :2].T)
    returns = (truth[order[1:], :2] == truth[order[:-1], :2]).all(axis=1) & (rng.random(n - 1) < _RECOGNISED)
    closures = np.column_stack([order[:-1], order[1:]])[returns]
    ends = np.vstack([np.arange(n - 1)[:, None] + [0, 1], closures[np.argsort(closures[:, 1])]])
    deviations = noise * np.array([_POSITION_NOISE, _POSITION_NOISE, _ANGLE_NOISE])
    information = np.diag(np.round(deviations**-2, 6))[np.triu_indices(3)]
    for some in index_batches(len(ends)):
        first, second = (Poses.of_rows(truth[end]) for end in ends[some].T)
        measured = first.inverse().then(second).rows() + deviations * rng.standard_normal((len(some), 3))
        yield Edges(ends[some], measured, np.tile(information, (len(some), 1)), some)


def generate_poses(
    n: int,
    *,
    seed: int = 0,
    store: PathLike | None = None,
    overwrite: bool = False,
    memory: Memory = None,
    scratch: PathLike | None = None,
    compress: bool | None = None,
    storage_options: StorageOptions = None,
    progress: bool = False,
) -> Problem:
    """Generate the pose graph of a noisy drive in the plane, with odometry and loop closures.

    A robot takes unit steps through a square grid of streets, and passes each place about twice. The noise has a
    standard deviation of 0.05 in each coordinate, and of 0.01 radians in the angle. The arguments `store`, `overwrite`,
    `memory`, `scratch`, `compress`, `storage_options` and `progress` are those of `read`.

    Args:
        n: The number of poses; at least 2.
        seed: The seed of the route and the noise.
    """
    n, seed = whole_number("n", n, 2), whole_number("seed", seed, 0, 2**64 - 1)
    with Importer.among(locals()) as importer:
        importer.admit("poses", 3 * n, _BYTES_PER_POSE // 3)
        importer.notes.update(source="trajectory", seed=seed)
        return build_poses(PoseGraph("trajectory", trajectory(n, seed), "edge"), importer)
