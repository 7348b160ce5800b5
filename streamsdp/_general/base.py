"""A stored problem as the sorted streams from which it was written, so that a changed copy needs no sort."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from streamsdp._errors import InputError
from streamsdp._formats.chunked import Cursor
from streamsdp._ingest.importer import Importer
from streamsdp._problem import ANCESTORS, Problem, StoredProblem
from streamsdp._store.problem_writer import FACTOR, FACTOR_WEIGHTS, ProblemWriter
from streamsdp._store.sharing import share_chunks
from streamsdp._store.spool import BATCH_RECORDS, Records
from streamsdp._types import Array


def require_base(base: Any, blocks: Any, maximise: bool, hermitian: bool) -> StoredProblem:
    """`base`, if it can be added to, and the other arguments of `Builder` agree with it."""
    if not isinstance(base, StoredProblem):
        cause = "has no stored entries" if isinstance(base, Problem) else f"is a {type(base).__name__}"
        raise InputError(f"base: {cause}. Pass a problem from `open`, `read`, `sdp`, `Builder` or a model.")
    for name, differs in (
        ("blocks", blocks is not None and np.ravel(blocks).tolist() != list(base.blocks)),
        ("maximise", maximise and not base.maximise),
        ("hermitian", hermitian and not base.hermitian),
    ):
        if differs:
            raise InputError(f"{name}: differs from that of the base, which cannot be changed. Leave it out.")
    return base


def _counts(total: int, step: int = BATCH_RECORDS) -> Iterator[int]:
    return (min(step, total - start) for start in range(0, total, step))


class Base:
    """Creating it copies the right-hand sides and the low-rank terms. The entries are left to be merged."""

    def __init__(self, problem: StoredProblem, importer: Importer, writer: ProblemWriter) -> None:
        self._container, self.m = problem._container, problem.m
        container = self._container
        if not container.in_memory:
            importer.spare(container.name)
        container.admit(importer.budget, importer.scratch)
        share_chunks(writer._writer, container)
        importer.notes[ANCESTORS] = problem._lineage
        for sides in self._batches("constraints", ("rhs", "sense", "softness")):
            writer.add_rhs(*sides)
        for terms in self._batches("lowrank", ("owners", "weights", "vectors"), max(1, BATCH_RECORDS // writer.n)):
            writer.add_lowrank(*terms)
        for number in range(len(container.names(FACTOR))):
            factor = container[f"{FACTOR}{number}"]
            writer.add_cost_factor(container[f"{FACTOR_WEIGHTS}{number}"].load(), factor.dtype, factor.chunks())

    def _batches(self, group: str, names: tuple[str, ...], step: int = BATCH_RECORDS) -> Iterator[Records]:
        cursors = [Cursor(self._container[f"{group}/{name}"].chunks()) for name in names]
        for count in _counts(len(self._container[f"{group}/{names[0]}"]), step):
            yield tuple(cursor.take(count) for cursor in cursors)

    def _owned(self, group: str, names: tuple[str, ...], count: int) -> Iterator[Records]:
        """The entries of a group, after the one of `count` rows or constraints that each belongs to."""
        cursors, first = [Cursor(self._container[f"{group}/{name}"].chunks()) for name in names], 0
        offsets = Cursor(self._container[name].chunks()) if (name := f"{group}/offsets") in self._container else None
        bounds = offsets.take(1) if offsets else np.zeros(1, np.int64)
        for size in _counts(count):
            bounds = np.append(bounds[-1], offsets.take(size) if offsets else first + 1 + np.arange(size))
            for start in range(bounds[0], bounds[-1], BATCH_RECORDS):
                stop = min(start + BATCH_RECORDS, int(bounds[-1]))
                low, high = bounds.searchsorted(start, "right") - 1, bounds.searchsorted(stop)
                lengths = np.diff(bounds[low : high + 1].clip(start, stop))
                yield (
                    first + np.repeat(np.arange(low, high), lengths),
                    *(cursor.take(stop - start) for cursor in cursors),
                )
            first += size

    def diagonal(self) -> Array:
        return self._container["cost/diagonal"].load()

    def cost(self) -> Iterator[Records]:
        """(rows, columns, values) of C off its diagonal."""
        return self._owned("cost", ("columns", "values"), self._container.attributes["n"])

    def entries(self) -> Iterator[Records]:
        """(constraints, rows, columns, values)."""
        return self._owned("constraints", ("rows", "columns", "values"), self.m)
