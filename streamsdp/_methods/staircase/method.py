"""The `staircase` method: Newton steps in a trust region at one rank, and further columns at each saddle point.

The preconditioner is a sparse factor: of C where that is positive semidefinite, and else of Z(y), each with a shift.
"""

import math
from dataclasses import asdict, dataclass

import numpy as np

from streamsdp._certificate.certifier import Dual, Primal
from streamsdp._linalg.blocks import aligned, aligned_copy
from streamsdp._methods.method import Context, Method, Report, Sizes, State, Status
from streamsdp._methods.shared.columns import living, resized, wanted, whole_lanes
from streamsdp._methods.shared.trust import Ending, Step, truncated_cg
from streamsdp._methods.staircase.chordal import chordal_start
from streamsdp._methods.staircase.inverse import Inverse
from streamsdp._methods.staircase.landscape import Landscape, Penalty, Position, form_of
from streamsdp._methods.staircase.tuning import STAIRS
from streamsdp._operators.factors import Part
from streamsdp._problem import Problem
from streamsdp._structure.fixed_rows import MAX_FRAME
from streamsdp._types import Array

_NOISE_MESSAGE = (
    "Rounding errors in the objective are as large as the tolerance allows. Try a looser --tol, or milder weights."
)


@dataclass
class _Parameters:
    rank: int
    #: Whether R is still to be replaced by the chordal start.
    cold: bool = False
    #: Of the trust region; 0 if the next step is to choose it.
    radius: float = 0.0
    #: Whether the preconditioner is C, and its last shift.
    uses_cost: bool = True
    shift: float = 0.0
    rho: float = 1.0
    stiffenings: int = 0
    #: The size of the last change of l.
    change: float = 0.0
    #: What the last step gained, and the steps since new columns were last looked for.
    gain: float = 0.0
    steps: int = 0
    #: Whether a check has just failed, and how many have without a new column.
    refuted: bool = False
    failures: int = 0


class Staircase(Method):
    name, uses_copies, typical_rank = "staircase", False, STAIRS.lanes

    @classmethod
    def memory(cls, sizes: Sizes, rank: int) -> float:
        """Without the factors, which get what is left over."""
        return sizes.blocks(STAIRS.blocks, whole_lanes(rank, STAIRS.lanes))

    @classmethod
    def may_apply(cls, problem: Problem, processes: int) -> bool:
        """Its rows are single entries, and few enough for frames."""
        container = problem._container
        if processes > 1 or container is None or "constraints/offsets" in container or "cost/columns" not in container:
            return False
        return 0 < 2 * problem.m <= (MAX_FRAME + 1) * problem.n and len(container["cost/columns"]) > 0

    @classmethod
    def obstacle(cls, context: Context) -> str | None:
        oracle, form = context.oracle, form_of(context.oracle.structure)
        if oracle.session.group.size > 1:
            return "cannot be split between MPI ranks"
        if form is None:
            return "needs constraints that fix blocks on the diagonal of X, as those of a pose graph do"
        if (d := form.frames.members.shape[1]) > context.max_rank:
            return f"needs a rank of at least {d}"
        rank = min(
            max(context.rank or d, STAIRS.inherited_rank * (oracle.structure.fixed_blocks is None)), context.max_rank
        )
        free = context.certifier.factors.free_factor(rank) if len(form.free) else None
        if not context.certifier.factors.pattern(Part.SPARSE_SLACK, rank):
            return "needs a sparse factor, and that of this problem is too large for its size or for the memory"
        return "needs a C that is positive semidefinite on the free indices" if len(form.free) and not free else None

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._landscape = Landscape(context)
        self._form = self._landscape.form
        self._order = int(self._form.frames.members.shape[1])
        self._parameters, self._point = _Parameters(0), Position(np.zeros((0, 0)), np.zeros((0, 0)), 0.0, np.zeros(0))
        self._multipliers = np.zeros((0, 0))
        self._preconditioner: Inverse | None = None

    @property
    def rank(self) -> int:
        return self._parameters.rank

    @property
    def _penalty(self) -> Penalty:
        return Penalty(self._multipliers, self._parameters.rho)

    @property
    def _allowance(self) -> float:
        return self.certifier.allowance(self._point.cost + self.oracle.offset)

    def start(self, factor: Array | None, y: Array | None) -> None:
        if factor is not None:
            return self._begin_at(factor, self.context.max_rank)
        form, R = self._form, aligned(self.oracle.n, whole_lanes(self._order, STAIRS.lanes))
        R[form.frames.members, np.arange(self._order)] = np.sqrt(form.frames.values)
        self._parameters, self._point = _Parameters(self._order, cold=True), self._landscape.at(R)
        self._multipliers = np.zeros((len(self._landscape.vectors), R.shape[1]))

    def take_over(self, iterations: int, factor: Array | None, y: Array | None) -> None:
        if factor is None:
            return super().take_over(iterations, factor, y)
        self.iterations = iterations
        self._begin_at(factor, min(max(STAIRS.inherited_rank, self._order), self.context.max_rank))

    def _live_axes(self, R: Array) -> Array:
        """The principal axes of the fixed blocks that are not dead."""
        self._landscape.clear_free(fixed := aligned_copy(R))
        squares, axes = self.blocks.principal_axes(fixed)
        return axes[:, : living(squares, STAIRS.dead * squares.sum(), self._order)]

    def _begin_at(self, factor: Array, cap: int) -> None:
        axes, rng = self._live_axes(factor)[:, :cap], self.context.rng(0, 1)
        given = axes.shape[1]
        rank = max(given, self._order, min(self.context.rank or 0, cap))
        R, scale = (
            resized(self.blocks.times(factor, axes), whole_lanes(rank, STAIRS.lanes)),
            math.sqrt(self._form.frames.values.min()),
        )
        for column in range(rank):
            R[:, column] += (
                scale * (STAIRS.faint if column < given else STAIRS.spare_size) * rng.standard_normal(len(R))
            )
        point = self._landscape.point(R)
        self._point, self._multipliers = point, np.zeros((len(point.sums), R.shape[1]))
        self._parameters = _Parameters(rank)
        if len(point.sums):  # Z(y) bends down along a balance by about the cost for each unit of trace.
            bend = (abs(point.cost) + self._allowance) / self._form.trace
            self._parameters = _Parameters(rank, uses_cost=False, shift=bend, rho=STAIRS.stiffness * bend)

    def advance(self, limit: int) -> Report:
        parameters = self._parameters
        if parameters.cold:
            self._begin_at(
                chordal_start(self._landscape, whole_lanes(self._order, STAIRS.lanes), self.context.rng(0)),
                self.context.max_rank,
            )
        elif parameters.refuted or (parameters.steps >= STAIRS.patience and self.rank < self.context.max_rank):
            return Report(verdict=self._look_for_columns())
        else:
            return self._newton_step()
        return Report(self._point.cost + self.oracle.offset)

    def _slack_inverse(self, shift: float) -> Inverse:
        y = self._landscape.dual(self._landscape.slope(self._point, self._penalty))
        least = self._allowance / self._form.trace
        if (inverse := Inverse.of(self._landscape, self.rank, y, max(shift, least))) is None:
            raise FloatingPointError("Z(y) has no factor")
        return inverse

    def _inverse(self) -> Inverse:
        parameters = self._parameters
        if parameters.uses_cost and self._preconditioner is None:
            shift = parameters.shift or self._allowance / self._form.trace
            self._preconditioner = Inverse.of(self._landscape, self.rank, np.zeros(self.oracle.m), shift, False)
            parameters.uses_cost, parameters.shift = self._preconditioner is not None, shift
        return self._preconditioner or self._slack_inverse(parameters.shift / STAIRS.shift_growth)

    def _newton_step(self) -> Report:
        parameters, landscape, point, penalty = self._parameters, self._landscape, self._point, self._penalty
        inverse, slope = self._inverse(), landscape.slope(point, penalty)

        def precondition(U: Array) -> None:
            inverse.apply(U, penalty.rho)
            landscape.project(point.R, U)

        def hessian(D: Array, out: Array) -> None:
            landscape.hessian(point, slope, penalty, D, out)

        step = truncated_cg(
            hessian,
            precondition,
            slope.gradient,
            parameters.radius,
            self.blocks,
            forcing=STAIRS.forcing,
            max_products=STAIRS.max_products,
        )
        if not math.isfinite(step.change()):
            raise FloatingPointError("a step is not finite")
        share, fall = self._move(step)
        parameters.radius, parameters.shift, parameters.gain = step.next_radius(share, -fall), inverse.shift, fall
        parameters.steps, self.iterations = parameters.steps + 1, self.iterations + 1

        whole = share == 1 and step.ending is not Ending.BOUNDARY
        excess, tol = 2 * max(fall, -step.change(share)) / self._allowance, self.certifier.tol
        settled = excess <= STAIRS.ready * self.tolerance_share * (1 if whole else STAIRS.ready_at_edge)
        settled |= excess * self._allowance <= landscape.noise(point)
        report = Report(self._point.cost + self.oracle.offset, excess * tol, 0.0, settled)
        if landscape.balances and len(point.sums):
            report.infeasibility = landscape.balances.infeasibility(self._point.sums)
            report.ready &= report.infeasibility <= tol / 2
            if settled or whole:
                report.verdict = self._update_multipliers(settled and not report.ready)
        return report

    def _move(self, step: Step) -> tuple[float, float]:
        """Shorten the step until it gains enough. Returns the share that was taken, and its gain."""

        def move(share: float) -> tuple[Position, float]:
            self.blocks.combine(share, step.direction, 1.0, R := aligned_copy(self._point.R))
            return (new := self._landscape.point(R)), -self._landscape.fall(self._point, new, self._penalty)

        new, share, gain = step.taken(move, STAIRS.imperceptible * self._allowance * self.tolerance_share)
        self._point = new or self._point
        return share, gain

    def _update_multipliers(self, lagging: bool) -> Status | None:
        parameters, forces = self._parameters, self._landscape.forces(self._point, self._penalty)
        change = float(np.linalg.norm(forces - self._multipliers))
        if lagging and STAIRS.stiffening * change > parameters.change:
            parameters.rho, parameters.stiffenings = STAIRS.stiffening * parameters.rho, parameters.stiffenings + 1
        self._multipliers, parameters.change = forces, change
        parameters.radius = 0.0 if lagging else parameters.radius
        return Status.STALLED if parameters.stiffenings > STAIRS.max_stiffenings else None

    def _look_for_columns(self) -> Status | None:
        """After a failed check, or a long stay at one rank."""
        parameters, refuted, rank = self._parameters, self._parameters.refuted, self.rank
        axes = self._live_axes(self._point.R)
        weakest = (self._point.R @ axes[:, -1])[self._form.frames.members] ** 2 / self._form.frames.values
        crowded = weakest.max() > STAIRS.spare_entry**2
        overdue = refuted and (parameters.failures + 1) % STAIRS.failures_per_growth == 0
        capped = (crowded or overdue) and not self._grow(axes, 0.0 if refuted else parameters.gain)
        parameters.refuted, parameters.steps = False, 0
        if not refuted or (crowded and self.rank > rank):
            return None
        parameters.failures, parameters.radius = parameters.failures + 1, 0.0
        self.tighten(STAIRS.tightening)
        if capped and parameters.failures > 1:
            self.is_final = True  # It has the same cap.
            return Status.RANK_LIMIT
        if parameters.failures <= STAIRS.max_failures:
            return None
        if self._landscape.noise(self._point) > STAIRS.noisy * self._allowance:
            self.is_final, self.stall_message = True, _NOISE_MESSAGE
        return Status.STALLED

    def _grow(self, axes: Array, least_gain: float) -> bool:
        """Append low eigenvectors of Z(y) to these axes, if that gains so much. False if there is no room for them."""
        landscape, rho, kept, self._preconditioner = self._landscape, self._parameters.rho, axes.shape[1], None
        inverse, rng = self._slack_inverse(0.0), self.context.rng(1, self.iterations)
        values, vectors = inverse.lowest_pairs(rng, STAIRS.lanes, rho)
        values = values[: wanted(values, -STAIRS.harmful * self._allowance / self._form.trace)]
        if not len(values):
            return True
        rank = min(whole_lanes(kept + len(values) + 1, STAIRS.lanes), self.context.max_rank)
        if rank <= kept or self.session.memory.spare(rank) < 0:
            return False
        columns, values = STAIRS.filler * inverse.smooth_noise(rng, rank - kept, rho), values[: rank - kept]
        columns[:, : len(values)] = vectors[:, : len(values)]
        del inverse, vectors
        turn = resized(axes, whole_lanes(rank, STAIRS.lanes))
        old, penalty = landscape.point(self.blocks.times(self._point.R, turn)), Penalty(self._multipliers @ turn, rho)
        square = self._form.trace / (4 * len(values))
        for _ in range(STAIRS.halvings):
            if (promised := -square * values.sum() / 2) <= least_gain:
                break
            R = aligned_copy(old.R)
            R[:, kept:rank] = math.sqrt(square) * columns
            if landscape.fall(old, new := landscape.point(R), penalty) > STAIRS.sufficient * promised:
                self._point, self._multipliers = new, penalty.multipliers
                self._parameters.rank, self._parameters.radius = rank, 0.0
                break
            square /= 4
        return True

    def candidate(self) -> tuple[Array, Array]:
        self._preconditioner = None  # The certificate needs the memory for a factor of its own.
        landscape, point = self._landscape, self._point
        y = landscape.dual(slope := landscape.slope(point, self._penalty))
        if (balances := landscape.balances) and len(point.sums):
            sizes = np.linalg.norm(slope.forces, axis=1)
            balances.complete(y, balances.couplings(y), sizes, point.cost + self.oracle.offset)
        self.context.reduction.clip(y)
        return resized(point.R, self.rank), y

    def refine(self, primal: Primal, dual: Dual | None) -> Status | None:
        self._parameters.refuted = True
        return None

    def state(self) -> State:
        blocks = {"R": self._point.R} | ({"multipliers": self._multipliers} if len(self._multipliers) else {})
        return State(asdict(self._parameters), blocks, format_version=3)

    @staticmethod
    def point_of(state: State) -> tuple[Array | None, None]:
        return None if state.numbers["cold"] else resized(state.blocks["R"], state.numbers["rank"]), None

    def restore(self, state: State) -> None:
        if state.numbers["rank"] > self.context.max_rank:  # The cap is lower than it was.
            return self.start(*self.point_of(state))
        self._parameters, R = _Parameters(**state.numbers), aligned_copy(state.blocks["R"])
        self._point = self._landscape.at(R)
        self._multipliers = state.blocks.get("multipliers", np.zeros((0, R.shape[1])))
