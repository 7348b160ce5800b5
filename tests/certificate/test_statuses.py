"""No status is false: on problems made to deceive, and on planted ones in disguise."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from planted import disguised, judge
from reference import cycle, regular

import streamsdp
from streamsdp._methods.shared.inner import Inner

D = np.diag
X_, Y_ = D([1.0, 0]), D([0, 1.0])
GENERAL = ["auto", "lagrangian", "interior"]
CLAIMS = ("optimal", "infeasible", "unbounded")


def linear(cost, rows, b, sense="="):
    return streamsdp.sdp(D(np.array(cost, float)), [D(np.array(row, float)) for row in rows], b, sense=sense)


def with_a_loose_trace():
    rng = np.random.default_rng([0, 11])
    n, r = int(rng.integers(6, 25)), int(rng.integers(1, 4))
    m = int(rng.integers(r * (r + 1) // 2 + 2, 3 * n))
    Q = np.linalg.qr(rng.standard_normal((n, n)))[0]
    X = Q[:, :r] * rng.uniform(1, 3, r) @ Q[:, :r].T
    Z = Q[:, r:] * rng.uniform(0.5, 2, n - r) @ Q[:, r:].T
    A = rng.standard_normal((m, n, n)) * (rng.random((m, n, n)) < 0.3)
    A = A + A.transpose(0, 2, 1)
    y, b = rng.standard_normal(m), np.einsum("kij,ij->k", A, X)
    C, limit = Z + np.einsum("k,kij->ij", y, A), 10.0 ** rng.integers(5, 10)
    return float(b @ y), streamsdp.sdp(C, [*A, np.eye(n)], [*b, limit], sense=["="] * m + ["<="])


def with_a_faint_ray(seed, slope, turned):
    """A regular problem, and a direction that no row sees and whose cost is `slope`."""
    dense, X, _ = regular(seed)
    C, A = np.pad(dense.C, (0, 1)), np.pad(dense.A, ((0, 0), (0, 1), (0, 1)))
    C[-1, -1] = slope
    Q = np.linalg.qr(np.random.default_rng(seed).standard_normal(C.shape))[0] if turned else np.eye(len(C))
    return np.vdot(dense.C, X), streamsdp.sdp(Q @ C @ Q.T, list(Q @ A @ Q.T), dense.b)


#: The right outcome, the problem, and the methods that may claim nothing instead.
CASES = {
    "x >= 1 beside y <= 1e6": (1.0, lambda: linear([1, 0], [[1, 0], [0, 1]], [1, 1e6], [">=", "<="]), ()),
    "x >= 2, x <= 1 beside y <= 1e6": (
        "infeasible",
        lambda: linear([1, 0], [[1, 0], [1, 0], [0, 1]], [2, 1, 1e6], [">=", "<=", "<="]),
        (),
    ),
    "x = 2, x = 1 beside y = 1e8": ("infeasible", lambda: linear([1, 0], [[1, 0], [1, 0], [0, 1]], [2, 1, 1e8]), ()),
    "x = 0, x >= 1 beside y = 1e8": (
        "infeasible",
        lambda: linear([1, 0], [[1, 0], [1, 0], [0, 1]], [0, 1, 1e8], ["=", ">=", "="]),
        (),
    ),
    "x - y = 1, x - y = 2 at y = 1e8": (
        "infeasible",
        lambda: linear([1, 0], [[1, -1], [1, -1], [0, 1]], [1, 2, 1e8]),
        GENERAL,
    ),
    "x = z, x <= 0, z >= 1 beside x + y = 1e8": (
        "infeasible",
        lambda: linear(
            [0, 1, 0], [[1, 0, -1], [1, 0, 0], [0, 0, 1], [1, 1, 0]], [0, 0, 1, 1e8], ["=", "<=", ">=", "="]
        ),
        ("lagrangian",),
    ),
    "an entry given twice": ("infeasible", lambda: streamsdp.sdp(np.eye(2), [1 - np.eye(2)] * 2, [1, 2]), ()),
    "x = 0 beside y = 3": (3.0, lambda: linear([-1, 1], [[1, 0], [0, 1]], [0, 3]), ()),
    "x - 1e-6 y with x = 1": ("unbounded", lambda: linear([1, -1e-6], [[1, 0]], [1]), ()),
    "x - 1e-6 y with x = 1, y <= 1e6": (
        0.0,
        lambda: linear([1, -1e-6], [[1, 0], [0, 1]], [1, 1e6], ["=", "<="]),
        ("lagrangian",),
    ),
    "x - 1e-10 y = -1": (0.0, lambda: linear([1, 0], [[1, -1e-10]], [-1]), ("lagrangian",)),
    "x - 1e-14 y = -1": (0.0, lambda: linear([1, 0], [[1, -1e-14]], [-1]), ("lagrangian",)),
    "-y with x + 1e-10 y = 1": (-1e10, lambda: linear([0, -1], [[1, 1e-10]], [1]), ("lagrangian",)),
    "a free number as a difference": (2.0, lambda: linear([1, -1], [[1, -1]], [2]), ()),
    "a loose trace": (with_a_loose_trace()[0], lambda: with_a_loose_trace()[1], ()),
}


@pytest.mark.parametrize("method", GENERAL)
@pytest.mark.parametrize("name", CASES)
def test_deceptive_problems(name, method):
    right, make, excused = CASES[name]
    result = streamsdp.solve(problem := make(), method=method, tol=1e-5, threads=1, max_iterations=20_000)
    if method in excused and result.status not in CLAIMS:
        return
    assert result.status == (right if isinstance(right, str) else "optimal")
    assert isinstance(right, str) or result.objective == pytest.approx(right, rel=1e-4, abs=1e-4)
    assert streamsdp.verify(problem, result).verified


def test_fresh_probes_do_not_refute_a_proof_by_chance():
    result = streamsdp.solve(problem := CASES["an entry given twice"][1](), tol=1e-5, threads=1)
    assert all(streamsdp.verify(problem, result).verified for _ in range(50))


@pytest.mark.parametrize("method", GENERAL)
@pytest.mark.parametrize("turned", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_a_faint_ray_is_found_among_the_errors_of_y(seed, turned, method):
    result = streamsdp.solve(with_a_faint_ray(seed, -1e-7, turned)[1], method=method)
    assert result.status in (("unbounded", "stalled") if turned else ("unbounded",))
    optimum, problem = with_a_faint_ray(seed, 0.0, turned)
    level = streamsdp.solve(problem, method=method)
    assert (level.status, level.objective) == ("optimal", pytest.approx(optimum, rel=1e-3, abs=1e-3))


@settings(max_examples=60, derandomize=True, database=None, deadline=None)
@given(seed=st.integers(0, 10**6), method=st.sampled_from(GENERAL))
def test_planted_outcomes_survive_their_disguises(seed, method):
    planted = disguised(seed)
    result = streamsdp.solve(planted.problem(), method=method, max_iterations=600 if method == "lagrangian" else None)
    assert judge(planted, result) in (("right", "undecided") if method == "lagrangian" else ("right",))


@pytest.mark.parametrize("general", [False, True])
def test_entries_near_zero_can_be_met(general):
    rng = np.random.default_rng(0)
    left, right = rng.standard_normal((2, 30, 2))
    left[0], left[1], right[0] = 0, 1e-9, (left[2, 1], -left[2, 0])
    seen = np.where(rng.random((30, 30)) < 0.6, left @ right.T, np.nan)
    problem = streamsdp.completion(seen)
    if general:  # One more row, and the entries are no longer known to share a unit.
        rows, columns = np.nonzero(~np.isnan(seen))
        with streamsdp.Builder(60) as builder:
            builder.add_cost(np.arange(60), np.arange(60), 1.0)
            builder.add_entries(builder.add_constraints(seen[rows, columns]), rows, 30 + columns, 1.0)
            builder.add_entries(builder.add_constraints([1e3], sense="<="), np.arange(60), np.arange(60), 1.0)
            problem = builder.finish()
    assert streamsdp.solve(problem, tol=1e-5, method="lagrangian").status == "optimal"


def test_a_matrix_free_row_is_judged_on_its_own_scale_too():
    A = np.array([X_, X_, Y_])
    problem = streamsdp.matrix_free(
        2,
        [2, 1, 1e8],
        cost=X_,
        measure=lambda U, V: np.tensordot(A, U @ V.T),
        adjoint=lambda y, U: np.tensordot(y, A, 1) @ U,
    )
    assert streamsdp.solve(problem).status == "infeasible"


@pytest.mark.parametrize("error", [ZeroDivisionError, OverflowError, np.linalg.LinAlgError])
def test_a_breakdown_ends_as_stalled_with_the_point_so_far(monkeypatch, error):
    step, calls = Inner.lbfgs_step, []

    def failing(inner):
        if len(calls) == 20:
            raise error
        calls.append(step(inner))

    monkeypatch.setattr(Inner, "lbfgs_step", failing)
    result = streamsdp.solve(streamsdp.maxcut(cycle(101)), method="lagrangian", tol=1e-7)
    assert (result.status, result.iterations) == ("stalled", 20)
    assert result.bound > 100.9 and result.objective > 90


def test_a_state_of_nan_gives_a_finite_result_and_spares_the_checkpoint(monkeypatch, tmp_path):
    problem, step = streamsdp.maxcut(cycle(101)), Inner.lbfgs_step
    streamsdp.solve(problem, method="lagrangian", max_iterations=5, checkpoint=(path := tmp_path / "state"))
    before = path.read_bytes()
    monkeypatch.setattr(Inner, "lbfgs_step", lambda inner: (step(inner), inner.R.fill(np.nan)))
    result = streamsdp.solve(problem, method="lagrangian", checkpoint=path)
    assert (result.status, np.isfinite(result.factor).all(), path.read_bytes()) == ("stalled", True, before)


def test_an_error_in_the_users_function_is_not_taken_for_a_breakdown():
    calls = []

    def adjoint(y, U):
        calls.append(1 / (20 - len(calls)))
        return y[:, None] * U

    C = -cycle(9).toarray()
    problem = streamsdp.matrix_free(9, np.ones(9), cost=C, measure=lambda U, V: (U * V).sum(axis=1), adjoint=adjoint)
    with pytest.raises(ZeroDivisionError):
        streamsdp.solve(problem, tol=1e-8)


def entry(n, i, j):
    """The matrix whose inner product with X is X[i, j]."""
    matrix = np.zeros((n, n))
    matrix[i, j] = 0.5
    return matrix + matrix.T


@pytest.mark.parametrize("method", GENERAL)
@pytest.mark.parametrize("n", [3, 200])
def test_large_entries_that_cancel_do_not_hide_a_small_one(n, method):
    large = 1e12 * entry(n, 0, 1)  # X[0, 0] = 1000 is feasible.
    problem = streamsdp.sdp(np.zeros((n, n)), [large + entry(n, 0, 2), large, entry(n, 2, 2)], [1, 0, 1e-3])
    assert streamsdp.solve(problem, method=method, max_iterations=300).status != "infeasible"


@pytest.mark.parametrize("method", GENERAL)
def test_a_method_that_runs_away_claims_no_optimum(method):
    infeasible = streamsdp.sdp(np.zeros((2, 2)), [entry(2, 0, 0), entry(2, 0, 1)], [0, 1])
    assert streamsdp.solve(infeasible, method=method).status in ("stalled", "infeasible")
    with_a_gap = streamsdp.sdp(entry(3, 2, 2), [entry(3, 0, 0), 2 * entry(3, 0, 1) + entry(3, 2, 2)], [0, 1])
    result = streamsdp.solve(with_a_gap, method=method)
    assert result.status == "stalled" or result.objective == pytest.approx(1, abs=1e-3)


def test_huge_multipliers_that_cancel_prove_nothing(tmp_path):
    def verified(problem, X, y):
        values, vectors = np.linalg.eigh(X)
        np.savez(tmp_path / "point.npz", factor=vectors * np.sqrt(values.clip(0)), y=np.array(y))
        return streamsdp.verify(problem, tmp_path / "point.npz").verified

    # They wipe out digits of b'y; the optimum is -2.
    problem, k, off = streamsdp.sdp(2 * entry(2, 0, 1), [X_, Y_, np.eye(2)], [1, 1, 2]), 2.0**53, (1 - 5**0.5) / 2
    assert verified(problem, [[1, -1], [-1, 1]], [999, 999, -1000])
    assert not verified(problem, [[1, off], [off, 1]], [k - 1, k, -k])
    # They wipe out C, on indices where X vanishes; the optimum is -1.
    problem = linear([0, -1, 0], [[1, 1, 0], [0, 1, -1], [0, 1, -1]], [1, 0, 0])
    assert not verified(problem, D([1.0, 0, 0]), [0, 8 * k, -8 * k])


def test_a_proof_of_infeasibility_by_lanczos_counts_its_chance():
    result = streamsdp.solve(streamsdp.sdp(sp.eye_array(800), [sp.diags_array(np.linspace(1, 2, 800))], [-1]))
    assert result.status == "infeasible" and 0 < result.failure_probability < 1e-7


def test_interior_keeps_a_cap_on_the_rank():
    n = 12  # X = I is the only feasible point.
    units = [np.outer(np.eye(n)[i], np.eye(n)[j]) for i, j in zip(*np.triu_indices(n), strict=True)]
    problem = streamsdp.sdp(np.eye(n), [unit + unit.T for unit in units], [2 * np.trace(unit) for unit in units])
    assert streamsdp.solve(problem, method="interior").rank == n
    with pytest.raises(streamsdp.InputError, match="cap on the rank"):
        streamsdp.solve(problem, method="interior", max_rank=6)
    # Every X of unit diagonal is optimal, and the central path ends at the one of full rank.
    problem = streamsdp.sdp(np.eye(n) + 1e-30, [D(row) for row in np.eye(n)], np.ones(n))
    assert streamsdp.solve(problem, method="interior").rank == n
    assert streamsdp.solve(problem, method="interior", max_rank=6).rank <= 6
