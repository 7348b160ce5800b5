"""Randomised Lanczos: proven bounds on the least eigenvalue, and its eigenvector in O(n) memory.

A Ritz value is only an upper bound on the least eigenvalue. The lower bound rests on the random start, as
that of Kuczynski and Wozniakowski does, but uses the coefficients that were actually met. Let the start give
weight w to an eigenvalue t, and let p_j be the orthonormal Lanczos polynomials. Then w sum_j p_j(t)^2 <= 1,
and left of all Ritz values that sum only grows as t falls. So once it exceeds 1 / w_0 at some t, an
eigenvalue below t must have weight under w_0, which has a known, tiny probability.

The start is a Gaussian block G of a few columns, treated as one long vector. An eigenvector's weight is then
chi-squared over |G|^2, which is far less likely to be tiny than for one column: four columns need a third of
the steps, and the kernels take them in one vector register.
"""

import contextlib
import itertools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from streamsdp._kernels.vectors import spectral_edge
from streamsdp._linalg.blocks import aligned, aligned_copy
from streamsdp._linalg.operator import DENSE_ORDER, Operator, Run, Sparse, Stop
from streamsdp._types import Array

#: The chance, over the random start, that a lower bound from one Lanczos run is false.
FAILURE_PROBABILITY = 1e-9
_EPSILON = float(np.finfo(np.float64).eps)
#: Times that a run is lengthened by an eighth, to make up for the allowance for rounding.
_RETRIES = 6
_SOLVE_ROUNDINGS = 256
#: An outline takes this many steps. Where those would read too many entries it takes fewer, down to the least.
_OUTLINE_STEPS, _OUTLINE_ENTRIES, _LEAST_OUTLINE = 40, 5e7, 8
#: A preconditioned step finds about as much as so many plain ones.
_PRECONDITIONED_WORTH = 2.5


class Bracket(NamedTuple):
    """lower <= the least eigenvalue <= upper."""

    lower: float
    upper: float
    failure_probability: float
    #: Rows (position in the sorted spectrum, value): exact for a small matrix, else a quadrature estimate.
    outline: Array = np.zeros((0, 2))


def _until_exhausted(steps: Iterator[Any]) -> Iterator[Any]:
    """Steps that begin with (alpha, beta), until beta is mere rounding; it is then raised to that level."""
    size = 0.0
    for alpha, beta, *rest in steps:
        size = max(size, abs(alpha), beta)
        yield alpha, max(beta, _EPSILON * size, 1e-150), *rest
        if not beta > _EPSILON * size:
            return


def _recurrence(Z: Operator, start: Array) -> Iterator[tuple[float, float, Array, float]]:
    """Yield (alpha, beta, vector, its length) for each step. Uses `start` and one more block as its memory."""
    current, previous = start, aligned(*start.shape)
    length, keep = Z.blocks.norm(current), 0.0
    while True:
        alpha = Z.apply(current, previous, 1 / length, 0.0, keep) / length
        beta = math.sqrt(Z.blocks.combine(-alpha / length, current, 1.0, previous))
        yield alpha, beta, current, length
        current, previous, length, keep = previous, current, beta, -beta / length


def _gaussian(n: int, width: int, rng: np.random.Generator) -> Array:
    block = aligned(n, width)
    rng.standard_normal(out=block)
    return block


def least_eigenvalue(
    Z: Operator,
    target: float,
    rng: np.random.Generator,
    max_steps: int,
    *,
    width: int = 4,
    resolution: float | None = None,
) -> Bracket:
    """Bracket the least eigenvalue of Z, until it is known to lie above `target`, or below it.

    With a `resolution`, a missed target does not end the run: it goes on until the bracket is that narrow,
    or narrow for its size. If it is stopped, it returns the bracket so far.
    """
    if Z.n <= DENSE_ORDER:
        return _dense_bracket(Z.dense(), target)
    bracket: Bracket | None = None
    if Z.diagonal is not None and -math.inf < target < 0:
        if Z.sparse:
            bracket = _preconditioned_bracket(Z.sparse, Z.diagonal, target, rng, max_steps)
        else:
            bracket = _balanced_bracket(Z, Z.diagonal, target, rng, max_steps, width)
        if bracket and bracket.lower >= target:
            with contextlib.suppress(Stop):  # The proof is worth more than its picture.
                bracket = bracket._replace(outline=spectrum_outline(Z, rng))
        if bracket and (resolution is None or bracket.lower >= target):
            return bracket
    plain = _lanczos_bracket(_plain_run(Z, width, rng), Z.n, target, max_steps, resolution)
    return plain._replace(
        failure_probability=plain.failure_probability + (bracket.failure_probability if bracket else 0)
    )


def _eigenvalues(matrix: Array) -> tuple[Array, float]:
    """With a bound on their rounding errors."""
    values = np.linalg.eigvalsh(matrix)
    return values, 4 * math.sqrt(len(matrix)) * _EPSILON * float(np.abs(values).max(initial=0))


def _is_semidefinite(matrix: Array) -> bool:
    """Tested with the diagonal scaled to 1, so that rounding in rows of large units does not drown the others."""
    used = matrix.any(axis=0)
    scales = matrix.diagonal()[used] ** -0.5
    scaled = matrix[np.ix_(used, used)] * np.outer(scales, scales)
    if not np.isfinite(scaled).all():
        return False
    values, rounding = _eigenvalues(scaled)
    return bool(values.min(initial=1) > rounding)


def _dense_bracket(matrix: Array, target: float) -> Bracket:
    if not np.isfinite(matrix).all():
        return Bracket(-math.inf, math.inf, 0.0)
    values, rounding = _eigenvalues(matrix)
    lower, upper = float(values[0]) - rounding, float(values[0]) + rounding
    for level in (0.0, target):
        if lower < level <= upper and _is_semidefinite(matrix - level * np.eye(len(matrix))):
            lower = level
    return Bracket(lower, upper, 0.0, np.column_stack([np.arange(1, len(matrix) + 1), values]))


def _preconditioned_bracket(
    sparse: Sparse, diagonal: Array, target: float, rng: np.random.Generator, max_steps: int
) -> Bracket:
    """Test Z - target I for definiteness. That tells on which side of the target the eigenvalue is, and no more."""
    least = float(diagonal.min())
    # The triangular solves are exact for entries that are off by a few roundings each.
    rounding = _SOLVE_ROUNDINGS * _EPSILON * (sparse.radius + float(np.abs(diagonal).max()) - target)
    gershgorin = least - sparse.radius * (1 + 1e-9) - rounding
    if not least - target > rounding:
        return Bracket(gershgorin, least, 0.0) if math.isfinite(rounding) else Bracket(-math.inf, math.inf, 0.0)
    found = _lanczos_bracket(sparse.run(diagonal - (target + rounding), rng), len(diagonal), 0.0, max_steps, None)
    if found.lower >= 0:
        return Bracket(target, least, FAILURE_PROBABILITY)
    # The solves of a definite matrix cannot overflow. A run that fails was still a chance of a false proof.
    return Bracket(gershgorin, least if 0 <= found.upper < math.inf else target + rounding, FAILURE_PROBABILITY)


def _balanced_bracket(
    Z: Operator, diagonal: Array, target: float, rng: np.random.Generator, max_steps: int, width: int
) -> Bracket | None:
    """Test Z - target I for definiteness after scaling its diagonal to about 1, if that diagonal is uneven.

    The steps needed grow with the root of the largest eigenvalue, which a few hubs of a graph can dominate.
    """
    typical = float(np.abs(diagonal).mean()) - target
    if diagonal.max() < 8 * typical:
        return None
    weights = np.maximum(diagonal, typical)
    bracket = _lanczos_bracket(_plain_run(Z.congruent(weights**-0.5, -target), width, rng), Z.n, 0.0, max_steps, None)
    # By Ostrowski's theorem, each eigenvalue of Z - target I is the scaled one times a number among the weights.
    ends = (typical, float(weights.max()))
    lower, upper = min(bracket.lower * end for end in ends), max(bracket.upper * end for end in ends)
    return Bracket(target + lower, target + upper, FAILURE_PROBABILITY)


def _plain_run(Z: Operator, width: int, rng: np.random.Generator) -> Run:
    start = _gaussian(Z.n, width, rng)
    return Run(Z.blocks.dot(start, start), width, (step[:2] for step in _recurrence(Z, start)))


def _lanczos_bracket(run: Run, n: int, target: float, max_steps: int, resolution: float | None) -> Bracket:
    # P(chi-squared with k degrees <= x) <= (x / 2)^(k / 2) / Gamma(k / 2 + 1)
    quantile = 2 * (FAILURE_PROBABILITY * math.gamma(run.width / 2 + 1)) ** (2 / run.width)
    growth = run.square / quantile
    alphas: list[float] = []
    betas: list[float] = []
    pivot = square = squares = 1.0
    review, retry, retries, persist = 8, 0, 0, resolution is not None
    steps = _until_exhausted(run.steps)
    while True:
        try:
            alpha, beta = next(steps)
        except StopIteration:
            break
        except Stop:
            if persist and alphas:
                break
            raise
        if not math.isfinite(alpha + beta):
            return Bracket(-math.inf, math.inf, 0.0)
        if pivot > 0:  # The pivots of T - target I stay positive while all Ritz values lie above the target.
            pivot = alpha - target - (betas[-1] ** 2 / pivot if betas else 0.0)
            square *= min(abs(pivot) / beta, 1e50) ** 2
            squares += square
        alphas.append(alpha)
        betas.append(beta)
        if len(alphas) >= max_steps or not (pivot > 0 or persist):
            break
        if pivot > 0 and squares >= growth and len(alphas) >= retry:
            # The allowance for rounding may still put the bracket below the target. Then some more steps pay.
            bracket, retry = _bracket(alphas, betas, growth, n), len(alphas) * 9 // 8 + 1
            if bracket.lower >= target or (retries := retries + 1) > _RETRIES:
                return bracket
        if resolution is not None and len(alphas) >= review and (pivot <= 0 or target == 0):
            bracket, review = _bracket(alphas, betas, growth, n), len(alphas) * 9 // 8 + 1
            if bracket.upper - bracket.lower <= max(resolution, 0.05 * abs(bracket.upper)):
                break
    return _bracket(alphas, betas, growth, n)


def _least_ritz_value(alphas: Array, betas: Array) -> tuple[float, float]:
    """With a bound on the size of all Ritz values."""
    size = float(np.abs(alphas).max() + 2 * betas.max())
    return spectral_edge(alphas, betas, 0.0, -size, size), size


def _bracket(alphas: list[float], betas: list[float], growth: float, n: int) -> Bracket:
    a, b = np.array(alphas), np.array(betas)
    upper, size = _least_ritz_value(a, b)
    # p_1 alone reaches `growth` at this distance.
    lower = spectral_edge(a, b, growth, -size - betas[0] * math.sqrt(growth), upper)
    rounding = 16 * math.sqrt(len(a)) * _EPSILON * size
    return Bracket(lower - rounding, upper + rounding, FAILURE_PROBABILITY, _outline(alphas[:64], betas[:64], n))


def _outline(alphas: list[float], betas: list[float], n: int) -> Array:
    """Ritz values, placed by their quadrature weights: the share of the spectrum that each stands for."""
    values, vectors = np.linalg.eigh(_tridiagonal(alphas, betas))
    weights = vectors[0] ** 2
    return np.column_stack([1 + (n - 1) * (np.cumsum(weights) - weights / 2), values])


def _coefficients(Z: Operator, rng: np.random.Generator, steps: int) -> tuple[list[float], list[float]]:
    pairs = list(itertools.islice(_until_exhausted(_plain_run(Z, 1, rng).steps), steps))
    return [alpha for alpha, _ in pairs], [beta for _, beta in pairs]


def spectrum_outline(Z: Operator, rng: np.random.Generator) -> Array:
    """As `Bracket.outline`."""
    if Z.n <= DENSE_ORDER:
        return _dense_bracket(Z.dense(), 0.0).outline
    steps = min(_OUTLINE_STEPS, max(_LEAST_OUTLINE, int(_OUTLINE_ENTRIES / Z.entries)))
    return _outline(*_coefficients(Z, rng, steps), Z.n)


def finds_eigenvalue_below(Z: Operator, threshold: float, rng: np.random.Generator, steps: int) -> bool:
    """A cheap probe, which proves nothing if it finds nothing."""
    if Z.n <= DENSE_ORDER:
        return least_eigenvalue(Z, threshold, rng, steps).upper < threshold
    if Z.sparse and Z.diagonal is not None:
        steps = math.ceil(steps / _PRECONDITIONED_WORTH)
        return _preconditioned_bracket(Z.sparse, Z.diagonal, threshold, rng, steps).upper < 0.999 * threshold
    return _lanczos_bracket(_plain_run(Z, 1, rng), Z.n, threshold, steps, None).upper < threshold


def estimate_least_eigenvalue(Z: Operator, rng: np.random.Generator, steps: int) -> float:
    """From above: the least Ritz value of a short run."""
    alphas, betas = map(np.array, _coefficients(Z, rng, steps))
    return _least_ritz_value(alphas, betas)[0]


def _tridiagonal(alphas: list[float], betas: list[float]) -> Array:
    return np.diag(alphas) + np.diag(betas[:-1], -1)


def spectrum_ends(Z: Operator, rng: np.random.Generator, steps: int = 12) -> tuple[float, float]:
    """The least Ritz value of a short run, and a generous estimate of the largest eigenvalue."""
    alphas, betas = _coefficients(Z, rng, steps)
    values, vectors = np.linalg.eigh(_tridiagonal(alphas, betas))
    residual = betas[-1] * abs(vectors[-1, -1])
    return float(values[0]), float(values[-1] + residual + 0.03 * (values[-1] - values[0]))


def lowest_eigenvector(Z: Operator, start: Array, steps: int, basis: Array | None) -> tuple[float, Array]:
    """The least Ritz pair after `steps` steps from the block `start`, taken as one long vector.

    `basis` is room for `steps` vectors as its rows. Without it the recurrence is run twice, in O(n) memory.
    """
    alphas, betas = [], []
    run = _until_exhausted(_recurrence(Z, aligned_copy(start)))
    for step, (alpha, beta, vector, length) in zip(range(steps), run, strict=False):
        alphas.append(alpha)
        betas.append(beta)
        if basis is not None:
            np.multiply(vector.reshape(-1), 1 / length, out=basis[step])
    values, vectors = np.linalg.eigh(_tridiagonal(alphas, betas))
    del run
    if basis is not None:
        ritz = (vectors[:, 0] @ basis[: len(alphas)]).reshape(start.shape)
    else:
        ritz = np.zeros_like(start)
        for weight, (_, _, vector, length) in zip(vectors[:, 0], _recurrence(Z, aligned_copy(start)), strict=False):
            Z.blocks.combine(weight / length, vector, 1.0, ritz)
    return float(values[0]), ritz / Z.blocks.norm(ritz)
