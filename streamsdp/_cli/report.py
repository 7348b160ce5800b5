"""What a command prints on standard output, and its exit code."""

import argparse
import json
from collections.abc import Iterable
from typing import Any

from streamsdp._cli.display import clear_line

REFUSED = 2
SHORT = 3
EXIT_CODES = {"optimal": 0, "infeasible": 4, "unbounded": 4, "interrupted": 75}

#: Figures for programs, which would only crowd a person's screen.
_FOR_PROGRAMS = (
    "fingerprint", "maximise", "conditional", "assumed_trace", "failure_probability", "first_label", "shape", "tol",
    "rounding_margin",
)  # fmt: skip
#: Values of the objective, which are compared with each other to many digits.
_VALUES = ("objective", "bound", "cut_weight", "energy", "stable_set_weight", "rounded_cost", "estimate_cost", "cost")
#: Few answers can be proven optimal, and "False" would read as if a better one were known.
_GOES_WITHOUT_SAYING = ("proven_optimal", False)


def _lines(figures: dict[str, Any], hidden: Iterable[str]) -> Iterable[tuple[str, str]]:
    for key, value in figures.items():
        if isinstance(value, dict):
            yield from _lines(value, hidden)
        elif value is not None and key not in hidden and (key, value) != _GOES_WITHOUT_SAYING:
            digits = ".10g" if key in _VALUES else ".4g"
            yield key.replace("_", " "), format(value, digits) if isinstance(value, float) else str(value)


def show(arguments: argparse.Namespace, figures: dict[str, Any], hidden: Iterable[str] = ()) -> None:
    """One JSON object with --json, else a table."""
    if not arguments.speaks:
        return
    clear_line()
    if arguments.json:
        print(json.dumps(figures, allow_nan=False), flush=True)
        return
    lines = sorted(_lines(figures, hidden), key=lambda line: line[0] == "message")
    width = max(len(key) for key, _ in lines)
    print("\n".join(f"{key:{width}}  {value}" for key, value in lines), flush=True)


def show_outcome(arguments: argparse.Namespace, figures: dict[str, Any]) -> int:
    """Print the summary of a result, and return the exit code of its status."""
    show(arguments, figures, _FOR_PROGRAMS)
    return EXIT_CODES.get(figures["status"], SHORT)
