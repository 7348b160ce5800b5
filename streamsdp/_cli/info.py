"""streamsdp info"""

import argparse
import contextlib
import math
import sys
from typing import TYPE_CHECKING, Any

from streamsdp._cli.options import add_input, add_json, is_ours, open_input
from streamsdp._cli.report import show

if TYPE_CHECKING:
    from streamsdp._problem import Problem
    from streamsdp._solver.plan import Forecast

HELP = "describe a problem, a result or a checkpoint, and forecast the memory of a solve"
EXAMPLES = ("info graph.zarr", "info result.zarr --json", "info copied.h5 --check")


def configure(parser: argparse.ArgumentParser) -> None:
    add_input(parser, "a store, a result, a checkpoint, or any readable file")
    parser.add_argument("--check", action="store_true", help="also read every chunk and test its checksum")
    add_json(parser)


def _forecast(problem: "Problem", memory: str | None, scratch: str | None) -> "Forecast":
    """Where the header leaves the method open, set up as a solve does, within `memory`, and see what it chooses."""
    from streamsdp._errors import InputError, MemoryBudgetError
    from streamsdp._limits import Clock
    from streamsdp._resources import Budget
    from streamsdp._solver.handover import Succession
    from streamsdp._solver.plan import forecast, likely
    from streamsdp._solver.settings import Settings
    from streamsdp._solver.setup import make_group, set_up
    from streamsdp._store.mapped import is_memory

    settings, room = Settings(memory=memory, scratch=scratch), 0.0
    method = next(likely(problem, settings, 1))
    if problem._container and not problem._container.is_remote:  # That would fetch all of it.
        with contextlib.suppress(InputError, MemoryBudgetError):  # A problem that solve refuses is still described.
            problem._container.admit(Budget.of(memory), scratch)
            with set_up(problem, settings, make_group(None), Clock()) as setup:
                method = Succession(setup).first(is_warm=False)
                room = method.room(setup.context(method))
    return forecast(problem, method, room, has_disk=not is_memory(scratch))


def describe_problem(
    problem: "Problem", memory: str | None = None, scratch: str | None = None, imported: bool = False
) -> dict[str, Any]:
    """With `imported`, the problem has just been read from a file, as a solve of that file would have to do."""
    from streamsdp._problem import ANCESTORS
    from streamsdp._resources import LEEWAY_BYTES, RUNTIME_BYTES, Budget, format_size

    container = problem._container
    assert container
    if not imported:
        Budget.most_required = 0
    container.admit(Budget.of(sys.maxsize), scratch)
    reading = math.ceil(Budget.most_required + LEEWAY_BYTES)
    left_behind = Budget.of(None).reserved - RUNTIME_BYTES + LEEWAY_BYTES if imported else 0
    need = _forecast(problem._real_form(), memory, scratch)
    minimum, typical = (max(size + left_behind, reading) for size in (need.minimum, need.typical))
    notes = container.attributes.get("notes", {})
    return {
        "kind": "problem",
        "format_version": container.format_version,
        **problem._describe(),
        "cost_entries": len(container["cost/columns"]),
        "constraint_entries": len(container["constraints/rows"]),
        "lowrank_terms": sum(len(container[name]) for name in ["lowrank/owners", *container.names("cost/weights_")]),
        "stored_bytes": container.stored_bytes,
        "fingerprint": problem.fingerprint,
        "notes": {key: value for key, value in notes.items() if key not in ("model", ANCESTORS)},
        "method": need.method,
        "memory_minimum_bytes": minimum,
        "memory_forecast_bytes": typical,
        "memory": f"{format_size(typical)} at rank {need.rank}; at least {format_size(minimum)}",
    }


def show_description(arguments: argparse.Namespace, figures: dict[str, Any]) -> None:
    show(arguments, figures, hidden=("memory_minimum_bytes", "memory_forecast_bytes"))


def run(arguments: argparse.Namespace) -> int:
    from streamsdp._resources import Budget
    from streamsdp._store.container import open_container

    container = open_container(arguments.input) if is_ours(arguments) else None
    if container and arguments.check:
        container.admit(Budget.of(arguments.memory), arguments.scratch)
        container.verify()
    if container is None or container.kind == "problem":
        Budget.most_required = 0
        figures = describe_problem(open_input(arguments), scratch=arguments.scratch, imported=container is None)
    else:
        figures = {"kind": container.kind, "format_version": container.format_version}
        attributes = container.attributes
        if container.kind == "result":
            figures |= {key: value for key, value in attributes.items() if key not in ("answer", "blocks", "ancestors")}
            figures |= attributes["answer"]["values"]
        else:
            figures |= {key: attributes["numbers"][key] for key in ("method", "iterations", "passes")}
            figures["fingerprint"] = attributes["fingerprint"]
    show_description(arguments, figures)
    return 0
