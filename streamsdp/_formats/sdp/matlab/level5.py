"""The Level 5 format, which MATLAB writes with -v6 and -v7: nested elements, each a type, a length and data."""

import copy
import math
import os
import struct
import zlib
from collections.abc import Iterator
from functools import partial
from typing import IO, Any, NamedTuple

import numpy as np

from streamsdp._formats.sdp.matlab.values import EMPTY, Cells, Elements, MatlabMatrix, Struct, Value, sparse_elements
from streamsdp._progress import Meter
from streamsdp._store.spool import index_batches
from streamsdp._types import Array

HEADER_BYTES = 128
# The types of elements. The numbers of an array may have a smaller type than its class.
_NUMBERS = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
_ARRAY, _COMPRESSED = 14, 15
# The classes of arrays, and their flags.
_CELLS, _STRUCTURE, _TEXT, _SPARSE, _DENSE, _OPAQUE = 1, 2, 4, 5, range(6, 16), 17
_COMPLEX, _LOGICAL = 0x800, 0x200
_READ_BYTES = 1 << 16
# Names and shapes are read whole, so a damaged length must not be believed.
_LONGEST_LABEL = 1 << 20


class _Cursor:
    """A place in a range of the file, or in the data that this range inflates to."""

    def __init__(self, file: IO[bytes], order: str, start: int, stop: int, compressed: bool = False) -> None:
        self.order, self._file, self._next, self._stop = order, file, start, stop
        self._inflater: Any = zlib.decompressobj() if compressed else None
        #: A cell leaves the checksum to its array, or each would inflate all that follow it.
        self.in_cell = False

    def fork(self) -> "_Cursor":
        twin = copy.copy(self)
        twin._inflater = self._inflater and self._inflater.copy()
        return twin

    def _stored(self, count: int) -> bytes:
        self._file.seek(self._next)
        data = self._file.read(max(0, min(count, self._stop - self._next)))
        self._next += len(data)
        return data

    def _some(self, count: int) -> bytes:
        """From 1 to `count` bytes; none at the end."""
        if self._inflater is None:
            return self._stored(count)
        while not self._inflater.eof:
            packed = self._inflater.unconsumed_tail or self._stored(_READ_BYTES)
            if data := self._inflater.decompress(packed, count):
                return data
            if not packed:
                break
        return b""

    def read(self, count: int) -> bytes:
        parts = []
        while count:
            parts.append(self._some(count))
            if not parts[-1]:
                raise ValueError("a variable is cut short")
            count -= len(parts[-1])
        return b"".join(parts)

    def skip(self, count: int) -> None:
        if self._inflater is None:
            self._next += count
            return
        meter = Meter("unpacking", count, "bytes")
        for done in range(0, count, 16 * _READ_BYTES):
            meter.advance(len(self.read(min(16 * _READ_BYTES, count - done))))

    def finish(self) -> None:
        """Reach the end of compressed data, where zlib tests its checksum."""
        if self.in_cell:
            return
        while self._inflater and self._some(_READ_BYTES):
            pass
        if self._inflater and not self._inflater.eof:
            raise ValueError("a variable is cut short")

    def tag(self) -> tuple[int, int, int]:
        """The type of the next element, its length, and the length of the padding after it."""
        (word,) = struct.unpack(f"{self.order}I", self.read(4))
        if word >> 16:  # Up to four bytes share the eight of their tag.
            return word & 0xFFFF, word >> 16, -(word >> 16) % 4
        (length,) = struct.unpack(f"{self.order}I", self.read(4))
        return word, length, -length % 8

    def label(self) -> bytes:
        _, length, padding = self.tag()
        if length > _LONGEST_LABEL:
            raise ValueError("a name or a shape is too long")
        return self.read(length + padding)[:length]

    def integers(self) -> list[int]:
        return list(np.frombuffer(self.label(), f"{self.order}u4").tolist())


class _Numbers:
    """The numeric element at a cursor, read from front to back."""

    def __init__(self, cursor: _Cursor) -> None:
        kind, self._length, self._padding = cursor.tag()
        if kind not in _NUMBERS:
            raise ValueError(f"numbers have the unknown type {kind}")
        self._cursor, self._dtype = cursor.fork(), np.dtype(cursor.order + _NUMBERS[kind])
        self.count = self._length // self._dtype.itemsize

    def following(self) -> "_Numbers":
        """The next element. Ask before taking any of this one."""
        cursor = self._cursor.fork()
        cursor.skip(self._length + self._padding)
        return _Numbers(cursor)

    def take(self, count: int) -> Array:
        return np.frombuffer(self._cursor.read(count * self._dtype.itemsize), self._dtype)

    def finish(self) -> None:
        self._cursor.finish()


class _ComplexNumbers:
    """The real parts, and the element after them, which has the imaginary parts."""

    def __init__(self, real: _Numbers) -> None:
        self._real, self._imaginary = real, real.following()
        self.count, self.finish = real.count, self._imaginary.finish
        if self._imaginary.count != real.count:
            raise ValueError("a complex array has more of one part than of the other")

    def take(self, count: int) -> Array:
        values = self._real.take(count).astype(np.complex128)
        values.imag = self._imaginary.take(count)
        return values


def _dense(cursor: _Cursor, size: int, is_complex: bool) -> Elements:
    real = _Numbers(cursor.fork())
    values = _ComplexNumbers(real) if is_complex else real
    if values.count != size:
        raise ValueError("an array does not match its shape")
    for positions in index_batches(size):
        yield positions, values.take(len(positions))
    values.finish()


def _sparse(cursor: _Cursor, shape: tuple[int, ...], logical: bool, is_complex: bool) -> Elements:
    rows = _Numbers(cursor.fork())
    starts = rows.following()
    values = _ComplexNumbers(starts.following()) if is_complex else starts.following()
    if len(shape) != 2 or starts.count != shape[1] + 1:
        raise ValueError("a sparse matrix does not match its shape")
    if logical and values.count < rows.count:  # MATLAB writes a byte for each, but declares them as doubles.
        yield from sparse_elements(shape, rows.count, starts.take, rows.take, np.ones)
    else:
        yield from sparse_elements(shape, min(rows.count, values.count), starts.take, rows.take, values.take)
    values.finish()


class _Heading(NamedTuple):
    flags: int
    shape: tuple[int, ...]
    name: str


def _heading(cursor: _Cursor) -> _Heading:
    flags = cursor.integers()[0]
    shape = () if flags & 0xFF == _OPAQUE else tuple(cursor.integers())
    return _Heading(flags, shape, cursor.label().decode(errors="replace"))


def _fields(cursor: _Cursor) -> Struct:
    (width,), names, fields = cursor.integers(), cursor.label(), Struct()
    for start in range(0, len(names), width or 1):
        _, length, padding = cursor.tag()
        name = names[start : start + width].partition(b"\0")[0].decode(errors="replace")
        fields[name] = partial(_value, cursor.fork()) if length else lambda: EMPTY
        cursor.skip(length + padding)
    return fields


def _cells(start: _Cursor, count: int) -> Iterator[Value]:
    cursor = start.fork()
    for _ in range(count):
        _, length, padding = cursor.tag()
        (cell := cursor.fork()).in_cell = True
        yield _value(cell) if length else EMPTY
        cursor.skip(length + padding)
    cursor.finish()


def _value(start: _Cursor) -> Value:
    flags, shape, _ = _heading(cursor := start.fork())
    kind, is_complex = flags & 0xFF, bool(flags & _COMPLEX)
    if kind == _SPARSE:
        return MatlabMatrix(shape, is_complex, partial(_sparse, cursor, shape, bool(flags & _LOGICAL), is_complex))
    if kind in _DENSE:
        return MatlabMatrix(shape, is_complex, partial(_dense, cursor, math.prod(shape), is_complex))
    if kind == _CELLS:
        return Cells(shape, partial(_cells, cursor, math.prod(shape)))
    if kind == _TEXT and math.prod(shape) == 1:
        return cursor.label().strip(b"\0").decode(errors="replace")
    return _fields(cursor) if kind == _STRUCTURE and math.prod(shape) == 1 else None


def variables(file: IO[bytes], order: str) -> Struct:
    """`order` is the byte order, "<" or ">"."""
    found, start, size = Struct(), HEADER_BYTES, file.seek(0, os.SEEK_END)
    while start < size:
        kind, length, _ = _Cursor(file, order, start, size).tag()
        stop = start + 8 + length
        if stop > size:
            raise ValueError("it is cut short")
        cursor = _Cursor(file, order, start + 8, stop, kind == _COMPRESSED)
        if (cursor.tag()[0] if kind == _COMPRESSED else kind) != _ARRAY:
            raise ValueError(f"there is no variable at byte {start}")
        if name := _heading(cursor.fork()).name:  # MATLAB keeps the data of its objects under no name.
            found[name] = partial(_value, cursor)
        start = stop
    return found
