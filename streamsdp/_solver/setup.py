"""From a problem and settings to oracles that are ready for use, within the memory budget."""

import contextlib
import functools
import math
import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from streamsdp._certificate.certifier import Certifier
from streamsdp._errors import InputError
from streamsdp._limits import Clock
from streamsdp._methods.method import Context, Method, Workload
from streamsdp._operators.factors import Factors
from streamsdp._operators.oracle import Oracle
from streamsdp._problem import Problem
from streamsdp._progress import counting_passes
from streamsdp._reduce.reduction import Reduction
from streamsdp._resources import Budget, default_threads
from streamsdp._runtime.group import Group, MpiGroup
from streamsdp._runtime.session import Session
from streamsdp._solver.plan import Means, Plan, affordable, likely, make_plan
from streamsdp._solver.settings import Settings
from streamsdp._store.mapped import is_memory
from streamsdp._threads import Team, single_threaded_blas


@dataclass(frozen=True)
class Setup:
    """All that a solve, a recovery or a verification works with."""

    problem: Problem
    settings: Settings
    oracle: Oracle
    reduction: Reduction
    certifier: Certifier
    #: How the budget is shared out for a workload. It raises MemoryBudgetError if that does not fit.
    plan: Callable[[type[Workload]], Plan]

    def context(self, method: type[Method]) -> Context:
        settings, plan = self.settings, self.plan(method)
        recovers, parts = settings.recover or not method.has_factor, (self.oracle, self.reduction, self.certifier)
        rank, recovery_rank = (None, settings.rank) if recovers else (settings.rank, None)
        return Context(*parts, settings.seed, rank, plan.max_rank, settings.max_rank, recovery_rank)

    def start(self, method: type[Method]) -> Method:
        """An instance, with the memory shared out to suit it."""
        self.oracle.session.scatter_threads = self.plan(method).scatter_threads
        self.prepare_for(method)
        return method(self.context(method))

    def prepare_for(self, workload: type[Workload]) -> None:
        self.oracle.data.vectors.keep_in_scratch(self.plan(workload).in_scratch)
        self.allot(workload)

    def allot(self, workload: type[Workload]) -> None:
        self.oracle.session.memory.allot(self.plan(workload).method_bytes, self.plan(workload).column_bytes)


def make_group(comm: Any) -> Group:
    if comm is not None and not hasattr(comm, "Allreduce"):
        raise InputError("comm: is not an MPI communicator. Pass one from mpi4py, such as MPI.COMM_WORLD.")
    return Group() if comm is None or comm.Get_size() == 1 else MpiGroup(comm)


def check_problem(problem: Any) -> None:
    if not isinstance(problem, Problem):
        raise InputError(
            f"problem: is a {type(problem).__name__}, not a Problem. "
            "Make one with streamsdp.open, streamsdp.read or a model such as streamsdp.maxcut."
        )


@contextlib.contextmanager
def set_up(
    problem: Problem,
    settings: Settings,
    group: Group,
    clock: Clock,
    interrupt: threading.Event | None = None,
    workload: type[Workload] | None = None,
) -> Iterator[Setup]:
    """Plan the memory, start the threads, and verify the data. The default workload is the likely method."""
    # Processes that differed in these would round differently, and then disagree on branches.
    own = Budget.of(settings.memory, group.local_size)
    budget = Budget(int(-group.largest(-own.total)), int(group.largest(own.reserved)))
    threads = int(-group.largest(-(settings.threads or default_threads(group.local_size))))
    identity = int(problem.fingerprint[:12], 16)
    if group.largest(identity) != -group.largest(-identity):
        raise InputError("problem: the MPI ranks hold different problems. Open the same store on each.")

    means = Means(budget, threads, group.size, group.size, has_disk=not group.largest(is_memory(settings.scratch)))
    plan_for: Any = functools.cache(lambda kind: make_plan(problem, settings, kind, means))
    plan = plan_for(workload or next(affordable(likely(problem, settings, group.size), plan_for)))
    with contextlib.closing(Team(plan.threads)) as team, single_threaded_blas(), np.errstate(all="ignore"):
        session = Session(team, group, plan.cache_bytes, plan.scatter_threads, clock, interrupt, settings.scratch)
        oracle = problem._oracle(session)
        if not math.isfinite(oracle.facts.cost_norm * oracle.facts.rhs_norm * oracle.facts.scaled_rhs_norm):
            raise InputError("problem: its numbers are so large that their squares overflow. Rescale C, A and b.")
        if group.size > 1 and oracle.facts.trace_bound is None and oracle.facts.cost_floor is None:
            # The test of an assumed trace holds about as many whole blocks as one process does in a step.
            means = means._replace(row_shares=1)
        means = means._replace(cache_bytes=plan.cache_bytes)
        plan_for.cache_clear()
        certifier = Certifier(oracle, Factors(oracle), settings.tol, settings.trace_bound)
        setup = Setup(problem, settings, oracle, Reduction(oracle), certifier, plan_for)
        if workload:
            setup.prepare_for(workload)
        with counting_passes(workload.name if workload else "solve", lambda: session.passes):
            yield setup
