"""Telling a text file's format from its content and, where that is not enough, from its name."""

from streamsdp._formats import metis
from streamsdp._formats.columns import looks_like_header
from streamsdp._formats.head import Head, Row, is_number, whole_numbers
from streamsdp._formats.numbered import DIMACS_HEADER, MATRIX_MARKET_BANNER
from streamsdp._formats.sdpa import is_sdpa
from streamsdp._formats.tokens import blocks
from streamsdp._progress import log

_SUFFIXES = {".dat-s": "sdpa", ".sdpa": "sdpa", ".col": "dimacs", ".clq": "dimacs", ".mtx": "mtx"}


def _census(head: Head, header: Row) -> tuple[int, int, int]:
    """After the header: the rows up to the last one with fields, the rows with fields, and the fields."""
    rows = last = filled = fields = 0
    for block in blocks(head.source, metis.dialect(head), header.line):
        used = block.widths.nonzero()[0]
        last = rows + int(used[-1]) + 1 if len(used) else last
        rows += len(block) - block.open_ended
        filled, fields = filled + len(used), fields + len(block.values)
    return last, filled, fields


def _numbered_graph(head: Head, position: int) -> str | None:
    """ "gset" or "metis" if the first row of numbers is a header, and None if it is an edge."""
    row, body = head.rows[position], head.rows[position + 1 :]
    numbers = whole_numbers(row.fields)
    header = metis.Header.of(numbers) if numbers else None
    if numbers is None or header is None or not all(is_number(text) for row in body for text in row.fields):
        return "gset" if numbers and len(numbers) == 2 and head.usual_width(body) == 3 else None
    n, m, lead, step = header
    named = head.source.plain_name.endswith((".graph", ".metis", ".chaco"))
    if not body:
        return ("gset" if len(numbers) == 2 else "metis") if m == 0 or named else None
    widths, usual = {len(row.fields) for row in body}, head.usual_width(body)
    regular = 4 * sum(len(row.fields) == usual for row in body) >= 3 * len(body)
    plausible = metis.is_plausible(head, header, row.line)
    if plausible and (named or len(widths) > 2):
        return "metis"
    if plausible or named or len(widths) > 1:
        last, filled, fields = _census(head, row)
        if plausible and last <= n and fields == n * lead + 2 * m * step:
            return "metis"
        if last == n and (
            named
            or (len(widths) > 1 and filled != m and (not regular or usual > 3 or len(numbers) == 2 != usual))
        ):
            return "metis"
        if len(widths) > 1 and (named or (not regular and not widths <= {2, 3})):
            return "metis"
    if len(numbers) == 2 and (usual == 3 or len(body[0].fields) == 3):
        return "gset"
    if len(numbers) == 2 == usual:
        # Without weights, only the counts tell a header from an edge.
        vertices = whole_numbers([text for row in body for text in row.fields])
        if vertices and max(vertices) <= n and len(body) <= m:
            if _census(head, row)[1] == m:
                return "gset"
            log.warning(
                "%s, line %d: taken for an edge, as the file does not have %d more lines",
                head.source.name,
                row.line,
                m,
            )
        return None
    return "metis" if usual != len(numbers) else None


def detect_format(head: Head) -> str | None:
    """The name of the format, or None for a table, which may hold edges or ratings."""
    if any(map(MATRIX_MARKET_BANNER.match, head.lines[:20])):
        return "mtx"
    if any(map(DIMACS_HEADER.fullmatch, head.lines)):
        return "dimacs"
    if is_sdpa(head):
        return "sdpa"
    for suffix, format_ in _SUFFIXES.items():
        if head.source.plain_name.endswith(suffix):
            return format_
    position = head.first_numeric()
    if position is None or head.separator == "::":
        return None
    if position and looks_like_header(head.rows[position - 1].fields):
        return None
    return _numbered_graph(head, position)
