"""QUBO and Ising problems, against all assignments and Clarabel."""

import itertools

import cvxpy as cp
import numpy as np
import pytest
from reference import ROOT, run, run_json

import streamsdp

N = 9
BITS = np.array(list(itertools.product([0, 1], repeat=N)))


def coefficients(seed):
    rng = np.random.default_rng(seed)
    Q = rng.integers(-5, 6, (N, N)) * (rng.random((N, N)) < 0.5)
    Q[3] = Q[:, 3] = 0
    return Q


@pytest.mark.parametrize("seed", range(4))
def test_the_bound_is_shors_and_the_bits_are_the_best(seed):
    Q = coefficients(seed)
    Y = cp.Variable((N + 1, N + 1), PSD=True)
    shor = cp.Problem(cp.Minimize(cp.trace(Q @ Y[1:, 1:]) + 2.5), [Y[0, 0] == 1, cp.diag(Y) == Y[0]])
    result = streamsdp.solve(streamsdp.qubo(Q, offset=2.5), tol=1e-6)
    assert (result.status, result.method) == ("optimal", "sweep")
    assert result.objective == pytest.approx(shor.solve(solver=cp.CLARABEL), rel=1e-5)
    bits, least = result.answer["bits"], ((BITS @ Q) * BITS).sum(axis=1).min() + 2.5
    assert result.bound <= least == result.answer["energy"] == bits @ Q @ bits + 2.5


def test_a_dict_keeps_its_names_through_a_file(tmp_path):
    Q = coefficients(0)
    terms = {(f"x{i}", f"x{j}"): Q[i, j] for i, j in np.argwhere(Q)[::-1]}
    streamsdp.solve(streamsdp.qubo(terms)).save(tmp_path / "result.npz")
    answer = streamsdp.load_result(tmp_path / "result.npz").answer
    bit = dict(zip(answer["labels"], answer["bits"], strict=True))
    energy = sum(value * bit[u] * bit[v] for (u, v), value in terms.items())
    assert energy == answer["energy"] == ((BITS @ Q) * BITS).sum(axis=1).min()


@pytest.mark.parametrize("as_dict", [False, True])
def test_ising_fields_break_the_symmetry(as_dict):
    J, h, all_spins = np.triu(coefficients(1), 1), np.linspace(-2, 3, N), 2 * BITS - 1
    given = (dict(enumerate(h)), {(i, j): J[i, j] for i, j in np.argwhere(J).tolist()}) if as_dict else (h, J)
    result = streamsdp.solve(streamsdp.ising(*given, offset=-1))
    spins = result.answer["spins"][np.argsort(result.answer["labels"]) if as_dict else ...]
    least = (all_spins @ h + ((all_spins @ J) * all_spins).sum(axis=1)).min() - 1
    assert result.bound <= least == result.answer["energy"] == spins @ h + spins @ J @ spins - 1


def test_the_command_reads_a_qubo_file_and_writes_the_bits(tmp_path):
    summary = run_json("solve", ROOT / "data" / "choose-two.qubo", "--out", tmp_path / "result.npz")
    assert (summary["model"], summary["energy"], summary["maximise"]) == ("qubo", -37, False)
    assert run("answer", tmp_path / "result.npz").stdout.split() == ["variable,bit", "0,0", "1,1", "2,0", "3,1"]


@pytest.mark.parametrize(
    ("lines", "cause"),
    [
        ("p qubo 0 2 1 1\n0 0 1\n0 2 1\n", "line 3.*variable"),
        ("p qubo 0 2 1 2\n0 0 1\n0 1 1\n", "line 1.*couplers"),
        ("p qubo 0 2 1 1\n0 0 x\n0 1 1\n", "line 2"),
        ("p qubo 0 2\n0 0 1\n", "line 1"),
    ],
)
def test_a_faulty_file_is_refused_with_its_line(lines, cause, tmp_path):
    (tmp_path / "bad.qubo").write_text(lines)
    with pytest.raises(streamsdp.InputError, match=f"bad.qubo.*{cause}"):
        streamsdp.read(tmp_path / "bad.qubo")


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: streamsdp.qubo({"a": 1}), "not a pair"),
        (lambda: streamsdp.qubo({("a", "b"): np.nan}), "coefficients"),
        (lambda: streamsdp.qubo({(1, "1"): 1}), "print alike"),
        (lambda: streamsdp.ising([1, 2], np.eye(2)), "to itself"),
        (lambda: streamsdp.ising({"a": 1}, {("a", "a"): 1}), "to itself"),
        (lambda: streamsdp.read(ROOT / "data" / "choose-two.qubo", model="maxcut"), "qubo"),
    ],
)
def test_bad_coefficients_are_named(make, cause):
    with pytest.raises(streamsdp.InputError, match=cause):
        make()
