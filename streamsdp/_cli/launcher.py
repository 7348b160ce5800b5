"""Running under mpiexec or srun."""

import contextlib
import os
import sys
import time
import traceback
from collections.abc import Iterator
from typing import Any

from streamsdp._cli.report import REFUSED
from streamsdp._errors import InputError, StreamsdpError
from streamsdp._resources import in_slurm_shell


def _number(*names: str) -> int:
    return next((int(os.environ[name]) for name in names if os.environ.get(name, "").isdecimal()), 0)


def rank() -> int:
    """This process's rank as its launcher announced it; 0 without one."""
    return _number("PMI_RANK", "PMIX_RANK", "OMPI_COMM_WORLD_RANK")


def _size() -> int:
    """The ranks that an MPI launcher announced."""
    if in_slurm_shell():
        return 1
    size = _number("PMI_SIZE", "OMPI_COMM_WORLD_SIZE")
    return size or (_number("SLURM_STEP_NUM_TASKS") if "PMIX_RANK" in os.environ else 0)


def _require_whole(size: int) -> None:
    """An MPI library that cannot talk to the launcher makes each process a world of its own."""
    tasks = _number("SLURM_STEP_NUM_TASKS")
    if size < (started := _size() or tasks):
        remedy = "mpi4py and mpiexec belong to different MPI libraries. Use a matching pair."
        if started == tasks:
            remedy = "Give srun the --mpi=pmi2 or --mpi=pmix that suits the MPI library, or use its mpiexec."
        raise InputError(f"--mpi: {started} tasks were started, but MPI joins only {size}. {remedy}")


@contextlib.contextmanager
def joining(wanted: bool | None, independent: bool) -> Iterator[Any]:
    """Yield the world communicator if --mpi was given, else None. `wanted` is None where there is no --mpi."""
    if wanted and independent:
        raise InputError("--mpi and --no-mpi contradict each other. Leave one out.")
    if not wanted:
        if _size() > 1 and not independent:
            remedy = "This command runs in one process: start it alone" if wanted is None else "Add --mpi"
            raise InputError(
                f"started on {_size()} MPI ranks, each of which would do the whole job. {remedy}; "
                "or if each has a job of its own, add --no-mpi."
            )
        yield None
        return
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        raise InputError(
            "--mpi: needs mpi4py and an MPI library. Install streamsdp's `mpi` extra, and mpich."
        ) from error
    world = MPI.COMM_WORLD
    _require_whole(world.Get_size())
    try:
        yield world
    except StreamsdpError as error:
        # The solver raises its errors on all ranks alike. If the others do not come, this one is ours alone.
        meeting, patience = world.Ibarrier(), time.monotonic() + 10
        while not meeting.Test():
            if time.monotonic() > patience:
                print(f"streamsdp: error: {error}", file=sys.stderr, flush=True)
                world.Abort(REFUSED)
            time.sleep(0.01)
        raise
    except BaseException:  # Raised here alone: the others would wait for ever.
        if world.Get_size() > 1:
            traceback.print_exc()
            world.Abort(1)
        raise
