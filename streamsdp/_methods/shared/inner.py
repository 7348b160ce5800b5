"""The inner problem of the `lagrangian` method, solved by L-BFGS: minimising over R with y and sigma fixed.

Each process keeps its own rows of the gradients, the directions, the history and the preconditioner. Only what a
pass reads or writes is whole.
"""

import math

import numpy as np

from streamsdp._kernels.rows import precondition_rows
from streamsdp._linalg.blocks import aligned, aligned_copy
from streamsdp._linalg.lbfgs import Lbfgs, Preconditioner, minimise_quartic
from streamsdp._operators.oracle import Oracle, Sums
from streamsdp._runtime.group import Group
from streamsdp._runtime.row_share import RowShare
from streamsdp._types import Array

#: The whole n x r arrays in use. Several processes need one more, since a pass cannot write to a part.
_WHOLE_BLOCKS = 3
_PARTS = 5  # Those of which a process holds its own rows, besides the L-BFGS history.
MIN_HISTORY = 2
_ROW_FLOOR = 0.1  # No row's curvature counts as less than this share of the typical one.
_COLUMN_FLOOR = 1e-2  # The same for a column, without stored entries.
_SUFFICIENT_DECREASE = 1e-4  # The first of the Wolfe conditions that a unit step must meet,
_CURVATURE = 0.9  # and the second.
_ROUNDING = 1e-13  # The share of a value that is rounding.
_BACKTRACKS = 30


def blocks_needed(history: int, processes: int) -> float:
    """The n x r arrays that each process holds."""
    return _WHOLE_BLOCKS + (processes > 1) + (_PARTS + 2 * history) / processes


class RowPreconditioner:
    """The inverse of the Hessian's block for each row of R, approximated as diagonal plus rank one.

    With R on its principal axes, the diagonal evens out both the degrees of the rows and the singular values
    of the columns. The rank-one part is the stiffness of constraints on the diagonal of X. It acts on this
    process's rows.
    """

    def __init__(self, oracle: Oracle, share: RowShare, R: Array, y: Array, sigma: float, cost: float) -> None:
        self._team = oracle.session.team
        self._radial = np.zeros((0, 0))
        parts = oracle.curvature(R, y, sigma, cost)
        if parts is None:
            squares = np.einsum("ij,ij->j", R, R)
            self._inverse = np.tile(1 / (squares + _COLUMN_FLOOR * squares.mean() + 1e-300), (len(R[share.rows]), 1))
            return
        R, (diagonal, stiffness, slack) = R[share.rows], map(share.part_of, parts)
        slack = 2 * np.abs(slack)
        # Z[i, i] vanishes on rows that are free to move, which must not get an infinite step.
        typical = share.mean(diagonal) + share.mean(stiffness * np.einsum("ij,ij->i", R, R))
        floor = _ROW_FLOOR * max(share.mean(slack), 1e-6 * typical) or 1.0
        diagonal += (slack + floor)[:, None]
        self._inverse = np.reciprocal(diagonal, out=diagonal)
        if stiffness.any():  # By Sherman and Morrison.
            self._radial = self._inverse * R
            self._radial *= np.sqrt(stiffness / (1 + stiffness * np.einsum("ij,ij->i", R, self._radial)))[:, None]

    def __call__(self, block: Array) -> None:
        def job(rows: slice) -> None:
            precondition_rows(self._inverse[rows], self._radial[rows], block[rows])

        self._team.over_rows(job, len(block), 3 * block.size)


def around_stiff(
    oracle: Oracle, y: Array, cost: float, precondition: Preconditioner, share: RowShare | None = None
) -> Preconditioner:
    """Along the vectors that R must be orthogonal to, the Hessian is huge and known. Elsewhere `precondition` acts.

    With a `share`, both take parts of blocks.
    """
    if not oracle.structure.stiff:
        return precondition
    stiff = oracle.structure.stiff.directions
    stiffness = 2 * np.abs(np.einsum("ij,ij->j", stiff.T, oracle.slack(y, cost) @ aligned_copy(stiff.T)))
    stiffness = np.maximum(stiffness, (oracle.facts.cost_norm or 1.0) / oracle.n)
    stiff, group = (stiff[:, share.rows], share.group) if share else (stiff, Group())

    def components(block: Array) -> Array:
        group.add(along := stiff @ block)
        return along

    def apply(block: Array) -> None:
        along = components(block)
        block -= np.dot(stiff.T, along)
        precondition(block)
        block += np.dot(stiff.T, along / stiffness[:, None] - components(block))

    return apply


class Inner:
    """One inner problem. `R`, `sums` and the gradient always belong together."""

    def __init__(
        self, oracle: Oracle, R: Array, y: Array, sigma: float, cost: float, history: int, scale: float | None
    ) -> None:
        self._oracle, self._share, self._terms = oracle, RowShare(oracle.session, oracle.n), (y, sigma, cost)
        precondition = around_stiff(
            oracle, y, cost, RowPreconditioner(oracle, self._share, R, *self._terms), self._share
        )
        self._lbfgs = Lbfgs(self._share, history, precondition, scale)
        self._spare: list[Array] = []
        self.R, self._trial = R, aligned(*R.shape)
        self._whole_gradient = aligned(*R.shape) if oracle.session.group.size > 1 else None
        self._gradient = self._part()
        self.sums = self._differentiate(R, self._gradient)
        self.steps = 0
        #: How much the last step lowered the value.
        self.decrease = math.inf
        #: No step lowers the value any more: rounding has the upper hand.
        self.stuck = False
        #: A direction along which the value seems to fall for ever.
        self.ray: Array | None = None

    @property
    def scale(self) -> float | None:
        """What the next inner problem can take over, so that even its first step may be a unit step."""
        return self._lbfgs.scale

    def gradient_norm(self) -> float:
        return self._share.norm(self._gradient)

    def _part(self) -> Array:
        return self._spare.pop() if self._spare else self._share.new_part(self.R.shape[1])

    def _differentiate(self, R: Array, gradient: Array) -> Sums:
        whole = gradient if self._whole_gradient is None else self._whole_gradient
        sums = self._oracle.gradient(R, *self._terms, whole, self._share)
        if whole is not gradient:
            gradient[...] = whole[self._share.rows]
        return sums

    def lbfgs_step(self) -> None:
        direction = self._part()
        slope = self._lbfgs.direction(self._gradient, direction)
        self._search(direction, slope, try_unit=self._lbfgs.scale is not None)

    def _search(self, direction: Array, slope: float, try_unit: bool) -> float:
        """Move along `direction`. The unit step costs one pass; the exact step, where that fails, two more.

        Returns the step.
        """
        share, trial, gradient = self._share, self._trial, self._part()
        value = self.sums.cost + self.sums.value
        noise = _ROUNDING * (abs(self.sums.cost) + abs(self.sums.value))

        def attempt(step: float) -> tuple[Sums, float]:
            trial[share.rows] = self.R[share.rows]
            share.combine(step, direction, 1.0, trial[share.rows])
            sums = self._differentiate(share.gather(trial), gradient)
            return sums, sums.cost + sums.value - value

        step, accepted = 1.0, False
        if try_unit and slope < 0:
            sums, change = attempt(step)
            final_slope = share.dot(gradient, direction)
            accepted = change <= _SUFFICIENT_DECREASE * slope + noise and abs(final_slope) <= -_CURVATURE * slope
        if not accepted:
            step = minimise_quartic(self._oracle.line(self.R, whole := share.whole(direction, trial), *self._terms))
            if step == math.inf:
                self.ray = whole.copy()
                step = 10 * (share.norm(self.R[share.rows]) or 1.0) / share.norm(direction)
            # The quartic is exact unless inequalities switch on or off along the way.
            for _ in range(_BACKTRACKS if step else 0):
                sums, change = attempt(step)
                if accepted := change <= noise:
                    break
                step *= min(0.5, max(0.1, -0.5 * slope * step / (change - slope * step))) if change < math.inf else 0.1
        self.steps += 1
        if not accepted:
            self.stuck = True
            return 0.0
        self.decrease = -change if abs(change) > 10 * noise else -0.5 * step * slope
        if step != 1:
            share.combine(0.0, direction, step, direction)
        change_of_gradient, self._trial = self._gradient, self.R
        self.R, self._gradient, self.sums = trial, gradient, sums
        share.combine(1.0, gradient, -1.0, change_of_gradient)
        self._spare += self._lbfgs.remember(direction, change_of_gradient, self._trial[share.rows]) or ()
        return step
