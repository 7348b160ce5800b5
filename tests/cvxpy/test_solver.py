"""The CVXPY adapter, against Clarabel."""

import time
import warnings

import numpy as np
import pytest
from reference import regular

from streamsdp import CvxpySolver, InputError

cp = pytest.importorskip("cvxpy")
N = 6


def symmetric(rng, n=N):
    half = rng.standard_normal((n, n))
    return half + half.T


def maxcut(rng):
    X = cp.Variable((N, N), PSD=True)
    return cp.Maximize(cp.trace(symmetric(rng) @ X) + 3), [cp.diag(X) == 1], N


def inequalities(rng):
    X, t = cp.Variable((N, N), symmetric=True), cp.Variable(2, nonneg=True)
    constraints = [X >> 0.1 * np.eye(N), cp.trace(X) + cp.sum(t) == 3, X[0, 1] >= 0.2 - t[0], X[2, 2] <= 0.15]
    return cp.Minimize(cp.trace(symmetric(rng) @ X) + t @ [5, 1]), constraints, 3


def undeclared_symmetry(rng):
    X = cp.Variable((N, N))
    return cp.Minimize(cp.trace(symmetric(rng) @ X)), [X >> 0, cp.diag(X) == 1], N


def bordered(rng):
    X, x = cp.Variable((N, N), symmetric=True), cp.Variable((N, 1))
    constraints = [cp.bmat([[np.ones((1, 1)), x.T], [x, X]]) >> 0, cp.trace(X) <= 2]
    return cp.Minimize(cp.trace(symmetric(rng) @ X) + rng.standard_normal(N) @ x[:, 0]), constraints, 2 + N


def free_variable(rng):
    X, t = cp.Variable((N, N), PSD=True), cp.Variable()
    return (cp.Minimize(cp.trace(symmetric(rng) @ X) + t), [cp.diag(X) == 1, X[0, 1] - t <= 2, X[1, 2] - t <= 2], N + 2)


def lmi(rng):
    x = cp.Variable(3)
    pencil = np.eye(N) + sum(x[k] * symmetric(rng) for k in range(3))
    return cp.Minimize(rng.standard_normal(3) @ x - 1), [pencil >> 0, x[0] + x[1] == 0.01, x[2] <= 0.05], 3


def largest_eigenvalue(rng):
    x = cp.Variable(N)
    return cp.Minimize(cp.lambda_max(symmetric(rng) + cp.diag(x))), [cp.sum(x) == 0], N + 1


def hermitian(rng):
    X, half = cp.Variable((3, 3), hermitian=True), symmetric(rng, 3) + 1j * rng.standard_normal((3, 3))
    return cp.Minimize(cp.real(cp.trace((half + half.conj().T) @ X))), [X >> 0, cp.real(cp.trace(X)) == 1], 1


def hermitian_lmi(rng):
    t, half = cp.Variable(), symmetric(rng, 3) + 1j * rng.standard_normal((3, 3))
    return cp.Minimize(t), [t * np.eye(3) >> half + half.conj().T], 1


def linear(rng):
    x = cp.Variable(4)
    return cp.Maximize(rng.random(4) @ x), [x >= 0, rng.random((2, 4)) @ x <= 1], 2


def second_order(rng):
    x = cp.Variable(3)
    return cp.Minimize(cp.norm(rng.standard_normal((5, 3)) @ x - 1)), [x[0] >= 1], 5


MODELS = [maxcut, inequalities, undeclared_symmetry, bordered, free_variable]
MODELS += [lmi, largest_eigenvalue, hermitian, hermitian_lmi, linear, second_order]


@pytest.mark.parametrize("model", MODELS)
def test_values_and_duals_agree_with_clarabel(model):
    objective, constraints, most_rows = model(np.random.default_rng(1))
    problem = cp.Problem(objective, constraints)

    def figures():
        return [
            np.array(part) for part in (*(v.value for v in problem.variables()), *(c.dual_value for c in constraints))
        ]

    optimum, expected = problem.solve(solver="CLARABEL"), figures()
    value = problem.solve(solver=CvxpySolver(time_limit=20), tol=1e-7)
    assert problem.status == "optimal"
    assert value == pytest.approx(optimum, rel=1e-5, abs=1e-5)
    assert problem.solution.opt_val == pytest.approx(value)
    assert problem.solver_stats.extra_stats.m <= most_rows
    for ours, theirs in zip(figures(), expected, strict=True):
        if model is undeclared_symmetry and ours.ndim == 2:
            ours, theirs = ours + ours.T, theirs + theirs.T
        np.testing.assert_allclose(ours, theirs, atol=3e-3)


def test_statuses_in_both_forms():
    X, x = cp.Variable((3, 3), PSD=True), cp.Variable(2)
    pencil = x[0] * np.eye(3) + np.ones((3, 3))
    for objective, constraints, status, value in (
        (cp.Minimize(X[0, 1]), [cp.trace(X) == -1], "infeasible", np.inf),
        (cp.Maximize(X[0, 0]), [X[1, 1] == 1], "unbounded", np.inf),
        (cp.Minimize(x[0]), [pencil >> 0, x[0] <= -1], "infeasible", np.inf),
        (cp.Minimize(-x[0]), [pencil >> 0], "unbounded", -np.inf),
        (cp.Minimize(x[1]), [pencil >> 0, x[0] <= -1], "infeasible", np.inf),  # Its dual is infeasible too.
        (cp.Minimize(x[0]), [], "unbounded", -np.inf),
        (cp.Minimize(0 * x[0] + 2), [], "optimal", 2),
    ):
        problem = cp.Problem(objective, constraints)
        assert (problem.solve(solver=CvxpySolver(), time_limit=20), problem.status) == (value, status)


def test_parameters_options_and_limits():
    X, C = cp.Variable((30, 30), PSD=True), cp.Parameter((30, 30))
    problem, solver = cp.Problem(cp.Minimize(cp.trace(C @ X)), [cp.trace(X) == 1]), CvxpySolver(tol=1e-3)
    for seed in range(2):
        C.value = symmetric(np.random.default_rng(seed), 30)
        assert problem.solve(solver=solver, tol=1e-6) == pytest.approx(np.linalg.eigvalsh(C.value)[0], rel=1e-5)
        assert problem.solver_stats.extra_stats.tol == 1e-6
    with pytest.warns(UserWarning, match="inaccurate"):
        problem.solve(solver=solver, max_iterations=1, warm_start=False)
    assert (problem.status, problem.solver_stats.num_iters) == ("user_limit", 1)


def test_refusals():
    x = cp.Variable()
    with pytest.raises(cp.SolverError, match="log_det"):
        cp.Problem(cp.Minimize(cp.exp(x))).solve(solver=CvxpySolver())
    with pytest.raises(cp.SolverError, match="mixed-integer"):
        cp.Problem(cp.Minimize(cp.Variable(boolean=True))).solve(solver=CvxpySolver())
    with pytest.raises(InputError, match="not convex"), warnings.catch_warnings(action="ignore"):
        saddle = cp.quad_form(cp.Variable(2), cp.psd_wrap(np.array([[1.0, 2], [2, 1]])))
        cp.Problem(cp.Minimize(saddle)).solve(solver=CvxpySolver())
    with pytest.raises(InputError, match=r"^eps: is not an option"):
        cp.Problem(cp.Minimize(x), [x >= 0]).solve(solver=CvxpySolver(), eps=1e-3)


def test_a_conditional_bound_is_shown():
    dense, X = regular(2)[0], cp.Variable((12, 12), PSD=True)
    rows = [cp.trace(A @ X) == b for A, b in zip(dense.A, dense.b, strict=True)]
    problem = cp.Problem(cp.Minimize(cp.trace(dense.C @ X)), rows)
    with pytest.warns(UserWarning, match="conditional: it holds if a solution has trace at most"):
        problem.solve(solver=CvxpySolver(method="lagrangian"))
    assert (problem.status, problem.solver_stats.extra_stats.conditional) == ("optimal", True)


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
def test_the_time_limit_covers_the_conversion(monkeypatch):
    from streamsdp._cvxpy import solving

    convert = solving.chosen_form
    monkeypatch.setattr(solving, "chosen_form", lambda *arguments: (time.sleep(0.3), convert(*arguments))[1])
    problem = cp.Problem(*maxcut(np.random.default_rng(0))[:2])
    problem.solve(solver=CvxpySolver(), time_limit=0.3)
    assert (problem.status, problem.solver_stats.num_iters) == ("user_limit", 0)


def test_the_method_has_a_name_that_cvxpy_passes_on():
    problem = cp.Problem(*maxcut(np.random.default_rng(0))[:2])
    for solver, options, method in (
        (CvxpySolver(), {"algorithm": "interior"}, "interior"),
        (CvxpySolver(algorithm="lagrangian"), {}, "lagrangian"),
        (CvxpySolver(method="interior"), {}, "interior"),
        (CvxpySolver(method="interior"), {"algorithm": "auto"}, "sweep"),
    ):
        problem.solve(solver=solver, **options)
        assert problem.solver_stats.extra_stats.method == method
    for options in ({"algorithm": "simplex"}, {"algorithm": "sweep", "method": "interior"}, {"form": "dual"}):
        with pytest.raises(InputError, match=f"^{next(iter(options))}: "):
            CvxpySolver(**options)


@pytest.mark.parametrize("size", [cp.sum_squares, lambda misfit: cp.norm(misfit, "fro")], ids=["squares", "norm"])
def test_a_warm_start_carries_over_to_new_parameters_and_a_new_solver_object(size):
    rng, X, seen = np.random.default_rng(0), cp.Variable((20, 20), PSD=True), cp.Parameter((20, 20))
    problem, seen.value = cp.Problem(cp.Minimize(size(X - seen)), [cp.diag(X) == 1]), symmetric(rng, 20)
    problem.solve(solver=CvxpySolver(tol=1e-5))
    seen.value = seen.value + 1e-3 * symmetric(rng, 20)
    warm, passes = problem.solve(solver=CvxpySolver(tol=1e-5), warm_start=True), problem.solver_stats.extra_stats.passes
    assert problem.solve(solver=CvxpySolver(tol=1e-5, method="lagrangian"), warm_start=False) == pytest.approx(
        warm, rel=1e-4
    )
    assert passes < 0.7 * problem.solver_stats.extra_stats.passes


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
def test_a_result_starts_another_model(tmp_path):
    def solved(seed, solver, **options):
        problem = cp.Problem(*maxcut(np.random.default_rng(seed))[:2])
        problem.solve(solver=solver, **options)
        return problem.variables()[0].value, problem.solver_stats.extra_stats

    X, result = solved(0, CvxpySolver())
    result.save(path := tmp_path / "result.npz")
    for solver, options, warm in (
        (CvxpySolver(), {"warm_start": result}, True),
        (CvxpySolver(warm_start=path), {}, True),
        (CvxpySolver(warm_start=result), {"warm_start": False}, False),
    ):
        assert np.allclose(solved(1, solver, max_iterations=0, **options)[0], X, atol=0.1) == warm
    with pytest.raises(InputError, match=r"^warm_start: .* belong together"):
        cp.Problem(*linear(np.random.default_rng(0))[:2]).solve(solver=CvxpySolver(), warm_start=result)
    with pytest.raises(InputError, match=r"^warm_start: is a ndarray"):
        solved(0, CvxpySolver(), warm_start=X)


def test_a_warm_start_survives_a_change_in_the_rows():
    X, weights = cp.Variable((3, 3), PSD=True), cp.Parameter((3, 3))
    problem = cp.Problem(cp.Minimize(cp.sum(X)), [cp.diag(X) == 1, cp.multiply(weights, X) >= 0])
    for weights.value, least, m in ((np.zeros((3, 3)), 0, 3), (np.ones((3, 3)), 3, 6)):
        assert problem.solve(solver=CvxpySolver()) == pytest.approx(least, abs=1e-3)
        assert problem.solver_stats.extra_stats.m == m


def test_a_short_solve_gets_more_digits_unless_a_tolerance_is_given():
    X = cp.Variable((21, 21), PSD=True)  # The sweeps close in on a ring slowly, so they stop just within the tolerance.
    problem = cp.Problem(cp.Minimize(cp.sum(X[np.arange(21), np.arange(1, 22) % 21])), [cp.diag(X) == 1])
    problem.solve(solver=CvxpySolver(tol=1e-5))
    plain = problem.solver_stats
    problem.solve(solver=CvxpySolver())
    assert problem.solver_stats.extra_stats.gap <= 1e-8 < plain.extra_stats.gap
    problem.solve(solver=CvxpySolver(max_iterations=plain.num_iters))
    assert (problem.status, problem.solver_stats.num_iters) == ("optimal", plain.num_iters)
