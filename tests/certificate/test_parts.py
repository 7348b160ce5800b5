"""Each part of the certificate refuses a point that is wrong in just that part."""

import dataclasses

import numpy as np
import pytest
from reference import conditionally_solved, cycle, mixed

import streamsdp
from streamsdp._certificate.rays import proves_infeasible, proves_unbounded
from streamsdp._runtime.session import Session

D = np.diag


def linear(cost, rows, b, sense="=", **options):
    return streamsdp.sdp(D(np.array(cost, float)), [D(np.array(row, float)) for row in rows], b, sense=sense, **options)


@pytest.fixture
def check(tmp_path):
    def verify(problem, x, y):
        np.savez(tmp_path / "point.npz", factor=D(np.sqrt(x)) if np.ndim(x) == 1 else x, y=np.array(y, float))
        return streamsdp.verify(problem, tmp_path / "point.npz")

    return verify


#: A problem, its solution, and a point that passes every test but one.
POINTS = {
    "a row on its own scale": (([0, 1], [[1, 0], [0, 1]], [1, 1e8]), ([1, 1e8], [0, 1]), ([1.01, 1e8], [0, 1])),
    "a row with b = 0": (
        ([0, 0, 1], [[1, -1, 0], [0, 1, 0], [0, 0, 1]], [0, 1, 1e8]),
        ([1, 1, 1e8], [0, 0, 1]),
        ([1.01, 1, 1e8], [0, 0, 1]),
    ),
    "a row with huge terms": (
        ([0, 0], [[1, -1], [1, -1], [0, 1]], [1, 1, 1e8]),
        ([1e8 + 1, 1e8], [0, 0, 0]),
        ([1e8 + 3, 1e8], [0, 0, 0]),
    ),
    "the reported infeasibility": (([0, 0], [[1e6, -1e6], [1, 0]], [0, 1]), ([1, 1], [0, 0]), ([1, 1 + 1e-6], [0, 0])),
    "the infeasibility with rows of unit norm": (
        ([0, 0, 0], [[1e-6, -1e-6, 0], [0, 0, 1]], [1e-6, 1]),
        ([31, 30, 1], [0, 0]),
        ([31.002, 30, 1], [0, 0]),
    ),
    "the gap": (([1, 2], [[1, 1]], [1]), ([1, 0], [1]), ([0.99, 0.01], [1])),
    "the gap of a tiny cost": (([1e-8, 2e-8], [[1, 1]], [1]), ([1, 0], [1e-8]), ([0, 1], [1e-8])),
    "that gap beside a huge b": (
        ([1e-8, 2e-8, 0], [[1, 1, 0], [0, 0, 1]], [1, 1e8]),
        ([1, 0, 1e8], [1e-8, 0]),
        ([0, 1, 1e8], [1e-8, 0]),
    ),
    "the eigenvalue": (([1, 2], [[1, 1]], [1]), ([1, 0], [1]), ([0, 1], [2])),
    "the eigenvalue, with no trace bound": (([1, 2, 0], [[1, 1, -1]], [1]), ([1, 0, 0], [1]), ([0, 1, 0], [2])),
    "the eigenvalue, with a definite cost": (([1, 2, 1], [[1, 1, -1]], [1]), ([1, 0, 0], [1]), ([0, 1, 0], [2])),
    "the sign of a multiplier": (([1], [[1]], [1], "<="), ([0], [0]), ([1], [1])),
    "a far solution": (([1, -1e-6], [[1, 0], [0, 1]], [1, 1e7], ["=", "<="]), ([1, 1e7], [1, -1e-6]), ([1, 0], [1, 0])),
}


@pytest.mark.parametrize("name", POINTS)
def test_a_point_with_one_fault_is_refuted(name, check):
    data, right, wrong = POINTS[name]
    assert check(linear(*data), *right).status == "optimal"
    assert check(linear(*data), *wrong).status == "refuted"


def test_the_bound_pays_for_a_penalty(check):
    problem = linear([1], [[1]], [3], penalty=1.0)  # x + (x - 3)^2 / 2 is least at 2, where it is 2.5.
    assert check(problem, [2], [1]).bound == pytest.approx(2.5)
    assert check(problem, [3], [1]).status == "refuted"
    assert check(linear([1, 0], [[1, 0]], [3], penalty=1.0), [2, 0], [1]).bound == pytest.approx(2.5)


def test_verify_shows_the_condition():
    problem, result = conditionally_solved()
    found = streamsdp.verify(problem, result)
    assert result.conditional and found.verified and found.summary()["conditional"]
    assert f"at most {result.assumed_trace:g}" in found.message
    plain = streamsdp.maxcut(cycle(5))
    assert not streamsdp.verify(plain, streamsdp.solve(plain)).summary()["conditional"]
    assert not streamsdp.verify(problem, dataclasses.replace(result, bound=result.bound + 0.1)).verified


@pytest.mark.parametrize("unit", [1e-14, 1.0, 1e14])
@np.errstate(all="ignore")
def test_proofs_hold_in_any_units_or_in_none(unit):
    def oracle(*data):
        return linear(*data)._oracle(Session())

    assert proves_infeasible(oracle([0, 0, 0], [[1, unit, 0]], [-1]), np.array([-1.0]), [0])
    assert not proves_infeasible(oracle([0, 0], [[1, -unit]], [-1]), np.array([-1.0]), [0])
    assert not proves_infeasible(oracle([0, 0], [[1, unit]], [1]), np.array([-1.0]), [0])
    assert not proves_infeasible(oracle([0, 0], [[1, unit]], [-1], ">="), np.array([-1.0]), [0])
    entry = streamsdp.sdp(np.eye(2), [unit * (1 - np.eye(2))], [1.0])._oracle(Session())
    assert not proves_infeasible(entry, np.array([1.0]), [0])
    ray = np.array([[0.0], [1.0]])
    assert proves_unbounded(oracle([1, -unit], [[1, 0]], [1]), ray)
    assert not proves_unbounded(oracle([1, unit], [[1, 0]], [1]), ray)
    assert not proves_unbounded(oracle([0, -1], [[1, unit]], [1]), ray)
    assert not proves_unbounded(oracle([0, -1], [[1, unit]], [1], "<="), ray)
    assert proves_unbounded(oracle([0, -1], [[1, unit]], [1], ">="), ray)


def test_a_direction_that_grazes_the_cone_is_no_ray():
    """Minimise 2 u'X v subject to u'X u = 0, whose optimum is 0."""
    u, v = np.array([[0.6], [0.8]]), np.array([[0.8], [-0.6]])
    oracle = streamsdp.sdp(u @ v.T + v @ u.T, [u @ u.T], [0.0])._oracle(Session())
    assert not proves_unbounded(oracle, v - 1e-6 * u)


@pytest.mark.parametrize("chunk", [2, 7, 1 << 19])
def test_magnitudes_of_rows_match_numpy(chunk):
    dense, rng = mixed(3, n=6, m=7), np.random.default_rng(0)
    oracle = dense.stored(chunk_entries=chunk)._oracle(Session())
    R, sizes, weights = rng.standard_normal((6, 3)), rng.random(6), rng.random(7)
    terms = np.triu(dense.A * (2 - np.eye(6))) ** 2
    squares, total = terms @ sizes @ sizes, np.tensordot(weights, terms + np.triu(terms, 1).swapaxes(1, 2), 1)
    for owner, weight, vector in dense.terms[1:]:
        squares[owner] += (weight * vector**2 @ sizes) ** 2
        total += weights[owner] * (weight * np.outer(vector, vector)) ** 2
    spread = np.zeros((2, 6))
    for batch in oracle.data.row_batches():
        np.testing.assert_allclose(batch.measure(R), np.tensordot(dense.whole()[1], R @ R.T)[batch.place], atol=1e-12)
        np.testing.assert_allclose(batch.squares(sizes), squares[batch.place], atol=1e-12)
        batch.spread(weights[batch.place], sizes, spread)
    np.testing.assert_allclose(spread, [total.diagonal(), total @ sizes - total.diagonal() * sizes], atol=1e-10)
