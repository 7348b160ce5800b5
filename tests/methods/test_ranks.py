"""Sweeps across MPI ranks, each of which owns some rows."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

MPIEXEC = shutil.which("mpiexec", path=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")

SCRIPT = """
import sys
import numpy as np, streamsdp
from mpi4py import MPI
from reference import random_graph
from stored import cost
from streamsdp._linalg.blocks import aligned
from streamsdp._linalg.lanczos import least_eigenvalue
from streamsdp._methods.sweep.kernels import SPHERE
from streamsdp._methods.sweep.sweeper import Sweeper, RowData
from streamsdp._runtime.group import MpiGroup
from streamsdp._runtime.session import Session

comm, n = MPI.COMM_WORLD, 720
for degree in (200, 4):  # In the first graph, most rows find no stage that their neighbours leave free.
    problem = streamsdp.maxcut(random_graph(0, n, degree, signed=True))
    oracle, C = problem._oracle(Session(group=MpiGroup(comm))), cost(problem)
    arranged, off = oracle.stored.arrangement, C - np.diag(np.diag(C))
    sweeper = Sweeper(oracle, arranged, SPHERE)
    expected = np.random.default_rng(0).standard_normal((n, 32))
    expected /= np.linalg.norm(expected, axis=1)[:, None]
    R = aligned(n, 32, np.float32)
    R[: arranged.size] = expected[arranged.indices]
    sweeper.sweep(R, RowData(np.ones(1), np.zeros((0, 0)), aligned(0, 32, np.float32)), (1.0, 1.0), 2)
    arranged.publish(R)
    stages = [[arranged.indices[piece.first + plan.order] for piece, plan in plans] for plans in sweeper._plans]
    order = [row for stage in zip(*comm.allgather(stages)) for runs in stage for run in runs for row in run]
    assert sorted(order) == list(range(n))
    for row in 2 * order:
        if (pull := -off[row] @ expected).any():
            expected[row] = pull / np.linalg.norm(pull)
    np.testing.assert_allclose(R, expected, atol=1e-4)
assert arranged.size < n

y = streamsdp.solve(problem, max_iterations=20).y
least, Z = np.linalg.eigvalsh(C - np.diag(y))[0], oracle.slack(y[oracle.data.share.start : oracle.data.share.stop])
assert 1.001 * least <= least_eigenvalue(Z, 1.001 * least, np.random.default_rng(0), 9999).lower <= least
assert least_eigenvalue(Z, 0.999 * least, np.random.default_rng(0), 9999).lower <= least

for model in (streamsdp.maxcut, streamsdp.bisection):
    problem, saved = model(random_graph(0, n, 4)), f"{sys.argv[1]}/{model.__name__}"
    stopped = streamsdp.solve(problem, comm=comm, rank=4, checkpoint=saved, max_iterations=10)
    again = streamsdp.solve(problem, comm=comm, rank=4, checkpoint=saved, max_iterations=10)
    assert abs(again.objective - stopped.objective) < 1e-9 * stopped.objective
    result = streamsdp.solve(problem, comm=comm, rank=4, checkpoint=saved, checkpoint_every=0.05)
    assert (result.status, result.method) == ("optimal", "sweep") and result.rank > 4, result
    assert all((other == result.factor).all() for other in comm.allgather(result.factor))
    result.save(saved + ".npz")
    assert streamsdp.verify(problem, saved + ".npz").status == "optimal"
print("agreed")
"""


@pytest.mark.skipif(MPIEXEC is None, reason="needs mpiexec, which the mpich package brings")
@pytest.mark.parametrize("ranks", [2, 3])
def test_ranks_sweep_as_one_process_would_and_prove_what_is_true(ranks, tmp_path):
    command = [MPIEXEC, "-n", str(ranks), sys.executable, "-m", "mpi4py", "-c", SCRIPT, tmp_path]
    paths = os.pathsep.join([str(Path(__file__).parents[1]), os.environ.get("PYTHONPATH", "")])
    done = subprocess.run(command, capture_output=True, text=True, timeout=240, env=os.environ | {"PYTHONPATH": paths})
    assert (done.returncode, done.stdout.count("agreed")) == (0, ranks), done.stderr
