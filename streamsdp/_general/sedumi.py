"""From a SeDuMi file to a problem. Each variable becomes one entry of X, or two if it is free.

    free             x = p - q, with p and q in the two halves of a diagonal block
    linear           a diagonal block
    Lorentz cone     x[0] >= |x[1:]|: x is the first column of a block B, and B[1, 1] + B[2, 2] + ... = B[0, 0]
    rotated cone     2 x[0] x[1] >= |x[2:]|^2: the same, but x[1] is B[1, 1], and B[2, 2] + ... = 2 B[1, 1]
    semidefinite     a block

Both forms of cone are exact. In a semidefinite B, B[0, i]^2 <= B[0, 0] B[i, i]; summed over i, that is the cone's
inequality. Conversely, x x' / x[0] with enough added to its diagonal is such a B. The equation of each cone is one
more constraint, after those of the file.

X is Hermitian if a semidefinite block is, or a variable under a norm is complex. A real variable is then the real part
of its entry. Any other complex variable has its imaginary part as one more free variable, after those of the file.
"""

from collections.abc import Iterator

import numpy as np

from streamsdp._formats.sdp.sedumi import SedumiFile
from streamsdp._general.matrices import store_matrices
from streamsdp._ingest.importer import Importer
from streamsdp._problem import StoredProblem
from streamsdp._reduce.hermitian import real_terms
from streamsdp._store.spool import Records, index_batches, select, starts_of
from streamsdp._types import Array

_FREE, _LINEAR, _LORENTZ, _ROTATED, _SEMIDEFINITE = range(5)


def _with_twins(which: Array) -> tuple[Array, Array]:
    """Indices that take each term once, and these twice; and where the second ones are."""
    terms = np.repeat(np.arange(len(which)), 1 + which)
    return terms, np.diff(terms, prepend=-1) == 0


class _Embedding:
    """The file's problem as matrices: F0 = -C, then the file's constraints, then the equations of the cones."""

    def __init__(self, file: SedumiFile) -> None:
        self._file, cones = file, file.cones
        parts = [np.array([size], np.int64) for size in cones[:2]] + list(cones[2:])
        self._kinds = kinds = np.repeat(np.arange(len(parts)), list(map(len, parts)))
        sizes = np.concatenate(parts)
        #: Where each part starts in x; and below, in X.
        self._in_x = starts_of(np.where(kinds == _SEMIDEFINITE, sizes**2, sizes))
        homes, within = self._find(file.xcomplex)
        under_norm = (kinds[homes] > _LINEAR) & (within > (kinds[homes] == _ROTATED))
        #: The variables whose imaginary part is free, and those whose entry of X is complex.
        self._with_free_part, self._under_norm = file.xcomplex[~under_norm], file.xcomplex[under_norm]
        self._is_hermitian = np.isin(np.arange(len(kinds)), np.flatnonzero(kinds == _SEMIDEFINITE)[file.scomplex])
        self.hermitian = bool(len(file.scomplex) or under_norm.any())
        self._free = cones.free + len(self._with_free_part)
        self._orders = np.where(kinds == _FREE, 2 * self._free, sizes)
        self._in_X, self._m = starts_of(self._orders), file.m + len(file.ycomplex)
        #: The sizes of the real form.
        self.blocks = np.where(kinds <= _LINEAR, -self._orders, self._orders)[self._orders > 0] * (1 + self.hermitian)
        self.n = int(np.abs(self.blocks).sum())
        #: The blocks that need an equation. A cone with nothing under its norm is only a sign constraint.
        self._tied = np.flatnonzero((kinds == _LORENTZ) & (sizes > 1) | (kinds == _ROTATED) & (sizes > 2))

    def rhs(self) -> Iterator[Array]:
        yield from self._file.rhs()
        yield np.zeros(len(self._tied))

    def _find(self, variables: Array) -> tuple[Array, Array]:
        """The part of x that each lies in, and its place there."""
        block = self._in_x.searchsorted(variables, "right") - 1
        return block, variables - self._in_x[block]

    def _placed(self, matrices: Array, variables: Array, values: Array) -> Records:
        """The terms `Re(value * x[variable])` as (rows, columns, values, matrices) of terms in X, in the same order."""
        block, within = self._find(variables)
        if values.dtype.kind == "c":
            terms, second = _with_twins(np.isin(variables, self._with_free_part))
            whole = self._is_hermitian[block] | np.isin(variables, self._under_norm)
            values = np.where(second, -values.imag[terms], np.where(whole, values, values.real)[terms])
            extra = self._file.cones.free + self._with_free_part.searchsorted(variables[terms])
            block, within, matrices = block[terms] * ~second, np.where(second, extra, within[terms]), matrices[terms]
        kinds = self._kinds[block]
        j, i = np.divmod(within, self._orders[block])  # Outside semidefinite blocks, that is the first column.
        j = np.where((kinds <= _LINEAR) | (kinds == _ROTATED) & (within == 1), i, j)
        records: Records = i + self._in_X[block], j + self._in_X[block], values, matrices
        if (free := kinds == _FREE).any():
            terms, second = _with_twins(free)
            rows, columns, values, matrices = select(records, terms)
            shift = self._free * second
            records = rows + shift, columns + shift, np.where(second, -values, values), matrices
        return records

    def _equations(self) -> Iterator[Records]:
        starts = starts_of(self._orders[self._tied])
        for numbers in index_batches(int(starts[-1])):
            cone = starts.searchsorted(numbers, "right") - 1
            block, within = self._tied[cone], numbers - starts[cone]
            rotated = self._kinds[block] == _ROTATED
            values = np.select([rotated & (within == 0), rotated & (within == 1), within == 0], [0.0, -2.0, -1.0], 1.0)
            indices = self._in_X[block] + within
            yield indices, indices, values, 1 + self._m + cone

    def _terms(self) -> Iterator[Records]:
        for constraints, variables, values in self._file.coefficients():
            yield self._placed(constraints + 1, variables, values)
        yield from self._equations()
        for variables, values in self._file.cost():
            yield self._placed(np.zeros_like(variables), variables, -values)

    def entries(self) -> Iterator[Records]:
        for terms in self._terms():
            rows, columns, values, matrices = real_terms(*terms) if self.hermitian else terms
            values = np.where(rows == columns, values.real, values.real / 2)
            yield matrices, np.minimum(rows, columns), np.maximum(rows, columns), values


def build_sedumi(file: SedumiFile, importer: Importer) -> StoredProblem:
    matrices = _Embedding(file)
    stored = store_matrices(file.name, lambda: matrices, importer)
    importer.notes.update(
        order=matrices.n // (1 + matrices.hermitian), blocks=len(matrices.blocks), constraints=stored.writer.m
    )
    importer.count("free_variables", file.cones.free)
    importer.count("linear_variables", file.cones.linear)
    importer.count("second_order_cones", len(file.cones.lorentz) + len(file.cones.rotated))
    importer.count("rank_one_terms", stored.terms)
    return importer.commit(stored.writer, blocks=matrices.blocks.tolist(), hermitian=matrices.hermitian)
