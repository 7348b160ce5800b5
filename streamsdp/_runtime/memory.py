"""The ledger of the memory that a plan leaves to the work at hand."""

import weakref
from collections.abc import Callable


class Ledger:
    """Of the `total`, the work's n x r arrays take what their rank calls for. All else must be reserved."""

    def __init__(self) -> None:
        self.total = 0.0
        self._column_bytes: Callable[[int], float] = lambda rank: 0.0
        self._reserved = weakref.WeakKeyDictionary[object, float]()

    def allot(self, total: float, column_bytes: Callable[[int], float]) -> None:
        """For another kind of work. What is reserved stays so."""
        self.total, self._column_bytes = total, column_bytes

    def reserve(self, owner: object, size: float) -> None:
        """So many more bytes are taken, for as long as `owner` lives."""
        self._reserved[owner] = self._reserved.get(owner, 0) + size

    @property
    def free(self) -> float:
        """What the n x r arrays may take."""
        return self.total - sum(self._reserved.values())

    def spare(self, rank: int) -> float:
        """What is left beside them at this rank. It is negative if they do not fit."""
        return self.free - self._column_bytes(rank)
