"""The paper's method: subgradient steps, recovery from a dual vector, and the computable bounds."""

import cvxpy as cp
import numpy as np
import pytest
from reference import cycle, maxcut_slack, mixed, public_data, random_graph, regular
from scipy.sparse.linalg import aslinearoperator

import streamsdp


def feasible_dual(dense, X, y, distance, seed):
    """A feasible y about `distance` from y*: a random move, and enough of one that is positive on range(X*)."""
    rng = np.random.default_rng(seed)
    V = np.linalg.eigh(X)[1][:, -np.linalg.matrix_rank(X) :]
    compressed = (V.T @ dense.A @ V).reshape(len(y), -1).T
    tangent = rng.standard_normal(len(y))
    tangent -= np.linalg.pinv(compressed) @ (compressed @ tangent)
    inward = -np.linalg.pinv(compressed) @ np.eye(V.shape[1]).ravel()
    for weight in distance**2 * 2.0 ** np.arange(40):
        moved = y + distance * tangent / np.linalg.norm(tangent) + weight * inward
        if np.linalg.eigvalsh(dense.slack(moved))[0] > 1e-13:
            return moved
    raise AssertionError("no feasible point was found")


@pytest.mark.parametrize("seed", range(3))
def test_both_recoveries_agree_with_clarabel_on_the_compressed_problem(seed):
    dense, _, y = regular(seed)
    y = y + 0.02 * np.random.default_rng(seed).standard_normal(len(y))
    V = np.linalg.eigh(dense.slack(y))[1][:, :4]
    S = cp.Variable((4, 4), PSD=True)
    violation = cp.norm((V.T @ dense.A @ V).reshape(len(y), -1) @ cp.vec(S, order="C") - dense.b)
    least = cp.Problem(cp.Minimize(violation)).solve(solver=cp.CLARABEL)
    unit = 1 + np.linalg.norm(dense.b)
    result = streamsdp.recover(dense.stored(), y, 4)
    assert result.infeasibility * unit == pytest.approx(least, rel=1e-6)
    np.testing.assert_allclose(result.block(0), V @ S.value @ V.T, atol=1e-3)
    for gamma in (1.1, 2.0):
        best = cp.Problem(cp.Minimize(cp.trace(V.T @ dense.C @ V @ S)), [violation <= gamma * least]).solve(
            solver=cp.CLARABEL
        )
        result = streamsdp.recover(dense.stored(), y, 4, recover="minobj", gamma=gamma)
        assert result.infeasibility * unit <= gamma * least * (1 + 1e-5)
        assert result.objective == pytest.approx(best, abs=1e-5)


def test_the_distance_falls_like_the_root_of_the_dual_suboptimality():
    dense, X, y = regular(0)
    problem, points = dense.stored(), []
    for distance in np.geomspace(1e-5, 1e-2, 7):
        moved = feasible_dual(dense, X, y, distance, 0)
        points.append((dense.b @ (y - moved), np.linalg.norm(streamsdp.recover(problem, moved, 2).block(0) - X)))
    assert np.polyfit(*np.log(points).T, 1)[0] == pytest.approx(0.5, abs=0.05)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("feasible", [True, False])
def test_each_computable_bound_holds(seed, feasible):
    dense, X, y_star = regular(seed)
    problem, rank, optimum = dense.stored(), 2 + seed % 2, np.vdot(dense.C, X)
    y = feasible_dual(dense, X, y_star, 10.0 ** -(2 + seed % 3), seed)
    y += 0 if feasible else 1e-4 * np.random.default_rng(seed).standard_normal(len(y))
    result = streamsdp.recover(
        problem, y, rank, bounds=True, feasible_objective=optimum, trace_bound=None if feasible else 5.0
    )
    bounds, (values, vectors) = result.error_bounds, np.linalg.eigh(dense.slack(y))
    V = vectors[:, :rank]
    assert bounds.failure is None
    assert bounds.threshold == pytest.approx(values[rank] - min(values[0], 0))
    compressed = (V.T @ dense.A @ V).reshape(len(y), -1)
    assert bounds.sigma_min == pytest.approx(np.linalg.svd(compressed)[1][rank * (rank + 1) // 2 - 1])
    assert bounds.sigma_max == pytest.approx(np.linalg.norm(dense.A.reshape(len(y), -1), 2))
    assert bounds.solution_norm >= np.linalg.norm(X, 2)
    distance = np.linalg.norm(result.block(0) - X)
    assert distance <= bounds.distance <= 1e4 * distance
    projected = V @ V.T @ X @ V @ V.T
    assert np.linalg.norm(np.tensordot(dense.A, projected) - dense.b) <= bounds.delta_0
    assert np.vdot(dense.C, projected) - optimum <= bounds.epsilon_0


def test_failed_hypotheses_are_reported_instead_of_numbers():
    dense, X, y = regular(0)
    problem, optimum = dense.stored(), np.vdot(dense.C, X)
    near = feasible_dual(dense, X, y, 1e-3, 0)
    cases = [
        (streamsdp.recover(problem, near, 2, bounds=True), "no feasible objective"),
        (streamsdp.recover(problem, near, 7, bounds=True, feasible_objective=optimum), "A_V is singular"),
        (streamsdp.recover(problem, y + 0.01, 2, bounds=True, feasible_objective=optimum), "no bound on tr"),
        (streamsdp.recover(mixed(0).stored(), np.zeros(14), 2, bounds=True), "equality constraints only"),
    ]
    for result, reason in cases:
        assert reason in result.error_bounds.failure
        assert result.error_bounds.distance is None


def test_bounds_beyond_the_dense_order_need_no_hint():
    graph = random_graph(0, 750, 30)
    problem = streamsdp.maxcut(graph)
    exact = streamsdp.solve(problem, tol=1e-10)
    rank = int((np.linalg.svd(exact.factor, compute_uv=False) > 1e-2).sum())
    result = streamsdp.recover(problem, streamsdp.solve(problem, tol=1e-7).y, rank, bounds=True)
    assert result.error_bounds.threshold <= np.ptp(np.linalg.eigvalsh(maxcut_slack(graph, result.y))[: rank + 1]) + 1e-5
    assert np.linalg.norm(result.block(0) - exact.block(0)) <= result.error_bounds.distance


@pytest.mark.parametrize("method", ["accelegrad", "adagrad", "adangd"])
def test_subgradient_methods_need_no_tuning(method):
    planted = np.random.default_rng(0).choice([-1.0, 1.0], (2, 2, 30))
    matrix = planted[0].T @ planted[1]
    observed = np.where(np.random.default_rng(1).random(matrix.shape) < 0.6, matrix, np.nan)
    for problem in (streamsdp.maxcut(random_graph(0, 60, 6)), streamsdp.completion(observed), mixed(1).stored()):
        optimum = streamsdp.solve(problem, tol=1e-7).objective
        result = streamsdp.solve(problem, method=method, tol=1e-2, max_iterations=2000)
        assert result.status == "optimal"
        assert 0 <= (result.bound - optimum) * (1 if problem.maximise else -1) + 1e-5 <= 3e-2 * abs(optimum)


def test_accelegrad_makes_up_for_first_steps_that_were_too_long():
    """On a signed torus they throw y far off, and a diameter that only shrinks never brings it back."""
    side, rng = 28, np.random.default_rng(0)
    grid = np.arange(side**2).reshape(side, side)
    ends = np.concatenate([np.roll(grid, 1, axis).ravel() for axis in (0, 1)])
    problem = streamsdp.maxcut((np.tile(grid.ravel(), 2), ends, rng.choice([-1.0, 1.0], len(ends))))
    result = streamsdp.solve(problem, method="accelegrad", rank=8, max_iterations=2032)
    assert 0 <= result.bound / streamsdp.solve(problem).objective - 1 <= 2e-2


def test_the_recovered_point_keeps_improving_with_the_dual():
    problem = streamsdp.generate_completion(6)  # Just too large for the dense eigensolver.
    result = streamsdp.solve(problem, method="adangd", rank=5, tol=3e-3, max_iterations=496)
    assert result.status == "optimal"


def test_alpha_is_found_by_doubling_where_nothing_bounds_the_trace():
    dense, X, _ = regular(0)
    result = streamsdp.solve(dense.stored(), method="accelegrad", tol=1e-2, max_iterations=8000)
    assert result.status == "optimal"
    assert result.objective == pytest.approx(np.vdot(dense.C, X), abs=0.1)
    assert result.bound <= np.vdot(dense.C, X)


@pytest.mark.parametrize("recover", ["minfeas", "minobj"])
@pytest.mark.parametrize("method", ["sweep", "lagrangian"])
def test_recovery_after_any_method(method, recover):
    result = streamsdp.solve(streamsdp.maxcut(cycle(7)), method=method, recover=recover, rank=2)
    assert (result.status, result.rank) == ("optimal", 2)
    assert result.objective == pytest.approx(3.5 * (1 + np.cos(np.pi / 7)), rel=1e-3)


def test_the_papers_experiments_on_g1():
    problem = streamsdp.read(public_data("gset/G1.txt"))
    result = streamsdp.solve(problem, method="accelegrad", rank=39, max_iterations=3000)
    assert 0 <= result.bound / 12083.1976 - 1 <= 1e-3
    assert result.infeasibility <= 3e-2
    y = streamsdp.solve(problem, tol=1e-7).y
    for recover in ("minfeas", "minobj"):
        assert streamsdp.recover(problem, y, 13, recover=recover).infeasibility <= 1e-3


def functions(dense):
    return {
        "cost": aslinearoperator(dense.C),
        "measure": lambda U, V: np.tensordot(dense.A, U @ V.T),
        "adjoint": lambda y, U: np.tensordot(y, dense.A, 1) @ U,
    }


@pytest.mark.parametrize(("method", "tol"), [("auto", 1e-6), ("accelegrad", 1e-2), ("adagrad", 1e-2), ("adangd", 1e-2)])
def test_matrix_free_problems_work_with_every_general_method(method, tol):
    dense, X, _ = regular(1)
    problem = streamsdp.matrix_free(12, dense.b, **functions(dense))
    result = streamsdp.solve(problem, method=method, tol=tol, trace_bound=5.0, max_iterations=4000)
    assert result.status == "optimal"
    assert result.objective == pytest.approx(np.vdot(dense.C, X), rel=2 * tol)  # As the gap is defined.
    assert result.bound <= np.vdot(dense.C, X)
    assert np.linalg.norm(result.block(0) - X) <= 10 * tol * np.linalg.norm(X)
    assert streamsdp.check_adjoint(problem) < 1e-12


@pytest.mark.parametrize(
    ("name", "wrong", "complaint"),
    [
        ("adjoint", lambda dense: lambda y, U: 2 * np.tensordot(y, dense.A, 1) @ U, "does not match measure"),
        ("adjoint", lambda dense: lambda y, U: np.triu(np.tensordot(y, dense.A, 1)) @ U, "adjoint: is not symmetric"),
        ("measure", lambda dense: lambda U, V: np.tensordot(np.triu(dense.A), U @ V.T), "measure: is not symmetric"),
        ("cost", lambda dense: np.triu(dense.C), "cost: is not symmetric"),
        ("measure", lambda dense: lambda U, V: np.zeros(3), r"measure: returned shape \(3,\)"),
    ],
)
def test_a_wrong_oracle_is_named(name, wrong, complaint):
    dense = regular(1)[0]
    with pytest.raises(streamsdp.InputError, match=complaint):
        streamsdp.matrix_free(12, dense.b, **functions(dense) | {name: wrong(dense)})
