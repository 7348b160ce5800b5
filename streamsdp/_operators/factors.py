"""Sparse factors of a stored problem's matrices, for as long as they are about as small as R."""

import enum
import weakref
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from streamsdp._linalg.cholesky import Factor, Graph, Pattern, analysis_bytes
from streamsdp._linalg.operator import DENSE_ORDER
from streamsdp._operators.oracle import Oracle
from streamsdp._store.problem_writer import COST
from streamsdp._structure.balances import MAX_TERMS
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

    #: The rows and columns of C in the fixed blocks, and those outside them; each numbered from 0.
    FIXED, FREE = enum.auto(), enum.auto()
    #: Z(y) without its low-rank terms.
    SPARSE_SLACK = enum.auto()
    #: The same with a further row (v', -1 / w) for each term w v v', so that Z(y) is a Schur complement.
    SLACK = enum.auto()


class Additions(NamedTuple):
    """To be added to entries of a symmetric matrix, each of which also stands for its mirror image."""

    rows: Array
    columns: Array
    values: Array
    #: The operations that may have rounded each value.
    roundings: int = 0


class Factors:
    """Makes factors within what the session's ledger spares. There are none of functions, or under MPI."""

    def __init__(self, oracle: Oracle) -> None:
        self._oracle, self._memory = oracle, oracle.session.memory
        self._patterns = weakref.WeakValueDictionary[Part, Pattern]()
        self._kept: Pattern | None = None
        #: For each part, its order of elimination; or the number of entries that was too few.
        self.orders: dict[Part, Array] = {}
        self._refused: dict[Part, float] = {}

    def free_factor(self, rank: int) -> tuple[Factor, Array] | None:
        """Of C on the free indices, and what was added to its diagonal. None unless that fits, and is definite."""
        if (factor := self.new(Part.FREE, rank)) is None:
            return None
        for share in (0.0, _REGULARISATION):
            self.fill(factor, self.triplets(Part.FREE))
            diagonal = factor.diagonal()
            if self.eliminate(factor, share * diagonal) and (
                share or (factor.diagonal() ** 2 > _SINGULAR * diagonal).all()
            ):
                return factor, share * diagonal
        return None

    def new(self, part: Part, rank: int, long: bool = False) -> Factor | None:
        """An empty factor for this part, if it fits."""
        if (pattern := self.pattern(part, rank, long)) is None:
            return None
        self._memory.reserve(factor := Factor(pattern, long, self._indices(part)), factor.nbytes)
        return factor

    def shifted(self, factor: Factor, matrix: Callable[[], Iterable[Additions]], shifts: Iterable[Array]) -> int | None:
        """Factor the matrix with the first of these diagonals that makes it definite. Returns which that was."""
        for attempt, diagonal in enumerate(shifts):
            self.fill(factor, matrix())
            if self.eliminate(factor, diagonal):
                return attempt
        return None

    def ample_room(self, rank: int) -> float:
        """The room in which a factor of Z(y) fits, with twice the digits, if it fits in any.

        Where the memory is too small to find the size of that factor, it is taken to be the largest that is allowed.
        """
        n, part = self._oracle.n, Part.SLACK if self._term_count else Part.SPARSE_SLACK
        entries = self._oracle.facts.cost_entries // 2 + self._oracle.facts.constraint_entries + self._term_count * n
        if pattern := self._patterns.get(part) or self._analyse(part, rank):
            return analysis_bytes(n, entries) + pattern.factor_bytes(long=True)
        return analysis_bytes(n, entries) + 16 * _BLOCKS_FILL * n * max(rank, _LEAST_RANK)

    def pattern(self, part: Part, rank: int, long: bool = False) -> Pattern | None:
        """That of a factor which would fit. No number is stored to find that out."""
        if not self._oracle.facts.stored or self._oracle.session.group.size > 1:
            return None
        part = Part.SPARSE_SLACK if part == Part.SLACK and not self._term_count else part
        pattern = self._patterns.get(part) or self._analyse(part, rank)
        if pattern is None or pattern.factor_bytes(long) > self._memory.spare(rank):
            return None
        if part == Part.SPARSE_SLACK and self._oracle.structure.fixed_blocks:  # There it is needed time and again.
            self._kept = pattern
        return pattern

    def _analyse(self, part: Part, rank: int) -> Pattern | None:
        """None as soon as the factor is seen to exceed its limits. The cheapest tests come first."""
        oracle, terms, room = self._oracle, self._term_count * (part == Part.SLACK), self._memory.spare(rank)
        n, needed = oracle.n, oracle.structure.fixed_blocks is not None or oracle.n <= DENSE_ORDER
        limit = min((_BLOCKS_FILL if needed else _FILL) * n * max(rank, _LEAST_RANK), room / 8)
        entries = oracle.stored.couplings // 2
        entries += oracle.facts.constraint_entries * (part in (Part.SPARSE_SLACK, Part.SLACK))
        if terms > MAX_TERMS or entries > (limit if needed else _MEAN_DEGREE * n / 2):
            return None
        if limit < _RETRY * self._refused.get(part, 0) or analysis_bytes(n, entries + terms * n) > room:
            return None
        order, graph = self.orders.get(part), None
        front = min(np.sqrt(2 * limit), _FRONT_SHARE * n) if order is None and not needed else None
        if front is None or not self._cost_graph().spreads_beyond(front):
            size = n + terms if (indices := self._indices(part)) is None else len(indices)
            with oracle.session.data_pass():
                graph = Graph.of(size, (some[:2] for some in self.triplets(part)))
        if graph and order is None and (front is None or not graph.spreads_beyond(front)):
            order = graph.elimination_order(limit, np.inf if needed else _PRODUCTS * (2 * entries + _ROW_WORK * n))
        if graph is None or order is None or (pattern := Pattern(graph, order)).entries > limit:
            self._refused[part] = limit
            return None
        self._memory.reserve(self, 0 if part in self.orders else order.nbytes)
        self._memory.reserve(pattern, pattern.nbytes)
        self.orders[part], self._patterns[part] = order, pattern
        return pattern

    def fill(self, factor: Factor, matrix: Iterable[Additions]) -> None:
        """Put the matrix into the factor, in place of what that held."""
        factor.clear()
        with self._oracle.session.data_pass():
            if not all(factor.add(*some) for some in matrix):
                self._oracle.data.verify()  # Only a store that has changed can have a new entry.
                raise FloatingPointError("an entry has no place in the factor")

    def eliminate(self, factor: Factor, shifts: Array, negatives: int = 0) -> bool:
        """As `Factor.eliminate`, but it can be stopped like a pass."""
        return factor.eliminate(shifts, negatives, lambda: self._oracle.session.data_pass(count=0))

    def term_weights(self, y: Array) -> Array:
        """The w of each term w v v' of Z(y)."""
        owners, weights = self._oracle.stored.term_owners, self._oracle.stored.term_weights.copy()
        weights[owners != COST] *= -y[owners[owners != COST]]
        return weights

    def triplets(self, part: Part, y: Array | None = None) -> Iterator[Additions]:
        """Going through them is a pass. Without y, only the places of the constraints' entries have a meaning."""
        data, places = self._oracle.stored, None
        if (indices := self._indices(part)) is not None:
            places = np.full(data.n, -1, np.int32)
            places[indices] = np.arange(len(indices))
        for i, j, values in data.cost.triplets():
            i, j = (i, j) if places is None else (places.take(i), places.take(j))
            kept = np.flatnonzero((j <= i) & (j >= 0))
            yield Additions(i.take(kept), j.take(kept), values[kept])
        for owners, i, j, values in data.entries() if places is None else ():
            yield Additions(i, j, values if y is None else np.where(i == j, -1.0, -0.5) * values * y[owners], 1)
        weights = np.ones(self._term_count) if y is None else self.term_weights(y)
        for position, weight in enumerate(weights) if part == Part.SLACK else ():
            used, own = np.flatnonzero(vector := data.term_vector(position)), np.array([data.n + position])
            yield Additions(own.repeat(len(used)), used, vector[used] * (weight != 0))
            yield Additions(own, own, np.array([-1 / weight if weight else 1.0]), 3)

    def _indices(self, part: Part) -> Array | None:
        """None for a part that has all."""
        if (fixed := self._oracle.structure.fixed_blocks) is None or part not in (Part.FIXED, Part.FREE):
            return None
        return np.flatnonzero(fixed.indicator() == (part == Part.FIXED))

    @property
    def _term_count(self) -> int:
        return len(self._oracle.stored.term_owners)

    def _cost_graph(self) -> Graph:
        """It is stored as such, so a look at it costs next to nothing."""
        stored = self._oracle.stored
        return Graph(stored.cost.offsets, stored.container["cost/columns"].load())
