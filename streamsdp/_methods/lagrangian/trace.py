"""A trace that only a combination of rows implies, where all blocks are held as matrices, and its use for the bound."""

import math
from typing import NamedTuple

import numpy as np

from streamsdp._linalg.subspace import lowest_of_matrices
from streamsdp._methods.lagrangian.tuning import SHORT
from streamsdp._operators.matrices import Matrices
from streamsdp._operators.oracle import Oracle
from streamsdp._types import Array


class TraceRow(NamedTuple):
    """A combination y of equalities with A'y >= I on the blocks that are left, so that their trace is at most b'y."""

    y: Array
    trace: float
    #: Whether A'y = I.
    exact: bool


def fit_identity(oracle: Oracle, matrices: Matrices, weights: Array, rhs: Array) -> TraceRow | None:
    """`weights` precondition the rows; those with weight 0 are not used."""
    residual, y = matrices.identity(), np.zeros(len(rhs))
    order, search, previous = float(residual @ residual), np.zeros(len(rhs)), 1.0
    for _ in range(SHORT.fit_steps):
        gradient = matrices.measure(residual)
        size, left = oracle.data.vectors.dot(weights * gradient, gradient), float(residual @ residual)
        if left <= SHORT.fit_exact**2 * order or not size > SHORT.fit_stationary**2 * left:
            break
        search, previous = weights * gradient + size / previous * search, size
        product = matrices.combination(search, 0.0)
        step = size / (product @ product or math.inf)
        y += step * search
        residual += step * product
    exact = residual @ residual <= SHORT.fit_exact**2 * order
    if not np.isfinite(residual).all():
        return None
    least = 1 - (0 if exact else max(np.linalg.eigvalsh(M).max() for M in matrices.views(residual).values()))
    trace = oracle.data.vectors.dot(y, rhs)
    return TraceRow(y / least, float(trace / least), bool(exact)) if least > SHORT.fit_definite and trace > 0 else None


def lifted(row: TraceRow, matrices: Matrices, y: Array, allowance: float) -> Array:
    """y moved along the row that fixes the trace until Z(y) is positive semidefinite, if the bound can afford that.

    The bound then needs no assumption, and the slacks do not count toward the price of an eigenvalue.
    """
    least = min(
        float(lowest_of_matrices(Z, 1)[0].min() - SHORT.eigenvalue_rounding * Z.shape[1] * np.abs(Z).max())
        for Z in matrices.slack(y, 1.0).values()
    )
    return y + least * row.y if 0 < -least * row.trace <= allowance else y
