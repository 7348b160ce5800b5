"""Writing a problem as an SDPA sparse file, and a solution in the form that CSDP writes."""

import contextlib
import importlib
import os
from collections.abc import Iterator
from typing import IO, Any

import numpy as np

from streamsdp._errors import InputError
from streamsdp._formats.text.write import text_rows
from streamsdp._general.triangles import Triangles, summed
from streamsdp._ingest.importer import Importer, Memory
from streamsdp._linalg.blocks import aligned_copy, row_products
from streamsdp._problem import Problem
from streamsdp._progress import Meter, log
from streamsdp._reduce.hermitian import real_rows
from streamsdp._runtime.session import Session
from streamsdp._solver.result import Result
from streamsdp._store.problem_writer import COST
from streamsdp._store.spool import BATCH_RECORDS, Records
from streamsdp._store.staging import require_distinct, staged_file
from streamsdp._types import Array, PathLike

#: The most entries that low-rank terms, or the blocks of a solution, are expanded to.
MAX_DENSE_ENTRIES = 50_000_000
_COMPRESSORS = {".gz": "gzip", ".bz2": "bz2", ".xz": "lzma"}


def _refuse_dense(entries: int, what: str, remedy: str) -> None:
    if entries > MAX_DENSE_ENTRIES:
        raise InputError(f"{what} {entries:,} entries as text; the limit is {MAX_DENSE_ENTRIES:,}. {remedy}")


@contextlib.contextmanager
def _output(path: PathLike, overwrite: bool, problem: Problem) -> Iterator[IO[bytes]]:
    """A file that appears whole or not at all, compressed if its name says so."""
    if container := problem._container:
        require_distinct(path, container.name)
    module = _COMPRESSORS.get(os.path.splitext(path)[1].lower())
    opener: Any = importlib.import_module(module).open if module else open
    with staged_file(path, overwrite) as draft, opener(draft, "wb") as file:
        yield file


def export(
    problem: Problem, path: PathLike, *, overwrite: bool = False, memory: Memory = None, scratch: PathLike | None = None
) -> None:
    """Write a problem in the sparse SDPA format, for other solvers.

    The file always states a maximisation. So its optimal value is that of the problem for a maximisation, and the
    negative of it for a minimisation. The format has no constant in the objective: a constant is left out, and is
    given in a comment in the file and in a logged warning. Low-rank terms are written out in full, and inequalities
    get slack variables in a last, diagonal block. A Hermitian problem is written in its real form, of twice the order,
    in which the indices 2u and 2u + 1 stand for the real and the imaginary part of row u of a factor.

    Args:
        problem: The problem to write.
        path: A name such as "problem.dat-s". If it ends in .gz, .bz2 or .xz, the file is compressed.
        overwrite: Whether an existing file may be replaced.
        memory: A limit on the memory for sorting the entries, as in `read`.
        scratch: The folder for the temporary files of that sort. By default, the system's.

    Raises:
        InputError: If the problem is matrix-free or a phase retrieval, has penalised constraints, or has low-rank
            terms that would come to more than 50 million entries.
        OutputError: If the file exists and `overwrite` is not set, or cannot be written.
    """
    data = Triangles(problem)
    dense = sum(data.count_pairs(np.flatnonzero(vector)) for _, _, vector in data.terms())
    _refuse_dense(dense, "problem: its low-rank terms would come to", "Share the store itself.")
    offset = data.stored.offset
    relation = "value" if problem.maximise else "-value"
    if offset:
        relation += f" + {-offset if problem.maximise else offset!r}"
        log.warning("%s: the SDPA format has no constant term; the objective is %s", path, relation)
    with _output(path, overwrite, problem) as file, Importer(memory=memory, scratch=scratch) as importer:
        comment = f'"Written by streamsdp. The original objective is {relation}, where value = max <F0, X>.'
        file.write(f"{comment}\n{problem.m}\n{len(data.sizes)}\n{' '.join(map(str, data.sizes))}\n".encode())
        for values, _ in data.sides():
            file.write(text_rows(values, end=b" "))
        file.write(b"\n")
        streams = [data.cost(), data.constraints()]
        if dense or data.slacks:
            streams = [summed(data, [*streams, data.slack_entries(), data.term_entries()], importer)]
        meter = Meter(f"writing {path}", unit="entries")
        for stream in streams:
            for owners, rows, columns, values in stream:
                file.write(data.lines(owners - COST, rows, columns, np.where(owners == COST, -values, values)))
                meter.advance(len(owners))


def _slack_values(data: Triangles, factor: Array) -> Array:
    """The value of each inequality's slack variable."""
    factor = aligned_copy(factor)
    measured = data.problem._oracle(Session()).measure(factor, factor)
    rhs, senses, _ = data.stored.sides()
    return np.maximum(senses * (measured - rhs), 0)[senses != 0]


def export_solution(
    problem: Problem,
    result: Result,
    path: PathLike,
    *,
    overwrite: bool = False,
    memory: Memory = None,
    scratch: PathLike | None = None,
) -> None:
    """Write a result as CSDP would write the solution of the file that `export` makes.

    The first line is CSDP's dual vector, which is `-result.y`. Lines `1 block i j value` follow for the upper
    triangle of `Z = C - A'y`, and lines `2 block i j value` for that of X. The path and the keyword arguments are
    those of `export`.

    Args:
        problem: The problem that was solved.
        result: Its result.

    Raises:
        InputError: If the result does not fit the problem, the problem is matrix-free, a phase retrieval or has
            penalised constraints, or the blocks of X have more than 50 million entries.
        OutputError: If the file exists and `overwrite` is not set, or cannot be written.
    """
    data = Triangles(problem)
    factor, y = np.asarray(result.factor), np.asarray(result.y, np.float64)
    if factor.ndim != 2 or len(factor) != problem.n or y.shape != (problem.m,):
        raise InputError(
            f"result: has a factor of shape {factor.shape} and y of shape {y.shape}, but the problem has "
            f"n = {problem.n} and m = {problem.m}. Pass the result of this problem."
        )
    if np.iscomplexobj(factor) and not problem.hermitian:
        raise InputError("result: has a complex factor, but the problem is real. Pass the result of this problem.")
    factor = real_rows(factor) if problem.hermitian else factor.astype(np.float64, copy=False)
    indices = np.arange(len(factor))
    _refuse_dense(data.count_pairs(indices), "result: X would come to", "Save the result, which holds a factor.")
    multipliers = np.append(-y, 1.0)  # The owner COST indexes the last.

    def shares(stream: Iterator[Records]) -> Iterator[Records]:
        for owners, rows, columns, values in stream:
            yield np.zeros_like(owners), rows, columns, multipliers[owners] * values

    with _output(path, overwrite, problem) as file, Importer(memory=memory, scratch=scratch) as importer:
        for start in range(0, len(y), BATCH_RECORDS):
            file.write(text_rows(-y[start : start + BATCH_RECORDS], end=b" "))
        file.write(b"\n")
        streams = (data.cost(), data.constraints(), data.slack_entries(), data.term_entries())
        for owners, rows, columns, values in summed(data, map(shares, streams), importer):
            file.write(data.lines(owners + 1, rows, columns, values))
        for rows, columns in data.pairs(indices):
            file.write(data.lines(np.full(len(rows), 2), rows, columns, row_products(factor, rows, columns)))
        if data.slacks:
            slacks = len(factor) + np.arange(data.slacks)
            file.write(data.lines(np.full(data.slacks, 2), slacks, slacks, _slack_values(data, factor)))
