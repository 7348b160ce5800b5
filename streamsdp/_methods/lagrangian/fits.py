"""Least-squares fits of A'y, where all blocks are held as matrices: to I for the trace, and to C for a start."""

import math
from typing import NamedTuple

import numpy as np

from streamsdp._operators.matrices import Matrices
from streamsdp._operators.oracle import Oracle
from streamsdp._types import Array

#: Conjugate gradients end after so many steps; once I is met to this share; or once the gradient is this share of
#: the residual, which is then as small as it gets.
_MAX_STEPS, _EXACT, _STATIONARY = 200, 1e-11, 1e-2
#: A fit whose least eigenvalue is below this gives a trace too loose to be of use.
_DEFINITE = 1e-3
_COST_STEPS = 20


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
    for _ in range(_MAX_STEPS):
        gradient = matrices.measure(residual)
        size, left = oracle.data.vectors.dot(weights * gradient, gradient), float(residual @ residual)
        if left <= _EXACT**2 * order or not size > _STATIONARY**2 * left:
            break
        search, previous = weights * gradient + size / previous * search, size
        product = matrices.combination(search, 0.0)
        step = size / (product @ product or math.inf)
        y += step * search
        residual += step * product
    exact = residual @ residual <= _EXACT**2 * order
    if not np.isfinite(residual).all():
        return None
    least = 1 - (0 if exact else max(np.linalg.eigvalsh(M).max() for M in matrices.views(residual).values()))
    trace = oracle.data.vectors.dot(y, rhs)
    return TraceRow(y / least, float(trace / least), bool(exact)) if least > _DEFINITE and trace > 0 else None


def fit_cost(oracle: Oracle, matrices: Matrices, weights: Array, lower: Array, upper: Array) -> Array:
    """A y within its range that cancels much of C, by projected gradient steps.

    A large cost on an entry that a row fixes would otherwise take the multipliers many rounds to undo.
    """
    y = np.clip(0.0, lower, upper)
    Z = matrices.combination(y, 1.0)
    for _ in range(_COST_STEPS):
        gradient = matrices.measure(Z)
        search = np.clip(y + weights * gradient, lower, upper) - y
        product = matrices.combination(search, 0.0)
        step = min(1.0, oracle.data.vectors.dot(search, gradient) / (product @ product or math.inf))
        if not step > 0:
            break
        y += step * search
        Z += step * product
    return np.clip(y, lower, upper)
