"""The answer of a pose graph as a table, as a g2o file, and as lines to plot."""

from collections.abc import Iterator

import numpy as np

from streamsdp._formats.graphs.pose_graphs import g2o_lines
from streamsdp._models.poses.geometry import Poses, chained
from streamsdp._solver.result import Result
from streamsdp._types import Array

#: Lines of a file at a time.
_STEP = 1 << 13


def _poses(result: Result) -> Poses:
    """Rotations alone get the positions of the input's estimate, or else the origin."""
    answer = result.answer
    count, d, _ = answer["rotations"].shape
    positions = answer["estimate"][:, :d] if "estimate" in answer else np.zeros((count, d))
    return Poses(answer["rotations"], answer.get("translations", positions))


def pose_table(result: Result) -> dict[str, Array]:
    rows, d = _poses(result).rows(), result.answer["rotations"].shape[1]
    names = ("x", "y", "angle") if d == 2 else ("x", "y", "z", "qx", "qy", "qz", "qw")
    columns = list(zip(names, rows.T, strict=True))
    return {"id": np.asarray(result.answer["labels"])} | dict(columns[0 if "translations" in result.answer else d :])


def g2o_text(result: Result) -> Iterator[bytes]:
    """The poses, the FIX lines, and the edges."""
    answer, poses = result.answer, _poses(result)
    ids, d = np.asarray(answer["labels"]), poses.rotations.shape[1]
    for start in range(0, len(ids), _STEP):
        some = slice(start, start + _STEP)
        yield g2o_lines(ids[some, None], poses.at(some).rows(), d)
    yield g2o_lines(ids[answer["fixed"], None], np.zeros(0), None)
    for start in range(0, len(answer["edges"]), _STEP):
        ends, *numbers = (answer[name][start : start + _STEP] for name in ("edges", "measurements", "information"))
        yield g2o_lines(ids[ends], np.hstack(numbers), d)


def _dead_reckoning(solved: Poses, edges: Array, measurements: Array) -> Poses:
    """Each pose follows from the latest earlier one that has an edge to it. One without that stays where it is."""
    parents = np.full(len(solved.rotations), -1)
    np.maximum.at(parents, edges.max(axis=1), edges.min(axis=1))
    return chained(solved, edges, measurements, parents)


def trajectories(result: Result) -> dict[str, Array]:
    """Before and after, seen from above. A line joins consecutive poses that have an edge."""
    answer, solved = result.answer, _poses(result)
    edges, joined = answer["edges"], np.zeros(len(solved.rotations), bool)
    joined[edges.max(axis=1)[np.ptp(edges, axis=1) == 1]] = True
    if "estimate" in answer:
        title, before = f"The input's estimate: cost {answer['estimate_cost']:.6g}", answer["estimate"]
    else:
        title, before = "Odometry alone", _dead_reckoning(solved, edges, answer["measurements"]).translations
    points = {title: before, f"Solved: cost {answer['rounded_cost']:.6g}": solved.translations}
    return {name: np.insert(each[:, :2], np.flatnonzero(~joined), np.nan, axis=0) for name, each in points.items()}
