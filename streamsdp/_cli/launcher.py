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


def _number(*names: str) -> int:
    return next((int(os.environ[name]) for name in names if os.environ.get(name, "").isdecimal()), 0)


def rank() -> int:
    """This process's rank as its launcher announced it; 0 without one."""
    return _number("PMI_RANK", "PMIX_RANK", "OMPI_COMM_WORLD_RANK")


def _size() -> int:
    size = _number("PMI_SIZE", "OMPI_COMM_WORLD_SIZE")
    return size or (_number("SLURM_STEP_NUM_TASKS") if "PMIX_RANK" in os.environ else 0)


@contextlib.contextmanager
def joining(wanted: bool | None) -> Iterator[Any]:
    """Yield the world communicator if --mpi was given, else None. `wanted` is None where there is no --mpi."""
    if not wanted:
        if _size() > 1:
            remedy = "This command runs in one process: start it alone." if wanted is None else "Add --mpi."
            raise InputError(f"started on {_size()} MPI ranks, each of which would do the whole job. {remedy}")
        yield None
        return
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        raise InputError(
            "--mpi: needs mpi4py and an MPI library. Install streamsdp's `mpi` extra, and mpich."
        ) from error
    world = MPI.COMM_WORLD
    if world.Get_size() < _size():
        raise InputError("--mpi: mpi4py and mpiexec belong to different MPI libraries. Use a matching pair.")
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
