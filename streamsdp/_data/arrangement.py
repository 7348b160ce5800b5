"""The rows of a symmetric matrix, numbered as this process works through them.

Alone, a process keeps the stored numbering unless that scatters the neighbours of a row. Under MPI it has its own rows
first, and after them its halo: the rows of other processes that its own ones refer to. Own rows are sorted into stages
so that no entry joins rows of two processes within a stage. If all exchange their rows after each stage, a sweep has
the outcome of a sequential one.
"""

import itertools
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from streamsdp._data import locality
from streamsdp._data.cost_rows import CostRows
from streamsdp._data.pieces import Piece, cut, piece_size
from streamsdp._kernels.arranging import MAX_STAGES, assign_stages, copy_rows, gather_in_place, pack_rows, take_places
from streamsdp._kernels.cost import Matrix
from streamsdp._runtime.group import Group
from streamsdp._runtime.session import Session
from streamsdp._store.stream import ChunkStream, frozen
from streamsdp._store.writer import CHUNK_ENTRIES, Writer
from streamsdp._types import Array

#: The rank at which the spare memory is judged, which is the one that sweeps start with.
_RANK = 32
#: The copy of the matrix stays in memory up to this size, and within this share of what is spare.
_MAX_HELD, _HELD_SHARE = 64_000_000, 0.25
#: The copy is made a window of rows at a time, with a pass for each. No factor exists yet, so a window may take
#: these bytes for each row of the matrix; or this many in all.
_WINDOW_PER_ROW, _LEAST_WINDOW = 64, 4_000_000
#: A new numbering is not worth more passes than this.
_MAX_WINDOWS = 16
#: With at least so many stages, and twice as many as a row has neighbours elsewhere, nearly all rows find a free one.
#: Those that lose their first choice are torn from their neighbours, so there are more stages while each has so many
#: entries on each process.
_MIN_STAGES, _STAGE_ENTRIES = 4, 150_000


class Stage(NamedTuple):
    """Own rows that move together; then those of them that others need, and the part of the halo that comes in."""

    rows: range
    sent: Array
    sent_counts: Array
    received: slice
    received_counts: Array


def _whole(rows: range) -> Stage:
    return Stage(rows, np.zeros(0, np.int32), np.zeros(1, np.int64), slice(rows.stop, rows.stop), np.zeros(1, np.int64))


class Arrangement:
    """A block in this numbering has at least `size` rows, of which the first `own` are this process's."""

    def __init__(
        self, cost: CostRows, group: Group, indices: Array | None = None, stages: list[Stage] | None = None
    ) -> None:
        self.cost, self.group, self.stages = cost, group, stages or [_whole(cost.rows)]
        #: The stored number of each row, unless that is its own.
        self.indices = indices
        self.own, self._outgoing = len(cost.rows), np.empty(0, np.int32)
        self.size = self.own if indices is None else len(indices)

    def stored(self, rows: slice) -> Array | slice:
        """The stored numbers of these rows."""
        return rows if self.indices is None else self.indices[rows]

    def of_own(self, values: Array) -> Array:
        """Of a number for each stored row, or of one for all, those of the own rows."""
        return values if len(values) == 1 else values[self.stored(slice(self.own))]

    def whole(self, values: Array, n: int) -> Array:
        """The inverse of `of_own`, over all processes."""
        if self.indices is None:
            return values
        out = np.zeros(n)
        out[self.indices[: self.own]] = values
        self.group.add(out)
        return out

    def pieces(self, stage: Stage, parts: int, limit: int) -> list[Piece]:
        """As `CostRows.pieces`, for the rows of one stage."""
        rows, offsets = stage.rows, self.cost.offsets[stage.rows.start : stage.rows.stop + 1]
        size = piece_size(int(offsets[-1] - offsets[0]) + len(rows), parts, min(limit, self.cost.limit))
        return list(cut(offsets, rows.start, size))

    def exchange(self, block: Array, stages: list[Stage] | None = None) -> None:
        """Bring the halo up to date with the rows of these stages, or of all."""
        for stage in (stages or self.stages) if self.group.size > 1 else ():
            words = block.view(np.int32)
            size = len(stage.sent) * words.shape[1]
            self._outgoing = self._outgoing if len(self._outgoing) >= size else np.empty(size, np.int32)
            pack_rows(words, stage.sent, outgoing := self._outgoing[:size].reshape(-1, words.shape[1]))
            self.group.exchange(outgoing, stage.sent_counts, words[stage.received], stage.received_counts)

    def publish(self, block: Array) -> None:
        """In place, turn a block with room for all n rows into the stored numbering, whole on every process."""
        if self.indices is None:
            return
        own = self.indices[: self.own]
        start = int(own.min(initial=len(block)))
        sources = np.empty(self.own, np.int32)
        sources[own - start] = np.arange(self.own, dtype=np.int32)
        _gather(block, sources)
        _move(block, 0, start, self.own)
        for rank, (first, stop) in enumerate(itertools.pairwise(_bounds(self.group, self.own))):
            self.group.broadcast(block[first:stop], rank)

    def withdraw(self, block: Array) -> None:
        """Undo `publish`."""
        if self.indices is None:
            return
        own = self.indices[: self.own]
        _move(block, start := int(own.min(initial=len(block))), 0, self.own)
        _gather(block, own - np.int32(start))
        self.exchange(block)


def _gather(block: Array, sources: Array) -> None:
    words = block.view(np.int32)
    gather_in_place(words, sources, np.empty(words.shape[1], np.int32))


def _move(block: Array, source: int, target: int, count: int) -> None:
    """NumPy moves a flat run of memory without a temporary, even where the two places overlap."""
    flat, width = block.reshape(-1), block.shape[1]
    if source != target:
        flat[target * width : (target + count) * width] = flat[source * width : (source + count) * width]


def _bounds(group: Group, own: int) -> Array:
    """Where the stored rows of each process begin, and where the last ones end."""
    counts = np.zeros(group.size + 1)
    counts[group.rank + 1] = own
    group.add(counts)
    return counts.cumsum().astype(np.int64)


def _entry_bytes(cost: CostRows) -> int:
    return 4 + 8 * (cost.stream.container["cost/values"].constant is None)


def _windows(cost: CostRows, session: Session) -> int:
    """The same on every process, since each is a pass."""
    room = max(_WINDOW_PER_ROW * cost.n, _LEAST_WINDOW)
    return int(session.group.largest(-(-cost.weight * _entry_bytes(cost) // room))) or 1


def _renumbered(cost: CostRows, session: Session, places: Array, turns: Array, size: int) -> CostRows:
    """A copy of this process's rows without the diagonal. Row i is at places[i], and moves at turns[i]."""
    constant, own = cost.stream.container["cost/values"].constant, len(cost.rows)
    offsets = np.zeros(own + 1, np.int64)
    offsets[places[cost.rows.start : cost.rows.stop] + 1] = np.diff(cost.offsets)
    offsets.cumsum(out=offsets)
    held = int(min(_MAX_HELD, max(_HELD_SHARE * session.memory.spare(_RANK), 0)))
    # A copy that stays in memory is one chunk, so that no piece has to be put together from two.
    chunk = int(offsets[-1]) + own + 1 if offsets[-1] * _entry_bytes(cost) + offsets.nbytes <= held else CHUNK_ENTRIES
    with Writer(scratch=session.scratch, spill_bytes=held, chunk_entries=chunk) as writer:
        columns, values = writer.column("cost/columns", np.int32), writer.column("cost/values", np.float64, elide=True)
        ends = offsets.searchsorted(np.linspace(0, offsets[-1], _windows(cost, session) + 1)[1:-1])
        for start, stop in itertools.pairwise([0, *ends.tolist(), own]):
            count = int(offsets[stop] - offsets[start])
            out = (offsets[start : stop + 1], np.empty(count, np.int32), np.empty(count if constant is None else 1))

            def copy(first: int, matrix: Matrix, start: int = start, out: Matrix = out) -> None:
                copy_rows(first, matrix, places, turns, start, out)

            locality.over_pieces(cost, session, copy)
            with session.group.together():
                columns.append(out[1])
                values.append(np.broadcast_to(out[2], count))
        with session.group.together():
            writer.put("cost/offsets", offsets)
            writer.column("cost/diagonal", np.float64, elide=True).append(np.zeros(1))
            # What stayed in memory needs no second copy there.
            stream = ChunkStream(writer.commit("problem", {"n": size}), 0)
            return CostRows(stream, replace(session, group=Group()), rows=range(own))


def _stages(cost: CostRows, session: Session) -> tuple[Array, Array]:
    """The stage of every stored row, and the stored numbers of this process's halo."""
    group, n = session.group, cost.n
    own, needed, outward = (cost.rows.start, cost.rows.stop), np.zeros(n, bool), []

    def note(_: int, matrix: Matrix) -> None:
        others = matrix[1][(matrix[1] < own[0]) | (matrix[1] >= own[1])]
        needed[others.clip(0, n - 1)] = True
        outward.append(len(others))

    locality.over_pieces(cost, session, note)
    affordable = (len(cost.stream.container["cost/columns"]) + n) // (group.size * _STAGE_ENTRIES)
    count = min(max(_MIN_STAGES, round(2 * group.total(sum(outward)) / n), affordable), MAX_STAGES)
    stages = np.full(n, -1, np.int32)
    for rank, (first, stop) in enumerate(itertools.pairwise(_bounds(group, len(cost.rows)))):
        # Each process avoids the stages that those before it have chosen, and has a last stage to itself.
        with session.data_pass(count=int(rank == 0)):
            for piece in cost.pieces(1, cost.limit) if rank == group.rank else ():
                assign_stages(piece.first, cost.matrix(piece, cost.buffers[0]), own, count, count + rank, stages)
        group.broadcast(stages[first:stop], rank)
    return stages, np.flatnonzero(needed).astype(np.int32)


def _shared(cost: CostRows, session: Session) -> Arrangement:
    rows, group = cost.rows, session.group
    stage_of, halo = _stages(cost, session)
    own = np.arange(rows.start, rows.stop, dtype=np.int32)
    own, halo = (some[np.argsort(stage_of[some], kind="stable")] for some in (own, halo))
    indices, places = np.concatenate([own, halo]), np.zeros(cost.n, np.int32)
    places[indices] = np.arange(len(indices), dtype=np.int32)
    bounds, numbers, stages = _bounds(group, len(own)), np.flatnonzero(np.bincount(stage_of)), []
    own_ends, halo_ends = (stage_of[some].searchsorted([*numbers, numbers[-1] + 1]).tolist() for some in (own, halo))
    for (first, stop), (low, high) in zip(itertools.pairwise(own_ends), itertools.pairwise(halo_ends), strict=True):
        wanted, one_each = np.diff(halo[low:high].searchsorted(bounds)), np.ones(group.size, np.int64)
        group.exchange(wanted, one_each, asked := np.empty_like(wanted), one_each)
        group.exchange(halo[low:high], wanted, sent := np.empty(asked.sum(), np.int32), asked)
        stages.append(Stage(range(first, stop), places[sent], asked, slice(len(own) + low, len(own) + high), wanted))
    sizes, turns = np.bincount(stage_of), np.empty_like(places)
    take_places(stage_of, sizes.cumsum() - sizes, turns)
    return Arrangement(_renumbered(cost, session, places, turns, len(indices)), group, frozen(indices), stages)


def arrange(cost: CostRows, session: Session) -> Arrangement:
    """The sparse part of C off its diagonal."""
    if session.group.size > 1:
        return _shared(cost, session)
    affordable = session.memory.spare(_RANK) >= locality.BYTES_PER_ROW * cost.n
    places = locality.better_places(cost, session) if affordable and _windows(cost, session) <= _MAX_WINDOWS else None
    if places is None:
        return Arrangement(cost, session.group)
    indices = np.empty_like(places)
    indices[places] = np.arange(cost.n, dtype=np.int32)
    return Arrangement(_renumbered(cost, session, places, places, cost.n), session.group, frozen(indices))
