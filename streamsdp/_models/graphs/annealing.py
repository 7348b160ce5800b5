"""Simulated annealing of signs x on x'Cx: many trials side by side, while C is streamed."""

import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from streamsdp._data.pieces import Piece
from streamsdp._kernels.cost import Matrix
from streamsdp._linalg.blocks import aligned, steps
from streamsdp._models.graphs.kernels.streamed import LANES, anneal_signs
from streamsdp._models.graphs.search import SLICE_WORK, noise, rounds, spare_bytes
from streamsdp._operators.oracle import Oracle
from streamsdp._solver.result import Result
from streamsdp._solver.setup import Setup
from streamsdp._types import Array

#: Temperatures are in units of the typical pull on a vertex. A long run starts where cuts of all kinds have melted.
_HOT = 0.4
#: Hardly a flip is still made below this.
_COLD = 0.04
#: A shorter run starts cooler, since it could not make up for what the hyperplane knew. Longer ones are shared among
#: blocks, whose number grows as their length does.
_MELTING_SWEEPS = 1000
_MAX_BLOCKS = 16
#: The pull of each vertex that one side has too many. It is weak enough not to bar single flips in the cold.
_STIFFNESS = 0.002
#: The rows from which a median is estimated.
_SAMPLE = 1 << 14
#: A row takes as long as so many entries.
_ROW_WORK = 8
#: Pieces of a wave move at once, and see each other as they were before it. That concerns one entry in so many.
_WAVES = 8
#: Small enough that a wave of a large graph has a piece for each thread.
_PIECE_ENTRIES = 1 << 18


def sweep_work(oracle: Oracle) -> int:
    return oracle.facts.cost_entries + _ROW_WORK * oracle.n


def in_turns(oracle: Oracle, flip: Callable[[], None], signs: list[Array], sums: Array | None = None) -> None:
    """One pass, in which each process flips its rows of `signs`. They take turns, as neighbours must."""
    group, own = oracle.session.group, oracle.stored.cost.rows
    for turn in range(group.size):
        with oracle.session.data_pass(count=int(turn == 0)):
            if turn == group.rank:
                flip()
        group.broadcast(rows := np.array([own.start, own.stop]), turn)
        for each in [part[rows[0] : rows[1]] for part in signs] + ([] if sums is None else [sums]):
            group.broadcast(each, turn)


def pulls(oracle: Oracle, signs: Array) -> Array:
    """For each vertex, a quarter of the decrease of x'Cx if it alone were flipped."""
    return np.asarray(signs * oracle.cost(signs[:, None].astype(np.float64))[:, 0] - oracle.stored.cost.diagonal)


def typical_pull(oracle: Oracle, signs: Array) -> float:
    """The mean size, but hubs and a few huge weights count no more than the ninth decile."""
    sizes = np.abs(pulls(oracle, signs))
    sizes = sizes[sizes > 0]
    return float(np.minimum(sizes, np.quantile(sizes, 0.9)).mean()) if len(sizes) else 1.0


class Trials:
    """Blocks of LANES columns of signs. Below its n rows, a block has room for a copy of those of one wave."""

    def __init__(self, setup: Setup, result: Result, sweeps: int, balanced: bool, rng: np.random.Generator) -> None:
        """Each column starts as the sides of a random hyperplane. The blocks share the `sweeps`."""
        oracle, factor = setup.oracle, result.factor
        pieces = oracle.stored.cost.pieces(1, _PIECE_ENTRIES)
        stride = _WAVES if len(pieces) >= 2 * _WAVES else len(pieces)
        self._waves = [pieces[start::stride] for start in range(stride)]
        spare = max((sum(each.stop - each.first for each in wave) for wave in self._waves if len(wave) > 1), default=0)
        affordable = spare_bytes(setup, result) // (8 * LANES * oracle.n)
        count = int(max(min(math.sqrt(sweeps / _MELTING_SWEEPS), _MAX_BLOCKS, affordable), 1))
        self._oracle, self._rng, self._sweeps, self._balanced = oracle, rng, sweeps // count, balanced
        self._is_whole = len(pieces) == 1 and oracle.session.group.size == 1
        self._blocks = [aligned(oracle.n + spare, LANES, np.float32) for _ in range(count)]
        for block in self._blocks:
            normals = rng.standard_normal((factor.shape[1], LANES))
            level = np.median(factor[:: 1 + oracle.n // _SAMPLE] @ normals, axis=0) if balanced else 0.0
            for rows in steps(slice(0, oracle.n), LANES):
                block[rows] = np.copysign(1.0, factor[rows] @ normals - level)
        self._sums = np.array([block.sum(axis=0, dtype=np.float64) for block in self._blocks], np.float32)

    def anneal(self, unit: float) -> list[Array]:
        """Cool evenly, given the typical pull. If the time is up, end with one cold sweep. Returns the columns."""
        oracle, sweeps, done = self._oracle, self._sweeps, 0
        hot = _COLD + (_HOT - _COLD) * min(sweeps / _MELTING_SWEEPS, 1) ** 0.25
        # Unless the balance pulls harder than all neighbours together, one side takes every vertex.
        stiffness = self._balanced * max(_STIFFNESS, 2 * oracle.facts.mean_cost_radius / unit / oracle.n)
        stride = max(SLICE_WORK // sweep_work(oracle), 1) if self._is_whole else 1
        for turn in rounds(oracle, -(-sweeps // stride)):
            done = min((turn + 1) * stride, sweeps)
            self._sweep((1 / unit, stiffness), hot + (_COLD - hot) / sweeps * np.arange(turn * stride + 1, done + 1))
        if done < sweeps:
            self._sweep((1 / unit, stiffness), np.array([_COLD]))
        return [column for block in self._blocks for column in block[: oracle.n].T]

    def _sweep(self, forces: tuple[float, float], temperatures: Array) -> None:
        heats = [(temperatures, noise(), self._rng.integers(2**64, dtype=np.uint64)) for _ in self._blocks]

        def flip() -> None:
            for wave in self._waves:
                self._move(wave, forces, heats)

        in_turns(self._oracle, flip, self._blocks, self._sums)

    def _move(self, wave: list[Piece], forces: tuple[float, float], heats: list[tuple[Array, Array, Any]]) -> None:
        """The outcome does not depend on the threads, since no job writes what another reads."""
        cost, team, is_shared = self._oracle.stored.cost, self._oracle.session.team, len(wave) > 1
        homes = list(itertools.accumulate((each.stop - each.first for each in wave), initial=self._oracle.n))
        sums = np.array([self._sums / len(wave)] * len(wave))  # Each piece makes up for its share of the excess.
        waiting = itertools.product(enumerate(wave), enumerate(self._blocks))

        def work(part: int) -> None:
            held: dict[Piece, Matrix] = {}
            for (at, piece), (which, block) in waiting:
                held = held if piece in held else {piece: cost.matrix(piece, cost.buffers[part])}
                if is_shared:
                    block[homes[at] : homes[at + 1]] = block[piece.first : piece.stop]
                home = homes[at] if is_shared else piece.first
                anneal_signs(piece.first, held[piece], block, home, sums[at, which], forces, heats[which])

        entries = sum(piece.end - piece.start for piece in wave) * len(self._blocks) * len(heats[0][0])
        team.run(work, min(len(wave) * len(self._blocks), team.parts_for(LANES * entries)))
        self._sums[:] = np.rint(sums.sum(axis=0))
        for (at, piece), block in itertools.product(enumerate(wave), self._blocks) if is_shared else ():
            block[piece.first : piece.stop] = block[homes[at] : homes[at + 1]]
