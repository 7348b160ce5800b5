"""METIS graphs: after the header, line i lists the neighbours of vertex i."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from streamsdp._formats.graphs.numbered import check_count, first_numeric_row, header_numbers
from streamsdp._formats.text.head import Head, whole_numbers
from streamsdp._formats.text.numbers import Numbers
from streamsdp._formats.text.tokens import Dialect, blocks
from streamsdp._formats.triplets import Batch, ReadOptions, Triplets, ones
from streamsdp._progress import log
from streamsdp._types import Array

_CODES = (0, 1, 10, 11, 100, 101, 110, 111)


class Header(NamedTuple):
    n: int
    m: int
    #: The fields before the neighbours (a vertex's size and weights), and the fields for each neighbour.
    lead: int
    step: int
    #: The field of a vertex's weight; the first, if it has several.
    weight: int | None

    @classmethod
    def of(cls, numbers: list[int]) -> "Header | None":
        if not 2 <= len(numbers) <= 4:
            return None
        n, m, code, weights = (*numbers, 0, 0)[:4]
        if code not in _CODES:
            return None
        return cls(
            n,
            m,
            code // 100 + code // 10 % 10 * max(weights, 1),
            1 + code % 10,
            code // 100 if code // 10 % 10 else None,
        )


def dialect(head: Head) -> Dialect:
    return Dialect(blanks=(head.separator or "").encode(), long_lines=True)


def is_plausible(head: Head, header: Header, header_line: int) -> bool:
    """Whether the first lines are lists of neighbours that agree with each other."""
    lists: dict[int, set[int]] = {}
    for vertex, row in enumerate((row for row in head.all_rows if row.line > header_line), 1):
        listed = whole_numbers(row.fields[header.lead :: header.step])
        if listed is None or (row.fields and (vertex > header.n or (len(row.fields) - header.lead) % header.step)):
            return False
        lists[vertex] = neighbours = set(listed)
        if vertex in neighbours or len(neighbours) < len(listed) or not all(1 <= other <= header.n for other in listed):
            return False
    return all(vertex in lists[other] for vertex in lists for other in lists[vertex] if other in lists)


def read_metis(head: Head, options: ReadOptions) -> Triplets:
    source, row = head.source, first_numeric_row(head)
    header = Header.of(header_numbers(source, row, 2, 4, "vertices edges [code [weights]]"))
    assert row is not None
    if header is None:
        raise source.error(row.line, "the third field is not a METIS weight code, such as 1 or 011. Correct it.")
    n, m, lead, step, weight = header

    def batches() -> Iterator[Batch]:
        numbers = Numbers("weight", options.decimal)
        vertex = entries = loops = 0
        # Of a line that goes on in the next block: the fields so far, and a neighbour awaiting its weight.
        carried, waiting = 0, np.empty(0, np.int64)
        for block in blocks(source, dialect(head), row.line):
            owners = np.arange(vertex, vertex + len(block))
            widths, origins = block.widths.astype(np.int64), block.firsts.astype(np.int64)
            widths[0] += carried
            origins[0] -= carried
            if (extra := (owners >= n) & (widths > 0)).any():
                raise source.error(
                    int(block.lines[extra.argmax()]),
                    f"the header promises {n} vertices, but more lines follow. A blank line counts as a "
                    "vertex without neighbours: remove stray ones, or correct the header.",
                )
            uneven = (owners < n) & ((widths < lead) | ((widths - lead) % step != 0))
            uneven[-1] &= not block.open_ended
            if uneven.any():
                raise source.error(
                    int(block.lines[uneven.argmax()]),
                    f"ends early: the header's code asks for {lead} numbers for the vertex "
                    f"and {step} for each neighbour. Correct the line or the code.",
                )
            row_of = np.repeat(np.arange(len(block)), block.widths)
            fields: slice | np.ndarray = slice(None)
            if lead or step > 1:
                place = np.arange(len(row_of)) - origins[row_of] - lead
                fields = np.flatnonzero((place >= 0) & (place % step == 0))
            columns = block.integers(fields, 1, n, "neighbour", "that the header sets") - 1
            row_of, values = row_of[fields], ones(len(columns))
            if step > 1:
                values = numbers.read(block, np.flatnonzero((place >= 0) & (place % 2 == 1)))
                row_of = np.concatenate([np.zeros_like(waiting), row_of])[: len(values)]
                columns, waiting = np.split(np.concatenate([waiting, columns]), [len(values)])
            rows = owners[row_of]
            entries, loops = entries + len(rows), loops + int((rows == columns).sum())
            yield Batch(rows, columns, values, block.lines[row_of])
            vertex += len(block) - block.open_ended
            carried = int(widths[-1]) if block.open_ended else 0
        # Editors strip isolated vertices' blank lines from the end; the count of edges vouches for them.
        if 2 * m not in (entries, entries + loops, entries - loops):
            check_count(source, row.line, n, min(vertex, n), "vertices")
            pairs.doubt = source.error(
                row.line,
                f"the header promises {m} edges, but the lists hold {entries / 2:.15g}. "
                "Correct the header or the lists.",
            )
        numbers.finish(source)

    def vertex_weights() -> Array:
        if weight is not None and lead - weight > 1:
            log.warning("%s: each vertex has %d weights, of which only the first is used", source.name, lead - weight)
        parts, numbers, goes_on = [], Numbers("weight", options.decimal), False
        for block in blocks(source, dialect(head), row.line):
            lines, goes_on = block.rows(slice(int(goes_on), None)).filled(), block.open_ended
            lines.require_width(lead, 2**31 - 1, "weights neighbours")
            parts.append(np.array(numbers.read(lines, lines.firsts + weight)))
        return np.concatenate(parts)

    pairs = Triplets(source.name, batches, (n, n), first_label=1, mirrored=True)
    pairs.vertex_weights = None if weight is None else vertex_weights
    return pairs
