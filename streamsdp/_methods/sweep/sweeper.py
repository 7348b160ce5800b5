"""Row sweeps over the stored C, for problems whose constraints fix the diagonal of X."""

import math
from typing import NamedTuple

import numpy as np

from streamsdp._kernels.rows import remove_radial
from streamsdp._linalg.blocks import aligned
from streamsdp._methods.sweep.kernels import ABANDONED, CLAIMS, PHASES, STRIDE, schedule, sweep_kernel
from streamsdp._problem.oracle import Oracle
from streamsdp._problem.pieces import PIECE_ENTRIES, Piece
from streamsdp._store.stream import frozen
from streamsdp._types import Array

# Threads meet a few times in each sweep of a piece, which pays from about this many entries each.
_ENTRIES_PER_THREAD = 12_000
# A meeting costs about as much as this many entries; and a schedule must save a fifth of the time.
_MEETING, _WORTHWHILE = 200, 0.8
# The least mean degree at which a piece may be swept as a dense one.
_DENSE_DEGREE = 64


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
    time = math.inf if used[-1] == PHASES - 1 else (work.max(axis=1).sum() + _MEETING * len(used)) / work.sum()
    counts = np.bincount(keys >> 40, minlength=PHASES * parts).reshape(PHASES, parts)[used]
    return _Plan(parts, np.argsort(keys, kind="stable").astype(np.int32), np.append(0, np.cumsum(counts)), False, time)


def _dense_plan(piece: Piece, offsets: Array, columns: Array, parts: int) -> _Plan:
    rows = piece.stop - piece.first
    bounds, inner = _part_bounds(rows, parts), np.count_nonzero((columns >= piece.first) & (columns < piece.stop))
    longest = np.diff(offsets[bounds]).max() * (1 - inner / len(columns))
    counts = np.vstack([np.diff(bounds), np.diag(np.diff(bounds))])
    order, tasks = np.tile(np.arange(rows, dtype=np.int32), 2), np.append(0, np.cumsum(counts))
    return _Plan(parts, order, tasks, True, (longest + inner + _MEETING * parts) / len(columns))


class Sweeper:
    """The passes that the `sweep` method needs. Its factor is scaled so that the longest row has norm 1."""

    def __init__(self, oracle: Oracle) -> None:
        assert oracle.fixed_diagonal is not None
        self._oracle, self._cost, self._fixed = oracle, oracle.stored.cost, oracle.fixed_diagonal
        radii = np.sqrt(self._fixed.values)
        self.scale = float(radii.max())
        self.radii = radii[:1] / self.scale if radii.min() == self.scale else radii / self.scale
        self._unit = 1 / (oracle.stored.cost_radius or 1.0)
        self._pieces = self._cost.pieces(1, 4 * PIECE_ENTRIES)
        with oracle.data_pass():
            self._plans = [self._plan(piece) for piece in self._pieces]

    def _plan(self, piece: Piece) -> _Plan:
        offsets, columns, _ = self._cost.matrix(piece, self._cost.buffers[0])
        parts = max(1, min(self._oracle.session.team.size, len(columns) // _ENTRIES_PER_THREAD))
        dense = len(columns) >= _DENSE_DEGREE * (piece.stop - piece.first)
        planners = (_coloured_plan, _dense_plan) if dense else (_coloured_plan,)
        while parts > 1:
            plan = min((planner(piece, offsets, columns, parts) for planner in planners), key=lambda plan: plan.time)
            if plan.time <= _WORTHWHILE:
                return plan
            parts //= 2
        return _coloured_plan(piece, offsets, columns, 1)

    def sweep(self, R: Array, omega: float, count: int) -> Array:
        """Sweep R in place `count` times. For each: the decrease it would have made unrelaxed, and that of <C, X>."""
        if len(self._pieces) == 1:  # All sweeps in one call of the kernel.
            return self._run(R, omega, count)
        return np.concatenate([self._run(R, omega, 1) for _ in range(count)])

    def _run(self, R: Array, omega: float, count: int) -> Array:
        """Each thread goes through all pieces, and reads its own part of each while the others may still work."""
        plans, alone = self._plans, len(self._pieces) == 1
        workers = max(plan.parts for plan in plans)
        gains, counters = np.zeros((count, workers, 2)), np.zeros(CLAIMS + workers * STRIDE, np.int64)
        dense_rows = max(plan.dense * len(plan.order) // 2 for plan in plans)
        state = (R, self.radii, aligned(dense_rows, R.shape[1], R.dtype))

        def work(worker: int) -> None:
            earlier = 0
            for piece, (parts, order, tasks, dense, _) in zip(self._pieces, plans, strict=True):
                if worker < parts and not counters[ABANDONED]:
                    matrix = whole or self._part(piece, worker, parts)
                    kernel, plan = sweep_kernel(R.shape[1], R.dtype.name, dense), (order, tasks, parts, earlier)
                    kernel(piece.first, matrix, plan, state, self._unit, omega, gains, counters, worker, alone)
                earlier += len(tasks) - 1

        with self._oracle.data_pass(count=count):
            whole = self._part(self._pieces[0], 0, 1) if alone else None
            self._oracle.session.team.run(work, workers, abandon=lambda: counters.put(ABANDONED, 1))
        return np.asarray(gains.sum(axis=1) * (1, 2 * self.scale**2 / self._unit))

    def _part(self, piece: Piece, part: int, parts: int) -> tuple[Array, Array, Array, int]:
        """The offsets of the whole piece, the entries of this part, and where those start."""
        offsets = self._cost.offsets[piece.first : piece.stop + 1]
        start, end = offsets[_part_bounds(piece.stop - piece.first, parts)[part : part + 2]].tolist()
        return offsets, *self._cost.entries(start, end, self._cost.buffers[part]), start

    def multipliers(self, factor: Array) -> tuple[Array, float, Array]:
        """For a feasible factor: y with diag(Z(y) X) = 0, the objective, and factor' Z(y) factor."""
        diagonal = np.empty(len(factor))

        def visit(rows: slice, product: Array) -> Array:
            remove_radial(factor[rows], self._fixed.values[rows], product, diagonal[rows])
            return factor[rows].T @ product

        with self._oracle.data_pass():
            # The diagonal of C cancels in Z(y), and would only add rounding errors.
            compressed = self._cost.reduce_product(factor, frozen(np.zeros(1)), visit)
        diagonal += self._cost.diagonal
        y = diagonal[self._fixed.rows] / self._fixed.coefficients
        return y, float(diagonal @ self._fixed.values) + self._oracle.offset, compressed
