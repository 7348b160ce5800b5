"""The `streamsdp` command: parse, dispatch, and turn every refusal into one message.

Each command is a module with `HELP`, `EXAMPLES`, `configure(parser)` and `run(arguments) -> exit code`.
They import NumPy and Numba only inside `run`, so that --help answers at once.
"""

import argparse
import gc
import importlib
import os
import re
import sys
from collections.abc import Sequence
from typing import NoReturn

from streamsdp._cli import launcher
from streamsdp._cli.display import showing_progress
from streamsdp._cli.options import json_object, picked, require_distinct
from streamsdp._cli.report import EXIT_CODES, REFUSED
from streamsdp._cli.signals import catching_signals
from streamsdp._cli.streams import forgiving_streams
from streamsdp._errors import StreamsdpError, naming_flags
from streamsdp._store.places import from_url, without_credentials
from streamsdp._version import VERSION

_COMMANDS = (
    "solve", "import_", "generate", "recover", "verify", "info", "answer", "predict", "export", "plot", "compile",
)  # fmt: skip
_INPUTS = ("input", "result", "pairs", "exclude", "solution", "warm_start", "checkpoint")
_OUTPUTS = ("store", "out", "file")
_EPILOG = """examples:
  streamsdp solve graph.txt --tol 1e-5
  streamsdp import ratings.csv ratings.zarr --model noisy-completion
  streamsdp solve big.zarr --memory 2GB --checkpoint big.ckpt --out result.zarr
  streamsdp solve --help

exit codes:
  0 optimal or done   2 refused   3 stopped short of the tolerance
  4 infeasible or unbounded   75 interrupted
"""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        message = re.sub(r"\{.*:.*\}", "{...}", without_credentials(message))
        self.exit(
            REFUSED, f"streamsdp: error: {message}. See `{self.prog} --help`.\n" if launcher.rank() == 0 else None
        )


def _parser() -> argparse.ArgumentParser:
    style = argparse.RawDescriptionHelpFormatter
    parser = _Parser(
        "streamsdp",
        description="Solve large semidefinite programs from disk, with a checked certificate.",
        epilog=_EPILOG,
        formatter_class=style,
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"streamsdp {VERSION}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name in _COMMANDS:
        module = importlib.import_module(f"streamsdp._cli.{name}")
        command = commands.add_parser(
            name.rstrip("_"),
            help=module.HELP,
            description=f"{module.HELP[0].upper()}{module.HELP[1:]}.",
            epilog="examples:\n" + "".join(f"  streamsdp {example}\n" for example in module.EXAMPLES),
            formatter_class=style,
            allow_abbrev=False,
        )
        module.configure(command)
        command.add_argument("--quiet", action="store_true", help="show no progress")
        command.add_argument("--log", metavar="FILE", help="also append timestamped progress to this file")
        command.add_argument("--no-mpi", action="store_true", help="each task of srun or mpiexec has its own job")
        command.add_argument("--storage-options", type=json_object, metavar="JSON", help="fsspec's options for URLs")
        command.set_defaults(run=module.run)
    return parser


@naming_flags()
def main(argv: Sequence[str] | None = None) -> int:
    with forgiving_streams() as output:
        code = _dispatch(_parser().parse_args(argv))
        output.flush()
        # A broken pipe is no failure: the reader, such as `head`, has seen enough.
        if code or output.failure is None or isinstance(output.failure, BrokenPipeError):
            return code
        cause = f"standard output: cannot be written: {output.failure.strerror}. Any output file is complete."
        print(f"streamsdp: error: {cause} Send the summary elsewhere.", file=sys.stderr)
        return REFUSED


def _dispatch(arguments: argparse.Namespace) -> int:
    speaks = arguments.no_mpi or launcher.rank() == 0
    try:
        with (
            catching_signals() as arguments.signals,
            launcher.joining(getattr(arguments, "mpi", None), arguments.no_mpi) as arguments.comm,
        ):
            speaks = arguments.comm.Get_rank() == 0 if arguments.comm else speaks
            arguments.speaks = speaks
            for name, value in picked(arguments, *_INPUTS, *_OUTPUTS, "log", "scratch").items():
                setattr(arguments, name, from_url(value, arguments.storage_options))
            if arguments.log:
                require_distinct(arguments.log, *picked(arguments, *_INPUTS).values())
            with showing_progress(speaks and not arguments.quiet, arguments.log if speaks else None):
                return int(arguments.run(arguments))
    except StreamsdpError as error:
        message, code = f"error: {error}", REFUSED
    except MemoryError:
        message, code = "error: the system refused more memory. Set --memory to what is really free.", REFUSED
    except KeyboardInterrupt:
        message, code = "interrupted; no output was left half written.", EXIT_CODES["interrupted"]
        if speaks and getattr(arguments, "json", False):
            print('{"status": "interrupted"}')
    if speaks:
        print(f"streamsdp: {message}", file=sys.stderr, flush=True)
    return code


def run() -> NoReturn:
    """The entry point. It owns the process, so it may change what a library must leave alone."""
    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # The solver threads BLAS calls itself.
    # Imports make many objects, and collecting them, or tearing them down, only costs time.
    gc.set_threshold(100_000, 20, 20)
    code = main()
    gc.freeze()
    sys.exit(code)
