"""Progress of long steps, sent through `logging` so that the library itself never prints."""

import logging
import time

log = logging.getLogger("streamsdp")
log.addHandler(logging.NullHandler())

_INTERVAL_SECONDS = 0.2


class Meter:
    """Counts the work done in one stage, and logs it a few times a second at most."""

    def __init__(self, stage: str, total: float | None = None, unit: str = "records") -> None:
        self._stage, self._total, self._unit = stage, total, unit
        self._done = 0.0
        self._due = time.monotonic() + _INTERVAL_SECONDS

    def advance(self, amount: float) -> None:
        self._done += amount
        if time.monotonic() < self._due:
            return
        self._due = time.monotonic() + _INTERVAL_SECONDS
        share = f" ({min(self._done / self._total, 1):.0%})" if self._total else ""
        status(f"{self._stage}: {self._done:,.0f} {self._unit}{share}")


def status(text: str) -> None:
    """Log a line that the next one supersedes; a terminal display redraws it in place."""
    log.info("%s", text, extra={"transient": True})
