"""streamsdp plot"""

import argparse

from streamsdp._cli.options import add_overwrite, require_distinct

HELP = "draw the course of a solve, the spectra of X and Z, and the map of a pose graph"
EXAMPLES = ("plot result.zarr result.png",)


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("result", metavar="RESULT")
    parser.add_argument("file", metavar="FILE", help="ends in .png, .svg or .pdf")
    add_overwrite(parser)


def run(arguments: argparse.Namespace) -> int:
    import streamsdp
    from streamsdp._solver.result import load_without_y

    require_distinct(arguments.file, arguments.result)
    streamsdp.plot(load_without_y(arguments.result), arguments.file, overwrite=arguments.overwrite)
    return 0
