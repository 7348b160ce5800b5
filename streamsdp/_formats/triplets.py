"""What every reader of graphs and ratings delivers: values at (row, column) pairs, in batches."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from streamsdp._errors import InputError
from streamsdp._store.labels import Labels
from streamsdp._store.spool import BATCH_RECORDS
from streamsdp._types import Array

if TYPE_CHECKING:
    from streamsdp._formats.text.ids import IdTable

_SEPARATOR_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}


class Batch(NamedTuple):
    """Indices from 0 or codes of ids, finite float64 values, and the line or position of each record."""

    rows: Array
    columns: Array
    values: Array
    places: Array


def ones(count: int) -> Array:
    return np.broadcast_to(1.0, count)


def rows_per_batch(width: int) -> int:
    """Of a dense matrix."""
    return max(1, BATCH_RECORDS // width)


def growing(reserve: Callable[[int, str], None], task: str) -> Callable[[int], None]:
    """Keeps the largest size that it has been told reserved: for pieces whose size is known only once they are read."""
    held = 0

    def hold(size: int) -> None:
        nonlocal held
        reserve(max(0, size - held), task)
        held = max(held, size)

    return hold


@dataclass
class Triplets:
    """The edges of a graph, or the known entries of a matrix."""

    #: The file or the argument, as errors name it.
    name: str
    #: Reads the input from its start, each time that it is called.
    batches: Callable[[], Iterator[Batch]]
    #: None where only reading everything tells.
    shape: tuple[int, int] | None = None
    #: The tables in which the batches' codes stand for ids; the same one twice for a graph, unless its
    #: two ends are different sets of vertices.
    ids: "tuple[IdTable, IdTable] | None" = None
    #: The names of the rows and of the columns, where the batches hold indices and not codes.
    labels: Sequence[Labels | None] = (None, None)
    #: The number by which the input knows index 0.
    first_label: int = 0
    #: Whether a graph must list each edge in both directions.
    mirrored: bool = False
    #: Whether repeats of one (row, column) mean their sum, as in a SciPy matrix, unless the user has set a rule.
    additive: bool = False
    #: Where the entries of a dense matrix come tile by tile: the rows at which each band of tiles starts.
    bands: Sequence[int] = ()
    #: What `places` count; None where the pair itself is the place.
    unit: str | None = "line"
    #: A fault to report unless one-sided or repeated edges, which have a place and a remedy, explain it.
    doubt: InputError | None = None
    #: Reads the weights of the vertices, where the file has any.
    vertex_weights: Callable[[], Array] | None = None
    #: Whether the input is a stream, so that `batches` may be called only once.
    once: bool = False
    #: The paths from which it is read, which the store must not replace.
    files: Sequence[Any] = ()
    notes: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class ReadOptions:
    """What the caller wants of a file, and has said about it. None leaves the matter to the content."""

    #: Whether rows and columns are the same set of vertices.
    graph: bool | None
    reserve: Callable[[int, str], None]
    weighted: bool = True
    columns: Sequence[str | int] | None = None
    header: bool | None = None
    separator: str | None = None
    decimal: str | None = None

    def id_tables(self, two_sided: bool = False) -> "tuple[IdTable, IdTable]":
        from streamsdp._formats.text.ids import IdTable  # Numbered formats start sooner without its kernel.

        rows = IdTable(self.reserve)
        return rows, rows if self.graph and not two_sided else IdTable(self.reserve)


def read_options(reserve: Callable[[int, str], None], **given: Any) -> ReadOptions:
    """From the user's `columns`, `header`, `separator` and `decimal`, checked."""
    options = ReadOptions(None, reserve, **given)
    separator, columns = options.separator, options.columns
    if separator is not None and (not isinstance(separator, str) or not separator or set(separator) & set('"\r\n\0')):
        raise InputError(f"separator: {separator!r} cannot separate fields. Give one such as , or ; or tab.")
    if options.decimal not in (None, ".", ","):
        raise InputError(f"decimal: {options.decimal!r} is not a decimal mark. Give '.' or ','.")
    if columns is not None and not isinstance(columns, Sequence):
        raise InputError(f"columns: {columns!r} is not a list. Give two or three names, or positions from 1.")
    columns = columns.split(",") if isinstance(columns, str) else columns
    return replace(options, columns=columns, separator=separator and _SEPARATOR_NAMES.get(separator, separator))
