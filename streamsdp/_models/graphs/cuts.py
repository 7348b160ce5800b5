"""Rounding a Max-Cut solution: random hyperplanes are annealed, and the best regions of all are put together."""

from typing import Any

import numpy as np

from streamsdp._models.graphs.annealing import Trials, in_turns, pulls, sweep_work, typical_pull
from streamsdp._models.graphs.exact import cut_sum
from streamsdp._models.graphs.kernels.streamed import flip_signs, join_regions, settle_regions
from streamsdp._models.graphs.search import allowance, common_divisor, is_proven, ladder, rounds
from streamsdp._operators.oracle import Oracle
from streamsdp._solver.result import Result
from streamsdp._solver.setup import Setup
from streamsdp._types import Array

#: Taking the regions of a trial costs two or three sweeps, so a short run leaves some trials unused.
_SWEEPS_PER_MERGE = 8
#: Single flips end after so many sweeps; nearly always, none is left by then.
_DESCENTS = 50


def weight_step(oracle: Oracle) -> float:
    """What all weights of the graph are multiples of, if they are whole numbers; else 0."""
    return common_divisor(oracle, (4 * values for _, (_, _, values) in oracle.stored.cost.matrices()))


def _descend(oracle: Oracle, signs: Array, sweeps: int) -> None:
    flips: list[int] = []

    def flip() -> None:
        flips.extend(flip_signs(first, matrix, signs) for first, matrix in oracle.stored.cost.matrices())

    for _ in rounds(oracle, sweeps):
        flips.clear()
        in_turns(oracle, flip, [signs])
        if not oracle.session.group.total(sum(flips)):
            break


def _merge(oracle: Oracle, signs: Array, other: Array) -> None:
    """Make `signs` at least as good as either, in one pass.

    Where the two differ, the vertices form connected regions, each of which can be flipped without regard to the
    others. The same holds where they agree, since -x is as good as x. The better of these two choices is taken.
    """
    group, differs = oracle.session.group, signs != other
    regions, gains = np.arange(oracle.n, dtype=np.int32), np.zeros(oracle.n)
    with oracle.session.data_pass(gains):
        for first, matrix in oracle.stored.cost.matrices():
            join_regions(first, matrix, signs, differs, regions, gains)
    for rank in range(group.size):
        group.broadcast(theirs := regions.copy(), rank)
        settle_regions(regions, theirs)
    gains = np.maximum(np.bincount(regions, gains, oracle.n), 0)
    flipped = (gains[regions] > 0) & (differs == (2 * gains.sum(where=differs) >= gains.sum()))
    np.negative(signs, out=signs, where=flipped)


def best_signs(setup: Setup, result: Result, step: float) -> Array:
    """Signs x with a low x'Cx. If the objective changes by multiples of `step`, a proven optimum ends the search."""
    oracle, factor, rng = setup.oracle, result.factor, np.random.default_rng([setup.settings.seed, 7])
    signs = np.copysign(1, factor @ rng.standard_normal(result.rank)).astype(np.int8)
    if not setup.settings.effort:
        return signs
    work = allowance(setup, result, sweep_work(oracle))
    descents = min(2 + int(work / sweep_work(oracle) / _SWEEPS_PER_MERGE), _DESCENTS)
    _descend(oracle, signs, descents)
    unit = 0.0
    for sweeps in ladder(oracle, work, sweep_work(oracle)):
        if step and is_proven(result, objective(setup, signs), step):
            break
        unit = unit or typical_pull(oracle, signs)
        columns = Trials(setup, result, sweeps, False, rng).anneal(unit)
        for turn in rounds(oracle, min(len(columns), 1 + sweeps // _SWEEPS_PER_MERGE)):
            _merge(oracle, signs, columns[turn].astype(np.int8))
        del columns
        _descend(oracle, signs, descents)
    return signs


def objective(setup: Setup, signs: Array) -> float:
    """In rounded arithmetic, which is enough to steer a search."""
    value = setup.oracle.offset + float((pulls(setup.oracle, signs) + setup.oracle.stored.cost.diagonal).sum())
    return -value if setup.problem.maximise else value


def answer(setup: Setup, result: Result) -> dict[str, Any]:
    """`cut` is +1 or -1 for each vertex; `cut_ratio` is its weight over the bound."""
    cut = best_signs(setup, result, step := weight_step(setup.oracle))
    weight = float(2 * cut_sum(setup.oracle, cut))  # C has a quarter of each weight, twice.
    ratio = weight / result.bound if result.bound else None
    return {"cut": cut, "cut_weight": weight, "cut_ratio": ratio, "proven_optimal": is_proven(result, weight, step)}
