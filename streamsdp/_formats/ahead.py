"""Letting the stages of an import work side by side."""

import contextvars
import itertools
from collections import deque
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from streamsdp._limits import import_limits
from streamsdp._resources import default_threads

Item = TypeVar("Item")


def ahead(batches: Iterable[Item], depth: int = 8) -> Iterator[Item]:
    """The same batches; beyond the first few, a second thread makes them while earlier ones are used.

    It works up to `depth` batches ahead. The default bridges the bursts in which a sorter takes and gives them.
    """
    batches = iter(batches)
    yield from itertools.islice(batches, 4)
    batch = next(batches, None)
    if batch is not None and (import_limits.get()[1] or default_threads()) == 1:
        yield from itertools.chain([batch], batches)
    elif batch is not None:
        pool, context = ThreadPoolExecutor(1, "streamsdp-import"), contextvars.copy_context()

        def make() -> Item | None:
            return next(batches, None)

        try:
            coming = deque(pool.submit(context.run, make) for _ in range(depth))
            while batch is not None:
                yield batch
                batch = coming.popleft().result()
                coming.append(pool.submit(context.run, make))
        finally:
            pool.shutdown(cancel_futures=True)
