"""CSV that a command writes, to standard output or to a file."""

import csv
import io
import re
import sys
from collections.abc import Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

from streamsdp._cli.display import clear_line

if TYPE_CHECKING:
    from streamsdp._types import Array

# What a spreadsheet would run as a formula. A signed number is only a number.
_FORMULA = re.compile(r"(?![-+](\d+\.?\d*|\.\d+)([eE][-+]?\d+)?\Z)(\s*[-+=@]|[\t\r])")


def _cells(column: "Array") -> list[Any]:
    values: list[Any] = column.tolist()
    if column.dtype.kind == "f":
        return ["" if value != value else f"{value:.10g}" for value in values]
    if column.dtype.kind in "iu":
        return values
    return [f"'{text}" if _FORMULA.match(text) else text for text in map(str, values)]


def _encoded(rows: Iterable[Sequence[Any]]) -> bytes:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    return text.getvalue().encode(errors="surrogateescape")


def write_table(header: Sequence[str], batches: Iterable[Sequence["Array"]], path: str | None, overwrite: bool) -> None:
    """UTF-8, with an empty cell for NaN. Text that a spreadsheet would run gets an apostrophe in front."""
    from streamsdp._store.staging import staged_file, writing

    def pieces() -> Iterator[bytes]:
        head = _encoded([header])  # Held back, so that a refusal of the first batch prints nothing.
        for columns in batches:
            yield head + _encoded(zip(*map(_cells, columns), strict=True))
            head = b""
        yield head

    if path is not None:
        with staged_file(path, overwrite) as draft, draft.open("wb") as file:
            file.writelines(pieces())
        return
    for piece in pieces():
        clear_line()
        try:
            sys.stdout.buffer.write(piece)
            sys.stdout.buffer.flush()
        except BrokenPipeError:  # The reader has seen enough.
            return
        except OSError:
            with writing("standard output"):
                raise
