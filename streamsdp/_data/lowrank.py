"""Low-rank terms w v v' of C and of the constraints, and those of them that are stored a vector at a time."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Iterator

import numpy as np

from streamsdp._data.inspection import finite
from streamsdp._kernels.rows import add_outer
from streamsdp._runtime.session import Session
from streamsdp._store.container import damaged
from streamsdp._store.problem_writer import COST
from streamsdp._store.stream import Buffers, ChunkStream, frozen
from streamsdp._types import Array

# Elements in the temporary of one update.
_BLOCK_ELEMENTS = 1 << 16


class TermSet(ABC):
    """Some low-rank terms. A `place` is a run of them."""

    owners: Array
    weights: Array

    def __len__(self) -> int:
        return len(self.weights)

    @abstractmethod
    def batches(self) -> Iterator[tuple[slice, Array]]:
        """Whole vectors as rows, with their place."""

    @abstractmethod
    def tiles(self) -> Iterator[tuple[slice, slice, Array]]:
        """As `batches`, but in the order in which they are stored: each has only a run of the n elements."""

    @abstractmethod
    def forms(self, U: Array, V: Array) -> Array:
        """<w v v', U V'> of each term."""

    @abstractmethod
    def add_product(self, multipliers: Array | float, U: Array, out: Array) -> float:
        """out += sum of multiplier w v v' U; returns <U, that sum>."""

    def lengths(self) -> Array:
        """The nonzero elements of each vector."""
        counts = np.zeros(len(self))
        for place, _, v in self.tiles():
            counts[place] += np.count_nonzero(v, axis=1)
        return counts

    def squared_norms(self, sizes: Array | None = None) -> Array:
        """|w v v'|^2 of each term; with `sizes`, after v is multiplied by their roots."""
        lengths = np.zeros(len(self))
        for place, run, v in self.tiles():
            lengths[place] += np.einsum("ij,ij->i", v, v if sizes is None else v * sizes[run], dtype=np.float64)
        return (self.weights * lengths) ** 2


class Terms(TermSet):
    """Some of the rows of `lowrank/vectors`, in the order of the store."""

    def __init__(self, stream: ChunkStream, positions: Array, owners: Array, weights: Array) -> None:
        self._stream, self.owners, self.weights = stream, owners[positions], weights[positions]
        self._source, self._positions = (owners, weights), positions
        self._buffers: Buffers = {}
        chunks = positions // stream.container["lowrank/vectors"].layout.chunk_rows
        bounds = [*np.flatnonzero(np.diff(chunks, prepend=-1)).tolist(), len(positions)]
        self._runs = [(slice(low, high), positions[low:high]) for low, high in itertools.pairwise(bounds)]

    def batches(self) -> Iterator[tuple[slice, Array]]:
        for place, positions in self._runs:
            vectors = self._stream.get("lowrank/vectors", positions[0], positions[-1] + 1, self._buffers)
            yield place, vectors if len(vectors) == len(positions) else vectors[positions - positions[0]]

    def tiles(self) -> Iterator[tuple[slice, slice, Array]]:
        return ((place, slice(0, vectors.shape[1]), vectors) for place, vectors in self.batches())

    def owned_by(self, first: int, stop: int) -> "Terms":
        return Terms(self._stream, self._positions[(self.owners >= first) & (self.owners < stop)], *self._source)

    def spread(self, multipliers: Array, sizes: Array, out: Array) -> None:
        """What `RowBatch.spread` adds for these terms."""
        for place, vectors in self.batches():
            weights, squares = multipliers[place] * self.weights[place] ** 2, vectors**2
            own = weights @ squares**2
            out[0] += own
            out[1] += np.maximum((weights * (squares @ sizes)) @ squares - own * sizes, 0)

    def forms(self, U: Array, V: Array) -> Array:
        out = np.empty(len(self))
        for place, vectors in self.batches():
            left = vectors @ U
            out[place] = (left * (left if V is U else vectors @ V)).sum(axis=1)
        return out * self.weights

    def add_product(self, multipliers: Array | float, U: Array, out: Array) -> float:
        weights, inner = self.weights * multipliers, 0.0
        step = max(1, _BLOCK_ELEMENTS // U.shape[1])
        for place, vectors in self.batches():
            if len(vectors) == 1 and U.shape[1] in (4, 8):  # A Lanczos step, for which BLAS is several times slower.
                inner += add_outer(frozen(vectors[0]), weights[place][0], U, out)
                continue
            projected = vectors @ U
            weighted = weights[place, None] * projected
            inner += float(np.vdot(projected, weighted))
            for at in range(0, len(out), step):
                out[at : at + step] += np.dot(vectors[:, at : at + step].T, weighted)
        return inner


def load_terms(stream: ChunkStream, session: Session, share: range) -> tuple[Array, Array, Terms, Terms]:
    """All owners and weights; the terms of C, all with the first process; and those of the constraints in `share`."""
    container = stream.container
    owners, weights = container["lowrank/owners"].load(), container["lowrank/weights"].load()
    if finite(weights) or ((owners < COST) | (owners >= container.attributes["m"])).any():
        raise damaged(container.name, "a low-rank term has an index out of range or a weight that is no number")
    of_cost = (owners == COST) & (session.group.rank == 0)
    of_rows = (owners >= share.start) & (owners < share.stop)
    if len(ours := np.flatnonzero(of_cost | of_rows)):
        stream.admit("lowrank/vectors", int(ours[0]), int(ours[-1]) + 1, session.team, finite)
    cost_terms, row_terms = (Terms(stream, np.flatnonzero(which), owners, weights) for which in (of_cost, of_rows))
    return owners, weights, cost_terms, row_terms
