"""streamsdp solve"""

import argparse

from streamsdp._cli.job import run_job
from streamsdp._cli.options import add_input, add_solving, count
from streamsdp._methods import METHODS

HELP = "solve a problem and certify the result"
EXAMPLES = (
    "solve graph.txt --tol 1e-5 --out result.zarr",
    "solve problem.dat-s --json",
    "solve big.zarr --memory 2GB --time-limit 3600 --checkpoint big.ckpt",
    "solve graph.txt --method accelegrad --rank 39 --max-iterations 3000",
)


def configure(parser: argparse.ArgumentParser) -> None:
    add_input(parser)
    add_solving(parser)
    parser.add_argument("--method", choices=("auto", *METHODS), default="auto")
    parser.add_argument("--rank", type=count, metavar="R", help="the starting rank, or the rank of the recovery")
    parser.add_argument("--max-rank", type=count, metavar="R")
    parser.add_argument("--max-iterations", type=count, metavar="K", help="counted across resumed runs")
    parser.add_argument("--warm-start", metavar="RESULT", help="start from an earlier result")


def run(arguments: argparse.Namespace) -> int:
    return run_job(arguments, lambda api, problem, options: api.solve(problem, **options), "warm_start")
