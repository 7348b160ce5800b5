"""The form of synchronisation: blocks on the diagonal of X are fixed to the identity, and other indices are free."""

from typing import NamedTuple

import numpy as np

from streamsdp._data.constraint_rows import ConstraintRows
from streamsdp._store.container import Container
from streamsdp._structure.structure import FixedDiagonal, entries_of
from streamsdp._types import Array

#: The largest order of a block.
MAX_BLOCK = 8


class FixedBlocks(NamedTuple):
    """X[members[b], members[b]] = values[b] I. No row has an entry at any of the indices `free`."""

    #: (blocks, d)
    members: Array
    values: Array
    #: (blocks, d (d + 1) / 2): the constraint on each entry of a block's upper triangle, and its coefficient there.
    constraints: Array
    coefficients: Array
    free: Array

    @classmethod
    def of_diagonal(cls, fixed: FixedDiagonal) -> "FixedBlocks":
        """Blocks of order 1, without the balances."""
        members = np.arange(len(fixed.values))[:, None]
        return cls(members, fixed.values, fixed.constraints[:, None], fixed.coefficients[:, None], members[:0, 0])

    @property
    def trace(self) -> float:
        """Of all blocks together."""
        return float(self.values.sum()) * self.members.shape[1]

    def indicator(self) -> Array:
        """1 at each index in a block, and 0 at the free ones."""
        ones = np.ones(self.members.size + len(self.free))
        ones[self.free] = 0
        return ones

    def place(self, multipliers: Array, y: Array) -> None:
        """Set y so that A'y has these symmetric (blocks, d, d) matrices on its diagonal."""
        i, j = np.triu_indices(self.members.shape[1])
        y[self.constraints] = multipliers[:, i, j] * np.where(i == j, 1, 2) / self.coefficients


def may_have_fixed_blocks(container: Container) -> bool:
    """As far as the header tells. A C that couples nothing leaves nothing to synchronise."""
    n, m = container.attributes["n"], container.attributes["m"]
    plain = all(container[f"constraints/{name}"].constant == 0 for name in ("sense", "softness"))
    single = "constraints/offsets" not in container and not len(container["lowrank/owners"])
    return plain and single and 0 < 2 * m <= (MAX_BLOCK + 1) * n and len(container["cost/columns"]) > 0


def fixed_blocks(container: Container, rows: ConstraintRows) -> FixedBlocks | None:
    if not may_have_fixed_blocks(container):
        return None
    n, m = container.attributes["n"], container.attributes["m"]
    low, high, coefficients = np.empty(m, np.int32), np.empty(m, np.int32), np.empty(m)
    sizes, leaders = np.zeros(n), np.arange(n)
    for owners, i, j, values, rhs in entries_of(rows):
        if not values.all() or ((rhs != 0) != (i == j)).any():
            return None
        low[owners], high[owners], coefficients[owners] = np.minimum(i, j), np.maximum(i, j), values
        sizes[i[i == j]] = (rhs / values)[i == j]
    np.minimum.at(leaders, high, low)
    fixed = np.flatnonzero((sizes > 0) & (sizes < np.inf))
    d = 2 * m // max(len(fixed), 1) - 1
    if not len(fixed) or not 1 <= d <= MAX_BLOCK or len(fixed) % d or 2 * m != len(fixed) * (d + 1):
        return None
    members = fixed[np.argsort(leaders[fixed], kind="stable")].reshape(-1, d)
    # The m entries that such blocks need must be just those that the rows have.
    i, j = np.triu_indices(d)
    keys, wanted = low.astype(np.int64) * n + high, members[:, i] * n + members[:, j]
    order = np.argsort(keys, kind="stable")
    constraints = order[np.minimum(keys[order].searchsorted(wanted), m - 1)]
    if (keys[constraints] != wanted).any() or (sizes[members] != sizes[members[:, :1]]).any():
        return None
    return FixedBlocks(
        members, sizes[members[:, 0]], constraints, coefficients[constraints], np.flatnonzero(sizes == 0)
    )
