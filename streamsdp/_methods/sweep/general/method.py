"""The stage of `sweep` for problems that have none of its forms. Its memory is another, and it hands over sooner."""

from streamsdp._certificate.certifier import Dual, Primal
from streamsdp._linalg.operator import DENSE_ORDER
from streamsdp._methods.method import Context, Sizes, Status
from streamsdp._methods.sweep.general.incidence import window_bytes
from streamsdp._methods.sweep.general.rule import General
from streamsdp._methods.sweep.method import Sweep, padded_width
from streamsdp._methods.sweep.tuning import SWEEP
from streamsdp._problem import Problem

#: The tables of the groups, of the rows' sizes, and of where their entries start.
_BYTES_PER_ROW = 120
#: Data with more entries than this share of X has are quicker as dense matrices, in the short rounds.
_MAX_FILL = 0.25
#: The softness of the penalties is a sixth float for each constraint, which must fit beside this rank.
_LEAST_RANK = 8


class GeneralSweep(Sweep):
    rules = (General,)

    @classmethod
    def stage(cls) -> str:
        return "general sweep"

    @classmethod
    def memory(cls, sizes: Sizes, rank: int) -> float:
        """The float32 array that is swept, its float64 copy and their product with Z; and five floats a constraint."""
        arrays = sizes.n * (4 * padded_width(rank) + 16 * rank + _BYTES_PER_ROW)
        return arrays + 2.5 * sizes.vector + window_bytes(sizes.vector)

    @classmethod
    def may_apply(cls, problem: Problem, processes: int) -> bool:
        container = problem._container
        if container is None or processes > 1 or problem.model or max(problem.blocks) <= DENSE_ORDER:
            return False
        return "constraints/offsets" in container or len(container["cost/columns"]) > 0

    @classmethod
    def obstacle(cls, context: Context) -> str | None:
        if obstacle := super().obstacle(context):
            return obstacle
        oracle, spare = context.oracle, context.oracle.session.memory.spare(min(_LEAST_RANK, context.max_rank))
        return "needs more memory for the penalties" if oracle.facts.has_penalties and spare < 4 * oracle.m else None

    @classmethod
    def suits(cls, context: Context) -> bool:
        """One large sparse block. Small or dense blocks, and single entries as in completion, have better methods."""
        oracle = context.oracle
        if oracle.n <= DENSE_ORDER or oracle.facts.entrywise:
            return False
        order = oracle.structure.components[-1].shape[1]
        return order > DENSE_ORDER and oracle.facts.constraint_entries + oracle.stored.couplings < _MAX_FILL * order**2

    def _fits_in_doubles(self, rank: int) -> bool:
        """With four more floats for each constraint."""
        return 4 * self.oracle.n * padded_width(rank) + 16 * self.oracle.m <= self.session.memory.spare(rank)

    def refine(self, primal: Primal, dual: Dual | None) -> Status | None:
        """The shifts cover the residuals, so an eigenvalue that still fails is one that R has no column for."""
        if dual is not None and self.rank < self.context.max_rank and self._parameters.saturation >= SWEEP.spare:
            self._grow()
            return None
        return super().refine(primal, dual)
