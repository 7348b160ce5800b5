"""Rows <v v', X> = 0 or <= b as linear constraints on the sums s = R'v, in an augmented Lagrangian.

That has the terms 2 l's + rho |s - z|^2. The target z is 0, or for an inequality the nearest point of a ball.
"""

import numpy as np

from streamsdp._linalg.blocks import aligned_copy, steps
from streamsdp._methods.method import Context
from streamsdp._types import Array

#: A balance has no optimal multiplier. It gets one so large that at most this share of the tolerance is lost.
_LOSS = 0.1


def net_forces(free: Array, reach: Array) -> Array:
    """l + rho (s - z), from l + rho s and from rho times the limits."""
    return np.asarray(free * np.maximum(1 - reach / np.maximum(np.linalg.norm(free, axis=1), 1e-300), 0)[:, None])


class UnitBalances:
    """The balances of a problem, with each v scaled to unit norm."""

    def __init__(self, context: Context, trace: float) -> None:
        self._context, self.trace, balances = context, trace, context.oracle.structure.balances
        lengths = np.linalg.norm(balances.vectors, axis=1)
        self.vectors, self.limits = balances.vectors / lengths[:, None], balances.limits / lengths
        #: The rows, and the eigenvalue of each one's matrix.
        self.constraints, self.units = balances.constraints, balances.weights * lengths**2

    def sums(self, R: Array, vectors: Array | None = None) -> Array:
        """Over all processes, if `vectors` has the columns for this one's rows, which are the first of R."""
        vectors = self.vectors if vectors is None else vectors
        sums = np.zeros((len(vectors), R.shape[1]))
        for rows in steps(slice(0, vectors.shape[1]), R.shape[1]):
            sums += vectors[:, rows] @ R[rows]
        self._context.oracle.session.group.add(sums)
        return sums

    def couplings(self, y: Array) -> Array:
        """How strongly Z(y) ties each v to other directions, for a whole y that is still 0 on the balances."""
        oracle = self._context.oracle
        return np.asarray(
            np.linalg.norm(
                oracle.slack(y[oracle.data.share.start : oracle.data.share.stop]) @ aligned_copy(self.vectors.T), axis=0
            )
        )

    def complete(self, y: Array, couplings: Array, sizes: Array, objective: float) -> float:
        """Give y its entries for the balances, whose forces have these sizes. Returns what the dual value loses."""
        allowed = self._context.certifier.allowance(objective) / self.trace
        # With stiffness k along v, the other directions are lowered by coupling^2 / k.
        least = self._context.oracle.facts.mean_cost_radius or 1.0
        large = 2 * couplings + np.maximum(couplings**2 * len(couplings) / (_LOSS * allowed), least)
        # An inequality charges for its multiplier, which is then the force over the limit.
        chosen = np.minimum(large, np.maximum(sizes, 1e-300) / self.limits)
        y[self.constraints] = -chosen / self.units
        return float(chosen @ self.limits**2)

    def infeasibility(self, sums: Array) -> float:
        violations = self.units * np.maximum(np.einsum("ij,ij->i", sums, sums) - self.limits**2, 0)
        return float(np.linalg.norm(violations)) / (1 + self._context.oracle.facts.rhs_norm)
