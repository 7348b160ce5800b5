"""streamsdp export"""

import argparse

from streamsdp._cli.options import add_input, add_overwrite, open_input, picked, require_distinct

HELP = "write a problem as an SDPA file, or a solution in the form of CSDP"
EXAMPLES = ("export graph.zarr graph.dat-s", "export graph.zarr graph.sol --solution result.zarr")


def configure(parser: argparse.ArgumentParser) -> None:
    add_input(parser)
    parser.add_argument("file", metavar="FILE", help="such as problem.dat-s, or problem.dat-s.gz")
    parser.add_argument("--solution", metavar="RESULT", help="write this result instead of the problem")
    add_overwrite(parser)


def run(arguments: argparse.Namespace) -> int:
    import streamsdp

    require_distinct(arguments.file, arguments.input, arguments.solution)
    problem, room = open_input(arguments), picked(arguments, "memory", "scratch")
    if arguments.solution is None:
        streamsdp.export(problem, arguments.file, overwrite=arguments.overwrite, **room)
    else:
        result = streamsdp.load_result(arguments.solution, **room)
        streamsdp.export_solution(problem, result, arguments.file, overwrite=arguments.overwrite, **room)
    return 0
