"""A low-rank model and its biases, fitted together by the ridge rule of `sweep`.

The biases are two more columns of the factor: a row has (its bias, 1), and a column has (1, its bias).
"""

import contextlib
import math
from collections.abc import Iterator

import numpy as np

from streamsdp._ingest.importer import Importer
from streamsdp._limits import Clock
from streamsdp._linalg.blocks import aligned, row_products
from streamsdp._methods.sweep.adjacency import by_rows
from streamsdp._methods.sweep.kernels import RIDGE
from streamsdp._methods.sweep.method import Sweep
from streamsdp._methods.sweep.ridge import plain_terms, turn_to_axes
from streamsdp._methods.sweep.rule import noise_table
from streamsdp._methods.sweep.sweeper import Sweeper
from streamsdp._models.completion.biases import Biases, Entries
from streamsdp._operators.oracle import Oracle
from streamsdp._problem import StoredProblem
from streamsdp._runtime.group import Group
from streamsdp._solver.settings import Settings
from streamsdp._solver.setup import set_up
from streamsdp._store.problem_writer import ProblemWriter
from streamsdp._types import Array

#: The columns of the factor and of the biases fill the width that `sweep` starts with. Further ones hardly predict.
_WIDTH, _RANK = 32, 30
_OMEGA = 1.4
#: The size of the noise that a fit starts from, and that revives the columns which a higher weight has killed.
_NOISE = 0.02


def trace_weights(counts: Array, weighting: float) -> Array:
    """Each row's count of entries over the mean count, to this power. An empty row counts as one entry."""
    counts = np.maximum(counts, 1)
    return np.asarray((counts / counts.mean()) ** weighting)


def write_entries(writer: ProblemWriter, entries: Entries, biases: Biases) -> None:
    """A penalty for each entry's residual."""
    for rows, columns, values in entries():
        writer.add_entries(np.arange(writer.m, writer.m + len(rows)), rows, columns + len(biases.rows), 1.0)
        writer.add_rhs(values - biases.at(rows, columns), softness=1.0)


class JointFit:
    def __init__(self, oracle: Oracle, max_rank: int, biases: Biases) -> None:
        self._oracle, self._first, self._n1 = oracle, biases, len(biases.rows)
        self._sweeper = Sweeper(oracle, by_rows(oracle, max_rank), RIDGE)
        self.counts = np.diff(self._sweeper.rows.offsets)
        #: The root mean square of the values, which R takes as 1.
        self._size = oracle.facts.rhs_norm / math.sqrt(oracle.m) or 1.0
        self._R = aligned(oracle.n, _WIDTH, np.float32)
        self.restart(0)

    def restart(self, seed: int) -> None:
        """From the biases alone."""
        R, n1, self._rng = self._R, self._n1, np.random.default_rng(seed)
        R[:, :_RANK], R[:, _RANK:] = 0, 1
        R[:n1, -2], R[n1:, -1] = self._first.rows / self._size, self._first.columns / self._size

    def fit(self, ridges: Array, sweeps: int, clock: Clock) -> int:
        """`ridges` are twice the diagonal of C. Returns how many of the sweeps there was time for."""
        R, terms = self._R, plain_terms(ridges / self._size, self._R)
        R[:, :_RANK] += _NOISE * self._rng.standard_normal((len(R), _RANK), np.float32)
        terms.vectors[0, 0], kinds = self._n1, terms.shared.reshape(2, 3, _WIDTH)
        kinds[:, 0, _RANK:] = 0
        kinds[0, 1, _RANK:], kinds[1, 1, _RANK:] = self._first.ridges
        kinds[0, 2, -1] = kinds[1, 2, -2] = 0
        for done in range(sweeps):
            if clock.expired():
                return done
            self._sweeper.sweep(R, terms, (1 / self._size, _OMEGA), 1, noise_table(R, _RANK, 1e-9))
            turn_to_axes(self._oracle.session.blocks, R, _RANK)
        return sweeps

    def biases(self) -> Biases:
        rows, columns = self._R[: self._n1, -2], self._R[self._n1 :, -1]
        return self._first._replace(rows=self._size * rows.astype(float), columns=self._size * columns.astype(float))

    def factor(self) -> Array:
        return np.asarray(math.sqrt(self._size) * self._R[:, :_RANK])

    def error(self, entries: Entries) -> float:
        """The root mean square error of the predictions."""
        squares, count, biases = 0.0, 0, self._first
        for rows, columns, values in entries():
            guesses = biases.mean + self._size * row_products(self._R, rows, columns + self._n1)
            squares += float(np.square(guesses.clip(biases.lowest, biases.highest) - values).sum())
            count += len(rows)
        return math.sqrt(squares / count)


@contextlib.contextmanager
def joint_fit(entries: Entries, biases: Biases, importer: Importer, threads: int | None) -> Iterator[JointFit]:
    """`biases` are those that the entries have without a low-rank part."""
    only_mean = biases._replace(rows=0 * biases.rows, columns=0 * biases.columns)
    with ProblemWriter(
        len(biases.rows) + len(biases.columns), scratch=importer.scratch, spill_bytes=8_000_000
    ) as writer:
        write_entries(writer, entries, only_mean)
        problem = StoredProblem(writer.commit())
    settings = Settings(memory=importer.budget.total, threads=threads, scratch=importer.scratch)
    with set_up(problem, settings, Group(), Clock(), workload=Sweep) as setup:
        yield JointFit(setup.oracle, setup.plan(Sweep).max_rank, biases)
