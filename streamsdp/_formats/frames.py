"""Triplets from a data frame: of pandas or Dask, or of any library that offers an Arrow stream."""

import itertools
import json
import re
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from streamsdp._errors import InputError
from streamsdp._formats.chunked import is_a, reading
from streamsdp._formats.records import Shape, id_batch, index_batch, whole_if_possible
from streamsdp._formats.tables.columns import find_columns, looks_like_header
from streamsdp._formats.triplets import Batch, ReadOptions, Triplets, growing
from streamsdp._progress import Meter, log
from streamsdp._store.spool import BATCH_RECORDS
from streamsdp._types import Array

_UNNAMED_INDEX = re.compile(r"__index_level_\d+__|__null_dask_index__")
# The corner of a frame that tells a list from a matrix.
_SAMPLE_ROWS = 120
_SAMPLE_COLUMNS = 20
# Reading a partition from Parquet, beside the one before, was measured to take this many times its size.
_PARTITION_COPIES = 7

#: A run of rows that is not empty. For the position of a column, it returns the values, and which are missing.
_Piece = Callable[[int], tuple[Array, Array]]


class _Frame(NamedTuple):
    names: list[str]
    #: For each column: "i" for what int64 holds, "f" for other numbers, "M" for dates, and "O" for the rest.
    kinds: list[str]
    pieces: Callable[[], Iterator[_Piece]]
    #: The columns that were the index of a frame of pandas.
    levels: tuple[int, ...] = ()
    once: bool = False


def arrow_columns(schema: Any) -> tuple[dict[str, Any], list[str]]:
    """The type of each column but a nameless index, and the columns that were the index of a frame."""
    types = {field.name: field.type for field in schema if not _UNNAMED_INDEX.fullmatch(field.name)}
    levels = json.loads((schema.metadata or {}).get(b"pandas", "{}")).get("index_columns", [])
    return types, [level for level in levels if isinstance(level, str) and level in types]


def arrow_kind(type_: Any) -> str:
    from pyarrow import types

    if types.is_integer(type_):
        return "f" if types.is_uint64(type_) else "i"
    if types.is_floating(type_) or types.is_decimal(type_):
        return "f"
    return "M" if types.is_date(type_) or types.is_timestamp(type_) else "O"


def arrow_values(column: Any) -> tuple[Array, Array]:
    """With which of them are missing."""
    if hasattr(column, "dictionary"):  # It may hold a null. Arrow cannot take from string views, as polars has them.
        words = column.dictionary
        column = (words.cast("large_string") if str(words.type) == "string_view" else words).take(column.indices)
    values = np.asarray(column.to_numpy(zero_copy_only=False))
    if column.null_count:
        return values, column.is_null().to_numpy(zero_copy_only=False)
    return values, np.isnan(values) if values.dtype.kind == "f" else np.zeros(len(values), bool)


def _of_arrow(name: str, data: Any) -> _Frame:
    try:
        import pyarrow
    except ImportError:
        raise InputError(f"{name}: reading this frame needs pyarrow. Run: pip install 'streamsdp[parquet]'") from None

    def opened() -> Any:
        return pyarrow.RecordBatchReader.from_stream(data)

    unread = [opened()]
    schema = unread[0].schema
    types, levels = arrow_columns(schema)
    places = [at for at, column in enumerate(schema.names) if column in types]
    names = [schema.names[at] for at in places]

    def piece(rows: Any) -> _Piece:
        return reading(name)(lambda at: arrow_values(rows.column(places[at])))

    def pieces() -> Iterator[_Piece]:
        with reading(name):
            for batch in unread.pop() if unread else opened():
                yield from (piece(batch.slice(start, BATCH_RECORDS)) for start in range(0, len(batch), BATCH_RECORDS))

    kinds = [arrow_kind(schema.types[at]) for at in places]
    return _Frame(names, kinds, pieces, tuple(map(names.index, levels)), once=not hasattr(data, "__len__"))


def _pandas_kind(dtype: Any) -> str:
    kind = getattr(dtype, "kind", "O")
    if kind in "iu" and np.can_cast(getattr(dtype, "type", object), np.int64):
        return "i"
    return "f" if kind in "biufc" else "M" if kind == "M" else "O"


def _of_partitions(frame: Any, partitions: Callable[[], Iterable[Any]]) -> _Frame:
    def piece(rows: Any) -> _Piece:
        return lambda at: (rows.iloc[:, at].to_numpy(), rows.iloc[:, at].isna().to_numpy())

    def pieces() -> Iterator[_Piece]:
        for part in partitions():
            yield from (piece(part.iloc[start : start + BATCH_RECORDS]) for start in range(0, len(part), BATCH_RECORDS))

    return _Frame(list(map(str, frame.columns)), list(map(_pandas_kind, frame.dtypes)), pieces)


def _computed(name: str, frame: Any, hold: Callable[[int], None]) -> Iterator[Any]:
    """The partitions of a Dask frame."""
    for at in range(frame.npartitions):
        with reading(name):
            part = frame.partitions[at].compute()
        hold(_PARTITION_COPIES * int(part.memory_usage(deep=True).sum()))
        yield part


def _scanner(dataset: Any) -> Any:
    """Left to itself, Arrow reads hundreds of megabytes ahead."""
    if not is_a(dataset, "pyarrow.dataset", "Dataset"):
        return dataset.scanner()
    from pyarrow import dataset as arrow

    parquet = isinstance(getattr(dataset, "format", None), arrow.ParquetFileFormat)
    buffered = arrow.ParquetFragmentScanOptions(pre_buffer=False, use_buffered_stream=True) if parquet else None
    return dataset.scanner(batch_readahead=1, fragment_readahead=1, use_threads=False, fragment_scan_options=buffered)


def _is_adjacency(frame: Any) -> bool:
    """Whether rows and columns have the same names. Two or three edges under default names also do."""
    if not len(frame) or not frame.index.equals(frame.columns):
        return False
    return len(frame) > 3 or frame.index.dtype.kind not in "iu" or bool(frame.equals(frame.T))


def _open(name: str, data: Any, options: ReadOptions) -> _Frame | None:
    kind = type(data)  # A frame may answer for any attribute that names one of its columns.
    if is_a(data, "pandas", "DataFrame"):
        if options.graph and _is_adjacency(data):
            raise InputError(f"{name}: looks like an adjacency matrix, not a list of edges. Pass {name}.to_numpy().")
        return _of_partitions(data, lambda: [data])
    if hasattr(kind, "partitions") and hasattr(kind, "dtypes") and hasattr(data.dtypes, "index"):  # Dask
        hold = growing(options.reserve, f"{name}: unless it is given smaller partitions, reading one")
        return _of_partitions(data, lambda: _computed(name, data, hold))
    if hasattr(kind, "collect_batches"):  # A lazy frame of polars
        return _of_arrow(name, data.collect_batches())
    if hasattr(kind, "scanner") or hasattr(kind, "projected_schema"):  # A dataset of Arrow, or a scan of one
        return _of_arrow(name, (_scanner(data) if hasattr(kind, "scanner") else data).to_reader())
    if hasattr(kind, "__arrow_c_stream__") and not hasattr(kind, "dtype"):
        return _of_arrow(name, data)
    if hasattr(kind, "columns") and not hasattr(kind, "dtype"):
        raise InputError(f"{name}: is a frame that offers no Arrow stream. Convert it to one of pandas or Arrow.")
    return None


def _check_not_matrix(name: str, frame: _Frame, first: _Piece, graph: bool) -> None:
    """For a frame whose names do not say which columns are the ids."""
    from streamsdp._formats.tables.doubts import has_fractions, is_adjacency, looks_wide
    from streamsdp._formats.text.head import Row

    width = min(len(frame.names), _SAMPLE_COLUMNS)
    columns = [
        np.where(gaps[:_SAMPLE_ROWS], "", values[:_SAMPLE_ROWS].astype(object))
        for values, gaps in map(first, range(width))
    ]
    rows = [Row(0, list(map(str, cells))) for cells in zip(*columns, strict=True)]
    remedy = "If it is a matrix, pass it as an array; if not, keep only the columns of the ids and the value."
    square = graph and len(first(0)[0]) == len(frame.names) and is_adjacency([row.fields for row in rows[:width]])
    if square or looks_wide(rows, width, [0, 1], frame.names):
        raise InputError(f"{name}: looks like a table of values, not a list of pairs. {remedy}")
    if has_fractions(rows, [0, 1]):
        log.warning("%s: the first two columns are taken for ids, though they hold fractions. %s", name, remedy)


def from_frame(name: str, data: Any, options: ReadOptions, shape: Shape | None) -> Triplets | None:
    """None if `data` is no frame. It holds ids, or indices if a `shape` is given."""
    with reading(name):
        if (frame := _open(name, data, options)) is None:
            return None
    pieces = frame.pieces()
    first = list(itertools.islice(pieces, 1))
    if frame.once and not first:
        raise InputError(f"{name}: has no rows. If the stream has been read before, open it again.")
    if first and len(frame.names) > 1 and not frame.levels and not looks_like_header(frame.names):
        _check_not_matrix(name, frame, first[0], bool(options.graph))
    numeric, dates = [kind in "if" for kind in frame.kinds], [at for at, kind in enumerate(frame.kinds) if kind == "M"]
    chosen, tables = find_columns(name, frame.names, numeric, options, frame.levels, dates=dates), options.id_tables()
    integers, unread = [frame.kinds[at] == "i" for at in chosen[:2]], [itertools.chain(first, pieces)]

    def column(piece: _Piece, at: int, start: int) -> Array:
        values, missing = piece(at)
        place = f"{name}: column {frame.names[at]!r}"
        if missing.any():
            raise InputError(
                f"{place} is NaN or missing at position {start + missing.argmax()}. Fill it in, or drop the row."
            )
        if at in chosen[:2]:
            values = whole_if_possible(values)
            if frame.kinds[at] == "i" and values.dtype.kind not in "iuO":
                raise InputError(f"{place} is declared as integers, but holds {values.dtype}. Correct its type.")
        return values

    def batches() -> Iterator[Batch]:
        assert unread or not frame.once
        start, meter = 0, Meter(f"reading {name}")
        for piece in unread.pop() if unread else frame.pieces():
            parts = [column(piece, at, start) for at in chosen]
            yield index_batch(name, parts, start, shape) if shape else id_batch(name, parts, start, tables, integers)
            start += len(parts[0])
            meter.advance(len(parts[0]))

    notes = {"columns": [frame.names[at] for at in chosen]}
    return Triplets(name, batches, shape, None if shape else tables, unit="position", once=frame.once, notes=notes)
