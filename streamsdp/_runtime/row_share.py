"""Blocks whose rows are shared out among the processes, and the two exchanges between them and whole blocks.

Each exchange has every process send (P - 1) / P of a block, so the two together move what one all-reduce does.
"""

from collections.abc import Iterator

import numpy as np

from streamsdp._linalg.blocks import Blocks, aligned
from streamsdp._runtime.session import Session
from streamsdp._threads import split
from streamsdp._types import Array

#: Elements in one message: what is received stays in cache until it has been added.
_MESSAGE = 1 << 17


class RowShare(Blocks):
    """A *part* has this process's `rows` of a block. Inner products take parts, and are those of the whole blocks.

    All methods are collective. For one process alone a part is the whole block, and nothing is copied.
    """

    def __init__(self, session: Session, n: int) -> None:
        super().__init__(session.team)
        self.group, self._n, self._bounds = (group := session.group), n, split(n, group.size)
        self.rows = slice(*self._bounds[group.rank])

    def dot(self, first: Array, second: Array) -> float:
        return self.group.total(super().dot(first, second))

    def combine(self, a: float, first: Array, b: float, second: Array, probe: Array | None = None) -> float:
        return self.group.total(super().combine(a, first, b, second, probe))

    def mean(self, part: Array) -> float:
        """Of all elements of the block or vector."""
        return self.group.total(float(part.sum())) / (self._n * int(np.prod(part.shape[1:])))

    def new_part(self, width: int) -> Array:
        return aligned(self.rows.stop - self.rows.start, width)

    def part_of(self, whole: Array) -> Array:
        """One that does not keep the rest alive."""
        return whole if self.group.size == 1 else whole[self.rows].copy()

    def _messages(self, whole: Array) -> Iterator[tuple[int, int, Array, Array, Array]]:
        """The processes ahead and behind; and a run from the rows of this one, the one ahead, and the one behind."""
        rank, size = self.group.rank, self.group.size
        parts = [whole[start:stop].reshape(-1) for start, stop in self._bounds]
        for start in range(0, max(map(len, parts)), _MESSAGE):
            run = slice(start, start + _MESSAGE)
            for shift in range(1, size):
                ahead, behind = (rank + shift) % size, (rank - shift) % size
                yield ahead, behind, parts[rank][run], parts[ahead][run], parts[behind][run]

    def _swap(self, sent: Array, target: int, received: Array, source: int) -> None:
        counts = np.zeros((2, self.group.size), np.int64)
        counts[0, target], counts[1, source] = len(sent), len(received)
        self.group.exchange(sent, counts[0], received, counts[1])

    def reduce(self, whole: Array) -> None:
        """Replace this process's rows of a block by their sum over the processes."""
        for ahead, behind, own, theirs, _ in self._messages(whole):
            self._swap(theirs, ahead, received := np.empty_like(own), behind)
            own += received

    def gather(self, whole: Array) -> Array:
        """Fill in the rows of the other processes."""
        for ahead, behind, own, _, theirs in self._messages(whole):
            self._swap(own, ahead, theirs, behind)
        return whole

    def whole(self, part: Array, room: Array) -> Array:
        """The block that has this part; in `room`, if it must be put together."""
        if self.group.size == 1:
            return part
        room[self.rows] = part
        return self.gather(room)
