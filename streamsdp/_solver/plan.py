"""The memory plan: what a solve will hold, and how a budget is shared out."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

from streamsdp._errors import MemoryBudgetError
from streamsdp._methods.method import Method, Sizes, Workload, useful_rank
from streamsdp._methods.schedule import openings
from streamsdp._problem import Problem
from streamsdp._recovery.recover import KEPT_BLOCKS, RECOVERY_BLOCKS, guarded
from streamsdp._resources import RUNTIME_BYTES, Budget, default_threads
from streamsdp._solver.settings import Settings
from streamsdp._store.mapped import WINDOW_BYTES
from streamsdp._store.spool import scratch_folder

#: So much of the cache comes before the rank.
_FIRST_CACHE = 64_000_000
#: Of a budget that the user has named, it also gets this share of what a typical rank leaves. The rest is for a higher
#: rank and for factors. Without one, the process stays small, and the system's page cache has the machine's memory.
_CACHE_SHARE = 0.5
_LEAST_RANK, _RANK_STEP = 8, 4
_LEAST_MAPPED = 2 * WINDOW_BYTES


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
    #: Whether the m-vectors are mapped from scratch files.
    in_scratch: bool
    #: The bytes that the workload's columns take at a rank.
    column_bytes: Callable[[int], float]


def likely(problem: Problem, settings: Settings, processes: int) -> Iterator[type[Method]]:
    """The stages that may start, as far as the header tells."""
    return (
        each for each in openings(settings.method) if settings.method != "auto" or each.may_apply(problem, processes)
    )


def affordable(methods: Iterator[type[Method]], plan: Callable[[type[Workload]], Plan]) -> Iterator[type[Method]]:
    """Those that fit in the budget, up to one that always applies. If that does not fit, the first refusal."""
    refusal = None
    for method in methods:
        try:
            plan(method)
        except MemoryBudgetError as error:
            refusal = refusal or error
            if method.is_general:
                break
        else:
            yield method
    if refusal:
        raise refusal


class Needs:
    """The bytes that a workload needs, for one of `processes` equal shares of the constraints."""

    def __init__(
        self,
        problem: Problem,
        workload: type[Workload],
        recovers: bool,
        processes: int = 1,
        row_shares: int = 1,
        in_scratch: bool = False,
    ) -> None:
        self._workload, self._recovers = workload, recovers or not workload.has_factor
        share = 8 * -(-problem.m // processes)
        #: Scratch space is used only by those who can, and only where a window on a vector is much less than all of it.
        self.in_scratch = in_scratch and workload.streams_vectors and problem._streams_vectors and share > _LEAST_MAPPED
        #: The resident bytes of an m-vector.
        self.vector = WINDOW_BYTES if self.in_scratch else share
        self._sizes = Sizes(problem.n, self.vector, problem._oracle_blocks, row_shares)
        self.stored_bytes = problem._container.stored_bytes if problem._container else 0
        self._buffers, self.per_thread = problem._buffer_bytes(self.vector)
        self.per_thread += WINDOW_BYTES * self.in_scratch

    def total(self, rank: int, threads: int = 1) -> float:
        return self.fixed(threads) + self.columns(rank)

    def fixed(self, threads: int) -> float:
        # Each row has its offset, diagonal and label, and a place in the blocks of a Lanczos run.
        size = self._sizes.n * 184 + self.vector * (1 + 8 * self._recovers) + self._buffers + threads * self.per_thread
        return size + self._workload.memory(self._sizes, 0)

    def columns(self, rank: int) -> float:
        kept = KEPT_BLOCKS * rank * issubclass(self._workload, Method)
        recovery = 8 * self._sizes.n * (RECOVERY_BLOCKS * guarded(rank) + kept) * self._recovers
        return self._workload.memory(self._sizes, rank) - self._workload.memory(self._sizes, 0) + recovery


class Means(NamedTuple):
    """What every process has to work with."""

    budget: Budget
    threads: int
    processes: int
    #: As in `Sizes`.
    row_shares: int = 1
    #: False if the scratch folder is itself memory.
    has_disk: bool = True
    #: The cache, once the first plan has fixed it.
    cache_bytes: int | None = None


def _crowds_out(held: Needs, mapped: Needs, free: float, least: int, typical: int) -> bool:
    """Whether m-vectors in memory leave no room for the least rank, or cost columns that may well be needed."""
    costs_columns = held.total(least) >= mapped.total(least + _RANK_STEP)
    return held.total(max(least, typical) if costs_columns else least) > free


def make_plan(problem: Problem, settings: Settings, method: type[Workload], means: Means) -> Plan:
    """Share out the budget: first the least that works, then threads, cache, rank and spare copies."""
    budget, threads, processes, row_shares, has_disk, fixed_cache = means
    if fixed_cache is not None:
        budget = Budget(budget.total, budget.reserved + max(fixed_cache - _FIRST_CACHE, 0))
    cap = min(
        settings.max_rank or problem.n, max(useful_rank(problem.n, problem.m), min(settings.rank or 0, problem.n))
    )
    least = min(settings.rank or _LEAST_RANK, cap)
    recovers = settings.recover is not None
    needs, mapped = (Needs(problem, method, recovers, processes, row_shares, each) for each in (False, True))
    otherwise = ""
    if mapped.in_scratch and not has_disk:
        otherwise = f", or a --scratch folder on a disk for y: {scratch_folder(settings.scratch)} is itself in memory"
    elif _crowds_out(needs, mapped, budget.free, least, min(method.typical_rank, cap)):
        needs = mapped
    budget.require(needs.total(least), f"Solving this problem by {method.name} at rank {least}", otherwise)
    spare = budget.free - needs.total(least)
    threads = min(threads, 1 + int(spare / 2 // max(needs.per_thread, 1)))
    spare -= (threads - 1) * needs.per_thread
    left = budget.free - needs.total(max(least, min(method.typical_rank, cap)), threads) - _FIRST_CACHE
    left -= method.uses_copies * needs.vector
    more = _CACHE_SHARE * max(left, 0) * bool(settings.memory and issubclass(method, Method) and fixed_cache is None)
    cache = int(min(needs.stored_bytes, min(_FIRST_CACHE, spare / 4) + more))
    # The best pair is an m-vector and a factor. Factors are counted by rank, below.
    keeps_best = method.uses_copies and not needs.in_scratch and needs.vector <= spare / 3
    keeps_best = keeps_best and needs.columns(least) <= spare
    room = budget.free - needs.fixed(threads) - cache - keeps_best * needs.vector
    scatter_threads = min(threads, 1 + int((room - needs.columns(least)) / 2 // (8 * problem.n * least)), 16)

    def copies(rank: int) -> int:
        return method.uses_copies * 8 * problem.n * rank * (scatter_threads - 1 + keeps_best)

    rank = least
    while rank < cap and needs.columns(larger := min(cap, rank + max(_RANK_STEP, rank // 8))) + copies(larger) <= room:
        rank = larger
    return Plan(threads, scatter_threads, cache, rank, room - copies(rank), keeps_best, needs.in_scratch, needs.columns)


class Forecast(NamedTuple):
    """The peak memory of a solve in a process of its own: the least that is accepted, and a typical need."""

    method: str
    minimum: int
    typical: int
    rank: int


def ample_bytes(problem: Problem, workload: type[Workload], rank: int, threads: int) -> float:
    """The free bytes with which a plan grants this rank, these threads and the cache. Factors need more."""
    needs = Needs(problem, workload, recovers=False)
    return needs.total(rank, threads) + min(_FIRST_CACHE, needs.stored_bytes) + workload.uses_copies * needs.vector


def forecast(problem: Problem, method: type[Method] | None = None, room: float = 0, has_disk: bool = True) -> Forecast:
    """For a method that needs this room for a factor. By default it is the likely one, as far as the header tells."""
    method = method or next(likely(problem, Settings(), 1))
    cap = useful_rank(problem.n, problem.m)
    least, rank = min(_LEAST_RANK, cap), min(method.typical_rank, cap)
    minimum = Needs(problem, method, recovers=False, in_scratch=has_disk).total(least)
    if room:
        uncached = Needs(problem, method, recovers=False).stored_bytes - _FIRST_CACHE
        room += min(room, max(0, uncached))  # The cache takes its share of any room.
        minimum = ample_bytes(problem, method, least, default_threads()) + room
    # The certificate makes a factor of its own, beside the method's.
    typical = max(ample_bytes(problem, method, rank, default_threads()) + 2 * room, minimum)
    return Forecast(method.name, RUNTIME_BYTES + math.ceil(minimum), RUNTIME_BYTES + math.ceil(typical), rank)
