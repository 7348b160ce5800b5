"""The repeated entries of a SciPy matrix mean their sum, whatever its format and whether or not it is in a file."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from streamsdp._formats.triplets import Batch, Triplets
from streamsdp._ingest.importer import Importer
from streamsdp._ingest.repeats import finite_sums, group_starts, whole_groups
from streamsdp._progress import Meter, log


def _is_sorted(triplets: Triplets, height: int, width: int) -> bool:
    """Whether the entries strictly ascend, by rows or by columns."""
    last = {(width, 1): -1, (1, height): -1}
    for rows, columns, _, _ in triplets.batches():
        for steps in list(last) if len(rows) else ():
            keys = steps[0] * rows + steps[1] * columns
            if (np.diff(keys, prepend=last.pop(steps)) > 0).all():
                last[steps] = int(keys[-1])
        if not last:
            return False
    return True


def with_repeats_summed(triplets: Triplets, importer: Importer, graph: bool) -> Triplets:
    """A matrix without repeats keeps the order of its entries. In a graph, a sum of zero is no edge.

    The input is read once to see whether it is sorted, and once more: here if it is not, and else by the caller.
    """
    assert triplets.shape is not None
    height, width = triplets.shape
    if _is_sorted(triplets, height, width):
        return triplets
    sorter, spool, given = importer.sorter(np.float64), *(importer.spool(np.int64, np.float64) for _ in range(2))
    for rows, columns, values, _ in triplets.batches():
        sorter.append(keys := rows * width + columns, values)
        if not graph:
            given.append(keys, values)
    meter, repeats = Meter("adding up repeats", len(sorter), "entries"), 0
    for keys, values in whole_groups(sorter):
        starts = group_starts(keys)
        with np.errstate(over="ignore", invalid="ignore"):
            sums = finite_sums(np.add.reduceat(values, starts))
        keep = sums != 0 if graph else slice(None)
        spool.append(keys[starts][keep], sums[keep])
        repeats += len(keys) - len(starts)
        meter.advance(len(keys))
    sorter.close()
    kept, dropped = (spool, given) if repeats or graph else (given, spool)
    dropped.close()
    importer.count("repeats_summed", repeats)
    if repeats and not graph:
        log.warning("%s: repeated entries are added up, as SciPy does; for another rule, set duplicates", triplets.name)

    def batches() -> Iterator[Batch]:
        for keys, values in kept:
            rows, columns = np.divmod(keys, width)
            yield Batch(rows, columns, values, rows)

    return replace(triplets, batches=batches)
