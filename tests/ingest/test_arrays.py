"""The models, from the objects that a program holds."""

import h5py
import networkx as nx
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import zarr
from stored import adjacency, array, dense, edges, labels, observed, parameters

from streamsdp import bisection, completion, maxcut, theta
from streamsdp._errors import InputError, OutputError
from streamsdp._formats import chunked

W = np.array([[0, 2, 0, -1], [2, 0, 3, 0], [0, 3, 0, 0], [-1, 0, 0, 0.0]])
L = np.diag(W.sum(axis=1)) - W
EDGES = (np.array([2, 0, 0]), np.array([1, 1, 3]), np.array([3.0, 2, -1]))
UNITS = [np.diag(row) for row in np.eye(4)]


def test_maxcut():
    stored = dense(problem := maxcut(W))
    assert np.array_equal(stored.C, -L / 4) and np.array_equal(stored.A, UNITS) and (stored.b == 1).all()
    assert problem.maximise and labels(problem) is None


def test_bisection():
    stored = dense(problem := bisection(W))
    assert np.array_equal(stored.C, L / 4) and np.array_equal(stored.A, [*UNITS, np.ones((4, 4))])
    assert stored.b.tolist() == [1, 1, 1, 1, 0] and not problem.maximise
    odd = bisection(W[:3, :3])
    assert (array(odd, "constraints/rhs")[-1], array(odd, "constraints/sense").tolist()) == (1, [0, 0, 0, -1])


def test_theta_ignores_weights():
    stored = dense(problem := theta(([2, 0, 0, 1], [1, 1, 3, 0], [5, 0, 1, 9])))
    assert (stored.C == -1).all() and np.array_equal(stored.A[0], np.eye(4)) and stored.b.tolist() == [1, 0, 0, 0]
    assert np.argwhere(np.triu(stored.A[1:])).tolist() == [[0, 0, 1], [1, 0, 3], [2, 1, 2]]
    assert problem.maximise and problem.fingerprint == theta(W).fingerprint


@pytest.mark.parametrize(
    "graph",
    [
        W.tolist(),
        W.astype(np.int8),
        W + np.eye(4),
        EDGES,
        tuple(part.astype(np.float32) for part in EDGES),
        (EDGES[0].astype(np.uint8), pd.Series(EDGES[1], [7, 8, 9]), EDGES[2].tolist()),
        scipy.sparse.csr_matrix(W),
        scipy.sparse.csr_matrix(W).todense(),
        scipy.sparse.coo_array(([1, 1, 2, 3, 3, -1, -1, 0], ([0, 0, 1, 1, 2, 0, 3, 2], [1, 1, 0, 2, 1, 3, 0, 3]))),
        *(scipy.sparse.coo_array(W).asformat(name) for name in ("csc", "lil", "dok", "dia", "bsr")),
    ],
    ids=lambda graph: type(graph).__name__,
)
def test_every_form_of_a_graph_is_one_problem(graph):
    assert maxcut(graph).fingerprint == maxcut(W).fingerprint


def test_networkx_keeps_its_nodes():
    graph = nx.Graph([("b", "a", {"weight": 2.5}), ("a", "c")])
    graph.add_node("alone")
    assert labels(maxcut(graph)) == ["b", "a", "c", "alone"]
    assert edges(maxcut(graph)) == {frozenset("ab"): 2.5, frozenset("ac"): 1}
    assert labels(maxcut(nx.DiGraph([(10, 2), (2, 10), (2, 7)]))) == [2, 7, 10]
    assert edges(maxcut(nx.MultiGraph([(0, 1), (0, 1)]), duplicates="sum")) == {frozenset((0, 1)): 2}


def test_frames_hold_ids_unless_a_size_is_given():
    frame = pd.DataFrame({"weight": [1.5, 2], "target": [10, 4], "source": [4.0, 7.0]})
    assert edges(maxcut(frame)) == {frozenset((4, 10)): 1.5, frozenset((4, 7)): 2}
    assert (maxcut(frame).n, maxcut(frame, n=12).n) == (3, 12)
    ratings = pd.DataFrame({"user": pd.Categorical(["007", "7"]), "item": pd.array([9, 3], "Int64"), "rating": [1, 2]})
    assert observed(completion(ratings)) == [("007", 9, 1), ("7", 3, 2)]


def test_rounding_is_not_asymmetry():
    stored = adjacency(maxcut([[0, 0.1 + 0.2], [0.3, 0]]))
    assert stored[0, 1] == stored[1, 0] == pytest.approx(0.3)
    assert np.array_equal(adjacency(maxcut(np.triu(W), duplicates="max")), W)


def test_completion_keeps_the_order_of_its_input():
    problem = completion(([1, 0, 1], [2, 0, 0], [5, 0, -1]), shape=(3, 4))
    stored = dense(problem)
    X = np.random.default_rng(0).normal(size=(7, 7))
    X += X.T
    np.testing.assert_allclose(np.tensordot(stored.A, X), X[[1, 0, 1], [5, 3, 3]])
    assert np.array_equal(stored.C, np.eye(7)) and stored.b.tolist() == [5, 0, -1]
    assert parameters(problem) == {"shape": [3, 4]} and not problem.maximise


def test_unobserved_entries_of_matrices():
    M, expected = np.array([[0, np.nan, 2], [np.nan, 3, np.nan]]), [(0, 0, 0), (0, 2, 2), (1, 1, 3)]
    sparse = scipy.sparse.csr_array(([0.0, 2, 3], [0, 2, 1], [0, 2, 3]))
    for data in (M, np.ma.array(np.nan_to_num(M).astype(int), mask=np.isnan(M)), sparse):
        assert observed(completion(data)) == expected


def test_lazy_arrays_are_read_in_slices(tmp_path, monkeypatch):
    class Watched:
        def __init__(self, data):
            self.data, self.shape, self.dtype = data, data.shape, data.dtype

        def __getitem__(self, part):
            assert part.stop - part.start <= 2
            return self.data[part]

    monkeypatch.setattr(chunked, "_TILE_ELEMENTS", 2)
    with h5py.File(tmp_path / "own.h5", "w") as file:
        in_hdf5 = tuple(file.create_dataset(str(k), data=part) for k, part in enumerate(EDGES))
        for lazy in (in_hdf5, tuple(map(zarr.array, EDGES)), tuple(map(Watched, EDGES))):
            assert maxcut(lazy).fingerprint == maxcut(W).fingerprint
            assert completion(lazy).fingerprint == completion(EDGES).fingerprint
        assert maxcut(file.create_dataset("W", data=W)).fingerprint == maxcut(W).fingerprint


@pytest.mark.parametrize(
    ("model", "data", "options", "message"),
    [
        (maxcut, np.ones((2, 3)), {}, r"graph: has shape \(2, 3\)"),
        (maxcut, np.ones(3), {}, "graph: has shape"),
        (maxcut, [[0, 1], [1]], {}, "graph: is not an array"),
        (maxcut, "G1.txt", {}, "graph: .*`read`"),
        (maxcut, None, {}, "graph: is a NoneType"),
        (maxcut, W * 1j, {}, "graph: has complex"),
        (maxcut, scipy.sparse.csr_array(W * 1j), {}, "graph: has complex"),
        (maxcut, [["a", "b"], ["b", "a"]], {}, "graph: has non-numeric"),
        (maxcut, np.where(W == 3, np.nan, W), {}, r"graph: the value at \(1, 2\) is NaN"),
        (maxcut, np.triu(W), {}, r"graph: is not symmetric.*\(0, 1\) but not \(1, 0\)"),
        (theta, scipy.sparse.csr_array(np.tril(W)), {}, "graph: is not symmetric"),
        (maxcut, W + np.triu(W), {}, r"graph: is not symmetric.*\(0, 1\)"),
        (maxcut, W, {"n": 5}, "n: disagrees"),
        (maxcut, EDGES, {"n": 3}, r"graph \(columns\): the index 3 at position 2"),
        (maxcut, EDGES, {"n": 2.5}, "n: 2.5"),
        (maxcut, ([-1], [0]), {}, r"graph \(rows\): the index -1"),
        (maxcut, ([0.5], [0]), {}, r"graph \(rows\): the index 0.5"),
        (maxcut, ([0, 1], [1]), {}, "graph: has arrays of shapes"),
        (maxcut, ([], []), {}, "graph: has no edges"),
        (maxcut, ([0, 1], [1, 0], [1, 2]), {}, "graph, position 1: .*position 0.*duplicates"),
        (maxcut, nx.Graph([(1, "1")]), {}, "graph: .*print alike"),
        (maxcut, nx.Graph([(0, 1, {"weight": np.inf})]), {}, r"graph: .*edge \(0, 1\) is infinite"),
        (maxcut, pd.DataFrame(W), {}, "graph: looks like an adjacency matrix"),
        (maxcut, pd.DataFrame(W[:3, :3]), {}, "graph: looks like an adjacency matrix"),
        (completion, ([0], [0]), {}, "data: is a tuple of 2"),
        (completion, ([0], [0], [np.nan]), {}, "data: the value at position 0 is NaN"),
        (completion, [[1, np.inf]], {}, "data: .*infinite"),
        (completion, EDGES, {"shape": 4}, "shape: 4 is not a pair"),
        (completion, pd.DataFrame({"user": ["a", None], "item": [1, 2], "rating": [1, 2]}), {}, "data: column 'user'"),
    ],
)
def test_refusals_name_the_argument(model, data, options, message):
    with pytest.raises(InputError, match=f"^{message}"):
        model(data, **options)


@pytest.mark.parametrize("name", ["g.zarr", "g.h5"])
def test_a_store_appears_whole_or_not_at_all(name, tmp_path):
    with pytest.raises(InputError):
        maxcut(np.triu(W), store=tmp_path / name)
    assert list(tmp_path.iterdir()) == []
    assert maxcut(W, store=tmp_path / name).fingerprint == maxcut(W).fingerprint
    with pytest.raises(OutputError, match="already exists"):
        theta(W, store=tmp_path / name)
    assert theta(W, store=tmp_path / name, overwrite=True).model == "theta"
    with pytest.raises(OutputError, match="scratch"):
        maxcut(W, scratch=tmp_path / "absent")
