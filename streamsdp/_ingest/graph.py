"""A graph as a sorted adjacency matrix, whatever the order and the repeats of its input."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

from streamsdp._formats.ahead import ahead
from streamsdp._formats.triplets import Triplets, ones
from streamsdp._ingest.importer import Importer
from streamsdp._ingest.indexed import Indexed, write_labels
from streamsdp._ingest.repeats import group_starts, merged_values, whole_groups
from streamsdp._problem import StoredProblem
from streamsdp._progress import Meter, log
from streamsdp._store.problem_writer import ProblemWriter
from streamsdp._store.spool import BATCH_RECORDS, Records, is_constant
from streamsdp._types import Array

#: Loops at this share of the vertices suggest a QUBO. A sparse one has as few linear terms as it has others in a row.
_MANY_LOOPS = 0.02
#: A solve holds a multiplier for each edge, and two more in the order of the rows.
_SOLVE_BYTES_PER_EDGE = 24


def _interleaved(first: Array, second: Array) -> Array:
    both = np.empty(2 * len(first), first.dtype)
    both[::2], both[1::2] = first, second
    return both


class SortedGraph:
    """Yields the adjacency matrix as sorted (rows, columns, weights), without loops or repeats.

    With `upper`, only the upper triangle, and all weights are 1.
    """

    def __init__(self, triplets: Triplets, importer: Importer, upper: bool = False) -> None:
        self._importer, self._upper = importer, upper
        self._input = Indexed(triplets, importer, square=True, ordered=False)
        self.n, self.labels = self._input.shape[0], self._input.labels[0]
        self._bits = self.n.bit_length()
        # Where both directions are required, a key's lowest bit tells which of them a record came from.
        self._sided = int(triplets.mirrored and importer.duplicates is None)
        self._sorter = importer.sorter(np.float64)
        self._records = self._edges = weighted_loops = 0
        for rows, columns, weights in self._input:
            if (loops := rows == columns).any():
                importer.count("self_loops_dropped", loops.sum())
                weighted_loops += int((weights[loops] != 1).sum())
                rows, columns, weights = rows[~loops], columns[~loops], weights[~loops]
            if len(rows):
                self._add(rows, columns, weights)
        self._input.close()
        if triplets.unit == "line" and weighted_loops >= max(_MANY_LOOPS * self.n, 2):
            message = "%s: its %d weighted self-loops are dropped. If they are linear terms, pass --model qubo"
            log.warning(message, triplets.name, weighted_loops)

    def _add(self, rows: Array, columns: Array, weights: Array) -> None:
        self._records += len(rows)
        forward, backward = rows << self._bits | columns, columns << self._bits | rows
        if self._sided:
            forward, backward = forward << 1, backward << 1 | 1
        if self._upper:
            self._sorter.append(np.minimum(forward, backward), ones(len(rows)))
        elif is_constant(weights):
            self._sorter.append(_interleaved(forward, backward), np.broadcast_to(weights[0], 2 * len(rows)))
        else:
            self._sorter.append(_interleaved(forward, backward), _interleaved(weights, weights))

    def _pair(self, key: Any) -> tuple[int, int]:
        return divmod(int(key), 1 << self._bits)

    def _merged(self, tagged: Array, weights: Array) -> Records:
        keys = tagged >> 1 if self._sided else tagged
        if self._sided or (keys[1:] == keys[:-1]).any():
            starts = group_starts(keys)
            if self._sided:
                lone = tagged[starts] == tagged[np.append(starts[1:], len(keys)) - 1]
                if lone.any():
                    raise self._input.one_sided(*self._pair(keys[starts[lone.argmax()]]))
            policy = "first" if self._upper else self._importer.duplicates
            weights = merged_values(weights, starts, policy, keys, lambda key: self._input.conflict(*self._pair(key)))
            keys = keys[starts]
        return keys >> self._bits, keys & (1 << self._bits) - 1, weights

    def __iter__(self) -> Iterator[Records]:
        meter, entries = Meter("sorting and storing", len(self._sorter), "entries"), 0
        for keys, weights in ahead(whole_groups(self._sorter, self._sided)):
            merged = self._merged(keys, weights)
            entries += len(merged[0])
            meter.advance(len(keys))
            yield merged
        self._sorter.close()
        self._edges = entries if self._upper else entries // 2

    def complement(self) -> Iterator[Records]:
        """In place of an upper triangle, the pairs i < j that it lacks. They are counted off row by row."""
        n, importer = self.n, self._importer
        pairs, name = n * (n - 1) // 2, self._input.triplets.name
        least = max(pairs - self._records // (1 + self._sided), 0)
        task = f"{name}: its complement, with {least:,} edges or more,"
        importer.budget.require(_SOLVE_BYTES_PER_EDGE * least, task, ", or leave out --complement")
        importer.reserve(8 * n, task)
        firsts = np.arange(n) * (2 * n - 1 - np.arange(n)) // 2
        taken = (firsts[rows] + (columns - rows - 1) for rows, columns, _ in self if len(rows))
        meter, done = Meter("storing the complement", pairs, "pairs"), 0
        for edges in itertools.chain(taken, [np.array([pairs])]):
            for start in range(done, done := int(edges[-1]) + 1, BATCH_RECORDS):
                stop = min(start + BATCH_RECORDS, done)
                absent = np.ones(stop - start, bool)
                absent[edges[slice(*edges.searchsorted([start, stop]))] - start] = False
                meter.advance(len(absent))
                if len(places := start + np.flatnonzero(absent)):
                    rows = firsts.searchsorted(places, "right") - 1
                    yield rows, places - firsts[rows] + rows + 1, ones(len(rows))
        importer.notes["edges_of_complement"] = pairs - self._edges

    def commit(self, writer: ProblemWriter, model: str, **attributes: Any) -> StoredProblem:
        triplets, importer = self._input.triplets, self._importer
        repeats = self._records - self._edges * (1 + triplets.mirrored)
        if triplets.doubt and importer.duplicates is None and not repeats:
            raise triplets.doubt
        importer.notes.update(vertices=self.n, edges=self._edges)
        importer.count("repeats_merged", max(repeats, 0))
        importer.count("one_sided_edges_completed", max(-repeats, 0))
        write_labels(writer, "labels", self.labels)
        parameters = {"edges": self._edges} | self._input.parameters
        return importer.commit(writer, model=model, parameters=parameters, **attributes)
