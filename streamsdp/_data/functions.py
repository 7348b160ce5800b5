"""Matrix-free data: C, A and A' are functions."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from streamsdp._data.data import Data, RowBatch, Sides
from streamsdp._errors import InputError
from streamsdp._linalg.operator import BREAKDOWNS, NOT_A_BREAKDOWN
from streamsdp._runtime.session import Session
from streamsdp._runtime.vectors import Vectors
from streamsdp._store.stream import frozen
from streamsdp._types import Array

#: The constraints whose sides are asked for at a time.
BATCH = 1 << 15
_NORM_PROBES = 16


@dataclass(frozen=True)
class Functions:
    """A problem as three functions of blocks, and what else its author knows."""

    n: int
    m: int
    #: U -> C U; or the number c, where C = c I.
    cost: Callable[[Array], Array] | float
    #: (U, V) -> A((U V' + V U') / 2)
    measure: Callable[[Array, Array], Array]
    #: (y, U) -> (A'y) U
    adjoint: Callable[[Array, Array], Array]
    #: (start, stop) -> the sides of those constraints.
    sides: Callable[[int, int], Sides]
    #: |A_k|^2, of length m or 1. Estimated by random probes if not given.
    squared_norms: Array | None = None
    #: The multiply-adds of one oracle call for each column.
    work: int = 0
    #: Whether each row weighs all indices alike, so that its magnitude follows from its norm.
    even: bool = False
    #: Raises if what the functions read has changed.
    verify: Callable[[], None] = lambda: None


def _called(name: str, function: Callable[..., Any], shape: tuple[int, ...], *arguments: Array) -> Array:
    try:
        array = np.asarray(function(*arguments))
    except BREAKDOWNS as error:
        error.add_note(NOT_A_BREAKDOWN)
        raise
    if array.shape != shape or array.dtype.kind not in "fiub":
        raise InputError(
            f"{name}: returned shape {array.shape} and type {array.dtype}, where real numbers of shape "
            f"{shape} are needed. It gets blocks of shape (n, k), not single vectors."
        )
    return array.astype(np.float64, copy=False)


class FunctionData(Data):
    def __init__(self, functions: Functions, session: Session) -> None:
        super().__init__(functions.n, functions.m, 0.0, session, share := range(functions.m), Vectors(share, session))
        if session.group.size > 1:
            raise InputError("comm: a matrix-free problem has no chunks to share out. Solve it without MPI.")
        self.functions = functions
        norms = self.term_squares(np.ones(self.n)) if functions.squared_norms is None else functions.squared_norms
        if functions.squared_norms is None and self.m:  # Rows that look alike are given one norm.
            typical = float(np.median(norms))
            norms = np.where((norms > typical / 4) & (norms < 4 * typical), typical, norms)
        #: |A_k|^2, with 1 for an empty row.
        self.norms = np.broadcast_to(np.where(norms == 0, 1.0, norms), self.m)

    def cost(self, U: Array) -> Array:
        cost = self.functions.cost
        return _called("cost", cost, U.shape, frozen(U)) if callable(cost) else cost * U

    def measure(self, U: Array, V: Array) -> Array:
        left = frozen(U)  # The same object twice tells the function that U is V.
        return _called("measure", self.functions.measure, (self.m,), left, left if V is U else frozen(V))

    def adjoint(self, y: Array, U: Array) -> Array:
        return _called("adjoint", self.functions.adjoint, U.shape, frozen(y), frozen(U))

    def side_batches(self) -> Iterator[tuple[slice, Sides]]:
        for start in range(0, self.m, BATCH):
            stop = min(start + BATCH, self.m)
            yield slice(start, stop), self.functions.sides(start, stop)

    def row_batches(self) -> Iterator[RowBatch]:
        return iter([_ProbedBatch(self)] if self.m else [])

    def term_squares(self, sizes: Array) -> Array:
        """E (u' A_k v)^2, for vectors of random signs times the roots of `sizes`."""
        if self.functions.even:
            return np.asarray(self.norms * sizes.mean() ** 2)
        rng, squares, scales = np.random.default_rng(0), np.zeros(self.m), np.sqrt(sizes)[:, None]
        for _ in range(_NORM_PROBES):
            squares += self.measure(*scales * rng.choice([-1.0, 1.0], (2, self.n, 4))) ** 2 / (4 * _NORM_PROBES)
        return squares

    def verify(self) -> None:
        self.functions.verify()


class _ProbedBatch(RowBatch):
    """All rows at once. Functions show no terms, so random probes stand in, and all terms count as diagonal."""

    def __init__(self, data: FunctionData) -> None:
        super().__init__(slice(0, data.m), data.sides())
        self._data = data

    def measure(self, R: Array) -> Array:
        return self._data.measure(R, R)

    def lengths(self) -> Array:
        return np.ones(1)

    def squares(self, sizes: Array) -> Array:
        return self._data.term_squares(sizes)

    def frobenius_squares(self) -> Array:
        return self._data.norms

    def spread(self, weights: Array, sizes: Array, out: Array) -> None:
        data, rng = self._data, np.random.default_rng(0)
        for _ in range(_NORM_PROBES):
            product = data.adjoint(np.sqrt(weights) * rng.choice([-1.0, 1.0], data.m), rng.normal(size=(data.n, 2)))
            out[0] += (product**2).mean(axis=1) / _NORM_PROBES
