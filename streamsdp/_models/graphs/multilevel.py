"""Multilevel bisection of a graph that is held. Moves of whole clusters bend a cut where single ones cannot."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from streamsdp._models.graphs.kernels.levels import contract, pair_up, refine
from streamsdp._models.graphs.windows import Window
from streamsdp._types import Array

#: A graph with no more vertices is split directly, and no cluster grows beyond twice its share of the whole.
_COARSEST = 64
#: So is one of which contraction would leave more than this share.
_LEAST_SHRINKING = 0.9
#: The hyperplanes that are tried on it.
_DIRECTIONS = 3
#: Each time that the entries have shrunk by this factor, two contractions are tried. That takes little more time.
_BRANCHING = 4
#: A coarse cut counts as balanced within so many clusters of the mean size, and a run of moves may stray by so many.
_TOLERANCE, _SLACK = 4, 16
#: A run of moves goes on so far beyond its best point, but for no more than this share of the vertices.
_PATIENCE, _PATIENCE_SHARE = 200, 0.25
_RUNS = 6
#: Vertices are paired in a random order within runs of this length, which stay in the cache.
_SHUFFLED = 1 << 12
#: The work of a level in entries of annealing: for each entry and row, and for the calls.
_ENTRY_WORK, _CALL_WORK = 20, 60_000


class Halves(NamedTuple):
    #: By how much a side is larger than allowed.
    excess: int
    weight: float
    signs: Array

    @property
    def merit(self) -> tuple[int, float]:
        return self.excess, self.weight


class Level(NamedTuple):
    graph: Window
    #: The vertices of the whole graph that each one stands for.
    sizes: Array
    #: The sum of their rows of the factor, in a few directions.
    points: Array

    @property
    def entries(self) -> int:
        return len(self.graph.columns) + len(self.sizes)


class Cycles:
    """One thread's cycles down to a coarse graph and up again. They count their `work`."""

    def __init__(self, finest: Level, held: int, rng: np.random.Generator, must_stop: Callable[[], int]) -> None:
        """The levels below the finest may have `held` entries together. Once it must stop, it makes no more."""
        self._must_stop = must_stop
        self._finest, self._held, self._rng, self.work = finest, held, rng, 0
        count, self._total = len(finest.sizes), int(finest.sizes.sum())
        self._gains, self._heaps = np.empty(count), np.empty((5, count + 2), np.int32)

    def fresh(self) -> Halves:
        """A bisection that starts from the factor."""
        return self._cycle(self._finest, None, self._held, self._finest.entries)

    def crossed(self, better: Array, other: Array) -> Halves:
        """One that starts from `better`. No cluster lies across either cut, so that it can take parts of the other."""
        kinds = (2 * better + other).astype(np.int8)
        return self._cycle(self._finest._replace(points=np.empty((len(kinds), 0))), kinds, self._held, 0)

    def refined(self, level: Level, signs: Array) -> Halves:
        """Changes `signs`."""
        count, mean = len(signs), -(-len(self._finest.sizes) // len(signs))
        tolerance = self._total % 2 if count == len(self._finest.sizes) else _TOLERANCE * mean
        limits = (tolerance, _SLACK * mean, int(min(_PATIENCE, 8 + _PATIENCE_SHARE * count)), _RUNS)
        weight = refine(tuple(level.graph), level.sizes, signs, limits, self._gains, self._heaps)
        self.work += _ENTRY_WORK * level.entries + _CALL_WORK
        return Halves(max(abs(int(level.sizes @ signs)) - tolerance, 0), weight, signs)

    def _cycle(self, level: Level, kinds: Array | None, room: int, branched: int) -> Halves:
        """The sign of each of `kinds` is a side to start from. There were `branched` entries at the last fork."""
        forks, splits = _BRANCHING * level.entries <= branched, []
        for _ in range(1 + forks):
            descends = len(level.sizes) > _COARSEST and level.entries <= room and not self._must_stop()
            found = self._contracted(level, kinds) if descends else None
            if found is None:
                starts = self._halves(level) if kinds is None else [np.sign(kinds)]
                return min((self.refined(level, signs) for signs in starts), key=lambda split: split.merit)
            coarse, groups = found
            coarse_kinds = None if kinds is None else np.empty(len(coarse.sizes), np.int8)
            if coarse_kinds is not None and kinds is not None:
                coarse_kinds[groups] = kinds
            below = self._cycle(coarse, coarse_kinds, room - coarse.entries, level.entries if forks else branched)
            del found, coarse
            splits.append(self.refined(level, below.signs[groups]))
        return min(splits, key=lambda split: split.merit)

    def _halves(self, level: Level) -> list[Array]:
        starts = []
        for direction in self._rng.standard_normal((_DIRECTIONS, level.points.shape[1])):
            order, signs = np.argsort(level.points @ direction / level.sizes), np.ones(len(level.sizes), np.int8)
            signs[order[2 * level.sizes[order].cumsum() <= self._total]] = -1
            starts.append(signs)
        return starts

    def _contracted(self, level: Level, kinds: Array | None) -> tuple[Level, Array] | None:
        """With the coarse vertex of each fine one."""
        n, graph = len(level.sizes), tuple(level.graph)
        order = (np.arange(0, n, _SHUFFLED)[:, None] + self._rng.permutation(min(n, _SHUFFLED))).ravel()
        mates, groups, kinds = *np.empty((2, n), np.int32), np.zeros(n, np.int8) if kinds is None else kinds
        largest = 2 * len(self._finest.sizes) // _COARSEST
        count = pair_up(graph, level.sizes, kinds, order[order < n], largest, mates, groups)
        if count > _LEAST_SHRINKING * n:
            return None
        offsets, columns, weights = np.zeros(count + 1, np.int64), np.empty_like(graph[1]), np.empty_like(graph[2])
        contract(graph, mates, groups, np.full(count, -1, np.int32), (offsets, columns, weights))
        for array in (columns, weights):
            array.resize(offsets[-1], refcheck=False)
        sizes, points = np.bincount(groups, level.sizes).astype(np.int64), np.empty((count, level.points.shape[1]))
        for column in range(points.shape[1]):
            points[:, column] = np.bincount(groups, level.points[:, column])
        return Level(Window(offsets, columns, weights), sizes, points), groups
