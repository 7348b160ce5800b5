"""Rounding the Lovasz relaxation: greedy stable sets in orders that the solution suggests; the best is annealed."""

import functools
import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from streamsdp._errors import StoreError
from streamsdp._linalg.blocks import steps
from streamsdp._models.graphs.exact import exact_sum
from streamsdp._models.graphs.kernels.streamed import CHOSEN, EXCLUDED, OPEN, anneal_set, mark_neighbours
from streamsdp._models.graphs.search import SLICE_WORK, allowance, common_divisor, is_proven, ladder, noise, rounds
from streamsdp._models.graphs.windows import Window, capacity, gather
from streamsdp._operators.oracle import Oracle
from streamsdp._solver.result import Result
from streamsdp._solver.setup import Setup
from streamsdp._types import Array

#: The share of chance in the order of each greedy trial.
_TILTS = np.array([0.0, 0.1, 0.2, 0.4, 0.7, 1.0, 2.0, 4.0])
#: The passes that follow the order which the solution suggests.
_GUIDED_PASSES = 24
#: The same, once the time is up.
_HURRIED_PASSES = 4
#: The share by which rounding the roots of the weights may change the weight of a stable set.
_ROOT_ROUNDING = 2.0**-51
#: Temperatures, in units of a member's mean weight. At the first a set melts, and at the second it only swaps.
_HOT, _COLD = 0.22, 0.1
#: The temperatures within a slice of work.
_STAGES = 16
#: A run with less work for each entry starts cooler. More is shared among runs, whose number grows as their length.
_MELTING_WORK = 200
#: A second run starts at four times so many of those lengths.
_RUN_LENGTHS = 16
_MAX_RUNS = 16
#: The bytes to gather a window, for each entry and row. They then suffice for the runs too.
_BYTES = 64
#: A sweep of the solve takes as long as so much work for each edge and vertex.
_SWEEP_WORK = 4
#: A window must get so much work for each of those, or its passes would take longer than its search.
_WINDOW_WORK = 16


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


def _greedy(oracle: Oracle, priority: Array, members: Array, guided: int, rng: np.random.Generator) -> Array:
    """For each column, the maximal stable set that adds vertices to `members` by falling priority.

    An order can need n passes, as along a path. So after `guided` passes the rest is put in random order,
    which needs O(log n) (Blelloch, Fineman and Shun). Once the time is up, only the first column is finished.
    """
    state: Array = np.full(priority.shape, OPEN, np.int8)
    state[members] = CHOSEN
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


def _priorities(factor: Array, roots: Array, tilts: Array, rng: np.random.Generator) -> Array:
    """Each row's component along the sum of all rows, which is high in large stable sets, tilted at random.

    The tilt chooses between the sets that a symmetric solution averages over.
    """
    handle, normals = roots @ factor, rng.standard_normal((factor.shape[1], len(tilts)))
    directions = handle[:, None] / (np.linalg.norm(handle) or 1.0) + tilts * normals / np.linalg.norm(normals, axis=0)
    priority = np.empty((len(factor), len(tilts)), np.float32)
    for rows in steps(slice(0, len(factor)), len(tilts)):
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


def _edges(oracle: Oracle) -> Iterator[tuple[Array, Array]]:
    """Both directions of this process's edges."""
    for _, (_, rows, columns, _) in oracle.stored.constraints.all_parts():
        i, j = rows[rows != columns], columns[rows != columns]
        yield from ((i, j), (j, i))


def _ranges(oracle: Oracle, room: int) -> list[slice]:
    """Runs of vertices, each of whose windows has at most about so many entries and rows."""
    with oracle.session.data_pass(lengths := np.zeros(oracle.n)):
        for rows, _ in _edges(oracle):
            np.add.at(lengths, rows, 1.0)
    ends = (lengths + 1).cumsum()
    room = room if ends[-1] <= room else room // 3  # An edge to a member elsewhere adds an entry and a row.
    bounds = np.unique([0, *ends.searchsorted(np.arange(room, ends[-1], room)), oracle.n])
    return list(itertools.starmap(slice, itertools.pairwise(bounds.tolist())))


def _window(oracle: Oracle, members: Array, rows: slice) -> tuple[Window, Array]:
    """The graph of these vertices and the members next to them, which can change without regard to the others.

    With it, which vertices those are.
    """
    state = np.full((oracle.n, 1), EXCLUDED, np.int8)
    state[rows] = CHOSEN
    near = _marks(oracle, np.zeros(state.shape, np.float32), state)[0, :, 0]
    inside = np.flatnonzero((near & members) | (state[:, 0] == CHOSEN))
    numbers = np.full(oracle.n, -1, np.int32)
    numbers[inside] = np.arange(len(inside), dtype=np.int32)

    def entries() -> Iterator[tuple[Array, Array, Array]]:
        for i, j in ((numbers.take(i), numbers.take(j)) for i, j in _edges(oracle)):
            kept = np.minimum(i, j) >= 0
            yield i[kept], j[kept], np.broadcast_to(1.0, int(kept.sum()))

    return gather(oracle, len(inside), entries()), inside


def _annealed(
    oracle: Oracle, window: Window, weights: Array, members: Array, work: float, enough: float, rng: np.random.Generator
) -> Array:
    """The heaviest set that several runs from `members` meet. They end early at one that weighs more than `enough`."""
    (offsets, columns, _), team = window, oracle.session.team
    length = work / (len(columns) + len(weights)) / _MELTING_WORK
    runs = int(min(max(math.sqrt(length / _RUN_LENGTHS), 1), _MAX_RUNS, 1 + len(columns) // len(weights)))
    slices, hot = math.ceil(work / runs / SLICE_WORK), _COLD + (_HOT - _COLD) * min(length, 1) ** 0.25
    shutting = np.bincount(columns, np.repeat(weights * members, np.diff(offsets)), len(weights)).astype(np.float64)
    sets, rivals = np.tile(members, (runs, 2, 1)), np.tile(shutting, (runs, 1))
    stage_work, unit = math.ceil(work / runs / slices / _STAGES), weights[members].mean()

    def advance(progress: Array, salts: Array, part: slice) -> None:
        for own, against, seeds in zip(sets[part], rivals[part], salts[part], strict=True):
            for temperature, seed in zip(unit * (hot + (_COLD - hot) * progress), seeds, strict=True):
                anneal_set(offsets, columns, weights, own, against, float(temperature), stage_work, noise(), seed)

    for turn in rounds(oracle, slices):
        progress = (turn + np.arange(1, _STAGES + 1) / _STAGES) / slices
        salts = rng.integers(2**64, size=(runs, _STAGES), dtype=np.uint64)
        team.over_rows(functools.partial(advance, progress, salts), runs, work / slices)
        members = max(sets[:, 1], key=lambda found: weights.sum(where=found))
        if weights.sum(where=members) > enough:
            break
    return members


def _improve(setup: Setup, result: Result, weights: Array, best: Array, work: float, enough: float) -> None:
    """Anneal the set `best` in place, in as many windows as the work pays for."""
    oracle, rng = setup.oracle, np.random.default_rng([setup.settings.seed, 8])
    ranges, entries = _ranges(oracle, capacity(setup, result, _BYTES)), oracle.m + oracle.n
    order = rng.permutation(len(ranges))[: int(work / (_WINDOW_WORK * entries))]
    for sweeps in ladder(oracle, work / len(order), _SWEEP_WORK * entries / len(ranges)):
        for turn in rounds(oracle, len(order)):
            if (missing := enough - weights.sum(where=best)) < 0:
                return
            window, inside = _window(oracle, best, ranges[order[turn]])
            share, own = sweeps * _SWEEP_WORK * entries / len(ranges), weights[inside]
            best[inside] = _annealed(oracle, window, own, best[inside], share, missing + own @ best[inside], rng)
            del window


def answer(setup: Setup, result: Result) -> dict[str, Any]:
    """`stable_set` holds the indices of the vertices of a maximal stable set, in ascending order."""
    oracle, rng = setup.oracle, np.random.default_rng([setup.settings.seed, 7])
    entries = oracle.m + oracle.n
    with oracle.session.group.together():
        given = setup.problem._model_arrays(("vertex_weights",)).get("vertex_weights")
    weights, work = np.ones(oracle.n) if given is None else given, allowance(setup, result, _SWEEP_WORK * entries)
    step = 1.0 if given is None else common_divisor(oracle, [given])
    searches = work >= _WINDOW_WORK * entries
    tilts, guided = (_TILTS, _GUIDED_PASSES) if searches else (_TILTS[:1], _HURRIED_PASSES)
    sets = _greedy(oracle, _priorities(result.factor, np.sqrt(weights), tilts, rng), np.zeros(0, int), guided, rng)
    best = max(sets.T, key=lambda members: weights.sum(where=members)).copy()
    # No set that is heavier than this can be improved by more than the tolerance.
    enough = math.inf if result.bound is None else result.bound - (step or result.tol * result.bound)
    if searches and weights.sum(where=best) <= enough:
        _improve(setup, result, weights, best, work, enough)
        best = _greedy(oracle, np.empty((oracle.n, 1), np.float32), best, 0, rng)[:, 0]
    _verify(oracle, best)
    weight = float(exact_sum(weights[best]))
    found = {"stable_set": np.flatnonzero(best), "stable_set_size": int(best.sum())}
    found |= {} if given is None else {"stable_set_weight": weight}
    return found | {"proven_optimal": is_proven(result, weight, step)}
