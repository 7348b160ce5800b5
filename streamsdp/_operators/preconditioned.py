"""Lanczos runs that test a sparse matrix for definiteness, preconditioned by symmetric Gauss-Seidel.

(P + L)^-1 M (P + U)^-1 P is symmetric in the inner product of the pivots P, and has the inertia of M. Its spectrum is
far narrower, whatever hubs the graph has, so a run needs about a third of the steps.
"""

import math
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from streamsdp._data.arrangement import Arrangement, Stage
from streamsdp._data.pieces import PIECE_ENTRIES, Piece
from streamsdp._kernels.cost import Matrix
from streamsdp._kernels.gauss_seidel import WIDTH, Span, backward, count_earlier, forward
from streamsdp._linalg.blocks import aligned
from streamsdp._linalg.operator import Run
from streamsdp._runtime.session import Session
from streamsdp._types import Array

#: Entries between two threads are left out of the preconditioner, and cost time. They are few only if each thread has
#: several pieces in turn, so a thread is worth having from so many entries on, in pieces of this size.
_ENTRIES_PER_THREAD, _PIECE = 16 * PIECE_ENTRIES, 4 * PIECE_ENTRIES
#: The diagonal of a clique is far below the sum of its row. Pivots below this share of that sum would slow the run.
_LEAST_PIVOT = 0.5


class Preconditioned:
    """For the sparse part of C. Each process holds only its own rows of the vectors."""

    def __init__(self, arranged: Arrangement, session: Session) -> None:
        self._session, self._arranged = session, arranged
        self._earlier = np.zeros(self._arranged.own, np.int32)
        with session.data_pass():
            self._radii = arranged.cost.radii()
        entries = self._arranged.cost.weight // len(self._arranged.stages)
        parts = max(1, min(session.team.size, entries // _ENTRIES_PER_THREAD))
        cut = (self._arranged.pieces(stage, parts, _PIECE) for stage in self._arranged.stages)
        #: For each stage, the lists of pieces that run at the same time.
        self._rounds = [[pieces[at : at + parts] for at in range(0, len(pieces), parts)] for pieces in cut]
        self._over_pieces(lambda stage, span, rows: count_earlier(span, rows, stage.received.start, self._earlier))

    def _over_pieces(
        self, visit: Callable[[Stage, Span, Matrix], float], shared: Array | None = None, direction: int = 1
    ) -> float:
        """One pass, up or down the rows. After each stage, processes exchange those rows of `shared`."""
        session, arranged, total = self._session, self._arranged, np.zeros(1)

        def work(stage: Stage, pieces: list[Piece], part: int) -> float:
            span = (pieces[part].first, pieces[0].first, pieces[-1].stop)
            return visit(stage, span, arranged.cost.matrix(pieces[part], arranged.cost.buffers[part]))

        with session.data_pass(total):
            for stage, rounds in zip(arranged.stages[::direction], self._rounds[::direction], strict=True):
                with session.group.together():
                    for pieces in rounds[::direction]:
                        total += sum(session.team.run(partial(work, stage, pieces), len(pieces)))
                if shared is not None:
                    arranged.exchange(shared, [stage])
        return float(total[0])

    def run(self, diagonal: Array, rng: np.random.Generator) -> Run:
        """The diagonal must be positive."""
        group, diagonal = self._session.group, self._arranged.of_own(diagonal)
        pivots = np.maximum(diagonal, _LEAST_PIVOT * self._radii)
        start = aligned(self._arranged.own, WIDTH)
        (rng if group.size == 1 else rng.spawn(group.size)[group.rank]).standard_normal(out=start)
        square = group.total(self._session.blocks.dot(start, start))
        start /= np.sqrt(pivots)[:, None]
        return Run(square, WIDTH, self._steps(pivots, diagonal, start))

    def _steps(self, pivots: Array, diagonal: Array, current: Array) -> Iterator[tuple[float, float]]:
        arranged, operands = self._arranged, (self._earlier, pivots)
        previous, T = aligned(arranged.own, WIDTH), aligned(arranged.size + arranged.own, WIDTH)

        def solve(weight: float, V: Array, W: Array) -> float:
            square = self._over_pieces(lambda _, span, rows: backward(span, rows, *operands, weight, V, W, T), T, -1)
            return math.sqrt(square)

        def multiply(numbers: tuple[float, float], V: Array, W: Array) -> float:
            return self._over_pieces(
                lambda _, span, rows: forward(span, rows, *operands, diagonal, numbers, V, W, T), T
            )

        length, keep = solve(0.0, previous, current), 0.0
        while True:
            alpha = multiply((1 / length, keep), previous, current) / length
            beta = solve(alpha / length, current, previous)
            yield alpha, beta
            current, previous, length, keep = previous, current, beta, -beta / length
