"""Sweeps over a symmetric matrix that is streamed by rows: how threads share them, whatever the rule for a row."""

import contextlib
import math
from functools import partial
from typing import NamedTuple

import numpy as np

from streamsdp._data.arrangement import Arrangement, Stage
from streamsdp._data.cost_rows import CostRows
from streamsdp._data.pieces import Piece
from streamsdp._linalg.blocks import aligned
from streamsdp._methods.sweep.general.incidence import Incidence
from streamsdp._methods.sweep.kernels import (
    ABANDONED,
    BALANCED,
    CLAIMS,
    MAX_PARTS,
    PHASES,
    SPHERE,
    STRIDE,
    schedule,
    sweep_kernel,
)
from streamsdp._methods.sweep.low_rank import LowRankCost
from streamsdp._methods.sweep.tuning import SWEEP
from streamsdp._operators.oracle import Oracle
from streamsdp._store.spool import starts_of
from streamsdp._store.stream import frozen
from streamsdp._types import Array


class _Plan(NamedTuple):
    """How threads share a piece: its rows in order, and where each task starts in that order."""

    parts: int
    order: Array
    tasks: Array
    dense: bool
    #: The expected time, over that on one thread.
    time: float


_NO_OWNERS = frozen(np.zeros(0, np.int32))


def _part_bounds(rows: int, parts: int) -> Array:
    return np.minimum(np.arange(parts + 1) * -(-rows // parts), rows)


def _coloured_plan(keys: Array, weights: Array, parts: int) -> _Plan:
    work = np.bincount(keys >> 40, weights, PHASES * parts).reshape(PHASES, parts)
    used = np.flatnonzero(work.any(axis=1))
    time = math.inf if used[-1] == PHASES - 1 else (work.max(axis=1).sum() + SWEEP.meeting * len(used)) / work.sum()
    counts = np.bincount(keys >> 40, minlength=PHASES * parts).reshape(PHASES, parts)[used]
    return _Plan(parts, np.argsort(keys, kind="stable").astype(np.int32), starts_of(counts), False, time)


def _dense_plan(piece: Piece, offsets: Array, columns: Array, parts: int) -> _Plan:
    rows = piece.stop - piece.first
    bounds, inner = _part_bounds(rows, parts), np.count_nonzero((columns >= piece.first) & (columns < piece.stop))
    longest = np.diff(offsets[bounds]).max() * (1 - inner / len(columns))
    counts = np.vstack([np.diff(bounds), np.diag(np.diff(bounds))])
    order, tasks = np.tile(np.arange(rows, dtype=np.int32), 2), starts_of(counts)
    return _Plan(parts, order, tasks, True, (longest + inner + SWEEP.meeting * parts) / len(columns))


class RowData(NamedTuple):
    """What a rule gives the kernel beside the matrix. Its own docstring says what they mean."""

    #: A number for each row, or one for all.
    by_row: Array
    vectors: Array
    #: Rows of the width and type of R.
    shared: Array


class Sweeper:
    """Blocks are in the numbering of the arrangement. Bare rows are taken as they come."""

    def __init__(
        self, oracle: Oracle, rows: CostRows | Arrangement, rule: int, low_rank: LowRankCost | None = None
    ) -> None:
        self.arranged = rows if isinstance(rows, Arrangement) else Arrangement(rows, oracle.session.group)
        self._oracle, self.rows, self._rule, self._low_rank = oracle, self.arranged.cost, rule, low_rank
        self._grouped = self.rows if isinstance(self.rows, Incidence) else None
        #: What a row costs beside its entries, in entries.
        self._row_weight = 4 + (low_rank.terms if low_rank else 0)
        marks = np.zeros(1 + oracle.m * bool(self._grouped and oracle.session.team.size > 1), np.int64)
        with oracle.session.data_pass():
            self._plans = [
                [(piece, self._plan(piece, marks)) for piece in self._pieces(stage)] for stage in self.arranged.stages
            ]
        plans = [plan for stage in self._plans for _, plan in stage]
        #: These two are the same on every process.
        self.workers = int(oracle.session.group.largest(max((plan.parts for plan in plans), default=1)))
        self.weight = oracle.session.group.largest(self.rows.weight + (low_rank.terms * oracle.n if low_rank else 0))
        self._alone = len(plans) == 1 and oracle.session.group.size == 1 and not low_rank
        self._dense_rows = max((plan.dense * len(plan.order) // 2 for plan in plans), default=0)

    def _pieces(self, stage: Stage) -> list[Piece]:
        limit, threaded = self.rows.limit, self._oracle.session.team.size > 1
        if threaded and self._is_dense(self.rows.weight, len(self.rows.rows)):
            limit = max(self.rows.weight // SWEEP.dense_pieces, SWEEP.dense_pieces * SWEEP.entries_per_thread)
        pieces = self.arranged.pieces(stage, 1, limit)
        if not self._low_rank:
            return pieces
        most, offsets = self._low_rank.piece_rows(len(self.rows.rows), threaded), self.rows.offsets
        runs = ((at, min(at + most, each.stop)) for each in pieces for at in range(each.first, each.stop, most))
        return [Piece(first, stop, int(offsets[first]), int(offsets[stop])) for first, stop in runs]

    def _is_dense(self, entries: int, rows: int) -> bool:
        # The dense plan searches the columns of a row, which a new numbering leaves unsorted.
        plain = self._rule in (SPHERE, BALANCED) and self.arranged.indices is None and not self._low_rank
        return plain and entries >= SWEEP.dense_degree * rows

    def _plan(self, piece: Piece, marks: Array) -> _Plan:
        offsets, columns, _, owners, _ = self._part(piece, 0, 1, None)
        rows = piece.stop - piece.first
        work = len(columns) + rows * (self._row_weight - 4)
        parts = max(1, min(self._oracle.session.team.size, work // SWEEP.entries_per_thread, MAX_PARTS))
        columns = frozen(self._grouped.groups.of_row.take(columns, mode="clip")) if self._grouped else columns

        def coloured(parts: int) -> _Plan:
            keys = schedule(piece.first, offsets, columns, parts, owners if parts > 1 else _NO_OWNERS, marks)
            return _coloured_plan(keys, np.diff(offsets) + self._row_weight, parts)

        while parts > 1:
            dense = [_dense_plan(piece, offsets, columns, parts)] if self._is_dense(len(columns), rows) else []
            if (plan := min([coloured(parts), *dense], key=lambda plan: plan.time)).time <= SWEEP.worthwhile:
                return plan
            parts //= 2
        return coloured(1)

    def sweep(
        self,
        R: Array,
        terms: tuple[Array, ...],
        numbers: tuple[float, float],
        count: int,
        noise: Array | None = None,
        values: Array | None = None,
    ) -> Array:
        """Sweep R in place `count` times; returns the kernel's two gains for each. `values` replace the matrix's."""
        alone, workers, group, low_rank = self._alone, self.workers, self._oracle.session.group, self._low_rank
        if count > 1 and not alone:  # Only for one piece do all sweeps fit in one call of the kernel.
            return np.concatenate([self.sweep(R, terms, numbers, 1, noise, values) for _ in range(count)])
        gains = np.zeros((count, workers, 2))
        spare = aligned(self._dense_rows, R.shape[1], R.dtype) if noise is None else noise
        operands = ((R[: self.rows.n], spare), tuple(terms), numbers)

        def work(plans: list[tuple[Piece, _Plan]], counters: Array, worker: int) -> None:
            """Each thread goes through all pieces, and reads its own part of each while the others may still work."""
            earlier = 0
            for piece, (parts, order, tasks, dense, _) in plans:
                if worker < parts and not counters[ABANDONED]:
                    matrix, plan = whole or self._part(piece, worker, parts, values), (order, tasks, parts, earlier)
                    factor = low_rank.operands(self._rows_of(piece, worker, parts), worker) if low_rank else None
                    kernel = sweep_kernel(self._rule, R.shape[1], R.dtype.name, dense, bool(low_rank))
                    kernel(piece.first, matrix, factor, plan, *operands, gains, counters, worker, alone)
                earlier += len(tasks) - 1

        def run(plans: list[tuple[Piece, _Plan]]) -> None:
            counters = np.zeros(CLAIMS + workers * STRIDE, np.int64)
            abandon = partial(counters.put, ABANDONED, 1)
            self._oracle.session.team.run(partial(work, plans, counters), workers, abandon=abandon)

        with self._oracle.session.data_pass(gains, count=count):
            whole = self._part(self._plans[0][0][0], 0, 1, values) if alone else None
            for stage, plans in zip(self.arranged.stages, self._plans, strict=True):
                with group.together():
                    for some in [[each] for each in plans] if low_rank else [plans]:
                        with low_rank.shared(some[0][1].parts, R.dtype) if low_rank else contextlib.nullcontext():
                            run(some)
                self.arranged.exchange(R, [stage])
        return np.asarray(gains.sum(axis=1))

    def _rows_of(self, piece: Piece, part: int, parts: int) -> slice:
        """The rows of R that this part moves."""
        ends = piece.first + _part_bounds(piece.stop - piece.first, parts)[part : part + 2]
        return slice(*(self._grouped.groups.firsts[ends] if self._grouped else ends).tolist())

    def _part(
        self, piece: Piece, part: int, parts: int, values: Array | None
    ) -> tuple[Array, Array, Array, Array, int]:
        """The offsets of the whole piece, the entries of this part with any owners, and where those start."""
        offsets, buffers = self.rows.offsets[piece.first : piece.stop + 1], self.rows.buffers[part]
        start, end = offsets[_part_bounds(piece.stop - piece.first, parts)[part : part + 2]].tolist()
        get = partial(self.rows.stream.get, start=start, stop=end, buffers=buffers)
        owners = get("cost/owners") if self._grouped else _NO_OWNERS
        return offsets, get("cost/columns"), get("cost/values") if values is None else values[start:end], owners, start
