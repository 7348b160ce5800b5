"""A factor in which each block of X has its own width, as one flat array."""

import numpy as np

from streamsdp._linalg.blocks import aligned
from streamsdp._types import Array


def flat_zeros(size: int) -> Array:
    return aligned(size, 1).reshape(-1)


class Layout:
    """A stack holds the blocks of one size: their indices as (count, size), and their factors as (count, size, width).

    Indices that are in no stack are left out.
    """

    def __init__(self, n: int, stacks: list[Array], widths: list[int]) -> None:
        self.n, self.stacks, self.widths = n, stacks, widths
        lengths = [stack.size * width for stack, width in zip(stacks, widths, strict=True)]
        # Each stack but the last is padded to whole cache lines.
        self.starts = np.cumsum([0, *(-(-length // 8) * 8 for length in lengths[:-1])]).tolist()[: len(stacks)]
        self.size = self.starts[-1] + lengths[-1] if stacks else 0
        self._cuts = [
            (slice(start, start + length), (*stack.shape, width))
            for start, length, stack, width in zip(self.starts, lengths, stacks, widths, strict=True)
        ]

    def zeros(self) -> Array:
        return flat_zeros(self.size)

    def views(self, x: Array) -> list[Array]:
        return [x[cut].reshape(shape) for cut, shape in self._cuts]

    def places(self) -> Array:
        """For each index, the start and the length of its row; zeros if it is left out."""
        places = np.zeros((self.n, 2), np.int64)
        for stack, start, width in zip(self.stacks, self.starts, self.widths, strict=True):
            places[stack, 0], places[stack, 1] = start + width * np.arange(stack.size).reshape(stack.shape), width
        return places

    @classmethod
    def of(cls, n: int, stacks: list[Array], factors: list[Array]) -> tuple["Layout", Array]:
        """The layout that has the widths of these stacks of factors, and its array."""
        layout = cls(n, stacks, [factor.shape[2] for factor in factors])
        x = layout.zeros()
        for view, factor in zip(layout.views(x), factors, strict=True):
            view[...] = factor
        return layout, x

    def whole(self, x: Array) -> Array:
        """The factor as n x r, each block in its first columns. With one block it shares the memory of x."""
        if len(self.stacks) == 1 and self.stacks[0].shape == (1, self.n):
            return x.reshape(self.n, -1)
        R = aligned(self.n, max(self.widths, default=1))
        for stack, view in zip(self.stacks, self.views(x), strict=True):
            R[stack, : view.shape[2]] = view
        return R
