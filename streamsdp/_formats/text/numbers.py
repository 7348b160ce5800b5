"""The real values of a text file, whichever marks set off their decimals and thousands."""

import re

import numpy as np

from streamsdp._formats.source import Source
from streamsdp._formats.text.kernels import scan
from streamsdp._formats.text.tokens import Block, Fields, plain_type, shown
from streamsdp._progress import log
from streamsdp._types import Array


def _grouped_number(text: str, decimal: str | None) -> float:
    """The value of a number with thousands separators or typographic signs; NaN if it is none."""
    text = plain_type(text).strip()
    for mark in decimal or ".,":
        group = "[ ',]" if mark == "." else "[ '.]"
        pattern = rf"[-+]?(\d+|[1-9]\d{{0,2}}({group}\d{{3}})+)([{mark}]\d+)?([eE][-+]?\d+)?"
        if re.fullmatch(pattern, text):
            return float(re.sub(group, "", text).replace(",", "."))
    return np.nan


class Numbers:
    """Reads the real values of one file, and sees to it that their decimal mark has one meaning."""

    def __init__(self, what: str, decimal: str | None, separator: str | None = None) -> None:
        self._what, self._decimal, self._separator = what, decimal, separator
        self._examples: dict[int, tuple[int, str]] = {}

    def read(self, block: Block, fields: Fields) -> Array:
        values, kinds = block.values[fields].copy(), block.kinds[fields]
        if kinds.any():
            unusual = kinds == scan.TEXT
            if self._decimal:
                other = scan.COMMA if self._decimal == "." else scan.POINT
                unusual |= (kinds == other) | (kinds == other + 1)
            for kind in range(scan.POINT, scan.TEXT):
                if kind not in self._examples and (kinds == kind).any():
                    field = block.positions(fields)[(kinds == kind).argmax()]
                    self._examples[kind] = (block.line_of(field), shown(block.text(field)))
            if unusual.any():
                for index, field in zip(np.flatnonzero(unusual), block.positions(fields)[unusual], strict=True):
                    values[index] = _grouped_number(block.text(field), self._decimal)
                    if np.isnan(values[index]):
                        break
        if not np.isfinite(values).all():
            message = f"the {self._what} {{}} is not a finite number. Correct it, or remove the line."
            raise block.refuse(fields, ~np.isfinite(values), message)
        return values

    def finish(self, source: Source) -> None:
        """Refuse a file whose marks could be read in two ways."""
        seen = self._examples
        if self._decimal:
            return
        commas = [seen[kind] for kind in (scan.DOUBTFUL_COMMA, scan.COMMA) if kind in seen]
        points = [seen[kind] for kind in (scan.DOUBTFUL_POINT, scan.POINT) if kind in seen]
        remedy = "Name the decimal mark with --decimal . or --decimal ,"
        if commas and points:
            (line, text), (other_line, other_text) = max(commas[0], points[0]), min(commas[0], points[0])
            raise source.error(
                line, f"{text} and {other_text} on line {other_line} have different decimal marks. {remedy}"
            )
        if commas and scan.COMMA not in seen:
            line, text = commas[0]
            raise source.error(line, f"the comma in {text} may mark decimals or thousands. {remedy}")
        if points and scan.POINT not in seen and self._separator == ";":
            log.warning(
                "%s, line %d: taking the point in %s for a decimal mark (see --decimal)", source.name, *points[0]
            )
