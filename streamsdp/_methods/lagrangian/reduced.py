"""The problem as the short rounds see it: reduced, with its exact rows, and with a way to compute on each block."""

import functools
import math

import numpy as np
from numpy.typing import DTypeLike

from streamsdp._methods.lagrangian.trace import TraceRow, fit_identity
from streamsdp._methods.lagrangian.tuning import SHORT
from streamsdp._methods.method import Context
from streamsdp._methods.shared.manifold import NO_ELLIPSOIDS, Ellipsoids, Manifold
from streamsdp._operators.layout import Layout
from streamsdp._operators.matrices import ELEMENT_BYTES, Matrices, can_hold
from streamsdp._operators.oracle import Oracle
from streamsdp._operators.ragged import Maps, Ragged, Whole
from streamsdp._store.stream import frozen
from streamsdp._structure.fixed_rows import Frames
from streamsdp._types import Array


def fills(oracle: Oracle, stacks: list[Array]) -> tuple[bool, bool]:
    """Whether the constraints are dense enough for BLAS; and whether they are, together with C."""
    elements, entries = sum(stack.size * stack.shape[1] for stack in stacks), oracle.facts.constraint_entries
    return SHORT.fill_for_rows * entries >= elements, SHORT.fill_for_slack * (
        oracle.facts.cost_entries + 2 * entries
    ) >= elements


class Reduced:
    def __init__(self, context: Context, memory: float) -> None:
        """`memory` is the bytes that matrices may take."""
        self.oracle, self.reduction = (oracle := context.oracle), context.reduction
        (self.rhs, _, softness), norms = oracle.data.sides(), oracle.data.row_squares()
        norms[norms == 0] = 1
        (self.lower, self.upper), self.sizes, stacks = (
            self.reduction.ranges(),
            self.reduction.sizes,
            self.reduction.stacks(),
        )
        vectors = (self.rhs, softness, self.lower, self.upper, norms)
        self.sides = tuple(frozen(np.ascontiguousarray(vector)) for vector in vectors)
        holds = can_hold(oracle, stacks, memory) if oracle.facts.stored else [False]
        # Blocks that are not held as matrices lose nothing by counting as one with the others of their size.
        self.stacks = [stack if held else stack.reshape(1, -1) for stack, held in zip(stacks, holds, strict=True)]
        self.all_held = all(holds)
        self._choose_matrices({number: stack for number, stack in enumerate(self.stacks) if holds[number]})

        squares = oracle.data.row_squares(self.sizes) if oracle.facts.stored else norms
        #: Each row's share of the penalty, which is 0 for the exact rows; and the same as if none were exact.
        self.weights = np.where(self.lower < self.upper, 1 / np.where(squares > 0, squares, norms), 0.0)
        self.all_weights = self.weights.copy()
        #: The norm of b in these weights, over the rows that X = 0 violates.
        violated = np.where(self.rhs > 0, self.upper == np.inf, self.lower == -np.inf)
        self.rhs_unit = math.sqrt(oracle.data.vectors.dot(self.rhs * violated, self.rhs * self.weights)) or 1.0
        self._keep_exact((self.lower == -np.inf) & (self.upper == np.inf) & (softness == 0))

    def _choose_matrices(self, held: dict[int, Array]) -> None:
        made = functools.cache(lambda numbers: Matrices(self.oracle, {number: held[number] for number in numbers}))
        self.gains_from_float32 = False
        #: None without stored entries, and where the one block is too large for a matrix.
        self.held: Matrices | None = None
        if held or len(self.stacks) > 1 or self.stacks[0].size < self.oracle.n:
            tiny = tuple(number for number, stack in held.items() if stack.shape[1] <= SHORT.tiny)
            self.held = made(tuple(held))
            self.oracle.session.memory.reserve(self, ELEMENT_BYTES * self.held.size)
            self._in_use = [self.held if dense else made(tiny) for dense in fills(self.oracle, self.stacks)]
            scales = np.abs(np.log([self.oracle.facts.cost_norm or 1.0, self.oracle.facts.scaled_rhs_norm or 1.0]))
            large = any(stack.shape[1] >= SHORT.float32_order for stack in self._in_use[1].stacks.values())
            self.gains_from_float32 = (
                large and scales.max() < math.log(SHORT.float32_range) and not self.oracle.structure.stiff
            )

    def _keep_exact(self, equalities: Array) -> None:
        oracle, rows, vectors = self.oracle, self.oracle.structure.rows, self.oracle.data.vectors
        self.ellipsoids = NO_ELLIPSOIDS
        self.frames: Frames | None = None
        #: Where it is known, and the blocks' eigenvalues are at hand to make use of it.
        self.trace_row: TraceRow | None = None
        # Moving back onto a manifold would throw R off the stiff directions.
        if not rows or rows.stiff:
            return
        self.ellipsoids, self.frames = (found := Ellipsoids.of(rows.spheres, rows.frames, vectors)), rows.frames
        if self.held and self.all_held:
            self.trace_row = row = fit_identity(oracle, self.held, self.weights * equalities, self.rhs)
            indices = np.flatnonzero(self.sizes)
            if row and row.exact and not (found.total > 1 or rows.frames or len(found.indices) == len(indices)):
                weights, places = np.full(len(indices), 1 / row.trace), np.flatnonzero(row.y)
                self.ellipsoids = Ellipsoids(
                    indices, 0 * indices, weights, 1, places, 0 * places, row.y[places] / row.trace
                )
                return
        self.weights[found.places] = 0
        if rows.frames:
            self.weights[vectors.own(rows.frames.constraints)[1]] = 0

    @property
    def least_rank(self) -> int:
        return int(self.frames.members.shape[1]) if self.frames else 1

    def maps(self, layout: Layout, dtype: DTypeLike = np.float64) -> Maps:
        if self.held is None or (self.stacks[0].shape == (1, self.oracle.n) and not self._in_use[1].stacks):
            return Whole(self.oracle)
        return Ragged(self.oracle, layout, self._in_use[0], self._in_use[1], dtype)

    def manifold(self, layout: Layout) -> Manifold:
        return Manifold(self.ellipsoids, self.frames, layout.places().__getitem__)

    def clipped(self, y: Array, cost: float) -> Array:
        """y within its range, in which the slacks' costs count `cost` times."""
        return np.clip(y, *(np.where(np.isfinite(end), cost * end, end) for end in (self.lower, self.upper)))

    def slack_values(self, layout: Layout, x: Array) -> Array:
        """The best value of each slack, at its index among n."""
        with self.oracle.session.data_pass():
            measured = self.maps(layout).measure(x)
        return self.reduction.slack_values(measured)

    def factor(self, layout: Layout, x: Array) -> Array:
        """The n x r factor of the problem as it was given."""
        R = layout.whole(x)
        if self.reduction.needs_slacks:
            R[:, 0] += np.sqrt(self.slack_values(layout, x))
        return R
