"""Judging an outcome by the program's own data. The certificate judges the SDP, whose rows may have other scales."""

import math
from collections.abc import Iterator

import numpy as np

from streamsdp._cvxpy.program import AT_MOST, EQUAL, Pair, Program, cancelled, spread
from streamsdp._types import Array


def _blocks_of(program: Program, s: Array) -> Iterator[Array]:
    """The semidefinite blocks of a vector with an element for each row. Only their lower triangles are filled."""
    start = program.starts[-1]
    for size in program.blocks:
        block, (columns, rows) = np.zeros((size, size)), np.triu_indices(size)
        block[rows, columns] = s[start : start + len(rows)] / np.where(rows == columns, 1, math.sqrt(2))
        start += len(rows)
        yield block


def violation(program: Program, x: Array) -> float:
    """The worst distance from a plain cone or a row, over the size that its terms have at the largest x."""
    s, norms, sizes = program.b - program.A @ x, abs(program.A).sum(axis=1), np.abs(program.b)
    # Where the solution is 0, x is no measure.
    floor = min(1.0, float((sizes[norms > 0] / norms[norms > 0]).max(initial=0)) or 1.0)
    scales = sizes + norms * (np.abs(x).max(initial=0) + floor) + np.finfo(float).tiny
    equal, below = (program.kinds == EQUAL) & (program.softness == 0), (program.kinds == AT_MOST) & (s < 0)
    (cones, tails), heads, count = program.tails(), program.starts[:-1], len(program.lengths)
    lengths, reaches = (np.sqrt(spread(vector[tails] ** 2, cones, count)) for vector in (s, scales))
    in_blocks = [
        -np.linalg.eigvalsh(block)[0] / reach.max()
        for block, reach in zip(_blocks_of(program, s), _blocks_of(program, scales), strict=True)
    ]
    missed = np.maximum(abs(s) - program.b_blur * (norms == 0), 0)[equal | below]
    in_rows, in_cones = missed / scales[equal | below], (lengths - s[heads]) / (reaches + scales[heads])
    return float(np.concatenate([in_rows, in_cones, in_blocks]).max(initial=0))


def undercut(program: Program, pair: Pair) -> float:
    """The share of the objective that x gains by violating inequalities and plain cones, at their prices.

    CVXPY computes norms and absolute values from x itself, so the value that it reports is off by that much.
    """
    s, (cones, tails), heads = program.b - program.A @ pair.x, program.tails(), program.starts[:-1]
    s[heads] -= np.sqrt(spread(s[tails] ** 2, cones, len(heads)))
    rows = np.append(np.flatnonzero(program.kinds == AT_MOST), heads)
    return float(np.maximum(-s[rows], 0) @ pair.z[rows]) / (1 + abs(program.objective(pair.x)))


def is_negative(data: Array, blur: Array, ray: Array) -> bool:
    """Whether b'z or c'x of a proof is negative by more than the rounding in the data and in the eliminations."""
    used = ray != 0
    return bool(cancelled(data[used] @ ray[used], abs(data[used]) @ abs(ray[used])) < -np.linalg.norm(blur * ray))
