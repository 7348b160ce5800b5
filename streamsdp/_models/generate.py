"""Random test problems of any size. A seed gives the same problem whatever the memory budget."""

import math
from collections.abc import Iterator

import numpy as np

from streamsdp._errors import InputError
from streamsdp._jit import kernel, subroutine
from streamsdp._models.arguments import whole_number
from streamsdp._models.graphs import fix_diagonal
from streamsdp._models.job import Job, Memory
from streamsdp._models.ratings import write_completion
from streamsdp._problem.problem import Problem
from streamsdp._progress import Meter
from streamsdp._store.problem_writer import MAX_ORDER
from streamsdp._store.sort import Sorter
from streamsdp._store.spool import BATCH_RECORDS, Records
from streamsdp._types import Array, PathLike

_REWIRED_BELOW = 2**64 // 10
_STEP_ENTRIES = 1 << 18
_TILE = 2048
_RANK = 5


@subroutine
def _draw(salt: np.uint64, counter: int) -> np.uint64:
    """Output number `counter` of SplitMix64. Both ends of an edge can thus learn its fate without a table."""
    z = salt + np.uint64(counter) * np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ z >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ z >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
    return z ^ z >> np.uint64(31)


@kernel
def _rewire(n: int, half: int, salt: np.uint64, start: int, stop: int, keys: Array) -> int:
    """Both directions, as row x 2^32 + column, of the new edges of vertices `start` to `stop`."""
    count = 0
    for vertex in range(start, stop):
        for edge in range(vertex * half, (vertex + 1) * half):
            if _draw(salt, edge) < np.uint64(_REWIRED_BELOW):
                beyond = np.int64(_draw(salt, -1 - edge) % np.uint64(n - 2 * half - 1))
                target = (vertex + half + 1 + beyond) % n
                keys[count], keys[count + 1] = vertex << 32 | target, target << 32 | vertex
                count += 2
    return count


@kernel
def _adjacency(
    n: int,
    half: int,
    salt: np.uint64,
    start: int,
    stop: int,
    extra: Array,
    rows: Array,
    columns: Array,
    degrees: Array,
) -> int:
    """Rows `start` to `stop`: the ring's remaining edges, merged with the sorted keys of the new ones."""
    threshold = np.uint64(_REWIRED_BELOW if n > 2 * half + 1 else 0)
    count = taken = 0
    for vertex in range(start, stop):
        first = count
        # The ring's neighbours by ascending number: those that wrap past n, the plain ones, those below 0.
        for lap in range(-1, 3):
            centre = vertex + lap * n
            low = max(centre - half, 0) if lap < 2 else n
            while taken < len(extra) and extra[taken] < (vertex << 32) + min(low, n):
                if taken == 0 or extra[taken] != extra[taken - 1]:
                    columns[count] = extra[taken] & 0xFFFFFFFF
                    count += 1
                taken += 1
            for other in range(low, min(centre + half + 1, n)):
                edge = vertex * half + other - centre - 1 if other > centre else other * half + centre - other - 1
                columns[np.uint64(count)] = other
                count += int((other != centre) & (_draw(salt, edge) >= threshold))
        for position in range(first, count):
            rows[np.uint64(position)] = vertex
        degrees[vertex - start] = count - first
    return count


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
) -> Problem:
    """Max-Cut on a Watts-Strogatz graph with unit weights.

    Each of `n` vertices on a ring is joined to its `degree` nearest, an even number. With probability 0.1
    an edge then moves its far end to a random vertex outside that neighbourhood; the few that land on the
    same pair become one. `store`, `overwrite`, `memory` and `scratch` are as in `maxcut`.
    """
    n, seed = whole_number("n", n, 3), whole_number("seed", seed, 0, 2**64 - 1)
    degree = whole_number("degree", degree, 2, n - 1)
    if degree % 2:
        raise InputError(f"degree: {degree} is odd, but a ring has as many neighbours on each side. Make it even.")
    half, step = degree // 2, max(1, _STEP_ENTRIES // degree)
    salt = np.random.SeedSequence(seed).generate_state(1, np.uint64)[0]
    with Job(store=store, overwrite=overwrite, memory=memory, scratch=scratch) as job:
        job.admit("smallworld", n, 0)
        job.reserve(24 * degree, "A row of the graph")
        sorter, meter = job.sorter(), Meter("rewiring", n, "vertices")
        keys = np.empty(step * degree, np.int64)
        for start in range(0, n if n > degree + 1 else 0, step):
            sorter.append(keys[: _rewire(n, half, salt, start, min(start + step, n), keys)].copy())
            meter.advance(step)
        writer, meter, entries = job.writer(n), Meter("storing", n, "vertices"), 0
        for start, extra in zip(range(0, n, step), _by_rows(sorter, range(step, n + step, step)), strict=True):
            rows, columns = np.empty((2, step * degree + len(extra) + 1), np.int32)
            degrees = np.empty(min(step, n - start))
            count = _adjacency(n, half, salt, start, start + len(degrees), extra, rows, columns, degrees)
            writer.add_cost(rows[:count], columns[:count], 0.25)
            writer.add_cost_diagonal(0.0 - degrees / 4)
            entries += count
            meter.advance(len(degrees))
        fix_diagonal(writer)
        job.notes.update(source="smallworld", vertices=n, edges=entries // 2, degree=degree, seed=seed)
        return job.commit(writer, maximise=True, model="maxcut", parameters={"edges": entries // 2})


def _tile_counts(random: np.random.Generator, sizes: Array, total: int) -> Array:
    """How many of `total` distinct, uniformly chosen cells fall in each tile.

    Independent cells give nearly the right number; a uniform choice among them, or among the rest, makes it
    exact. NumPy's own hypergeometric sampler stops at 1e9 cells.
    """
    counts = random.binomial(sizes, total / sizes.sum())
    excess = int(counts.sum()) - total
    pool = np.cumsum(counts if excess > 0 else sizes - counts)
    if excess:
        chosen = pool.searchsorted(random.choice(pool[-1], abs(excess), replace=False), "right")
        counts -= np.sign(excess) * np.bincount(chosen, minlength=len(sizes))
    return counts


def _distinct(random: np.random.Generator, size: int, count: int) -> Array:
    """`count` distinct numbers below `size`, uniformly chosen, in ascending order."""
    if 2 * count > size:
        kept = np.ones(size, bool)
        kept[_distinct(random, size, size - count)] = False
        return np.flatnonzero(kept)
    cells = np.empty(0, np.int32)
    while len(cells) < count:
        cells = np.concatenate([cells, random.integers(size, size=count - len(cells), dtype=np.int32)])
        cells.sort()
        cells = cells[np.append(True, cells[1:] != cells[:-1])]
    return cells


def _planted_entries(random: np.random.Generator, left: Array, right: Array, total: int) -> Iterator[Records]:
    """The factors' rows are given as bit patterns: two rows' product counts the signs in which they agree."""
    products = _RANK - 2.0 * np.bitwise_count(np.arange(1 << _RANK))
    heights, widths = (np.diff(np.arange(0, len(side), _TILE), append=len(side)) for side in (left, right))
    counts = _tile_counts(random, np.outer(heights, widths).ravel(), total)
    for tile, count in enumerate(counts):
        down, across = divmod(tile, len(widths))
        cells = _distinct(random, int(heights[down] * widths[across]), int(count))
        for start in range(0, count, BATCH_RECORDS):
            part, width = cells[start : start + BATCH_RECORDS], int(widths[across])
            rows = part // width
            rows, columns = rows + down * _TILE, part - rows * width + across * _TILE
            yield rows, columns, products.take(left.take(rows) ^ right.take(columns))


def generate_completion(
    scale: int,
    *,
    seed: int = 0,
    store: PathLike | None = None,
    overwrite: bool = False,
    memory: Memory = None,
    scratch: PathLike | None = None,
) -> Problem:
    """Completion of a planted matrix U V' of rank 5, with 75 x `scale` rows and 50 x `scale` columns.

    U and V hold random signs, and are stored as `model/planted_left` and `model/planted_right`. With
    n = 125 x `scale`, 25 n ln n distinct entries are observed, uniformly at random; all of them, if there
    are no more. `store`, `overwrite`, `memory` and `scratch` are as in `completion`.
    """
    scale = whole_number("scale", scale, 1, MAX_ORDER // 125)
    seed = whole_number("seed", seed, 0, 2**64 - 1)
    n1, n2, n = 75 * scale, 50 * scale, 125 * scale
    total = min(round(25 * n * math.log(n)), n1 * n2)
    with Job(store=store, overwrite=overwrite, memory=memory, scratch=scratch) as job:
        job.admit("completion", n, 1)
        job.reserve(32 * (n1 // _TILE + 1) * (n2 // _TILE + 1), "The table of tiles")
        random, writer = np.random.default_rng(seed), job.writer(n)
        left, right = (random.integers(1 << _RANK, size=size, dtype=np.uint8) for size in (n1, n2))
        for name, patterns in (("planted_left", left), ("planted_right", right)):
            column = writer.model_column(name, np.float64, (_RANK,))
            for start in range(0, len(patterns), BATCH_RECORDS):
                column.append(1.0 - 2.0 * (patterns[start : start + BATCH_RECORDS, None] >> np.arange(_RANK) & 1))
        write_completion(writer, n1, _planted_entries(random, left, right, total), total)
        job.notes.update(source="planted completion", shape=[n1, n2], entries=total, seed=seed)
        return job.commit(writer, model="completion", parameters={"shape": [n1, n2]})
