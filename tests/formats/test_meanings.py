"""A column, section or comment that may change the meaning of a file is used, warned of or refused."""

import pickle
import unicodedata

import pandas as pd
import pytest
from stored import INPUTS, edges, labels, observed, read_text

import streamsdp
from streamsdp import InputError
from streamsdp._formats import source
from streamsdp._formats.text import ids


@pytest.mark.parametrize("options", [{}, {"format": "edges"}, {"columns": "1,2,3"}])
def test_the_sides_of_a_konect_graph_are_different_vertices(options):
    problem = read_text("% bip posweighted\n% 3 2 2\n2 2 5\n1 2 3\n2 1 4\n", **options)
    assert labels(problem) == ["left:1", "left:2", "right:1", "right:2"]
    expected = {("left:2", "right:2"): 5, ("left:1", "right:2"): 3, ("left:2", "right:1"): 4}
    assert edges(problem) == {frozenset(ends): weight for ends, weight in expected.items()}


def test_konect_files_of_other_kinds():
    assert read_text("% sym unweighted\n3 2\n1 2\n2 3\n", duplicates="sum").n == 3
    assert len(edges(read_text("% sym unweighted\n3 2\n1 2\n1 3\n"))) == 3  # Its first line is no Gset header.
    assert observed(read_text("% bip weighted\n1 1 4 881250949\n1 2 3 881250950\n")) == [(1, 1, 4), (1, 2, 3)]
    assert read_text("% bip unweighted\n1 1 1 881250949\n1 2 1 881250950\n").model == "maxcut"
    with pytest.raises(InputError, match=r"line 4: edge \('left:1', 'right:1'\)"):
        read_text("% bip posweighted\n1 1 1\n1 2 1\n1 1 2\n")
    with pytest.raises(InputError, match="come and go"):
        read_text("% sym dynamic\n1 2 +1 5\n1 2 -1 6\n")


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        ("% asym unweighted\n1 2\n2 3\n", "directed"),
        ("% sym positive\n1 2\n1 2\n", "parallel edges"),
        ("% sym unweighted\n% 3 3 3\n1 2\n2 3\n", "promises 3 edges, but there are 2"),
        ("% bip unweighted\n% 2 2 3\n1 1\n2 2\n", "of the 5 vertices"),
        ("%%MatrixMarket matrix coordinate pattern general\n% bip unweighted\n2 2 1\n1 2\n", "`bip` is ignored"),
        ("# A bipartite graph\n5 7\n7 9\n", "start the file with the line `% bip`"),
        ("# A bipartite graph\n5 7\n6 9\n", None),
        ("source,target,sign\na,b,+\nb,c,-\n", "ignoring the column 'sign'"),
        ("source,target,edge_id\na,b,7\nb,c,8\n", "ignoring the column 'edge_id'"),
        ("source,target,weight,times seen\na,b,1,7\nb,c,1,8\n", "ignoring the column 'times seen'"),
        ("a b 1 7\nb c 1 8\n", "ignoring column 4"),
        ("3 2 010\n7 2\n8 1 3\n9 2\n", "vertex weights are ignored"),
        ("source,target,weight,date\na,b,1,2020-01-02\n", None),
        ("userId,movieId,rating,timestamp,title\n1,2,3,881250949,Up\n", None),
        (",source,target\n0,a,b\n1,b,c\n", None),
        ("1\t2\t3\t881250949\n2\t2\t1\t881250950\n", None),
    ],
)
def test_what_is_not_used_is_pointed_out(text, warning, caplog):
    problem = read_text(text)
    assert warning in caplog.text if warning else not caplog.text
    if problem.model == "maxcut":
        assert set(edges(problem).values()) == {1}


def test_users_and_items_as_vertices_are_pointed_out(caplog):
    read_text("user,item\n1,1\n1,2\n", format="edges")
    assert "one vertex" in caplog.text


@pytest.mark.parametrize("size", [12, 1 << 19])
def test_the_netflix_layout(size, monkeypatch):
    monkeypatch.setattr(source, "BLOCK_BYTES", size + 8)
    text = (INPUTS / "films-in-blocks.txt").read_text()
    expected = [(11, 7, 4), (12, 7, 2), (11, 8, 5), (13, 8, 1)]
    for form in (text, text.replace(",", "\t"), "Ratings\n" + text.replace("8:", "\n8:")):
        assert observed(read_text(form)) == expected
    with pytest.raises(InputError, match="line 2: the rating '2005-12-19'"):
        read_text("1:\n1046323,2005-12-19\n")


@pytest.mark.parametrize(
    "lines",
    [
        "real general\n% 3 3 2\n2 1 1\n3 2 1",
        "real general\n% 2 3 3\n2 1 1\n3 2 1",
        "pattern symmetric\n% made in 2001\n%3 3 2\n2 1\n3 2",
        "real general\n% 9 9 3\n3 3 2\n2 1 1\n3 2 1",
        "real symmetric array\n% 3 3\n0\n1\n0\n0\n1\n0",
    ],
)
def test_matrix_market_with_sizes_in_a_comment(lines):
    problem = read_text(f"%%MatrixMarket matrix {'' if 'array' in lines else 'coordinate'} {lines}\n")
    assert problem.n == 3 and edges(problem) == {frozenset((1, 2)): 1, frozenset((2, 3)): 1}


def test_sizes_in_a_comment_are_checked():
    with pytest.raises(InputError, match="line 2: the header promises 5 entries, but the file has 4"):
        read_text((INPUTS / "sizes-in-comment.mtx").read_text().rstrip()[:-3])


@pytest.mark.parametrize(
    ("content", "name"),
    [
        ("# a comment\n\nVER\n3\n\nOBJSENSE\nMAX\n", "CBF"),
        ("* a comment\nNAME  TEST\nROWS\n N  COST\n L  LIM1\nCOLUMNS\n    X  COST  1.0\n", "MPS"),
        ("\\ a comment\nMinimize\n obj: x + y\nSubject To\n c1: x >= 1\nEnd\n", "LP format"),
        ("c a formula\np cnf 3 2\n1 -3 0\n2 3 -1 0\n", "CNF"),
        ("NAME: a\nTYPE: TSP\nDIMENSION: 2\nNODE_COORD_SECTION\n1 0 0\n2 1 1\n", "TSPLIB"),
        ('{\n "nodes": [1, 2]\n}\n', "JSON"),
        ('Creator "me"\ngraph\n[\n node\n', "GML"),
        ("strict graph {\n a -- b\n}\n", "DOT"),
        ("A title\n 4 1 1 2\nRSA 2 2 2 0\n(16I5) (16I5) (5E16.8)\n", "Harwell-Boeing"),
        (pickle.dumps([1]), "pickle"),
        (pd.DataFrame({"a": [1]}).to_feather, "Feather"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 15 else "",
)
def test_a_format_that_is_not_read_is_named(content, name, tmp_path):
    if callable(content):
        content(tmp_path / "file")
        content = (tmp_path / "file").read_bytes()
    with pytest.raises(InputError, match=name):
        read_text(content)


def test_vertices_may_have_the_names_of_keywords():
    assert read_text("VER ROWS\nROWS min\nmin graph\n").n == 4


def test_ids_in_two_normal_forms_are_one(monkeypatch):
    monkeypatch.setattr(ids, "_STEP", 2)
    composed, apart = (unicodedata.normalize(form, "Zoë") for form in ("NFC", "NFD"))
    for first, second in ((composed, apart), (apart, composed), (apart, apart)):
        rows = [(first, "a"), ("b", "c"), ("b", second), ("d", "c")]
        frame = pd.DataFrame(rows, columns=["from", "to"])
        for problem in (read_text(frame.to_csv(index=False)), streamsdp.maxcut(frame)):
            assert labels(problem) == [first, "a", "b", "c", "d"]
            assert frozenset((first, "b")) in edges(problem) and frozenset("cd") in edges(problem)
        with pytest.raises(InputError, match=r"line 3: .*line 2"):
            read_text(f"from,to,weight\n{first},a,1\n{second},a,2\n")
        result = streamsdp.solve(read_text(f"user,item,rating\n{first},x,3\n"), tol=1e-6)
        assert streamsdp.predict(result, [composed, apart], ["x", "x"]) == pytest.approx([3, 3], abs=1e-3)


@pytest.mark.parametrize(
    "text",
    [
        "user,item,rating,note\n1,2,3,\n2,2,4,good\n3,2,5,\n",
        "1,2,3,\n2,2,4,good\n3,2,5,\n",
        "1\t2\t3\t881250949\n2\t2\t4\t\n3\t2\t5\t881250949\n",
        "1::2::3::\n2::2::4::\n3::2::5::881250949\n",
    ],
)
def test_an_empty_last_cell_that_is_not_needed(text):
    assert observed(read_text(text, model="completion")) == [(1, 2, 3), (2, 2, 4), (3, 2, 5)]


@pytest.mark.parametrize(
    "text",
    [
        "user,item,rating\nu,a,1\nv,a,\n",
        '"from";"to";"weight"\n"a";"b";"1"\n"b";"c";""\n',
        "a,b,1\nb,c,2\nc,d,\nd,e,\ne,f,\n",
        "5\t6\t1\n6\t7\t1\n7\t8\t\n",
        "3,2,\n1,2,1\n2,3,\n",
    ],
)
def test_an_empty_last_cell_that_is_needed(text):
    with pytest.raises(InputError, match="line 3: field 3 is empty"):
        read_text(text)
