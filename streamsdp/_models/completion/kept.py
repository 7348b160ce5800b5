"""The entries behind a noisy completion, kept so that its problem can be made again with other choices."""

import weakref
from collections.abc import Iterator
from typing import Any

import numpy as np

from streamsdp._ingest.ratings import Ratings
from streamsdp._store.container import Container
from streamsdp._store.problem_writer import ProblemWriter
from streamsdp._store.spool import Records, Spool
from streamsdp._types import PathLike

#: More values than this are kept in scratch space.
_HELD_VALUES = 1 << 19


class KeptRatings(Ratings):
    """The store has the positions and the ids, but only rounded residuals. So the values are set aside."""

    def __init__(self, ratings: Ratings, container: Container, scratch: PathLike | None) -> None:
        self.shape, self.count, self._parameters = ratings.shape, ratings.count, ratings.parameters
        self._container, self._values = container, Spool([np.float64], min(self.count, _HELD_VALUES), scratch)
        weakref.finalize(self, self._values.close)
        #: Sums are rounded by batches, so those are kept too.
        self._cuts = [0]
        for _, _, values in ratings:
            self._values.append(values)
            self._cuts.append(len(self._values))

    def __iter__(self) -> Iterator[Records]:
        for some in zip(self._cuts, self._cuts[1:], strict=False):
            rows, columns = (self._container[f"constraints/{name}"].load(*some) for name in ("rows", "columns"))
            yield rows.astype(np.int64), columns.astype(np.int64) - self.shape[0], self._values.read(*some)[0]

    @property
    def parameters(self) -> dict[str, Any]:
        return self._parameters

    def write_labels(self, writer: ProblemWriter) -> None:
        for name in (*self._container.names("model/row_labels"), *self._container.names("model/column_labels")):
            array = self._container[name]
            writer.model_column(name.removeprefix("model/"), array.dtype).append(array.load())
