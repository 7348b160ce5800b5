"""The rule of `sweep` for any sparse constraints, dense factors in the cost, and the shifts of rows."""

import shutil

import large_problems
import numpy as np
import pytest
import scipy.sparse as sparse
from reference import ROOT, Dense, random_graph, symmetric

import streamsdp
from streamsdp import Builder, solve, verify
from streamsdp._methods.sweep.general import incidence
from streamsdp._methods.sweep.general.kernels import ASLEEP
from streamsdp._methods.sweep.general.rule import General
from streamsdp._methods.sweep.sweeper import Sweeper
from streamsdp._operators.assembled import assembled_slack
from streamsdp._runtime.session import Session
from streamsdp._store.problem_writer import COST

cp = pytest.importorskip("cvxpy")

#: The indices that share a sphere, among 12.
SPHERES = {
    "none": [],
    "rows": [[i] for i in range(12)],
    "pairs": [[i, i + 1] for i in range(0, 12, 2)],
    "halves": [[i, i + 6] for i in range(6)],
    "mixed": [[0], [1, 5, 7], [2, 3]],
    "trace": [list(range(12))],
}


def example(seed, spheres, terms=0, n=12, m=14):
    """Equalities, inequalities and penalties of very different sizes, around a feasible point."""
    rng = np.random.default_rng(seed)
    A = [np.diag(np.isin(np.arange(n), group) * rng.uniform(0.5, 2, n)) for group in spheres]
    A = np.array(A + [10.0 ** rng.integers(-2, 3) * symmetric(rng, n, 0.06) for _ in range(m)])
    hard, point = np.arange(len(A)) < len(spheres), rng.standard_normal((n, n))
    sense = np.where(hard, 0, rng.integers(-1, 2, len(A)))
    softness = np.where(hard, 0, rng.choice([0, 0, 0.5], len(A)))
    b = np.tensordot(A, point @ point.T / n) - 0.1 * sense * np.abs(A).max(axis=(1, 2))
    C = symmetric(rng, n, 0.4) + 6 * np.diag(~np.isin(np.arange(n), sum(spheres, [])))  # noqa: RUF017
    low_rank = [(COST, weight, rng.standard_normal(n) / 3) for weight in (1.0, -0.5)[:terms]]
    return Dense(C, A, b, sense, softness, low_rank)


def by_clarabel(dense):
    """The minimum and y."""
    (C, A), rows = dense.whole(), []
    objective = cp.trace(C @ (X := cp.Variable(C.shape, PSD=True)))
    for matrix, rhs, sense, softness in zip(A, dense.b, dense.sense, dense.softness, strict=True):
        excess = cp.trace(matrix @ X) - rhs
        if softness:
            excess += (miss := cp.Variable())
            objective += cp.square(miss) / (2 * softness)
        rows.append(excess == 0 if sense == 0 else sense * excess >= 0)
    optimum = cp.Problem(cp.Minimize(objective), rows).solve(solver="CLARABEL")
    return optimum, np.array([row.dual_value * (sense or -1) for row, sense in zip(rows, dense.sense, strict=True)])


@pytest.mark.parametrize(("seed", "terms"), [(0, 0), (1, 0), (2, 2)])
@pytest.mark.parametrize("kind", SPHERES)
def test_values_and_duals_agree_with_clarabel(kind, seed, terms):
    dense = example(seed, SPHERES[kind], terms)
    result, (optimum, y) = solve(dense.stored(), method="sweep", tol=1e-6, rank=8), by_clarabel(dense)
    assert result.status == "optimal"
    assert result.objective == pytest.approx(optimum, rel=2e-5, abs=2e-5)
    norms = np.linalg.norm(dense.A, axis=(1, 2))
    np.testing.assert_allclose(result.y * norms, y * norms, atol=5e-3 * np.abs(y * norms).max())


def hermitian_phases(n, seed=0, factor=False):
    rng = np.random.default_rng(seed)
    i, j = sparse.triu(random_graph(seed, n, 6)).nonzero()
    h, F = np.exp(1j * rng.normal(size=len(i))), rng.normal(size=(n, 9)) + 1j * rng.normal(size=(n, 9))
    with Builder(n, hermitian=True, maximise=True) as builder:
        builder.add_cost(i, j, h)
        builder.add_entries(builder.add_constraints(np.ones(n)), np.arange(n), np.arange(n), 1.0)
        if factor:
            builder.add_low_rank(F / 10)
    C = sparse.coo_array((h / 2, (j, i)), (n, n)).toarray()
    return builder.finish(), C + C.conj().T + factor * F @ F.conj().T / 100


@pytest.mark.parametrize("factor", [False, True])
def test_a_complex_unit_diagonal_is_swept(factor):
    problem, C = hermitian_phases(400, factor=factor)
    result = solve(problem, tol=1e-4, rank=8)
    assert (result.status, result.method) == ("optimal", "sweep")
    np.testing.assert_allclose(np.linalg.norm(result.factor, axis=1), 1, atol=1e-12)
    assert np.trace(result.factor.conj().T @ C @ result.factor).real == pytest.approx(result.objective)
    least = np.linalg.eigvalsh(-C - np.diag(result.y))[0]
    assert result.objective <= -result.y.sum() - 400 * least <= result.bound * (1 + 1e-12)


@pytest.mark.parametrize("threads", [1, 2])
@pytest.mark.parametrize("model", [streamsdp.maxcut, streamsdp.bisection])
def test_a_dense_factor_keeps_the_form_of_the_constraints(model, threads):
    n, rng = 900, np.random.default_rng(0)
    graph, F = random_graph(1, n, 6), rng.standard_normal((n, 240), np.float32) / 30
    with Builder(base=model(graph)) as builder:
        builder.add_low_rank(F, weights=np.resize([1.0, -1.0], 240))
    result = solve(problem := builder.finish(), tol=1e-3, threads=threads)
    assert (result.status, result.method) == ("optimal", "sweep") and result.iterations < 300
    assert verify(problem, result, independent=True).verified


@pytest.fixture(scope="module")
def triangles():
    return large_problems.triangles(1500)


@pytest.mark.parametrize("make", [large_problems.triangles, large_problems.distances])
def test_auto_sweeps_a_large_sparse_problem(make):
    result = solve(problem := make(1500, seed=3), tol=1e-3, threads=1)
    assert (result.status, result.method) == ("optimal", "sweep") and result.iterations < 400
    assert verify(problem, result, independent=True).verified


def test_threads_keep_the_residuals_exact_and_repeat(monkeypatch):
    """Each constraint joins rows that are no neighbours, and lie in the parts of different threads."""
    n, m, rng = 4000, 16_000, np.random.default_rng(0)
    with Builder(base=streamsdp.maxcut(random_graph(0, n, 4))) as builder:
        first = rng.integers(0, n - 1, (m, 2))
        builder.add_entries(builder.add_constraints(np.zeros(m))[:, None], first, first + 1, [1.0, -1.0])
    problem, sweep, seen = builder.finish(), General.sweep, []

    def checked(rule, R, rank, *others):
        outcome = sweep(rule, R, rank, *others)
        kept = rule._penalties.table.copy()
        rule._penalties.refresh(rule.scale * R[:, :rank].astype(float), np.inf, sifts=False)
        awake = kept[:, 0] > ASLEEP
        seen.append((rule._sweeper.workers, np.abs(kept - rule._penalties.table)[awake].max()))
        rule._penalties.table[:] = kept
        return outcome

    monkeypatch.setattr(General, "sweep", checked)
    first, second = (solve(problem, method="sweep", threads=2, max_iterations=6) for _ in range(2))
    assert {workers for workers, _ in seen} == {2} and max(drift for _, drift in seen) < 1e-5
    np.testing.assert_array_equal(first.factor, second.factor)


def test_a_copy_in_scratch_space_and_many_windows_gives_the_same_point(triangles, monkeypatch):
    expected, make, places = solve(triangles, max_iterations=20, threads=1), incidence.Incidence.__init__, []

    def cramped(rows, oracle, groups, units, spare, least):
        make(rows, oracle, groups, units, 0.0, 100_001)
        places.append(rows.stream.container.name)

    monkeypatch.setattr(incidence.Incidence, "__init__", cramped)
    np.testing.assert_array_equal(solve(triangles, max_iterations=20, threads=1).factor, expected.factor)
    assert "memory" not in places[0]


@pytest.mark.parametrize("stop", [0, 7, 32, 45])
def test_a_resumed_run_ends_as_an_unbroken_one(triangles, stop, tmp_path):
    options = {"threads": 1, "method": "sweep", "checkpoint": tmp_path / "state"}
    assert solve(triangles, max_iterations=stop, **options).status == "iteration_limit"
    resumed = solve(triangles, max_iterations=60, callback=(seen := []).append, **options)
    assert seen[0].iteration > stop
    unbroken = solve(triangles, max_iterations=60, **options | {"checkpoint": None})
    np.testing.assert_array_equal(resumed.factor, unbroken.factor)


def test_inactive_inequalities_are_not_swept(monkeypatch):
    n, m, rng, sweep, entries = 1000, 50_000, np.random.default_rng(0), Sweeper.sweep, []
    with Builder(base=(base := streamsdp.maxcut(random_graph(0, n, 6)))) as builder:
        i = rng.integers(0, n, m)
        builder.add_entries(
            builder.add_constraints(np.full(m, -0.9), sense=">="), i, (i + rng.integers(1, n, m)) % n, 1.0
        )
    monkeypatch.setattr(Sweeper, "sweep", lambda self, *rest: entries.append(self.weight) or sweep(self, *rest))
    result = solve(builder.finish(), tol=1e-3, method="sweep")
    assert result.status == "optimal" and max(entries) < 7 * n + m / 20
    assert result.objective <= solve(base).bound


def test_slacks_are_swept_as_the_inequalities_that_they_stand_for(tmp_path):
    problem = large_problems.triangles(40)
    streamsdp.export(problem, path := tmp_path / "slacks.dat-s")
    with_slacks = solve(streamsdp.read(path), method="sweep", tol=1e-4)
    assert with_slacks.status == "optimal" and len(with_slacks.factor) > 40
    assert abs(with_slacks.objective) == pytest.approx(solve(problem, method="interior").objective - 40, rel=5e-4)


@pytest.mark.parametrize("status", ["infeasible", "unbounded"])
def test_a_problem_without_a_solution_is_handed_over(status):
    n, u = 800, np.arange(800)
    with Builder(n) as builder:
        builder.add_cost(u, (u + 1) % n, 1.0)
        builder.add_entries(
            builder.add_constraints(np.ones(n), sense="=" if status == "infeasible" else ">="), u, u, 1.0
        )
        builder.add_entries(
            builder.add_constraints(np.full(n, 2.0 if status == "infeasible" else 0.0)), u, (u + 7) % n, 1.0
        )
    assert solve(builder.finish(), rank=8).status == status


def test_the_assembled_slack_is_the_slack(triangles):
    oracle, rng = triangles._oracle(session := Session()), np.random.default_rng(0)
    session.memory.allot(1e9, lambda rank: 0)
    y, U = rng.standard_normal(oracle.m) * (rng.random(oracle.m) < 0.5), rng.standard_normal((oracle.n, 4))
    assembled = assembled_slack(oracle, y, 8)
    assert assembled.sparse is not None and assembled.entries < oracle.facts.constraint_entries / 2
    np.testing.assert_allclose(assembled @ U, oracle.slack(y) @ U, atol=1e-12)


def with_hubs(n, seed=0):
    rng = np.random.default_rng(seed)
    i, j = np.repeat(np.arange(1, n), 3), (np.repeat(np.arange(1, n), 3) * rng.random(3 * n - 3) ** 3).astype(int)
    upper = (sparse.coo_array((np.ones(len(i)), (j, i)), (n, n)).tocsr() > 0).astype(float)
    return upper + upper.T


def test_shifts_by_rows_prove_what_a_uniform_shift_cannot():
    graph = with_hubs(2000)
    result = solve(streamsdp.maxcut(graph), tol=1e-4, effort=0)
    C = (graph.toarray() - np.diag(graph.sum(axis=1))) / 4
    bound = -result.y.sum() - 2000 * np.linalg.eigvalsh(C - np.diag(result.y))[0]
    assert result.status == "optimal" and result.objective <= bound <= result.bound
    stationary = np.einsum("ij,ij->i", C @ result.factor, result.factor)
    shifts = stationary - result.y
    assert shifts.min() > 0 and shifts[:5].min() > 20 * np.median(shifts)


@pytest.mark.parametrize("n", [2000, 2001])
def test_a_star_is_bisected_in_a_few_sweeps(n):
    result = solve(streamsdp.bisection((np.zeros(n - 1, int), np.arange(1, n))), max_iterations=100, effort=0)
    assert result.status == "optimal" and result.bound <= n // 2 and result.objective == pytest.approx(n // 2, rel=1e-4)


def test_the_shifts_of_theta_give_a_true_bound():
    graph = with_hubs(900)
    result = solve(problem := streamsdp.theta(graph), tol=1e-3, method="sweep", effort=0)
    assert result.status == "optimal" and verify(problem, result, independent=True).verified


@pytest.mark.parametrize("kind", ["none", "rows", "halves"])
def test_a_balance_beside_other_constraints_agrees_with_clarabel(kind):
    dense = example(4, SPHERES[kind], terms=1, m=6)
    optimum_without = by_clarabel(dense)[0]
    dense.A[-1], dense.b[-1], dense.sense[-1], dense.softness[-1] = 0, 0, 0, 0
    # The balance has no multiplier, which Clarabel needs. So it gets X in a basis of the vectors that are balanced.
    basis, (C, A) = np.linalg.svd(np.ones((1, 12)))[2][1:], dense.whole()
    optimum = by_clarabel(
        Dense(
            basis @ C @ basis.T, (basis @ A @ basis.T)[:-1], *(v[:-1] for v in (dense.b, dense.sense, dense.softness))
        )
    )[0]
    dense.terms.append((len(dense.A) - 1, 1.0, np.ones(12)))
    result = solve(dense.stored(), method="sweep", tol=1e-5, rank=8)
    assert result.status == "optimal" and abs(optimum - optimum_without) > 1e-2
    assert result.objective == pytest.approx(optimum, rel=2e-4, abs=2e-4)


def test_the_released_checkpoints_of_format_5_resume(tmp_path):
    folder = shutil.copytree(ROOT / "tests/released/format-5", tmp_path / "files")
    problem, y = streamsdp.open(folder / "triangles.h5"), folder / "triangles-y.npy"
    swept = solve(problem, method="sweep", checkpoint=folder / "general.ckpt", callback=(seen := []).append)
    assert seen[0].iteration > 40
    recovered = streamsdp.recover(problem, y, 8, checkpoint=folder / "recover.ckpt", callback=(seen := []).append)
    assert seen[0].iteration > 5
    for result in (swept, recovered):
        assert result.status == "optimal" and result.objective == pytest.approx(46.990648, rel=2e-4)
