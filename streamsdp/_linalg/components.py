"""The connected components of a graph whose edges come in batches."""

import numpy as np

from streamsdp._kernels.ordering import unite
from streamsdp._types import Array


class Components:
    def __init__(self, n: int) -> None:
        self._roots = np.arange(n)

    def join(self, first: Array, second: Array) -> None:
        unite(self._roots, *(np.clip(ends, 0, len(self._roots) - 1).astype(np.int64) for ends in (first, second)))

    def lowest(self) -> Array:
        """For each vertex, the lowest one of its component."""
        while ((above := self._roots[self._roots]) != self._roots).any():
            self._roots = above
        return self._roots
