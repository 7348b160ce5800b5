"""Binary files, read a batch at a time: SciPy's sparse `.npz`, and Parquet."""

import math
import zipfile
from collections.abc import Iterator
from typing import Any

import numpy as np

from streamsdp._formats import Content
from streamsdp._formats.arrays import id_batch, matrix_batch, matrix_shape, whole_if_possible
from streamsdp._formats.columns import find_columns, names_ratings
from streamsdp._formats.source import Source
from streamsdp._formats.triplets import Batch, ReadOptions, Triplets
from streamsdp._progress import Meter
from streamsdp._store.spool import BATCH_RECORDS
from streamsdp._types import Array


class _Member:
    """An array in an archive, read from front to back."""

    def __init__(self, archive: zipfile.ZipFile, name: str) -> None:
        self._name, self._file = name, archive.open(f"{name}.npy")
        npy = np.lib.format
        read_header = npy.read_array_header_1_0 if npy.read_magic(self._file) == (1, 0) else npy.read_array_header_2_0
        self.shape, _, self._dtype = read_header(self._file)
        if self._dtype.hasobject or self._dtype.itemsize > 64:
            raise ValueError(f"{name} does not hold numbers")
        self.size = math.prod(self.shape)

    def take(self, count: int) -> Array:
        array = np.frombuffer(self._file.read(count * self._dtype.itemsize), self._dtype)
        if len(array) != count:
            raise ValueError(f"{self._name} is too short")
        return array

    def indices(self, count: int, size: int) -> Array:
        array = self.take(count)
        if array.dtype.kind not in "iu" or (count and not 0 <= array.min() <= array.max() < size):
            raise ValueError(f"{self._name} is out of range")
        return array.astype(np.int64)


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

    def _coordinates(self, data: _Member) -> Iterator[tuple[Array, Array, Array]]:
        if "coords.npy" in self._archive.namelist():
            rows, columns = _Member(self._archive, "coords"), _Member(self._archive, "coords")
            for start in range(0, data.size, BATCH_RECORDS):
                columns.take(min(BATCH_RECORDS, data.size - start))
        else:
            rows, columns = _Member(self._archive, "row"), _Member(self._archive, "col")
        for start in range(0, data.size, BATCH_RECORDS):
            count = min(BATCH_RECORDS, data.size - start)
            yield (rows.indices(count, self._shape[0]), columns.indices(count, self._shape[1]), data.take(count))

    def _compressed(self, data: _Member) -> Iterator[tuple[Array, Array, Array]]:
        height, width = data.shape[1:] or (1, 1)  # BSR holds small dense blocks.
        majors, minors = self._shape[::-1] if self._layout == "csc" else self._shape
        pointers, indices = _Member(self._archive, "indptr"), _Member(self._archive, "indices")
        if pointers.size != majors // height + 1 or pointers.take(1)[0] != 0:
            raise ValueError("indptr does not match the shape")
        done, step = 0, max(1, BATCH_RECORDS // (height * width))
        for first in range(0, pointers.size - 1, BATCH_RECORDS):
            ends = pointers.indices(min(BATCH_RECORDS, pointers.size - 1 - first), data.shape[0] + 1)
            if (np.diff(ends, prepend=done) < 0).any():
                raise ValueError("indptr decreases")
            for start in range(done, ends[-1], step):
                positions = np.arange(start, min(start + step, ends[-1]))
                major = (first + np.searchsorted(ends, positions, "right")) * height
                minor = indices.indices(len(positions), minors // width) * width
                down, across = np.divmod(np.arange(height * width), width)
                major, minor = (major[:, None] + down).ravel(), (minor[:, None] + across).ravel()
                values = data.take(len(major))
                yield (minor, major, values) if self._layout == "csc" else (major, minor, values)
            done = int(ends[-1])

    def _diagonals(self, data: _Member) -> Iterator[tuple[Array, Array, Array]]:
        offsets = _Member(self._archive, "offsets")
        for _ in range(data.shape[0]):
            offset = int(offsets.take(1)[0])
            for start in range(0, data.shape[1], BATCH_RECORDS):
                columns = np.arange(start, min(start + BATCH_RECORDS, data.shape[1]))
                rows, values = columns - offset, data.take(len(columns))
                keep = (rows >= 0) & (rows < self._shape[0]) & (columns < self._shape[1]) & (values != 0)
                yield rows[keep], columns[keep], values[keep]

    def triplets(self, options: ReadOptions) -> Triplets:
        name = self._source.name
        shape = matrix_shape(name, self._shape, options, None)
        read = {"coo": self._coordinates, "dia": self._diagonals}.get(self._layout, self._compressed)

        def batches() -> Iterator[Batch]:
            with self._source.decoding("NPZ"):
                data = _Member(self._archive, "data")
                meter = Meter(f"reading {name}", data.size)
                for rows, columns, values in read(data):
                    meter.advance(len(rows))
                    yield matrix_batch(name, rows, columns, values, options)

        # As in a Matrix Market file, one triangle is enough to describe a graph.
        return Triplets(name, batches, shape, unit=None)


class ParquetFile:
    """A table of edges or ratings."""

    def __init__(self, source: Source) -> None:
        try:
            import pyarrow.parquet
        except ImportError:
            raise source.error(None, "reading Parquet needs pyarrow. Run: pip install 'streamsdp[parquet]'") from None
        self._source, self._types = source, pyarrow.types
        with source.decoding("Parquet"):
            self._file = pyarrow.parquet.ParquetFile(source.binary(), buffer_size=1 << 20, pre_buffer=False)
            self._fields = [field for field in self._file.schema_arrow if not field.name.startswith("__index_level_")]
        self._names = [field.name for field in self._fields]

    def holds_ratings(self) -> bool:
        return names_ratings(self._names)

    def _array(self, batch: Any, name: str, start: int) -> Array:
        column = batch.column(name)
        missing = column.is_null(nan_is_null=True).to_numpy(zero_copy_only=False)
        if missing.any():
            raise self._source.error(
                None,
                f"column {name!r} is missing or NaN at position {start + missing.argmax()}. "
                "Fill it in, or drop the row.",
            )
        return np.asarray(column.to_numpy(zero_copy_only=False))

    def triplets(self, options: ReadOptions) -> Triplets:
        name, types = self._source.name, self._types
        kinds = [field.type for field in self._fields]
        numeric = [types.is_integer(kind) or types.is_floating(kind) or types.is_decimal(kind) for kind in kinds]
        columns = find_columns(name, self._names, numeric, options)
        chosen, tables = [self._names[index] for index in columns], options.id_tables()
        integers = [types.is_signed_integer(kinds[index]) for index in columns[:2]]

        def batches() -> Iterator[Batch]:
            start, meter = 0, Meter(f"reading {name}", self._file.metadata.num_rows)
            with self._source.decoding("Parquet"):
                for batch in self._file.iter_batches(BATCH_RECORDS, columns=chosen, use_threads=False):
                    arrays = [self._array(batch, column, start) for column in chosen]
                    yield id_batch(name, [*map(whole_if_possible, arrays[:2]), *arrays[2:]], start, tables, integers)
                    start += len(batch)
                    meter.advance(len(batch))

        return Triplets(name, batches, ids=tables, unit="position", notes={"columns": chosen})


def open_npz(source: Source, options: ReadOptions) -> Content:
    return Content.matrix(not (file := NpzFile(source)).holds_ratings(), file.triplets)


def open_parquet(source: Source, options: ReadOptions) -> Content:
    return Content.matrix(not (file := ParquetFile(source)).holds_ratings(), file.triplets)
