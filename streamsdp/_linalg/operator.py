"""A symmetric matrix known through its products with blocks."""

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from streamsdp._kernels.rows import scale_rows
from streamsdp._linalg.blocks import Blocks, aligned
from streamsdp._types import Array

#: Up to this order a matrix may be formed: 4 MB, and a few hundredths of a second for its eigenvalues.
DENSE_ORDER = 700


#: What arithmetic raises once it has lost its footing. A solve then ends as stalled, unless the error has the note.
BREAKDOWNS = (ArithmeticError, np.linalg.LinAlgError)
NOT_A_BREAKDOWN = "It was raised by a function that was given to streamsdp."


class Stop(Exception):  # noqa: N818
    """Raised before a pass, so that even an eigenvalue computation stops within one."""

    def __init__(self, reason: int) -> None:
        super().__init__(reason)
        self.reason = reason


class Run(NamedTuple):
    """A Lanczos run from a Gaussian block."""

    #: The squared norm of that block, and its columns.
    square: float
    width: int
    #: (alpha, beta) of each step.
    steps: Iterator[tuple[float, float]]


class Sparse(NamedTuple):
    """What a matrix offers if it is stored by rows, and has no low-rank terms."""

    #: The largest sum of absolute values off the diagonal.
    radius: float
    #: A run on a better conditioned matrix, which has the inertia of this one with the given positive diagonal.
    run: Callable[[Array, np.random.Generator], Run]


@dataclass(frozen=True)
class Operator:
    n: int
    #: apply(U, out, scale, shift, keep): out = scale Z U + shift U + keep out; returns <U, out>.
    apply: Callable[[Array, Array, float, float, float], float]
    blocks: Blocks
    #: Roughly the multiply-adds of a product with one vector.
    entries: int
    #: The diagonal, where it is at hand.
    diagonal: Array | None = None
    sparse: Sparse | None = None

    def __matmul__(self, U: Array) -> Array:
        out = aligned(*U.shape)
        self.apply(U, out, 1.0, 0.0, 0.0)
        return out

    def congruent(self, scales: Array, shift: float) -> "Operator":
        """S (Z + shift I) S for S = diag(scales). It has the inertia of Z + shift I."""
        scratch = functools.lru_cache(1)(lambda width: (aligned(self.n, width), aligned(self.n, width)))

        def rescale(U: Array, weight: float, out: Array, keep: float) -> None:
            self.blocks.team.over_rows(
                lambda rows: scale_rows(scales[rows], U[rows], weight, out[rows], keep), self.n, 2 * U.size
            )

        def apply(U: Array, out: Array, scale: float, own: float, keep: float) -> float:
            scaled, product = scratch(U.shape[1])
            rescale(U, 1.0, scaled, 0.0)
            self.apply(scaled, product, 1.0, shift, 0.0)
            rescale(product, scale, out, keep)
            return self.blocks.combine(own, U, 1.0, out, U) if own else self.blocks.dot(U, out)

        return Operator(self.n, apply, self.blocks, self.entries)

    def dense(self) -> Array:
        """The matrix itself. Only for orders up to DENSE_ORDER."""
        columns = [self @ np.eye(self.n, min(64, self.n - at), -at) for at in range(0, self.n, 64)]
        matrix = np.hstack(columns)
        return np.asarray((matrix + matrix.T) / 2)
