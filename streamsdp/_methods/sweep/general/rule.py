"""Any sparse equalities, inequalities and penalties, beside rows or small groups of rows on spheres.

The spheres are kept exactly, and their multipliers follow from R. All other constraints are in an augmented Lagrangian,
whose multipliers move after every few sweeps.
"""

import math
from dataclasses import asdict, dataclass, field
from typing import Any, NamedTuple

import numpy as np

from streamsdp._certificate.certifier import Primal
from streamsdp._data.arrangement import Arrangement
from streamsdp._data.cost_rows import CostRows, segment_reduce
from streamsdp._linalg.blocks import aligned, aligned_copy, steps
from streamsdp._linalg.lanczos import finds_eigenvalue_below
from streamsdp._linalg.operator import DENSE_ORDER, Operator
from streamsdp._methods.method import Context
from streamsdp._methods.shared.balances import UnitBalances
from streamsdp._methods.shared.patience import UNKNOWN
from streamsdp._methods.sweep.general.incidence import Groups, Incidence, window_bytes
from streamsdp._methods.sweep.general.kernels import DIAGONAL, FLOOR, MAX_GROUP, WEIGHT, WORK
from streamsdp._methods.sweep.general.penalties import Penalties
from streamsdp._methods.sweep.kernels import GENERAL as KERNEL
from streamsdp._methods.sweep.low_rank import LowRankCost
from streamsdp._methods.sweep.ridge import turn_to_axes
from streamsdp._methods.sweep.rule import Assessment, Look, Rule, noise_table
from streamsdp._methods.sweep.shifts import shifts
from streamsdp._methods.sweep.sweeper import Sweeper
from streamsdp._methods.sweep.tuning import GENERAL, SWEEP
from streamsdp._operators.assembled import assembled_slack
from streamsdp._operators.oracle import Oracle
from streamsdp._types import Array


@dataclass
class _Parameters:
    interval: int = GENERAL.interval
    #: The factor by which all penalties are to change at the next update, and the product of those so far.
    change: float = 1.0
    level: float = 1.0
    #: The worst violation at the last update, and the infeasibility at the last look.
    worst: float = UNKNOWN
    infeasibility: float = UNKNOWN
    #: Whether the residuals are to be computed afresh, and the slack with which an inequality may then sleep.
    stale: bool = True
    margin: float = UNKNOWN
    #: (sweeps, excess) of the looks since the rank last changed.
    looks: list[tuple[int, float]] = field(default_factory=list)
    lost: bool = False


class _Notes(NamedTuple):
    primal: Primal
    #: For each group, the sum of |(Z R)[i]| |R[i]|.
    residuals: Array
    #: The distance between the objective and the dual value.
    slackness: float


def _stiffness(cost: CostRows, sizes: Array, free: Array, low_rank: float) -> Array:
    """For each row, the size of its terms in the objective. It takes a pass."""
    found, roots = (np.abs(cost.diagonal) * free + low_rank) * sizes, np.sqrt(sizes)
    for first, (offsets, columns, values) in cost.matrices():
        rows, terms = slice(first, first + len(offsets) - 1), np.abs(values) * roots.take(columns, mode="clip")
        found[rows] += roots[rows] * segment_reduce(np.add, terms, offsets - offsets[0])
    return np.asarray(np.maximum(found, GENERAL.floor * found.mean()) if found.any() else sizes)


class General(Rule):
    """R is scaled so that its rows have a mean square of about 1, and C so that their mean stiffness is 1."""

    omega, max_growth, format_version, grows_by_eigenvectors = GENERAL.omega, 1.5, 5, True

    @staticmethod
    def applies(oracle: Oracle) -> bool:
        if not oracle.facts.stored or oracle.session.group.size > 1 or oracle.m >= 2**31:
            return False
        rows = oracle.structure.rows
        balances, priced = (
            (np.count_nonzero(rows.balances.limits == 0), rows.slacks.prices.any()) if rows else (0, False)
        )
        return LowRankCost.can_sweep(oracle) and oracle.structure.constraint_terms == balances and not priced

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        oracle, self._labels, cost = self.oracle, self.oracle.structure.rows, self.oracle.stored.cost
        self._arranged, self._groups = Arrangement(cost, oracle.session.group), Groups.of(oracle)
        self._balances = UnitBalances(context, 1.0) if oracle.structure.constraint_terms else None
        vectors = self._balances.vectors if self._balances else None
        self._low_rank = LowRankCost(oracle, vectors) if len(oracle.stored.term_owners) else None
        self._on, self._parameters = self._groups.spheres >= 0, _Parameters()
        self._sweeper: Sweeper | None = None
        values, members = self._labels.spheres.values if self._labels else 0.0, self._groups.sizes()
        self._sizes = np.where(self._on, values / members, oracle.facts.typical_rhs or 1.0)
        self.start_rank = GENERAL.sphere_rank // int(members.max()) if self._on.any() else GENERAL.free_rank
        self.scale = math.sqrt(self._sizes.mean())
        self.radii = np.sqrt(self._sizes) / self.scale * (~self._labels.idle if self._labels else 1)
        self._free = ~self._on & (self.radii > 0)
        with oracle.session.data_pass():
            self._stiffness = _stiffness(cost, self._sizes, self._free, self._low_rank.radius if self._low_rank else 0)
        self._unit = self.scale**2 / float(self._stiffness.mean())
        if self._low_rank:
            self._low_rank.set_units(self._unit, SWEEP.safety / self._unit)
        self._rows = np.zeros((oracle.n, 3))
        self._rows[:, DIAGONAL] = self._unit * cost.diagonal * (self.radii > 0)
        self._rows[:, WEIGHT] = np.where(self._on, self.scale**2 / (self._sizes * members), 0)
        self._rows[:, FLOOR] = GENERAL.floor * self._unit * self._stiffness / self._sizes
        #: Those of the last look.
        self._saturation, self._rank = 0.0, self.start_rank
        self._penalties = Penalties(oracle, self.scale**2, self._unit)

    @property
    def arranged(self) -> Arrangement:
        return self._arranged

    @property
    def weight(self) -> float:
        return self.oracle.facts.cost_entries + 6 * self.oracle.facts.constraint_entries

    def _sweeper_at(self, rank: int, idle_bytes: int) -> Sweeper:
        """Of the constraints that are awake. To sort them, it may also use bytes that the plan has for other things."""
        if self._sweeper is None:
            oracle, table, scales = self.oracle, self._penalties.table, self._penalties.scales
            spare, window = oracle.session.memory.spare(rank), window_bytes(8 * oracle.m)
            rows = Incidence(oracle, self._groups, (table, scales, self._unit), max(spare, 0.0), window + idle_bytes)
            self._sweeper = Sweeper(oracle, rows, KERNEL, self._low_rank)
        return self._sweeper

    def start(self, R: Array, rank: int, warm: bool, y: Array | None) -> None:
        others = (self._labels.repeats, self._labels.balances.constraints) if self._labels else ()
        exact = np.concatenate([self._groups.spheres[self._on], *others])
        self._penalties.weigh(self._sizes, self._stiffness, exact.astype(np.int64), R.dtype)
        if y is not None:
            self._penalties.take(y)
        if not warm:
            R *= (math.sqrt(12 / rank) * self.radii)[:, None]
        # A free row may be held by nothing but an inequality that does not yet bind.
        self._parameters.margin = UNKNOWN if self._free.any() and not warm else GENERAL.margin
        self.project(R)

    def _normalise(self, block: Array, scale: float) -> None:
        reach = np.bincount(self._groups.of_row, self._rows[:, WEIGHT] * np.einsum("ij,ij->i", block, block))
        block *= (scale * np.where(self._on, reach[self._groups.of_row] ** -0.5, self._free))[:, None]

    def project(self, R: Array) -> None:
        self._normalise(R, 1.0)
        if self._penalties.table.dtype != R.dtype:
            self._sweeper = None
            self._penalties.restore(self._penalties.state(), R.dtype)
        self._parameters.stale, self._parameters.looks = True, []

    def _factor(self, R: Array, rank: int) -> Array:
        """Also brings the residuals up to date, if that is due."""
        self._normalise(factor := aligned_copy(R[:, :rank]), self.scale)
        if (parameters := self._parameters).stale:
            if self._penalties.refresh(factor, parameters.margin, sifts=False):
                self._sweeper = None
                self._penalties.refresh(factor, parameters.margin, sifts=True)
            if self._low_rank:
                self._low_rank.follow(R)
            parameters.stale = False
        return factor

    def sweep(self, R: Array, rank: int, omega: float, count: int, done: int) -> tuple[Array, float]:
        parameters, groups, tol = self._parameters, self._groups, self.context.certifier.tol
        if parameters.stale:
            self._factor(R, rank)
        sweeper = self._sweeper_at(rank, 8 * self.oracle.m)  # A y is held only during a look.
        count = min(count, parameters.interval - done % parameters.interval)
        assert isinstance(sweeper.rows, Incidence)
        work = aligned(WORK * (slots := sweeper.workers * MAX_GROUP), R.shape[1], R.dtype)
        numbers = (self._rows.astype(R.dtype), np.zeros((slots, 2), R.dtype))
        terms = (groups.members, self._penalties.table, work, groups.firsts, sweeper.rows.starts, *numbers)
        omegas = (min(max(omega, 2 - 8 / (done - done % parameters.interval + 8)), GENERAL.loose_omega), omega)
        gains = sweeper.sweep(R, terms, omegas, count, noise_table(R, rank, 1e-3 * tol))[:, 0]
        parameters.lost, now = not gains.sum() < GENERAL.runaway, done + count
        if now % parameters.interval == 0:
            worst = self._penalties.update(
                parameters.change, max(GENERAL.least_outlier * tol, GENERAL.outlier * parameters.worst)
            )
            parameters.worst, parameters.change = min(worst, UNKNOWN), 1.0
            if self._low_rank:
                self._low_rank.update_multipliers()
        if self._free.any() and now // GENERAL.turn_every > done // GENERAL.turn_every and not parameters.lost:
            axes = turn_to_axes(self.blocks, R, rank)
            if self._low_rank:
                self._low_rank.rotate(axes)
        # At first R changes fast, and sleepers must be looked at more often.
        early = parameters.margin < UNKNOWN and self._penalties.has_inequalities and 4 <= now < GENERAL.refresh
        if now // GENERAL.refresh > done // GENERAL.refresh or (early and now.bit_length() > done.bit_length()):
            parameters.stale, parameters.margin = True, GENERAL.margin
        return gains, math.nan

    def look(self, R: Array, rank: int, done: int) -> Look:
        oracle, factor, y, groups = self.oracle, self._factor(R, rank), self._penalties.multipliers(), self._groups
        product, weights = oracle.slack(y) @ factor, self._rows[:, WEIGHT] / self.scale**2
        if self._balances and self._low_rank:
            forces = self.scale * self._low_rank.forces()[:, :rank]
            for rows in steps(slice(0, oracle.n), rank):
                product[rows] += self._balances.vectors[:, rows].T @ forces
        pushes = np.bincount(groups.of_row, np.einsum("ij,ij->i", product, factor))
        self._push(y, pushes)
        for rows in steps(slice(0, oracle.n), rank):
            product[rows] -= (pushes[groups.of_row[rows]] * weights[rows])[:, None] * factor[rows]
        residuals = np.sqrt(np.einsum("ij,ij->i", product, product) * np.einsum("ij,ij->i", factor, factor))
        del product
        self.context.reduction.undo(factor, y)
        primal = self.context.certifier.estimate(factor)
        linear, quadratic, _ = oracle.data.dual_terms(y)
        slackness = abs(primal.objective - oracle.offset - linear + quadratic)
        notes = _Notes(primal, np.bincount(groups.of_row, residuals), slackness)
        return Look(factor, y, primal.objective, primal.infeasibility, notes)

    def _push(self, y: Array, pushes: Array) -> None:
        """Change the multiplier of each group's sphere, so that b'y gains this much."""
        if self._labels:
            leaders = self._groups.members[self._groups.firsts[:-1]]
            on, spheres = leaders[self._on[leaders]], self._labels.spheres
            y[spheres.constraints[on]] += pushes[self._on[leaders]] / (spheres.values[on] * spheres.coefficients[on])

    def _shifts(self, look: Look, room: float) -> Array:
        """For each group. Those on spheres get their share of the room."""
        session, groups = self.oracle.session, self._groups
        if self.oracle.n <= DENSE_ORDER or not self._on.any() or (not self._sweeper and session.must_hurry()):
            return np.zeros(len(groups.firsts) - 1)
        rows, on = self._sweeper_at(look.factor.shape[1], 0).rows, np.bincount(groups.of_row, self._on) > 0
        pulls, room = np.bincount(groups.of_row, self._stiffness) * on, room * self._on.sum() / (self.radii > 0).sum()
        return shifts(session, rows, lambda each: each[groups.of_row, None], look.notes.residuals * on, pulls, room)

    def dual(self, look: Look) -> Array:
        y = look.y
        self._push(y, -self._shifts(look, self.context.certifier.allowance(look.objective) - look.notes.slackness))
        if balances := self._balances:
            balances.trace, y[balances.constraints] = self._price(look.notes.primal), 0
            balances.complete(y, balances.couplings(y), np.ones(len(balances.limits)), look.objective)
        return y

    def _price(self, primal: Primal) -> float:
        """What a unit of negative eigenvalue costs the bound."""
        rate = self.context.certifier.price(abs(primal.objective - self.oracle.offset), primal.trace).rate
        return max(rate, primal.trace) or 1.0

    def assess(self, look: Look, R: Array, done: int) -> Assessment:
        """The residuals Z R stand for the eigenvalues of Z on the range of R."""
        certifier, parameters, (primal, residuals, slackness) = self.context.certifier, self._parameters, look.notes
        allowance, residual, trace = certifier.allowance(look.objective), float(residuals.sum()), primal.trace or 1.0
        price = self._price(primal)
        gap, infeasibility = (slackness + residual * price / trace) / allowance, primal.error / certifier.tol
        worst = max(infeasibility, parameters.worst / certifier.tol if parameters.worst < UNKNOWN else 0.0)
        self._steer(gap, infeasibility, worst)
        excess, squares = max(gap, SWEEP.ready * worst), self.blocks.principal_axes(look.factor)[0]
        saturation = self._saturation = float(squares[-1] / (squares.mean() or 1.0))
        self._rank = len(squares)
        parameters.looks.append((done, min(excess, UNKNOWN)))

        def probe() -> bool:
            """For an eigenvalue that the residuals do not explain."""
            if saturation < SWEEP.crowded or done < GENERAL.refresh:
                return False
            explained = GENERAL.explained * residual
            self._push(look.y, -(found := self._shifts(look, explained)))
            threshold = max(allowance / price, explained / trace * self._free.any())
            rng, length = self.context.rng(1, done), min(20 + done // 4, 100)
            try:
                return finds_eigenvalue_below(self.slack(look.y), -threshold, rng, length)
            finally:
                self._push(look.y, found)

        return Assessment(excess, probe, saturation)

    def _steer(self, gap: float, infeasibility: float, worst: float) -> None:
        """The gap grows with the penalty, and the infeasibility falls. All three are multiples of the tolerance."""
        parameters = self._parameters
        if not parameters.looks:  # The start, or new columns, have just upset both.
            parameters.infeasibility = UNKNOWN
            return
        if infeasibility > max(SWEEP.unstable * parameters.infeasibility, 1):
            parameters.interval = min(parameters.interval * 3 // 2, SWEEP.max_interval)
        elif gap > GENERAL.lopsided * worst and parameters.level * GENERAL.reach > 1:
            parameters.change = 1 / GENERAL.step
        elif infeasibility > max(GENERAL.lopsided * gap, SWEEP.ready) and parameters.level < GENERAL.reach:
            parameters.change = GENERAL.step
        parameters.level, parameters.infeasibility = parameters.level * parameters.change, min(infeasibility, UNKNOWN)

    def next_rank(self, rank: int) -> int:
        return 2 * rank if rank < 32 or (rank < 64 and self._saturation > GENERAL.full) else rank * 4 // 3

    def slack(self, y: Array) -> Operator:
        """In place, y gets mild multipliers for the balances."""
        if self._balances:
            y[self._balances.constraints] = -SWEEP.safety / self._unit / self._balances.units
        return assembled_slack(self.oracle, y, self._rank)

    def is_slow(self, done: int, excess: float) -> bool:
        """By the power law of the error's fall over the last two thirds of the sweeps."""
        looks = self._parameters.looks
        earlier = [look for look in looks if 3 * look[0] <= looks[-1][0]]
        if self._parameters.lost or done < GENERAL.least_sweeps or not earlier:
            return self._parameters.lost
        (then, before), error = earlier[-1], min(error for _, error in looks[len(earlier) :])
        power = math.log(max(before / max(error, 1e-300), 1)) / math.log(looks[-1][0] / max(then, 1))
        return error > SWEEP.ready * GENERAL.outlook ** min(power, 100)

    def state(self) -> tuple[dict[str, Any], dict[str, Array]]:
        sums = self._low_rank.state() if self._low_rank else {}
        return asdict(self._parameters), self._penalties.state() | sums

    def restore(self, R: Array, numbers: dict[str, Any], blocks: dict[str, Array]) -> None:
        self._parameters = _Parameters(**numbers)
        self._penalties.restore(blocks, R.dtype)
        if self._low_rank:
            self._low_rank.restore(R, blocks)
