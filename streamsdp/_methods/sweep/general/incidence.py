"""The entries of C and of the constraints, sorted by the rows of R that they touch, in a copy that is streamed."""

import itertools
from typing import NamedTuple

import numpy as np

from streamsdp._data.cost_rows import CostRows
from streamsdp._data.pieces import PIECE_ENTRIES
from streamsdp._methods.sweep.general.kernels import MAX_GROUP, place_cost, place_terms
from streamsdp._operators.oracle import Oracle
from streamsdp._progress import Meter
from streamsdp._store.spool import starts_of
from streamsdp._store.stream import ChunkStream, frozen
from streamsdp._store.writer import CHUNK_ENTRIES, Writer
from streamsdp._types import Array

_NAMES = ("cost/columns", "cost/values", "cost/owners")
#: The copy takes this share of the spare memory. Beyond these sizes a larger window saves little, and the system's
#: page cache serves nearly as well as our own memory.
_SPARE_SHARE, _AMPLE_WINDOW, _MAX_HELD = 0.3, 512_000_000, 256_000_000


class Groups(NamedTuple):
    """Rows that move together: those of one small sphere. Any other row is a group by itself, unless it is idle."""

    #: The rows, group by group; and where each group starts among them.
    members: Array
    firsts: Array
    of_row: Array
    #: For each row, the constraint that is its sphere, or -1.
    spheres: Array

    @classmethod
    def of(cls, oracle: Oracle) -> "Groups":
        """A dense factor is read by runs of rows, so beside one a group must be such a run."""
        n, rows = oracle.n, oracle.structure.rows
        spheres = rows.spheres.constraints.copy() if rows else np.full(n, -1)
        _, first, label, size = np.unique(spheres, return_index=True, return_inverse=True, return_counts=True)
        spheres[size[label] > MAX_GROUP] = -1
        if len(oracle.stored.term_owners):
            spheres[np.isin(label, label[np.arange(n) - first[label] >= size[label]])] = -1
        leaders = np.where(spheres < 0, np.arange(n), first[label])
        members = np.argsort(leaders, kind="stable").astype(np.int32)
        _, firsts, of_row = np.unique(leaders[members], return_index=True, return_inverse=True)
        of_row[members] = of_row.copy()
        return cls(members, np.append(firsts, n).astype(np.int32), of_row.astype(np.int32), spheres)

    def sizes(self) -> Array:
        """For each row, that of its group."""
        return np.asarray(np.diff(self.firsts)[self.of_row])


def window_bytes(vector: int) -> int:
    """What the copy needs at the least, given the bytes of an m-vector: a window of it, or its buffers."""
    return min(16 * vector + 1_000_000, 24_000_000)


class Incidence(CostRows):
    """A row of it is a group. `units` are the table of kernels.py, the constraints' scales and that of C.

    The copy has the constraints that are awake. It is made a window at a time, with a pass for each. A window
    takes `least` bytes and some of the `spare` ones. A copy that is small beside those stays in memory.
    """

    def __init__(
        self, oracle: Oracle, groups: Groups, units: tuple[Array, Array, float], spare: float, least: int
    ) -> None:
        data, session, self.groups, (table, scales, unit) = oracle.stored, oracle.session, groups, units
        idle = oracle.structure.rows.idle if oracle.structure.rows else np.zeros(oracle.n, bool)
        dtypes = (np.dtype(np.int32), table.dtype, np.dtype(np.int32))

        def place(places: Array, start: int, out: tuple[Array, ...]) -> Array:
            cursors = np.column_stack([np.where(idle, -1, places), np.full(oracle.n, -1)])
            with session.data_pass():
                for some, entries in data.constraints.all_parts():
                    place_terms(some.start, entries, scales, table, cursors, start, out)
            return cursors[:, 0]

        counts = place(np.zeros(oracle.n, np.int64), 0, tuple(np.empty(0, dtype) for dtype in dtypes)).clip(0)
        #: For each member of a group, where its entries of C start and where its terms do.
        self.starts = starts_of(np.column_stack([np.diff(data.cost.offsets), counts])[groups.members].ravel())
        total, places = int(self.starts[-1]), np.empty((2, oracle.n), np.int64)
        places[:, groups.members] = self.starts[:-1].reshape(-1, 2).T
        size, room = total * (8 + table.itemsize), least + int(min(_SPARE_SHARE * spare, _AMPLE_WINDOW))
        held, windows = size <= min(_SPARE_SHARE * spare, _MAX_HELD), -(-size // room) or 1
        meter = Meter("sorting by rows", total, "entries")
        # A copy that stays in memory is one chunk, so that no piece has to be put together from two.
        chunk = total + oracle.n + 1 if held else CHUNK_ENTRIES
        with Writer(scratch=session.scratch, spill_bytes=size * held + 16 * oracle.n, chunk_entries=chunk) as writer:
            columns = [writer.column(name, dtype) for name, dtype in zip(_NAMES, dtypes, strict=True)]
            for start, stop in itertools.pairwise(np.linspace(0, total, windows + 1).astype(int).tolist()):
                out = tuple(np.empty(stop - start, dtype) for dtype in dtypes)
                place(places[1], start, out)
                for first, matrix in data.cost.matrices() if data.couplings else ():
                    place_cost(first, matrix, unit, places[0], start, out)
                for column, part in zip(columns, out, strict=True):
                    column.append(part)
                meter.advance(stop - start)
                del out, part
            writer.put("cost/offsets", self.starts[2 * groups.firsts])
            writer.column("cost/diagonal", np.float64, elide=True).append(np.zeros(1))
            stream = ChunkStream(writer.commit("problem", {"n": oracle.n}), 0)
        super().__init__(stream, session, rows=range(len(groups.firsts) - 1))
        stream.admit("cost/owners", 0, total, session.team, lambda chunk: None)
        self.starts, self.limit = frozen(self.starts), self.limit if held else PIECE_ENTRIES
        session.memory.reserve(self, size * held)
