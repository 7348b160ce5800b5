"""A stored problem written out for the interior-point method, with X as a flat vector of dense blocks."""

import itertools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from streamsdp._data.batches import Entries
from streamsdp._data.stored import StoredData
from streamsdp._kernels.ragged import add_transposes, gather_matrices, scatter_matrices
from streamsdp._linalg.blocks import aligned_copy
from streamsdp._methods.interior.tuning import PATH
from streamsdp._methods.interior.units import natural_units
from streamsdp._reduce.cliques import find_cliques
from streamsdp._store.problem_writer import COST
from streamsdp._store.spool import starts_of
from streamsdp._store.stream import frozen
from streamsdp._structure.structure import Structure
from streamsdp._types import Array


def _summands(data: StoredData) -> Iterator[tuple[Any, ...]]:
    """(owner, i, j, a) for each a X[i, j] in the cost or a constraint. Low-rank terms are written out."""
    for i, j, values in data.cost.triplets():
        yield COST, i[i <= j], j[i <= j], (values * (1 + (i != j)))[i <= j]
    yield from (tuple(map(np.array, some)) for some in data.entries())
    for position, (owner, weight) in enumerate(zip(data.term_owners, data.term_weights, strict=True)):
        used = np.flatnonzero(vector := data.term_vector(position))
        i, j = used[np.array(np.triu_indices(len(used)))]
        yield owner, i, j, weight * vector[i] * vector[j] * (1 + (i != j))


class Conic:
    """Minimise <C, x> + penalties subject to A x = b, where x holds positive semidefinite blocks.

    They are the connected parts of the data, or their cliques. Each inequality has a slack, as a block of order 1.
    Blocks of one order lie together, so that NumPy treats them as one stack. The rows are the problem's own, and then
    the equations between cliques.
    """

    def __init__(self, structure: Structure, dropped: Array) -> None:
        """The `dropped` equalities are left empty."""
        data, (rhs, sense, softness) = structure.stored, structure.stored.sides()
        self.n, self.m, self.dropped, self.session = data.n, data.m, dropped, data.session
        loose = np.flatnonzero(sense)
        slacks = self.n + np.arange(len(loose))
        parts = [*_summands(data), (loose, slacks, slacks, -1.0 * sense[loose])]
        owners, i, j, values = map(np.concatenate, zip(*(np.broadcast_arrays(*part) for part in parts), strict=True))
        given = Entries(owners, i, j, values).where((values != 0) & ~np.isin(owners, dropped))
        self._given = given, np.where(np.isin(np.arange(self.m), dropped), 0.0, rhs), sense
        self.cliques = cliques = find_cliques([*structure.components, slacks[:, None]], given)
        self.sizes, self.starts = cliques.sizes, starts_of(cliques.sizes**2)
        self.order, self.length, rows = len(cliques.indices), int(self.starts[-1]), self.m
        parts = [(*given, cliques.holder(given.rows, given.columns))]
        for children, i, j in cliques.overlaps():
            own, rows = rows + np.arange(len(i)), rows + len(i)
            parts += [(own, i, j, np.ones(len(i)), children), (own, i, j, -np.ones(len(i)), cliques.parents[children])]
        owners, i, j, values, blocks = map(np.concatenate, zip(*parts, strict=True))
        #: By constraint, after those of C: their rows and columns count within `blocks`.
        order, ends = np.argsort(owners, kind="stable"), np.sort(cliques.positions(blocks, np.stack([i, j])), axis=0)
        self.entries, self.blocks = Entries(owners[order], ends[0, order], ends[1, order], values[order]), blocks[order]
        self.b, self.softness = (np.append(side, np.zeros(rows - self.m)) for side in (self._given[1], softness))

    def assemble(self) -> None:
        """Make C and A. It is left to the caller, who may find the blocks too large."""
        (owners, i, j, values), orders = self.entries, np.unique(self.sizes, return_index=True)
        bounds = itertools.pairwise([*orders[1].tolist(), len(self.sizes)])
        self._stacks = [(size, first, stop) for size, (first, stop) in zip(orders[0].tolist(), bounds, strict=True)]
        places = (self.starts[self.blocks] + i * self.sizes[self.blocks] + j).astype(np.int32)
        offsets = owners.searchsorted(np.arange(len(self.b) + 1))
        first = int(offsets[0])
        self._rows = frozen(offsets - first), frozen(places[first:]), frozen(values[first:])
        self.C = self.symmetrised(np.bincount(places[:first], values[:first] / 2, self.length).astype(np.float64))
        self.free = self._free_pairs()
        #: An ordinary size of X[i, i], for each index; and the same, block after block.
        self.index_units = natural_units(self.n, *self._given)
        self.units = self.index_units[self.cliques.indices]
        blocks = np.arange(len(self.sizes)).repeat(self.sizes)
        self.diagonal = self.starts[blocks] + (np.arange(self.order) - self.cliques.offsets[blocks]) * (
            self.sizes[blocks] + 1
        )
        sizes = self.units[self.cliques.offsets[self.blocks] + i] * self.units[self.cliques.offsets[self.blocks] + j]
        norms = np.sqrt(np.bincount(owners + 1, values**2 * sizes / (1 + (i != j)), len(self.b) + 1))
        #: The right-hand sides of the hard rows that are empty.
        self.contradictions = np.where((norms[1:] == 0) & (self.softness == 0), self.b, 0.0)[: self.m]
        #: In those units: the norms of C and of the rows; 1 for an empty one.
        self.cost_norm, self.row_norms = float(norms[0]) or 1.0, np.where(norms[1:] > 0, norms[1:], 1.0)

    def _free_pairs(self) -> Array:
        """The indices of the scalars that only ever appear as a difference, which is a free variable, as two rows."""
        count, (owners, _, _, values) = int(self.sizes.searchsorted(2)), self.entries
        probe = np.random.default_rng(0).uniform(1, 2, len(self.b) + 1)
        marks = np.bincount(self.blocks, probe[owners] * values, count)[:count]
        _, plus, minus = np.intersect1d(np.where(marks > 0, marks, np.nan), -marks, return_indices=True)
        return np.array([plus, minus])

    def symmetrised(self, half: Array) -> Array:
        for stack in self.stacks(half):
            add_transposes(stack)
        return half

    def measure(self, x: Array) -> Array:
        """A x."""
        gather_matrices(*self._rows, x, out := np.zeros(len(self.b)))
        return out

    def adjoint(self, y: Array) -> Array:
        """A'y."""
        scatter_matrices(*self._rows, y, 1.0, half := np.zeros(self.length))
        return self.symmetrised(half)

    def diagonal_matrix(self, values: Array) -> Array:
        (out := np.zeros(self.length))[self.diagonal] = values
        return out

    def stacks(self, x: Array) -> Iterator[Array]:
        """Views of the blocks of each order, (count, order, order); or of a number an index, (count, order, 1)."""
        starts = self.starts if len(x) == self.length else self.cliques.offsets
        return (x[starts[first] : starts[stop]].reshape(stop - first, size, -1) for size, first, stop in self._stacks)

    def map(self, function: Callable[..., Array], *operands: Array) -> Array:
        """Apply a function of stacks to flat vectors. The threads share each stack."""
        parts = []
        for stacks in zip(*map(self.stacks, operands), strict=True):
            count, size = stacks[0].shape[:2]

            def job(some: slice, stacks: tuple[Array, ...] = stacks) -> Array:
                return function(*(stack[some] for stack in stacks)).ravel()

            parts += self.session.team.over_rows(job, count, min(count * size**3, count * PATH.work_per_thread))
        return np.concatenate(parts)

    def squares(self, F: Array) -> Array:
        """F F', block by block."""
        return self.map(lambda F: F @ F.swapaxes(1, 2), F)

    def factors(self, F: Array, cutoffs: tuple[float, ...]) -> Iterator[Array]:
        """For each cutoff, R with R R' = F F' on the blocks, less the eigenvalues under that share of the largest.

        They are the eigenvalues in the natural units.
        """
        roots, F, halves = np.sqrt(self.units), F.copy(), F[self.free] ** 2
        F[self.free] = np.sqrt(halves - halves.min(axis=0))
        spectra = [
            np.linalg.svd(each / root)[:2] for each, root in zip(self.stacks(F), self.stacks(roots), strict=True)
        ]
        for cutoff in cutoffs:
            least = cutoff**0.5 * max(values.max() for _, values in spectra)
            rank = max(1, *(int((values > least).sum(axis=1).max()) for _, values in spectra))
            rows, done = np.zeros((self.order, rank)), 0
            for vectors, values in spectra:
                columns = vectors[..., :rank] * np.where(values > least, values, 0)[:, None, :rank]
                rows[done : (done := done + values.size), : columns.shape[2]] = columns.reshape(values.size, -1)
            yield aligned_copy(self.cliques.glued(rows)[: self.n] * np.sqrt(self.index_units[: self.n, None]))
