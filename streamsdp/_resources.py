"""How much memory and how many threads this process may use."""

import contextlib
import math
import os
import re
import resource
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar

from streamsdp._errors import InputError, MemoryBudgetError

_CGROUP_ROOT = Path("/sys/fs/cgroup")
_OWN_CGROUPS = Path("/proc/self/cgroup")

# Python, NumPy, SciPy, h5py and Numba with its compiler at work, before any data.
RUNTIME_BYTES = 270_000_000
#: The resident size differs by a few megabytes from run to run.
LEEWAY_BYTES = 5_000_000
# What may still be loaded or compiled in a process that already holds more than that.
_LATE_BYTES = 60_000_000
# Numba, which is imported only once a kernel has to be compiled.
_NUMBA_BYTES = 60_000_000

#: The CPUs of this machine on which the job's MPI ranks may run, once they have told each other.
job_cpus: set[int] = set()


def parse_size(size: int | float | str) -> int:
    """Bytes in a size such as 400MB or 1.5GiB. MB and GB are decimal; M, G, MiB and GiB are binary."""
    if isinstance(size, str):
        match = re.fullmatch(r"\s*(\d+\.?\d*(?:e\d+)?|\.\d+)\s*(?:([kmgt])(i?b)?|b)?\s*", size.lower())
        base = 1000 if match and match[3] == "b" else 1024
        value = float(match[1]) * base ** " kmgt".index(match[2] or " ") if match else math.nan
    else:
        value = float(size) if isinstance(size, int | float) and not isinstance(size, bool) else math.nan
    if not 1 <= value < math.inf:
        raise InputError(f"memory: {size!r} is not a size. Write it like 400MB or 2GB.")
    return int(value)


def format_size(size: float) -> str:
    """A size that `parse_size` reads back, rounded up."""
    return f"{math.ceil(size / 1e8) / 10:g}GB" if size >= 1e10 else f"{math.ceil(size / 1e6)}MB"


def _cgroup_values(*names: str) -> Iterator[list[str]]:
    """The words of the named control files, for this process's cgroups and all their ancestors."""
    with contextlib.suppress(OSError):
        for line in _OWN_CGROUPS.read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            inner = Path(group.lstrip("/"))
            for folder in (inner, *inner.parents):
                with contextlib.suppress(OSError):
                    place = _CGROUP_ROOT / controllers / folder
                    yield " ".join((place / name).read_text() for name in names).split()


def _environment_number(name: str) -> int | None:
    text = os.environ.get(name, "")
    return int(text) if text.isdecimal() and int(text) > 0 else None


def own_cpus() -> set[int]:
    """The CPUs on which this process may run."""
    return os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else set(range(os.cpu_count() or 1))


def default_threads(processes: int = 1) -> int:
    """The cores that the CPU affinity, the cgroup quota and Slurm all allow to one of so many processes here."""
    own, sharers = own_cpus(), max(processes, _slurm_tasks_here())
    counts = [len(own), len(own | job_cpus) // processes]
    if on_node := _environment_number("SLURM_CPUS_ON_NODE"):
        counts.append(on_node // sharers)
    for quota, period in (*_cgroup_values("cpu.max"), *_cgroup_values("cpu.cfs_quota_us", "cpu.cfs_period_us")):
        if quota.isdecimal():
            counts.append(int(quota) // int(period) // sharers)
    return max(1, min(*counts, _environment_number("SLURM_CPUS_PER_TASK") or len(own)))


def _is_slurm_task() -> bool:
    """Whether srun started this process, and not a shell, which is always task 0."""
    return bool(_environment_number("SLURM_PROCID")) or _environment_number("SLURM_TASK_PID") == os.getpid()


def in_slurm_shell() -> bool:
    """Whether the shell of `srun --pty` started this process. The step's other tasks are then idle.

    The processes that srun or mpiexec start from that shell inherit its variables, and are told apart by their own.
    """
    under_mpiexec = "MPI_LOCALNRANKS" in os.environ or "OMPI_COMM_WORLD_SIZE" in os.environ
    return "SLURM_PTY_PORT" in os.environ and not (_is_slurm_task() or under_mpiexec)


def _slurm_tasks_here() -> int:
    """The tasks of this job step on this node, from a list such as 2(x3),1."""
    if "SLURM_PTY_PORT" in os.environ and not _is_slurm_task():
        return 1
    node = _environment_number("SLURM_NODEID") or 0
    for tasks, nodes in re.findall(r"(\d+)(?:\(x(\d+)\))?", os.environ.get("SLURM_STEP_TASKS_PER_NODE", "")):
        if (node := node - int(nodes or 1)) < 0:
            return int(tasks)
    return 1


def default_memory(processes: int = 1) -> int:
    """Nine tenths of a cgroup or Slurm limit, and at most three quarters of the machine, unless that is taken.

    What belongs to the node is shared by so many processes here, or by the tasks of the Slurm step if they are more.
    """
    processes = max(processes, _slurm_tasks_here())
    # Above memory.high a process is not killed, but throttled until it hardly runs.
    words = [word for name in ("memory.max", "memory.high", "memory.limit_in_bytes") for word in _cgroup_values(name)]
    limits = [int(word) / processes for (word,) in words if word.isdecimal()]
    if per_node := _environment_number("SLURM_MEM_PER_NODE"):
        limits.append((per_node << 20) / processes)
    elif per_cpu := _environment_number("SLURM_MEM_PER_CPU"):
        on_node, own = _environment_number("SLURM_CPUS_ON_NODE"), _environment_number("SLURM_CPUS_PER_TASK")
        cpus = min(on_node / processes, own or on_node) if on_node else own or 1
        limits.append(cpus * (per_cpu << 20))
    physical = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    machine = max(0.75 * physical, resident_bytes() + 0.05 * physical) / processes
    return int(min([machine, *(0.9 * limit for limit in limits)]))


def resident_bytes() -> int:
    """The resident memory of this process now; its peak so far where the system tells only that."""
    try:
        return int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE")
    except OSError:
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


@dataclass(frozen=True)
class Budget:
    """A limit on the peak resident memory of the whole process, in bytes."""

    total: int
    reserved: int
    #: The least budget that would have met all requirements since this was last set to 0. It is for forecasts.
    most_required: ClassVar[float] = 0

    @classmethod
    def of(cls, memory: int | float | str | None, processes: int = 1) -> "Budget":
        """The budget for a `memory=` argument. What the process already holds counts against it.

        By default the `processes` on this machine get equal shares.
        """
        total = default_memory(processes) if memory is None else parse_size(memory)
        late = _LATE_BYTES + _NUMBA_BYTES * ("numba" not in sys.modules)
        return cls(total, max(RUNTIME_BYTES, resident_bytes() + late))

    @property
    def free(self) -> int:
        """The bytes left for arrays."""
        return self.total - self.reserved

    def require(self, size: float, task: str, otherwise: str = "") -> None:
        """Refuse a task whose arrays need more than is free. `otherwise` is a further remedy."""
        Budget.most_required = max(Budget.most_required, self.reserved + size)
        if size > self.free:
            # The margin covers the few megabytes by which the resident size differs from run to run.
            enough = format_size(self.reserved + size + 5e6)
            raise MemoryBudgetError(
                f"{task} does not fit in a memory budget of {format_size(self.total)}. "
                f"Give it at least --memory {enough}{otherwise}."
            )
