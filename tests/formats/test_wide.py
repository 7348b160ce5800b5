"""Tables with a row for each user and a column for each item."""

import numpy as np
import pandas as pd
import pytest
from stored import INPUTS, observed, read_text

import streamsdp
from streamsdp import InputError
from streamsdp._formats import source

M = np.array([[np.nan, 2, 3.5, 0, np.nan], [1.5, np.nan, 2, 4, 1], [np.nan] * 5, [5, 3, np.nan, np.nan, np.nan]])
USERS, ITEMS = ["ann", "bob", "cy", "di"], ["Alien", "Up, up", "2001", "Big", "Cars"]


def entries(users, items):
    return [(users[i], items[j], M[i, j]) for i, j in np.argwhere(~np.isnan(M))]


def test_the_value_is_twice_the_nuclear_norm():
    result = streamsdp.solve(streamsdp.read(INPUTS / "wide-table.csv", format="table"), tol=1e-6)
    norm = np.linalg.norm(np.loadtxt(INPUTS / "wide-table.csv", delimiter=","), "nuc")
    assert result.objective == pytest.approx(2 * norm, rel=1e-5) == pytest.approx(63.536, rel=1e-4)


@pytest.mark.parametrize(
    "style",
    [{}, {"sep": "\t"}, {"sep": ";", "decimal": ","}, {"na_rep": "NA"}, {"sep": " ", "na_rep": "NaN"}, {"quoting": 1}],
    ids=str,
)
def test_as_pandas_writes_them(style):
    numbers, named = range(1, 6), pd.DataFrame(M, pd.Index(USERS, name="who"), ITEMS)
    pivot = pd.DataFrame(M, pd.Index([7, 9, 11, 30], name="userId"), [10, 20, 30, 40, 50])
    for frame, options, expected in (
        (named, {}, entries(USERS, ITEMS)),
        (named, {"index_label": False}, entries(USERS, ITEMS)),
        (named, {"index": False}, entries(numbers, ITEMS)),
        (named, {"header": False}, entries(USERS, numbers)),
        (named, {"header": False, "index": False}, entries(numbers, numbers)),
        (pivot, {}, entries(pivot.index, pivot.columns)),
        (pd.DataFrame(M), {}, entries(range(4), range(5))),
        (pd.DataFrame(M), {"index": False}, entries(numbers, range(5))),
    ):
        assert observed(read_text(frame.to_csv(**options, **style), format="table")) == expected, options


def test_titles_comments_and_block_ends(monkeypatch):
    monkeypatch.setattr(source, "BLOCK_BYTES", 40)
    text = "My ratings;;;\n;;;\nuser;a;b;\n# note\n\nann;1;;\nbob;;2,5;\n" + ";;;\n" * 20 + "cy;3;4;\n"
    expected = [("ann", "a", 1), ("bob", "b", 2.5), ("cy", "a", 3), ("cy", "b", 4)]
    assert observed(read_text(text, format="table")) == expected
    assert observed(read_text("My ratings,\n,\n1.5,\n,\n,2\n", format="table")) == [(1, 1, 1.5), (3, 2, 2)]


def test_a_header_longer_than_the_sample():
    items = [f"item number {k}" for k in range(9000)]
    text = pd.DataFrame(np.eye(2, 9000, 8998), ["a", "b"], items).replace(0, np.nan).to_csv()
    assert observed(read_text(text, format="table")) == [("a", items[-2], 1), ("b", items[-1], 1)]


def test_guesses_are_pointed_out_and_can_be_overruled(caplog):
    text = ",2,3\n1,,4\n"
    assert observed(read_text(text, format="table")) == [(1, 3, 4)] and "header=False" in caplog.text
    assert len(observed(read_text(text, format="table", header=False))) == 4
    assert len(observed(read_text("land,2001,2002,2003\nPeru,1,2,1\n", format="table"))) == 6
    assert "pass header=True" in caplog.text
    read_text("user,a,b\nx,1,2\nTotal,1,2\n", format="table")
    assert "'Total' is read like any other row" in caplog.text
    text = "4,1,1\n5,2,2\n6,3,3\n"
    assert len(observed(read_text(text, format="table"))) == 9 and 'columns="1"' in caplog.text
    assert observed(read_text(text, format="table", columns="1"))[:2] == [(4, 1, 1), (4, 2, 1)]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1,2\n3,4\n5,x\n", "line 3: the value 'x'"),
        ("about 1,2,3.5\n1,4,5\n", "line 1: the value 'about 1'"),
        ("user,a,b\nx,oops,2\ny,1,2\n", "line 2: the value 'oops'"),
        ("1,2\n3,inf\n", "line 2: the value 'inf'"),
        ("a,b\n1,2\n1,2,3\n", "line 3: is too long"),
        ("1 2 3\n4 5\n6 7 8\n", "line 2: ends early"),
        ("user,a,a\nx,1,2\n", "line 1: .*distinct"),
        ("user,a,b\nx,1,2\n,3,4\n", "line 3: an id is missing"),
        ("user,a,\nx,1,2\n", "line 2: .*without a name"),
        ("user,a,b\n", "no entries"),
    ],
)
def test_refusals(text, message):
    with pytest.raises(InputError, match=message):
        read_text(text, format="table")


@pytest.mark.parametrize(
    "text",
    [
        "1.5,2,3,4\n2.5,4,6,8\n3.5,1,1,1\n",
        "5,3,4,1,2\n4,4,1,2,5\n1,2,3,3,3\n",
        "5,,4,1\n4,,1,2\n,2,3,3\n",
        "user,Alien,Brazil,Cars,Up\nann,5,3,1,1\nbob,4,4,2,5\n",
        pd.DataFrame(M, USERS, ITEMS).to_csv(),
        pd.DataFrame(M).to_csv(),
        pd.DataFrame(M, pd.Index([7, 9, 11, 30], name="userId"), [10, 20, 30, 40, 50]).to_csv(),
    ],
)
@pytest.mark.parametrize("model", [None, "completion"])
def test_a_wide_table_is_not_taken_for_a_list(text, model):
    with pytest.raises(InputError, match='format="table"'):
        read_text(text, model=model)


@pytest.mark.parametrize("text", ["5,3,4,1\n4,4,1,2\n", "1.5,2,3\n2.5,4,6\n", "20,70,4,1,0\n3,90,1,0,1\n"])
def test_a_doubtful_list_gets_a_warning(text, caplog):
    assert len(observed(read_text(text, model="completion"))) == 2 and 'format="table"' in caplog.text
    caplog.clear()
    read_text(text, model="completion", columns="1,2,3")
    assert not caplog.text
