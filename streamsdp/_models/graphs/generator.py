"""A small-world graph of any size. A seed gives the same graph whatever the memory budget."""

from collections.abc import Iterator

import numpy as np

from streamsdp._errors import InputError
from streamsdp._ingest.arguments import whole_number
from streamsdp._ingest.importer import Importer, Memory
from streamsdp._models.graphs.kernels.streamed import adjacency, rewire
from streamsdp._models.graphs.writers import fix_diagonal
from streamsdp._problem import Problem
from streamsdp._progress import Meter
from streamsdp._store.places import StorageOptions
from streamsdp._store.problem_writer import MAX_ORDER
from streamsdp._store.sort import Sorter
from streamsdp._types import Array, PathLike

_STEP_ENTRIES = 1 << 18


def _by_rows(sorter: Sorter, stops: range) -> Iterator[Array]:
    """For each stop in turn, the keys not yet given whose rows come before it."""
    batches, held = iter(sorter), np.empty(0, np.int64)
    for stop in stops:
        while (not len(held) or held[-1] >> 32 < stop) and (batch := next(batches, None)):
            held = np.concatenate([held, batch[0]])
        keys, held = np.split(held, [held.searchsorted(min(stop, MAX_ORDER) << 32)])
        yield keys


def generate_smallworld(
    n: int,
    *,
    degree: int = 10,
    seed: int = 0,
    store: PathLike | None = None,
    overwrite: bool = False,
    memory: Memory = None,
    scratch: PathLike | None = None,
    compress: bool | None = None,
    storage_options: StorageOptions = None,
    progress: bool = False,
) -> Problem:
    """Generate the Max-Cut relaxation of a Watts-Strogatz graph with unit weights.

    Each vertex on a ring is joined to its nearest neighbours. With probability 0.1, an edge then moves its far end to a
    random vertex outside that neighbourhood. The few edges that land on the same pair become one. The arguments
    `store`, `overwrite`, `memory`, `scratch`, `compress`, `storage_options` and `progress` are those of `read`.

    Args:
        n: The number of vertices.
        degree: The number of neighbours on the ring. It must be even, and less than n.
        seed: The seed of the moves.
    """
    n, seed = whole_number("n", n, 3), whole_number("seed", seed, 0, 2**64 - 1)
    degree = whole_number("degree", degree, 2, n - 1)
    if degree % 2:
        raise InputError(f"degree: {degree} is odd, but a ring has as many neighbours on each side. Make it even.")
    half, step = degree // 2, max(1, _STEP_ENTRIES // degree)
    salt = np.random.SeedSequence(seed).generate_state(1, np.uint64)[0]
    with Importer.among(locals()) as importer:
        importer.admit("smallworld", n, 0)
        importer.reserve(24 * degree, "A row of the graph")
        sorter, meter = importer.sorter(), Meter("rewiring", n, "vertices")
        keys = np.empty(step * degree, np.int64)
        for start in range(0, n if n > degree + 1 else 0, step):
            sorter.append(keys[: rewire(n, half, salt, start, min(start + step, n), keys)].copy())
            meter.advance(step)
        writer, meter, entries = importer.writer(n), Meter("storing", n, "vertices"), 0
        for start, extra in zip(range(0, n, step), _by_rows(sorter, range(step, n + step, step)), strict=True):
            rows, columns = np.empty((2, step * degree + len(extra) + 1), np.int32)
            degrees = np.empty(min(step, n - start))
            count = adjacency(n, half, salt, start, start + len(degrees), extra, rows, columns, degrees)
            writer.add_cost(rows[:count], columns[:count], 0.25)
            writer.add_cost_diagonal(0.0 - degrees / 4)
            entries += count
            meter.advance(len(degrees))
        fix_diagonal(writer)
        importer.notes.update(source="smallworld", vertices=n, edges=entries // 2, degree=degree, seed=seed)
        return importer.commit(writer, maximise=True, model="maxcut", parameters={"edges": entries // 2})
