"""streamsdp import"""

import argparse

from streamsdp._cli import options
from streamsdp._cli.info import describe_problem, show_description

HELP = "turn a file into a store, or copy a store to another format or place"
EXAMPLES = (
    "import graph.txt graph.zarr",
    "import ratings.csv.gz ratings.h5 --model noisy-completion --memory 1GB",
    "import big.zarr s3://bucket/big.zarr --compress",
    "import - problem.zarr --format sdpa",
)


def configure(parser: argparse.ArgumentParser) -> None:
    options.add_input(parser)
    options.add_store(parser)
    parser.add_argument("--seed", type=options.count, metavar="N", help="for the search for a weight")
    options.add_threads(parser)
    options.add_overwrite(parser)
    options.add_json(parser)


def run(arguments: argparse.Namespace) -> int:
    from streamsdp._models.answers import problem_from
    from streamsdp._resources import Budget
    from streamsdp._store.problem_writer import copy_problem

    options.require_distinct(arguments.store, arguments.input)
    storing = {"overwrite": arguments.overwrite, "compress": arguments.compress}
    if options.is_ours(arguments):
        container = options.open_input(arguments)._container
        assert container
        container.admit(Budget.of(arguments.memory), arguments.scratch)
        container = copy_problem(container, arguments.store, scratch=arguments.scratch, **storing)
    else:
        container = options.read_input(arguments, store=arguments.store, **storing)._container
        assert container
    show_description(arguments, describe_problem(problem_from(container), arguments.memory, arguments.scratch))
    return 0
