"""Each rule of `sweep`: against Clarabel and dense eigenvalues, on threads, and through a checkpoint."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sparse
from reference import Dense, public_data, random_graph, symmetric

import streamsdp
from streamsdp import _threads
from streamsdp._methods.sweep import adjacency
from streamsdp._methods.sweep.tuning import SWEEP
from streamsdp._store.problem_writer import COST


def ragged(seed, n):
    """Two components of unequal density, and two isolated vertices."""
    parts = [random_graph(seed, n // 3, 6), random_graph(seed + 1, n - n // 3 - 2, 3), np.zeros((2, 2))]
    return sparse.block_diag(parts).toarray()


def ratings(seed, shape=(14, 11)):
    """Skewed counts, and an empty row."""
    rng = np.random.default_rng(seed)
    matrix = rng.standard_normal((shape[0], 2)) @ rng.standard_normal((2, shape[1])) + rng.normal(3, 0.3, shape)
    return np.where(rng.random(shape) < np.linspace(0, 0.9, shape[0])[:, None], matrix, np.nan)


def optimum(objective, constraints=()):
    problem = cp.Problem(objective, list(constraints))
    problem.solve(solver=cp.CLARABEL)
    assert problem.status in ("optimal", "optimal_inaccurate")
    return problem.value


def assert_swept_to(problem, value, **options):
    result = streamsdp.solve(problem, method="sweep", tol=1e-5, **options)
    assert result.status == "optimal"
    assert result.objective == pytest.approx(value, rel=5e-5, abs=5e-5)
    assert (result.bound - value) * (1 if result.maximise else -1) >= -2e-6 * (1 + abs(value))
    return result


@pytest.mark.parametrize("n", [12, 13, 24, 25])
@pytest.mark.parametrize("make", [ragged, lambda seed, n: random_graph(seed, n, 5).toarray()])
def test_bisection_agrees_with_clarabel(make, n):
    graph = make(n, n)
    # For even n, X lies in the complement of the ones; there the problem has an interior.
    basis = np.eye(n) if n % 2 else np.linalg.svd(np.ones((1, n)))[2][1:].T
    X = basis @ cp.Variable((basis.shape[1],) * 2, PSD=True) @ basis.T
    cut = cp.trace((np.diag(graph.sum(axis=1)) - graph) @ X) / 4
    assert_swept_to(streamsdp.bisection(graph), optimum(cp.Minimize(cut), [cp.diag(X) == 1, cp.sum(X) <= 1]))


@pytest.mark.parametrize("seed", range(8))
def test_bisection_does_not_swing_on_uneven_graphs(seed):
    graph = sparse.triu(sparse.csr_array(ragged(seed, 8 + seed**3)))
    graph.data = np.random.default_rng(seed).lognormal(0, 1.5 * (seed % 2), graph.nnz)
    result = streamsdp.solve(streamsdp.bisection(graph + graph.T), method="sweep", tol=1e-5, max_iterations=3000)
    assert result.status == "optimal"


def test_theta_leaves_too_low_a_rank():
    result = streamsdp.solve(streamsdp.theta(random_graph(0, 400, 6)), method="sweep", rank=4, max_iterations=20_000)
    assert result.status == "optimal"
    assert result.rank > 4


def test_several_side_constraints_on_unequal_spheres():
    rng, n = np.random.default_rng(0), 15
    A = np.concatenate([[np.diag(row) for row in np.eye(n)], np.zeros((2, n, n))])
    b, sense = np.append(rng.uniform(0.5, 2, n), [0.3, -0.5]), np.append(np.zeros(n, int), [-1, 1])
    terms = [(n, 1.0, rng.standard_normal(n)), (n + 1, -2.0, rng.standard_normal(n))]
    dense = Dense(symmetric(rng, n, 0.4), A, b, sense, 0.0, terms)
    assert_swept_to(dense.stored(), dense.clarabel()[0])


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("seed", range(4))
def test_theta_agrees_with_clarabel(seed, weighted):
    graph = ragged(seed, 21) if seed % 2 else random_graph(seed, 21, 7).toarray()
    weights = np.random.default_rng(seed).uniform(0.2, 5, 21) if weighted else np.ones(21)
    X = cp.Variable(graph.shape, PSD=True)
    value = optimum(
        cp.Maximize(weights**0.5 @ X @ weights**0.5), [cp.trace(X) == 1, X[np.nonzero(np.triu(graph))] == 0]
    )
    assert_swept_to(streamsdp.theta(graph, vertex_weights=weights if weighted else None), value)


def test_the_lovasz_form_is_found_whatever_its_scale_signs_and_order():
    rng, n = np.random.default_rng(0), 12
    edges = np.argwhere(np.triu(random_graph(0, n, 4).toarray()))
    A = [np.zeros((n, n)) for _ in edges]
    for matrix, (i, j) in zip(A, rng.permutation(edges), strict=True):
        matrix[i, j] = matrix[j, i] = rng.choice([-3, 0.5, 2])
    A.insert(4, -2 * np.eye(n))
    terms = [(COST, -3.0, rng.choice([-1, 1], n) * rng.uniform(1, 2, n))]
    dense = Dense(0.7 * np.eye(n), np.array(A), -5 * np.eye(len(A))[4], terms=terms)
    assert_swept_to(dense.stored(), dense.clarabel()[0])


@pytest.mark.parametrize(("weighting", "bias_sweeps"), [(None, None), (0.5, None), (1, 5)])
@pytest.mark.parametrize("seed", range(2))
def test_noisy_completion_agrees_with_clarabel(seed, weighting, bias_sweeps):
    data = ratings(seed)
    problem = streamsdp.noisy_completion(data, weight=0.8, weighting=weighting, bias_sweeps=bias_sweeps)
    answer, seen = streamsdp.solve(problem, max_iterations=1).answer, np.isfinite(data)
    residual = data - answer["mean"] - answer["row_bias"][:, None] - answer["column_bias"]
    counts = np.maximum(np.append(seen.sum(axis=1), seen.sum(axis=0)), 1)
    left, right = np.split((counts / counts.mean()) ** ((weighting or 0) / 2), [len(data)])
    M = cp.Variable(data.shape)
    loss = 0.8 * cp.normNuc(np.diag(left) @ M @ np.diag(right)) + cp.sum_squares(M[seen] - residual[seen]) / 2
    assert_swept_to(problem, optimum(cp.Minimize(loss)))


MODELS = {
    "even": lambda: streamsdp.bisection(random_graph(0, 600, 6)),
    "odd": lambda: streamsdp.bisection(random_graph(0, 601, 6)),
    "theta": lambda: streamsdp.theta(random_graph(0, 600, 4)),
    "ratings": lambda: streamsdp.noisy_completion(ratings(0, (150, 120)), weight=1.5, weighting=0.5),
}


@pytest.fixture(scope="module", params=MODELS)
def solved(request):
    problem = MODELS[request.param]()
    result = streamsdp.solve(problem, tol=1e-4, threads=1)
    assert (result.status, result.method) == ("optimal", "sweep")
    return problem, result


def test_threads_and_a_matrix_on_disk_reach_the_same_optimum(solved, monkeypatch, tmp_path):
    problem, alone = solved
    monkeypatch.setattr(_threads, "_WORK_PER_THREAD", 1)
    monkeypatch.setitem(vars(SWEEP), "entries_per_thread", 1)
    monkeypatch.setattr(adjacency, "working_bytes", lambda vector, rank: 20_000)
    result = streamsdp.solve(problem, tol=1e-4, threads=2, scratch=tmp_path)
    assert (result.status, result.method) == ("optimal", "sweep")
    assert result.objective == pytest.approx(alone.objective, rel=2e-4)
    assert streamsdp.verify(problem, result).status == "optimal"
    assert not list(tmp_path.iterdir())


def test_a_resumed_run_takes_the_same_course(solved, tmp_path):
    problem, whole = solved
    options = {"tol": 1e-4, "threads": 1, "checkpoint": tmp_path / "job.ckpt"}
    assert streamsdp.solve(problem, max_iterations=whole.iterations // 2, **options).status == "iteration_limit"
    result = streamsdp.solve(problem, **options)
    assert (result.status, result.method) == ("optimal", "sweep")
    assert result.iterations == pytest.approx(whole.iterations, rel=0.3)


def test_a_warm_start_saves_sweeps(solved):
    problem, cold = solved
    result = streamsdp.solve(problem, tol=1e-4, warm_start=cold)
    assert result.status == "optimal"
    assert result.iterations <= cold.iterations / 2


def test_a_checkpoint_of_lagrangian_goes_on_where_auto_now_sweeps(solved, tmp_path):
    problem, whole = solved
    streamsdp.solve(problem, method="lagrangian", max_iterations=20, checkpoint=tmp_path / "job.ckpt")
    result = streamsdp.solve(problem, tol=1e-3, checkpoint=tmp_path / "job.ckpt")
    assert result.status == "optimal"
    assert result.objective == pytest.approx(whole.objective, rel=2e-3)


def test_a_rank_cap_ends_ratings_early_with_an_honest_bound():
    problem = MODELS["ratings"]()
    full, capped = streamsdp.solve(problem), streamsdp.solve(problem, max_rank=4)
    assert (capped.status, capped.method, capped.rank) == ("rank_limit", "sweep", 4)
    assert capped.iterations < 200
    assert capped.bound <= full.objective < capped.objective


@pytest.mark.parametrize(("name", "value"), [("gpp100", -44.9435), ("theta1", 23)])
def test_the_forms_are_found_in_sdpa_files(name, value):
    assert_swept_to(streamsdp.read(public_data(f"sdplib/{name}.dat-s")), value)
