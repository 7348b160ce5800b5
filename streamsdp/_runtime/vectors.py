"""This process's share of the m-vectors: in memory, or mapped from scratch files where the budget cannot hold them.

Code that works in both cases never touches a whole vector in one step. It goes through the pieces of the
constraints, which release the vectors behind them, or through `runs`, as `combine` does.
"""

import weakref

import numpy as np

from streamsdp._errors import OutputError
from streamsdp._kernels.vectors import combine
from streamsdp._runtime.session import Session
from streamsdp._store.mapped import WINDOW_BYTES, fill, is_mapped, is_memory, mapped_zeros, release, runs
from streamsdp._types import Array


class Vectors:
    def __init__(self, share: range, session: Session) -> None:
        self._share, self._session = share, session
        self._in_scratch = False
        self._mapped: list[weakref.ref[Array]] = []

    def keep_in_scratch(self, in_scratch: bool) -> None:
        """Where new vectors are to live."""
        self._in_scratch = in_scratch

    def new(self) -> Array:
        """Zeros. All processes call this together, since the disk of one may be full."""
        return self._new_mapped() if self._in_scratch else np.zeros(len(self._share))

    def _new_mapped(self) -> Array:
        with self._session.group.together():
            vector = mapped_zeros(len(self._share), self._session.scratch)
        self._mapped = [*(known for known in self._mapped if known() is not None), weakref.ref(vector)]
        return vector

    def copy(self, vector: Array) -> Array:
        return fill(self.new(), [vector]) if self._in_scratch else vector.copy()

    def spare(self) -> Array | None:
        """One beyond the memory plan: in memory if it is small, and else in scratch space. None if that has no room."""
        group, scratch = self._session.group, self._session.scratch
        if group.largest(8 * len(self._share)) <= WINDOW_BYTES:
            return np.zeros(len(self._share))
        try:
            return None if group.largest(is_memory(scratch)) else self._new_mapped()
        except OutputError:
            return None

    def adopt(self, vector: Array) -> Array:
        """The vector, moved to scratch space if that is where it should be."""
        return self.copy(vector) if self._in_scratch and not is_mapped(vector) else vector

    def combine(self, a: float, first: Array, b: float, second: Array) -> Array:
        """second = a first + b second, in place."""
        for run in runs(first, second):
            combine(float(a), first[run], float(b), second[run], second[run])
        return second

    def scale(self, vector: Array, factor: float) -> Array:
        """In place."""
        for run in runs(vector):
            vector[run] *= factor
        return vector

    def dot(self, first: Array, second: Array) -> float:
        """Over all processes."""
        return self._session.group.total(sum(float(first[run] @ second[run]) for run in runs(first, second)))

    def own(self, constraints: Array) -> tuple[Array, Array]:
        """Which of these constraints are this process's, and their places in an m-vector."""
        ours = (constraints >= self._share.start) & (constraints < self._share.stop)
        return ours, constraints[ours] - self._share.start

    def put(self, vector: Array, constraints: Array, values: Array) -> None:
        """Set the elements of those of these constraints that are this process's."""
        ours, places = self.own(constraints)
        vector[places] = values[ours]

    def leave(self, first: int, stop: int) -> None:
        """Release what belongs to these constraints in every mapped vector."""
        for known in self._mapped:
            if (vector := known()) is not None:
                release(vector[first - self._share.start : stop - self._share.start])
