"""streamsdp recover"""

import argparse
from typing import Any

from streamsdp._cli.job import run_job
from streamsdp._cli.options import add_input, add_solving, count

HELP = "recover a primal point from a dual vector"
EXAMPLES = (
    "recover graph.txt result.zarr --rank 13 --out recovered.zarr",
    "recover problem.dat-s y.npy --rank 20 --recover minobj --bounds",
)


def configure(parser: argparse.ArgumentParser) -> None:
    add_input(parser)
    parser.add_argument("result", metavar="RESULT", help="a result, or a .npy file with y for Z = C - A'y")
    parser.add_argument("--rank", type=count, required=True, metavar="R", help="the eigenvectors of Z to use")
    parser.add_argument("--bounds", action="store_true", help="also bound the distance to the solution")
    parser.add_argument("--feasible-objective", type=float, metavar="VALUE", help="for --bounds, if it asks for one")
    add_solving(parser)


def run(arguments: argparse.Namespace) -> int:
    def work(api: Any, problem: Any, options: dict[str, Any]) -> Any:
        return api.recover(problem, arguments.result, **options)

    return run_job(arguments, work, "bounds", "feasible_objective")
