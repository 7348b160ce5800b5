"""The rules between two short rounds: whether y moves and how far, and how the penalty and the effort change."""

import math
from typing import NamedTuple

import numpy as np

from streamsdp._methods.lagrangian.reduced import Reduced
from streamsdp._methods.lagrangian.rounds import MIN_PRODUCTS, Errors, Parameters
from streamsdp._methods.shared.patience import Patience
from streamsdp._types import Array

#: The penalty aims at a relative residual that is so many times the relative gradient, and at a dual error that is so
#: many times the primal one. It follows the geometric mean of the two.
_RESIDUAL_OVER_GRADIENT, _DUAL_OVER_PRIMAL = 20.0, 3.0
#: Its factor in a round; and its factor when it is so many times off its aim.
_PENALTY_STEP, _PENALTY_JUMP, _FAR_OFF = 2.0, 4.0, 30.0
#: It rises only after a round whose last step gained less than this share of what the update of y does.
_SOLVED = 0.1
#: y waits while a step in R gains more than its own would; but for no more than so many rounds.
_MAX_WAIT = 6
#: After so many rounds without progress, a round that was short of products gets more, up to a limit.
_STALL, _MORE, _FEWER, _MAX_PRODUCTS = 8, 1.3, 1.1, 1000
#: The momentum of y is dropped once the residual grows by this factor.
_RESTART = 1.1


class RoundOutcome(NamedTuple):
    """What a round has found, in the units of the equilibrated problem."""

    errors: Errors
    #: The norm of the step in y, over the penalty. For equalities it is that of A(X) - b.
    residual: float
    #: (The residual over the norm of X) over (the gradient over the norm of Z).
    imbalance: float
    #: What the update of y gains, what the last step gained, and what the new columns gain.
    gain: float
    decrease: float
    growth: float
    #: Whether nearly all steps ran out of products.
    exhausted: bool


class Pacing:
    def __init__(self, problem: Reduced, parameters: Parameters, patience: Patience) -> None:
        self._problem, self._parameters, self._patience = problem, parameters, patience
        #: The multipliers of the last update, before the momentum was added.
        self.plain: Array | None = None
        self._momentum = self._waits = 0

    def _set_effort(self, outcome: RoundOutcome) -> None:
        parameters = self._parameters
        # An exact round never raises the residual.
        hard = outcome.exhausted or (outcome.residual > parameters.last_residual and not self._momentum)
        if hard and parameters.rounds - self._patience.at >= _STALL:
            parameters.products = min(_MAX_PRODUCTS, int(_MORE * parameters.products) + 1)
        else:
            parameters.products = max(MIN_PRODUCTS, int(parameters.products / _FEWER))

    def _must_wait(self, outcome: RoundOutcome) -> bool:
        self._waits = (self._waits + 1) % _MAX_WAIT if max(outcome.decrease, outcome.growth) > outcome.gain > 0 else 0
        if self._waits == _MAX_WAIT // 2 and outcome.decrease > outcome.growth:
            self._parameters.sigma /= _PENALTY_STEP
        return self._waits > 0

    def _set_penalty(self, outcome: RoundOutcome) -> None:
        errors = outcome.errors
        ratio = math.sqrt(
            outcome.imbalance / _RESIDUAL_OVER_GRADIENT * _DUAL_OVER_PRIMAL * errors.primal / (errors.dual or 1e-300)
        )
        factor = _PENALTY_STEP if 1 / _FAR_OFF < ratio < _FAR_OFF else _PENALTY_JUMP
        if ratio < 1 and outcome.gain:
            self._parameters.sigma /= factor
        elif ratio > 1 and outcome.decrease <= _SOLVED * outcome.gain:
            self._parameters.sigma *= factor

    def _extrapolated(self, old: Array, new: Array, residual: float) -> Array:
        """Nesterov's momentum, restarted when the step turns against it."""
        problem, earlier, self.plain = self._problem, self.plain, new
        if earlier is not None and residual < _RESTART * self._parameters.last_residual:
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
        if self._must_wait(outcome):
            return old
        y = self._extrapolated(old, new, outcome.residual)
        self._set_penalty(outcome)
        self._parameters.last_residual = outcome.residual
        return y
