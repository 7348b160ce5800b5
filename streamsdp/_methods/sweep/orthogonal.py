"""The Lovasz number, in its form of order n + 1:

    maximise sum w_i |u_i|^2   subject to   u_i'e = |u_i|^2,   and u_i'u_j = 0 on the edges.

Each row lies on the sphere |2 u - e| = 1, so its own constraint is exact and all rows have one scale. The edges
are in an augmented Lagrangian with multipliers Y. With mu those of the spheres, K = diag(mu) + Y / 2 and
c = w + mu, the dual asks for K >= c c' / (4 t). Scaling that by 2 sqrt(t w) / c gives the problem's own form,
since 4 mu w <= c^2: its factor is sqrt(w) u, normalised, and an edge has Z[i, j] = 2 t Y sqrt(w_i w_j) / (c_i c_j).
"""

import math
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from streamsdp._data.cost_rows import segment_reduce
from streamsdp._data.pieces import PIECE_ENTRIES
from streamsdp._kernels.cost import cost_product
from streamsdp._linalg.blocks import aligned, aligned_copy, steps
from streamsdp._linalg.lanczos import estimate_least_eigenvalue
from streamsdp._linalg.operator import DENSE_ORDER
from streamsdp._methods.method import Context
from streamsdp._methods.shared.patience import UNKNOWN
from streamsdp._methods.sweep.adjacency import by_rows
from streamsdp._methods.sweep.kernels import ORTHOGONAL, multiplier_kernel
from streamsdp._methods.sweep.rule import Assessment, Look, Rule, noise_table
from streamsdp._methods.sweep.shifts import shifts
from streamsdp._methods.sweep.sweeper import RowData, Sweeper
from streamsdp._methods.sweep.tuning import SWEEP
from streamsdp._operators.oracle import Oracle
from streamsdp._store.stream import frozen
from streamsdp._types import Array

#: Sweeps over which the polishing eases its over-relaxation off.
_EASING = 8


@dataclass
class _Parameters:
    penalty: float = 2.0
    #: Sweeps between two updates of Y.
    interval: int = 4
    #: At the last look, as multiples of the tolerance.
    gap: float = UNKNOWN
    infeasibility: float = UNKNOWN


class Orthogonal(Rule):
    """The rows of R are the u_i, and e is the first unit vector. `RowData`: sqrt(w); room for mu; e."""

    omega, start_rank = 1.8, 24
    radii = np.full(1, 0.5)

    @staticmethod
    def applies(oracle: Oracle) -> bool:
        return oracle.session.group.size == 1 and oracle.structure.orthogonality is not None

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        assert self.oracle.structure.orthogonality
        self._form, self._parameters, n = self.oracle.structure.orthogonality, _Parameters(), self.oracle.n
        self._weight = float(self._form.vector @ self._form.vector) / n
        self._vector = self._form.vector / math.sqrt(self._weight)
        roots = np.abs(self._vector)
        self._roots = np.ones(1) if roots.min() == roots.max() else roots
        edges = by_rows(self.oracle, context.max_rank, numbered=True)
        self.sweeper = Sweeper(self.oracle, edges, ORTHOGONAL)
        self._Y = self._mean_Y = np.zeros(0)
        self._mu, self._mean_mu = np.zeros((1, n)), np.broadcast_to(self._roots**2, n).copy()

    def _by_constraint(self) -> Iterator[tuple[slice, Array]]:
        """Runs of the matrix's entries, with the constraint of each."""
        rows = self.sweeper.rows
        for piece in rows.pieces(1, PIECE_ENTRIES):
            owners = rows.stream.get("cost/values", piece.start, piece.end, rows.buffers[0]).astype(np.int64)
            yield slice(piece.start, piece.end), np.broadcast_to(owners, piece.end - piece.start)

    def _convert(self, y: Array, mu: Array, t: float, power: int) -> None:
        """In place, from each edge's Y to its multiplier in the problem's own form; or back, with `power` -1."""
        scales = self._vector / (self._vector**2 + np.maximum(mu, 0))
        with self.oracle.session.data_pass():
            for owners, i, j, values in self.oracle.stored.entries():
                off = i != j
                y[owners[off]] *= (-4 * t * scales[i[off]] * scales[j[off]] / values[off]) ** power

    def start(self, R: Array, rank: int, warm: bool, y: Array | None) -> None:
        self._Y, form = np.zeros(int(self.sweeper.rows.offsets[-1]), R.dtype), self._form
        if warm:  # Reflect the sum of the rows onto e, and scale each row onto its sphere.
            mirror = self._vector @ R
            mirror /= np.linalg.norm(mirror) or 1.0
            mirror[0] -= 1
            for rows in steps(slice(0, len(R)), R.shape[1]):
                block = R[rows] - np.outer(R[rows] @ mirror, 2 * mirror / (mirror @ mirror or 1.0))
                R[rows] = block * (block[:, 0] / np.einsum("ij,ij->i", block, block))[:, None]
        else:
            R[:, 0] += 0.5
        if y is not None and (t := form.shift - y[form.constraint] * form.coefficient) > 0:
            self._convert(y, self._mean_mu, t, -1)
            for place, owners in self._by_constraint():
                self._Y[place] = y[owners]
        self._mean_Y = self._Y.copy()
        self.project(R)

    def project(self, R: Array) -> None:
        R[:, 0] -= 0.5
        R *= 0.5 / np.maximum(np.sqrt(np.einsum("ij,ij->i", R, R)), 1e-30)[:, None]
        R[:, 0] += 0.5
        self._Y, self._mean_Y = self._Y.astype(R.dtype, copy=False), self._mean_Y.astype(R.dtype, copy=False)

    def _terms(self, R: Array, mu: Array) -> RowData:
        return RowData(self._roots.astype(R.dtype), mu, np.eye(1, R.shape[1], dtype=R.dtype))

    def sweep(self, R: Array, rank: int, omega: float, count: int, done: int) -> tuple[Array, float]:
        penalty, interval = self._parameters.penalty, self._parameters.interval
        count, terms = min(count, interval - done % interval), self._terms(R, self._mu)
        noise = noise_table(R, rank, 1e-3 * self.context.certifier.tol)
        self.sweeper.sweep(R, terms, (penalty, omega), count, noise, self._Y)
        if (done + count) % interval == 0:
            self._update(R, terms.by_row, min(1.0, interval / (SWEEP.memory * (done + count))))
        return np.zeros(count), math.nan

    def _update(self, R: Array, roots: Array, share: float) -> None:
        rows, team, update = self.sweeper.rows, self.blocks.team, multiplier_kernel(R.shape[1], R.dtype.name)
        parts = team.parts_for(rows.weight * R.shape[1])
        pieces = rows.pieces(parts, PIECE_ENTRIES)

        def work(part: int) -> None:
            for first, stop, start, end in pieces[part::parts]:
                columns = rows.stream.get("cost/columns", start, end, rows.buffers[part])
                matrix = (rows.offsets[first : stop + 1], columns, self._Y[start:end])
                update(first, matrix, R, roots, self._parameters.penalty, self._mean_Y[start:end], share)

        with self.oracle.session.data_pass():
            team.run(work, parts)
        self._mean_mu += share * (self._mu[0] - self._mean_mu)

    def _polished(self, R: Array, rank: int, done: int) -> Array:
        """A copy of R that is swept on the plain Lagrangian of the mean Y.

        The penalty holds rows where they are, also where Z has a negative eigenvalue. Without it they move, and their
        residuals then show where that is.
        """
        V, count = aligned(len(R), R.shape[1], R.dtype), _EASING + int(SWEEP.polishing * done)
        V[:], terms = R, self._terms(R, np.empty_like(self._mu))
        for left in reversed(range(count)):
            noise = noise_table(R, rank, SWEEP.polishing_noise if left == count - 1 else 1e-9)
            self.sweeper.sweep(V, terms, (0.0, 1 + (self.omega - 1) * min(left / _EASING, 1)), 1, noise, self._mean_Y)
        return V[:, :rank]

    def _shifted(self, U: Array, limit: float) -> tuple[Array, float, float]:
        """The mu that suits U, with a shift for each row; its t, up to `limit`; and the t that would be needed.

        A shift adds its multiple of |2 u - e|^2 to the Lagrangian, and so four times itself to mu.
        """
        rows, w, zero = self.sweeper.rows, self._vector**2, frozen(np.zeros(1))
        (mu, residuals, pulls), value = np.empty((3, len(U))), float(w @ U[:, 0])
        with self.oracle.session.data_pass():
            for first, (offsets, columns, _) in rows.matrices():
                Y, own = (
                    self._mean_Y[offsets[0] : offsets[-1]].astype(np.float64),
                    slice(first, first + len(offsets) - 1),
                )
                gradient, normal = np.empty_like(U[own]), 2 * U[own] - np.eye(1, U.shape[1])
                value -= cost_product(first, (offsets, columns, frozen(Y)), zero, U, gradient, (1.0, 0.0, 0.0)) / 2
                gradient[:, 0] -= w[own]
                mu[own] = -np.einsum("ij,ij->i", gradient, normal)
                residuals[own] = np.linalg.norm(gradient + mu[own, None] * normal, axis=1) / 4
                pulls[own] = (w[own] + segment_reduce(np.add, np.abs(Y), offsets - offsets[0])) / 4
        found = shifts(self.oracle.session, rows, lambda each: each[:, None], residuals, pulls, limit - value)
        return mu + 4 * found, value + float(found.sum()), value + SWEEP.needed_shift * float(residuals.sum())

    def look(self, R: Array, rank: int, done: int) -> Look:
        """The notes are the infeasibility; and by how much of the allowance the dual value does and must exceed X's."""
        form, certifier, session = self._form, self.context.certifier, self.oracle.session
        factor, y = aligned(len(R), rank), np.zeros(self.oracle.m)
        np.multiply(R[:, :rank], self._vector[:, None], out=factor)
        factor *= math.sqrt(form.trace / (self.blocks.dot(factor, factor) or 1.0))
        primal = certifier.estimate(factor)
        mu, room = self._mean_mu, certifier.allowance(primal.objective) / form.trace
        t = needed = value = form.shift - (primal.objective - self.oracle.offset) / form.trace
        if self.oracle.n > DENSE_ORDER and not session.must_hurry():
            limit = (value + SWEEP.theta_shift * room) / self._weight
            mu, shifted, wanted = self._shifted(aligned_copy(self._polished(R, rank, done)), limit)
            t, needed = max(shifted * self._weight, value), wanted * self._weight
        for place, owners in self._by_constraint():
            y[owners] = self._mean_Y[place]
        self._convert(y, mu, t, 1)
        y[form.constraint] = (form.shift - t) / form.coefficient
        notes = (primal.error, (t - value) / room, (needed - value) / room)
        return Look(factor, y, primal.objective, primal.infeasibility, notes)

    def assess(self, look: Look, R: Array, done: int) -> Assessment:
        """The low eigenvectors of Z sit on a few rows each, out of the range of R, so it takes Lanczos to see them."""
        certifier, parameters, (error, spent, needed) = self.context.certifier, self._parameters, look.notes
        infeasibility = error / certifier.tol
        brisk = infeasibility < SWEEP.brisk * parameters.infeasibility and parameters.gap < UNKNOWN
        gap, deficit = SWEEP.ready * infeasibility, 0.0
        if not brisk:
            Z, rng = self.oracle.slack(look.y), self.context.rng(1, done)
            least = estimate_least_eigenvalue(Z, rng, min(20 + done // 4, 400))
            gap = deficit = max(-least, 0.0) * self._form.trace / certifier.allowance(look.objective)
            if spent:  # The shifts may then take all their share, which leaves the proof a narrower margin.
                gap = max(deficit and deficit + min(spent, SWEEP.theta_shift), needed) * SWEEP.ready / SWEEP.shift_share
        squares = self.blocks.principal_axes(look.factor)[0]
        now = float(squares[-1] / squares[min(1, len(squares) - 1) :].mean())
        settled = gap > SWEEP.settled * infeasibility or parameters.penalty == SWEEP.min_penalty
        stagnant = (
            settled and not brisk and gap > max(SWEEP.stagnant * parameters.gap, SWEEP.ready) and now > SWEEP.spare
        )
        # Where the shifts cover the residuals, an eigenvalue that they leave is one that R has no column for.
        stagnant |= spent > 0 and deficit > 1 > max(needed, infeasibility / SWEEP.settled) and now > SWEEP.spare
        if infeasibility > SWEEP.unstable * parameters.infeasibility and infeasibility > 1:
            parameters.interval = min(parameters.interval * 3 // 2, SWEEP.max_interval)
        if gap / SWEEP.ready > SWEEP.lopsided * infeasibility and not stagnant:
            parameters.penalty = max(parameters.penalty / SWEEP.penalty_step, SWEEP.min_penalty)
        elif infeasibility > SWEEP.lopsided * gap / SWEEP.ready and not brisk and needed >= 0:
            parameters.penalty = min(parameters.penalty * SWEEP.penalty_step, SWEEP.max_penalty)
        parameters.gap, parameters.infeasibility = (UNKNOWN, UNKNOWN) if stagnant else (gap, infeasibility)
        return Assessment(max(gap, SWEEP.ready * infeasibility), lambda: stagnant)

    def is_slow(self, done: int, excess: float) -> bool:
        return done >= max(SWEEP.theta_sweeps * self.oracle.n**2 / self.oracle.m, SWEEP.theta_least_sweeps)

    def state(self) -> tuple[dict[str, Any], dict[str, Array]]:
        return asdict(self._parameters), {"Y": self._Y, "mean_Y": self._mean_Y, "mean_mu": self._mean_mu}

    def restore(self, R: Array, numbers: dict[str, Any], blocks: dict[str, Array]) -> None:
        self._parameters, self._mean_mu = _Parameters(**numbers), blocks["mean_mu"]
        self._Y, self._mean_Y = (blocks[name].astype(R.dtype, copy=False) for name in ("Y", "mean_Y"))
