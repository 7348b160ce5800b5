"""What both kinds of round steer by: the method's parameters, and its errors as multiples of the tolerance."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

from streamsdp._certificate.certifier import Dual, Primal
from streamsdp._methods.method import Method, Report, Status
from streamsdp._operators.oracle import Sums
from streamsdp._types import Array

#: A round is progress if it cuts the best error to this share.
_PROGRESS = 0.7
#: Shares of the tolerance: for the gap at which a check is due, which leaves Lanczos a margin; and for an error
#: that is small enough to be left alone.
READY, NEGLIGIBLE = 0.8, 0.5
#: A round that keeps more than this share of the residual is idle.
IDLE = 0.9
#: The Hessian products that a step of the short rounds may use, at least.
MIN_PRODUCTS = 20
#: A column is dead if its weight over the mean is below this times the tolerance.
_DEAD = 1e-5
#: After a check that one row failed, the norm of all must fall by what that row missed, times this margin; but by
#: no more than this at a time.
_ROW_MARGIN, _MAX_ROW_JUMP = 1.5, 1e3
#: The multiplier of a row <v v', X> = 0, in units of C: over the tolerance, and for the eigensolvers.
_STIFF, _MILD = 0.1, 3.0


class Errors(NamedTuple):
    """Estimates, as multiples of the tolerance."""

    infeasibility: float
    #: The gap that the infeasibility causes.
    slackness: float
    #: The gap that negative eigenvalues of Z cause.
    dual: float

    @property
    def primal(self) -> float:
        return max(self.infeasibility, self.slackness)

    @property
    def worst(self) -> float:
        return max(self.infeasibility, self.slackness + self.dual)


@dataclass
class Parameters:
    """The numbers that steer the method. A checkpoint holds them under these names."""

    sigma: float
    #: The weight of C. It drops to 0 once a ray is found: a feasible point is then all that is left to find.
    cost: float = 1.0
    scale: float | None = None
    #: Whether the short rounds are called for.
    newton: bool = False
    #: The Hessian products that one of their steps may use.
    products: int = MIN_PRODUCTS
    rounds: int = 0
    round_steps: int = 0
    last_residual: float = 1e300
    #: The round and the error of the last real progress.
    best_round: int = 0
    best_error: float = 1e300
    #: Whether the last wish for more columns was refused.
    capped: bool = False
    #: The trace at which R is next tested for being a ray.
    ray_trace: float = 0.0


class Steering:
    def __init__(self, method: Method) -> None:
        self._method, self._oracle, self.certifier = method, method.oracle, method.context.certifier
        facts = self._oracle.facts
        self.rhs_unit = facts.scaled_rhs_norm or 1.0
        #: The size of the objective, and the penalty, that would be 1 with C and b scaled to unit norm.
        self.value_unit = (facts.cost_norm or 1.0) * self.rhs_unit
        self.sigma_unit = self.value_unit / self.rhs_unit**2
        self.parameters = Parameters(self.sigma_unit)
        #: How much worse than the norm of all rows the worst one has been found to be.
        self._row_factor = 1.0

    def allowance(self, objective: float) -> float:
        certifier = self.certifier
        return certifier.allowance(objective) if self.parameters.cost else certifier.tol * self.value_unit

    def price(self, primal: Primal) -> float:
        """What a unit of negative eigenvalue costs the bound."""
        price = self.certifier.trace_price(abs(primal.objective - self._oracle.offset), primal.trace)[0]
        return max(price, primal.trace) or 1.0

    def errors(self, primal: Primal, sums: Sums, eigenvalue: float, price: float | None = None) -> Errors:
        """With the least eigenvalue of Z at -`eigenvalue`."""
        allowance = self.allowance(primal.objective)
        return Errors(
            max(primal.infeasibility, self._row_factor * primal.scaled_infeasibility) / self.certifier.tol,
            abs(sums.slackness) / allowance,
            eigenvalue * (price or self.price(primal)) / allowance,
        )

    def is_ready(self, errors: Errors) -> bool:
        share = self._method.tolerance_share
        gap = errors.slackness + errors.dual
        return errors.infeasibility <= share and gap <= READY * share and self.parameters.cost > 0

    def dead_weight(self, mean: float) -> float:
        """The squared length of a column that does not matter at this tolerance, beside columns of this mean."""
        return _DEAD * self.certifier.tol * self._method.tolerance_share * min(mean, self.rhs_unit) / self._row_factor

    def stiffen(self, y: Array, mildly: bool = False) -> None:
        """Set, in place, the multipliers of rows <v v', X> = 0. Huge ones would ruin an eigensolver's speed."""
        if (oracle := self._oracle).stiff:
            ratio = _MILD if mildly else _STIFF / self.certifier.tol / self._method.tolerance_share
            oracle.stiff.set_multipliers(y, oracle.share, ratio * (oracle.facts.cost_norm or 1.0) / math.sqrt(oracle.n))

    def heed_rows(self, primal: Primal) -> None:
        """After a check in which one row failed although the norm of all passed: ask that much more of the norm."""
        if primal.row_error > self.certifier.tol:
            earlier = self._row_factor
            wanted = _ROW_MARGIN * primal.row_error / (primal.scaled_infeasibility or 1e-300)
            self._row_factor = min(max(wanted, _ROW_MARGIN * earlier), _MAX_ROW_JUMP * earlier, 1e20)
            self.parameters.best_error = min(self.parameters.best_error * self._row_factor / earlier, 1e300)

    def end_round(self, errors: Errors) -> None:
        parameters = self.parameters
        parameters.rounds, parameters.round_steps = parameters.rounds + 1, 0
        if errors.worst < _PROGRESS * parameters.best_error:
            parameters.best_round, parameters.best_error = parameters.rounds, errors.worst

    def give_up(self, patience: int) -> Status | None:
        """After so many rounds without progress."""
        parameters = self.parameters
        if parameters.rounds <= parameters.best_round + patience // (2 if parameters.capped else 1):
            return None
        return Status.RANK_LIMIT if parameters.capped else Status.STALLED


class Rounds(ABC):
    """A way to take rounds, each of which minimises over the factor and then updates y."""

    y: Array

    @property
    @abstractmethod
    def rank(self) -> int: ...

    @abstractmethod
    def factor(self) -> Array:
        """The present factor, as n x rank."""

    @abstractmethod
    def advance(self, limit: int) -> Report:
        """As `Method.advance`."""

    @abstractmethod
    def candidate(self) -> tuple[Array, Array]:
        """As `Method.candidate`."""

    @abstractmethod
    def refine(self, primal: Primal, dual: Dual | None) -> Status | None:
        """As `Method.refine`, once the method has heeded the rows and looked for a ray."""
