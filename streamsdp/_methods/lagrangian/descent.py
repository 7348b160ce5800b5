"""The inner part of a short round: trust-region steps on one subproblem, until more would be wasted."""

import math

from streamsdp._methods.lagrangian.preconditioners import Curvatures
from streamsdp._methods.lagrangian.subproblem import Evaluation, Subproblem
from streamsdp._methods.lagrangian.tuning import SHORT
from streamsdp._methods.shared.trust import Ending, truncated_cg
from streamsdp._types import Array


class Descent:
    def __init__(self, subproblem: Subproblem, x: Array, radius: float | None, gain: float, doubt: float) -> None:
        """`gain` is that of the last update of y, and `doubt` the size below which an eigenvalue of Z may be noise."""
        self.subproblem, self._doubt = subproblem, doubt
        self._expect(gain)
        self.point = subproblem.evaluate(x)
        self.curvatures = Curvatures(subproblem, self.point, doubt)
        # The update of y has moved the minimum by about this much.
        self.radius = radius and max(radius, math.sqrt(self.point.sums.step))
        self.steps = self.products = 0
        #: The steps whose conjugate gradients ran out of products.
        self.exhausted = 0
        #: How much the last step lowered the value.
        self.decrease = math.inf
        self.is_done = False

    def _expect(self, curvature: float) -> None:
        self.subproblem.margin = SHORT.near * curvature / max(1, self.subproblem.oracle.m)

    def step(self, limit: int) -> None:
        """With at most `limit` products."""
        subproblem, point = self.subproblem, self.point
        step = truncated_cg(
            lambda d, out: subproblem.hessian(point, d, out),
            self.curvatures.at(point),
            point.gradient,
            self.radius,
            subproblem.oracle.session.blocks,
            forcing=max(SHORT.sharpest, SHORT.forcing / limit),
            max_products=limit,
        )
        self._expect(max(step.curvature, -step.slope))

        def move(share: float) -> tuple[Evaluation, float]:
            return (new := subproblem.moved(point, step.direction, share)), subproblem.change(point, new)

        new, share, self.decrease = step.taken(move)
        self.point, self.radius = new or point, step.next_radius(share, -self.decrease) if new else 0.0
        self.steps, self.products = self.steps + 1, self.products + step.products
        self.exhausted += step.ending is Ending.OUT_OF_PRODUCTS
        gain = self.point.sums.step
        solved = not self.decrease or (step.ending is not Ending.BOUNDARY and self.decrease < SHORT.solved * gain)
        enough = self.decrease < SHORT.enough * gain or self.products > SHORT.ample * limit
        self.is_done = solved or self.steps >= (SHORT.steps if enough else SHORT.max_steps)

    def refresh(self) -> None:
        """Renew the preconditioner, which ages fast while the factor takes shape."""
        self.curvatures = Curvatures(self.subproblem, self.point, self._doubt)
