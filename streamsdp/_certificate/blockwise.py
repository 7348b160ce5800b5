"""The least eigenvalue of a Z(y) whose blocks are all small or well filled, by a dense eigensolver."""

import math

import numpy as np

from streamsdp._linalg.lanczos import Bracket
from streamsdp._operators.matrices import Matrices, can_hold
from streamsdp._operators.oracle import Oracle
from streamsdp._types import Array

_EPSILON = float(np.finfo(np.float64).eps)
#: The most points in the outline of the spectrum.
_OUTLINE = 700


def blockwise_bracket(oracle: Oracle, y: Array, memory: float) -> Bracket | None:
    """None if the blocks do not fit in so many bytes."""
    stacks = oracle.stored.components()
    if not all(can_hold(oracle, stacks, memory)):
        return None
    lower, upper, spectra = math.inf, math.inf, []
    for Z in Matrices(oracle, dict(enumerate(stacks))).slack(y, 1.0).values():
        if not np.isfinite(Z).all():
            return Bracket(-math.inf, math.inf, 0.0)
        values = np.linalg.eigvalsh(Z)
        rounding = 4 * math.sqrt(Z.shape[1] - 1) * _EPSILON * np.abs(values).max(axis=1)
        lower, upper = min(lower, (values[:, 0] - rounding).min()), min(upper, (values[:, 0] + rounding).min())
        spectra.append(values.reshape(-1))
    oracle.count_passes(1)
    places = np.unique(np.geomspace(1, oracle.n, _OUTLINE).round().astype(int))
    return Bracket(
        float(lower), float(upper), 0.0, np.column_stack([places, np.sort(np.concatenate(spectra))[places - 1]])
    )
