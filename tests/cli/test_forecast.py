"""`info` names the method that `solve` starts with, and a budget that `solve` accepts."""

import numpy as np
import pytest
from reference import ROOT, cycle, run_json

import streamsdp
from streamsdp._cli.info import describe_problem
from streamsdp._resources import RUNTIME_BYTES, Budget, parse_size

RATINGS = np.random.default_rng(0).random((30, 20))
PROBLEMS = {
    "poses": lambda: streamsdp.generate_poses(2000),
    "maxcut": lambda: streamsdp.maxcut(cycle(900)),
    "bisection": lambda: streamsdp.bisection(cycle(900)),
    "theta": lambda: streamsdp.theta(cycle(90)),
    "completion": lambda: streamsdp.completion(RATINGS),
    "noisy completion": lambda: streamsdp.noisy_completion(RATINGS, weight=1.0),
    "phase retrieval": lambda: streamsdp.generate_phase_retrieval(8),
    "as many rows as Max-Cut": lambda: streamsdp.sdp(np.ones((2, 2)), [np.diag([1.0, 0]), 1 - np.eye(2)], [1, 1]),
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_solve_starts_with_the_method_and_within_the_memory_of_the_forecast(name, monkeypatch):
    figures = describe_problem(problem := PROBLEMS[name]())
    # As in a process of its own, which holds nothing yet.
    monkeypatch.setattr(Budget, "of", lambda memory, _=1: Budget(parse_size(memory or "8GB"), RUNTIME_BYTES))
    for memory in (None, figures["memory_minimum_bytes"], figures["memory_forecast_bytes"]):
        assert streamsdp.solve(problem, memory=memory, max_iterations=0).method == figures["method"]
    assert name != "poses" or figures["method"] == "staircase"


def test_the_forecast_for_a_file_covers_reading_it():
    figures = run_json("info", torus := ROOT / "data" / "torus.txt")
    assert run_json("solve", torus, "--memory", figures["memory_minimum_bytes"])["method"] == figures["method"]
