"""The sweep kernel, against a plain loop."""

import numpy as np
import pytest
from reference import random_graph

from streamsdp import _threads
from streamsdp._errors import StoreError
from streamsdp._linalg.blocks import aligned
from streamsdp._methods.sweep.kernels import SPHERE
from streamsdp._methods.sweep.sweeper import RowData, Sweeper
from streamsdp._methods.sweep.tuning import SWEEP
from streamsdp._problem import StoredProblem
from streamsdp._runtime.session import Session
from streamsdp._store.problem_writer import ProblemWriter
from streamsdp._threads import Team


@pytest.fixture(autouse=True, scope="module")
def threads_for_any_size():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_threads, "_WORK_PER_THREAD", 1)
        patch.setitem(vars(SWEEP), "entries_per_thread", 1)
        yield


def sweeper_of(graph, squares, threads, chunk, store=None):
    n = len(graph)
    with ProblemWriter(n, store, chunk_entries=chunk) as writer:
        writer.add_cost(*np.nonzero(graph), graph[np.nonzero(graph)])
        writer.add_entries(np.arange(n), np.arange(n), np.arange(n), 2.0)
        writer.add_rhs(2 * squares)
        oracle = StoredProblem(writer.commit())._oracle(Session(Team(threads), cache_bytes=0))
    return Sweeper(oracle, oracle.stored.cost, SPHERE)


def radii(squares):
    return RowData(np.sqrt(squares), np.zeros((0, 0)), aligned(0, 8))


@pytest.mark.parametrize(
    ("n", "degree", "chunk", "shared"),
    [
        (60, 5, 3, None),
        (60, 5, 50, None),
        (3000, 5, 1 << 19, "coloured"),
        (3000, 20, 60_000, "coloured"),
        (900, 300, 50_000, "dense"),
    ],
)
@pytest.mark.parametrize("threads", [1, 2, 3])
def test_a_sweep_is_gauss_seidel_in_the_planned_order(n, degree, chunk, shared, threads, tmp_path):
    rng = np.random.default_rng(0)
    graph = random_graph(1, n, degree, signed=True).toarray()
    if degree == 20:  # Only a band lets most rows of a piece run side by side.
        graph = np.triu(np.tril(rng.standard_normal((n, n)), 20), 1)
        graph += graph.T
    graph[7] = graph[:, 7] = 0  # An empty row.
    squares = rng.uniform(0.5, 1, n)
    squares[0] = 1
    sweeps = sweeper_of(graph, squares, threads, chunk, tmp_path / "graph.zarr")
    (plans,) = sweeps._plans
    if shared:
        assert (plans[0][1].parts, plans[0][1].dense) == (threads, shared == "dense" and threads > 1)
        assert (len(plans) > 1) == (chunk < 1 << 19)
    R = aligned(n, 8)
    R[...] = rng.standard_normal(R.shape)
    R *= np.sqrt(squares / (R**2).sum(axis=1))[:, None]
    expected = R.copy()
    order = np.concatenate([piece.first + plan.order[: piece.stop - piece.first] for piece, plan in plans])
    assert sorted(order) == list(range(n))
    for i in np.tile(order, 2):
        pull = -graph[i] @ expected
        if pull.any():
            new = expected[i] + 1.5 * (np.sqrt(squares[i]) * pull / np.linalg.norm(pull) - expected[i])
            expected[i] = np.sqrt(squares[i]) * new / np.linalg.norm(new)
    sweeps.sweep(R, radii(squares), (1.0, 1.5), 2)
    np.testing.assert_allclose(R, expected, atol=1e-9)


@pytest.mark.parametrize("lost", [0, 1, 2])
def test_a_thread_that_cannot_read_its_part_ends_the_sweep_for_all(lost, tmp_path):
    store = tmp_path / "graph.zarr"
    sweeps = sweeper_of(random_graph(1, 900, 300, signed=True).toarray(), np.ones(900), 3, 50_000, store)
    (store / "cost" / "columns" / "c" / str(lost)).unlink()
    with pytest.raises(StoreError, match=f"chunk {lost} of cost/columns is missing"):
        sweeps.sweep(aligned(900, 8) + 1, radii(np.ones(1)), (1.0, 1.5), 1)
