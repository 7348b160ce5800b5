"""Equalities that say what another one says, found by random probes."""

import numpy as np

from streamsdp._operators.oracle import Oracle
from streamsdp._types import Array

#: Rows of unit norm are the same if the probes agree to this much.
_SAME = 1e-11


def parallel_rows(oracle: Oracle, rhs: Array, equalities: Array, preferred: Array) -> Array:
    """The places of those that say 0 = 0; and of all but one of each set of this process's that say the same."""
    rng = np.random.default_rng(0)
    first, second, third = (oracle.measure(*rng.standard_normal((2, oracle.n, 1))) for _ in range(3))
    rows = np.flatnonzero(equalities & (first != 0))
    # Angles, which a row's scale and sign do not change, and which rounding changes little.
    keys = np.stack([np.arctan(part[rows] / first[rows]) for part in (third, second)])
    order = np.argsort(keys[0], kind="stable")
    rows, keys = rows[order], keys[:, order]
    values = rhs[rows] / first[rows]
    same = (np.abs(np.diff(keys)) <= _SAME).all(axis=0) & (np.abs(np.diff(values)) <= _SAME * np.abs(values[1:]))
    sets = np.cumsum(np.append(True, ~same))[: len(rows)]
    repeats = rows[np.lexsort((~preferred[rows], sets))][1:][same]
    return np.concatenate([repeats, np.flatnonzero(equalities & (first == 0) & (second == 0) & (rhs == 0))])
