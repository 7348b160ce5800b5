"""The one driver: a method advances y, a primal point is formed or recovered, and the certificate judges."""

import math
import time

import numpy as np

from streamsdp._certificate import relative_gap
from streamsdp._dual.method import Context, State, Status
from streamsdp._errors import InputError
from streamsdp._linalg.operator import Stop
from streamsdp._problem.session import INTERRUPTED, TIME_LIMIT
from streamsdp._progress import log, status
from streamsdp._recovery.recover import BRISK, THOROUGH, Recovery
from streamsdp._solver.checkpoint import Checkpoint
from streamsdp._solver.monitor import Monitor
from streamsdp._solver.outcome import Pair, make_result
from streamsdp._solver.plan import useful_rank
from streamsdp._solver.point import Point
from streamsdp._solver.relay import CLASSES, Relay, make_method
from streamsdp._solver.result import Result
from streamsdp._solver.setting_up import Bench

_STATUS_OF_STOP = {TIME_LIMIT: Status.TIME_LIMIT, INTERRUPTED: Status.INTERRUPTED}
#: Checks in a row that may fail to improve on the best before a run that recovers counts as stalled.
_PATIENCE = 6


class Driver:
    def __init__(self, bench: Bench, monitor: Monitor, checkpoint: Checkpoint | None, deadline: float) -> None:
        self._bench, self._monitor, self._checkpoint, self._deadline = bench, monitor, checkpoint, deadline
        self._oracle, self._certifier, self._settings = bench.oracle, bench.certifier, bench.settings
        settings, plan = bench.settings, bench.plan
        recovers = settings.recover is not None or not CLASSES[bench.method].has_factor
        rank = None if recovers else settings.rank
        capped = plan.max_rank < useful_rank(bench.problem.n, bench.problem.m)
        self._context = Context(
            bench.oracle, bench.certifier, settings.seed, rank, plan.max_rank, capped, plan.method_bytes
        )
        self._method = make_method(bench.method, self._context)
        self._relay = Relay(self._context) if settings.method == "auto" else None
        self._recovery: Recovery | None = None
        if recovers:
            kind = settings.recover or "minfeas"
            self._recovery = Recovery(
                bench.certifier, kind, settings.gamma, settings.rank, plan.max_rank, settings.seed
            )
        self._best: Pair | None = None
        self._checks = self._fruitless = 0
        self._checked_at = -1
        self._saved_at = self._began = time.monotonic()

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
        session = self._oracle.session
        log.info(
            "solving by %s: n = %d, m = %d, %d threads",
            self._method.name,
            self._oracle.n,
            self._oracle.m,
            session.team.size,
        )
        session.may_stop = True
        try:
            ending = self._iterate()
        except Stop as stop:
            ending = _STATUS_OF_STOP[stop.reason]
        except KeyboardInterrupt:
            if self._oracle.group.size > 1:  # The other processes are somewhere else, and cannot be told.
                raise
            ending = Status.INTERRUPTED
        self._save()
        ending, pair = self._conclude(ending)
        method = self._method
        self._record(pair)
        return make_result(
            self._bench,
            ending,
            pair,
            method=method.name,
            iterations=method.iterations,
            seconds=self._monitor.seconds,
            history=self._monitor.history,
            trusted_trace=method.searched_trace,
            ray=method.ray,
        )

    def _iterate(self) -> Status:
        limit = self._settings.max_iterations
        while limit is None or self._method.iterations < limit:
            self._keep_time_for_last_check()
            report = self._method.advance(1 << 62 if limit is None else limit - self._method.iterations)
            figures = (report.objective, report.gap, report.infeasibility)
            self._monitor.record(self._method.iterations, self._oracle.passes, self._rank(), *figures)
            ending = report.verdict or (self._check() if report.ready and self._check_pays() else None)
            if self._relay and (successor := self._relay.successor(self._method, ending)):
                self._keep(self._examine(last=True))
                self._method, self._checked_at = successor, -1
            elif ending:
                return ending
            save_due = time.monotonic() - self._saved_at >= self._settings.checkpoint_every
            wish = self._oracle.group.agree(None, 2 if self._monitor.wants_stop else int(save_due))
            if wish == 2:
                return Status.INTERRUPTED
            if wish == 1:
                self._save()
        return Status.ITERATION_LIMIT

    def _check_pays(self) -> bool:
        """A recovery costs several dual steps for each column, so the early ones are left out, bar the first."""
        return self._method.has_factor or self._best is None or self._method.iterations >= 4 * self._rank()

    def _rank(self) -> int:
        return self._recovery.rank if self._recovery else self._method.rank

    def _keep_time_for_last_check(self) -> None:
        """End the iteration a little early, so that a run out of time still has a bound to show."""
        per_pass = (time.monotonic() - self._began) / (self._oracle.passes + 1)
        reserve = min(0.1 * (self._settings.time_limit or 0), 0.1 + 500 * per_pass)
        self._oracle.session.deadline = self._deadline - reserve

    def _examine(self, last: bool) -> Pair:
        """The method's present pair, checked. Unless it is the last, a check ends as soon as it fails."""
        status("checking the certificate")
        factor, y = self._method.candidate()
        if self._recovery:
            factor = self._recovery.factor(y, BRISK if factor is None else THOROUGH, factor)
        assert factor is not None
        primal = self._certifier.primal(factor)
        self._checks += 1
        seed = [self._settings.seed, 5, self._method.iterations, self._checks]
        dual = self._certifier.dual(y, primal, seed, persist=last or self._recovery is not None)
        self._checked_at = self._method.iterations if last or self._recovery else -1
        return Pair(factor, y, primal, dual)

    def _error(self, pair: Pair | None) -> float:
        return self._certifier.error(pair.primal, pair.dual) if pair else math.inf

    def _check(self) -> Status | None:
        pair = self._examine(last=False)
        if self._error(pair) <= self._settings.tol:
            self._best = pair
            return Status.OPTIMAL
        self._record(pair)
        self._fruitless = 0 if self._error(pair) < 0.9 * self._error(self._best) else self._fruitless + 1
        if self._recovery or self._bench.plan.keeps_best:
            self._keep(pair)
        if (
            self._recovery
            and self._fruitless >= _PATIENCE
            and (self._method.has_factor or self._method.iterations > 1e4)
        ):
            return Status.STALLED
        primal, dual = pair.primal, pair.dual
        del pair  # Its factor must not outlive a growth of the rank.
        if self._recovery:  # A recovered X is only as good as the root of the error in y.
            self._method.caution /= 4
            if self._fruitless < 2:
                return None
        return self._method.learn(primal, dual)

    def _better(self, old: Pair | None, new: Pair) -> Pair:
        """The best of both: a bound without conditions holds whatever the factor, so the two may be mixed."""
        if old is None:
            return new
        mixes = [
            Pair(x.factor, y.y, x.primal, y.dual)
            for x in (new, old)
            for y in (new, old)
            if x is y or (y.dual and y.dual.assumed_trace is None)
        ]

        def merit(pair: Pair) -> tuple[float, float, float]:
            return self._error(pair), pair.primal.infeasibility, -pair.dual.bound if pair.dual else math.inf

        return min(mixes, key=merit)

    def _keep(self, pair: Pair) -> None:
        """Update the best pair. The method goes on to change its y, so that is copied, into the old best's room."""
        best = self._better(self._best, pair)
        if best.y is pair.y:
            y = np.empty_like(pair.y) if self._best is None else self._best.y
            y[:] = pair.y
            best = Pair(best.factor, y, best.primal, best.dual)
        self._best = best

    def _record(self, pair: Pair) -> None:
        gap = relative_gap(pair.primal.objective, pair.dual.bound) if pair.dual else None
        figures = (pair.primal.objective, gap, pair.primal.infeasibility)
        self._monitor.record(self._method.iterations, self._oracle.passes, pair.factor.shape[1], *figures, checked=True)

    def _conclude(self, ending: Status) -> tuple[Status, Pair]:
        """The best pair there is, with figures that belong to it."""
        session = self._oracle.session
        if self._best and (ending == Status.OPTIMAL or self._checked_at == self._method.iterations):
            return ending, self._best
        settled = ending in (Status.INFEASIBLE, Status.UNBOUNDED)
        if ending != Status.INTERRUPTED and not settled:
            session.deadline = self._deadline
            try:
                return ending, self._better(self._best, self._examine(last=True))
            except Stop as stop:
                ending = Status.INTERRUPTED if stop.reason == INTERRUPTED else ending
            except KeyboardInterrupt:
                ending = Status.INTERRUPTED
        session.may_stop = False
        factor, y = self._method.candidate()
        factor = np.zeros((self._oracle.n, 1)) if factor is None else factor
        pair = Pair(factor, y, self._certifier.primal(factor), None)
        return ending, pair if settled else self._better(self._best, pair)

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
            log.info("checkpoint saved at iteration %d", method.iterations)
        self._saved_at = time.monotonic()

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
