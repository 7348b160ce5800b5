"""Complex problems, against dense NumPy and against Clarabel."""

import numpy as np
import pytest
import scipy.sparse as sp
from reference import ROOT, run_json
from scipy.linalg import block_diag

import streamsdp
from streamsdp import Builder, InputError, LowRank, matrix_free, sdp, solve, verify

# Clarabel stops just short of its 1e-8 on the doubled cone of a complex problem, which is ample here.
pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")


def normal(rng, *shape):
    return rng.standard_normal(shape) + 1j * rng.standard_normal(shape)


def random_matrix(rng, blocks):
    """One matrix, as `sdp` takes it by blocks, and dense."""
    parts, dense = [], []
    for size in blocks:
        if size < 0:
            vector = normal(rng, -size) * (np.arange(-size) == 1)
            diagonal = rng.standard_normal(-size)
            parts.append(LowRank(vector, sparse=diagonal))
            dense.append(np.diag(diagonal + abs(vector) ** 2))
            continue
        half, vectors = normal(rng, size, size) * (rng.random((size, size)) < 0.4), normal(rng, size, 5)
        matrix, weights = half + half.conj().T, rng.standard_normal(5) / 5
        choice = rng.integers(3)
        parts.append([matrix, sp.csr_array(matrix), LowRank(vectors, weights=weights, sparse=matrix)][choice])
        dense.append(matrix + (choice == 2) * vectors * weights @ vectors.conj().T)
    return parts, block_diag(*dense)


def by_clarabel(C, A, b, sense, penalty):
    """The minimum and y."""
    cp = pytest.importorskip("cvxpy")
    X = cp.Variable(C.shape, hermitian=True)
    objective, rows = cp.real(cp.trace(C @ X)), []
    for matrix, rhs, kind, weight in zip(A, b, sense, penalty, strict=True):
        excess = cp.real(cp.trace(matrix @ X)) - rhs
        if weight < np.inf:
            excess += (miss := cp.Variable())
            objective += weight / 2 * cp.square(miss)
        rows.append({"=": excess == 0, "<=": excess <= 0, ">=": excess >= 0}[kind])
    optimum = cp.Problem(cp.Minimize(objective), [*rows, X >> 0]).solve(solver="CLARABEL")
    return optimum, [row.dual_value * (1 if kind == ">=" else -1) for row, kind in zip(rows, sense, strict=True)]


def example(seed, blocks, m=6):
    rng, n = np.random.default_rng(seed), sum(map(abs, blocks))
    (C, dense_C), *rows = (random_matrix(rng, blocks) for _ in range(m + 1))
    A, dense_A = [row[0] for row in rows] + [sp.eye_array(n)], np.array([row[1] for row in rows] + [np.eye(n)])
    b = np.einsum("kii->k", dense_A).real + np.append(np.zeros(m), n)
    options = {"sense": [*rng.choice(["=", "<=", ">="], m), "<="], "penalty": np.full(m + 1, np.inf)}
    options["penalty"][: 2 * (seed % 2)] = 1.5
    return sdp(C, A, b, blocks=blocks, **options), (dense_C, dense_A, b), options


def unit_diagonal(n=12, **options):
    rng = np.random.default_rng(0)
    (i, j), values = np.triu_indices(n, 1), normal(rng, n * (n - 1) // 2)
    with Builder(n, hermitian=True, maximise=True, **options) as builder:
        builder.add_cost(i, j, values)
        builder.add_entries(builder.add_constraints(np.ones(n)), range(n), range(n), 1 + 5j)
    return builder.finish(), i, j, values


@pytest.mark.parametrize("seed", range(6))
def test_values_and_duals_agree_with_clarabel(seed):
    blocks = [[6], [4, -3, 2], [-2, 5]][seed % 3]
    problem, (C, A, b), options = example(seed, blocks)
    optimum, y = by_clarabel(C, A, b, **options)
    result = solve(problem, tol=1e-7)
    assert result.status == "optimal" and result.objective == pytest.approx(optimum, rel=1e-5)
    np.testing.assert_allclose(result.y, y, atol=3e-3)
    assert (problem.n, problem.blocks) == (result.n, result.blocks) == (len(C), tuple(blocks))
    X = block_diag(*(np.diag(part) if part.ndim == 1 else part for part in map(result.block, range(len(blocks)))))
    misses = result.y**2 / (2 * options["penalty"])
    assert np.trace(C @ X) + misses.sum() == pytest.approx(optimum, rel=1e-3)
    np.testing.assert_allclose(
        result.slack_spectrum, np.c_[1 : len(C) + 1, np.linalg.eigvalsh(C - np.tensordot(result.y, A, 1))], atol=1e-6
    )
    for independent in (False, True):
        found = verify(problem, result, independent=independent)
        assert found.verified and found.n == len(C)


def test_a_term_is_the_real_part_and_the_store_has_the_documented_form():
    problem, i, j, values = unit_diagonal()
    result, u = solve(problem, tol=1e-6), np.arange(12)
    assert (values * result.block(0)[i, j]).real.sum() == pytest.approx(result.objective)
    with Builder(24, maximise=True) as builder:
        for a, b, part in ((0, 0, values.real), (1, 1, values.real), (1, 0, -values.imag), (0, 1, values.imag)):
            builder.add_cost(2 * i + a, 2 * j + b, part)
        builder.add_entries(builder.add_constraints(np.ones(12)), [2 * u, 2 * u + 1], [2 * u, 2 * u + 1], 1)
    assert builder.finish()._container.source.header()["arrays"] == problem._container.source.header()["arrays"]
    with pytest.raises(InputError, match="warm_start: factor has shape"):
        solve(builder.finish(), warm_start=result)
    with pytest.raises(InputError, match="values: is complex"), Builder(2) as builder:
        builder.add_cost(0, 1, 1j)


def test_results_on_disk_warm_starts_recovery_and_export(tmp_path):
    problem = unit_diagonal(store=tmp_path / "p.zarr")[0]
    result = solve(problem, tol=1e-7)
    result.save(saved := tmp_path / "r.npz")
    assert np.array_equal(np.load(saved)["factor"][1::2], result.factor.imag)
    again = streamsdp.load_result(saved)
    assert np.array_equal(again.factor, result.factor) and (again.n, again.blocks, again.hermitian) == (12, (12,), True)
    np.savez(tmp_path / "plain.npz", factor=result.factor, y=result.y)
    np.savez(tmp_path / "wrong.npz", factor=result.factor.conj(), y=result.y)
    assert not verify(problem, tmp_path / "wrong.npz").verified
    for start in (result, saved, tmp_path / "plain.npz"):
        assert verify(problem, start).verified
        assert solve(problem, warm_start=start, max_iterations=0).objective == pytest.approx(result.objective, rel=1e-4)
    rank = int((np.linalg.svdvals(result.factor) > 1e-2).sum())
    recovered = streamsdp.recover(problem, result.y, rank, bounds=True)
    np.testing.assert_allclose(recovered.block(0), result.block(0), atol=5e-3)
    assert "real problems" in recovered.error_bounds.failure
    streamsdp.export(problem, tmp_path / "p.dat-s")
    streamsdp.export_solution(problem, result, tmp_path / "p.sol")
    assert solve(streamsdp.read(tmp_path / "p.dat-s"), tol=1e-6).objective == pytest.approx(result.objective, rel=1e-5)
    lines = np.loadtxt(tmp_path / "p.sol", skiprows=1)
    assert lines[(lines[:, 0] == 2) & (lines[:, 2] == lines[:, 3]), 4].sum() == pytest.approx(12)
    for path in (tmp_path / "p.zarr", saved):
        figures = run_json("info", path)
        assert (figures["n"], figures["hermitian"], figures["format_version"]) == (12, True, 5)


def test_the_released_samples_open():
    folder = ROOT / "tests" / "released" / "format-5"
    result = streamsdp.load_result(folder / "hermitian-result.npz")
    assert verify(streamsdp.open(folder / "hermitian.h5"), result).verified
    assert result.block(0)[0, 1] == pytest.approx(1j, abs=1e-3)


def test_the_ray_of_an_unbounded_problem_is_complex(tmp_path):
    C = np.array([[0, 1j], [-1j, 0]])
    problem = sdp(C, [np.diag([1, -1])], [0])
    solve(problem).save(tmp_path / "r.h5")
    result = streamsdp.load_result(tmp_path / "r.h5")
    ray = result.answer["ray"]
    assert result.status == "unbounded" and np.vdot(ray, C @ ray).real < 0
    assert verify(problem, result).verified and verify(problem, tmp_path / "r.h5", independent=True).verified


def functions_of(C, A):
    return {
        "cost": C,
        "measure": lambda U, V: np.einsum("kij,jr,ir->k", A, U, V.conj()),
        "adjoint": lambda y, U: np.tensordot(y, A, 1) @ U,
    }


@pytest.mark.parametrize("part", [np.real, np.asarray])
def test_functions_with_inequalities_and_penalties_agree_with_clarabel(part):
    _, (C, A, b), options = example(3, [6])
    optimum, y = by_clarabel(part(C), part(A), b, **options)
    problem = matrix_free(6, b, **functions_of(part(C), part(A)), **options)
    result = solve(problem, tol=1e-6, trace_bound=12)
    assert result.status == "optimal" and result.objective == pytest.approx(optimum, rel=2e-5)
    assert result.hermitian == (part is np.asarray) and result.factor.shape[0] == 6
    np.testing.assert_allclose(result.y, y, atol=1e-2)
    assert verify(problem, result).verified
    assert (
        problem.fingerprint
        != matrix_free(6, b, **functions_of(part(C), part(A)), penalty=options["penalty"]).fingerprint
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"cost": lambda U: U.conj()}, "cost: does not turn 1j U"),
        ({"cost": lambda U: 1j * U}, "cost: is not symmetric"),
        ({"cost": lambda U: U[:, 0]}, "cost: returned shape"),
        ({"measure": lambda U, V: (U * V).sum(axis=1)}, "adjoint: does not match measure.*conjugate"),
        ({"sense": ["=", "="]}, "sense: has shape"),
    ],
)
def test_wrong_complex_functions_are_named(change, message):
    functions = {"cost": 1, "measure": lambda U, V: (U * V.conj()).sum(axis=1), "adjoint": lambda y, U: y[:, None] * U}
    with pytest.raises(InputError, match=message):
        matrix_free(3, np.ones(3), hermitian=True, **functions | change)


def test_cvxpy_holds_a_hermitian_variable_in_the_same_real_form():
    cp = pytest.importorskip("cvxpy")
    C, X = random_matrix(np.random.default_rng(1), [7])[1], cp.Variable((7, 7), hermitian=True)
    model = cp.Problem(cp.Minimize(cp.real(cp.trace(C @ X))), [X >> 0, cp.diag(X) == 1])
    optimum = model.solve(solver="CLARABEL")
    assert model.solve(solver=streamsdp.CvxpySolver(), form="primal") == pytest.approx(optimum, rel=1e-5)
    result = model.solver_stats.extra_stats
    R = result.factor[0::2] + 1j * result.factor[1::2]
    assert result.m == 7
    np.testing.assert_allclose(R @ R.conj().T, X.value, atol=1e-9)
