"""Rounding a bisection: random directions are cut at their median, annealed, and improved by multilevel cycles."""

import operator
from collections.abc import Iterator
from typing import Any

import numpy as np

from streamsdp._linalg.blocks import axes_of
from streamsdp._models.graphs.annealing import Trials, pulls, sweep_work, typical_pull
from streamsdp._models.graphs.cuts import objective, weight_step
from streamsdp._models.graphs.exact import cut_sum
from streamsdp._models.graphs.multilevel import Cycles, Halves, Level
from streamsdp._models.graphs.search import allowance, is_proven, ladder, rounds, spare_bytes
from streamsdp._models.graphs.windows import capacity, gather
from streamsdp._operators.oracle import Oracle
from streamsdp._solver.result import Result
from streamsdp._solver.setup import Setup
from streamsdp._types import Array

#: The directions that are tried first, and the sweeps that each of them, or each annealed trial, must be paid for by.
_DIRECTIONS, _SWEEPS_PER_TRIAL = 8, 16
#: A cut with less than this share of all weight is like one of a mesh, where single flips achieve little.
_THIN_CUT = 0.03
#: The share of the work that annealing gets if the cut is thicker.
_ANNEALED = 0.6
#: The factor's leading directions, which guide the coarse cuts.
_AXES = 4
#: For each entry and row of a window: the bytes to gather it, or to hold it with one thread's levels.
_BYTES = 160
#: The coarse levels of a mesh have as many entries as the finest. Those of an expander are cut off at this multiple.
_LEVELS = 4
#: Cycles that run side by side.
_BATCH = 4
_MERIT = operator.attrgetter("merit")


def _halves(heights: Array) -> Array:
    signs = np.ones(len(heights), np.int8)
    signs[np.argpartition(heights, len(heights) // 2)[: len(heights) // 2]] = -1
    return signs


def _rebalanced(oracle: Oracle, signs: Array) -> Array:
    """Move from the larger side those vertices whose move alone would cost least."""
    excess = int(signs.sum(dtype=np.int64))
    if moves := abs(excess) // 2:
        losses = np.where(signs * np.sign(excess) > 0, -pulls(oracle, signs), np.inf)
        signs[np.argpartition(losses, moves - 1)[:moves]] *= -1
    return signs


def _window(oracle: Oracle, factor: Array, signs: Array, heights: Array, room: int) -> tuple[Level, Array]:
    """The whole graph if there is room; else the vertices nearest to height 0, and one for the rest of each side.

    With it, the place of each vertex in it.
    """
    cost, lengths = oracle.stored.cost, np.zeros(oracle.n)
    lengths[cost.rows.start : cost.rows.stop] = np.diff(cost.offsets) + 1
    oracle.session.group.add(lengths)
    if lengths.sum() <= room:
        inside, points = np.arange(oracle.n), factor @ axes_of(factor.T @ factor)[1][:, :_AXES]
    else:  # An edge that leaves the window is also in a row of the rest.
        inside, points = np.argsort(np.abs(heights), kind="stable"), signs[:, None]
        inside = np.sort(inside[: lengths[inside].cumsum().searchsorted(room / 2)])
    numbers, count = np.full(oracle.n, -1, np.int32), len(inside)
    numbers[inside] = np.arange(count, dtype=np.int32)
    for side in (-1, 1):
        rest = (numbers < 0) & (signs == side)
        numbers[rest], count = count, count + int(rest.any())

    def entries() -> Iterator[tuple[Array, Array, Array]]:
        for first, (offsets, columns, values) in cost.matrices():
            i, j = numbers[first : first + len(offsets) - 1].repeat(np.diff(offsets)), numbers.take(columns)
            kept = np.minimum(i, j) < len(inside)
            yield i[kept], j[kept], -np.broadcast_to(values, len(kept))[kept]

    sums = np.column_stack([np.bincount(numbers, column) for column in points.T])
    return Level(gather(oracle, count, entries()), np.bincount(numbers), sums), numbers


def _cycled(setup: Setup, level: Level, signs: Array, work: float, threads: int, rng: np.random.Generator) -> Array:
    """Fresh cycles, each crossed with the best so far, for about so much work."""
    session, held = setup.oracle.session, _LEVELS * level.entries
    first = Cycles(level, held, rng, session.reason_to_stop)
    best, spent, batch = first.refined(level, signs), first.work, 1
    del first

    def cycle(seed: np.random.Generator) -> tuple[Halves, int]:
        cycles = Cycles(level, held, seed, session.reason_to_stop)
        better, other = sorted((best, cycles.fresh()), key=_MERIT)
        return min(better, cycles.crossed(better.signs, other.signs), key=_MERIT), cycles.work

    def side_by_side(seeds: list[np.random.Generator]) -> list[tuple[Halves, int]]:
        parts = min(len(seeds), threads, session.team.parts_for(_BATCH * level.entries))
        shares = session.team.run(lambda part: list(map(cycle, seeds[part::parts])), parts)
        return [shares[at % parts][at // parts] for at in range(len(seeds))]

    while not session.must_hurry() and spent < work and batch > 0:
        splits, works = zip(*side_by_side(rng.spawn(batch)), strict=True)
        best, spent = min(splits, key=_MERIT), spent + sum(works)
        batch = min(round((work - spent) / max(works)), _BATCH)
    session.group.broadcast(best.signs, 0)  # Processes may have seen the time run out at different levels.
    return best.signs


def _searched(setup: Setup, result: Result, step: float, rng: np.random.Generator) -> Array:
    oracle, factor = setup.oracle, result.factor
    work = allowance(setup, result, sweep_work(oracle))
    sweeps, unit = int(work / sweep_work(oracle)), 0.0
    directions = rng.standard_normal((min(1 + sweeps // _SWEEPS_PER_TRIAL, _DIRECTIONS), result.rank))
    weights = [objective(setup, _halves(factor @ directions[turn])) for turn in rounds(oracle, len(directions))]
    heights, weight = factor @ directions[np.argmin(weights)], min(weights)
    signs, heights = _halves(heights), heights - np.median(heights)
    is_thick = abs(weight) > _THIN_CUT * 2 * oracle.n * oracle.facts.mean_cost_radius
    for sweeps in ladder(oracle, _ANNEALED * work * is_thick, sweep_work(oracle)):
        if is_proven(result, weight, step):
            break
        columns = Trials(setup, result, sweeps, True, rng).anneal(unit := unit or typical_pull(oracle, signs))
        for turn in rounds(oracle, min(len(columns), 1 + sweeps // _SWEEPS_PER_TRIAL)):
            if (found := objective(setup, trial := _rebalanced(oracle, columns[turn].astype(np.int8)))) < weight:
                signs, weight = trial, found
        del columns
    if unit:
        heights, work = np.minimum(pulls(oracle, signs), 0), (1 - _ANNEALED) * work
    if is_proven(result, weight, step):
        return signs
    level, numbers = _window(oracle, factor, signs, heights, capacity(setup, result, _BYTES))
    start, threads = np.empty(len(level.sizes), np.int8), int(spare_bytes(setup, result) // (_BYTES * level.entries))
    start[numbers] = signs
    return _cycled(setup, level, start, work, max(threads, 1), rng)[numbers]


def answer(setup: Setup, result: Result) -> dict[str, Any]:
    """`partition` is +1 or -1 for each vertex, and its two sides differ in size by one at most."""
    rng, step = np.random.default_rng([setup.settings.seed, 7]), weight_step(setup.oracle)
    if setup.settings.effort:
        signs = _searched(setup, result, step, rng)
    else:
        signs = _halves(result.factor @ rng.standard_normal(result.rank))
    weight = float(-2 * cut_sum(setup.oracle, signs))
    return {"partition": signs, "cut_weight": weight, "proven_optimal": is_proven(result, weight, step)}
