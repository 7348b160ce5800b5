"""Observed entries of a matrix, and their exact completion by the least nuclear norm."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from streamsdp._errors import InputError
from streamsdp._formats.pairs import Pairs, Request, ones
from streamsdp._models.arguments import whole_number
from streamsdp._models.indexed import Indexed, write_labels
from streamsdp._models.job import Job, Memory
from streamsdp._models.repeats import group_starts, merged_values, whole_groups
from streamsdp._problem.problem import Problem, StoredProblem
from streamsdp._progress import Meter
from streamsdp._store.problem_writer import ProblemWriter
from streamsdp._store.sort import Sorter
from streamsdp._store.spool import Records
from streamsdp._types import Array, PathLike


class Ratings:
    """Yields (row indices, column indices, values), each entry once, in the input's order.

    It can be iterated any number of times while its job is open. A merged entry keeps its first position.
    """

    def __init__(self, pairs: Pairs, job: Job) -> None:
        self._input = Indexed(pairs, job, square=False, spooled=True)
        self.shape = self._input.shape
        self.row_labels, self.column_labels = self._input.labels
        #: The number of distinct entries.
        self.count = 0
        self._merged: Sorter | None = None
        if self._has_repeats(job):
            self._merged = self._merge(job)
            self._input.close()
            job.count("repeats_merged", self.count - len(self._merged))
            self.count = len(self._merged)
        job.notes.update(shape=list(self.shape), entries=self.count)

    def _keys(self) -> Iterator[tuple[Array, Array]]:
        return ((rows * self.shape[1] + columns, values) for rows, columns, values in self._input)

    def _has_repeats(self, job: Job) -> bool:
        last, ascending = -1, True
        for keys, _ in self._keys():
            ascending = ascending and keys[0] > last and bool((keys[1:] > keys[:-1]).all())
            last, self.count = keys[-1], self.count + len(keys)
        if ascending:
            return False
        sorter, meter = job.sorter(), Meter("looking for repeats", 2 * self.count, "steps")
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

    def _merge(self, job: Job) -> Sorter:
        by_key, by_position = job.sorter(np.float64, np.int64), job.sorter(np.int64, np.float64)
        meter = Meter("merging repeats", 2 * self.count, "steps")
        for keys, values in self._keys():
            by_key.append(keys, values, np.arange(len(by_key), len(by_key) + len(keys)))
            meter.advance(len(keys))
        for keys, values, positions in whole_groups(by_key):
            starts = group_starts(keys)
            merged = merged_values(values, starts, job.duplicates, keys, self._conflict)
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


def rating_pairs(data: Any, shape: tuple[int, int] | None, job: Job) -> Pairs:
    """The pairs in the arguments `data` and `shape` of `completion`."""
    from streamsdp._formats.arrays import from_object

    if shape is not None:
        if not isinstance(shape, tuple | list | np.ndarray) or len(shape) != 2:
            raise InputError(f"shape: {shape!r} is not a pair. Give (rows, columns).")
        shape = (whole_number("shape", shape[0], 1), whole_number("shape", shape[1], 1))
    return from_object("data", data, Request(graph=False, reserve=job.reserve), shape, job.duplicates)


def write_completion(writer: ProblemWriter, n1: int, entries: Iterable[Records], count: int) -> None:
    """C = I, and X[i, n1 + j] = value for each entry."""
    writer.add_cost_diagonal(ones(writer.n))
    meter = Meter("storing", count, "entries")
    for rows, columns, values in entries:
        writer.add_entries(np.arange(writer.m, writer.m + len(rows)), rows, columns + n1, 1.0)
        writer.add_rhs(values)
        meter.advance(len(rows))


def build_completion(pairs: Pairs, job: Job) -> StoredProblem:
    ratings = Ratings(pairs, job)
    writer = job.writer(sum(ratings.shape))
    write_completion(writer, ratings.shape[0], ratings, ratings.count)
    ratings.write_labels(writer)
    return job.commit(writer, model="completion", parameters=ratings.parameters)


def completion(
    data: Any,
    *,
    shape: tuple[int, int] | None = None,
    duplicates: str | None = None,
    store: PathLike | None = None,
    overwrite: bool = False,
    memory: Memory = None,
    scratch: PathLike | None = None,
) -> Problem:
    """Exact completion of an n1 x n2 matrix: minimise tr X subject to X[i, n1 + j] = M[i, j] where observed.

    The value is twice the least nuclear norm. The constraints, and so `y`, keep the order of the input.

    Args:
        data: A SciPy sparse matrix, whose stored entries are the observed ones; a dense array with NaN, or
            a masked array; a pandas frame of user, item and rating; or a tuple `(rows, columns, values)`
            of arrays with indices from 0. Zarr and h5py arrays are read in batches.
        shape: (n1, n2), where the last rows or columns are unobserved. With it, a frame holds indices,
            not ids.
        duplicates: An entry given again with the same value is one entry. Other repeats are refused unless
            this is "first", "last", "sum", "mean", "min" or "max".
        store: Where to write the problem, ending in `.zarr` or `.h5`. Without it the problem is kept in
            memory, or in scratch space if it is large.
        overwrite: Whether an existing store may be replaced.
        memory: A limit on the resident memory of the process, such as "2GB".
        scratch: The folder for temporary files; by default the system's.

    Raises:
        InputError: If the data have a wrong shape, an index out of range, or values that are not real
            and finite.
    """
    with Job(duplicates=duplicates, store=store, overwrite=overwrite, memory=memory, scratch=scratch) as job:
        return build_completion(rating_pairs(data, shape, job), job)
