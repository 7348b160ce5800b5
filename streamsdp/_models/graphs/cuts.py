"""Rounding a Max-Cut solution: the best of many random hyperplanes, then local improvement."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

from streamsdp._kernels.cost import Matrix
from streamsdp._linalg.blocks import aligned, steps
from streamsdp._models.graphs.exact import cut_sum
from streamsdp._models.graphs.kernels import flip_signs
from streamsdp._operators.oracle import Oracle
from streamsdp._solver.result import Result
from streamsdp._solver.setup import Setup
from streamsdp._types import Array

#: Roundings that one pass weighs.
BATCH = 8
#: Entries that rounding may read in all, beyond a least effort: it must not rival the solve.
EFFORT = 4e6


def rounds(oracle: Oracle, count: int) -> Iterator[int]:
    """1 to `count`; but after the first, only while there is time left and no signal has come."""
    return itertools.takewhile(lambda turn: turn == 1 or not oracle.session.must_hurry(), range(1, count + 1))


def is_hurried(oracle: Oracle, result: Result) -> bool:
    """Whether rounding starts after the time limit or a signal, and must make do with the least effort."""
    return result.status in ("interrupted", "time_limit") or oracle.session.must_hurry()


def quadratic_forms(oracle: Oracle, signs: Array) -> Array:
    """x'Cx for each column x of a float64 block, in one pass."""
    cost, forms = oracle.stored.cost, np.zeros(signs.shape[1])
    with oracle.session.data_pass(forms):
        forms += cost.reduce_product(signs, cost.diagonal, lambda rows, part: np.einsum("ij,ij->j", signs[rows], part))
    return forms


def _best_hyperplanes(oracle: Oracle, factor: Array, batches: int, keep: int, rng: np.random.Generator) -> Array:
    """The signs, as int8 columns, of the `keep` best among 8 x `batches` random hyperplanes."""
    normals, signs = rng.standard_normal((batches, factor.shape[1], BATCH)), aligned(oracle.n, BATCH)
    forms = []
    for batch in itertools.compress(normals, rounds(oracle, batches)):
        forms.append(
            quadratic_forms(oracle, np.copysign(1.0, oracle.session.blocks.times(factor, batch, signs), out=signs))
        )
    best = np.hstack(list(normals))[:, np.argsort(np.concatenate(forms), kind="stable")[:keep]]
    return np.vstack([np.copysign(1, factor[rows] @ best).astype(np.int8) for rows in steps(slice(0, oracle.n), keep)])


def pieces_in_turn(oracle: Oracle, signs: Array) -> Iterator[tuple[int, Matrix]]:
    """One pass over C, as (first row, matrix), for a caller that flips `signs`.

    Processes take turns, since neighbours must not flip at the same time.
    """
    cost, group = oracle.stored.cost, oracle.session.group
    for turn in range(group.size):
        with oracle.session.data_pass(count=int(turn == 0)):
            yield from cost.matrices() if turn == group.rank else ()
        group.broadcast(signs, turn)


def _improve(oracle: Oracle, signs: Array, sideways: bool) -> float:
    """One sweep of single flips; returns the decrease."""
    flips = (flip_signs(first, matrix, signs, sideways) for first, matrix in pieces_in_turn(oracle, signs))
    return oracle.session.group.total(float(sum(flips)))


def best_signs(setup: Setup, result: Result) -> Array:
    """Signs x with a low x'Cx."""
    oracle = setup.oracle
    hurried = is_hurried(oracle, result)
    passes = int(EFFORT / oracle.facts.cost_entries)
    batches, keep, sweeps = (1, 1, 1) if hurried else (min(max(passes // 4, 2), 16), 4 if passes > 30 else 1, 12)
    signs = _best_hyperplanes(oracle, result.factor, batches, keep, np.random.default_rng([setup.settings.seed, 7]))
    for _ in rounds(oracle, min(sweeps, passes)):
        _improve(oracle, signs, sideways=True)
    for _ in rounds(oracle, sweeps * (1 + min(passes, 4))):
        if _improve(oracle, signs, sideways=False) <= 1e-6 * abs(result.objective or 0) * (passes < 1):
            break
    return signs[:, quadratic_forms(oracle, signs.astype(np.float64)).argmin() if keep > 1 else 0].copy()


def answer(setup: Setup, result: Result) -> dict[str, Any]:
    """`cut` is +1 or -1 for each vertex; `cut_ratio` is its weight over the bound."""
    cut = best_signs(setup, result)
    weight = float(2 * cut_sum(setup.oracle, cut))  # C has a quarter of each weight, twice.
    return {"cut": cut, "cut_weight": weight, "cut_ratio": weight / result.bound if result.bound else None}
