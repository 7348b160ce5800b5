"""Rounding a bisection: random directions cut at their median, then improved without losing the balance."""

import math
from typing import Any

import numpy as np

from streamsdp._models.graphs.cuts import BATCH, EFFORT, is_hurried, pieces_in_turn, quadratic_forms, rounds
from streamsdp._models.graphs.exact import cut_sum
from streamsdp._models.graphs.kernels import flip_within_balance
from streamsdp._operators.oracle import Oracle
from streamsdp._solver.result import Result
from streamsdp._solver.setup import Setup
from streamsdp._types import Array


def _halves(factor: Array, directions: Array) -> Array:
    """For each direction, a column with -1 for the half of the rows that lie lowest along it, else +1."""
    n = len(factor)
    signs = np.ones((n, len(directions)), np.int8)
    for trial, direction in enumerate(directions):
        signs[np.argpartition(factor @ direction, n // 2)[: n // 2], trial] = -1
    return signs


def _weights(oracle: Oracle, signs: Array) -> Array:
    return quadratic_forms(oracle, signs.astype(np.float64))


def _sweep(oracle: Oracle, signs: Array, slack: Array) -> None:
    """Single flips, which keep the sum of each column within its `slack`."""
    sums = None
    for first, matrix in pieces_in_turn(oracle, signs):
        sums = signs.sum(axis=0, dtype=np.int64) if sums is None else sums  # Earlier turns have changed them.
        flip_within_balance(first, matrix, signs, sums, slack)


def _rebalance(oracle: Oracle, signs: Array) -> None:
    """Move from the larger side those vertices whose move alone would cost least."""
    products = oracle.cost(signs.astype(np.float64))
    for x, product in zip(signs.T, products.T, strict=True):
        excess = int(x.sum(dtype=np.int64))
        if moves := abs(excess) // 2:
            losses = np.where(x * np.sign(excess) > 0, oracle.stored.cost.diagonal - x * product, np.inf)
            x[np.argpartition(losses, moves - 1)[:moves]] *= -1


def answer(setup: Setup, result: Result) -> dict[str, Any]:
    """`partition` is +1 or -1 for each vertex, and its two sides differ in size by one at most."""
    oracle, factor = setup.oracle, result.factor
    passes = int(EFFORT / oracle.facts.cost_entries)
    effort = (min(max(passes // 4, 2), 16), 8 if passes > 30 else 2, min(max(passes // 2, 10), 40))
    batches, keep, sweeps = (1, 1, 1) if is_hurried(oracle, result) else effort
    directions = np.random.default_rng([setup.settings.seed, 7]).standard_normal((batches, BATCH, result.rank))
    weights = np.concatenate(
        [_weights(oracle, _halves(factor, directions[turn - 1])) for turn in rounds(oracle, batches)]
    )
    signs = _halves(factor, np.vstack(list(directions))[np.argsort(weights, kind="stable")[:keep]])
    best, least = signs[:, 0].copy(), float(weights.min())
    slack = np.linspace(3, 3 + math.sqrt(oracle.n), keep).astype(np.int64)
    for _ in rounds(oracle, sweeps):
        _sweep(oracle, signs, slack)
        _rebalance(oracle, signs)
        weights = _weights(oracle, signs)
        if weights.min() < least:
            best, least = signs[:, weights.argmin()].copy(), float(weights.min())
    return {"partition": best, "cut_weight": float(-2 * cut_sum(oracle, best))}
