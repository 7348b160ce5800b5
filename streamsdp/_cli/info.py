"""streamsdp info"""

import argparse
from typing import TYPE_CHECKING, Any

from streamsdp._cli.options import add_input, add_json, is_ours, open_input
from streamsdp._cli.report import show

if TYPE_CHECKING:
    from streamsdp._problem.problem import Problem

HELP = "describe a problem, a result or a checkpoint, and forecast the memory of a solve"
EXAMPLES = ("info graph.zarr", "info result.zarr --json", "info copied.h5 --check")


def configure(parser: argparse.ArgumentParser) -> None:
    add_input(parser, "a store, a result, a checkpoint, or any readable file")
    parser.add_argument("--check", action="store_true", help="also read every chunk and test its checksum")
    add_json(parser)


def describe_problem(problem: "Problem") -> dict[str, Any]:
    from streamsdp._resources import format_size
    from streamsdp._solver.plan import forecast

    container, need = problem._container, forecast(problem)
    assert container
    return {
        "kind": "problem",
        "format_version": container.format_version,
        **problem._describe(),
        "cost_entries": len(container["cost/columns"]),
        "constraint_entries": len(container["constraints/rows"]),
        "lowrank_terms": len(container["lowrank/owners"]),
        "stored_bytes": container.stored_bytes,
        "fingerprint": problem.fingerprint,
        "notes": {key: value for key, value in container.attributes.get("notes", {}).items() if key != "model"},
        "method": need.method,
        "memory_minimum_bytes": need.minimum,
        "memory_forecast_bytes": need.typical,
        "memory": f"{format_size(need.typical)} at rank {need.rank}; at least {format_size(need.minimum)}",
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
        figures = describe_problem(open_input(arguments))
    else:
        figures = {"kind": container.kind, "format_version": container.format_version}
        attributes = container.attributes
        if container.kind == "result":
            figures |= {key: value for key, value in attributes.items() if key not in ("answer", "blocks")}
            figures |= attributes["answer"]["values"]
        else:
            figures |= {key: attributes["numbers"][key] for key in ("method", "iterations", "passes")}
            figures["fingerprint"] = attributes["fingerprint"]
    show_description(arguments, figures)
    return 0
