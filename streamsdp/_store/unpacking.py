"""Arrays that someone has compressed in huge chunks. A library decodes a whole chunk for any part of it."""

import os
import threading
import weakref

import numpy as np

from streamsdp._store.backend import ArrayLayout, Fill, by_chunks, read_into
from streamsdp._store.spool import ScratchFile
from streamsdp._types import Array, PathLike

#: A chunk up to this size is decoded whenever a part of it is needed. Our own have about 4 MB.
LARGEST_DECODED_AGAIN = 1 << 23
# While a chunk is unpacked there are its stored bytes, the decoder's output, and the copy that is asked for.
_COPIES = 3
# One chunk at a time, whatever the number of threads and arrays.
_LOCK = threading.Lock()


class Unpacked:
    """A `Fill` that decodes each chunk once, on first use, into scratch space."""

    def __init__(self, layout: ArrayLayout, chunk_rows: int, decode: Fill) -> None:
        self._layout, self._chunk_rows, self._decode = layout, chunk_rows, decode
        #: The memory that this takes for a moment.
        self.peak_bytes = _COPIES * chunk_rows * layout.row_bytes
        self.scratch: PathLike | None = None
        self._file: ScratchFile | None = None
        self._places: dict[int, int] = {}

    def _unpack(self, index: int) -> None:
        if self._file is None:
            self._file = ScratchFile(self.scratch)
            weakref.finalize(self, self._file.file.close)
        layout, start = self._layout, index * self._chunk_rows
        chunk = np.empty((min(self._chunk_rows, layout.shape[0] - start), *layout.shape[1:]), layout.dtype)
        self._decode(start, chunk)
        place = self._file.file.seek(0, os.SEEK_END)
        self._file.append(chunk.reshape(-1).view(np.uint8))
        self._places[index] = place

    def _fill_part(self, index: int, first: int, out: Array) -> None:
        if index not in self._places:
            with _LOCK:
                if index not in self._places:
                    self._unpack(index)
        assert self._file is not None
        read_into(self._file.file.fileno(), self._places[index] + first * self._layout.row_bytes, out, "a scratch file")

    def __call__(self, start: int, out: Array) -> None:
        by_chunks(self._chunk_rows, self._fill_part)(start, out)


def decoding(layout: ArrayLayout, chunk_rows: int, decode: Fill) -> Fill:
    """The reader for an array that a library decodes in chunks of so many rows."""
    return decode if chunk_rows * layout.row_bytes <= LARGEST_DECODED_AGAIN else Unpacked(layout, chunk_rows, decode)
