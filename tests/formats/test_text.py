"""Bytes to numbers: compression, encodings, line ends, rounding, and lines that span blocks."""

import bz2
import gzip
import io
import lzma
import os
import zipfile
from decimal import Decimal

import numpy as np
import pytest
from stored import INPUTS, edges, labels, read_text

from streamsdp import read
from streamsdp._errors import InputError
from streamsdp._formats import source
from streamsdp._formats.source import Source
from streamsdp._formats.text.tokens import Dialect, blocks

SAMPLES = [
    "labels.dat-s",
    "cycle.txt",
    "cycle.graph",
    "cycle.col",
    "cycle.mtx",
    "cycle-snap.txt",
    "ratings.csv",
    "ratings.dat",
]


def zipped(data, names=("data",)):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name in names:
            archive.writestr(name, data)
    return buffer.getvalue()


DISGUISES = {
    "gzip": gzip.compress,
    "bzip2": bz2.compress,
    "xz": lzma.compress,
    "zip": zipped,
    "crlf": lambda data: data.replace(b"\n", b"\r\n"),
    "cr": lambda data: data.replace(b"\n", b"\r"),
    "crcrlf": lambda data: data.replace(b"\n", b"\r\r\n"),
    "no last newline": bytes.rstrip,
    "blank lines around": lambda data: b"\n\n" + data + b"\n \n",
    "padded": lambda data: b" " + data.replace(b"\n", b" \t\n "),
    "ctrl-z": lambda data: data + b"\x1a",
    "gzipped utf-16": lambda data: gzip.compress(data.decode().encode("utf-16")),
} | {
    encoding: lambda data, encoding=encoding: data.decode().encode(encoding)
    for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-le", "utf-32-be")
}


@pytest.mark.parametrize("disguise", DISGUISES)
def test_content_alone_gives_the_problem_of_the_clean_file(disguise):
    for name in SAMPLES:
        data = DISGUISES[disguise]((INPUTS / name).read_bytes())
        assert read_text(data).fingerprint == read(INPUTS / name).fingerprint, name


@pytest.mark.parametrize("size", [7, 16])
@pytest.mark.parametrize("line_end", [b"\n", b"\r\n", b"\r"])
def test_blocks_may_end_anywhere(size, line_end, monkeypatch):
    samples = [(INPUTS / name).read_bytes() for name in ("cycle.txt", "wrapped-rhs.dat-s", "cycle.graph")]
    expected = [read_text(data).fingerprint for data in samples]
    monkeypatch.setattr(source, "BLOCK_BYTES", size + 4)
    assert [read_text(data.replace(b"\n", line_end)).fingerprint for data in samples] == expected


@pytest.mark.parametrize("size", [8, 1 << 19], ids=["through scratch", "in memory"])
def test_standard_input_may_be_a_pipe(size, monkeypatch):
    expected = read(INPUTS / "cycle.txt").fingerprint
    reader, writer = os.pipe()
    os.write(writer, gzip.compress((INPUTS / "cycle.txt").read_bytes(), 0) + gzip.compress(b"\n"))
    os.close(writer)
    monkeypatch.setattr(source, "BLOCK_BYTES", size)
    with open(reader) as pipe:
        monkeypatch.setattr("sys.stdin", pipe)
        assert read("-").fingerprint == expected


def test_numbers_are_correctly_rounded():
    random = np.random.default_rng(0)
    doubles = random.integers(0x7FF << 52, size=4000).view(np.float64).tolist() + random.normal(size=4000).tolist()
    texts = [form % value for value in doubles for form in ("%r", "%.18e", "%.25e", "%.6g", "%.15f")]
    for value in doubles[::8]:  # Halfway between two doubles, and just beside that.
        tie = (Decimal(value) + Decimal(np.nextafter(value, np.inf))) / 2
        texts += [f"{tie:.{digits}e}" for digits in (17, 18, 19, 26)]
    texts += [str(2**53 + k) for k in range(6)] + [
        "5e-324",
        "1e23",
        ".5",
        "5.",
        "+1",
        "0e999",
        "1e400",
        "0." + "0" * 400 + "1e401",
    ]
    file = Source(io.BytesIO("\n".join(texts).encode()))
    values = np.concatenate([block.values.copy() for block in blocks(file, Dialect())])
    assert values.tolist() == [float(text) for text in texts]


@pytest.mark.parametrize("text", ["1e", "e5", "1e+", "-", ".", "1.2.3", "--1", "0x10", "1_0", "inf", "1e999", "1f"])
def test_near_numbers_are_refused(text):
    with pytest.raises(InputError, match=r"line 3: .*not a finite number"):
        read_text(f"3 2\n1 2 1\n2 3 {text}\n")


def test_typographic_signs():
    assert edges(read_text("2\u00a01\n1\u00a02 \u22121.5\n")) == {frozenset((1, 2)): -1.5}


def test_legacy_encodings(caplog):
    assert labels(read_text("from,to\nZürich,€\n".encode("cp1252"))) == ["Zürich", "€"]
    assert "`encoding`" in caplog.text
    assert labels(read_text("from,to\nОмск,Уфа\n".encode("cp1251"), encoding="cp1251")) == ["Омск", "Уфа"]  # noqa: RUF001
    mixed = "from,to\nZürich,a\n".encode("cp1252") + "Zürich,b\n".encode()
    assert labels(read_text(mixed)) == ["Zürich", "a", "b"]
    with pytest.raises(InputError, match=r"line 2: is not utf-8"):
        read_text(mixed, encoding="utf-8")


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (gzip.compress(b"1 2\n" * 99)[:-9], "cut short"),
        (bz2.compress(b"1 2\n" * 99)[:-9], "cut short"),
        (lzma.compress(b"1 2\n" * 99)[:40] + bytes(40), "damaged"),
        (zipped(b"", ["a", "b"]), "archive of 2 files"),
        (zipped(b"", ["[Content_Types].xml", "xl/workbook.xml"]), "as CSV"),
        (b"\x28\xb5\x2f\xfd....", "zstd -dc"),
        (b"<!DOCTYPE html>\n<title>Not found</title>", "web page"),
        (bytes(range(256)), "not a text file"),
        (b" \n\n", "empty"),
        (b"1 2\n" * 200 + b"x" * 2_000_000, "line 201: is longer than"),
        (b'from,to\na,b\n"c,d\ne,f\n', "line 3: a quotation mark"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_unreadable_content_is_named(data, cause):
    with pytest.raises(InputError, match=cause):
        read_text(data)


@pytest.mark.parametrize(
    "option",
    [
        {"model": "x"},
        {"format": "x"},
        {"duplicates": "x"},
        {"encoding": "x"},
        {"encoding": "hex"},
        {"decimal": ";"},
        {"separator": ""},
        {"columns": 3},
    ],
)
def test_bad_options_are_named(option):
    with pytest.raises(InputError, match=f"^{next(iter(option))}: "):
        read(INPUTS / "cycle.txt", **option)


def test_bad_sources_are_named(tmp_path):
    for origin, cause in ((tmp_path / "absent", "does not exist"), (tmp_path, "folder"), (io.StringIO(), "binary")):
        with pytest.raises(InputError, match=cause):
            read(origin)
