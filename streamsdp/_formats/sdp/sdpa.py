"""The grammar of SDPA files: sizes, a right-hand side, and `matrix block row column value` lines or dense matrices."""

import itertools
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from streamsdp._errors import InputError
from streamsdp._formats import Content
from streamsdp._formats.text.head import Head
from streamsdp._formats.text.kernels import scan
from streamsdp._formats.text.numbers import Numbers
from streamsdp._formats.text.tokens import Block, Dialect, blocks, plain_type
from streamsdp._formats.triplets import ReadOptions
from streamsdp._store.problem_writer import MAX_CONSTRAINTS, MAX_ORDER
from streamsdp._types import Array

# A number at the start of a line that no other number follows; a label may.
_LONE_COUNT = re.compile(r"[\s{(\[]*[-+]?\d+(\.0*)?[\s,;})\]]*($|(?P<label>[=*%#(]|:(?!:)|\s[A-Za-z\"]))")
_STARTS_WITH_NUMBER = re.compile(r"[\s{(\[]*[-+]?\d")
_DECIMAL_COMMA_ENTRY = re.compile(r"\s*(\d+[\s;]+){4}[-+]?\d+,\d+([eEdD][-+]?\d+)?[\s;]*")
_QUOTED_NUMBER = re.compile(r'"[-+]?\d[\d.eE+-]*"([,;\t]|$)')
# Extensions of the format hide their sections from other solvers as comments.
_SECTION = re.compile(rb'(?im)^[ \t"]*\*+[ \t]*(INTEGERS?|BINARY|RANK1)[ \t*",;]*$')
_FORM = "matrix block row column value"


class MatrixEntries(NamedTuple):
    """Entries of the upper triangle, with indices from 0 across all blocks. Matrix 0 is F0."""

    matrices: Array
    rows: Array
    columns: Array
    values: Array
    lines: Array


def _numeric_lines(head: Head) -> list[tuple[int, str]]:
    texts = (plain_type(text[:200]) for text in head.lines)
    texts = (text.replace('"', "") if _QUOTED_NUMBER.match(text) else text for text in texts)
    return [(number, text) for number, text in enumerate(texts, 1) if _STARTS_WITH_NUMBER.match(text)]


def is_sdpa(head: Head) -> bool:
    """Whether the numbers start with two lines of one count each."""
    counts = [_LONE_COUNT.match(text) for _, text in _numeric_lines(head)]
    if len(counts) < 2 or not all(counts[:2]):
        return False
    # Lines such as `1 alice` also start a table, but there they go on beyond the four of a header.
    labelled = [bool(match and match["label"]) for match in counts]
    return not all(labelled) and not any(labelled[4:])


class SdpaFile:
    """One pass over a file: the sizes on construction, then `rhs`, then `entries`."""

    def __init__(self, head: Head, options: ReadOptions) -> None:
        self._source = head.source
        #: Both are known once `entries` has run: the layout, and the sections that were passed over.
        self.dense, self.sections = False, set[str]()
        commas = options.decimal == "," or (
            options.decimal is None and any(map(_DECIMAL_COMMA_ENTRY.fullmatch, head.lines))
        )
        quoted = any(map(_QUOTED_NUMBER.match, head.lines[:3]))
        self._dialect = dialect = Dialect(
            blanks=b"{}()[]=;" + b"," * (not commas) + b'"' * quoted + (options.separator or "").encode(),
            comments=b"",
            remarks=b"*#%" + b'"' * (not quoted),
            quotes=False,
            long_lines=True,
            rewrite=self._note_sections,
        )
        self._numbers = Numbers("value", "," if commas else ".")
        skip = next((number - 1 for number, _ in _numeric_lines(head)), 0)
        self._blocks = (block.filled() for block in blocks(head.source, dialect, skip))
        self._block: Block | None = None
        self._field, self._line = 0, skip + 1

        self.m = int(self._counts(1, 0, MAX_CONSTRAINTS, "number of constraints")[0])
        self._end_line(None)
        count = int(self._counts(1, 1, MAX_ORDER, "number of blocks")[0])
        self._end_line(None)
        self.sizes = self._counts(count, -MAX_ORDER, MAX_ORDER, "block size")
        self._end_line(f"more than the {count} block sizes that the header promises")
        self._starts = np.concatenate([[0], np.cumsum(np.abs(self.sizes))])
        self.n = int(self._starts[-1])
        if not self.sizes.all() or self.n > MAX_ORDER:
            raise self._source.error(
                self._line, f"block sizes must not be 0, nor add up to more than {MAX_ORDER:,}. Correct them."
            )

    def _note_sections(self, text: bytes) -> bytes:
        if b"*" in text:
            self.sections.update(f"*{name.decode().upper()}" for name in _SECTION.findall(text))
        return text

    def _take(self, count: int, what: str) -> Iterator[tuple[Block, slice]]:
        """The next `count` fields, over as many lines as they take."""
        left = count
        while left:
            while self._block is None or self._field == len(self._block.values):
                self._block, self._field = next(self._blocks, None), 0
                if self._block is None:
                    raise self._source.error(
                        self._line,
                        f"the file ends after {count - left} of the {count} numbers for the {what}. "
                        "It may be cut short: copy it again, correct the header, or name another --format.",
                    )
            fields = slice(self._field, min(self._field + left, len(self._block.values)))
            left, self._field = left - (fields.stop - fields.start), fields.stop
            self._line = self._block.line_of(fields.stop - 1)
            yield self._block, fields

    def _counts(self, count: int, lowest: int, highest: int, what: str) -> Array:
        parts = []
        for block, fields in self._take(count, what):
            parts.append(block.integers(fields, lowest, highest, what, "that is supported"))
        return np.concatenate(parts)

    def _end_line(self, excess: str | None) -> None:
        """Pass over a label such as `= mDIM`. A further number is refused, if `excess` says why."""
        block = self._block
        assert block is not None
        row = np.searchsorted(block.firsts, self._field - 1, "right") - 1
        end = int(block.firsts[row] + block.widths[row])
        if self._field < end and block.kinds[self._field] == scan.TEXT:
            self._field = end
        elif self._field < end and excess:
            raise self._source.error(self._line, f"has {excess}. Correct the header or this line.")

    def rhs(self) -> Iterator[Array]:
        first_line, first_width, last = None, 0, np.empty(0)
        for block, fields in self._take(self.m, "right-hand side"):
            first_line = first_line or block.line_of(fields.start)
            first_width += int(block.widths[block.lines == first_line].sum())
            last = block.values[block.firsts[block.lines == self._line][0] : fields.stop].copy()
            yield self._numbers.read(block, fields)
        if first_line == self._line:
            self._end_line(f"more than the {self.m} right-hand sides that the header promises")
        elif first_width != len(last) == 5 and self._could_be_cost_entry(last):
            raise self._source.error(
                self._line,
                f"looks like an entry, but the right-hand side from line {first_line} on needs it to reach "
                f"the {self.m} values that the header promises. Correct the header, or put them on one line.",
            )
        elif first_line:
            self._end_line(
                f"numbers left over: the right-hand side from line {first_line} on does not hold the "
                f"{self.m} values that the header promises"
            )

    def _could_be_cost_entry(self, numbers: Array) -> bool:
        matrix, block, *indices = numbers[:4]
        if matrix != 0 or (numbers[:4] % 1).any() or not 1 <= block <= len(self.sizes):
            return False
        return all(1 <= index <= abs(self.sizes[int(block) - 1]) for index in indices)

    def _rest(self) -> Iterator[Block]:
        assert self._block is not None
        return filter(len, itertools.chain([self._block.rows(self._block.firsts >= self._field)], self._blocks))

    def entries(self) -> Iterator[MatrixEntries]:
        rest = self._rest()
        if (first := next(rest, None)) is None:
            return
        try:
            entries = self._entries(first)
        except InputError:
            self.dense = self._is_dense(first)
            if not self.dense:
                raise
            yield from self._dense_entries(int(first.lines[0]))
            return
        yield entries
        yield from map(self._entries, rest)

    def _fields_from(self, line: int) -> Iterator[Block]:
        """Another pass, which ends the one that is under way."""
        return filter(len, (block.filled() for block in blocks(self._source, self._dialect, line - 1)))

    def _is_dense(self, first: Block) -> bool:
        """For lines that are not sound sparse entries. Only the count of their numbers can tell what they are."""
        five = first.rows(first.widths == 5)
        indices = five.values[five.firsts[:, None] + np.arange(4)]
        indexed = (indices == np.floor(indices)).all(axis=1)
        if 2 * indexed.sum() > len(first) and 5 not in np.abs(self.sizes):
            return False
        braced, line = b"{" in first.data[max(0, first.starts[first.firsts[0]] - 3) :].tobytes(), int(first.lines[0])
        needed = (self.m + 1) * sum(size * size if size > 0 else -size for size in self.sizes.tolist())
        found = sum(int(block.widths.sum()) for block in self._fields_from(line))
        if found != needed and braced and not indexed.any():
            raise self._source.error(
                line,
                f"dense matrices start here, which need {needed:,} numbers, but {found:,} follow. "
                "Correct the header; or if the file is cut short, copy it again.",
            )
        return found == needed

    def _dense_entries(self, line: int) -> Iterator[MatrixEntries]:
        """Both triangles and the zeros too, so that a matrix that is not symmetric is found out."""
        starts, done = np.append(0, np.cumsum(np.where(self.sizes > 0, self.sizes**2, -self.sizes))), 0
        for block in self._fields_from(line):
            count = len(block.values)
            matrices, places = np.divmod(np.arange(done, done := done + count), starts[-1])
            which = starts.searchsorted(places, "right") - 1
            i, j = np.divmod(places - starts[which], np.abs(self.sizes[which]))
            i, shift = np.where(self.sizes[which] < 0, j, i), self._starts[which]
            values, lines = self._numbers.read(block, slice(count)), np.repeat(block.lines, block.widths)
            yield MatrixEntries(matrices, np.minimum(i, j) + shift, np.maximum(i, j) + shift, values, lines)

    def _entries(self, block: Block) -> MatrixEntries:
        block.require_width(5, 5, _FORM, "Correct the line; if it is the last, the file may be cut short.")
        origin = "that the header sets"
        matrices = block.integers(block.column(0), 0, self.m, "matrix number", origin)
        numbers = block.integers(block.column(1), 1, len(self.sizes), "block number", origin) - 1
        i, j = (block.integers(block.column(k), -(2**62), 2**62, "index", "of integers") for k in (2, 3))
        rows, columns = np.minimum(i, j), np.maximum(i, j)
        which = numbers if len(self.sizes) > 1 else numbers[:1]
        sizes = self.sizes[which]
        bad = (rows < 1) | (columns > np.abs(sizes)) | ((sizes < 0) & (rows != columns))
        if bad.any():
            at = int(bad.argmax())
            size, index = int(self.sizes[numbers[at]]), rows[at] if rows[at] < 1 else columns[at]
            cause = f"index {index} is outside block {numbers[at] + 1}, of size {abs(size)}, counted from 1"
            if 1 <= index <= abs(size):
                cause = f"entry ({i[at]}, {j[at]}) is off the diagonal of the diagonal block {numbers[at] + 1}"
            raise self._source.error(int(block.lines[at]), f"{cause}. Correct the entry or the block sizes.")
        shift = self._starts[which] - 1
        return MatrixEntries(
            matrices, rows + shift, columns + shift, self._numbers.read(block, block.column(4)), block.lines
        )

    def describe(self, matrix: int, row: int, column: int) -> str:
        """An entry in the file's own numbering."""
        block = int(np.searchsorted(self._starts, row, "right"))
        shift = 1 - int(self._starts[block - 1])
        return f"entry ({row + shift}, {column + shift}) of block {block} of matrix {matrix}"


def open_sdpa(head: Head, options: ReadOptions) -> Content:
    """The file may have to be read more than once, so its content is a function that opens it."""
    return Content(("SDPA",), lambda final: (head.source.name, lambda: SdpaFile(head, final)))
