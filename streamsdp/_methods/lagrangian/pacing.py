"""The rules between two short rounds: how far y moves, and how the penalty and the effort change."""

import math
from typing import NamedTuple

import numpy as np

from streamsdp._methods.lagrangian.reduced import Reduced
from streamsdp._methods.lagrangian.rounds import Errors, Parameters
from streamsdp._methods.lagrangian.tuning import SHORT
from streamsdp._methods.shared.patience import Patience
from streamsdp._types import Array


class RoundOutcome(NamedTuple):
    """What a round has found, in the units of the equilibrated problem."""

    errors: Errors
    #: The norm of the step in y, over the penalty. For equalities it is that of A(X) - b.
    residual: float
    #: (The residual over the norm of X) over (the gradient over the norm of Z).
    imbalance: float
    #: What the update of y gains, and what the last step gained.
    gain: float
    decrease: float
    #: Whether nearly all steps ran out of products.
    exhausted: bool


class Pacing:
    def __init__(self, problem: Reduced, parameters: Parameters, patience: Patience) -> None:
        self._problem, self._parameters, self._patience = problem, parameters, patience
        #: The multipliers of the last update, before the momentum was added.
        self.plain: Array | None = None
        self._momentum = 0

    def _set_effort(self, outcome: RoundOutcome) -> None:
        parameters = self._parameters
        # An exact round never raises the residual.
        hard = outcome.exhausted or (outcome.residual > parameters.last_residual and not self._momentum)
        if hard and parameters.rounds - self._patience.at >= SHORT.stall:
            parameters.products = min(SHORT.max_products, int(SHORT.more * parameters.products) + 1)
        else:
            parameters.products = max(SHORT.min_products, int(parameters.products / SHORT.fewer))

    def _set_penalty(self, outcome: RoundOutcome) -> None:
        errors = outcome.errors
        ratio = math.sqrt(
            outcome.imbalance
            / SHORT.residual_over_gradient
            * SHORT.dual_over_primal
            * errors.primal
            / (errors.dual or 1e-300)
        )
        ratio *= max(1.0, (self._parameters.rounds - self._patience.at) / SHORT.idle) ** SHORT.idle_power
        factor = SHORT.penalty_step if 1 / SHORT.far_off < ratio < SHORT.far_off else SHORT.penalty_jump
        if ratio < 1 and outcome.gain:
            self._parameters.sigma /= factor
        elif ratio > 1 and outcome.decrease <= SHORT.settled * outcome.gain:
            self._parameters.sigma *= factor

    def _extrapolated(self, old: Array, new: Array, residual: float) -> Array:
        """Nesterov's momentum, restarted when the step turns against it."""
        problem, earlier, self.plain = self._problem, self.plain, new
        if earlier is not None and residual < SHORT.restart * self._parameters.last_residual:
            step = np.divide(new - old, problem.weights, out=np.zeros(len(new)), where=problem.weights > 0)
            if problem.oracle.data.vectors.dot(step, new - earlier) > 0:
                self._momentum += 1
                share = self._momentum / (self._momentum + 3)
                return problem.clipped(new + share * (new - earlier), self._parameters.cost)
        self._momentum = 0
        return new

    def next_multipliers(self, old: Array, new: Array, outcome: RoundOutcome) -> Array:
        """The y of the next round, given this round's and its update. It also sets the parameters."""
        self._set_effort(outcome)
        y = self._extrapolated(old, new, outcome.residual)
        self._set_penalty(outcome)
        self._parameters.last_residual = outcome.residual
        return y
