"""The inner problem of the short rounds: the augmented Lagrangian of the reduced problem, on its manifold."""

from dataclasses import dataclass

import numpy as np

from streamsdp._methods.lagrangian.kernels import next_multipliers
from streamsdp._methods.lagrangian.reduced import Reduced
from streamsdp._methods.lagrangian.tuning import SHORT
from streamsdp._methods.shared.manifold import Normal
from streamsdp._operators.layout import Layout
from streamsdp._operators.oracle import Sums
from streamsdp._operators.ragged import SlackMatrix
from streamsdp._types import Array


@dataclass
class Evaluation:
    """A factor, and all that one evaluation finds there."""

    x: Array
    #: Along the manifold.
    gradient: Array
    sums: Sums
    #: The rounding error in `value`.
    noise: float
    #: The next multipliers, but for those of the exact rows; and each row's second derivative.
    u: Array
    curvatures: Array
    Z: SlackMatrix
    #: The normal part of the gradient, which is twice the change in the exact rows' multipliers.
    normal: Normal
    normal_squares: Array

    @property
    def value(self) -> float:
        return self.sums.cost + self.sums.value


class Subproblem:
    """With y, the penalty and the layout fixed."""

    def __init__(self, problem: Reduced, layout: Layout, y: Array, sigma: float, cost: float, rough: bool) -> None:
        """If `rough`, Hessian products of large matrices are in float32."""
        self.oracle, self.layout, self.y, self.cost = problem.oracle, layout, y, cost
        self.problem, self.penalties = problem, sigma * problem.weights
        self.manifold = problem.manifold(layout)
        #: An inactive row counts as active in the Hessian if its penalty times its squared distance is below this.
        self.margin = 0.0
        self.maps = problem.maps(layout)
        self._rough_maps = problem.maps(layout, np.float32) if rough and problem.gains_from_float32 else self.maps
        self._rough_slack: tuple[SlackMatrix, SlackMatrix] | None = None

    def evaluate(self, x: Array) -> Evaluation:
        oracle, gradient, totals = self.oracle, self.layout.zeros(), np.zeros(9)
        u, curvatures = np.empty(len(self.y)), np.empty(len(self.y))
        with oracle.session.data_pass(totals, count=0):
            values = self.maps.measure(x)
            next_multipliers(
                self.problem.sides, self.y, self.penalties, self.cost, self.margin, values, u, curvatures, totals
            )
        Z = self.maps.slack(u, self.cost)
        with oracle.session.data_pass(gradient):
            self.maps.add_slack(Z, 2.0, x, gradient)
        *sums, paid, product, size = totals.tolist()
        # <C, X> = <Z, X> + u'A(X)
        inner = 0.5 * oracle.session.blocks.dot(gradient, x)
        squares = self.manifold.normal_squares(x)
        normal = self.manifold.project(x, gradient, squares)
        noise = SHORT.rounding * (size + abs(inner))
        return Evaluation(x, gradient, Sums(inner + product + paid, *sums), noise, u, curvatures, Z, normal, squares)

    def hessian(self, point: Evaluation, d: Array, out: Array) -> None:
        maps = self._rough_maps
        if self._rough_slack is None or self._rough_slack[0] is not point.Z:
            self._rough_slack = point.Z, maps.converted(point.Z)
        out.fill(0)
        with self.oracle.session.data_pass(out):
            weights = maps.measure(point.x, d)
            weights *= point.curvatures
            maps.add_adjoint(weights, 2.0, point.x, out)
            maps.add_slack(self._rough_slack[1], 2.0, d, out)
        self.manifold.subtract(point.normal, d, out)
        self.project(point, out)

    def project(self, point: Evaluation, v: Array) -> None:
        self.manifold.project(point.x, v, point.normal_squares)

    def moved(self, point: Evaluation, d: Array, share: float) -> Evaluation:
        x = self.layout.zeros()
        x[...] = point.x
        self.oracle.session.blocks.combine(share, d, 1.0, x)
        self.manifold.retract(x)
        return self.evaluate(x)

    def change(self, old: Evaluation, new: Evaluation) -> float:
        """In the value. Where rounding hides it, from the gradients at both ends."""
        change, blocks = new.value - old.value, self.oracle.session.blocks
        if not abs(change) <= 100 * old.noise:
            return change
        step = new.x - old.x
        return 0.5 * (blocks.dot(old.gradient, step) + blocks.dot(new.gradient, step))

    def multipliers(self, point: Evaluation) -> Array:
        """The next y, for all rows."""
        y = point.u.copy()
        self.manifold.add_multipliers(point.normal, 0.5, y, self.oracle.data.vectors)
        return self.problem.clipped(y, self.cost)
