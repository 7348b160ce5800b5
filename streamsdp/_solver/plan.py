"""The memory plan: what a solve will hold, and how a budget is shared out."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from streamsdp._dual.inner import MIN_HISTORY, WORKING_BLOCKS
from streamsdp._dual.subgradient import DUAL_VECTORS, basis_bytes
from streamsdp._dual.sweep import START_RANK, padded_width
from streamsdp._names import SUBGRADIENT_METHODS
from streamsdp._problem.pieces import PIECE_ENTRIES
from streamsdp._problem.problem import Problem, StoredProblem
from streamsdp._recovery.recover import RECOVERY_BLOCKS
from streamsdp._resources import RUNTIME_BYTES, Budget, default_threads
from streamsdp._solver.settings import Settings

#: The cache is bounded whatever the budget: beyond it, the system's page cache serves nearly as well.
_MAX_CACHE = 64_000_000
_LEAST_RANK = 8


@dataclass(frozen=True)
class Plan:
    threads: int
    scatter_threads: int
    cache_bytes: int
    max_rank: int
    #: Bytes for the method's own n x r arrays.
    method_bytes: float
    #: Whether there is room to keep the best earlier pair beside the current one.
    keeps_best: bool


def useful_rank(n: int, m: int) -> int:
    """Some solution has rank r with r (r + 1) / 2 <= m. One column more leaves no spurious minimum."""
    return min(n, math.isqrt(2 * m) + 2)


def likely_method(problem: Problem, settings: Settings) -> str:
    """What `auto` will choose, as far as the header tells."""
    if settings.method != "auto":
        return settings.method
    if not isinstance(problem, StoredProblem) or problem.m != problem.n:
        return "lagrangian"
    container = problem._container
    return "lagrangian" if "constraints/offsets" in container or len(container["lowrank/owners"]) else "sweep"


class Needs:
    """The bytes that a method needs, for one of `processes` equal shares of the constraints."""

    def __init__(self, problem: Problem, method: str, recovers: bool, processes: int = 1) -> None:
        self._n, self._method = problem.n, method
        self._recovers = recovers or method in SUBGRADIENT_METHODS
        self.vector = 8 * -(-problem.m // processes)
        self.stored_bytes = problem._container.stored_bytes if problem._container else 0
        self.per_thread, self._extra = 0, 4 * self.vector + 150 * problem.n
        self._oracle_blocks = problem._oracle_blocks
        if isinstance(problem, StoredProblem):
            container = problem._container
            streamed = {name: container[name] for name in container.names() if container[name].constant is None}

            def piece(prefix: str, entries: int) -> int:
                arrays = (array for name, array in streamed.items() if name.startswith(prefix))
                return sum(min(len(array), entries) * array.layout.row_bytes for array in arrays)

            # Buffers for a piece of each array; a chunk being verified; the kernels' scratch.
            entries = len(container["constraints/rows"])
            self.per_thread = piece("constraints/", PIECE_ENTRIES) + piece("cost/columns", 5 * PIECE_ENTRIES)
            self.per_thread += piece("cost/values", 5 * PIECE_ENTRIES) + min(self.stored_bytes, 8_000_000)
            self._extra = 48 * min(entries, PIECE_ENTRIES) + 64 * len(container["lowrank/owners"])
            self._extra += 3 * piece("lowrank/vectors", container["lowrank/vectors"].layout.chunk_rows)

    def total(self, rank: int, threads: int = 1) -> float:
        return self.fixed(threads) + self.columns(rank)

    def fixed(self, threads: int) -> float:
        # Each row has its offset, diagonal and label, and a place in the blocks of a Lanczos run.
        size = self._n * 184 + self.vector * (1 + 8 * self._recovers) + self._extra + threads * self.per_thread
        if self._method in SUBGRADIENT_METHODS:
            size += DUAL_VECTORS * self.vector + 256 * self._n + basis_bytes(self._n)
        return size

    def columns(self, rank: int) -> float:
        recovery = RECOVERY_BLOCKS * (rank + 4) if self._recovers else 0
        if self._method == "sweep":  # The float32 array that is swept, and its float64 copy for checks.
            return self._n * (4 * padded_width(rank) + 8 * rank + 8 * recovery)
        blocks = (
            WORKING_BLOCKS + 2 * MIN_HISTORY if self._method in ("lagrangian", "interior") else self._method == "verify"
        )
        return 8 * self._n * ((blocks + self._oracle_blocks) * rank + recovery)


def make_plan(problem: Problem, settings: Settings, method: str, budget: Budget, threads: int, processes: int) -> Plan:
    """Share out the budget: first the least that works, then threads, cache, rank and spare copies."""
    needs = Needs(problem, method, settings.recover is not None, processes)
    cap = min(
        settings.max_rank or problem.n,
        max(useful_rank(problem.n, problem.m), min(settings.rank or 0, problem.n)),
    )
    least = min(settings.rank or _LEAST_RANK, cap)
    budget.require(needs.total(least), f"Solving this problem by {method} at rank {least}")
    spare = budget.free - needs.total(least)
    threads = min(threads, 1 + int(spare / 2 // max(needs.per_thread, 1)))
    spare -= (threads - 1) * needs.per_thread
    cache = int(min(_MAX_CACHE, needs.stored_bytes, spare / 4))
    # The best pair is an m-vector and a factor. Factors are counted by rank, below.
    keeps_best = method != "sweep" and needs.vector <= spare / 3 and needs.columns(least) <= spare
    room = budget.free - needs.fixed(threads) - cache - keeps_best * needs.vector
    scatter_threads = min(threads, 1 + int((room - needs.columns(least)) / 2 // (8 * problem.n * least)), 16)

    def copies(rank: int) -> int:
        return 0 if method == "sweep" else 8 * problem.n * rank * (scatter_threads - 1 + keeps_best)

    rank = least
    while rank < cap and needs.columns(larger := min(cap, rank + max(4, rank // 8))) + copies(larger) <= room:
        rank = larger
    return Plan(threads, scatter_threads, cache, rank, room - copies(rank), keeps_best)


class Forecast(NamedTuple):
    """The peak memory of a solve in a process of its own: the least that is accepted, and a typical need."""

    method: str
    minimum: int
    typical: int
    rank: int


def forecast(problem: Problem) -> Forecast:
    method = likely_method(problem, Settings())
    needs, cap = Needs(problem, method, recovers=False), useful_rank(problem.n, problem.m)
    rank = min(START_RANK if method == "sweep" else 16, cap)
    comfort = min(_MAX_CACHE, needs.stored_bytes) + (method != "sweep") * needs.vector
    minimum, typical = needs.total(min(_LEAST_RANK, cap)), needs.total(rank, default_threads()) + comfort
    return Forecast(method, int(RUNTIME_BYTES + minimum), int(RUNTIME_BYTES + typical), rank)
