"""The searches that improve a rounded answer, and the claim that one is optimal."""

import itertools

import numpy as np
import pytest
import scipy.sparse as sp

import streamsdp
from streamsdp._cli.main import main
from streamsdp._models.graphs import annealing, cuts, windows
from streamsdp._runtime.session import Session

MODELS = {"maxcut": "cut", "bisection": "partition", "theta": "stable_set"}


def symmetric(n, i, j, weights=1.0):
    upper = sp.coo_array((np.broadcast_to(weights, len(i))[i != j], (i[i != j], j[i != j])), (n, n)).tocsr()
    return upper + upper.T


def expander(n, degree, seed=0):
    return symmetric(n, *np.random.default_rng(seed).integers(n, size=(2, n * degree // 2))).sign()


def grid(height, width):
    """In a random numbering. A straight cut across it has `height` edges."""
    at = np.random.default_rng(0).permutation(height * width).reshape(height, width)
    return symmetric(at.size, np.append(at[1:], at[:, 1:]), np.append(at[:-1], at[:, :-1]))


def all_signs(n):
    return 1 - 2 * (np.arange(1 << n)[:, None] >> np.arange(n) & 1)


def merit(adjacency, answer):
    """From the answer's own arrays, which must be feasible. More is better."""
    if "stable_set" in answer:
        inside = np.isin(np.arange(adjacency.shape[0]), answer["stable_set"])
        np.testing.assert_array_equal(adjacency @ inside > 0, ~inside)
        return inside.sum()
    signs = answer.get("cut", answer.get("partition")).astype(float)
    assert (adjacency.sum() - signs @ adjacency @ signs) / 4 == pytest.approx(answer["cut_weight"])
    assert "cut" in answer or abs(signs.sum()) <= 1
    return answer["cut_weight"] * (1 if "cut" in answer else -1)


@pytest.mark.parametrize("unit", [1, 3, 0.3, 1e-70, 1e70])
@pytest.mark.parametrize("model", ["maxcut", "bisection"])
def test_small_cuts_are_best_and_proven_just_where_the_bound_allows(model, unit):
    for seed in range(3):
        rng, signs = np.random.default_rng(seed), all_signs(n := 11 + seed)
        upper = np.triu(rng.integers(-1, 4, (n, n)) * (rng.random((n, n)) < 0.3), 1)
        weights = (2 * upper.sum() - 2 * ((signs @ upper) * signs).sum(axis=1)) / 4
        best = weights.max() if model == "maxcut" else weights[np.abs(signs.sum(axis=1)) <= 1].min()
        result = streamsdp.solve(getattr(streamsdp, model)(unit * (upper + upper.T)))
        assert result.answer["cut_weight"] / unit == pytest.approx(best)
        assert result.answer["proven_optimal"] == (unit in (1, 3) and abs(result.bound / unit - best) < 1)


@pytest.mark.parametrize("spins", [False, True])
def test_small_energies_are_least_and_a_proof_is_never_wrong(spins):
    claims = set()
    for seed, effort in itertools.product(range(8), (0, 1)):
        rng, x = np.random.default_rng(seed), all_signs(8) if spins else (1 + all_signs(8)) // 2
        h, J = rng.integers(-3, 4, 8), np.triu(rng.integers(-3, 4, (8, 8)), 1)
        problem = streamsdp.ising(h, J, offset=0.1) if spins else streamsdp.qubo(J + np.diag(h), offset=0.1)
        result, least = streamsdp.solve(problem, effort=effort), 0.1 + (x @ h + ((x @ J) * x).sum(axis=1)).min()
        energy, proven = result.answer["energy"], result.answer["proven_optimal"]
        assert energy == pytest.approx(least) or not (effort or proven)
        assert proven == (energy - result.bound < 1 + spins)
        claims.add(proven)
    assert claims == {False, True}


def test_a_stable_set_is_proven_only_with_whole_weights():
    cycle = ([0, 1, 2, 3, 4], [1, 2, 3, 4, 0])
    for weights, proven in ((None, True), ([6] * 5, True), ([0.5] * 5, False), ([10, 10, 10, 10, 11], False)):
        assert streamsdp.solve(streamsdp.theta(cycle, vertex_weights=weights)).answer["proven_optimal"] is proven


def test_the_table_mentions_only_a_proof_that_there_is(tmp_path, capsys):
    for weight in (1, 0.5):
        (tmp_path / "path.txt").write_text(f"3 2\n1 2 {weight}\n2 3 1\n")
        main(["solve", str(tmp_path / "path.txt")])
        assert ("proven optimal  True" in capsys.readouterr().out) == (weight == 1)


def test_a_spin_glass_on_a_strip_nears_the_optimum_of_dynamic_programming():
    rng, states, at = np.random.default_rng(0), all_signs(6), np.arange(600).reshape(100, 6)
    across, along = rng.standard_normal((100, 5)), rng.standard_normal((99, 6))
    within = (states[:, 1:] != states[:, :-1]) @ across.T
    best = within[:, 0]
    for row in range(1, 100):
        best = (best + (states[:, None] != states) @ along[row - 1]).max(axis=1) + within[:, row]
    edges = np.append(at[:, 1:], at[1:]), np.append(at[:, :-1], at[:-1]), np.append(across, along)
    assert streamsdp.solve(streamsdp.maxcut(edges), tol=1e-2).answer["cut_weight"] == pytest.approx(best.max(), 1e-3)


def test_merging_takes_the_better_side_of_each_region():
    n, rng = 12, np.random.default_rng(0)
    adjacency = symmetric(n, np.arange(n - 1), np.arange(1, n), rng.standard_normal(n - 1))
    oracle = streamsdp.maxcut(adjacency)._oracle(Session())
    for first, second in rng.choice(np.array([-1, 1], np.int8), (20, 2, n)):
        signs, differs = all_signs(n), first != second
        regions = np.append(0, np.cumsum(differs[1:] != differs[:-1]))
        flips = [np.where(differs == kind, signs[:, regions], 1) for kind in (False, True)]
        least = min(((first * each) @ adjacency * (first * each)).sum(axis=1).min() for each in flips)
        cuts._merge(oracle, first, second)
        assert first @ adjacency @ first == pytest.approx(least)


def test_a_grid_is_cut_straight_and_pieces_of_a_graph_are_shared_out():
    adjacency = grid(20, 60)
    assert merit(adjacency, streamsdp.solve(streamsdp.bisection(adjacency), max_iterations=5).answer) == -20
    pieces = sp.block_diag([grid(6, 10), grid(5, 8), grid(4, 5), sp.csr_array((41, 41))]).tocsr()
    assert merit(pieces, streamsdp.solve(streamsdp.bisection(pieces), max_iterations=5).answer) == 0


def test_the_largest_code_that_corrects_a_deletion_in_eight_bits():
    """Varshamov and Tenengolts's code has 30 words, which is known to be the most."""
    shorter = np.zeros((256, 128))
    for bit in range(8):
        words = np.arange(256)
        shorter[words, words >> bit + 1 << bit | words & (1 << bit) - 1] = 1
    adjacency = (shorter @ shorter.T > 0) & ~np.eye(256, dtype=bool)
    assert merit(adjacency, streamsdp.solve(streamsdp.theta(1.0 * adjacency), max_iterations=20).answer) == 30


@pytest.mark.parametrize("model", MODELS)
def test_effort_pays_and_threads_change_nothing_also_where_the_graph_is_streamed(model, monkeypatch):
    from streamsdp import _api, _threads

    adjacency, with_answer, first = expander(1500, 8), _api.with_answer, []
    problem = getattr(streamsdp, model)(adjacency)

    def from_one_factor(setup, result):
        first.append(result)
        return with_answer(setup, first[0])

    def answer(**options):
        return streamsdp.solve(problem, max_iterations=10, **options).answer

    monkeypatch.setattr(_api, "with_answer", from_one_factor)
    monkeypatch.setattr(_threads, "_WORK_PER_THREAD", 1)
    rounded, held = answer(effort=0), answer(effort=0.3, threads=1)
    np.testing.assert_array_equal(held[MODELS[model]], answer(effort=0.3, threads=3)[MODELS[model]])
    monkeypatch.setattr(annealing, "_PIECE_ENTRIES", 700)
    monkeypatch.setattr(windows, "_MAX_WINDOW", 5000)
    streamed = answer(effort=0.02, threads=1)
    np.testing.assert_array_equal(streamed[MODELS[model]], answer(effort=0.02, threads=3)[MODELS[model]])
    least, most = merit(adjacency, rounded), merit(adjacency, held)
    assert merit(adjacency, streamed) - least > (most - least) / 6 > 3


def test_a_window_on_a_mesh_straightens_its_cut(monkeypatch):
    adjacency = grid(20, 60)
    monkeypatch.setattr(windows, "_MAX_WINDOW", 4000)
    assert merit(adjacency, streamsdp.solve(streamsdp.bisection(adjacency), tol=1e-2, effort=0.1).answer) == -20


@pytest.mark.parametrize("model", MODELS)
def test_the_time_limit_ends_any_effort(model, monkeypatch):
    adjacency, looks = expander(300, 8), itertools.count()
    monkeypatch.setattr(Session, "must_hurry", lambda self: next(looks) > 40)
    answer = streamsdp.solve(getattr(streamsdp, model)(adjacency), max_iterations=5, effort=1e9).answer
    rounded = streamsdp.solve(getattr(streamsdp, model)(adjacency), max_iterations=5, effort=0).answer
    assert merit(adjacency, answer) >= merit(adjacency, rounded)
