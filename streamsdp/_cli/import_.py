"""streamsdp import"""

import argparse

from streamsdp._cli import options
from streamsdp._cli.info import describe_problem, show_description

HELP = "turn a file into a store, or copy a store between Zarr and HDF5"
EXAMPLES = (
    "import graph.txt graph.zarr",
    "import ratings.csv.gz ratings.h5 --model noisy-completion --memory 1GB",
    "import - problem.zarr --format sdpa",
)


def configure(parser: argparse.ArgumentParser) -> None:
    options.add_input(parser)
    parser.add_argument("store", metavar="STORE", help="ends in .zarr or .h5")
    parser.add_argument("--seed", type=options.count, metavar="N", help="for the search for a weight")
    options.add_threads(parser)
    options.add_overwrite(parser)
    options.add_json(parser)


def run(arguments: argparse.Namespace) -> int:
    from streamsdp._api import open as open_store
    from streamsdp._resources import Budget
    from streamsdp._store.container import open_container
    from streamsdp._store.problem_writer import copy_problem

    options.require_distinct(arguments.store, arguments.input)
    if options.is_ours(arguments):
        options.open_input(arguments)
        (source := open_container(arguments.input)).admit(Budget.of(arguments.memory), arguments.scratch)
        copy_problem(source, arguments.store, arguments.overwrite)
    else:
        options.read_input(arguments, store=arguments.store, overwrite=arguments.overwrite)
    show_description(arguments, describe_problem(open_store(arguments.store), arguments.memory, arguments.scratch))
    return 0
