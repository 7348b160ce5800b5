"""Files as other programs write them: each row of inputs/reported/expected.csv, and more of each kind."""

import csv
import io
import itertools

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sparse
from matlab import mat_bytes
from stored import INPUTS, array, dense, read_text

import streamsdp
from streamsdp import InputError

FOLDER = INPUTS / "reported"
with (FOLDER / "expected.csv").open() as table:
    ROWS = list(csv.DictReader(table))
#: Only its reading is checked. It is ill-posed: an X of trace 6e7 meets its constraints to 1e-7 and costs -9.008.
SLOW = "free-and-flat.mat"


@pytest.mark.parametrize("row", [row for row in ROWS if row["file"] != SLOW], ids=lambda row: row["file"])
def test_outcome(row, caplog):
    path, model = FOLDER / row["file"], row["model"] or None
    if row["expected"] == "refused":
        with pytest.raises(InputError) as refusal:
            streamsdp.read(path, model=model)
        assert row["names"] in str(refusal.value).partition(row["file"])[2]
        return
    result = streamsdp.solve(streamsdp.read(path, model=model), tol=1e-6)
    assert result.status == "optimal"
    assert result.objective == pytest.approx(float(row["expected"]), rel=2e-5, abs=1e-6)
    assert ("row by row" in caplog.text) == (row["names"] == "row by row")


def test_many_free_variables_are_read_as_scipy_reads_them():
    problem, given = streamsdp.read(FOLDER / SLOW), scipy.io.loadmat(FOLDER / SLOW)
    assert problem.blocks == (-2 * 1296, -81, 82, 81)
    np.testing.assert_array_equal(array(problem, "constraints/rhs"), given["b"].ravel())
    # With ones in all of X but the negative parts of the free variables, x is all ones.
    i, j, values, offsets = (array(problem, f"constraints/{name}") for name in ("rows", "columns", "values", "offsets"))
    terms = values * (1 + (i != j)) * (i // 1296 != 1)
    np.testing.assert_allclose(np.add.reduceat(terms, offsets[:-1]), np.ravel(given["At"].sum(axis=0)), atol=1e-9)


def lines_of(Q, first=1):
    return "".join(f"{i + first} {j + first} {Q[i, j]}\n" for i, j in zip(*Q.nonzero(), strict=True))


def test_a_symmetric_q_means_the_same_in_every_layout(caplog):
    upper = np.triu(np.random.default_rng(0).integers(-9, 10, (7, 7)))
    Q, bits = upper + np.triu(upper, 1).T, np.array(list(itertools.product((0, 1), repeat=7)))
    energies, odd = ((bits @ Q) * bits).sum(axis=1), np.add.outer(range(7), range(7)) % 2
    scipy.io.mmwrite(market := io.BytesIO(), sparse.coo_array(Q), symmetry="symmetric")
    assert streamsdp.solve(read_text(market.getvalue(), model="qubo")).answer["energy"] == energies.min()
    for listed in (upper, upper.T, Q, upper * odd + (upper * (1 - odd)).T):
        text = f"# a comment\n7 {np.count_nonzero(listed)}\n{lines_of(listed)}"
        for options in ({"model": "qubo"}, {"format": "biqmac"}):
            assert streamsdp.solve(read_text(text, **options)).answer["energy"] == energies.min()
        assert streamsdp.solve(read_text(text, format="mqlib")).answer["energy"] == -energies.max()
    caplog.clear()
    assert read_text(text).model == "maxcut" and "model=" in caplog.text and "qubo" in caplog.text


@pytest.mark.parametrize("header", ["# vartype=SPIN", "# by hand\n#vartype: spin"])
def test_spins_keep_their_labels(header):
    answer = streamsdp.solve(read_text(f"{header}\n3 3 1.5\n3 10 2.0\n")).answer
    assert (list(answer["labels"]), list(answer["spins"]), answer["energy"]) == ([3, 10], [-1, 1], -3.5)


@pytest.mark.parametrize("header", ["# vartype=INTEGER\n", "# vartype=SPIN\n# vartype=BINARY\n", ""])
def test_a_doubtful_kind_of_variable_is_refused(header):
    with pytest.raises(InputError, match="spins or bits"):
        read_text(f"{header}0 0 1\n0 1 2\n", format="coo")


@pytest.mark.parametrize("header", ["# vartype=SPIN", "3 2"])
@pytest.mark.parametrize("options", [{"model": "qubo"}, {"format": "biqmac"}])
def test_terms_without_values_are_refused(header, options):
    with pytest.raises(InputError):
        read_text(f"{header}\n1 2\n2 3\n", **options)


def test_the_order_of_toro_is_kept_unless_only_the_other_will_do(caplog):
    def information(*rows):
        return array(read_text("".join(f"EDGE2 0 1 1 0 0 {row}\n" for row in rows)), "model/information")[0].tolist()

    either, rows_only, own_only = "40 2 6 50 3 10", "40 0 0 50 0 10", "40 0 6 50 0 0"
    assert information(either, own_only) == [40, 2, 3, 6, 10, 50] and not caplog.text
    assert information(either) == [40, 2, 3, 6, 10, 50] and "would also do row by row" in caplog.text
    assert information(either, rows_only) == [40, 2, 6, 50, 3, 10]
    with pytest.raises(InputError, match="line 2: the information matrix is not positive definite"):
        information(own_only, rows_only)


def test_a_whole_matrix_is_not_taken_for_a_triangle_with_labels():
    with pytest.raises(InputError, match="too long"):
        read_text("EDGE_SE2 0 1 1 0 0 4 1 1 1 4 1 1 1 4\n")


def cells(*rows):
    out = np.empty((len(rows), len(rows[0])), object)
    for i, j in np.ndindex(out.shape):
        out[i, j] = rows[i][j]
    return out


def both_forms():
    """One problem for SDPT3, with its parts in another order, and for SeDuMi."""
    rng, m = np.random.default_rng(0), 4
    vectors = {kind: rng.standard_normal((size, m + 1)) for kind, size in (("u", 2), ("l", 3), ("q", 5))}
    blocks = [each + each.transpose(1, 0, 2) for each in (rng.standard_normal((n, n, m + 1)) for n in (3, 2, 4))]
    packed = [
        np.array([B[i, j, :m] * (1 if i == j else 2**0.5) for j in range(len(B)) for i in range(j + 1)]) for B in blocks
    ]
    parts = [
        ("s", [3, 2], sparse.csc_array(np.vstack(packed[:2])), sparse.block_diag([B[..., m] for B in blocks[:2]])),
        ("q", [2, 3], vectors["q"][:, :m].T, vectors["q"][:, m]),
        ("s", 4, packed[2], blocks[2][..., m]),
        *((kind, len(vectors[kind]), vectors[kind][:, :m], vectors[kind][:, m:]) for kind in "lu"),
    ]
    data, b = np.vstack([*vectors.values(), *(B.reshape(-1, m + 1) for B in blocks)]), rng.standard_normal(m)
    blk, At, C = (cells(*(part[which] for part in parts)) for which in (slice(2), slice(2, 3), slice(3, 4)))
    K = {"f": 2, "l": 3, "q": [2, 3], "s": [3, 2, 4]}
    return {"blk": blk, "At": At, "C": C, "b": b}, {"At": data[:, :m], "b": b, "c": data[:, m], "K": K}


@pytest.mark.parametrize("version", ["6", "7", "7.3"])
def test_sdpt3_states_the_same_problem_as_sedumi(version):
    ours, theirs = (dense(read_text(mat_bytes({"all": {"sdp": form}}, version))) for form in both_forms())
    for name in ("C", "A", "b"):
        np.testing.assert_allclose(getattr(ours, name), getattr(theirs, name), atol=1e-14)


@pytest.mark.parametrize(
    ("name", "index", "value", "complaint"),
    [
        ("blk", (1, 0), "r", r"blk\{2, 1\} is none of"),
        ("blk", (2, 1), 2.5, r"blk\{3, 2\} has the size 2.5"),
        ("At", (2, 0), np.ones((16, 4)), r"At\{3\} is 16 x 4, where blk and b call for 10 x 4"),
        ("C", (0, 0), np.ones((5, 5)), r"C\{1\} has an entry outside the blocks"),
        ("C", (2, 0), 1j * np.eye(4), r"C\{3\} is no real matrix"),
    ],
)
def test_faults_of_sdpt3_files_are_named(name, index, value, complaint):
    variables = both_forms()[0]
    variables[name][index] = value
    with pytest.raises(InputError, match=complaint):
        read_text(mat_bytes(variables))


def test_matlab_files_that_leave_a_doubt_are_refused():
    sdpt3, sedumi = both_forms()
    with pytest.raises(InputError, match=r"several problems: set\.one, set\.two"):
        read_text(mat_bytes({"set": {"one": sedumi, "two": sedumi}}))
    with pytest.raises(InputError, match="low-rank"):
        read_text(mat_bytes(sdpt3 | {"blk": cells(*((*row, 1) for row in sdpt3["blk"]))}))
    with pytest.raises(InputError, match="has no c, but 'cost'"):
        read_text(mat_bytes({name.replace("c", "cost"): value for name, value in sedumi.items()}))
    assert not dense(read_text(mat_bytes({name: sedumi[name] for name in ("At", "c", "K")}))).b.any()
