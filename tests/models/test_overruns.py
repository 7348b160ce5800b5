"""The models keep to the limits on time and memory."""

import io
import tracemalloc

import numpy as np
import pytest

import streamsdp
from streamsdp._models.graphs import stable_sets
from streamsdp._runtime.session import Session


@pytest.mark.parametrize("passes_in_time", [0, 2])
def test_after_the_time_limit_theta_rounds_a_single_column(passes_in_time, monkeypatch):
    n, widths, marks = 3000, [], stable_sets._marks
    i = np.arange(n).repeat(4)
    j = (i + np.random.default_rng(0).integers(1, n, 4 * n)) % n

    def counted(oracle, priority, state):
        widths.append(state.shape[1])
        return marks(oracle, priority, state)

    monkeypatch.setattr(stable_sets, "_marks", counted)
    monkeypatch.setattr(Session, "must_hurry", lambda self: len(widths) >= passes_in_time)
    members = np.isin(np.arange(n), streamsdp.solve(streamsdp.theta((i, j)), max_iterations=1).answer["stable_set"])
    assert not (members[i] & members[j]).any() and members.sum() > n / 9
    assert set(widths[passes_in_time:]) == {1} and len(widths) < 16


@pytest.mark.parametrize(("line", "held"), [(b"FIX" + b" 1" * 14, 224), (b"VERTEX_SE2 1 0 0 0", 40)])
def test_repeated_records_of_a_map_are_not_held(line, held):
    peaks, counts = [], [count // held for count in (20_000_000, 40_000_000)]
    for count in counts:
        file = io.BytesIO(b"EDGE_SE2 0 1 1 0 0 1 0 0 1 0 1\n" + (line + b"\n") * count)
        tracemalloc.start()
        problem = streamsdp.read(file, format="g2o")
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        assert problem.n == 6
    assert peaks[1] - peaks[0] < held * (counts[1] - counts[0]) / 4
