"""A low-rank model and its biases, fitted together by the ridge rule of `sweep`."""

import contextlib
import math
from collections.abc import Iterator

import numpy as np

from streamsdp._ingest.importer import Importer
from streamsdp._limits import Clock
from streamsdp._linalg.blocks import row_products
from streamsdp._methods.sweep.biased import RANK, BiasedRidge
from streamsdp._methods.sweep.method import Sweep
from streamsdp._models.completion.biases import Biases, Observations
from streamsdp._operators.oracle import Oracle
from streamsdp._problem import StoredProblem
from streamsdp._runtime.group import Group
from streamsdp._solver.settings import Settings
from streamsdp._solver.setup import set_up
from streamsdp._store.problem_writer import ProblemWriter
from streamsdp._types import Array


def trace_weights(counts: Array, weighting: float) -> Array:
    """Each row's count of entries over the mean count, to this power. An empty row counts as one entry."""
    counts = np.maximum(counts, 1)
    return np.asarray((counts / counts.mean()) ** weighting)


def write_entries(writer: ProblemWriter, entries: Observations, biases: Biases) -> None:
    """A penalty for each entry's residual."""
    for rows, columns, values in entries():
        writer.add_entries(np.arange(writer.m, writer.m + len(rows)), rows, columns + len(biases.rows), 1.0)
        writer.add_rhs(values - biases.at(rows, columns), softness=1.0)


class JointFit:
    def __init__(self, oracle: Oracle, max_rank: int, biases: Biases) -> None:
        self._ridge, self._first, self._n1 = BiasedRidge(oracle, max_rank, len(biases.rows)), biases, len(biases.rows)
        self.counts, self._size, self._R = self._ridge.counts, self._ridge.unit, self._ridge.R
        self.restart(0)

    def restart(self, seed: int) -> None:
        """From the biases alone."""
        self._ridge.restart(self._first.rows, self._first.columns, seed)

    def fit(self, ridges: Array, sweeps: int, clock: Clock) -> int:
        return self._ridge.fit(ridges, self._first.ridges, sweeps, clock)

    def biases(self) -> Biases:
        rows, columns = self._R[: self._n1, -2], self._R[self._n1 :, -1]
        return self._first._replace(rows=self._size * rows.astype(float), columns=self._size * columns.astype(float))

    def factor(self) -> Array:
        return np.asarray(math.sqrt(self._size) * self._R[:, :RANK])

    def error(self, entries: Observations) -> float:
        """The root mean square error of the predictions."""
        squares, count, biases = 0.0, 0, self._first
        for rows, columns, values in entries():
            guesses = biases.mean + self._size * row_products(self._R, rows, columns + self._n1)
            squares += float(np.square(guesses.clip(biases.lowest, biases.highest) - values).sum())
            count += len(rows)
        return math.sqrt(squares / count)


@contextlib.contextmanager
def joint_fit(entries: Observations, biases: Biases, importer: Importer, threads: int | None) -> Iterator[JointFit]:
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
