"""streamsdp predict"""

import argparse
import contextlib
from collections.abc import Iterator
from typing import TYPE_CHECKING

from streamsdp._cli.options import add_overwrite, count, picked, require_distinct
from streamsdp._cli.tables import write_table
from streamsdp._errors import InputError

if TYPE_CHECKING:
    from streamsdp._models.completion.predict import Predictor
    from streamsdp._problem import Problem
    from streamsdp._types import Array

    Batches = Iterator[tuple[Array, Array, Array]]

HELP = "predict ratings, or recommend items, from the result of a completion"
EXAMPLES = (
    "predict result.zarr pairs.csv --out predictions.csv",
    "predict result.zarr --user 42 --top 10 --exclude ratings.csv",
    "predict result.zarr --top 5 --exclude ratings.zarr --out everyone.csv",
)
_READING = ("columns", "header", "separator", "encoding")


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("result", metavar="RESULT")
    parser.add_argument("pairs", metavar="PAIRS", nargs="?", help="a table of users and items, or - for standard input")
    parser.add_argument("--out", metavar="FILE", help="a CSV file (default: standard output)")
    add_overwrite(parser)
    best = parser.add_argument_group("recommending, without PAIRS")
    best.add_argument("--user", action="append", metavar="ID", help="may be repeated (default: all users)")
    best.add_argument("--top", type=count, metavar="K", help="items for each user (default: 10)")
    best.add_argument("--exclude", metavar="RATINGS", help="a store or a file, whose rated items are left out")
    table = parser.add_argument_group("reading PAIRS or RATINGS")
    table.add_argument("--columns", metavar="USER,ITEM", help="by name or position from 1; for RATINGS, all three")
    table.add_argument("--header", action=argparse.BooleanOptionalAction, help="whether it has column names")
    table.add_argument("--separator", help="such as ; or tab")
    table.add_argument("--encoding", help="of text that is neither UTF-8, Windows-1252 nor marked")


def _for_pairs(predictor: "Predictor", arguments: argparse.Namespace) -> "Batches":
    from streamsdp._models.completion.queries import read_queries

    with read_queries(arguments.pairs, **picked(arguments, *_READING)) as (ids, batches):
        rows, columns = predictor.rows.find(ids), predictor.columns.find(ids)
        for users, items, _ in batches:
            yield ids[users], ids[items], predictor.at(rows[users], columns[items])


def _rated(arguments: argparse.Namespace) -> "Problem":
    import streamsdp
    from streamsdp._store.container import container_format

    with contextlib.suppress(OSError):  # Reading it gives the better message.
        if container_format(arguments.exclude) in ("zarr", "hdf5"):
            return streamsdp.open(arguments.exclude)
    # Only the positions matter, so repeats need not agree.
    return streamsdp.read(arguments.exclude, model="completion", duplicates="first", **picked(arguments, *_READING))


def run(arguments: argparse.Namespace) -> int:
    recommending = picked(arguments, "user", "top", "exclude")
    if (arguments.pairs is None) == (not recommending):
        raise InputError(
            "predict: give a file of PAIRS, or ask for recommendations with --user or --top, but not both."
        )
    if arguments.top is not None and arguments.top < 1:
        raise InputError(f"--top: {arguments.top} is not allowed. Give a whole number of at least 1.")
    if arguments.out:
        require_distinct(arguments.out, arguments.result, arguments.pairs, arguments.exclude)

    from streamsdp._ingest.axis import id_array
    from streamsdp._models.completion.predict import Predictor

    predictor = Predictor(arguments.result)
    if recommending:
        users = predictor.rows.ids if arguments.user is None else id_array("--user", arguments.user)
        batches = predictor.best(users, arguments.top or 10, _rated(arguments) if arguments.exclude else None)
    else:
        batches = _for_pairs(predictor, arguments)
    write_table(("user", "item", "prediction"), batches, arguments.out, arguments.overwrite)
    predictor.warn_of_unknown_ids()
    return 0
