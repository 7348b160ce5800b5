"""From a factor that is running off to infinity to a ray that proves the problem unbounded."""

import math

from streamsdp._certificate.rays import trimmed_ray
from streamsdp._linalg.blocks import aligned_copy
from streamsdp._methods.shared.inner import MIN_HISTORY, Inner
from streamsdp._operators.oracle import Oracle
from streamsdp._types import Array

#: A guess of unit norm is worth polishing if it violates the rows of unit norm by no more than this.
_PROMISING = 1e-3
_STEPS = 30  # Polishing goes on while each round of so many steps halves the violation,
_ROUNDS = 10  # for at most so many rounds.


def ray_near(oracle: Oracle, guess: Array) -> Array | None:
    """A checked ray of unit norm close to `guess`, if there is one.

    Following the objective outward makes the violation small only slowly. Minimising |A(D D')|^2 alone, from
    a good guess, makes it small fast and hardly moves D.
    """
    ray, last, rays = guess, _PROMISING, oracle.for_rays()
    for _ in range(_ROUNDS):
        ray = aligned_copy(ray / oracle.session.blocks.norm(ray))
        sums = rays.evaluate(ray)
        if not (violation := math.sqrt(sums.scaled_violation)) <= last:
            return None
        trimmed, proven = trimmed_ray(oracle, ray)
        if proven or not (violation and sums.cost < 0):
            return trimmed if proven else None
        start = trimmed if rays.evaluate(trimmed).cost < 0 else ray
        inner = Inner(rays, start, oracle.data.vectors.new(), 1.0, 0.0, MIN_HISTORY, None)
        while inner.steps < _STEPS and not inner.stuck:
            inner.lbfgs_step()
        ray, last = inner.R, violation / 2
    return None
