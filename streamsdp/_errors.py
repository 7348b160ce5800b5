"""The exceptions that streamsdp raises on purpose. Each message gives the place, the cause and a remedy.

Messages name an option by its flag. Unless the command line is the caller, `worded` turns that into the argument
of the same name. It is applied to every exception here, to the log, and to the message of a result.
"""

import contextlib
import math
import numbers
import re
from collections.abc import Iterator
from typing import Any

_PLAIN_FLAGS = (
    "bias-sweeps", "checkpoint", "max-rank", "processes", "rank", "scratch", "threads", "time-limit", "tol",
    "trace-bound", "warm-start", "weight", "weighting",
)  # fmt: skip
_SWITCHES = ("complement", "header", "independent", "no-header", "overwrite", "vertex-weights")
#: A value is a word after the flag, unless that word carries the sentence on.
_WORD = r"(?!(?:and|for|if|is|or|that|to|with)\b)[a-z][a-z0-9]*(?:[-|][a-z0-9]+)*"
_VALUES = dict.fromkeys(("duplicates", "encoding", "format", "method", "model", "separator"), _WORD) | {
    "columns": r"\w+(?:,\w+)+|\d+",
    "decimal": r"[.,]",
    "memory": r"[0-9.]+[kKMGT]?B",
}
# A flag stands as a word of its own, so one that is part of a path or of quoted text is left alone.
_FLAG = re.compile(rf"(?<![^\s(])--(?P<name>{'|'.join((*_PLAIN_FLAGS, *_SWITCHES, *_VALUES))})(?![\w/=-]|\.\w)")
_flags_wanted = False


@contextlib.contextmanager
def naming_flags() -> Iterator[None]:
    """For the command line. It holds for the whole process, since readers also warn from threads of their own."""
    global _flags_wanted
    earlier, _flags_wanted = _flags_wanted, True
    try:
        yield
    finally:
        _flags_wanted = earlier


def worded(message: str) -> str:
    """The message for its reader: in Python, `--max-rank` is max_rank, and `--format edges` is format="edges"."""
    if _flags_wanted:
        return message
    first, *rest = _FLAG.split(message)
    parts = [first]
    for name, after in zip(rest[::2], rest[1::2], strict=True):
        argument = name.replace("-", "_")
        if name in _VALUES and (value := re.match(rf" ({_VALUES[name]})", after)):
            choices = " or ".join(f'"{choice}"' for choice in value[1].split("|"))
            parts += [f"{argument}={choices}", after[value.end() :]]
        elif name in _SWITCHES:
            parts += [f"{argument.removeprefix('no_')}={not name.startswith('no-')}", after]
        else:
            parts += [f"`{argument}`", after]
    return "".join(parts)


class StreamsdpError(Exception):
    """The base class of every exception that streamsdp raises on purpose.

    Its message gives the place, the cause and a remedy. It is raised as such where an optional package is missing.
    """

    def __init__(self, *parts: object) -> None:
        super().__init__(*(worded(part) if isinstance(part, str) else part for part in parts))


class InputError(StreamsdpError, ValueError):
    """A file, array or option is malformed, ambiguous or out of range. This is also a `ValueError`."""


class StoreError(StreamsdpError):
    """A store, result or checkpoint is missing, damaged, unfinished, of the wrong kind, or from a newer version."""


class OutputError(StreamsdpError):
    """An output or scratch file cannot be written, or an output exists and `overwrite` is not set."""


class MemoryBudgetError(StreamsdpError):
    """The work cannot be done within the memory budget. The message gives a budget that would do."""


class TimeLimitError(StreamsdpError):
    """The `time_limit` of `read` or `noisy_completion` passed before the data had been read.

    `solve` does not raise it, but returns a result with the status "time_limit".
    """


def check_number(name: str, value: Any, low: float, *, integer: bool = False, closed: bool = False) -> None:
    """Refuse a value that is not a finite number above `low`, or at least `low` if `closed`. None passes."""
    if value is None:
        return
    right_kind = isinstance(value, numbers.Integral if integer else numbers.Real) and not isinstance(value, bool)
    if not (right_kind and math.isfinite(value) and (value >= low if closed or integer else value > low)):
        kind = "a whole number" if integer else "a finite number"
        raise InputError(
            f"{name}: {value!r} is not allowed. Give {kind} {'of at least' if closed or integer else 'above'} {low:g}."
        )
