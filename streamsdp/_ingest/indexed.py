"""Triplets under their final indices, with the way back to the user's ids and lines."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from streamsdp._errors import InputError
from streamsdp._formats.ahead import ahead
from streamsdp._formats.triplets import Triplets
from streamsdp._ingest.importer import Importer
from streamsdp._ingest.repeats import REMEDY, differ
from streamsdp._ingest.sums import with_repeats_summed
from streamsdp._ingest.tiles import in_row_order
from streamsdp._store.labels import Labels
from streamsdp._store.problem_writer import ProblemWriter
from streamsdp._store.spool import Records, Spool
from streamsdp._types import Array

#: The labels by index, and the index of each code; None where the codes are the indices.
_Side = tuple[Labels, Array | None]
_BYTES_PER_LABEL = 48


def write_labels(writer: ProblemWriter, name: str, labels: Labels | None) -> None:
    for key, array in labels.to_arrays(name).items() if labels is not None else ():
        writer.model_column(key, array.dtype).append(array)


def _as_one_set(left: _Side, right: _Side, importer: Importer) -> tuple[_Side, _Side]:
    """The vertices of a two-sided graph: those of the first column, then those of the second."""
    importer.reserve(_BYTES_PER_LABEL * (len(left[0]) + len(right[0])), "The names of the vertices")
    names = (f"{side}:{id_}" for side, ids in (("left", left[0]), ("right", right[0])) for id_ in ids)
    labels, indices = Labels.of_texts(names), np.arange(len(right[0])) if right[1] is None else right[1]
    return (labels, left[1]), (labels, len(left[0]) + indices)


class Indexed:
    """Yields (rows, columns, values) in the input's order, as often as asked.

    An input whose shape is not known beforehand is read once into a spool; so is any input with `spooled`.
    Without `ordered`, a dense matrix may come in the order of its chunks.
    """

    def __init__(
        self, triplets: Triplets, importer: Importer, *, square: bool, spooled: bool = False, ordered: bool = True
    ) -> None:
        self.triplets, self._square = triplets, square
        self._spool: Spool | None = None
        self._indices: list[Array | None] = [None, None]
        self.labels = list(triplets.labels)
        importer.spare(*triplets.files)
        importer.notes.update(triplets.notes)
        if triplets.shape is not None:
            importer.admit(triplets.name, triplets.shape[0] if square else sum(triplets.shape), 8 * square)
        if triplets.additive and importer.duplicates is None:
            self.triplets = triplets = with_repeats_summed(triplets, importer, graph=square)
        if ordered:
            self.triplets = triplets = in_row_order(triplets, importer)
        sizes = [0, 0]
        if triplets.shape is None or spooled:
            self._spool = importer.spool(np.int32, np.int32, np.float64)
            for batch in ahead(triplets.batches()):
                self._spool.append(*batch[:3])
                sizes = [max(size, int(part.max(initial=-1)) + 1) for size, part in zip(sizes, batch, strict=False)]
        if triplets.ids is not None:
            first = triplets.ids[0].finish()
            second = first if triplets.ids[1] is triplets.ids[0] else triplets.ids[1].finish()
            if square and second is not first:
                first, second = _as_one_set(first, second, importer)
            self.labels, self._indices = [first[0], second[0]], [first[1], second[1]]
            sizes = [len(first[0]), len(second[0])]
        self.shape = triplets.shape or ((max(sizes),) * 2 if square else (sizes[0], sizes[1]))
        if 0 in self.shape:
            raise InputError(
                f"{triplets.name}: has no {'edges' if square else 'entries'}, so its size is unknown. Check it."
            )
        if triplets.shape is None:
            importer.admit(triplets.name, self.shape[0] if square else sum(self.shape), 8 * square)

    def _index(self, axis: int, codes: Array) -> Array:
        indices = self._indices[axis]
        return (codes if indices is None else indices.take(codes)).astype(np.int64, copy=False)

    def __iter__(self) -> Iterator[Records]:
        return ahead(self._batches())

    def _batches(self) -> Iterator[Records]:
        for batch in self.triplets.batches() if self._spool is None else self._spool:
            if len(batch[0]):
                yield self._index(0, batch[0]), self._index(1, batch[1]), batch[2]

    def close(self) -> None:
        if self._spool is not None:
            self._spool.close()

    @property
    def parameters(self) -> dict[str, Any]:
        return {"first_label": self.triplets.first_label} if self.triplets.first_label else {}

    def _name(self, row: int, column: int) -> str:
        ids = (
            index + self.triplets.first_label if labels is None else labels[index]
            for labels, index in zip(self.labels, (row, column), strict=True)
        )
        return repr(tuple(ids))

    def _occurrences(self, row: int, column: int) -> Iterator[tuple[Array, Array, Array]]:
        """Read the input again for one pair: its first indices, values and places. Only errors need them."""
        for batch in self.triplets.batches():
            rows, columns = self._index(0, batch.rows), self._index(1, batch.columns)
            hits = (rows == row) & (columns == column)
            if self._square:
                hits |= (rows == column) & (columns == row)
            if hits.any():
                yield rows[hits], batch.values[hits], batch.places[hits]

    def _at(self, place: int, lead: str = ", ") -> str:
        return f"{lead}{self.triplets.unit} {place}" if self.triplets.unit else ""

    def conflict(self, row: int, column: int) -> InputError:
        if self.triplets.once:
            return InputError(
                f"{self.triplets.name}: the pair {self._name(row, column)} has differing values. {REMEDY}"
            )
        first = None
        for _, values, places in self._occurrences(row, column):
            first = first or (float(values[0]), int(places[0]))
            if (others := values != first[0]).any():
                at = int(np.argmax(differ(values, first[0])) or others.argmax())
                what = "edge {} has the weight" if self._square else "entry {} has the value"
                cause = "is not symmetric: " if self._square and self.triplets.mirrored else ""
                return InputError(
                    f"{self.triplets.name}{self._at(places[at])}: {cause}{what.format(self._name(row, column))} "
                    f"{float(values[at])!r}, but also {first[0]!r}{self._at(first[1], ' at ')}. {REMEDY}"
                )
        return InputError(f"{self.triplets.name}: changed while it was being read. Run the import again.")

    def one_sided(self, row: int, column: int) -> InputError:
        where = ""
        for rows, _, places in self._occurrences(row, column):
            row, column, where = int(rows[0]), row + column - int(rows[0]), self._at(places[0])
            break
        return InputError(
            f"{self.triplets.name}{where}: is not symmetric: it has the edge {self._name(row, column)} but not "
            f"{self._name(column, row)}. Add that, or accept one-sided edges with --duplicates max."
            + " In a METIS file, look first for a stray blank line, which counts as a vertex."
            * bool(where)
        )
