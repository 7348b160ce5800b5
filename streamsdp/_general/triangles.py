"""A stored problem read back as the entries of its matrices, in the blocks and the form that SDPA has."""

from collections.abc import Iterable, Iterator

import numpy as np

from streamsdp._data.stored import StoredData
from streamsdp._errors import InputError
from streamsdp._formats.text.write import text_rows
from streamsdp._ingest.importer import Importer
from streamsdp._ingest.repeats import summed_runs
from streamsdp._problem import Problem, StoredProblem
from streamsdp._runtime.session import Session
from streamsdp._store.problem_writer import COST
from streamsdp._store.spool import BATCH_RECORDS, Records, select
from streamsdp._types import Array


def _short(records: Records) -> Iterator[Records]:
    """In batches that are few enough to be held as text."""
    return (tuple(part[at : at + BATCH_RECORDS] for part in records) for at in range(0, len(records[0]), BATCH_RECORDS))


class Triangles:
    """A stored problem as the upper triangles of C and of the A_k, with the block of each index."""

    def __init__(self, problem: Problem) -> None:
        if not isinstance(problem, StoredProblem):
            raise InputError("problem: has no stored entries, so it cannot be exported. Pass a stored problem.")
        problem = problem._real_form()
        self.problem, self.stored = problem, StoredData(problem._container, Session(cache_bytes=0))
        if any(sides.softness.any() for _, sides in self.stored.side_batches()):
            raise InputError(
                "problem: has rows with a quadratic penalty, which the SDPA format cannot express. "
                "Share the store itself, or export a model with exact constraints."
            )
        self.slacks = sum(int(np.count_nonzero(sense)) for _, sense in self.sides())
        self.sizes = np.array([*problem.blocks, *[-self.slacks] * bool(self.slacks)])
        self.starts = np.concatenate([[0], np.cumsum(np.abs(self.sizes))])

    def sides(self) -> Iterator[Records]:
        """b and the senses."""
        for place, (rhs, sense, _) in self.stored.side_batches():
            yield from _short(tuple(np.broadcast_to(side, place.stop - place.start) for side in (rhs, sense)))

    def cost(self) -> Iterator[Records]:
        """(owners, rows, columns, matrix entries) of the sparse part of C."""
        for i, j, values in (some for piece in self.stored.cost.triplets() for some in _short(piece)):
            yield select((np.full(len(i), COST), i, j, values), i <= j)

    def constraints(self) -> Iterator[Records]:
        for owners, i, j, values in (some for piece in self.stored.entries() for some in _short(piece)):
            yield owners, np.minimum(i, j), np.maximum(i, j), np.where(i == j, values, values / 2)

    def slack_entries(self) -> Iterator[Records]:
        """A row <A, X> >= b becomes <A, X> - s = b, and a row <= gets + s."""
        start, index = 0, self.problem.n
        for _, senses in self.sides() if self.slacks else ():
            used = np.flatnonzero(senses)
            indices = np.arange(index, index := index + len(used))
            yield start + used, indices, indices, -senses[used].astype(np.float64)
            start += len(senses)

    def terms(self) -> Iterator[tuple[int, float, Array]]:
        for terms in self.stored.all_terms:
            for place, vectors in terms.batches():
                yield from zip(terms.owners[place].tolist(), terms.weights[place].tolist(), vectors, strict=True)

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
