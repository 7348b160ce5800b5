"""Progress of long steps, sent through `logging` so that the library itself never prints."""

import logging
import time

from streamsdp._errors import TimeLimitError, worded
from streamsdp._limits import import_limits


def _reword(record: logging.LogRecord) -> bool:
    if (message := worded(record.getMessage())) != record.getMessage():
        record.msg, record.args = message, ()
    return True


log = logging.getLogger("streamsdp")
log.addHandler(logging.NullHandler())
log.addFilter(_reword)

_INTERVAL_SECONDS = 0.2
# A stage of a few batches, or one that is only just late, may finish: a rough result is worth more than none.
_SHORT_STAGE, _GRACE_SECONDS = 8, 1.0


class Meter:
    """Counts the work done in one stage, logs it a few times a second at most, and ends it at the time limit."""

    def __init__(self, stage: str, total: float | None = None, unit: str = "records") -> None:
        self._stage, self._total, self._unit = stage, total, unit
        self._done, self._batches = 0.0, 0
        self._due = time.monotonic() + _INTERVAL_SECONDS

    def advance(self, amount: float) -> None:
        self._done, self._batches = self._done + amount, self._batches + 1
        if self._batches > _SHORT_STAGE and import_limits.get()[0].expired(_GRACE_SECONDS):
            raise TimeLimitError(
                f"The time limit was reached while {self._stage}. Raise it, or import the data into a store first."
            )
        if time.monotonic() < self._due:
            return
        self._due = time.monotonic() + _INTERVAL_SECONDS
        share = f" ({min(self._done / self._total, 1):.0%})" if self._total else ""
        status(f"{self._stage}: {self._done:,.0f} {self._unit}{share}")


def status(text: str) -> None:
    """Log a line that the next one supersedes; a terminal display redraws it in place."""
    log.info("%s", text, extra={"transient": True})
