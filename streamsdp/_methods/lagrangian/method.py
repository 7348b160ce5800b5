"""The `lagrangian` method: the proximal point method on the dual, with each step solved over X = R R'.

A round minimises the augmented Lagrangian over R, then updates y. This file chooses between two kinds of round.
"""

from dataclasses import asdict

from streamsdp._certificate.certifier import Dual, Primal
from streamsdp._linalg.blocks import aligned_copy
from streamsdp._methods.lagrangian import short_rounds
from streamsdp._methods.lagrangian.long_rounds import LongRounds, first_factor
from streamsdp._methods.lagrangian.short_rounds import ShortRounds
from streamsdp._methods.lagrangian.steering import Parameters, Rounds, Steering
from streamsdp._methods.lagrangian.verdicts import Verdicts
from streamsdp._methods.method import Context, Method, Report, Sizes, State, Status
from streamsdp._methods.shared.inner import MIN_HISTORY, blocks_needed
from streamsdp._types import Array

#: Passes after which a problem counts as ill-conditioned. A well-conditioned one needs some hundreds.
_MANY_PASSES = 3000
#: The short rounds need memory for so many times the present rank.
_HEADROOM = 2
#: The whole n x r arrays that the search for new columns holds.
_GROWTH_BLOCKS = 6


class Lagrangian(Method):
    name, is_general, successor = "lagrangian", True, "interior"
    streams_vectors = True  # The short rounds hold many, but then there is no room for them.

    @classmethod
    def memory(cls, sizes: Sizes, rank: int) -> float:
        """That of the long rounds. The short ones run only where there is room for them."""
        return sizes.blocks(max(blocks_needed(MIN_HISTORY, sizes.row_shares), _GROWTH_BLOCKS), rank)

    def is_slow(self) -> bool:
        return self.oracle.passes >= _MANY_PASSES

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._steering = Steering(self)
        self._verdicts = Verdicts(self, self._steering)
        self._rounds: Rounds
        #: Whether the rounds have begun from nothing, and have not moved yet.
        self._cold = False

    @property
    def rank(self) -> int:
        return self._rounds.rank

    def _go_on_from(self, R: Array, y: Array) -> None:
        """The presolve takes passes, which may be stopped; so the short rounds are entered by `advance`."""
        self._rounds = LongRounds(self, self._steering, self._verdicts, R, self.oracle.vectors.adopt(y))
        self._may_shorten = short_rounds.max_rank(self.context) >= min(self.context.max_rank, _HEADROOM * R.shape[1])

    def start(self, factor: Array | None, y: Array | None) -> None:
        self._cold = y is None and (factor is None or not factor.any())
        y = self.oracle.vectors.new() if y is None else y
        self.oracle.project_signs(y)
        self._go_on_from(first_factor(self, factor), y)

    def _without_cost(self) -> None:
        """After a ray was found."""
        self._steering.parameters = Parameters(self._steering.sigma_unit, cost=0.0)
        self.start(None, None)

    def advance(self, limit: int) -> Report:
        parameters, rounds = self._steering.parameters, self._rounds
        if self._may_shorten and (parameters.newton or (not parameters.rounds and short_rounds.suit(self.oracle))):
            start = (None, None) if self._cold else (rounds.factor(), rounds.y)
            self._rounds = ShortRounds(self, self._steering, self._verdicts, *start)
            self._may_shorten, parameters.newton = False, True
        del rounds
        self._cold = False
        report = self._rounds.advance(limit)
        if self.ray is not None and parameters.cost:
            self._without_cost()
        return report

    def candidate(self) -> tuple[Array, Array]:
        return self._rounds.candidate()

    def refine(self, primal: Primal, dual: Dual | None) -> Status | None:
        self._steering.heed_rows(primal)
        if dual is not None and dual.escape is not None and self._verdicts.adopt_ray(dual.escape):
            self._without_cost()
            return None
        return self._rounds.refine(primal, dual)

    def state(self) -> State:
        blocks = {"R": self._rounds.factor()} | ({} if self.ray is None else {"ray": self.ray})
        return State(asdict(self._steering.parameters), blocks, {"y": self._rounds.y})

    @staticmethod
    def point_of(state: State) -> tuple[Array, Array]:
        return state.blocks["R"], state.vectors["y"]

    def restore(self, state: State) -> None:
        self._steering.parameters, self.ray = Parameters(**state.numbers), state.blocks.get("ray")
        self._go_on_from(aligned_copy(state.blocks["R"][:, : self.context.max_rank]), state.vectors["y"])
