"""The cones of a program as images of blocks of X, and its dual."""

import math
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from streamsdp._cvxpy.program import (
    AT_MOST,
    CONE,
    EQUAL,
    FREE,
    LOOSE,
    Change,
    Pair,
    Program,
    cancelled,
    others,
    picker,
    row_of_entries,
    spread,
    typical_size,
)
from streamsdp._reduce.hermitian import places_in_halves
from streamsdp._types import Array

_ROOT_2 = math.sqrt(2)
#: Two rows of a block are the same if they differ by less than this share of their terms.
_SAME = 1e-14


def rotate(program: Program) -> Change:
    """CVXPY writes |v|^2 <= 4 p q as |(p - q, v)| <= p + q. Give p and q their own rows again."""
    height, cones = len(program.b), np.flatnonzero(program.lengths > 2)
    firsts = program.starts[cones]
    one, other = (program.A[rows] != 0 for rows in (firsts, firsts + 1))
    alike = (np.diff((one != other).indptr) == 0) & (np.diff(one.indptr) > 0)
    if not alike.any():
        return None
    firsts, heads = firsts[alike], program.heads.copy()
    diagonal, beside = np.ones(height), np.zeros(height - 1)
    diagonal[firsts], diagonal[firsts + 1], beside[firsts], heads[cones[alike]] = (
        1 / _ROOT_2,
        -1 / _ROOT_2,
        1 / _ROOT_2,
        2,
    )
    turn = sp.diags_array([beside, diagonal, beside], offsets=[-1, 0, 1], format="csr")
    A, b = (cancelled(turn @ data, abs(turn) @ abs(data)) for data in (program.A, program.b))
    return replace(program, A=A, b=b, heads=heads), lambda pair: pair._replace(z=turn @ pair.z)


def raise_heads(program: Program) -> Change:
    """In |v| <= t <= u, let t = u, unless u is loose. The block then has a fixed trace, which a method keeps exact."""
    A, width, owners = program.A, len(program.c), row_of_entries(program.A)
    (cones, tails), count = program.tails(), len(program.lengths)
    if not count:
        return None
    # What each head would be at an x of typical size.
    squares = spread(program.b[tails] ** 2 + (A[tails] ** 2).sum(axis=1) * typical_size(program) ** 2, cones, count)
    reaches, firsts = np.zeros(len(program.b)), program.starts[:-1]
    reaches[firsts] = reaches[firsts + program.heads - 1] = np.maximum(squares**0.5, squares * (program.heads - 1))
    # The same for the variable in it, with the sign that raises the head.
    lone = (np.bincount(A.indices, minlength=width) == 2) & (program.c == 0)
    terms = A.data * (lone * spread(-reaches[owners] / A.data, A.indices, width))[A.indices]
    rows = owners[(program.kinds[owners] == AT_MOST) & (terms > 0) & (program.b[owners] <= LOOSE * terms)]
    if not len(rows):
        return None
    kinds = program.kinds.copy()
    kinds[rows] = EQUAL
    return replace(program, kinds=kinds), lambda pair: pair


def _in_triangle(rows: Array, columns: Array, size: int) -> Array:
    """The places of these entries among the rows of a block."""
    low, high = np.minimum(rows, columns), np.maximum(rows, columns)
    return np.asarray(low * size - low * (low + 1) // 2 + high)


def _hermitian_projector(program: Program) -> tuple[sp.csr_array, Array]:
    """The average of M and J M J' on blocks whose data have the form [[P, -Q], [Q, P]], and which blocks those are.

    Such a block stands for the complex matrix P + i Q. The average of a semidefinite matrix is semidefinite,
    so the form need not be imposed on s; and only a z of that form stands for a complex multiplier.
    On all other rows it is the identity.
    """
    height, start = len(program.b), int(program.starts[-1])
    partners, signs, homes = np.arange(height), np.ones(height), np.zeros(height, np.int64)
    for number, size in enumerate(program.blocks, 1):
        rows, columns = np.triu_indices(size)
        place, half = slice(start, start + len(rows)), size // 2
        if size % 2 == 0:
            partners[place] = start + _in_triangle((rows + half) % size, (columns + half) % size, size)
            signs[place], homes[place] = np.where((rows < half) == (columns < half), 1, -1), number
        start = place.stop
    # A random x tells whether two rows are the same function, at the cost of one product.
    x = np.random.default_rng(0).uniform(1, 2, len(program.c))
    rows = np.flatnonzero(homes)
    s, terms = program.b - program.A @ x, abs(program.b) + abs(program.A) @ x
    differs = abs(signs[rows] * s[partners[rows]] - s[rows]) > _SAME * terms[rows]
    plain = np.isin(homes, homes[rows[differs]])
    partners[plain], signs[plain] = np.flatnonzero(plain), 1
    hermitian = np.isin(1 + np.arange(len(program.blocks)), homes[~plain])
    return (picker(partners, height, signs) + picker(np.arange(height), height)) / 2, hermitian


def orders(program: Program) -> list[int]:
    """The sizes of the blocks of X that stand for the semidefinite cones, and then for the second-order ones."""
    return [*program.blocks, *(1 + np.maximum(program.lengths - program.heads, 1)).tolist()]


def _images(program: Program, hermitian: Array) -> tuple[Array, Array, Array]:
    """For each entry of X that is used: its place, and the row of s to which it adds, with what weight.

    A Hermitian block is held in its real form, whose average under the projector is half the complex matrix.
    A second-order cone is the image of a block [[a, u'], [u, U]], in which |u|^2 <= a tr U. With v = sqrt 2 u,
    a plain cone has t = (a + tr U) / sqrt 2, and a rotated one has p = a and q = tr U. Every point of the cone is
    the image of a block of rank two at most, and the data have only two entries for each row of it.
    """
    sizes, count, starts = np.array(orders(program), np.int64), len(program.blocks), program.starts
    corners = np.cumsum(sizes) - sizes
    places, rows, weights, start = [np.zeros((0, 2), np.int64)], [], [], starts[-1]
    for size, corner, is_complex in zip(program.blocks, corners, hermitian, strict=False):
        (i, j), own = np.triu_indices(size), places_in_halves(size) if is_complex else np.arange(size)
        places.append(corner + np.column_stack([i, j]))
        rows.append(start + _in_triangle(own[i], own[j], size))
        weights.append(np.where(i == j, 1.0, _ROOT_2) * (1 + is_complex))
        start += len(i)

    cones = np.repeat(np.arange(len(program.lengths)), sizes[count:])
    indices, hubs, heads = sum(program.blocks) + np.arange(len(cones)), corners[count:][cones], program.heads[cones]
    head_rows = starts[cones] + (heads - 1) * (indices > hubs)
    tail_rows = starts[cones] + heads - 1 + indices - hubs
    in_tail = (indices > hubs) & (tail_rows < starts[cones + 1])
    return (
        np.vstack([*places, np.column_stack([indices, indices]), np.column_stack([hubs, indices])[in_tail]]),
        np.concatenate([*rows, head_rows, tail_rows[in_tail]]),
        np.concatenate([*weights, np.where(heads == 1, 1 / _ROOT_2, 1.0), np.full(in_tail.sum(), _ROOT_2)]),
    )


def lift(program: Program) -> Change:
    """Make the entries of X variables, and the rows of the cones equalities between them and the others."""
    (height, width), (projector, hermitian) = program.A.shape, _hermitian_projector(program)
    places, rows, weights = _images(program, hermitian)
    # Of two rows that the projector ties together, the later one says nothing new.
    owners = row_of_entries(projector)
    kept = np.flatnonzero((projector.diagonal() != 0) & (spread(projector.indices < owners, owners, height) == 0))
    lifted = program.with_last_columns(projector @ picker(rows, height, weights).T.tocsr(), places)
    none, kinds = np.zeros(0, np.int64), np.where(program.kinds == CONE, EQUAL, program.kinds)
    lifted = replace(lifted, kinds=kinds, lengths=none, heads=none, blocks=()).with_rows(kept)
    return lifted, lambda pair: Pair(pair.x[:width], projector @ spread(pair.z, kept, height), pair.weight)


def dualise(program: Program) -> Change:
    """The dual, as a program in z: minimise b'z + sum of softness z^2 / 2 subject to A'z = -c and z in K*."""
    height, width = program.A.shape
    bound = others(np.flatnonzero((program.kinds == EQUAL) & (program.softness == 0)), height)
    softness = program.softness[bound]
    dual = replace(
        program,
        c=program.b,
        c_blur=program.b_blur,
        offset=-program.offset,
        A=picker(bound, height, -1.0),
        b=np.zeros(len(bound)),
        b_blur=np.zeros(len(bound)),
        kinds=program.kinds[bound],
        softness=np.divide(1, softness, out=np.zeros(len(bound)), where=softness > 0),
        places=np.full((height, 2), FREE),
    ).with_first_rows(program.A.T.tocsr(), -program.c, EQUAL, blur=program.c_blur)
    return dual, lambda pair: Pair(-pair.z[:width], _hermitian_projector(program)[0] @ pair.x, pair.weight)
