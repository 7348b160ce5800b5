"""Options that several commands share, and the opening of their INPUT."""

import argparse
import json
import os
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from streamsdp._errors import InputError, StoreError
from streamsdp._formats import FORMATS, MATLAB_MAGIC
from streamsdp._ingest import DUPLICATES
from streamsdp._models import MODELS
from streamsdp._recovery import RECOVERIES

if TYPE_CHECKING:
    from streamsdp._problem import Problem

_READING = (
    "model",
    "format",
    "duplicates",
    "columns",
    "header",
    "separator",
    "decimal",
    "encoding",
    "weight",
    "weighting",
    "bias_sweeps",
    "vertex_weights",
    "complement",
)


def count(text: str) -> int:
    """A whole number, also when written as 1e6."""
    try:
        return int(text)
    except ValueError:
        if not float(text).is_integer():
            raise
        return int(float(text))


def json_object(text: str) -> dict[str, Any]:
    try:
        return {**json.loads(text)}
    except (ValueError, TypeError):  # argparse would quote the text, and with it any credentials.
        raise argparse.ArgumentTypeError("is not a JSON object") from None


def add_input(
    parser: argparse.ArgumentParser, what: str = "a store or any readable file, by its path or URL; - is standard input"
) -> None:
    parser.add_argument("input", metavar="INPUT", help=what)
    group = parser.add_argument_group("reading a file")
    models = (model.name + f" (the default for {model.reads})" * model.default for model in MODELS.values())
    group.add_argument("--model", help=f"{', '.join(models)}; SDPA and SeDuMi files need none")
    group.add_argument("--weight", type=float, help="of the trace, for noisy data (default for ratings: by validation)")
    group.add_argument("--weighting", type=float, metavar="POWER", help="of the trace by the counts of ratings, 0 to 1")
    group.add_argument("--bias-sweeps", type=count, metavar="K", help="that fit the biases of ratings jointly")
    group.add_argument("--vertex-weights", action="store_const", const=True, help="theta: use those of the file")
    group.add_argument("--complement", action="store_const", const=True, help="theta: of the complement, for cliques")
    group.add_argument("--format", choices=FORMATS, help="default: by content and name")
    group.add_argument("--duplicates", choices=DUPLICATES, help="what becomes of an entry given twice")
    group.add_argument("--columns", metavar="A,B[,VALUE]", help="a table's columns, by name or position from 1")
    group.add_argument("--header", action=argparse.BooleanOptionalAction, help="whether a table has column names")
    group.add_argument("--separator", help="such as ; or tab")
    group.add_argument("--decimal", metavar="MARK", help="the decimal mark, . or ,")
    group.add_argument("--encoding", help="of text that is neither UTF-8, Windows-1252 nor marked")
    add_space(parser)


def add_space(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--memory", metavar="SIZE", help="a limit on the peak memory of the process, such as 2GB")
    parser.add_argument("--scratch", metavar="FOLDER", help="for temporary files (default: TMPDIR)")


def add_json(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print one JSON object")


def add_overwrite(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--overwrite", action="store_true", help="replace the output if it exists")


def add_store(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("store", metavar="STORE", help="a path or URL that ends in .zarr, .h5 or .zip; or FILE:GROUP")
    default = "default: only if it outgrows the machine's memory"
    parser.add_argument("--compress", action=argparse.BooleanOptionalAction, help=f"the store ({default})")


def add_threads(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--threads", type=count, metavar="N", help="default: all the cores the job may use")


def add_solving(parser: argparse.ArgumentParser) -> None:
    """What `solve` and `recover` share."""
    parser.add_argument("--tol", type=float, default=1e-4, help="for the gap and the infeasibility (default: 1e-4)")
    parser.add_argument("--recover", choices=RECOVERIES, help="how to recover X from the dual vector")
    parser.add_argument("--gamma", type=float, default=1.1, help="minobj's allowance of infeasibility (default: 1.1)")
    parser.add_argument("--trace-bound", type=float, metavar="A", help="a bound on tr X, where none is implied")
    parser.add_argument("--effort", type=float, metavar="N", help="on the rounded answer, as a multiple of the default")
    parser.add_argument("--seed", type=count, default=0, metavar="N")
    parser.add_argument("--time-limit", type=float, metavar="SECONDS", help="for the whole command")
    parser.add_argument("--checkpoint", metavar="PATH", help="save the state here; resume if it exists")
    parser.add_argument("--checkpoint-every", type=float, metavar="SECONDS", help="default: 600")
    add_threads(parser)
    parser.add_argument("--mpi", action="store_true", help="share the work among the ranks of mpiexec")
    parser.add_argument("--out", metavar="RESULT", help="write the result to a .zarr, .h5 or .npz")
    add_overwrite(parser)
    add_json(parser)


def picked(arguments: argparse.Namespace, *names: str) -> dict[str, Any]:
    """The options among `names` that have a value."""
    return {name: getattr(arguments, name) for name in names if getattr(arguments, name, None) is not None}


def require_distinct(output: str, *others: str | None) -> None:
    from streamsdp._store import staging  # It imports NumPy, for which --help must not wait.

    staging.require_distinct(output, *others)


def _is_data(path: str) -> bool:
    """Whether it is a format that we read, but that looks like a container: a folder of Parquet, or MATLAB's HDF5."""
    from streamsdp._formats.tables.parts import first_part

    if not os.path.isfile(path):
        return first_part(path) is not None
    with open(path, "rb") as file:
        return file.read(len(MATLAB_MAGIC)) == MATLAB_MAGIC


def is_ours(arguments: argparse.Namespace) -> bool:
    """Whether INPUT is to be opened as a container rather than read as data."""
    from streamsdp._store.container import ForeignFileError, container_format, open_container

    try:
        format_ = None if _is_data(arguments.input) else container_format(arguments.input)
    except OSError:
        return False
    reads_arrays = arguments.model in MODELS and MODELS[arguments.model].reads is None
    try:  # The user's own arrays come in these formats too.
        return format_ is not None and bool(open_container(arguments.input))
    except StoreError as error:
        return not (isinstance(error, ForeignFileError) or format_ == "npz" or reads_arrays)


def _earlier_choices(arguments: argparse.Namespace, read: Callable[..., "Problem"]) -> dict[str, Any]:
    """What validation chose for the checkpoint or result at hand. A new search might choose otherwise."""
    from streamsdp._store.container import open_container

    path = getattr(arguments, "result", None) or getattr(arguments, "checkpoint", None)
    if path is None or arguments.model not in MODELS or arguments.weight is not None:
        return {}
    try:
        attributes = open_container(path).attributes
    except StoreError:  # Where it matters, the command itself says what is wrong with the file.
        return {}
    chosen = attributes.get("parameters") or attributes.get("answer", {}).get("values", {})
    model = MODELS[arguments.model]
    # A checkpoint without choices costs a second reading of the input, which a pipe does not allow.
    if not chosen and model.recall and "numbers" in attributes and os.path.isfile(arguments.input):
        return model.recall(read, attributes["fingerprint"])
    return {name: chosen[name] for name in model.options if name in chosen}


def read_input(arguments: argparse.Namespace, **more: Any) -> "Problem":
    from streamsdp._models.read import read

    options = picked(arguments, *_READING, "memory", "scratch", "seed", "threads") | more
    choices = _earlier_choices(arguments, lambda **given: read(arguments.input, **options | given))
    return read(arguments.input, **choices | options)


def open_input(arguments: argparse.Namespace, time_limit: float | None = None) -> "Problem":
    if not is_ours(arguments):
        return read_input(arguments, time_limit=time_limit)
    from streamsdp._api import open as open_store

    problem = open_store(arguments.input)
    for name, value in picked(arguments, *_READING).items():
        if (name, value) != ("model", problem.model):
            raise InputError(
                f"{arguments.input}: is a store, whose problem was fixed when it was imported, so "
                f"--{name.replace('_', '-')} cannot apply. Leave it out, or import the original file again."
            )
    return problem
