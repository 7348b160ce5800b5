"""A stable external merge sort of records whose first field is a non-negative 64-bit key."""

import heapq
import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from streamsdp._store.spool import BATCH_RECORDS, Records, Spool, is_constant, join, select
from streamsdp._types import Array, PathLike

_FAN_IN = 128
# While a short run is sorted, the thread that reads the input can work ahead. Runs lengthen to stay few.
_FIRST_RUN, _LONGEST_RUN = 1 << 19, 1 << 23
# The least that a merge reads of a run at a time, where the budget allows.
_LEAST_READ = 1 << 12


class _Run(NamedTuple):
    """Sorted records in a spool: a key that none of them precedes, their positions, and their last key."""

    lowest: int
    start: int
    stop: int
    highest: int


def _overlap(runs: list[_Run]) -> int:
    """The most runs that a merge is in the middle of at one time. It is 1 if the input was sorted."""
    ends = [end for run in runs for end in ((run.lowest, run.start, 1), (run.highest, run.stop, -1))]
    return max(itertools.accumulate(change for _, _, change in sorted(ends)), default=0)


def stable_sort(keys: Array) -> tuple[Array, Array]:
    """Non-empty keys sorted, and their stable argsort."""
    lowest, bits = int(keys.min()), len(keys).bit_length()
    if (int(keys.max()) - lowest).bit_length() + bits > 63:
        order = np.argsort(keys, kind="stable")
        return keys[order], order
    # With the position in the low bits, NumPy's vectorised sort does the work several times faster.
    packed = keys - lowest
    packed <<= bits
    packed |= np.arange(len(keys))
    packed.sort()
    order = packed & (1 << bits) - 1
    packed >>= bits
    packed += lowest
    return packed, order


def _sorted(parts: list[Records]) -> Records:
    """Join and sort non-empty parts. The list is emptied, to release them early."""
    keys, *others = (join(field) for field in zip(*parts, strict=True))
    parts.clear()
    if (keys[1:] >= keys[:-1]).all():
        return (keys, *others)
    if all(map(is_constant, others)):
        return (np.sort(keys), *others)
    keys, order = stable_sort(keys)
    return (keys, *(field if field.strides[0] == 0 else field.take(order) for field in others))


class Sorter:
    """Takes records in any order, then yields them by key, as often as asked. Ties keep their order.

    `dtypes` are those of the fields after the key. Its arrays stay within `memory` bytes.
    """

    def __init__(self, dtypes: Sequence[DTypeLike], memory: int, scratch: PathLike | None = None) -> None:
        self._dtypes, self._scratch = (np.int64, *dtypes), scratch
        # A merge holds the blocks that it read, their union and the sorted union, and two index arrays.
        record_bytes = 3 * sum(np.dtype(dtype).itemsize for dtype in self._dtypes) + 16
        self._capacity = max(2, min(memory // record_bytes, _LONGEST_RUN))
        self._parts: list[Records] = []
        self._held = 0
        self._spool = Spool(self._dtypes, 0, scratch)
        self._runs: list[_Run] = []

    def __len__(self) -> int:
        return len(self._spool) + self._held

    @property
    def _run_length(self) -> int:
        return min(self._capacity, max(_FIRST_RUN, len(self._spool) // 16))

    def append(self, *records: Array) -> None:
        """Add records. The arrays are kept, not copied."""
        while len(records[0]):
            if self._held == self._run_length:
                self._write_run()
            count = min(len(records[0]), self._run_length - self._held)
            self._parts.append(select(records, slice(count)))
            self._held += count
            records = select(records, slice(count, None))

    def _write_run(self) -> None:
        records = _sorted(self._parts)
        self._runs.append(_Run(int(records[0][0]), len(self._spool), len(self), int(records[0][-1])))
        self._spool.append(*records)
        self._held = 0

    def _merge(self, runs: list[_Run]) -> Iterator[Records]:
        """Each record is read once. A round leaves over part of one block at most, of each run that it is in."""
        room = 2 * _overlap(runs)
        step = max(1, min(self._capacity // room, max(_FIRST_RUN // room, _LEAST_READ)))
        unread, blocks = sorted(runs), dict[int, Records]()
        while unread:
            while unread and len(blocks) < room:
                _, start, stop, highest = heapq.heappop(unread)
                blocks[start] = self._spool.read(start, min(start + step, stop))
                if start + step < stop:
                    heapq.heappush(unread, _Run(int(blocks[start][0][-1]), start + step, stop, highest))
            # All that precedes the first unread record, in the order (key, position), is in memory.
            bound, position = unread[0][:2] if unread else (np.iinfo(np.int64).max, len(self._spool))
            parts = []
            for start in sorted(blocks):
                block = blocks.pop(start)
                if count := int(block[0].searchsorted(bound, "right" if start < position else "left")):
                    parts.append(select(block, slice(count)))
                if count < len(block[0]):
                    blocks[start + count] = select(block, slice(count, None))
            yield _sorted(parts)

    def _reduce_runs(self) -> None:
        merged, runs = Spool(self._dtypes, 0, self._scratch), []
        try:
            for first in range(0, len(self._runs), _FAN_IN):
                start, some = len(merged), self._runs[first : first + _FAN_IN]
                for records in self._merge(some):
                    merged.append(*records)
                runs.append(_Run(min(some).lowest, start, len(merged), max(run.highest for run in some)))
            self._spool, self._runs, merged = merged, runs, self._spool
        finally:
            merged.close()

    def __iter__(self) -> Iterator[Records]:
        if self._runs and self._held:
            self._write_run()
        while _overlap(self._runs) > _FAN_IN:
            self._reduce_runs()
        if self._held:
            self._parts = [_sorted(self._parts)]
        for records in self._merge(self._runs) if self._runs else self._parts:
            for start in range(0, len(records[0]), BATCH_RECORDS):
                yield select(records, slice(start, start + BATCH_RECORDS))

    def close(self) -> None:
        self._parts = []
        self._spool.close()
