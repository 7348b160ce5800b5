"""Writing any problem to a store, a batch at a time."""

import contextlib
import math
from collections.abc import Iterable, Iterator, Sequence
from types import TracebackType
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from streamsdp._errors import InputError
from streamsdp._general.base import Base, require_base
from streamsdp._general.blocks import BlockStructure
from streamsdp._general.ordering import LongConstraint, by_position, is_ascending, merged, whole_constraints
from streamsdp._general.vectors import TermVectors
from streamsdp._ingest.arguments import broadcast, check_flag, number_array, real_array, senses, softness, whole_array
from streamsdp._ingest.importer import Importer, Memory
from streamsdp._ingest.repeats import finite_sums, summed_runs
from streamsdp._problem import Problem
from streamsdp._progress import Meter
from streamsdp._reduce.hermitian import real_terms
from streamsdp._store.places import StorageOptions
from streamsdp._store.problem_writer import COST
from streamsdp._store.spool import Records, select
from streamsdp._structure.balances import MAX_TERMS
from streamsdp._types import Array, PathLike


class Builder:
    """Write a problem of any size within a memory budget, from batches of terms that may come in any order.

        minimise <C, X> + offset + penalties   subject to   <A_k, X> (=, <=, >=) b_k,   X positive semidefinite

    C and each A_k are sums of terms `value * X[row, column]` and `weight * v' X v`. Terms add up, and `X[i, j]` is
    `X[j, i]`. So pass both triangles of a symmetric matrix, or one triangle with its off-diagonal values doubled.
    Indices count from 0.

        with streamsdp.Builder(2) as builder:
            builder.add_cost(0, 1, 1.0)  # Minimise X[0, 1]
            numbers = builder.add_constraints([1.0, 1.0])
            builder.add_entries(numbers, [0, 1], [0, 1], 1.0)  # subject to X[0, 0] = X[1, 1] = 1.
        problem = builder.finish()

    The problem is written when the `with` block ends; after an exception nothing is left behind. A method that gets a
    wrong shape, an index out of range or a value that is not finite raises `InputError`, and adds nothing. The
    arguments `store`, `overwrite`, `memory`, `scratch`, `compress`, `storage_options` and `progress` are those of
    `read`.

    Args:
        blocks: The order of X, or the orders of its blocks. A negative size marks a diagonal block. With `base`,
            leave it out.
        maximise: Whether to maximise `<C, X> + offset - penalties` instead.
        offset: A constant in the objective.
        hermitian: Whether X is complex Hermitian. Values and vectors may then be complex, and the terms are
            `Re(value * X[row, column])` and `weight * conj(v)' X v`. For `trace(M @ X)`, pass `conj(M)` as the values.
        base: A problem to add to, which itself stays as it is. Its blocks, its sense and its constraints with their
            numbers carry over, and `offset` adds to its own. The outcome is a general SDP, without the answer of the
            base's model. A result of either problem is a `warm_start` for the other. The base is read but not sorted,
            and data that do not change are shared with it, in memory or by hard links between Zarr folders.
    """

    def __init__(
        self,
        blocks: int | Sequence[int] | None = None,
        *,
        maximise: bool = False,
        offset: float = 0.0,
        store: PathLike | None = None,
        overwrite: bool = False,
        memory: Memory = None,
        scratch: PathLike | None = None,
        hermitian: bool = False,
        base: Problem | None = None,
        compress: bool | None = None,
        storage_options: StorageOptions = None,
        progress: bool = False,
    ) -> None:
        check_flag("maximise", maximise)
        check_flag("hermitian", hermitian)
        if not isinstance(offset, int | float | np.integer | np.floating) or not math.isfinite(offset):
            raise InputError(f"offset: {offset!r} is not allowed. Give a finite real number.")
        if base is not None:
            base = require_base(base, blocks, maximise, hermitian)
            blocks, maximise, hermitian = base.blocks, base.maximise, base.hermitian
        elif blocks is None:
            raise InputError("blocks: is missing. Give the order of X, the orders of its blocks, or a base.")
        self._structure, self._hermitian = BlockStructure(blocks), bool(hermitian)
        self._sign = -1.0 if maximise else 1.0
        self._offset = self._sign * float(offset) + (base._attributes["offset"] if base else 0.0)
        n = self._structure.n * (1 + self._hermitian)
        self._bits = n.bit_length()
        self._problem: Problem | None = None
        self._open, self._changes_base_rows = True, False
        with contextlib.ExitStack() as stack:
            self._importer = stack.enter_context(Importer.among(locals()))
            self._importer.admit("blocks", n, 32)
            self._writer = self._importer.writer(n)
            self._cost, self._entries = self._importer.sorter(np.float64), self._importer.sorter(np.int64, np.float64)
            self._base = Base(base, self._importer, self._writer) if base else None
            self._diagonal = self._base.diagonal() if self._base else np.zeros(n)
            self._resources = stack.pop_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, trace: TracebackType | None) -> None:
        if kind is None and self._open:
            self.finish()
        self._close()

    def _close(self) -> None:
        self._open = False
        self._resources.close()

    def _require_open(self) -> None:
        if not self._open:
            raise InputError("Builder: is finished or has failed, and takes no more. Start a new one.")

    @contextlib.contextmanager
    def _writing(self) -> Iterator[None]:
        """A batch that fails half way, as on a full disk, must not become part of a problem."""
        try:
            yield
        except BaseException:
            self._close()
            raise

    def _terms(self, rows: Any, columns: Any, values: Any, block: Any, **more: Array) -> list[Array]:
        """Checked flat arrays: the lower and the higher index in X, the values, and those in `more`."""
        self._require_open()
        named = {
            "rows": whole_array("rows", rows),
            "columns": whole_array("columns", columns),
            "values": number_array("values", values, self._hermitian),
        }
        named |= more if block is None else more | {"block": whole_array("block", block)}
        flat = broadcast(named)
        rows, columns = self._structure.place(flat["rows"], flat["columns"], flat.get("block"))
        terms = rows, columns, flat["values"], *(flat[name] for name in more)
        rows, columns, *others = real_terms(*terms) if self._hermitian else terms
        return [np.minimum(rows, columns), np.maximum(rows, columns), *others]

    def add_cost(
        self, rows: ArrayLike, columns: ArrayLike, values: ArrayLike, *, block: ArrayLike | None = None
    ) -> None:
        """Add the terms `value * X[row, column]` to the objective. The arguments broadcast against each other.

        Args:
            rows: The row of each term.
            columns: The column of each term.
            values: The coefficient of each term.
            block: The number of a block, for all terms or for each. Rows and columns then count within that block.
                By default they count within the whole of X.
        """
        low, high, values = self._terms(rows, columns, values, block)
        off = low != high
        with self._writing(), np.errstate(over="ignore", invalid="ignore"):
            np.add.at(self._diagonal, low[~off], self._sign * values[~off])
            low, high, halves = low[off], high[off], 0.5 * self._sign * values[off]
            self._cost.append(self._pack(low, high), halves)
            self._cost.append(self._pack(high, low), halves)

    def add_constraints(self, b: ArrayLike, *, sense: str | ArrayLike = "=", penalty: ArrayLike | None = None) -> Array:
        """Add constraints, whose left-hand sides are zero until `add_entries` or `add_low_rank` gives them terms.

        Args:
            b: The right-hand sides, one for each new constraint.
            sense: As in `sdp`: "=", "<=" or ">=", for all or for each.
            penalty: As in `sdp`: a positive weight that makes a constraint soft, for all or for each.

        Returns:
            The numbers of the new constraints, which are also their places in `Result.y`.
        """
        self._require_open()
        rhs = np.atleast_1d(real_array("b", b))
        if rhs.ndim != 1:
            raise InputError(f"b: has shape {rhs.shape}. Give a flat array, one number a constraint.")
        sides, first = (senses(sense, len(rhs)), softness(penalty, len(rhs))), self._writer.m
        with self._writing():
            self._writer.add_rhs(rhs + 0.0, *sides)
        return np.arange(first, self._writer.m)

    def _known(self, name: str, constraints: Any) -> Array:
        numbers = whole_array(name, constraints)
        if (unknown := (numbers < 0) | (numbers >= self._writer.m)).any():
            raise InputError(
                f"{name}: {numbers[unknown][0]} is none of the {self._writer.m} constraints so far. "
                "Call add_constraints first, and use the numbers that it returns."
            )
        return numbers

    def add_entries(
        self,
        constraints: ArrayLike,
        rows: ArrayLike,
        columns: ArrayLike,
        values: ArrayLike,
        *,
        block: ArrayLike | None = None,
    ) -> None:
        """Add the terms `value * X[row, column]` to the left-hand sides of constraints.

        The other arguments are those of `add_cost`, and all of them broadcast against each other.

        Args:
            constraints: The constraint of each term, as a number that `add_constraints` returned.
        """
        owners = self._known("constraints", constraints)
        low, high, values, owners = self._terms(rows, columns, values, block, constraints=owners)
        with self._writing():
            self._entries.append(owners, self._pack(low, high), values)
        self._changes_base_rows |= bool(self._base and (owners < self._base.m).any())

    def add_low_rank(
        self,
        vectors: ArrayLike,
        *,
        weights: ArrayLike = 1.0,
        constraint: ArrayLike | None = None,
        block: int | None = None,
    ) -> None:
        """Add the terms `weight * v' X v` to the objective or to constraints. Each term is stored as n numbers.

        Args:
            vectors: One vector of shape (n,), or k of them as an array of shape (n, k). The nonzero entries of each
                must lie within one block. An array on disk, such as one of h5py, Zarr, Dask, netCDF or `numpy.memmap`,
                is read once, a few chunks at a time. More than eight vectors of the objective are stored as one
                dense factor, in single precision if they come so.
            weights: A number of either sign, for all vectors or for each.
            constraint: The number of a constraint, for all vectors or for each. None stands for the objective.
            block: The number of a block. The vectors then have the length of that block, in place of n.
        """
        self._require_open()
        terms = TermVectors(vectors, block, self._structure, self._hermitian)
        owners = np.array(COST) if constraint is None else self._known("constraint", constraint)
        scales = real_array("weights", weights) * (self._sign if constraint is None else 1.0)
        for name, array in (("weights", scales), ("constraint", owners)):
            if array.shape not in ((), (1,), (terms.count,)):
                raise InputError(
                    f"{name}: has shape {array.shape}. Give one, or one for each of {terms.count} vectors."
                )
        owners, scales = (np.broadcast_to(array, terms.count).repeat(terms.times) for array in (owners, scales))
        is_factor = constraint is None and len(scales) > MAX_TERMS and terms.fills_most_rows
        with contextlib.closing(terms):
            terms.check(self._importer, by_rows=is_factor)
            with self._writing():
                if is_factor:
                    return self._writer.add_cost_factor(scales, terms.dtype, terms.bands())
                used, done = (scales != 0) & terms.nonzero, 0
                for band in terms.bands():
                    some = slice(done, done := done + len(band))
                    self._writer.add_lowrank(*select((owners[some], scales[some], band), used[some]))

    def _pack(self, rows: Array, columns: Array) -> Array:
        return rows.astype(np.int64, copy=False) << self._bits | columns

    def _unpack(self, keys: Array) -> tuple[Array, Array]:
        return keys >> self._bits, keys & (1 << self._bits) - 1

    def _write_cost(self) -> None:
        self._writer.add_cost_diagonal(finite_sums(self._diagonal))
        stream = self._base.cost() if self._base else ()
        if len(self._cost):
            old = ((self._pack(rows, columns), values) for rows, columns, values in stream)
            stream = ((*self._unpack(keys), values) for keys, values in summed_runs(merged(old, self._cost)))
        meter = Meter("storing the cost", None if self._base else len(self._cost), "entries")
        for records in stream:
            self._writer.add_cost(*records)
            meter.advance(len(records[0]))
        self._cost.close()

    def _summed(self, entries: Iterable[Records]) -> Iterator[Records]:
        """From (constraints, keys, values) in the order of the constraints, each position of each constraint once."""
        for part in whole_constraints(entries, self._importer):
            if isinstance(part, LongConstraint):
                for keys, values in summed_runs(part.entries):
                    yield np.full(len(keys), part.number), keys, values
                part.entries.close()
                continue
            if not is_ascending(*part[:2]):
                part = by_position(*part)
            yield from [part] if is_ascending(*part[:2]) and part[2].all() else summed_runs([part])

    def _constraint_entries(self) -> Iterator[Records]:
        old, new = self._base.entries() if self._base else (), iter(self._entries)
        if self._changes_base_rows:
            new = merged(((k, self._pack(np.minimum(i, j), np.maximum(i, j)), a) for k, i, j, a in old), new)
        else:
            yield from old
        for owners, keys, values in self._summed(new):
            yield owners, *self._unpack(keys), values

    def _write_constraints(self) -> None:
        meter = Meter("storing the constraints", None if self._base else len(self._entries), "entries")
        for records in self._constraint_entries():
            self._writer.add_entries(*records)
            meter.advance(len(records[0]))

    def finish(self) -> Problem:
        """Write the problem, unless that has been done, and return it. No terms can be added afterwards."""
        if self._problem is None:
            self._require_open()
            with self._writing():
                self._write_cost()
                self._write_constraints()
                self._importer.notes.update(source="builder", order=self._structure.n, constraints=self._writer.m)
                self._problem = self._importer.commit(
                    self._writer,
                    maximise=self._sign < 0,
                    offset=self._offset + 0.0,
                    blocks=(self._structure.sizes * (1 + self._hermitian)).tolist(),
                    hermitian=self._hermitian,
                )
            self._close()
        return self._problem
