"""A dense matrix gives one problem whatever its chunks, so entries that come tile by tile are put in order."""

import contextlib
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from streamsdp._formats.triplets import Batch, Triplets, rows_per_batch
from streamsdp._ingest.importer import Importer
from streamsdp._ingest.repeats import group_starts, whole_groups

# A key has the number of its batch above these bits, and its place in the batch within them.
_PLACE_BITS = 32


def in_row_order(triplets: Triplets, importer: Importer) -> Triplets:
    """In the batches of a matrix without chunks, since sums are rounded by batches."""
    if not (triplets.tiled and triplets.shape):
        return triplets
    width, step = triplets.shape[1], rows_per_batch(triplets.shape[1])

    def batches() -> Iterator[Batch]:
        with contextlib.closing(importer.sorter(np.float64)) as sorter:
            for rows, columns, values, _ in triplets.batches():
                sorter.append(rows // step << _PLACE_BITS | rows % step * width + columns, values)
            for keys, values in whole_groups(sorter, _PLACE_BITS):
                rows, columns = np.divmod(keys & (1 << _PLACE_BITS) - 1, width)
                rows += (keys >> _PLACE_BITS) * step
                cuts = group_starts(keys >> _PLACE_BITS)[1:]
                yield from map(Batch, *(np.split(field, cuts) for field in (rows, columns, values, rows)))

    return replace(triplets, batches=batches, tiled=False)
