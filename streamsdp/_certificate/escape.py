"""The test of an assumed trace: does a negative eigenvalue of Z(y) lead far?

A conditional bound prices that eigenvalue at the trace of the present X. That is too cheap if X can move a long
way along the eigenvector while the constraints hardly notice. A faint direction of that kind may hide among
eigenvalues that only reflect the error in y. So those are removed first, by correcting y on the low eigenspace:
the augmented Lagrangian method for "minimise <Z, D> subject to A(D) = 0", a problem of the order of the rank.
"""

import math

import numpy as np

from streamsdp._certificate.rows import cost_magnitude, diagonal_of, natural_sizes, ratios, violations
from streamsdp._linalg.blocks import aligned, aligned_copy
from streamsdp._linalg.lbfgs import Lbfgs, minimise_quartic
from streamsdp._linalg.subspace import lowest_eigenpairs
from streamsdp._operators.oracle import Oracle
from streamsdp._types import Array

#: Columns of the eigenspace beyond the rank of X, and the block products that may be spent on it.
SPARE_COLUMNS, _PRODUCTS = 4, 100
#: Corrections of y, and the L-BFGS steps of each. One gains about two digits where the problem is regular.
_ROUNDS, _STEPS = 4, 15
#: A slope below this share of the size of Z is rounding.
_ROUNDING = 1e-13


def _leads_far(oracle: Oracle, factor: Array, y: Array, sizes: Array, step: Array, gain: float) -> bool:
    """Whether X + step step' changes no row by more than its scale, and keeps half of its `gain` in <Z, X>."""
    worst, lost = 0.0, np.zeros(1)
    with oracle.session.data_pass(lost):
        for batch in oracle.data.row_batches():
            (rhs, sense, softness), change = batch.sides, batch.measure(step)
            room = sense * np.maximum(sense * (batch.measure(factor) - rhs), 0) if sense.any() else 0.0
            scales = np.abs(rhs) + np.sqrt(batch.squares(sizes))
            worst = max(worst, float(ratios(violations(batch, room + change), scales).max()))
            # Leaving an active inequality has a price, and so has straining a penalty.
            strain = (change**2 / (2 * softness))[(softness > 0) & (sense * (room + change) <= 0)]
            lost += np.maximum(y[batch.place] * change * (sense != 0), 0).sum() + strain.sum()
    return oracle.session.group.largest(worst) <= 1 and lost[0] <= gain / 2


def _descend(oracle: Oracle, basis: Array, slopes: Array, rng: np.random.Generator) -> Array:
    """Roughly the W that minimises <diag(slopes), W W'> + |A(D)|^2 / 2, with D = basis W W' basis'."""
    blocks, weights = oracle.session.blocks, slopes[:, None]
    lbfgs, product = Lbfgs(blocks, _STEPS, lambda block: None, None), aligned(*basis.shape)
    W, gradient, step = np.zeros((3, len(slopes), len(slopes)))
    direction = np.diag(np.sqrt(np.maximum(-slopes, 0))) + 1e-2 * rng.standard_normal(W.shape) / len(W)
    for done in range(_STEPS):
        quartic = oracle.line(blocks.times(basis, W), blocks.times(basis, direction), None, 1.0, 0.0)
        quartic[:2] += 2 * np.vdot(weights * W, direction), np.vdot(weights * direction, direction)
        if (length := minimise_quartic(quartic)) in (0, math.inf):
            return direction if length else W
        step = length * direction
        W = W + step
        oracle.gradient(blocks.times(basis, W), None, 1.0, 0.0, product)
        earlier, gradient = gradient, blocks.gram(basis, product) + 2 * weights * W
        if done:
            lbfgs.remember(step, gradient - earlier, direction)
        lbfgs.direction(gradient, direction)
    return W


def _correction(oracle: Oracle, basis: Array, W: Array) -> Array:
    """-basis' (A'u) basis, for the multipliers u that D asks for: the gradient in columns too small to change u."""
    width, faint = len(W), 1e-10 * (float(np.linalg.norm(W)) or 1.0)
    both = oracle.session.blocks.times(basis, np.hstack([W, faint * np.eye(width)]))
    oracle.gradient(both, None, 1.0, 0.0, gradient := aligned(*both.shape))
    small = basis.T @ gradient[:, width:] / (4 * faint)
    return np.asarray(small + small.T)


def find_escape(oracle: Oracle, factor: Array, y: Array, gain: float, seed: list[int]) -> Array | None:
    """A block D such that X + D D' is nearly feasible and better by about `gain`, if one is found."""
    rng, sizes = np.random.default_rng([*seed, 9]), natural_sizes(oracle, diagonal_of(factor))
    scales = np.sqrt(sizes)
    Z, count = oracle.slack(y).congruent(scales, 0.0), factor.shape[1] + SPARE_COLUMNS
    values, vectors, _ = lowest_eigenpairs(
        Z, count, rng, tolerance=1e-3, max_products=_PRODUCTS, start=factor / scales[:, None]
    )
    noise = _ROUNDING * (cost_magnitude(oracle, sizes) + float(np.abs(values).max()))
    vectors *= scales[:, None]
    corrected = np.diag(values)

    def escape(W: Array) -> Array | None:
        descent = -float(values @ diagonal_of(W))
        if not noise * np.vdot(W, W) < descent < math.inf:
            return None
        step = aligned_copy(vectors @ (W * math.sqrt(gain / descent)))
        return step if _leads_far(oracle, factor, y, sizes, step, gain) else None

    for _ in range(_ROUNDS):
        slopes, axes = np.linalg.eigh(corrected)
        if slopes[0] >= -noise:
            break
        if (found := escape(axes[:, :1])) is not None:
            return found
        # In this basis the slopes lie between -1 and 1, however faint the lowest is.
        lengths = np.sqrt(np.maximum(slopes, 0) - slopes[0])
        basis = oracle.session.blocks.times(vectors, axes / lengths)
        W = _descend(rays := oracle.for_rays(), basis, slopes / lengths**2, rng)
        change = _correction(rays, basis, W)
        del basis
        if (found := escape(axes / lengths @ W)) is not None:
            return found
        if not np.isfinite(change).all():
            break
        corrected += (axes * lengths) @ change @ (axes * lengths).T
    return None
