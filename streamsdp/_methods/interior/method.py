"""The `interior` method: a primal-dual path-following method, for the problems that first-order steps do not finish.

It is the one method whose memory is not O(m + n r). That memory follows the structure: the blocks or cliques of X, and
a Schur complement that is as sparse as they leave it.
"""

import contextlib
import math

import numpy as np

from streamsdp._certificate.certifier import Dual, Primal
from streamsdp._certificate.rays import infeasibility_proof
from streamsdp._linalg.blocks import aligned_copy
from streamsdp._methods.interior.forecast import forecast
from streamsdp._methods.interior.path import Newton, PathPoint
from streamsdp._methods.interior.tuning import PATH
from streamsdp._methods.method import RUNAWAY, Context, Method, Report, Sizes, State, Status, useful_rank
from streamsdp._methods.shared.patience import UNKNOWN, Patience
from streamsdp._methods.shared.rays import ray_near
from streamsdp._resources import format_size
from streamsdp._types import Array


class Interior(Method):
    name = "interior"
    stall_message = "Progress has stopped. Try a looser --tol or better scaled data."

    @classmethod
    def memory(cls, sizes: Sizes, rank: int) -> float:
        """That of a factor and its copies. Whether the rest fits beside them is part of `obstacle`."""
        return sizes.blocks(PATH.factors, rank)

    @classmethod
    def obstacle(cls, context: Context) -> str | None:
        if (found := forecast(context)) is None:
            return "takes stored problems, in one process"
        found.complete(context, math.inf)
        rank = min(found.largest_block, useful_rank(context.oracle.n, context.oracle.m))
        if found.made and (room := found.room(context)) >= 0 and rank <= (context.user_max_rank or rank):
            return None
        room, found.made = found.room(context), None
        if room < 0:
            return f"needs at least {format_size(-room)} more --memory for this problem"
        return f"needs a cap on the rank of at least {rank}, or none"

    @classmethod
    def room(cls, context: Context) -> float:
        found = forecast(context)
        return found.bytes + 8 * (PATH.factors + 2) * context.oracle.n * found.largest_block if found else 0.0

    @classmethod
    def expected_work(cls, context: Context, effort: float) -> float:
        """A large problem with a large block is what the other methods are for. Holding its data is a last resort."""
        if (found := forecast(context)) is None:
            return math.inf
        effort, session = effort / PATH.work_per_nanosecond, context.oracle.session
        if found.time == math.inf and found.effort <= effort:
            is_large = found.bytes > PATH.large_bytes and session.passes < PATH.large_passes
            if not (is_large and max(each.shape[1] for each in context.oracle.structure.components) > PATH.large_block):
                found.complete(context, effort)
            if found.room(context) < PATH.kept_room * found.bytes:
                found.made = None
        return found.time * PATH.work_per_nanosecond if found.room(context) >= 0 else math.inf

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        found = forecast(context)
        assert found and found.made
        (self._form, self._schur), self._bytes, found.made = found.made, found.bytes, None
        self._form.assemble()
        self._schur.allocate()
        self._patience = Patience(PATH.progress, ("at", "error"))
        self._rank = min(int(self._form.sizes[-1]), context.max_rank)
        #: The weight of C, which is 0 once a feasible point is all that is left to find.
        self._cost = float(self._form.C.any() or self._form.softness.any())
        #: In the natural units, the size of a solution.
        self._size = float(np.abs(self._form.b / self._form.row_norms).max(initial=0)) or 1.0
        self._may_lengthen, self._has_ended, self._is_cheap = True, False, found.time <= PATH.cheap
        self._proof: Array | None = None
        #: What stands for the 1 in the gap, once a check has shown it.
        self._unit: float | None = None

    @property
    def rank(self) -> int:
        return self._rank

    def start(self, factor: Array | None, y: Array | None) -> None:
        """A point near the boundary is of no use to this method, so it always starts far inside.

        What no cost pulls down stays as large as it starts, which costs digits. So the halves of a free variable start
        less far, and so does all of X in a problem without a cost.
        """
        form = self._form
        size = (PATH.primal_start if self._cost else 1.0) * math.sqrt(form.order) * self._size
        mu, sizes = size * PATH.dual_start * form.cost_norm, size * form.units
        sizes[form.free] = min(size, PATH.free_start * self._size) * form.units[form.free]
        F, Z = form.diagonal_matrix(np.sqrt(sizes)), form.diagonal_matrix(mu / sizes)
        self._point = PathPoint(F, form.squares(F), Z, np.zeros(len(form.b)), mu)
        self._best = (UNKNOWN, self._point)
        self._patience.restart(self.iterations)
        #: A dual value above the one, or an objective below the other, is tested for a ray.
        self._high = PATH.huge * form.cost_norm * self._size
        self._low = -self._high

    @property
    def _negligible(self) -> float:
        return PATH.negligible * self.certifier.tol * self.tolerance_share * self._size

    def _centre(self) -> None:
        """Beside the path, X and y are only as accurate as the root of the gap. On it, they are as good as the gap."""
        with contextlib.suppress(np.linalg.LinAlgError), self.session.data_pass():
            for _ in range(PATH.centring_steps):
                point, is_accurate = Newton(self._form, self._schur, self._point, self._cost).step(
                    self._negligible, True
                )
                self._point = point if is_accurate else self._point

    def _step(self) -> PathPoint:
        """Where doubles do not give it, the Schur complement gets twice the digits from here on."""
        try:
            point, is_accurate = Newton(self._form, self._schur, self._point, self._cost).step(self._negligible)
            if is_accurate or not self._lengthen():
                return point
        except np.linalg.LinAlgError:
            if not self._lengthen():
                raise
        return self._step()

    def _lengthen(self) -> bool:
        room = self.session.memory.spare(int(self._form.sizes[-1]))
        longer, self._may_lengthen = self._schur.lengthened(room) if self._may_lengthen else None, False
        if longer:
            self.session.memory.reserve(longer, self._bytes - self._schur.bytes + longer.bytes)
            longer.allocate()
            self._schur, self._is_cheap = longer, self._is_cheap and PATH.steps * longer.work <= PATH.cheap
        return longer is not None

    def advance(self, limit: int) -> Report:
        try:
            with self.session.data_pass():
                self._point = self._step()
        except np.linalg.LinAlgError:
            return self._last_report()
        self.iterations += 1
        form, certifier, offset, (_, X, Z, y, _) = self._form, self.certifier, self.oracle.offset, self._point
        penalty = 0.5 * float(form.softness @ y**2)
        objective, value = float(form.C @ X) + penalty, float(form.b @ y) - penalty
        residuals = form.b - form.measure(X) - form.softness * y
        infeasibility = float(np.linalg.norm(residuals[: form.m])) / (1 + self.oracle.facts.rhs_norm)
        gap, slack = (
            self._cost * certifier.strict_gap(objective + offset, each + offset, self._unit)
            for each in (value, objective - float(X @ Z))
        )
        # Infeasibility can cancel the gap while the objective is still far off, so <X, Z> must be small as well.
        error = max(gap, slack, infeasibility)
        earlier, self._best = self._best[0], min(self._best, (error, self._point), key=lambda pair: pair[0])
        # Progress is judged in the natural units too, in which no row hides behind another.
        own_gap = self._cost * abs(objective - value) / (form.cost_norm * self._size + abs(objective) + abs(value))
        worst = float(np.abs(residuals / form.row_norms).max(initial=0)) / self._size
        self._patience.note(self.iterations, max(error, own_gap, worst, PATH.least_error))
        # While steps are cheap and quick to gain digits, a few more of them make X itself much more accurate.
        share = PATH.cheap_ready if self._is_cheap and error < PATH.quick * earlier else PATH.ready
        report = Report(objective + offset, gap, infeasibility, error <= share * certifier.tol * self.tolerance_share)
        report.verdict = self._ray_verdict(objective, value, infeasibility)
        if report.ready and self._is_cheap and not report.verdict:
            self._centre()
        patience = PATH.patience if self._patience.error < PATH.far else PATH.far_patience
        is_lost = self.iterations > self._patience.at + patience or X[form.diagonal].sum() > RUNAWAY * self._size
        return self._last_report() if is_lost and not report.verdict else report

    def _last_report(self) -> Report:
        """The last steps may have lost ground. So the best point gets a check, after which the method gives up."""
        self._point, self._has_ended = self._best[1], True
        return Report(ready=True) if self.ray is None else Report(verdict=Status.STALLED)

    def _ray_verdict(self, objective: float, value: float, infeasibility: float) -> Status | None:
        """Where there is no solution, one side of the path runs off along the ray that proves it."""
        certifier = self.certifier
        if (is_empty := self._form.contradictions.any()) or value > self._high:
            self._high = max(self._high, PATH.retest * value)
            y = self._form.contradictions if is_empty else self._signed_y()
            ordinary = np.sqrt(self._size * self._form.index_units[: self.oracle.n, None])
            seed = [self.context.seed, 8, self.iterations]
            if (proof := infeasibility_proof(certifier, y, ordinary, seed)) is not None:
                self._proof = proof
                return Status.INFEASIBLE
        if self.ray is not None:
            if infeasibility <= certifier.tol and certifier.primal(self.candidate()[0]).error <= certifier.tol:
                return Status.UNBOUNDED
        elif objective < min(self._low, value):
            self._low = PATH.retest * objective
            self._adopt_ray(self._exact_factor())
        return None

    def _adopt_ray(self, guess: Array) -> None:
        if (ray := ray_near(self.oracle, guess)) is not None:
            self.ray, self._cost, self._has_ended = ray, 0.0, False
            self.start(None, None)

    def _exact_factor(self) -> Array:
        return next(self._form.factors(self._point.F, (0.0,)))

    def _signed_y(self) -> Array:
        self.oracle.data.project_signs(y := self._point.y[: self.oracle.m].copy())
        return y

    def candidate(self) -> tuple[Array, Array]:
        """X has full rank inside the cone. Drop as many small eigenvalues as the tolerance allows."""
        # Where b is 0, X = 0 is feasible, and a path that tends to it only comes near.
        form, (_, X, _, y, _) = self._form, self._point
        is_zero = self._has_ended and not form.b.any() and form.C @ X + form.softness @ y**2 / 2 >= 0
        certifier, factors = self.certifier, self._form.factors(self._point.F * (not is_zero), (0.0, *PATH.cutoffs))
        whole = certifier.estimate(factor := next(factors))
        for trimmed in factors if whole.error <= certifier.tol else ():
            primal = certifier.primal(trimmed)
            shift = abs(primal.objective - whole.objective) / certifier.allowance(whole.objective, primal.unit)
            if (
                max(primal.infeasibility, primal.scaled_infeasibility)
                <= max(PATH.trim_infeasibility * certifier.tol, whole.error)
                and primal.row_error <= certifier.tol
                and shift <= PATH.trim_shift
            ):
                factor = trimmed
                break
        if (cap := self.context.user_max_rank) and factor.shape[1] > cap:
            factor = aligned_copy(factor[:, :cap])
        self._rank = factor.shape[1]
        return factor, self._cost * self._signed_y() if self._proof is None else self._proof

    def refine(self, primal: Primal, dual: Dual | None) -> Status | None:
        self._unit, self._best = primal.unit, (UNKNOWN, self._point)
        self.tighten(PATH.after_failure)
        if dual is not None and dual.escape is not None:
            self._adopt_ray(dual.escape)
        if not self._has_ended:
            return None
        converged = self._patience.error <= self.certifier.tol
        return Status.RANK_LIMIT if converged and self._rank == self.context.user_max_rank else Status.STALLED

    def state(self) -> State:
        F, _, Z, y, kappa = self._point
        numbers = {"cost": self._cost, "kappa": kappa, "unit": self._unit, "shift": self._schur.shift}
        numbers |= {"long": self._schur.is_long} | self._patience.saved()
        blocks = {"F": F, "Z": Z, "between": y[self.oracle.m :], "cliques": self._form.cliques.indices}
        blocks |= {} if self.ray is None else {"ray": self.ray}
        return State(numbers, blocks, {"y": y[: self.oracle.m]}, format_version=4)

    @staticmethod
    def point_of(state: State) -> tuple[Array | None, Array]:
        return state.blocks.get("factor"), state.vectors["y"]

    def _migrated(self, state: State) -> State:
        """Formats 1 to 3 hold X itself, and know no cliques."""
        form, (X, Z), now = self._form, (state.blocks["X"], state.blocks["Z"]), self.state()
        if len(form.b) == form.m and len(X) == form.length:
            with contextlib.suppress(np.linalg.LinAlgError):
                blocks = now.blocks | {"F": form.map(np.linalg.cholesky, X), "Z": Z}
                return State(now.numbers | {"kappa": float(X @ Z) / form.order}, blocks, state.vectors)
        return state

    def restore(self, state: State) -> None:
        """The path starts anew only if the saved blocks are not those into which the problem is split now."""
        form = self._form
        self.ray, self._cost = state.blocks.get("ray"), min(self._cost, state.numbers["cost"])
        self.start(None, None)
        state = self._migrated(state) if "X" in state.blocks else state
        numbers, blocks = state.numbers, state.blocks
        if "F" not in blocks or not np.array_equal(blocks["cliques"], form.cliques.indices):
            return
        y = np.append(state.vectors["y"], blocks["between"])
        y[form.dropped] = 0
        self._point = PathPoint(blocks["F"], form.squares(blocks["F"]), blocks["Z"], y, numbers["kappa"])
        self._unit, self._best = numbers["unit"], (UNKNOWN, self._point)
        self._patience.restore(numbers)
        if not numbers["long"] or self._lengthen():
            self._schur.shift = numbers["shift"]
