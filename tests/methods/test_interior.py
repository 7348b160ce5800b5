"""`interior`: its cliques, the forms of its Schur complement, its checkpoints, and when `auto` chooses it."""

import itertools
import shutil
from fractions import Fraction

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sparse
from reference import ROOT, cycle

import streamsdp
from streamsdp._limits import Clock
from streamsdp._methods.interior.assembly import Assembly, Border
from streamsdp._methods.interior.conic import Conic
from streamsdp._methods.interior.method import Interior
from streamsdp._methods.interior.schur import DenseSchur, Plans, SparseSchur
from streamsdp._methods.interior.tuning import PATH
from streamsdp._methods.method import Report, Status
from streamsdp._runtime.group import Group
from streamsdp._solver.settings import Settings
from streamsdp._solver.setup import set_up
from streamsdp._store.container import open_container

RELEASED = ROOT / "tests" / "released"


def entry(n, i, j):
    return sparse.coo_array(([0.5, 0.5], ([i, j], [j, i])), (n, n))


def network(n, seed=0):
    """A ring with chords and a random cost. The diagonal lies between two bounds, and some edges have a floor."""
    rng = np.random.default_rng(seed)
    edges = [(i, (i + 1) % n) for i in range(n)] + [(i, (i + int(rng.integers(2, 6))) % n) for i in range(0, n, 3)]
    C = sum(rng.normal() * entry(n, i, j) for i, j in edges)
    rows = [entry(n, i, i) for i in range(n)] * 2 + [entry(n, i, j) for i, j in edges[::4]]
    b = [*rng.uniform(1, 2, n), *[0.5] * n, *[-0.2] * len(edges[::4])]
    return C, rows, b, ["<="] * n + [">="] * (len(rows) - n)


def by_clarabel(C, rows, b, sense):
    X = cp.Variable(C.shape, PSD=True)
    sides = [cp.sum(cp.multiply(A.toarray(), X)) - each for A, each in zip(rows, b, strict=True)]
    rules = [{"<=": side <= 0, ">=": side >= 0, "=": side == 0}[each] for side, each in zip(sides, sense, strict=True)]
    return cp.Problem(cp.Minimize(cp.sum(cp.multiply(C.toarray(), X))), rules).solve(solver="CLARABEL")


def problem_of(C, rows, b, sense):
    return streamsdp.sdp(C, rows, b, sense=sense)


def with_a_shared_scalar(count):
    """Blocks of order 2 with X[0, 0] + t = 1 and X[1, 1] = 1. Each row of the first kind has t."""
    with streamsdp.Builder([2] * count + [-1]) as builder:
        firsts = 2 * np.arange(count)
        builder.add_cost(firsts, firsts + 1, 2.0)
        builder.add_cost(2 * count, 2 * count, -2.0 * count)
        builder.add_entries(numbers := builder.add_constraints(np.ones(count)), firsts, firsts, 1.0)
        builder.add_entries(numbers, 2 * count, 2 * count, 1.0)
        builder.add_entries(builder.add_constraints(np.ones(count)), firsts + 1, firsts + 1, 1.0)
    return builder.finish()


@pytest.fixture
def conic():
    def make(problem):
        stack.append(opened := set_up(problem, Settings(), Group(), Clock()))
        (form := Conic(opened.__enter__().oracle.structure, np.zeros(0, int))).assemble()
        return form

    stack = []
    yield make
    for each in stack:
        each.__exit__(None, None, None)


@pytest.mark.parametrize("seed", range(3))
def test_a_sparse_block_is_split_and_its_factor_is_thin(seed, conic):
    data = network(90, seed)
    problem = problem_of(*data)
    assert conic(problem).sizes.max() < 30
    result = streamsdp.solve(problem, method="interior", tol=1e-7)
    assert (result.status, result.rank < 30) == ("optimal", True)
    assert result.objective == pytest.approx(by_clarabel(*data), rel=1e-6)
    assert streamsdp.verify(problem, result, independent=True).status == "optimal"


def test_the_factors_of_the_cliques_are_glued_into_one(conic):
    form = conic(problem_of(*network(120)))
    cliques, R = form.cliques, np.random.default_rng(0).normal(size=(len(form.cliques.homes), 3))
    members = np.split(cliques.indices, cliques.offsets[1:-1])
    turns = np.linalg.qr(np.random.default_rng(1).normal(size=(len(members), 3, 3)))[0]
    glued = cliques.glued(np.concatenate([R[each] @ turn for each, turn in zip(members, turns, strict=True)]))
    assert cliques.shared.any()
    for each in members:
        np.testing.assert_allclose(glued[each] @ glued[each].T, R[each] @ R[each].T, atol=1e-7)


@pytest.mark.parametrize("kind", ["dense", "sparse", "bordered", "long", "long and bordered"])
def test_each_form_of_the_schur_complement_solves_the_same_system(kind, conic, monkeypatch):
    monkeypatch.setitem(vars(PATH), "panel", 64)
    form, rng = conic(problem_of(*network(60))), np.random.default_rng(0)
    G = form.diagonal_matrix(np.ones(form.order)) + 0.1 * rng.normal(size=form.length)
    W, m = form.squares(G), len(form.b)
    M = np.array([form.measure(form.map(lambda W, A: W @ A @ W, W, form.adjoint(row))) for row in np.eye(m)])
    tall = (np.arange(len(form.sizes)) % 2 == 1) & ("bordered" in kind)
    schur = DenseSchur(form, assembly := Assembly(form, ~tall))
    schur = schur if kind == "dense" else SparseSchur.of(form, assembly, Border(form, tall), 1e9, np.inf)
    schur = schur.lengthened(1e9) if "long" in kind else schur
    schur.allocate()
    schur.factorise(G)
    rhs = rng.normal(size=m)
    np.testing.assert_allclose(M @ schur.solve(rhs), rhs, atol=1e-7)


def test_twice_the_digits_solve_a_system_that_doubles_lose(conic):
    """The rows differ only in an index whose W is 1e-9, so the matrix is [[1, 1], [1, 1 + 1e-18]]."""
    form = conic(streamsdp.sdp(np.eye(2), [np.diag([1.0, 0]), np.eye(2)], [1, 2]))
    schur = DenseSchur(form, Assembly(form, np.ones(2, bool))).lengthened(1e9)
    schur.shift = 1e-30
    schur.allocate()
    schur.factorise(G := np.array([1, 1e-9**0.5]))
    exact = float(1 / Fraction(G[1] ** 2) ** 2)
    np.testing.assert_allclose(schur.solve(np.array([0.0, 1])), [-exact, exact], rtol=1e-9)


def test_a_scalar_in_every_row_leaves_the_complement_sparse(conic):
    problem = with_a_shared_scalar(count := 3000)
    assert Plans(conic(problem)).best(1e9).bytes < 1000 * count
    result = streamsdp.solve(problem, method="interior", tol=1e-7)
    # Each block costs -2 sqrt(1 - t) - 2 t, which is least at t = 3 / 4.
    assert (result.status, result.objective) == ("optimal", pytest.approx(-2.5 * count, rel=1e-6))


def test_the_halves_of_a_free_variable_come_back_netted():
    rows = [[np.array([1.0, -1, 1])], [np.array([0.0, 0, 1])]]
    problem = streamsdp.sdp([np.array([2.0, -2, 0])], rows, [1, 3], blocks=[-3])
    result = streamsdp.solve(problem, method="interior")
    np.testing.assert_allclose((result.factor**2).sum(axis=1), [0, 2, 3], atol=1e-4)


@pytest.mark.parametrize("rows", [[np.zeros((2, 2))], [np.eye(2), 3 * np.eye(2)]], ids=["empty", "dependent"])
def test_rows_that_contradict_themselves_are_infeasible(rows):
    assert streamsdp.solve(streamsdp.sdp(np.eye(2), rows, np.ones(len(rows))), method="interior").status == "infeasible"


def test_a_resumed_path_is_the_same_path(tmp_path):
    problem, options = problem_of(*network(90)), {"method": "interior", "threads": 1}
    whole = streamsdp.solve(problem, **options)
    streamsdp.solve(problem, checkpoint=tmp_path / "a.ckpt", max_iterations=6, **options)
    assert open_container(tmp_path / "a.ckpt").format_version == 4
    resumed = streamsdp.solve(problem, checkpoint=tmp_path / "a.ckpt", **options)
    assert (resumed.iterations, resumed.objective) == (whole.iterations, whole.objective)


@pytest.mark.parametrize("version", [1, 4])
def test_a_released_checkpoint_goes_on_from_its_point(version, tmp_path):
    folder = RELEASED / f"format-{version}"
    problem = streamsdp.open(folder / ("graph.h5" if version == 1 else "network.h5"))
    saved = open_container(checkpoint := shutil.copy(folder / "interior.ckpt", tmp_path))
    stopped = streamsdp.solve(problem, method="interior", checkpoint=checkpoint, max_iterations=0)
    assert stopped.iterations >= 3
    np.testing.assert_array_equal(
        open_container(checkpoint)["blocks/Z"].load(), np.load(folder / "interior.ckpt")["blocks/Z"]
    )
    assert saved.format_version == version
    assert streamsdp.solve(problem, method="interior", checkpoint=checkpoint).status == "optimal"


def test_auto_starts_a_tiny_problem_with_interior_unless_it_is_given_a_start_or_a_rank():
    problem = problem_of(*network(12))
    assert streamsdp.solve(problem, max_iterations=0).method == "interior"
    for given in ({"rank": 3}, {"warm_start": streamsdp.solve(problem)}):
        assert streamsdp.solve(problem, max_iterations=0, **given).method == "lagrangian"
    assert streamsdp.solve(streamsdp.maxcut(cycle(5))).method == "sweep"


def test_auto_gives_a_low_rank_attempt_only_a_share_of_the_forecast():
    problem = problem_of(*network(1500))
    assert streamsdp.solve(problem, max_iterations=0).method == "sweep"
    result = streamsdp.solve(problem, tol=1e-7)
    assert (result.status, result.method, result.passes < 2000) == ("optimal", "interior", True)


def test_a_stalled_interior_hands_over(monkeypatch):
    monkeypatch.setattr(Interior, "advance", lambda self, limit: Report(verdict=Status.STALLED))
    result = streamsdp.solve(problem_of(*network(12)))
    assert (result.status, result.method) == ("optimal", "lagrangian")


def test_the_budget_decides_whether_it_runs():
    problem = streamsdp.theta((np.arange(9000) // 45, 200 + np.arange(9000) % 45 * 4 + np.arange(9000) // 45 % 4))
    with pytest.raises(streamsdp.InputError, match=r"needs at least .* more `memory`"):
        streamsdp.solve(problem, method="interior", memory=streamsdp._resources.resident_bytes() + 300_000_000)


def test_cvxpy_solves_a_power_flow_with_a_hermitian_block_for_each_clique():
    """A ladder of buses, with the loads and limits of a small network. The generators stand at its ends."""
    rng, count = np.random.default_rng(0), 14
    blocks = [cp.Variable((3, 3), hermitian=True) for _ in range(count - 2)]

    def W(i, j):
        k = min(i, j, count - 3)
        return blocks[k][i - k, j - k]

    rules = [block >> 0 for block in blocks]
    rules += [one[1:, 1:] == other[:2, :2] for one, other in itertools.pairwise(blocks)]
    injected = [0] * count
    for i, j in [(i, i + step) for step in (1, 2) for i in range(count - step)]:
        admittance = np.conj(1 / (rng.uniform(0.005, 0.03) + 1j * rng.uniform(0.02, 0.2)))
        injected[i] += admittance * (W(i, i) - W(i, j))
        injected[j] += admittance * (W(j, j) - W(j, i))
    rules += [injected[i] == -rng.uniform(0.1, 0.4) * (1 + 0.3j) for i in range(1, count - 1)]
    rules += [rule for i in range(count) for rule in (cp.real(W(i, i)) >= 0.81, cp.real(W(i, i)) <= 1.21)]
    model = cp.Problem(cp.Minimize(1000 * cp.real(injected[0]) + 1100 * cp.real(injected[-1])), rules)
    expected = model.solve(solver="CLARABEL")
    assert model.solve(solver=streamsdp.CvxpySolver()) == pytest.approx(expected, rel=1e-4)
    assert model.status == "optimal"
