"""A symmetric matrix known through its products with blocks."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from streamsdp._linalg.blocks import Blocks, aligned
from streamsdp._types import Array

#: Up to this order a matrix may be formed: 4 MB, and a few hundredths of a second for its eigenvalues.
DENSE_ORDER = 700


class Stop(Exception):  # noqa: N818
    """Raised before a pass, so that even an eigenvalue computation stops within one."""

    def __init__(self, reason: int) -> None:
        super().__init__(reason)
        self.reason = reason


@dataclass(frozen=True)
class Operator:
    n: int
    #: apply(U, out, scale, shift, keep): out = scale Z U + shift U + keep out; returns <U, out>.
    apply: Callable[[Array, Array, float, float, float], float]
    blocks: Blocks
    #: Roughly the multiply-adds of a product with one vector.
    entries: int

    def __matmul__(self, U: Array) -> Array:
        out = aligned(*U.shape)
        self.apply(U, out, 1.0, 0.0, 0.0)
        return out

    def dense(self) -> Array:
        """The matrix itself. Only for orders up to DENSE_ORDER."""
        columns = [self @ np.eye(self.n, min(64, self.n - at), -at) for at in range(0, self.n, 64)]
        matrix = np.hstack(columns)
        return np.asarray((matrix + matrix.T) / 2)
