"""The oracle: products with C, A and A', and the passes that fuse them.

Blocks (U, V, R, D, G) are C-contiguous float64 arrays of shape (n, width), the same on every process.
"""

import copy
from abc import ABC, abstractmethod
from typing import NamedTuple, Self

import numpy as np

from streamsdp._data.operands import Operands
from streamsdp._data.stored import StoredData
from streamsdp._kernels import constraints as rowwise
from streamsdp._linalg.blocks import aligned
from streamsdp._linalg.operator import Operator
from streamsdp._runtime.row_share import RowShare
from streamsdp._structure.structure import Structure
from streamsdp._types import Array


class Sums(NamedTuple):
    """The figures of X = R R'. After `cost` they are sums over the rows, in the terms of _kernels/constraints.py."""

    #: <C, X>.
    cost: float
    #: The augmented terms.
    value: float
    #: (u - y)^2 / sigma_k.
    step: float
    #: Squared violations of the hard rows; and the same with rows of unit norm.
    violation: float
    scaled_violation: float
    #: violation^2 / (2 s) of the soft rows.
    penalty: float
    #: u (b - a - s u), by which the dual value of u exceeds the Lagrangian.
    slackness: float


class Oracle(ABC):
    """The paper's three operations, and fused passes whose defaults are built from them."""

    #: Columns that a pass handles for the price of one.
    lanes = 1

    def __init__(self, structure: Structure) -> None:
        self.structure, self.facts, self.data = structure, structure.facts, structure.data
        self.n, self.m, self.offset, self.session = self.data.n, self.data.m, self.data.offset, self.data.session
        self._homogeneous = False

    @property
    def stored(self) -> StoredData:
        """The data, for a caller who knows them to be `facts.stored`."""
        return self.structure.stored

    def for_rays(self) -> Self:
        """A second oracle, whose passes take b as zero and every row as hard: the constraints on a ray."""
        other = copy.copy(self)
        other._homogeneous = True
        return other

    def cost(self, U: Array, out: Array | None = None) -> Array:
        """C U."""
        with self.session.data_pass(out := aligned(*U.shape) if out is None else out):
            self._add_cost(U, out, 1.0, 0.0, 0.0)
        return out

    def measure(self, U: Array, V: Array) -> Array:
        """A((U V' + V U') / 2)."""
        with self.session.data_pass():
            return self.own_measure(U, V)

    def adjoint(self, y: Array, U: Array, out: Array | None = None) -> Array:
        """(A'y) U. An `out` must be zero."""
        with self.session.data_pass(out := aligned(*U.shape) if out is None else out):
            self._run(self._operands(rowwise.ADJOINT, y, 1.0, U, G=out))
        return out

    @abstractmethod
    def _add_cost(self, U: Array, out: Array, scale: float, shift: float, keep: float) -> float:
        """out = this process's part of scale C U + shift U + keep out; returns its part of <U, out>."""

    @abstractmethod
    def _run(self, operands: Operands) -> None:
        """This process's part of a pass over the constraints."""

    def slack(self, y: Array, cost: float = 1.0) -> Operator:
        """Z(y) = cost C - A'y. It keeps a reference to y."""

        def apply(U: Array, out: Array, scale: float, shift: float, keep: float) -> float:
            with self.session.data_pass(out):
                self._add_cost(U, out, scale * cost, shift, keep)
                self._run(self._operands(rowwise.ADJOINT, y, -scale, U, G=out))
            return self.session.blocks.dot(U, out)

        return Operator(self.n, apply, self.session.blocks, self.facts.cost_entries + 2 * self.facts.constraint_entries)

    def _operands(self, mode: int, y: Array | None, sigma: float, R: Array, **blocks: Array) -> Operands:
        # Operands that a mode does not use are never touched; R stands in for them.
        D, G, H = (blocks.get(name, R) for name in "DGH")
        return Operands(mode, y, float(sigma), R, D, G, H, np.zeros(rowwise.SUMS + 1), self._homogeneous)

    def _cost_forms(self, U: Array, V: Array) -> tuple[float, float]:
        """This process's part of <U, C V> and <V, C V>."""
        product = np.empty_like(V)
        own = self._add_cost(V, product, 1.0, 0.0, 0.0)
        return own if U is V else self.session.blocks.dot(U, product), own

    def evaluate(self, R: Array, y: Array | None = None, sigma: float = 1.0, update: bool = False) -> Sums:
        """The figures of X = R R'. With `update`, y becomes the next multiplier estimate, in place."""
        operands = self._operands(rowwise.UPDATE if update else rowwise.EVALUATE, y, sigma, R)
        with self.session.data_pass(operands.sums):
            operands.sums[-1] = self._cost_forms(R, R)[1]
            self._run(operands)
        return Sums(float(operands.sums[-1]), *operands.sums[:-1].tolist())

    def gradient(
        self, R: Array, y: Array | None, sigma: float, cost: float, G: Array, share: RowShare | None = None
    ) -> Sums:
        """Set G to the gradient of the augmented Lagrangian, whose value is sums.cost + sums.value.

        Here and below `cost` is the weight of C, and it is included in sums.cost. With a `share`, only this
        process's rows of G are valid.
        """
        operands = self._operands(rowwise.GRADIENT, y, sigma, R, G=G)
        with self.session.data_pass(operands.sums):
            operands.sums[-1] = 0.5 * self._add_cost(R, G, 2 * cost, 0.0, 0.0)
            self._run(operands)
        (share.reduce if share else self.session.group.add)(G)
        return Sums(float(operands.sums[-1]), *operands.sums[:-1].tolist())

    def line(self, R: Array, D: Array, y: Array | None, sigma: float, cost: float) -> Array:
        """The coefficients of t, t^2, t^3 and t^4 in the augmented Lagrangian at R + t D."""
        operands = self._operands(rowwise.LINE, y, sigma, R, D=D)
        with self.session.data_pass(operands.sums):
            mixed, own = self._cost_forms(R, D)
            self._run(operands)
            operands.sums[:2] += 2 * cost * mixed, cost * own
        return operands.sums[:4]

    def own_measure(self, U: Array, V: Array) -> Array:
        """`measure`, within the caller's `data_pass`."""
        self._run(self._operands(rowwise.MEASURE, out := self.data.vectors.new(), 1.0, U, D=V))
        return out

    def add_own_product(self, cost: float, y: Array, scale: float, U: Array, out: Array) -> None:
        """out += this process's part of (cost C + scale A'y) U, within the caller's `data_pass`."""
        if cost:
            self._add_cost(U, product := np.empty_like(U), cost, 0.0, 0.0)
            out += product
        self._run(self._operands(rowwise.ADJOINT, y, scale, U, G=out))

    def curvature(self, R: Array, y: Array, sigma: float, cost: float) -> tuple[Array, Array, Array] | None:
        """Parts (d, w, z) of the Hessian's block for row i, diag(d[i]) + w[i] R_i R_i' + 2 z[i] I, if known."""
        return None
