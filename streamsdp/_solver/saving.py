"""Writing a container whose m-vectors are shared out among the processes."""

import functools
from collections.abc import Callable, Iterable
from contextlib import ExitStack

import numpy as np

from streamsdp._runtime.group import Group
from streamsdp._store.mapped import in_runs
from streamsdp._store.writer import Writer
from streamsdp._types import Array


def save_together(
    group: Group, start: Callable[[], Writer], m: int, vectors: dict[str, Array], finish: Callable[[Writer], object]
) -> None:
    """The first process starts a writer, puts in the vectors of all, and lets `finish` add the rest and commit."""

    def put(name: str, batches: Iterable[Array]) -> None:
        assert writer
        writer.put_batches(name, np.float64, (m,), in_runs(batches))

    with ExitStack() as stack:
        writer = group.on_first(lambda: stack.enter_context(start()))
        for name, vector in vectors.items():
            group.funnel(vector, functools.partial(put, name))
        group.on_first(lambda: writer and finish(writer))
