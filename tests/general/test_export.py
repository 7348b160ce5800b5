import shutil
import subprocess
from types import SimpleNamespace

import numpy as np
import pytest
from stored import INPUTS, array, dense

from streamsdp import bisection, export, export_solution, generate_completion, maxcut, read, sdp, theta
from streamsdp._errors import InputError, MemoryBudgetError, OutputError
from streamsdp._general import export as export_module
from streamsdp._problem import StoredProblem
from streamsdp._store.problem_writer import AT_LEAST, AT_MOST, COST, EQUAL, ProblemWriter

PATH = ([0, 1, 2, 3], [1, 2, 3, 4], [1 / 3, -1e-300, 2.5e17, 7])


def general(softness=0.0, offset=0.0):
    """Inequalities of both kinds, and terms that overlap sparse entries."""
    with ProblemWriter(3, chunk_entries=2) as writer:
        writer.add_cost_diagonal(np.array([2.0, 3, 4]))
        writer.add_cost(np.array([0, 1]), np.array([1, 0]), 0.5)
        writer.add_entries(
            np.array([0, 0, 1, 2]), np.array([0, 2, 1, 2]), np.array([0, 1, 1, 2]), np.array([1, 0.5, 1, 1])
        )
        writer.add_rhs(np.array([1.0, 9, 1]), np.array([AT_LEAST, AT_MOST, EQUAL]), softness)
        writer.add_lowrank(
            np.array([1, COST, 1]), np.array([1, -0.25, 2]), np.array([[1.0, 1, 0], [1, 2, 1], [0, 1, 1]])
        )
        return StoredProblem(writer.commit(offset=offset))


def read_solution(path, sizes):
    first, *lines = path.read_text().splitlines()
    starts = np.cumsum([0, *map(abs, sizes)])
    matrices = np.zeros((2, starts[-1], starts[-1]))
    for k, block, i, j, value in map(str.split, lines):
        i, j = (starts[int(block) - 1] + int(index) - 1 for index in (i, j))
        assert i <= j
        matrices[int(k) - 1, i, j] = matrices[int(k) - 1, j, i] = float(value)
    return np.array(first.split(), float), *matrices


@pytest.mark.parametrize("name", ["plain", "diagonal-block", "empty-row", "no-constraints", "tiny-cost"])
@pytest.mark.parametrize("suffix", ["", ".gz"])
def test_sdpa_files_round_trip(name, suffix, tmp_path):
    problem, path = read(INPUTS / f"{name}.dat-s"), tmp_path / f"out.dat-s{suffix}"
    export(problem, path)
    assert read(path).fingerprint == problem.fingerprint
    assert path.read_bytes().startswith(b"\x1f\x8b") == bool(suffix)


@pytest.mark.parametrize("make", [lambda: maxcut(PATH), lambda: theta(PATH), lambda: bisection(([0, 2], [1, 3]))])
def test_models_round_trip_exactly(make, tmp_path):
    export(make(), tmp_path / "out")
    before, after = dense(make()), dense(read(tmp_path / "out"))
    assert all(np.array_equal(getattr(before, name), getattr(after, name)) for name in "CAb")


def test_many_batches(tmp_path):
    export(problem := generate_completion(10), tmp_path / "out")
    back = read(tmp_path / "out")
    for name in ("cost/diagonal", "constraints/rows", "constraints/columns", "constraints/values", "constraints/rhs"):
        assert np.array_equal(array(back, name), array(problem, name))


def test_inequalities_get_a_slack_block_and_the_offset_is_told(tmp_path, caplog):
    export(general(offset=1.5), tmp_path / "out")
    before, after = dense(general()), dense(back := read(tmp_path / "out"))
    assert back.blocks == (3, -2)
    assert np.array_equal(after.C[:3, :3], before.C) and np.array_equal(after.A[:, :3, :3], before.A)
    assert after.A[:, [3, 4], [3, 4]].tolist() == [[-1, 0], [0, 1], [0, 0]]
    assert "-value + 1.5" in caplog.text and "-value + 1.5" in (tmp_path / "out").read_text()


def test_solution_holds_y_z_and_x(tmp_path):
    R, y, stored = np.array([[1.0, 0.5], [0.25, 0], [1, 0]]), np.array([0.5, -2, 3]), dense(general())
    export_solution(general(), SimpleNamespace(factor=R, y=y), tmp_path / "out")
    written, Z, X = read_solution(tmp_path / "out", [3, -2])
    assert np.array_equal(written, -y) and np.array_equal(X[:3, :3], R @ R.T)
    np.testing.assert_allclose(Z[:3, :3], stored.C - np.tensordot(y, stored.A, 1))
    np.testing.assert_allclose(np.diag(X)[3:], np.abs(np.tensordot(stored.A, R @ R.T) - stored.b)[:2])
    assert np.diag(Z)[3:].tolist() == [0.5, 2]


@pytest.mark.skipif(not shutil.which("csdp"), reason="CSDP is not installed")
def test_solution_agrees_with_that_of_csdp(tmp_path):
    export(general(), tmp_path / "problem")
    subprocess.run(["csdp", "problem", "theirs"], cwd=tmp_path, check=True, capture_output=True)
    theirs = read_solution(tmp_path / "theirs", [3, -2])
    result = SimpleNamespace(factor=np.linalg.cholesky(theirs[2][:3, :3]), y=-theirs[0])
    export_solution(general(), result, tmp_path / "ours")
    for ours, expected in zip(read_solution(tmp_path / "ours", [3, -2]), theirs, strict=True):
        np.testing.assert_allclose(ours, expected, atol=1e-6)


def test_refusals_leave_nothing_behind(tmp_path, monkeypatch):
    path = tmp_path / "out"
    with pytest.raises(InputError, match="penalty"):
        export(general(softness=1.0), path)
    with pytest.raises(InputError, match=r"^result: has a factor"):
        export_solution(general(), SimpleNamespace(factor=np.eye(2), y=np.ones(3)), path)
    monkeypatch.setattr(export_module, "MAX_DENSE_ENTRIES", 14)
    with pytest.raises(InputError, match="low-rank terms would come to 15 entries"):
        export(theta(PATH), path)
    assert list(tmp_path.iterdir()) == []
    path.write_text("mine")
    with pytest.raises(OutputError, match="already exists"):
        export(maxcut(PATH), path)
    assert path.read_text() == "mine"


def test_the_sort_of_an_export_keeps_to_the_budget(tmp_path):
    problem = sdp(np.eye(2), [np.eye(2)], [1.0], sense=">=")
    with pytest.raises(MemoryBudgetError):
        export(problem, tmp_path / "p.dat-s", memory="1MB")
    assert not list(tmp_path.iterdir())
