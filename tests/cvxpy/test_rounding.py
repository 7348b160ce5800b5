"""Rounding noise in a model's data is no constraint, and numbers that are meant to be small are no noise."""

from collections import Counter

import numpy as np
import pytest
import scipy.sparse as sp

from streamsdp import CvxpySolver

cp = pytest.importorskip("cvxpy")
rounded_models = pytest.importorskip("rounded_models")
pytestmark = pytest.mark.filterwarnings("ignore:streamsdp. The bound is conditional")
both_forms = pytest.mark.parametrize("form", ["primal", "lmi"])


def normal(rng, *shape):
    return rng.standard_normal(shape) + 1j * rng.standard_normal(shape)


def state(seed):
    U = np.linalg.qr(normal(np.random.default_rng(seed), 4, 4))[0]
    return U, U @ np.diag([0.4, 0.3, 0.2, 0.1]) @ U.conj().T


def rotation(n, seed=4):
    return np.linalg.qr(np.random.default_rng(seed).standard_normal((n, n)))[0]


def idle_row():
    rng, X = np.random.default_rng(4), cp.Variable((5, 5), PSD=True)
    Q, C = np.linalg.qr(rng.standard_normal((5, 5)))[0], np.cov(rng.standard_normal((5, 12)))
    rules = [cp.trace(X) == 1, cp.trace(Q @ X @ Q.T) == cp.trace(X)]
    return cp.Maximize(cp.trace(C @ X)), rules, np.linalg.eigvalsh(C)[-1]


def conjugated_state():
    (U, target), X = state(10), cp.Variable((4, 4), hermitian=True)
    return cp.Minimize(cp.real(cp.trace(X))), [X >> 0, target == U @ X @ U.conj().T], 1


def extension():
    X = cp.Variable((8, 8), hermitian=True)
    return cp.Maximize(cp.real(X[0, 7])), [X >> 0, cp.partial_trace(X, [4, 2], 1) == state(3)[1]], 0.2307971


def channel():
    G, J = normal(np.random.default_rng(1), 9, 3), cp.Variable((9, 9), complex=True)
    rules = [J >> 0, cp.partial_trace(J, [3, 3], 1) == np.eye(3)]
    return cp.Maximize(cp.real(cp.trace((G @ G.conj().T) @ J))), rules, 58.09078


def beamforming():
    channels, W = normal(np.random.default_rng(0), 4, 4), cp.Variable((4, 4), complex=True)
    reach = [cp.real(cp.trace(np.outer(h, h.conj()) @ W)) >= 1 for h in channels]
    return cp.Minimize(cp.real(cp.trace(W))), [W >> 0, *reach], 0.4777387


def noise(x, y):
    """Models in a vector of 3 and a scalar, with their optima."""
    Q, X, Y = rotation(3), cp.Variable((3, 3), PSD=True), cp.Variable((3, 3), symmetric=True)
    one, plane = Q @ Q.T, Q.T @ (Q @ np.diag([1.0, 1, 0]) @ Q.T) @ Q
    U = cp.Constant(state(0)[0])
    flat = np.array([[1, 0, 1e-16], [0, 1, 0], [1e-16, 0, 1e-34]])
    slight = np.array([[1, 1e-7, 0], [1e-7 + 1e-16, 1, 0], [0, 0, 1]])
    return {
        "imaginary coefficient": (cp.sum(x), [np.array([1 + 1e-17j, 2, 3 - 2e-17j]) @ x == 3, x >= 0], 1),
        "imaginary side": (y, [y == 1 + 1e-17j], 1),
        "negative zero": (cp.sum(x), [x == [1, -1e-17, 2], x >= 0], 3),
        "negative zero in a block": (cp.trace(X), [cp.diag(X) == [1, -1e-17, 2]], 3),
        "identity": (-cp.sum(x), [one @ x == x, x <= 1], -3),
        "sparse identity": (-cp.sum(x), [sp.csr_array(one) @ x == x, x <= 1], -3),
        "zero row of a projector": (-cp.sum(x), [plane @ x == [1, 1, 0], x[2] <= 5], -7),
        "repeated row": (-cp.sum(x), [x[0] == 1, one[0] @ x == 1, x <= 2], -5),
        "small entry": (cp.trace(Y), [slight == Y], 3),
        "cost of a free variable": (one[0] @ x, [x[0] >= 1], 1),
        "whole objective": (cp.trace(Q @ X @ Q.T) - cp.trace(X), [X[0, 0] == 1], 0),
        "cone": (y, [cp.SOC(cp.hstack([y, y]), cp.vstack([one @ x - x + 1, x - x]).T), x >= 0], 3**0.5),
        "Kronecker product": (-cp.sum(X), [cp.kron(one, X) == cp.kron(np.eye(3), X), cp.trace(X) == 1], -3),
        "product of constants": (-cp.sum(x), [(U @ U.H)[:3, :3] @ x == x, x <= 1], -3),
        "sum along an axis": (-cp.sum(x), [cp.sum(cp.multiply(one, cp.vstack([x] * 3)), axis=1) == x, x <= 1], -3),
        "three axes": (-cp.sum(x), [cp.reshape(one @ x - x, (1, 3, 1), order="F") == 0, x <= 1], -3),
        "quadratic form": (cp.quad_form(x, cp.psd_wrap(plane)) - 2 * x[0] - x[2], [x[2] <= 1], -2),
        "zero row of a quadratic form": (cp.quad_form(x, cp.psd_wrap(flat)) - x[2], [], -np.inf),
        "infeasible": (y, [one @ x - x == 1, y >= 0], np.inf),
        "unbounded": (cp.sum(x), [one @ x == x], -np.inf),
    }


def data(x, y):
    """The same, with small numbers that count."""
    tiny, A, X = np.array([1, 1e-20, 1e-10]), rotation(3), cp.Variable((3, 3), PSD=True)
    weights, point, B = np.array([[1, 1e-20, 1], [1, 1, 1], [1, 1, 1]]), np.array([1.0, 2, 3]), A + 1j * A.T
    return {
        "tiny row": (y + cp.sum(x), [1e-20 * y == 1e-20, x == 1], 4),
        "tiny inequality": (y + cp.sum(x), [1e-20 * y >= 1e-20, x == 1], 4),
        "tiny contradiction": (y, [1e-20 * y == 1e-20, 1e-20 * y == 2e-20, x == 1], np.inf),
        "huge contradiction": (y, [1e20 * y == 1, 1e20 * y == 2, x == 1], np.inf),
        "tiny elements": (cp.sum(x), [cp.multiply(tiny, x) == tiny * point], 6),
        "tiny diagonal": (cp.sum(x), [np.diag(tiny) @ x >= tiny * point], 6),
        "tiny dense rows": (cp.sum(x), [(tiny[:, None] * A) @ x == tiny * (A @ point)], 6),
        "tiny complex rows": (cp.sum(x), [(tiny[:, None] * B)[:2] @ x == (tiny * (B @ point))[:2]], 6),
        "tiny columns on the right": (cp.sum(x), [x @ (tiny * A) == tiny * (point @ A)], 6),
        "tiny rows with noise": (cp.sum(x), [(tiny[:, None] * (A @ A.T)) @ x == tiny * point], 6),
        "tiny row by index": (x[1], [(np.diag(tiny) @ x)[1] >= 2e-20], 2),
        "tiny sign": (x[0], [np.diag(tiny) @ x == tiny * [1, -1, 1], x >= 0], np.inf),
        "tiny weight": (cp.trace(X), [cp.multiply(weights, X) >= weights * np.diag([1, 0], 1)], 2),
        "tiny row in a block": (cp.trace(X), [cp.multiply(tiny, cp.diag(X)) == tiny * point], 6),
        "tiny side": (1e20 * y + x[0], [y == 1e-20, x == 1], 2),
        "tiny term": (x[0], [x[0] + 1e-20 * y == 2, y == 1e20], 1),
        "huge variable": (x[0], [np.array([[1, 1e-16], [0, 1]]) @ x[:2] == [2, 1e16]], 1),
        "tiny constant": (y, [1e-20 * (A @ (A.T @ x) - x) == 1e-20, 1e9 * y == 1e9], np.inf),
        "tiny cone": (cp.sum(x), [cp.norm(1e-20 * x) <= 1e-20], -(3**0.5)),
        "heavy norm": (1e16 * cp.norm(X - np.eye(3), "fro"), [cp.trace(X) <= 1.5], 1e16 * 0.75**0.5),
        "tiny square": (cp.quad_form(x, np.diag(tiny)), [x == [0, 1e10, 0]], 1),
        "tiny cost": (1e-20 * y, [], -np.inf),
        "huge bounds": (-cp.trace(X), [np.where(np.eye(3), 1, 1e20) >= X], -3),
        "small difference": (y, [(1 + 1e-9) * y - y >= 1e-9], 1),
    }


def assert_solved(objective, rules, optimum, **options):
    problem = cp.Problem(objective, rules)
    assert problem.solve(solver=CvxpySolver(**options)) == pytest.approx(optimum, rel=1e-4, abs=1e-6)
    assert problem.status in ("optimal", "infeasible", "unbounded")
    return problem


@both_forms
@pytest.mark.parametrize("model", [idle_row, conjugated_state, extension, channel, beamforming])
def test_hermitian_to_rounding_with_duals(model, form):
    problem = assert_solved(*model(), form=form)
    given = problem.get_problem_data(solver := CvxpySolver(form=form))[0]
    found = solver.solve_via_data(given, False, False, {})
    z = np.append(found["eq_dual"], found["ineq_dual"])
    assert abs(given["c"] + given["A"].T @ z).max() < 1e-4 * abs(given["c"]).max()
    assert -given["b"] @ z == pytest.approx(found["value"], rel=1e-4)
    assert abs(z).max() < 1e3


@both_forms
@pytest.mark.filterwarnings("ignore:The problem has an expression with dimension")
@pytest.mark.parametrize(
    ("cases", "name"), [(cases, name) for cases in (noise, data) for name in cases(cp.Variable(3), cp.Variable())]
)
def test_noise_is_told_from_data(cases, name, form):
    cost, rules, optimum = cases(cp.Variable(3), cp.Variable())[name]
    assert_solved(cp.Minimize(cost), rules, optimum, form=form)


@both_forms
def test_a_tiny_objective_and_a_tiny_row_have_their_solution_and_duals(form):
    X, C = cp.Variable((3, 3), PSD=True), rotation(3) @ np.diag([1, 2, 3]) @ rotation(3).T
    rule = 1e-30 * cp.trace(X) == 1e-30
    cp.Problem(cp.Minimize(1e-20 * cp.trace(C @ X)), [rule]).solve(solver=CvxpySolver(form=form))
    assert np.trace(C @ X.value) == pytest.approx(1, rel=1e-4)
    assert rule.dual_value == pytest.approx(-1e10, rel=1e-4)


@pytest.mark.parametrize("ignore_dpp", [False, True])
def test_each_value_of_a_parameter_is_judged_anew(ignore_dpp):
    x, row, solver = cp.Variable(2, nonneg=True), cp.Parameter(2, complex=True), CvxpySolver()
    problem = cp.Problem(cp.Minimize(cp.sum(x)), [row @ x == 2])
    for row.value, optimum in (([1, 2 + 1e-17j], 1), ([1, 2 + 1e-3j], 2), ([1 + 1e-17j, 4 + 3e-17j], 0.5)):
        assert problem.solve(solver=solver, ignore_dpp=ignore_dpp) == pytest.approx(optimum, rel=1e-4)


def test_only_constraints_with_a_sign_of_noise_are_compiled_again():
    X, Q = cp.Variable((5, 5), PSD=True), rotation(5)
    rules = [cp.diag(Q @ X @ Q.T) == 1, cp.trace(Q @ X @ Q.T) == cp.trace(X)]
    terms, *_ = cp.Problem(cp.Minimize(X[0, 1]), rules).get_problem_data(CvxpySolver())[0]["streamsdp_origins"]
    assert np.count_nonzero(np.diff(terms.indptr)) == 1


def test_random_models_get_the_verdict_of_clarabel_and_scs():
    verdicts = [rounded_models.judged(seed) for seed in range(40)]
    counts = Counter(verdict for verdict, _ in verdicts)
    assert counts["right"] + counts["alone"] == 40, [details for verdict, details in verdicts if verdict != "right"]
    assert counts["right"] >= 30
