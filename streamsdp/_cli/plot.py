"""streamsdp plot"""

import argparse

from streamsdp._cli.options import add_overwrite, require_distinct

HELP = "draw the course of a solve, and the spectra of X and Z"
EXAMPLES = ("plot result.zarr result.png",)


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("result", metavar="RESULT")
    parser.add_argument("file", metavar="FILE", help="ends in .png, .svg or .pdf")
    add_overwrite(parser)


def run(arguments: argparse.Namespace) -> int:
    import streamsdp

    require_distinct(arguments.file, arguments.result)
    streamsdp.plot(streamsdp.load_result(arguments.result), arguments.file, overwrite=arguments.overwrite)
    return 0
