"""The vectors of low-rank terms: read once from any sliceable array, checked, and handed on by rows or by columns."""

import contextlib
import itertools
import math
import mmap
from collections.abc import Iterator
from typing import Any

import numpy as np

from streamsdp._errors import InputError
from streamsdp._formats.chunked import Chunked
from streamsdp._general.blocks import BlockStructure
from streamsdp._ingest.arguments import as_array, number_array
from streamsdp._ingest.importer import Importer
from streamsdp._reduce.hermitian import real_vectors
from streamsdp._store.mapped import is_mapped
from streamsdp._store.spool import Spool
from streamsdp._types import Array

#: Elements that are converted at a time.
_STEP_ELEMENTS = 1 << 18


def sliceable(name: str, vectors: Any) -> Any:
    """An array on disk as it is, and anything else as a NumPy array."""
    is_array = hasattr(vectors, "shape") and not isinstance(vectors, np.matrix)
    return (
        vectors
        if is_array and not hasattr(vectors, "iloc") and not hasattr(vectors, "nnz")
        else as_array(name, vectors)
    )


class TermVectors:
    """Real vectors in the numbering of the store. `check` reads the source; then `bands` gives them.

    A source on disk is set aside in scratch space meanwhile, so its chunks may have any shape.
    """

    def __init__(self, vectors: Any, block: Any, structure: BlockStructure, hermitian: bool) -> None:
        self._source, self._structure, self._hermitian = sliceable("vectors", vectors), structure, hermitian
        self._start, self._length = structure.extent(block)
        #: What reading one chunk takes, and how to name that.
        self._needs: list[tuple[int, str]] = []
        self._chunked = Chunked("vectors", self._source, lambda *need: self._needs.append(need))
        if len(shape := self._chunked.shape) not in (1, 2) or shape[0] != self._length:
            raise InputError(
                f"vectors: has shape {shape}. Give the shape ({self._length},) or ({self._length}, terms)."
            )
        #: The vectors that were given; and the real rows and vectors that each row and vector becomes.
        self.count, self.times = math.prod(shape[1:]), 1 + hermitian
        self.fills_most_rows = 2 * self._length > structure.n
        self.dtype: Any = np.float64
        self._spool: Spool | None = None
        #: Of each tile in the spool: its bounds along the two axes, and where it starts.
        self._places: list[tuple[int, ...]] = []

    def _tiles(self, importer: Importer) -> Iterator[tuple[slice, slice, Array]]:
        """Each chunk of the source is read once."""
        source, (need, task) = self._source, self._needs[0] if self._needs else (0, "vectors")
        importer.spare(self._chunked.file)
        try:
            importer.reserve(need, task)
            for (top, *left), tile in self._chunked.tiles() if self.count else ():
                tile = tile.reshape(len(tile), -1)
                columns, step = slice(sum(left), sum(left) + tile.shape[1]), max(1, _STEP_ELEMENTS // tile.shape[1])
                for start in range(0, len(tile), step):
                    part = self._checked(tile[start : start + step], top + start)
                    yield slice(top + start, top + start + len(part)), columns, part
                if isinstance(source, np.memmap) and source.mode in ("r+", "w+"):  # Its pages count as our memory.
                    with contextlib.suppress(OSError, AttributeError):
                        source._mmap.madvise(mmap.MADV_DONTNEED)  # type: ignore[attr-defined]
        finally:
            importer.reserve(-need, task)

    def _checked(self, tile: Array, top: int) -> Array:
        tile = number_array("vectors", tile, self._hermitian, keep_single=True)
        if self._hermitian and (self._structure.sizes < 0).any():
            # A phase means nothing in a diagonal block, and its real form would reach off the diagonal.
            homes = self._structure.block_of(self._start + top + np.arange(len(tile)))
            tile = np.where(self._structure.sizes[homes, None] < 0, np.abs(tile), tile)
        return tile

    def check(self, importer: Importer, by_rows: bool) -> None:
        """Refuse what is not finite, or lies across blocks. Each tile is kept in the order in which it is needed."""
        source, n = self._source, self._length
        in_memory = isinstance(source, np.ndarray) and not isinstance(source, np.memmap) and not is_mapped(source)
        first, last = np.full(self.count, n), np.zeros(self.count, np.int64)
        self._by_rows = by_rows
        for rows, columns, tile in self._tiles(importer):
            self.dtype = tile.real.dtype
            if not by_rows or len(self._structure.sizes) > 1 or self._structure.sizes[0] < 0:
                filled = tile != 0
                used = np.flatnonzero(filled.any(axis=0))
                np.minimum.at(first, columns.start + used, rows.start + filled.argmax(axis=0)[used])
                last[columns.start + used] = rows.stop - 1 - filled[::-1].argmax(axis=0)[used]
            if not in_memory:
                self._spool = importer.spool(self.dtype) if self._spool is None else self._spool
                major, minor = (rows, columns) if by_rows else (columns, rows)
                self._places.append((major.start, major.stop, minor.start, minor.stop, len(self._spool)))
                self._spool.append(self._oriented(tile).ravel())
        #: Which real vectors are not zero. It is known only where they are not taken by rows.
        self.nonzero = np.repeat(first < n, self.times)
        self._structure.place(self._start + first[first < n], self._start + last[first < n], None, "vectors")

    def _oriented(self, tile: Array) -> Array:
        real = real_vectors(tile) if self._hermitian else tile
        return real if self._by_rows else real.T

    def _band(self, start: int, stop: int, places: Array) -> Array:
        """These of the given rows or vectors."""
        times = self.times
        if self._spool is None:
            whole = self._source.reshape(self._length, -1)
            tile = self._checked(whole[start:stop], start) if self._by_rows else self._checked(whole[:, start:stop], 0)
            return self._oriented(tile)
        band = np.empty((times * (stop - start), times * (self.count if self._by_rows else self._length)), self.dtype)
        for top, bottom, left, right, origin in places[(places[:, 0] < stop) & (places[:, 1] > start)].tolist():
            low, high, size = max(top, start), min(bottom, stop), times * times * (right - left)
            (part,) = self._spool.read(origin + size * (low - top), origin + size * (high - top))
            target = band[times * (low - start) : times * (high - start), times * left : times * right]
            target[...] = part.reshape(target.shape)
        return band

    def bands(self) -> Iterator[Array]:
        """All rows of X, each with an element for each vector; or else the vectors, as rows."""
        total, across = (self._length, self.count) if self._by_rows else (self.count, self._length)
        step, places = max(1, _STEP_ELEMENTS // (across * self.times**2)), np.array(self._places)
        margins = self.times * self._start, self.times * (self._structure.n - self._start - self._length)
        before, after = (np.broadcast_to(0.0, (margin, self.times * self.count)) for margin in margins)
        bands = (self._band(start, min(start + step, total), places) for start in range(0, total, step))
        if self._by_rows:
            return itertools.chain([before], bands, [after])
        return (np.pad(band, ((0, 0), margins)) for band in bands)

    def close(self) -> None:
        if self._spool is not None:
            self._spool.close()
