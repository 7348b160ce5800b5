"""The block structure of X."""

from typing import Any

import numpy as np

from streamsdp._errors import InputError
from streamsdp._ingest.arguments import whole_array
from streamsdp._store.problem_writer import MAX_ORDER
from streamsdp._store.spool import starts_of
from streamsdp._types import Array


class BlockStructure:
    """The blocks along the diagonal of X, and which entries lie inside them."""

    def __init__(self, blocks: Any) -> None:
        self.sizes = np.atleast_1d(whole_array("blocks", blocks))
        lengths = np.abs(self.sizes)
        if self.sizes.ndim != 1 or not len(lengths) or not lengths.all() or (np.ndim(blocks) == 0 and blocks < 0):
            raise InputError(
                "blocks: is not an order or a list of sizes. Give a positive number, or a list without zeros "
                "in which a negative size marks a diagonal block."
            )
        if np.abs(self.sizes.astype(np.float64)).sum() > MAX_ORDER:
            raise InputError(f"blocks: add up to an order above the limit of {MAX_ORDER:,}. Check the sizes.")
        self.starts = starts_of(lengths)
        self.n = int(self.starts[-1])

    def block_of(self, indices: Array) -> Array:
        return self.starts.searchsorted(indices, "right") - 1

    def _require_blocks(self, block: Array) -> None:
        if (unknown := (block < 0) | (block >= len(self.sizes))).any():
            raise InputError(f"block: X has {len(self.sizes)} blocks, so {block[unknown][0]} is none. Count from 0.")

    def place(
        self, rows: Array, columns: Array, block: Array | None, name: str = "rows, columns"
    ) -> tuple[Array, Array]:
        """The indices in X of entries that count within their `block`, or already within X."""
        if block is not None:
            self._require_blocks(block)
        limits = np.broadcast_to(self.n, len(rows)) if block is None else np.abs(self.sizes[block])
        for label, indices in (("rows", rows), ("columns", columns)):
            if (outside := (indices < 0) | (indices >= limits)).any():
                at = int(outside.argmax())
                raise InputError(
                    f"{label}: the index {indices[at]} at position {at} is not from 0 to {limits[at] - 1}. "
                    "Correct it, or the sizes."
                )
        shift = 0 if block is None else self.starts[block]
        if len(self.sizes) > 1 or self.sizes[0] < 0:
            home = self.block_of(rows + shift)
            stray = (home != self.block_of(columns + shift)) | ((self.sizes[home] < 0) & (rows != columns))
            if stray.any():
                at = int(stray.argmax())
                raise InputError(
                    f"{name}: the entry ({rows[at]}, {columns[at]}) lies outside the blocks of X, or off the "
                    "diagonal of a diagonal block. Correct it, or the blocks."
                )
        return rows + shift, columns + shift

    def extent(self, block: Any) -> tuple[int, int]:
        """The first index and the order of one block, or of the whole of X for None."""
        if block is None:
            return 0, self.n
        if (number := whole_array("block", block)).ndim:
            raise InputError("block: is an array. Add the vectors of one block at a time.")
        self._require_blocks(number)
        return int(self.starts[number]), abs(int(self.sizes[number]))
