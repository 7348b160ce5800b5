"""Whole solves by the short rounds of `lagrangian`."""

import dataclasses
import itertools

import numpy as np
import pytest
import scipy.sparse as sparse
from reference import blocked, public_data, random_graph, regular, symmetric

import streamsdp
from streamsdp._methods.lagrangian import short_rounds
from streamsdp._operators import matrices


def solve(problem, **options):
    return streamsdp.solve(problem, **{"method": "lagrangian", "tol": 1e-6} | options)


def moment_relaxation(Q):
    """Of order 2, for minimising (1, x)' Q (1, x) over x in {-1, 1}^q. No row states the diagonal or the trace."""
    q = len(Q) - 1
    basis = [frozenset(part) for size in range(3) for part in itertools.combinations(range(1, q + 1), size)]
    first = {}
    pairs = [
        (first.setdefault(basis[i] ^ basis[j], (i, j)), (i, j))
        for i, j in itertools.combinations_with_replacement(range(len(basis)), 2)
    ]
    pairs = np.array([pair for pair in pairs if pair[0] != pair[1]])
    n, m = len(basis), len(pairs)
    unit = lambda i, j: sparse.coo_array(([0.5, 0.5], ([i, j], [j, i])), (n, n))  # noqa: E731
    rows = [unit(0, 0), *(unit(*one) - unit(*other) for one, other in pairs)]
    return streamsdp.sdp(np.pad(Q, (0, n - q - 1)), rows, np.eye(m + 1)[0])


@pytest.mark.parametrize(("q", "threads"), [(8, 1), (14, 2)])
def test_a_moment_relaxation_ends_at_rank_one_with_a_bound_that_assumes_nothing(q, threads):
    """The larger one has its products in float32."""
    Q = symmetric(np.random.default_rng(0), q + 1)
    signs = np.array([(1, *x) for x in itertools.product((-1, 1), repeat=q)])
    optimum = np.einsum("ki,ij,kj->k", signs, Q, signs).min()
    result = solve(problem := moment_relaxation(Q), threads=threads)
    assert (result.status, result.conditional) == ("optimal", False)
    assert result.bound <= optimum == pytest.approx(result.objective, rel=1e-5)
    weights = np.linalg.svd(result.factor, compute_uv=False) ** 2
    assert weights[0] > (1 - 1e-5) * weights.sum()
    assert (checked := streamsdp.verify(problem, result)).verified and not checked.conditional


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("dense_blocks", [True, False])
def test_blocks_slacks_and_repeated_rows_agree_with_clarabel(seed, dense_blocks, monkeypatch):
    if not dense_blocks:
        monkeypatch.setattr(matrices, "_MAX_ORDER", 3)
    dense = blocked(seed)
    result, optimum = solve(dense.stored()), dense.clarabel()[0]
    assert result.status == "optimal"
    assert result.objective == pytest.approx(optimum, rel=2e-5, abs=2e-5)
    assert result.factor.shape[0] == len(dense.C) and len(result.y) == len(dense.b)
    assert np.linalg.eigvalsh(dense.slack(result.y))[0] > -1e-5


def test_each_block_has_its_own_rank():
    parts = [regular(seed, n, m, rank)[0] for seed, n, m, rank in [(0, 14, 60, 5), (1, 10, 12, 1)]]
    C = sparse.block_diag([part.C for part in parts])
    A = [sparse.block_diag([M, 0 * parts[1].C]) for M in parts[0].A]
    A += [sparse.block_diag([0 * parts[0].C, M]) for M in parts[1].A]
    result = solve(streamsdp.sdp(C, A, np.concatenate([part.b for part in parts])), tol=1e-8)
    assert result.status == "optimal"
    assert result.factor[:14].any(axis=0).sum() >= 5 > result.factor[14:].any(axis=0).sum()


def test_a_large_cost_on_fixed_entries_does_not_cost_digits():
    """The objective is that of the small costs, and each violation counts 10,000 times."""
    n, rng = 30, np.random.default_rng(0)
    C, fixed = symmetric(rng, n), np.transpose(np.nonzero(np.triu(rng.random((n, n)) < 0.1, 1)))
    units = [
        sparse.coo_array(([0.5, 0.5], ([i, j], [j, i])), (n, n))
        for i, j in [*zip(range(n), range(n), strict=True), *fixed]
    ]
    b = np.arange(len(units)) < n
    plain = streamsdp.solve(streamsdp.sdp(C, units, b), method="interior", tol=1e-8)
    result = solve(streamsdp.sdp(C + 1e4 * sum(units[n:]).toarray(), units, b), tol=1e-5)
    assert result.status == "optimal"
    assert result.objective == pytest.approx(plain.objective, rel=3e-5)


def test_many_small_blocks_get_a_certificate_without_chance():
    graphs = [random_graph(seed, 40, 6) for seed in range(20)]
    traces = [sparse.diags_array(np.repeat(np.eye(20)[k], 40)) for k in range(20)]
    result = solve(streamsdp.sdp(sparse.block_diag(graphs), traces, np.ones(20)))
    assert (result.status, result.failure_probability) == ("optimal", 0)
    optimum = sum(np.linalg.eigvalsh(graph.toarray())[0] for graph in graphs)
    assert result.bound <= optimum == pytest.approx(result.objective, rel=1e-5)


def test_without_memory_for_them_the_long_rounds_go_on(monkeypatch):
    monkeypatch.setitem(vars(short_rounds.SHORT), "vectors", 10**12)
    monkeypatch.setattr(short_rounds.ShortRounds, "__init__", None)
    dense, X, _ = regular(0)
    assert solve(dense.stored()).objective == pytest.approx(np.vdot(dense.C, X), rel=1e-4)


def test_a_checkpoint_and_a_warm_start_go_on_where_the_rounds_were(tmp_path):
    problem, options = blocked(0).stored(), {"checkpoint": tmp_path / "state"}
    whole = solve(problem)
    assert solve(problem, max_iterations=2 * whole.iterations // 3, **options).status == "iteration_limit"
    for result in (solve(problem, **options), solve(problem, warm_start=whole)):
        assert result.status == "optimal"
        assert result.objective == pytest.approx(whole.objective, rel=1e-5)
        assert result.iterations < 2 * whole.iterations


@pytest.mark.parametrize("name", ["sdp/copo14.mat.gz", "sdp/xm93.dat-s.gz", "sdplib/truss7.dat-s"])
def test_public_problems_pass_the_second_checker(name):
    result = solve(problem := streamsdp.read(public_data(name)), tol=1e-5)
    assert streamsdp.verify(problem, result, independent=True).status == result.status == "optimal"
    spoilt = dataclasses.replace(result, y=1.01 * result.y + 0.01)
    assert streamsdp.verify(problem, spoilt, independent=True).status == "refuted"
