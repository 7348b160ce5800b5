"""SeDuMi's data in a MATLAB file: minimise c'x subject to A x = b, with x in the cone that K describes.

With complex data, the objective is Re(c* x), and A is the conjugate transpose of At. A constraint holds for the real
part, and for the imaginary part too if K.ycomplex lists it. As in SeDuMi, b and c are conjugated if they are rows.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from streamsdp._errors import InputError
from streamsdp._formats import Content
from streamsdp._formats.sdp.matlab import read_variables
from streamsdp._formats.sdp.matlab.values import EMPTY, Elements, MatlabMatrix, Struct, Value
from streamsdp._formats.sdp.sdpt3 import Sdpt3
from streamsdp._formats.source import Source
from streamsdp._formats.triplets import ReadOptions
from streamsdp._progress import Meter, log
from streamsdp._store.problem_writer import MAX_CONSTRAINTS, MAX_ORDER
from streamsdp._store.spool import BATCH_RECORDS, Records, select
from streamsdp._types import Array

#: The lists of what is complex, and what their numbers count.
_COMPLEX_FIELDS = {
    "xcomplex": "variables before the semidefinite ones",
    "scomplex": "blocks in K.s",
    "ycomplex": "constraints",
}
_SAVE = "Save the problem in SeDuMi's form, with save(file, 'A', 'b', 'c', 'K')."
# A problem is sought among so many levels of structures, and so many on each: references may form a circle.
_DEEPEST, _WIDEST = 6, 256
# What a length of K's lists costs: arrays here and in the layout of X, and the store's header.
_BYTES_PER_CONE = 200
# A tiny file can declare any number of empty constraints, and each costs time in every pass. This many are harmless.
_FEW_CONSTRAINTS = 10_000_000
# Among more than that, there must be an entry of A for every so many.
_CONSTRAINTS_PER_ENTRY = 100


class Cones(NamedTuple):
    """The parts of x, in their order: K.f, K.l, K.q, K.r and K.s, without sizes of zero."""

    free: int
    linear: int
    lorentz: Array
    rotated: Array
    semidefinite: Array

    @property
    def squares(self) -> int:
        return sum(order * order for order in self.semidefinite.tolist())  # Too large, perhaps, for 64 bits.

    @property
    def length(self) -> int:
        return self.free + self.linear + int(self.lorentz.sum() + self.rotated.sum()) + self.squares


def _problems_among(variables: Struct) -> dict[str, Struct]:
    """Of the variables themselves and the structures within them, the outermost that have a K or a blk; by path."""
    level = {"": variables}
    for _ in range(_DEEPEST):
        for key in ("K", "blk"):
            if found := {path.lstrip("."): fields for path, fields in level.items() if key in fields}:
                return found
        values = ((f"{path}.{name}", parse()) for path, fields in level.items() for name, parse in fields.items())
        level = dict(itertools.islice(((path, each) for path, each in values if isinstance(each, dict)), _WIDEST))
    return {"": variables}


class SedumiFile:
    """The sizes are checked on construction. The data can be read any number of times."""

    def __init__(self, source: Source, options: ReadOptions) -> None:
        self.name, self._source, self._reserve = source.name, source, options.reserve
        with source.decoding("MATLAB"):
            variables = self._only(_problems_among(read_variables(source)))
            if "K" not in variables and "blk" in variables:
                variables = Sdpt3(variables, self._error, self._sizes).in_sedumi_form()
            self._names = self._choose(variables)
            matrix, rhs, cost = self._names
            self._A, self._b, self._c = (
                self._matrix(name, variables.get(name, lambda: EMPTY)()) for name in self._names
            )
            self.cones, listed, unknown = self._cones(variables["K"]())
        length, shape = self.cones.length, self._A.shape
        if len(shape) != 2 or (length not in shape and self._A.size) or not length:
            remedy = "Correct one of them; a semidefinite block of order n has n^2 variables."
            if unknown:
                remedy = f"The cones of {', '.join(unknown)} are not read: state it with K.f, K.l, K.q, K.r and K.s."
            raise self._error(f"K describes {length:,} variables, but {matrix} is {_shown(shape)}. {remedy}")
        self._transposed = shape[0] == length  # Files have either orientation under either name.
        if shape[0] == shape[1] > 1 and matrix == "A":
            log.warning(
                "%s: A is square, so as in SeDuMi its columns are the constraints. For rows, save A'", self.name
            )
        self.m = shape[self._transposed] if self._A.size or length in shape else 0
        if self.m > MAX_CONSTRAINTS or self._A.size >= 2**63:
            raise self._error(f"{matrix} is {_shown(shape)}, which is beyond the limits. Check its sizes.")
        for name, size in ((rhs, self.m), (cost, length)):
            if name not in variables:
                self._admit_missing(name, size, variables)
        self._require_length(rhs, self._b, self.m, f"{matrix} has {self.m:,} constraints")
        self._require_length(cost, self._c, length, f"K describes {length:,} variables")
        if self._b.size and self._b.size not in self._b.shape:
            raise self._error(f"{rhs} is {_shown(self._b.shape)}. Save it as a vector.")
        limits = length - self.cones.squares, len(self.cones.semidefinite), self.m
        for (field, what), limit in zip(_COMPLEX_FIELDS.items(), limits, strict=True):
            if listed[field].max(initial=0) > limit:
                raise self._error(f"K.{field} lists {listed[field].max()}, but there are {limit:,} {what}. Correct it.")
        #: Ascending, and counted from 0.
        self.xcomplex, self.scomplex, self.ycomplex = (np.unique(listed[field]) - 1 for field in _COMPLEX_FIELDS)
        if self.m > _FEW_CONSTRAINTS:
            counts = itertools.accumulate(len(values) for _, values in self._nonzeros(matrix, self._A))
            if not any(_CONSTRAINTS_PER_ENTRY * count >= self.m for count in counts):
                raise self._error(f"{matrix} has {self.m:,} constraints, nearly all empty. Remove the empty ones.")
        if unused := [name for name in variables if name not in (*self._names, "K")] + unknown:
            log.warning("%s: ignored, as no part of SeDuMi's problem: %s", self.name, ", ".join(unused))

    def _error(self, message: str) -> InputError:
        return self._source.error(None, message)

    def _only(self, problems: dict[str, Struct]) -> Struct:
        if len(problems) > 1:
            raise self._error(f"holds several problems: {', '.join(list(problems)[:12])}. Save one of them by itself.")
        return next(iter(problems.values()))

    def _choose(self, variables: Struct) -> list[str]:
        """The names of A, b and c. As in sedumi(A, b, K) and sedumi(A, c, K), one of the vectors may be missing."""
        spellings = {"A or At": ("At", "A", "AT"), "b": ("b", "B"), "c": ("c", "C"), "K": ("K",)}
        chosen = {part: next((name for name in names if name in variables), "") for part, names in spellings.items()}
        if (missing := [part for part in chosen if not chosen[part]]) not in ([], ["b"], ["c"]):
            what = "b or c" if missing == ["b", "c"] else missing[-1 if chosen["A or At"] else 0]
            raise self._error(
                f"is a MATLAB file without {what}; it has {', '.join(list(variables)[:12]) or 'no variables'}. "
                f"{_SAVE} For a graph or ratings, write Matrix Market."
            )
        return [name or part for part, name in chosen.items()][:3]

    def _admit_missing(self, name: str, length: int, variables: Struct) -> None:
        """Unless another variable may be that vector."""
        with self._source.decoding("MATLAB"):
            for other in (other for other in variables if other not in (*self._names, "K")):
                value = variables[other]()
                if not other.isidentifier() or (isinstance(value, MatlabMatrix) and value.size == length):
                    raise self._error(f"has no {name}, but {other!r}. Rename that, or save {name} = 0 if it is zero.")
        log.warning("%s: has no %s, which is taken as zero: it is a feasibility problem", self.name, name)

    def _matrix(self, name: str, value: Value) -> MatlabMatrix:
        if not isinstance(value, MatlabMatrix):
            raise self._error(f"{name} is not a numeric array. {_SAVE}")
        if value.is_complex and name.startswith(("K.", "blk")):
            raise self._error(f"{name} is complex. Give whole numbers.")
        return value

    def _read(self, name: str, matrix: MatlabMatrix) -> Elements:
        meter = Meter(f"reading {name} of {self.name}", unit="entries")
        for positions, values in matrix.elements():
            meter.advance(len(values))
            yield positions, values

    def _nonzeros(self, name: str, matrix: MatlabMatrix) -> Elements:
        with self._source.decoding("MATLAB"):
            for positions, values in self._read(name, matrix):
                if not (finite := np.isfinite(values)).all():
                    place = np.unravel_index(positions[finite.argmin()], matrix.shape, order="F")
                    at = ", ".join(str(index + 1) for index in place)
                    raise self._error(f"{name}({at}) is {values[finite.argmin()]}. Make it finite.")
                if (keep := values != 0).any():
                    yield positions[keep], values[keep].astype(np.complex128 if matrix.is_complex else np.float64)

    def _sizes(self, name: str, value: Value) -> Array:
        parts = [np.empty(0)]
        for _, sizes in self._nonzeros(name, self._matrix(name, value)):
            if (bad := (sizes < 0) | (sizes > MAX_ORDER) | (sizes % 1 != 0)).any():
                raise self._error(f"{name} has the size {sizes[bad][0]:g}. Give whole numbers up to {MAX_ORDER:,}.")
            self._reserve(_BYTES_PER_CONE * len(sizes), f"{self.name}: the list of cones")
            parts.append(sizes)
        return np.concatenate(parts).astype(np.int64)

    def _cones(self, fields: Value) -> tuple[Cones, dict[str, Array], list[str]]:
        """With all lists of K by their names, and the names of any further fields that are in use."""
        if not isinstance(fields, dict):
            raise self._error(f"K is not a structure. {_SAVE}")
        sizes, unknown = dict.fromkeys([*"flqrs", *_COMPLEX_FIELDS], np.empty(0, np.int64)), []
        for field, parse in fields.items():
            value = parse()
            if field in sizes:
                sizes[field] = self._sizes(f"K.{field}", value)
            elif not isinstance(value, MatlabMatrix) or any(part.any() for _, part in self._read(f"K.{field}", value)):
                unknown.append(f"K.{field}")
        if (sizes["r"] < 2).any():
            raise self._error("K.r has a rotated cone of one variable, but each needs at least two. Correct it.")
        cones = Cones(int(sizes["f"].sum()), int(sizes["l"].sum()), sizes["q"], sizes["r"], sizes["s"])
        return cones, sizes, unknown

    def _require_length(self, name: str, vector: MatlabMatrix, length: int, reason: str) -> None:
        """As in SeDuMi, a lone 0 or an empty array stands for zeros."""
        if vector.size != length and (vector.size > 1 or any(True for _ in self._nonzeros(name, vector))):
            raise self._error(f"{name} is {_shown(vector.shape)}, but {reason}. Correct one of them.")

    def _column(self, name: str, vector: MatlabMatrix) -> Elements:
        is_row = vector.shape[0] == 1 < vector.size
        return ((at, values.conj() if is_row else values) for at, values in self._nonzeros(name, vector))

    def rhs(self) -> Iterator[Array]:
        """The real parts of b, in order, and then the imaginary parts that K.ycomplex lists."""
        done, imaginary = 0, np.zeros(len(self.ycomplex))
        for positions, values in self._column(self._names[1], self._b):
            if len(rows := positions[values.imag != 0]):
                if len(unlisted := np.setdiff1d(rows, self.ycomplex)):
                    raise self._error(
                        f"{self._names[1]}({unlisted[0] + 1}) is complex, but K.ycomplex does not list it. "
                        "List it, to constrain the imaginary part too, or make it real."
                    )
                imaginary[self.ycomplex.searchsorted(rows)] = values.imag[values.imag != 0]
            for start in range(done, done := int(positions[-1]) + 1, BATCH_RECORDS):
                part = np.zeros(min(BATCH_RECORDS, done - start))
                inside = slice(*positions.searchsorted([start, start + len(part)]))
                part[positions[inside] - start] = values[inside].real
                yield part
        for start in range(done, self.m, BATCH_RECORDS):
            yield np.zeros(min(BATCH_RECORDS, self.m - start))
        yield imaginary

    def cost(self) -> Elements:
        """(variables, values) of the objective's terms Re(value x[variable])."""
        return ((variables, values.conj()) for variables, values in self._column(self._names[2], self._c))

    def _rows_of_A(self) -> Iterator[Records]:
        for positions, values in self._nonzeros(self._names[0], self._A):
            columns, rows = np.divmod(positions, self._A.shape[0])
            yield (columns, rows, values.conj()) if self._transposed else (rows, columns, values)

    def coefficients(self) -> Iterator[Records]:
        """(constraints, variables, values) of such terms, for each constraint that `rhs` gives."""
        yield from self._rows_of_A()
        for constraints, variables, values in self._rows_of_A() if len(self.ycomplex) else ():
            places = self.ycomplex.searchsorted(constraints).clip(max=len(self.ycomplex) - 1)
            yield select((self.m + places, variables, -1j * values), self.ycomplex[places] == constraints)


def _shown(shape: tuple[int, ...]) -> str:
    return " x ".join(f"{extent:,}" for extent in shape)


def open_sedumi(source: Source, options: ReadOptions) -> Content:
    return Content(("SeDuMi",), lambda final: SedumiFile(source, final))
