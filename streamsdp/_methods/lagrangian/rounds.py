"""The `lagrangian` method: the proximal point method on the dual, with each step solved over X = R R'.

A round minimises the augmented Lagrangian over R, then updates y. This file has what the long and the short rounds
share: their parameters, their errors as multiples of the tolerance, and the watch for a problem with no solution.
"""

import math
from abc import abstractmethod
from dataclasses import asdict, dataclass
from typing import NamedTuple

from streamsdp._certificate.certifier import Dual, Primal
from streamsdp._certificate.rays import infeasibility_proof
from streamsdp._linalg.blocks import aligned_copy
from streamsdp._methods.lagrangian.tuning import BOTH, SHORT
from streamsdp._methods.method import RUNAWAY, Context, Method, Report, State, Status
from streamsdp._methods.shared.patience import UNKNOWN, Patience
from streamsdp._methods.shared.rays import ray_near
from streamsdp._operators.oracle import Sums
from streamsdp._types import Array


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
    products: int = SHORT.min_products
    rounds: int = 0
    round_steps: int = 0
    last_residual: float = UNKNOWN
    #: Whether the last wish for more columns was refused.
    capped: bool = False
    #: The trace at which R is next tested for being a ray.
    ray_trace: float = 0.0


class Rounds(Method):
    name, is_general = "lagrangian", True
    y: Array

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self.rhs_unit = self.oracle.facts.scaled_rhs_norm or 1.0
        #: The size of the objective, and the penalty, that would be 1 with C and b scaled to unit norm.
        self.value_unit = (self.oracle.facts.cost_norm or 1.0) * self.rhs_unit
        self.sigma_unit = self.value_unit / self.rhs_unit**2
        self.parameters, self.patience = (
            Parameters(self.sigma_unit),
            Patience(BOTH.progress, ("best_round", "best_error")),
        )
        #: How much worse than the norm of all rows the worst one has been found to be.
        self.row_factor = 1.0
        #: The last b'y that counted as progress toward a proof of infeasibility.
        self._dual_value = 0.0

    @abstractmethod
    def candidate(self) -> tuple[Array, Array]: ...

    @abstractmethod
    def factor(self) -> Array:
        """The present factor, as n x rank."""

    @abstractmethod
    def go_on_from(self, R: Array, y: Array) -> None:
        """From a point that the rounds themselves have reached."""

    @abstractmethod
    def work(self, limit: int) -> Report:
        """As `advance`, up to a ray."""

    @abstractmethod
    def react(self, primal: Primal, dual: Dual | None) -> Status | None:
        """As `refine`, once the rows have been heeded and no ray was found."""

    def advance(self, limit: int) -> Report:
        report = self.work(limit)
        if self.ray is not None and self.parameters.cost:
            self._without_cost()
        return report

    def refine(self, primal: Primal, dual: Dual | None) -> Status | None:
        self._heed_rows(primal)
        if dual is not None and dual.escape is not None and self._adopt_ray(dual.escape):
            self._without_cost()
            return None
        return self.react(primal, dual)

    def state(self) -> State:
        blocks = {"R": self.factor()} | ({} if self.ray is None else {"ray": self.ray})
        return State(asdict(self.parameters) | self.patience.saved(), blocks, {"y": self.y})

    @staticmethod
    def point_of(state: State) -> tuple[Array, Array]:
        return state.blocks["R"], state.vectors["y"]

    def restore(self, state: State) -> None:
        self.parameters, self.ray = Parameters(**self.patience.restore(state.numbers)), state.blocks.get("ray")
        self.go_on_from(aligned_copy(state.blocks["R"][:, : self.context.max_rank]), state.vectors["y"])

    def allowance(self, objective: float) -> float:
        certifier = self.certifier
        return certifier.allowance(objective) if self.parameters.cost else certifier.tol * self.value_unit

    def price(self, primal: Primal) -> float:
        """What a unit of negative eigenvalue costs the bound."""
        price = self.certifier.price(abs(primal.objective - self.oracle.offset), primal.trace).rate
        return max(price, primal.trace) or 1.0

    def errors(self, primal: Primal, sums: Sums, eigenvalue: float, price: float | None = None) -> Errors:
        """With the least eigenvalue of Z at -`eigenvalue`."""
        allowance = self.allowance(primal.objective)
        return Errors(
            max(primal.infeasibility, self.row_factor * primal.scaled_infeasibility) / self.certifier.tol,
            abs(sums.slackness) / allowance,
            eigenvalue * (price or self.price(primal)) / allowance,
        )

    def is_ready(self, errors: Errors) -> bool:
        share = self.tolerance_share
        gap = errors.slackness + errors.dual
        return errors.infeasibility <= share and gap <= BOTH.ready * share and self.parameters.cost > 0

    def dead_weight(self, mean: float) -> float:
        """The squared length of a column that does not matter at this tolerance, beside columns of this mean."""
        return BOTH.dead * self.certifier.tol * self.tolerance_share * min(mean, self.rhs_unit) / self.row_factor

    def stiffen(self, y: Array, mildly: bool = False) -> None:
        """Set, in place, the multipliers of rows <v v', X> = 0. Huge ones would ruin an eigensolver's speed.

        Such a row has no optimal multiplier: the dual only gains as it goes to infinity, and a method that has to find
        that out by itself crawls. Any value gives a valid bound.
        """
        if stiff := (oracle := self.oracle).structure.stiff:
            ratio = BOTH.mild if mildly else BOTH.stiff / self.certifier.tol / self.tolerance_share
            size = ratio * (oracle.facts.cost_norm or 1.0) / math.sqrt(oracle.n)
            oracle.data.vectors.put(y, stiff.constraints, -size / stiff.sizes)

    def _heed_rows(self, primal: Primal) -> None:
        """After a check in which one row failed although the norm of all passed: ask that much more of the norm."""
        if primal.row_error > self.certifier.tol:
            earlier = self.row_factor
            wanted = BOTH.row_margin * primal.row_error / (primal.scaled_infeasibility or 1e-300)
            self.row_factor = min(max(wanted, BOTH.row_margin * earlier), BOTH.max_row_jump * earlier, 1e20)
            self.patience.error = min(self.patience.error * self.row_factor / earlier, UNKNOWN)

    def end_round(self, errors: Errors) -> None:
        self.parameters.rounds, self.parameters.round_steps = self.parameters.rounds + 1, 0
        self.patience.note(self.parameters.rounds, errors.worst)

    def give_up(self, patience: int) -> Status | None:
        """After so many rounds without progress."""
        if self.parameters.rounds <= self.patience.at + patience // (2 if self.parameters.capped else 1):
            return None
        return Status.RANK_LIMIT if self.parameters.capped else Status.STALLED

    def _without_cost(self) -> None:
        """After a ray, a feasible point is all that is left to find."""
        self.parameters = Parameters(self.sigma_unit, cost=0.0)
        self.patience.restart(0)
        self.start(None, None)

    def _adopt_ray(self, guess: Array) -> bool:
        if self.oracle.facts.trace_bound is None and self.oracle.facts.cost_floor is None:
            self.ray = ray_near(self.oracle, guess)
        return self.ray is not None

    def found_ray(self, primal: Primal, descent: Array | None = None) -> bool:
        """Test a direction of endless descent, or the factor itself once it is huge."""
        if not self.parameters.cost:
            return False
        if descent is None and primal.trace >= max(self.parameters.ray_trace, BOTH.ray_trace * self.rhs_unit):
            descent, self.parameters.ray_trace = self.factor(), BOTH.ray_retest * primal.trace
        return descent is not None and self._adopt_ray(descent)

    def verdict_after_step(self, primal: Primal, errors: Errors) -> Status | None:
        if not self.parameters.cost and errors.infeasibility <= BOTH.negligible:
            self._heed_rows(checked := self.certifier.primal(self.candidate()[0]))
            if checked.error <= self.certifier.tol:
                return Status.UNBOUNDED
        return None if primal.trace < RUNAWAY * self.rhs_unit else Status.STALLED

    def infeasibility_proof(self, primal: Primal, y: Array, residual: float, errors: Errors) -> Array | None:
        """Where no X is feasible, the residual settles and y runs off along the ray that proves it."""
        if not (residual > BOTH.idle * self.parameters.last_residual and errors.primal > 1):
            return None
        value, objective = self.oracle.data.dual_terms(y)[0], abs(primal.objective - self.oracle.offset)
        if value <= 2 * objective:
            return None
        if 2 * self._dual_value < value < BOTH.sharpest * (objective + self.value_unit):
            self._dual_value, self.patience.at = value, self.parameters.rounds  # The proof is still getting sharper.
        return infeasibility_proof(self.certifier, y, self.factor(), [self.context.seed, 8, self.iterations])
