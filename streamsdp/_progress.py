"""Progress of long steps, sent through `logging` or shown as a bar. The library prints nothing unasked."""

import contextlib
import logging
import threading
import time
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any

from streamsdp._errors import StreamsdpError, TimeLimitError, worded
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


class _Bar:
    """One bar of tqdm, which shows whichever stage has last reported."""

    def __init__(self) -> None:
        try:
            from tqdm.auto import tqdm
        except ImportError:
            raise StreamsdpError("progress: needs tqdm. Run: pip install 'streamsdp[progress]'") from None
        self.tqdm, self._stage = tqdm(desc="starting", unit_scale=True, miniters=0), ""

    def show(self, stage: str, done: float, total: float | None, unit: str) -> None:
        bar = self.tqdm
        if stage != self._stage:
            self._stage, bar.total, bar.unit = stage, total, "B" if unit == "bytes" else f" {unit}"
            bar.unit_scale = unit != "passes"
            bar.set_description_str(stage, refresh=False)
            bar.reset(total)
        bar.update(min(done, total or done) - bar.n)


_bar: ContextVar[_Bar | None] = ContextVar("bar", default=None)


@contextlib.contextmanager
def showing_bar(progress: bool) -> Iterator[None]:
    if not progress:
        yield
        return
    earlier, bar = _bar.get(), _Bar()
    _bar.set(bar)
    try:
        yield
    finally:
        _bar.set(earlier)  # A notebook may end a `Builder` in another context, where a token would be refused.
        bar.tqdm.close()


@contextlib.contextmanager
def counting_passes(stage: str, passes: Callable[[], int]) -> Iterator[None]:
    """A thread looks at the count, so that no method has to report it. How many there will be is not known."""
    if (bar := _bar.get()) is None:
        yield
        return
    ended = threading.Event()

    def watch() -> None:
        bar.show(stage, 0, None, "passes")
        while not ended.wait(_INTERVAL_SECONDS):
            bar.show(stage, passes(), None, "passes")
        bar.show(stage, passes(), None, "passes")

    (thread := threading.Thread(target=watch, name="streamsdp-progress", daemon=True)).start()
    try:
        yield
    finally:
        ended.set()
        thread.join()


def with_figures(callback: Callable[[Any], object] | None) -> Callable[[Any], object] | None:
    """The callback of a solve, extended to put the latest figures beside the bar."""
    if (bar := _bar.get()) is None:
        return callback
    shown: dict[str, Any] = {}

    def note(entry: Any) -> object:
        shown.update({name: value for name in ("gap", "infeasibility", "rank") if (value := getattr(entry, name))})
        bar.tqdm.set_postfix(shown, refresh=False)
        return callback and callback(entry)

    return note


class Meter:
    """Counts the work done in one stage, logs it a few times a second at most, and ends it at the time limit."""

    def __init__(self, stage: str, total: float | None = None, unit: str = "records") -> None:
        self._stage, self._total, self._unit = stage, total, unit
        self._done, self._batches, self._bar = 0.0, 0, _bar.get()
        self._due = time.monotonic() + _INTERVAL_SECONDS

    def advance(self, amount: float) -> None:
        self._done, self._batches = self._done + amount, self._batches + 1
        if self._batches > _SHORT_STAGE and import_limits.get()[0].expired(_GRACE_SECONDS):
            raise TimeLimitError(
                f"The time limit was reached while {self._stage}. Raise it, or import the data into a store first."
            )
        is_due = time.monotonic() >= self._due
        if self._bar and (is_due or (self._total and self._done >= self._total)):
            self._bar.show(self._stage, self._done, self._total, self._unit)
        if not is_due:
            return
        self._due = time.monotonic() + _INTERVAL_SECONDS
        share = f" ({min(self._done / self._total, 1):.0%})" if self._total else ""
        status(f"{self._stage}: {self._done:,.0f} {self._unit}{share}")


def status(text: str) -> None:
    """Log a line that the next one supersedes; a terminal display redraws it in place."""
    log.info("%s", text, extra={"transient": True})
