"""The ridge rule with biases, which are two more columns: a row has (its bias, 1), and a column has (1, its bias)."""

import math
from collections.abc import Sequence

import numpy as np

from streamsdp._limits import Clock
from streamsdp._linalg.blocks import aligned
from streamsdp._methods.sweep.adjacency import by_rows
from streamsdp._methods.sweep.kernels import RIDGE
from streamsdp._methods.sweep.ridge import plain_terms, turn_to_axes
from streamsdp._methods.sweep.rule import noise_table
from streamsdp._methods.sweep.sweeper import Sweeper
from streamsdp._methods.sweep.tuning import SWEEP
from streamsdp._operators.oracle import Oracle
from streamsdp._types import Array

#: With the biases, these columns fill the width that `sweep` starts with. Further ones hardly predict.
RANK = 30


class BiasedRidge:
    """R is in the `unit` of the values, which is their root mean square."""

    def __init__(self, oracle: Oracle, max_rank: int, rows: int) -> None:
        """The first so many `rows` of R are those of the matrix; the others are its columns."""
        self._blocks, self._rows = oracle.session.blocks, rows
        self._sweeper = Sweeper(oracle, by_rows(oracle, max_rank), RIDGE)
        self.counts, self.unit = np.diff(self._sweeper.rows.offsets), oracle.facts.rhs_norm / math.sqrt(oracle.m) or 1.0
        self.R = aligned(oracle.n, RANK + 2, np.float32)

    def restart(self, row_biases: Array, column_biases: Array, seed: int) -> None:
        R, self._rng = self.R, np.random.default_rng(seed)
        R[:, :RANK], R[:, RANK:] = 0, 1
        R[: self._rows, -2], R[self._rows :, -1] = row_biases / self.unit, column_biases / self.unit

    def fit(self, ridges: Array, bias_ridges: Sequence[float], sweeps: int, clock: Clock) -> int:
        """`ridges` are twice the diagonal of C. Returns how many of the sweeps there was time for."""
        R, terms = self.R, plain_terms(ridges / self.unit, self.R)
        R[:, :RANK] += SWEEP.biased_noise * self._rng.standard_normal((len(R), RANK), np.float32)
        terms.vectors[0, 0], kinds = self._rows, terms.shared.reshape(2, 3, -1)
        kinds[:, 0, RANK:] = 0
        kinds[0, 1, RANK:], kinds[1, 1, RANK:] = bias_ridges
        kinds[0, 2, -1] = kinds[1, 2, -2] = 0
        for done in range(sweeps):
            if clock.expired():
                return done
            self._sweeper.sweep(R, terms, (1 / self.unit, SWEEP.biased_omega), 1, noise_table(R, RANK, 1e-9))
            turn_to_axes(self._blocks, R, RANK)
        return sweeps
