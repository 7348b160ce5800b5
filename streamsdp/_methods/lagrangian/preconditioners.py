"""An approximate inverse of the short rounds' Hessian, 2 Z D + the Gauss-Newton matrix of the penalties."""

import numpy as np

from streamsdp._linalg.lbfgs import Preconditioner
from streamsdp._methods.lagrangian.subproblem import Evaluation, Subproblem
from streamsdp._methods.lagrangian.tuning import SHORT
from streamsdp._methods.shared.inner import around_stiff
from streamsdp._types import Array


class Curvatures:
    """The diagonal of the Hessian at a point whose blocks are on their principal axes.

    It then evens out both the scales of the indices and the singular values of the factor.
    """

    def __init__(self, subproblem: Subproblem, point: Evaluation, doubt: float) -> None:
        self._subproblem, layout = subproblem, subproblem.layout
        self._inverse, slack = subproblem.maps.diagonals(point.Z, point.curvatures, point.x)
        slack = 2 * np.abs(slack - subproblem.manifold.diagonal(point.normal, layout.n) / 2)
        sizes = subproblem.problem.sizes
        # Z[i, i] vanishes on rows that are free to move, which must not get an infinite step.
        floor = min(SHORT.row_floor * (slack @ sizes) / np.count_nonzero(sizes), SHORT.over_noise * doubt)
        least = SHORT.least_curvature * max(
            (view * sizes[stack, None]).max()
            for stack, view in zip(layout.stacks, layout.views(self._inverse), strict=True)
        )
        for stack, view in zip(layout.stacks, layout.views(self._inverse), strict=True):
            view += (slack[stack] + ((floor + least) or 1.0) / sizes[stack])[..., None]
            np.reciprocal(view, out=view)

    def at(self, point: Evaluation) -> Preconditioner:
        subproblem, oracle = self._subproblem, self._subproblem.oracle

        def scale(v: Array) -> None:
            v *= self._inverse.reshape(v.shape)

        whole = subproblem.problem.stacks[0].shape == (1, oracle.n)
        apply = around_stiff(oracle, point.u, subproblem.cost, scale) if whole else scale

        def precondition(v: Array) -> None:
            apply(v.reshape(oracle.n, -1) if whole else v)
            subproblem.project(point, v)

        return precondition
