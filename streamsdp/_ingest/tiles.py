"""A dense matrix gives one problem whatever its chunks, so entries that come tile by tile are put in order."""

import bisect
import contextlib
import itertools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from streamsdp._formats.triplets import Batch, Triplets, rows_per_batch
from streamsdp._ingest.importer import Importer
from streamsdp._ingest.repeats import group_starts, whole_groups
from streamsdp._store.spool import Records

# A key has the number of its batch above these bits, and its place in the batch within them.
_PLACE_BITS = 32


def in_row_order(triplets: Triplets, importer: Importer) -> Triplets:
    """In the batches of a matrix without chunks, since sums are rounded by batches."""
    if not (triplets.bands and triplets.shape):
        return triplets
    width, step = triplets.shape[1], rows_per_batch(triplets.shape[1])

    def by_bands() -> Iterator[Records]:
        filled = (batch for batch in triplets.batches() if len(batch.rows))
        for _, band in itertools.groupby(filled, lambda batch: bisect.bisect(triplets.bands, batch.rows[0])):
            with contextlib.closing(importer.sorter(np.float64)) as sorter:
                for rows, columns, values, _ in band:
                    sorter.append(rows // step << _PLACE_BITS | rows % step * width + columns, values)
                yield from sorter

    def batches() -> Iterator[Batch]:
        for keys, values in whole_groups(by_bands(), _PLACE_BITS):
            rows, columns = np.divmod(keys & (1 << _PLACE_BITS) - 1, width)
            rows += (keys >> _PLACE_BITS) * step
            cuts = group_starts(keys >> _PLACE_BITS)[1:]
            yield from map(Batch, *(np.split(field, cuts) for field in (rows, columns, values, rows)))

    return replace(triplets, batches=batches, bands=())
