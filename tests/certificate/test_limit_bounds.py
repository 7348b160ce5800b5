"""What a run reports when it ends short of the tolerance, and the warning about rows of rounding noise."""

import dataclasses
import logging

import numpy as np
import pytest
from reference import Dense, maxcut_slack, random_graph, regular

import streamsdp
from streamsdp._certificate.certifier import Certifier

LIMITS = [{"time_limit": 0}, {"max_iterations": 0}, {"max_iterations": 2}]


@pytest.mark.parametrize("limit", LIMITS)
@pytest.mark.parametrize("method", ["sweep", "lagrangian", "accelegrad"])
def test_the_bound_on_a_cut_is_at_most_the_weight_of_all_edges(method, limit):
    graph = random_graph(0, 300, 4).tolil()
    graph[0, 1:] = graph[1:, 0] = 1  # A hub makes the bound of one eigenvalue very loose.
    problem = streamsdp.maxcut(graph := graph.tocsr())
    result = streamsdp.solve(problem, method=method, **limit)
    assert result.status != "optimal" and not result.conditional
    assert result.bound <= graph.sum() / 2 * (1 + 1e-12)
    least = min(np.linalg.eigvalsh(maxcut_slack(graph, result.y))[0], 0)
    assert -(result.y.sum() + 300 * least) <= result.bound * (1 + 1e-12)
    assert streamsdp.verify(problem, result).verified


@pytest.mark.parametrize("limit", LIMITS)
def test_a_feasibility_problem_has_the_bound_zero(limit):
    dense, _, _ = regular(0)
    result = streamsdp.solve(problem := Dense(0 * dense.C, dense.A, dense.b).stored(), **limit)
    assert result.bound == 0 and not result.conditional
    assert streamsdp.verify(problem, result).verified


def test_a_definite_cost_whose_discs_do_not_show_it_has_the_bound_of_zero():
    dense, _, _ = regular(1)
    result = streamsdp.solve(Dense(np.ones((12, 12)) + np.eye(12), dense.A, dense.b).stored(), max_iterations=1)
    assert result.bound >= 0 and not result.conditional


def test_theta_is_at_most_the_number_of_vertices():
    result = streamsdp.solve(streamsdp.theta(random_graph(1, 50, 4)), time_limit=0)
    assert result.bound == pytest.approx(50, rel=1e-12)


def test_an_earlier_bound_outlasts_a_last_check_that_finds_none(monkeypatch):
    problem, bounds, checked = streamsdp.maxcut(random_graph(2, 200, 6)), [], Certifier.dual

    def only_once(*arguments, **options):
        if not bounds:
            bounds.append(dual := checked(*arguments, **options))
            return dual

    monkeypatch.setattr(Certifier, "dual", only_once)
    monkeypatch.setattr(Certifier, "error", lambda *_: 1.0)
    result = streamsdp.solve(problem, max_iterations=300)
    assert result.bound == -bounds[0].bound
    monkeypatch.undo()
    assert streamsdp.verify(problem, result).verified


@pytest.mark.parametrize(
    ("row", "rhs", "status", "warns"),
    [
        (1e-17 * np.diag([1.0, 0]), 0.0, "optimal", True),
        (1e-17 * np.diag([1.0, 0]), 0.3e-17, "optimal", True),
        (np.zeros((2, 2)), 1e-18, "infeasible", True),
        (np.zeros((2, 2)), 1.0, "infeasible", False),
        (1e-9 * np.diag([1.0, 0]), 0.0, "optimal", False),
    ],
)
def test_a_status_that_rests_on_rounding_noise_gets_a_warning(row, rhs, status, warns, caplog):
    with caplog.at_level(logging.WARNING, "streamsdp"):
        result = streamsdp.solve(streamsdp.sdp(np.diag([1.0, 2]), [np.eye(2), row], [1.0, rhs]))
    assert result.status == status
    assert ("rounding level" in caplog.text) == ("rounding level" in result.message) == warns


def test_rows_that_are_all_tiny_get_no_warning():
    result = streamsdp.solve(streamsdp.sdp(np.diag([1.0, 2]), [1e-20 * np.eye(2)], [1e-20]))
    assert result.status == "optimal" and "rounding level" not in result.message


@pytest.mark.parametrize("suffix", [".npz", ".zarr", ".h5"])
def test_a_warm_start_goes_on_from_the_methods_own_y(suffix, tmp_path):
    dense, _, _ = regular(3)
    problem = Dense(np.diag([0.0] + [1] * 11), dense.A, dense.b).stored()
    result = streamsdp.solve(problem, method="lagrangian", max_iterations=8)
    assert result.bound == 0 and not result.y.any()
    result.save(path := tmp_path / f"result{suffix}")
    assert streamsdp.verify(problem, path).verified
    starts = (result, path, streamsdp.load_result(path), dataclasses.replace(result, _last_y=None))
    *same, without = (
        streamsdp.solve(problem, method="lagrangian", warm_start=each, max_iterations=1).objective for each in starts
    )
    assert len(set(same)) == 1 and without not in same
