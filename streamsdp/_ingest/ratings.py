"""The observed entries of a matrix, each once, in the order of the input."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from streamsdp._errors import InputError
from streamsdp._formats.triplets import ReadOptions, Triplets
from streamsdp._ingest.arguments import whole_number
from streamsdp._ingest.importer import Importer
from streamsdp._ingest.indexed import Indexed, write_labels
from streamsdp._ingest.repeats import group_starts, merged_values, whole_groups
from streamsdp._progress import Meter
from streamsdp._store.problem_writer import ProblemWriter
from streamsdp._store.sort import Sorter
from streamsdp._store.spool import Records
from streamsdp._types import Array


class Ratings:
    """Yields (row indices, column indices, values), each entry once, in the input's order.

    It can be iterated any number of times while its importer is open. A merged entry keeps its first position.
    """

    def __init__(self, triplets: Triplets, importer: Importer) -> None:
        self._input = Indexed(triplets, importer, square=False, spooled=True)
        self.shape = self._input.shape
        self.row_labels, self.column_labels = self._input.labels
        #: The number of distinct entries.
        self.count = 0
        self._merged: Sorter | None = None
        if self._has_repeats(importer):
            self._merged = self._merge(importer)
            self._input.close()
            importer.count("repeats_merged", self.count - len(self._merged))
            self.count = len(self._merged)
        importer.notes.update(shape=list(self.shape), entries=self.count)

    def _keys(self) -> Iterator[tuple[Array, Array]]:
        return ((rows * self.shape[1] + columns, values) for rows, columns, values in self._input)

    def _has_repeats(self, importer: Importer) -> bool:
        last, ascending = -1, True
        for keys, _ in self._keys():
            ascending = ascending and keys[0] > last and bool((keys[1:] > keys[:-1]).all())
            last, self.count = keys[-1], self.count + len(keys)
        if ascending:
            return False
        sorter, meter = importer.sorter(), Meter("looking for repeats", 2 * self.count, "steps")
        for keys, _ in self._keys():
            sorter.append(keys)
            meter.advance(len(keys))
        last, found = -1, False
        for (keys,) in sorter:
            if found := bool(keys[0] == last or (keys[1:] == keys[:-1]).any()):
                break
            last = keys[-1]
            meter.advance(len(keys))
        sorter.close()
        return found

    def _merge(self, importer: Importer) -> Sorter:
        by_key, by_position = importer.sorter(np.float64, np.int64), importer.sorter(np.int64, np.float64)
        meter = Meter("merging repeats", 2 * self.count, "steps")
        for keys, values in self._keys():
            by_key.append(keys, values, np.arange(len(by_key), len(by_key) + len(keys)))
            meter.advance(len(keys))
        for keys, values, positions in whole_groups(by_key):
            starts = group_starts(keys)
            merged = merged_values(values, starts, importer.duplicates, keys, self._conflict)
            by_position.append(positions[starts], keys[starts], np.array(merged))
            meter.advance(len(keys))
        by_key.close()
        return by_position

    def _conflict(self, key: int) -> InputError:
        return self._input.conflict(*divmod(key, self.shape[1]))

    def __iter__(self) -> Iterator[Records]:
        if self._merged is None:
            return iter(self._input)
        return ((*np.divmod(keys, self.shape[1]), values) for _, keys, values in self._merged)

    @property
    def parameters(self) -> dict[str, Any]:
        """What a problem's parameters record of the matrix."""
        return {"shape": list(self.shape)} | self._input.parameters

    def write_labels(self, writer: ProblemWriter) -> None:
        write_labels(writer, "row_labels", self.row_labels)
        write_labels(writer, "column_labels", self.column_labels)


def rating_triplets(data: Any, shape: tuple[int, int] | None, importer: Importer) -> Triplets:
    """The entries in the arguments `data` and `shape` of `completion`."""
    from streamsdp._formats.arrays import from_object

    if shape is not None:
        if not isinstance(shape, tuple | list | np.ndarray) or len(shape) != 2:
            raise InputError(f"shape: {shape!r} is not a pair. Give (rows, columns).")
        shape = (whole_number("shape", shape[0], 1), whole_number("shape", shape[1], 1))
    return from_object("data", data, ReadOptions(graph=False, reserve=importer.reserve), shape)
