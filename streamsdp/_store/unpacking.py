"""Arrays that are too slow to read in every pass: those at a URL, and those that a library must decode."""

import os
import threading
import time
import weakref

import numpy as np

from streamsdp._progress import Meter
from streamsdp._store import blosc
from streamsdp._store.backend import ArrayLayout, Damage, Fill, by_chunks, checksum, read_into
from streamsdp._store.remote import side_by_side
from streamsdp._store.spool import ScratchFile
from streamsdp._types import Array, PathLike

#: A chunk up to this size may be decoded whenever a part of it is needed. Our own have about 4 MB.
LARGEST_DECODED_AGAIN = 1 << 23
# While a chunk is unpacked there are its stored bytes, the decoder's output, and the copy that is asked for.
_COPIES = 3
# One huge chunk at a time, whatever the number of threads and arrays.
_HUGE_LOCK = threading.Lock()
# The seconds before a chunk that arrived damaged is fetched again.
_PAUSES = (0.1, 0.4)
_SCRATCH = "a scratch file"


class Unpacked:
    """A `Fill` that can take each of the source's chunks only once, on first use, and keep it in scratch space."""

    def __init__(self, layout: ArrayLayout, chunk_rows: int, decode: Fill, is_remote: bool = False) -> None:
        self._layout, self._chunk_rows, self._decode, self.is_remote = layout, chunk_rows, decode, is_remote
        self.is_huge = chunk_rows * layout.row_bytes > LARGEST_DECODED_AGAIN
        #: Whether it does so. One reading of a local file is not worth a copy.
        self.keeps = is_remote or self.is_huge
        #: The memory that this takes for a moment.
        self.peak_bytes = _COPIES * chunk_rows * layout.row_bytes
        self.scratch: PathLike | None = None
        self._file: ScratchFile | None = None
        #: Where the frames of each chunk start. A frame has the rows of one of our own chunks.
        self._places: dict[int, list[int]] = {}
        self._locks: dict[int, threading.Lock] = {}
        self._appending = threading.Lock()

    def _received(self, index: int) -> Array:
        layout, start = self._layout, index * self._chunk_rows
        chunk = np.empty((min(self._chunk_rows, layout.shape[0] - start), *layout.shape[1:]), layout.dtype)
        pauses = iter(_PAUSES * self.is_remote)
        while True:
            try:
                self._decode(start, chunk)
                if self._chunk_rows != layout.chunk_rows or checksum(chunk) == layout.checksums[index]:
                    return chunk
                raise Damage(f"chunk {index} of {layout.name} fails its checksum")
            except Damage:
                if (pause := next(pauses, None)) is None:
                    raise
            time.sleep(pause)

    def _append(self, frame: bytes) -> int:
        with self._appending:
            if self._file is None:
                self._file = ScratchFile(self.scratch)
                weakref.finalize(self, self._file.file.close)
            place = self._file.file.seek(0, os.SEEK_END)
            self._file.append(frame)
            return place

    def _keep(self, index: int) -> int:
        if index not in self._places:
            with _HUGE_LOCK if self.is_huge else self._locks.setdefault(index, threading.Lock()):
                if index not in self._places:
                    chunk, rows = self._received(index), self._layout.chunk_rows
                    frames = (blosc.pack(chunk[at : at + rows]) for at in range(0, len(chunk), rows))
                    self._places[index] = list(map(self._append, frames))
        return self._chunk_rows * self._layout.row_bytes

    def fetch(self, start: int, stop: int) -> None:
        """Several chunks at a time, ahead of their use."""
        indices = range(start // self._chunk_rows, -(-stop // self._chunk_rows) if stop > start else 0)
        total = len(indices) * self._chunk_rows * self._layout.row_bytes
        side_by_side(self._keep, indices, Meter(f"fetching {self._layout.name}", total, "bytes"))

    def _fill_part(self, index: int, first: int, out: Array) -> None:
        self._keep(index)
        assert self._file is not None
        descriptor, layout = self._file.file.fileno(), self._layout

        def from_frame(frame: int, row: int, part: Array) -> None:
            def read(offset: int, into: Array) -> None:
                read_into(descriptor, self._places[index][frame] + offset, into, _SCRATCH)

            blosc.unpack(read, row * layout.row_bytes, part, layout.chunk_rows * layout.row_bytes, _SCRATCH)

        by_chunks(layout.chunk_rows, from_frame)(first, out)

    def __call__(self, start: int, out: Array) -> None:
        (by_chunks(self._chunk_rows, self._fill_part) if self.keeps else self._decode)(start, out)
