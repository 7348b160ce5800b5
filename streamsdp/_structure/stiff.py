"""Vectors v along which Z(y) is far stiffer than elsewhere, so that R must be nearly orthogonal to them.

They come from rows <v v', X> = 0, as in bisection, and from a dominant term w v v' of C that stands for one.
"""

from typing import NamedTuple

import numpy as np

from streamsdp._store.container import Container
from streamsdp._store.problem_writer import COST
from streamsdp._types import Array

# Each vector is kept in memory, on every process.
MAX_TERMS = 8


class Stiff(NamedTuple):
    #: Orthonormal rows that span the vectors.
    directions: Array
    #: The constraints <v v', X> = 0 among them, and the eigenvalue of each one's matrix.
    rows: Array
    sizes: Array

    def set_multipliers(self, y: Array, share: range, size: float) -> None:
        """Set, in place, the multipliers of the rows <v v', X> = 0 so that their terms in Z have this size.

        Such a row has no optimal multiplier: the dual only gains as it goes to infinity, and a method that
        has to find that out by itself crawls. Any value gives a valid bound.
        """
        ours = (self.rows >= share.start) & (self.rows < share.stop)
        y[self.rows[ours] - share.start] = -size / self.sizes[ours]


def _is_vanishing_row(container: Container, row: int, size: float) -> bool:
    """Whether the row, which has one low-rank term of this size, has nothing else and holds it at zero."""
    if "constraints/offsets" not in container or np.diff(container["constraints/offsets"].load(row, row + 2))[0]:
        return False
    rhs, sense, softness = (
        container[f"constraints/{name}"].load(row, row + 1)[0] for name in ("rhs", "sense", "softness")
    )
    return bool(size and not rhs and not softness and sense * size <= 0)


def find_stiff(container: Container, sparse_size: float) -> Stiff | None:
    """`sparse_size` is the scale of the sparse part of C."""
    vectors, rows, sizes = [], [], []
    if len(container["lowrank/owners"]) <= MAX_TERMS:
        owners, weights = container["lowrank/owners"].load().tolist(), container["lowrank/weights"].load()
        for position, owner in enumerate(owners):
            vector = container["lowrank/vectors"].load(position, position + 1)[0]
            size = float(weights[position] * (vector @ vector))
            if owner == COST and size > 10 * sparse_size:
                vectors.append(vector)
            elif owner != COST and owners.count(owner) == 1 and _is_vanishing_row(container, owner, size):
                vectors.append(vector)
                rows.append(owner)
                sizes.append(size)
    if not vectors:
        return None
    return Stiff(np.linalg.qr(np.array(vectors).T)[0].T, np.array(rows, np.int64), np.array(sizes))
