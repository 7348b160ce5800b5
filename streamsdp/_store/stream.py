"""The chunk stream: ranges of a container's arrays, from a bounded cache or through reused buffers."""

from collections.abc import Callable, Iterable

import numpy as np

from streamsdp._store.container import Container, damaged
from streamsdp._threads import Team
from streamsdp._types import Array

#: One reader's buffers, by array name. What `get` returns is valid until that reader asks for the array again.
Buffers = dict[str, Array]
#: Returns what is wrong with a chunk, or None.
Inspect = Callable[[Array], str | None]


def frozen(array: Array) -> Array:
    """A read-only view. Kernels get all problem data read-only, so that each is compiled for one type."""
    view = array.view()
    view.flags.writeable = False
    return view


class ChunkStream:
    """Serves ranges of arrays that `admit` has verified.

    An array is cached whole or not at all: in a cyclic scan, a partial cache would hold memory for little.
    """

    def __init__(self, container: Container, cache_bytes: int) -> None:
        self.container = container
        self._room = cache_bytes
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
        size = (stop - start) * array.layout.row_bytes
        cache = np.empty((stop - start, *array.shape[1:]), array.dtype) if size <= self._room else None
        rows = array.layout.chunk_rows

        def take(index: int) -> None:
            low = max(start, index * rows)
            chunk = array.chunk(index)[low - index * rows : stop - index * rows]
            self._require(name, index, inspect(chunk))
            if cache is not None:
                cache[low - start : low - start + len(chunk)] = chunk

        self._each_chunk(name, start, stop, team, take)
        if cache is None:
            self._streamed[name] = (start, stop)
        else:
            self._cached[name] = (start, frozen(cache))
            self._room -= size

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
            self._each_chunk(name, start, stop, team, self.container[name].chunk)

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
        array.read_into(start, out)
        return frozen(out)
