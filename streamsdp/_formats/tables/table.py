"""Edge lists and ratings: a table of two ids and a value, as programs and spreadsheets write it."""

import functools
import re
from collections.abc import Iterator

import numpy as np

from streamsdp._formats import Content
from streamsdp._formats.ahead import ahead
from streamsdp._formats.graphs.konect import Konect, point_out_two_sides
from streamsdp._formats.tables.columns import find_columns, is_row_number, looks_like_header, names_ratings
from streamsdp._formats.tables.doubts import WIDE_HINT, check_not_matrix, check_unnamed, date_columns
from streamsdp._formats.text.head import ATTRIBUTES, TUPLES, UNOBSERVED, Head, Row, is_number, split
from streamsdp._formats.text.kernels import scan
from streamsdp._formats.text.numbers import Numbers
from streamsdp._formats.text.tokens import Block, Dialect, blocks
from streamsdp._formats.triplets import Batch, ReadOptions, Triplets, ones
from streamsdp._types import Array

_MISSING = UNOBSERVED | {"inf", "-inf"}
_WEIGHT_ATTRIBUTE = re.compile(rb"""\{[^\n]*?['"]weight['"]: *(?:np\.\w+\()?'?([^,')}\n]*)[^\n]*""")
_OTHER_ATTRIBUTES = re.compile(rb"\{(?=[}'\"])[^\n]*")
_TUPLE = re.compile(rb"\([^()\n]*\)")
_MOVIELENS_NAMES = re.compile(r".*rating.*|u\.data|u[1-5ab]\.(base|test)")


def _without_attributes(text: bytes) -> bytes:
    """Replace NetworkX's dictionary after each edge by its weight, and quote vertices that are tuples."""
    text = _OTHER_ATTRIBUTES.sub(b"1", _WEIGHT_ATTRIBUTE.sub(rb"\1", text.replace(b"{}\n", b"1\n")))
    return _TUPLE.sub(rb'"\g<0>"', text) if text.startswith(b"(") else text


class Table:
    """Where a table's data start, what its columns are called, and which of them hold numbers."""

    def __init__(self, head: Head, header: bool | None) -> None:
        self.head, self._rows, self._konect = head, head.rows, Konect.of(head)
        lines = [head.lines[row.line - 1] for row in head.rows]
        self._attributes = any(ATTRIBUTES.search(text) or TUPLES.match(text) for text in lines)
        if self._attributes:
            texts = (_without_attributes(text.encode() + b"\n") for text in lines)
            self._rows = [
                Row(row.line, split(text.decode().rstrip("\n"), head.separator))
                for row, text in zip(head.rows, texts, strict=True)
            ]
        rows = self._rows
        if not rows:
            raise head.source.error(None, "holds only comments. Check that it was written or copied in full.")
        width = head.usual_width(rows)
        late = [row.fields for row in rows[len(rows) // 2 :] if len(row.fields) == width] or [[""] * width]
        self._numeric = [2 * sum(is_number(fields[index]) for fields in late) > len(late) for index in range(width)]
        self.names: list[str] | None = None
        start = self._start(header)
        #: The number of lines before the data.
        self.skip = rows[start - 1].line if start else 0
        self._data = rows[start:]
        if not self._data:
            raise head.source.error(self.skip, "no data follow the header. Check that the file is complete.")
        self._own_header = self.names is not None
        # Empty cells at the end of a line are not among its fields; a later line may fill them.
        counts = {self._count_cells(row) for row in self._data}
        self._cell_count = counts.pop() if len(counts) == 1 else 0
        if self._cell_count:
            width = max(len(row.fields) for row in self._data)
        if self.names is None and header is not False:
            self._name_from_comment(width)
        if self.names and len(self.names) == width - 1 and head.lines[self.skip - 1].startswith('"'):
            self.names = ["", *self.names]  # R leaves out the name of its row numbers.
        self.width = len(self.names) if self.names and head.separator else max(width, len(self._data[0].fields))
        if self.names and len(self.names) != self.width:
            self.names = None
        self._numeric = (self._numeric + [False] * self.width)[: self.width]

    def _count_cells(self, row: Row) -> int:
        if self.head.separator is None or self._attributes:
            return 0
        return len(split(self.head.lines[row.line - 1] + "x", self.head.separator))

    def _is_words(self, index: int) -> bool:
        """Whether a row has words where the data have numbers, and is not just a record with a bad value."""
        fields = self._rows[index].fields
        under = [text for text, numeric in zip(fields, self._numeric, strict=False) if numeric]
        if all(text.casefold() in _MISSING for text in under):
            return False
        if len(fields) != len(self._numeric):
            return not is_number(fields[0]) and not all(map(is_number, under))
        return not any(map(is_number, under)) and not self._recurs(index)

    def _recurs(self, index: int) -> bool:
        """Whether a row starts with an id of some later row, other than a copy of itself."""
        fields = self._rows[index].fields
        ids = {text for row in self._rows[index + 1 :] if row.fields != fields for text in row.fields[:2]}
        return any(text in ids for text in fields[:2] if text)

    def _is_title(self, index: int) -> bool:
        fields, width = self._rows[index].fields, len(self._numeric)
        if sum(map(bool, fields)) == 1:
            recurs = any(fields[-1] in row.fields for row in self._rows[index + 1 :])
            return width > 1 and not is_number(fields[-1]) and not recurs
        if len(fields) < width and not is_number(fields[0]) and self._is_words(index + 1):
            return True
        return self._is_words(index) or (self.head.separator is None and len(fields) > width and not any(self._numeric))

    def _start(self, header: bool | None) -> int:
        """The position of the first row of data. Sets `names` from the row before, if that is a header."""
        rows, start = self._rows, 0
        for index, row in enumerate(rows[:8] if header is not False else []):
            if sum(map(is_number, row.fields)) >= 2 and row.fields[0]:
                break
            unnamed = row.fields == ["", *map(str, range(len(row.fields) - 1))] and index == 0
            named = looks_like_header(row.fields) and not self._recurs(index) and not any(map(is_number, row.fields))
            fits = abs(len(row.fields) - len(self._numeric)) <= 1 or self.head.separator is not None
            if (unnamed or named) and fits:
                self.names = row.fields
                return index + 1
        while start < min(len(rows) - 1, 20) and self._is_title(start):
            start += 1
        before = rows[start - 1].fields if start else []
        if header is not False and len(before) >= max(2, len(self._numeric) - 1):
            self.names = before
        elif header:
            self.names, start = rows[start].fields, start + 1
        elif header is False and len(before) == len(self._numeric):
            start -= 1
        return start

    def _name_from_comment(self, width: int) -> None:
        """SNAP and numpy.savetxt put the names in the last comment before the data."""
        before = [text for text in self.head.lines[: self._data[0].line - 1] if text.strip()]
        names = split(before[-1].lstrip("#% \t"), self.head.separator) if before else []
        if len(names) == width and looks_like_header(names):
            self.names = names

    def holds_ratings(self) -> bool:
        if self.names and (names_ratings(self.names) or looks_like_header(self.names)):
            return names_ratings(self.names)
        if self.width < 3 or self._attributes:
            return False
        stamped = self.width == 4 and all(re.fullmatch(r"\d{9,13}", row.fields[-1]) for row in self._data)
        if self._konect and not self._konect.may_hold_ratings:
            return False
        named = _MOVIELENS_NAMES.fullmatch(self.head.source.plain_name) is not None
        return self.head.separator == "::" or stamped or named

    def _dialect(self) -> tuple[Dialect, int]:
        """The dialect, and the lines to skip. In a CSV file an id may start with #, as a hashtag does."""
        separator, rewrite = self.head.separator, _without_attributes if self._attributes else None
        if separator is None or (separator == "\t" and not self._own_header):
            comments, remarks = (b"%", b"#") if separator is None else (b"%#", b"")
            return Dialect(
                separator, comments=comments, remarks=remarks, verbatim=not all(self._numeric), rewrite=rewrite
            ), self.skip
        dialect = Dialect(separator, comments=b"", spaced_comments=b"#%", remarks=b"", verbatim=True, rewrite=rewrite)
        if self._own_header:
            return dialect, self.skip
        records = (
            number
            for number, text in enumerate(self.head.lines[: self._data[0].line - 1], 1)
            if number > self.skip
            and not self.names
            and not self._numeric[0]
            and re.match(r"[#%]\w", text)
            and len(split(text, separator)) == self.width
        )
        return dialect, next(records, self._data[0].line) - 1

    def _records(self, block: Block) -> Block:
        """Without blank rows, short comments, and the header where joined files repeat it."""
        block = block.filled()
        if not len(block):
            return block
        starts = block.starts[block.column(0)]
        initials = block.data.take(starts)
        keep = (block.widths > 1) | ((initials != ord("#")) & (initials != ord("%")))
        if self.names and self.names[0]:
            name = self.names[0].encode()
            suspects = np.flatnonzero((initials == name[0]) & (block.widths == len(self.names)))
            suspects = suspects[block.ends[block.firsts[suspects]] - starts[suspects] == len(name)]
            for place, byte in enumerate(name):
                suspects = suspects[block.data[starts[suspects] + place] == byte]
            for row in suspects:
                keep[row] = [block.text(block.firsts[row] + k) for k in range(len(self.names))] != self.names
        return block if keep.all() else block.rows(keep)

    def _columns(self, options: ReadOptions, listed: bool) -> list[int]:
        source = self.head.source
        if options.columns is None and not listed and not (self.names and looks_like_header(self.names)):
            first = int(self.names is not None and self.width > 3 and is_row_number(self.names[0]))
            check_not_matrix(source, self._data, self.width, [first, first + 1], self.names, bool(options.graph))
        place = f"{source.name}, line {self.skip if self._own_header else self._data[0].line}"
        dates = date_columns(self._data, self.width)
        columns = find_columns(place, self.names, self._numeric, options, hint=f"; {WIDE_HINT}", dates=dates)
        if options.columns is None and not self.names:
            check_unnamed(source, self._data, self.width, columns, options)
        if options.columns is None and options.graph and self._konect:
            self._konect.check_graph(self.head, options.weighted)
        elif options.columns is None and options.graph:
            full = (row.fields for row in self._data if len(row.fields) > max(columns[:2]))
            point_out_two_sides(self.head, [(fields[columns[0]], fields[columns[1]]) for fields in full])
        return columns

    def _floated_column(self, columns: list[int]) -> int | None:
        """The end of the edges that is written 7.0 where the other is written 7, as pandas may do."""
        ends = [[text for row in self._data for text in row.fields[index : index + 1]] for index in columns[:2]]
        for axis in (0, 1):
            if all(re.fullmatch(r"\d+\.0", text) for text in ends[axis]) and all(map(str.isdigit, ends[1 - axis])):
                return axis
        return None

    def triplets(self, options: ReadOptions, listed: bool = False) -> Triplets:
        """`listed` says that the user has named the format, so that this is no wide table."""
        source, separator, konect = self.head.source, self.head.separator, self._konect
        columns = self._columns(options, listed or konect is not None)
        tables = options.id_tables(two_sided=konect is not None and konect.two_sided)
        floated = self._floated_column(columns)
        dialect, skip = self._dialect()
        what = "weight" if options.graph else "rating"
        form = (separator or " ").join(self.names or ["id", "id", what, *["..."] * (self.width > 3)][: self.width])
        remedy = "Correct the line" + (", and quote fields that hold the separator." if separator else ".")
        # Where blanks separate, a missing field would shift the later ones into its place.
        least = max(columns) + 1 if separator or options.columns or not options.weighted else self.width
        most = max(self.width, self._cell_count) if columns[2:] else self.width

        def codes(block: Block) -> tuple[Array, Array]:
            fields = [block.column(index) for index in columns[:2]]
            for part in fields:
                if (empty := block.kinds[part] == scan.EMPTY).any():
                    raise block.refuse(part, empty, "an id is missing. Fill it in, or remove the line.")
            if tables[0] is tables[1]:  # Both ends together, for the order of first appearance.
                starts, ends = (
                    np.column_stack([bounds[part] for part in fields]).ravel() for bounds in (block.starts, block.ends)
                )
                if floated is not None:
                    last = ends[floated::2]
                    last -= 2 * (
                        (block.data[last - 2] == ord("."))
                        & (block.data[last - 1] == ord("0"))
                        & (last - starts[floated::2] > 2)
                    )
                both = tables[0].codes(block.data, starts, ends)
                return both[::2], both[1::2]
            first, second = (
                table.codes(block.data, block.starts[part], block.ends[part])
                for table, part in zip(tables, fields, strict=True)
            )
            return first, second

        def batches() -> Iterator[Batch]:
            numbers, count = Numbers(what, options.decimal, separator), 0
            split_off = (self._records(block).detached() for block in blocks(source, dialect, skip))
            for block in ahead(split_off, depth=2):  # Looking up the ids takes as long as splitting the text.
                block.require_width(least, most, form, remedy)
                values = numbers.read(block, block.column(columns[2])) if columns[2:] else ones(len(block))
                yield Batch(*codes(block), values, block.lines)
                count += len(block)
            numbers.finish(source)
            if konect:
                konect.check_sizes(self.head, count, sum(map(len, set(tables))))

        notes: dict[str, object] = {"columns": [self.names[index] if self.names else index + 1 for index in columns]}
        if titles := sum(row.line <= self.skip for row in self._rows) - self._own_header:
            notes["title_lines_skipped"] = titles
        return Triplets(source.name, batches, ids=tables, notes=notes)


def open_table(head: Head, options: ReadOptions, graph: bool | None = None) -> Content:
    table = Table(head, options.header)
    read = functools.partial(table.triplets, listed=graph is not None)
    graph = not table.holds_ratings() if graph is None else graph
    if options.graph and not graph and table.names and options.columns is None:
        raise head.source.error(
            None, "holds ratings, not a graph. Use --model completion, or read it as a graph with --format edges."
        )
    return Content.matrix(graph if options.graph is None else options.graph, read)


open_edges, open_ratings = (functools.partial(open_table, graph=graph) for graph in (True, False))
