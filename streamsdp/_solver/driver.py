"""The one driver, which is Algorithm 2 of the paper: `_iterate`. The rest is how a solve begins and ends."""

import contextlib
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from streamsdp._certificate.trivial import trivial_bound
from streamsdp._linalg.operator import BREAKDOWNS, NOT_A_BREAKDOWN, Stop
from streamsdp._methods.method import State, Status
from streamsdp._methods.schedule import NEAR, stage_named
from streamsdp._methods.shared.patience import UNKNOWN
from streamsdp._progress import log
from streamsdp._runtime.session import INTERRUPTED
from streamsdp._solver.checker import Checker
from streamsdp._solver.checkpoint import Checkpoint
from streamsdp._solver.handover import Succession
from streamsdp._solver.incumbent import Incumbent, Iterate
from streamsdp._solver.monitor import Callback, Monitor
from streamsdp._solver.outcome import is_reportable, make_result
from streamsdp._solver.point import Point
from streamsdp._solver.result import Result
from streamsdp._solver.setup import Setup
from streamsdp._types import Array

#: The iteration ends so many passes before the time limit, so that a run out of time still has a bound to show.
_LAST_CHECK_PASSES = 500
#: The last check may take the first share of the limit, or the second if X must be recovered as well.
_CHECK_SHARE, _RECOVERY_SHARE = 0.1, 0.4
_SETTLED = (Status.INFEASIBLE, Status.UNBOUNDED)


class Driver:
    def __init__(
        self, setup: Setup, checkpoint: Checkpoint | None = None, callback: Callback | None = None, is_warm: bool = True
    ) -> None:
        self._setup, self._oracle, self._checkpoint = setup, setup.oracle, checkpoint
        self._clock, self._monitor = setup.oracle.session.clock, Monitor(setup.oracle, setup.problem.maximise, callback)
        self._succession = Succession(setup)
        self._method = setup.start(self._succession.first(is_warm or bool(checkpoint and checkpoint.saved)))
        #: The least error that the present method has reported.
        self._error = UNKNOWN
        self._checker, self._incumbent = Checker(setup, self._method), Incumbent(setup.certifier)
        #: The last point that was checked in full, if the method has not moved since.
        self._final: Iterate | None = None

    def _iterate(self) -> Status:
        """Advance y; form or recover X; stop once the certificate accepts the pair."""
        limit = 1 << 62 if self._setup.settings.max_iterations is None else self._setup.settings.max_iterations
        while self._method.iterations < limit:
            self._hold_back()
            self._final = None
            while self._hand_over(None):
                pass
            report = self._method.advance(limit - self._method.iterations)
            self._monitor.note_estimate(self._method.iterations, self._checker.rank(self._method), report)
            if report.infeasibility is not None and report.gap is not None:
                self._error = min(self._error, max(report.infeasibility, report.gap))
            ending = report.verdict
            if report.ready and not ending and self._checker.pays(self._method, first=not self._incumbent.best):
                ending = self._check()
            if ending and not self._hand_over(ending):
                return ending
            if self._monitor.wants_stop():
                return Status.INTERRUPTED
            if self._checkpoint and self._checkpoint.is_due():
                self._save()
        return Status.ITERATION_LIMIT

    def _hold_back(self) -> None:
        seconds = 0.1 + _LAST_CHECK_PASSES * self._clock.seconds / (self._oracle.session.passes + 1)
        columns = 0 if self._method.spans_solution else self._checker.rank(self._method)
        recovers = self._checker.recovers
        self._clock.hold_back(seconds * (1 + recovers * columns / 8), _RECOVERY_SHARE if recovers else _CHECK_SHARE)

    def _check(self) -> Status | None:
        iterate = self._checker.check(self._method, last=False)
        if self._incumbent.error(iterate) <= self._setup.settings.tol:
            self._final = iterate
            return Status.OPTIMAL
        self._monitor.note_check(self._method.iterations, iterate)
        outcome = (iterate.primal, iterate.dual, self._incumbent.is_beaten_by(iterate))
        self._keep(iterate)
        del iterate  # Its factor must not outlive a growth of the rank.
        self._final = self._incumbent.best if self._checker.recovers else None
        return self._checker.report_failure(self._method, *outcome)

    def _keep(self, iterate: Iterate) -> None:
        self._incumbent.note_bound(iterate)
        if self._checker.recovers or self._setup.plan(type(self._method)).keeps_best:
            self._incumbent.offer(iterate)

    def _hand_over(self, verdict: Status | None) -> bool:
        """Let another method go on, if one is due."""
        if (due := self._succession.due(self._method, verdict, self._error)) is None:
            return False
        successor = stage_named(due.target)
        if successor.name == self._method.name:
            (method := self._setup.start(successor)).inherit(self._method)
        else:
            log.info("%s is slow on this problem: going on with %s", self._method.name, successor.name)
            if verdict or self._error <= NEAR:
                with contextlib.suppress(*BREAKDOWNS):
                    self._keep(self._checker.check(self._method, last=True))
            point = (None, None) if self._error > due.afresh_above else self._finite_point()
            (method := self._setup.start(successor)).take_over(self._method.iterations, *point)
            self._error = UNKNOWN
        self._method = method
        return True

    def begin(self, warm_start: Point | None) -> None:
        """Resume from the checkpoint if there is one; else start, warm or cold."""
        if self._checkpoint and self._checkpoint.saved:
            return self._restore(self._checkpoint.load(self._oracle))
        with self._oracle.session.group.together():
            factor = warm_start.block("factor") if warm_start else self._setup.problem._start
        self._method.start(factor, warm_start.y(self._oracle) if warm_start else None)

    def run(self) -> Result:
        oracle, monitor = self._oracle, self._monitor
        log.info(
            "solving by %s: n = %d, m = %d, %d threads",
            self._method.name,
            oracle.n,
            oracle.m,
            oracle.session.blocks.team.size,
        )
        try:
            ending = self._attempt(self._iterate)
        except BaseException:
            if oracle.session.group.size == 1:  # Other processes may be anywhere, and saving takes them all.
                self._save()
            raise
        assert ending
        self._save()
        monitor.raise_failure()
        ending, iterate = self._conclude(ending)
        last_y = iterate.y
        if ending not in _SETTLED and self._incumbent.error(iterate) > self._setup.settings.tol:
            iterate = self._with_best_bound(iterate)
        monitor.note_check((method := self._method).iterations, iterate)
        monitor.raise_failure()
        warning = self._checkpoint.warning if self._checkpoint else None
        result = make_result(self._setup, ending, iterate, method, monitor, warning)
        return result if last_y is iterate.y else replace(result, _last_y=last_y)

    def _attempt(self, work: Callable[[], Status | None]) -> Status | None:
        """Do work that the clock, a signal or a numerical breakdown may end."""
        try:
            with self._oracle.session.stoppable():
                return work()
        except Stop as stop:
            return Status.INTERRUPTED if stop.reason == INTERRUPTED else Status.TIME_LIMIT
        except KeyboardInterrupt:
            if self._oracle.session.group.size > 1:  # The other processes are somewhere else, and cannot be told.
                raise
            return Status.INTERRUPTED
        except BREAKDOWNS as error:
            if NOT_A_BREAKDOWN in getattr(error, "__notes__", ()):
                raise
            log.info("the arithmetic broke down: %s", error)
            return Status.STALLED

    def _check_last(self) -> None:
        self._clock.hold_back(0.0)
        self._incumbent.note_bound(iterate := self._checker.check(self._method, last=True))
        self._final = self._incumbent.merged_with(iterate)

    def _finite_point(self) -> tuple[Array, Array]:
        """The method's factor and y, with zeros for what a breakdown has spoilt."""
        factor, y = np.zeros((self._oracle.n, 1)), None
        with contextlib.suppress(*BREAKDOWNS):
            found, multipliers = self._method.candidate()
            factor = found if found is not None and math.isfinite(np.vdot(found, found)) else factor
            y = multipliers if math.isfinite(self._oracle.data.vectors.dot(multipliers, multipliers)) else y
        return factor, self._oracle.data.vectors.new() if y is None else y

    def _conclude(self, ending: Status) -> tuple[Status, Iterate]:
        """The best point there is, with figures that belong to it."""
        settled = ending in _SETTLED
        if self._final is None and ending != Status.INTERRUPTED and not settled:
            ending = Status.INTERRUPTED if self._attempt(self._check_last) == Status.INTERRUPTED else ending
        if self._final is not None and self._final.primal.error < math.inf and not settled:
            return ending, self._final
        factor, y = self._finite_point()
        iterate = Iterate(factor, y, self._setup.certifier.primal(factor), None)
        return ending, iterate if settled else self._incumbent.merged_with(iterate)

    def _with_best_bound(self, iterate: Iterate) -> Iterate:
        """Of its own bound, the best earlier one, Gershgorin's, and that of y = 0: the highest, with its y."""
        oracle, certifier = self._oracle, self._setup.certifier
        own = iterate.dual if iterate.dual and is_reportable(self._setup, iterate.dual, self._method) else None
        bounds = [each for each in (own and (iterate.y, own), self._incumbent.bound, trivial_bound(oracle)) if each]
        aim = oracle.offset - certifier.allowance(oracle.offset)

        def try_zero() -> None:
            """C may be positive semidefinite though its discs do not show it."""
            if (y := oracle.data.vectors.spare()) is not None:
                dual = certifier.dual(y, iterate.factor, iterate.primal, [self._setup.settings.seed, 7], aim=aim)
                bounds.extend([(y, dual)] if dual and dual.assumed_trace is None else [])

        if all(dual.bound < aim for _, dual in bounds) and (
            not oracle.facts.stored or oracle.stored.cost.diagonal.min() >= 0
        ):
            self._attempt(try_zero)
        y, dual = max(bounds, key=lambda each: each[1].bound, default=(iterate.y, None))
        return replace(iterate, y=y, dual=dual)

    def _save(self) -> None:
        if self._checkpoint:
            method, state = self._method, self._method.state()
            numbers = {"method": method.name, "iterations": method.iterations, "caution": method.tolerance_share}
            numbers |= {"state": state.numbers, "passes": self._oracle.session.passes, "monitor": self._monitor.state()}
            numbers |= {"spent": sorted(self._succession.spent), "error": self._error}
            self._checkpoint.save(replace(state, numbers=numbers | self._checker.state()))

    def _restore(self, saved: State) -> None:
        numbers = saved.numbers
        self._method = self._succession.resume(self._method, numbers, replace(saved, numbers=numbers["state"]))
        self._oracle.session.passes += numbers["passes"]
        self._error = numbers.get("error", UNKNOWN)
        self._checker.restore(numbers)
        self._monitor.restore(numbers["monitor"])
        log.info("resumed from the checkpoint at iteration %d", self._method.iterations)
