"""The last digits: two small moves that make a nearly optimal pair one that the certificate accepts."""

import math

import numpy as np

from streamsdp._methods.lagrangian.descent import Descent
from streamsdp._methods.lagrangian.reduced import Reduced
from streamsdp._methods.lagrangian.spectrum import lowest_of_matrices
from streamsdp._types import Array

#: The Lagrangian's drift is taken since the residual was so many times as large; so many rounds are remembered.
_EARLIER, _MEMORY = 4, 200
#: The move of X may multiply the squared violation by this.
_MORE_VIOLATION = 2.0
#: An eigenvalue's rounding error, for each row of its matrix, as a share of the largest entry.
_ROUNDING = 1e-13


class Drift:
    """How well the Lagrangian <C, X> + y'(b - A(X)) has settled.

    Its error is of second order where the objective's is of first. But if the dual optimum is not attained, y keeps
    growing and the Lagrangian keeps drifting, and then it is no better than the objective.
    """

    def __init__(self) -> None:
        self._history: list[tuple[float, float]] = []

    def since_earlier(self, residual: float, value: float) -> float:
        earlier = next((old for size, old in reversed(self._history) if size > _EARLIER * residual), math.inf)
        self._history = [*self._history[-_MEMORY:], (residual, value)]
        return abs(value - earlier)


def on_the_lagrangian(descent: Descent) -> Array | None:
    """A factor next to the present one, and about as feasible, whose objective is the Lagrangian's value.

    That is one equation, y'(b - A(X)) = 0, so it costs far less than the many digits in each row that would imply it.
    """
    subproblem, point = descent.subproblem, descent.point
    normal = subproblem.layout.zeros()
    with subproblem.oracle.session.data_pass(normal):
        subproblem.maps.add_adjoint(point.u, 2.0, point.x, normal)
    subproblem.project(point, normal)
    descent.curvatures.diagonal(point)(direction := normal.copy())
    if not (slope := subproblem.oracle.session.blocks.dot(direction, normal)) > 0:
        return None
    moved = subproblem.moved(point, direction, point.sums.slackness / slope)
    return moved.x if moved.sums.scaled_violation <= _MORE_VIOLATION * point.sums.scaled_violation else None


def lifted(problem: Reduced, y: Array, allowance: float) -> Array:
    """y moved along the row that fixes the trace until Z(y) is positive semidefinite, if the bound can afford that.

    The bound then needs no assumption, and the slacks do not count toward the price of an eigenvalue.
    """
    if not (problem.trace_row and problem.held):
        return y
    least = min(
        float(lowest_of_matrices(Z, 1)[0].min() - _ROUNDING * Z.shape[1] * np.abs(Z).max())
        for Z in problem.held.slack(y, 1.0).values()
    )
    return y + least * problem.trace_row.y if 0 < -least * problem.trace_row.trace <= allowance else y
