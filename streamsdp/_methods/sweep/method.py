"""The `sweep` method: each row of R in turn moves toward its own minimiser, and overshoots by a factor omega.

How a row moves, and what y follows, is a `Rule`. This file has what all rules share: omega, when to look at the gap,
and the rank. The work is in place, in float32 for as long as that is accurate enough.
"""

import math
from dataclasses import asdict, dataclass, field, fields

import numpy as np

from streamsdp._certificate.certifier import Dual, Primal
from streamsdp._linalg.blocks import aligned, steps
from streamsdp._linalg.subspace import lowest_eigenpairs
from streamsdp._methods.method import Context, Method, Report, Sizes, State, Status
from streamsdp._methods.shared.columns import whole_lanes
from streamsdp._methods.shared.patience import UNKNOWN, Patience
from streamsdp._methods.sweep.adjacency import working_bytes
from streamsdp._methods.sweep.balanced import BalancedSpheres
from streamsdp._methods.sweep.orthogonal import Orthogonal
from streamsdp._methods.sweep.ridge import Ridge
from streamsdp._methods.sweep.rule import Look, Rule
from streamsdp._methods.sweep.spheres import OnSpheres
from streamsdp._methods.sweep.tuning import SWEEP
from streamsdp._problem import Problem
from streamsdp._structure.balances import MAX_TERMS
from streamsdp._types import Array


def padded_width(rank: int) -> int:
    """The least of 8, 16, 24, 32, 48, 64, 96, ... that holds `rank`. Each width has a kernel of its own."""
    return whole_lanes(rank, max(8, 1 << max(0, (rank - 1).bit_length() - 2)))


@dataclass
class _Parameters:
    """The numbers that steer the method. An excess is an estimated gap over what the tolerance allows."""

    rank: int
    omega: float = SWEEP.min_omega
    #: What the sweeps since omega last changed have gained.
    gains: list[float] = field(default_factory=list)
    grown_at: int = 0
    next_look: int = 16
    #: The last look at the gap.
    looked_at: int = 0
    excess: float = UNKNOWN
    saturation: float = UNKNOWN
    crowding: bool = False
    failed_checks: int = 0


class Sweep(Method):
    name, uses_copies, typical_rank = "sweep", False, Rule.start_rank
    #: The first that applies is used.
    rules: tuple[type[Rule], ...] = (OnSpheres, BalancedSpheres, Orthogonal, Ridge)

    @classmethod
    def memory(cls, sizes: Sizes, rank: int) -> float:
        """The float32 array that is swept, and its float64 copy for checks; or three, where a rule has edges.

        Such a rule also holds them by rows, and Y and its mean in both directions.
        """
        swept, copy = 4 * sizes.n * padded_width(rank), 8 * sizes.n * rank
        if sizes.vector <= 8 * (sizes.n + MAX_TERMS):
            return swept + copy
        return swept + 3 * copy + 2 * sizes.vector + working_bytes(sizes.vector, rank)

    @classmethod
    def may_apply(cls, problem: Problem, processes: int) -> bool:
        if (container := problem._container) is None:
            return False
        terms, entries = len(container["lowrank/owners"]), len(container["constraints/rows"])
        if container["constraints/softness"].constant:
            return processes == 1 and entries == problem.m
        spheres = entries == problem.n and problem.m == problem.n + terms
        return spheres or (processes == terms == 1 and entries == problem.n + problem.m - 1)

    @classmethod
    def obstacle(cls, context: Context) -> str | None:
        needs = "needs a stored problem whose constraints are sparse or <v v', X> = 0, and whose slacks have no cost"
        needs = needs if context.oracle.session.group.size == 1 else "needs the form of Max-Cut or bisection under MPI"
        return None if any(rule.applies(context.oracle) for rule in cls.rules) else needs

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._rule = next(rule for rule in self.rules if rule.applies(self.oracle))(context)
        self._patience = Patience(SWEEP.progress, ("best_at", "best_excess"))
        self._R, self._parameters = np.zeros((0, 0), np.float32), _Parameters(0)
        self._arranged = self._rule.arranged
        self._last_look: Look | None = None
        #: Whether R is in the stored numbering, for a checkpoint.
        self._published = False
        #: The y of the last look, once that has been made ready for a check. Its factor is then in that numbering too.
        self._checked_y: Array | None = None
        #: That of the last look, less what the sweeps since then have taken off.
        self._objective = self._looked_objective = math.nan
        #: The columns of a warm start, if it has fewer than R. The others start as mere noise, which may never grow.
        self._given: int | None = None

    def is_slow(self) -> bool:
        return self._rule.is_slow(self.iterations, self._parameters.excess)

    @property
    def rank(self) -> int:
        return self._parameters.rank

    def _fits_in_doubles(self, rank: int) -> bool:
        return 16 * self.oracle.n * padded_width(rank) <= self.session.memory.free

    def _precision(self, rank: int) -> type:
        fits = self._fits_in_doubles(rank)
        return np.float64 if self.certifier.tol * self.tolerance_share < SWEEP.float32_gap and fits else np.float32

    def _own_rng(self, *place: int) -> np.random.Generator:
        """For this process's rows."""
        rng, group = self.context.rng(*place), self.session.group
        return rng if group.size == 1 else rng.spawn(group.size)[group.rank]

    def _withdraw(self) -> None:
        """Before any work on R."""
        if self._published:
            self._arranged.withdraw(self._R)
            self._published = False

    def start(self, factor: Array | None, y: Array | None) -> None:
        context, given = self.context, 0 if factor is None else factor.shape[1]
        rank = min(max(context.rank or self._rule.start_rank, given), context.max_rank)
        self._R = aligned(self.oracle.n, padded_width(rank), self._precision(rank))
        self._parameters = _Parameters(rank)
        rng = self._own_rng(0)
        for rows in steps(slice(0, self._arranged.own), rank):
            block = rng.random((rows.stop - rows.start, rank), np.float32).astype(self._R.dtype) - 0.5
            if factor is not None:  # A trace of noise revives zero rows and columns.
                block *= 1e-7
                block[:, :given] += factor[self._arranged.stored(rows), :rank] / self._rule.scale
            self._R[rows, :rank] = block
        self._rule.start(self._R, rank, factor is not None, y)
        if factor is not None:
            self._parameters.next_look, self._given = self.iterations, given if 0 < given < rank else None

    def advance(self, limit: int) -> Report:
        self._withdraw()
        parameters, self._last_look, self._checked_y = self._parameters, None, None
        left = parameters.next_look - self.iterations
        if left <= 0:
            return self._assess()
        settling = min(32, 2 + parameters.next_look // 24)
        if self._rule.omega:
            self._run(self._rule.omega, min(limit, left))
        elif left <= settling:
            # Over-relaxation leaves a ripple on R that spoils y; easing omega down to 1 removes it.
            self._run(1 + (parameters.omega - 1) * (left - 1) / settling, 1)
        else:
            window = max(4, round(2 / (2 - parameters.omega)))
            count = min(limit, left - settling, window - len(parameters.gains))
            parameters.gains += self._run(parameters.omega, count).tolist()
            if len(parameters.gains) >= window:
                self._adapt_omega()
        return Report(self._objective)

    def _run(self, omega: float, count: int) -> Array:
        count = max(1, min(count, int(SWEEP.stretch / (self._rule.weight * self._R.shape[1]))))
        gains, fall = self._rule.sweep(self._R, self.rank, omega, count, self.iterations)
        self.iterations += len(gains)
        self._objective -= fall
        return gains

    def _omega_cap(self) -> float:
        """Like Nesterov's momentum, 2 - omega may fall as 1 / sweeps. New columns set that clock back."""
        return min(2 - 8 / (self.iterations - 0.7 * self._parameters.grown_at + 8), SWEEP.max_omega)

    def _adapt_omega(self) -> None:
        """By the theory of linear SOR: the error falls by omega - 1 a sweep exactly if omega is high enough."""
        parameters = self._parameters
        gains, omega, parameters.gains = parameters.gains[len(parameters.gains) // 2 :], parameters.omega, []
        if min(gains[0], gains[-1]) <= 0:
            return
        rate = min((gains[-1] / gains[0]) ** (0.5 / (len(gains) - 1)), 1.0)
        if rate > (omega - 1) ** SWEEP.slow_power:
            jacobi_squared = min((rate + omega - 1) ** 2 / (rate * omega**2), 1.0)
            parameters.omega = max(omega, min(2 / (1 + math.sqrt(1 - jacobi_squared)), self._omega_cap()))

    def _look(self) -> Look:
        if self._last_look is None:
            self._withdraw()
            self._checked_y = None
            self._last_look = self._rule.look(self._R, self.rank, self.iterations)
        self._objective = self._last_look.objective
        return self._last_look

    def candidate(self) -> tuple[Array, Array]:
        look = self._look()
        if self._checked_y is None:
            self._checked_y = self._rule.dual(look)
            self._arranged.publish(look.factor)
        factor, y = look.factor, self._checked_y
        self.context.reduction.undo(factor, y)
        return factor, y

    def _assess(self) -> Report:
        parameters, certifier, earlier = self._parameters, self.certifier, self._looked_objective
        found = self._rule.assess(self._look(), self._R, self.iterations)
        self._looked_objective = self._objective
        # As R converges, columns that are to spare fade. If the weakest gains instead, all are wanted.
        gain = found.saturation / max(parameters.saturation, 1e-300) if found.saturation > SWEEP.crowded else 0.0
        parameters.saturation, parameters.crowding = found.saturation, gain > SWEEP.crowding and self.iterations >= 32
        self._schedule(found.excess)
        ready = found.excess <= SWEEP.ready * self.tolerance_share
        report = Report(self._objective, found.excess * certifier.tol, self._look().infeasibility, ready)
        if ready:
            return report
        if self.rank < self.context.max_rank:
            if (parameters.crowding and gain > SWEEP.starving) or found.wants_columns():
                self._grow()
                return report
        elif (
            self._rule.approximates
            and found.wants_columns()
            and earlier - self._objective <= certifier.allowance(earlier)
        ):
            report.verdict, self.is_final = Status.RANK_LIMIT, True
        if not report.verdict and self.iterations > SWEEP.patience_factor * self._patience.at + SWEEP.patience:
            report.verdict = self._give_up()
        return report

    def _schedule(self, excess: float) -> None:
        """Look again when the gap should be closed, going by the power law of its fall since the last look."""
        parameters, now, growth = self._parameters, self.iterations, 2.0
        if 0 < excess < parameters.excess < UNKNOWN and now > parameters.looked_at > 0:
            power = math.log(parameters.excess / excess) / math.log(now / parameters.looked_at)
            distance = math.log(excess / (SWEEP.aim * SWEEP.ready * self.tolerance_share)) / power
            growth = 1 + distance if power > SWEEP.geometric else math.exp(min(1.0, distance))
        parameters.next_look = max(now + 6, round(now * min(max(growth, SWEEP.min_growth), self._rule.max_growth)))
        parameters.looked_at, parameters.excess = now, excess
        self._patience.note(now, excess)

    def _give_up(self) -> Status | None:
        if self._R.dtype == np.float32 and self._fits_in_doubles(self.rank) and self._parameters.excess > SWEEP.at_rest:
            self._resize(self.rank, np.float64)
            self._rule.project(self._R)
            return None
        return Status.RANK_LIMIT if self.rank == self.context.max_rank else Status.STALLED

    def _resize(self, rank: int, precision: type) -> None:
        parameters, self._last_look = self._parameters, None
        self._withdraw()
        R, held = aligned(self.oracle.n, padded_width(rank), precision), self._arranged.size
        R[:held, : self.rank] = self._R[:held, : self.rank]
        self._R, parameters.rank, parameters.excess = R, rank, UNKNOWN
        parameters.saturation = UNKNOWN
        self._patience.restart(self.iterations)

    def _grow(self) -> None:
        parameters, rule, old, n = self._parameters, self._rule, self.rank, self.oracle.n
        y, self._last_look = self._look().y, None
        rank, rng = min(padded_width(rule.next_rank(old)), self.context.max_rank), self.context.rng(2, self.iterations)
        vectors, arranged, products = None, self._arranged, min(8 + self.iterations // 16, 40)
        if rule.grows_by_eigenvectors:
            vectors = lowest_eigenpairs(rule.slack(y), rank - old, rng, tolerance=0.3, max_products=products).vectors
        radii, rng = np.broadcast_to(rule.radii, arranged.size), self._own_rng(3, self.iterations)
        self._resize(rank, self._R.dtype.type)
        # Eigenvectors are often concentrated on a few rows. Clipped, they do not wreck those; and a little
        # noise lets the new columns serve all other rows as well.
        for rows in steps(slice(0, arranged.own), rank - old):
            block = SWEEP.new_noise * rng.standard_normal((rows.stop - rows.start, rank - old))
            if vectors is not None:
                block += np.clip(math.sqrt(n) * vectors[arranged.stored(rows)], -SWEEP.new_clip, SWEEP.new_clip)
            self._R[rows, old:rank] = SWEEP.new_size / math.sqrt(rank) * block * radii[rows, None]
        rule.project(self._R)
        parameters.gains, parameters.grown_at, self._objective = [], self.iterations, math.nan
        parameters.omega = max(SWEEP.min_omega, min(parameters.omega, self._omega_cap()))
        parameters.next_look = self.iterations + max(8, self.iterations // 2)

    def refine(self, primal: Primal, dual: Dual | None) -> Status | None:
        """The estimate was too kind. Mostly a few rows lag behind, and more sweeps help."""
        parameters = self._parameters
        parameters.failed_checks += 1
        at_rest = parameters.excess < SWEEP.at_rest
        wanting = at_rest or parameters.crowding or parameters.failed_checks % SWEEP.failures_per_growth == 0
        if self.rank < self.context.max_rank and wanting:
            self._grow()
        elif at_rest and self._given:  # A saddle point: eigenvectors take the place of the noise.
            self._look()
            parameters.rank, self._given = self._given, None
            self._grow()
        elif at_rest and parameters.failed_checks > 2:
            return self._give_up()
        else:
            parameters.next_look = self.iterations + max(8, self.iterations // 2)
        return None

    def state(self) -> State:
        if not self._published:
            self._arranged.publish(self._R)
            self._published = True
        numbers, (own, blocks) = (
            {"course": asdict(self._parameters) | self._patience.saved(), "scale": self._rule.scale},
            self._rule.state(),
        )
        if not blocks:
            return State(numbers, {"R": self._R})
        return State(numbers | {"rule": own}, blocks | {"R": self._R}, format_version=self._rule.format_version)

    @staticmethod
    def point_of(state: State) -> tuple[Array, None]:
        return state.numbers["scale"] * state.blocks["R"][:, : state.numbers["course"]["rank"]].astype(np.float64), None

    def restore(self, state: State) -> None:
        self._patience.restore(numbers := state.numbers["course"])
        # Early releases also saved figures that no rule uses now.
        self._parameters = _Parameters(**{each.name: numbers[each.name] for each in fields(_Parameters)})
        saved = state.blocks["R"]
        rank = self._parameters.rank = min(self._parameters.rank, self.context.max_rank)
        self._R = aligned(self.oracle.n, padded_width(rank), np.result_type(saved.dtype, self._precision(rank)))
        for rows in steps(slice(0, self._arranged.size), rank):
            self._R[rows, :rank] = saved[self._arranged.stored(rows), :rank]
        self._rule.restore(self._R, state.numbers.get("rule", {}), state.blocks)
        if saved[:, rank:].any():  # The rank cap is lower than it was.
            self._rule.project(self._R)
