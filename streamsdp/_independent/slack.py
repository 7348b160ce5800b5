"""The matrix Z = C - A'y: its products, and how large the terms are that it is summed from."""

from collections.abc import Callable, Iterator

import numpy as np
from scipy import sparse

from streamsdp._independent.store import COST, Store
from streamsdp._types import Array

EPSILON = float(np.finfo(np.float64).eps)
#: The peak bytes for each stored entry, while the sparse part is assembled, ordered and used.
_ENTRY_BYTES = 140

#: (start, stop) -> that part of y.
Multipliers = Callable[[int, int], Array]


class Slack:
    """Z = cost C - A'y, where `cost` is 1 or 0. Without y it is C. Its vectors have a number for each row."""

    def __init__(self, store: Store, y: Multipliers | None, cost: float = 1.0) -> None:
        self.store, self._y, self._cost, n = store, y, cost, store.n
        self.sparse_bytes = _ENTRY_BYTES * store.entry_count
        #: The sparse part, once it is held.
        self.held: sparse.csr_array | None = None
        self._is_sharp = False
        self._weights = store.weights * (store.owners == COST) * cost
        #: The diagonal; the sum of the sizes of its terms; and that of all terms in the row.
        self.diagonal, self.diagonal_size, self.size = np.zeros((3, n))
        #: Gershgorin's bound: Z - diag(discs) is positive semidefinite.
        self.discs = np.zeros(n)
        # The terms in the row; and those of them that are rounded, which the entries of C are not.
        terms, rounded = np.zeros((2, n))
        for i, j, a, is_exact in self.entries():
            own = np.bincount(i, a * (i == j), n)
            count, size = (np.bincount(i, part, n) + np.bincount(j, part, n) for part in (a != 0, np.abs(a) / 2))
            own_size = np.bincount(i, np.abs(a) * (i == j), n)
            self._add(own, own_size, size, own - (size - own_size))
            terms += count
            rounded += 0 if is_exact else count
        for run in store.runs() if y and (store.grid or len(store.owners)) else ():
            assert y
            part, owned = y(run.first, run.stop), (run.first <= store.owners) & (store.owners < run.stop)
            self._weights[owned] = -store.weights[owned] * part[store.owners[owned] - run.first]
            if run.mask is not None:  # This part of A'y lies between -size and size, as the DFT has the norm root N.
                squares = np.repeat(np.abs(run.mask).ravel() ** 2, 2 - store.real)
                size = len(part) * np.abs(part).max() * squares
                self._add(-part.sum() * squares, np.abs(part).sum() * squares, size, -size)
                rounded += 4 * n.bit_length()
        for place, V in store.vectors():
            w, spread = self._weights[place], np.abs(V) * np.abs(V).sum(axis=1, keepdims=True)
            self._add(w @ V**2, np.abs(w) @ V**2, np.abs(w) @ spread, np.minimum(w, 0) @ spread)
            rounded += 2 * (V != 0).sum(axis=0)
        self._factors = store.factors if cost else {}
        for name, w in self._factors.items():
            sums = sum(np.abs(F).sum(axis=0) for _, F in store.factor_rows(name))
            for rows, F in store.factor_rows(name):
                spread = np.abs(F) * sums
                self._add(F**2 @ w, F**2 @ np.abs(w), spread @ np.abs(w), spread @ np.minimum(w, 0), rows)
                rounded[rows] += 2 * (F != 0).sum(axis=1)
        #: Whether Z has no other than a sparse part.
        self.is_sparse = not (self._weights.any() or self._factors or store.grid)
        #: The true Z is at least the computed one less this diagonal.
        self.error = EPSILON * rounded * self.size
        #: A diagonal that is well above all that rounding does to Z, to a product with it, or to a test of it.
        self.noise = 16 * EPSILON * (terms + rounded + 8) * self.size
        self.discs -= self.noise

    def _add(self, diagonal: Array, diagonal_size: Array, size: Array, discs: Array, rows: slice = slice(None)) -> None:
        self.diagonal[rows] += diagonal
        self.diagonal_size[rows] += diagonal_size
        self.size[rows] += size
        self.discs[rows] += discs

    def entries(self, dtype: type = np.float64) -> Iterator[tuple[Array, Array, Array, bool]]:
        """The terms a X[i, j] of the sparse part of <Z, X>, and whether they are exact."""
        for _, i, j, a in self.store.cost() if self._cost else ():
            yield i, j, a, True
        for run in self.store.runs() if self._y else ():
            assert self._y
            y: Array = self._y(run.first, run.stop).astype(dtype, copy=False)
            for k, i, j, a in self.store.entries(run):
                yield i, j, -y[k] * a, False

    def _matrix(self, i: Array, j: Array, a: Array) -> sparse.coo_array:
        return sparse.coo_array((a / 2, (i.astype(np.int32), j.astype(np.int32))), (self.store.n, self.store.n))

    def hold(self) -> None:
        """Keep the sparse part in memory, which takes `sparse_bytes`."""
        if self.held is None:
            pieces = [(np.zeros(0),) * 3, *(piece[:3] for piece in self.entries())]
            half = self._matrix(*map(np.concatenate, zip(*pieces, strict=True))).tocsr()
            self.held = half + half.T

    def sharpen(self, room: float) -> bool:
        """Hold a sparse Z anew, summed in long doubles, if that fits. It helps where large multipliers cancel."""
        if self._is_sharp or not self.is_sparse or 2 * self.sparse_bytes > room:
            return False
        i, j, a = map(np.concatenate, zip(*(piece[:3] for piece in self.entries(np.longdouble)), strict=True))
        halves = (self._matrix(i, j, terms).tocsr() for terms in (a, np.abs(a), np.full(len(a), 2.0)))
        net, size, count = (half + half.T for half in halves)
        self.held, self._is_sharp = net.astype(np.float64), True
        self.diagonal, own = self.held.diagonal(), abs(self.held).sum(axis=1)
        lost = 2 * float(np.finfo(np.longdouble).eps) * size.multiply(count).sum(axis=1).astype(np.float64)
        self.error = EPSILON * own + lost
        self.noise = 16 * (EPSILON * (np.diff(self.held.indptr) + 8) * own + self.error)
        return True

    def times(self, U: Array) -> Array:
        out, store = np.zeros_like(U) if self.held is None else self.held @ U, self.store
        for i, j, a, _ in self.entries() if self.held is None else ():
            half = self._matrix(i, j, a)
            out += half @ U
            out += half.T @ U
        for place, V in store.vectors():
            out += V.T @ (self._weights[place, None] * (V @ U))
        for name, w in self._factors.items():
            along = w[:, None] * sum(F.T @ U[rows] for rows, F in store.factor_rows(name))
            for rows, F in store.factor_rows(name):
                out[rows] += F @ along
        for run in store.runs() if self._y and store.grid else ():
            assert self._y and run.mask is not None
            y = self._y(run.first, run.stop).reshape(run.mask.shape)
            for column, product in zip(U.T, out.T, strict=True):
                back = np.fft.ifftn(y * np.fft.fftn(run.mask * store.signal(column)), norm="forward")
                product -= store.column(run.mask.conj() * back)
        return out

    def cancels(self, rows: Array, share: float) -> bool:
        """Whether each entry in these rows is at most this share of its terms. It takes up to `sparse_bytes`."""
        pieces = [(i[own], j[own], a[own]) for i, j, a, _ in self.entries() for own in [rows[i] | rows[j]]]
        i, j, a = map(np.concatenate, zip(*pieces, strict=True))
        net, size = (self._matrix(np.minimum(i, j), np.maximum(i, j), terms).tocsr() for terms in (a, np.abs(a)))
        return bool((abs(net) - share * size).max() <= 0)
