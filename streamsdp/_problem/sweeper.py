"""Row sweeps over the stored C, for problems whose constraints fix the diagonal of X."""

import functools
from collections.abc import Callable, Iterator

import numpy as np

from streamsdp._kernels.rows import remove_radial
from streamsdp._kernels.sweep import PHASES, STRIDE, schedule, sweep_kernel
from streamsdp._problem.pieces import PIECE_ENTRIES, Piece
from streamsdp._problem.streamed import StreamedOracle
from streamsdp._store.stream import frozen
from streamsdp._types import Array

# Threads meet a few times in each sweep of a piece, which pays from about this many entries each.
_ENTRIES_PER_THREAD = 12_000


class Sweeper:
    """The passes that the `sweep` method needs. Its factor is scaled so that the longest row has norm 1."""

    def __init__(self, oracle: StreamedOracle) -> None:
        assert oracle.fixed_diagonal is not None
        self._oracle, self._cost, self._fixed = oracle, oracle.cost_rows, oracle.fixed_diagonal
        radii = np.sqrt(self._fixed.values)
        self.scale = float(radii.max())
        self.radii = radii[:1] / self.scale if radii.min() == self.scale else radii / self.scale
        self._unit = 1 / (oracle.cost_radius or 1.0)
        self._pieces = self._cost.pieces(1, 4 * PIECE_ENTRIES)
        with oracle.data_pass():
            self._plans = [self._plan(piece) for piece in self._pieces]

    def _plan(self, piece: Piece) -> tuple[int, tuple[Array, Array]]:
        """The number of parts, the rows in order, and where each task starts."""
        offsets, columns, _ = self._cost.matrix(piece, self._cost.buffers[0])
        parts = max(1, min(self._oracle.session.team.size, len(columns) // _ENTRIES_PER_THREAD))
        while True:
            keys = schedule(piece.first, offsets, columns, parts)
            work = np.bincount(keys >> 40, np.diff(offsets) + 4, PHASES * parts).reshape(PHASES, parts)
            used = work.any(axis=1)
            # Dense graphs leave few rows independent. A meeting of the threads costs about 200 entries.
            if parts == 1 or work.max(axis=1).sum() + 200 * used.sum() < 0.8 * work.sum():
                break
            parts //= 2
        counts = np.bincount(keys >> 40, minlength=PHASES * parts).reshape(PHASES, parts)[used]
        tasks = np.concatenate([[0], np.cumsum(counts)])
        return parts, (np.argsort(keys, kind="stable").astype(np.int32), tasks)

    def sweep(self, R: Array, omega: float, count: int) -> Array:
        """Sweep R in place `count` times. Returns the decrease that each sweep would have made unrelaxed."""
        if len(self._pieces) == 1:
            with self._oracle.data_pass(count=count):
                return self._sweep_piece(0, self._read(0), R, omega, count)
        gains = np.zeros(count)
        for sweep in range(count):
            with self._oracle.data_pass():
                for index, matrix in enumerate(self._matrices()):
                    gains[sweep] += self._sweep_piece(index, matrix, R, omega, 1)[0]
        return gains

    def _read(self, index: int) -> tuple[Array, Array, Array]:
        return self._cost.matrix(self._pieces[index], self._cost.buffers[index % 2])

    def _matrices(self) -> Iterator[tuple[Array, Array, Array]]:
        """The pieces in order. A thread that the sweep leaves idle reads the next one meanwhile."""
        team, matrix = self._oracle.session.team, self._read(0)
        for index in range(1, len(self._pieces)):
            upcoming: Callable[[], tuple[Array, Array, Array]] = functools.partial(self._read, index)
            if self._cost.stream.streams and self._plans[index - 1][0] < team.size:
                upcoming = team.background(upcoming)
            yield matrix
            matrix = upcoming()
        yield matrix

    def _sweep_piece(self, index: int, matrix: tuple[Array, ...], R: Array, omega: float, count: int) -> Array:
        parts, plan = self._plans[index]
        kernel = sweep_kernel(R.shape[1], R.dtype.name)
        gains, counters = np.zeros((count, parts)), np.zeros((parts + 1) * STRIDE, np.int64)
        operands = (
            self._pieces[index].first,
            matrix,
            plan,
            self.radii,
            R,
            self._unit,
            omega,
            gains,
            counters,
        )
        self._oracle.session.team.run(lambda worker: kernel(*operands, worker), parts)
        return gains.sum(axis=1)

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
