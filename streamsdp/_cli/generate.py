"""streamsdp generate"""

import argparse

from streamsdp._cli.info import describe_problem, show_description
from streamsdp._cli.options import add_json, add_overwrite, add_space, count, picked
from streamsdp._errors import InputError

HELP = "write a test problem of any size"
EXAMPLES = (
    "generate smallworld graph.zarr --n 1000000",
    "generate completion matrix.h5 --scale 100",
    "generate phase-retrieval image.zarr --size 256",
)
#: By kind: the option that gives the size, and the other options that apply.
_KINDS = {"smallworld": ("n", "degree"), "completion": ("scale",), "phase-retrieval": ("size", "masks")}


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("kind", choices=_KINDS)
    parser.add_argument("store", metavar="STORE", help="ends in .zarr or .h5")
    parser.add_argument("--n", type=count, help="smallworld: the number of vertices")
    parser.add_argument("--degree", type=count, help="smallworld: the mean degree (default: 10)")
    parser.add_argument("--scale", type=count, metavar="C", help="completion: a 75C x 50C matrix of rank 5")
    parser.add_argument("--size", type=count, help="phase-retrieval: the side of the image")
    parser.add_argument("--masks", type=count, help="phase-retrieval: the number of masks (default: 12)")
    parser.add_argument("--seed", type=count, default=0, metavar="N")
    add_space(parser)
    add_overwrite(parser)
    add_json(parser)


def run(arguments: argparse.Namespace) -> int:
    import streamsdp

    own = _KINDS[arguments.kind]
    options = picked(arguments, *(name for names in _KINDS.values() for name in names))
    if own[0] not in options or not set(options) <= set(own):
        optional = "".join(f", and if you like --{name}" for name in own[1:])
        raise InputError(f"generate {arguments.kind}: give --{own[0]}{optional}; no other size applies.")
    generate = getattr(streamsdp, f"generate_{arguments.kind.replace('-', '_')}")
    size = options.pop(own[0])
    problem = generate(size, **options, **picked(arguments, "seed", "store", "overwrite", "memory", "scratch"))
    show_description(arguments, describe_problem(problem))
    return 0
