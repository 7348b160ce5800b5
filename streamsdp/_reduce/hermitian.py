"""The real form of a problem in a complex Hermitian matrix H, and the way back.

Index u of H becomes the indices 2u and 2u + 1 of a real X, which take the real and imaginary part of row u of a factor:

    Re H[u, v] = X[2u, 2v] + X[2u + 1, 2v + 1]        Im H[u, v] = X[2u + 1, 2v] - X[2u, 2v + 1]

Every semidefinite X gives a semidefinite H of the same trace and no higher rank, and every H arises so. Hence X needs
no constraints of its own, and the objective, the constraints and y are those of the complex problem.
"""

import numpy as np

from streamsdp._linalg.blocks import aligned
from streamsdp._store.spool import Records, select
from streamsdp._types import Array


def real_rows(block: Array) -> Array:
    """An (n, r) factor of H, or any such block, as one of shape (2n, r)."""
    rows = aligned(2 * len(block), block.shape[1])
    rows[0::2], rows[1::2] = block.real, block.imag
    return rows


def complex_rows(rows: Array) -> Array:
    """The inverse of `real_rows`."""
    block = np.empty((len(rows) // 2, rows.shape[1]), np.complex128)
    block.real, block.imag = rows[0::2], rows[1::2]
    return block


def real_terms(rows: Array, columns: Array, values: Array, *labels: Array) -> Records:
    """Terms Re(value H[row, column]) as terms value X[row, column], in the same order and with the same labels."""
    imaginary = np.where(rows == columns, 0.0, values.imag)
    parts = (
        (2 * rows[:, None] + [0, 1, 1, 0]).ravel(),
        (2 * columns[:, None] + [0, 1, 0, 1]).ravel(),
        np.column_stack([values.real, values.real, -imaginary, imaginary]).ravel(),
        *(np.repeat(label, 4) for label in labels),
    )
    return select(parts, parts[2] != 0)


def real_vectors(vectors: Array) -> Array:
    """Columns v as adjacent pairs of real columns p and q, with v* H v = p'X p + q'X q, in the same precision."""
    pairs = np.empty((2 * len(vectors), 2 * vectors.shape[1]), vectors.real.dtype)
    pairs[0::2, 0::2] = pairs[1::2, 1::2] = vectors.real
    pairs[1::2, 0::2], pairs[0::2, 1::2] = vectors.imag, -vectors.imag
    return pairs


def places_in_halves(order: int) -> Array:
    """For each index of an X of this order, its place if all real parts came first, as in [[Re, -Im], [Im, Re]]."""
    return np.arange(order).reshape(2, -1).T.ravel()


def complex_spectrum(outline: Array, n: int) -> Array:
    """Rows (position, eigenvalue) of a Hermitian matrix of order n, from its real form, which has each one twice."""
    positions, values = outline[:: 2 if len(outline) == 2 * n else 1].T
    return np.column_stack([np.minimum((positions + 1) / 2, n), values])
