"""The limits of mock machines, and a caller's own use of MPI."""

import os
import shutil
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import pytest
from reference import cycle
from stored import cost

import streamsdp
from streamsdp import InputError, _resources
from streamsdp._cli import launcher
from streamsdp._store.hdf5_file import Hdf5Source

MPIEXEC = shutil.which("mpiexec", path=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")


@pytest.fixture
def node(tmp_path, monkeypatch):
    """128 CPUs, of which this process may use 8. Returns the folder of its cgroup."""
    (tmp_path / "job/step").mkdir(parents=True)
    (tmp_path / "own").write_text("0::/job/step\n")
    monkeypatch.setattr(_resources, "_CGROUP_ROOT", tmp_path)
    monkeypatch.setattr(_resources, "_OWN_CGROUPS", tmp_path / "own")
    monkeypatch.setattr(os, "cpu_count", lambda: 128)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(8)), raising=False)
    return tmp_path / "job/step"


@pytest.mark.parametrize(("high", "most"), [("1000000000", "max"), ("1000000000", "2000000000"), ("max", "1000000000")])
def test_the_lower_of_memory_high_and_memory_max_counts(node, high, most):
    (node.parent / "memory.high").write_text(f"{high}\n")
    (node / "memory.max").write_text(f"{most}\n")
    assert (_resources.default_memory(), _resources.default_memory(2)) == (900_000_000, 450_000_000)


@pytest.mark.parametrize(("ranks", "cpus", "threads"), [(8, 8, 1), (2, 8, 4), (16, 8, 1), (8, 64, 8), (4, 16, 4)])
def test_ranks_divide_the_cpus_that_they_share(node, monkeypatch, ranks, cpus, threads):
    monkeypatch.setattr(_resources, "job_cpus", set(range(cpus)))
    assert _resources.default_threads(ranks) == threads


def test_the_tasks_of_a_farm_divide_their_cpus(node, monkeypatch):
    monkeypatch.setenv("SLURM_CPUS_ON_NODE", "8")
    monkeypatch.setenv("SLURM_STEP_TASKS_PER_NODE", "4")
    assert _resources.default_threads() == 2
    monkeypatch.setenv("SLURM_PTY_PORT", "1")
    assert _resources.default_threads() == 8


@pytest.mark.parametrize("announced", [{"PMI_SIZE": 4, "PMI_RANK": 0}, {"PMIX_RANK": 0}])
@pytest.mark.parametrize("nested", ["SLURM_TASK_PID", "SLURM_PROCID", "MPI_LOCALNRANKS", "OMPI_COMM_WORLD_SIZE"])
def test_an_interactive_shell_is_one_rank_but_what_it_launches_is_not(monkeypatch, announced, nested):
    shell = {"SLURM_PTY_PORT": 1, "SLURM_STEP_NUM_TASKS": 4, "SLURM_PROCID": 0, "SLURM_TASK_PID": os.getppid()}
    for name, value in (shell | announced).items():
        monkeypatch.setenv(name, str(value))
    with launcher.joining(False, False) as comm:
        assert comm is None
    monkeypatch.setenv(nested, str(os.getpid() if nested == "SLURM_TASK_PID" else 3))
    with pytest.raises(InputError, match="MPI ranks"), launcher.joining(False, False):
        pass


@pytest.mark.skipif(MPIEXEC is None, reason="needs mpiexec, which the mpich package brings")
def test_the_callers_messages_and_communicators_are_left_alone(tmp_path):
    script = f"""
import os, numpy as np, streamsdp
from mpi4py import MPI
from streamsdp import _resources
from streamsdp._runtime.group import MpiGroup
world, folder, ring = MPI.COMM_WORLD, {str(tmp_path)!r}, np.arange(40)
comm, note, received = world.Dup(), np.full(3, 777.0), np.zeros(3)
request = comm.Isend(note, 0, tag=42) if comm.rank else comm.Isend(note, 1)
result = streamsdp.solve(streamsdp.maxcut((ring, (ring + 1) % 40)), comm=comm, threads=1, checkpoint=folder + "/state")
assert all(MpiGroup(comm)._comm is result._group._comm for _ in range(3))
result.save(folder + "/r.npz")
assert (streamsdp.load_result(folder + "/r.npz").y == np.concatenate(comm.allgather(result.y))).all()
comm.Recv(received)
request.Wait()
assert (received == note).all()
comm.Free()
assert result._group._comm == MPI.COMM_NULL
with np.testing.assert_raises_regex(streamsdp.InputError, "was freed"):
    result.save(folder + "/late.npz")

_resources._cgroup_values = lambda *_: ()
for first, threads in ((1000, 4), (1000 + 8 * world.rank, 8)):
    _resources.job_cpus.clear()
    os.sched_getaffinity = lambda _: set(range(first, first + 8))
    assert _resources.default_threads(MpiGroup(world).local_size) == threads
print("agreed")
"""
    command = [MPIEXEC, "-n", "2", sys.executable, "-m", "mpi4py", "-c", script]
    done = subprocess.run(command, capture_output=True, text=True, timeout=240)
    assert (done.returncode, done.stdout.count("agreed")) == (0, 2), done.stderr


def test_a_store_opens_with_an_hdf5_that_cannot_list_its_chunks(tmp_path, monkeypatch):
    def as_in_an_old_h5py(source, name):
        real = source._file[name]
        dataset = mock.Mock(wraps=real, shape=real.shape, dtype=real.dtype, chunks=real.chunks, is_virtual=False)
        dataset.id = SimpleNamespace(get_create_plist=real.id.get_create_plist)
        dataset.name = name
        return dataset, True

    expected = cost(streamsdp.maxcut(cycle(9), store=tmp_path / "g.h5"))
    monkeypatch.setattr(Hdf5Source, "_dataset", as_in_an_old_h5py)
    assert (cost(streamsdp.open(tmp_path / "g.h5")) == expected).all()
