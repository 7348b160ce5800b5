"""SciPy's sparse `.npz` files, read a batch at a time."""

import math
import zipfile
from collections.abc import Iterator
from typing import Literal

import numpy as np

from streamsdp._formats import Content
from streamsdp._formats.arrays import Padding, matrix_batch, matrix_shape
from streamsdp._formats.compressed import expanded, in_range
from streamsdp._formats.source import Source
from streamsdp._formats.triplets import Batch, ReadOptions, Triplets
from streamsdp._progress import Meter
from streamsdp._store.spool import BATCH_RECORDS, Records, index_batches
from streamsdp._types import Array


class _Member:
    """An array in an archive, read from front to back."""

    def __init__(self, archive: zipfile.ZipFile, name: str) -> None:
        self._name, self._file = name, archive.open(f"{name}.npy")
        npy = np.lib.format
        read_header = npy.read_array_header_1_0 if npy.read_magic(self._file) == (1, 0) else npy.read_array_header_2_0
        self.shape, fortran, self._dtype = read_header(self._file)
        self.order: Literal["C", "F"] = "F" if fortran else "C"
        if self._dtype.hasobject or self._dtype.itemsize > 64:
            raise ValueError(f"{name} does not hold numbers")
        self.size, self._taken = math.prod(self.shape), 0

    def take(self, count: int) -> Array:
        array = np.frombuffer(self._file.read(count * self._dtype.itemsize), self._dtype)
        if len(array) != count:
            raise ValueError(f"{self._name} is too short")
        self._taken += count
        return array

    def indices(self, count: int, size: int) -> Array:
        return in_range(self._name, self.take(count), size, self._taken - count)


class NpzFile:
    """What `scipy.sparse.save_npz` writes."""

    def __init__(self, source: Source) -> None:
        self._source = source
        with source.decoding("NPZ"):
            self._archive = zipfile.ZipFile(source.binary())
            if not {"format.npy", "shape.npy", "data.npy"} <= set(self._archive.namelist()):
                raise source.error(None, "holds no sparse matrix. Write it with scipy.sparse.save_npz.")
            layout = _Member(self._archive, "format").take(1)[0]
            self._layout = layout.decode() if isinstance(layout, bytes) else str(layout)
            sizes = _Member(self._archive, "shape")
            self._shape = sizes.indices(min(sizes.size, 8), 2**63).tolist()
        if self._layout not in ("csr", "csc", "coo", "bsr", "dia"):
            raise source.error(None, f"has the unknown sparse format {self._layout!r}. Save it as CSR.")

    def holds_ratings(self) -> bool:
        return len(set(self._shape)) > 1

    def _pairs(self, count: int) -> Iterator[tuple[Array, Array]]:
        lengths = [min(BATCH_RECORDS, count - start) for start in range(0, count, BATCH_RECORDS)]
        if "coords.npy" not in self._archive.namelist():
            rows, columns = _Member(self._archive, "row"), _Member(self._archive, "col")
        elif (rows := _Member(self._archive, "coords")).order == "F":
            for start, length in zip(range(0, count, BATCH_RECORDS), lengths, strict=True):
                pairs = rows.take(2 * length)
                yield (
                    in_range("row", pairs[::2], self._shape[0], start),
                    in_range("col", pairs[1::2], self._shape[1], start),
                )
            return
        else:
            columns = _Member(self._archive, "coords")
            for length in lengths:
                columns.take(length)
        for length in lengths:
            yield rows.indices(length, self._shape[0]), columns.indices(length, self._shape[1])

    def _coordinates(self, data: _Member) -> Iterator[Records]:
        for rows, columns in self._pairs(data.size):
            yield rows, columns, data.take(len(rows))

    def _corners(self, count: int, height: int, width: int) -> Iterator[tuple[Array, Array]]:
        """Where the `count` stored elements, or the dense blocks of BSR, start in the matrix."""
        majors, minors = self._shape[::-1] if self._layout == "csc" else self._shape
        pointers, indices = _Member(self._archive, "indptr"), _Member(self._archive, "indices")
        if pointers.size != majors // height + 1:
            raise ValueError("indptr does not match the shape")
        step = max(1, BATCH_RECORDS // (height * width))
        for major, minor in expanded(pointers.take, indices.take, majors // height, minors // width, count, step):
            yield (minor, major) if self._layout == "csc" else (major * height, minor * width)

    def _compressed(self, data: _Member) -> Iterator[Records]:
        count, (height, width) = data.shape[0], data.shape[1:] or (1, 1)
        places = np.array(np.unravel_index(np.arange(height * width), (height, width), data.order))
        # In Fortran's order the data run through all blocks once for each place in a block.
        for down, across in places.T[:, :, None] if data.order == "F" else [places]:
            left = count * len(down)
            for rows, columns in self._corners(count, height, width):
                rows, columns = (rows[:, None] + down).ravel(), (columns[:, None] + across).ravel()
                left -= len(rows)
                yield rows, columns, data.take(len(rows))
            data.take(left)

    def _diagonals(self, data: _Member) -> Iterator[Records]:
        if data.shape[0] > sum(self._shape):
            raise ValueError("there are more diagonals than the shape allows")
        offsets = _Member(self._archive, "offsets").take(data.shape[0]).astype(np.int64)
        for positions in index_batches(data.size):
            diagonals, columns = np.unravel_index(positions, data.shape, data.order)
            rows, values = columns - offsets[diagonals], data.take(len(positions))
            keep = (rows >= 0) & (rows < self._shape[0]) & (columns < self._shape[1])
            yield rows[keep], columns[keep], values[keep]

    def triplets(self, options: ReadOptions) -> Triplets:
        name = self._source.name
        shape = matrix_shape(name, self._shape, options, None)
        read = {"coo": self._coordinates, "dia": self._diagonals}.get(self._layout, self._compressed)
        padding = Padding(name, options)

        def batches() -> Iterator[Batch]:
            with self._source.decoding("NPZ"):
                data = _Member(self._archive, "data")
                meter = Meter(f"reading {name}", data.size)
                padded = self._layout == "dia" or math.prod(data.shape[1:]) > 1
                for records in read(data):
                    meter.advance(len(records[0]))
                    rows, columns, values = padding.removed(records) if padded else records
                    yield matrix_batch(name, rows, columns, values, options)

        # As in a Matrix Market file, one triangle is enough to describe a graph.
        return Triplets(name, batches, shape, additive=True, unit=None)


def open_npz(source: Source, options: ReadOptions) -> Content:
    return Content.matrix(not (file := NpzFile(source)).holds_ratings(), file.triplets)
