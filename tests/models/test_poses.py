"""Pose graphs and rotation averaging: the bound, the poses, and the files that go in and out."""

import dataclasses
import json
import logging

import cvxpy as cp
import numpy as np
import pytest
from maps import Map, noisy_map, turns
from reference import ROOT, public_data
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation

import streamsdp
from streamsdp._cli.main import main

SAMPLE = ROOT / "data" / "drive.g2o"
PLANAR = "EDGE_SE2 0 1 1 0 0.5 4 0 0 4 0 9\n"
IDENTITY = " ".join(map(str, np.eye(6)[np.triu_indices(6)]))


def solved(tmp_path, text, name="map.g2o", **options):
    (tmp_path / name).write_text(text)
    return streamsdp.solve(streamsdp.read(tmp_path / name, **options), tol=1e-7)


def words(*parts):
    return " ".join(str(word) for part in parts for word in np.ravel(part).tolist()) + "\n"


@pytest.mark.parametrize("d", [2, 3])
@pytest.mark.parametrize("noise", [0.05, 1.5])
def test_the_bound_is_the_optimum_of_the_relaxation(d, noise):
    graph = noisy_map(8, d, noise, seed=1, closures=20)
    C, X = graph.matrix(), cp.Variable((8 * (d + 1),) * 2, PSD=True)
    fixed = [X[k : k + d, k : k + d] == np.eye(d) for k in range(0, len(C), d + 1)]
    optimum = cp.Problem(cp.Minimize(cp.trace(C @ X) + X[d, d]), fixed).solve(cp.CLARABEL)
    result = streamsdp.solve(graph.problem(), tol=1e-6)
    answer = result.answer
    assert (result.status, result.conditional, result.failure_probability) == ("optimal", False, 0)
    assert result.bound == pytest.approx(optimum, rel=1e-5)
    assert answer["rounded_cost"] == pytest.approx(graph.cost(answer["rotations"], answer["translations"]), rel=1e-10)
    assert np.allclose(np.linalg.det(answer["rotations"]), 1) and result.bound <= answer["rounded_cost"]
    assert answer["globally_optimal"] == (noise < 1) != ("not tight" in result.message)

    def residuals(x):
        x = x.reshape(8, -1)
        return graph.residuals(answer["rotations"] @ turns(x[:, d:]), answer["translations"] + x[:, :d])

    assert 2 * least_squares(residuals, np.zeros(8 * (3 * d - 3)), max_nfev=10).cost > 0.9999 * answer["rounded_cost"]


@pytest.mark.parametrize("d", [2, 3])
def test_rotations_alone(d):
    graph = noisy_map(300, d, 0.1, closures=60)
    result = streamsdp.solve(streamsdp.rotations(graph.edges, graph.rotations, weights=graph.kappa), tol=1e-7)
    assert result.answer["globally_optimal"] and result.n == 300 * d and "translations" not in result.answer
    assert result.answer["rounded_cost"] == pytest.approx(graph.cost(result.answer["rotations"]))
    assert streamsdp.check_poses(result, result.answer["rotations"][5] @ result.answer["rotations"])["globally_optimal"]


def test_a_long_drive_without_noise_has_no_bound_above_zero():
    """Far from the origin, the rounding of one factor in doubles would be worth more than the tolerance."""
    graph = noisy_map(2000, 2, 0.0, closures=0, step=4.0)
    result = streamsdp.solve(graph._replace(tau=100 * graph.tau).problem(), tol=1e-3)
    assert (result.status, result.conditional) == ("optimal", False)
    assert -1e-3 < result.bound <= 0 <= result.answer["rounded_cost"] < 1e-6


def test_verify_confirms_the_bound_and_refutes_a_false_one():
    graph = noisy_map(60, 2, 0.9)
    problem = graph.problem()
    result, local = streamsdp.solve(problem, tol=1e-6), streamsdp.solve(problem, max_rank=2)
    found = streamsdp.verify(problem, result)
    assert found.verified and found.status == "optimal" and not found.conditional
    lies = [
        dataclasses.replace(result, bound=result.objective * (1 + 1e-6)),
        dataclasses.replace(result, y=result.y + 1e-3),
        dataclasses.replace(local, status=result.status, bound=local.objective * (1 - 1e-5)),
    ]
    assert [streamsdp.verify(problem, lie).status for lie in lies] == ["refuted"] * 3


def test_a_file_as_slam_systems_write_it(tmp_path):
    """Two components, a lone vertex, keys beyond 2^53, FIX, comments, and quaternions that are a little off."""
    parts, lines, rng = [noisy_map(9, 3, 0.05, seed) for seed in (0, 1)], ["# a map\n"], np.random.default_rng(0)
    ids = np.array([(ord("x") << 56) + rng.permutation(9), 7 * rng.permutation(9) - 20])
    for names, graph in zip(ids, parts, strict=True):
        for edge, R, t, kappa, tau in zip(*graph, strict=True):
            information = np.diag([tau] * 3 + [2 * kappa] * 3)[np.triu_indices(6)]
            lines += [words("EDGE_SE3:QUAT", names[edge], t, -1.002 * Rotation.from_matrix(R).as_quat(), information)]
    lines += [words("VERTEX_SE3:QUAT", each, [1, 2, 3, 0, 0, 1, 0]) for each in (ids[0, 4], 999)]
    result = solved(tmp_path, "".join([*lines, "\n", words("FIX", ids[0, 4], 999), "PARAMS_SE3OFFSET 0 0 0 0 0 0 0 1"]))
    answer, places = result.answer, np.searchsorted(result.answer["labels"], ids)
    assert list(answer["labels"]) == sorted([*ids.ravel().tolist(), 999]) and answer["globally_optimal"]
    costs = [
        graph.cost(answer["rotations"][at], answer["translations"][at]) for graph, at in zip(parts, places, strict=True)
    ]
    assert sum(costs) == pytest.approx(answer["rounded_cost"], rel=1e-9)
    assert costs == pytest.approx([streamsdp.solve(graph.problem(), tol=1e-8).bound for graph in parts], rel=1e-5)
    assert answer["translations"][places[0, 4]].tolist() == [1, 2, 3]
    result.save(tmp_path / "r.npz")
    assert main(["answer", str(tmp_path / "r.npz"), "--out", str(tmp_path / "out.g2o"), "--quiet"]) == 0
    again = streamsdp.solve(streamsdp.read(tmp_path / "out.g2o"), tol=1e-7)
    assert (
        again.answer["estimate_cost"] == pytest.approx(answer["rounded_cost"]) and "So is the estimate" in again.message
    )
    assert list(again.answer["labels"]) == list(answer["labels"]) and len(again.answer["fixed"]) == 2


def on_angles(information):
    """g2o's error is the quaternion's vector part, and TORO's the angles: the chain rule, by finite differences."""
    derivative = np.eye(6)
    derivative[3:, 3:] = Rotation.from_euler("xyz", 1e-5 * np.eye(3)).as_quat()[:, :3].T / 1e-5
    return (derivative.T @ information @ derivative)[np.triu_indices(6)]


def test_toro_and_the_weights_of_full_information_matrices(tmp_path):
    for d in (2, 3):
        graph, order = noisy_map(6, d, 0.1), 3 * d - 3
        roots = np.random.default_rng(d).standard_normal((len(graph.edges), order, 9))
        full, lines = roots @ roots.mT, []
        traces = [np.trace(np.linalg.inv(block), axis1=1, axis2=2) for block in (full[:, d:, d:], full[:, :d, :d])]
        graph = graph._replace(kappa=d / 2 / traces[0], tau=d / traces[1])
        for edge, R, t, each in zip(*graph[:3], full, strict=True):
            angles = np.arctan2(R[1, 0], R[0, 0]) if d == 2 else Rotation.from_matrix(R).as_euler("xyz")
            entries = each[[0, 0, 1, 2, 0, 1], [0, 1, 1, 2, 2, 2]] if d == 2 else on_angles(each)
            lines.append(words(f"EDGE{d}", edge, t, angles, entries))
        results = (
            solved(tmp_path, "".join(lines), "map.graph"),
            streamsdp.solve(streamsdp.poses(*graph[:3], information=full)),
        )
        for answer in (result.answer for result in results):
            assert answer["rounded_cost"] == pytest.approx(graph.cost(answer["rotations"], answer["translations"]))
    np.testing.assert_allclose(results[0].answer["information"], results[1].answer["information"])
    pair = solved(tmp_path, "EDGE3 0 1 1 0 0 0 0 0\nEDGE3 0 1 3 0 0 0 0 0\n", "short.graph")
    assert pair.answer["rounded_cost"] == pytest.approx(2)


@pytest.mark.parametrize(
    ("line", "complaint"),
    [
        ("VERTEX_XY 5 1 2", "'VERTEX_XY' is neither a pose"),
        ("EDGE_SE2_XY 0 5 1 2 1 0 1", "Landmarks"),
        ("EDGE_SE2 1 2 1 0 0 1 2 0 1 0 1", "not positive definite in its translation"),
        ("EDGE_SE2 1 2 1 0 0 1 0 0 1 0 0", "not positive definite in its rotation"),
        ("EDGE_SE2 1 2 1 0 0 1 0 0 1 0", "ends early"),
        ("EDGE_SE2 1 2 1 0 0 1 5 0 0 1 0 1", "too long"),
        ("EDGE_SE2 1 2 nan 0 0 1 0 0 1 0 1", "not a finite number"),
        ("EDGE_SE2 1 2.5 1 0 0 1 0 0 1 0 1", "not a whole number"),
        ("EDGE_SE2 1 9223372036854775808 1 0 0 1 0 0 1 0 1", "of 64 bits"),
        ("EDGE_SE2 1 1 1 0 0 1 0 0 1 0 1", "to itself"),
        (f"EDGE_SE3:QUAT 1 2 0 0 0 0 0 0 1 {IDENTITY}", "not in 2 dimensions"),
        ("VERTEX_SE2 0 1 1 1", "already has another pose"),
        ("FIX 0 7", "the id 7"),
    ],
)
def test_a_bad_line_is_named(tmp_path, line, complaint):
    with pytest.raises(streamsdp.InputError, match=f"map.g2o, line 3: .*{complaint}"):
        solved(tmp_path, f"VERTEX_SE2 0 0 0 0\n{PLANAR}{line}\n")


def test_other_faults_of_a_file(tmp_path, caplog):
    with pytest.raises(streamsdp.InputError, match="line 1: the quaternion has norm 0"):
        solved(tmp_path, f"EDGE_SE3:QUAT 1 2 0 0 0 0 0 0 0 {IDENTITY}")
    with pytest.raises(streamsdp.InputError, match="has no edges"):
        solved(tmp_path, "VERTEX_SE2 0 0 0 0")
    with pytest.raises(streamsdp.InputError, match="poses, rotations"):
        solved(tmp_path, PLANAR, model="maxcut")
    with caplog.at_level(logging.WARNING, "streamsdp"):
        assert solved(tmp_path, PLANAR + "EDGE_SE2 1 2 1 0 0 1 0 5 1 0 1").status == "optimal"
    assert "line 2: the information matrix is not positive definite" in caplog.text


@pytest.mark.parametrize(
    ("change", "complaint"),
    [
        ({"edges": [0, 1]}, "edges: has shape"),
        ({"rotations": [np.diag([1, -1])]}, "no rotation"),
        ({"rotations": [[0, 0, 0, 1]]}, "translations: has shape"),
        ({"kappa": -1}, "rotation_weights: must be one positive"),
        ({"edges": [[3, 3]]}, "edges, row 0: .* to itself"),
    ],
)
def test_bad_arrays(change, complaint):
    with pytest.raises(streamsdp.InputError, match=complaint):
        Map([[0, 1]], [0.5], [[1, 0]], 1, 1)._replace(**change).problem()


def test_the_commands(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def printed(*command, code=0):
        assert main([*map(str, command), "--quiet"]) == code
        return capsys.readouterr().out

    figures = json.loads(printed("solve", SAMPLE, "--out", "r.h5", "--json"))
    assert figures["model"] == "poses" and figures["globally_optimal"] is True
    own = json.loads(printed("answer", "r.h5", "--check", SAMPLE, "--json", code=3))
    assert own["cost"] == figures["estimate_cost"] > 10 * figures["rounded_cost"]
    printed("answer", "r.h5", "--out", "map.g2o")
    assert json.loads(printed("answer", "r.h5", "--check", "map.g2o", "--json"))["globally_optimal"]
    assert printed("answer", "r.h5").startswith("id,x,y,angle\n0,0,0,")
    printed("solve", SAMPLE, "--model", "rotations", "--out", "q.npz")
    assert printed("answer", "q.npz").startswith("id,angle\n")
    printed("generate", "poses", "drive.zarr", "--n", 500)
    assert streamsdp.open("drive.zarr").fingerprint == streamsdp.generate_poses(500).fingerprint
    assert json.loads(printed("solve", "drive.zarr", "--json"))["globally_optimal"]


def test_the_plot_has_the_trajectory_before_and_after():
    graph = noisy_map(20, 2, 0.0, closures=0)
    flipped = Map(
        graph.edges[:, ::-1], graph.rotations.mT, -(graph.rotations.mT @ graph.translations[:, :, None])[:, :, 0], 1, 1
    )
    for each in (graph, flipped):
        result = streamsdp.solve(each.problem())
        for axes in streamsdp.plot(result).axes[:2]:  # Without noise, odometry is exact.
            assert np.allclose(axes.lines[0].get_xydata()[1:], result.answer["translations"])


@pytest.mark.parametrize(
    ("name", "optimum"), [("CSAIL", 31.703716), ("kitti_05", 276.514379), ("smallGrid3D", 1025.39806)]
)
def test_public_graphs(name, optimum):
    result = streamsdp.solve(streamsdp.read(public_data(f"poses/{name}.g2o")), tol=1e-6)
    assert result.answer["globally_optimal"] and result.answer["rounded_cost"] == pytest.approx(optimum, rel=1e-6)


def test_a_graph_with_a_small_factor_gets_no_warning(caplog):
    assert streamsdp.solve(streamsdp.generate_poses(50)).method == "staircase"
    assert not [record for record in caplog.records if record.levelname == "WARNING"]
