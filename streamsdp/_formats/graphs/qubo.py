"""The files of QUBOs, whose lines are `i j value`.

qbsolv's start with `p qubo topology variables nodes couplers`, and dimod's COO files with `# vartype=SPIN` or `BINARY`.
Those of Biq Mac and MQLib look like Gset's graphs, and hold one triangle of a symmetric Q.
"""

import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from streamsdp._formats import QUBO, Content
from streamsdp._formats.graphs.numbered import Lines, QuboTerms, check_count, header_numbers, read_gset
from streamsdp._formats.tables.table import open_edges
from streamsdp._formats.text.head import Head, Row
from streamsdp._formats.text.numbers import Numbers
from streamsdp._formats.text.tokens import Dialect, blocks
from streamsdp._formats.triplets import Batch, ReadOptions, Triplets
from streamsdp._progress import log

_HEADER = re.compile(r'[\s"]*p[\s,;"]+qubo[\s,;"]+[^\s,;"]+(.*)', re.IGNORECASE)
_VARTYPE = re.compile(r'[\s"]*#.*?vartype\s*[:=]\s*(?:vartype\.)?(\w+)', re.IGNORECASE)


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


def is_coo(head: Head) -> bool:
    return any(map(_VARTYPE.match, head.lines))


def open_coo(head: Head, options: ReadOptions) -> Content:
    found = [(line, match[1].upper()) for line, match in enumerate(map(_VARTYPE.match, head.lines), 1) if match]
    wrong = [line for line, kind in found if kind != found[0][1] or kind not in ("SPIN", "BINARY")]
    if wrong or not found:
        raise head.source.error(
            wrong[0] if wrong else None,
            "does not say whether the variables are spins or bits. Start it with one line, `# vartype=SPIN` or "
            "`# vartype=BINARY`.",
        )
    if head.usual_width() == 2:
        raise head.source.error(head.rows[-1].line, "has no value; a line here is `i j value`. Correct the file.")
    table = open_edges(head, options)
    return Content((QUBO,), lambda final: QuboTerms(**vars(table.read(final)), spins=found[0][1] == "SPIN"))


def open_biqmac(head: Head, options: ReadOptions) -> Content:
    return Content((QUBO,), lambda final: read_gset(head, final, sign=1))


def open_mqlib(head: Head, options: ReadOptions) -> Content:
    return Content((QUBO,), lambda final: read_gset(head, final, sign=-1))


def _has_both_triangles(terms: QuboTerms) -> bool:
    """Whether, by a checksum that changes its sign with i and j, each entry has its mirror image."""
    above = below = balance = 0
    for i, j, _, _ in terms.batches():
        above, below = above + int((i < j).sum()), below + int((i > j).sum())
        mixed = (np.maximum(i, j) << 32 | np.minimum(i, j)) * 0x2545F4914F6CDD1D
        balance += int((np.sign(i - j) * (mixed ^ mixed >> 29)).sum())
    return above == below and balance % 2**64 == 0


def as_energy(terms: QuboTerms) -> QuboTerms:
    """The terms whose sum is to be minimised."""
    if terms.sign is None:
        log.warning("%s: x'Qx is minimised, as in Biq Mac. To maximise it, pass --format mqlib", terms.name)
    elif terms.sign < 0:
        log.warning("%s: MQLib maximises x'Qx, so the energy and the bound are those of -Q", terms.name)
    sign, copies = terms.sign or 1, 1 + (terms.triangle and not _has_both_triangles(terms))

    def batches() -> Iterator[Batch]:
        for batch in terms.batches():
            yield batch._replace(values=batch.values * np.where(batch.rows == batch.columns, sign, sign * copies))

    return replace(terms, batches=batches)
