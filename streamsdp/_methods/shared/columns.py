"""The columns of a factor: how many an array holds, which of them are alive, and which eigenvalues call for more."""

import numpy as np

from streamsdp._linalg.blocks import aligned_copy
from streamsdp._types import Array


def whole_lanes(rank: int, lanes: int) -> int:
    """Rounded up to a width that costs a kernel no more."""
    return -(-rank // lanes) * lanes


def resized(block: Array, width: int) -> Array:
    """A copy with fewer columns, or with further ones that are zero."""
    return aligned_copy(block[:, :width], width)


def living(squares: Array, dead: float, least: int = 1) -> int:
    """How many principal axes have a squared length above `dead`; for a stack of factors, the most that any has."""
    return max(least, int((squares > dead).sum(axis=-1).max()))


def range_basis(squares: Array, axes: Array, dead: float) -> Array:
    """The matrix that takes a factor with these principal axes to an orthonormal basis of its living columns."""
    return np.asarray(axes[:, squares > dead] / np.sqrt(squares[squares > dead]))


def wanted(eigenvalues: Array, threshold: float) -> int:
    """How many eigenvalues of Z lie below the threshold; for a stack of blocks, the most that any has."""
    return living(-eigenvalues, -threshold, 0)
