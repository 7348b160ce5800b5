"""`verify` believes nothing that a file says, and tells a false claim from one that it could not check."""

import dataclasses
import re

import numpy as np
import pytest
from reference import conditionally_solved, cycle, random_graph, run, run_json

import streamsdp
from streamsdp._problem import StoredProblem
from streamsdp._store.problem_writer import ProblemWriter

both = pytest.mark.parametrize("independent", [False, True])


def verify(problem, result, independent, **options):
    return streamsdp.verify(problem, result, independent=independent, **options)


def spoilt(problem, result, independent, **changes):
    return verify(problem, dataclasses.replace(result, **changes), independent)


@both
@pytest.mark.parametrize("method", ["lagrangian", "interior"])
def test_the_saved_ray_itself_must_be_the_proof(method, independent):
    problem = streamsdp.sdp(np.diag([1.0, -1]), [np.diag([1.0, 0])], [1.0])
    result = streamsdp.solve(problem, method=method)
    for scale in (1, 1e-200, 1e200):
        found = spoilt(problem, result, independent, answer={"ray": scale * result.answer["ray"]})
        assert (found.status, found.verified) == ("unbounded", True)
    for answer in ({"ray": np.array([[0.02], [1.0]])}, {"ray": np.zeros((2, 1))}, {}):
        assert spoilt(problem, result, independent, answer=answer).status == "refuted"
    assert spoilt(problem, result, independent, factor=2 * result.factor, infeasibility=9.0).status == "refuted"


@both
def test_the_saved_y_itself_must_prove_infeasibility(independent):
    problem = streamsdp.sdp(np.eye(2), [np.diag([1.0, 0]), np.diag([0, 1.0])], [-1.0, 1.0])
    result = streamsdp.solve(problem)
    assert verify(problem, result, independent).status == "infeasible"
    loose = streamsdp.sdp(np.eye(3), [np.diag([1.0, 0, 0]), np.diag([0, 1.0, -1])], [-1.0, 1.0])
    result = streamsdp.solve(loose)
    assert verify(loose, result, independent).status == "infeasible"
    for y in ([-1, 1e-5], [1, 0], [0, 0]):
        assert spoilt(loose, result, independent, y=np.array(y, float)).status == "refuted"


@both
def test_a_trace_bound_in_the_header_is_not_believed(independent, tmp_path):
    """Minimise -v subject to u = 1 and v - w <= 0 and w = 100. The optimum is -100, at a trace of 201."""
    with ProblemWriter(3) as writer:
        writer.add_cost_diagonal(np.array([0, -1.0, 0]))
        places = np.array([0, 1, 2, 2])
        writer.add_entries(np.array([0, 1, 1, 2]), places, places, np.array([1.0, 1, -1, 1]))
        writer.add_rhs(np.array([1.0, 0, 100]), np.array([0, -1, 0], np.int8))
        problem = StoredProblem(writer.commit(trace_bound=1e-9))
    np.savez(tmp_path / "point.npz", factor=np.diag([1.0, 0, 10]), y=np.zeros(3))
    assert not verify(problem, tmp_path / "point.npz", independent).verified
    assert streamsdp.solve(problem).objective == pytest.approx(-100, rel=1e-3)


@both
def test_a_header_cannot_hide_a_constraint(independent, tmp_path):
    problem = streamsdp.sdp(np.eye(2), [np.ones((2, 2)), np.diag([0, 1.0])], [0.0, 1.0])
    problem._container.attributes["m"] = 1
    np.savez(tmp_path / "point.npz", factor=np.zeros((2, 1)), y=np.zeros(1))
    with pytest.raises(streamsdp.StoreError, match="header"):
        verify(problem, tmp_path / "point.npz", independent)


@both
def test_a_result_may_not_drop_the_condition_of_its_bound(independent):
    problem, result = conditionally_solved()
    assert result.conditional and verify(problem, result, independent).verified
    found = spoilt(problem, result, independent, assumed_trace=None)
    assert not found.verified and "condition" in found.message


@both
@pytest.mark.parametrize("field", ["objective", "bound", "gap", "infeasibility"])
def test_a_figure_that_is_no_number_is_not_confirmed(field, independent):
    result = streamsdp.solve(problem := streamsdp.maxcut(cycle(5)))
    assert spoilt(problem, result, independent, **{field: np.nan}).status == "refuted"
    with pytest.raises(streamsdp.InputError, match=field):
        spoilt(problem, result, independent, **{field: "small"})


@both
@pytest.mark.parametrize("n", [5, 800])
@pytest.mark.parametrize("huge", [1e100, 1e200, 1.7e308])
def test_huge_numbers_are_refuted(n, huge, independent, tmp_path):
    problem, path = streamsdp.maxcut(cycle(n)), tmp_path / "point.npz"
    for factor, y in ((huge, 0.0), (1.0, huge), (1.0, np.resize([huge, -huge], n))):
        np.savez(path, factor=np.full((n, 1), factor), y=y * np.ones(n))
        assert verify(problem, path, independent).status == "refuted"


def test_an_overflow_is_null_in_json(tmp_path):
    (tmp_path / "g.csv").write_text("source,target\n1,2\n2,3\n3,1\n")
    np.savez(tmp_path / "x.npz", factor=np.full((3, 2), 1e200), y=np.zeros(3))
    found = run_json("verify", tmp_path / "g.csv", tmp_path / "x.npz", code=3)
    assert (found["status"], found["infeasibility"]) == ("refuted", None)


MALFORMED = {
    "NaN": lambda array: np.nan * array,
    "infinity": lambda array: np.full_like(array, np.inf),
    "complex": lambda array: array + 1j,
    "text": lambda array: array.astype(str),
    "one number": lambda array: np.array(1.0),
    "a further axis": lambda array: array[..., None],
    "too long": lambda array: np.concatenate([array, array]),
    "empty": lambda array: array[..., :0],
}


@both
@pytest.mark.parametrize("key", ["factor", "y"])
@pytest.mark.parametrize("name", MALFORMED)
def test_malformed_arrays_get_an_error_that_names_them(name, key, independent, tmp_path):
    result = streamsdp.solve(problem := streamsdp.maxcut(cycle(5)))
    arrays = {"factor": result.factor, "y": result.y} | {key: MALFORMED[name](getattr(result, key))}
    np.savez(tmp_path / "point.npz", **arrays)
    for source in (tmp_path / "point.npz", dataclasses.replace(result, **arrays)):
        with pytest.raises(streamsdp.InputError, match=f": {key} "):
            verify(problem, source, independent)


def test_a_lanczos_run_that_is_cut_short_refutes_nothing(monkeypatch):
    result = streamsdp.solve(problem := streamsdp.maxcut(random_graph(0, 1500, 60)), tol=1e-3)
    assert result.failure_probability and streamsdp.verify(problem, result).verified
    monkeypatch.setattr("streamsdp._certificate.proofs._MAX_STEPS", 4)
    found = streamsdp.verify(problem, result)
    assert (found.status, found.verified) == ("unchecked", False) and "time" in found.message


def test_a_pose_graph_without_room_for_its_factor_names_a_budget_that_will_do(tmp_path):
    streamsdp.solve(streamsdp.generate_poses(3000, store=(store := tmp_path / "p.zarr"))).save(out := tmp_path / "r.h5")
    least = re.search(r"--memory (\d+)MB", run("verify", store, out, "--memory", "100MB").stderr)[1]
    found = run_json("verify", store, out, "--memory", f"{int(least) - 4}MB", code=3)
    assert (found["status"], found["verified"]) == ("unchecked", False) and found["passes"] < 10
    assert run_json("verify", store, out, "--memory", re.search(r"--memory (\w+)", found["message"])[1])["verified"]
