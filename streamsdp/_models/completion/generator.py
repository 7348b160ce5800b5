"""A planted completion problem of any size. A seed gives the same problem whatever the memory budget."""

import math
from collections.abc import Iterator

import numpy as np

from streamsdp._ingest.arguments import whole_number
from streamsdp._ingest.importer import Importer, Memory
from streamsdp._models.completion.exact import write_completion
from streamsdp._problem import Problem
from streamsdp._store.places import StorageOptions
from streamsdp._store.problem_writer import MAX_ORDER
from streamsdp._store.spool import BATCH_RECORDS, Records
from streamsdp._types import Array, PathLike

#: Entries are written in square tiles. The side doubles from the least until a row has _REUSE entries in a tile, so
#: that a pass uses a row of the factor many times for each fetch. The largest tile still fits a last-level cache.
_LEAST_TILE, _LARGEST_TILE, _REUSE = 1 << 11, 1 << 15, 16
_RANK = 5


def _tile_side(density: float) -> int:
    side = _LEAST_TILE
    while side < _LARGEST_TILE and side * density < _REUSE:
        side *= 2
    return side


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


def _planted_entries(
    random: np.random.Generator, left: Array, right: Array, total: int, side: int
) -> Iterator[Records]:
    """The factors' rows are given as bit patterns: two rows' product counts the signs in which they agree."""
    products = _RANK - 2.0 * np.bitwise_count(np.arange(1 << _RANK))
    heights, widths = (np.diff(np.arange(0, len(each), side), append=len(each)) for each in (left, right))
    counts = _tile_counts(random, np.outer(heights, widths).ravel(), total)
    for tile, count in enumerate(counts):
        down, across = divmod(tile, len(widths))
        cells = _distinct(random, int(heights[down] * widths[across]), int(count))
        for start in range(0, count, BATCH_RECORDS):
            part, width = cells[start : start + BATCH_RECORDS], int(widths[across])
            rows = part // width
            rows, columns = rows + down * side, part - rows * width + across * side
            yield rows, columns, products.take(left.take(rows) ^ right.take(columns))


def generate_completion(
    scale: int,
    *,
    seed: int = 0,
    store: PathLike | None = None,
    overwrite: bool = False,
    memory: Memory = None,
    scratch: PathLike | None = None,
    compress: bool | None = None,
    storage_options: StorageOptions = None,
    progress: bool = False,
) -> Problem:
    """Generate the exact completion of a random matrix `U @ V.T` of rank 5.

    U and V hold random signs, and are stored as `model/planted_left` and `model/planted_right`. The number of observed
    entries is 25 n ln n, for n = 125 times `scale`. They are chosen uniformly, and a small matrix is observed in full.
    The arguments `store`, `overwrite`, `memory`, `scratch`, `compress`, `storage_options` and `progress` are those of
    `read`.

    Args:
        scale: The matrix has 75 times as many rows as this, and 50 times as many columns.
        seed: The seed of the matrix and of the observed places.
    """
    scale = whole_number("scale", scale, 1, MAX_ORDER // 125)
    seed = whole_number("seed", seed, 0, 2**64 - 1)
    n1, n2, n = 75 * scale, 50 * scale, 125 * scale
    total = min(round(25 * n * math.log(n)), n1 * n2)
    side = _tile_side(total / (n1 * n2))
    with Importer.among(locals()) as importer:
        importer.admit("completion", n, 1)
        importer.reserve(32 * (n1 // side + 1) * (n2 // side + 1), "The table of tiles")
        random, writer = np.random.default_rng(seed), importer.writer(n)
        left, right = (random.integers(1 << _RANK, size=size, dtype=np.uint8) for size in (n1, n2))
        for name, patterns in (("planted_left", left), ("planted_right", right)):
            column = writer.model_column(name, np.float64, (_RANK,))
            for start in range(0, len(patterns), BATCH_RECORDS):
                column.append(1.0 - 2.0 * (patterns[start : start + BATCH_RECORDS, None] >> np.arange(_RANK) & 1))
        write_completion(writer, n1, _planted_entries(random, left, right, total, side), total)
        importer.notes.update(source="planted completion", shape=[n1, n2], entries=total, seed=seed)
        return importer.commit(writer, model="completion", parameters={"shape": [n1, n2]})
