"""What may be wrong with taking the columns of a table by their position: a refusal, or a warning."""

import math
import re
from collections import Counter
from collections.abc import Sequence

from streamsdp._formats.source import Source
from streamsdp._formats.tables.columns import names_rating
from streamsdp._formats.text.head import UNOBSERVED, Row, is_number, whole_numbers
from streamsdp._formats.triplets import ReadOptions
from streamsdp._progress import log

WIDE_HINT = "if rows are users and columns are items, pass --format table"
_TIME = re.compile(r"\d{9,13}(\.\d+)?|\d{1,4}[-/.]\d\d?[-/.]\d{1,4}([ T].*)?|\d\d?:\d\d.*")
_DATE = re.compile(r"(\d{4}([-/.])\d\d?\2\d\d?|\d\d?([-/.])\d\d?\3(\d{4}|\d\d))([ T].*)?")
_FRACTION = re.compile(r"-?\d*[.,]\d*[1-9]\d*([eE][-+]0+)?")
# Up to this width, further columns are more likely times or notes than items.
_WIDEST_LIST = 4
# Where ids are this much larger than all values, they are no values themselves.
_ID_TO_VALUE = 2
# Ratings are at most this.
_TOP_RATING = 10
# With fewer rows than this, any pattern in a column may be chance.
_TELLING_ROWS = 8
# If chance would repeat this many pairs of values and none is repeated, they are pairs of ids.
_EXPECTED_REPEATS = 4


def _column(rows: list[Row], index: int) -> list[str]:
    """Its cells that hold something."""
    return [text for row in rows for text in row.fields[index : index + 1] if text.casefold() not in UNOBSERVED]


def _holds_times(cells: list[str]) -> bool:
    return bool(cells) and all(map(_TIME.fullmatch, cells))


def date_columns(rows: list[Row], width: int) -> list[int]:
    return [at for at in range(width) if (cells := _column(rows, at)) and all(map(_DATE.fullmatch, cells))]


def has_fractions(rows: list[Row], columns: list[int]) -> bool:
    return any(_FRACTION.fullmatch(text) for index in columns for text in _column(rows, index))


def _largest(cells: list[str]) -> float:
    return max((abs(float(text)) for text in cells if re.fullmatch(r"-?\d+(\.\d*)?", text)), default=0.0)


def _looks_listed(rows: list[Row], ids: list[int], names: Sequence[str] | None) -> bool:
    """Whether two columns behave as ids do. A wide table names each row once, and repeats its pairs of values."""
    pairs = [row.fields[ids[0] : ids[1] + 1] for row in rows if len(row.fields) > ids[1]]
    users, items = ([pair[axis] for pair in pairs] for axis in (0, 1))
    recurs, value = len(set(users)) < len(users), ids[1] + 1
    if (names and names_rating(names[value])) or (len(set(users)) <= len(users) / 2 and not any(map(is_number, users))):
        return True
    if len(pairs) < _TELLING_ROWS or len(set(map(tuple, pairs))) < len(pairs):
        return False
    top = _largest(_column(rows, value))
    if top <= _TOP_RATING and max(_largest(items), recurs * _largest(users)) > _ID_TO_VALUE * _TOP_RATING:
        return True
    alike = [sum(math.comb(count, 2) for count in Counter(column).values()) for column in (users, items)]
    runs = min(1 + sum(map(str.__ne__, column, column[1:])) for column in (users, items))
    return alike[0] * alike[1] >= _EXPECTED_REPEATS * math.comb(len(pairs), 2) or (recurs and 2 * runs <= len(pairs))


def is_adjacency(cells: list[list[str]]) -> bool:
    """Whether a table is symmetric, with zeros on its diagonal."""
    symmetric = len(cells) > 2 and cells == list(map(list, zip(*cells, strict=False)))
    return symmetric and not any(row[index].strip("0.e+") for index, row in enumerate(cells))


def looks_wide(rows: list[Row], width: int, ids: list[int], names: Sequence[str] | None) -> bool:
    """Whether the columns that would be ids hold values like all later ones. The first row may name the items."""
    body = rows[1:] or rows
    columns = [_column(rows, index) for index in range(width)]
    if width < _WIDEST_LIST or not all(is_number(text) for index in range(1, width) for text in _column(body, index)):
        return False
    if any(map(_holds_times, columns[2:])):
        return False
    if has_fractions(rows, ids):
        return True
    if any(len(columns[index]) < len(rows) - 1 for index in ids):
        return True
    largest = _largest([text for index in range(ids[1] + 1, width) for text in _column(body, index)])
    items = whole_numbers(_column(body, ids[1]))
    small = items is None or max(items, default=0) <= _ID_TO_VALUE * largest
    return width > _WIDEST_LIST and small and not _looks_listed(rows, ids, names)


def check_not_matrix(
    source: Source, rows: list[Row], width: int, ids: list[int], names: Sequence[str] | None, graph: bool
) -> None:
    """For a table whose header, if it has one, does not say which columns are the ids."""
    cells = [row.fields for row in rows]
    if graph and is_adjacency(cells) and all(is_number(text) for row in cells for text in row):
        raise source.error(
            rows[0].line, "looks like an adjacency matrix. Save it as Matrix Market, or name the --columns."
        )
    if looks_wide(rows, width, ids, names):
        raise source.error(
            rows[0].line,
            f"looks like a table of values in {width} columns, not a list of pairs. "
            f"Name the --columns; or {WIDE_HINT}.",
        )
    if width == 3 and has_fractions(rows, ids):
        log.warning(
            "%s: the first two columns are taken for ids, though they hold fractions; %s", source.name, WIDE_HINT
        )


def check_unnamed(source: Source, rows: list[Row], width: int, columns: list[int], options: ReadOptions) -> None:
    """For a table without a header."""
    first = rows[0]
    if width > _WIDEST_LIST and options.graph:
        raise source.error(
            first.line,
            f"has {width} fields and no header, which is not an edge list. Name the --columns or the --format.",
        )
    values = [text for row in rows for text in row.fields[2:3]] if columns[2:] else []
    if len(values) > 2 and not any(map(is_number, values)):
        raise source.error(first.line, "the third column holds no numbers. Name the --columns to use.")
    place = f"{source.name}, line {first.line}"
    if values and all(re.fullmatch(r"1\d{9}", text) for text in values):
        log.warning("%s: the third column looks like times; to ignore it, pass --columns 1,2", place)
    recurs = any(set(first.fields).intersection(row.fields) for row in rows[1:])
    wordy = not any(is_number(text) for row in rows for text in row.fields)
    if options.header is None and len(rows) > 2 and wordy and not recurs:
        log.warning("%s: taken for an edge; if it names the columns, pass --header", place)
    if unused := [str(index + 1) for index in range(3, width) if not _holds_times(_column(rows, index))]:
        log.warning("%s: ignoring column %s; to choose others, pass --columns; %s", place, ", ".join(unused), WIDE_HINT)
