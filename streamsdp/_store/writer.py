"""Writing a container, a batch at a time, to Zarr, HDF5, NPZ or memory."""

import json
import math
import shutil
from collections.abc import Iterable
from pathlib import Path
from types import TracebackType
from typing import Any, Self

import numpy as np
import xxhash
from numpy.typing import DTypeLike

from streamsdp._errors import InputError
from streamsdp._progress import log
from streamsdp._resources import default_memory
from streamsdp._store.backend import ArrayLayout, MemoryFile, Sink, checksum
from streamsdp._store.container import CONTAINER_SUFFIXES, Container, fingerprint_of, json_digest, open_container
from streamsdp._store.groups import holder_format
from streamsdp._store.places import Place, located
from streamsdp._store.staging import Staged, Workspace, scratch_space, writing
from streamsdp._store.zarr_file import ZarrSink
from streamsdp._types import Array, PathLike

CHUNK_ENTRIES = 1 << 19


def output_format(path: PathLike, allowed: tuple[str, ...]) -> str:
    """The format that the name of an output asks for. A .zip holds Zarr, and a group has the format of its file."""
    if isinstance(path := located(path), Place) and path.is_inside:
        return holder_format(path)
    suffix = Path(path.file_name if isinstance(path, Place) else path).suffix.lower()
    format_ = CONTAINER_SUFFIXES.get(".zarr" if suffix == ".zip" else suffix)
    if format_ not in {CONTAINER_SUFFIXES[suffix] for suffix in allowed}:
        raise InputError(f"{path}: the name does not tell the format. End it in {' or '.join(allowed)}.")
    return str(format_)


def _sink(path: Path, format_: str, compress: bool) -> Sink:
    if format_ == "hdf5":
        from streamsdp._store.hdf5_file import Hdf5Sink

        return Hdf5Sink(path, compress)
    if format_ == "npz":
        from streamsdp._store.npz_file import NpzSink

        return NpzSink(path)
    return ZarrSink(path, compress)


class Column:
    """An array that grows along its first axis. Holds at most one chunk."""

    def __init__(
        self, writer: "Writer", name: str, dtype: DTypeLike, row_shape: tuple[int, ...], total: int | None, elide: bool
    ) -> None:
        self._writer, self._name, self._row_shape, self._total = writer, name, row_shape, total
        self._dtype = np.dtype(dtype)
        self._chunk_rows = max(1, writer.chunk_entries // max(1, math.prod(row_shape)))
        self._buffer: Array | None = None
        self._filled = self._written = 0
        self._checksums: list[str] = []
        self._digest = xxhash.xxh3_128()
        # While every element so far equals `_constant`, only their count is kept.
        self._eliding, self._constant, self._repeats = elide, None, 0

    def __len__(self) -> int:
        return self._repeats + self._written + self._filled

    def append(self, batch: Array) -> None:
        if not len(batch):
            return
        if self._eliding:
            if self._constant is None:
                self._constant = batch[0].astype(self._dtype).item()
            if ((batch[:1] if batch.strides[0] == 0 else batch) == self._constant).all():
                self._repeats += len(batch)
                return
            repeats, self._eliding, self._repeats = self._repeats, False, 0
            self.append(np.broadcast_to(np.array(self._constant, self._dtype), repeats))
        if self._buffer is None:
            self._buffer = np.empty((self._chunk_rows, *self._row_shape), self._dtype)
        while len(batch):
            count = min(len(batch), self._chunk_rows - self._filled)
            self._buffer[self._filled : self._filled + count] = batch[:count]
            self._filled += count
            batch = batch[count:]
            if self._filled == self._chunk_rows:
                self._flush()

    def _flush(self) -> None:
        assert self._buffer is not None
        chunk = self._buffer[: self._filled]
        self._written, self._filled = self._written + self._filled, 0
        if chunk.size:
            self._checksums.append(checksum(chunk))
            self._digest.update(chunk.reshape(-1).view(np.uint8).data)
            self._writer.emit(self.layout, len(self._checksums) - 1, chunk)

    @property
    def chunk_count(self) -> int:
        return len(self._checksums)

    @property
    def layout(self) -> ArrayLayout:
        length = len(self) if self._total is None else self._total
        return ArrayLayout(self._name, self._dtype, (length, *self._row_shape), self._chunk_rows)

    def close(self) -> None:
        if self._filled:
            self._chunk_rows = self._chunk_rows if self._written else self._filled
            self._flush()
        self._buffer = None

    def entry(self) -> dict[str, Any]:
        """What the header records of the closed array."""
        entry = {"dtype": self._dtype.name, "shape": list(self.layout.shape), "chunk_rows": self._chunk_rows}
        if self._eliding:
            return entry | {"constant": self._constant or 0}
        return entry | {"digest": self._digest.hexdigest(), "checksums": " ".join(self._checksums)}


class Writer:
    """Builds a container. Use it in a `with` block: without `commit`, nothing is left behind.

    With no `path` the container is kept in memory, until it outgrows `spill_bytes` and moves to `scratch`.
    With `compress` None, it is compressed from the start again once it outgrows the machine's memory.
    """

    def __init__(
        self,
        path: PathLike | None = None,
        format_: str = "zarr",
        *,
        overwrite: bool = False,
        scratch: PathLike | None = None,
        spill_bytes: int = 64_000_000,
        chunk_entries: int = CHUNK_ENTRIES,
        compress: bool | None = False,
    ) -> None:
        self.chunk_entries = chunk_entries
        self._scratch, self._spill_bytes = scratch, spill_bytes
        self._columns: dict[str, Column] = {}
        self._workspace: Workspace | None = None
        self._format, self._compress = format_, compress
        self._written, self._plain_bytes = 0, default_memory() if compress is None else math.inf
        self._staged = None if path is None else Staged(located(path), overwrite, scratch)
        self._place: PathLike = self._staged.path if self._staged else "memory"
        self._committed = False
        with writing(self._place):
            self._sink = _sink(self._staged.draft, format_, bool(compress)) if self._staged else MemoryFile()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, trace: TracebackType | None) -> None:
        self.abandon()

    def abandon(self) -> None:
        """Remove all that was written, unless it was committed."""
        self._columns.clear()
        if self._committed:
            return
        self._sink.abandon()
        if self._staged:
            self._staged.discard()
        if self._workspace:
            self._workspace.close()

    def column(
        self,
        name: str,
        dtype: DTypeLike,
        row_shape: tuple[int, ...] = (),
        *,
        total: int | None = None,
        elide: bool = False,
    ) -> Column:
        """Start an array. With `elide`, one whose elements are all equal is recorded in the header only."""
        self._columns[name] = Column(self, name, dtype, row_shape, total, elide)
        return self._columns[name]

    def put_batches(self, name: str, dtype: DTypeLike, shape: tuple[int, ...], batches: Iterable[Array]) -> None:
        """Write a whole array of known shape. This is the only way into an NPZ archive."""
        column = self.column(name, dtype, shape[1:], total=shape[0])
        for batch in batches:
            column.append(batch)
        column.close()

    def put(self, name: str, array: Array) -> None:
        self.put_batches(name, array.dtype, array.shape, [array])

    def emit(self, layout: ArrayLayout, index: int, chunk: Array) -> None:
        """Take a finished chunk from a column."""
        with writing(self._place):
            self._sink.write(layout, index, chunk)
        self._written += chunk.nbytes
        if isinstance(self._sink, MemoryFile):
            if self._sink.size > self._spill_bytes:
                self._spill()
        elif self._compress is None and self._written > self._plain_bytes:
            self._compress_all()

    def _move(self, path: Path) -> None:
        """Go on in a new sink, which first takes the chunks so far."""
        old, self._sink = self._sink, _sink(path, self._format, bool(self._compress))
        try:
            for column in self._columns.values():
                for index in range(column.chunk_count):
                    self._sink.write(column.layout, index, old.take(column.layout, index))
        finally:
            old.abandon()

    def _spill(self) -> None:
        self._workspace = scratch_space(self._scratch)
        self._place = self._workspace.path / "problem.zarr"
        with writing(self._place):
            self._move(self._place)

    def _compress_all(self) -> None:
        """The page cache could not hold the store, so that every pass would wait for the disk."""
        log.info("the store outgrows this machine's memory, so it is compressed")
        self._compress, path = True, self._staged.draft if self._staged else Path(self._place)
        with writing(self._place):
            plain = path.rename(path.with_name(f"{path.name}.plain"))
            if isinstance(self._sink, ZarrSink):
                self._sink.path = plain
            self._move(path)
            shutil.rmtree(plain) if plain.is_dir() else plain.unlink()

    def commit(
        self, kind: str, attributes: dict[str, Any], notes: dict[str, Any] | None = None, version: int = 1
    ) -> Container:
        """Write the header, publish, and open the outcome. `notes` do not enter the fingerprint."""
        for column in self._columns.values():
            column.close()
        entries = {name: column.entry() for name, column in self._columns.items()}
        header = {
            "format_version": version,
            "kind": kind,
            "complete": True,
            "fingerprint": fingerprint_of(attributes, entries),
            "attributes": attributes | ({"notes": notes} if notes else {}),
            "arrays": entries,
        }
        header = json.loads(json.dumps(header, allow_nan=False))
        header["checksum"] = json_digest(header)
        layouts = [column.layout for name, column in self._columns.items() if "constant" not in entries[name]]
        with writing(self._place):
            self._sink.finish(layouts, header)
        if self._staged:
            self._staged.publish()
        self._committed = True
        self._columns.clear()
        if isinstance(self._sink, MemoryFile):
            return Container(self._sink, "the problem in memory")
        if self._staged and isinstance(place := self._staged.path, Place):
            if place.is_remote:  # The draft saves fetching what has just been sent.
                return open_container(self._staged.draft, keep_alive=self._staged, origin=place)
            self._staged.discard()
        return open_container(self._place, keep_alive=self._workspace)
