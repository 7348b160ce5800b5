"""SIGINT, SIGTERM and SIGUSR1: abandon the command, or, during a solve, ask it to stop and save."""

import contextlib
import signal
import threading
from collections.abc import Iterator
from types import FrameType

_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1)


class Signals:
    def __init__(self) -> None:
        self.event = threading.Event()
        #: Whether a signal only sets `event`. Otherwise it raises KeyboardInterrupt.
        self.deferred = False
        self._interrupts = 0

    def handle(self, number: int, frame: FrameType | None) -> None:
        # A scheduler follows SIGUSR1 with SIGTERM, which must not cut the checkpoint short. A person who
        # presses Ctrl-C a third time does not want to wait.
        self._interrupts += number == signal.SIGINT
        first = not self.event.is_set()
        self.event.set()
        if self._interrupts > 2 or (first and not self.deferred):
            raise KeyboardInterrupt


@contextlib.contextmanager
def catching_signals() -> Iterator[Signals]:
    signals = Signals()
    earlier = {number: signal.signal(number, signals.handle) for number in _SIGNALS}
    try:
        yield signals
    finally:
        for number, handler in earlier.items():
            # The work is done and saved; a late signal must not change the exit code.
            signal.signal(number, signal.SIG_IGN if signals.event.is_set() else handler)
