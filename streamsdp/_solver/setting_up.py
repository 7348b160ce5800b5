"""From a problem and settings to oracles that are ready for use, within the memory budget."""

import contextlib
import math
import threading
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from streamsdp._certificate.certifier import Certifier
from streamsdp._errors import InputError
from streamsdp._limits import Clock
from streamsdp._problem.group import Group, MpiGroup
from streamsdp._problem.oracle import Oracle
from streamsdp._problem.problem import Problem
from streamsdp._problem.session import Session
from streamsdp._resources import Budget, default_threads
from streamsdp._solver.plan import Plan, likely_method, make_plan
from streamsdp._solver.settings import Settings
from streamsdp._threads import Team, single_threaded_blas


@dataclass(frozen=True)
class Bench:
    """All that a solve, a recovery or a verification works with."""

    problem: Problem
    settings: Settings
    method: str
    plan: Plan
    oracle: Oracle
    certifier: Certifier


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


def _choose_method(settings: Settings, oracle: Oracle) -> str:
    sweepable = getattr(oracle, "fixed_diagonal", None) is not None
    if settings.method == "sweep" and not sweepable:
        reason = (
            "cannot be split between MPI ranks"
            if oracle.group.size > 1
            else "needs a sparse C, and constraints that fix each diagonal entry of X and nothing else"
        )
        raise InputError(f"method: sweep {reason}. Use auto or lagrangian.")
    return ("sweep" if sweepable else "lagrangian") if settings.method == "auto" else settings.method


@contextlib.contextmanager
def set_up(
    problem: Problem,
    settings: Settings,
    group: Group,
    clock: Clock,
    interrupt: threading.Event | None = None,
    method: str | None = None,
) -> Iterator[Bench]:
    """Plan the memory, start the threads, and verify the data. `method` overrides the settings' for the plan."""
    # Processes that differed in these would round differently, and then disagree on branches.
    own = Budget.of(settings.memory, group.local_size)
    budget = Budget(int(-group.largest(-own.total)), int(group.largest(own.reserved)))
    threads = int(-group.largest(-(settings.threads or default_threads(group.local_size))))
    identity = int(problem.fingerprint[:12], 16)
    if group.largest(identity) != -group.largest(-identity):
        raise InputError("problem: the MPI ranks hold different problems. Open the same store on each.")

    def plan_for(name: str) -> Plan:
        return make_plan(problem, settings, name, budget, threads, group.size)

    guess = method or likely_method(problem, settings)
    plan = plan_for("lagrangian" if guess == "sweep" and group.size > 1 else guess)
    with contextlib.closing(Team(plan.threads)) as team, single_threaded_blas(), np.errstate(all="ignore"):
        session = Session(team, group, plan.cache_bytes, plan.scatter_threads, clock, interrupt)
        oracle = problem._oracle(session)
        if not math.isfinite(oracle.facts.cost_norm * oracle.facts.rhs_norm * oracle.facts.scaled_rhs_norm):
            raise InputError("problem: its numbers are so large that their squares overflow. Rescale C, A and b.")
        chosen = method or _choose_method(settings, oracle)
        if chosen != guess:
            plan = plan_for(chosen)
            session.scatter_threads = plan.scatter_threads
        yield Bench(problem, settings, chosen, plan, oracle, Certifier(oracle, settings.tol, settings.trace_bound))
