"""Progress on standard error: one line redrawn in place on a terminal, timestamped lines anywhere else."""

import contextlib
import logging
import math
import os
import sys
import time
from collections.abc import Iterator
from typing import TextIO

from streamsdp._errors import OutputError
from streamsdp._progress import log

_CLEAR_LINE = "\r\x1b[K"


def _text(record: logging.LogRecord) -> str:
    """The message, with control characters from users' files made harmless."""
    message = "".join(letter if letter.isprintable() else "?" for letter in record.getMessage())
    return f"warning: {message}" if record.levelno >= logging.WARNING else message


class _Terminal(logging.Handler):
    def __init__(self, stream: TextIO) -> None:
        super().__init__()
        self._stream = stream

    def emit(self, record: logging.LogRecord) -> None:
        with contextlib.suppress(OSError):
            if getattr(record, "transient", False):
                width = os.get_terminal_size(self._stream.fileno()).columns or 80
                self._stream.write(_CLEAR_LINE + _text(record)[: width - 1])
            else:
                self._stream.write(f"{_CLEAR_LINE}{_text(record)}\n")
            self._stream.flush()


class _Lines(logging.Handler):
    """Passing lines are thinned out: at first one a second, and in the end one a minute."""

    def __init__(self, stream: TextIO) -> None:
        super().__init__()
        self._stream, self._start, self._due = stream, time.time(), -math.inf

    def emit(self, record: logging.LogRecord) -> None:
        if getattr(record, "transient", False):
            if record.created < self._due:
                return
            self._due = record.created + min(max(1.0, (record.created - self._start) / 10), 60.0)
        stamp = time.strftime("%Y-%m-%d %H:%M:%S", time.localtime(record.created))
        with contextlib.suppress(OSError):  # A full log must not end the solve.
            print(stamp, _text(record), file=self._stream, flush=True)


def clear_line() -> None:
    """Take the live line off the terminal, before other output."""
    if any(isinstance(handler, _Terminal) for handler in log.handlers):
        print(_CLEAR_LINE, end="", file=sys.stderr, flush=True)


@contextlib.contextmanager
def showing_progress(on_stderr: bool, path: str | None) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        handlers: list[logging.Handler] = []
        if on_stderr:
            live = sys.stderr.isatty() and os.environ.get("TERM") != "dumb"
            handlers.append(_Terminal(sys.stderr) if live else _Lines(sys.stderr))
        if path is not None:
            try:
                file = open(path, "a", encoding="utf-8")  # noqa: SIM115
            except OSError as error:
                raise OutputError(f"{path}: cannot be written: {error.strerror}. Choose another --log.") from error
            stack.callback(_close_quietly, file)
            handlers.append(_Lines(file))
        stack.callback(log.setLevel, log.level)
        log.setLevel(logging.INFO if handlers else logging.WARNING)
        for handler in handlers:
            log.addHandler(handler)
            stack.callback(log.removeHandler, handler)
        stack.callback(clear_line)
        yield


def _close_quietly(file: TextIO) -> None:
    with contextlib.suppress(OSError):
        file.close()
