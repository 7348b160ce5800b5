"""The `sweep` method, for constraints that fix the diagonal of X.

Each row of R in turn is replaced by its exact minimiser, over-relaxed and renormalised. X is always feasible,
and y follows from R. The work is in place, in float32 for as long as that is accurate enough.
"""

import math
from dataclasses import asdict, dataclass, field

import numpy as np

from streamsdp._certificate.certifier import Dual, Primal
from streamsdp._kernels.rows import normalise_rows
from streamsdp._linalg.blocks import aligned, steps
from streamsdp._linalg.lanczos import finds_eigenvalue_below
from streamsdp._linalg.subspace import lowest_eigenpairs
from streamsdp._methods.method import Context, Method, Report, Sizes, State, Status
from streamsdp._methods.sweep.sweeper import Sweeper
from streamsdp._problem.problem import Problem
from streamsdp._types import Array

#: Spare columns speed up convergence, and cost little: a sweep waits for rows, more than it works on them.
_START_RANK = 32
# Multiply-adds in one call of the kernel, during which no signal is seen: some hundredths of a second.
_STRETCH = 5e8
# A check is due when the estimated gap is this share of the tolerance. Lanczos needs the rest as its margin.
_READY = 0.5
_NEVER = 1e300
#: Rounding to float32 hides gaps below this.
_FLOAT32_GAP = 1e-6
#: Omega stays between these. It is too high if the error falls faster than (omega - 1) to the first power, and then
#: backs off from 2 by a factor; it is too low if the error falls more slowly than to the second.
_MIN_OMEGA, _MAX_OMEGA, _FAST_POWER, _SLOW_POWER, _BACK_OFF = 1.5, 1.998, 0.7, 0.5, 1.3
#: The weakest column is crowded above this share of the mean weight if it has gained by the first factor since the
#: last look, and starved by the second. Below _SPARE there is no need to probe for a missing one.
_CROWDED, _CROWDING, _STARVING, _SPARE = 0.1, 1.02, 1.1, 0.02
#: The next look comes after so many times the sweeps so far, and aims a little below _READY.
_MIN_GROWTH, _MAX_GROWTH, _AIM = 1.15, 2.2, 0.85
#: A look is progress if it cuts the excess to this share. Without any, the method gives up after a multiple of the
#: sweeps that the last one took, plus a number. Below _AT_REST, more sweeps will not help.
_PROGRESS, _PATIENCE_FACTOR, _PATIENCE, _AT_REST = 0.8, 4, 2000, 0.01
#: New columns: their size, the limit on their entries in root mean squares, and their share of noise.
_NEW_SIZE, _NEW_CLIP, _NEW_NOISE = 0.2, 2, 0.3


def padded_width(rank: int) -> int:
    """The least of 8, 16, 24, 32, 48, 64, 96, ... that holds `rank`. Each width has a kernel of its own."""
    step = max(8, 1 << max(0, (rank - 1).bit_length() - 2))
    return -(-rank // step) * step


@dataclass
class _Parameters:
    """The numbers that steer the method. An excess is an estimated gap over what the tolerance allows."""

    rank: int
    omega: float = _MIN_OMEGA
    #: What the sweeps since omega last changed have gained.
    gains: list[float] = field(default_factory=list)
    grown_at: int = 0
    next_look: int = 16
    #: The last look at the gap. Saturation is the weight of the weakest column of R over the mean.
    looked_at: int = 0
    excess: float = _NEVER
    saturation: float = _NEVER
    crowding: bool = False
    #: The last look that found real progress.
    best_at: int = 0
    best_excess: float = _NEVER
    failed_checks: int = 0


class Sweep(Method):
    name, uses_copies, typical_rank = "sweep", False, _START_RANK

    @classmethod
    def memory(cls, sizes: Sizes, rank: int) -> float:
        """The float32 array that is swept, and its float64 copy for checks."""
        return sizes.n * (4 * padded_width(rank) + 8 * rank)

    @classmethod
    def may_apply(cls, problem: Problem, processes: int) -> bool:
        container = problem._container
        if container is None or processes > 1 or problem.m != problem.n:
            return False
        return "constraints/offsets" not in container and not len(container["lowrank/owners"])

    @classmethod
    def obstacle(cls, context: Context) -> str | None:
        if context.oracle.group.size > 1:
            return "cannot be split between MPI ranks"
        needs = "needs a sparse C, and constraints that fix each diagonal entry of X and nothing else"
        return None if context.oracle.fixed_diagonal else needs

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._sweeper = Sweeper(context.oracle)
        self._radii = np.broadcast_to(self._sweeper.radii, self.oracle.n)
        self._R, self._parameters = np.zeros((0, 0), np.float32), _Parameters(0)
        self._pair: tuple[Array, Array] | None = None
        #: That of the last look, less what the sweeps since then have taken off.
        self._objective = math.nan

    @property
    def rank(self) -> int:
        return self._parameters.rank

    def _precision(self, rank: int) -> type:
        fits = 16 * self.oracle.n * padded_width(rank) <= self.context.memory
        return np.float64 if self.context.certifier.tol * self.tolerance_share < _FLOAT32_GAP and fits else np.float32

    def start(self, factor: Array | None, y: Array | None) -> None:
        context, given = self.context, 0 if factor is None else factor.shape[1]
        rank = min(max(context.rank or _START_RANK, given), context.max_rank)
        self._R, self._parameters = (
            aligned(self.oracle.n, padded_width(rank), self._precision(rank)),
            _Parameters(rank),
        )
        rng = context.rng(0)
        for rows in steps(slice(0, self.oracle.n), rank):
            block = rng.random((rows.stop - rows.start, rank), np.float32).astype(self._R.dtype) - 0.5
            if factor is not None:  # A trace of noise revives zero rows and columns.
                block *= 1e-7
                block[:, :given] += factor[rows, :rank] / self._sweeper.scale
            self._R[rows, :rank] = block
        self._normalise(self._R, 1.0)
        if factor is not None:
            self._parameters.next_look = self.iterations

    def _normalise(self, out: Array, scale: float) -> None:
        """Set `out` to R with the row norms that the constraints ask, times `scale`."""

        def job(rows: slice) -> None:
            normalise_rows(self._R[rows], scale * self._radii[rows], out[rows])

        self.blocks.team.over_rows(job, len(out), 2 * out.size)

    def advance(self, limit: int) -> Report:
        parameters, self._pair = self._parameters, None
        left = parameters.next_look - self.iterations
        if left <= 0:
            return self._look()
        settling = min(32, 2 + parameters.next_look // 24)
        if left <= settling:
            # Over-relaxation leaves a ripple on R that spoils y; easing omega down to 1 removes it.
            self._run(1 + (parameters.omega - 1) * (left - 1) / settling, 1)
            return Report(self._objective)
        window = max(4, round(2 / (2 - parameters.omega)))
        parameters.gains += self._run(
            parameters.omega, min(limit, left - settling, window - len(parameters.gains))
        ).tolist()
        if len(parameters.gains) >= window:
            self._adapt_omega()
        return Report(self._objective)

    def _run(self, omega: float, count: int) -> Array:
        count = max(1, min(count, int(_STRETCH / (self.oracle.facts.cost_entries * self._R.shape[1]))))
        gains, drops = self._sweeper.sweep(self._R, omega, count).T
        self.iterations += count
        self._objective -= float(drops.sum())
        return gains

    def _omega_cap(self) -> float:
        """Like Nesterov's momentum, 2 - omega may fall as 1 / sweeps. New columns set that clock back."""
        return min(2 - 8 / (self.iterations - 0.7 * self._parameters.grown_at + 8), _MAX_OMEGA)

    def _adapt_omega(self) -> None:
        """By the theory of linear SOR: the error falls by omega - 1 a sweep exactly if omega is high enough."""
        parameters = self._parameters
        gains, omega, parameters.gains = parameters.gains[len(parameters.gains) // 2 :], parameters.omega, []
        if min(gains[0], gains[-1]) <= 0:
            return
        rate = min((gains[-1] / gains[0]) ** (0.5 / (len(gains) - 1)), 1.0)
        if rate < (omega - 1) ** _FAST_POWER:
            parameters.omega = max(_MIN_OMEGA, 2 - _BACK_OFF * (2 - omega))
        elif rate > (omega - 1) ** _SLOW_POWER:
            jacobi_squared = min((rate + omega - 1) ** 2 / (rate * omega**2), 1.0)
            parameters.omega = max(omega, min(2 / (1 + math.sqrt(1 - jacobi_squared)), self._omega_cap()))

    def _form_pair(self) -> tuple[float, Array]:
        factor = aligned(self.oracle.n, self.rank)
        self._normalise(factor, self._sweeper.scale)
        y, objective, compressed = self._sweeper.multipliers(factor)
        self._pair, self._objective = (factor, y), objective
        return objective, compressed

    def candidate(self) -> tuple[Array, Array]:
        if self._pair is None:
            self._form_pair()
        assert self._pair is not None
        return self._pair

    def _look(self) -> Report:
        """Estimate the gap from Z(y) on the range of R, which holds its low eigenvectors if rank is to spare."""
        parameters, certifier = self._parameters, self.context.certifier
        objective, compressed = self._form_pair()
        squares, axes = self.blocks.principal_axes(self.candidate()[0])
        trace, saturation = float(squares.sum()), float(squares[-1] / squares.mean())
        visible = squares > (1e6 * np.finfo(self._R.dtype).eps ** 2 + 1e-13) * trace
        basis = axes[:, visible] / np.sqrt(squares[visible])
        # The more evenly R fills its columns, the more low eigenvectors lie outside its range.
        deficit = max(0.0, -float(np.linalg.eigvalsh(basis.T @ compressed @ basis)[0])) * (
            1 + 8 * saturation + 10 * saturation**4
        )
        allowed = certifier.allowance(objective) / trace
        excess = deficit / allowed
        # As R converges, columns that are to spare fade. If the weakest gains instead, all are wanted.
        parameters.crowding = saturation > max(_CROWDED, _CROWDING * parameters.saturation) and self.iterations >= 32
        starved = parameters.crowding and saturation > _STARVING * parameters.saturation and excess > 1
        self._schedule(excess, saturation)
        report = Report(objective, excess * certifier.tol, 0.0, ready=excess <= _READY * self.tolerance_share)
        if report.ready:
            return report
        if self.rank < self.context.max_rank and (starved or self._probe(-max(2 * deficit, allowed))):
            self._grow()
        elif self.iterations > _PATIENCE_FACTOR * parameters.best_at + _PATIENCE:
            report.verdict = self._give_up()
        return report

    def _probe(self, threshold: float) -> bool:
        if self._parameters.saturation < _SPARE:
            return False
        Z, rng = self.oracle.slack(self.candidate()[1]), self.context.rng(1, self.iterations)
        return finds_eigenvalue_below(Z, threshold, rng, 6 + self.iterations // 8)

    def _schedule(self, excess: float, saturation: float) -> None:
        """Look again when the gap should be closed, going by the power law of its fall since the last look."""
        parameters, now, growth = self._parameters, self.iterations, 2.0
        if 0 < excess < parameters.excess < _NEVER and now > parameters.looked_at > 0:
            power = math.log(parameters.excess / excess) / math.log(now / parameters.looked_at)
            growth = math.exp(min(1.0, math.log(excess / (_AIM * _READY * self.tolerance_share)) / power))
        parameters.next_look = max(now + 6, round(now * min(max(growth, _MIN_GROWTH), _MAX_GROWTH)))
        parameters.looked_at, parameters.excess, parameters.saturation = now, excess, saturation
        if excess < _PROGRESS * parameters.best_excess:
            parameters.best_at, parameters.best_excess = now, excess

    def _give_up(self) -> Status | None:
        if (
            self._R.dtype == np.float32
            and 16 * self._R.size <= self.context.memory
            and self._parameters.excess > _AT_REST
        ):
            self._resize(self.rank, np.float64)
            return None
        return Status.RANK_LIMIT if self.rank == self.context.max_rank else Status.STALLED

    def _resize(self, rank: int, precision: type) -> None:
        parameters, self._pair = self._parameters, None
        R = aligned(self.oracle.n, padded_width(rank), precision)
        R[:, : self.rank] = self._R[:, : self.rank]
        self._R, parameters.rank, parameters.best_at = R, rank, self.iterations
        parameters.excess = parameters.best_excess = parameters.saturation = _NEVER

    def _grow(self) -> None:
        """Append the low eigenvectors of Z(y): the directions in which X can still improve."""
        parameters, old, n = self._parameters, self.rank, self.oracle.n
        Z, self._pair = self.oracle.slack(self.candidate()[1]), None
        rank = min(padded_width(2 * old if old < 64 else old * 4 // 3), self.context.max_rank)
        rng, products = self.context.rng(2, self.iterations), min(8 + self.iterations // 16, 40)
        vectors = lowest_eigenpairs(Z, rank - old, rng, tolerance=0.3, max_products=products).vectors
        self._resize(rank, self._R.dtype.type)
        # Eigenvectors are often concentrated on a few rows. Clipped, they do not wreck those; and a little
        # noise lets the new columns serve all other rows as well.
        for rows in steps(slice(0, n), rank - old):
            block = np.clip(math.sqrt(n) * vectors[rows], -_NEW_CLIP, _NEW_CLIP) + _NEW_NOISE * rng.standard_normal(
                vectors[rows].shape
            )
            self._R[rows, old:rank] = _NEW_SIZE / math.sqrt(rank) * block * self._radii[rows, None]
        self._normalise(self._R, 1.0)
        parameters.gains, parameters.grown_at, self._objective = [], self.iterations, math.nan
        parameters.omega = max(_MIN_OMEGA, min(parameters.omega, self._omega_cap()))
        parameters.next_look = self.iterations + max(8, self.iterations // 2)

    def refine(self, primal: Primal, dual: Dual | None) -> Status | None:
        """The estimate was too kind. Mostly a few rows lag behind, and more sweeps help."""
        parameters = self._parameters
        parameters.failed_checks += 1
        at_rest = parameters.excess < _AT_REST
        if self.rank < self.context.max_rank and (at_rest or parameters.crowding or parameters.failed_checks % 4 == 0):
            self._grow()
        elif at_rest and parameters.failed_checks > 2:
            return self._give_up()
        else:
            parameters.next_look = self.iterations + max(8, self.iterations // 2)
        return None

    def state(self) -> State:
        return State({"course": asdict(self._parameters), "scale": self._sweeper.scale}, {"R": self._R})

    @staticmethod
    def point_of(state: State) -> tuple[Array, None]:
        return state.numbers["scale"] * state.blocks["R"][:, : state.numbers["course"]["rank"]].astype(np.float64), None

    def restore(self, state: State) -> None:
        self._parameters, saved = _Parameters(**state.numbers["course"]), state.blocks["R"]
        rank = self._parameters.rank = min(self._parameters.rank, self.context.max_rank)
        self._R = aligned(self.oracle.n, padded_width(rank), np.result_type(saved.dtype, self._precision(rank)))
        self._R[:, :rank] = saved[:, :rank]
        if saved[:, rank:].any():  # The rank cap is lower than it was.
            self._normalise(self._R, 1.0)
