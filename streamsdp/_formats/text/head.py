"""The first lines of a text file, from which its separator, its header and its format are told."""

import csv
import io
import re
from collections import Counter
from typing import NamedTuple

from streamsdp._formats.foreign import refusal_of_bytes, refusal_of_text
from streamsdp._formats.source import Source
from streamsdp._formats.tables.columns import looks_like_header
from streamsdp._formats.text.tokens import plain_type

_SAMPLE_ROWS = 120
_SAMPLE_BYTES = 1 << 22
_LONGEST_LINE = 1 << 16
_NUMBER = re.compile(r"[-+]?(\d([\d.,' ]*[\d.])?|[.,]\d+)([ed][-+]?\d+)?", re.IGNORECASE | re.ASCII)
_WHOLE = re.compile(r"\+?(\d{1,300})(\.0*)?|(\d(\.\d+)?e\+?\d\d?)", re.IGNORECASE | re.ASCII)
_WORD = re.compile(r'"((?:[^"]|"")*)"|(\S+)')
# The comments of all formats. Any number of them may come before the data.
_ANY_COMMENT = re.compile(r'\s*[#%*]|c(\s|$)|"[^"]*("\s*)?$')
_SEPARATORS = ("::", "\t", ";", "|", ",")
_WORDS_AND_DECIMAL_COMMA = re.compile(r"([^\s,]+\s+){2,}[-+]?\d+(,\d\S*)?(\s+[-+]?\d+(,\d[^\s,]*)?)*\s*")
_REMARK = re.compile(r"\s#.*")
#: What people and programs write, in any case, where a value was not observed.
UNOBSERVED = frozenset(("", "na", "n/a", "#n/a", "nan", "null", "none", "<na>", "?", "-", "."))
#: An edge between NetworkX nodes that are tuples.
TUPLES = re.compile(r"\(.*\)\s\(.*\)")
#: The attributes that NetworkX writes after an edge.
ATTRIBUTES = re.compile(r"""\{(\}|['"].*\})\s*$""")


class Row(NamedTuple):
    line: int
    fields: list[str]


def is_number(text: str) -> bool:
    return _NUMBER.fullmatch(plain_type(text)) is not None


def whole_numbers(fields: list[str]) -> list[int] | None:
    """The fields as non-negative integers, if they all are."""
    numbers = []
    for text in fields:
        match = _WHOLE.fullmatch(text)
        if not match or (match[3] and not float(text).is_integer()):
            return None
        numbers.append(int(match[1] or float(text)))
    return numbers


def split(text: str, separator: str | None) -> list[str]:
    """The fields of a line, without empty ones at its end."""
    if separator is None:
        text = _REMARK.sub("", text)
        fields = [a or b for a, b in _WORD.findall(text)] if '"' in text else text.split()
    elif '"' in text and len(separator) == 1:
        fields = next(csv.reader([text], delimiter=separator, skipinitialspace=True))
    else:
        fields = text.split(separator)
    fields = [field.strip() for field in fields]
    while fields and not fields[-1]:
        fields.pop()
    return fields


def _has_empty_last_cells(texts: list[str]) -> bool:
    """Whether single tabs cut all lines into as many cells, of which only some at the end are empty."""
    regular = len({text.count("\t") for text in texts}) == 1
    regular = regular and all(re.fullmatch(r"\S+(\t\S+)+\t*", text) for text in texts)
    return regular and len({text.endswith("\t") for text in texts}) == 2


def _likely_separator(texts: list[str]) -> str | None:
    """Of the separators in most lines, that of a known header, or else the one that frees most numbers."""
    texts = [ATTRIBUTES.sub("", text) for text in texts]
    if all(TUPLES.match(text) for text in texts):
        return None
    # Titles lack the separator, and in a short file they are many; so the later lines decide.
    late = [re.sub(r'"[^"]*"', "q", text).strip(" ") for text in texts[len(texts) // 3 :][-30:]]
    common = [mark for mark in _SEPARATORS if 2 * sum(mark in text for text in late) >= len(late) + (len(late) > 2)]
    if "\t" in common and not any(re.search(r"\S *\t\s*\S", text) for text in late):
        common.remove("\t")  # The tabs only indent or pad.
    tabbed = (word for text in texts[:8] + late if "\t" in text for word in split(text, None))
    if "\t" in common and all(map(is_number, tabbed)) and not _has_empty_last_cells(texts):
        return None  # Numbers under no header may be aligned with any mix of tabs and spaces.
    if common == [","] and all(map(_WORDS_AND_DECIMAL_COMMA.fullmatch, late)):
        return None

    def evidence(mark: str) -> tuple[bool, int]:
        numbers = sum(is_number(field.strip()) for text in late for field in text.split(mark))
        return any(looks_like_header(split(text, mark)) for text in texts[:8]), numbers

    return max(common, key=evidence, default=None)


class Head:
    """The lines up to a hundred or so that hold data."""

    def __init__(self, source: Source, separator: str | None = None) -> None:
        self.source = source
        if refusal := refusal_of_bytes(source.magic):
            raise source.error(None, refusal)
        self.lines: list[str] = []
        self._sample()
        if any("\0" in line for line in self.lines):
            raise source.error(None, "is not a text file in a known encoding. Check it, or name its --encoding.")
        if refusal := refusal_of_text(self.lines):
            raise source.error(None, refusal)
        # Excel understands, and some programs therefore write, a first line that names the separator.
        if declared := re.fullmatch(r'"?sep=(.)"?[,; ]*', self.lines[0], re.IGNORECASE):
            separator, self.lines[0] = separator or declared[1], ""
        texts = [(number, text) for number, text in enumerate(self.lines, 1) if not self._is_comment(text)]
        if not any(text.strip() for text in self.lines):
            raise source.error(None, "is empty. Check that it was written or copied in full.")
        if separator is None:
            separator = _likely_separator([text[:2000] for _, text in texts if text.strip()])
        #: None stands for runs of blanks.
        self.separator = None if separator == " " else separator
        if self.separator:  # Further down a CSV file, an id may start with #, as a hashtag does.
            first = next((number for number, text in texts if text.strip()), len(self.lines))
            later = enumerate(self.lines[first:], first + 1)
            texts += [line for line in later if re.match(r"[#%]\w", line[1]) and self.separator in line[1]]
            texts.sort()
        #: The lines that are not comments, blank ones included.
        self.all_rows = [Row(number, split(text, self.separator)) for number, text in texts]
        self.rows = [row for row in self.all_rows if row.fields]

    @staticmethod
    def _is_comment(text: str) -> bool:
        return text.lstrip().startswith(("#", "%"))

    def _sample(self) -> None:
        size, wanted, continued = 0, _SAMPLE_ROWS, False
        for piece in self.source.text():
            for line in io.BytesIO(piece):
                if not continued:
                    text = line[:_LONGEST_LINE].decode(errors="ignore").rstrip("\n")
                    self.lines.append(text)
                    wanted -= bool(text.strip()) and not _ANY_COMMENT.match(text)
                size, continued = size + len(line) + 64, not line.endswith(b"\n")
                if not wanted or size > _SAMPLE_BYTES or len(line) > _LONGEST_LINE:
                    return

    def usual_width(self, rows: list[Row] | None = None) -> int:
        """The commonest number of fields; of equally common ones, the latest."""
        widths = Counter(len(row.fields) for row in reversed(self.rows if rows is None else rows))
        return widths.most_common(1)[0][0] if widths else 0

    def first_numeric(self) -> int | None:
        """The position in `rows` of the first row of numbers, if only a few titles come before it."""
        for index, row in enumerate(self.rows[:8]):
            if all(map(is_number, row.fields)):
                return index
        return None
