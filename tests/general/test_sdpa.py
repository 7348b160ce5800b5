import numpy as np
import pytest
import scipy.linalg
from reference import public_data
from stored import INPUTS, array, dense, notes, read_text

from streamsdp import read
from streamsdp._errors import InputError
from streamsdp._formats import source
from streamsdp._general import matrices, ordering
from streamsdp._store import spool

ENTRIES = "0 1 1 2 1\n1 1 1 1 1\n2 1 2 2 1\n"


def sdpa_lines(F, blocks):
    starts = np.cumsum([0, *map(abs, blocks)])
    header = [str(len(F) - 1), str(len(blocks)), " ".join(map(str, blocks)), " ".join(map(str, range(1, len(F))))]
    entries = []
    for k, i, j in np.argwhere(np.triu(F)):
        block = np.searchsorted(starts, i, "right")
        entries.append(f"{k} {block} {i - starts[block - 1] + 1} {j - starts[block - 1] + 1} {F[k, i, j].item()!r}")
    return header, entries


def read_matrices(F, blocks=None):
    header, entries = sdpa_lines(np.array(F, float), blocks or [len(F[0])])
    return read_text("\n".join(header + entries))


def assert_holds(problem, F):
    stored = dense(problem)
    np.testing.assert_allclose(np.concatenate([[-stored.C], stored.A]), F, rtol=1e-14)
    assert np.array_equal(stored.b, np.arange(1, len(F))) and problem.maximise


@pytest.mark.parametrize("small_batches", [False, True])
def test_any_order_gives_the_same_problem(small_batches, monkeypatch):
    random = np.random.default_rng(0)
    inside = np.eye(20)
    inside[:14, :14] = inside[17:, 17:] = 1
    F = np.triu(random.normal(size=(7, 20, 20)) * inside * (random.random((7, 20, 20)) < random.random((7, 1, 1))))
    F[3], F[5, :14, :14] = 0, np.triu(np.ones((14, 14)))
    F += np.triu(F, 1).transpose(0, 2, 1)
    header, entries = sdpa_lines(F, [14, -3, 3])
    expected = read_text("\n".join(header + entries))
    assert_holds(expected, F)
    assert expected.blocks == (14, -3, 3)
    if small_batches:
        monkeypatch.setattr(source, "BLOCK_BYTES", 200)
        monkeypatch.setattr(ordering, "BATCH_RECORDS", 10)
    shuffled = list(random.permutation(entries))
    transposed = [" ".join(line.split()[k] for k in (0, 1, 3, 2, 4)) for line in entries]
    for lines in (
        entries,
        shuffled,
        sorted(shuffled, key=lambda line: line[0]),
        transposed,
        sorted(entries + transposed),
    ):
        assert read_text("\n".join(header + lines)).fingerprint == expected.fingerprint


def test_a_sorted_file_needs_no_scratch_and_no_sort(monkeypatch):
    m = 200_000
    monkeypatch.setattr(spool, "ScratchFile", None)
    monkeypatch.setattr(matrices, "by_position", None)
    monkeypatch.setattr(matrices.MatrixImport, "abandon", None)
    problem = read_text(f"{m}\n1\n{m}\n{'1.25 ' * m}\n" + "".join(f"{k} 1 {k} {k} 1\n" for k in range(1, m + 1)))
    assert np.array_equal(array(problem, "constraints/rows"), np.arange(m))
    assert np.array_equal(array(problem, "constraints/rhs"), np.full(m, 1.25))


@pytest.mark.parametrize(
    "text",
    [
        "2 =mdim\n1 =nblocks\n{2}\n{1, 1}\n" + ENTRIES,
        "* by YALMIP\n2 constraints\n1 block\n2 = bLOCKsTRUCT\n1 1 = c\n" + ENTRIES,
        "A title\n\n2\n\n1\n(2)\n\n+1.0e+00\t+1.0e+00\n\n" + ENTRIES + "* the end\n",
        "2\n1\n2\n1 1\n0, 1, 1, 2, 1\n{1,1,1,1,1}\n2 1 2 2 1 * a remark\n1 1 2 2 0\n",
        "2\n1\n2\n1,0 1,0\n0 1 1 2 1,0\n1 1 1 1 1,0\n2 1 2 2 1,0\n",
        "2;;;;\n1;;;;\n2;;;;\n1;1;;;\n" + ENTRIES.replace(" ", ";"),
        '"2"\n"1"\n"2"\n"1","1"\n"0","1","1","2","1"\n"1","1","1","1","1"\n"2","1","2","2","1"\n',
        '"comment\n' * 500 + "2\n1\n2\n1 1\n" + ENTRIES,
    ],
    ids=range(8),
)
def test_forms_of_the_plain_file(text):
    assert read_text(text).fingerprint == read(INPUTS / "plain.dat-s").fingerprint


def test_dense_matrices_become_rank_one_terms():
    n = 30
    J, v = np.ones((n, n)), np.random.default_rng(0).normal(size=n) * (np.arange(n) > 2)
    nearly_constant, nearly_product = 3 * J, np.outer(v, v)
    nearly_constant[0, 5] = nearly_constant[5, 0] = -1
    nearly_product[n - 1, n - 1] *= 1 + 1e-12
    holed = J.copy()
    holed[3, 4] = holed[4, 3] = 0
    F = [
        J + np.diag(np.arange(n)),
        -2 * np.outer(v, v),
        np.eye(n),
        nearly_constant,
        J - np.eye(n),
        nearly_product,
        holed,
    ]
    problem = read_matrices(F)
    assert_holds(problem, F)
    assert sorted(array(problem, "lowrank/owners")) == [-1, 0, 2, 3]
    assert np.diff(array(problem, "constraints/offsets")).tolist()[:4] == [0, n, 1, n]


def test_a_small_dense_block_stays_sparse():
    F = np.zeros((2, 200, 200))
    F[:, :20, :20] = 1
    assert "rank_one_terms" not in notes(read_matrices(F, [20, -180]))


@pytest.mark.parametrize(("policy", "value"), [("first", 1), ("last", 0.5), ("sum", 1.5)])
def test_conflicts_are_resolved_on_request(policy, value):
    assert dense(read(INPUTS / "conflict.dat-s", duplicates=policy)).C[0, 1] == -value
    text = "1\n1\n2\n1\n1 1 1 2 1\n1 1 2 1 0.5\n"
    assert dense(read_text(text, duplicates=policy)).A[0, 0, 1] == value


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("2\n1\n2\n1 1\n" + ENTRIES + "1 1 1 1 2\n", r"line 8: entry \(1, 1\) of block 1 of matrix 1.*line 6"),
        ("2\n1\n-2\n1 1\n" + ENTRIES, "line 5: .*off the diagonal"),
        ("2\n1\n2\n1 1\n3 1 1 1 1\n", "line 5: the matrix number '3'"),
        ("2\n1\n2\n1 1\n1 2 1 1 1\n", "line 5: the block number '2'"),
        ("2\n1\n2\n1 1\n1 1 0 1 1\n", "line 5: index 0"),
        ("2\n1\n2\n1 1 1\n" + ENTRIES, "line 4: has more than the 2 right-hand sides"),
        ("2\n1\n2\n1\n" + ENTRIES, "line 5: .*right-hand side from line 4"),
        ("7\n1\n2\n1 1\n" + ENTRIES, "line 5: looks like an entry"),
        ("2\n1\n2 2\n1 1\n" + ENTRIES, "line 3: has more than the 1 block sizes"),
        ("2\n1\n0\n1 1\n", "line 3: block sizes"),
        ("1000000000\n1\n2\n1 1\n", "ends after 2 of the 1000000000"),
        ("99999999999999\n1\n2\n1 1\n", "line 1: the number of constraints"),
        ("1\n2\n2000000000 2000000000\n1\n", "line 3: block sizes"),
    ],
)
def test_refusals(text, message):
    with pytest.raises(InputError, match=message):
        read_text(text)


def test_a_model_is_refused():
    with pytest.raises(InputError, match="Leave out `model`"):
        read(INPUTS / "plain.dat-s", model="theta")


@pytest.mark.parametrize("name", ["theta1", "gpp100", "truss2", "qap5", "control1", "hinf1"])
def test_sdplib_agrees_with_a_plain_reader(name):
    path = public_data(f"sdplib/{name}.dat-s")
    lines = [
        line.translate(str.maketrans("{},", "   ")).split() for line in path.read_text().splitlines() if line[0] != '"'
    ]
    starts = np.cumsum([0, *(abs(int(size)) for size in lines[2])])
    F = np.zeros((int(lines[0][0]) + 1, starts[-1], starts[-1]))
    for k, block, i, j, value in lines[4:]:
        i, j = (starts[int(block) - 1] + int(index) - 1 for index in (i, j))
        F[int(k), i, j] = F[int(k), j, i] = float(value)
    stored = dense(problem := read(path))
    assert np.array_equal(-stored.C, F[0]) and np.array_equal(stored.A, F[1:])
    assert stored.b.tolist() == list(map(float, lines[3]))
    assert notes(problem).get("rank_one_terms", 0) == name.startswith(("theta", "gpp", "qap"))


def dense_text(F, blocks, row="{{{}}}", comma=", "):
    starts, lines = np.cumsum([0, *map(abs, blocks)]), sdpa_lines(F, blocks)[0]
    for matrix in F:
        for start, size in zip(starts, blocks, strict=False):
            block = matrix[start : start + abs(size), start : start + abs(size)]
            lines += [row.format(comma.join(map(str, each))) for each in (block if size > 0 else [np.diag(block)])]
    return "\n".join(lines)


@pytest.mark.parametrize("blocks", [[2], [5], [3, -2, 1], [-5], [-3]])
@pytest.mark.parametrize("style", [(), ("{}", " ")], ids=["braces", "bare"])
def test_the_dense_layout(blocks, style, monkeypatch, caplog):
    inside = scipy.linalg.block_diag(*(np.ones((size, size)) if size > 0 else np.eye(-size) for size in blocks))
    F = np.random.default_rng(0).integers(0, 3, (3, *inside.shape)) * inside
    F = (F + F.transpose(0, 2, 1)).astype(int)
    expected = read_matrices(F, blocks).fingerprint
    assert read_text(dense_text(F, blocks, *style)).fingerprint == expected and not caplog.text
    monkeypatch.setattr(source, "BLOCK_BYTES", 16)
    assert read_text(dense_text(F, blocks, *style)).fingerprint == expected


def test_faults_of_the_dense_layout():
    with pytest.raises(InputError, match=r"line 6: entry \(1, 2\) of block 1 of matrix 0 is 0.0, but also 2.0"):
        read_text(dense_text(np.array([[[1, 2], [0, 1]], np.eye(2)]), [2]))
    with pytest.raises(InputError, match="line 5: dense matrices start here, which need 8 numbers, but 6 follow"):
        read_text(dense_text(np.ones((2, 2, 2)), [2]).rpartition("\n")[0])
    with pytest.raises(InputError, match="line 5: index 3"):  # As many numbers as the dense layout has.
        read_text("4\n1\n-2\n1 1 1 1\n0 1 3 3 1\n1 1 1 1 1\n")


def test_sections_of_other_solvers_are_named(caplog):
    read_text("* integer data\n2\n1\n2\n1 1\n" + ENTRIES + "* integers only\n")
    assert not caplog.text
    read_text("2\n1\n2\n1 1\n" + ENTRIES + "*INTEGER*\n*1\n*RANK1\n*1\n")
    assert len(caplog.messages) == 2 and "*INTEGER section" in caplog.text and "*RANK1 section" in caplog.text
