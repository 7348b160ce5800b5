"""The record of a solve: one entry feeds the history, the log and the callback."""

import dataclasses
import logging
import math
from collections.abc import Callable
from typing import Any

from streamsdp._certificate.inequality import relative_gap
from streamsdp._methods.method import Report
from streamsdp._operators.oracle import Oracle
from streamsdp._progress import log, status
from streamsdp._solver.incumbent import Iterate
from streamsdp._solver.result import Progress

Callback = Callable[[Progress], object]

_MAX_RECORDS = 1000
_LOG_SECONDS = 0.1


def _line(entry: Progress) -> str:
    """Only the figures of this very moment."""
    figures = {"objective": ".8g", "gap": ".1e", "infeasibility": ".1e"}
    shown = (f"{name} {value:{form}}" for name, form in figures.items() if (value := getattr(entry, name)) is not None)
    return "  ".join([f"iteration {entry.iteration}", *shown, f"rank {entry.rank}", f"{entry.seconds:.1f} s"])


class Monitor:
    def __init__(self, oracle: Oracle, maximise: bool, callback: Callback | None) -> None:
        self._oracle, self._sign, self._callback = oracle, -1.0 if maximise else 1.0, callback
        self._logged, self._earlier = -math.inf, 0.0
        self.history: list[Progress] = []
        self._stop = False
        #: What the callback raised. It is held back until the state is saved, which all processes do together.
        self._failure: Exception | None = None

    @property
    def seconds(self) -> float:
        """Since the start, earlier runs on the same checkpoint included."""
        return self._earlier + self._oracle.session.clock.seconds

    def wants_stop(self) -> bool:
        """Whether the callback of any process has asked to stop, or has failed."""
        return bool(self._oracle.session.group.agree(None, self._stop))

    def raise_failure(self) -> None:
        if self._failure is not None:
            raise self._failure

    def note_estimate(self, iteration: int, rank: int, report: Report) -> None:
        self._record(iteration, rank, report.objective, report.gap, report.infeasibility)

    def note_check(self, iteration: int, iterate: Iterate) -> None:
        primal, dual = iterate.primal, iterate.dual
        gap = relative_gap(primal.objective, dual.bound) if dual else None
        self._record(iteration, iterate.factor.shape[1], primal.objective, gap, primal.infeasibility, checked=True)

    def _record(self, iteration: int, rank: int, *figures: float | None, checked: bool = False) -> None:
        """Note the objective (to minimise), gap and infeasibility."""
        objective, gap, infeasibility = (
            value if value is not None and math.isfinite(value) else None for value in figures
        )
        objective = None if objective is None else self._sign * objective
        gap = gap if gap is not None and gap < 1 else None  # No gap reaches 1, so such an estimate says nothing.
        entry = Progress(iteration, self.seconds, self._oracle.session.passes, rank, objective, gap, infeasibility)
        if objective is not None:
            self.history.append(entry)
            if len(self.history) > _MAX_RECORDS:
                del self.history[1:-1:2]
        if log.isEnabledFor(logging.INFO) and (checked or entry.seconds >= self._logged + _LOG_SECONDS):
            self._logged = entry.seconds
            log.info("checked: %s", _line(entry)) if checked else status(_line(entry))
        if self._callback is not None and self._failure is None:
            try:
                self._stop |= bool(self._callback(entry))
            except Exception as error:
                self._stop, self._failure = True, error

    def state(self) -> dict[str, Any]:
        return {"seconds": self.seconds, "history": [dataclasses.astuple(entry) for entry in self.history]}

    def restore(self, state: dict[str, Any]) -> None:
        self._earlier = state["seconds"]
        self.history = [Progress(*entry) for entry in state["history"]]
