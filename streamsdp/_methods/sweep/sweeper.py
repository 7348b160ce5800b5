"""Sweeps over a symmetric matrix that is streamed by rows: how threads share them, whatever the rule for a row."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from streamsdp._data.arrangement import Arrangement, Stage
from streamsdp._data.cost_rows import CostRows
from streamsdp._data.pieces import Piece
from streamsdp._linalg.blocks import aligned
from streamsdp._methods.sweep.kernels import ABANDONED, BALANCED, CLAIMS, PHASES, SPHERE, STRIDE, schedule, sweep_kernel
from streamsdp._methods.sweep.tuning import SWEEP
from streamsdp._operators.oracle import Oracle
from streamsdp._types import Array


class _Plan(NamedTuple):
    """How threads share a piece: its rows in order, and where each task starts in that order."""

    parts: int
    order: Array
    tasks: Array
    dense: bool
    #: The expected time, over that on one thread.
    time: float


def _part_bounds(rows: int, parts: int) -> Array:
    return np.minimum(np.arange(parts + 1) * -(-rows // parts), rows)


def _coloured_plan(piece: Piece, offsets: Array, columns: Array, parts: int) -> _Plan:
    keys = schedule(piece.first, offsets, columns, parts)
    work = np.bincount(keys >> 40, np.diff(offsets) + 4, PHASES * parts).reshape(PHASES, parts)
    used = np.flatnonzero(work.any(axis=1))
    time = math.inf if used[-1] == PHASES - 1 else (work.max(axis=1).sum() + SWEEP.meeting * len(used)) / work.sum()
    counts = np.bincount(keys >> 40, minlength=PHASES * parts).reshape(PHASES, parts)[used]
    return _Plan(parts, np.argsort(keys, kind="stable").astype(np.int32), np.append(0, np.cumsum(counts)), False, time)


def _dense_plan(piece: Piece, offsets: Array, columns: Array, parts: int) -> _Plan:
    rows = piece.stop - piece.first
    bounds, inner = _part_bounds(rows, parts), np.count_nonzero((columns >= piece.first) & (columns < piece.stop))
    longest = np.diff(offsets[bounds]).max() * (1 - inner / len(columns))
    counts = np.vstack([np.diff(bounds), np.diag(np.diff(bounds))])
    order, tasks = np.tile(np.arange(rows, dtype=np.int32), 2), np.append(0, np.cumsum(counts))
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

    def __init__(self, oracle: Oracle, rows: CostRows | Arrangement, rule: int) -> None:
        self.arranged = rows if isinstance(rows, Arrangement) else Arrangement(rows, oracle.session.group)
        self._oracle, self.rows, self._rule = oracle, self.arranged.cost, rule
        with oracle.session.data_pass():
            self._plans = [
                [(piece, self._plan(piece)) for piece in self._pieces(stage)] for stage in self.arranged.stages
            ]
        plans = [plan for stage in self._plans for _, plan in stage]
        #: These two are the same on every process.
        self.workers = int(oracle.session.group.largest(max((plan.parts for plan in plans), default=1)))
        self.weight = oracle.session.group.largest(self.rows.weight)
        self._alone = len(plans) == 1 and oracle.session.group.size == 1
        self._dense_rows = max((plan.dense * len(plan.order) // 2 for plan in plans), default=0)

    def _pieces(self, stage: Stage) -> list[Piece]:
        limit = self.rows.limit
        if self._oracle.session.team.size > 1 and self._is_dense(self.rows.weight, len(self.rows.rows)):
            limit = max(self.rows.weight // SWEEP.dense_pieces, SWEEP.dense_pieces * SWEEP.entries_per_thread)
        return self.arranged.pieces(stage, 1, limit)

    def _is_dense(self, entries: int, rows: int) -> bool:
        # The dense plan searches the columns of a row, which a new numbering leaves unsorted.
        return (
            self._rule in (SPHERE, BALANCED) and self.arranged.indices is None and entries >= SWEEP.dense_degree * rows
        )

    def _plan(self, piece: Piece) -> _Plan:
        offsets, columns, _ = self.rows.matrix(piece, self.rows.buffers[0])
        parts = max(1, min(self._oracle.session.team.size, len(columns) // SWEEP.entries_per_thread))
        dense = self._is_dense(len(columns), piece.stop - piece.first)
        planners = (_coloured_plan, _dense_plan) if dense else (_coloured_plan,)
        while parts > 1:
            plan = min((planner(piece, offsets, columns, parts) for planner in planners), key=lambda plan: plan.time)
            if plan.time <= SWEEP.worthwhile:
                return plan
            parts //= 2
        return _coloured_plan(piece, offsets, columns, 1)

    def sweep(
        self,
        R: Array,
        terms: RowData,
        numbers: tuple[float, float],
        count: int,
        noise: Array | None = None,
        values: Array | None = None,
    ) -> Array:
        """Sweep R in place `count` times; returns the kernel's two gains for each. `values` replace the matrix's."""
        alone, workers, group = self._alone, self.workers, self._oracle.session.group
        if count > 1 and not alone:  # Only for one piece do all sweeps fit in one call of the kernel.
            return np.concatenate([self.sweep(R, terms, numbers, 1, noise, values) for _ in range(count)])
        gains = np.zeros((count, workers, 2))
        spare = aligned(self._dense_rows, R.shape[1], R.dtype) if noise is None else noise
        operands = ((R[: self.arranged.size], spare), tuple(terms), numbers)

        def work(plans: list[tuple[Piece, _Plan]], counters: Array, worker: int) -> None:
            """Each thread goes through all pieces, and reads its own part of each while the others may still work."""
            earlier = 0
            for piece, (parts, order, tasks, dense, _) in plans:
                if worker < parts and not counters[ABANDONED]:
                    matrix, plan = whole or self._part(piece, worker, parts, values), (order, tasks, parts, earlier)
                    kernel = sweep_kernel(self._rule, R.shape[1], R.dtype.name, dense)
                    kernel(piece.first, matrix, plan, *operands, gains, counters, worker, alone)
                earlier += len(tasks) - 1

        with self._oracle.session.data_pass(gains, count=count):
            whole = self._part(self._plans[0][0][0], 0, 1, values) if alone else None
            for stage, plans in zip(self.arranged.stages, self._plans, strict=True):
                counters = np.zeros(CLAIMS + workers * STRIDE, np.int64)
                with group.together():
                    self._oracle.session.team.run(
                        partial(work, plans, counters), workers, abandon=partial(counters.put, ABANDONED, 1)
                    )
                self.arranged.exchange(R, [stage])
        return np.asarray(gains.sum(axis=1))

    def _part(self, piece: Piece, part: int, parts: int, values: Array | None) -> tuple[Array, Array, Array, int]:
        """The offsets of the whole piece, the entries of this part, and where those start."""
        offsets, buffers = self.rows.offsets[piece.first : piece.stop + 1], self.rows.buffers[part]
        start, end = offsets[_part_bounds(piece.stop - piece.first, parts)[part : part + 2]].tolist()
        if values is None:
            return offsets, *self.rows.read(start, end, buffers), start
        return offsets, self.rows.stream.get("cost/columns", start, end, buffers), values[start:end], start
