"""Records set aside for a later pass: in memory while they are few, then in scratch files."""

import os
import tempfile
from collections.abc import Iterator, Sequence
from typing import IO

import numpy as np
from numpy.typing import DTypeLike

from streamsdp._store.backend import read_into
from streamsdp._store.staging import writing
from streamsdp._types import Array, PathLike

#: Parallel arrays of one length, one for each field.
Records = tuple[Array, ...]

BATCH_RECORDS = 1 << 16


def is_constant(values: Array) -> bool:
    """Whether a non-empty array holds one value only."""
    return values.strides[0] == 0 or bool(values[0] == values[-1] and (values == values[0]).all())


def join(parts: Sequence[Array]) -> Array:
    """Concatenate non-empty arrays; one value throughout is returned as a broadcast, which takes no room."""
    if len(parts) == 1:
        return parts[0]
    if all(part[0] == parts[0][0] and is_constant(part) for part in parts):
        return np.broadcast_to(parts[0][0], sum(map(len, parts)))
    return np.concatenate(parts)


def select(records: Records, which: Array | slice) -> Records:
    return tuple(field[which] for field in records)


def starts_of(lengths: Array) -> Array:
    """Where runs of these lengths start, and where the last one ends."""
    return np.append(0, np.cumsum(lengths, dtype=np.int64))


def index_batches(n: int) -> Iterator[Array]:
    return (np.arange(start, min(start + BATCH_RECORDS, n)) for start in range(0, n, BATCH_RECORDS))


def scratch_folder(scratch: PathLike | None) -> str:
    return tempfile.gettempdir() if scratch is None else os.fspath(scratch)


class ScratchFile:
    """A file without a name, which therefore disappears with its process however that ends."""

    def __init__(self, scratch: PathLike | None) -> None:
        self._folder = scratch_folder(scratch)
        with writing(self._folder):
            self.file: IO[bytes] = tempfile.TemporaryFile(dir=self._folder, buffering=0)  # noqa: SIM115

    def append(self, data: bytes | Array) -> None:
        view = memoryview(data if isinstance(data, bytes) else np.ascontiguousarray(data).data).cast("B")
        with writing(f"scratch space in {self._folder} (set by --scratch)"):
            while view.nbytes:
                view = view[self.file.write(view) :]


class _Field:
    """One growing array: a leading stretch of equal values, which is only counted, and then the rest."""

    def __init__(self, dtype: DTypeLike, capacity: int, scratch: PathLike | None) -> None:
        self._capacity, self._scratch = capacity, scratch
        self._first = np.zeros((), dtype)
        self._repeats = self._stored = 0
        self._memory: Array = np.empty(0, dtype)
        self._disk: ScratchFile | None = None

    def append(self, values: Array) -> None:
        values = values.astype(self._first.dtype, copy=False)
        if not self._stored and is_constant(values) and (not self._repeats or values[0] == self._first):
            self._first[()] = values[0]
            self._repeats += len(values)
            return
        stop = self._stored + len(values)
        if self._disk is None and stop > self._capacity:
            self._disk = ScratchFile(self._scratch)
            if self._stored:
                self._disk.append(self._memory[: self._stored])
            self._memory = np.empty(0, values.dtype)
        if self._disk is not None:
            self._disk.append(values)
        else:
            if not self._stored:  # Pages become resident only as they are filled.
                self._memory = np.empty(self._capacity, values.dtype)
            self._memory[self._stored : stop] = values
        self._stored = stop

    def read(self, start: int, stop: int) -> Array:
        if start < self._repeats:
            leading = np.broadcast_to(self._first, min(stop, self._repeats) - start)
            return join([leading, self.read(self._repeats, stop)]) if stop > self._repeats else leading
        if self._disk is None:
            return self._memory[start - self._repeats : stop - self._repeats]
        out = np.empty(stop - start, self._first.dtype)
        read_into(self._disk.file.fileno(), (start - self._repeats) * out.itemsize, out, "a scratch file")
        return out

    def close(self) -> None:
        self._memory = np.empty(0, self._first.dtype)
        if self._disk is not None:
            self._disk.file.close()


class Spool:
    """Records in the order of their arrival, of which at most `capacity` are held in memory."""

    def __init__(self, dtypes: Sequence[DTypeLike], capacity: int, scratch: PathLike | None = None) -> None:
        self._fields = [_Field(dtype, capacity, scratch) for dtype in dtypes]
        self._count = 0

    def __len__(self) -> int:
        return self._count

    def append(self, *records: Array) -> None:
        if len(records[0]):
            for field, values in zip(self._fields, records, strict=True):
                field.append(values)
            self._count += len(records[0])

    def read(self, start: int, stop: int) -> Records:
        """These records, which the caller must not change."""
        return tuple(field.read(start, stop) for field in self._fields)

    def __iter__(self) -> Iterator[Records]:
        for start in range(0, self._count, BATCH_RECORDS):
            yield self.read(start, min(start + BATCH_RECORDS, self._count))

    def close(self) -> None:
        for field in self._fields:
            field.close()
