"""The `staircase` method on each form that it takes, and under the driver's limits."""

import shutil
import threading

import cvxpy as cp
import numpy as np
import pytest
from maps import noisy_map
from reference import ROOT

import streamsdp
from streamsdp._methods.sweep.tuning import SWEEP


def block_problem(C, blocks, value=1.0, coefficient=1.0):
    """With its rows in a random order, and the reference optimum."""
    n, rows = len(C), []
    for members in blocks:
        for i, j in zip(*(np.array(members)[index] for index in np.triu_indices(len(members))), strict=True):
            A = np.zeros((n, n))
            A[i, j] = A[j, i] = coefficient
            rows.append((A, coefficient * value * (i == j)))
    rows = [rows[k] for k in np.random.default_rng(0).permutation(len(rows))]
    X = cp.Variable((n, n), PSD=True)
    fixed = [X[np.ix_(members, members)] == value * np.eye(len(members)) for members in blocks]
    optimum = cp.Problem(cp.Minimize(cp.trace(C @ X)), fixed).solve(cp.CLARABEL)
    return streamsdp.sdp(C, *map(list, zip(*rows, strict=True))), optimum


@pytest.mark.parametrize(("d", "free"), [(1, 3), (2, 0), (3, 4), (4, 0)])
def test_any_data_of_the_form(d, free):
    rng, n = np.random.default_rng(d), 5 * d + free
    C, places = rng.standard_normal((n, n)), rng.permutation(n)
    C += C.T
    C[places[:free], places[:free]] += 12
    problem, optimum = block_problem(C, places[free:].reshape(5, d), 2.5, -3.0)
    result = streamsdp.solve(problem, tol=1e-7)
    assert (result.status, result.method, result.conditional) == ("optimal", "staircase", False)
    assert result.objective == pytest.approx(optimum, rel=1e-6) and result.bound <= optimum + 1e-6


def test_a_map_that_nothing_holds_in_place_gets_a_conditional_bound():
    graph = noisy_map(6, 2, 0.1)
    problem, _ = block_problem(graph.matrix(), np.arange(18).reshape(6, 3)[:, :2])
    result = streamsdp.solve(problem, tol=1e-6)
    assert (result.status, result.method) == ("optimal", "staircase") and streamsdp.verify(problem, result).verified
    assert result.objective == pytest.approx(streamsdp.solve(graph.problem(), tol=1e-8).objective, rel=1e-5)


def test_says_why_it_does_not_apply():
    C = np.array([[0, 1, 1], [1, 0, 1], [1, 1, -1.0]])
    unbounded = streamsdp.sdp(C, [np.diag([1.0, 0, 0]), np.diag([0, 1.0, 0])], [1, 1])
    assert streamsdp.solve(unbounded).status == "unbounded"
    with pytest.raises(streamsdp.InputError, match="semidefinite on the free"):
        streamsdp.solve(unbounded, method="staircase")
    with pytest.raises(streamsdp.InputError, match="fix blocks"):
        streamsdp.solve(streamsdp.theta(([0, 1], [1, 2])), method="staircase")


@pytest.mark.parametrize("n", [1200, 1201])
def test_takes_over_from_sweeps_that_crawl(n, monkeypatch, tmp_path):
    """The bisection of a cycle is relaxed to a circle, if its length is even."""
    monkeypatch.setitem(vars(SWEEP), "crawling_sweeps", 30)
    problem, options = streamsdp.bisection((np.arange(n), (np.arange(n) + 1) % n)), {"tol": 1e-7}
    result = streamsdp.solve(problem, **options)
    assert (result.status, result.method, result.failure_probability) == ("optimal", "staircase", 0)
    assert result.objective == pytest.approx(n * np.sin(np.pi / n) ** 2, rel=1e-4)
    assert result.answer["cut_weight"] == 2 and streamsdp.verify(problem, result).verified
    streamsdp.solve(problem, **options, max_iterations=result.iterations - 2, checkpoint=tmp_path / "c")
    resumed = streamsdp.solve(problem, **options, checkpoint=tmp_path / "c")
    assert (resumed.status, resumed.method) == ("optimal", "staircase") and resumed.iterations <= result.iterations + 2


def test_a_resumed_run_is_the_same_run(tmp_path):
    problem = noisy_map(40, 3, 0.9).problem()
    whole = streamsdp.solve(problem, tol=1e-6)
    assert whole.status == "optimal" and whole.rank > 3
    for limit in (0, 2):
        assert streamsdp.solve(problem, tol=1e-6, max_iterations=limit, checkpoint=tmp_path / "c").iterations == limit
    resumed = streamsdp.solve(problem, tol=1e-6, checkpoint=tmp_path / "c")
    assert resumed.iterations == whole.iterations and (resumed.factor == whole.factor).all()
    assert streamsdp.solve(problem, tol=1e-5, warm_start=whole).iterations <= 2


def test_limits():
    problem, stop = noisy_map(40, 3, 0.9).problem(), threading.Event()
    capped, best = streamsdp.solve(problem, max_rank=3), streamsdp.solve(problem, rank=7)
    assert (capped.status, capped.rank, best.status) == ("rank_limit", 3, "optimal")
    assert capped.bound < best.objective < capped.objective and streamsdp.verify(problem, capped).verified
    stop.set()
    for status, options in {"interrupted": {"interrupt": stop}, "time_limit": {"time_limit": 0}}.items():
        result = streamsdp.solve(problem, **options)
        assert result.status == status and not result.answer["globally_optimal"]
        assert result.answer["rounded_cost"] > best.bound


def test_a_released_map_with_its_checkpoint_and_result_still_opens(tmp_path):
    folder = ROOT / "tests" / "released" / "format-3"
    problem, saved = streamsdp.open(folder / "map.h5"), streamsdp.load_result(folder / "map-result.npz")
    checkpoint = shutil.copy(folder / "staircase.ckpt", tmp_path)
    assert streamsdp.solve(problem, tol=1e-8, checkpoint=checkpoint, max_iterations=0).iterations == 1
    resumed = streamsdp.solve(problem, tol=1e-6, checkpoint=checkpoint)
    assert (resumed.status, resumed.method) == ("optimal", "staircase") and streamsdp.verify(problem, saved).verified
    assert resumed.answer["rounded_cost"] == pytest.approx(saved.answer["rounded_cost"], rel=1e-5)
