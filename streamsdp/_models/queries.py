"""A table of (user, item) pairs to predict, read as ratings are."""

import contextlib
from collections.abc import Iterable, Iterator
from dataclasses import replace

from streamsdp._formats.columns import find_columns
from streamsdp._formats.head import Head
from streamsdp._formats.source import Source
from streamsdp._formats.table import Table
from streamsdp._models.axis import Axis
from streamsdp._models.indexed import Indexed
from streamsdp._models.job import Job
from streamsdp._models.read import checked_request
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
    with Job() as job, contextlib.closing(Source(path, encoding)) as source:
        request = replace(checked_request(job, None, columns, header, separator, None), weighted=False)
        table = Table(Head(source, request.separator), header)
        if table.width < 2:
            raise source.error(None, "has one column, not a user and an item. Add one, or name the --separator.")
        if columns is None and table.names:
            # A user and an item are found as in ratings, with a stand-in for the column of values.
            names = [*table.names, "rating"]
            found = find_columns(source.name, names, [True] * len(names), replace(request, graph=False))
            request = replace(request, columns=[index + 1 for index in found])
        elif columns is None:
            request = replace(request, columns=[1, 2])
        # Two ids and no value are what an edge list has.
        pairs = Indexed(table.pairs(replace(request, graph=True)), job, square=True)
        yield Axis(pairs.shape[0], pairs.labels[0], 0).ids, pairs
