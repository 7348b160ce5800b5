"""Whether Z + diag(shift) is positive semidefinite. True is a proof; False holds up to the rounding of the test."""

import contextlib
import math
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph, linalg

from streamsdp._independent.slack import EPSILON, Slack
from streamsdp._resources import Budget, format_size
from streamsdp._types import Array

#: The chance that one run of conjugate gradients proves what is false.
CHANCE = 1e-9
#: The largest order that is tested as a dense matrix, and the copies of it which that takes.
_DENSE_ORDER = 1000
_DENSE_COPIES = 6
#: The multiply-adds of a short and of a long elimination.
_SHORT_WORK = 2e8
_LONG_WORK = 5e10
#: The steps of a short and of a long run of conjugate gradients.
_SHORT_STEPS = 3000
_LONG_STEPS = 100_000
#: A matrix with no band narrower than this has a huge factor, and even ordering it would take long.
_WIDEST_BAND = 6000
#: What Python holds beside the numbers of each waiting front.
_FRONT_BYTES = 500


class UndecidedError(Exception):
    """A test is beyond this checker. The message says what it needs."""


class Tester:
    """Its matrix is M = S (Z + diag(shift)) S, where the diagonal S holds powers of two, which round nothing."""

    def __init__(self, Z: Slack, budget: Budget) -> None:
        self.Z, self._budget, self._n = Z, budget, Z.store.n
        #: Rows that are taken to be zero.
        self.idle = Z.size == 0
        #: How the latest test was decided.
        self.how = ""
        self._shift = self._scale = np.zeros(0)
        self._order: Array | None = None
        #: Free bytes that would have let an elimination go on.
        self._wanted = 0.0

    def holds(self, shift: Array) -> bool:
        Z, self.how, used = self.Z, "Gershgorin's discs", ~self.idle
        if not np.isfinite(Z.noise + shift).all():
            return False
        if (Z.discs + shift >= 0)[used].all():
            return True
        diagonal = Z.diagonal + shift
        if not (diagonal[used] > 0).all():
            return False
        self._shift, self._scale = shift, np.where(used, np.ldexp(1.0, -np.frexp(diagonal)[1] // 2), 0.0)
        dense_bytes = 8 * _DENSE_COPIES * self._n**2
        if self._n <= _DENSE_ORDER and dense_bytes <= self._budget.free:
            return self._dense()
        if Z.sparse_bytes <= self._budget.free:
            Z.hold()
        # Where rows get no shift, as the translations of a pose graph do, conjugate gradients rarely settle.
        hopeful = (shift > Z.noise)[used].all()
        attempts: list[Any] = [(self._eliminates, _SHORT_WORK), (self._converges, _SHORT_STEPS)] if hopeful else []
        attempts += [(self._eliminates, _LONG_WORK)]
        for attempt, limit in attempts:
            with contextlib.suppress(UndecidedError):
                return bool(attempt(limit))
        return self._converges(_SHORT_STEPS // 10 if self._wanted and not hopeful else _LONG_STEPS)

    def _times(self, U: Array, shift: Array) -> Array:
        """M U, with 1 on the diagonal of the idle rows."""
        scaled = self._scale[:, None] * U
        out = self.Z.times(scaled)
        out += shift[:, None] * scaled
        out *= self._scale[:, None]
        out[self.idle] = U[self.idle]
        return out

    def _dense(self) -> bool:
        self.how, M = "a dense eigensolver", self._times(np.eye(self._n), self._shift)
        values = np.linalg.eigvalsh(M) if np.isfinite(M).all() else np.zeros(1)
        return bool(values[0] > 2 * math.sqrt(self._n) * EPSILON * values[-1])

    def _converges(self, steps: int) -> bool:
        """Conjugate gradients, which is Lanczos in another form, on M X = G for a Gaussian G of four columns.

        The residual is q(M) G, where the polynomial q has q(0) = 1. As long as all curvatures are positive, so are its
        roots, and then q >= 1 left of 0. So if M has an eigenvector v with an eigenvalue of at most 0, the residual
        is at least |v'G|. The square of that is chi-squared, and is below t with a chance of at most t^2 / 8.
        """
        self.how = f"Lanczos, with a chance of error of {CHANCE:g}"
        residual = np.random.default_rng().standard_normal((self._n, 4))
        direction, square, shift = residual.copy(), np.vdot(residual, residual), self._shift - self.Z.noise / 4
        for _ in range(steps):
            product = self._times(direction, shift)
            if not (curvature := np.vdot(direction, product)) > 0:
                return False
            residual -= square / curvature * product
            earlier, square = square, np.vdot(residual, residual)
            if square < math.sqrt(8 * CHANCE):
                return True
            direction *= square / earlier
            direction += residual
        if self._wanted:
            raise self.short_of(self._wanted)
        raise UndecidedError(f"needs more time than {steps:,} steps of Lanczos; solve to a looser --tol")

    def short_of(self, size: float) -> UndecidedError:
        memory = format_size(self._budget.reserved + 2 * size)
        return UndecidedError(f"needs room for a sparse factor: try --memory {memory}")

    def _ordering(self, matrix: sparse.csr_array) -> Array:
        """Minimum degree, taken from an incomplete factor that keeps nothing. Any order would give a valid proof."""
        if self._order is None:
            pattern = (sparse.eye_array(self._n) * self._n + abs(matrix).sign()).tocsr()
            places = np.argsort(csgraph.reverse_cuthill_mckee(pattern, symmetric_mode=True)).astype(np.int32)
            if (np.maximum.reduceat(places[pattern.indices], pattern.indptr[:-1]) - places).max() > _WIDEST_BAND:
                raise UndecidedError
            options = {"permc_spec": "MMD_AT_PLUS_A", "options": {"SymmetricMode": True}, "panel_size": 1, "relax": 1}
            self._order = np.argsort(linalg.spilu(pattern.T, drop_tol=1.0, fill_factor=1, **options).perm_c)
        return self._order

    def _eliminates(self, work: float) -> bool:
        if not self.Z.is_sparse:
            raise UndecidedError
        if (matrix := self.Z.held) is None:
            self._wanted = self.Z.sparse_bytes
            raise UndecidedError
        if matrix.nnz**2 / self._n > 3 * work:  # Even dense blocks with so many entries would take longer.
            raise UndecidedError
        order, S, self.how = self._ordering(matrix), sparse.diags_array(self._scale), "a sparse factorisation"
        upper = sparse.triu((S @ matrix @ S).tocsr()[order][:, order], format="csr")
        shift = np.where(self.idle, 1.0, self._shift * self._scale**2)[order]
        return any(self._pivots_positive(upper, shift, dtype, work) for dtype in (np.float64, np.longdouble))

    def _pivots_positive(self, upper: sparse.csr_array, shift: Array, dtype: Any, work: float) -> bool:
        """Gaussian elimination, a row at a time, which keeps no factor.

        A front is a dense matrix on a few indices, and waits until the first of them is eliminated. Rounding makes
        L D L' differ from the matrix by at most c eps |L| |D| |L'| in a row that is updated c times. Each pivot is
        first lowered by that row's sum of these bounds, so positive pivots prove that the true matrix is definite.
        """
        waiting: dict[int, list[tuple[Array, Array]]] = {}
        (sums, updates), epsilon = np.zeros((2, self._n)), float(np.finfo(dtype).eps)
        held, width = self.Z.sparse_bytes, np.dtype(dtype).itemsize
        for row in range(self._n):
            own, parts = slice(upper.indptr[row], upper.indptr[row + 1]), waiting.pop(row, [])
            indices = np.unique(np.concatenate([[row], upper.indices[own], *(part[0] for part in parts)]))
            if (needed := held + 3 * width * len(indices) ** 2) > self._budget.free:
                self._wanted = 2 * needed
                raise UndecidedError
            if (work := work - len(indices) ** 2) < 0:
                raise UndecidedError
            held -= sum(part[1].nbytes + _FRONT_BYTES for part in parts)
            parts.sort(key=lambda part: len(part[0]))
            fills_front = parts and len(parts[-1][0]) == len(indices)
            front = parts.pop()[1] if fills_front else np.zeros((len(indices), len(indices)), dtype)
            for some, update in parts:
                places = indices.searchsorted(some)
                front[places[:, None], places] += update
            front[0, indices.searchsorted(upper.indices[own])] += upper.data[own]  # Only its upper triangle counts.
            first, size = front[0, 1:], float(np.abs(front[0]).sum()) + abs(shift[row])
            pivot = front[0, 0] + shift[row] - (updates[row] + 4) * epsilon * (sums[row] + size)
            if not pivot > 0:
                return False
            if len(rest := indices[1:]):
                multipliers = first / pivot
                sums[rest] += np.abs(multipliers) * size
                updates[rest] += 1
                update = np.multiply.outer(-multipliers, first)
                update += front[1:, 1:]
                waiting.setdefault(int(rest[0]), []).append((rest, update))
                held += update.nbytes + _FRONT_BYTES
        return True
