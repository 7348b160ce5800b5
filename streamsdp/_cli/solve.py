"""streamsdp solve"""

import argparse
import dataclasses

from streamsdp._cli.options import add_input, add_solving, count, is_ours, picked
from streamsdp._cli.report import show_outcome
from streamsdp._errors import TimeLimitError
from streamsdp._limits import Clock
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
    parser.add_argument("--time-limit", type=float, metavar="SECONDS", help="for the whole command")
    parser.add_argument("--max-iterations", type=count, metavar="K", help="counted across resumed runs")
    parser.add_argument("--warm-start", metavar="RESULT", help="start from an earlier result")
    parser.add_argument("--checkpoint", metavar="PATH", help="save the state here; resume if it exists")
    parser.add_argument("--checkpoint-every", type=float, metavar="SECONDS", help="default: 600")


def run(arguments: argparse.Namespace) -> int:
    clock = Clock(arguments.time_limit)
    # An import is abandoned on a signal. A solve gets to save its state, however early the signal comes.
    arguments.signals.deferred = True
    from streamsdp._api import solve
    from streamsdp._cli.outputs import deliver, prepare
    from streamsdp._solver.settings import Settings

    options = picked(arguments, *(field.name for field in dataclasses.fields(Settings)))
    Settings(**options)  # Refuses a bad option before a long import, not after it.
    arguments.signals.deferred = arguments.mpi or arguments.signals.event.is_set() or is_ours(arguments)
    try:
        problem = prepare(arguments, arguments.checkpoint, clock.remaining)
    except TimeLimitError as error:
        figures = dict.fromkeys(("objective", "bound", "gap", "infeasibility", "rank", "n", "m", "method"))
        run = {"iterations": 0, "passes": 0, "seconds": clock.seconds, "message": str(error)}
        return show_outcome(arguments, {"status": "time_limit", **figures, **run})
    arguments.signals.deferred = True
    options |= picked(arguments, "warm_start", "checkpoint", "comm") | {"time_limit": clock.remaining}
    return deliver(arguments, solve(problem, interrupt=arguments.signals.event, **options))
