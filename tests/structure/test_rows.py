"""The classifier's labels, and problems that reach a fast method only through a reduction."""

import numpy as np
import pytest
from reference import Dense, random_graph, run_json, symmetric

import streamsdp
from streamsdp._runtime.session import Session

N = 40


def unit(n, *terms):
    """The row with these (i, j, value)."""
    A = np.zeros((n, n))
    for i, j, value in terms:
        A[i, j] = A[j, i] = value if i == j else value / 2
    return A


def cut_cost(n, signed=False):
    W, C = random_graph(0, N, 6, signed).toarray(), np.zeros((n, n))
    W[7] = W[:, 7] = 0  # A vertex with no edge looks like a slack.
    C[:N, :N] = (W - np.diag(W.sum(axis=1))) / 4
    return C


def diagonal(n=N):
    return [unit(n, (i, i, 1)) for i in range(N)]


def with_slacks():
    return [unit(2 * N, (i, i, 1 + i % 3), (N + i, N + i, 1)) for i in range(N)], 1.0 + np.arange(N) % 3


VARIANTS = {
    "a repeated row": lambda: Dense(cut_cost(N), np.array([*diagonal(), -3 * diagonal()[5]]), np.r_[np.ones(N), -3]),
    "the trace": lambda: Dense(cut_cost(N), np.array([np.eye(N), *diagonal()]), np.r_[N, np.ones(N)]),
    "slacks": lambda: Dense(cut_cost(2 * N), np.array(with_slacks()[0]), with_slacks()[1]),
    "caps": lambda: Dense(cut_cost(N), np.array(diagonal()), np.ones(N), -1),
    "a loose row with a slack": lambda: Dense(
        cut_cost(N + 1), np.array([*diagonal(N + 1), unit(N + 1, (0, 0, 1), (N, N, 2))]), np.r_[np.ones(N), 4]
    ),
    "an unused number": lambda: Dense(cut_cost(N + 1) + unit(N + 1, (N, N, 1)), np.array(diagonal(N + 1)), np.ones(N)),
}


@pytest.mark.parametrize("chunk", [7, 1000])
@pytest.mark.parametrize("name", VARIANTS)
def test_max_cut_in_disguise_is_swept(name, chunk):
    dense = VARIANTS[name]()
    result = streamsdp.solve(problem := dense.stored(chunk_entries=chunk), tol=1e-6)
    assert (result.status, result.method) == ("optimal", "sweep")
    assert result.objective == pytest.approx(dense.clarabel()[0], rel=3e-6)
    excess = np.tensordot(dense.A, result.factor @ result.factor.T) - dense.b
    assert np.abs(np.where(np.equal(dense.sense, -1), np.maximum(excess, 0), excess)).max() < 1e-9
    assert streamsdp.verify(problem, result, independent=True).verified


def test_the_command_forecasts_the_method_that_a_reduction_allows(tmp_path):
    VARIANTS["slacks"]().stored(tmp_path / "slacks.zarr")
    assert run_json("info", tmp_path / "slacks.zarr")["method"] == "sweep"


@pytest.mark.parametrize("method", ["lagrangian", "interior"])
@pytest.mark.parametrize("name", VARIANTS)
def test_the_general_methods_agree(name, method):
    problem = VARIANTS[name]().stored()
    result = streamsdp.solve(problem, method=method, tol=1e-6)
    assert result.status == "optimal"
    assert result.objective == pytest.approx(streamsdp.solve(problem, tol=1e-6).objective, rel=1e-5)


def test_a_cap_on_an_entry_that_costs_more_than_its_slack_is_no_equality():
    dense = Dense(cut_cost(2 * N, signed=True), np.array(with_slacks()[0]), with_slacks()[1])
    dense.C[0, 0] = 50
    result = streamsdp.solve(dense.stored(), tol=1e-6)
    assert result.method != "sweep" and result.factor[0] @ result.factor[0] < 0.1
    assert result.objective == pytest.approx(dense.clarabel()[0], rel=1e-5)


def test_a_row_that_contradicts_the_diagonal_is_no_repeat():
    dense = Dense(cut_cost(N), np.array([*diagonal(), diagonal()[5]]), np.r_[np.ones(N), 1.001])
    assert streamsdp.solve(dense.stored()).status == "infeasible"


@pytest.mark.parametrize("chunk", [1, 100])
def test_each_row_gets_its_label(chunk):
    n, rng = 10, np.random.default_rng(0)
    spheres = [unit(n, (i, i, 2)) for i in (0, 4, 7, 8)] + [unit(n, (1, 1, -1), (2, 2, -3))]
    frame, zero = [unit(n, (0, 7, 1)), unit(n, (7, 0, 5))], [unit(n, (1, 3, 1))]
    rows = [*spheres, *frame, *zero, unit(n, (4, 4, 1), (8, 8, 1)), symmetric(rng, n), np.zeros((n, n))]
    dense = Dense(symmetric(rng, n), np.array(rows), np.array([2.0, 2, 2, 2, -1, 0, 0, 0, 2, 1, 0]))
    dense.terms = [(10, 1.0, np.ones(n))]
    found = dense.stored(chunk_entries=chunk)._oracle(Session()).structure.rows
    assert found.counts._asdict() == {"sphere": 5, "frame": 2, "zero": 1, "balance": 1, "repeat": 1, "other": 1}
    assert found.frames.members.tolist() == [[0, 7]] and found.repeats.tolist() == [8]


def test_rotations_with_a_repeated_row_keep_their_method():
    rows = [unit(8, (i + a, i + b, 1)) for i in range(0, 8, 2) for a, b in ((0, 0), (0, 1), (1, 1))]
    dense = Dense(symmetric(np.random.default_rng(1), 8), np.array(rows + rows[:2]), np.array([1.0, 0, 1] * 4 + [1, 0]))
    result = streamsdp.solve(dense.stored(), tol=1e-6)
    assert (result.status, result.method) == ("optimal", "staircase")
    assert result.objective == pytest.approx(dense.clarabel()[0], rel=1e-5)
