"""SDPT3's data (blk, At, C, b), presented as SeDuMi's without holding them.

Row p of the cell array `blk` names a kind of cone and lists sizes. At{p} has a column for each constraint. For
semidefinite blocks it holds their upper triangles by columns, with the entries off the diagonal times sqrt(2), and C{p}
is their block-diagonal matrix.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from streamsdp._errors import InputError
from streamsdp._formats.sdp.matlab.values import Cells, Elements, MatlabMatrix, Struct, Value
from streamsdp._store.spool import starts_of
from streamsdp._types import Array

#: The field of K for each of SDPT3's kinds, in SeDuMi's order.
_FIELDS = {"u": "f", "l": "l", "q": "q", "s": "s"}


class _Part(NamedTuple):
    """A row of blk."""

    kind: str
    sizes: Array

    def starts(self, packed: bool = False) -> Array:
        """Of each cone among the part's variables, or among the rows of At; and then their count."""
        orders = self.sizes
        lengths = orders if self.kind != "s" else orders * (orders + 1) // 2 if packed else orders**2
        return starts_of(lengths)


def _vector(sizes: Array) -> MatlabMatrix:
    return MatlabMatrix((len(sizes), 1), False, lambda: iter([(np.arange(len(sizes)), sizes)]))


class Sdpt3:
    def __init__(self, variables: Struct, error: Callable[[str], InputError], sizes: Callable[[str, Value], Array]):
        """`sizes` reads and checks a list of them, given its name."""
        self._variables, self._error = variables, lambda message: error(f"is in SDPT3's form, but {message}")
        self._name = "A" if "A" in variables and "At" not in variables else "At"
        if missing := [name for name in (self._name, "C", "b") if name not in variables]:
            raise self._error(f"has no {missing[0]}. Save it with save(file, 'blk', 'At', 'C', 'b').")
        blk, b = variables["blk"](), variables["b"]()
        if not (isinstance(blk, Cells) and len(blk.shape) == 2 and blk.shape[1] >= 2 and isinstance(b, MatlabMatrix)):
            raise self._error("blk is no cell array of two columns, or b is no vector. Correct it.")
        cells, self._m = blk.values(), b.size
        kinds = [each if isinstance(each, str) else "" for each in itertools.islice(cells, blk.shape[0])]
        if wrong := [p for p, kind in enumerate(kinds, 1) if kind not in _FIELDS]:
            raise self._error(f"blk{{{wrong[0]}, 1}} is none of 's', 'q', 'l' and 'u'. State it with those cones.")
        self._parts = [_Part(kind, sizes(f"blk{{{p}, 2}}", next(cells))) for p, kind in enumerate(kinds, 1)]
        if any(not isinstance(each, MatlabMatrix) or each.size for each in cells):
            raise self._error("has low-rank constraints in a third column of blk. Write them out in At.")
        self._firsts, self._length = [0] * len(kinds), 0
        for p in sorted(range(len(kinds)), key=lambda p: list(_FIELDS).index(kinds[p])):
            self._firsts[p], self._length = self._length, self._length + int(self._parts[p].starts()[-1])

    def in_sedumi_form(self) -> Struct:
        lists = {kind: [np.zeros(0)] + [part.sizes for part in self._parts if part.kind == kind] for kind in _FIELDS}
        cones: Struct = {_FIELDS[kind]: partial(_vector, np.concatenate(lists[kind])) for kind in _FIELDS}
        others = {name: parse for name, parse in self._variables.items() if name not in ("blk", self._name, "C")}
        return others | {
            "At": lambda: MatlabMatrix((self._length, self._m), False, self._coefficients),
            "c": lambda: MatlabMatrix((self._length, 1), False, self._cost),
            "K": lambda: cones,
        }

    def _matrices(self, name: str) -> Iterator[tuple[str, _Part, int, MatlabMatrix]]:
        """For each part that has data: their name, the part, its first variable, and the data."""
        value = self._variables[name]()
        shape, cells = (value.shape, value.values()) if isinstance(value, Cells) else ((1,), iter([value]))
        if math.prod(shape) != len(self._parts):
            raise self._error(f"{name} has not one cell for each row of blk. Correct it; svec makes At from matrices.")
        for p, (matrix, part, first) in enumerate(zip(cells, self._parts, self._firsts, strict=True), 1):
            if not isinstance(matrix, MatlabMatrix) or matrix.is_complex:
                raise self._error(f"{name}{{{p}}} is no real matrix. Correct it, or save the problem in SeDuMi's form.")
            if matrix.size:
                yield f"{name}{{{p}}}", part, first, matrix

    def _require_shape(self, name: str, matrix: MatlabMatrix, shape: tuple[int, int]) -> None:
        if matrix.shape not in (shape, shape[::-1]):
            found = " x ".join(map(str, matrix.shape))
            raise self._error(f"{name} is {found}, where blk and b call for {shape[0]} x {shape[1]}. Correct it.")

    def _coefficients(self) -> Elements:
        for name, part, first, matrix in self._matrices(self._name):
            packed, starts = part.starts(packed=True), part.starts()
            self._require_shape(name, matrix, (int(packed[-1]), self._m))
            for positions, values in matrix.elements():
                constraints, rows = np.divmod(positions, matrix.shape[0])[:: 1 if matrix.shape[0] == packed[-1] else -1]
                if part.kind == "s":
                    rows = rows - packed[block := packed.searchsorted(rows, "right") - 1]
                    j = ((np.sqrt(8.0 * rows + 1) - 1) // 2).astype(np.int64)
                    i = rows - j * (j + 1) // 2
                    rows = starts[block] + j * part.sizes[block] + i
                    values = values * np.where(i == j, 1, math.sqrt(2))
                yield constraints * self._length + first + rows, values

    def _cost(self) -> Elements:
        for name, part, first, matrix in self._matrices("C"):
            ends, starts = starts_of(part.sizes), part.starts()
            self._require_shape(name, matrix, (int(ends[-1]), int(ends[-1]) if part.kind == "s" else 1))
            for positions, values in matrix.elements():
                positions, values = positions[values != 0], values[values != 0]
                if part.kind == "s":
                    j, i = np.divmod(positions, ends[-1])
                    block = ends.searchsorted(j, "right") - 1
                    if ((i < ends[block]) | (i >= ends[block + 1])).any():
                        raise self._error(f"{name} has an entry outside the blocks that blk lists. Correct either.")
                    positions = starts[block] + (j - ends[block]) * part.sizes[block] + i - ends[block]
                yield first + positions, values
