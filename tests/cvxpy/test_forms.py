"""The steps from a model to its SDP and back, judged by the optimality conditions of CVXPY's own data."""

import numpy as np
import pytest

from streamsdp import CvxpySolver

cp = pytest.importorskip("cvxpy")
MODELS = pytest.importorskip("cvxpy_models").MODELS
pytestmark = pytest.mark.filterwarnings("ignore:streamsdp. The bound is conditional", "ignore:Solution may be inacc")


def distance_from_cones(vector, cones):
    """For the rows after the equalities."""
    worst, start = -vector[: cones.nonneg].min(initial=0), cones.nonneg
    for length in cones.soc:
        worst, start = max(worst, np.linalg.norm(vector[start + 1 : start + length]) - vector[start]), start + length
    for size in cones.psd:
        block, (rows, columns) = np.zeros((size, size)), np.triu_indices(size)
        block[columns, rows] = vector[start : start + len(rows)] / np.where(rows == columns, 1, np.sqrt(2))
        worst, start = max(worst, -np.linalg.eigvalsh(block)[0]), start + len(rows)
    return worst


def errors(problem, **options):
    """The status, and the relative errors of the solution or of the proof of infeasibility."""
    data = problem.get_problem_data(solver := CvxpySolver(**options))[0]
    found = solver.solve_via_data(data, False, False, {})
    A, b, cones, x = data["A"], data["b"], data["dims"], found["primal"]
    z = np.append(found["eq_dual"], found["ineq_dual"])
    if found["status"] == "infeasible":
        z /= -(b @ z)
        return "infeasible", {"sum": abs(A.T @ z).max(), "dual": distance_from_cones(z[cones.zero :], cones)}
    s, gradient = b - A @ x, data["c"] + (data["P"] @ x if "P" in data else 0)
    return found["status"], {
        "primal": max(abs(s[: cones.zero]).max(initial=0), distance_from_cones(s[cones.zero :], cones))
        / (1 + abs(x).max()),
        "dual": distance_from_cones(z[cones.zero :], cones) / (1 + abs(z).max()),
        "stationarity": abs(gradient + A.T @ z).max() / (1 + abs(gradient).max()),
        "gap": abs(gradient @ x + b @ z) / (1 + abs(found["value"])),
    }


def random_model(rng):
    """A few of the terms and rules that the steps look for, in any combination. It is bounded, and mostly feasible."""
    n, kind = int(rng.integers(2, 5)), rng.choice(["PSD", "symmetric", "stated", "hermitian"])
    X = cp.Variable((n, n), **{} if kind == "stated" else {kind: True})
    M, x, u = cp.real(X) if kind == "hermitian" else X, cp.Variable(n), cp.Variable(n, nonneg=True)

    def data(*shape):
        return rng.standard_normal(shape).round(1)

    near = np.eye(n) + 0.2 * data(n, n)
    terms = [
        lambda: cp.trace(data(n, n) @ M) + data(n) @ x,
        lambda: cp.sum_squares(X - near),
        lambda: cp.norm(X - near, "fro"),
        lambda: cp.norm(X - near, "fro") ** 2,
        lambda: 3 * cp.norm(cp.hstack([x - 1, 2 * x + u, data(1)])) + 2,
        lambda: cp.norm(cp.hstack([2 * cp.norm(x - data(n)), cp.norm(u - 1), 0.5])),
        lambda: cp.sum(cp.multiply(rng.random((n, n)), cp.abs(X))),
        lambda: cp.max(cp.abs(M - near)),
        lambda: cp.quad_form(x - data(n), near @ near.T),
        lambda: cp.quad_form(u, np.ones((n, n))) - cp.sum(u),
        lambda: cp.sum(cp.huber(M @ data(n) - x, 0.5)),
        lambda: cp.sum_squares(cp.pos(data(n) - x)),
        lambda: cp.sum_squares(cp.multiply(rng.random((n, n)) < 0.5, M) - near),
        lambda: cp.lambda_max(cp.diag(x) - near - near.T),
        lambda: cp.quad_over_lin(x - 1, M[0, 0] + 0.1),
        lambda: cp.sum(cp.norm(M - near, axis=0)),
        lambda: cp.sum_squares(cp.abs(x - data(n))) + cp.norm(2 * cp.abs(u - data(n))),
        lambda: cp.maximum(cp.norm1(x), cp.norm(u - 1), M[0, 1]),
    ]
    rules = [
        lambda: cp.diag(M) == 1,
        lambda: cp.trace(M) == n,
        lambda: M >= 0,
        lambda: M + rng.random((n, n)) >= 0,
        lambda: cp.abs(X - np.eye(n)) <= 0.3,
        lambda: cp.sum(cp.abs(M)) <= n + 0.5,
        lambda: cp.norm(X - near, "fro") <= 1.5,
        lambda: cp.sum_squares(x + u) <= 0.5,
        lambda: x == M[0] - u,
        lambda: x[1:] == x[:-1],
        lambda: cp.hstack([cp.sum(x), 2 * cp.sum(x)]) == [1, 2],
        lambda: data(2, n) @ x <= 0.1,
        lambda: M[1:, 1:] == M[:-1, :-1],
        lambda: cp.bmat([[np.ones((1, 1)), x[None]], [x[:, None], M]]) >> 0,
        lambda: 2 * np.eye(n) - X >> 0,
        lambda: cp.SOC(u[0] + 1, x),
        lambda: x[0] >= 3 * rng.random(),
    ]
    frame = [cp.trace(M) <= 2 * n, cp.norm_inf(x) <= 2, u <= 3, X >> 0, *[X == X.T] * (kind == "stated")]
    objective = sum(terms[k]() for k in rng.choice(len(terms), rng.integers(1, 4)))
    return cp.Problem(cp.Minimize(objective), frame + [rules[k]() for k in rng.choice(len(rules), rng.integers(4))])


@pytest.mark.parametrize("seed", range(30))
def test_random_models_meet_the_optimality_conditions(seed):
    problem = random_model(np.random.default_rng(seed))
    status, missed = errors(problem, form=["primal", "lmi"][seed % 2], algorithm="interior", tol=1e-7)
    problem.solve(solver="CLARABEL")
    assert status == problem.status.removesuffix("_inaccurate")
    assert missed.pop("stationarity", 0) < 1e-3  # Under a quadratic, it goes as the root of the gap.
    assert max(missed.values()) < 1e-4, missed


@pytest.mark.parametrize("name", MODELS)
def test_everyday_models_meet_the_optimality_conditions(name):
    status, missed = errors(MODELS[name][0](8, np.random.default_rng(0)), tol=1e-6)
    assert status == "optimal"
    assert max(missed.values()) < 1e-3, missed


def sdp_of(problem, **options):
    problem.solve(solver=CvxpySolver(**options), max_iterations=0)
    return problem.solver_stats.extra_stats


N = 20
PAIRS = N * (N - 1) // 2


@pytest.mark.parametrize(
    ("name", "blocks", "m"),
    [
        ("nearest_correlation", (N,), N + N + PAIRS),
        ("correlation_by_norm", (N,), N + N + PAIRS),
        ("weighted_correlation", (N,), N + N + PAIRS),
        ("bounded_correlation", (N,), N + (N + PAIRS) + 2 * (N + PAIRS)),
        ("correlation_by_largest_change", (N, -1), N + 2 * (N + PAIRS) - 1),
        ("clusters", (N,), N + 1 + PAIRS),
        ("density_matrix", (2 * N,), 1 + N * N),
        ("intervals", (N + 1,), 1 + N),
        ("symmetric_by_constraint", (N,), N),
        ("box_quadratic", (N + 1,), 1 + N + PAIRS),
        ("sparse_component", (N, -PAIRS), 1 + PAIRS),
        ("robust_components", (2 * N, -N * N), N * N),
        ("factor_analysis", (N, -N), N + PAIRS),
    ],
)
def test_the_sdp_has_nothing_to_spare(name, blocks, m):
    result = sdp_of(MODELS[name][0](N, np.random.default_rng(0)))
    assert (result.blocks, result.m) == (blocks, m)


@pytest.mark.parametrize("name", ["symmetric_by_constraint", "theta", "bisection", "noisy_completion"])
def test_known_forms_are_swept(name):
    assert sdp_of(MODELS[name][0](N, np.random.default_rng(0))).method == "sweep"


def test_a_norm_takes_one_row_of_x_for_each_element():
    X = cp.Variable((N, N), PSD=True)
    problem = cp.Problem(cp.Minimize(cp.trace(X)), [cp.norm(X - np.ones((N, N)), "fro") <= 1])
    assert sdp_of(problem).blocks == (N, 1 + N + PAIRS)


@pytest.mark.parametrize("size", [cp.sum_squares, lambda X: cp.norm(X, "fro")], ids=["squares", "norm"])
@pytest.mark.parametrize(("bound", "fixed"), [(3, True), (1e9, False)])
def test_a_bound_on_a_norm_fixes_the_trace_of_its_block_unless_it_is_loose(size, bound, fixed):
    X = cp.Variable((4, 4), PSD=True)
    problem = cp.Problem(cp.Minimize(cp.trace(X)), [X[0, 1] == 0.5, size(X) <= bound])
    assert problem.solve(solver=CvxpySolver(form="primal")) == pytest.approx(1, abs=1e-4)
    assert (
        np.trace(problem.solver_stats.extra_stats.block(1))
        == pytest.approx(2**0.5 * (bound + (size is cp.sum_squares)), rel=1e-3)
    ) == fixed


def test_a_real_norm_in_a_complex_model_needs_no_bounds():
    result = sdp_of(MODELS["pauli_tomography"][0](4, np.random.default_rng(0)))
    assert result.blocks == (8,)


@pytest.mark.parametrize("axis", [None, 0])
@pytest.mark.parametrize("weights", [np.ones(6), np.arange(1, 7)], ids=["even", "uneven"])
def test_centring_becomes_a_price_only_where_that_is_exact(axis, weights):
    G = cp.Variable((6, 6), PSD=True)
    links = cp.diag(G)[1:] + cp.diag(G)[:-1] - 2 * cp.diag(G, 1) <= 1
    problem = cp.Problem(cp.Maximize(weights @ cp.diag(G)), [cp.sum(G, axis=axis) == 0, links])
    exact, centres = weights[0] == weights[1], 1 if axis is None else 6
    assert sdp_of(problem, form="primal").m == 5 + (0 if exact else centres)
    if exact:
        status, missed = errors(problem, tol=1e-7)
        assert status == "optimal" and max(missed.values()) < 1e-5, missed
        assert problem.solve(solver=CvxpySolver()) == pytest.approx(17.5, rel=1e-4)  # Six points in a line.


def test_repeated_rows_share_their_multiplier():
    X, cost = cp.Variable((3, 3)), np.array([[1, 2, 0], [2, 1, -1], [0, -1, 1.0]])
    problem = cp.Problem(cp.Minimize(cp.trace(cost @ X)), [X >> 0, cp.diag(X) == 1, signs := X >= 0, X == X.T])
    problem.solve(solver=CvxpySolver(), tol=1e-7)
    assert signs.dual_value[0, 1] > 1
    np.testing.assert_allclose(signs.dual_value, signs.dual_value.T)


def test_a_matrix_that_may_be_symmetric_comes_out_so():
    X = cp.Variable((3, 3))
    cp.Problem(cp.Maximize(cp.sum(X)), [X >> 0, cp.diag(X) == 1]).solve(solver=CvxpySolver())
    np.testing.assert_allclose(X.value, np.ones((3, 3)), atol=1e-3)


@pytest.mark.parametrize("scale", [1e-6, 1e6])
@pytest.mark.parametrize("size", [cp.sum_squares, lambda misfit: cp.norm(misfit, "fro")], ids=["squares", "norm"])
def test_the_units_of_a_fit_do_not_matter(size, scale):
    half, X = np.random.default_rng(0).standard_normal((8, 8)), cp.Variable((8, 8), PSD=True)
    seen = scale * (half + half.T)
    best = size(np.diag(np.minimum(np.linalg.eigvalsh(seen), 0))).value
    assert cp.Problem(cp.Minimize(size(X - seen))).solve(solver=CvxpySolver()) == pytest.approx(best, rel=1e-4, abs=0)


@pytest.mark.parametrize("noise", [0, 1e-3])
def test_a_small_norm_is_found_to_the_tolerance(noise):
    X = cp.Variable((6, 6), PSD=True)
    problem = cp.Problem(cp.Minimize(cp.norm(X - np.diag([3, 2, 1, 0, 0, -noise]), "fro")))
    assert problem.solve(solver=CvxpySolver()) == pytest.approx(noise, abs=1e-5)
    assert problem.status == "optimal"


@pytest.mark.parametrize("bound", [1e10, np.inf])
def test_loose_bounds_do_no_harm(bound):
    X, x = cp.Variable((3, 3), PSD=True), cp.Variable(3)
    misfit = cp.sum_squares(X + cp.diag(x) - np.array([[0, 1, 0], [1, -2, 0], [0, 0, 5]]))
    problem = cp.Problem(cp.Minimize(misfit + cp.trace(X)), [x >= -bound, x <= bound, cp.diag(X) <= [bound, bound, 1]])
    assert problem.solve(solver=CvxpySolver(form="primal")) == pytest.approx(1.5, abs=1e-4)


@pytest.mark.parametrize("form", ["primal", "lmi"])
def test_contradictions_survive_the_steps_with_their_proof(form):
    X, x = cp.Variable((3, 3), PSD=True), cp.Variable(2)
    for objective, rules, limits_trace in (
        (cp.trace(X), [X[0, 1] == 1, X[1, 0] == 2], False),
        (cp.sum_squares(X - 1), [cp.abs(X) <= 1, cp.trace(X) >= 4], True),
        (cp.norm(X - 1, "fro"), [cp.sum(cp.abs(X)) <= 1, X[0, 1] == 1], True),
        (x[0], [cp.norm(X + np.eye(3), "fro") <= 1], False),
        (cp.sum(x), [x[0] == x[1], x[0] - x[1] == 1], False),
    ):
        status, missed = errors(cp.Problem(cp.Minimize(objective), rules), form=form)
        assert status == "infeasible"
        assert missed["sum"] < 1e-9
        assert missed["dual"] < (1 if form == "primal" and limits_trace else 1e-6)


def test_a_point_that_misses_the_models_own_rows_is_not_optimal(monkeypatch):
    from streamsdp._cvxpy.unknowns import Unknowns

    values, X = Unknowns.values, cp.Variable((3, 3), PSD=True)
    monkeypatch.setattr(Unknowns, "values", lambda self, factor: 1.001 * values(self, factor))
    problem = cp.Problem(cp.Maximize(cp.sum(X)), [cp.diag(X) == 1])
    problem.solve(solver=CvxpySolver())
    assert problem.status == "optimal_inaccurate"


def dependent_equalities(seed):
    """A model whose optimum is known, with 65 equalities of rank 50 on free variables."""
    rng, x, X = np.random.default_rng(seed), cp.Variable(70), cp.Variable((3, 3), PSD=True)
    A = rng.standard_normal((65, 50)) @ rng.standard_normal((50, 70)) * np.exp(rng.standard_normal(70))
    b, prices = A @ rng.standard_normal(70), rng.standard_normal(65)
    problem = cp.Problem(cp.Minimize(prices @ A @ x + cp.trace(X)), [A @ x == b, X[0, 1] == A[0] @ x])
    return problem, prices @ b + 2 * abs(b[0])


@pytest.mark.parametrize("form", ["primal", "lmi"])
def test_the_rounding_in_dependent_rows_is_no_constraint(form):
    for seed in range(2):
        problem, optimum = dependent_equalities(seed)
        assert problem.solve(solver=CvxpySolver(form=form)) == pytest.approx(optimum, rel=1e-4)


def test_a_proof_that_rests_on_rounding_is_not_reported(monkeypatch):
    from streamsdp._cvxpy import elimination, noise

    monkeypatch.setattr(noise, "NOISE", 0.0)
    monkeypatch.setattr(elimination, "_MAX_ROUNDING", 0.0)
    x = cp.Variable(3)
    rows = [x[2] == x[0] + x[1], x[0] + x[1] + x[2] == 0.6, x[0] == 0.1, x[1] == 0.2]
    with pytest.raises(cp.SolverError, match="infeasible on the model's SDP"):
        cp.Problem(cp.Minimize(0), rows).solve(solver=CvxpySolver(form="primal"))
