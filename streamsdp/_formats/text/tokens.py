"""Text as blocks of fields, with the checks that every format makes on them."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from streamsdp._errors import InputError
from streamsdp._formats.source import BLOCK_BYTES, Source
from streamsdp._formats.text.kernels import scan
from streamsdp._types import Array

# Word processors and web pages put these in the place of a space and a minus sign.
_TYPOGRAPHY = {"\u00a0": " ", "\u202f": " ", "\u2009": " ", "\u200b": "", "\u2212": "-", "\u2013": "-"}
_PLAIN_TYPE = str.maketrans(_TYPOGRAPHY)
_NO_BREAK_SPACE = "\u00a0".encode()
_UNIT_SEPARATOR = b"\x1f"


def plain_type(text: str) -> str:
    return text if text.isascii() else text.translate(_PLAIN_TYPE)


def shown(text: str) -> str:
    """A field as an error message quotes it."""
    return repr(text if len(text) <= 40 else text[:37] + "...")


@dataclass(frozen=True)
class Dialect:
    """How lines split into fields. With no `separator`, any run of blanks separates."""

    separator: str | None = None
    blanks: bytes = b""
    comments: bytes = b"%"
    spaced_comments: bytes = b""
    remarks: bytes = b"#"
    quotes: bool = True
    #: Whether fields are ids, whose characters must be kept as they are.
    verbatim: bool = False
    long_lines: bool = False
    rewrite: Callable[[bytes], bytes] | None = None

    def classes(self) -> Array:
        table = np.full(256, scan.ORDINARY, np.uint8)
        separator = (self.separator or "").encode()
        for members, role in (
            (b" \t\v\f" + self.blanks, scan.BLANK),
            (b'"' * self.quotes, scan.QUOTE),
            (self.comments, scan.COMMENT),
            (self.spaced_comments, scan.SPACED_COMMENT),
            (self.remarks, scan.REMARK),
            (_UNIT_SEPARATOR if len(separator) > 1 else separator, scan.SEPARATOR),
            (b"\n", scan.NEWLINE),
        ):
            table[list(members)] = role
        return table

    def prepare(self, text: bytes) -> bytes:
        if not self.verbatim and not text.isascii():
            for fancy, plain in _TYPOGRAPHY.items():
                text = text.replace(fancy.encode(), plain.encode())
        elif not text.isascii() and _NO_BREAK_SPACE in text:  # Part of an id only between its words.
            edge = b"\n \t" + re.escape((self.separator or "").encode())
            text = re.sub(rb"(?:(?<![^%b])(?:\xc2\xa0)+|(?:\xc2\xa0)+(?![^%b]))" % (edge, edge), b" ", text)
        if self.rewrite:
            text = self.rewrite(text)
        separator = (self.separator or "").encode()
        return text.replace(separator, _UNIT_SEPARATOR) if len(separator) > 1 else text


#: Some fields of a block, by position.
Fields = Array | slice


@dataclass(frozen=True)
class Block:
    """Rows of fields. Its arrays are overwritten by the next block, so copy what must last."""

    source: Source
    data: Array
    values: Array
    kinds: Array
    starts: Array
    ends: Array
    #: The first field, the number of fields and the line number of each row.
    firsts: Array
    widths: Array
    lines: Array
    #: Whether the last row goes on in the next block.
    open_ended: bool

    def __len__(self) -> int:
        return len(self.firsts)

    def rows(self, which: Array | slice) -> "Block":
        return replace(self, firsts=self.firsts[which], widths=self.widths[which], lines=self.lines[which])

    def detached(self) -> "Block":
        """A copy that outlasts the next block."""
        reused = ("values", "kinds", "starts", "ends", "firsts")
        return replace(self, **{name: getattr(self, name).copy() for name in reused})

    def filled(self) -> "Block":
        """Without the blank rows."""
        return self if self.widths.all() else self.rows(self.widths > 0)

    @cached_property
    def _stride(self) -> int:
        """The distance between rows if it is always the same, else 0."""
        steps = np.diff(self.firsts)
        return int(steps[0]) if len(steps) and (steps == steps[0]).all() else 0

    def column(self, index: int) -> Fields:
        """Field `index` of every row."""
        if self._stride:
            return slice(int(self.firsts[0]) + index, int(self.firsts[-1]) + index + 1, self._stride)
        return self.firsts + index

    def text(self, field: int) -> str:
        return self.data[self.starts[field] : self.ends[field]].tobytes().decode(errors="replace")

    def positions(self, fields: Fields) -> Array:
        return np.arange(*fields.indices(len(self.values))) if isinstance(fields, slice) else fields

    def line_of(self, field: int) -> int:
        return int(self.lines[np.searchsorted(self.firsts, field, "right") - 1])

    def refuse(self, fields: Fields, bad: Array, message: str) -> InputError:
        """The error for the first bad field, whose text takes the place of {} in the message."""
        field = self.positions(fields)[bad.argmax()]
        return self.source.error(self.line_of(field), message.replace("{}", shown(self.text(field)), 1))

    def _ends_with_separator(self, row: int) -> bool:
        """Whether empty fields follow the last one of a row."""
        if not self.widths[row]:
            return False
        rest = self.data[self.ends[self.firsts[row] + self.widths[row] - 1] :].tobytes().partition(b"\n")[0]
        return rest.rstrip(b' "').endswith((b",", b";", b"|", b"\t", _UNIT_SEPARATOR))

    def require_width(self, least: int, most: int, form: str, remedy: str = "Correct the line.") -> None:
        bad = (self.widths < least) | (self.widths > most)
        if bad.any():
            width, line = int(self.widths[bad.argmax()]), int(self.lines[bad.argmax()])
            if width < least and self._ends_with_separator(int(bad.argmax())):
                raise self.source.error(
                    line, f"field {width + 1} is empty; a line here is `{form}`. Fill it in, or remove the line."
                )
            cause = "ends early, after" if width < least else "is too long, with"
            raise self.source.error(
                line, f"{cause} {width} field{'s' * (width != 1)}; a line here is `{form}`. {remedy}"
            )

    def integers(self, fields: Fields, lowest: int, highest: int, what: str, origin: str) -> Array:
        """Whole numbers within a range, for which `origin` gives the reason."""
        values = self.values[fields]
        with np.errstate(invalid="ignore"):
            whole = values.astype(np.int64)
        bad = (whole != values) | (self.kinds[fields] >= scan.COMMA)
        if bad.any():
            raise self.refuse(fields, bad, f"the {what} {{}} is not a whole number. Correct the line.")
        if len(whole) and (whole.min() < lowest or whole.max() > highest):
            raise self.refuse(
                fields,
                (whole < lowest) | (whole > highest),
                f"the {what} {{}} is outside the range {lowest} to {highest} {origin}. Correct the file.",
            )
        return whole


def _after_lines(pieces: Iterator[bytes], skip: int) -> Iterator[bytes]:
    for piece in pieces:
        if skip:
            *skipped, piece = piece.split(b"\n", skip)
            skip -= len(skipped)
        if piece and not skip:
            yield piece


def blocks(source: Source, dialect: Dialect, skip: int = 0) -> Iterator[Block]:
    """The text after its first `skip` lines, without comments. A blank line is a row without fields."""
    classes, line, rest = dialect.classes(), skip + 1, b""
    outputs: list[Array] = []
    for piece in _after_lines(source.text(), skip):
        open_ended = not piece.endswith(b"\n")
        if open_ended and not dialect.long_lines:
            raise source.error(
                line, f"is longer than {BLOCK_BYTES:,} bytes. Check the line ends, or name the --format."
            )
        text = rest + dialect.prepare(piece) + b"\n" * open_ended
        data = np.frombuffer(bytearray(text), np.uint8)
        if not outputs or len(outputs[0]) <= len(data):
            dtypes = (np.float64, np.uint8, np.int32, np.int32, np.int32, np.int32)
            outputs = [np.empty(len(data) + 4096, dtype) for dtype in dtypes]
        delimited = dialect.separator is not None
        rows, line_count, done, hard = scan.scan(data, classes, delimited, *scan.power_tables(), *outputs)
        firsts, lines = outputs[4][: rows + 1], outputs[5][:rows] + np.int64(line)
        values, kinds, starts, ends = (output[: firsts[-1]] for output in outputs[:4])
        block = Block(source, data, values, kinds, starts, ends, firsts[:-1], np.diff(firsts), lines, open_ended)
        if hard:
            for field in np.flatnonzero(np.isnan(values) & (kinds < scan.TEXT)).tolist():
                values[field] = float(block.text(field).lower().replace("d", "e").replace(",", "."))
        if rows:
            yield block
        line, rest = line + line_count - open_ended, text[done:]
        if len(rest) > BLOCK_BYTES:
            break
    if rest:
        raise source.error(line, 'a quotation mark (") is never closed. Close it or remove it.')
