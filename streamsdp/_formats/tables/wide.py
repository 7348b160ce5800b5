"""A wide table of values: a row for each user, a column for each item, and empty cells where nothing was observed."""

import itertools
import re
from collections.abc import Iterator
from functools import partial

import numpy as np

from streamsdp._formats import RATINGS, Content
from streamsdp._formats.tables.columns import names_rows
from streamsdp._formats.text.head import UNOBSERVED, Head, is_number, whole_numbers
from streamsdp._formats.text.kernels import scan
from streamsdp._formats.text.numbers import Numbers
from streamsdp._formats.text.tokens import Block, Dialect, blocks
from streamsdp._formats.triplets import Batch, ReadOptions, Triplets
from streamsdp._progress import log
from streamsdp._types import Array

_SAMPLE_ROWS = 30
# The scanner drops empty cells from the end of a row, so this is put into the last one.
_FILLER = "?"
_SUMMARY = re.compile(r"(?i)(grand )?totals?|sum|mean|average|all")
_LONGEST_MARK = max(map(len, UNOBSERVED))
_MARKS = np.array([mark.encode() for mark in UNOBSERVED])


def _is_unobserved(text: str) -> bool:
    return text.casefold() in UNOBSERVED


def _is_word(text: str) -> bool:
    return not is_number(text) and not _is_unobserved(text)


def _unobserved(block: Block, fields: Array) -> Array:
    kinds = block.kinds[fields]
    found, words = kinds == scan.EMPTY, np.flatnonzero(kinds == scan.TEXT)
    starts, ends = block.starts[fields[words]], block.ends[fields[words]]
    places = starts[:, None] + np.arange(_LONGEST_MARK)
    letters = block.data.take(places, mode="clip") * (places < ends[:, None])
    letters[(letters >= ord("A")) & (letters <= ord("Z"))] += ord("a") - ord("A")
    found[words] = (ends - starts <= _LONGEST_MARK) & np.isin(letters.view(_MARKS.dtype).ravel(), _MARKS)
    return found


def _separator(head: Head, options: ReadOptions) -> str | None:
    """Between bare numbers a tab is otherwise one more blank, which would lose the empty cells."""
    lines = [head.lines[row.line - 1] for row in head.rows[len(head.rows) // 3 :]]
    tabbed = options.separator is None and all("\t" in text for text in lines) and "\t" in "".join(lines).strip()
    return head.separator or ("\t" if tabbed else None)


class _WideTable:
    def __init__(self, head: Head, options: ReadOptions) -> None:
        self._source, self._options = head.source, options
        self._separator = separator = _separator(head, options)
        self._dialect = Dialect(verbatim=True)
        if separator:
            filled = partial(re.compile(re.escape(separator.encode()) + rb' *(?:"")?(?=\n)').sub, self._fill)
            self._dialect = Dialect(separator, b"", b"", b"#%", b"", verbatim=True, rewrite=filled)
        sample = list(itertools.islice(self._rows_of_text(), _SAMPLE_ROWS))
        width = len(sample[-1][1]) if sample else 0
        titled = False
        while len(sample) > 1 and self._is_title(sample[0][1], width, sample[1:], titled):
            titled = bool(sample.pop(0))
        if not sample:
            raise self._source.error(None, "holds only comments. Check that it was written or copied in full.")
        (line, top), body = sample[0], [cells for _, cells in sample[1:]]
        has_header = self._has_header(line, top, body) if options.header is None else options.header
        self._first_line = line + has_header
        self._width = max(map(len, [top, *body]))
        #: R leaves out the name of the first column, so that its header is one short.
        cornerless = has_header and bool(body) and all(len(cells) == len(top) + 1 for cells in body)
        if has_header:
            top = [""] * cornerless + top
            self._width = len(top)
        self._labelled = self._has_labels(top if has_header else None, body if has_header else [top, *body])
        self._names = top[self._labelled :] if has_header else None
        while self._names and self._names[-1] in ("", _FILLER):  # Each line ends with a separator.
            self._names.pop()
        if self._names is not None and (not all(self._names) or len(set(self._names)) < len(self._names)):
            raise self._source.error(line, "the names of the items are not all there and distinct. Correct them.")

    def _fill(self, match: re.Match[bytes]) -> bytes:
        return f"{self._separator}{_FILLER}".encode()

    def _rows_of_text(self) -> Iterator[tuple[int, list[str]]]:
        """From the scanner, since the lines of a `Head` may be cut short."""
        for block in blocks(self._source, self._dialect):
            block = block.filled()
            for line, first, width in zip(block.lines.tolist(), block.firsts, block.widths, strict=True):
                yield line, [block.text(field) for field in range(first, first + width)]

    @staticmethod
    def _is_title(cells: list[str], width: int, later: list[tuple[int, list[str]]], titled: bool) -> bool:
        if all(map(_is_unobserved, cells[1:])):  # An empty row is a user, unless under a title or above a header.
            in_margin = titled or any(any(map(_is_word, row[1:])) for _, row in later)
            return _is_word(cells[0]) or (not cells[0] and in_margin)
        above_header = sum(map(_is_word, later[0][1])) > sum(not _is_unobserved(text) for text in cells)
        return _is_word(cells[0]) and (len(cells) < width - 1 or above_header)

    def _has_header(self, line: int, top: list[str], body: list[list[str]]) -> bool:
        first_column = [cells[0] for cells in body]
        if any(map(_is_word, top[1:])) and 2 * sum(map(is_number, top[1:])) < len(top):
            return True
        if _is_word(top[0]) and names_rows(top[0]):
            return True
        # The items may have numbers, as pandas writes them: after a corner if the users have a column.
        cornered = not top[0] or _is_word(top[0])
        numbers = whole_numbers(top[cornered:]) or []
        distinct, worded = len(set(numbers)) == len(top) - cornered, any(map(_is_word, first_column))
        if not cornered:
            likely = numbers == list(range(max(3, len(top))))
        elif top[0] and worded:
            likely = False
            if distinct and len(numbers) > 2 and numbers == sorted(numbers):
                log.warning("%s, line %d: taken for values; for a header, pass --header", self._source.name, line)
        else:
            ids = worded or whole_numbers(first_column) is not None
            likely = distinct and ids and len(set(first_column)) == len(body)
        if likely:
            log.warning("%s, line %d: taken for a header; for values, pass --no-header", self._source.name, line)
        return likely

    def _has_labels(self, header: list[str] | None, body: list[list[str]]) -> bool:
        if (columns := self._options.columns) is not None:
            if len(columns) != 1 or str(columns[0]).strip() not in ("1", *(header or [])[:1]):
                raise self._source.error(None, "in a wide table, only --columns 1 applies: it marks a column of ids.")
            return True
        first_column = [cells[0] for cells in body if not all(map(_is_unobserved, cells))]
        if 2 * sum(map(_is_word, first_column)) > len(first_column):
            return True
        if header and (names_rows(header[0]) or (_is_word(header[0]) and all(map(is_number, header[1:])))):
            return True
        numbers = whole_numbers(first_column) or []
        if len(numbers) > 2 and numbers == list(range(numbers[0], numbers[0] + len(numbers))):
            log.warning("%s: the first column is taken for values; for ids, pass --columns 1", self._source.name)
        return False

    def _cells(self, block: Block) -> tuple[Array, Array, Array]:
        """The row in the block, the item and the field of each observed value."""
        remedy = "Correct the line, or name the --separator."
        block.require_width(1 if self._separator else self._width, self._width, f"{self._width} cells", remedy)
        rows = np.repeat(np.arange(len(block)), block.widths)
        columns = np.arange(len(rows)) - (np.cumsum(block.widths) - block.widths)[rows]
        fields = block.firsts[rows] + columns
        keep = (columns >= self._labelled) & ~_unobserved(block, fields)
        rows, items, fields = rows[keep], columns[keep] - self._labelled, fields[keep]
        if self._names is not None and (nameless := items >= len(self._names)).any():
            raise block.refuse(fields, nameless, "the value {} is in a column without a name. Complete the header.")
        return rows, items, fields

    def triplets(self) -> Triplets:
        users, items = tables = self._options.id_tables()

        def batches() -> Iterator[Batch]:
            numbers, done, last_user = Numbers("value", self._options.decimal, self._separator), 0, ""
            item_codes = items.text_codes(self._names or ())
            for block in blocks(self._source, self._dialect):
                block = block.rows((block.widths > 0) & (block.lines >= self._first_line))
                rows, columns, fields = self._cells(block)
                if self._labelled:
                    named = block.kinds[block.firsts] != scan.EMPTY
                    if not named[rows].all():
                        raise block.refuse(fields, ~named[rows], "an id is missing. Fill it in, or remove the line.")
                    ids = block.firsts[named]
                    last_user = block.text(ids[-1]) if len(ids) else last_user
                    codes = users.codes(block.data, block.starts[ids], block.ends[ids])[np.cumsum(named)[rows] - 1]
                else:
                    codes = users.integer_codes(done + 1 + rows)
                done += len(block)
                columns = items.integer_codes(columns + 1) if self._names is None else item_codes[columns]
                yield Batch(codes, columns, numbers.read(block, fields), block.lines[rows])
            numbers.finish(self._source)
            for name in filter(_SUMMARY.fullmatch, [last_user, *(self._names or [])[-1:]]):
                log.warning(
                    "%s: %r is read like any other row or column; if it sums them up, remove it",
                    self._source.name,
                    name,
                )

        users_from = "first column" if self._labelled else "numbered from 1"
        items_from = "numbered from 1" if self._names is None else "header"
        return Triplets(self._source.name, batches, ids=tables, notes={"users": users_from, "items": items_from})


def open_wide(head: Head, options: ReadOptions) -> Content:
    return Content((RATINGS,), lambda final: _WideTable(head, final).triplets())
