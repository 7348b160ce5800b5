"""Matrix-free problems: the three oracles are functions."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from streamsdp._errors import InputError
from streamsdp._kernels import constraints as rowwise
from streamsdp._linalg.operator import BREAKDOWNS, NOT_A_BREAKDOWN
from streamsdp._operators.oracle import Facts, Operands, Oracle, RowBatch, Sides
from streamsdp._problem import Problem
from streamsdp._runtime.session import Session
from streamsdp._store.container import json_digest
from streamsdp._store.stream import frozen
from streamsdp._structure.rhs_sizes import RhsSizes
from streamsdp._types import Array

_BATCH = 1 << 15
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


class CallableOracle(Oracle):
    """Builds every fused pass from the three functions. It holds up to four m-vectors during one."""

    def __init__(self, functions: Functions, session: Session) -> None:
        super().__init__(functions.n, functions.m, 0.0, session)
        if self.group.size > 1:
            raise InputError("comm: a matrix-free problem has no chunks to share out. Solve it without MPI.")
        self._functions = functions
        rng = np.random.default_rng(0)
        norms = self._estimate_norms() if functions.squared_norms is None else functions.squared_norms
        self._norms = np.broadcast_to(np.where(norms > 0, norms, 1.0), self.m)
        probe = rng.choice([-1.0, 1.0], (self.n, 8))
        cost_norm = float(np.linalg.norm(self._cost(probe))) / math.sqrt(8)
        if not math.isfinite(cost_norm + float(norms.sum())):
            raise InputError("cost, measure: a function returned NaN or infinity for a random block. Mend it.")
        rhs_sizes, sums = RhsSizes(), np.zeros(2)
        for place, sides in self.side_batches():
            rhs_sizes.add(place.stop - place.start, sides, self._norms[place])
            sums += sides.sense.any(), sides.softness.any()
        multiple = None if callable(functions.cost) else functions.cost
        self.facts = Facts(
            cost_norm=cost_norm,
            **rhs_sizes.merge(self.group),
            cost_floor=multiple if multiple is not None and multiple > 0 else None,
            exact_cost_norm=multiple is not None,
            has_inequalities=bool(sums[0]),
            has_penalties=bool(sums[1]),
            cost_entries=self.n,
            constraint_entries=functions.work or 10 * (self.m + self.n),
        )

    def _estimate_norms(self) -> Array:
        """Rows that look alike are given one norm."""
        norms = self._term_squares(np.ones(self.n))
        typical = float(np.median(norms)) if self.m else 1.0
        return np.where((norms > typical / 4) & (norms < 4 * typical), typical, norms)

    def _cost(self, U: Array) -> Array:
        cost = self._functions.cost
        return _called("cost", cost, U.shape, frozen(U)) if callable(cost) else cost * U

    def _measure(self, U: Array, V: Array) -> Array:
        left = frozen(U)  # The same object twice tells the function that U is V.
        return _called("measure", self._functions.measure, (self.m,), left, left if V is U else frozen(V))

    def _adjoint(self, y: Array, U: Array) -> Array:
        return _called("adjoint", self._functions.adjoint, U.shape, frozen(y), frozen(U))

    def own_measure(self, U: Array, V: Array) -> Array:
        return np.array(self._measure(U, V))

    def side_batches(self) -> Iterator[tuple[slice, Sides]]:
        for start in range(0, self.m, _BATCH):
            stop = min(start + _BATCH, self.m)
            yield slice(start, stop), self._functions.sides(start, stop)

    def row_batches(self) -> Iterator[RowBatch]:
        return iter([_ProbedBatch(self)] if self.m else [])

    def _term_squares(self, sizes: Array) -> Array:
        """E (u' A_k v)^2, for vectors of random signs times the roots of `sizes`."""
        rng, squares, scales = np.random.default_rng(0), np.zeros(self.m), np.sqrt(sizes)[:, None]
        for _ in range(_NORM_PROBES):
            squares += self._measure(*scales * rng.choice([-1.0, 1.0], (2, self.n, 4))) ** 2 / (4 * _NORM_PROBES)
        return squares

    def _add_cost(self, U: Array, out: Array, scale: float, shift: float, keep: float) -> float:
        out[...] = scale * self._cost(U) + shift * U + (keep * out if keep else 0)
        return self.blocks.dot(U, out)

    def _weigh(self, operands: Operands, place: slice, sides: Sides, work: Array) -> None:
        """The middle stage of a pass, for a run of rows whose values are in `work`."""
        y = np.zeros(place.stop - place.start) if operands.y is None else operands.y[place]
        sides = Sides(np.zeros(1), sides.sense, np.zeros(1)) if operands.homogeneous else sides
        work[rowwise.NORM, : len(y)] = self._norms[place]
        rowwise.row_weights(operands.mode, tuple(map(frozen, sides)), y, operands.sigma, work, operands.sums)

    def _run(self, operands: Operands) -> None:
        mode, R, D = operands.mode, operands.R, operands.D
        if mode == rowwise.ADJOINT:
            assert operands.y is not None
            operands.G += operands.sigma * self._adjoint(operands.y, R)
            return
        stages = rowwise.STAGES[mode]
        factors = {rowwise.RR: (1, R, R), rowwise.RD: (2, R, D), rowwise.DD: (1, D, D)}
        values = {row: times * self._measure(U, V) for row, (times, U, V) in factors.items() if row in stages}
        # The weights take the place of values that are no longer needed.
        weights = {rowwise.WEIGHT_R: rowwise.RR, rowwise.WEIGHT_D: rowwise.RD}
        weights = {row: home for row, home in weights.items() if row in stages}
        work = np.zeros((rowwise.WORK_ROWS, min(_BATCH, self.m)))
        for place, sides in self.side_batches():
            count = place.stop - place.start
            for row, vector in values.items():
                work[row, :count] = vector[place]
            self._weigh(operands, place, sides, work)
            for row, home in weights.items():
                values[home][place] = work[row, :count]
        for row, home in weights.items():
            operands.G += self._adjoint(values[home], R if row == rowwise.WEIGHT_R else D)


class _ProbedBatch(RowBatch):
    """All rows at once. Functions show no terms, so random probes stand in, and all terms count as diagonal."""

    def __init__(self, oracle: CallableOracle) -> None:
        super().__init__(slice(0, oracle.m), oracle.sides())
        self._oracle = oracle

    def measure(self, R: Array) -> Array:
        return self._oracle._measure(R, R)

    def lengths(self) -> Array:
        return np.ones(1)

    def squares(self, sizes: Array) -> Array:
        return self._oracle._term_squares(sizes)

    def frobenius_squares(self) -> Array:
        return self._oracle._norms

    def spread(self, weights: Array, sizes: Array, out: Array) -> None:
        oracle, rng = self._oracle, np.random.default_rng(0)
        for _ in range(_NORM_PROBES):
            product = oracle._adjoint(
                np.sqrt(weights) * rng.choice([-1.0, 1.0], oracle.m), rng.normal(size=(oracle.n, 2))
            )
            out[0] += (product**2).mean(axis=1) / _NORM_PROBES


class CallableProblem(Problem):
    """A matrix-free problem. Its fingerprint comes from how the functions answer fixed probes."""

    _oracle_blocks = 4

    def __init__(self, functions: Functions, maximise: bool) -> None:
        self._functions = functions
        oracle = CallableOracle(functions, Session())
        rng = np.random.default_rng(1)
        U, y = rng.standard_normal((functions.n, 2)), rng.standard_normal(functions.m)
        answers = (np.vdot(U, oracle.cost(U)), y @ oracle.measure(U, U), *oracle.dual_terms(y)[:2])
        attributes = {"n": functions.n, "m": functions.m, "blocks": [functions.n], "maximise": maximise, "model": None}
        super().__init__(attributes, json_digest([attributes, [f"{answer:.7e}" for answer in answers]]))

    def _oracle(self, session: Session) -> Oracle:
        return CallableOracle(self._functions, session)
