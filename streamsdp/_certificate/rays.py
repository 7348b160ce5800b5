"""Proofs of infeasibility and unboundedness. Each is exact for data changed by a tiny fraction of themselves.

That statement holds in any units. One about norms would not: x - 1e-10 y = -1 is within 1e-10 of an infeasible
problem only until y is measured in other units.
"""

import math
from collections.abc import Callable

import numpy as np

from streamsdp._certificate.certifier import Certifier
from streamsdp._certificate.rows import cost_magnitude, diagonal_of, ratios, violations
from streamsdp._linalg.blocks import aligned_copy
from streamsdp._linalg.lanczos import least_eigenvalue
from streamsdp._linalg.operator import Operator
from streamsdp._operators.oracle import Oracle
from streamsdp._types import Array

#: The fraction by which a proof may change the data.
RAY_TOLERANCE = 1e-11
#: The norms of rows that must cancel are estimated from so many random probes. So that a second estimate does not
#: refute a proof by chance, it gets this latitude.
_PROBES, RECHECK_LATITUDE = 16, 6.0
#: Such a row is tested in so many groups of columns, lest large entries that cancel hide a small one that does not.
_GROUPS = 128
#: Below this share of its terms, a sum is positive by rounding alone.
_ROUNDING = 1e-13
#: The change of the data must also be this much smaller than the margin b'y that it yields.
_SAFETY = 1e-4
#: Shares of b'y. A multiplier that contributes less may be left over from the cost, and is tried as zero.
_LEFTOVERS = (1e-3, 1e-6, 1e-9)
#: A row that a ray misses by this share of its terms holds indices that do not belong to the ray.
_FOREIGN = 1e-3
_MAX_STEPS = 2000

#: Is told the chance that each eigenvalue bound is false.
CountChance = Callable[[float], None]


def _rows_cancel(
    oracle: Oracle, y: Array, M: Operator, rows: Array, groups: int, share: float, seed: list[int]
) -> bool:
    """Whether these rows of M = -A'y are at most `share` of their terms, in each group of columns."""
    rng = np.random.default_rng([*seed, groups])
    for group in range(min(groups, oracle.n) if rows.any() else 0):
        inside, squares = 1.0 * (np.arange(oracle.n) % groups == group), np.zeros((2, oracle.n))
        with oracle.session.data_pass(squares):
            for batch in oracle.data.row_batches():
                batch.spread(y[batch.place] ** 2, inside, squares)
        leak = np.zeros(oracle.n)
        for _ in range(_PROBES // 4 if squares[1, rows].any() else 0):
            leak += np.square(M @ (inside[:, None] * rng.standard_normal((oracle.n, 4)))).sum(axis=1) / _PROBES
        if (np.sqrt(leak) > share * np.sqrt(squares[1]))[rows].any():
            return False
    return True


def proves_infeasible(
    oracle: Oracle, y: Array, seed: list[int], latitude: float = 1.0, count_chance: CountChance = lambda _: None
) -> bool:
    """Whether b'y > 0 and A'y is negative semidefinite, so that no X can meet the hard constraints."""
    linear, quadratic, signs_right = oracle.data.dual_terms(y)
    if not (signs_right and quadratic == 0 and 0 < linear < math.inf):
        return False
    squares, terms, ones = np.zeros((2, oracle.n)), np.zeros(1), np.ones(oracle.n)
    with oracle.session.data_pass(squares, terms):
        for batch in oracle.data.row_batches():
            batch.spread(y[batch.place] ** 2, ones, squares)
            terms += np.abs(batch.sides.rhs * y[batch.place]).sum()
    margin = linear / float(terms[0])
    if not (margin > _ROUNDING and np.isfinite(squares).all()):
        return False
    M, rng = oracle.slack(y, 0.0), np.random.default_rng(seed)

    def exceeds(matrix: Operator, level: float) -> bool:
        bracket = least_eigenvalue(matrix, level, rng, _MAX_STEPS)
        count_chance(bracket.failure_probability)
        return bracket.lower > level

    if (trace := oracle.facts.trace_bound) is not None:
        # A feasible X would have b'y <= <A'y, X> <= -(the least eigenvalue of M) tr X.
        target = -(linear - _ROUNDING * float(terms[0])) / max(trace * (1 + 1e-6), 1e-300)
        if exceeds(M, target):
            return True
    # Scaled so that the terms of each diagonal entry have size 1. Where it has none, its whole row must cancel.
    change, bare = min(RAY_TOLERANCE, _SAFETY * margin), squares[0] == 0
    return (
        _rows_cancel(oracle, y, M, bare, 1, latitude * change, seed)  # The cheapest test rejects most candidates.
        and exceeds(M.congruent(np.where(bare, 0.0, squares[0] ** -0.25), 0.0), -change)
        and _rows_cancel(oracle, y, M, bare, _GROUPS, latitude * change, seed)
    )


def infeasibility_proof(
    certifier: Certifier, y: Array, factor: Array, seed: list[int], latitude: float = 1.0
) -> Array | None:
    """A proof with b'y = 1 among the large multipliers of y, if there is one. `factor` tells which are large."""
    oracle = certifier.oracle
    if not 0 < (linear := oracle.data.dual_terms(y)[0]) < math.inf:
        return None
    diagonal, proof, kept = diagonal_of(factor), oracle.data.vectors.new(), -1.0
    for share in (*_LEFTOVERS, 0.0):
        with oracle.session.data_pass(count := np.zeros(1)):
            for batch in oracle.data.row_batches():
                part = y[batch.place] / linear
                weights = np.abs(part) * (np.abs(batch.sides.rhs) + np.sqrt(batch.squares(diagonal)))
                proof[batch.place] = np.where((weights < share) | (batch.sides.softness > 0), 0.0, part)
                count += np.count_nonzero(proof[batch.place])
        earlier, kept = kept, float(count[0])
        if kept != earlier and proves_infeasible(oracle, proof, seed, latitude, certifier.count_chance):
            return oracle.data.vectors.scale(proof, 1 / oracle.data.dual_terms(proof)[0])
    return None


def _ray_violation(oracle: Oracle, ray: Array, foreign: Array) -> float:
    """The largest violation of A(D) = 0 over the row's terms. foreign[0] marks indices of rows far off."""
    worst, diagonal = 0.0, diagonal_of(ray)
    with oracle.session.data_pass(foreign):
        for batch in oracle.data.row_batches():
            values = batch.measure(ray)
            missed = np.maximum(violations(batch, values), np.abs(values) * (batch.sides.sense * values <= 0))
            errors = np.nan_to_num(ratios(missed, np.sqrt(batch.squares(diagonal))), nan=np.inf)
            worst = max(worst, float(errors.max()))
            if worst > _FOREIGN:
                batch.spread(1.0 * (errors > _FOREIGN), diagonal, foreign)
    return oracle.session.group.largest(worst)


def _descends(oracle: Oracle, ray: Array, violation: float) -> bool:
    """A direction that only grazes the cone buys a descent of the root of its violation, and is no ray."""
    descent = -oracle.evaluate(ray).cost / (cost_magnitude(oracle, diagonal_of(ray)) or math.inf)
    return violation <= RAY_TOLERANCE and descent >= 10 * math.sqrt(max(violation, 1e-16))


def proves_unbounded(oracle: Oracle, ray: Array) -> bool:
    """Whether D = ray ray' has A(D) = 0 and <C, D> < 0. A feasible point is needed besides."""
    return _descends(oracle, ray, _ray_violation(oracle, ray, np.zeros((2, oracle.n))))


def trimmed_ray(oracle: Oracle, guess: Array) -> tuple[Array, bool]:
    """A copy of `guess` without the indices that stay bounded, of unit norm; and whether it proves unboundedness."""
    ray = aligned_copy(guess)
    for _ in range(4):
        ray /= oracle.session.blocks.norm(ray) or 1.0
        violation = _ray_violation(oracle, ray, foreign := np.zeros((2, oracle.n)))
        if not ray[foreign[0] > 0].any():
            return ray, _descends(oracle, ray, violation)
        ray[foreign[0] > 0] = 0
    return ray, False
