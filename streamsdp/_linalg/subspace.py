"""The lowest eigenvectors of a symmetric operator, by Chebyshev-filtered subspace iteration.

A block method finds repeated and clustered eigenvalues, which single-vector Lanczos misses. This one holds two
blocks, where LOBPCG holds six or more, and spends its time in sparse products, not in dense n r^2 algebra.
"""

import itertools
import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from streamsdp._linalg.blocks import Blocks, aligned, steps
from streamsdp._linalg.lanczos import lowest_eigenvector, spectrum_ends
from streamsdp._linalg.operator import DENSE_ORDER, Operator
from streamsdp._types import Array

#: From this order on, a part of the spectrum is so much cheaper than the whole that it pays for importing SciPy.
_PARTIAL_ORDER = 200


class Eigenpairs(NamedTuple):
    """Rising Ritz values, their orthonormal vectors as columns, and the norms of their residuals."""

    values: Array
    vectors: Array
    residuals: Array


def lowest_of_matrices(Z: Array, count: int) -> tuple[Array, Array]:
    """At least `count` eigenpairs of each of a stack of matrices."""
    if not np.isfinite(Z).all():
        raise np.linalg.LinAlgError("Z(y) has overflowed")
    if Z.shape[1] < max(_PARTIAL_ORDER, 4 * count):
        return np.linalg.eigh(Z)
    from scipy.linalg import eigh

    values, vectors = zip(*(eigh(M, subset_by_index=(0, count - 1), check_finite=False) for M in Z), strict=True)
    return np.array(values), np.array(vectors)


def _orthonormalise(V: Array, blocks: Blocks, rng: np.random.Generator) -> None:
    """In place. Directions that rounding has wiped out are replaced by random ones."""
    for _ in range(6):
        gram = blocks.gram(V, V)
        lengths = np.sqrt(np.maximum(gram.diagonal(), 1e-300))
        squares, axes = np.linalg.eigh(gram / np.outer(lengths, lengths))
        alive = squares > 1e-14
        blocks.times(V, axes / lengths[:, None] / np.sqrt(np.where(alive, squares, 1)), V)
        for column in np.flatnonzero(~alive):
            V[:, column] = rng.standard_normal(len(V))
        if squares[0] > 1e-2:
            return


def _rayleigh_ritz(Z: Operator, V: Array, spare: Array) -> Eigenpairs:
    Z.apply(V, spare, 1.0, 0.0, 0.0)
    values, axes = np.linalg.eigh(Z.blocks.gram(V, spare))
    Z.blocks.times(V, axes, V)
    Z.blocks.times(spare, axes, spare)
    squares = sum(((spare[rows] - values * V[rows]) ** 2).sum(axis=0) for rows in steps(slice(0, Z.n), len(values)))
    return Eigenpairs(values, V, np.sqrt(squares))


def _filter(
    Z: Operator, V: Array, spare: Array, cutoff: float, top: float, steps: Iterable[int]
) -> tuple[Array, Array]:
    """Apply the Chebyshev polynomial that is at most 1 on [cutoff, top]. Returns the outcome and the spare."""
    centre, radius = (top + cutoff) / 2, (top - cutoff) / 2
    for step in steps:
        times = 2 if step else 1
        Z.apply(V, spare, times / radius, -times * centre / radius, -1.0 if step else 0.0)
        V, spare = spare, V
    return V, spare


def lowest_eigenpairs(
    Z: Operator,
    count: int,
    rng: np.random.Generator,
    *,
    tolerance: float,
    max_products: int,
    guard: int = 0,
    start: Array | Callable[[], Array | None] | None = None,
    hurry: Callable[[], bool] = lambda: False,
    note: Callable[[Eigenpairs], None] = lambda pairs: None,
) -> Eigenpairs:
    """The `count` lowest eigenpairs, and up to `guard` less accurate ones that speed them up.

    It stops once each residual is at most `tolerance` times the spread of the block's values (at least
    1e-12 of the norm of Z), or after `max_products` block products, or within one of them once it must `hurry`. `note`
    is shown the pairs after each round. A `start` that a function hands over is let go before the work begins.
    """
    width = min(count + guard, Z.n)
    if Z.n <= DENSE_ORDER:
        values, vectors = np.linalg.eigh(Z.dense())
        return Eigenpairs(values[:width], np.ascontiguousarray(vectors[:, :width]), np.zeros(width))

    rng.standard_normal(out=(V := aligned(Z.n, width)))
    if (start := start() if callable(start) else start) is not None:
        V[:, : start.shape[1]] = start[:, :width]
    del start
    spare = aligned(Z.n, width)
    bottom, top = spectrum_ends(Z, rng)
    products, degree = 0, 8
    while True:
        _orthonormalise(V, Z.blocks, rng)
        pairs = _rayleigh_ritz(Z, V, spare)
        bottom, top = min(bottom, pairs.values[0]), max(top, pairs.values[-1] + pairs.residuals[-1])
        size = max(abs(bottom), abs(top))
        enough = max(tolerance * (pairs.values[-1] - pairs.values[0]), 1e-12 * size)
        note(pairs)
        if pairs.residuals[:count].max() <= enough or products >= max_products or hurry():
            return pairs
        # The margin keeps the filter selective when the whole block lies in one cluster.
        cutoff = min(pairs.values[-1] + (top - bottom) / degree**2, (bottom + 3 * top) / 4)
        # Beyond a gain of 1e6 the lowest vector would swamp the others.
        rate = math.acosh(1 + 2 * max(cutoff - bottom, 0) / (top - cutoff))
        used = max(1, min(degree, int(14 / max(rate, 1e-9)), max_products - products))
        V, spare = _filter(Z, V, spare, cutoff, top, itertools.takewhile(lambda _: not hurry(), range(used)))
        products, degree = products + used + 1, min(2 * degree, 256)


def eigenpairs_below(
    Z: Operator, threshold: float, count: int, rng: np.random.Generator, products: int, start: Array | None = None
) -> Eigenpairs:
    """Rough lowest eigenpairs, for a Z that is known to have an eigenvalue below `threshold`.

    A Chebyshev filter must damp the whole range of the spectrum, so one far outlier cripples it. Lanczos
    adapts to where the eigenvalues are, and takes over if the filter finds nothing.
    """
    pairs = lowest_eigenpairs(Z, count, rng, tolerance=0.1, max_products=products, start=start)
    for length in (32, 128, 512) if Z.n > DENSE_ORDER else ():
        if pairs.values[0] < threshold:
            break
        block = lowest_eigenvector(Z, pairs.vectors, length, None)[1]
        _orthonormalise(block, Z.blocks, rng)
        pairs = _rayleigh_ritz(Z, block, pairs.vectors)
    return pairs
