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
    if oracle.entries is None:
        known = oracle.facts.cost_floor or (oracle.facts.exact_cost_norm and not oracle.facts.cost_norm)
        return np.full(oracle.n, 0.0 if known else -math.inf)
    terms = oracle.entries.cost_terms
    with oracle.data_pass(floors := np.zeros(oracle.n)):
        oracle.entries.cost.add_disc_floors(floors)
        floors -= (1 + _ROUNDING) * np.sqrt(terms.squared_norms())[terms.weights < 0].sum()
    return floors


def trivial_bound(oracle: Oracle) -> tuple[Array, Dual] | None:
    """A y that is 0, but on the rows that fix the diagonal of X; and its bound, if that needs no condition."""
    floors, value = _floors(oracle), 0.0
    if (y := oracle.vectors.new() if oracle.fixed_diagonal else oracle.vectors.spare()) is None:
        return None
    if fixed := oracle.fixed_diagonal:
        floors -= _ROUNDING * np.abs(floors)
        ours = (fixed.constraints >= oracle.share.start) & (fixed.constraints < oracle.share.stop)
        y[fixed.constraints[ours] - oracle.share.start] = (floors / fixed.coefficients)[ours]
        value, floors = float(floors @ fixed.values), np.zeros(1)
    if (least := min(float(floors.min()), 0.0)) < 0:
        value += least * (1 + _ROUNDING) * (oracle.facts.trace_bound or math.inf)
    bound = value + oracle.offset
    return (y, Dual(bound, 1.0, None, Bracket(least, math.inf, 0.0))) if math.isfinite(bound) else None
