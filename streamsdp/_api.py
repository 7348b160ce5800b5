"""The public functions that open, solve, recover and verify."""

import contextlib
import math
import threading
from typing import Any

from streamsdp._limits import Clock
from streamsdp._models import MODELS
from streamsdp._models.answers import forewarn, problem_from, with_answer
from streamsdp._problem.group import Group
from streamsdp._problem.problem import Problem
from streamsdp._resources import Budget
from streamsdp._solver.checkpoint import Checkpoint
from streamsdp._solver.driver import Driver
from streamsdp._solver.monitor import Callback
from streamsdp._solver.point import Point
from streamsdp._solver.recovering import Recovering, recover_point
from streamsdp._solver.result import Result
from streamsdp._solver.settings import Settings, check_number
from streamsdp._solver.setup import check_problem, make_group, set_up
from streamsdp._solver.verify import Verification, Verifying, verify_point
from streamsdp._store.container import open_container
from streamsdp._types import PathLike


def open(path: PathLike) -> Problem:
    """Open a Zarr or HDF5 store, read-only. No data is read until it is needed."""
    return problem_from(open_container(path, "problem"))


def _admit(problem: Problem, settings: Settings, group: Group) -> None:
    if problem._container is not None:
        problem._container.admit(Budget.of(settings.memory, group.local_size), settings.scratch)


def solve(
    problem: Problem,
    *,
    tol: float = 1e-4,
    method: str = "auto",
    recover: str | None = None,
    gamma: float = 1.1,
    rank: int | None = None,
    max_rank: int | None = None,
    trace_bound: float | None = None,
    memory: int | str | None = None,
    threads: int | None = None,
    time_limit: float | None = None,
    max_iterations: int | None = None,
    seed: int = 0,
    warm_start: Result | PathLike | None = None,
    checkpoint: PathLike | None = None,
    checkpoint_every: float = 600.0,
    callback: Callback | None = None,
    interrupt: threading.Event | None = None,
    comm: Any = None,
    scratch: PathLike | None = None,
) -> Result:
    """Solve a problem, and certify how well.

    Args:
        tol: The result is "optimal" once its gap and infeasibility are both at most this.
        method: "auto", or one of those in docs/methods.md.
        recover: "minfeas" or "minobj", to recover X from y. The subgradient methods always recover.
        gamma: "minobj" allows this multiple of the least infeasibility.
        rank: The starting rank; where X is recovered, the rank of the recovery.
        max_rank: A cap on the rank, besides the one that `memory` sets.
        trace_bound: A bound on tr X*, used where the problem implies none.
        memory: A limit on the peak memory of the whole process: bytes, or a text such as "2GB".
        threads: By default, all the cores that the process may use.
        time_limit: Seconds for this call.
        max_iterations: Counted from the first start, across checkpoints.
        seed: The same seed, thread count and budget give the same result.
        warm_start: A result, or its path, of this problem or of one of the same shape.
        checkpoint: A file for the state, saved every `checkpoint_every` seconds and at the end.
            If it exists, the solve resumes from it.
        callback: Called with a `Progress` many times a second. If it returns true, the solve stops.
        interrupt: Once this is set, the solve stops within a pass or two. So does a KeyboardInterrupt.
        comm: An mpi4py communicator, all of whose ranks make the same call.
        scratch: The folder for y, where `memory` cannot hold it, and for the entries that `sweep` sorts by rows.
            By default the system's.
    """
    settings = Settings.among(locals())
    check_problem(problem)
    clock, group = Clock(time_limit), make_group(comm)
    with group.together():
        _admit(problem, settings, group)
        point = None if warm_start is None else Point(warm_start, "warm_start", problem.n, problem.m)
    with contextlib.ExitStack() as stack:
        saved = None if checkpoint is None else Checkpoint(checkpoint, problem, group, checkpoint_every)
        if saved:
            stack.callback(saved.close)
        setup = stack.enter_context(set_up(problem, settings, group, clock, interrupt))
        forewarn(setup)
        driver = Driver(setup, saved, callback)
        driver.begin(point)
        result = driver.run()
        del driver  # Rounding gets the memory that the method held.
        return with_answer(setup, result)


def recover(
    problem: Problem,
    y: Any,
    rank: int,
    *,
    recover: str = "minfeas",
    gamma: float = 1.1,
    tol: float = 1e-4,
    bounds: bool = False,
    feasible_objective: float | None = None,
    trace_bound: float | None = None,
    memory: int | str | None = None,
    threads: int | None = None,
    seed: int = 0,
    comm: Any = None,
    scratch: PathLike | None = None,
) -> Result:
    """Recover a primal point from a dual vector, in the span of the `rank` lowest eigenvectors of Z(y).

    Args:
        y: An array for the minimisation form, a result, or the path of a result or of a .npy file.
        recover: "minfeas" for the least infeasibility, or "minobj" for the best objective within
            `gamma` times that.
        tol: The status is "optimal" if the pair meets this, and else "stalled".
        bounds: Also compute `Result.error_bounds`.
        feasible_objective: For those bounds, the optimum or the objective of any feasible point.
            It is not needed where the constraints fix the diagonal.

    The other arguments are those of `solve`.
    """
    clock = Clock()
    check_problem(problem)
    check_number("rank", 0 if rank is None else rank, 1, integer=True)
    check_number("feasible_objective", feasible_objective, -math.inf)
    rank, recover = min(rank, problem.n), recover or "minfeas"
    settings = Settings.among(locals())
    group = make_group(comm)
    with group.together():
        _admit(problem, settings, group)
        point = Point(y, "y", problem.n, problem.m)
    with set_up(problem, settings, group, clock, workload=Recovering) as setup:
        model = MODELS.get(problem.model or "")
        return with_answer(
            setup, recover_point(setup, point, bounds, feasible_objective, model.map_norm if model else None)
        )


def verify(
    problem: Problem,
    result: Result | PathLike,
    *,
    tol: float | None = None,
    memory: int | str | None = None,
    threads: int | None = None,
    scratch: PathLike | None = None,
) -> Verification:
    """Recompute the certificate from the factor and y alone, and test what the result claims.

    `result` may also be the path of a plain .npz file with the arrays `factor` and `y`, from any solver.
    `tol` is by default the result's own, or 1e-4. The other arguments are those of `solve`.
    """
    check_problem(problem)
    point = Point(result, "result", problem.n, problem.m)
    settings = Settings(
        tol=point.claims.get("tol", 1e-4) if tol is None else tol,
        rank=point.rank or None,
        trace_bound=point.claims.get("assumed_trace"),
        memory=memory,
        threads=threads,
        scratch=scratch,
    )
    _admit(problem, settings, group := make_group(None))
    with set_up(problem, settings, group, Clock(), workload=Verifying) as setup:
        return verify_point(setup, point)
