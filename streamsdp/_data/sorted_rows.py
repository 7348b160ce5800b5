"""A symmetric matrix that is sorted into rows from its entries, in scratch space unless they are few."""

from collections.abc import Iterable

import numpy as np

from streamsdp._data.cost_rows import CostRows
from streamsdp._progress import Meter
from streamsdp._runtime.session import Session
from streamsdp._store.problem_writer import ProblemWriter
from streamsdp._store.sort import Sorter
from streamsdp._store.stream import ChunkStream
from streamsdp._types import Array


def sorted_rows(
    session: Session, n: int, entries: Iterable[tuple[Array, Array, Array]], memory: int, adds_up: bool = False
) -> CostRows:
    """`entries` is a pass that yields (i, j, values) off the diagonal, each of which also stands for its mirror image.

    They are written as the C of a problem of their own. With `adds_up`, nearly all repeats become one entry.
    """
    scratch, bits = session.scratch, n.bit_length()
    sorter, meter = Sorter([np.float64], memory // 2, scratch), Meter("sorting by rows", unit="entries")
    try:
        with session.data_pass():
            for i, j, values in entries:
                sorter.append(i.astype(np.int64) << bits | j, values)
                sorter.append(j.astype(np.int64) << bits | i, values)
                meter.advance(len(i))
        with ProblemWriter(n, scratch=scratch, spill_bytes=memory // 2) as writer:
            for keys, values in sorter:
                if adds_up:
                    firsts = np.flatnonzero(np.diff(keys, prepend=-1))
                    keys, values = keys[firsts], np.add.reduceat(values, firsts)
                writer.add_cost(keys >> bits, keys & (1 << bits) - 1, values)
            container = writer.commit()
    finally:
        sorter.close()
    return CostRows(ChunkStream(container, memory // 2), session)
