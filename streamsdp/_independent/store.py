"""The arrays of docs/store.md, read a piece at a time. Of the header, only the definition of the problem is used.

minimise <C, X> + offset + penalties   subject to   <A_k, X> (=, >=, <=) b_k,   X positive semidefinite
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from streamsdp._errors import StoreError
from streamsdp._types import Array

#: Entries or constraints at a time, unless n is larger.
_PIECE = 1 << 16
#: The owner of a low-rank term of C.
COST = -1

#: Terms a X[i, j] of the sums that are numbered k: the arrays (k, i, j, a).
Summands = tuple[Array, Array, Array, Array]


class Constraints(NamedTuple):
    """Consecutive constraints. Sense 1 is >=, and -1 is <=. Softness s > 0 makes a penalty, violation^2 / (2 s)."""

    first: int
    stop: int
    b: Array
    sense: Array
    softness: Array
    #: In phase retrieval, the run is |FFT(mask x)|^2 for this mask.
    mask: Array | None


class Store:
    """`container` gives the header's `attributes`, and by name each array's `shape` and checksummed `chunk`."""

    def __init__(self, container: Any) -> None:
        self._container, header, self.passes = container, container.attributes, 0
        self.n, self.m, self.offset, self.maximise = (header[key] for key in ("n", "m", "offset", "maximise"))
        self._chunks: dict[str, tuple[int, Array]] = {}
        self._piece = max(_PIECE, self.n)
        #: In phase retrieval: the shape of the signal, and whether it is real.
        self.grid = tuple(header["parameters"]["shape"]) if "model/masks" in container else None
        self.real = self.grid is not None and header["parameters"]["real"]
        terms, stored = len(container["lowrank/owners"]), len(container["constraints/rows"])
        self.entry_count = self.n + len(container["cost/columns"]) + stored
        shapes: dict[str, tuple[int, ...]] = {"cost/diagonal": (self.n,), "cost/offsets": (self.n + 1,)}
        shapes |= {"cost/values": container["cost/columns"].shape, "lowrank/weights": (terms,)}
        shapes |= {f"constraints/{name}": (self.m,) for name in ("rhs", "sense", "softness")}
        shapes |= {f"constraints/{name}": (stored,) for name in ("columns", "values")}
        shapes |= {"lowrank/vectors": (terms, self.n)}
        shapes |= (
            {"constraints/offsets": (self.m + 1,)}
            if "constraints/offsets" in container
            else {"constraints/rows": (self.m,)}
        )
        if self.grid:
            size = math.prod(self.grid)
            self._require(self.n == size * (2 - self.real) and self.m % size == 0, "model/masks")
            shapes["model/masks"] = (self.m, 2)
        for name, shape in shapes.items():
            self._require(container[name].shape == shape, name)
        #: Term t is weights[t] v v', and belongs to constraint owners[t] or to C.
        self.owners = self._read("lowrank/owners", 0, terms, COST, self.m - 1)
        self.weights = self._read("lowrank/weights", 0, terms)
        #: The dense factors F of C, each with the weights of its columns.
        self.factors: dict[str, Array] = {}
        while (name := f"cost/factor_{len(self.factors)}") in container:
            weights = f"cost/weights_{len(self.factors)}"
            self._require(container[name].shape == (self.n, *container[weights].shape), name)
            self.factors[name] = self._read(weights, 0, len(container[weights]))

    def _require(self, holds: Any, name: str) -> None:
        if not holds:
            cause = f"{name} does not agree with the header, or holds a number that is out of range"
            raise StoreError(f"{self._container.name}: damaged: {cause}. Restore it from a copy, or write it again.")

    def _read(self, name: str, start: int, stop: int, low: float = -1e308, high: float = 1e308) -> Array:
        """These rows of an array, which must lie between `low` and `high`. Its latest chunk is kept."""
        array = self._container[name]
        rows, parts = array.layout.chunk_rows, [np.zeros((0, *array.shape[1:]), array.dtype)]
        for index in range(start // rows, -(-stop // rows)):
            if name not in self._chunks or self._chunks[name][0] != index:
                self._chunks[name] = index, array.chunk(index)
            parts.append(self._chunks[name][1][max(start - index * rows, 0) : stop - index * rows])
        values = np.concatenate(parts)
        self._require(not values.size or low <= float(values.min()) <= float(values.max()) <= high, name)
        return values

    def _pieces(self, name: str, first: int, stop: int, count: int, total: int) -> Iterator[tuple[Array, int, int]]:
        """For the rows first..stop of `count`, whose `total` entries these offsets share out: each piece's owners."""
        offsets = self._read(name, first, stop + 1, 0, total) if name in self._container else np.arange(first, stop + 1)
        whole = (first > 0 or offsets[0] == 0) and (stop < count or offsets[-1] == total)
        self._require(whole and (np.diff(offsets) >= 0).all(), name)
        for start in range(offsets[0], offsets[-1], self._piece):
            end = min(start + self._piece, int(offsets[-1]))
            yield np.repeat(np.arange(stop - first), np.diff(offsets.clip(start, end))), start, end

    def cost(self) -> Iterator[Summands]:
        """The terms of <C, X>, without those of low rank."""
        indices, total = np.arange(self.n), len(self._container["cost/columns"])
        yield 0 * indices, indices, indices, self._read("cost/diagonal", 0, self.n)
        for i, start, end in self._pieces("cost/offsets", 0, self.n, self.n, total):
            j = self._read("cost/columns", start, end, 0, self.n - 1)
            yield 0 * i, i, j, self._read("cost/values", start, end)

    def runs(self) -> Iterator[Constraints]:
        """All constraints. This counts as a pass."""
        self.passes += 1
        step = math.prod(self.grid) if self.grid else self._piece
        for first in range(0, self.m, step):
            place = first, min(first + step, self.m)
            b, sense = self._read("constraints/rhs", *place), self._read("constraints/sense", *place, -1, 1)
            mask = (self._read("model/masks", *place) @ [1, 1j]).reshape(self.grid) if self.grid else None
            yield Constraints(*place, b, sense, self._read("constraints/softness", *place, 0), mask)

    def entries(self, run: Constraints) -> Iterator[Summands]:
        """The terms of a run's constraints, which are numbered from 0; without those of low rank."""
        total = len(self._container["constraints/rows"])
        for k, start, end in self._pieces("constraints/offsets", run.first, run.stop, self.m, total):
            i, j = (self._read(f"constraints/{name}", start, end, 0, self.n - 1) for name in ("rows", "columns"))
            yield k, i, j, self._read("constraints/values", start, end)

    def vectors(self) -> Iterator[tuple[slice, Array]]:
        """Some of the low-rank terms at a time, with their vectors as rows."""
        step = self._piece // self.n
        for start in range(0, len(self.owners), step):
            stop = min(start + step, len(self.owners))
            yield slice(start, stop), self._read("lowrank/vectors", start, stop)

    def factor_rows(self, name: str) -> Iterator[tuple[slice, Array]]:
        step = max(1, _PIECE // len(self.factors[name]))
        for start in range(0, self.n, step):
            stop = min(start + step, self.n)
            yield slice(start, stop), self._read(name, start, stop).astype(np.float64)

    def signal(self, column: Array) -> Array:
        """A column of length n as a signal. A complex one has the real and imaginary part of each element in turn."""
        return (column if self.real else column[::2] + 1j * column[1::2]).reshape(self.grid or ())

    def column(self, signal: Array) -> Array:
        """The adjoint of `signal`."""
        return signal.real.ravel() if self.real else np.stack([signal.real, signal.imag], axis=-1).ravel()
