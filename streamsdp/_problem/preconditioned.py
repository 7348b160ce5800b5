"""Lanczos runs that test a sparse matrix for definiteness, preconditioned by symmetric Gauss-Seidel.

(D + L)^-1 M (D + U)^-1 D is symmetric in the inner product of D, and has the inertia of M. Its spectrum is far
narrower, whatever hubs the graph has, so a run needs about a third of the steps.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from functools import partial

import numpy as np

from streamsdp._kernels.cost import Matrix
from streamsdp._kernels.gauss_seidel import WIDTH, Span, backward, forward, mark_crossing
from streamsdp._linalg.blocks import aligned
from streamsdp._linalg.operator import Run
from streamsdp._problem.oracle import Oracle
from streamsdp._problem.pieces import PIECE_ENTRIES, Piece
from streamsdp._types import Array

#: Entries between two threads are left out of the preconditioner. A thread is worth that from so many entries on.
_ENTRIES_PER_THREAD, _FEW_ROUNDS = PIECE_ENTRIES, 2


class Preconditioned:
    """For the sparse part of C. Each process holds only its own rows of the vectors."""

    def __init__(self, oracle: Oracle) -> None:
        self._oracle, self._arranged = oracle, oracle.stored.arrangement()
        parts = max(1, min(oracle.session.team.size, self._arranged.cost.weight // _ENTRIES_PER_THREAD))
        self._share_out(parts)
        # With few rounds, many entries join rows of one round. If most rows have such, one thread is faster.
        if oracle.group.size == 1 < parts and len(self._rounds) <= _FEW_ROUNDS and self._crossing.mean() > 0.5:
            self._share_out(1)

    def _share_out(self, parts: int) -> None:
        pieces = self._arranged.cost.pieces(parts, 4 * PIECE_ENTRIES)
        #: The pieces that run at the same time.
        self._rounds = [pieces[at : at + parts] for at in range(0, len(pieces), parts)]
        self._crossing = np.zeros(self._arranged.own, np.int8)
        if parts > 1 or self._oracle.group.size > 1:
            self._over_pieces(self._rounds, lambda span, matrix: mark_crossing(span, matrix, self._crossing))

    def _over_pieces(self, rounds: Iterable[list[Piece]], visit: Callable[[Span, Matrix], float]) -> float:
        cost, total = self._arranged.cost, np.zeros(1)

        def work(pieces: list[Piece], part: int) -> float:
            span = (pieces[part].first, pieces[0].first, pieces[-1].stop, self._arranged.own)
            return visit(span, cost.matrix(pieces[part], cost.buffers[part]))

        with self._oracle.data_pass(total):
            total += sum(sum(self._oracle.session.team.run(partial(work, some), len(some))) for some in rounds)
        return float(total[0])

    def run(self, diagonal: Array, rng: np.random.Generator) -> Run:
        """The diagonal must be positive."""
        group, pivots = self._oracle.group, self._arranged.of_own(diagonal)
        start = aligned(self._arranged.own, WIDTH)
        (rng if group.size == 1 else rng.spawn(group.size)[group.rank]).standard_normal(out=start)
        square = group.total(self._oracle.blocks.dot(start, start))
        start /= np.sqrt(pivots)[:, None]
        return Run(square, WIDTH, self._steps(pivots, start))

    def _steps(self, pivots: Array, current: Array) -> Iterator[tuple[float, float]]:
        arranged, operands = self._arranged, (self._crossing, pivots)
        previous, T = aligned(arranged.own, WIDTH), aligned(arranged.size + arranged.own, WIDTH)

        def solve(weight: float, V: Array, W: Array) -> float:
            rounds = reversed(self._rounds)
            return math.sqrt(
                self._over_pieces(rounds, lambda span, rows: backward(span, rows, *operands, weight, V, W, T))
            )

        def multiply(numbers: tuple[float, float], V: Array, W: Array) -> float:
            arranged.exchange(T)
            return self._over_pieces(self._rounds, lambda span, rows: forward(span, rows, *operands, numbers, V, W, T))

        length, keep = solve(0.0, previous, current), 0.0
        while True:
            alpha = multiply((1 / length, keep), previous, current) / length
            beta = solve(alpha / length, current, previous)
            yield alpha, beta
            current, previous, length, keep = previous, current, beta, -beta / length
