"""What the short rounds find in a problem, and their derivatives, judged by dense NumPy."""

import numpy as np
import pytest
from reference import Dense, blocked, mixed, symmetric

from streamsdp._certificate.certifier import Certifier
from streamsdp._methods.lagrangian.reduced import Reduced
from streamsdp._methods.lagrangian.subproblem import Subproblem
from streamsdp._methods.method import Context
from streamsdp._operators import matrices
from streamsdp._operators.factors import Factors
from streamsdp._operators.layout import Layout
from streamsdp._reduce.reduction import Reduction
from streamsdp._runtime.session import Session

AMPLE = 1e9


def reduced(dense, memory=AMPLE, **options):
    oracle = dense.stored(**options)._oracle(Session())
    certifier = Certifier(oracle, Factors(oracle), 1e-4, None)
    return Reduced(Context(oracle, Reduction(oracle), certifier, 0, None, oracle.n), memory)


def entry(n, i, j, value=1.0):
    A = np.zeros((n, n))
    A[i, j] = A[j, i] = value if i == j else value / 2
    return A


def linked(n, seed=0):
    """A cost that makes one block of all indices."""
    return symmetric(np.random.default_rng(seed), n)


def test_blocks_are_found_from_the_entries_and_the_terms():
    C = entry(8, 0, 5) + np.eye(8)
    dense = Dense(
        C, np.array([entry(8, 5, 2), entry(8, 3, 3)]), np.ones(2), terms=[(1, 1.0, np.eye(8)[1] + np.eye(8)[6])]
    )
    stacks = dense.stored()._oracle(Session()).structure.components
    assert [stack.tolist() for stack in stacks] == [[[3], [4], [7]], [[1, 6]], [[0, 2, 5]]]


def test_a_slack_bounds_its_rows_multiplier_by_its_cost():
    n, C = 8, np.diag([0, 0, 0, 3.0, 1, 1, -2, 1]) + entry(8, 0, 1)
    rows = [[(2, -1)], [(3, 2)], [(4, 1), (5, -1)], [(6, 1), (7, -1)]]
    A = np.array([entry(n, 0, 1) + sum(entry(n, i, i, value) for i, value in row) for row in rows])
    problem = reduced(Dense(C, A, np.arange(4.0)))
    # The last pair of slacks is a ray, so it stays.
    assert problem.lower.tolist() == [0, -np.inf, -1, -np.inf]
    assert problem.upper.tolist() == [np.inf, 1.5, 1, np.inf]
    assert [stack.tolist() for stack in problem.stacks] == [[[6], [7]], [[0, 1]]]


def test_empty_and_repeated_rows_go_but_contradictions_stay():
    row, other = linked(5, 1), linked(5, 2)
    A, b = np.array([row, 0 * row, -3e4 * row, other, other, 0 * row]), np.array([1, 0, -3e4, 1, 2, 1.0])
    weights = reduced(Dense(linked(5), A, b)).weights
    assert (np.count_nonzero(weights[[0, 2]]), weights[1]) == (1, 0)
    assert weights[3:].all()


def test_equilibration_undoes_a_change_of_units():
    rng, units = np.random.default_rng(0), 10.0 ** np.arange(-3, 3)
    A = np.array([symmetric(rng, 6) for _ in range(30)]) * np.outer(units, units)
    scales = reduced(Dense(linked(6), A, np.ones(30))).sizes ** 0.5 * units
    assert scales.max() / scales.min() < 1e-3 * units.max() / units.min()


def test_a_trace_that_only_a_chain_of_rows_implies_is_found():
    A = [entry(4, 0, 0), entry(4, 0, 1) - entry(4, 0, 0), *(entry(4, i, i) - entry(4, 0, 1, i) for i in (1, 2, 3))]
    problem = reduced(Dense(linked(4), np.array(A), np.eye(5)[0]))
    assert (problem.trace_row.exact, problem.trace_row.trace) == (True, pytest.approx(7))
    np.testing.assert_allclose(np.tensordot(problem.trace_row.y, A, 1), np.eye(4), atol=1e-9)
    assert reduced(Dense(linked(4), np.array(A[:-1]), np.eye(4)[0])).trace_row is None


def framed(seed=0):
    """Two fixed blocks of order 2, a weighted trace, a fixed entry, a free index, and two other rows."""
    n, rng = 9, np.random.default_rng(seed)
    A = [entry(n, i, j, 1 + i) for i, j in [(0, 0), (0, 1), (1, 1), (2, 2), (2, 3), (3, 3)]]
    A += [-entry(n, 4, 4) - entry(n, 5, 5, 2) - entry(n, 6, 6), entry(n, 7, 7), linked(n, 5), linked(n, 6)]
    C = symmetric(rng, n) + entry(n, 8, 8, 9)
    return Dense(C, np.array(A), np.array([1, 0, 4, 3, 0, 4, -2, 3, 0.5, 0.1]), np.array([0] * 9 + [1]))


def point_of(problem, seed=0):
    rng = np.random.default_rng(seed)
    factors = [rng.standard_normal((*stack.shape, min(stack.shape[1], 9))) for stack in problem.stacks]
    layout, x = Layout.of(problem.oracle.n, problem.stacks, factors)
    problem.manifold(layout).retract(x)
    y = problem.clipped(rng.standard_normal(problem.oracle.m), 1.0)
    return Subproblem(problem, layout, y, 0.7, 1.0, rough=False), x


def test_fixed_blocks_diagonals_and_traces_hold_exactly_beside_other_rows():
    dense = framed()
    subproblem, x = point_of(reduced(dense))
    assert subproblem.problem.frames.members.tolist() == [[0, 1], [2, 3]]
    R = subproblem.layout.whole(x)
    residuals = np.tensordot(dense.A, R @ R.T) - dense.b
    assert np.abs(residuals[:8]).max() < 1e-12 < np.abs(residuals[8:]).min()


@pytest.mark.parametrize("memory", [AMPLE, 3000, 0], ids=["matrices", "some", "rows"])
@pytest.mark.parametrize("make", [framed, mixed, blocked], ids=lambda make: make.__name__)
def test_value_gradient_and_hessian_agree_with_dense_ones(make, memory):
    dense = make(0)
    subproblem, x = point_of(reduced(dense, memory, chunk_entries=30))
    problem, layout, point = subproblem.problem, subproblem.layout, subproblem.evaluate(x)
    (C, _), R, whole = dense.whole(), layout.whole(x), problem.factor(layout, x)
    assert point.sums.cost == pytest.approx(np.vdot(C @ whole, whole))
    np.testing.assert_allclose(
        layout.whole(point.gradient), 2 * dense.slack(subproblem.multipliers(point)) @ R, atol=1e-9
    )

    d, product, step = layout.zeros(), layout.zeros(), 1e-5
    for view in layout.views(d):
        view[...] = np.random.default_rng(1).standard_normal(view.shape)
    subproblem.project(point, d)
    ahead, behind = subproblem.moved(point, d, step), subproblem.moved(point, d, -step)
    assert (ahead.value - behind.value) / (2 * step) == pytest.approx(point.gradient @ d, rel=1e-6)
    subproblem.hessian(point, d, product)
    subproblem.project(point, difference := (ahead.gradient - behind.gradient) / (2 * step))
    np.testing.assert_allclose(product, difference, atol=1e-5 * np.abs(product).max())


def test_a_block_is_a_matrix_only_if_its_data_fill_it(monkeypatch):
    monkeypatch.setattr(matrices, "_ANY_FILL", 0)
    n, rows = 200, np.array([np.eye(200)])
    path = np.eye(n, k=1) + np.eye(n, k=-1)
    assert reduced(Dense(linked(n), rows, np.ones(1))).all_held
    assert not reduced(Dense(path, rows, np.ones(1))).all_held
    assert not reduced(Dense(linked(n), rows, np.ones(1)), memory=8 * n * n).all_held
