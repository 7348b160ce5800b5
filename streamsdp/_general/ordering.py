"""Streams of entries that are sorted by their first field: merging two, and sorting each constraint's own entries."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from streamsdp._ingest.importer import Importer
from streamsdp._ingest.repeats import concatenated
from streamsdp._store.sort import Sorter, stable_sort
from streamsdp._store.spool import BATCH_RECORDS, Records, select
from streamsdp._types import Array


class OutOfOrderError(Exception):
    """The constraints do not come one after another."""


class LongConstraint(NamedTuple):
    number: int
    #: Its (keys, values).
    entries: Sorter


def merged(first: Iterable[Records], second: Iterable[Records]) -> Iterator[Records]:
    """The records of both, in order, in batches that are not empty."""
    streams = [(records for records in stream if len(records[0])) for stream in (first, second)]
    one, other = (next(stream, ()) for stream in streams)
    while one and other:
        bound = min(one[0][-1], other[0][-1])
        cuts = [records[0].searchsorted(bound, "right") for records in (one, other)]
        both = concatenated([select(one, slice(cuts[0])), select(other, slice(cuts[1]))])
        yield select(both, np.argsort(both[0], kind="stable")) if all(cuts) else both  # Two runs take linear time.
        one, other = (
            select(records, slice(cut, None)) if cut < len(records[0]) else next(stream, ())
            for records, cut, stream in zip((one, other), cuts, streams, strict=True)
        )
    if one or other:
        yield one or other
        yield from streams[0 if one else 1]


def whole_constraints(batches: Iterable[Records], importer: Importer) -> Iterator[Records | LongConstraint]:
    """Batches of (constraints, keys, values), cut only between constraints. One that fills a batch comes alone."""
    held: list[Records] = []
    long: Sorter | None = None
    current = -1
    for records in batches:
        constraints = records[0]
        if constraints[0] < current or (constraints[1:] < constraints[:-1]).any():
            raise OutOfOrderError
        if long is not None:
            stop = constraints.searchsorted(current, "right")
            long.append(*select(records[1:], slice(stop)))
            if stop == len(constraints):
                continue
            yield LongConstraint(current, long)
            long, records = None, select(records, slice(stop, None))
        records = concatenated([*held, records])
        current = int(constraints[-1])
        if cut := records[0].searchsorted(current):
            yield select(records, slice(cut))
        held = [select(records, slice(cut, None))]
        if len(held[0][0]) > BATCH_RECORDS:
            long = importer.sorter(np.float64)
            long.append(*held.pop()[1:])
    yield from held if long is None else [LongConstraint(current, long)]


def is_ascending(constraints: Array, keys: Array) -> bool:
    """Whether the keys rise strictly within each constraint."""
    return bool(((constraints[1:] != constraints[:-1]) | (keys[1:] > keys[:-1])).all())


def by_position(constraints: Array, keys: Array, values: Array) -> Records:
    """Whole constraints, each sorted by its keys. Ties keep their order."""
    bits, places = int(keys.max()).bit_length(), constraints - constraints[0]
    fits = int(places[-1]).bit_length() + bits < 63
    order = stable_sort(places << bits | keys)[1] if fits else np.lexsort((keys, constraints))
    return constraints, keys[order], values[order]
