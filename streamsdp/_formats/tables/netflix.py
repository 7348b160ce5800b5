"""The layout of the Netflix Prize: a line `item:`, then that item's lines `user,rating,date`."""

import re
from collections.abc import Iterator

import numpy as np

from streamsdp._formats import RATINGS, Content
from streamsdp._formats.text.head import Head
from streamsdp._formats.text.kernels import scan
from streamsdp._formats.text.numbers import Numbers
from streamsdp._formats.text.tokens import Dialect, blocks
from streamsdp._formats.triplets import Batch, ReadOptions, Triplets

_HEADING = re.compile(r'[\s"]*\d+:[\s",;]*')
_RECORD = re.compile(r'[\s"]*\d+[ "]*([,;|\t ]|$)')
_TITLE_ROWS = 8


def _start(head: Head) -> tuple[int, str] | None:
    """The number of the first heading's line, and the first record, if only titles come before them."""
    lines = [(row.line, head.lines[row.line - 1]) for row in head.rows]
    first = next((number for number, text in lines[:_TITLE_ROWS] if _HEADING.fullmatch(text)), None)
    number, record = next((line for line in lines if _RECORD.match(line[1])), (0, ""))
    return (first, record) if first and number > first else None


def is_netflix(head: Head) -> bool:
    return _start(head) is not None


def _read(head: Head, options: ReadOptions) -> Triplets:
    source, (users, items) = head.source, (tables := options.id_tables())
    if (start := _start(head)) is None:
        raise source.error(None, "does not start with a line `item:` and its ratings. Name another --format.")
    separator = options.separator or next((mark for mark in "\t;|," if mark in start[1].strip()), " ")

    def batches() -> Iterator[Batch]:
        numbers, current = Numbers("rating", options.decimal, separator), np.zeros(1, np.int32)
        for block in blocks(source, Dialect(None if separator == " " else separator), start[0] - 1):
            if not len(block := block.filled()):
                continue
            starts, ends = block.starts[block.firsts], block.ends[block.firsts]
            heading = (block.widths == 1) & (block.data[ends - 1] == ord(":")) & (ends - starts > 1)
            codes = np.append(current, items.codes(block.data, starts[heading], ends[heading] - 1))
            records, current = block.rows(~heading), codes[-1:]
            records.require_width(2, 3, "user,rating,date")
            if (empty := records.kinds[records.firsts] == scan.EMPTY).any():
                raise records.refuse(records.firsts, empty, "an id is missing. Fill it in, or remove the line.")
            rows = users.codes(block.data, starts[~heading], ends[~heading])
            values = numbers.read(records, records.firsts + 1)
            yield Batch(rows, codes[np.cumsum(heading)[~heading]], values, records.lines)
        numbers.finish(source)

    return Triplets(source.name, batches, ids=tables)


def open_netflix(head: Head, options: ReadOptions) -> Content:
    return Content((RATINGS,), lambda final: _read(head, final))
