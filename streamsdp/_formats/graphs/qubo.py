"""qbsolv's files: `p qubo topology variables nodes couplers`, then lines `i j value`, with variables from 0."""

import re
from collections.abc import Iterator

from streamsdp._formats import QUBO, Content
from streamsdp._formats.graphs.numbered import Lines, check_count, header_numbers
from streamsdp._formats.text.head import Head, Row
from streamsdp._formats.text.numbers import Numbers
from streamsdp._formats.text.tokens import Dialect, blocks
from streamsdp._formats.triplets import Batch, ReadOptions, Triplets

_HEADER = re.compile(r'[\s"]*p[\s,;"]+qubo[\s,;"]+[^\s,;"]+(.*)', re.IGNORECASE)


def is_qubo(head: Head) -> bool:
    return any(map(_HEADER.match, head.lines))


def _read(head: Head, options: ReadOptions) -> Triplets:
    source, found = head.source, ((number, _HEADER.match(text)) for number, text in enumerate(head.lines, 1))
    header = next((Row(number, re.findall(r'[^\s,;"]+', match[1])) for number, match in found if match), None)
    n, nodes, couplers = header_numbers(source, header, 3, 3, "p qubo topology variables nodes couplers")
    assert header is not None
    lines = Lines((n, n), True, "variable variable value", "variable", first=0)
    dialect = Dialect(blanks=b",;" if head.separator == "," else b";", comments=b"cC%")

    def batches() -> Iterator[Batch]:
        numbers, total, linear = Numbers("value", options.decimal), 0, 0
        for block in blocks(source, dialect, header.line):
            batch = lines.batch(block.filled(), numbers)
            total, linear = total + len(batch.rows), linear + int((batch.rows == batch.columns).sum())
            yield batch
        check_count(source, header.line, nodes, linear, "nodes")
        check_count(source, header.line, couplers, total - linear, "couplers")
        numbers.finish(source)

    return Triplets(source.name, batches, (n, n))


def open_qubo(head: Head, options: ReadOptions) -> Content:
    return Content((QUBO,), lambda final: _read(head, final))
