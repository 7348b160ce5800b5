"""From a SeDuMi file to a problem. Each variable becomes one entry of X, or two if it is free.

    free             x = p - q, with p and q in the two halves of a diagonal block
    linear           a diagonal block
    Lorentz cone     x[0] >= |x[1:]|: x is the first row of a block B, and B[1, 1] + B[2, 2] + ... = B[0, 0]
    rotated cone     2 x[0] x[1] >= |x[2:]|^2: the same, but x[1] is B[1, 1], and B[2, 2] + ... = 2 B[1, 1]
    semidefinite     a block

Both forms of cone are exact. In a semidefinite B, B[0, i]^2 <= B[0, 0] B[i, i]; summed over i, that is the cone's
inequality. Conversely, x x' / x[0] with enough added to its diagonal is such a B. The equation of each cone is one
more constraint, after those of the file.
"""

from collections.abc import Iterator

import numpy as np

from streamsdp._formats.sdp.sedumi import SedumiFile
from streamsdp._general.matrices import store_matrices
from streamsdp._ingest.importer import Importer
from streamsdp._problem import StoredProblem
from streamsdp._store.spool import Records, index_batches, select
from streamsdp._types import Array

_FREE, _LINEAR, _LORENTZ, _ROTATED, _SEMIDEFINITE = range(5)


def _starts(lengths: Array) -> Array:
    return np.append(0, np.cumsum(lengths))


class _Embedding:
    """The file's problem as matrices: F0 = -C, then the file's constraints, then the equations of the cones."""

    def __init__(self, file: SedumiFile) -> None:
        self._file, cones = file, file.cones
        parts = [np.array([size] if size else [], np.int64) for size in cones[:2]] + list(cones[2:])
        self._kinds = kinds = np.repeat(np.arange(len(parts)), list(map(len, parts)))
        sizes = np.concatenate(parts)
        self._orders = np.where(kinds == _FREE, 2 * sizes, sizes)
        self.blocks = np.where(kinds <= _LINEAR, -self._orders, self._orders)
        #: Where each block starts, in x and in X.
        self._in_x, self._in_X = _starts(np.where(kinds == _SEMIDEFINITE, sizes**2, sizes)), _starts(self._orders)
        self.n = int(self._in_X[-1])
        #: The blocks that need an equation. A cone with nothing under its norm is only a sign constraint.
        self._tied = np.flatnonzero((kinds == _LORENTZ) & (sizes > 1) | (kinds == _ROTATED) & (sizes > 2))

    def rhs(self) -> Iterator[Array]:
        yield from self._file.rhs()
        yield np.zeros(len(self._tied))

    def _placed(self, matrices: Array, variables: Array, values: Array) -> Records:
        """The terms `value * x[variable]` as entries of symmetric matrices, in the same order."""
        block = self._in_x.searchsorted(variables, "right") - 1
        kinds, within = self._kinds[block], variables - self._in_x[block]
        j, i = np.divmod(within, self._orders[block])  # Outside semidefinite blocks, that is the first row.
        j = np.where((kinds <= _LINEAR) | (kinds == _ROTATED) & (within == 1), i, j)
        rows, columns = np.minimum(i, j) + self._in_X[block], np.maximum(i, j) + self._in_X[block]
        records: Records = matrices, rows, columns, np.where(i == j, values, values / 2)
        if (free := kinds == _FREE).any():
            terms = np.repeat(np.arange(len(free)), 1 + free)
            matrices, rows, columns, values = select(records, terms)
            second = np.append(False, terms[1:] == terms[:-1])
            shift = self._file.cones.free * second
            records = matrices, rows + shift, columns + shift, np.where(second, -values, values)
        return records

    def _equations(self) -> Iterator[Records]:
        starts = _starts(self._orders[self._tied])
        for numbers in index_batches(int(starts[-1])):
            cone = starts.searchsorted(numbers, "right") - 1
            block, within = self._tied[cone], numbers - starts[cone]
            rotated = self._kinds[block] == _ROTATED
            values = np.select([rotated & (within == 0), rotated & (within == 1), within == 0], [0.0, -2.0, -1.0], 1.0)
            indices = self._in_X[block] + within
            yield 1 + self._file.m + cone, indices, indices, values

    def entries(self) -> Iterator[Records]:
        for constraints, variables, values in self._file.coefficients():
            yield self._placed(constraints + 1, variables, values)
        yield from self._equations()
        for variables, values in self._file.cost():
            yield self._placed(np.zeros_like(variables), variables, -values)


def build_sedumi(file: SedumiFile, importer: Importer) -> StoredProblem:
    matrices = _Embedding(file)
    stored = store_matrices(file.name, lambda: matrices, importer)
    importer.notes.update(order=matrices.n, blocks=len(matrices.blocks), constraints=stored.writer.m)
    importer.count("free_variables", file.cones.free)
    importer.count("linear_variables", file.cones.linear)
    importer.count("second_order_cones", len(file.cones.lorentz) + len(file.cones.rotated))
    importer.count("rank_one_terms", stored.terms)
    return importer.commit(stored.writer, blocks=matrices.blocks.tolist())
