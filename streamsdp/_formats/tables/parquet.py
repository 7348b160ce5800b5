"""A table of edges or ratings in Parquet: one file, or a folder of parts."""

import contextlib
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from streamsdp._formats import Content
from streamsdp._formats.frames import arrow_columns, arrow_kind, arrow_values
from streamsdp._formats.records import id_batch, whole_if_possible
from streamsdp._formats.source import Source
from streamsdp._formats.tables.columns import find_columns, names_ratings
from streamsdp._formats.tables.parts import files_in, is_part
from streamsdp._formats.triplets import Batch, ReadOptions, Triplets
from streamsdp._progress import Meter, log
from streamsdp._store.spool import BATCH_RECORDS
from streamsdp._types import Array

_NULL_PARTITION = "__HIVE_DEFAULT_PARTITION__"


def _partition_value(text: str) -> int | float | str | None:
    if re.fullmatch(r"0|-?[1-9][0-9]{0,17}", text):
        return int(text)
    if re.fullmatch(r"-?[0-9]+\.[0-9]+", text):
        return float(text)
    return None if text == _NULL_PARTITION else text


class _Part:
    """One file. Folders named `column=value` above it give it further columns."""

    def __init__(self, source: Source, path: Path | None = None) -> None:
        import pyarrow

        self._source, self._path = source, path
        folders = path.relative_to(source.path).parts[:-1] if path else ()
        pairs = (map(unquote, name.split("=", 1)) for name in folders if "=" in name)
        self._constants = {key: pyarrow.scalar(_partition_value(value)) for key, value in pairs}
        with self._opened() as (_, file):
            schema, self.length = file.schema_arrow, file.metadata.num_rows
            self._constants = {key: value for key, value in self._constants.items() if key not in schema.names}
            self.types, self.index = arrow_columns(schema)
            self.types |= {key: value.type for key, value in self._constants.items()}

    @contextlib.contextmanager
    def _opened(self) -> Iterator[tuple[Source, Any]]:
        import pyarrow.parquet

        with contextlib.ExitStack() as stack:
            source = stack.enter_context(contextlib.closing(Source(self._path))) if self._path else self._source
            with source.decoding("Parquet"):
                yield source, pyarrow.parquet.ParquetFile(source.binary(), buffer_size=1 << 20, pre_buffer=False)

    def arrays(self, names: list[str]) -> Iterator[list[Array]]:
        import pyarrow

        with self._opened() as (source, file):
            if absent := [name for name in names if name not in self.types]:
                raise source.error(None, f"lacks the column {absent[0]!r} of the other parts. Move it elsewhere.")
            start, stored = 0, [name for name in names if name not in self._constants]
            for batch in file.iter_batches(BATCH_RECORDS, columns=stored, use_threads=False):
                columns = [
                    batch.column(name) if name in stored else pyarrow.repeat(self._constants[name], len(batch))
                    for name in names
                ]
                arrays = list(map(arrow_values, columns))
                for name, (_, missing) in zip(names, arrays, strict=True):
                    if missing.any():
                        raise source.error(
                            None,
                            f"column {name!r} is missing or NaN at position {start + missing.argmax()}. "
                            "Fill it in, or drop the row.",
                        )
                yield [values for values, _ in arrays]
                start += len(batch)


def _parts(source: Source) -> list[_Part]:
    if not source.is_folder:
        return [_Part(source)]
    if Path(source.path, "_delta_log").exists():
        raise source.error(None, "is a Delta table, whose parts include deleted rows. Export it as plain Parquet.")
    with source.decoding("Parquet"):
        paths = {path: is_part(path) for path in files_in(source.path)}
    if others := [path.name for path in paths if not paths[path]]:
        log.warning("%s: files that are not Parquet are ignored: %s", source.name, ", ".join(others[:5]))
    parts = [_Part(source, path) for path in paths if paths[path]]
    return [part for part in parts if part.length] or parts  # The columns of an empty part may have no types.


def _triplets(name: str, parts: list[_Part], options: ReadOptions) -> Triplets:
    kinds = {column: arrow_kind(type_) for part in parts for column, type_ in part.types.items()}
    names, numeric = list(kinds), [kind in "if" for kind in kinds.values()]
    index, dates = list(map(names.index, parts[0].index)), [at for at, each in enumerate(names) if kinds[each] == "M"]
    chosen = [names[at] for at in find_columns(name, names, numeric, options, index, dates=dates)]
    integers = [all(arrow_kind(part.types[id_]) == "i" for part in parts if id_ in part.types) for id_ in chosen[:2]]
    tables = options.id_tables()

    def batches() -> Iterator[Batch]:
        start, meter = 0, Meter(f"reading {name}", sum(part.length for part in parts))
        for part in parts:
            for arrays in part.arrays(chosen):
                yield id_batch(name, [*map(whole_if_possible, arrays[:2]), *arrays[2:]], start, tables, integers)
                start += len(arrays[0])
                meter.advance(len(arrays[0]))

    notes = {"columns": chosen} | ({"parts": len(parts)} if len(parts) > 1 else {})
    return Triplets(name, batches, ids=tables, unit="position", notes=notes)


def open_parquet(source: Source, options: ReadOptions) -> Content:
    try:
        import pyarrow.parquet  # noqa: F401
    except ImportError:
        raise source.error(None, "reading Parquet needs pyarrow. Run: pip install 'streamsdp[parquet]'") from None
    parts = _parts(source)
    return Content.matrix(not names_ratings(list(parts[0].types)), lambda final: _triplets(source.name, parts, final))
