"""Rows on spheres with linear side constraints, as in bisection.

In the terms of `balances.py`, s is kept up to date as the rows move, and l after each sweep. With P threads in all,
each counts its own moves P times, which bounds their sum.
"""

import math
from typing import Any

import numpy as np

from streamsdp._linalg.blocks import aligned, aligned_copy, steps
from streamsdp._linalg.operator import Operator
from streamsdp._methods.method import Context
from streamsdp._methods.shared.balances import UnitBalances, net_forces
from streamsdp._methods.shared.patience import UNKNOWN
from streamsdp._methods.sweep.kernels import BALANCED
from streamsdp._methods.sweep.low_rank import LowRankCost
from streamsdp._methods.sweep.rule import Assessment, Look
from streamsdp._methods.sweep.spheres import OnSpheres
from streamsdp._methods.sweep.sweeper import RowData
from streamsdp._methods.sweep.tuning import SWEEP
from streamsdp._operators.oracle import Oracle
from streamsdp._types import Array


class BalancedSpheres(OnSpheres):
    """The v are of unit norm here, and forces are in the units of the kernel.

    `RowData`: the norms; each v times sqrt(P rho); and each thread's view of the forces l + rho (s - z) over that root.
    """

    @staticmethod
    def applies(oracle: Oracle) -> bool:
        return oracle.structure.fixed_diagonal is not None and LowRankCost.can_sweep(oracle)

    def __init__(self, context: Context) -> None:
        super().__init__(context, BALANCED)
        self._balances = UnitBalances(context, float(self._fixed.values.sum()))
        self._vectors = np.ascontiguousarray(self._balances.vectors[:, self._arranged.stored(self._own)])
        self._limits = self._balances.limits
        self._mean_radius = self.oracle.facts.mean_cost_radius + self._low_rank_radius or 1.0
        #: A bound on that bend, from the last look.
        self._bend = self._mean_radius / SWEEP.safety
        self._safety, self._objective = SWEEP.safety, UNKNOWN
        self._sums = self._multipliers = np.zeros((len(self._limits), 0))

    def is_slow(self, done: int, excess: float) -> bool:
        return done >= SWEEP.crawling_sweeps and SWEEP.crawling_excess < excess < UNKNOWN

    def project(self, R: Array) -> None:
        super().project(R)
        self._sums, self._multipliers = (self._sums_of(R), aligned_copy(self._multipliers[:, : R.shape[1]], R.shape[1]))

    def _sums_of(self, R: Array) -> Array:
        return self._balances.sums(R, self._vectors)

    def _forces(self, rho: float) -> Array:
        return net_forces(self._multipliers + rho * self._sums, rho * self._limits / self.scale)

    def sweep(self, R: Array, rank: int, omega: float, count: int, done: int) -> tuple[Array, float]:
        workers, gains = self.sweeper.workers, np.zeros(self._recount(R, count, done))
        needed = self._safety * self._bend / self._mean_radius
        share = needed + SWEEP.damping / (done + SWEEP.recount)
        omega = min(omega, max(2 - needed / SWEEP.reach, SWEEP.safe_omega))
        rho = share * self._unit * self._mean_radius
        root, shared = (
            math.sqrt(workers * self.oracle.session.group.size * rho),
            aligned(workers * len(self._vectors), R.shape[1], R.dtype),
        )
        terms, views = (
            RowData(self.radii, root * self._vectors, shared),
            shared.reshape(workers, len(self._vectors), -1),
        )
        for turn in range(len(gains)):
            views[...] = before = (self._forces(rho) / root).astype(R.dtype)
            gains[turn] = self.sweeper.sweep(R, terms, (self._unit, omega), 1)[0, 0]
            self.oracle.session.group.add(moved := (views - before).sum(axis=0).astype(np.float64))
            self._sums = self._sums + moved / root
            # l follows no faster than s can follow l, which takes one sweep where rho is as large as a row's pull.
            self._multipliers += min(share, 1.0) * (self._forces(rho) - self._multipliers)
        if (done + len(gains)) % SWEEP.recount == 0:
            self._sums = self._sums_of(R)
        return gains, math.nan

    def _stiffness(self, factor: Array) -> Array:
        """The matrix that takes forces f to the change of the sums, if each row moves by the tangent part of V'f."""
        size = len(self._vectors) * factor.shape[1]
        matrix = np.kron(self._vectors @ self._vectors.T, np.eye(factor.shape[1]))
        for rows in steps(self._own, size):
            weights = self._vectors[:, rows].T / np.sqrt(self._values[rows, None])
            radial = (weights[:, :, None] * factor[rows, None, :]).reshape(-1, size)
            matrix -= radial.T @ radial
        self.oracle.session.group.add(matrix)
        return matrix + SWEEP.regularisation * np.eye(size)

    def _balance(self, factor: Array, stiffness: Array, targets: Array) -> None:
        radii = np.sqrt(self._values[self._own])
        for _ in range(SWEEP.newton_steps):
            forces = np.linalg.solve(stiffness, (targets - self._sums_of(factor)).ravel()).reshape(targets.shape)
            moves = np.linalg.norm(forces, axis=1) @ np.abs(self._vectors)
            if self.oracle.session.group.largest((moves / radii).max(initial=0)) > SWEEP.max_move:
                return
            for rows in steps(self._own, factor.shape[1]):
                move, block = np.dot(self._vectors[:, rows].T, forces), factor[rows]
                block += move - block * (np.einsum("ij,ij->i", move, block) / self._values[rows])[:, None]
            self._arranged.exchange(factor)
            self._normalise(factor, factor, self.scale)

    def look(self, R: Array, rank: int, done: int) -> Look:
        """The sums of R ripple. So the factor is put on its balances, and the forces are those that suit it best."""
        factor, balances, limits = self._factor(R, rank), self._balances, self._limits
        stiffness, guess = self._stiffness(factor), self._multipliers[:, :rank] * self.scale / self._unit

        def pulls(rows: slice, product: Array) -> Array:
            along = np.einsum("ij,ij->i", product, factor[rows]) / self._values[rows]
            return np.asarray(self._vectors[:, rows] @ (along[:, None] * factor[rows] - product))

        def best_forces(stiffness: Array) -> tuple[Array, Array]:
            wanted = self._reduce(factor, pulls, len(limits)) + SWEEP.regularisation * guess
            forces = np.linalg.solve(stiffness, wanted.ravel()).reshape(guess.shape)
            return forces, np.maximum(np.linalg.norm(forces, axis=1), 1e-300)

        # The sums of an inequality point along its force. And the pull on a hub changes much as the sums are put right.
        forces, sizes = best_forces(stiffness) if limits.any() else (guess, 1.0)
        self._balance(factor, stiffness, forces * ((1 - 1e-9) * limits / sizes)[:, None])
        forces, sizes = best_forces(self._stiffness(factor))
        _, y, value, _, compressed = self._stationary(factor, lambda rows: np.dot(self._vectors[:, rows].T, forces))
        sums = self._sums_of(factor)
        objective = value - float(np.vdot(forces, sums))
        couplings = balances.couplings(y)
        slackness = abs(objective - value + balances.complete(y, couplings, sizes, objective))
        infeasibility = balances.infeasibility(sums)
        notes = ((compressed + compressed.T) / 2, slackness, float(couplings.max()))
        return self._with_own_y(Look(factor, y, objective, infeasibility, notes))

    def slack(self, y: Array) -> Operator:
        """With mild multipliers for the balances: one that is all but infinite would cripple the eigensolvers."""
        (ours, places), y = self.oracle.data.vectors.own(self._balances.constraints), y.copy()
        mild = 4 * self._mean_radius / np.abs(self._balances.units[ours])
        y[places] = np.clip(y[places], -mild, mild)
        return self.oracle.slack(y)

    def assess(self, look: Look, R: Array, done: int) -> Assessment:
        (compressed, slackness, coupling), certifier = look.notes, self.context.certifier
        if look.infeasibility > 1 or look.objective > self._objective + certifier.allowance(look.objective):
            self._safety *= SWEEP.setback
        self._bend, self._objective = coupling, look.objective if look.infeasibility < certifier.tol else UNKNOWN
        found = super().assess(look._replace(notes=compressed), R, done)
        excess = found.excess + slackness / certifier.allowance(look.objective)
        return found._replace(excess=max(excess, look.infeasibility / certifier.tol))

    def state(self) -> tuple[dict[str, Any], dict[str, Array]]:
        numbers = {"bend": self._bend, "safety": self._safety, "objective": self._objective}
        return numbers, super().state()[1] | {"sums": self._sums, "multipliers": self._multipliers}

    def restore(self, R: Array, numbers: dict[str, Any], blocks: dict[str, Array]) -> None:
        self._bend, self._safety, self._objective = (numbers[name] for name in ("bend", "safety", "objective"))
        super().restore(R, numbers, blocks)
        width = R.shape[1]
        self._sums, self._multipliers = (
            aligned_copy(blocks[name][:, :width], width) for name in ("sums", "multipliers")
        )
