"""The sparse part of C, streamed by rows."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from streamsdp._data.inspection import finite, indices_below
from streamsdp._data.pieces import PIECE_ENTRIES, Piece, cut, piece_size, require_ordered, share_of
from streamsdp._kernels.cost import Matrix, cost_product
from streamsdp._runtime.session import Session
from streamsdp._store.stream import Buffers, ChunkStream, frozen
from streamsdp._types import Array

# Elements in the block of C U that a thread holds when the whole product is not wanted.
_BLOCK_ELEMENTS = 1 << 15


class CostRows:
    """This process's rows of C. The offsets and the diagonal, O(n) each, stay in memory."""

    def __init__(self, stream: ChunkStream, session: Session, rows: range | None = None) -> None:
        self.stream, self._team = stream, session.team
        container = stream.container
        self.n = n = container.attributes["n"]
        stored = container["cost/offsets"]
        self.rows = share_of(stored, n, session.group) if rows is None else rows
        self.offsets = frozen(stored.load(self.rows.start, self.rows.stop + 1))
        require_ordered(container, "cost/offsets", self.offsets, len(container["cost/columns"]))
        start, end = int(self.offsets[0]), int(self.offsets[-1])
        stream.admit("cost/columns", start, end, self._team, indices_below(n))
        stream.admit("cost/values", start, end, self._team, finite)
        diagonal = container["cost/diagonal"]
        self.diagonal = frozen(diagonal.load(0, None if diagonal.constant is None else 1))
        self.weight = end - start + len(self.rows)
        chunk_rows = container["cost/columns"].layout.chunk_rows
        #: A store with small chunks gets small pieces.
        self.limit = 4 * PIECE_ENTRIES if chunk_rows >= min(end, PIECE_ENTRIES) else chunk_rows
        self._plans: dict[tuple[int, int], list[Piece]] = {}
        self.buffers: list[Buffers] = [{} for _ in range(self._team.size)]

    def pieces(self, parts: int, limit: int) -> list[Piece]:
        if (parts, limit) not in self._plans:
            size = piece_size(self.weight, parts, min(limit, self.limit))
            self._plans[parts, limit] = list(cut(self.offsets, self.rows.start, size))
        return self._plans[parts, limit]

    def read(self, start: int, end: int, buffers: Buffers) -> tuple[Array, Array]:
        """The columns and values of a run of entries."""
        return self.stream.get("cost/columns", start, end, buffers), self.stream.get("cost/values", start, end, buffers)

    def matrix(self, piece: Piece, buffers: Buffers) -> Matrix:
        """(offsets, columns, values), as the kernels take them."""
        offsets = self.offsets[piece.first - self.rows.start : piece.stop + 1 - self.rows.start]
        return offsets, *self.read(piece.start, piece.end, buffers)

    def matrices(self) -> Iterator[tuple[int, Matrix]]:
        """Piece by piece, each with its first row."""
        return ((piece.first, self.matrix(piece, self.buffers[0])) for piece in self.pieces(1, PIECE_ENTRIES))

    def triplets(self) -> Iterator[tuple[Array, Array, Array]]:
        """(rows, columns, values) of our rows: of each piece the diagonal, and then both triangles."""
        diagonal = np.broadcast_to(self.diagonal, self.n)
        for first, (offsets, columns, values) in self.matrices():
            own = np.arange(first, first + len(offsets) - 1, dtype=np.int32)
            yield own, own, diagonal[first : first + len(own)]
            yield own.repeat(np.diff(offsets)), columns, np.broadcast_to(values, len(columns))

    def _share_out(self, width: int) -> tuple[int, list[Piece]]:
        """The threads that a product of this width can keep busy, and its pieces."""
        parts = self._team.parts_for(self.weight * (width + 4))
        return parts, self.pieces(parts, PIECE_ENTRIES)

    def product(self, U: Array, out: Array, diagonal: Array, scale: float, shift: float, keep: float) -> float:
        """out = scale (C with this diagonal) U + shift U + keep out on our rows, 0 elsewhere; returns <U, out>."""
        coefficients = (float(scale), float(shift), float(keep))
        if len(self.rows) < len(U):
            out[: self.rows.start] = out[self.rows.stop :] = 0

        parts, pieces = self._share_out(U.shape[1])
        waiting, inners = enumerate(pieces), [0.0] * len(pieces)

        def work(part: int) -> None:
            for index, piece in waiting:  # Threads take pieces as they get free; the sum keeps its order.
                matrix, rows = self.matrix(piece, self.buffers[part]), out[piece.first : piece.stop]
                inners[index] = cost_product(piece.first, matrix, diagonal, U, rows, coefficients)

        self._team.run(work, parts)
        return sum(inners)

    def reduce_product(self, U: Array, diagonal: Array, reduce: Callable[[slice, Array], Array]) -> Any:
        """The sum of reduce(rows, (C U)[rows]) over blocks of our rows. C U is never held whole."""
        step = max(1, _BLOCK_ELEMENTS // U.shape[1])

        def visit(piece: Piece, buffers: Buffers) -> Any:
            offsets, columns, values = self.matrix(piece, buffers)
            block = np.empty((min(step, piece.stop - piece.first), U.shape[1]))
            outcome: Any = 0
            for at in range(0, piece.stop - piece.first, step):
                some = offsets[at : at + step + 1]
                entries = slice(some[0] - piece.start, some[-1] - piece.start)
                matrix = (some, columns[entries], values if len(values) == 1 else values[entries])
                first, out = piece.first + at, block[: len(some) - 1]
                cost_product(first, matrix, diagonal, U, out, (1.0, 0.0, 0.0))
                outcome += reduce(slice(first, first + len(out)), out)
            return outcome

        parts, pieces = self._share_out(U.shape[1])

        def work(part: int) -> Any:
            return sum(visit(piece, self.buffers[part]) for piece in pieces[part::parts])

        return sum(self._team.run(work, parts))

    def _discs(self) -> Iterator[tuple[slice, Array, Array, float]]:
        """Runs of our rows, with the centres and radii of Gershgorin's discs, and the squared norm."""
        diagonal = np.broadcast_to(self.diagonal, self.n)
        for piece in self.pieces(1, PIECE_ENTRIES):
            offsets = self.offsets[piece.first - self.rows.start : piece.stop + 1 - self.rows.start] - piece.start
            sizes = np.abs(self.stream.get("cost/values", piece.start, piece.end, self.buffers[0]))
            radii = segment_reduce(np.add, sizes, offsets) if len(sizes) > 1 else np.diff(offsets) * sizes.sum()
            own = diagonal[rows := slice(piece.first, piece.stop)]
            yield rows, own, radii, float(own @ own + sizes @ sizes * (1 if len(sizes) > 1 else offsets[-1]))

    def radii(self) -> Array:
        """For each of our rows, the sum of absolute values off the diagonal. It takes a pass."""
        return np.concatenate([np.zeros(0), *(radii for _, _, radii, _ in self._discs())])

    def survey(self) -> tuple[float, float, float, float]:
        """Of our rows: the squared norm, Gershgorin's lower bound, and the largest and total off-diagonal row sum."""
        squares, floor, radius, total = 0.0, np.inf, 0.0, 0.0
        for _, centres, radii, square in self._discs():
            floor, radius = min(floor, (centres - radii * (1 + 1e-9)).min()), max(radius, radii.max())
            squares, total = squares + square, total + float(radii.sum())
        return squares, float(floor), float(radius), total

    def add_disc_floors(self, out: Array) -> None:
        """out += the lowest point of each of our rows' discs, rounded down."""
        for rows, centres, radii, _ in self._discs():
            lengths = np.diff(self.offsets[rows.start - self.rows.start : rows.stop + 1 - self.rows.start])
            out[rows] += centres - radii * (1 + np.finfo(np.float64).eps * lengths)


def segment_reduce(operation: np.ufunc, values: Array, offsets: Array) -> Array:
    """Reduce values[offsets[k]:offsets[k + 1]] for each k; 0 for an empty segment."""
    filled = offsets[1:] > offsets[:-1]
    out = np.zeros(len(filled))
    out[filled] = operation.reduceat(values, offsets[:-1][filled], dtype=np.float64)
    return out
