"""Whatever is done to a file, the outcome is a sound problem or one of our own errors."""

import io
import re

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from stored import INPUTS, array, read_text

from streamsdp._errors import StreamsdpError
from streamsdp._formats import FORMATS
from streamsdp._ingest import DUPLICATES
from streamsdp._resources import Budget

SEEDED = settings(derandomize=True, database=None, deadline=None, max_examples=120)
SCRAPS = [
    *(bytes([byte]) for byte in b'\n\r\t ,;|"#%*{}()=-+.0123ep\0\xff\x1a'),
    *b":: nan 1e999 1e308 -1 0,5 1.000 011 99999999999".split(),
    *b"\xef\xbb\xbf \xc2\xa0 \xe2\x80\xa8 source rating {}".split(),
    b"",
    b"9" * 5000,
]


def _npz():
    scipy.sparse.save_npz(buffer := io.BytesIO(), scipy.sparse.csr_array(1 - np.eye(3)), compressed=False)
    return buffer.getvalue()


SAMPLES = {
    name: (INPUTS / name).read_bytes()
    for name in (
        "labels.dat-s",
        "diagonal-block.dat-s",
        "cycle.txt",
        "cycle.graph",
        "cycle.col",
        "cycle.mtx",
        "cycle-snap.txt",
        "cycle-excel.csv",
        "ratings.csv",
        "ratings.dat",
        "packed.dat-s.gz",
        "dense.dat",
        "out.two-sided",
        "films-in-blocks.txt",
        "sizes-in-comment.mtx",
    )
} | {
    "weighted metis": b"3 2 011 2\n1 1 2 5\n1 1 1 5 3 1\n1 1 2 1\n",
    "dense matrix market": b"%%MatrixMarket matrix array real symmetric\n2 2\n0\n1\n0\n",
    "networkx": b"a b {'weight': 2}\nb c {}\n",
    "npz": _npz(),
    "parquet": pd.DataFrame({"user": ["a", "b"], "item": [1, 2], "rating": [1.0, 2.0]}).to_parquet(),
}
OPTIONS = st.just({}) | st.fixed_dictionaries(
    {},
    optional={
        "format": st.sampled_from(list(FORMATS)),
        "model": st.sampled_from(["maxcut", "theta", "bisection", "completion"]),
        "duplicates": st.sampled_from(DUPLICATES),
        "header": st.booleans(),
        "separator": st.sampled_from([",", " ", "tab", "::", "1", "§"]),
        "decimal": st.sampled_from(".,"),
        "columns": st.sampled_from(["1,2", "3,1,2"]),
    },
)


def check(data, options):
    try:
        # The budget turns a large size in a header into a quick refusal.
        problem = read_text(data, memory=Budget.of(None).reserved + 70e6, **options)
    except StreamsdpError as error:
        assert "\n" not in str(error)
        return
    for name in ("cost/columns", "constraints/rows", "constraints/columns"):
        assert ((array(problem, name) >= 0) & (array(problem, name) < problem.n)).all()
    for name in ("cost/diagonal", "cost/values", "constraints/values", "constraints/rhs"):
        assert np.isfinite(array(problem, name)).all()


@pytest.mark.parametrize("name", SAMPLES)
@SEEDED
@given(st.lists(st.tuples(st.integers(0, 999), st.integers(0, 3), st.sampled_from(SCRAPS)), max_size=4), OPTIONS)
def test_edited_files(name, edits, options):
    pieces = re.findall(rb"(?s)\w+|.", SAMPLES[name])
    for position, length, scrap in edits:
        position %= len(pieces)
        pieces[position : position + length] = [scrap]
    check(b"".join(pieces), options)


@SEEDED
@given(st.binary(max_size=60) | st.lists(st.sampled_from(SCRAPS), max_size=30).map(b"".join), OPTIONS)
def test_arbitrary_bytes(data, options):
    check(data, options)


@SEEDED
@given(st.lists(st.sampled_from([*SCRAPS, b"NA", b"\n1,", b"\n,2"]), max_size=20), st.none() | st.booleans())
def test_arbitrary_wide_tables(scraps, header):
    check(b"".join(scraps), {"format": "table", "header": header})
