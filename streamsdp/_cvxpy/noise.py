"""Telling the rounding noise in a model's data from numbers that are meant to be small."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from streamsdp._cvxpy.program import (
    AT_MOST,
    CONE,
    NEGLIGIBLE,
    NOISE,
    Change,
    Program,
    cancelled,
    cancelled_entries,
    column_sizes,
    largest,
    row_of_entries,
    row_sizes,
)
from streamsdp._types import Array


def without_noise(program: Program, terms: sp.csr_array, cost: float, constraints: Array) -> Program:
    """Zero what is only the rounding of its terms, and set the blur of b and c.

    Args:
        terms: The sizes of the terms of [A b].
        cost: The size of the terms of c.
        constraints: For each row, the number of the model's constraint that it is part of.
    """
    A, b, of_A = program.A, program.b, terms[:, :-1]
    if terms.nnz:
        finite = np.where(np.isfinite(b), b, 0)
        b = np.where(cancelled(finite, terms[:, [-1]].toarray().ravel()) == finite, b, 0)
        A = cancelled_entries(A, of_A, np.maximum(column_sizes(A), column_sizes(of_A)))
        A = A + _telling(program.A - A, A, np.abs(finite))
    norms = row_sizes(A)
    calling = (norms > 0) & ((program.kinds != AT_MOST) | (b < 0))
    reach = (np.abs(b[calling]) / norms[calling]).max(initial=0)
    # An empty row has the scale of its constraint, or else that of a typical row.
    scales = largest(np.maximum(norms, row_sizes(of_A)), constraints, len(b))[constraints]
    scales[scales == 0] = np.median(norms[norms > 0]) if norms.any() else 0.0
    b_blur = NOISE * reach * np.where(norms > 0, norms, scales)
    c_blur = np.full(len(program.c), NOISE * np.abs(program.c).max(initial=cost))
    return replace(program, A=A, b=b, b_blur=np.minimum(b_blur, NEGLIGIBLE), c_blur=np.minimum(c_blur, NEGLIGIBLE))


def _telling(dropped: sp.csr_array, A: sp.csr_array, b: Array) -> sp.csr_array:
    """Those of the dropped coefficients that tell in their row, since other rows give their variable a huge size."""
    norms, owners = row_sizes(A), row_of_entries(A)
    reaches = largest(b[owners] * np.abs(A.data) / norms[owners] ** 2, A.indices, A.shape[1])
    rows = row_of_entries(dropped)
    dropped.data *= (norms[rows] > 0) & (abs(dropped.data) * reaches[dropped.indices] > NEGLIGIBLE * (norms + b)[rows])
    return dropped


def level_rows(program: Program) -> Change:
    """Give tiny and huge hard rows a size near 1, so that no later step takes their numbers for noise beside others."""
    sizes = np.where(np.diff(program.A.indptr), row_sizes(program.A), abs(program.b))
    extreme = (sizes > 0) & ((sizes < NEGLIGIBLE) | (sizes > 1 / NEGLIGIBLE))
    extreme &= (program.kinds != CONE) & (program.softness == 0)
    if not extreme.any():
        return None
    scales = np.ldexp(1.0, -np.frexp(sizes)[1] * extreme)
    A, b_blur = (sp.diags_array(scales) @ program.A).tocsr(), np.minimum(scales * program.b_blur, NEGLIGIBLE)
    return replace(program, A=A, b=scales * program.b, b_blur=b_blur), lambda pair: pair._replace(z=scales * pair.z)


def sharpened(program: Program) -> Program | None:
    """With zero for the elements of b and c that lie within their blur, or None if there are none."""
    b, c = (np.where(abs(v) > blur, v, 0) for v, blur in ((program.b, program.b_blur), (program.c, program.c_blur)))
    return replace(program, b=b, c=c) if (b != program.b).any() or (c != program.c).any() else None
