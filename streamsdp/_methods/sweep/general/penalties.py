"""The constraints that are in the augmented Lagrangian: their units, penalties and multipliers."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import DTypeLike

from streamsdp._data.batches import StoredBatch
from streamsdp._linalg.blocks import aligned
from streamsdp._methods.sweep.general.kernels import ASLEEP, update_multipliers
from streamsdp._methods.sweep.tuning import GENERAL
from streamsdp._operators.oracle import Oracle
from streamsdp._store.mapped import runs
from streamsdp._structure.slacks import NO_SLACKS
from streamsdp._types import Array


class Penalties:
    """In the terms of kernels.py. Times its scale, a constraint has a b and terms of size 1, and is >= or =.

    One that is asleep, or not here at all, has w = ASLEEP. X is `size` times R R', and C is multiplied by `unit`.
    """

    def __init__(self, oracle: Oracle, size: float, unit: float) -> None:
        self._oracle, self._size, self._unit = oracle, size, unit
        self.table, self.scales = aligned(0, 2), np.zeros(oracle.m, np.float32)
        self.has_inequalities = oracle.facts.has_inequalities or bool(
            oracle.structure.rows and oracle.structure.rows.idle.any()
        )
        self._shifts = self._softness = self._boosts = np.zeros(0)

    def _batches(self) -> Iterator[StoredBatch]:
        with self._oracle.session.data_pass():
            yield from self._oracle.stored.row_batches()

    def weigh(self, sizes: Array, stiffness: Array, exact: Array, precision: DTypeLike) -> None:
        """Begin with y = 0, for these sizes of X[i, i]. `exact` are the constraints that are kept in other ways.

        A penalty is in proportion to the `stiffness` of its rows, which is the size of their terms in the objective.
        """
        oracle, rows, yielding = self._oracle, self._oracle.structure.rows, sizes / np.sqrt(stiffness)
        self.table, self._shifts = aligned(oracle.m, 2, precision), np.zeros(oracle.m, precision)
        self._softness = np.zeros(oracle.m if oracle.facts.has_penalties else 1, precision)
        self._boosts = np.ones(oracle.m, np.float32)
        for batch in self._batches():
            lower, upper = (rows.slacks if rows else NO_SLACKS).ranges(batch.first, len(batch), batch.sides)
            squares, place = batch.squares(sizes), batch.place
            kept, units = (squares > 0) & (lower < upper), np.sqrt(squares) + np.abs(batch.sides.rhs)
            scales = self.scales[place] = np.where(kept, np.where(upper > 0, self._size, -self._size) / units, 0)
            inverse = batch.squares(yielding) / units**2 * (self._size / self._unit / GENERAL.penalty)
            if oracle.facts.has_penalties:
                self._softness[place] = batch.sides.softness * scales**2 / (self._unit * self._size)
                inverse += self._softness[place]
            self.table[place, 1] = np.where(kept, np.where(np.isinf(lower) & np.isinf(upper), 1, -1) / inverse, -1)
            self.table[place, 0] = np.where(kept, 0, ASLEEP)
        self.scales[exact], self.table[exact] = 0, (ASLEEP, -1)

    def take(self, y: Array) -> None:
        """As the multipliers. `refresh` must follow."""
        for run in runs(y):
            c, scales = self.table[run, 1], self.scales[run]
            softness = self._softness[run] if len(self._softness) > 1 else 0.0
            shifts = np.where(scales != 0, y[run] / scales * self._unit * np.maximum(1 / np.abs(c) - softness, 0), 0)
            self._shifts[run] = np.where(c < 0, shifts.clip(0), shifts)

    def refresh(self, factor: Array, margin: float, sifts: bool) -> bool:
        """Compute w afresh. Returns whether it is time to choose anew which inequalities sleep, as `sifts` does.

        One may sleep while its w is below -`margin`. Since each choice costs a new copy of the data, none is due until
        a sleeper has lost half of that, or many others could sleep.
        """
        counts = np.zeros(3)
        for batch in self._batches():
            (w, c), scales, shifts = self.table[batch.place].T, self.scales[batch.place], self._shifts[batch.place]
            fresh = shifts + (batch.sides.rhs - batch.measure(factor)) * scales / self._size
            asleep, tired = w == ASLEEP, (scales == 0) | ((c < 0) & (fresh < -margin) & (shifts == 0))
            roused = asleep & (scales != 0) & (fresh > -margin / 2)
            counts += [np.count_nonzero(each) for each in (roused, tired & ~asleep, ~asleep)]
            w[:] = np.where(tired if sifts else asleep, ASLEEP, fresh)
        return bool(counts[0] or counts[1] > GENERAL.idle_share * counts[2])

    def update(self, common: float, limit: float) -> float:
        """Move y, multiply the penalties by `common`, and boost those violated beyond `limit`. Returns the worst."""
        boosting = (float(limit), GENERAL.boost, GENERAL.fading, GENERAL.max_boost)
        return update_multipliers(self.table, self._shifts, self._softness, self._boosts, float(common), boosting)

    def multipliers(self) -> Array:
        """The next y, as the problem has it."""
        y = self._oracle.data.vectors.new()
        for run in runs(y):
            w, c = self.table[run].T
            y[run] = np.abs(c) * np.where(c < 0, np.maximum(w, 0), w) * (self.scales[run] / np.float64(self._unit))
        return y

    def state(self) -> dict[str, Array]:
        return {
            "table": self.table,
            "shifts": self._shifts,
            "softness": self._softness,
            "boosts": self._boosts,
            "scales": self.scales,
        }

    def restore(self, blocks: dict[str, Array], precision: DTypeLike) -> None:
        names = ("table", "shifts", "softness")
        self.table, self._shifts, self._softness = (blocks[name].astype(precision, copy=False) for name in names)
        self._boosts, self.scales = blocks["boosts"], blocks["scales"]
