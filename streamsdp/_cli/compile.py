"""streamsdp compile"""

import argparse
import time

from streamsdp._cli.options import add_json, count, picked
from streamsdp._cli.report import show
from streamsdp._precompile import MAX_RANK

HELP = "compile all kernels for this CPU, so that no later job has to"
EXAMPLES = ("compile", "compile --max-rank 256 --processes 16")


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--max-rank", type=count, default=MAX_RANK, metavar="R", help=f"default: {MAX_RANK}")
    parser.add_argument("--processes", type=count, metavar="N", help="default: what the cores and the memory allow")
    add_json(parser)


def run(arguments: argparse.Namespace) -> int:
    start = time.monotonic()
    from streamsdp._jit.loader import processor
    from streamsdp._precompile.workers import compile_kernels

    folder = compile_kernels(**picked(arguments, "max_rank", "processes"))
    figures = {"cache": str(folder), "cpu": processor()[1], "max_rank": arguments.max_rank}
    show(arguments, {**figures, "seconds": time.monotonic() - start})
    return 0
