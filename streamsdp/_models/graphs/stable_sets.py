"""Rounding the Lovasz relaxation: greedy stable sets, in orders that the solution suggests."""

from typing import Any

import numpy as np

from streamsdp._errors import StoreError
from streamsdp._linalg.blocks import steps
from streamsdp._models.graphs.cuts import EFFORT, is_hurried, rounds
from streamsdp._models.graphs.exact import exact_sum
from streamsdp._models.graphs.kernels import CHOSEN, EXCLUDED, OPEN, mark_neighbours
from streamsdp._operators.oracle import Oracle
from streamsdp._solver.result import Result
from streamsdp._solver.setup import Setup
from streamsdp._types import Array

#: The share of chance in the order of each trial of a batch.
_NOISE = np.array([0.0, 0.1, 0.2, 0.4, 0.7, 1.0, 2.0, 4.0])
#: The passes that follow the order which the solution suggests.
_GUIDED_PASSES = 24
#: The same, once the time is up.
_HURRIED_PASSES = 4
#: The share by which rounding the roots of the weights may change the weight of a stable set.
_ROOT_ROUNDING = 2.0**-51


def _marks(oracle: Oracle, priority: Array, state: Array) -> Array:
    """In one pass: which vertices have a chosen neighbour, and which an open one of higher priority."""
    marks = np.zeros((2, *state.shape), bool)
    with oracle.session.data_pass():
        for _, (_, rows, columns, _) in oracle.stored.constraints.all_parts():
            mark_neighbours(rows, columns, priority, state, marks[0], marks[1])
    flat = marks.reshape(-1)
    for some in steps(slice(0, flat.size), 1) if oracle.session.group.size > 1 else ():
        votes = flat[some].astype(np.float64)
        oracle.session.group.add(votes)
        flat[some] = votes > 0
    return marks


def _greedy(oracle: Oracle, priority: Array, guided: int, rng: np.random.Generator) -> Array:
    """For each column, the maximal stable set that takes vertices by falling priority.

    An order can need n passes, as along a path. So after `guided` passes the rest is put in random order,
    which needs O(log n) (Blelloch, Fineman and Shun). Once the time is up, only the first column is finished.
    """
    state: Array = np.full(priority.shape, OPEN, np.int8)
    while (state == OPEN).any():
        if state.shape[1] > 1 and oracle.session.must_hurry():
            priority, state, guided = priority[:, :1].copy(), state[:, :1].copy(), min(guided, _HURRIED_PASSES)
        if guided == 0:
            rng.random(dtype=np.float32, out=priority)
        guided -= 1
        undecided, (covered, beaten) = state == OPEN, _marks(oracle, priority, state)
        state[undecided & ~beaten] = CHOSEN
        state[undecided & covered] = EXCLUDED
    return state == CHOSEN


def _priorities(factor: Array, roots: Array, noise: Array, rng: np.random.Generator) -> Array:
    """Each row's component along the sum of all rows, which is high in large stable sets, tilted at random.

    The tilt chooses between the sets that a symmetric solution averages over.
    """
    handle, tilts = roots @ factor, rng.standard_normal((factor.shape[1], len(noise)))
    directions = handle[:, None] / (np.linalg.norm(handle) or 1.0) + noise * tilts / np.linalg.norm(tilts, axis=0)
    priority = np.empty((len(factor), len(noise)), np.float32)
    for rows in steps(slice(0, len(factor)), len(noise)):
        priority[rows] = factor[rows] @ directions / roots[rows, None]
    return priority


def _verify(oracle: Oracle, members: Array) -> None:
    """A set is stable and maximal if exactly the vertices outside it have a neighbour in it."""
    state = np.where(members, CHOSEN, EXCLUDED).astype(np.int8)[:, None]
    covered = _marks(oracle, np.zeros(state.shape, np.float32), state)[0, :, 0]
    if (covered == members).any():
        raise StoreError("problem: its edges changed while a stable set was being rounded. Solve it again.")


def margin(setup: Setup, bound: float) -> float:
    assert setup.problem._container
    return _ROOT_ROUNDING * abs(bound) * ("model/vertex_weights" in setup.problem._container)


def answer(setup: Setup, result: Result) -> dict[str, Any]:
    """`stable_set` holds the indices of the vertices of a maximal stable set, in ascending order."""
    oracle = setup.oracle
    rng = np.random.default_rng([setup.settings.seed, 7])
    hurried = is_hurried(oracle, result)
    noise, guided = (_NOISE[:1], _HURRIED_PASSES) if hurried else (_NOISE, _GUIDED_PASSES)
    batches = 1 if hurried else min(max(int(EFFORT / (_GUIDED_PASSES * oracle.facts.constraint_entries)), 1), 32)
    with oracle.session.group.together():
        given = setup.problem._model_arrays(("vertex_weights",)).get("vertex_weights")
    best, weights = np.zeros(oracle.n, bool), np.ones(oracle.n) if given is None else given
    # A better set would gain at least this.
    step = 1.0 if (weights % 1 == 0).all() else result.tol * (result.bound or 0.0)
    for _ in rounds(oracle, batches):
        sets = _greedy(oracle, _priorities(result.factor, np.sqrt(weights), noise, rng), guided, rng)
        best = max(best, *sets.T, key=lambda members: weights.sum(where=members)).copy()
        if result.bound is not None and weights.sum(where=best) + step > result.bound:
            break
    _verify(oracle, best)
    weight = {} if given is None else {"stable_set_weight": float(exact_sum(given[best]))}
    return {"stable_set": np.flatnonzero(best), "stable_set_size": int(best.sum())} | weight
