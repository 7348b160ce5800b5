"""The chunk stream: ranges of a container's arrays, from a bounded cache or through reused buffers."""

import functools
import threading
from collections.abc import Callable, Iterable

import numpy as np

from streamsdp._resources import default_memory
from streamsdp._store import blosc
from streamsdp._store.backend import by_chunks
from streamsdp._store.container import Container, StoredArray, damaged
from streamsdp._store.mapped import is_memory
from streamsdp._store.unpacking import Unpacked
from streamsdp._threads import Team
from streamsdp._types import Array

#: One reader's buffers, by array name. What `get` returns is valid until that reader asks for the array again.
Buffers = dict[str, Array]
#: Returns what is wrong with a chunk, or None.
Inspect = Callable[[Array], str | None]
# Beside packed data, an array stays as it is if it takes one part in so many of the cache.
_SMALL = 32


def frozen(array: Array) -> Array:
    """A read-only view. Kernels get all problem data read-only, so that each is compiled for one type."""
    view = array.view()
    view.flags.writeable = False
    return view


class ChunkStream:
    """Serves ranges of arrays that `admit` has verified.

    The cache holds arrays as they are, each whole or not at all. If the data are too large for that, and are slow to
    read, it holds as many chunks as it can in packed form.
    """

    def __init__(self, container: Container, cache_bytes: int) -> None:
        self.container = container
        self._size = self._room = cache_bytes
        self._lock = threading.Lock()
        self._frames: dict[str, dict[int, bytes]] = {}
        self._constants: dict[str, Array] = {}
        self._cached: dict[str, tuple[int, Array]] = {}
        self._streamed: dict[str, tuple[int, int]] = {}

    def admit(self, name: str, start: int, stop: int, team: Team, inspect: Inspect) -> None:
        """Verify rows `start` to `stop` by checksum and by `inspect`, and cache them if they fit."""
        array = self.container[name]
        if array.constant is not None:
            self._constants[name] = frozen(np.array([array.constant], array.dtype))
            self._require(name, 0, inspect(self._constants[name]))
            return
        slow = array.fill if isinstance(array.fill, Unpacked) else None
        array.fetch(start, stop)
        size, rows = (stop - start) * array.layout.row_bytes, array.layout.chunk_rows
        packs = self._packs(array, stop - start)
        fits = size <= (min(self._room, self._size // _SMALL) if packs else self._room)
        cache = np.empty((stop - start, *array.shape[1:]), array.dtype) if fits else None
        if slow and not fits and not is_memory(slow.scratch):
            slow.keeps = True
        frames: dict[int, bytes] = {}

        def take(index: int) -> None:
            low, whole = max(start, index * rows), array.chunk(index)
            chunk = whole[low - index * rows : stop - index * rows]
            self._require(name, index, inspect(chunk))
            if cache is not None:
                cache[low - start : low - start + len(chunk)] = chunk
            elif packs and self._room > 0:
                frame = blosc.pack(whole)
                with self._lock:
                    if len(frame) <= self._room:
                        frames[index] = frame
                    self._room -= len(frame)

        self._each_chunk(name, start, stop, team, take)
        if cache is None:
            self._streamed[name], self._frames[name] = (start, stop), frames
        else:
            self._cached[name] = (start, frozen(cache))
            self._room -= size

    def _packs(self, array: StoredArray, rows: int) -> bool:
        """Unpacking is no faster than a copy from the page cache, so plain data that fit there are left to it."""
        share = self.container.stored_bytes * rows / max(1, len(array))
        if share <= self._size or self.container.in_memory or array.layout.chunk_rows * array.layout.row_bytes >> 30:
            return False
        return isinstance(array.fill, Unpacked | blosc.Packed) or share > default_memory()

    def _require(self, name: str, index: int, fault: str | None) -> None:
        if fault:
            raise damaged(self.container.name, f"chunk {index} of {name} has {fault}")

    def _each_chunk(self, name: str, start: int, stop: int, team: Team, visit: Callable[[int], object]) -> None:
        rows = self.container[name].layout.chunk_rows
        indices = range(start // rows, -(-stop // rows) if stop > start else 0)
        parts = max(1, min(team.parts_for(stop - start), len(indices)))

        def visit_all(share: Iterable[int]) -> None:
            for index in share:
                visit(index)

        team.run(lambda part: visit_all(indices[part::parts]), parts)

    def verify_again(self, team: Team) -> None:
        """Passes skip the checksums, so a file could change under a long run. This rules that out."""
        for name, (start, stop) in self._streamed.items():
            self._each_chunk(name, start, stop, team, functools.partial(self._verify, name))

    def _verify(self, name: str, index: int) -> None:
        if index not in self._frames[name]:
            self.container[name].chunk(index)

    def _fill_part(self, name: str, index: int, first: int, out: Array) -> None:
        array, what = self.container[name], "the cache"
        rows, row_bytes = array.layout.chunk_rows, array.layout.row_bytes
        if (frame := self._frames[name].get(index)) is None:
            return array.read_into(index * rows + first, out)
        blosc.unpack(blosc.from_bytes(frame, what), first * row_bytes, out, rows * row_bytes, what)

    def get(self, name: str, start: int, stop: int, buffers: Buffers) -> Array:
        """Rows `start` to `stop`, read-only. A constant array comes as its one value."""
        if name in self._cached:
            origin, cache = self._cached[name]
            return cache[start - origin : stop - origin]
        if name in self._constants:
            return self._constants[name]
        array = self.container[name]
        if (view := array.view(start, stop)) is not None:
            return view
        if name not in buffers or len(buffers[name]) < stop - start:
            buffers[name] = np.empty((stop - start + (stop - start) // 16, *array.shape[1:]), array.dtype)
        out = buffers[name][: stop - start]
        if self._frames.get(name):
            by_chunks(array.layout.chunk_rows, functools.partial(self._fill_part, name))(start, out)
        else:
            array.read_into(start, out)
        return frozen(out)
