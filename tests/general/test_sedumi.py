import gzip
import re
import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sparse
from matlab import mat_bytes
from reference import public_data, run_json
from stored import array, dense, notes, read_text

import streamsdp
from streamsdp import InputError
from streamsdp._formats.sdp import sedumi
from streamsdp._formats.sdp.matlab import hdf5, values
from streamsdp._store import spool

MIXED = {"f": 2, "l": 3, "q": [4, 1, 2], "r": [4, 2, 3], "s": [3, 1, 2]}
VERSIONS = pytest.mark.parametrize("version", ["6", "7", "7.3"])


def parts_of(K):
    """(kind, size, place in x)"""
    start = 0
    for kind in "flqrs":
        for size in filter(None, np.atleast_1d(K.get(kind, []))):
            yield kind, size, slice(start, start := start + size ** (1 + (kind == "s")))


def inside(K, rng, dual):
    parts = []
    for kind, size, _ in parts_of(K):
        v, M = rng.normal(size=size), rng.normal(size=(size, size))
        v[: {"q": 1, "r": 2}.get(kind, 0)] = 1 + np.linalg.norm(v)
        parts.append({"f": v * (not dual), "l": 1 + v**2, "s": (M @ M.T + np.eye(size)).ravel()}.get(kind, v))
    return np.concatenate(parts)


def example(K, seed=0, m=6):
    """Strictly feasible on both sides, with coefficients that are not symmetric."""
    rng = np.random.default_rng(seed)
    x = inside(K, rng, dual=False)
    A = rng.normal(size=(m, len(x))) * (rng.random((m, len(x))) < 0.7)
    return {"A": A, "b": A @ x, "c": inside(K, rng, dual=True) + A.T @ rng.normal(size=m), "K": K}


def by_clarabel(A, b, c, K):
    """The optimum and y, with each cone stated in its own terms."""
    import cvxpy as cp

    x = cp.Variable(len(c))
    constraints = [A @ x == b]
    for kind, size, place in parts_of(K):
        v = x[place]
        if kind == "s":
            constraints.append(cp.reshape(v, (size, size), order="F") == cp.Variable((size, size), PSD=True))
        elif kind == "l" or (kind, size) in (("q", 1), ("r", 2)):
            constraints.append(v >= 0)
        elif kind != "f":
            constraints.append(cp.norm(v[1:]) <= v[0] if kind == "q" else cp.quad_over_lin(v[2:], v[0]) <= 2 * v[1])
    problem = cp.Problem(cp.Minimize(c @ x), constraints)
    problem.solve(solver=cp.CLARABEL)
    assert problem.status == "optimal"
    return problem.value, -constraints[0].dual_value


def x_of(result, K):
    """As docs/formats.md says, with a test that each part lies in its cone."""
    for index, (kind, size, _) in enumerate(parts_of(K)):
        B = result.block_factor(index) @ result.block_factor(index).T
        if kind in "fl":
            yield np.diag(B)[:size] - np.diag(B)[size:] if kind == "f" else np.diag(B)
        elif kind == "q":
            assert B[0, 0] >= np.linalg.norm(B[0, 1:]) - 1e-5
            yield B[0]
        elif kind == "r":
            assert 2 * B[0, 0] * B[1, 1] >= B[0, 2:] @ B[0, 2:] - 1e-4
            yield np.r_[B[0, 0], B[1, 1], B[0, 2:]]
        else:
            yield B.ravel()


@pytest.mark.parametrize(
    "K", [MIXED, {"f": 3, "l": 9}, {"q": [12]}, {"r": [9, 3]}, {"l": 0, "q": 0, "s": [0, 5]}, {"f": 1, "q": [3] * 5}]
)
def test_the_optimum_x_and_y_are_those_of_clarabel(K):
    data = example(K)
    optimum, y = by_clarabel(**data)
    result = streamsdp.solve(read_text(mat_bytes(data)), tol=1e-7)
    assert result.status == "optimal" and not result.maximise
    assert result.objective == pytest.approx(optimum, rel=1e-5)
    x = np.concatenate(list(x_of(result, K)))
    assert data["c"] @ x == pytest.approx(optimum, rel=1e-5)
    np.testing.assert_allclose(data["A"] @ x, data["b"], atol=1e-4)
    np.testing.assert_allclose(result.y[: len(y)], y, atol=5e-3)


@VERSIONS
@pytest.mark.parametrize("small_batches", [False, True])
def test_every_way_to_save_gives_the_same_problem(version, small_batches, monkeypatch):
    data = example(MIXED)
    data["b"][[0, 2, 3, 5]] = 0
    A, b, c, K = data.values()
    expected = read_text(mat_bytes(data, "6"))
    assert expected.blocks == (-4, -3, 4, 1, 2, 4, 2, 3, 3, 1, 2) and expected.m == 6 + 4
    for module in (sedumi, hdf5, values, spool) if small_batches else ():
        monkeypatch.setattr(module, "BATCH_RECORDS", 3)
    csc, columns = sparse.csc_array, {kind: np.reshape(K[kind], (-1, 1)).astype("u1") for kind in K}
    for variables in (
        data,
        {"At": A.T, "b": b[:, None], "c": c[:, None], "K": columns},
        {"A": csc(A), "b": csc(b[None]), "c": csc(c[None]), "K": K | {"scomplex": [], "xcomplex": 0}},
        {"K": K, "c": csc(c[:, None]), "b": csc(b[:, None]), "At": csc(A.T)},
        {"A": csc(A.T), "b": b, "C": c, "K": K},
        {"title": "text", "problem": {"At": A, "b": b, "c": c, "K": K}},
    ):
        assert read_text(mat_bytes(variables, version)).fingerprint == expected.fingerprint
    assert read_text(gzip.compress(mat_bytes(data, version))).fingerprint == expected.fingerprint


def complex_example(K, seed=0, m=6):
    """Feasible and bounded, with the optimum and y that Clarabel finds for SeDuMi's own real form of it."""
    import cvxpy as cp

    rng = np.random.default_rng(seed)
    x0, z0 = (inside(K, rng, dual) + 0j for dual in (False, True))
    A = rng.normal(size=(m, len(x0))) + 1j * rng.normal(size=(m, len(x0)))
    both = np.isin(np.arange(1, m + 1), K.get("ycomplex", []))
    b = (A @ x0).real + 1j * both * (A @ x0).imag
    c = z0 + A.conj().T @ (rng.normal(size=m) + 1j * both * rng.normal(size=m))
    x, constraints, blocks = cp.Variable(len(c), complex=True), [], 0
    for kind, size, place in parts_of(K):
        v, head = x[place], cp.real(x[place])
        if kind == "s":
            form = {"hermitian" if (blocks := blocks + 1) in K.get("scomplex", []) else "symmetric": True}
            X = cp.Variable((size, size), **form)
            constraints += [cp.reshape(v, (size, size), order="F") == X, X >> 0]
            continue
        constraints += [
            cp.imag(x[k]) == 0 for k in range(place.start, place.stop) if k + 1 not in K.get("xcomplex", [])
        ]
        if kind == "q":
            constraints.append(cp.norm(v[1:]) <= head[0])
        elif kind != "f":
            constraints.append(head >= 0 if kind == "l" else cp.quad_over_lin(cp.abs(v[2:]), head[0]) <= 2 * head[1])
    rows = [cp.real(A @ x) == b.real, *[cp.imag(A[both] @ x) == b[both].imag] * int(both.any())]
    optimum = cp.Problem(cp.Minimize(cp.real(c.conj() @ x)), constraints + rows).solve(solver=cp.CLARABEL)
    return A, b, c, optimum, -np.concatenate([row.dual_value for row in rows])


@pytest.mark.parametrize(
    ("K", "hermitian"),
    [
        ({"s": [4], "scomplex": [1]}, True),
        ({"l": 2, "s": [3, 2, 3], "scomplex": [3, 1], "ycomplex": [2, 5]}, True),
        ({"f": 1, "l": 2, "q": [4], "r": [4], "xcomplex": [1, 3, 5, 7, 9, 11], "ycomplex": [1, 2, 6]}, True),
        ({"l": 6, "q": [3], "s": [3], "xcomplex": [2, 7], "ycomplex": [3]}, False),
    ],
)
def test_complex_data_agree_with_clarabel(K, hermitian):
    A, b, c, optimum, y = complex_example(K)
    problem = read_text(mat_bytes({"A": A, "b": b[:, None], "c": c[:, None], "K": K}))
    result = streamsdp.solve(problem, tol=1e-7)
    assert result.status == "optimal" and problem.hermitian == hermitian
    assert result.objective == pytest.approx(optimum, rel=1e-5)
    np.testing.assert_allclose(result.y[: len(y)], y, atol=5e-3)
    if len(problem.blocks) == 1:
        np.testing.assert_allclose((A @ result.block(0).ravel("F")).real, b.real, atol=1e-4)
    for version in ("6", "7", "7.3"):
        for form in (np.asarray, sparse.csc_array):
            mirrored = {"At": form(A.conj().T), "b": form(b.conj()[None]), "c": form(c.conj()[None]), "K": K}
            assert read_text(mat_bytes(mirrored, version)).fingerprint == problem.fingerprint


def test_a_square_matrix_is_at_whatever_its_name(caplog):
    A, rest = np.array([[1.0, 2], [3, 4]]), {"b": [1, 1], "c": [1, 1], "K": {"l": 2}}
    for name in ("At", "A"):
        assert np.array_equal(np.einsum("kii->ki", dense(read_text(mat_bytes({name: A} | rest))).A), A.T)
        assert ("columns are the constraints" in caplog.text) == (name == "A")


@VERSIONS
def test_zeros_and_empty_arrays(version):
    for zero in (0, [], sparse.csc_array((1, 1))):
        stored = dense(read_text(mat_bytes({"A": np.ones((2, 4)), "b": zero, "c": zero, "K": {"s": 2}}, version)))
        assert not stored.C.any() and stored.b.tolist() == [0, 0] and stored.A.all()
    assert read_text(mat_bytes({"A": [], "b": [], "c": np.eye(2), "K": {"s": 2, "q": []}}, version)).m == 0


def test_a_dense_rank_one_cost_is_stored_as_a_vector():
    problem = read_text(mat_bytes({"A": np.eye(30).ravel(), "b": 1, "c": -np.ones(900), "K": {"s": 30}}))
    assert notes(problem)["rank_one_terms"] == 1 and not len(array(problem, "cost/columns"))
    assert np.array_equal(dense(problem).C, -np.ones((30, 30)))


def test_the_data_of_a_cone_stay_linear_in_size():
    size = 3000
    A = sparse.hstack([np.ones((size - 1, 1)), sparse.eye(size - 1)])
    problem = read_text(mat_bytes({"A": A, "b": 0, "c": 0, "K": {"q": size}}))
    assert (problem.n, problem.m, len(array(problem, "constraints/rows"))) == (size, size, A.nnz + size)


@pytest.mark.parametrize("version", ["7", "7.3"])
def test_no_variable_is_held_whole(version, tmp_path):
    order = 2000
    c = np.eye(order).reshape(-1, 1)
    (path := tmp_path / "big.mat").write_bytes(mat_bytes({"A": [], "b": [], "c": c, "K": {"s": order}}, version))
    peaks = []
    for source in (mat_bytes(example(MIXED), version), path):
        tracemalloc.start()
        problem = streamsdp.read(path) if source is path else read_text(source)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert array(problem, "cost/diagonal").all() and peaks[1] < peaks[0] + c.nbytes / 4


SMALL = {"A": np.array([[1.0, 0, 0, 1]]), "b": 1, "c": np.array([1.0, 2, 2, 1]), "K": {"s": 2}}


@VERSIONS
@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"K": None}, "without K; it has A, b, c"),
        ({"A": None}, "without A or At"),
        ({"K": None, "blk": 1}, "SDPT3"),
        ({"K": 2}, "K is not a structure"),
        ({"b": "one"}, "b is not a numeric array"),
        ({"K": {"s": 3}}, "K describes 9 variables, but A is 1 x 4"),
        ({"K": {"l": 2, "e": 1}}, "The cones of K.e are not read"),
        ({"K": {"s": 1.5}}, "K.s has the size 1.5"),
        ({"K": {"s": 2, "l": -1}}, "K.l has the size -1"),
        ({"K": {"s": 1e12}}, "K.s has the size 1e+12"),
        ({"K": {"r": [1, 3]}}, "rotated cone of one variable"),
        ({"K": {"s": 2, "scomplex": 2}}, "K.scomplex lists 2, but there are 1 blocks"),
        ({"K": {"s": 2, "ycomplex": 3}}, "K.ycomplex lists 3, but there are 1 constraints"),
        ({"K": {"s": 2, "xcomplex": 1}}, "K.xcomplex lists 1, but there are 0 variables"),
        ({"K": {"s": 2j}}, "K.s is complex"),
        ({"b": 1j}, "b(1) is complex, but K.ycomplex does not list it"),
        ({"b": [1, 2]}, "b is 1 x 2, but A has 1 constraints"),
        ({"c": 1}, "c is 1 x 1, but K describes 4 variables"),
        ({"A": np.array([[1, 0, np.nan, 1]])}, "A(1, 3) is nan"),
        ({"b": np.inf}, "b(1, 1) is inf"),
    ],
)
def test_refusals(change, message, version):
    variables = {name: value for name, value in (SMALL | change).items() if value is not None}
    with pytest.raises(InputError, match=re.escape(message)):
        read_text(mat_bytes(variables, version))


def test_what_is_not_used_is_named(caplog):
    read_text(mat_bytes(SMALL | {"c_mult": 2, "K": {"s": 2, "int": 1, "e": 0}}))
    assert caplog.messages[0].endswith(": c_mult, K.int")
    with pytest.raises(InputError, match="Leave out `model`"):
        read_text(mat_bytes(SMALL), model="maxcut")
    with pytest.raises(InputError, match="no header of a MATLAB file"):
        read_text("1 2\n", format="sedumi")


@pytest.mark.parametrize("version", ["6", "7"])
def test_damage_is_refused_or_harmless(version):
    content = mat_bytes(SMALL | {"A": sparse.csc_array(SMALL["A"])}, version)
    expected = read_text(content).fingerprint
    for place in range(128, len(content), 3):
        with pytest.raises(InputError):
            read_text(content[:place])
        try:
            found = read_text(content[:place] + bytes([content[place] ^ 0x55]) + content[place + 1 :]).fingerprint
        except InputError:
            continue
        assert found == expected or version == "6"  # Only compressed variables have a checksum.


def test_the_command_line_takes_version_7_3_for_no_store(tmp_path):
    (path := tmp_path / "small.mat").write_bytes(mat_bytes(SMALL, "7.3"))
    assert run_json("solve", path, "--tol", "1e-7")["objective"] == pytest.approx(-1, abs=1e-5)


@pytest.mark.parametrize(("name", "optimum"), [("hamming_7_5_6", -42.666667), ("toruspm3-8-50", -527.808663)])
def test_published_optima(name, optimum):
    result = streamsdp.solve(streamsdp.read(public_data(f"sdp/{name}.mat.gz")), tol=1e-5)
    assert result.status == "optimal" and result.objective == pytest.approx(optimum, rel=2e-5)
