"""A cone program as an SDP, in whichever of two forms has fewer constraints.

    minimise c'x   subject to   A x + s = b,   s in K          dual: c + A'z = 0,   z in K*

The rows of K are zeros, then non-negative numbers, then the lower triangle of each semidefinite block, column
by column, with the entries off the diagonal multiplied by sqrt 2.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from streamsdp._general.builder import Builder
from streamsdp._ingest.importer import Memory
from streamsdp._linalg.blocks import row_products, steps
from streamsdp._problem.problem import Problem
from streamsdp._progress import Meter
from streamsdp._types import Array


class ConeProgram(NamedTuple):
    c: Array
    offset: float
    #: Without stored zeros.
    A: sp.csr_array
    b: Array
    zeros: int
    signs: int
    blocks: list[int]


class _Unknowns:
    """A vector (semidefinite triangles, non-negative numbers, free numbers) as linear functions of X.

    The numbers share a diagonal block, in which a free one is the difference of two entries.
    """

    def __init__(self, blocks: list[int], signs: int, free: int) -> None:
        starts = np.cumsum([0, *blocks])
        triangles = [np.array(np.triu_indices(size)) + start for size, start in zip(blocks, starts, strict=False)]
        # X needs a row, even if the program leaves nothing to choose.
        numbers = signs + 2 * free or int(not blocks)
        self._blocks = [*blocks, -numbers] if numbers else blocks
        diagonal = np.tile(starts[-1] + np.arange(signs + 2 * free), (2, 1))
        self._rows, self._columns = np.hstack([*triangles, diagonal])
        entries = len(self._rows)
        owners = np.concatenate([np.arange(entries - free), np.arange(entries - 2 * free, entries - free)])
        scales = np.where(self._rows == self._columns, 1.0, math.sqrt(2))
        scales[entries - free :] = -1
        self._map = sp.csr_array((scales, (owners, np.arange(entries))), shape=(entries - free, entries))

    def problem(
        self, cost: Array, offset: float, matrix: sp.csr_array, rhs: Array, sense: Array | str, memory: Memory
    ) -> Problem:
        """Minimise cost'u + offset subject to matrix u (sense) rhs."""
        with Builder(self._blocks, offset=offset, memory=memory) as builder:
            builder.add_cost(self._rows, self._columns, self._map.T @ cost)
            builder.add_constraints(rhs, sense=sense)
            terms = (matrix @ self._map).tocoo()
            meter = Meter("converting the model", terms.nnz, "entries")
            for some in steps(slice(0, terms.nnz), 1):
                meter.advance(some.stop - some.start)
                entries = terms.col[some]
                builder.add_entries(terms.row[some], self._rows[entries], self._columns[entries], terms.data[some])
            return builder.finish()

    def values(self, factor: Array) -> Array:
        return np.asarray(self._map @ row_products(factor, self._rows, self._columns))


def _hermitian_projector(program: ConeProgram) -> sp.csr_array:
    """The average of M and J M J' on blocks whose data have the form [[P, -Q], [Q, P]]; else the identity.

    Such a block stands for the complex matrix P + i Q. The average of a semidefinite matrix is semidefinite,
    so the form need not be imposed on s; and only a z of that form stands for a complex multiplier.
    """
    height, start = len(program.b), program.zeros + program.signs
    partners, signs, homes = np.arange(height), np.ones(height), np.zeros(height, np.int64)
    for number, size in enumerate(program.blocks, 1):
        rows, columns = np.triu_indices(size)
        place, half = slice(start, start + len(rows)), size // 2
        if size % 2 == 0:
            low, high = np.sort([(rows + half) % size, (columns + half) % size], axis=0)
            partners[place] = start + low * size - low * (low + 1) // 2 + high
            signs[place], homes[place] = np.where((rows < half) == (columns < half), 1, -1), number
        start = place.stop
    data = sp.hstack([program.A, sp.csr_array(program.b[:, None])], format="csr")
    turn = sp.csr_array((signs, partners, np.arange(height + 1)), shape=(height, height))
    plain = np.isin(homes, homes[abs(turn @ data - data).sum(axis=1) > 1e-14 * abs(data).sum(axis=1)])
    return (sp.diags_array(0.5 * ~plain) @ turn + sp.diags_array(np.where(plain, 1.0, 0.5))).tocsr()


class LmiForm:
    """X holds z, and y is x: one constraint for each variable. The SDP is the dual of the program."""

    def __init__(self, program: ConeProgram) -> None:
        self._program = program
        zeros, linear = program.zeros, program.zeros + program.signs
        self._order = np.r_[linear : len(program.b), zeros:linear, :zeros]
        self._unknowns = _Unknowns(program.blocks, program.signs, zeros)
        self.size = len(program.c) + zeros

    def problem(self, memory: Memory) -> Problem:
        program = self._program
        return self._unknowns.problem(
            program.b[self._order], -program.offset, program.A[self._order].T.tocsr(), -program.c, "=", memory
        )

    def solution(self, factor: Array, y: Array) -> tuple[Array, Array]:
        """x and z."""
        z = np.empty(len(self._order))
        z[self._order] = self._unknowns.values(factor)
        return y, _hermitian_projector(self._program) @ z


def _pivots(program: ConeProgram) -> tuple[Array, Array]:
    """Rows of the cones and variables, such that each row has its own variable and none of the others.

    Such a row only says that its variable is an entry of s. Semidefinite rows have first pick.
    """
    A, linear = program.A, program.zeros + program.signs
    lengths, rows = np.diff(A.indptr), np.arange(A.shape[0])
    # A variable that is not declared symmetric meets its mirror image in one row, and in no other.
    uses = np.bincount(A.indices[A.indptr[linear] :], minlength=A.shape[1])
    twins = rows[linear:][lengths[linear:] == 2]
    twins = twins[(uses[A.indices[A.indptr[twins]]] == 1) & (uses[A.indices[A.indptr[twins] + 1]] == 1)]
    single = np.r_[linear : len(rows), program.zeros : linear]
    single = single[lengths[single] == 1]
    mirrors = A.indices[A.indptr[twins] + 1]
    candidates = np.concatenate([twins, single[~np.isin(A.indices[A.indptr[single]], mirrors)]])
    variables, first = np.unique(A.indices[A.indptr[candidates]], return_index=True)
    return candidates[first], variables


class PrimalForm:
    """X holds s. A variable that is an entry of s is replaced by it, and the other rows are constraints."""

    def __init__(self, program: ConeProgram) -> None:
        self._program, A = program, program.A
        (height, width), linear = A.shape, program.zeros + program.signs
        self._pivots, self._variables = pivots, variables = _pivots(program)
        self._leads = A.data[A.indptr[pivots]]
        self._projector = _hermitian_projector(program)
        # Of two rows that the projector ties together, the later one says nothing new.
        repeated = (self._projector.diagonal() == 0) | (abs(sp.tril(self._projector, -1)).sum(axis=1) > 0)
        self._kept = kept = np.setdiff1d(np.flatnonzero(~repeated), pivots)
        signs, free = pivots[pivots < linear], np.setdiff1d(np.arange(width), variables)
        slacks = self._projector.tocsc()[:, np.r_[linear:height, signs]]
        # x = shift + basis u, where u is the semidefinite and the pivot rows of s, then the free variables.
        solve = sp.csr_array((1 / self._leads, (variables, pivots)), shape=(width, height))
        others = sp.eye_array(width, format="csc")[:, free]
        others = (others - solve @ (A @ others)).tocsc()
        # A free direction that nothing depends on, such as the skew part of a matrix, is left at zero.
        users = sp.vstack([A[kept], sp.csr_array(program.c[None])], format="csr")
        felt = abs(users @ others) - 1e-14 * (abs(users) @ abs(others))
        others = others[:, np.flatnonzero((felt > 0).sum(axis=0))]
        self._shift, self._basis = solve @ program.b, sp.hstack([-solve @ slacks, others], format="csr")
        self._slacks = sp.hstack([slacks, sp.csc_array((height, others.shape[1]))], format="csr")
        self._unknowns = _Unknowns(program.blocks, len(signs), others.shape[1])
        self.size = len(kept) + others.shape[1]

    def problem(self, memory: Memory) -> Problem:
        program, kept = self._program, self._kept
        rows, inequality = program.A[kept], (kept >= program.zeros) & (kept < program.zeros + program.signs)
        return self._unknowns.problem(
            self._basis.T @ program.c,
            program.offset + float(program.c @ self._shift),
            rows @ self._basis + self._slacks[kept],
            program.b[kept] - rows @ self._shift,
            np.where(inequality, "<=", "="),
            memory,
        )

    def solution(self, factor: Array, y: Array) -> tuple[Array, Array]:
        """x and z. The multipliers of the pivot rows follow from c + A'z = 0."""
        program, z = self._program, np.zeros(len(self._program.b))
        z[self._kept] = -y
        z[self._pivots] = -(program.c + program.A.T @ z)[self._variables] / self._leads
        return self._shift + self._basis @ self._unknowns.values(factor), self._projector @ z


def smaller_form(program: ConeProgram) -> PrimalForm | LmiForm:
    """A free number counts as a constraint, since it is as hard on the solver."""
    primal, lmi = PrimalForm(program), LmiForm(program)
    return primal if primal.size <= lmi.size else lmi
