"""Writing any problem to a store, a batch at a time."""

import contextlib
import math
from collections.abc import Iterator, Sequence
from types import TracebackType
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from streamsdp._errors import InputError
from streamsdp._general.blocks import BlockStructure
from streamsdp._ingest.arguments import broadcast, real_array, senses, softness, whole_array
from streamsdp._ingest.importer import Importer, Memory
from streamsdp._ingest.repeats import finite_sums, summed_runs
from streamsdp._problem.problem import Problem
from streamsdp._progress import Meter
from streamsdp._store.problem_writer import COST
from streamsdp._store.spool import BATCH_RECORDS
from streamsdp._types import Array, PathLike


class Builder:
    """Writes a problem of any size, in batches that may come in any order, within a memory budget.

        minimise <C, X> + offset + penalties   subject to   <A_k, X> (=, <=, >=) b_k,   X psd

    C and each A_k are sums of terms `value * X[row, column]` and `weight * v' X v`. Terms add up, and
    X[i, j] is X[j, i]: pass both triangles of a symmetric matrix, or one triangle with its off-diagonal
    values doubled. Indices count from 0. A batch that is refused adds nothing.

    Use it in a `with` block. The problem is written when the block ends, or by `finish`, which returns it.
    After an exception nothing is left behind.

    Args:
        blocks: The order of X, or the sizes of its blocks; a negative size marks a diagonal block.
        maximise: Maximise <C, X> + offset - penalties instead.
        offset: A constant in the objective.
        store: Where to write the problem, ending in `.zarr` or `.h5`. Without it the problem is kept in
            memory, or in scratch space if it is large.
        overwrite: Whether an existing store may be replaced.
        memory: A limit on the resident memory of the process, such as "2GB".
        scratch: The folder for temporary files; by default the system's.
    """

    def __init__(
        self,
        blocks: int | Sequence[int],
        *,
        maximise: bool = False,
        offset: float = 0.0,
        store: PathLike | None = None,
        overwrite: bool = False,
        memory: Memory = None,
        scratch: PathLike | None = None,
    ) -> None:
        self._structure = BlockStructure(blocks)
        if not isinstance(maximise, bool | np.bool_):
            raise InputError(f"maximise: {maximise!r} is not allowed. Give True or False.")
        if not isinstance(offset, int | float | np.integer | np.floating) or not math.isfinite(offset):
            raise InputError(f"offset: {offset!r} is not allowed. Give a finite real number.")
        self._sign, self._offset = -1.0 if maximise else 1.0, float(offset)
        n = self._structure.n
        self._bits = n.bit_length()
        self._problem: Problem | None = None
        self._open = True
        with contextlib.ExitStack() as stack:
            self._importer = stack.enter_context(Importer(store, overwrite, memory, scratch))
            self._importer.admit("blocks", n, 32)
            self._writer = self._importer.writer(n)
            self._cost, self._entries = self._importer.sorter(np.float64), self._importer.sorter(np.int64, np.float64)
            self._diagonal = np.zeros(n)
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
            "values": real_array("values", values),
        }
        named |= more if block is None else more | {"block": whole_array("block", block)}
        flat = broadcast(named)
        rows, columns = self._structure.place(flat["rows"], flat["columns"], flat.get("block"))
        return [np.minimum(rows, columns), np.maximum(rows, columns), flat["values"], *map(flat.get, more)]  # type: ignore[list-item]

    def add_cost(
        self, rows: ArrayLike, columns: ArrayLike, values: ArrayLike, *, block: ArrayLike | None = None
    ) -> None:
        """Add the terms `value * X[row, column]` to the objective.

        The arguments broadcast against each other. With `block`, the number of a block for all terms or
        for each, rows and columns count within that block; else within the whole of X.
        """
        low, high, values = self._terms(rows, columns, values, block)
        off = low != high
        with self._writing(), np.errstate(over="ignore", invalid="ignore"):
            np.add.at(self._diagonal, low[~off], self._sign * values[~off])
            low, high, halves = low[off], high[off], 0.5 * self._sign * values[off]
            self._cost.append(low << self._bits | high, halves)
            self._cost.append(high << self._bits | low, halves)

    def add_constraints(self, b: ArrayLike, *, sense: str | ArrayLike = "=", penalty: ArrayLike | None = None) -> Array:
        """Add a constraint for each right-hand side, and return their numbers, which are their places in y.

        Their left-hand sides are zero until `add_entries` or `add_low_rank` gives them terms.

        Args:
            b: The right-hand sides.
            sense: "=", "<=" or ">=", for all or for each.
            penalty: A weight w > 0, for all or for each. The constraint is then not enforced, but costs
                w / 2 times its squared violation. Infinity, or None, leaves it hard.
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
        """Add the terms `value * X[row, column]` to the left-hand sides of these constraints.

        The arguments broadcast against each other, and `block` is as in `add_cost`.
        """
        owners = self._known("constraints", constraints)
        low, high, values, owners = self._terms(rows, columns, values, block, constraints=owners)
        with self._writing():
            self._entries.append(low << self._bits | high, owners, values)

    def add_low_rank(
        self,
        vectors: ArrayLike,
        *,
        weights: ArrayLike = 1.0,
        constraint: ArrayLike | None = None,
        block: int | None = None,
    ) -> None:
        """Add the terms `weight * v' X v` to the objective, or to constraints. Each is stored as n numbers.

        Args:
            vectors: One vector, or several as the columns of a matrix. Each must lie within one block.
            weights: Of either sign; one for all vectors, or one for each.
            constraint: The number of a constraint, for all vectors or for each; None for the objective.
            block: The number of a block, whose size is then the length of the vectors.
        """
        self._require_open()
        terms, start = self._structure.place_vectors(real_array("vectors", vectors), block)
        owners = np.array(COST) if constraint is None else self._known("constraint", constraint)
        scales = real_array("weights", weights) * (self._sign if constraint is None else 1.0)
        for name, array in (("weights", scales), ("constraint", owners)):
            if array.shape not in ((), (1,), (len(terms),)):
                raise InputError(f"{name}: has shape {array.shape}. Give one, or one for each of {len(terms)} vectors.")
        owners, scales = np.broadcast_to(owners, len(terms)), np.broadcast_to(scales, len(terms))
        n, used = self._structure.n, np.flatnonzero((scales != 0) & terms.any(axis=1))
        step = max(1, BATCH_RECORDS // n)
        with self._writing():
            for some in np.split(used, range(step, len(used), step)):
                padded = np.pad(terms[some], ((0, 0), (start, n - start - terms.shape[1])))
                self._writer.add_lowrank(owners[some], scales[some], padded)

    def _unpack(self, keys: Array) -> tuple[Array, Array]:
        return keys >> self._bits, keys & (1 << self._bits) - 1

    def _write_cost(self) -> None:
        self._writer.add_cost_diagonal(finite_sums(self._diagonal))
        meter = Meter("storing the cost", len(self._cost), "entries")
        for keys, values in summed_runs(self._cost):
            self._writer.add_cost(*self._unpack(keys), values)
            meter.advance(len(keys))
        self._cost.close()

    def _write_constraints(self) -> None:
        # A constraint and a position do not fit in one key; but the second sort keeps the order of the first.
        by_constraint = self._importer.sorter(np.int64, np.float64)
        meter = Meter("storing the constraints", 2 * len(self._entries), "steps")
        for keys, owners, values in self._entries:
            by_constraint.append(owners, keys, values)
            meter.advance(len(keys))
        self._entries.close()
        for owners, keys, values in summed_runs(by_constraint):
            self._writer.add_entries(owners, *self._unpack(keys), values)
            meter.advance(len(keys))

    def finish(self) -> Problem:
        """Write the problem, unless that has been done, and return it."""
        if self._problem is None:
            self._require_open()
            with self._writing():
                self._write_cost()
                self._write_constraints()
                self._importer.notes.update(source="builder", order=self._structure.n, constraints=self._writer.m)
                self._problem = self._importer.commit(
                    self._writer,
                    maximise=self._sign < 0,
                    offset=self._sign * self._offset + 0.0,
                    blocks=self._structure.sizes.tolist(),
                )
            self._close()
        return self._problem
