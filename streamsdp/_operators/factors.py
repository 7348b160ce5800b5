"""Sparse factors of a stored problem's matrices, for as long as they are about as small as R."""

import enum
import weakref
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from streamsdp._data.pieces import PIECE_ENTRIES
from streamsdp._linalg.cholesky import Factor, Graph, Structure, analysis_bytes
from streamsdp._linalg.operator import DENSE_ORDER
from streamsdp._operators.oracle import Oracle
from streamsdp._store.problem_writer import COST
from streamsdp._structure.stiff import MAX_TERMS
from streamsdp._structure.structure import entries_of
from streamsdp._types import Array

#: A factor stores at most this many times n r numbers, with r at least _LEAST_RANK. Fixed blocks get the second
#: multiple, since nothing else solves them well, or bounds them without a condition.
_FILL, _BLOCKS_FILL, _LEAST_RANK = 4, 32, 32
#: Other large problems have cheap alternatives. Their factor may take the multiply-adds of this many products with a
#: vector, in which a row counts for so many entries;
_PRODUCTS, _ROW_WORK = 1000, 10
#: and is not looked for if a row has more entries than this on average,
_MEAN_DEGREE = 48
#: or if a breadth-first search meets a front that would fill the factor as a clique, or has this share of all rows.
_FRONT_SHARE = 0.2
#: A factor that was too large is looked for again once its limit has grown by this factor.
_RETRY = 2
#: C counts as singular on the free indices if a pivot is below the first share of its diagonal.
#: The second share is then added.
_SINGULAR, _REGULARISATION = 1e-12, 1e-13


class Part(enum.Enum):
    """A sparse symmetric matrix of the problem."""

    #: C without its low-rank terms.
    COST = enum.auto()
    #: Its rows and columns in the fixed blocks, and those outside them; each numbered from 0.
    FIXED, FREE = enum.auto(), enum.auto()
    #: Z(y) without its low-rank terms.
    SPARSE_SLACK = enum.auto()
    #: The same with a further row (v', -1 / w) for each term w v v', so that Z(y) is a Schur complement.
    SLACK = enum.auto()


class Terms(NamedTuple):
    """To be added to entries of a symmetric matrix, each of which also stands for its mirror image."""

    rows: Array
    columns: Array
    values: Array
    #: The operations that may have rounded each value.
    roundings: int = 0


class Factors:
    """Makes factors within the memory that the session spares, less what those that are still alive hold."""

    def __init__(self, oracle: Oracle) -> None:
        self._oracle = weakref.proxy(oracle)
        self._alive = weakref.WeakSet[Factor]()
        self._structures = weakref.WeakValueDictionary[Part, Structure]()
        self._kept: Structure | None = None
        #: For each part, its order of elimination; or the number of entries that was too few.
        self._orders: dict[Part, Array] = {}
        self._refused: dict[Part, float] = {}

    @property
    def held_bytes(self) -> int:
        held: list[Any] = [*self._alive, *self._structures.values(), *self._orders.values()]
        return sum(each.nbytes for each in held)

    def spare_bytes(self, rank: int) -> float:
        """Negative if the factors that are alive leave no room for this rank."""
        return self._oracle.session.spare_bytes(rank) - self.held_bytes

    def cost_solver(self, shift: Array | float, rank: int) -> Callable[[Array], None] | None:
        """A function that applies the inverse of C + diag(shift) to an n x r float64 block, in place.

        Low-rank terms of C are left out. None if the factor is too large at this rank, or the matrix is not positive
        definite. The factor lives as long as the function, and counts toward `held_bytes`.
        """
        if (factor := self.new(Part.COST, rank)) is None:
            return None
        self.fill(factor, Part.COST)
        return factor.solve if self.eliminate(factor, np.broadcast_to(shift, self._oracle.n)) else None

    def free_factor(self, room: float | None = None) -> tuple[Factor, Array] | None:
        """Of C on the free indices, and what was added to its diagonal. None unless that fits, and is definite."""
        if (factor := self.new(Part.FREE, 1, room=room)) is None:
            return None
        for share in (0.0, _REGULARISATION):
            self.fill(factor, Part.FREE)
            diagonal = factor.diagonal()
            if self.eliminate(factor, share * diagonal) and (
                share or (factor.diagonal() ** 2 > _SINGULAR * diagonal).all()
            ):
                return factor, share * diagonal
        return None

    def new(self, part: Part, rank: int, long: bool = False, room: float | None = None) -> Factor | None:
        """An empty factor for this part, if it fits. `room` stands in for what the session spares."""
        room = self._oracle.session.spare_bytes(rank) if room is None else room
        if (structure := self._fitting(part, rank, room, long)) is None:
            return None
        self._alive.add(factor := Factor(structure, long, self._indices(part)))
        return factor

    def fits(self, part: Part, rank: int, room: float) -> bool:
        """Whether `new` would succeed. No number is stored to find that out."""
        return self._fitting(part, rank, room, False) is not None

    def ample_room(self, rank: int, room: float) -> float:
        """The room in which a factor of Z(y) fits, with twice the digits, if it fits in any.

        Where `room` is too small to find the size of that factor, it is taken to be the largest that is allowed.
        """
        n, part = self._oracle.n, Part.SLACK if self._term_count else Part.SPARSE_SLACK
        entries = self._oracle.facts.cost_entries // 2 + self._oracle.facts.constraint_entries + self._term_count * n
        if structure := self._structures.get(part) or self._analyse(part, rank, room - self.held_bytes):
            return analysis_bytes(n, entries) + structure.factor_bytes(long=True)
        return analysis_bytes(n, entries) + 16 * _BLOCKS_FILL * n * max(rank, _LEAST_RANK)

    def _fitting(self, part: Part, rank: int, room: float, long: bool) -> Structure | None:
        part = Part.SPARSE_SLACK if part == Part.SLACK and not self._term_count else part
        structure = self._structures.get(part) or self._analyse(part, rank, room - self.held_bytes)
        if structure is None or structure.factor_bytes(long) > room - self.held_bytes:
            return None
        if part == Part.SPARSE_SLACK and self._oracle.fixed_blocks:  # There it is needed time and again.
            self._kept = structure
        return structure

    def _analyse(self, part: Part, rank: int, room: float) -> Structure | None:
        """None as soon as the factor is seen to exceed its limits. The cheapest tests come first."""
        oracle, terms = self._oracle, self._term_count * (part == Part.SLACK)
        n, needed = oracle.n, oracle.fixed_blocks is not None or oracle.n <= DENSE_ORDER
        limit = min((_BLOCKS_FILL if needed else _FILL) * n * max(rank, _LEAST_RANK), room / 8)
        entries = len(oracle.stored.container["cost/columns"]) // 2
        entries += oracle.facts.constraint_entries * (part in (Part.SPARSE_SLACK, Part.SLACK))
        if terms > MAX_TERMS or entries > (limit if needed else _MEAN_DEGREE * n / 2):
            return None
        if limit < _RETRY * self._refused.get(part, 0) or analysis_bytes(n, entries + terms * n) > room:
            return None
        order, graph = self._orders.get(part), None
        front = min(np.sqrt(2 * limit), _FRONT_SHARE * n) if order is None and not needed else None
        if front is None or not self._cost_graph().spreads_beyond(front):
            size = n + terms if (indices := self._indices(part)) is None else len(indices)
            with oracle.data_pass():
                graph = Graph.of(size, (some[:2] for some in self.terms(part, None)))
        if graph and order is None and (front is None or not graph.spreads_beyond(front)):
            order = graph.elimination_order(limit, np.inf if needed else _PRODUCTS * (2 * entries + _ROW_WORK * n))
        if graph is None or order is None or (structure := Structure(graph, order)).entries > limit:
            self._refused[part] = limit
            return None
        self._orders[part], self._structures[part] = order, structure
        return structure

    def fill(self, factor: Factor, part: Part, y: Array | None = None) -> None:
        """Put the matrix into the factor, in place of what that held."""
        self.fill_with(factor, self.terms(part, y))

    def fill_with(self, factor: Factor, terms: Iterable[Terms]) -> None:
        factor.clear()
        with self._oracle.data_pass():
            if not all(factor.add(*some) for some in terms):
                self._oracle.verify_data()  # Only a store that has changed can have a new entry.
                raise FloatingPointError("an entry has no place in the factor")

    def eliminate(self, factor: Factor, shifts: Array, negatives: int = 0) -> bool:
        """As `Factor.eliminate`, but it can be stopped like a pass."""
        return factor.eliminate(shifts, negatives, lambda: self._oracle.data_pass(count=0))

    def term_weights(self, y: Array) -> Array:
        """The w of each term w v v' of Z(y)."""
        owners, weights = (self._oracle.stored.container[f"lowrank/{name}"].load() for name in ("owners", "weights"))
        weights = weights.copy()
        weights[owners != COST] *= -y[owners[owners != COST]]
        return weights

    def terms(self, part: Part, y: Array | None) -> Iterator[Terms]:
        """Going through them is a pass. Without y, only their places have a meaning."""
        if (indices := self._indices(part)) is not None:
            places = np.full(self._oracle.n, -1, np.int32)
            places[indices] = np.arange(len(indices))
            for i, j, values, _ in self._cost_terms():
                i, j = places.take(i), places.take(j)
                kept = np.flatnonzero((i | j) >= 0)
                yield Terms(i.take(kept), j.take(kept), values.take(kept))
            return
        yield from self._cost_terms()
        if part in (Part.COST, Part.FIXED):
            return
        for owners, i, j, values, _ in entries_of(self._oracle.stored.constraints):
            yield Terms(i, j, values if y is None else np.where(i == j, -1.0, -0.5) * values * y[owners], 1)
        if part == Part.SLACK and self._term_count:
            weights = np.ones(self._term_count) if y is None else self.term_weights(y)
            for position, weight in enumerate(weights):
                vector = self._oracle.stored.container["lowrank/vectors"].load(position, position + 1)[0]
                used, own = np.flatnonzero(vector), np.array([self._oracle.n + position])
                yield Terms(own.repeat(len(used)), used, vector[used] * (weight != 0))
                yield Terms(own, own, np.array([-1 / weight if weight else 1.0]), 3)

    def _indices(self, part: Part) -> Array | None:
        """None for a part that has all."""
        if (fixed := self._oracle.fixed_blocks) is None or part not in (Part.FIXED, Part.FREE):
            return None
        return np.flatnonzero(fixed.indicator() == (part == Part.FIXED))

    @property
    def _term_count(self) -> int:
        return len(self._oracle.stored.container["lowrank/owners"])

    def _cost_graph(self) -> Graph:
        """It is stored as such, so a look at it costs next to nothing."""
        stored = self._oracle.stored
        return Graph(stored.cost.offsets, stored.container["cost/columns"].load())

    def _cost_terms(self) -> Iterator[Terms]:
        cost = self._oracle.stored.cost
        diagonal = np.broadcast_to(cost.diagonal, self._oracle.n)
        for piece in cost.pieces(1, PIECE_ENTRIES):
            offsets, columns, values = cost.matrix(piece, cost.buffers[0])
            own = np.arange(piece.first, piece.stop, dtype=np.int32)
            rows = own.repeat(np.diff(offsets))
            lower = np.flatnonzero(columns.view(np.uint32) < rows.view(np.uint32))
            yield Terms(own, own, diagonal[piece.first : piece.stop])
            yield Terms(rows[lower], columns[lower], np.broadcast_to(values, len(rows))[lower])
