"""What the driver asks of a method."""

import enum
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from streamsdp._certificate.certifier import Certifier, Dual, Primal
from streamsdp._problem.oracle import Oracle
from streamsdp._types import Array


class Status(enum.StrEnum):
    """How a solve ended. Members equal their lower-case names as strings."""

    OPTIMAL = "optimal"
    INFEASIBLE = "infeasible"
    UNBOUNDED = "unbounded"
    TIME_LIMIT = "time_limit"
    ITERATION_LIMIT = "iteration_limit"
    RANK_LIMIT = "rank_limit"
    STALLED = "stalled"
    INTERRUPTED = "interrupted"


@dataclass(frozen=True)
class Context:
    """The problem and the settings, as a method sees them."""

    oracle: Oracle
    certifier: Certifier
    seed: int
    #: The starting rank, if the user chose one.
    rank: int | None
    max_rank: int
    #: Whether `max_rank` is below what the problem might need.
    rank_is_capped: bool
    #: Bytes for the method's own n x r arrays.
    memory: float
    #: The cap that the user set, which also binds a method whose factor is no part of its state.
    user_max_rank: int | None = None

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

    def arrays(self) -> list[Array]:
        return [*self.blocks.values(), *self.vectors.values()]


class Method(ABC):
    """A way to advance y. Any pass may raise Stop, so the state must make sense between any two passes."""

    name: str
    #: Whether `candidate` gives a factor; if not, the driver recovers one from y.
    has_factor = True
    #: A bound on tr X* that the method has searched for and now relies on.
    searched_trace: float | None = None
    #: A ray along which the objective falls for ever, with an UNBOUNDED verdict.
    ray: Array | None = None

    def __init__(self, context: Context) -> None:
        self.context, self.oracle, self.blocks = context, context.oracle, context.oracle.blocks
        self.iterations = 0
        #: The share of the tolerance that a pair should meet before it is reported ready.
        self.caution = 1.0

    @property
    @abstractmethod
    def rank(self) -> int:
        """The number of columns in use."""

    @abstractmethod
    def start(self, factor: Array | None, y: Array | None) -> None:
        """Begin from this point, taking it over, or from scratch."""

    @abstractmethod
    def advance(self, limit: int) -> Report:
        """Work for a moment, and for at most `limit` iterations."""

    @abstractmethod
    def candidate(self) -> tuple[Array | None, Array]:
        """The current factor and y. They may share memory with the state, until the next `advance`."""

    @abstractmethod
    def learn(self, primal: Primal, dual: Dual | None) -> Status | None:
        """React to a check that the candidate failed; return a status to give up."""

    def tighten(self, factor: float) -> None:
        """Ask for a check only once the estimates are so many times smaller."""
        self.caution /= factor

    @abstractmethod
    def state(self) -> State: ...

    @staticmethod
    @abstractmethod
    def point_of(state: State) -> tuple[Array | None, Array | None]:
        """The factor and y in a saved state, from which another method can `start`."""

    @abstractmethod
    def restore(self, state: State) -> None:
        """Go on from a saved state, in place of `start`."""
