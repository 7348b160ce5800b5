"""The clock of a solve, and the limits on time and threads under which a problem is being made."""

import contextlib
import math
import time
from collections.abc import Iterator
from contextvars import ContextVar


class Clock:
    """Counts seconds from its making, and tells when a time limit has been reached."""

    def __init__(self, time_limit: float | None = None) -> None:
        self._started, self._limit = time.monotonic(), math.inf if time_limit is None else time_limit
        self._reserve = 0.0

    @property
    def seconds(self) -> float:
        return time.monotonic() - self._started

    @property
    def remaining(self) -> float | None:
        """What is left of the limit, in the form of a `time_limit` argument."""
        return None if self._limit == math.inf else max(0.0, self._limit - self.seconds)

    def expired(self, grace: float = 0.0) -> bool:
        return self.seconds >= self._limit - self._reserve + grace

    def hold_back(self, seconds: float, share: float = 0.0) -> None:
        """Expire so much earlier, but by no more than this share of the limit."""
        self._reserve = min(seconds, share * self._limit)


#: The clock and the thread count of the import that is under way. Every stage of it obeys them, however deep.
import_limits: ContextVar[tuple[Clock, int | None]] = ContextVar("import_limits", default=(Clock(), None))


@contextlib.contextmanager
def limited(time_limit: float | None, threads: int | None) -> Iterator[None]:
    token = import_limits.set((Clock(time_limit), threads))
    try:
        yield
    finally:
        import_limits.reset(token)
