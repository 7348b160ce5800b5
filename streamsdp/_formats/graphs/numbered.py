"""Formats whose header gives the size, and whose lines are numbered pairs: Gset, DIMACS, Matrix Market."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from streamsdp._formats import GRAPH, Content
from streamsdp._formats.graphs.konect import Konect
from streamsdp._formats.source import Source
from streamsdp._formats.text.head import Head, Row, whole_numbers
from streamsdp._formats.text.numbers import Numbers
from streamsdp._formats.text.tokens import Block, Dialect, blocks, shown
from streamsdp._formats.triplets import Batch, ReadOptions, Triplets, ones
from streamsdp._progress import log
from streamsdp._store.problem_writer import MAX_CONSTRAINTS, MAX_ORDER
from streamsdp._types import Array

_DIMACS_HEADER = re.compile(r"\s*p[\s,;]+[a-z_-]+[\s,;]+\d+[\s,;]+\d+[\s,;]*", re.IGNORECASE)
_MATRIX_MARKET_BANNER = re.compile(r'[\s"]*%+\s*MatrixMarket\b(.*)', re.IGNORECASE)
_SIZES_COMMENT = re.compile(r"\s*%+\s*\d{1,18}([\s,;]+\d{1,18}){1,2}[\s,;]*")


@dataclass
class QuboTerms(Triplets):
    """What a file says of its records as the terms of a QUBO."""

    #: Whether they are one triangle of a symmetric Q, so that those off the diagonal count twice.
    triangle: bool = False
    #: Whether the variables are -1 and 1.
    spins: bool = False
    #: 1 to minimise, and -1 to maximise; None if the file does not tell.
    sign: int | None = 1


def header_numbers(source: Source, row: Row | None, least: int, most: int, form: str) -> list[int]:
    """The counts on a header line, of which the first is a number of rows or vertices."""
    numbers = whole_numbers(row.fields) if row else None
    if row is None or numbers is None or not least <= len(numbers) <= most:
        found = f"{shown(' '.join(row.fields))} is not the header" if row else "lacks the header"
        raise source.error(row.line if row else None, f"{found} `{form}`. Correct it, or name another --format.")
    if not 1 <= numbers[0] <= MAX_ORDER or max(numbers) > MAX_CONSTRAINTS:
        raise source.error(
            row.line,
            f"the header {shown(' '.join(row.fields))} is outside the limits of 1 to {MAX_ORDER:,} rows "
            f"and {MAX_CONSTRAINTS:,} entries. Correct it.",
        )
    return numbers


def first_numeric_row(head: Head) -> Row | None:
    return head.rows[head.first_numeric() or 0] if head.rows else None


def check_count(source: Source, line: int, promised: int, found: int, what: str) -> None:
    if found != promised:
        remedy = "It may be cut short: copy it again" if found < promised else "Remove the extra lines"
        raise source.error(
            line, f"the header promises {promised} {what}, but the file has {found}. {remedy}, or correct the header."
        )


@dataclass(frozen=True)
class Lines:
    """Lines of the form `row column [value]`, after `offset` other fields."""

    shape: tuple[int, int]
    valued: bool
    form: str
    noun: str = "vertex"
    first: int = 1
    offset: int = 0

    def batch(self, block: Block, numbers: Numbers) -> Batch:
        width = self.offset + 2 + self.valued
        block.require_width(width, width, self.form)
        rows, columns = (
            block.integers(
                block.column(self.offset + axis), self.first, self.first + size - 1, self.noun, "that the header sets"
            )
            - self.first
            for axis, size in enumerate(self.shape)
        )
        values = numbers.read(block, block.column(width - 1)) if self.valued else ones(len(block))
        return Batch(rows, columns, values, block.lines)

    def batches(self, head: Head, options: ReadOptions, header_line: int, count: int, what: str) -> Iterator[Batch]:
        numbers, found = Numbers("value", options.decimal, head.separator), 0
        for block in blocks(head.source, Dialect(head.separator), header_line):
            batch = self.batch(block.filled(), numbers)
            found += len(batch.rows)
            yield batch
        check_count(head.source, header_line, count, found, what)
        numbers.finish(head.source)


def read_gset(head: Head, options: ReadOptions, sign: int | None = None) -> Triplets:
    """The QUBOs of Biq Mac and MQLib have the same layout."""
    header = first_numeric_row(head)
    n, m = header_numbers(head.source, header, 2, 2, "vertices edges")
    assert header is not None
    edges = [row for row in head.rows if row.line > header.line]
    valued = sign is not None or head.usual_width(edges) != 2 or len(edges[0].fields) == 3
    vertices = {field for row in edges for field in row.fields[:2]}
    first = 0 if "0" in vertices and str(n) not in vertices else 1
    lines = Lines((n, n), valued, "vertex vertex weight" if valued else "vertex vertex", first=first)
    batches = partial(lines.batches, head, options, header.line, m, "edges" if sign is None else "terms")
    return QuboTerms(head.source.name, batches, (n, n), first_label=first, triangle=True, sign=sign)


def _read_dimacs(head: Head, options: ReadOptions) -> Triplets:
    source = head.source
    found = (
        Row(number, re.findall(r"\d+", text))
        for number, text in enumerate(head.lines, 1)
        if _DIMACS_HEADER.fullmatch(text)
    )
    header = next(found, None)
    n, m = header_numbers(source, header, 2, 2, "p edge vertices edges")
    assert header is not None
    # Lines of vertex weights (n), coordinates (v, d) and parameters (x) have no bearing on the edges.
    dialect = Dialect(blanks=b",;" if head.separator == "," else b";", comments=b"cCnNvVdDxX%")

    def batches() -> Iterator[Batch]:
        numbers, count, ascending, lines = Numbers("weight", options.decimal), 0, 0, None
        for block in blocks(source, dialect, header.line):
            if not len(block := block.filled()):
                continue
            tags = block.column(0)
            bad = ~np.isin(block.data[block.starts[tags]], list(b"eEaA")) | (block.ends[tags] - block.starts[tags] != 1)
            if bad.any():
                raise block.refuse(tags, bad, "starts with {}, where an edge starts with `e`. Correct the line.")
            valued = bool(block.widths[0] > 3)
            lines = lines or Lines((n, n), valued, "e vertex vertex" + " weight" * valued, offset=1)
            batch = lines.batch(block, numbers)
            count, ascending = count + len(block), ascending + int((batch.rows < batch.columns).sum())
            yield batch
        # Some published files list each edge in both directions and count it once, and some the reverse.
        if m == 2 * count > 0:
            log.warning("%s has half the edges of its header, which is taken to count both directions", source.name)
        elif not count == 2 * m == 2 * ascending:
            check_count(source, header.line, m, count, "edges")
        numbers.finish(source)

    def vertex_weights() -> Array:
        """A vertex without a line `n vertex weight` has the weight 1."""
        weights, numbers = np.ones(n), Numbers("weight", options.decimal)
        for block in blocks(source, replace(dialect, comments=b"cCeEaAvVdDxX%"), header.line):
            (block := block.filled()).require_width(3, 3, "n vertex weight")
            vertices = block.integers(block.column(1), 1, n, "vertex", "that the header sets")
            weights[vertices - 1] = numbers.read(block, block.column(2))
        return weights

    triplets = Triplets(source.name, batches, (n, n), first_label=1)
    if any(
        re.search(rb"(?im)^[ \t]*n[ \t,;]", b"\n" + piece) for piece in source.text() if b"n" in piece or b"N" in piece
    ):
        triplets.vertex_weights = vertex_weights
    return triplets


def _dense_batches(
    head: Head, options: ReadOptions, line: int, shape: tuple[int, int], symmetric: bool
) -> Iterator[Batch]:
    """Matrix Market's array form: by columns, and of a symmetric matrix the lower triangle only."""
    n = shape[0]
    total = n * (n + 1) // 2 if symmetric else n * shape[1]
    numbers, done = Numbers("value", options.decimal), 0
    for block in blocks(head.source, Dialect(), line):
        block = block.filled()
        block.require_width(1, 1, "value")
        values = numbers.read(block, block.column(0))
        positions = np.arange(done, done + len(values))
        done += len(values)
        if done > total:
            continue
        if symmetric:  # Counted from the end, the columns have 1, 2, 3, ... entries.
            behind = total - 1 - positions
            later = ((np.sqrt(8.0 * behind + 1) - 1) // 2).astype(np.int64)
            rows, columns = n - 1 - (behind - later * (later + 1) // 2), n - 1 - later
        else:
            columns, rows = np.divmod(positions, n)
        keep = values != 0 if options.graph else slice(None)
        yield Batch(rows[keep], columns[keep], values[keep], block.lines[keep])
    check_count(head.source, line, total, done, "entries")
    numbers.finish(head.source)


def _with_mirror_images(batches: Iterator[Batch]) -> Iterator[Batch]:
    for rows, columns, values, places in batches:
        keep = np.column_stack([np.ones(len(rows), bool), rows != columns]).ravel()
        both = ((rows, columns), (columns, rows), (values, values), (places, places))
        yield Batch(*(np.column_stack(pair).ravel()[keep] for pair in both))


def _sizes_row(head: Head) -> Row | None:
    """Network Repository leaves the sizes in a comment, at times with the count of entries first, as KONECT has it."""
    row = first_numeric_row(head)
    before = enumerate(head.lines[: row.line - 1] if row else head.lines, 1)
    comments = [Row(line, re.findall(r"\d+", text)) for line, text in before if _SIZES_COMMENT.fullmatch(text)]
    if not comments or row is None:
        return comments[-1] if comments else row
    comment, own = comments[-1], whole_numbers(row.fields) or []
    if len(comment.fields) == 2:
        return comment if len(row.fields) == 1 else row
    count = sum(len(block.filled()) for block in blocks(head.source, Dialect(head.separator), row.line - 1))
    if len(own) == 3 and own[2] == count - 1:
        pairs = (whole_numbers(later.fields[:2]) or [] for later in head.rows if later.line > row.line)
        if all(index <= size for pair in pairs for index, size in zip(pair, own, strict=False)):
            return row
    for fields in (comment.fields, comment.fields[1:] + comment.fields[:1]):
        if int(fields[2]) == count:
            return Row(comment.line, fields)
    return row if len(own) == 3 else comment


def _read_matrix_market(head: Head, header: Row | None, options: ReadOptions) -> Triplets:
    source = head.source
    banners = ((number, _MATRIX_MARKET_BANNER.match(text)) for number, text in enumerate(head.lines, 1))
    line, words = next(
        ((number, re.findall(r"[a-z-]+", match[1].lower())) for number, match in banners if match), (1, [])
    )
    if unusable := {"complex", "hermitian", "skew-symmetric", "vector"}.intersection(words):
        raise source.error(
            line, f"a {min(unusable)} Matrix Market file cannot be used. Save a real, general or symmetric matrix."
        )
    dense, symmetric = "array" in words, "symmetric" in words
    sizes = header_numbers(source, header, 3 - dense, 3 - dense, "rows columns" + " entries" * (not dense))
    assert header is not None
    shape = (sizes[0], sizes[1])
    if (symmetric or options.graph) and shape[0] != shape[1]:
        remedy = "Correct the header." if symmetric else "For a matrix of ratings, use --model completion."
        raise source.error(header.line, f"the matrix is {shape[0]} x {shape[1]}, not square. {remedy}")
    if options.graph and (konect := Konect.of(head)) and konect.two_sided:
        log.warning(
            "%s, line %d: `bip` is ignored: row i and column i are read as one vertex", source.name, konect.line
        )
    valued = "pattern" not in words and (bool(words) or head.usual_width() != 2)
    if not valued and not options.graph:
        raise source.error(line, "a pattern has no values to complete. Use a model for graphs.")
    lines = Lines(shape, valued, "row column" + " value" * valued, "index")

    def batches() -> Iterator[Batch]:
        if dense:
            stored = _dense_batches(head, options, header.line, shape, symmetric)
        else:
            stored = lines.batches(head, options, header.line, sizes[2], "entries")
        return _with_mirror_images(stored) if symmetric and not options.graph else stored

    return QuboTerms(source.name, batches, shape, first_label=1, mirrored=dense and not symmetric, triangle=symmetric)


def is_dimacs(head: Head) -> bool:
    return any(map(_DIMACS_HEADER.fullmatch, head.lines))


def open_dimacs(head: Head, options: ReadOptions) -> Content:
    return Content((GRAPH,), lambda final: _read_dimacs(head, final))


def is_matrix_market(head: Head) -> bool:
    return any(map(_MATRIX_MARKET_BANNER.match, head.lines[:20]))


def open_matrix_market(head: Head, options: ReadOptions) -> Content:
    header = _sizes_row(head)
    square = header is None or header.fields[:1] == header.fields[1:2]
    return Content.matrix(square, lambda final: _read_matrix_market(head, header, final))
