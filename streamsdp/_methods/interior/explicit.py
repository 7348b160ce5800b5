"""A small stored problem written out in full, with X as a stack of its dense blocks."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scipy.sparse as sparse
from scipy.sparse.linalg import lsqr

from streamsdp._data.stored import StoredData
from streamsdp._linalg.blocks import aligned_copy
from streamsdp._methods.interior.kernels import schur_complement
from streamsdp._store.problem_writer import COST
from streamsdp._structure.structure import Structure
from streamsdp._types import Array


def _triplets(data: StoredData) -> Iterator[tuple[Any, ...]]:
    """(owner, row, column, value) of both triangles of all matrices; the owner of C is -1."""
    yield from ((COST, *map(np.array, some)) for some in data.cost.triplets())
    for owners, rows, columns, values in data.entries():
        yield owners, rows.copy(), columns.copy(), values / 2
        yield owners, columns.copy(), rows.copy(), values / 2
    for position, (owner, weight) in enumerate(zip(data.term_owners, data.term_weights, strict=True)):
        used = np.flatnonzero(vector := data.term_vector(position))
        left, right = np.repeat(used, len(used)), np.tile(used, len(used))
        yield owner, left, right, weight * vector[left] * vector[right]


class Explicit:
    """Minimise <C, x> + penalties subject to A x = b, over a flat vector x of dense blocks.

    The blocks are the connected parts of the data, whatever the store calls its blocks. Each inequality has a
    slack, as a block of size 1. Blocks of one size lie together, so that NumPy treats them as one stack.
    """

    def __init__(self, structure: Structure, dropped: Array) -> None:
        """The `dropped` equalities are left empty."""
        data, (scalars, *stacks) = structure.stored, structure.components
        self.n, (self.b, self._sense, self.softness) = data.n, map(np.array, data.sides())
        self._loose, self.dropped = (loose := np.flatnonzero(self._sense)), dropped
        self.order, slacks, self.b[dropped] = self.n + len(loose), self.n + np.arange(len(loose)), 0
        parts = [*_triplets(data), (loose, slacks, slacks, -1.0 * self._sense[loose])]
        owner, row, column, value = map(
            np.concatenate, zip(*(np.broadcast_arrays(*part) for part in parts), strict=True)
        )
        stacks[:0] = [scalars, slacks[:, None]][:: 1 if scalars.shape[1] == 1 else -1]
        #: The indices of X, block after block.
        self.members = np.concatenate([stack.ravel() for stack in stacks])
        self.sizes = np.concatenate([np.full(*stack.shape) for stack in stacks])
        block_of = np.arange(len(self.sizes)).repeat(self.sizes)[np.argsort(self.members)]
        local = np.argsort(self.members) - (np.cumsum(self.sizes) - self.sizes)[block_of]
        self.starts = np.concatenate([[0], np.cumsum(self.sizes**2)])
        self.length = int(self.starts[-1])
        places = self.starts[block_of[row]] + local[row] * self.sizes[block_of[row]] + local[column]
        self._entries, self._shape = (owner + 1, places, value * ~np.isin(owner, dropped)), (data.m + 1, self.length)

    def assemble(self) -> None:
        """Build C and A. It is left to the caller, who may find the blocks too large."""
        owner, place, value = self._entries
        whole = sparse.csr_array((value, (owner, place)), self._shape)
        whole.eliminate_zeros()
        self.C, self.A = whole[[0]].toarray()[0], whole[1:]
        self.A.sort_indices()
        places, slots = np.unique(self.A.indices.astype(np.int64), return_inverse=True)
        block = np.searchsorted(self.starts, places, "right") - 1
        self._matrix = (self.A.indptr.astype(np.int64), slots, self.A.data)
        self._pattern = (block, *np.divmod(places - self.starts[block], self.sizes[block]))
        self._blocks = (self.sizes, self.starts, np.searchsorted(places, self.starts))
        sizes, first = np.unique(self.sizes, return_index=True)
        self._stacks = list(
            zip(sizes.tolist(), self.starts[first].tolist(), [*self.starts[first[1:]].tolist(), None], strict=True)
        )

    def units(self) -> Array:
        """For each index, block after block, a size of X[i, i] at which the entries of the data are about alike.

        This is the scaling of Curtis and Reid: least squares on the logarithms. It follows any change of units.
        """
        data = sparse.vstack([sparse.csr_array(self.C[None]), self.A]).tocoo()
        block = np.searchsorted(self.starts, data.col, "right") - 1
        ends = (np.cumsum(self.sizes) - self.sizes)[block] + np.divmod(data.col - self.starts[block], self.sizes[block])
        slacks, height = np.argsort(self.members)[self.n :], len(self.b) + 1
        kept = (ends[0] <= ends[1]) & ~np.isin(ends[0], slacks)
        ends, owners, filled = ends[:, kept], data.row[kept], np.flatnonzero(self.b)

        def picks(indices: Array, width: int) -> Any:
            return sparse.csr_array(
                (np.ones(len(indices)), indices, np.arange(len(indices) + 1)), (len(indices), width)
            )

        # A row's entries times the sizes, and its b, should all equal the row's own unit. Loose bounds hardly count.
        system = sparse.block_array(
            [
                [(picks(ends[0], self.order) + picks(ends[1], self.order)) / 2, -picks(owners, height)],
                [None, -picks(filled + 1, height)],
            ]
        )
        logs = np.log(np.abs(np.concatenate([data.data[kept], self.b[filled]])))
        weights = np.concatenate([np.where(owners, 1.0, 0.1), np.where(self._sense * self.b < 0, 1e-2, 1.0)[filled]])
        system = sparse.diags_array(weights) @ system
        norms = np.sqrt(system.multiply(system).sum(axis=0)) + 1e-9
        solution = lsqr(system @ sparse.diags_array(1 / norms), -weights * logs, atol=1e-9, btol=1e-9, iter_lim=200)[0]
        units, row_units = np.split(np.exp(np.clip(solution / norms, -200, 200)), [self.order])
        units[slacks] = np.maximum(row_units[1 + self._loose], np.abs(self.b[self._loose]))
        return np.asarray(units)

    def outer(self, scales: Array) -> Array:
        """The flat form of the matrix of scales[i] scales[j]."""
        counts = [stack.shape[:2] for stack in self.stacks(self.C)]
        parts = np.split(scales, np.cumsum([count * size for count, size in counts])[:-1])
        rows = (part.reshape(shape) for part, shape in zip(parts, counts, strict=True))
        return np.concatenate([(row[:, :, None] * row[:, None, :]).ravel() for row in rows])

    def stacks(self, x: Array) -> Iterator[Array]:
        """Views (count, size, size) of the blocks of each size."""
        return (x[start:stop].reshape(-1, size, size) for size, start, stop in self._stacks)

    def map(self, function: Callable[..., Array], *operands: Array) -> Array:
        """Apply a function of stacks of matrices to flat vectors."""
        return np.concatenate([function(*stacks).ravel() for stacks in zip(*map(self.stacks, operands), strict=True)])

    def identity(self) -> Array:
        return self.map(lambda stack: np.broadcast_to(np.eye(stack.shape[1]), stack.shape), self.C)

    def schur(self, X: Array, W: Array) -> Array:
        """The lower triangle of the matrix of <A_i, X A_j W>."""
        out = np.zeros((len(self.b), len(self.b)))
        scratch = (np.empty(len(self._pattern[0])), np.empty(self.sizes[-1]))
        schur_complement(self._matrix, self._pattern, self._blocks, X, W, scratch, out)
        return out

    def factors(self, X: Array, units: Array, cutoffs: tuple[float, ...]) -> Iterator[Array]:
        """For each cutoff, R with R R' = X on the blocks, less the eigenvalues under that share of the largest.

        They are the eigenvalues of X in the given units.
        """
        spectra = [np.linalg.eigh(stack) for stack in self.stacks(X / self.outer(np.sqrt(units)))]
        scales = np.sqrt(units[np.argsort(self.members)[: self.n], None])
        return (aligned_copy(self._factor(spectra, cutoff) * scales) for cutoff in cutoffs)

    def _factor(self, spectra: list[Any], cutoff: float) -> Array:
        least = max(cutoff * max(values.max() for values, _ in spectra), 0.0)
        rank = max(1, *(int((values > least).sum(axis=1).max()) for values, _ in spectra))
        factor, done = np.zeros((self.order, rank)), 0
        for values, vectors in spectra:
            roots = (vectors * np.sqrt(np.where(values > least, values, 0))[:, None, :])[:, :, ::-1][:, :, :rank]
            factor[self.members[done : done + values.size], : roots.shape[2]] = roots.reshape(values.size, -1)
            done += values.size
        return factor[: self.n]
