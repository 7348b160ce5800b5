"""Approximate inverses of the short rounds' Hessian, 2 Z D + the Gauss-Newton matrix of the penalties."""

import math

import numpy as np

from streamsdp._linalg.lbfgs import Preconditioner
from streamsdp._methods.lagrangian.spectrum import Spectrum
from streamsdp._methods.lagrangian.subproblem import Evaluation, Subproblem
from streamsdp._methods.shared.inner import around_stiff
from streamsdp._operators.factors import Part
from streamsdp._types import Array

#: No row's curvature counts as less than this share of the typical one or so many times the noise in Z, whichever is
#: less; nor as less than the third share of the largest.
_ROW_FLOOR, _OVER_NOISE, _LEAST = 0.1, 10.0, 1e-12
#: The share of the Gauss-Newton matrix beside the whole of Z.
_ROWS_SHARE = 0.01
#: The shifts that are tried to make Z positive definite for a factor.
_SHIFTS, _HUGE = 4, 1e100


def _on_manifold(subproblem: Subproblem, point: Evaluation, apply: Preconditioner) -> Preconditioner:
    oracle = subproblem.oracle
    if oracle.structure.stiff and subproblem.problem.stacks[0].shape == (1, oracle.n):
        flat = apply
        rows = around_stiff(oracle, point.u, subproblem.cost, lambda block: flat(block.reshape(-1)))

        def apply(v: Array) -> None:
            rows(v.reshape(oracle.n, -1))

    def precondition(v: Array) -> None:
        apply(v)
        subproblem.project(point, v)

    return precondition


class Curvatures:
    """The diagonal of the Hessian at a point whose blocks are on their principal axes.

    It then evens out both the scales of the indices and the singular values of the factor.
    """

    def __init__(self, subproblem: Subproblem, point: Evaluation, doubt: float) -> None:
        self._subproblem, layout = subproblem, subproblem.layout
        self._gauss_newton, slack = subproblem.maps.diagonals(point.Z, point.curvatures, point.x)
        self._noise = doubt
        #: Once it has been asked for, the one element is that preconditioner, or None.
        self._whole: list[Preconditioner | None] | None = None
        self._inverse = self._gauss_newton.copy()
        slack = 2 * np.abs(slack - subproblem.manifold.diagonal(point.normal, layout.n) / 2)
        sizes = subproblem.problem.sizes
        # Z[i, i] vanishes on rows that are free to move, which must not get an infinite step.
        floor = min(_ROW_FLOOR * (slack @ sizes) / np.count_nonzero(sizes), _OVER_NOISE * doubt)
        least = _LEAST * max(
            (view * sizes[stack, None]).max()
            for stack, view in zip(layout.stacks, layout.views(self._inverse), strict=True)
        )
        for stack, view in zip(layout.stacks, layout.views(self._inverse), strict=True):
            view += (slack[stack] + ((floor + least) or 1.0) / sizes[stack])[..., None]
            np.reciprocal(view, out=view)

    def diagonal(self, point: Evaluation) -> Preconditioner:
        def apply(v: Array) -> None:
            v *= self._inverse

        return _on_manifold(self._subproblem, point, apply)

    def with_whole_slack(self, point: Evaluation, spectra: list[Spectrum] | None) -> Preconditioner | None:
        """Z exactly, and a small share of the Gauss-Newton diagonal; None if Z has no spectra and no small factor.

        Where there are few rows, or they are exact, that matrix has low rank, and conjugate gradients cope with it.
        """
        if self._whole is None:
            self._whole = [self._spectral(spectra) if spectra else self._factored(point)]
        return self._whole[0] and _on_manifold(self._subproblem, point, self._whole[0])

    def _factored(self, point: Evaluation) -> Preconditioner | None:
        subproblem, layout = self._subproblem, self._subproblem.layout
        factors, sizes = subproblem.problem.factors, subproblem.problem.sizes
        if not subproblem.cost or subproblem.problem.all_held or self._noise == math.inf:
            return None
        if (factor := factors.new(Part.SPARSE_SLACK, max(layout.widths))) is None:
            return None
        # Indices that are left out are on their own, and any large shift serves.
        y, rows = subproblem.multipliers(point), np.where(sizes > 0, 0.0, _HUGE)
        for stack, view in zip(layout.stacks, layout.views(self._gauss_newton), strict=True):
            rows[stack] = _ROWS_SHARE / 2 * view.mean(axis=2)
        shifts = (rows + _OVER_NOISE**turn * 2 * self._noise / np.where(sizes > 0, sizes, 1) for turn in range(_SHIFTS))
        if factors.shifted(factor, lambda: factors.triplets(Part.SPARSE_SLACK, y), shifts) is None:
            return None

        def apply(v: Array) -> None:
            factor.solve(block := layout.whole(v))
            for stack, view in zip(layout.stacks, layout.views(v), strict=True):
                np.multiply(block[stack, : view.shape[2]], 0.5, out=view)

        return apply

    def _spectral(self, spectra: list[Spectrum]) -> Preconditioner:
        layout, sizes, parts = self._subproblem.layout, self._subproblem.problem.sizes, []
        for stack, view, (values, vectors) in zip(
            layout.stacks, layout.views(self._gauss_newton), spectra, strict=True
        ):
            columns = _ROWS_SHARE * (view * sizes[stack, None]).mean(axis=1, keepdims=True)
            floor = np.maximum(-values[:, :1], 0) + 1e-9 * np.abs(values).mean() + _LEAST * columns.max()
            parts.append((vectors, 1 / (2 * (np.abs(values) + floor)[..., None] + columns + 1e-300)))

        def apply(v: Array) -> None:
            for view, (vectors, inverse) in zip(layout.views(v), parts, strict=True):
                np.matmul(vectors, inverse * (vectors.swapaxes(1, 2) @ view), out=view)

        return apply
