"""The layout of a problem in a container, and the writer that produces it from sorted batches.

docs/store.md specifies the layout. Callers validate their users' data; this writer trusts them.
"""

from collections.abc import Iterable, Sequence
from types import TracebackType
from typing import Any, Self

import numpy as np

from streamsdp._store.container import Container
from streamsdp._store.writer import Column, Writer, output_format
from streamsdp._types import Array, PathLike

#: Indices are 32-bit. The factor has n rows on every node, so a larger n could not be solved anyway.
MAX_ORDER = 2**31 - 1
MAX_CONSTRAINTS = 2**40
#: The owner of a low-rank term that belongs to C.
COST = -1
EQUAL, AT_LEAST, AT_MOST = 0, 1, -1

STORE_SUFFIXES = (".zarr", ".h5")
#: The names of the dense factors of C, and of their weights, are these followed by a number from 0.
FACTOR, FACTOR_WEIGHTS = "cost/factor_", "cost/weights_"


class _Offsets:
    """Turns the non-decreasing owner of each entry into CSR offsets."""

    def __init__(self, writer: Writer, name: str, elide_unit: bool) -> None:
        self._writer, self._name = writer, name
        self._column: Column | None = None
        self._entries = self._owners = 0  # Entries seen, and owners whose first offset is settled.
        if not elide_unit:
            self._begin()

    def _begin(self) -> Column:
        """Until now each owner had exactly one entry, so the offsets so far are 0, 1, 2, ..."""
        if self._column is None:
            self._column = self._writer.column(self._name, np.int64, elide=True)
            for first, last in self._steps(0, self._owners):
                self._column.append(np.arange(first, last))
        return self._column

    def _steps(self, start: int, stop: int) -> list[tuple[int, int]]:
        step = self._writer.chunk_entries
        return [(first, min(first + step, stop)) for first in range(start, stop, step)]

    def append(self, owners: Array) -> None:
        if not len(owners):
            return
        stop = int(owners[-1]) + 1
        unit = owners[0] == self._owners == stop - len(owners) and (owners[1:] != owners[:-1]).all()
        if self._column is not None or not unit:
            column = self._begin()
            for first, last in self._steps(self._owners, stop):
                column.append(self._entries + np.searchsorted(owners, np.arange(first, last, dtype=owners.dtype)))
        self._entries, self._owners = self._entries + len(owners), stop

    def finish(self, count: int) -> None:
        if self._column is not None or self._owners != count:
            self._begin().append(np.broadcast_to(np.int64(self._entries), count + 1 - self._owners))


def _spread(values: Array | float, count: int) -> Array:
    return np.broadcast_to(values, count)


class ProblemWriter:
    """Writes: minimise <C, X> + offset + penalties, subject to rows <A_k, X> (=, >=, <=) b_k.

    The `add_*` streams are independent of each other, and batches may be cut anywhere, also inside a row.
    `options` go to `Writer`. Use it in a `with` block.
    """

    def __init__(self, n: int, path: PathLike | None = None, **options: Any) -> None:
        self.n = n
        format_ = "zarr" if path is None else output_format(path, STORE_SUFFIXES)
        self._writer = writer = Writer(path, format_, **options)
        self._diagonal = writer.column("cost/diagonal", np.float64, elide=True)
        self._cost_offsets = _Offsets(writer, "cost/offsets", elide_unit=False)
        self._cost_columns = writer.column("cost/columns", np.int32)
        self._cost_values = writer.column("cost/values", np.float64, elide=True)
        self._offsets = _Offsets(writer, "constraints/offsets", elide_unit=True)
        self._rows = writer.column("constraints/rows", np.int32)
        self._columns = writer.column("constraints/columns", np.int32)
        self._values = writer.column("constraints/values", np.float64, elide=True)
        self._rhs = writer.column("constraints/rhs", np.float64, elide=True)
        self._sense = writer.column("constraints/sense", np.int8, elide=True)
        self._softness = writer.column("constraints/softness", np.float64, elide=True)
        self._term_owners = writer.column("lowrank/owners", np.int64, elide=True)
        self._term_weights = writer.column("lowrank/weights", np.float64, elide=True)
        self._term_vectors = writer.column("lowrank/vectors", np.float64, (n,))
        self._factors = 0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, trace: TracebackType | None) -> None:
        self.abandon()

    def abandon(self) -> None:
        self._writer.abandon()

    @property
    def m(self) -> int:
        """The number of constraints whose right-hand side has been added."""
        return len(self._rhs)

    def add_cost_diagonal(self, values: Array) -> None:
        """The next entries of the diagonal of C. Those never given are zero."""
        self._diagonal.append(values)

    def add_cost(self, rows: Array, columns: Array, values: Array | float) -> None:
        """Off-diagonal entries of C, of both triangles, sorted by row and then column, each once."""
        self._cost_offsets.append(rows)
        self._cost_columns.append(columns)
        self._cost_values.append(_spread(values, len(rows)))

    def add_entries(self, constraints: Array, rows: Array, columns: Array, values: Array | float) -> None:
        """Terms `value * X[row, column]` of constraints, sorted by constraint, each pair {row, column} once.

        The value multiplies X[row, column] alone: off the diagonal it is twice the entry of A_k.
        """
        self._offsets.append(constraints)
        self._rows.append(rows)
        self._columns.append(columns)
        self._values.append(_spread(values, len(rows)))

    def add_rhs(self, rhs: Array, sense: Array | int = EQUAL, softness: Array | float = 0.0) -> None:
        """The next rows' b and sense. Softness s > 0 replaces a row by the penalty violation^2 / (2 s)."""
        self._rhs.append(rhs)
        self._sense.append(_spread(sense, len(rhs)))
        self._softness.append(_spread(softness, len(rhs)))

    def add_lowrank(self, owners: Array, weights: Array, vectors: Array) -> None:
        """Terms `weight * v v'` of C (owner COST) or of constraints, in any order; `vectors` is (terms, n)."""
        self._term_owners.append(owners)
        self._term_weights.append(weights)
        self._term_vectors.append(vectors)

    def add_cost_factor(self, weights: Array, dtype: Any, rows: Iterable[Array]) -> None:
        """F diag(weights) F' in C, from the n rows of F in batches. They are kept as `dtype`: float32 or float64."""
        self._writer.put_batches(f"{FACTOR}{self._factors}", dtype, (self.n, len(weights)), rows)
        self._writer.put(f"{FACTOR_WEIGHTS}{self._factors}", np.asarray(weights, np.float64))
        self._factors += 1

    def model_column(self, name: str, dtype: Any, row_shape: tuple[int, ...] = ()) -> Column:
        """An array of the model's own, such as labels, kept under `model/`."""
        return self._writer.column(f"model/{name}", dtype, row_shape)

    def commit(
        self,
        *,
        maximise: bool = False,
        offset: float = 0.0,
        blocks: Sequence[int] | None = None,
        trace_bound: float | None = None,
        model: str | None = None,
        parameters: dict[str, Any] | None = None,
        notes: dict[str, Any] | None = None,
        hermitian: bool = False,
    ) -> Container:
        """Publish the problem.

        With `maximise`, values are reported as -(<C, X> + offset + penalties). A negative block size marks
        a diagonal block. `trace_bound` is only recorded: no proof relies on it. `parameters` are the
        model's own, and `notes` say where the data came from; both are JSON. With `hermitian`, the problem is the
        real form of a complex one.
        """
        self._diagonal.append(_spread(0.0, self.n - len(self._diagonal)))
        self._cost_offsets.finish(self.n)
        self._offsets.finish(self.m)
        attributes = {
            "n": int(self.n),
            "m": self.m,
            "maximise": maximise,
            "offset": float(offset),
            "blocks": [int(size) for size in blocks or [self.n]],
            "trace_bound": trace_bound,
            "model": model,
            "parameters": parameters or {},
        }
        attributes |= {"hermitian": True} if hermitian else {}
        return self._writer.commit("problem", attributes, notes, version=5 if hermitian or self._factors else 1)


def copy_problem(source: Container, path: PathLike, **options: Any) -> Container:
    """Write a verified copy of a problem, with the same fingerprint. `options` go to `Writer`."""
    attributes = dict(source.attributes)
    notes = attributes.pop("notes", None)
    with Writer(path, output_format(path, STORE_SUFFIXES), **options) as writer:
        for name in source.names():
            array = source[name]
            column = writer.column(name, array.dtype, array.shape[1:], elide=array.constant is not None)
            for chunk in array.chunks():
                column.append(chunk)
            column.close()
        return writer.commit("problem", attributes, notes, source.format_version)
