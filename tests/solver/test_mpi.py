"""Solves under a real mpiexec."""

import json
import os
import re
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from reference import COMMAND, blocked, cycle, mixed, random_graph, run, run_json

import streamsdp

MPIEXEC = shutil.which("mpiexec", path=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
pytestmark = pytest.mark.skipif(MPIEXEC is None, reason="needs mpiexec, which the mpich package brings")


def mpi(ranks, *command):
    return subprocess.run([MPIEXEC, "-n", str(ranks), *map(str, command)], capture_output=True, text=True, timeout=240)


def mpi_json(ranks, *arguments, code=0):
    done = mpi(ranks, *COMMAND, *arguments, "--mpi", "--json")
    assert done.returncode == code, done.stderr
    return json.loads(done.stdout)  # Fails if more than one rank printed.


@pytest.fixture(scope="module")
def stores(tmp_path_factory):
    folder = tmp_path_factory.mktemp("stores")
    graph = random_graph(0, 60, 6)
    mixed(0).stored(folder / "mixed.zarr", chunk_entries=30)
    blocked(0).stored(folder / "blocked.zarr", chunk_entries=30)
    streamsdp.maxcut(graph, store=folder / "maxcut.h5")
    streamsdp.bisection(graph, store=folder / "bisection.zarr")
    streamsdp.maxcut(cycle(2), store=folder / "edge.zarr")
    streamsdp.generate_completion(6, store=folder / "completion.zarr")
    return folder


@pytest.mark.parametrize(
    ("name", "ranks"),
    [
        ("mixed.zarr", 2),
        ("mixed.zarr", 3),
        ("blocked.zarr", 3),
        ("maxcut.h5", 2),
        ("bisection.zarr", 2),
        ("completion.zarr", 2),
        ("edge.zarr", 3),
    ],
)
def test_ranks_reach_the_optimum_of_one_process(stores, tmp_path, name, ranks):
    problem = streamsdp.open(stores / name)
    alone = streamsdp.solve(problem, tol=1e-6)
    summary = mpi_json(ranks, "solve", stores / name, "--method", "lagrangian", "--out", tmp_path / "r.npz")
    assert summary["objective"] == pytest.approx(alone.objective, rel=5e-4)
    assert streamsdp.verify(problem, tmp_path / "r.npz").status == "optimal"


def test_subgradient_methods_and_recovery_run_on_a_communicator(stores):
    script = f"""
import streamsdp
from mpi4py import MPI
problem, comm = streamsdp.open({str(stores / "maxcut.h5")!r}), MPI.COMM_WORLD
exact = streamsdp.solve(problem, tol=1e-6, comm=comm)
assert len(exact.y) == len(exact.share) == 30
methods = ("accelegrad", "adagrad", "adangd")
results = [streamsdp.solve(problem, method=method, tol=2e-2, comm=comm) for method in methods]
results.append(streamsdp.recover(problem, exact, 7, recover="minobj", tol=1e-2, bounds=True, comm=comm))
for result in results:
    assert result.status == "optimal" and abs(result.objective / exact.objective - 1) < 4e-2, result
print("agreed")
"""
    done = mpi(2, sys.executable, "-m", "mpi4py", "-c", script)
    assert (done.returncode, done.stdout.count("agreed")) == (0, 2), done.stderr


def on_ranks(ranks, script):
    header = "import numpy as np, streamsdp\nfrom mpi4py import MPI\ncomm = MPI.COMM_WORLD\n"
    done = mpi(ranks, sys.executable, "-m", "mpi4py", "-c", f"{header}{script}\nprint('agreed')")
    assert (done.returncode, done.stdout.count("agreed")) == (0, ranks), done.stderr


def test_ranks_share_out_the_rows_of_the_inner_problem(stores):
    """Three ranks take the steps that one process takes, each with a third of the history."""
    script = f"""
from streamsdp._methods.shared.inner import Inner
from streamsdp._runtime import row_share
from streamsdp._runtime.group import Group, MpiGroup
from streamsdp._runtime.session import Session
row_share._MESSAGE = 37
sent, exchange = [], MpiGroup.exchange
MpiGroup.exchange = lambda group, array, *more: (sent.append(array.size), exchange(group, array, *more))
for name in ("completion.zarr", "bisection.zarr", "mixed.zarr", "edge.zarr"):
    problem, inners = streamsdp.open({str(stores)!r} + "/" + name), []
    for group in (Group(), MpiGroup(comm)):
        oracle, rng = problem._oracle(Session(group=group)), np.random.default_rng(0)
        R, y = rng.standard_normal((problem.n, 4)), -rng.random(problem.m)[oracle.data.share]
        inners.append(inner := Inner(oracle, R, y, 2.0, 1.0, 3, None))
        for _ in range(4):
            inner.lbfgs_step()
    np.testing.assert_allclose(inner.R, inners[0].R, atol=1e-7)
    assert all((other == inner.R).all() for other in comm.allgather(inner.R))
    assert comm.allreduce(len(inner._lbfgs._pairs[0][0])) == problem.n
    assert len(inner._lbfgs._pairs[0][0]) <= -(-problem.n // 3)
    sent.clear()
    inner._share.reduce(block := R * (comm.rank + 1))
    np.testing.assert_allclose(inner._share.gather(block), 6 * R)
    assert comm.allreduce(sum(sent)) == 2 * (3 - 1) * R.size
"""
    on_ranks(3, script)


def test_ranks_keep_y_in_scratch_and_share_a_full_disk_error(stores, tmp_path):
    script = f"""
import errno, os
from streamsdp._solver import plan, setup
from streamsdp._store import mapped
plan._LEAST_MAPPED, plan._crowds_out, setup.is_memory = 0, lambda *_: True, lambda _: False
problem, folder = streamsdp.open({str(stores / "completion.zarr")!r}), {str(tmp_path)!r}
options = dict(comm=comm, scratch=folder, checkpoint=folder + "/state")
streamsdp.solve(problem, max_iterations=20, **options)
reserve = mapped._reserve
def full(*_):
    raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
mapped._reserve = full if comm.rank else reserve
with np.testing.assert_raises_regex(streamsdp.OutputError, "No space left"):
    streamsdp.solve(problem, **options)
mapped._reserve, seen = reserve, []
result = streamsdp.solve(problem, callback=seen.append, **options)
assert mapped.is_mapped(result.y) and all(progress.iteration > 20 for progress in seen)
result.save(folder + "/r.npz")
"""
    on_ranks(2, script)
    assert streamsdp.verify(streamsdp.open(stores / "completion.zarr"), tmp_path / "r.npz").status == "optimal"


def test_a_checkpoint_resumes_on_another_number_of_ranks(stores, tmp_path):
    command = ("solve", stores / "maxcut.h5", "--tol", "1e-5", "--checkpoint", tmp_path / "state")
    assert run_json(*command, "--max-iterations", 2, code=3)["method"] == "sweep"
    assert mpi_json(3, *command, "--max-iterations", 10, code=3)["iterations"] == 10
    assert mpi_json(2, *command, "--max-iterations", 20, code=3)["iterations"] == 20
    assert run_json(*command)["status"] == "optimal"


def test_damage_in_one_share_ends_all_ranks_with_one_message(tmp_path):
    mixed(0).stored(store := tmp_path / "mixed.zarr", chunk_entries=10)
    max((store / "constraints/rows/c").iterdir(), key=lambda path: int(path.name)).unlink()
    done = mpi(3, *COMMAND, "solve", store, "--mpi", "--quiet")
    assert (done.returncode, done.stderr.count("error:"), "is missing" in done.stderr) == (2, 1, True)


def test_a_signal_to_one_rank_and_the_time_limit_stop_all(tmp_path):
    streamsdp.maxcut(cycle(20_001), store=(store := tmp_path / "ring.zarr"))
    arguments = ("solve", store, "--tol", "1e-10", "--checkpoint", tmp_path / "state")
    assert mpi_json(2, *arguments, "--time-limit", 2, code=3)["status"] == "time_limit"
    script = f"""
import os, sys
from streamsdp._cli.main import run
open({str(tmp_path)!r} + "/pid" + os.environ["PMI_RANK"], "w").write(str(os.getpid()))
run()
"""
    command = [MPIEXEC, "-n", "2", sys.executable, "-c", script, *map(str, arguments), "--mpi", "--json"]
    process = subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)
    next(line for line in process.stderr if "solving" in line)
    os.kill(int((tmp_path / "pid1").read_text()), signal.SIGUSR1)
    summary = json.loads(process.communicate(timeout=120)[0])
    assert (process.returncode, summary["status"]) == (75, "interrupted")
    assert np.isfinite(summary["objective"])


@pytest.mark.parametrize(("option", "message"), [((), "Add --mpi"), (("--mpi", "--method", "sweep"), "Use auto")])
def test_refusals_are_said_once(stores, tmp_path, option, message):
    done = mpi(2, *COMMAND, "solve", stores / "mixed.zarr", "--out", tmp_path / "r.zarr", *option)
    assert (done.returncode, done.stderr.count(message), list(tmp_path.iterdir())) == (2, 1, [])


def test_slurm_tasks_that_mpi_does_not_join_are_refused(stores):
    done = run("solve", stores / "maxcut.h5", "--mpi", env=os.environ | {"SLURM_STEP_NUM_TASKS": "4"})
    assert done.returncode == 2 and "4 tasks were started, but MPI joins only 1" in done.stderr
    assert "--mpi=pmi2" in done.stderr


def test_a_task_farm_runs_its_own_jobs(stores):
    first, second = ([*COMMAND, "solve", stores / name, "--no-mpi", "--json"] for name in ("maxcut.h5", "edge.zarr"))
    done = mpi(1, *first, ":", "-n", 1, *second)
    assert done.returncode == 0 and sorted(re.findall(r'"n": (\d+)', done.stdout)) == ["2", "60"]
