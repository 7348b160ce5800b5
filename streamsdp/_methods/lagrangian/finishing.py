"""The last digits: a small move of X that takes out the slackness which is left, and when that is safe."""

import math

from streamsdp._methods.lagrangian.descent import Descent
from streamsdp._methods.lagrangian.tuning import SHORT
from streamsdp._types import Array


class Drift:
    """How well the Lagrangian <C, X> + y'(b - A(X)) has settled.

    Its error is of second order where the objective's is of first. But if the dual optimum is not attained, y keeps
    growing and the Lagrangian keeps drifting, and then it is no better than the objective.
    """

    def __init__(self) -> None:
        self._history: list[tuple[float, float]] = []

    def since_earlier(self, residual: float, value: float) -> float:
        earlier = next((old for size, old in reversed(self._history) if size > SHORT.earlier * residual), math.inf)
        self._history = [*self._history[-SHORT.remembered :], (residual, value)]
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
    descent.curvatures.at(point)(direction := normal.copy())
    if not (slope := subproblem.oracle.session.blocks.dot(direction, normal)) > 0:
        return None
    moved = subproblem.moved(point, direction, point.sums.slackness / slope)
    return moved.x if moved.sums.scaled_violation <= SHORT.more_violation * point.sums.scaled_violation else None
