"""The one driver: a method advances y, a primal point is formed or recovered, and the certificate judges."""

import contextlib
import math
from collections.abc import Callable

import numpy as np

from streamsdp._certificate.certifier import relative_gap
from streamsdp._dual.method import Context, State, Status
from streamsdp._errors import InputError
from streamsdp._linalg.operator import BREAKDOWNS, NOT_A_BREAKDOWN, Stop
from streamsdp._problem.session import INTERRUPTED, TIME_LIMIT
from streamsdp._progress import log, status
from streamsdp._recovery.recover import BRISK, THOROUGH, Recovery
from streamsdp._solver.checkpoint import Checkpoint
from streamsdp._solver.incumbent import Incumbent, Iterate
from streamsdp._solver.monitor import Callback, Monitor
from streamsdp._solver.outcome import make_result
from streamsdp._solver.plan import useful_rank
from streamsdp._solver.point import Point
from streamsdp._solver.relay import CLASSES, Relay, make_method
from streamsdp._solver.result import Result
from streamsdp._solver.setting_up import Bench

_STATUS_OF_STOP = {TIME_LIMIT: Status.TIME_LIMIT, INTERRUPTED: Status.INTERRUPTED}
#: Checks in a row that may fail to improve on the best before a run that recovers counts as stalled.
_PATIENCE = 6
#: The iteration ends so many passes before the time limit, so that a run out of time still has a bound to show.
_LAST_CHECK_PASSES = 500


class Driver:
    def __init__(self, bench: Bench, checkpoint: Checkpoint | None = None, callback: Callback | None = None) -> None:
        self._bench, self._checkpoint, self._clock = bench, checkpoint, bench.oracle.session.clock
        self._monitor = Monitor(self._clock, bench.problem.maximise, callback)
        self._oracle, self._certifier, self._settings = bench.oracle, bench.certifier, bench.settings
        settings, plan = bench.settings, bench.plan
        recovers = settings.recover is not None or not CLASSES[bench.method].has_factor
        rank = None if recovers else settings.rank
        capped = plan.max_rank < useful_rank(bench.problem.n, bench.problem.m)
        self._context = Context(
            bench.oracle,
            bench.certifier,
            settings.seed,
            rank,
            plan.max_rank,
            capped,
            plan.method_bytes,
            settings.max_rank,
        )
        self._method = make_method(bench.method, self._context)
        self._relay = Relay(self._context) if settings.method == "auto" else None
        self._recovery: Recovery | None = None
        if recovers:
            kind = settings.recover or "minfeas"
            self._recovery = Recovery(
                bench.certifier, kind, settings.gamma, settings.rank, plan.max_rank, settings.seed
            )
        self._incumbent = Incumbent(bench.certifier)
        #: The last point that was checked in full, if the method has not moved since.
        self._final: Iterate | None = None
        self._checks = self._fruitless = 0

    def begin(self, warm_start: Point | None) -> None:
        """Resume from the checkpoint if there is one; else start, warm or cold."""
        if self._checkpoint and self._checkpoint.saved:
            self._restore(self._checkpoint.load(self._oracle.share))
            return
        with self._oracle.group.together():
            factor = warm_start.block("factor") if warm_start else None
            y = warm_start.y(self._oracle.share) if warm_start else None
        self._method.start(factor, y)

    def run(self) -> Result:
        oracle = self._oracle
        log.info(
            "solving by %s: n = %d, m = %d, %d threads", self._method.name, oracle.n, oracle.m, oracle.blocks.team.size
        )
        try:
            ending = self._attempt(self._iterate)
        except BaseException:
            if oracle.group.size == 1:  # Other processes may be anywhere, and saving takes them all.
                self._save()
            raise
        assert ending
        self._save()
        if self._monitor.failure is None:
            ending, iterate = self._conclude(ending)
            self._record(iterate)
        if self._monitor.failure is not None:
            raise self._monitor.failure
        return make_result(
            self._bench,
            ending,
            iterate,
            method=self._method.name,
            iterations=self._method.iterations,
            seconds=self._monitor.seconds,
            history=self._monitor.history,
            trusted_trace=self._method.searched_trace,
            ray=self._method.ray,
            warning=self._checkpoint.warning if self._checkpoint else None,
        )

    def _attempt(self, work: Callable[[], Status | None]) -> Status | None:
        """Do work that the clock, a signal or a numerical breakdown may end."""
        try:
            with self._oracle.session.stoppable():
                return work()
        except Stop as stop:
            return _STATUS_OF_STOP[stop.reason]
        except KeyboardInterrupt:
            if self._oracle.group.size > 1:  # The other processes are somewhere else, and cannot be told.
                raise
            return Status.INTERRUPTED
        except BREAKDOWNS as error:
            if NOT_A_BREAKDOWN in getattr(error, "__notes__", ()):
                raise
            log.info("the arithmetic broke down: %s", error)
            return Status.STALLED

    def _iterate(self) -> Status:
        limit = self._settings.max_iterations
        while limit is None or self._method.iterations < limit:
            self._clock.hold_back(0.1 + _LAST_CHECK_PASSES * self._clock.seconds / (self._oracle.passes + 1))
            self._final = None
            report = self._method.advance(1 << 62 if limit is None else limit - self._method.iterations)
            figures = (report.objective, report.gap, report.infeasibility)
            self._monitor.record(self._method.iterations, self._oracle.passes, self._rank(), *figures)
            ending = report.verdict or (self._check() if report.ready and self._check_pays() else None)
            if self._relay and (successor := self._relay.successor(self._method, ending)):
                with contextlib.suppress(*BREAKDOWNS):
                    self._incumbent.offer(self._examine(last=True))
                self._method = successor
            elif ending:
                return ending
            if self._oracle.group.agree(None, self._monitor.wants_stop):
                return Status.INTERRUPTED
            if self._checkpoint and self._checkpoint.is_due():
                self._save()
        return Status.ITERATION_LIMIT

    def _check_pays(self) -> bool:
        """A recovery costs several dual steps for each column, so the early ones are left out, bar the first."""
        return self._method.has_factor or not self._incumbent.best or self._method.iterations >= 4 * self._rank()

    def _rank(self) -> int:
        return self._recovery.rank if self._recovery else self._method.rank

    def _examine(self, last: bool) -> Iterate:
        """The method's present point, checked. Unless it is the last, a check ends as soon as it fails."""
        status("checking the certificate")
        factor, y = self._method.candidate()
        if self._recovery:
            factor, last = self._recovery.factor(y, BRISK if factor is None else THOROUGH, factor), True
        assert factor is not None
        primal, dual = self._certifier.primal(factor), None
        self._checks += 1
        if last or primal.row_error <= self._settings.tol:
            seed = [self._settings.seed, 5, self._method.iterations, self._checks]
            dual = self._certifier.dual(y, factor, primal, seed, persist=last)
        return Iterate(factor, y, primal, dual)

    def _check(self) -> Status | None:
        iterate, incumbent = self._examine(last=False), self._incumbent
        if (error := incumbent.error(iterate)) <= self._settings.tol:
            self._final = iterate
            return Status.OPTIMAL
        self._record(iterate)
        self._fruitless = 0 if error < 0.9 * incumbent.error(incumbent.best) else self._fruitless + 1
        if self._recovery or self._bench.plan.keeps_best:
            incumbent.offer(iterate)
        primal, dual = iterate.primal, iterate.dual
        del iterate  # Its factor must not outlive a growth of the rank.
        if self._recovery:
            self._final = incumbent.best
            if self._fruitless >= _PATIENCE and (self._method.has_factor or self._method.iterations > 1e4):
                return Status.STALLED
            self._method.tighten(4)  # A recovered X is only as good as the root of the error in y.
            if self._fruitless < 2:
                return None
        return self._method.learn(primal, dual)

    def _record(self, iterate: Iterate) -> None:
        primal, dual, rank = iterate.primal, iterate.dual, iterate.factor.shape[1]
        figures = (primal.objective, relative_gap(primal.objective, dual.bound) if dual else None, primal.infeasibility)
        self._monitor.record(self._method.iterations, self._oracle.passes, rank, *figures, checked=True)

    def _check_last(self) -> None:
        self._clock.hold_back(0.0)
        self._final = self._incumbent.merged_with(self._examine(last=True))

    def _conclude(self, ending: Status) -> tuple[Status, Iterate]:
        """The best point there is, with figures that belong to it."""
        settled = ending in (Status.INFEASIBLE, Status.UNBOUNDED)
        if self._final is None and ending != Status.INTERRUPTED and not settled:
            ending = Status.INTERRUPTED if self._attempt(self._check_last) == Status.INTERRUPTED else ending
        if self._final is not None and self._final.primal.error < math.inf and not settled:
            return ending, self._final
        factor, y = np.zeros((self._oracle.n, 1)), np.zeros(len(self._oracle.share))
        with contextlib.suppress(*BREAKDOWNS):
            found, multipliers = self._method.candidate()
            factor = found if found is not None and math.isfinite(np.vdot(found, found)) else factor
            y = multipliers if math.isfinite(self._oracle.dot(multipliers, multipliers)) else y
        iterate = Iterate(factor, y, self._certifier.primal(factor), None)
        return ending, iterate if settled else self._incumbent.merged_with(iterate)

    def _save(self) -> None:
        if self._checkpoint:
            method, state = self._method, self._method.state()
            state.numbers = {
                "method": method.name,
                "state": state.numbers,
                "iterations": method.iterations,
                "caution": method.caution,
                "passes": self._oracle.passes,
                "checks": self._checks,
                "failure_probability": self._certifier.failure_probability,
                "recovery_rank": self._recovery and self._recovery.rank,
                "monitor": self._monitor.state(),
            }
            self._checkpoint.save(state)

    def _restore(self, saved: State) -> None:
        numbers, name = saved.numbers, saved.numbers["method"]
        if self._settings.method not in ("auto", name):
            raise InputError(
                f"checkpoint: was written by the method {name}, not {self._settings.method}. "
                "Run that method, or choose another checkpoint."
            )
        state = State(numbers["state"], saved.blocks, saved.vectors)
        if name == "interior" and self._relay and (successor := self._relay.successor(self._method, Status.STALLED)):
            self._method = successor
        if name == self._method.name:
            self._method.iterations, self._method.caution = numbers["iterations"], numbers["caution"]
            self._method.restore(state)
        else:  # `auto` chose otherwise then, as it does under MPI: go on from the same point.
            self._method.iterations = numbers["iterations"]
            self._method.start(*CLASSES[name].point_of(state))
        self._oracle.passes += numbers["passes"]
        self._checks, self._certifier.failure_probability = numbers["checks"], numbers["failure_probability"]
        if self._recovery and self._settings.rank is None:
            self._recovery.rank = min(numbers["recovery_rank"] or self._recovery.rank, self._recovery.max_rank)
        self._monitor.restore(numbers["monitor"])
        log.info("resumed from the checkpoint at iteration %d", self._method.iterations)
