"""Threaded arithmetic on tall n x width arrays, with no temporary of their size."""

import math

import numpy as np
from numpy.typing import DTypeLike

from streamsdp._kernels.vectors import combine
from streamsdp._threads import Team
from streamsdp._types import Array

# Elements in the temporary of one step through the rows.
_STEP_ELEMENTS = 1 << 17


def aligned(rows: int, width: int, dtype: DTypeLike = np.float64) -> Array:
    """Zeros that start on a cache line, so that no vector load of a row straddles two."""
    size = rows * width * np.dtype(dtype).itemsize
    raw = np.zeros(size + 64, np.uint8)
    skip = -raw.ctypes.data % 64
    return raw[skip : skip + size].view(dtype).reshape(rows, width)


def aligned_copy(block: Array, width: int | None = None) -> Array:
    """A float64 copy that the kernels accept, padded with zero columns to `width`."""
    out = aligned(len(block), width or block.shape[1])
    out[:, : block.shape[1]] = block
    return out


def steps(rows: slice, width: int) -> list[slice]:
    step = max(1, _STEP_ELEMENTS // max(width, 1))
    return [slice(at, min(at + step, rows.stop)) for at in range(rows.start, rows.stop, step)]


def row_products(factor: Array, first: Array, second: Array) -> Array:
    """The entries X[first, second] of X = factor factor'."""
    out = np.empty(len(first))
    for some in steps(slice(0, len(first)), factor.shape[1]):
        np.einsum("ij,ij->i", factor[first[some]], factor[second[some]], out=out[some])
    return out


def axes_of(gram: Array) -> tuple[Array, Array]:
    """`Blocks.principal_axes`, from block' block."""
    squares, axes = np.linalg.eigh(gram.astype(np.float64))
    return np.maximum(squares[::-1], 0), np.ascontiguousarray(axes[:, ::-1])


class Blocks:
    def __init__(self, team: Team) -> None:
        self.team = team

    def dot(self, first: Array, second: Array) -> float:
        if self.team.parts_for(2 * first.size) == 1:
            return float(np.vdot(first, second))
        x, y = first.reshape(-1), second.reshape(-1)
        return float(sum(self.team.over_rows(lambda rows: np.dot(x[rows], y[rows]), x.size, 2 * x.size)))

    def norm(self, block: Array) -> float:
        return math.sqrt(self.dot(block, block))

    def combine(self, a: float, first: Array, b: float, second: Array, probe: Array | None = None) -> float:
        """second = a first + b second, in place. Returns <probe, second>; by default its squared norm."""
        a, b, x, y = float(a), float(b), first.reshape(-1), second.reshape(-1)
        z = y if probe is None else probe.reshape(-1)
        if self.team.parts_for(3 * y.size) == 1:
            return combine(a, x, b, y, z)
        return sum(self.team.over_rows(lambda rows: combine(a, x[rows], b, y[rows], z[rows]), y.size, 3 * y.size))

    def gram(self, left: Array, right: Array) -> Array:
        """left' right."""
        work = left.size * right.shape[1] / 4
        return np.sum(self.team.over_rows(lambda rows: left[rows].T @ right[rows], len(left), work), axis=0)

    def times(self, block: Array, small: Array, out: Array | None = None) -> Array:
        """block @ small; `out` may be `block` itself."""
        result = aligned(len(block), small.shape[1], block.dtype) if out is None else out

        def job(rows: slice) -> None:
            for some in steps(rows, small.shape[1]):
                np.matmul(block[some], small, out=result[some], casting="same_kind")

        self.team.over_rows(job, len(block), block.size * small.shape[1] / 4)
        return result

    def principal_axes(self, block: Array) -> tuple[Array, Array]:
        """The squared singular values of `block`, falling, and its right singular vectors."""
        return axes_of(self.gram(block, block))
