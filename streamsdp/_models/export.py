"""Writing a problem as an SDPA sparse file, and a solution in the form that CSDP writes."""

import contextlib
import importlib
import os
from collections.abc import Iterable, Iterator
from typing import IO, Any, Protocol

import numpy as np

from streamsdp._errors import InputError
from streamsdp._formats.write import text_rows
from streamsdp._models.job import Job
from streamsdp._models.repeats import group_starts, whole_groups
from streamsdp._problem.problem import Problem, StoredProblem
from streamsdp._progress import Meter, log
from streamsdp._store.container import StoredArray
from streamsdp._store.problem_writer import COST
from streamsdp._store.spool import BATCH_RECORDS, Records, select
from streamsdp._store.staging import staged_file
from streamsdp._types import Array, PathLike

#: The most entries that low-rank terms, or the blocks of a solution, are expanded to.
MAX_DENSE_ENTRIES = 50_000_000
_COMPRESSORS = {".gz": "gzip", ".bz2": "bz2", ".xz": "lzma"}


class Solution(Protocol):
    @property
    def factor(self) -> Array: ...
    @property
    def y(self) -> Array: ...


def _batches(array: StoredArray) -> Iterator[Array]:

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
        for start in range(0, count, BATCH_RECORDS):
            yield np.arange(start, min(start + BATCH_RECORDS, count))
        return
    done, passed = 0, 0
    for ends in _batches(offsets):
        for start in range(done, ends[-1], BATCH_RECORDS):
            yield (passed - 1 + ends.searchsorted(np.arange(start, min(start + BATCH_RECORDS, ends[-1])), "right"))
        done, passed = int(ends[-1]), passed + len(ends)


class _Data:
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
        for diagonal in _batches(self.arrays["cost/diagonal"]):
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
        for senses in _batches(self.arrays["constraints/sense"]) if self.slacks else ():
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


def _refuse_dense(entries: int, what: str, remedy: str) -> None:
    if entries > MAX_DENSE_ENTRIES:
        raise InputError(f"{what} {entries:,} entries as text; the limit is {MAX_DENSE_ENTRIES:,}. {remedy}")


def _summed(data: _Data, streams: Iterable[Iterator[Records]], job: Job) -> Iterator[Records]:
    """The entries of all streams, by matrix and position; those at one position are added up."""
    order = int(data.starts[-1])
    by_position, by_owner = job.sorter(np.int64, np.float64), job.sorter(np.int64, np.float64)
    for stream in streams:
        for owners, rows, columns, values in stream:
            by_position.append(rows.astype(np.int64) * order + columns, owners - COST, values)
    for positions, matrices, values in by_position:
        by_owner.append(matrices, positions, values)
    by_position.close()

    def numbered() -> Iterator[Records]:
        """With one key for each distinct matrix and position, which together may not fit in 64 bits."""
        key, last = 0, (-1, -1)
        for matrices, positions, values in by_owner:
            new = (np.diff(matrices, prepend=last[0]) != 0) | (np.diff(positions, prepend=last[1]) != 0)
            keys = key + np.cumsum(new)
            key, last = keys[-1], (matrices[-1], positions[-1])
            yield keys, matrices, positions, values

    for keys, matrices, positions, values in whole_groups(numbered()):
        starts = group_starts(keys)
        yield matrices[starts] + COST, *np.divmod(positions[starts], order), np.add.reduceat(values, starts)


@contextlib.contextmanager
def _output(path: PathLike, overwrite: bool) -> Iterator[IO[bytes]]:
    """A file that appears whole or not at all, compressed if its name says so."""
    module = _COMPRESSORS.get(os.path.splitext(path)[1].lower())
    opener: Any = importlib.import_module(module).open if module else open
    with staged_file(path, overwrite) as draft, opener(draft, "wb") as file:
        yield file


def export(problem: Problem, path: PathLike, *, overwrite: bool = False) -> None:
    """Write a problem as an SDPA sparse file (`.dat-s`, perhaps followed by `.gz`, `.bz2` or `.xz`).

    The file always states a maximisation, of <F0, X> with F0 = -C. For a maximisation its optimal value is
    the problem's, and for a minimisation the negative of it. The format has no room for a constant in the
    objective: it is left out, and a comment in the file and a warning give it. Low-rank terms are written
    out in full, and inequalities get slack variables in a last, diagonal block.

    Raises:
        InputError: If the problem is matrix-free, has penalty rows, or has low-rank terms that would come
            to more than 50 million entries.
        OutputError: If the file exists and `overwrite` is not set, or cannot be written.
    """
    data = _Data(problem)
    dense = sum(data.count_pairs(np.flatnonzero(vector)) for _, _, vector in data.terms())
    _refuse_dense(dense, "problem: its low-rank terms would come to", "Share the store itself.")
    offset = data.arrays.attributes["offset"]
    relation = "value" if problem.maximise else "-value"
    if offset:
        relation += f" + {-offset if problem.maximise else offset!r}"
        log.warning("%s: the SDPA format has no constant term; the objective is %s", path, relation)
    with _output(path, overwrite) as file, Job() as job:
        comment = f'"Written by streamsdp. The original objective is {relation}, where value = max <F0, X>.'
        file.write(f"{comment}\n{problem.m}\n{len(data.sizes)}\n{' '.join(map(str, data.sizes))}\n".encode())
        for values in _batches(data.arrays["constraints/rhs"]):
            file.write(text_rows(values, end=b" "))
        file.write(b"\n")
        streams = [data.cost(), data.constraints()]
        if dense or data.slacks:
            streams = [_summed(data, [*streams, data.slack_entries(), data.term_entries()], job)]
        meter = Meter(f"writing {path}", unit="entries")
        for stream in streams:
            for owners, rows, columns, values in stream:
                file.write(data.lines(owners - COST, rows, columns, np.where(owners == COST, -values, values)))
                meter.advance(len(owners))


def _products(factor: Array, rows: Array, columns: Array) -> Array:
    step = max(1, 8 * BATCH_RECORDS // max(1, factor.shape[1]))
    parts = (slice(start, start + step) for start in range(0, len(rows) + 1, step))
    return np.concatenate([np.einsum("ij,ij->i", factor[rows[part]], factor[columns[part]]) for part in parts])


def _slack_values(data: _Data, factor: Array) -> Array:
    """The value of each inequality's slack variable."""
    excess = -data.arrays["constraints/rhs"].load()
    for owners, rows, columns, values in data.constraints():
        np.add.at(excess, owners, np.where(rows == columns, 1, 2) * values * _products(factor, rows, columns))
    for owner, weight, vector in data.terms():
        if owner != COST:
            excess[owner] += weight * np.square(vector @ factor).sum()
    senses = data.arrays["constraints/sense"].load()
    return np.maximum(senses * excess, 0)[senses != 0]


def export_solution(problem: Problem, result: Solution, path: PathLike, *, overwrite: bool = False) -> None:
    """Write a result as CSDP writes the solution of the file that `export` makes.

    The first line is CSDP's dual vector, which is `-result.y`. Lines `1 block i j value` follow for the
    upper triangle of Z = C - A'y, and lines `2 block i j value` for that of X.

    Raises:
        InputError: If the result does not fit the problem, the problem is matrix-free or has penalty rows,
            or the blocks of X have more than 50 million entries.
        OutputError: If the file exists and `overwrite` is not set, or cannot be written.
    """
    data = _Data(problem)
    factor, y = np.asarray(result.factor, np.float64), np.asarray(result.y, np.float64)
    if factor.ndim != 2 or len(factor) != problem.n or y.shape != (problem.m,):
        raise InputError(
            f"result: has a factor of shape {factor.shape} and y of shape {y.shape}, but the problem has "
            f"n = {problem.n} and m = {problem.m}. Pass the result of this problem."
        )
    indices = np.arange(problem.n)
    _refuse_dense(data.count_pairs(indices), "result: X would come to", "Save the result, which holds a factor.")
    multipliers = np.append(-y, 1.0)  # The owner COST indexes the last.

    def shares(stream: Iterator[Records]) -> Iterator[Records]:
        for owners, rows, columns, values in stream:
            yield np.zeros_like(owners), rows, columns, multipliers[owners] * values

    with _output(path, overwrite) as file, Job() as job:
        for start in range(0, len(y), BATCH_RECORDS):
            file.write(text_rows(-y[start : start + BATCH_RECORDS], end=b" "))
        file.write(b"\n")
        streams = (data.cost(), data.constraints(), data.slack_entries(), data.term_entries())
        for owners, rows, columns, values in _summed(data, map(shares, streams), job):
            file.write(data.lines(owners + 1, rows, columns, values))
        for rows, columns in data.pairs(indices):
            file.write(data.lines(np.full(len(rows), 2), rows, columns, _products(factor, rows, columns)))
        if data.slacks:
            slacks = problem.n + np.arange(data.slacks)
            file.write(data.lines(np.full(data.slacks, 2), slacks, slacks, _slack_values(data, factor)))
