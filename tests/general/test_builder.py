"""`Builder` and `sdp`, against dense NumPy and against Clarabel."""

import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.linalg import block_diag

import streamsdp
from streamsdp import Builder, InputError, LowRank, OutputError, sdp
from streamsdp._resources import Budget
from streamsdp._runtime.session import Session


def random_matrix(rng, blocks):
    """One matrix, as `sdp` takes it by blocks, and dense."""
    parts, dense = [], []
    for size in blocks:
        if size < 0:
            parts.append(rng.standard_normal(-size))
            dense.append(np.diag(parts[-1]))
            continue
        half = rng.standard_normal((size, size)) * (rng.random((size, size)) < 0.4)
        vectors, weights, matrix = rng.standard_normal((size, 2)), rng.standard_normal(2), half + half.T
        terms = vectors * weights @ vectors.T
        choices = [
            (matrix, matrix),
            (sp.csr_array(matrix), matrix),
            (LowRank(vectors, weights=weights), terms),
            (LowRank(vectors, weights=weights, sparse=sp.coo_matrix(matrix)), matrix + terms),
            (None, 0 * matrix),
        ]
        part, whole = choices[rng.integers(len(choices))]
        parts.append(part)
        dense.append(whole)
    return parts, block_diag(*dense)


@pytest.mark.parametrize("seed", range(12))
def test_random_problems_agree_with_clarabel(seed):
    cp = pytest.importorskip("cvxpy")
    rng = np.random.default_rng(seed)
    blocks = [[8], [5, -3, 4], [-2, 6, 1]][seed % 3]
    n, m, sign = sum(map(abs, blocks)), 9, (-1) ** seed
    (C, dense_C), *rows = (random_matrix(rng, blocks) for _ in range(m + 1))
    A, dense_A = [row[0] for row in rows] + [sp.eye_array(n)], [row[1] for row in rows] + [np.eye(n)]
    sense = [*rng.choice(["=", "<=", ">="], m), "<="]
    penalty = [*np.where(rng.random(m) < 0.4, rng.uniform(0.5, 5, m), np.inf), None]
    b = np.array([np.trace(matrix) for matrix in dense_A]) + np.append(np.zeros(m), n)

    X = cp.Variable((n, n), PSD=True)
    objective, constraints = sign * (cp.trace(dense_C @ X) + 2.5), []
    for matrix, rhs, kind, weight in zip(dense_A, b, sense, penalty, strict=True):
        excess = cp.trace(matrix @ X) - rhs
        if weight in (None, np.inf):
            constraints.append({"=": excess == 0, "<=": excess <= 0, ">=": excess >= 0}[kind])
        else:
            objective += weight / 2 * cp.square({"=": excess, "<=": cp.pos(excess), ">=": cp.neg(excess)}[kind])
    optimum = sign * cp.Problem(cp.Minimize(objective), constraints).solve(solver="CLARABEL")

    problem = sdp(C, A, b, sense=sense, penalty=penalty, blocks=blocks, maximise=sign < 0, offset=2.5)
    result = streamsdp.solve(problem, tol=1e-6, time_limit=20)
    assert result.status == "optimal"
    assert result.objective == pytest.approx(optimum, rel=2e-5, abs=2e-5)
    assert sign * result.bound <= sign * optimum + 1e-6 * (1 + abs(optimum))


def test_terms_add_up_in_any_order_and_beyond_memory(tmp_path):
    rng, n, m, batch = np.random.default_rng(0), 700, 3000, 50_000
    U = rng.standard_normal((n, 2))
    cost, measured = 0.0, np.zeros(m)
    memory = Budget.of(None).reserved + 62_000_000
    tracemalloc.start()
    with Builder(n, store=tmp_path / "p.zarr", memory=memory, scratch=tmp_path) as builder:
        assert builder.add_constraints(np.ones(m)).tolist() == list(range(m))
        values = np.empty(batch)  # Reused, as a careful caller would.
        for _ in range(40):
            (rows, columns), owners = rng.integers(n, size=(2, batch)), rng.integers(-m, m, batch).clip(0)
            rng.standard_normal(out=values)
            builder.add_cost(rows, columns, values)
            builder.add_entries(owners, rows, columns, values)
            terms = values * (U[rows] * U[columns]).sum(axis=1)
            cost, measured = cost + terms.sum(), measured + np.bincount(owners, terms, m)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 62_000_000  # The entries alone take 112 MB.
    oracle = streamsdp.open(tmp_path / "p.zarr")._oracle(Session())
    assert np.vdot(U, oracle.cost(U)) == pytest.approx(cost)
    np.testing.assert_allclose(oracle.measure(U, U), measured, atol=1e-8)
    assert [path.name for path in tmp_path.iterdir()] == ["p.zarr"]


def test_both_ways_and_all_forms_of_a_matrix_give_one_problem():
    C = np.array([[1.0, 2, 0], [2, 0, 0], [0, 0, 3]])
    with Builder([2, -1]) as builder:
        builder.add_cost([0, 1, 0], [0, 0, 0], [1, 4, 3], block=[0, 0, 1])
        builder.add_entries(builder.add_constraints(1.0), range(3), range(3), 1)
    forms = (C, C.tolist(), sp.csc_array(C), [C[:2, :2], [3]], [[[1, 2], [2, 0]], 3])
    prints = {sdp(form, [np.eye(3)], [1], blocks=[2, -1]).fingerprint for form in forms}
    assert prints == {builder.finish().fingerprint}


@pytest.mark.parametrize(
    ("A", "b", "optimum"),
    [([], [], 0), ([None, np.eye(2)], [0, 1], 1), ([np.eye(2), 2 * np.eye(2), np.eye(2)], [1, 2, 1], 1)],
    ids=["no rows", "empty row", "dependent rows"],
)
def test_degenerate_constraints(A, b, optimum):
    result = streamsdp.solve(sdp(np.diag([1.0, 2]), A, b), tol=1e-6, time_limit=20)
    assert result.status == "optimal"
    assert result.objective == pytest.approx(optimum, abs=1e-5)


I2 = np.eye(2)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"C": np.ones((2, 3))}, "C: has shape"),
        ({"C": [[1, 2], [3]]}, "C: is not an array"),
        ({"C": [[1, 2], [3, 4]]}, "C: is not symmetric"),
        ({"C": I2 * 1j}, "C: is not Hermitian"),
        ({"C": "text"}, "C: has shape"),
        ({"C": [I2, I2]}, "C: is a list of matrices"),
        ({"A": [sp.csr_array([[0, 1e-20], [0, 0]])]}, r"A\[0\]: is not symmetric"),
        ({"A": [sp.csr_array(I2 * np.nan)]}, r"A\[0\]: holds NaN"),
        ({"A": [np.eye(3)]}, r"A\[0\]: has shape"),
        ({"A": I2}, "A: is not a list"),
        ({"A": [LowRank([1, np.inf])]}, r"A\[0\].vectors: holds NaN"),
        ({"A": [LowRank([1, 1, 1])]}, r"A\[0\].vectors: has shape"),
        ({"A": [LowRank([1, 1], weights=[1, 2])]}, r"A\[0\].weights: has shape"),
        ({"A": [LowRank([1, 1])], "blocks": [1, 1]}, r"A\[0\].vectors: .* outside the blocks"),
        ({"C": np.ones((2, 2)), "blocks": [-2]}, "C: .* off the diagonal"),
        ({"C": [1, 2, 3], "blocks": [1, 1]}, "C: is a list of 3"),
        ({"b": [1, 2]}, "b: has 2 numbers"),
        ({"b": [np.nan]}, "b: holds NaN"),
        ({"sense": "<"}, "sense: '<' is unknown"),
        ({"sense": ["=", "="]}, "sense: has shape"),
        ({"penalty": 0}, "penalty: "),
        ({"penalty": np.nan}, "penalty: "),
        ({"blocks": [2, 0]}, "blocks: "),
        ({"blocks": [2**40]}, "blocks: .* limit"),
        ({"offset": np.inf}, "offset: "),
        ({"maximise": "no"}, "maximise: "),
    ],
)
def test_sdp_names_the_faulty_argument(change, message, tmp_path):
    with pytest.raises(InputError, match=f"^{message}"):
        sdp(**{"C": I2, "A": [I2], "b": [1]} | change, store=tmp_path / "p.h5")
    assert not list(tmp_path.iterdir())


def test_a_refused_batch_adds_nothing():
    with Builder([2, -2]) as builder:
        builder.add_constraints([1.0])
        for call, message in (
            (lambda: builder.add_cost([0, 0], [0, 4], 1), "columns: the index 4 at position 1"),
            (lambda: builder.add_cost([0, 0], [0, 2], 1), "outside the blocks"),
            (lambda: builder.add_cost(0, 1, 1, block=1), "off the diagonal"),
            (lambda: builder.add_cost(0, 0, 1, block=2), "block: "),
            (lambda: builder.add_cost([0.5], [0], 1), "rows: has type"),
            (lambda: builder.add_cost([0, 1], [0, 1], [1, 2, 3]), "have the shapes"),
            (lambda: builder.add_entries([0, 1], 0, 0, 1), "constraints: 1 is none"),
            (lambda: builder.add_low_rank([1, 1], block=0, constraint=-1), "constraint: -1 is none"),
            (lambda: builder.add_constraints([1, 2], sense="?"), "sense: "),
        ):
            with pytest.raises(InputError, match=message):
                call()
    assert builder.finish().fingerprint == sdp(None, [None], [1], blocks=[2, -2]).fingerprint
    with pytest.raises(InputError, match="is finished"):
        builder.add_cost(0, 0, 1)


def test_failure_leaves_nothing_and_nothing_is_overwritten(tmp_path):
    store = tmp_path / "p.zarr"
    with pytest.raises(KeyError), Builder(2, store=store) as builder:
        builder.add_constraints(np.arange(600_000.0))
        raise KeyError
    with pytest.raises(InputError, match="overflows"), Builder(2, store=store) as builder:
        builder.add_cost([0, 0], [0, 0], 1e308)
    assert not list(tmp_path.iterdir())
    sdp(I2, [], [], store=store)
    with pytest.raises(OutputError, match="already exists"):
        Builder(3, store=store)
    assert streamsdp.open(store).n == 2
