"""Constraints that are all alike, and how the passes of _kernels/constraints.py are made of _kernels/entries.py."""

from typing import NamedTuple

import numpy as np

from streamsdp._data.operands import Operands
from streamsdp._kernels import constraints as rowwise
from streamsdp._kernels import entries as kernel
from streamsdp._store.container import Container
from streamsdp._store.stream import frozen
from streamsdp._types import Array

_MODES = {rowwise.EVALUATE: kernel.EVALUATE, rowwise.UPDATE: kernel.UPDATE, rowwise.GRADIENT: kernel.GRADIENT}
_NO_RHS = frozen(np.zeros(1))


class Alike(NamedTuple):
    """Each constraint is an equality on one entry. The entries lie all on the diagonal, or all off it."""

    coefficient: float
    softness: float
    on_diagonal: bool

    @classmethod
    def of(cls, container: Container, on_diagonal: bool) -> "Alike | None":
        """For constraints of one entry each, without low-rank terms."""
        value, sense, softness = (container[f"constraints/{name}"].constant for name in ("values", "sense", "softness"))
        usable = value is not None and value * value / 2 > 0 and sense == 0 and softness is not None
        return cls(float(value or 0), float(softness or 0), on_diagonal) if usable else None

    def reads_rhs(self, mode: int) -> bool:
        """Off the diagonal, the curvature of equalities depends on neither b nor y."""
        return mode != rowwise.CURVATURE or self.on_diagonal

    def _pass(self, mode: int, rows: Array, columns: Array, y: Array, c: float, R: Array, D: Array, G: Array) -> None:
        kernel.entry_pass(mode, (rows, columns, _NO_RHS), y, (self.coefficient, 0.0, c), (R, D, G), np.empty(4))

    def measure(self, rows: Array, columns: Array, U: Array, V: Array, out: Array) -> Array:
        """out = A((U V' + V U') / 2)."""
        self._pass(kernel.VALUES if U is V else kernel.MEASURE, rows, columns, out, 0.0, U, V, U)
        return out

    def run(self, operands: Operands, rows: Array, columns: Array, rhs: Array, y: Array) -> None:
        """What `constraint_pass` does for a piece."""
        mode, R, D, G = operands.mode, operands.R, operands.D, operands.G
        if mode == rowwise.MEASURE:
            self.measure(rows, columns, R, D, y)
            return
        if mode == rowwise.ADJOINT:  # Here sigma is no penalty, but a factor of either sign.
            self._pass(kernel.SCATTER, rows, columns, y, operands.sigma, R, R, G)
            return
        v, s = self.coefficient, 0.0 if operands.homogeneous else self.softness
        norm = v * v * (1.0 if self.on_diagonal else 0.5)
        c = operands.sigma / (norm + operands.sigma * s)

        def sums(step: int, multipliers: Array) -> list[float]:
            kernel.entry_pass(step, (rows, columns, rhs), multipliers, (v, s, c), (R, D, G), out := np.empty(4))
            return list(out.tolist())

        if mode == rowwise.LINE:
            operands.sums[:4] += sums(kernel.LINE, y)
        elif mode == rowwise.CURVATURE and self.on_diagonal:
            sums(kernel.UPDATE, u := y.copy())
            np.add.at(operands.H[:, 0], places := rows.clip(0, len(R) - 1), 4 * c * v * v)
            np.add.at(operands.H[:, 1], places, -v * u)
        elif mode == rowwise.CURVATURE:
            self._pass(kernel.SCATTER, rows, columns, np.ones(len(y)), 2 * c * v, D, D, G)
        else:
            ee, ey, yy, _ = sums(_MODES[mode], y)
            kept = norm / (norm + operands.sigma * s)  # 1 - s c
            step, ue, slacks = c * kept * ee, ey + c * ee, ee + s * (2 * ey + s * yy)
            value = 0.5 * ((1 + kept) * ue + s * (yy + c * ey) - step)
            violation, penalty = (0.0, 0.5 * slacks / s) if s else (ee, 0.0)
            operands.sums[: rowwise.SUMS] += value, step, violation, violation / norm, penalty, kept * ue
