"""What a file format must provide to hold a container, and the format that is plain memory."""

import math
import os
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import xxhash

from streamsdp._types import Array

HEADER_KEY = "streamsdp"


class Damage(Exception):  # noqa: N818
    """A backend's description of what is wrong; the container adds the file's name and the remedy."""


def checksum(chunk: Array) -> str:
    return xxhash.xxh3_64_hexdigest(chunk.reshape(-1).view(np.uint8).data)


@dataclass(frozen=True)
class ArrayLayout:
    """The type and shape of an array, and the rows along its first axis that make one chunk."""

    name: str
    dtype: np.dtype[Any]
    shape: tuple[int, ...]
    chunk_rows: int
    checksums: tuple[str, ...] = ()

    @property
    def row_bytes(self) -> int:
        return math.prod(self.shape[1:]) * self.dtype.itemsize

    def is_zero(self, index: int) -> bool:
        """Whether the chunk was written as all zeros."""
        rows = min(self.chunk_rows, self.shape[0] - index * self.chunk_rows)
        return self.checksums[index] == checksum(np.zeros(rows * self.row_bytes, np.uint8))


# fill(start, out) copies rows start .. start + len(out) into out. Threads may call it at the same time.
Fill = Callable[[int, Array], None]


class Backend(Protocol):
    """An open file."""

    def header(self) -> Any:
        """Our header as parsed JSON, or None in a file that someone else wrote."""

    def array(self, layout: ArrayLayout) -> Fill:
        """A reader for the array, which must have this type and shape."""


class Sink(Protocol):
    """A file being written. The chunks of one array arrive in order."""

    def write(self, layout: ArrayLayout, index: int, chunk: Array) -> None:
        """Add a chunk. `layout.shape` has the final length if that is known, else the length so far."""

    def take(self, layout: ArrayLayout, index: int) -> Array:
        """Give back a chunk that was not compressed, perhaps padded, so that another sink can have it."""

    def finish(self, layouts: list[ArrayLayout], header: dict[str, Any]) -> None:
        """Write the header, which marks the file as complete, and close."""

    def abandon(self) -> None:
        """Close after a failure."""


def padded(layout: ArrayLayout, chunk: Array) -> Array:
    """Zarr and HDF5 both store the last chunk at full size."""
    missing = layout.chunk_rows - len(chunk)
    return np.concatenate([chunk, np.zeros((missing, *chunk.shape[1:]), chunk.dtype)]) if missing else chunk


def read_into(descriptor: int, offset: int, out: Array, what: str) -> None:
    """Fill `out` from a file position, without moving the file pointer or holding the GIL."""
    view = out.reshape(-1).view(np.uint8).data
    while view.nbytes:
        count = os.preadv(descriptor, [view], offset)
        if count == 0:
            raise Damage(f"{what} is truncated")
        view, offset = view[count:], offset + count


def read_ahead(descriptor: int, offset: int, size: int) -> None:
    """Have the system fetch a range in the background, while the kernels work on the one before."""
    if not hasattr(os, "posix_fadvise"):
        return
    try:  # For a range that is in the page cache already, the advice would cost half as much as the reading.
        os.preadv(descriptor, [bytearray(1)], offset + size - 1, os.RWF_NOWAIT)
    except (OSError, AttributeError, NotImplementedError):
        os.posix_fadvise(descriptor, offset, size, os.POSIX_FADV_WILLNEED)


def by_chunks(chunk_rows: int, fill_part: Callable[[int, int, Array], None]) -> Fill:
    """A reader of any range, from `fill_part(chunk index, first row within it, out)`."""

    def fill(start: int, out: Array) -> None:
        done = 0
        while done < len(out):
            index, first = divmod(start + done, chunk_rows)
            count = min(chunk_rows - first, len(out) - done)
            fill_part(index, first, out[done : done + count])
            done += count

    return fill


class MemoryFile:
    """Both sink and source: a store that happens to be in memory."""

    def __init__(self) -> None:
        self.chunks: dict[str, list[Array]] = {}
        self.size = 0
        self._header: dict[str, Any] | None = None

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        for chunk in (chunk for chunks in self.chunks.values() for chunk in chunks):
            chunk.flags.writeable = False

    def write(self, layout: ArrayLayout, index: int, chunk: Array) -> None:
        copy = chunk.copy()
        copy.flags.writeable = False
        self.chunks.setdefault(layout.name, []).append(copy)
        self.size += copy.nbytes

    def take(self, layout: ArrayLayout, index: int) -> Array:
        return self.chunks[layout.name][index]

    def finish(self, layouts: list[ArrayLayout], header: dict[str, Any]) -> None:
        self._header = header

    def abandon(self) -> None:
        self.chunks.clear()

    def header(self) -> Any:
        return self._header

    def array(self, layout: ArrayLayout) -> Fill:
        def fill_part(index: int, first: int, out: Array) -> None:
            out[...] = self.chunks[layout.name][index][first : first + len(out)]

        return by_chunks(layout.chunk_rows, fill_part)
