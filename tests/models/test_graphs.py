"""The stable set of theta and the partition of bisection."""

import dataclasses
import itertools
import math
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
from reference import run_json
from stored import array

import streamsdp
from streamsdp._limits import Clock
from streamsdp._models.answers import with_answer
from streamsdp._runtime.group import Group
from streamsdp._solver.settings import Settings
from streamsdp._solver.setup import set_up


def random_graph(n, density, seed, weighted=False):
    rng = np.random.default_rng(seed)
    upper = np.triu(rng.random((n, n)) < density, 1) * (rng.integers(1, 5, (n, n)) if weighted else 1)
    return upper + upper.T


def assert_maximal_stable(adjacency, answer):
    inside = np.zeros(adjacency.shape[0])
    inside[answer["stable_set"]] = 1
    assert answer["stable_set_size"] == inside.sum() == len(answer["stable_set"])
    np.testing.assert_array_equal(adjacency @ inside > 0, inside == 0)


def test_theta_of_the_five_cycle():
    cycle = np.roll(np.eye(5), 1, 0) + np.roll(np.eye(5), -1, 0)
    result = streamsdp.solve(streamsdp.theta(cycle), tol=1e-7)
    assert result.status == "optimal"
    assert result.objective == pytest.approx(math.sqrt(5), rel=1e-6)
    assert result.answer["stable_set_size"] == 2
    assert_maximal_stable(cycle, result.answer)


@pytest.mark.parametrize(("density", "seed"), [(0, 0), (0.2, 1), (0.4, 2), (0.7, 3), (1, 4)])
def test_small_stable_sets_are_largest(density, seed):
    adjacency = random_graph(14, density, seed)
    subsets = np.arange(1 << 14)[:, None] >> np.arange(14) & 1
    largest = subsets[((subsets @ adjacency) * subsets).sum(axis=1) == 0].sum(axis=1).max()
    result = streamsdp.solve(streamsdp.theta(adjacency), time_limit=20)
    assert_maximal_stable(adjacency, result.answer)
    assert result.answer["stable_set_size"] == largest <= result.bound


def test_rounding_chooses_a_side_of_the_cube():
    vertices = np.repeat(np.arange(256), 8)
    result = streamsdp.solve(streamsdp.theta((vertices, vertices ^ np.tile(1 << np.arange(8), 256))), time_limit=20)
    assert result.answer["stable_set_size"] == 128


def test_a_monotone_order_along_a_long_path_takes_few_passes():
    n = 300_000  # The trace is then longer than a piece.
    path = sp.diags_array([np.ones(n - 1)] * 2, offsets=[1, -1]).tocsr()
    problem = streamsdp.theta(path)
    result = dataclasses.replace(streamsdp.solve(streamsdp.theta(path[:3, :3])), factor=np.arange(1.0, n + 1)[:, None])
    with set_up(problem, Settings(effort=0), Group(), Clock()) as setup:
        assert_maximal_stable(path, with_answer(setup, result).answer)
        assert setup.oracle.session.passes < 60


def assert_balanced(adjacency, answer):
    sides = answer["partition"]
    assert set(sides.tolist()) <= {-1, 1}
    assert abs(int(sides.sum())) == len(sides) % 2
    assert answer["cut_weight"] == pytest.approx(adjacency[sides > 0][:, sides < 0].sum())


@pytest.mark.parametrize(("n", "seed"), [(1, 0), (2, 0), (12, 1), (13, 2), (14, 3)])
def test_small_bisections_are_least(n, seed):
    adjacency = random_graph(n, 0.5, seed, weighted=True)
    halves = (np.isin(range(n), half) for half in itertools.combinations(range(n), n // 2))
    least = min(adjacency[half][:, ~half].sum() for half in halves)
    result = streamsdp.solve(streamsdp.bisection(adjacency), time_limit=20)
    assert_balanced(adjacency, result.answer)
    assert result.bound - 1e-9 <= least == result.answer["cut_weight"]


@pytest.mark.parametrize("limit", [{"time_limit": 0}, {"max_iterations": 1}])
def test_answers_are_valid_after_an_early_end(limit):
    adjacency = random_graph(301, 0.03, 0)
    assert_maximal_stable(adjacency, streamsdp.solve(streamsdp.theta(adjacency), **limit).answer)
    answer = streamsdp.solve(streamsdp.bisection(adjacency), **limit).answer
    assert_balanced(adjacency, answer)
    assert answer["cut_weight"] < 0.85 * adjacency.sum() / 4  # Better than chance, by local search alone.


ON_RANKS = """
import sys, numpy as np, streamsdp
from mpi4py import MPI
folder, comm, answers = sys.argv[1], MPI.COMM_WORLD, {}
for name in ("maxcut", "theta", "bisection", "completion"):
    result = streamsdp.solve(streamsdp.open(f"{folder}/{name}.zarr"), max_iterations=30, comm=comm, effort=0.5)
    answers |= result.answer | {"message": result.message, name: result.answer.get("cut_weight", 0)}
np.savez(f"{folder}/{comm.rank}.npz", **answers)
"""


def test_answers_under_mpi(tmp_path):
    pytest.importorskip("mpi4py")
    launcher = shutil.which("mpiexec", path=Path(sys.executable).parent) or shutil.which("mpiexec")
    if launcher is None:
        pytest.skip("mpiexec is not installed")
    adjacency = random_graph(151, 0.05, 0)
    streamsdp.maxcut(adjacency, store=tmp_path / "maxcut.zarr")
    streamsdp.theta(adjacency, store=tmp_path / "theta.zarr")
    streamsdp.bisection(adjacency, store=tmp_path / "bisection.zarr")
    streamsdp.completion(np.random.default_rng(0).random((20, 20)), store=tmp_path / "completion.zarr")
    subprocess.run([launcher, "-n", "2", sys.executable, "-c", ON_RANKS, tmp_path], check=True, timeout=120)
    first, second = (dict(np.load(tmp_path / f"{rank}.npz")) for rank in range(2))
    np.testing.assert_equal(first, second)
    assert_maximal_stable(adjacency, first)
    assert_balanced(adjacency, first)
    alone = {model: streamsdp.solve(streamsdp.open(tmp_path / f"{model}.zarr")).answer for model in ("maxcut", "theta")}
    assert (
        first["maxcut"] == adjacency[first["cut"] > 0][:, first["cut"] < 0].sum() >= alone["maxcut"]["cut_weight"] - 2
    )
    assert first["stable_set_size"] >= alone["theta"]["stable_set_size"] - 1
    assert "not low-rank" in str(first["message"])


@pytest.mark.parametrize("seed", range(3))
def test_small_weighted_stable_sets_are_heaviest(seed):
    adjacency, weights = random_graph(14, 0.3, seed), np.random.default_rng(seed).uniform(0.1, 9, 14)
    subsets = np.arange(1 << 14)[:, None] >> np.arange(14) & 1
    heaviest = (subsets[((subsets @ adjacency) * subsets).sum(axis=1) == 0] @ weights).max()
    result = streamsdp.solve(streamsdp.theta(adjacency, vertex_weights=weights))
    assert_maximal_stable(adjacency, result.answer)
    assert result.answer["stable_set_weight"] == pytest.approx(heaviest)
    assert heaviest <= result.bound


@pytest.mark.parametrize(
    ("name", "text"),
    [("path.graph", "3 2 10\n1 2\n5 1 3\n2 2\n"), ("path.col", "p edge 3 2\nn 2 5\nn 3 2\ne 1 2\ne 2 3\n")],
)
def test_vertex_weights_of_a_file_count_only_when_asked_for(name, text, tmp_path, caplog):
    (path := tmp_path / name).write_text(text)
    assert streamsdp.solve(streamsdp.read(path, model="theta")).answer["stable_set_size"] == 2
    assert "vertex weights are ignored" in caplog.text
    problem = streamsdp.read(path, model="theta", vertex_weights=True)
    assert streamsdp.solve(problem).answer["stable_set_weight"] == 5
    assert problem.fingerprint == streamsdp.read(path, model="theta", vertex_weights={3: 2, 1: 1, 2: 5}).fingerprint


@pytest.mark.parametrize("weights", [[1, 2], [1, 0, 2], [1, np.nan, 2], {0: 1, 1: 1}, {}, True, "abc"])
def test_bad_vertex_weights_are_refused(weights):
    with pytest.raises(streamsdp.InputError, match=r"vertex.weights"):
        streamsdp.theta(([0, 1], [1, 2]), vertex_weights=weights)


@pytest.mark.parametrize(("n", "density"), [(1, 0), (2, 1), (2, 0), (9, 0.5), (600, 0.3), (600, 1), (600, 0)])
def test_the_complement_has_just_the_missing_edges(n, density):
    adjacency = random_graph(n, density, 0)
    problem = streamsdp.theta(adjacency, complement=True)
    edges = [array(problem, f"constraints/{name}")[n:] for name in ("rows", "columns")]
    np.testing.assert_array_equal(edges, np.triu(adjacency == 0, 1).nonzero())


def test_a_clique_from_the_command_line_and_a_complement_that_is_too_large(tmp_path):
    (path := tmp_path / "kite.clq").write_text("p edge 5 5\ne 1 2\ne 2 3\ne 3 4\ne 2 4\ne 4 5\n")
    figures = run_json("solve", path, "--model", "theta", "--complement", "--out", tmp_path / "result.npz")
    assert figures["proven_optimal"] is True
    assert streamsdp.load_result(tmp_path / "result.npz").answer["stable_set"].tolist() == [1, 2, 3]
    with pytest.raises(streamsdp.MemoryBudgetError, match="its complement, with 499,999,499,999 edges"):
        streamsdp.theta(([0], [1]), n=10**6, complement=True, store=tmp_path / "store.zarr")
    assert not (tmp_path / "store.zarr").exists()
