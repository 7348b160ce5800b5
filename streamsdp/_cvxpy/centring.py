"""A Gram matrix that is centred by a constraint, as in distance geometry."""

from dataclasses import replace

import numpy as np

from streamsdp._cvxpy.program import EQUAL, Change, Pair, Program, cancelled, others, spread
from streamsdp._types import Array


def _centred(matrix: Array) -> Array:
    return np.asarray(matrix - matrix.mean(axis=0) - matrix.mean(axis=1)[:, None] + matrix.mean())


def release_centre(program: Program, first: int, order: int) -> Change:
    """Put a price on sum(G) instead of holding it at zero, for the block G of X that starts at row `first`.

    Under that constraint G is singular, which an interior-point method cannot bear. If no other row changes when
    the points are moved together, the price is exact, and centring a solution keeps it one.
    """
    A, c, (height, width) = program.A, program.c, program.A.shape
    inside = np.flatnonzero((program.places[:, 0] >= first) & (program.places[:, 0] < first + order))
    homogeneous = (program.kinds == EQUAL) & (program.softness == 0) & (program.b == 0)
    if not homogeneous.any():
        return None
    i, j = program.places[inside].T - first
    rng, sizes = np.random.default_rng(0), abs(A)

    def changes(x: Array) -> Array:
        return np.flatnonzero(cancelled(A @ x, sizes @ abs(x)))

    # Moving the points adds w 1' + 1 w' to G.
    w = rng.standard_normal(order)
    rows = changes(spread(w[i] + w[j], inside, width))
    if not len(rows) or not homogeneous[rows].all():
        return None
    # Those rows must hold for every centred G, and add up to a multiple of sum(G).
    anywhere, half = rng.standard_normal(width), rng.standard_normal((order, order))
    anywhere[inside] = _centred(half + half.T)[i, j]
    total = A[rows].sum(axis=0)[inside] / np.where(i == j, 1, 2)
    if np.isin(rows, changes(anywhere)).any() or not total[0] or cancelled(total - total[0], abs(total)).any():
        return None
    # The ones must be an eigenvector of the cost, whose eigenvalue the price lifts well above zero.
    move = (w - w.mean())[i] + (w - w.mean())[j]
    if cancelled(c[inside] @ move, abs(c[inside]) @ abs(move)):
        return None
    wanted = np.abs(c).max() or 1 / (np.abs(program.b).max() or 1.0)
    price = (wanted - c[inside].sum() / order) / (order * total[0])
    kept = others(rows, height)

    def undo(pair: Pair) -> Pair:
        x, z, G = pair.x.copy(), spread(pair.z, kept, height), np.zeros((order, order))
        G[i, j] = G[j, i] = x[inside]
        x[inside], z[rows] = _centred(G)[i, j], pair.weight * price
        return Pair(x, z, pair.weight)

    return replace(program, c=c + price * A[rows].sum(axis=0)).with_rows(kept), undo
