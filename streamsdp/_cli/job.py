"""What `solve` and `recover` do around their work: the clock, the signals, the input and the output."""

import argparse
import dataclasses
from collections.abc import Callable
from typing import Any

from streamsdp._cli.options import is_ours, picked
from streamsdp._cli.report import show_outcome
from streamsdp._errors import TimeLimitError
from streamsdp._limits import Clock


def run_job(arguments: argparse.Namespace, work: Callable[[Any, Any, dict[str, Any]], Any], *names: str) -> int:
    """`work` gets the module of the public functions, the problem, and the options: the settings and these `names`."""
    clock = Clock(arguments.time_limit)
    # An import is abandoned on a signal. A solve gets to save its state, however early the signal comes.
    arguments.signals.deferred = True
    import streamsdp._api as api
    from streamsdp._cli.outputs import deliver, prepare
    from streamsdp._solver.settings import Settings

    options = picked(arguments, *(field.name for field in dataclasses.fields(Settings)))
    Settings(**options)  # Refuses a bad option before a long import, not after it.
    arguments.signals.deferred = arguments.mpi or arguments.signals.event.is_set() or is_ours(arguments)
    try:
        problem = prepare(arguments, arguments.checkpoint, clock.remaining)
    except TimeLimitError as error:
        figures = dict.fromkeys(("objective", "bound", "gap", "infeasibility", "rank", "n", "m", "method"))
        run = {"iterations": 0, "passes": 0, "seconds": clock.seconds, "message": str(error)}
        return show_outcome(arguments, {"status": "time_limit", **figures, **run})
    arguments.signals.deferred = True
    options |= picked(arguments, *names, "checkpoint", "comm") | {"time_limit": clock.remaining}
    return deliver(arguments, work(api, problem, options | {"interrupt": arguments.signals.event}))
