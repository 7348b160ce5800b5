"""`verify(independent=True)` confirms what every model and method returns, and refutes it once it is spoilt."""

import ast
import dataclasses
import functools
import re
import tracemalloc

import numpy as np
import pytest
from maps import noisy_map
from planted import disguised
from reference import ROOT, blocked, cycle, mixed, random_graph, regular, run_json, symmetric
from scipy import sparse

import streamsdp
from streamsdp._independent import definite
from streamsdp._independent.claims import working_bytes
from streamsdp._independent.slack import Slack
from streamsdp._independent.store import Store
from streamsdp._methods import METHODS
from streamsdp._models import MODELS
from streamsdp._resources import Budget

RNG = np.random.default_rng(0)
RATINGS = np.where(RNG.random((20, 15)) < 0.7, RNG.standard_normal((20, 2)) @ RNG.standard_normal((2, 15)), np.nan)
MASKS, SIGNAL = RNG.standard_normal((8, 4, 3, 2)) @ [1, 1j], RNG.standard_normal((4, 3))
INTENSITIES = np.abs(np.fft.fft2(MASKS * SIGNAL)) ** 2
GRAPH, MAP = random_graph(0, 40, 4), noisy_map(30, 3, 0.1)


def many_blocks(count=600):
    """Each block of order 2 has the trace 1, and a cost of its own."""
    costs = sparse.block_diag([symmetric(np.random.default_rng(block), 2) for block in range(count)], format="csr")
    traces = [sparse.coo_array(([1.0, 1], ([k, k + 1],) * 2), costs.shape) for k in range(0, 2 * count, 2)]
    return streamsdp.sdp(costs, traces, np.ones(count))


PROBLEMS = {
    "maxcut": lambda: streamsdp.maxcut(GRAPH),
    "theta": lambda: streamsdp.theta(GRAPH),
    "bisection": lambda: streamsdp.bisection(GRAPH),
    "qubo": lambda: streamsdp.qubo(symmetric(np.random.default_rng(1), 12), offset=3.0),
    "completion": lambda: streamsdp.completion(RATINGS),
    "noisy-completion": lambda: streamsdp.noisy_completion(RATINGS, weight=0.5),
    "phase-retrieval": lambda: streamsdp.phase_retrieval(MASKS, INTENSITIES),
    "poses": MAP.problem,
    "rotations": lambda: streamsdp.rotations(MAP.edges, MAP.rotations),
    "a real signal with noise": lambda: streamsdp.phase_retrieval(MASKS, INTENSITIES + 0.1, real=True, weight=2.0),
    "every kind of row, in small chunks": lambda: mixed(0).stored(chunk_entries=7),
    "blocks": lambda: blocked(0).stored(),
    "a conditional bound": lambda: regular(2)[0].stored(),
    "many blocks": many_blocks,
    "a long drive": lambda: streamsdp.generate_poses(400),
    "a large bisection": lambda: streamsdp.bisection(random_graph(1, 1100, 6)),
}


@functools.cache
def solved(name):
    return (problem := PROBLEMS[name]()), streamsdp.solve(problem, threads=1)


def check(problem, result, **changes):
    return streamsdp.verify(problem, dataclasses.replace(result, **changes), independent=True)


def test_it_imports_nothing_that_computes():
    allowed = r"(numpy|scipy|math|typing|contextlib|collections|streamsdp\._(independent|errors|resources|types))\b"
    paths = list((ROOT / "streamsdp" / "_independent").glob("*.py"))
    nodes = [node for path in paths for node in ast.walk(ast.parse(path.read_text()))]
    names = [node.module for node in nodes if isinstance(node, ast.ImportFrom)]
    names += [alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names]
    assert len(names) > 10 and [name for name in names if not re.match(allowed, name)] == []


def test_it_makes_no_oracle(monkeypatch):
    problem, result = solved("maxcut")
    monkeypatch.delattr("streamsdp._operators.oracle.Oracle.__init__")
    assert check(problem, result).verified
    with pytest.raises(TypeError):
        streamsdp.verify(problem, result)


def test_every_model_is_among_the_problems():
    assert set(MODELS) <= set(PROBLEMS)


@pytest.mark.parametrize("name", PROBLEMS)
def test_a_true_result_is_confirmed_with_its_figures(name):
    problem, result = solved(name)
    found = check(problem, result)
    assert (found.status, found.verified, found.assumed_trace) == ("optimal", True, result.assumed_trace)
    assert found.objective == pytest.approx(result.objective, rel=1e-9)
    assert found.infeasibility == pytest.approx(result.infeasibility, rel=1e-6, abs=1e-14)
    assert found.bound == pytest.approx(result.bound, rel=1e-5, abs=1e-5) and found.gap <= result.tol


@pytest.mark.parametrize("name", PROBLEMS)
def test_a_spoilt_result_is_refuted(name):
    problem, result = solved(name)
    step = (-1e-3 if problem.maximise else 1e-3) * (1 + abs(result.objective))
    noise = np.random.default_rng(0).standard_normal(problem.m) * np.abs(result.y).mean()
    lies = [
        {"y": result.y + 0.1 * noise},
        {"y": 1.05 * result.y},
        {"factor": 1.01 * result.factor},
        {"objective": result.objective - step / 100},
        {"bound": result.bound + step, "gap": None, "status": streamsdp.Status.STALLED},
        {"gap": result.gap / 2 - 1e-12},
        {"status": streamsdp.Status.INFEASIBLE},
        {"status": streamsdp.Status.UNBOUNDED, "answer": {"ray": result.factor}},
    ]
    assert [check(problem, result, **lie).status for lie in lies] == ["refuted"] * len(lies)


@pytest.mark.parametrize("method", METHODS)
def test_every_method_is_confirmed_at_its_end_and_on_its_way(method):
    problem = streamsdp.maxcut(cycle(7))
    for limit in (2, 300):
        result = streamsdp.solve(problem, method=method, tol=1e-2, max_iterations=limit)
        found = check(problem, result)
        assert (found.status, found.verified) == (result.status, True) and found.bound is not None


@pytest.mark.parametrize("seed", [33, 183, 240, 247, 451, *range(10)])
def test_results_of_badly_scaled_problems_are_confirmed(seed):
    problem = disguised(seed).problem()
    for options in ({}, {"method": "lagrangian", "max_iterations": 15}):
        assert check(problem, streamsdp.solve(problem, threads=1, **options)).verified


def test_the_bound_of_bare_arrays_lies_below_the_optimum_of_clarabel(tmp_path):
    problem, result = solved("every kind of row, in small chunks")
    np.savez(tmp_path / "point.npz", factor=result.factor, y=result.y)
    found, optimum = streamsdp.verify(problem, tmp_path / "point.npz", independent=True), mixed(0).clarabel()[0]
    assert found.verified and not found.conditional and optimum - 1e-3 * abs(optimum) < found.bound <= optimum


def test_a_tiny_cost_does_not_pass_for_optimal(tmp_path):
    problem = streamsdp.sdp(np.diag([1e-8, 2e-8]), [np.eye(2)], [1.0])
    for factor, status in (([[1.0], [0]], "optimal"), ([[0], [1.0]], "refuted")):
        np.savez(tmp_path / "point.npz", factor=factor, y=[1e-8])
        assert streamsdp.verify(problem, tmp_path / "point.npz", independent=True).status == status


def test_huge_multipliers_that_cancel_prove_nothing(tmp_path):
    rows = [np.diag(row) for row in ([1.0, 1, 0], [0, 1.0, -1], [0, 1.0, -1])]
    np.savez(tmp_path / "point.npz", factor=np.eye(3, 1), y=[0, 2.0**56, -(2.0**56)])  # They wipe out C.
    problem = streamsdp.sdp(np.diag([0, -1.0, 0]), rows, [1, 0, 0])
    assert not streamsdp.verify(problem, tmp_path / "point.npz", independent=True).verified


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("way", ["dense", "sparse", "Lanczos", "streamed"])
def test_each_test_of_definiteness_agrees_with_numpy(way, seed, monkeypatch):
    dense = mixed(seed, n=40, density=0.03)
    dense.terms = [] if way == "sparse" else dense.terms
    dense.A[2] = 0
    y = np.random.default_rng(seed).standard_normal(len(dense.b))
    least = np.linalg.eigvalsh(dense.slack(y))[0]
    monkeypatch.setattr(definite, "_DENSE_ORDER", 40 * (way == "dense"))
    Z = Slack(Store(dense.stored(chunk_entries=16)._container), lambda start, stop: y[start:stop])
    tester = definite.Tester(Z, Budget(10**9 * (way != "streamed"), 0))
    assert tester.holds(np.full(40, 1e-7 - least)) and way.replace("streamed", "Lanczos") in tester.how
    assert not tester.holds(np.full(40, -1e-7 - least))
    assert (Z.held is None) == (way in ("dense", "streamed"))


@pytest.mark.parametrize(
    ("name", "key", "value"),
    [("blocks", "m", 11), ("blocks", "n", 24), ("phase-retrieval", "parameters", {"shape": [5], "real": False})],
)
def test_a_header_that_misstates_the_sizes_is_refused(name, key, value):
    container = PROBLEMS[name]()._container
    container.attributes[key] = value
    with pytest.raises(streamsdp.StoreError, match="does not agree with the header"):
        Store(container)


def within(monkeypatch, memory, problem, result):
    """As in a process that holds nothing else."""
    monkeypatch.setattr(Budget, "of", lambda *_: Budget(memory, 0))
    return check(problem, result)


def test_data_that_do_not_fit_are_streamed(tmp_path, monkeypatch):
    problem = streamsdp.generate_completion(35, store=tmp_path / "c.h5")
    result = streamsdp.solve(problem, tol=1e-2)
    tracemalloc.start()
    try:
        assert within(monkeypatch, least := working_bytes(problem.n, result.rank), problem, result).verified
        assert tracemalloc.get_traced_memory()[1] < least < Slack(Store(problem._container), None).sparse_bytes
    finally:
        tracemalloc.stop()


def test_a_pose_graph_without_room_is_unchecked_until_it_gets_what_it_asks_for(monkeypatch):
    problem, result = solved("a long drive")
    found = within(monkeypatch, working_bytes(problem.n, result.rank), problem, result)
    assert (found.status, found.verified) == ("unchecked", False)
    assert within(monkeypatch, int(re.search(r'memory="(\d+)MB"', found.message)[1]) * 10**6, problem, result).verified


def test_a_matrix_free_problem_is_unchecked():
    problem = streamsdp.matrix_free(
        2, [1.0, 1], cost=1.0, measure=lambda U, V: (U * V).sum(axis=1), adjoint=lambda y, U: y[:, None] * U
    )
    found = check(problem, streamsdp.solve(problem))
    assert (found.status, found.verified) == ("unchecked", False) and "matrix-free" in found.message


def test_the_command(tmp_path):
    streamsdp.solve(streamsdp.read(torus := ROOT / "data" / "torus.txt")).save(out := tmp_path / "result.zarr")
    assert "dense eigensolver" in run_json("verify", torus, out, "--independent")["message"]
    assert run_json("verify", torus, out, "--independent", "--tol", "1e-10", code=3)["status"] == "refuted"
