"""Graph files, written by hand and by the libraries that people use."""

import io

import networkx as nx
import numpy as np
import pytest
import scipy.io
import scipy.sparse
from stored import adjacency, edges, labels, notes, parameters, read_text

from streamsdp import read
from streamsdp._errors import InputError, MemoryBudgetError
from streamsdp._formats import source


def weights(n=9, density=0.5, seed=0):
    random = np.random.default_rng(seed)
    upper = np.triu(random.integers(1, 9, (n, n)) * (random.random((n, n)) < density), 1)
    return upper + upper.T


def metis_text(W, code="0", vertex_weights=1):
    size, weighted, valued = (digit == "1" for digit in code.zfill(3))
    lines = [
        f"{len(W)} {np.count_nonzero(W) // 2}"
        + f" {code}" * (code != "0")
        + f" {vertex_weights}" * (vertex_weights > 1)
    ]
    for row in W:
        lead = [5] * (size + weighted * vertex_weights)
        lines.append(" ".join(map(str, lead + [x for j in np.flatnonzero(row) for x in (j + 1, row[j])[: 1 + valued]])))
    return "\n".join(lines) + "\n"


def written(write, *arguments, **options):
    buffer = io.BytesIO()
    write(*(buffer if argument is ... else argument for argument in arguments), **options)
    return buffer.getvalue()


@pytest.mark.parametrize("code", ["0", "1", "001", "10", "011", "100", "101", "110", "111"])
@pytest.mark.parametrize("vertex_weights", [1, 3])
def test_metis_weight_codes(code, vertex_weights, monkeypatch):
    W = weights()
    W[4] = W[:, 4] = 0
    text = metis_text(W, code, vertex_weights if code.zfill(3)[1] == "1" else 1)
    expected = W if code.endswith("1") else W > 0
    assert np.array_equal(adjacency(read_text(text)), expected)
    for size in (13, 14, 15):  # Lines are then cut, also between a neighbour and its weight.
        monkeypatch.setattr(source, "BLOCK_BYTES", size)
        assert np.array_equal(adjacency(read_text(text.replace(" ", "   "), format="metis")), expected)


@pytest.mark.parametrize(
    "graph",
    [
        nx.cycle_graph(5),
        nx.cycle_graph(300),
        nx.path_graph(2),
        nx.path_graph(3),
        nx.path_graph(300),
        nx.petersen_graph(),
        nx.complete_graph(4),
        nx.random_regular_graph(3, 400, 1),
        nx.star_graph(200),
        nx.empty_graph(3),
        nx.hypercube_graph(4),
    ],
    ids=str,
)
def test_formats_that_look_alike_are_told_apart(graph):
    W = nx.to_numpy_array(graph, dtype=int)
    pairs = np.argwhere(np.triu(W)) + 1
    header = f"{len(W)} {len(pairs)}\n"
    forms = {"gset": header + "".join(f"{i} {j} 1\n" for i, j in pairs), "metis": metis_text(W)}
    forms["gset without weights"] = header + "".join(f"{i} {j}\n" for i, j in pairs)
    if len(pairs):
        forms["edges"] = "".join(f"{i} {j}\n" for i, j in pairs)
        forms["edges, reversed"] = "".join(f"{i} {j}\n" for i, j in pairs[::-1])
        forms["weighted edges"] = "".join(f"{j} {i} 1\n" for i, j in pairs[::-1])
    for name, text in forms.items():
        assert np.array_equal(adjacency(read_text(text)), W), name


PATH = {frozenset((1, 2)): 0.5, frozenset((2, 3)): 2.0}


@pytest.mark.parametrize(
    "text",
    [
        "3 2\n1 2 0,5\n2 3 2\n",
        "3,2,\n1,2,0.5\n2,3,2\n",
        "3;2;\n1;2;0,5\n;;\n2;3;2\n",
        '"3","2"\n"1","2","0.5"\n"2","3","2"\n',
        "My graph\n\n3\t2\n1\t2\t.5\n# note\n2  3\t\t2 # note\n",
        "3 2\n1.0e+00 2.0e+00 5.0e-01\n2.0 3.0 2.0\n",
        "3 4\n1 2 .5\n2 1 .5\n2 3 2\n3 2 2\n",
        "c x\np sp 3 4\nn 1 7\na 1 2 .5\na 2 1 .5\nc y\na 2 3 2\na 3 2 2\n",
        "p col 3 2\ne 1 2 .5\ne 2 1 .5\ne 2 3 2\ne 3 2 2\n",
        "%%matrixmarket MATRIX Coordinate Real General\n\n3 3 2\n1 2 .5\n3 2 2\n",
        "% sym weighted\n% 2 3 3\n1 2 .5 1082040961\n2 3 2 1082040962\n",
        "source,target,weight\n1,2.0,0.5\n2,3.0,2\n",
        ",source,target,weight\n0,1,2,0.5\n1,2,3,2\n",
        ",0,1,2\n0,1,2,0.5\n1,2,3,2\n",
        '"from" "to" "weight"\n"1" 1 2 0.5\n"2" 2 3 2\n',
        "Source,Target,Type,Id,Label,Weight\n1,2,Undirected,0,,0.5\n2,3,Undirected,1,,2\n",
        "Gewicht ist egal\nVon;Nach;Stärke\n1;2;0,5\n2;3;2\n",
        "weight|to|from\n0.5|2|1\n2|3|2\n",
        "sep=;\nu;v;w\n1;2;0,5\nu;v;w\n2;3;2\n",
        "1,\t2,\t0.5\n2,\t3,\t2\n",
        "1,2,0.5,a|b\n2,3,2,c|d\n",
        "Exported,3 March\nA,B,W\n1,2,0.5\n2,3,2\n",
        "1, 2, 0.5\n2, 3, 2\n",
        "1 2 {'weight': np.float64(0.5), 'tag': 'a, b'}\n2 3 {'tag': 'c', 'weight': 2}\n",
    ],
)
def test_forms_of_one_weighted_path(text):
    assert edges(read_text(text)) == PATH


def test_a_first_line_that_could_be_either_is_pointed_out(caplog):
    text = "4 3\n1 2\n2 3\n4 1\n"
    assert len(edges(read_text(text))) == 3 and 'format="edges"' in caplog.text
    assert len(edges(read_text(text, format="edges"))) == 4


def test_shuffled_pairs_under_a_header_are_not_lists_of_neighbours():
    ring = np.random.default_rng(0).permutation(50_000) + 1
    text = "50000 50000\n" + "".join(f"{i} {j}\n" for i, j in zip(ring, np.roll(ring, 1), strict=True))
    assert notes(read_text(text))["format"] == "gset"


def test_gset_numbered_from_zero():
    assert edges(read_text("3 2\n0 1 1\n1 2 4\n")) == {frozenset((0, 1)): 1, frozenset((1, 2)): 4}


@pytest.mark.parametrize("symmetry", ["general", "symmetric"])
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.coo_array])
def test_matrix_market_as_scipy_writes_it(form, symmetry):
    W = weights() / 3
    problem = read_text(written(scipy.io.mmwrite, ..., form(W), symmetry=symmetry))
    assert np.array_equal(adjacency(problem), W)
    assert parameters(problem)["first_label"] == 1 and labels(problem) is None


@pytest.mark.parametrize("layout", ["csr", "csc", "coo", "bsr", "dia"])
@pytest.mark.parametrize("compressed", [False, True])
def test_npz_as_scipy_writes_it(layout, compressed):
    W = weights(8)
    matrix = (
        scipy.sparse.bsr_array(W, blocksize=(2, 4)) if layout == "bsr" else scipy.sparse.coo_array(W).asformat(layout)
    )
    assert np.array_equal(adjacency(read_text(written(scipy.sparse.save_npz, ..., matrix, compressed))), W)


def test_foreign_npz_is_refused():
    with pytest.raises(InputError, match="save_npz"):
        read_text(written(np.savez, ..., a=np.eye(2)))
    with pytest.raises(InputError, match="out of range"):
        read_text(written(np.savez, ..., format=b"coo", shape=(2, 2), row=[0], col=[2], data=[1.0]))


@pytest.mark.parametrize(
    "graph", [nx.karate_club_graph(), nx.les_miserables_graph(), nx.grid_2d_graph(3, 3), nx.cycle_graph(6)], ids=str
)
@pytest.mark.parametrize("delimiter", [" ", "\t", ";"])
def test_edge_lists_as_networkx_writes_them(graph, delimiter):
    for data in (True, False, ["weight"]):
        problem = read_text(written(nx.write_edgelist, graph, ..., data=data, delimiter=delimiter))
        expected = {frozenset((str(u), str(v))): w if data else 1 for u, v, w in graph.edges(data="weight", default=1)}
        assert {frozenset(map(str, ends)): w for ends, w in edges(problem).items()} == expected


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("30 -4\n-4 1234567890123456789\n", [-4, 30, 1234567890123456789]),
        ("007 7\n7 +7\n", ["007", "7", "+7"]),
        ("2 99999999999999999999\n2 1\n", ["2", "99999999999999999999", "1"]),
        ('from,to\n=1+1,"say ""hi"""\n"two\nlines",NA\n', ["=1+1", 'say "hi"', "two\nlines", "NA"]),
        ("#c,#java\n#java,#rust\n# a comment\ngo,#c\n", ["#c", "#java", "#rust", "go"]),
        ("from,to\n#c,#java\n#java,#rust\n", ["#c", "#java", "#rust"]),
        ("New York\tLos Angeles\nLos Angeles\tSan Jose, CA\n", ["New York", "Los Angeles", "San Jose, CA"]),
        ('"New York" Boston\nBoston C#\n', ["New York", "Boston", "C#"]),
        ("source,target\nstd::a,x;y\nstd::b,x;y\n", ["std::a", "x;y", "std::b"]),
        ("from,to\na\u00a0b,c\u00a0\n\u00a0c,d\n", ["a\u00a0b", "c", "d"]),
        ("Roads of town\nann bob\nbob cy\ncy ann\n", ["ann", "bob", "cy"]),
        ("a,b\nb,c\nc,a\n", ["a", "b", "c"]),
        ("1 alice\n2 bob\n2 alice\n", ["1", "alice", "2", "bob"]),
        ("node1,node2\nnode2,node3\n", ["node1", "node2", "node3"]),
        ("node1,node2\nx,y\n", ["x", "y"]),
    ],
)
def test_ids_come_back_as_written(text, expected):
    assert labels(read_text(text)) == expected


def test_many_ids_survive_the_growth_of_their_table():
    names = [f"vertex-{k * 7919 % 60_000}"[: 8 + k % 9].removeprefix("vertex" * (k % 2)) for k in range(120_000)]
    problem = read_text("from,to\n" + "".join(f"{u},{v}\n" for u, v in zip(names[::2], names[1::2], strict=True)))
    assert labels(problem) == list(dict.fromkeys(names))


def test_small_and_large_integer_ids_share_a_table():
    ids = (np.random.default_rng(0).random((150_000, 2)) ** 8 * 5e6).astype(int)
    problem = read_text("from,to\n" + "".join(f"{u},{v}\n" for u, v in ids.tolist()))
    assert labels(problem) == np.unique(ids).tolist()
    assert notes(problem)["edges"] == len({frozenset(pair) for pair in ids.tolist() if pair[0] != pair[1]})


def test_an_unknown_header_is_pointed_out_and_can_be_named(caplog):
    text = "Wer,Wen\nann,bob\nbob,cy\ncy,ann\n"
    assert read_text(text).n == 5 and "header=True" in caplog.text
    assert labels(read_text(text, header=True)) == ["ann", "bob", "cy"]
    assert read_text("from,to\nann,bob\n", header=False).n == 4


def test_the_summary_tells_what_was_merged_and_dropped(caplog):
    caplog.set_level("INFO", "streamsdp")
    summary = notes(read_text("a b\nb a\na b\nc c\nb c\n"))
    assert (summary["edges"], summary["repeats_merged"], summary["self_loops_dropped"]) == (2, 2, 1)
    assert "repeats merged: 2" in caplog.text


@pytest.mark.parametrize(
    ("policy", "weight"), [("first", 2), ("last", 3), ("sum", 12), ("mean", 3), ("min", 1), ("max", 6)]
)
def test_duplicates_policies(policy, weight):
    assert edges(read_text("a b 2\nb a 6\na b 1\nb a 3\n", duplicates=policy)) == {frozenset("ab"): weight}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("6 5\n2 5\n1 x\n2 4\n3 5\n4 1\n\n", "line 3: .*'x'"),
        ("4 4\n2 3 4\n1 3\n1 x\n1\n", "line 4: .*'x'"),
        ("6 5\n\n2 5\n1 3\n2 4\n3 5\n4 1\n", "stray blank line"),
    ],
)
def test_a_slip_in_a_metis_file_is_named(tmp_path, text, message):
    (path := tmp_path / "g.graph").write_text(text)
    with pytest.raises(InputError, match=message):
        read(path)


def test_one_sided_metis_lists_can_be_accepted(tmp_path):
    path = tmp_path / "g.graph"
    path.write_text("3 2\n2 3\n1\n\n")
    with pytest.raises(InputError, match=r"g.graph, line 2: is not symmetric.*\(1, 3\) but not \(3, 1\).*duplicates="):
        read(path)
    assert set(edges(read(path, duplicates="max"))) == {frozenset((1, 2)), frozenset((1, 3))}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x y 1\ny z 1\ny x 2\n", r"line 3: edge \('x', 'y'\) has the weight 2.0, but also 1.0 at line 1.*duplicates="),
        ("4 3\n2 3 4\n1\n1 2\n1\n", r"line 4: is not symmetric.*duplicates="),
        ("3 2 1\n2 5\n1 6 3 1\n2 1\n", r"line 3: is not symmetric.*6.0, but also 5.0 at line 2"),
        ("4 9\n2 3 4\n1 3\n1 2\n1\n", "line 1: the header promises 9 edges"),
        ("6 5\n2 3 4\n1 3\n1 2\n1\n", "promises 6 vertices"),
        ("4 6\n1 2\n1 3\n1 4\n2 3\n", "line 1: .*promises 6 edges.*format=.edges"),
        ("3 2\n1 2 1\n2 4 1\n", "line 3: the vertex '4' is outside"),
        ("3 2\n1 2 1\n2 2.5 1\n", "line 3: .*not a whole number"),
        ("3 1\n1 2 1\n2 3 1\n", "promises 1 edges, but the file has 2"),
        ("4 3\n1 2 1\n2 3 1\n3 4", "line 4: ends early"),
        ("p edge 3 3\ne 1 2\ne 2 3\n", "promises 3 edges"),
        ("p edge 3 2\ne 1 2\nq 2 3\n", "line 3: starts with 'q'"),
        ("99999999999 1\n1 2 1\n", "line 1: .*outside the limits"),
        ("3 99999999999999999\n1 2 1\n", "line 1: .*outside the limits"),
        ("%%MatrixMarket matrix coordinate complex general\n2 2 1\n1 2 1 1\n", "complex"),
        ("%%MatrixMarket matrix array real general\n2 2\n0\n1\n0\n0\n", "not symmetric"),
        ("a;b;1,250\nb;c;3\n", "line 1: .*'1,250'.*decimal="),
        ("a;b;1,5\nb;c;2.5\n", "line 2: .*different decimal marks"),
        ("from,to,weight\na,b,1\nb,c,1,5\n", "line 3: is too long"),
        ("from,to,weight\na,b,oops\nb,c,1\n", "line 2: the weight 'oops'"),
        ("from,to\na,b\n,c\n", "line 3: an id is missing"),
        ("a b likes\nb c likes\nc a knows\n", "line 1: .*`columns`"),
        ("0 1 1\n1 0 1\n1 1 0\n", "adjacency matrix"),
        ("*Vertices 2\n1 a\n2 b\n", "Pajek"),
        ("from,to,x,y\na,b,1,2\n", "'x' or 'y'.*`columns`"),
        ("a b 1e308\na c 1e308\n" + "".join(f"a {k} 1e308\n" for k in range(9)), "overflows"),
    ],
)
def test_refusals_give_the_place_and_the_cause(text, message):
    with pytest.raises(InputError, match=message):
        read_text(text)


def test_an_order_that_cannot_fit_is_refused_at_once():
    with pytest.raises(MemoryBudgetError, match="order 2,000,000,000"):
        read_text("2000000000 1\n1 2 1\n", memory="8GB")


def test_thousands_separators():
    assert edges(read_text("a;b;1,250\n", decimal=",")) == {frozenset("ab"): 1.25}
    assert edges(read_text("a;b;1,250\n", decimal=".")) == {frozenset("ab"): 1250}
    assert edges(read_text("a;b;1.250,5\nb;c;1 000\n")) == {frozenset("ab"): 1250.5, frozenset("bc"): 1000}
