"""Recovery and the paper's method under limits, callbacks and checkpoints."""

import threading

import numpy as np
import pytest
from reference import maxcut_slack, random_graph, run_json

import streamsdp
from streamsdp import StoreError, recover, solve
from streamsdp._limits import Clock

N = 900


@pytest.fixture(scope="module")
def solved():
    problem = streamsdp.maxcut(graph := random_graph(0, N, 16))
    return graph, problem, solve(problem, tol=1e-9, effort=0)


def test_a_callback_sees_both_stages_and_a_checkpoint_goes_on_from_either(solved, tmp_path):
    _, problem, dual = solved
    options, seen = {"rank": 20, "tol": 1e-3, "effort": 0}, []
    whole = recover(problem, dual.y, callback=seen.append, **options)
    rounds = sum(entry.infeasibility is None for entry in seen)
    assert whole.status == "optimal" and 2 < rounds < whole.iterations == len(seen) - 1
    for stop in (rounds - 1, rounds + 10):
        saved, later = options | {"checkpoint": tmp_path / f"state-{stop}"}, []
        cut = recover(problem, dual.y, callback=lambda now, stop=stop: now.iteration >= stop, **saved)
        assert cut.status == "interrupted" and cut.factor.any()
        resumed = recover(problem, dual.y, callback=later.append, **saved)
        assert resumed.status == "optimal" and later[0].iteration > stop
        assert resumed.objective == pytest.approx(whole.objective, rel=1e-4)
        assert (later[0].infeasibility is None) == (stop < rounds)


def test_the_checkpoint_of_another_y_is_only_a_guess(solved, tmp_path):
    _, problem, dual = solved
    options = {"rank": 20, "tol": 1e-3, "effort": 0, "checkpoint": tmp_path / "state"}
    assert (
        recover(problem, np.zeros(N), callback=lambda now: now.infeasibility is not None, **options).status != "optimal"
    )
    assert recover(problem, dual.y, **options).status == "optimal"


def test_solve_and_recover_refuse_each_other_s_checkpoints(solved, tmp_path):
    _, problem, dual = solved
    solve(problem, max_iterations=1, checkpoint=tmp_path / "solve")
    recover(problem, dual.y, 4, checkpoint=tmp_path / "recover", callback=lambda now: True)
    with pytest.raises(StoreError, match="checkpoint of solve"):
        recover(problem, dual.y, 4, checkpoint=tmp_path / "solve")
    with pytest.raises(StoreError, match="checkpoint of recover"):
        solve(problem, checkpoint=tmp_path / "recover")


@pytest.fixture
def ticking(monkeypatch):
    """A clock on which each pass takes a second."""
    from streamsdp._runtime.session import Session

    passes, data_pass = [], Session.data_pass
    monkeypatch.setattr(Session, "data_pass", lambda *given, **named: passes.append(1) or data_pass(*given, **named))
    monkeypatch.setattr(Clock, "seconds", property(lambda clock: len(passes)))


def assert_is_a_bound(graph, result):
    assert result.bound >= -result.y.sum() - N * np.linalg.eigvalsh(maxcut_slack(graph, result.y))[0] - 1e-9


def test_a_time_limit_leaves_time_for_x_and_the_bound(solved, ticking):
    graph, problem, dual = solved
    result = recover(problem, dual.y, 20, tol=1e-7, time_limit=300, effort=0)
    assert result.status == "time_limit" and result.passes <= 310
    assert result.infeasibility < 0.3 and result.bound < 1.01 * dual.objective
    assert_is_a_bound(graph, result)


@pytest.mark.parametrize("rank", [8, None])
def test_the_paper_s_method_has_x_and_a_bound_at_a_time_limit(solved, ticking, rank):
    graph, problem, dual = solved
    result = solve(problem, method="accelegrad", rank=rank, time_limit=1500, effort=0)
    assert result.status == "time_limit" and result.passes <= 1510
    assert result.objective > 0.6 * dual.objective and result.bound < 1.05 * dual.objective
    assert_is_a_bound(graph, result)


def test_the_paper_s_method_has_an_x_when_it_is_interrupted(solved):
    _, problem, dual = solved
    event = threading.Event()
    result = solve(
        problem, method="accelegrad", interrupt=event, callback=lambda now: now.iteration == 9 and event.set()
    )
    assert result.status == "interrupted" and result.objective > 0.8 * dual.objective


def test_a_wide_block_reaches_the_paper_s_accuracy_and_resumes(solved, tmp_path):
    _, problem, dual = solved
    options = {"method": "accelegrad", "rank": 128, "threads": 1, "effort": 0}
    whole = solve(problem, max_iterations=240, **options)
    assert whole.gap < 2e-3 and whole.infeasibility < 0.1 and whole.bound >= dual.objective
    solve(problem, max_iterations=100, checkpoint=tmp_path / "state", **options)
    assert (tmp_path / "state").exists()
    np.testing.assert_array_equal(
        solve(problem, max_iterations=240, checkpoint=tmp_path / "state", **options).y, whole.y
    )


def test_the_command_takes_a_limit_and_a_checkpoint(solved, tmp_path):
    graph, _, dual = solved
    streamsdp.maxcut(graph, store=(store := tmp_path / "graph.h5"))
    np.save(y := tmp_path / "y.npy", dual.y)
    words = ("recover", store, y, "--rank", 20, "--tol", 1e-3, "--checkpoint", tmp_path / "state")
    assert run_json(*words, "--time-limit", 0, code=3)["status"] == "time_limit"
    assert run_json(*words)["status"] == "optimal"
