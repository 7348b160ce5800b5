"""The kernels, through the oracles, against dense NumPy."""

import numpy as np
import pytest
import scipy.sparse as sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import Dense, mixed, symmetric

import streamsdp
from streamsdp import _threads
from streamsdp._problem import StoredProblem
from streamsdp._runtime.session import Session
from streamsdp._store.problem_writer import ProblemWriter
from streamsdp._threads import Team

QUICK = settings(max_examples=40, derandomize=True, database=None, deadline=None)


@pytest.fixture(autouse=True, scope="module")
def threads_for_any_size():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_threads, "_WORK_PER_THREAD", 1)
        yield


def augmented(dense, R, y, sigma, norms):
    """The augmented Lagrangian and the next multipliers, from the definition."""
    C, A = dense.whole()
    slack, penalty = dense.b - np.tensordot(A, R @ R.T), sigma / np.where(norms > 0, norms, 1)
    u = (y + penalty * slack) / (1 + penalty * dense.softness)
    u = np.where(dense.sense * u < 0, 0, u)
    return np.vdot(C, R @ R.T) + (u * slack - dense.softness * u**2 / 2 - (u - y) ** 2 / (2 * penalty)).sum(), u


def row_norms(dense):
    norms = (dense.A**2).sum(axis=(1, 2))
    for owner, weight, vector in dense.terms:
        if owner >= 0:
            norms[owner] += (weight * vector @ vector) ** 2
    return norms


def check_against_dense(oracle, dense, width, norms, seed):
    rng = np.random.default_rng(seed)
    C, A = dense.whole()
    R, D = rng.standard_normal((2, len(C), width))
    y, sigma, G = rng.standard_normal(len(A)), 0.7, np.empty_like(R)

    def close(actual, expected, tolerance=1e-10):
        np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance * (1 + np.abs(expected).max(initial=0)))

    close(oracle.cost(R), C @ R)
    close(oracle.measure(R, D), np.tensordot(A, R @ D.T))
    close(oracle.adjoint(y, R), np.tensordot(y, A, 1) @ R)
    close(y @ oracle.measure(R, D), np.vdot(oracle.adjoint(y, R), D))
    out = D.copy()
    inner = oracle.slack(y).apply(R, out, 2.0, 3.0, -1.0)
    close(out, 2 * dense.slack(y) @ R + 3 * R - D)
    close(inner, np.vdot(R, out))

    value, u = augmented(dense, R, y, sigma, norms)
    sums = oracle.gradient(R, y, sigma, 1.0, G)
    close(sums.cost + sums.value, value)
    close(G, 2 * dense.slack(u) @ R)
    step = 1e-6
    ahead, behind = (augmented(dense, R + t * D, y, sigma, norms) for t in (step, -step))
    close(np.vdot(G, D), (ahead[0] - behind[0]) / (2 * step), 1e-4)
    t = 1e-5 if np.any(dense.sense) else 0.9  # The quartic is exact until an inequality switches.
    close(
        value + oracle.line(R, D, y, sigma, 1.0) @ t ** np.arange(1, 5), augmented(dense, R + t * D, y, sigma, norms)[0]
    )

    residual = np.tensordot(A, R @ R.T) - dense.b
    squares, soft = (np.where(dense.sense * residual > 0, 0, residual**2), np.broadcast_to(dense.softness, len(A)))
    sums = oracle.evaluate(R, y, sigma, update=True)
    close(y, u)
    close(sums.violation, squares[soft == 0].sum())
    close(sums.penalty, (squares[soft > 0] / soft[soft > 0]).sum() / 2)


@QUICK
@given(
    seed=st.integers(0, 1000),
    width=st.sampled_from([1, 3, 4, 8, 13, 16, 61]),
    chunk=st.sampled_from([1, 2, 7, 40, 1 << 19]),
    threads=st.integers(1, 4),
    cache=st.sampled_from([0, 500, 10**6]),
    suffix=st.sampled_from([None, ".zarr", ".h5"]),
    equalities=st.booleans(),
)
def test_passes_match_numpy(tmp_path_factory, seed, width, chunk, threads, cache, suffix, equalities):
    dense = mixed(seed, n=6, m=7)
    dense.sense = dense.sense * (not equalities)
    path = suffix and tmp_path_factory.mktemp("store") / f"problem{suffix}"
    oracle = dense.stored(path, chunk_entries=chunk)._oracle(Session(Team(threads), cache_bytes=cache))
    check_against_dense(oracle, dense, width, row_norms(dense), seed)


def check_curvature(oracle, dense, width):
    rng = np.random.default_rng(0)
    R, y, norms = rng.standard_normal((oracle.n, width)), rng.standard_normal(oracle.m), row_norms(dense)
    penalty = 0.7 / np.where(norms > 0, norms, 1)
    squares = np.tensordot(4 * penalty / (1 + penalty * dense.softness), dense.A**2, 1)
    slack = dense.C - np.tensordot(augmented(dense, R, y, 0.7, norms)[1], dense.A, 1)
    expected = (squares - np.diag(squares.diagonal())) @ R**2, squares.diagonal(), slack.diagonal()
    for actual, part in zip(oracle.curvature(R, y, 0.7, 1.0), expected, strict=True):
        np.testing.assert_allclose(actual, part, atol=1e-10)


@pytest.mark.parametrize("chunk", [2, 7, 1 << 19])
def test_curvature_covers_constraints_longer_than_a_piece(chunk):
    dense = mixed(3, n=6, m=7)
    dense.sense = 0 * dense.sense
    oracle = dense.stored(chunk_entries=chunk)._oracle(Session(Team(1)))
    assert bool(oracle.stored.constraints.long) == (chunk < 100)
    check_curvature(oracle, dense, 4)


@pytest.mark.parametrize("chunk", [5, 300, 1 << 19])
@pytest.mark.parametrize("threads", [1, 3])
def test_single_entry_constraints_span_several_batches(chunk, threads):
    rng, n, m = np.random.default_rng(0), 20, 700
    A = np.zeros((m, n, n))
    rows, columns = rng.integers(0, n, (2, m))
    A[np.arange(m), rows, columns] = A[np.arange(m), columns, rows] = rng.uniform(1, 2, m)
    dense = Dense(np.eye(n), A, rng.standard_normal(m), terms=[(k, 0.5, rng.standard_normal(n)) for k in (0, 256, 699)])
    problem = dense.stored(chunk_entries=chunk)
    assert "constraints/offsets" not in problem._container
    check_against_dense(problem._oracle(Session(Team(threads))), dense, 8, row_norms(dense), 1)


@pytest.mark.parametrize("width", [1, 4, 7, 8, 21])
@pytest.mark.parametrize(("on_diagonal", "softness", "threads"), [(False, 0.0, 1), (False, 0.3, 3), (True, 0.0, 2)])
def test_constraints_that_are_all_alike(width, on_diagonal, softness, threads, monkeypatch):
    monkeypatch.delattr("streamsdp._kernels.constraints.constraint_pass")
    rng, n, m = np.random.default_rng(0), 12, 90
    A, rows = np.zeros((m, n, n)), rng.integers(0, n, m)
    columns = rows if on_diagonal else (rows + rng.integers(1, n, m)) % n
    A[np.arange(m), rows, columns] = A[np.arange(m), columns, rows] = -1.5
    dense = Dense(symmetric(rng, n), A, np.ones(m) if on_diagonal else rng.standard_normal(m), softness=softness)
    oracle, norms = dense.stored(chunk_entries=25)._oracle(Session(Team(threads))), row_norms(dense)
    check_against_dense(oracle, dense, width, norms, 1)
    check_curvature(oracle, dense, width)
    R, y = rng.standard_normal((n, width)), rng.standard_normal(m)
    u, values, sums = augmented(dense, R, y, 0.7, norms)[1], np.tensordot(A, R @ R.T), oracle.evaluate(R, y, 0.7)
    assert sums.step == pytest.approx((u - y) ** 2 @ norms / 0.7)
    assert sums.slackness == pytest.approx(u @ (dense.b - values - softness * u))
    assert sums.scaled_violation == pytest.approx(0 if softness else (dense.b - values) ** 2 @ (1 / norms))
    np.testing.assert_allclose(np.concatenate([batch.measure(R) for batch in oracle.data.row_batches()]), values)
    assert oracle.for_rays().evaluate(R).violation == pytest.approx(values @ values)


@pytest.mark.parametrize("alike", [False, True])
@pytest.mark.parametrize("rows_in_use", [40, 9000])
def test_passes_over_blocks_too_large_for_the_cache(rows_in_use, alike):
    """These prefetch; and where a row has a long run of entries, they keep its sum in a register."""
    rng, n, m = np.random.default_rng(0), 9000, 3000
    rows, columns = np.sort(rng.integers(rows_in_use, size=m)), rng.integers(n, size=m)
    columns[rows == columns] = n - 1 - rows[rows == columns]
    if not alike:
        columns[::7] = rows[::7]
    with ProblemWriter(n) as writer:
        writer.add_entries(np.arange(m), rows, columns, 1.0)
        writer.add_rhs(np.ones(m))
        oracle = StoredProblem(writer.commit())._oracle(Session())
    U, y = rng.standard_normal((n, 13)), rng.standard_normal(m)
    half = sparse.csr_array((y / 2, (rows, columns)), (n, n))
    np.testing.assert_allclose(oracle.adjoint(y, U), (half + half.T) @ U, atol=1e-12)
    np.testing.assert_allclose(oracle.measure(U, U), (U[rows] * U[columns]).sum(axis=1), atol=1e-12)


def test_matrix_free_passes_match_numpy():
    dense = mixed(3)
    dense.sense, dense.softness = 0, 0.0
    C, A = dense.whole()
    problem = streamsdp.matrix_free(
        len(C),
        dense.b,
        cost=C,
        measure=lambda U, V: np.tensordot(A, U @ V.T),
        adjoint=lambda y, U: np.tensordot(y, A, 1) @ U,
    )
    oracle = problem._oracle(Session())
    check_against_dense(oracle, dense, 5, oracle.data.norms, 2)


@pytest.mark.parametrize(
    ("diagonals", "b", "sense", "expected"),
    [
        ([[1, 0, 0], [0, 2, 0], [0, 0, -1]], [1, 4, -3], 0, 6),
        ([[1, 1, 1]], [5], -1, 5),
        ([[1, 2, 4]], [8], 0, 8),
        ([[1, 1, 0], [0, 0, 1]], [1, 1], 0, 2),
        ([[1, 1, 1]], [5], 1, None),
        ([[1, 1, -1]], [5], 0, None),
        ([[1, 1, 0]], [5], 0, None),
    ],
)
@pytest.mark.parametrize("chunk", [1, 100])
def test_implied_trace_bound(diagonals, b, sense, expected, chunk):
    dense = Dense(
        symmetric(np.random.default_rng(0), 3),
        np.array([np.diag(d) for d in diagonals], float),
        np.array(b, float),
        sense,
    )
    assert dense.stored(chunk_entries=chunk)._oracle(Session()).facts.trace_bound == expected
