"""The sparse entries of the constraints, streamed piece by piece through the kernels."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from streamsdp._data.alike import Alike
from streamsdp._data.data import Sides
from streamsdp._data.inspection import finite, indices_below, not_negative, senses
from streamsdp._data.operands import Operands
from streamsdp._data.pieces import PIECE_ENTRIES, Piece, Pieces, cut, piece_size, require_ordered, share_of
from streamsdp._kernels import constraints as rowwise
from streamsdp._kernels.ragged import EntryArrays
from streamsdp._linalg.blocks import aligned
from streamsdp._runtime.session import Session
from streamsdp._runtime.vectors import Vectors
from streamsdp._store.stream import Buffers, ChunkStream, Inspect, frozen
from streamsdp._types import Array

_NO_OFFSETS = frozen(np.zeros(0, np.int64))
_NO_INDICES = frozen(np.zeros(0, np.int32))
_NO_ENTRIES = (frozen(np.zeros(2, np.int64)), _NO_INDICES, _NO_INDICES, frozen(np.zeros(1)))
_NO_SIDES = (frozen(np.zeros(1)), frozen(np.zeros(1, np.int8)), frozen(np.zeros(1)))
_NO_SPECIAL = (np.zeros(0, np.int64), 0, np.zeros((rowwise.WORK_ROWS, 0)))


class _Worker:
    """One thread's buffers."""

    def __init__(self, limit: int) -> None:
        self.buffers: Buffers = {}
        work, starts = np.zeros((rowwise.WORK_ROWS, rowwise.BATCH + 8)), np.zeros(rowwise.BATCH + 1, np.int64)
        self.scratch = (work, starts, np.empty(limit), np.empty(limit))
        self.zeros = np.zeros(limit)
        self._own = np.empty((0, 0))

    def own_copy(self, G: Array) -> Array:
        """A zeroed array like G, for this thread to scatter into."""
        if self._own.shape != G.shape:
            self._own = np.empty((0, 0))
            self._own = aligned(*G.shape)
        self._own.fill(0)
        return self._own


class ConstraintRows:
    """This process's constraints. One with more entries than a piece is `long`, and takes two readings."""

    def __init__(self, stream: ChunkStream, session: Session) -> None:
        self._stream, self._session = stream, session
        container, team = stream.container, session.team
        self._n = container.attributes["n"]
        self.unit = "constraints/offsets" not in container
        offsets = None if self.unit else container["constraints/offsets"]
        self.share = share = share_of(offsets, container.attributes["m"], session.group)
        start, end = (at if offsets is None else int(offsets.load(at, at + 1)[0]) for at in (share.start, share.stop))
        require_ordered(container, "constraints/offsets", np.array([start, end]), len(container["constraints/rows"]))
        sides: dict[str, Inspect] = {"rhs": finite, "sense": senses, "softness": not_negative}
        for name, inspect in sides.items():
            stream.admit(f"constraints/{name}", share.start, share.stop, team, inspect)
        in_range = indices_below(self._n)
        for name, inspect in {"rows": in_range, "columns": in_range, "values": finite}.items():
            stream.admit(f"constraints/{name}", start, end, team, inspect)
        self.entry_count = end - start
        chunk_rows = container["constraints/rows"].layout.chunk_rows
        self.limit = PIECE_ENTRIES if chunk_rows >= min(end, PIECE_ENTRIES) else chunk_rows
        #: What the constraints have in common, if `note_places` has found them all alike.
        self._alike: Alike | None = None
        self.vectors = Vectors(share, session)
        self.pieces = Pieces(list(self._cut()), self.vectors)
        self.long = [piece for piece in self.pieces if self.is_long(piece)]
        size = max((max(p.stop - p.first, min(p.end - p.start, self.limit)) for p in self.pieces), default=1)
        self._workers = [_Worker(size) for _ in range(team.size)]

    def _cut(self) -> Iterator[Piece]:
        share, container, team = self.share, self._stream.container, self._session.team
        parts = team.parts_for(24 * self.entry_count)
        if self.unit:
            size = piece_size(len(share), parts, self.limit)
            for first in range(share.start, share.stop, size):
                stop = min(first + size, share.stop)
                yield Piece(first, stop, first, stop)
            return
        name = "constraints/offsets"
        self._stream.admit(name, share.start, share.stop + 1, team, not_negative)
        size = piece_size(self.entry_count + len(share), parts, self.limit)
        for first in range(share.start, share.stop, 4 * PIECE_ENTRIES):
            offsets = container[name].load(first, min(first + 4 * PIECE_ENTRIES, share.stop) + 1)
            require_ordered(container, name, offsets, len(container["constraints/rows"]))
            yield from cut(offsets, first, size)

    def note_places(self, on_diagonal: bool) -> None:
        """The survey has found no low-rank terms, and the entries all on the diagonal or all off it."""
        self._alike = Alike.of(self._stream.container, on_diagonal) if self.unit else None

    def is_long(self, piece: Piece) -> bool:
        return piece.end - piece.start > self.limit

    def sides(self, piece: Piece, worker: int = 0) -> Sides:
        get, buffers = self._stream.get, self._workers[worker].buffers
        return Sides(
            get("constraints/rhs", piece.first, piece.stop, buffers),
            get("constraints/sense", piece.first, piece.stop, buffers),
            get("constraints/softness", piece.first, piece.stop, buffers),
        )

    def _entries(self, offsets: Array, start: int, end: int, buffers: Buffers) -> EntryArrays:
        get = self._stream.get
        return (
            offsets,
            get("constraints/rows", start, end, buffers),
            get("constraints/columns", start, end, buffers),
            get("constraints/values", start, end, buffers),
        )

    def entries(self, piece: Piece, worker: int = 0) -> EntryArrays:
        """(offsets, rows, columns, values) of a piece that is not long, as the kernels take them."""
        buffers = self._workers[worker].buffers
        if self.unit:
            return self._entries(_NO_OFFSETS, piece.start, piece.end, buffers)
        if piece.start == piece.end:
            return (frozen(np.zeros(piece.stop - piece.first + 1, np.int64)), *_NO_ENTRIES[1:])
        offsets = self._stream.get("constraints/offsets", piece.first, piece.stop + 1, buffers)
        return self._entries(offsets, piece.start, piece.end, buffers)

    def parts_of(self, piece: Piece) -> Iterator[EntryArrays]:
        """The entries of a piece. A long constraint comes as several short ones whose sum it is."""
        if not self.is_long(piece):
            yield self.entries(piece)
            return
        for start in range(piece.start, piece.end, self.limit):
            end = min(start + self.limit, piece.end)
            yield self._entries(frozen(np.array([start, end])), start, end, self._workers[0].buffers)

    def all_parts(self) -> Iterator[tuple[slice, EntryArrays]]:
        """Run by run, with their place in an m-vector. A long constraint comes in several parts."""
        for piece in self.pieces:
            place = slice(piece.first - self.share.start, piece.stop - self.share.start)
            for entries in self.parts_of(piece):
                yield place, entries

    def _run_part(self, entries: EntryArrays, mode: int, y: Array, blocks: tuple[Array, Array, Array, Array]) -> Array:
        scratch = self._workers[0].scratch
        rowwise.constraint_pass(mode, entries, _NO_SIDES, y, 1.0, blocks, _NO_SPECIAL, scratch, np.zeros(0))
        return y

    def measure(self, entries: EntryArrays, count: int, U: Array, V: Array) -> Array:
        """A((U V' + V U') / 2) of the `count` constraints that have these entries."""
        if self._alike:
            return self._alike.measure(entries[1], entries[2], U, V, np.empty(count))
        return self._run_part(entries, rowwise.MEASURE, np.empty(count), (U, V, U, U))

    def measure_long(self, piece: Piece, U: Array, V: Array) -> float:
        return sum(float(self.measure(entries, 1, U, V)[0]) for entries in self.parts_of(piece))

    def scatter_long(self, piece: Piece, weight: float, U: Array, G: Array) -> None:
        for entries in self.parts_of(piece):
            self._run_part(entries, rowwise.ADJOINT, np.array([weight]), (U, U, G, U))

    def add_curvature_long(self, piece: Piece, weight_r: float, weight_d: float, operands: Operands) -> None:
        """What the kernel's CURVATURE would add for this constraint, given its two weights."""
        D, G, H = operands.D, operands.G, operands.H
        for offsets, rows, columns, values in self.parts_of(piece):
            on_diagonal, values = rows == columns, np.broadcast_to(values, len(rows))
            places, diagonal = rows[on_diagonal], values[on_diagonal]
            np.add.at(H[:, 0], places, 2 * weight_r * diagonal**2)
            np.add.at(H[:, 1], places, 0.5 * weight_d * diagonal)
            squares = frozen(np.where(on_diagonal, 0.0, values**2))
            self._run_part((offsets, rows, columns, squares), rowwise.ADJOINT, np.array([weight_r]), (D, D, G, D))

    def _threads_for(self, operands: Operands, scatters: bool) -> int:
        parts = self._session.team.parts_for(self.entry_count * 2 * (operands.R.shape[1] + 4))
        if scatters:  # A thread's own copy of G pays only if it takes several entries for each row.
            parts = min(parts, self._session.scatter_threads, self.entry_count // (2 * self._n))
        return max(1, min(parts, len(self.pieces)))

    def run(self, operands: Operands, special: Array, table: Array) -> None:
        """The fused pass. The constraints `special`, with the long ones among them, add their `table`."""
        scatters = rowwise.WEIGHT_R in rowwise.STAGES[operands.mode]
        parts, origin = self._threads_for(operands, scatters), self.share.start
        needs_sides = operands.mode > rowwise.ADJOINT and (not self._alike or self._alike.reads_rhs(operands.mode))

        def work(part: int) -> Operands:
            worker, own = self._workers[part], operands
            if part:
                G = worker.own_copy(own.G) if scatters else own.G
                H = np.zeros_like(own.H) if own.mode == rowwise.CURVATURE else own.H
                own = replace(own, G=G, H=H, sums=np.zeros_like(own.sums))
            for piece in self.pieces[part::parts]:
                entries = _NO_ENTRIES if self.is_long(piece) else self.entries(piece, part)
                rhs, sense, softness = self.sides(piece, part) if needs_sides else _NO_SIDES
                sides = (_NO_SIDES[0], sense, _NO_SIDES[2]) if operands.homogeneous else (rhs, sense, softness)
                place = slice(piece.first - origin, piece.stop - origin)
                y = worker.zeros[: piece.stop - piece.first] if operands.y is None else operands.y[place]
                if self._alike:
                    self._alike.run(own, entries[1], entries[2], sides[0], y)
                    continue
                extras, blocks = (special, piece.first, table), (own.R, own.D, own.G, own.H)
                rowwise.constraint_pass(
                    own.mode, entries, sides, y, own.sigma, blocks, extras, worker.scratch, own.sums
                )
            return own

        for other in self._session.team.run(work, parts)[1:]:
            operands.sums += other.sums
            if scatters:
                self._session.blocks.combine(1.0, other.G, 1.0, operands.G)
            if operands.mode == rowwise.CURVATURE:
                operands.H += other.H
