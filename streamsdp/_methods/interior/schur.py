"""The Schur complement, which is the matrix of <A_i, W A_j W>: the form that is cheapest, and solving with it."""

import functools
from abc import ABC, abstractmethod

import numpy as np

from streamsdp._kernels.ragged import add_transposes
from streamsdp._linalg.cholesky import Factor, Graph, Pattern
from streamsdp._methods.interior import kernels
from streamsdp._methods.interior.assembly import Assembly, Border
from streamsdp._methods.interior.conic import Conic
from streamsdp._methods.interior.tuning import PATH
from streamsdp._types import Array


class Schur(ABC):
    """Making one only plans it. `allocate` takes the memory for the numbers."""

    #: About the nanoseconds to form and factor it, and its bytes.
    work: float
    bytes: float
    is_long = False

    def __init__(self, form: Conic, assembly: Assembly) -> None:
        self._form, self._assembly, self.m = form, assembly, len(form.b)
        #: The share of itself by which the diagonal is raised.
        self.shift = PATH.first_shift
        self._stoppable = functools.partial(form.session.data_pass, count=0)

    @abstractmethod
    def allocate(self) -> None: ...

    @abstractmethod
    def _attempt(self, G: Array, share: float, again: bool) -> bool:
        """To factor it with its diagonal raised by this share; `again` after an attempt that failed."""

    @abstractmethod
    def solve(self, rhs: Array) -> Array: ...

    @abstractmethod
    def lengthened(self, room: float) -> "Schur | None":
        """A plan for the same matrix with twice the digits, if that fits."""

    def factorise(self, G: Array) -> None:
        """For W = G G', with the softness of the penalties added.

        Dependent rows and rounding may leave it singular, so its diagonal is raised by the least share that lets it
        factor. That share never falls again.
        """
        again = False
        while not self._attempt(G, self.shift, again):
            if self.shift >= PATH.last_shift:
                raise np.linalg.LinAlgError("the Schur complement has no factor")
            self.shift, again = self.shift * PATH.shift_growth, True

    def _shifts(self, diagonal: Array, share: float | Array) -> Array:
        shifts = self._form.softness + share * (diagonal + self._form.softness)
        return np.where(diagonal + shifts > 0, shifts, 1.0)  # Such a row is empty.


class DenseSchur(Schur):
    """The factor takes the lower triangle panel by panel, and leaves the upper one for another attempt."""

    def __init__(self, form: Conic, assembly: Assembly) -> None:
        super().__init__(form, assembly)
        self._width = PATH.panel if self.m > 2 * PATH.panel else 2 * PATH.panel
        self.work = assembly.work + self.m**3 / 6 / PATH.dense_speed + PATH.dense_element_work * self.m**2
        self.bytes = 8.0 * self.m * (self.m + 4 * min(self.m, self._width)) + PATH.libraries * (self.m > self._width)

    def allocate(self) -> None:
        self._matrix = np.empty((self.m, self.m))

    def lengthened(self, room: float) -> Schur | None:
        sparse = SparseSchur.of(self._form, self._assembly, Border(self._form, None), room, np.inf) if self.m else None
        return sparse and sparse.lengthened(room)

    def _attempt(self, G: Array, share: float, again: bool) -> bool:
        M = self._matrix
        if not again:
            M.fill(0)
            self._assembly.fill(G, np.empty(0, np.int32), M.reshape(-1))
            add_transposes(M[None])
            self._diagonal = M.diagonal().copy()
        diagonal = self._diagonal + self._shifts(self._diagonal, share)
        for first in range(0, self.m, self._width):
            own = slice(first, min(first + self._width, self.m))
            with self._stoppable():
                corner = np.triu(M[own, own], 1).T + np.diag(diagonal[own]) - M[own, :first] @ M[own, :first].T
                try:
                    corner[:] = np.linalg.cholesky(corner)
                except np.linalg.LinAlgError:
                    return False
                np.copyto(M[own, own], corner, where=np.tri(len(corner), dtype=bool))
                if own.stop < self.m:
                    self._finish_panel(corner, own)
        return bool(np.isfinite(M.diagonal()).all())

    def _finish_panel(self, corner: Array, own: slice) -> None:
        from scipy.linalg.blas import dtrsm

        M, count = self._matrix, self.m - own.stop

        def job(some: slice) -> None:
            rows = slice(own.stop + some.start, own.stop + some.stop)
            panel = M[rows, : own.start] @ M[own, : own.start].T
            np.subtract(M[own, rows].T, panel, out=panel)
            M[rows, own] = dtrsm(1.0, corner.T, panel.T, trans_a=1, overwrite_b=1).T

        self._form.session.team.over_rows(job, count, count * own.stop * len(corner) / 16)

    def solve(self, rhs: Array) -> Array:
        kernels.solve_dense(self._matrix, x := rhs.copy())
        return x


class SparseSchur(Schur):
    """With a border B, it is M + B B', and the matrix that is factored is [[M, B], [B', -I]]."""

    def __init__(self, form: Conic, assembly: Assembly, border: Border, pattern: Pattern, long: bool = False) -> None:
        super().__init__(form, assembly)
        self._border, self._pattern, self.is_long = border, pattern, long
        self.shift = PATH.first_long_shift if long else PATH.first_shift
        self.work = (
            assembly.work + border.work + pattern.work / PATH.sparse_speed + PATH.sparse_element_work * pattern.entries
        )
        self.work *= PATH.long_cost if long else 1
        self.bytes = pattern.factor_bytes(long) + pattern.nbytes + 4 * assembly.pairs + 20 * border.pairs

    @classmethod
    def of(cls, form: Conic, assembly: Assembly, border: Border, room: float, work: float) -> "SparseSchur | None":
        """None unless it fits in the room, and takes less than this work."""
        if PATH.pair_bytes * (assembly.pairs + 4 * border.pairs) > room or assembly.least_work + border.work > work:
            return None
        graph = assembly.graph()
        if border.width:
            inner = np.arange(graph.n).repeat(np.diff(graph.offsets)), graph.neighbours
            graph = Graph.of(graph.n + border.width, [inner, border.ends()])
        if (order := graph.elimination_order(min(room / 8, 2**31), work * PATH.sparse_speed)) is None:
            return None
        found = cls(form, assembly, border, Pattern(graph, order))
        return found if found.bytes <= room and found.work < work and found._pattern.entries < 2**31 else None

    def allocate(self) -> None:
        self._factor = Factor(self._pattern, self.is_long)
        self._positions = self._assembly.positions(self._factor)
        self._factor.locate(*self._border.ends(), places := np.empty(self._border.pairs, np.int32))
        self._border_positions = places

    def lengthened(self, room: float) -> Schur | None:
        found = SparseSchur(self._form, self._assembly, self._border, self._pattern, long=True)
        return None if self.is_long or found.bytes > room else found

    def _attempt(self, G: Array, share: float, again: bool) -> bool:
        factor, width = self._factor, self._border.width
        factor.clear()
        if factor.lows is None:
            self._assembly.fill(G, self._positions, factor.values)
        else:
            self._assembly.fill_long(G, self._positions, (factor.values, factor.lows))
        factor.values[self._border_positions], squares = self._border.numbers(G)
        # A row may be eliminated before its border, when its shift is all the pivot that it has.
        shares = np.where((squares > 0) & (not self.is_long), max(share, PATH.border_shift), share)
        shifts = self._shifts(factor.diagonal()[: self.m] + squares, shares)
        return factor.eliminate(np.append(shifts, -np.ones(width)), width, self._stoppable)

    def solve(self, rhs: Array) -> Array:
        return self._factor.solve_vector(np.append(rhs, np.zeros(self._border.width)))[: self.m]


class Plans:
    """The forms that the Schur complement of one problem may take."""

    def __init__(self, form: Conic) -> None:
        self._form, self._whole = form, Assembly(form, np.ones(len(form.sizes), bool))
        self._dense = DenseSchur(form, self._whole)
        self._tall = self._whole.rows > PATH.tall * form.sizes * (form.sizes + 1) / 2 + PATH.least_tall
        self._may_be_sparse = self._whole.rows.max() < PATH.dense_share * len(form.b)
        pairs = (
            self._whole.rows @ np.where(self._tall, form.sizes**2, self._whole.rows / 2)
            if self._may_be_sparse or self._tall.any()
            else 0
        )
        #: About the nanoseconds that `best` takes.
        self.effort = PATH.pair_work * float(pairs)

    def best(self, room: float) -> Schur:
        """The quickest that fits. If none does, the dense one."""
        form, tall, dense = self._form, self._tall, self._dense
        best: Schur = dense
        work = dense.work if dense.bytes <= room else np.inf
        if dense.m <= PATH.small_rows:
            return dense
        bordered = tall.any() and SparseSchur.of(
            form, Assembly(form, ~tall), Border(form, tall), room, work / PATH.border_gain
        )
        if isinstance(bordered, Schur):
            best, work = bordered, bordered.work * PATH.border_gain
        if self._may_be_sparse:
            best = SparseSchur.of(form, self._whole, Border(form, None), room, work) or best
        return best
