"""A table of (user, item) pairs to predict, read as ratings are."""

import contextlib
from collections.abc import Iterable, Iterator
from dataclasses import replace

from streamsdp._formats.source import Source
from streamsdp._formats.tables.columns import find_columns
from streamsdp._formats.tables.table import Table
from streamsdp._formats.text.head import Head
from streamsdp._formats.triplets import read_options
from streamsdp._ingest.axis import Axis
from streamsdp._ingest.importer import Importer
from streamsdp._ingest.indexed import Indexed
from streamsdp._store.spool import Records
from streamsdp._types import Array, PathLike


@contextlib.contextmanager
def read_queries(
    path: PathLike,
    *,
    columns: str | None = None,
    header: bool | None = None,
    separator: str | None = None,
    encoding: str | None = None,
) -> Iterator[tuple[Array, Iterable[Records]]]:
    """Yields the distinct ids, and batches that start with the users' and the items' places among them."""
    with Importer() as importer, contextlib.closing(Source(path, encoding)) as source:
        options = read_options(importer.reserve, columns=columns, header=header, separator=separator, weighted=False)
        table = Table(Head(source, options.separator), header)
        if table.width < 2:
            raise source.error(None, "has one column, not a user and an item. Add one, or name the --separator.")
        if columns is None and table.names:
            # A user and an item are found as in ratings, with a stand-in for the column of values.
            names = [*table.names, "rating"]
            found = find_columns(source.name, names, [False] * len(names), replace(options, graph=False))
            options = replace(options, columns=[index + 1 for index in found])
        elif columns is None:
            options = replace(options, columns=[1, 2])
        # Two ids and no value are what an edge list has.
        triplets = Indexed(table.triplets(replace(options, graph=True)), importer, square=True)
        yield Axis(triplets.shape[0], triplets.labels[0], 0).ids, triplets
