"""The --out of `solve` and `recover`, which is checked before the work and written after it."""

import argparse
import os

from streamsdp._cli.options import open_input, require_distinct
from streamsdp._cli.report import show_outcome
from streamsdp._errors import StoreError
from streamsdp._problem import Problem
from streamsdp._solver.result import RESULT_SUFFIXES, Result
from streamsdp._solver.setup import make_group
from streamsdp._store.container import open_container
from streamsdp._store.places import Place, located
from streamsdp._store.staging import check_writable
from streamsdp._store.writer import output_format


def _check_out(arguments: argparse.Namespace, checkpoint: str | None) -> bool:
    """Returns whether --out exists and may be the work of an earlier run on the same checkpoint."""
    output_format(arguments.out, RESULT_SUFFIXES)
    require_distinct(arguments.out, arguments.input, checkpoint, getattr(arguments, "result", None))
    resumed = bool(checkpoint and os.path.exists(checkpoint))
    resumed = resumed and (isinstance(located(arguments.out), Place) or os.path.exists(arguments.out))
    check_writable(arguments.out, arguments.overwrite or resumed, arguments.scratch)
    return resumed and not arguments.overwrite


def _is_result_of(path: str, problem: Problem) -> bool:
    try:
        return bool(open_container(path, "result").attributes["fingerprint"] == problem.fingerprint)
    except StoreError:
        return False


def prepare(arguments: argparse.Namespace, checkpoint: str | None = None, time_limit: float | None = None) -> Problem:
    """Open INPUT, and make sure that --out can be written."""
    group = make_group(arguments.comm)
    resumed = arguments.out and group.on_first(lambda: _check_out(arguments, checkpoint))
    with group.together():
        problem = open_input(arguments, time_limit)
        if resumed:  # A requeued job replaces its own earlier result, and nothing else.
            arguments.overwrite = _is_result_of(arguments.out, problem)
            check_writable(arguments.out, arguments.overwrite, arguments.scratch)
    return problem


def deliver(arguments: argparse.Namespace, result: Result) -> int:
    """Save first, since printing may block. If the disk is full, the figures of a long run are still shown."""
    try:
        if arguments.out:
            result.save(arguments.out, overwrite=arguments.overwrite, scratch=arguments.scratch)
    except Exception:
        show_outcome(arguments, result.summary())
        raise
    return show_outcome(arguments, result.summary())
