"""Steps along the central path of the self-dual embedding, with the scaling of Nesterov and Todd.

The embedding asks for A x + S y = tau b, A'y + z = tau C and kappa = the dual less the primal objective, with
tau kappa = 0. It has an interior even where the problem has none. The point is rescaled after each step so that tau is
1; where there is no solution, it runs off along the ray that proves it.

X is held as F F', so rounding cannot make it indefinite. With G such that X = G L G' and Z = G^-T L G^-1 for a diagonal
L, steps in X and Z are taken in those coordinates, and no matrix is inverted.
"""

import math
from typing import NamedTuple

import numpy as np

from streamsdp._methods.interior import kernels
from streamsdp._methods.interior.conic import Conic
from streamsdp._methods.interior.schur import Schur
from streamsdp._methods.interior.tuning import PATH
from streamsdp._types import Array


def _transposed(stack: Array) -> Array:
    return stack.swapaxes(1, 2)


class PathPoint(NamedTuple):
    F: Array
    X: Array
    Z: Array
    y: Array
    kappa: float


class _Direction(NamedTuple):
    """X moves by G x G'."""

    x: Array
    y: Array

    def plus(self, weight: float, other: "_Direction") -> "_Direction":
        return _Direction(self.x + weight * other.x, self.y + weight * other.y)


class Newton:
    """The linearised equations at one point."""

    def __init__(self, form: Conic, schur: Schur, point: PathPoint, cost: float) -> None:
        self._form, self._schur, self._point, each = form, schur, point, form.map
        self._values = np.empty(form.order)
        self._G = np.empty(form.length)
        for G, values, F, Z in zip(*map(form.stacks, (self._G, self._values, point.F, point.Z)), strict=True):
            squares, axes = np.linalg.eigh(_transposed(F) @ Z @ F)
            values[..., 0] = np.sqrt(squares)
            np.matmul(F, axes / np.sqrt(_transposed(values)), out=G)
        if not (self._values > 0).all():
            raise np.linalg.LinAlgError("Z has left the cone")
        schur.factorise(self._G)
        self._L, self._measured = form.diagonal_matrix(self._values), form.measure(point.X)
        self._roots = each(lambda values: np.sqrt(values * _transposed(values)), self._values)
        self._primal = form.b - self._measured - form.softness * point.y
        self._dual = cost * form.C - form.adjoint(point.y) - point.Z
        self._scaled_dual = self._scaled(self._dual)
        self._gap = float(self._values @ self._values) + point.kappa

    def _scaled(self, U: Array) -> Array:
        """Rounding leaves G'U G far from symmetric near the end, and the two triangles must make the same step."""
        return self._form.symmetrised(self._form.map(lambda G, U: _transposed(G) @ U @ G, self._G, U / 2))

    def _measure(self, x: Array) -> Array:
        return self._form.measure(self._form.map(lambda G, U: G @ U @ _transposed(G), self._G, x))

    def _direction(self, start: Array, missing: Array) -> _Direction:
        """From the move `start` of X, the least further one that makes up for what the constraints are `missing`."""
        y = self._schur.solve(missing)
        return _Direction(start + self._scaled(self._form.adjoint(y)), y)

    def _drift(self, direction: _Direction) -> float:
        return float(self._scaled_dual @ direction.x - self._primal @ direction.y)

    def _refined(self, direction: _Direction, aim: Array, negligible: float) -> tuple[_Direction, bool]:
        """Conjugate gradients undo the shift and the rounding of the factor, until A dx + S dy is close to `aim`.

        That is, close enough for both the infeasibility and the gap to fall. Also returns whether it came near that.
        """
        form, best, norm = self._form, (math.inf, direction), np.linalg.norm
        floors = (1 / form.row_norms, negligible), (self._point.y, PATH.refinement_share * self._gap)
        scales = [
            (weights, max(PATH.refinement_share * norm(weights * self._primal), least)) for weights, least in floors
        ]
        residual, search, previous = aim - self._measure(direction.x) - form.softness * direction.y, 0 * aim, 1.0
        for _ in range(PATH.refinements):
            error = float(max(norm(weights * residual) / enough for weights, enough in scales))
            best = min(best, (error, direction), key=lambda pair: pair[0])
            if not 1 < error < PATH.refinement_setback * best[0]:
                break
            solved = self._schur.solve(residual)
            size = float(solved @ residual)
            search, previous = solved + size / previous * search, size
            move = _Direction(self._scaled(form.adjoint(search)), search)
            length = size / (move.x @ move.x + (form.softness * search) @ search)
            direction = direction.plus(length, move)
            residual = residual - length * (self._measure(move.x) + form.softness * search)
        return best[1], best[0] <= PATH.inaccurate

    def _depths(self, move: Array, *signs: float) -> list[float]:
        """For each sign, how far that multiple of a move goes toward the boundary; 1 is all the way."""
        form, move = self._form, move / self._roots
        small = form.sizes[form.sizes <= PATH.small_block]
        large = [np.linalg.eigvalsh(stack) for stack in form.stacks(move) if stack.shape[1] > PATH.small_block]
        least = (max([PATH.least_depth, *(float(-(sign * values).min()) for values in large)]) for sign in signs)
        room = np.empty(PATH.small_block**2)
        return [kernels.depth(small, move, sign, each, room) for sign, each in zip(signs, least, strict=True)]

    def step(self, negligible: float, centre: bool = False) -> tuple[PathPoint, bool]:
        """By Mehrotra's predictor and corrector: the next point, and whether rounding has left the step accurate.

        An error in the constraints below `negligible` is left alone. With `centre`, the step aims at the same gap.
        """
        form, (_, _, Z, y, kappa), L, each = self._form, self._point, self._L, self._form.map
        # A direction is a sum of these two, and of the point itself times the growth of tau.
        residuals = self._direction(-self._scaled_dual, self._primal + self._measure(self._scaled_dual))
        outward = self._direction(L, -self._measured)
        growing, predictor = residuals.plus(-2, outward), residuals.plus(-1, outward)
        stiffness = self._gap - self._drift(growing)
        growth = self._drift(predictor) / stiffness
        dx = predictor.x + growth * (growing.x + L)
        down, up = self._depths(dx, 1.0, -1.0)
        reach = 1 / max(down, 1 + up, -growth, 1 + growth)
        if centre:
            dx, growth, reach = 0 * dx, 0.0, 0.0
        kept = max((1 - reach) ** PATH.centring_power, PATH.least_centring)
        mu, cut = kept * self._gap / (form.order + 1), 1 - kept

        product = each(np.matmul, dx, -L - dx)
        sums = each(lambda values: values + _transposed(values), self._values)
        aim = (
            form.diagonal_matrix(mu / self._values - self._values) - each(lambda P: P + _transposed(P), product) / sums
        )
        kappa_aim = mu - kappa + growth * (1 + growth) * kappa
        start = aim - cut * self._scaled_dual
        corrector = self._direction(start, cut * self._primal - self._measure(start))
        growth = (kappa_aim + cut * self._gap + float(L @ aim) + self._drift(corrector)) / stiffness
        found, is_accurate = self._refined(corrector.plus(growth, growing), (cut + growth) * self._primal, negligible)
        dx, dy, dkappa = found.x + growth * L, found.y + growth * y, kappa_aim - growth * kappa
        dz = (cut + growth) * self._dual + growth * Z - form.adjoint(found.y)
        if not math.isfinite(float(dx @ dx + dz @ dz)):
            raise np.linalg.LinAlgError("a step is not finite")

        inward = [max(*self._depths(move, 1.0), -growth, -dkappa / kappa) for move in (dx, aim - dx)]
        share = PATH.to_boundary + PATH.bolder * min(1.0, 1 / max(inward))
        primal, dual = (share / max(each, share) for each in inward)
        if form.softness.any():  # A penalty ties y to X.
            primal = dual = min(primal, dual)
        # Each side is divided by its own tau, and kappa so as to keep tau kappa in step with <X, Z>.
        shorter, (primal_tau, dual_tau) = min(primal, dual), (1 + primal * growth, 1 + dual * growth)
        kappa = (kappa + shorter * dkappa) * (1 + shorter * growth) / (primal_tau * dual_tau)
        F = each(lambda G, X: G @ np.linalg.cholesky(X), self._G, (L + primal * dx) / primal_tau)
        point = PathPoint(F, form.squares(F), (Z + dual * dz) / dual_tau, (y + dual * dy) / dual_tau, kappa)
        return point, is_accurate
