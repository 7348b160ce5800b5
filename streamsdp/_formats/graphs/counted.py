"""METIS and Gset files have no mark but a header of counts, which must be told from the first line of a table."""

from typing import NamedTuple

import numpy as np

from streamsdp._formats import GRAPH, QUBO, Content
from streamsdp._formats.graphs import metis
from streamsdp._formats.graphs.konect import Konect
from streamsdp._formats.graphs.numbered import read_gset
from streamsdp._formats.tables.columns import looks_like_header
from streamsdp._formats.text.head import Head, Row, is_number, whole_numbers
from streamsdp._formats.text.tokens import blocks
from streamsdp._formats.triplets import ReadOptions
from streamsdp._progress import log

_METIS_SUFFIXES = (".graph", ".metis", ".chaco")


class _Census(NamedTuple):
    """What follows a header, over the whole file."""

    #: The rows up to the last one with fields, the rows with fields, and the fields.
    last: int
    filled: int
    fields: int
    highest: int
    #: Whether, by a checksum, row i holds j wherever row j holds i.
    mutual: bool


def _census(head: Head, header: Row) -> _Census:
    rows = last = filled = fields = highest = balance = 0
    for block in blocks(head.source, metis.dialect(head), header.line):
        used = block.widths.nonzero()[0]
        i = np.repeat(np.arange(rows + 1, rows + len(block) + 1), block.widths)
        with np.errstate(invalid="ignore"):
            j = block.values.astype(np.int64)
        highest = int(j.max(initial=highest))
        balance += int((i * j * (i - j)).sum())
        last = rows + int(used[-1]) + 1 if len(used) else last
        rows += len(block) - block.open_ended
        filled, fields = filled + len(used), fields + len(block.values)
    return _Census(last, filled, fields, highest, balance % 2**64 == 0)


def _lists_neighbours(head: Head, row: Row, header: metis.Header, body: list[Row]) -> bool:
    """Whether the rows list neighbours. A faulty METIS file counts, so that its fault is the one reported.

    Where all vertices have two or three neighbours, the lines look like edges, and only counts can tell.
    """
    named = head.source.plain_name.endswith(_METIS_SUFFIXES)
    widths, usual = {len(line.fields) for line in body}, head.usual_width(body)
    plausible = metis.is_plausible(head, header, row.line)
    if plausible and (named or not widths <= {usual, 2} or usual not in (2, 3, len(row.fields))):
        return True
    if not (plausible or named or len(widths) > 1):
        return len(row.fields) != usual and (len(row.fields), usual) != (2, 3)
    census = _census(head, row)
    fields = header.n * header.lead + 2 * header.m * header.step
    if plausible and census.last <= header.n and census.fields == fields:
        return census.mutual or widths != {2} or len(row.fields) > 2
    if named:
        return census.last == header.n or len(widths) > 1
    irregular = 4 * sum(len(line.fields) == usual for line in body) < 3 * len(body)
    if len(widths) > 1 and census.last == header.n and census.filled != header.m:
        return irregular or usual != len(row.fields)
    return irregular and not widths <= {2, 3}


def _counts_edges(head: Head, row: Row, n: int, m: int, body: list[Row]) -> bool:
    """Whether the first of many pairs is a header, which only the counts can tell."""
    vertices = whole_numbers([text for line in body for text in line.fields])
    if not vertices or max(vertices) > n or len(body) > m:
        return False
    census = _census(head, row)
    counts, filled = census.filled == m, census.filled
    if counts and m <= n:
        log.warning("%s, line %d: taken for a header; for an edge, pass --format edges", head.source.name, row.line)
    if not counts and census.highest <= n < m - 1 and filled > 2 and {1, 2} <= set(vertices):
        raise head.source.error(
            row.line,
            f"looks like a header that promises {m} edges, but the file has {filled}. It may be cut short: "
            "copy it again. If the line is an edge, pass --format edges.",
        )
    return counts


def _first_numbers(head: Head) -> tuple[list[int], Row, list[Row]] | None:
    """The first row of numbers and the rows after it, if that may be a header."""
    position = head.first_numeric()
    if position is None or head.separator == "::" or (position and looks_like_header(head.rows[position - 1].fields)):
        return None
    numbers = whole_numbers(head.rows[position].fields)
    return None if numbers is None or Konect.of(head) else (numbers, head.rows[position], head.rows[position + 1 :])


def _is_edgeless(head: Head, numbers: list[int]) -> bool:
    header = metis.Header.of(numbers)
    return header is not None and (header.m == 0 or head.source.plain_name.endswith(_METIS_SUFFIXES))


def is_metis(head: Head) -> bool:
    if (found := _first_numbers(head)) is None:
        return False
    numbers, row, body = found
    if not body:
        return len(numbers) != 2 and _is_edgeless(head, numbers)
    header, kinds = metis.Header.of(numbers), [is_number(text) for line in body for text in line.fields]
    if header is None or all(kinds):
        return header is not None and _lists_neighbours(head, row, header, body)
    # A typing error must not turn a file that is named as METIS into a list of edges with one more id.
    named = head.source.plain_name.endswith(_METIS_SUFFIXES)
    return named and 4 * sum(kinds) >= 3 * len(kinds) and _census(head, row).last <= header.n


def is_gset(head: Head) -> bool:
    if (found := _first_numbers(head)) is None or len(found[0]) != 2:
        return False
    numbers, row, body = found
    if not body:
        return _is_edgeless(head, numbers)
    return 3 in (head.usual_width(body), len(body[0].fields)) or _counts_edges(head, row, numbers[0], numbers[1], body)


def open_metis(head: Head, options: ReadOptions) -> Content:
    return Content((GRAPH,), lambda final: metis.read_metis(head, final))


def open_gset(head: Head, options: ReadOptions) -> Content:
    return Content((GRAPH, QUBO) if head.usual_width() == 3 else (GRAPH,), lambda final: read_gset(head, final))
