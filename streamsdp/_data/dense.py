"""A dense factor in the cost, F diag(weights) F', streamed by rows in the precision in which it was given."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from streamsdp._data.inspection import finite
from streamsdp._data.lowrank import TermSet
from streamsdp._runtime.session import Session
from streamsdp._store.container import damaged
from streamsdp._store.problem_writer import COST, FACTOR, FACTOR_WEIGHTS
from streamsdp._store.stream import Buffers, ChunkStream
from streamsdp._types import Array

#: Elements of F at a time: few enough to stay in the cache between their conversion and their use.
TILE_ELEMENTS = 1 << 16
#: Whole vectors that one reading of F gives.
_VECTORS = 8


class DenseFactor(TermSet):
    """Each column of F is a term."""

    def __init__(self, stream: ChunkStream, session: Session, number: int) -> None:
        container, self._name = stream.container, f"{FACTOR}{number}"
        self._stream, self._team, self.n = stream, session.team, container.attributes["n"]
        self.weights, self.dtype = container[f"{FACTOR_WEIGHTS}{number}"].load(), container[self._name].dtype
        if finite(self.weights) or container[self._name].shape != (self.n, len(self.weights)):
            raise damaged(container.name, f"{self._name} has a wrong shape, or a weight that is no number")
        self.owners = np.full(len(self.weights), COST)
        self._buffers: list[Buffers] = [{} for _ in range(self._team.size)]

    def admit(self) -> None:
        """Test and perhaps cache F, before any pass."""
        self._stream.admit(self._name, 0, self.n, self._team, finite)

    def rows(self, run: slice, worker: int = 0) -> Array:
        """As stored. They are valid until that worker asks for others."""
        return self._stream.get(self._name, run.start, run.stop, self._buffers[worker])

    def copy_of(self, run: slice) -> Array:
        """The same as float64, for a caller that is no worker."""
        return self._stream.get(self._name, run.start, run.stop, {}).astype(np.float64)

    def _runs(self, rows: slice) -> Iterator[slice]:
        step = max(1, TILE_ELEMENTS // len(self))
        return (slice(at, min(at + step, rows.stop)) for at in range(rows.start, rows.stop, step))

    def reduce(self, visit: Callable[[slice, Array], Any], width: int) -> Any:
        """The sum of visit(run, F[run] as float64) over all rows. `width` is that of the block that it works on."""
        parts = self._team.parts_for(self.n * len(self) * (1 + width / 8))

        def work(part: int) -> Any:
            runs = self._runs(slice(self.n * part // parts, self.n * (part + 1) // parts))
            return sum(visit(run, self.rows(run, part).astype(np.float64, copy=False)) for run in runs)

        return sum(self._team.run(work, parts))

    def tiles(self) -> Iterator[tuple[slice, slice, Array]]:
        return ((slice(0, len(self)), run, self.rows(run).T) for run in self._runs(slice(0, self.n)))

    def vectors(self, place: slice) -> Array:
        """These columns, as rows. It takes a reading of F."""
        out = np.empty((place.stop - place.start, self.n))
        for _, run, tile in self.tiles():
            out[:, run] = tile[place]
        return out

    def batches(self) -> Iterator[tuple[slice, Array]]:
        step = max(_VECTORS, TILE_ELEMENTS // self.n)
        places = (slice(at, min(at + step, len(self))) for at in range(0, len(self), step))
        return ((place, self.vectors(place)) for place in places)

    def projection(self, U: Array) -> Array:
        """F'U."""
        return np.asarray(self.reduce(lambda run, F: F.T @ U[run], U.shape[1]))

    def forms(self, U: Array, V: Array) -> Array:
        left = self.projection(U)
        return np.asarray(self.weights * (left * (left if V is U else self.projection(V))).sum(axis=1))

    def add_product(self, multipliers: Array | float, U: Array, out: Array) -> float:
        weighted = (self.weights * multipliers)[:, None] * (projected := self.projection(U))

        def add(run: slice, F: Array) -> int:
            out[run] += F @ weighted
            return 0

        self.reduce(add, U.shape[1])
        return float(np.vdot(projected, weighted))


def load_factors(stream: ChunkStream, session: Session) -> list[DenseFactor]:
    return [DenseFactor(stream, session, number) for number in range(len(stream.container.names(FACTOR)))]
