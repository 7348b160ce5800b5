"""From a factor that is running off to infinity to a ray that proves the problem unbounded."""

import numpy as np

from streamsdp._certificate import RAY_TOLERANCE, Certifier
from streamsdp._dual.inner import MIN_HISTORY, Inner
from streamsdp._linalg.blocks import aligned_copy
from streamsdp._types import Array

_PROMISING, _ROUNDS, _STEPS = 1e-3, 10, 30


def ray_near(certifier: Certifier, guess: Array) -> Array | None:
    """A checked ray of unit norm close to `guess`, if there is one.

    Following the objective outward makes the violation small only slowly. Minimising |A(D D')|^2 alone, from
    a good guess, makes it small fast and hardly moves D.
    """
    oracle, ray, last = certifier.oracle, guess, _PROMISING
    for _ in range(_ROUNDS):
        error = certifier.ray_error(ray)
        if not error <= last:
            return None
        ray, last = aligned_copy(ray / oracle.blocks.norm(ray)), error / 2
        if error <= RAY_TOLERANCE / 2:
            return ray
        with oracle.homogeneous():
            inner = Inner(oracle, ray, np.zeros(len(oracle.share)), 1.0, 0.0, MIN_HISTORY, None)
            while inner.steps < _STEPS and not inner.stuck:
                inner.lbfgs_step()
        ray = inner.R
    return None
