"""streamsdp verify"""

import argparse

from streamsdp._cli.options import add_input, add_json, add_threads, open_input, picked
from streamsdp._cli.report import show_outcome

HELP = "recompute the certificate of a result from scratch"
EXAMPLES = ("verify graph.txt result.zarr", "verify problem.zarr other-solver.npz --tol 1e-6 --json")


def configure(parser: argparse.ArgumentParser) -> None:
    add_input(parser)
    parser.add_argument("result", metavar="RESULT", help="a result, or an .npz file with `factor` and `y`")
    parser.add_argument("--tol", type=float, help="default: the result's own")
    parser.add_argument("--independent", action="store_true", help="use the second checker, in plain NumPy and SciPy")
    add_threads(parser)
    add_json(parser)


def run(arguments: argparse.Namespace) -> int:
    from streamsdp._api import verify

    options = picked(arguments, "tol", "memory", "threads", "scratch")
    found = verify(open_input(arguments), arguments.result, independent=arguments.independent, **options)
    return show_outcome(arguments, found.summary())
