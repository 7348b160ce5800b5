"""The low-rank terms F diag(w) F' of C, as a sweep takes them: by rows, beside the sums S = F'R."""

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from streamsdp._linalg.blocks import aligned, steps
from streamsdp._methods.shared.columns import resized
from streamsdp._methods.sweep.tuning import SWEEP
from streamsdp._operators.oracle import Oracle
from streamsdp._store.problem_writer import COST
from streamsdp._store.stream import frozen
from streamsdp._structure.balances import MAX_TERMS
from streamsdp._types import Array


def _loose_terms(oracle: Oracle) -> Array:
    """The positions of those that are stored a vector at a time, and so must be held."""
    data = oracle.stored
    return np.flatnonzero(data.term_owners[: len(data.term_owners) - sum(map(len, data.factors))] == COST)


class LowRankCost:
    """Each column of F counts as scaled to unit norm, which keeps S in the range of float32."""

    @staticmethod
    def can_sweep(oracle: Oracle) -> bool:
        """Also if there are no terms."""
        alone = oracle.session.group.size == 1
        return not oracle.structure.cost_terms or (alone and len(_loose_terms(oracle)) <= MAX_TERMS)

    def __init__(self, oracle: Oracle, balances: Array | None = None) -> None:
        """`balances` are unit vectors v that are to have R'v = 0. They come first among the terms, with a penalty."""
        self._oracle, self._factors, data = oracle, oracle.stored.factors, oracle.stored
        loose, balances = _loose_terms(oracle), np.zeros((0, oracle.n)) if balances is None else balances
        self._held = np.vstack([balances, *(data.term_vector(at) for at in loose.tolist())]).T.copy()
        #: Their multipliers over the penalty, which their sums include.
        self._offsets, self._balances = np.zeros((len(balances), 0)), slice(0, len(balances))
        oracle.session.memory.reserve(self, self._held.nbytes)
        weights = (np.zeros(len(balances)), data.term_weights[loose], *(each.weights for each in self._factors))
        self._weights = np.concatenate(weights)
        self.terms, squares = len(self._weights), np.zeros(len(self._weights))
        with oracle.session.data_pass():
            for rows in self._steps():
                squares += np.einsum("ij,ij->j", F := self._rows(rows), F, dtype=np.float64)
        self._norms = np.sqrt(np.where(squares > 0, squares, 1.0))
        #: About the sum of absolute values in a row of the terms, if they all have much the same.
        self.radius = float(np.linalg.norm(self._weights * squares))
        self._sums, self._unit = np.zeros((self.terms, 0)), 1.0

    def _steps(self) -> list[slice]:
        return steps(slice(0, self._oracle.n), self.terms)

    def _rows(self, rows: slice, worker: int | None = 0) -> Array:
        parts = [self._held[rows]] * bool(self._held.size)
        parts += [each.copy_of(rows) if worker is None else each.rows(rows, worker) for each in self._factors]
        return frozen(parts[0] if len(parts) == 1 else np.hstack(parts))

    def sums_of(self, R: Array) -> Array:
        sums = np.zeros((self.terms, R.shape[1]))
        with self._oracle.session.data_pass(count=0):
            for rows in self._steps():
                sums += self._rows(rows).T @ R[rows]
        return sums / self._norms[:, None]

    def product(self, rows: slice, sums: Array) -> Array:
        """These rows of F diag(w) F'R, from `sums_of` R. Any thread may ask."""
        return np.asarray(self._rows(rows, None) @ ((self._weights * self._norms)[:, None] * sums))

    def set_units(self, unit: float, penalty: float = 0.0) -> None:
        """C is multiplied by `unit`. The penalty of the balances is in the units that C had."""
        self._weights[self._balances], self._unit = penalty, unit

    def follow(self, R: Array) -> None:
        """Form the sums of R afresh, which removes the rounding of earlier updates."""
        self._offsets, self._sums = resized(self._offsets, R.shape[1]), self.sums_of(R)
        self._sums[self._balances] += self._offsets

    def rotate(self, axes: Array) -> None:
        """As the first columns of R have been."""
        for each in (self._sums, self._offsets):
            each[:, : len(axes)] = each[:, : len(axes)] @ axes

    def update_multipliers(self) -> None:
        self._sums[self._balances], self._offsets = (
            2 * self._sums[self._balances] - self._offsets,
            self._sums[self._balances].copy(),
        )

    def forces(self) -> Array:
        """Those of the balances: the row i of R feels the sum of v[i] times them."""
        return np.asarray(self._weights[self._balances, None] * self._sums[self._balances])

    def state(self) -> dict[str, Array]:
        return {"term_sums": self._sums} | ({"term_offsets": self._offsets} if self._offsets.size else {})

    def restore(self, R: Array, blocks: dict[str, Array]) -> None:
        self._sums = resized(blocks["term_sums"], R.shape[1])
        self._offsets = resized(blocks.get("term_offsets", self._offsets), R.shape[1])

    def piece_rows(self, groups: int, threaded: bool) -> int:
        """Of so many groups of rows in all. Threads see each other's moves only after a piece."""
        most = SWEEP.factor_piece * groups // (self.terms * self._oracle.n)
        return max(1, min(most, -(-groups // SWEEP.dense_pieces) if threaded else most))

    @contextlib.contextmanager
    def shared(self, parts: int, precision: DTypeLike) -> Iterator[None]:
        """Around the sweep of a piece. Where a term repels, each part counts its moves for all, which bounds them."""
        counts = np.where(self._weights > 0, parts, 1)
        self._numbers = (self._unit * self._weights * self._norms).astype(precision)
        self._counts = (counts / self._norms).astype(precision)
        self._views = aligned(parts * self.terms, self._sums.shape[1], precision)
        views = self._views.reshape(parts, *self._sums.shape)
        views[...] = before = self._sums.astype(precision)
        yield
        self._sums = self._sums + (views - before).sum(axis=0) / counts[:, None]

    def operands(self, rows: slice, worker: int) -> tuple[Any, ...]:
        """The `factor` of _kernels/dense_factor.py."""
        return self._rows(rows, worker), rows.start, self._numbers, self._counts, self._views
