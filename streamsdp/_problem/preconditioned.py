"""Lanczos runs that test a sparse matrix for definiteness, preconditioned by symmetric Gauss-Seidel.

(D + L)^-1 M (D + U)^-1 D is symmetric in the inner product of D, and has the inertia of M. Its spectrum is far
narrower, whatever hubs the graph has, so a run needs about a third of the steps.
"""

import math
from collections.abc import Callable, Iterator

import numpy as np

from streamsdp._kernels.gauss_seidel import WIDTH, backward, forward
from streamsdp._linalg.blocks import aligned
from streamsdp._linalg.operator import Run
from streamsdp._problem.oracle import Oracle
from streamsdp._problem.pieces import PIECE_ENTRIES, Piece
from streamsdp._types import Array


def preconditioned_run(oracle: Oracle, diagonal: Array, rng: np.random.Generator) -> Run:
    """For the sparse part of C with this positive diagonal. Each process holds only its own rows of the vectors."""
    arranged, group, team = oracle.stored.arrangement(), oracle.group, oracle.session.team
    cost, pivots = arranged.cost, arranged.of_own(diagonal)
    parts = team.parts_for(cost.weight * 2 * WIDTH)
    # The larger the pieces, the more entries the preconditioner sees.
    pieces = cost.pieces(parts, 4 * PIECE_ENTRIES)
    longest = max((piece.stop - piece.first for piece in pieces), default=0)
    V, W, T = (
        aligned(arranged.own, WIDTH),
        aligned(arranged.own, WIDTH),
        aligned(arranged.size + parts * longest + 1, WIDTH),
    )
    (rng if group.size == 1 else rng.spawn(group.size)[group.rank]).standard_normal(out=W)
    square = group.total(oracle.blocks.dot(W, W))
    W /= np.sqrt(pivots)[:, None]

    def over_pieces(visit: Callable[[Piece, int], float], count: int) -> float:
        waiting, sums = enumerate(pieces), np.zeros(len(pieces))

        def work(part: int) -> None:
            for index, piece in waiting:  # Threads take pieces as they get free; the sum keeps its order.
                sums[index] = visit(piece, part)

        with oracle.data_pass(count=count):
            team.run(work, parts)
        return group.total(float(sums.sum()))

    def solve(weight: float, V: Array, W: Array) -> float:
        def visit(piece: Piece, part: int) -> float:
            return backward(piece.first, cost.matrix(piece, cost.buffers[part]), pivots, weight, V, W, T)

        return math.sqrt(over_pieces(visit, 1))

    def multiply(numbers: tuple[float, float], V: Array, W: Array) -> float:
        def visit(piece: Piece, part: int) -> float:
            matrix = cost.matrix(piece, cost.buffers[part])
            return forward(piece.first, matrix, pivots, numbers, V, W, T, arranged.size + part * longest)

        arranged.exchange(T)
        return over_pieces(visit, 1)

    def steps(previous: Array, current: Array) -> Iterator[tuple[float, float]]:
        length, keep = solve(0.0, previous, current), 0.0
        while True:
            alpha = multiply((1 / length, keep), previous, current) / length
            beta = solve(alpha / length, current, previous)
            yield alpha, beta
            current, previous, length, keep = previous, current, beta, -beta / length

    return Run(square, WIDTH, steps(V, W))
