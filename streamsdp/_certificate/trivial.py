"""The bound that needs no solve and no eigenvalue: that of Gershgorin's discs."""

import math

import numpy as np

from streamsdp._certificate.certifier import Dual
from streamsdp._linalg.lanczos import Bracket
from streamsdp._operators.oracle import Oracle
from streamsdp._types import Array

#: The share of its terms that rounding may add to the bound.
_ROUNDING = 16 * float(np.finfo(np.float64).eps)


def _floors(oracle: Oracle) -> Array:
    """Numbers f for which C - diag(f) is positive semidefinite."""
    if not oracle.facts.stored:
        known = oracle.facts.cost_floor or (oracle.facts.exact_cost_norm and not oracle.facts.cost_norm)
        return np.full(oracle.n, 0.0 if known else -math.inf)
    with oracle.session.data_pass(floors := np.zeros(oracle.n)):
        oracle.stored.cost.add_disc_floors(floors)
        for terms in oracle.stored.cost_terms:
            floors -= (1 + _ROUNDING) * np.sqrt(terms.squared_norms())[terms.weights < 0].sum()
    return floors


def trivial_bound(oracle: Oracle) -> tuple[Array, Dual] | None:
    """A y that is 0, but on the rows that fix parts of the diagonal of X; and its bound, if that needs no condition."""
    floors, value, rows = _floors(oracle), 0.0, oracle.structure.rows
    if (y := oracle.data.vectors.spare()) is None:
        return None
    if rows and rows.counts.sphere:  # Each takes the largest multiplier that leaves its floors at 0 or more.
        constraints, coefficients, values = (table[rows.spheres.constraints >= 0] for table in rows.spheres[:3])
        own, first, spheres = np.unique(constraints, return_index=True, return_inverse=True)
        np.minimum.at(gains := np.full(len(own), np.inf), spheres, floors[rows.spheres.constraints >= 0] * values)
        gains -= _ROUNDING * np.abs(gains)
        oracle.data.vectors.put(y, own, gains / (coefficients * values)[first])
        value, floors = float(gains.sum()), np.where(rows.spheres.constraints >= 0, 0.0, floors)
    if (least := min(float(floors.min()), 0.0)) < 0:
        value += least * (1 + _ROUNDING) * (oracle.facts.trace_bound or math.inf)
    bound = value + oracle.offset
    return (y, Dual(bound, 1.0, None, Bracket(least, math.inf, 0.0))) if math.isfinite(bound) else None
