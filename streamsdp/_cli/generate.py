"""streamsdp generate"""

import argparse

from streamsdp._cli.info import describe_problem, show_description
from streamsdp._cli.options import add_json, add_overwrite, add_space, add_store, count, picked
from streamsdp._errors import InputError
from streamsdp._models import MODELS
from streamsdp._models.model import Generator

HELP = "write a test problem of any size"
EXAMPLES = (
    "generate smallworld graph.zarr --n 1000000",
    "generate completion matrix.h5 --scale 100",
    "generate phase-retrieval image.zarr --size 256",
    "generate poses drive.zarr --n 100000",
)


def _generators() -> dict[str, Generator]:
    return {model.generator.kind: model.generator for model in MODELS.values() if model.generator}


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("kind", choices=_generators())
    add_store(parser)
    meanings: dict[str, list[str]] = {}
    for kind, _, options in _generators().values():
        for name, text in options.items():
            meanings.setdefault(name, []).append(f"{kind}: {text}")
    for name, texts in meanings.items():
        parser.add_argument(f"--{name}", type=count, help="; ".join(texts))
    parser.add_argument("--seed", type=count, default=0, metavar="N")
    add_space(parser)
    add_overwrite(parser)
    add_json(parser)


def run(arguments: argparse.Namespace) -> int:
    _, generate, (*own,) = _generators()[arguments.kind]
    options = picked(arguments, *(name for each in _generators().values() for name in each.options))
    if own[0] not in options or not set(options) <= set(own):
        optional = "".join(f", and if you like --{name}" for name in own[1:])
        raise InputError(f"generate {arguments.kind}: give --{own[0]}{optional}; no other size applies.")
    size = options.pop(own[0])
    problem = generate(
        size, **options, **picked(arguments, "seed", "store", "overwrite", "memory", "scratch", "compress")
    )
    show_description(arguments, describe_problem(problem, arguments.memory, arguments.scratch))
    return 0
