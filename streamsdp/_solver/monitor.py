"""The clock and the record of a solve: one entry feeds the history, the log and the callback."""

import dataclasses
import logging
import math
import time
from collections.abc import Callable
from typing import Any

from streamsdp._progress import log, status
from streamsdp._solver.result import Progress

Callback = Callable[[Progress], object]

_MAX_RECORDS = 1000
_LOG_SECONDS = 0.1


def _shown(value: float | None, form: str) -> str:
    return "-" if value is None else format(value, form)


class Monitor:
    def __init__(self, started: float, maximise: bool, callback: Callback | None) -> None:
        self._started, self._sign, self._callback = started, -1.0 if maximise else 1.0, callback
        self._logged = -math.inf
        self.history: list[Progress] = []
        #: Whether the callback has asked to stop.
        self.wants_stop = False

    @property
    def seconds(self) -> float:
        """Since the start, earlier runs on the same checkpoint included."""
        return time.monotonic() - self._started

    def record(self, iteration: int, passes: int, rank: int, *figures: float | None, checked: bool = False) -> None:
        """Note the objective (to minimise), gap and infeasibility."""
        objective, gap, infeasibility = (
            value if value is not None and math.isfinite(value) else None for value in figures
        )
        objective = None if objective is None else self._sign * objective
        entry = Progress(iteration, self.seconds, passes, rank, objective, gap, infeasibility)
        if objective is not None:
            self.history.append(entry)
            if len(self.history) > _MAX_RECORDS:
                del self.history[1:-1:2]
        if log.isEnabledFor(logging.INFO) and (checked or entry.seconds >= self._logged + _LOG_SECONDS):
            self._logged, last = entry.seconds, self.history[-1] if self.history else entry
            line = (
                f"iteration {iteration}  objective {_shown(last.objective, '.8g')}  gap {_shown(last.gap, '.1e')}  "
                f"infeasibility {_shown(last.infeasibility, '.1e')}  rank {rank}  {entry.seconds:.1f} s"
            )
            log.info("checked: %s", line) if checked else status(line)
        if self._callback is not None and self._callback(entry):
            self.wants_stop = True

    def state(self) -> dict[str, Any]:
        return {"seconds": self.seconds, "history": [dataclasses.astuple(entry) for entry in self.history]}

    def restore(self, state: dict[str, Any]) -> None:
        self._started -= state["seconds"]
        self.history = [Progress(*entry) for entry in state["history"]]
