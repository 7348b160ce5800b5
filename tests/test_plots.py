"""Pictures of results."""

import dataclasses
import sys

import numpy as np
import pytest

import streamsdp
from streamsdp import InputError, OutputError, StreamsdpError, plot, sdp
from streamsdp._solver.result import history_arrays

matplotlib = pytest.importorskip("matplotlib")
pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(scope="module")
def result():
    return streamsdp.solve(streamsdp.maxcut(np.roll(np.eye(5), 1, 0) + np.roll(np.eye(5), -1, 0)))


def test_the_panels_show_the_result(result, tmp_path):
    settings = matplotlib.rcParams.copy()
    errors, primal, ranks, slack = plot(result, tmp_path / "result.png").axes
    assert (tmp_path / "result.png").read_bytes().startswith(b"\x89PNG")
    assert errors.lines[0].get_ydata()[-1] == result.gap
    assert ranks.lines[0].get_ydata()[-1] == result.rank
    assert primal.lines[0].get_ydata().sum() == pytest.approx(5)
    np.testing.assert_array_equal(slack.lines[-1].get_xydata(), result.slack_spectrum)
    assert dict.items(settings) == dict.items(matplotlib.rcParams)


def test_results_with_little_to_show(result, tmp_path):
    bare = dataclasses.replace(
        result,
        history=history_arrays([]),
        bound=None,
        slack_spectrum=np.zeros((0, 2)),
        factor=np.zeros((5, 1)),
        model=r"$\broken{$",
    )
    figure = plot(bare, tmp_path / "bare.svg")
    assert [len(axes.texts) for axes in figure.axes] == [1, 1, 1, 1]
    assert figure.get_suptitle().startswith(r"$\broken{$")
    infeasible = streamsdp.solve(sdp(np.eye(2), [np.eye(2)], [-1]), time_limit=20)
    assert plot(infeasible, tmp_path / "infeasible.pdf").get_suptitle().endswith("infeasible")


def test_refusals(result, tmp_path, monkeypatch):
    (tmp_path / "mine.png").write_text("mine")
    with pytest.raises(OutputError, match="already exists"):
        plot(result, tmp_path / "mine.png")
    with pytest.raises(InputError, match="does not tell the format"):
        plot(result, tmp_path / "picture.txt")
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    with pytest.raises(StreamsdpError, match=r"streamsdp\[plot\]"):
        plot(result, tmp_path / "picture.png")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]
