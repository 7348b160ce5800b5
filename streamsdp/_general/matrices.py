"""Storing a file that lists the entries of matrices F0, F1, ... and a vector b, as C = -F0 and A_k = F_k."""

from collections.abc import Callable, Iterable, Iterator
from typing import Generic, Protocol, TypeVar

import numpy as np

from streamsdp._errors import InputError
from streamsdp._general.ordering import LongConstraint, OutOfOrderError, by_position, is_ascending, whole_constraints
from streamsdp._general.rank_one import Triangle, least_entries, split_rank_one
from streamsdp._ingest.importer import Importer
from streamsdp._ingest.repeats import group_starts, merged_values, whole_groups
from streamsdp._progress import Meter
from streamsdp._store.problem_writer import COST
from streamsdp._store.sort import Sorter
from streamsdp._store.spool import Records, select
from streamsdp._types import Array


class MatrixRecords(Protocol):
    """One pass over a file: first `rhs`, then `entries`."""

    n: int

    def rhs(self) -> Iterator[Array]: ...

    def entries(self) -> Iterator[Records]:
        """Batches that start with (matrices, rows, columns, values), in the upper triangle and counted from 0."""


File = TypeVar("File", bound=MatrixRecords)
#: From the matrix, row and column of an entry that is given two values to the error that says so.
Conflict = Callable[[int, int, int], InputError]


class MatrixImport(Generic[File]):
    """Writes one pass over the file. A position in a matrix is held as the key row x 2^bits + column."""

    def __init__(self, name: str, file: File, importer: Importer, conflict: Conflict | None) -> None:
        self._name, self.file, self._importer, self._explain = name, file, importer, conflict
        self._duplicates = importer.duplicates if conflict else "sum"
        self._bits = file.n.bit_length()
        self.writer = importer.writer(file.n)
        self._cost = importer.sorter(np.float64)
        self.entries = self.repeats = self.terms = 0

    def _unpack(self, keys: Array) -> tuple[Array, Array]:
        return keys >> self._bits, keys & (1 << self._bits) - 1

    def _conflict(self, matrix: int, key: int) -> InputError:
        assert self._explain is not None
        return self._explain(matrix, *divmod(key, 1 << self._bits))

    def _constraint_entries(self) -> Iterator[Records]:
        """(constraints, keys, values) in the file's order. Those of F0 are set aside."""
        for matrices, rows, columns, values, *_ in self.file.entries():
            keys = rows << self._bits | columns
            self.entries += len(keys)
            if not matrices.all():
                cost = matrices == 0
                self._cost.append(keys[cost], values[cost])
                matrices, keys, values = select((matrices, keys, values), ~cost)
            if len(keys):
                yield matrices - 1, keys, values

    def _triangle(self, matrix: int, sorter: Sorter) -> Triangle:
        counted = False

        def batches() -> Iterator[Records]:
            nonlocal counted
            distinct = 0
            for keys, values in whole_groups(sorter):
                starts = group_starts(keys)
                values = merged_values(values, starts, self._duplicates, keys, lambda key: self._conflict(matrix, key))
                distinct += len(starts)
                yield (*self._unpack(keys[starts][values != 0]), values[values != 0])
            self.repeats += 0 if counted else len(sorter) - distinct
            counted = True

        return batches

    def _sparse_part(self, matrix: int, sorter: Sorter) -> Iterator[Records]:
        """The entries of a matrix that are left once a rank-one term, if there is one, has been stored."""
        triangle = self._triangle(matrix, sorter)
        if len(sorter) >= least_entries(self.file.n) and (split := split_rank_one(triangle, self.file.n)):
            owner, weight = (matrix - 1, split.weight) if matrix else (COST, -split.weight)
            self.writer.add_lowrank(np.array([owner]), np.array([weight]), split.vector[None])
            self.terms += 1
            triangle = split.remainder
        yield from triangle()
        sorter.close()

    def _add(self, constraints: Array, rows: Array, columns: Array, values: Array) -> None:
        with np.errstate(over="ignore"):
            coefficients = np.where(rows == columns, values, 2 * values)
        if not np.isfinite(coefficients).all():
            raise InputError(f"{self._name}: has an entry too large to be doubled. Scale its constraint down.")
        self.writer.add_entries(constraints, rows, columns, coefficients)

    def _write_long(self, constraint: int, sorter: Sorter) -> None:
        for rows, columns, values in self._sparse_part(constraint + 1, sorter):
            self._add(np.full(len(rows), constraint), rows, columns, values)

    def _write_short(self, constraints: Array, keys: Array, values: Array) -> None:
        """Whole constraints, too sparse for a rank-one term."""
        if not is_ascending(constraints, keys):
            constraints, keys, values = by_position(constraints, keys, values)
            new = np.append(True, (constraints[1:] != constraints[:-1]) | (keys[1:] != keys[:-1]))
            starts = np.flatnonzero(new)
            values = merged_values(
                values,
                starts,
                self._duplicates,
                np.arange(len(keys)),
                lambda at: self._conflict(int(constraints[at]) + 1, int(keys[at])),
            )
            self.repeats += len(keys) - len(starts)
            constraints, keys = constraints[starts], keys[starts]
        if not values.all():
            constraints, keys, values = select((constraints, keys, values), values != 0)
        self._add(constraints, *self._unpack(keys), values)

    def _write_whole(self, records: Records) -> None:
        """Whole constraints that are in memory."""
        constraints, least, done = records[0], least_entries(self.file.n), 0
        if len(constraints) >= least:
            candidates = constraints[least - 1 :][
                constraints[least - 1 :] == constraints[: len(constraints) - least + 1]
            ]
            for constraint in candidates[group_starts(candidates)].tolist() if len(candidates) else ():
                start, stop = constraints.searchsorted([constraint, constraint + 1])
                self._write_short(*select(records, slice(done, start)))
                sorter = self._importer.sorter(np.float64)
                sorter.append(*select(records[1:], slice(start, stop)))
                self._write_long(constraint, sorter)
                done = stop
        self._write_short(*select(records, slice(done, None)))

    def _write_cost(self) -> None:
        diagonal, both = np.zeros(self.file.n), self._importer.sorter(np.float64)
        for rows, columns, values in self._sparse_part(0, self._cost):
            off = rows != columns
            diagonal[rows[~off]] = -values[~off]
            rows, columns, values = rows[off], columns[off], -values[off]
            both.append(rows << self._bits | columns, values)
            both.append(columns << self._bits | rows, values)
        self.writer.add_cost_diagonal(diagonal)
        meter = Meter("sorting and storing", len(both), "entries")
        for keys, values in both:
            self.writer.add_cost(*self._unpack(keys), values)
            meter.advance(len(keys))

    def run(self, sort: bool) -> None:
        meter = Meter("storing", unit="constraints")
        for values in self.file.rhs():
            meter.advance(len(values))
            self.writer.add_rhs(values + 0.0)  # Adding zero turns -0.0 into 0.0.
        batches: Iterable[Records] = self._constraint_entries()
        if sort:
            sorter = self._importer.sorter(np.int64, np.float64)
            for records in batches:
                sorter.append(*records)
            batches = sorter
        for part in whole_constraints(batches, self._importer):
            if isinstance(part, LongConstraint):
                self._write_long(*part)
            else:
                self._write_whole(part)
        self._write_cost()

    def abandon(self) -> None:
        self.writer.abandon()
        self._cost.close()


def store_matrices(
    name: str, open_file: Callable[[], File], importer: Importer, conflict: Conflict | None = None
) -> MatrixImport[File]:
    """Stream the constraints into a writer; if they prove to be out of order, start again and sort.

    Without `conflict`, the values that are listed for one entry add up.
    """
    file = open_file()
    importer.admit(name, file.n, 32)
    attempt = MatrixImport(name, file, importer, conflict)
    try:
        attempt.run(sort=False)
    except OutOfOrderError:
        attempt.abandon()
        attempt = MatrixImport(name, open_file(), importer, conflict)
        attempt.run(sort=True)
    return attempt
