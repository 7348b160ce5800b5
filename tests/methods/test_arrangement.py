"""Rows of C in a numbering of the process's own, and the preconditioned proof that runs on them."""

import numpy as np
import pytest
import scipy.sparse as sparse
from reference import random_graph
from stored import cost

import streamsdp
from streamsdp._data import arrangement, locality
from streamsdp._kernels import arranging
from streamsdp._linalg.blocks import aligned
from streamsdp._linalg.lanczos import finds_eigenvalue_below, least_eigenvalue
from streamsdp._operators import preconditioned
from streamsdp._runtime.session import Session
from streamsdp._threads import Team

N = 900


@pytest.fixture
def small_caches(monkeypatch):
    monkeypatch.setattr(locality, "_CACHED_ROWS", 100)
    monkeypatch.setattr(locality, "NEAR", 100)
    monkeypatch.setattr(preconditioned, "_ENTRIES_PER_THREAD", 1)
    monkeypatch.setattr(preconditioned, "_PIECE", 1000)
    monkeypatch.setattr("streamsdp._certificate.definite.Prover.of", lambda *_: None)


def ring_with_shortcuts(n=N, weighted=False, shuffled=True):
    rng = np.random.default_rng(0)
    rows = np.arange(n).repeat(4)
    columns = np.where(rng.random(4 * n) < 0.05, rng.integers(0, n, 4 * n), (rows + np.tile([1, 2, 3, 4], n)) % n)
    names = rng.permutation(n) if shuffled else np.arange(n)
    graph = sparse.coo_array((np.ones(4 * n), (names[rows], names[columns])), shape=(n, n)).toarray()
    graph = np.triu((graph + graph.T > 0) * (rng.standard_normal((n, n)) if weighted else 1.0), 1)
    graph[5] = graph[:, 5] = 0
    return sparse.csr_array(graph + graph.T)


def oracle_of(problem, threads=1, spare=1e9):
    (session := Session(Team(threads))).memory.allot(spare, lambda rank: 0)
    return problem._oracle(session)


@pytest.mark.parametrize(("weighted", "on_disk"), [(False, False), (True, False), (True, True)])
def test_a_shuffled_graph_gets_its_neighbours_back(weighted, on_disk, small_caches, monkeypatch):
    if on_disk:
        monkeypatch.setattr(arrangement, "_MAX_HELD", 0)
        monkeypatch.setattr(arrangement, "_LEAST_WINDOW", 1)
    problem = streamsdp.maxcut(ring_with_shortcuts(weighted=weighted))
    arranged, C = oracle_of(problem).stored.arrangement, cost(problem)
    columns, values = arranged.cost.read(0, arranged.cost.offsets[-1], {})
    copy = sparse.csr_array((np.broadcast_to(values, len(columns)), columns, arranged.cost.offsets), (N, N)).tocoo()
    np.testing.assert_array_equal(copy.toarray(), (C - np.diag(np.diag(C)))[np.ix_(arranged.indices, arranged.indices)])
    assert np.mean(abs(copy.row - copy.col) > 100) < 0.3 < 0.7 < np.mean(abs(np.subtract(*C.nonzero())) > 100)

    stored = np.random.default_rng(0).standard_normal((N, 5))
    block = aligned(N, 5)
    block[:] = stored[arranged.indices]
    arranged.publish(block)
    np.testing.assert_array_equal(block, stored)
    arranged.withdraw(block)
    np.testing.assert_array_equal(block, stored[arranged.indices])


def test_far_entries_of_the_copy_keep_their_values_and_their_side(small_caches):
    n, rng = 3 * arranging.NEAR, np.random.default_rng(0)
    graph = sparse.triu(sparse.random_array((n, n), density=8 / n, random_state=rng), 1)
    places = rng.permutation(n).astype(np.int32)
    oracle = oracle_of(streamsdp.maxcut(graph + graph.T))
    rows = arrangement._renumbered(oracle.stored.cost, oracle.session, places, places, n)
    copy = sparse.csr_array((*rows.read(0, rows.offsets[-1], {})[::-1], rows.offsets), (n, n)).tocoo()
    assert abs(4 * copy.tocsr()[places][:, places] - graph - graph.T).max() == 0
    sides = np.sign(copy.col - copy.row) * (1 + (abs(copy.col - copy.row) > arranging.NEAR))
    assert (np.diff(5 * copy.row + sides) >= 0).all() and len(set(sides)) == 4


def test_a_numbering_stays_if_it_is_good_or_hopeless_or_memory_is_short(small_caches):
    graphs = [(ring_with_shortcuts(shuffled=False), 1e9), (random_graph(0, N, 30), 1e9), (ring_with_shortcuts(), 0)]
    for graph, spare in graphs:
        assert oracle_of(streamsdp.maxcut(graph), spare=spare).stored.arrangement.indices is None


@pytest.mark.parametrize("model", ["maxcut", "bisection"])
def test_the_user_sees_nothing_of_a_new_numbering(model, small_caches, tmp_path, monkeypatch):
    problem, options = getattr(streamsdp, model)(ring_with_shortcuts()), {"tol": 1e-3, "rank": 4, "method": "sweep"}
    whole = streamsdp.solve(problem, **options)
    assert whole.status == "optimal" and whole.rank > 4
    assert np.vdot(cost(problem) @ whole.factor, whole.factor) == pytest.approx(
        whole.objective * (-1) ** problem.maximise
    )
    assert streamsdp.solve(problem, **options, warm_start=whole).iterations <= whole.iterations / 4
    saving = streamsdp.solve(problem, **options, checkpoint=tmp_path / "often", checkpoint_every=1e-3)
    np.testing.assert_array_equal(saving.factor, whole.factor)
    stopped = streamsdp.solve(problem, **options, checkpoint=tmp_path / "c", max_iterations=20)

    monkeypatch.setattr(locality, "_CACHED_ROWS", N)
    assert streamsdp.verify(problem, whole).status == "optimal"
    resumed = streamsdp.solve(problem, **options, checkpoint=tmp_path / "c", max_iterations=20)
    assert resumed.objective == pytest.approx(stopped.objective, rel=1e-9)


def with_hubs():
    graph = random_graph(2, N, 4, signed=True).tolil()
    graph[0, 1:400] = graph[1:400, 0] = 1
    return graph.tocsr()


@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize("graph", [ring_with_shortcuts, with_hubs])
def test_the_preconditioned_proof_agrees_with_dense_eigenvalues_on_both_sides(graph, threads, small_caches):
    problem = streamsdp.maxcut(graph())
    y = streamsdp.solve(problem, max_iterations=30).y
    least = np.linalg.eigvalsh(cost(problem) - np.diag(y))[0]
    Z = oracle_of(problem, threads).slack(y)
    assert Z.sparse and least < -1e-5
    for seed, share in enumerate([1e-6, 1e-2, 0.5]):
        below, above = (
            least_eigenvalue(Z, least * (1 + side * share), np.random.default_rng(seed), 10**4) for side in (1, -1)
        )
        assert least * (1 + share) <= below.lower <= least <= below.upper and below.failure_probability == 1e-9
        assert above.lower <= least <= above.upper <= least * (1 - share) + 1e-10
    assert finds_eigenvalue_below(Z, least / 2, np.random.default_rng(0), 1000)
    assert not finds_eigenvalue_below(Z, least * 1.01, np.random.default_rng(0), 1000)


@pytest.mark.parametrize("threads", [1, 3])
def test_its_stated_failure_probability_is_not_exceeded(threads, small_caches, monkeypatch):
    """One lone edge is indefinite, and the start must find it among rows of all sizes."""
    monkeypatch.setattr("streamsdp._linalg.lanczos.FAILURE_PROBABILITY", 0.2)
    graph = sparse.block_diag([with_hubs(), np.array([[0, 4.0], [4.0, 0]])]).tocsr()
    problem = streamsdp.maxcut(graph)
    C = cost(problem)
    diagonal = np.append(abs(graph).sum(axis=1)[:N] / 4, [0.99 - 1e-7] * 2)
    Z = oracle_of(problem, threads).slack(np.diag(C) - diagonal)
    false = [least_eigenvalue(Z, -0.01, np.random.default_rng(seed), 1000).lower >= -0.01 for seed in range(150)]
    assert 0 < np.mean(false) <= 0.2
