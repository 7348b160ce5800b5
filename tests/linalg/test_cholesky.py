"""The sparse factor against dense NumPy, exact fractions and SciPy."""

from fractions import Fraction

import numpy as np
import pytest
import scipy.sparse as sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from streamsdp._linalg.cholesky import Factor, Graph, Pattern
from streamsdp._linalg.components import Components


def random_matrix(n, degree, rng):
    half = sparse.random_array((n, n), density=min(1.0, degree / n), random_state=rng, data_sampler=rng.standard_normal)
    return (half + half.T).toarray()


def filled(matrix, long=False):
    i, j = np.nonzero(np.tril(matrix))
    graph = Graph.of(len(matrix), [(i, j), (j, i)])
    factor = Factor(Pattern(graph, graph.elimination_order(np.inf, np.inf)), long)
    assert factor.add(i, j, matrix[i, j])
    return factor


def grid(side):
    path = sparse.diags_array([1.0, 1.0], offsets=[-1, 1], shape=(side, side))
    return sparse.coo_array(sparse.kronsum(path, path))


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.integers(1, 220), st.sampled_from([0, 0.5, 1.5, 4, 300]), st.integers(1, 30), st.booleans(), st.booleans())
def test_solves_as_numpy_does(n, degree, width, hub, long):
    rng = np.random.default_rng(n)
    matrix = random_matrix(n, degree, rng)
    if hub:
        matrix[0] = matrix[:, 0] = rng.standard_normal(n)
    shifts = np.abs(matrix).sum(axis=1) + 1
    factor, block = filled(matrix, long), rng.standard_normal((n, width))
    assert sorted(factor.pattern.order) == list(range(n)) and factor.eliminate(shifts)
    expected = np.linalg.solve(matrix + np.diag(shifts), block)
    factor.solve(block)
    assert np.allclose(block, expected, atol=1e-12)


@pytest.mark.parametrize("long", [False, True])
def test_counts_negative_eigenvalues(long):
    matrix = random_matrix(150, 3, np.random.default_rng(1))
    values = np.linalg.eigvalsh(matrix)
    for count in range(4):
        shifts = np.full(150, -values[count] + 1e-7)
        assert filled(matrix, long).eliminate(shifts, count)
        assert not count or not filled(matrix, long).eliminate(shifts, count - 1)


@pytest.mark.parametrize("long", [False, True])
def test_the_error_bound_covers_the_exact_residual(long):
    rng = np.random.default_rng(2)
    scales = 10.0 ** rng.uniform(-4, 4, 24)
    matrix = random_matrix(24, 5, rng)
    matrix = (matrix + np.diag(np.abs(matrix).sum(axis=1))) * np.outer(scales, scales)
    factor, exact = filled(matrix, long), np.vectorize(Fraction, otypes=[object])
    shifts = scales**2 / 3
    assert factor.eliminate(shifts)
    (firsts, row_starts, rows, panel_starts, _), order = factor.pattern.shape, factor.pattern.order
    values = exact(factor.values[: factor.pattern.entries]) + (exact(factor.lows) if long else 0)
    L = exact(np.zeros((24, 24)))
    for node in range(len(firsts) - 1):
        own = rows[row_starts[node] : row_starts[node + 1]]
        panel = values[panel_starts[node] : panel_starts[node + 1]].reshape(-1, len(own)).T
        L[np.ix_(order[own], range(firsts[node], firsts[node + 1]))] = np.tril(panel)
    residual = (L @ L.T - exact(matrix) - np.diag(exact(shifts))).astype(float)
    share = np.abs(np.linalg.eigvalsh(residual / np.sqrt(np.outer(factor.error(), factor.error())))).max()
    assert 1e-6 < share < 1
    assert (factor.error() < (1e-26 if long else 1e-13) * (matrix.diagonal() + shifts)).all()


def test_an_entry_outside_the_graph_is_refused():
    factor = filled(np.eye(3))
    assert not factor.add(np.array([0]), np.array([2]), np.ones(1))
    assert not factor.add(np.array([0]), np.array([3]), np.ones(1))


def test_fill_is_like_that_of_superlu_and_is_foreseen():
    mesh = grid(70)
    graph = Graph.of(4900, [mesh.coords])
    entries = Pattern(graph, graph.elimination_order(np.inf, np.inf)).entries
    theirs = splu(sparse.csc_matrix(5 * sparse.eye_array(4900) - mesh), "MMD_AT_PLUS_A", 0.0).L.nnz
    assert entries < 1.4 * theirs
    assert graph.elimination_order(entries, np.inf) is not None
    assert graph.elimination_order(entries / 2, np.inf) is None and graph.elimination_order(np.inf, entries) is None


def test_a_search_tells_an_expander_from_a_mesh():
    assert not Graph.of(4900, [grid(70).coords]).spreads_beyond(100)
    assert Graph.of(4900, [np.random.default_rng(0).integers(4900, size=(2, 9800))]).spreads_beyond(1000)


def test_components_are_those_of_scipy():
    i, j = np.random.default_rng(3).integers(500, size=(2, 300))
    components = Components(500)
    for half in (slice(150), slice(150, None)):
        components.join(i[half], j[half])
    labels = connected_components(sparse.coo_array((np.ones(300), (i, j)), shape=(500, 500)), directed=False)[1]
    assert (components.lowest() == np.unique(labels, return_index=True)[1][labels]).all()
