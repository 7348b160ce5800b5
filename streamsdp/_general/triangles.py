"""A stored problem read back as the entries of its matrices, in the blocks and the form that SDPA has."""

from collections.abc import Iterable, Iterator

import numpy as np

from streamsdp._errors import InputError
from streamsdp._formats.text.write import text_rows
from streamsdp._ingest.importer import Importer
from streamsdp._ingest.repeats import summed_runs
from streamsdp._problem import Problem, StoredProblem
from streamsdp._store.container import StoredArray
from streamsdp._store.problem_writer import COST
from streamsdp._store.spool import BATCH_RECORDS, Records, index_batches, select
from streamsdp._types import Array


def batches_of(array: StoredArray) -> Iterator[Array]:
    for chunk in array.chunks():
        for start in range(0, len(chunk), BATCH_RECORDS):
            yield chunk[start : start + BATCH_RECORDS]


class _Cursor:
    """Reads an array from front to back, in pieces of any length."""

    def __init__(self, array: StoredArray) -> None:
        self._chunks, self._held = array.chunks(), np.empty(0, array.dtype)

    def take(self, count: int) -> Array:
        while len(self._held) < count:
            self._held = np.concatenate([self._held, next(self._chunks)])
        taken, self._held = self._held[:count], self._held[count:]
        return taken


def _owners(offsets: StoredArray | None, count: int) -> Iterator[Array]:
    """The row or constraint of each of `count` entries. Without offsets, each has one entry."""
    if offsets is None:
        yield from index_batches(count)
        return
    done, passed = 0, 0
    for ends in batches_of(offsets):
        for start in range(done, ends[-1], BATCH_RECORDS):
            yield (passed - 1 + ends.searchsorted(np.arange(start, min(start + BATCH_RECORDS, ends[-1])), "right"))
        done, passed = int(ends[-1]), passed + len(ends)


class Triangles:
    """A stored problem as the upper triangles of C and of the A_k, with the block of each index."""

    def __init__(self, problem: Problem) -> None:
        if not isinstance(problem, StoredProblem):
            raise InputError("problem: has no stored entries, so it cannot be exported. Pass a stored problem.")
        self.problem, self.arrays = problem, problem._container
        if any(chunk.any() for chunk in self.arrays["constraints/softness"].chunks()):
            raise InputError(
                "problem: has rows with a quadratic penalty, which the SDPA format cannot express. "
                "Share the store itself, or export a model with exact constraints."
            )
        self.slacks = sum(int(np.count_nonzero(chunk)) for chunk in self.arrays["constraints/sense"].chunks())
        self.sizes = np.array([*problem.blocks, *[-self.slacks] * bool(self.slacks)])
        self.starts = np.concatenate([[0], np.cumsum(np.abs(self.sizes))])

    def cost(self) -> Iterator[Records]:
        """(owners, rows, columns, matrix entries) of the sparse part of C."""
        start = 0
        for diagonal in batches_of(self.arrays["cost/diagonal"]):
            indices = np.arange(start, start := start + len(diagonal))
            yield np.full(len(diagonal), COST), indices, indices, diagonal
        columns, values = (_Cursor(self.arrays[f"cost/{name}"]) for name in ("columns", "values"))
        for rows in _owners(self.arrays["cost/offsets"], len(self.arrays["cost/columns"])):
            records = np.full(len(rows), COST), rows, columns.take(len(rows)), values.take(len(rows))
            yield select(records, records[1] < records[2])

    def constraints(self) -> Iterator[Records]:
        cursors = [_Cursor(self.arrays[f"constraints/{name}"]) for name in ("rows", "columns", "values")]
        offsets = next((self.arrays[name] for name in self.arrays.names("constraints/offsets")), None)
        for owners in _owners(offsets, len(self.arrays["constraints/rows"])):
            i, j, values = (cursor.take(len(owners)) for cursor in cursors)
            yield owners, np.minimum(i, j), np.maximum(i, j), np.where(i == j, values, values / 2)

    def slack_entries(self) -> Iterator[Records]:
        """A row <A, X> >= b becomes <A, X> - s = b, and a row <= gets + s."""
        start, index = 0, self.problem.n
        for senses in batches_of(self.arrays["constraints/sense"]) if self.slacks else ():
            used = np.flatnonzero(senses)
            indices = np.arange(index, index := index + len(used))
            yield start + used, indices, indices, -senses[used].astype(np.float64)
            start += len(senses)

    def terms(self) -> Iterator[tuple[int, float, Array]]:
        owners, weights = (_Cursor(self.arrays[f"lowrank/{name}"]) for name in ("owners", "weights"))
        for chunk in self.arrays["lowrank/vectors"].chunks():
            yield from zip(owners.take(len(chunk)).tolist(), weights.take(len(chunk)).tolist(), chunk, strict=True)

    def block_of(self, indices: Array) -> Array:
        return self.starts.searchsorted(indices, "right") - 1

    def pairs(self, indices: Array) -> Iterator[tuple[Array, Array]]:
        """The pairs i <= j of these ascending indices that lie within the blocks."""
        blocks = self.block_of(indices)
        lengths = np.where(self.sizes[blocks] < 0, 1, blocks.searchsorted(blocks, "right") - np.arange(len(blocks)))
        ends = np.cumsum(lengths)
        for start in range(0, int(lengths.sum()), BATCH_RECORDS):
            positions = np.arange(start, min(start + BATCH_RECORDS, ends[-1]))
            first = ends.searchsorted(positions, "right")
            yield indices[first], indices[first + positions - (ends - lengths)[first]]

    def count_pairs(self, indices: Array) -> int:
        blocks, counts = np.unique(self.block_of(indices), return_counts=True)
        return int(np.where(self.sizes[blocks] < 0, counts, counts * (counts + 1) // 2).sum())

    def term_entries(self) -> Iterator[Records]:
        for owner, weight, vector in self.terms():
            for rows, columns in self.pairs(np.flatnonzero(vector)):
                yield np.full(len(rows), owner), rows, columns, weight * vector[rows] * vector[columns]

    def lines(self, matrices: Array, rows: Array, columns: Array, values: Array) -> bytes:
        """The lines `matrix block row column value`. X is zero outside its blocks, so entries there go."""
        blocks = self.block_of(rows)
        ends = np.where(self.sizes[blocks] < 0, rows + 1, self.starts[blocks + 1])
        if not (keep := (values != 0) & (columns < ends)).all():
            matrices, blocks, rows, columns, values = select((matrices, blocks, rows, columns, values), keep)
        shift = 1 - self.starts[blocks]
        return text_rows(matrices, blocks + 1, rows + shift, columns + shift, values)


def summed(data: Triangles, streams: Iterable[Iterator[Records]], importer: Importer) -> Iterator[Records]:
    """The entries of all streams, by matrix and position; those at one position are added up."""
    order = int(data.starts[-1])
    by_position, by_owner = importer.sorter(np.int64, np.float64), importer.sorter(np.int64, np.float64)
    for stream in streams:
        for owners, rows, columns, values in stream:
            by_position.append(rows.astype(np.int64) * order + columns, owners - COST, values)
    for positions, matrices, values in by_position:
        by_owner.append(matrices, positions, values)
    by_position.close()
    for matrices, positions, values in summed_runs(by_owner):
        yield matrices + COST, *np.divmod(positions, order), values
