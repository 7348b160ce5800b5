"""What the driver asks of a method."""

import enum
import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from streamsdp._certificate.certifier import Certifier, Dual, Primal
from streamsdp._operators.oracle import Oracle
from streamsdp._problem import Problem
from streamsdp._reduce.reduction import Reduction
from streamsdp._types import Array

#: A method whose X has this trace, in units of the data, has run away: no point that it finds there means anything.
RUNAWAY = 1e40


class Status(enum.StrEnum):
    """How a solve ended. Each member is a string, so `result.status == "optimal"` works.

    Only the first three rest on a checked proof. With the others, the result holds the best point found.

    Attributes:
        OPTIMAL: "optimal". The gap and the infeasibility are within the tolerance.
        INFEASIBLE: "infeasible". No X meets the constraints, and `result.y` proves it.
        UNBOUNDED: "unbounded". The objective improves without end along `result.answer["ray"]`.
        TIME_LIMIT: "time_limit". The time ran out.
        ITERATION_LIMIT: "iteration_limit". The method reached `max_iterations`.
        RANK_LIMIT: "rank_limit". The solution needs a higher rank than `max_rank` or `memory` allows.
        STALLED: "stalled". The method stopped making progress short of the tolerance.
        INTERRUPTED: "interrupted". The callback, the `interrupt` event or a KeyboardInterrupt ended the solve.
    """

    OPTIMAL = "optimal"
    INFEASIBLE = "infeasible"
    UNBOUNDED = "unbounded"
    TIME_LIMIT = "time_limit"
    ITERATION_LIMIT = "iteration_limit"
    RANK_LIMIT = "rank_limit"
    STALLED = "stalled"
    INTERRUPTED = "interrupted"


def useful_rank(n: int, m: int) -> int:
    """Some solution has rank r with r (r + 1) / 2 <= m. One column more leaves no spurious minimum."""
    return min(n, math.isqrt(2 * m) + 2)


@dataclass(frozen=True)
class Context:
    """The problem and the settings, as a method sees them."""

    oracle: Oracle
    reduction: Reduction
    certifier: Certifier
    seed: int
    #: The starting rank, if the user chose one.
    rank: int | None
    max_rank: int
    #: The cap that the user set, which also binds a method whose factor is no part of its state.
    user_max_rank: int | None = None
    #: The rank that the user chose, if it is that of a recovery.
    recovery_rank: int | None = None

    @property
    def rank_is_capped(self) -> bool:
        return self.max_rank < useful_rank(self.oracle.n, self.oracle.m)

    def rng(self, *place: int) -> np.random.Generator:
        """Random numbers that depend on the seed and the place alone, so that no checkpoint needs to hold them."""
        return np.random.default_rng([self.seed, *place])


@dataclass
class Report:
    """The outcome of a stretch of work. Its figures are the method's estimates, for the minimisation form."""

    objective: float | None = None
    gap: float | None = None
    infeasibility: float | None = None
    #: The current pair deserves a check.
    ready: bool = False
    #: The method cannot go on. INFEASIBLE and UNBOUNDED have been checked.
    verdict: Status | None = None


@dataclass
class State:
    """All that a method needs to go on."""

    numbers: dict[str, Any] = field(default_factory=dict)
    #: Arrays that are the same on every process.
    blocks: dict[str, Array] = field(default_factory=dict)
    #: m-vectors, of which each process holds its slice.
    vectors: dict[str, Array] = field(default_factory=dict)
    #: The first version of the checkpoint format that has this meaning.
    format_version: int = 1

    def arrays(self) -> list[Array]:
        return [*self.blocks.values(), *self.vectors.values()]


class Sizes(NamedTuple):
    """What memory depends on."""

    n: int
    #: The bytes of this process's share of an m-vector.
    vector: int
    #: The n x r arrays that a pass needs for itself.
    oracle_blocks: int
    #: The processes among which a method may share out the rows of its arrays.
    row_shares: int = 1

    def blocks(self, count: float, rank: int) -> int:
        """The bytes of so many n x rank arrays, beside the oracle's."""
        return math.ceil(8 * self.n * rank * (count + self.oracle_blocks))


class Workload:
    """What the memory plan and a result ask of a method, and of the other commands that use an oracle."""

    name: str
    #: Whether it has a factor of its own; if not, one is recovered from y.
    has_factor = True
    #: Whether it gains from copies of the factor: one for each thread that scatters, and one for the best point.
    uses_copies = True
    #: Whether its m-vectors may live in scratch space; see _runtime/vectors.py.
    streams_vectors = False
    #: The rank for which `info` forecasts its memory.
    typical_rank = 16
    stall_message = "Progress has stopped. Try a looser --tol, a higher --rank or better scaled data."
    iterations = 0
    #: A bound on tr X* that the method has searched for and now relies on.
    searched_trace: float | None = None
    #: A ray along which the objective falls for ever, with an UNBOUNDED verdict.
    ray: Array | None = None

    @classmethod
    def memory(cls, sizes: Sizes, rank: int) -> float:
        """Its bytes at this rank, beside y and the blocks of a Lanczos run."""
        return sizes.blocks(int(cls.has_factor), rank)


class Method(Workload, ABC):
    """A way to advance y. Any pass may raise Stop, so the state must make sense between any two passes."""

    #: Whether it applies to every problem, so that `auto` looks no further.
    is_general = False
    #: Set once it has failed for a reason that would stop any other method too.
    is_final = False

    def __init__(self, context: Context) -> None:
        self.context, self.oracle, self.session = context, context.oracle, context.oracle.session
        self.blocks, self.certifier = self.session.blocks, context.certifier
        #: The share of the tolerance that a pair should meet before it is reported ready.
        self.tolerance_share = 1.0

    @classmethod
    def may_apply(cls, problem: Problem, processes: int) -> bool:
        """A guess from the header alone, so that threads and the cache can be planned before the data are read."""
        return True

    @classmethod
    def obstacle(cls, context: Context) -> str | None:
        """Why it does not apply, as the rest of a sentence that starts with its name; None if it does."""
        return None

    @classmethod
    def suits(cls, context: Context) -> bool:
        """Whether `auto` should take it where it applies."""
        return True

    @classmethod
    def expected_work(cls, context: Context, effort: float) -> float:
        """The multiply-adds of a solve; infinite unless they can be foreseen with so many."""
        return math.inf

    @classmethod
    def room(cls, context: Context) -> float:
        """The bytes that it wants beyond its `memory`, as for a sparse factor."""
        factors = context.certifier.factors
        return factors.ample_room(cls.typical_rank) if factors.orders and not cls.is_general else 0.0

    @classmethod
    def stage(cls) -> str:
        """Its name in the table of hand-overs."""
        return cls.name

    def is_slow(self) -> bool:
        """Whether another method would probably be quicker from here."""
        return False

    @property
    @abstractmethod
    def rank(self) -> int:
        """The number of columns in use."""

    @property
    def spans_solution(self) -> bool:
        """For a method without a factor: whether X can be recovered from the eigenvectors that `candidate` gives."""
        return False

    @property
    def free_rows(self) -> int:
        """The rows of the factor that it works on. Those of slacks may be filled in at the end."""
        return self.oracle.n

    @abstractmethod
    def start(self, factor: Array | None, y: Array | None) -> None:
        """Begin from this point, taking it over, or from scratch."""

    @abstractmethod
    def advance(self, limit: int) -> Report:
        """Work for a moment, and for at most `limit` iterations."""

    @abstractmethod
    def candidate(self) -> tuple[Array | None, Array]:
        """The current factor and y. They may share memory with the state, until the next `advance`."""

    def refine(self, primal: Primal, dual: Dual | None) -> Status | None:
        """React to a check that the candidate failed; return a status to give up."""
        return None

    def take_over(self, iterations: int, factor: Array | None, y: Array | None) -> None:
        """Start from the point at which another method has left off."""
        self.iterations = iterations
        self.start(factor, y)

    def inherit(self, other: "Method") -> None:
        """Go on from another stage of the same method."""
        self.resume(other.iterations, other.tolerance_share, other.state())

    def resume(self, iterations: int, tolerance_share: float, state: State) -> None:
        self.iterations, self.tolerance_share = iterations, tolerance_share
        self.restore(state)

    def tighten(self, factor: float) -> None:
        """Ask for a check only once the estimates are so many times smaller."""
        self.tolerance_share /= factor

    @abstractmethod
    def state(self) -> State: ...

    @staticmethod
    @abstractmethod
    def point_of(state: State) -> tuple[Array | None, Array | None]:
        """The factor and y in a saved state, from which another method can `start`."""

    @abstractmethod
    def restore(self, state: State) -> None:
        """Go on from a saved state, in place of `start`."""
