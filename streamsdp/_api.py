"""The public functions that open, solve, recover and verify."""

import contextlib
import dataclasses
import math
import threading
from typing import Any

from streamsdp._errors import InputError, check_number
from streamsdp._independent.store import Store
from streamsdp._limits import Clock
from streamsdp._methods import method_named
from streamsdp._models import MODELS
from streamsdp._models.answers import as_recorded_in, forewarn, problem_from, with_answer
from streamsdp._models.carrying import WarmStart
from streamsdp._models.margins import verify_with_margin
from streamsdp._problem import Problem
from streamsdp._progress import showing_bar, with_figures
from streamsdp._recovery.bounds import ErrorBounds
from streamsdp._resources import Budget
from streamsdp._runtime.group import Group
from streamsdp._solver.checkpoint import Checkpoint
from streamsdp._solver.driver import Driver
from streamsdp._solver.monitor import Callback
from streamsdp._solver.outcome import as_stated
from streamsdp._solver.point import Point
from streamsdp._solver.recovering import Recovering, recover_point
from streamsdp._solver.result import Result
from streamsdp._solver.second_check import verify_independently
from streamsdp._solver.settings import Settings
from streamsdp._solver.setup import check_problem, make_group, set_up
from streamsdp._solver.verification import Verification
from streamsdp._solver.verify import Verifying, verify_point
from streamsdp._store.container import open_container
from streamsdp._store.places import Place, StorageOptions, from_url, located
from streamsdp._types import PathLike


def open(path: PathLike, *, storage_options: StorageOptions = None) -> Problem:
    """Open a problem that was written to a store. The store is only read, and its data is not loaded until a solve.

    Args:
        path: What `streamsdp import`, `streamsdp generate` or the `store` argument of a function has written: a Zarr
            folder, an HDF5 file or a zip, by its path or URL; a group in one, as in "cells.h5:sdp"; or an open group
            of h5py or zarr. For any other file, use `read`.
        storage_options: As in `read`. The data at a URL are fetched once, into the `scratch` of the first solve.

    Raises:
        StoreError: If the path is missing, is no problem store, or is damaged, unfinished or too new.
    """
    return problem_from(open_container(located(path, storage_options), "problem"))


def _admit(problem: Problem, settings: Settings, group: Group) -> None:
    if problem._container is not None:
        problem._container.admit(Budget.of(settings.memory, group.local_size), settings.scratch)


def _local(checkpoint: PathLike | None) -> Any:
    if isinstance(place := from_url(checkpoint), Place):
        raise InputError(f"{place}: a checkpoint needs locks and renaming, which a URL lacks. Give a local path.")
    return place


def _for_real_form(problem: Problem, settings: Settings) -> Settings:
    """A recovery at a given rank needs two real eigenvectors for each complex one."""
    recovers = settings.recover or (settings.method != "auto" and not method_named(settings.method).has_factor)
    if not (problem.hermitian and recovers and settings.rank):
        return settings
    return dataclasses.replace(settings, rank=min(2 * settings.rank, settings.max_rank or 2 * problem.n))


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
    effort: float = 1.0,
    progress: bool = False,
) -> Result:
    """Solve a problem, and check a bound on its optimum.

        result = streamsdp.solve(streamsdp.read("graph.txt"), tol=1e-5)
        print(result.status, result.objective, result.bound)

    Args:
        problem: What `open`, `read`, `sdp` or a model such as `maxcut` returns.
        tol: The largest relative gap and infeasibility that count as optimal; at least 1e-14, and below 1.
        method: "auto" chooses from the structure of the problem, and may change methods on the way. The others are
            "sweep", "staircase", "lagrangian", "interior", and the dual subgradient methods "accelegrad", "adagrad"
            and "adangd". The manual's page on methods compares them.
        recover: "minfeas" or "minobj", to return an X that is recovered from y as the function `recover` does.
            By default only the subgradient methods recover X, since they have none of their own.
        gamma: The multiple of the least infeasibility that "minobj" allows; at least 1.
        rank: The number of columns that the factor starts with. Where X is recovered, it is the rank of the
            recovery. By default the method chooses.
        max_rank: The most columns that the factor may have. `memory` may set a lower cap.
        trace_bound: An upper bound on the trace of some solution, for a problem whose constraints imply none.
            A bound on the optimum that relies on it is reported as conditional.
        memory: A limit on the peak resident memory of the whole process, including what it holds already. Give
            bytes, or a text such as "400MB" or "1.5GiB". The default is three quarters of the machine's memory,
            or nine tenths of a cgroup or Slurm limit if that is less.
        threads: The number of threads. By default, all the cores that the process may use.
        time_limit: Seconds of wall-clock time for this call.
        max_iterations: A limit on the method's iterations, counting those of earlier runs on the same checkpoint.
        seed: The seed of all random choices. On the same CPU, the same `seed`, `threads` and `memory` give the same
            result, unless the clock ends the run.
        warm_start: A result to start from, or its path. It may belong to another problem with the same n and m,
            to one that is related through `Builder(base=...)`, or to the same model on more data. Graphs, QUBOs and
            ratings are then matched by their ids, of which most must be in both.
        checkpoint: A file in which to save the solver's state, at intervals and at the end. If the file exists, the
            solve resumes from it, and does not use `warm_start`.
        checkpoint_every: Seconds between two saves of the checkpoint.
        callback: A function that gets a `Progress` after each batch of iterations and each check of the bound. If it
            returns true, the solve ends as "interrupted". If it raises an exception, the checkpoint is saved and
            the exception is passed on.
        interrupt: An event that another thread can set, to end the solve as "interrupted" within a pass or two over
            the data. Without MPI, a KeyboardInterrupt during the iterations does the same.
        comm: An mpi4py communicator, to share the work. All of its ranks must make the same call.
        scratch: The folder for temporary files, such as a y that `memory` cannot hold. By default, the system's.
        effort: A multiple of the default work on the answer of a graph model or a QUBO. With 0 it is rounded once,
            and not improved.
        progress: Whether to show a bar with the passes, the gap and the infeasibility. It needs the extra `progress`.

    Returns:
        The best point found, with its status. A limit, an interruption or an infeasible problem raises no
        exception, so test `result.status`.

    Raises:
        InputError: If an option is out of range, the method does not apply, or `warm_start` does not fit.
        MemoryBudgetError: If `memory` is too small to start.
        StoreError: If the store, the warm start or the checkpoint is damaged, or the checkpoint is another problem's.
        OutputError: If the checkpoint or the scratch folder cannot be written.
    """
    settings = Settings.among(locals())
    check_problem(problem)
    checkpoint, clock, group = _local(checkpoint), Clock(time_limit), make_group(comm)
    with group.together():
        _admit(problem, settings, group)
        problem = as_recorded_in(problem, checkpoint, settings)
        point = None if warm_start is None else WarmStart(warm_start, problem, Budget.of(memory, group.local_size))
    with contextlib.ExitStack() as stack:
        stack.enter_context(showing_bar(progress and group.rank == 0))
        saved = None if checkpoint is None else Checkpoint(checkpoint, problem, group, checkpoint_every)
        if saved:
            stack.callback(saved.close)
        settings = _for_real_form(problem, settings)
        setup = stack.enter_context(set_up(problem._real_form(), settings, group, clock, interrupt))
        forewarn(setup)
        if point and not (saved and saved.saved):
            point.carry(setup)
        driver = Driver(setup, saved, with_figures(callback), is_warm=warm_start is not None)
        driver.begin(point)
        del point
        result = driver.run()
        del driver  # Rounding gets the memory that the method held.
        return as_stated(problem, with_answer(setup, result))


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
    effort: float = 1.0,
    progress: bool = False,
    time_limit: float | None = None,
    checkpoint: PathLike | None = None,
    checkpoint_every: float = 600.0,
    callback: Callback | None = None,
    interrupt: threading.Event | None = None,
) -> Result:
    """Recover X from a dual vector y, which may come from another solver.

    X is sought in the span of the lowest eigenvectors of the dual slack `Z(y) = C - A'y`. The arguments that are not
    listed below are those of `solve`, and so are the exceptions. An iteration is a round of the eigensolver, or a step
    of the small problem. Under a `time_limit`, each of the two ends early enough to leave time for X and the bound.

    Args:
        problem: The problem that y belongs to.
        y: An array of shape (m,), in the sign convention of `Result.y`. It may also be a result, the path of a
            result, or the path of a .npy file.
        rank: The number of eigenvectors. Choose it somewhat above the rank of a solution. For a Hermitian problem,
            the factor gets two columns for each.
        recover: "minfeas" finds the X of least infeasibility. "minobj" finds the best objective among those whose
            infeasibility is at most `gamma` times the least.
        gamma: That multiple; at least 1.
        tol: The largest relative gap and infeasibility that count as optimal.
        bounds: Whether to bound the distance from X to a solution, in `Result.error_bounds`.
        feasible_objective: The optimum, or the objective of any feasible point, in the problem's own sense.
            `bounds` needs it, unless the constraints fix the diagonal of X.

    Returns:
        A result whose status is "optimal" if X and y meet `tol`. Else it is "stalled", or says what stopped the run.
    """
    check_problem(problem)
    check_number("rank", 0 if rank is None else rank, 1, integer=True)
    check_number("feasible_objective", feasible_objective, -math.inf)
    rank, recover = min(rank, problem.n), recover or "minfeas"
    settings = _for_real_form(problem, Settings.among(locals()))
    checkpoint, clock, group, real = _local(checkpoint), Clock(time_limit), make_group(comm), problem._real_form()
    with group.together():
        _admit(problem, settings, group)
        point = Point(y, "y", real.n, real.m, hermitian=problem.hermitian)
    with contextlib.ExitStack() as stack:
        saved = None if checkpoint is None else Checkpoint(checkpoint, problem, group, checkpoint_every, True)
        if saved:
            stack.callback(saved.close)
        stack.enter_context(showing_bar(progress and group.rank == 0))
        setup = stack.enter_context(set_up(real, settings, group, clock, interrupt, Recovering))
        norm = model.map_norm if (model := MODELS.get(problem.model or "")) else None
        wanted = (feasible_objective, norm) if bounds and not problem.hermitian else None
        result = recover_point(setup, point, wanted, saved, with_figures(callback))
        if bounds and problem.hermitian:
            result = dataclasses.replace(
                result, error_bounds=ErrorBounds(failure="the bounds cover real problems only")
            )
        return as_stated(problem, with_answer(setup, result))


def verify(
    problem: Problem,
    result: Result | PathLike,
    *,
    tol: float | None = None,
    memory: int | str | None = None,
    threads: int | None = None,
    scratch: PathLike | None = None,
    independent: bool = False,
) -> Verification:
    """Recompute the certificate of a result from its factor and y, and test each of its claims.

    The arguments `memory`, `threads` and `scratch` are those of `solve`.

    Args:
        problem: The problem that was solved.
        result: A result or its path. It may also be the path of a plain .npz file from any solver, with the arrays
            `factor` of shape (n, r) and `y` of shape (m,). Such a file is taken to claim that it is optimal. Its
            factor may be complex if the problem is Hermitian.
        tol: The tolerance to test. By default it is the result's own, or 1e-4 for a plain file.
        independent: Whether to use the second checker, which is plain NumPy and SciPy on one thread, and shares no
            arithmetic with the solver. It is slower.

    Returns:
        The recomputed figures. A claim that is false, or that could not be checked, raises no exception. It makes
        `verified` false, and `status` tells which it was.

    Raises:
        InputError: If the result has no factor, or its sizes are not those of the problem.
        MemoryBudgetError: If `memory` is too small to start.
        StoreError: If a file is missing or damaged.
    """
    check_problem(problem)
    n, hermitian, problem = problem.n, problem.hermitian, problem._real_form()
    point = Point(result, "result", problem.n, problem.m, as_proof=True, hermitian=hermitian)
    point.require_claims()
    settings = Settings(
        tol=point.claims.get("tol", 1e-4) if tol is None else tol,
        rank=point.rank or None,
        max_rank=point.rank or None,
        trace_bound=point.claims.get("assumed_trace"),
        memory=memory,
        threads=threads,
        scratch=scratch,
    )
    _admit(problem, settings, group := make_group(None))
    problem = as_recorded_in(problem, result, settings)
    if problem._container is not None:
        Store(problem._container)  # It refuses a header whose sizes are not those of the arrays.
    if independent:
        return dataclasses.replace(verify_independently(problem, point, settings.tol, Budget.of(memory)), n=n)
    with set_up(problem, settings, group, Clock(), workload=Verifying) as setup:
        return dataclasses.replace(verify_with_margin(setup, point, verify_point), n=n)
