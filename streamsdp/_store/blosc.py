"""Chunks that are packed as Blosc frames: in a compressed Zarr store, in scratch space, and in the cache.

A frame is a header, the start of each block, and the blocks. Each block is compressed by itself, so a thread decodes
only the piece that its kernel is about to use, straight into its own buffer.
"""

import functools
import struct
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from streamsdp._store.backend import Damage, Fill
from streamsdp._types import Array

#: LZ4 on shuffled bytes. Zstandard is a third smaller, but takes twice as long to decode; scripts/bench_disk.py.
CODEC, LEVEL = "lz4", 5
# Versions, flags and the size of an element; then the bytes of the content, of a block, and of the frame.
_HEADER = struct.Struct("<4s3I")
_NOT_COMPRESSED = 2

#: read(offset, out) fills an array from that position in a frame.
ReadAt = Callable[[int, Array], None]


@functools.cache
def _library() -> Any:
    from numcodecs import blosc

    blosc.use_threads = False  # As zarr sets it. Its own threads are shared by the process, and not fork-safe.
    return blosc


def pack(chunk: Array) -> bytes:
    return bytes(_library().compress(chunk.reshape(-1), CODEC.encode(), LEVEL, _library().SHUFFLE))


def from_bytes(data: bytes, what: str) -> ReadAt:
    def read(offset: int, out: Array) -> None:
        if offset + out.nbytes > len(data):
            raise Damage(f"{what} is truncated")
        out.reshape(-1).view(np.uint8)[:] = np.frombuffer(data, np.uint8, out.nbytes, offset)

    return read


def unpack(read: ReadAt, start: int, out: Array, most: int, what: str) -> None:
    """Fill `out` from byte `start` of the content of a frame, which has at most `most` bytes."""
    target, damage = out.reshape(-1).view(np.uint8), Damage(f"{what} cannot be decoded")
    read(0, header := np.empty(_HEADER.size, np.uint8))
    marks, size, block, length = _HEADER.unpack(header.data)
    if not (start + len(target) <= size <= most and 0 < block <= size and length <= size + _HEADER.size):
        raise damage
    if marks[2] & _NOT_COMPRESSED:
        return read(_HEADER.size + start, target)
    read(_HEADER.size, starts := np.empty(-(-size // block), np.uint32))
    # Blosc refuses a frame that is shorter than a block, as the last one may be.
    first, stop = min(start // block, size // block - 1), -(-(start + len(target)) // block)
    wanted, low = starts[first:stop], int(starts[first:stop].min())
    if not low < (high := int(starts[starts > wanted.max()].min(initial=length))) <= length:
        raise damage
    # These blocks make a frame of their own.
    body, content = _HEADER.size + wanted.nbytes, min(size, stop * block) - first * block
    frame = np.empty(body + high - low, np.uint8)
    _HEADER.pack_into(frame.data, 0, marks, content, block, len(frame))
    frame[_HEADER.size : body].view(np.uint32)[:] = wanted - low + body
    read(low, frame[body:])
    whole = target if content == len(target) else np.empty(content, np.uint8)
    try:
        _library().decompress(frame, whole)
    except (RuntimeError, ValueError):
        raise damage from None
    if whole is not target:
        target[:] = whole[start - first * block :][: len(target)]


@dataclass(frozen=True)
class Packed:
    """A `Fill` that is known to decode frames."""

    fill: Fill

    def __call__(self, start: int, out: Array) -> None:
        self.fill(start, out)
