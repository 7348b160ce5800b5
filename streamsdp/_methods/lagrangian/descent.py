"""The inner part of a short round: trust-region steps on one subproblem, until more would be wasted."""

import math
from typing import NamedTuple

from streamsdp._linalg.lbfgs import Preconditioner
from streamsdp._methods.lagrangian.preconditioners import Curvatures
from streamsdp._methods.lagrangian.spectrum import Spectrum
from streamsdp._methods.lagrangian.subproblem import Evaluation, Subproblem
from streamsdp._methods.shared.trust import Ending, Step, truncated_cg
from streamsdp._types import Array

#: A round has so many steps as a rule, and at most the second number.
_STEPS, _MAX_STEPS = 4, 12
#: Shares of what the update of y will gain. A step that gains less than the first ends the round at once, unless
#: the region held it back; one that gains less than the second ends it after the usual steps.
_SOLVED, _ENOUGH = 0.02, 0.1
#: Conjugate gradients cut the residual to this over their limit of products, but no further than the second number.
_FORCING, _SHARPEST = 0.2, 1e-3
#: A step changes each row by about its share of the step's curvature. An inactive inequality counts as active in the
#: model if it is within so many times that of its bound; else steps would be cut short by rows that they never saw.
_NEAR = 10.0
#: Preconditioning by the whole of Z makes a product cost about so many times as much. Decreases within the second
#: ratio count as the same.
_WHOLE_COST, _CLOSE = 1.7, 0.9


class Trial(NamedTuple):
    point: Evaluation
    decrease: float
    step: Step
    radius: float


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
        self.subproblem.margin = _NEAR * curvature / max(1, self.subproblem.oracle.m)

    def _try(self, precondition: Preconditioner, limit: int) -> Trial:
        subproblem, point = self.subproblem, self.point
        step = truncated_cg(
            lambda d, out: subproblem.hessian(point, d, out),
            precondition,
            point.gradient,
            self.radius,
            subproblem.oracle.session.blocks,
            forcing=max(_SHARPEST, _FORCING / limit),
            max_products=limit,
        )
        self._expect(max(step.curvature, -step.slope))

        def move(share: float) -> tuple[Evaluation, float]:
            return (new := subproblem.moved(point, step.direction, share)), subproblem.change(point, new)

        new, share, gain = step.taken(move)
        return Trial(new or point, gain, step, step.next_radius(share, -gain) if new else 0.0)

    def step(self, limit: int, whole: bool, spectra: list[Spectrum] | None) -> None:
        """With at most `limit` products; if `whole`, preconditioned by the whole of Z where that is possible."""
        precondition = self.curvatures.with_whole_slack(self.point, spectra) if whole else None
        self._take(self._try(precondition or self.curvatures.diagonal(self.point), limit), limit)

    def race(self, limit: int, spectra: list[Spectrum] | None) -> bool:
        """Try a step with each preconditioner, and take the better. Returns whether that was by the whole of Z."""
        plain = self._try(self.curvatures.diagonal(self.point), limit)
        if (precondition := self.curvatures.with_whole_slack(self.point, spectra)) is None:
            self._take(plain, limit)
            return False
        whole = self._try(precondition, limit)
        costs = plain.step.products, _WHOLE_COST * whole.step.products
        # Where both come close to the minimum, the cheaper wins.
        close = min(plain.decrease, whole.decrease) > _CLOSE * max(plain.decrease, whole.decrease)
        wins = costs[1] < costs[0] if close else whole.decrease > plain.decrease
        self._take(whole if wins else plain, limit)
        return wins

    def _take(self, trial: Trial, limit: int) -> None:
        self.point, self.decrease, step, self.radius = trial
        self.steps, self.products = self.steps + 1, self.products + step.products
        self.exhausted += step.ending is Ending.OUT_OF_PRODUCTS
        gain = self.point.sums.step
        solved = not self.decrease or (step.ending is not Ending.BOUNDARY and self.decrease < _SOLVED * gain)
        enough = self.decrease < _ENOUGH * gain or self.products > 1.5 * _STEPS * limit
        self.is_done = solved or self.steps >= (_STEPS if enough else _MAX_STEPS)

    def refresh(self) -> None:
        """Renew the preconditioner, which ages fast while the factor takes shape."""
        self.curvatures = Curvatures(self.subproblem, self.point, self._doubt)
