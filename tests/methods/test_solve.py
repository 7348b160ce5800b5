"""Whole solves, judged by Clarabel, by dense eigenvalues and by published optima."""

import csv
import logging
import signal
import threading

import numpy as np
import pytest
import scipy.sparse as sparse
import threadpoolctl
from reference import ROOT, Dense, cycle, maxcut_slack, mixed, public_data, random_graph, regular

import streamsdp
from streamsdp._linalg.operator import DENSE_ORDER

GENERAL = ["lagrangian", "interior"]


@pytest.mark.parametrize("method", ["sweep", "lagrangian"])
def test_the_five_cycle_escapes_rank_one(method):
    result = streamsdp.solve(streamsdp.maxcut(cycle(5)), tol=1e-7, rank=1, method=method)
    assert result.status == "optimal"
    assert result.objective == pytest.approx(4.52254249, rel=1e-6)
    assert result.answer["cut_weight"] == 4


@pytest.mark.parametrize("method", ["sweep", "lagrangian"])
def test_a_rank_cap_is_reported_with_an_honest_bound(method):
    result = streamsdp.solve(streamsdp.maxcut(cycle(5)), max_rank=1, method=method)
    assert (result.status, result.rank) == ("rank_limit", 1)
    assert result.bound >= 4.52254249


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("method", GENERAL)
def test_every_kind_of_row_agrees_with_clarabel(seed, method):
    dense = mixed(seed)
    optimum, _ = dense.clarabel()
    result = streamsdp.solve(dense.stored(), tol=1e-7, method=method)
    assert (result.status, result.method, result.assumed_trace) == ("optimal", method, None)
    assert result.objective == pytest.approx(optimum, rel=1e-5, abs=1e-5)
    assert result.bound <= optimum + 1e-6 * (1 + abs(optimum))


@pytest.mark.parametrize("method", GENERAL)
def test_a_planted_pair_is_found_whatever_the_scale_of_the_rows(method):
    dense, X, y = regular(0)
    scales = 10.0 ** np.random.default_rng(0).integers(-4, 5, len(y))
    dense.A, dense.b = dense.A * scales[:, None, None], dense.b * scales
    result = streamsdp.solve(dense.stored(), tol=1e-8, method=method)
    assert result.status == "optimal"
    np.testing.assert_allclose(result.block(0), X, atol=1e-3)
    np.testing.assert_allclose(result.y * scales, y, atol=1e-3)


def star_heavy(n):
    hub = sparse.coo_array((np.ones(n // 2), (np.zeros(n // 2, int), np.arange(1, n // 2 + 1))), (n, n))
    return ((random_graph(0, n, 3) + hub + hub.T) > 0).astype(float)


@pytest.mark.parametrize(
    "graph", [random_graph(0, 900, 6, signed=True), cycle(901), star_heavy(900)], ids=["random", "ring", "hub"]
)
@pytest.mark.parametrize("options", [{}, {"method": "lagrangian"}, {"max_iterations": 5}, {"tol": 1e-7}], ids=str)
def test_the_bound_is_no_better_than_a_dense_eigenvalue_allows(graph, options):
    n = graph.shape[0]
    assert n > DENSE_ORDER
    result = streamsdp.solve(streamsdp.maxcut(graph), **{"tol": 1e-5} | options)
    assert result.status == ("iteration_limit" if "max_iterations" in options else "optimal")
    least = np.linalg.eigvalsh(maxcut_slack(graph, result.y))[0]
    assert result.bound >= -(result.y.sum() + n * min(least, 0))
    X = result.factor @ result.factor.T
    assert result.objective == pytest.approx(-np.vdot(maxcut_slack(graph, np.zeros(n)), X), rel=1e-12)
    assert result.infeasibility == pytest.approx(np.linalg.norm(X.diagonal() - 1) / (1 + n**0.5), abs=1e-13)
    cut = result.answer["cut"]
    assert result.answer["cut_weight"] == (graph.sum() - cut @ graph @ cut) / 4 <= result.bound
    assert (cut * (graph @ cut) <= 0).all()  # No single flip helps.


@pytest.mark.parametrize("singular_values", [np.ones(3), np.geomspace(1, 20, 12)], ids=["rank 3", "rank 12, spread 20"])
def test_completion_recovers_unobserved_entries(singular_values):
    rng, rank = np.random.default_rng(0), len(singular_values)
    left, right = (np.linalg.qr(rng.standard_normal((size, rank)))[0] for size in (450, 350))
    planted = 100 * (left * singular_values) @ right.T
    seen = rng.random(planted.shape) < 0.35
    result = streamsdp.solve(streamsdp.completion(np.where(seen, planted, np.nan)), tol=1e-5)
    assert (result.status, result.assumed_trace) == ("optimal", None)
    error = result.factor[:450] @ result.factor[450:].T - planted
    assert np.linalg.norm(error[~seen]) <= 1e-3 * np.linalg.norm(planted[~seen])
    # y itself is feasible: Z = I - A'y is positive semidefinite.
    dual = np.zeros(planted.shape)
    dual[seen] = result.y / 2
    assert np.linalg.norm(dual, 2) <= 1
    assert 0 < 1 - result.bound / (result.y @ planted[seen]) < 1e-10  # The margin for rounding.
    assert result.bound <= 200 * singular_values.sum()


@pytest.mark.parametrize("method", ["sweep", "lagrangian"])
def test_runs_repeat_exactly_from_memory_and_from_both_stores(tmp_path, method):
    graph = random_graph(0, 6000, 10)
    problems = [streamsdp.maxcut(graph, store=store) for store in (None, tmp_path / "a.zarr", tmp_path / "a.h5")]
    first, *others = (streamsdp.solve(problem, tol=1e-3, threads=2, method=method) for problem in problems)
    for other in others:
        assert np.array_equal(other.factor, first.factor)
        assert (other.bound, other.fingerprint) == (first.bound, first.fingerprint)
    assert not np.array_equal(streamsdp.solve(problems[0], tol=1e-3, seed=1, method=method).y, first.y)


def test_sweep_is_chosen_for_any_fixed_diagonal():
    rng, n = np.random.default_rng(0), 10
    A = np.array([np.diag(row) for row in (np.eye(n) * rng.uniform(-3, -1, n))[rng.permutation(n)]])
    dense = Dense(1e30 * regular(0, n)[0].C, A, -rng.uniform(1, 9, n))
    result = streamsdp.solve(dense.stored(), tol=1e-6)
    dense.C /= 1e30
    assert (result.status, result.method) == ("optimal", "sweep")
    assert result.objective / 1e30 == pytest.approx(dense.clarabel()[0], rel=1e-5)
    with pytest.raises(streamsdp.InputError, match="sweep needs"):
        streamsdp.solve(mixed(0).stored(), method="sweep")


def test_the_rank_grows_although_an_outlier_dominates_the_spectrum_of_z():
    graph, n = random_graph(0, 750, 20), 750
    laplacian = sparse.diags_array(graph.sum(axis=1)) - graph
    cost = streamsdp.LowRank(np.ones((n, 1)), weights=-100.0, sparse=laplacian / 4)
    units = [sparse.coo_array(([1.0], ([i], [i])), (n, n)) for i in range(n)]
    result = streamsdp.solve(streamsdp.sdp(cost, units, np.ones(n), maximise=True), tol=1e-5, method="lagrangian")
    assert (result.status, result.rank > 8) == ("optimal", True)
    assert result.objective == pytest.approx(
        -streamsdp.solve(streamsdp.bisection(-graph), tol=1e-6).objective, rel=1e-4
    )


def ill_conditioned(spread=30):
    dense, X, _ = regular(1, n=10, m=25, rank=4)
    mixing = np.linalg.qr(np.random.default_rng(0).standard_normal((10, 10)))[0] * np.geomspace(1, spread, 10)
    change = lambda M: (mixing @ M @ mixing.T + mixing @ M.T @ mixing.T) / 2  # noqa: E731
    return Dense(change(dense.C), np.array([change(A) for A in dense.A]), dense.b), np.vdot(dense.C, X)


def test_an_ill_conditioned_problem_is_solved_without_help():
    dense, optimum = ill_conditioned()
    result = streamsdp.solve(dense.stored(), tol=1e-6, method="lagrangian")
    assert result.status == "optimal"
    assert result.objective == pytest.approx(optimum, rel=1e-4)


def test_auto_hands_a_small_ill_conditioned_problem_over():
    dense, optimum = ill_conditioned(200)  # `lagrangian` alone needs several times the passes that it is given.
    result = streamsdp.solve(dense.stored(), tol=1e-7)
    assert (result.status, result.method) == ("optimal", "interior")
    assert result.objective == pytest.approx(optimum, rel=1e-6)


@pytest.mark.parametrize("method", GENERAL)
@pytest.mark.parametrize("seed", range(3))
def test_infeasibility_comes_with_its_proof(method, seed):
    dense, _, y = regular(seed)
    dense.A[0] = -(np.eye(12) + np.tensordot(y[1:], dense.A[1:], 1)) / y[0]
    dense.b[0] = (1 - y[1:] @ dense.b[1:]) / y[0]
    problem = dense.stored()
    result = streamsdp.solve(problem, method=method)
    assert (result.status, result.objective, result.bound) == ("infeasible", None, None)
    assert result.y @ dense.b == pytest.approx(1)
    assert np.linalg.eigvalsh(np.tensordot(result.y, dense.A, 1))[-1] <= 1e-8
    assert streamsdp.verify(problem, result).verified


@pytest.mark.parametrize("method", GENERAL)
def test_unboundedness_comes_with_a_ray_and_a_feasible_point(method):
    dense, X, _ = regular(0, m=6)
    dense.A -= np.trace(dense.A, axis1=1, axis2=2)[:, None, None] * np.eye(12) / 12
    dense.b, dense.C = np.tensordot(dense.A, X), -np.eye(12)
    problem = dense.stored()
    result = streamsdp.solve(problem, method=method)
    assert result.status == "unbounded"
    ray = result.answer["ray"] @ result.answer["ray"].T
    assert np.abs(np.tensordot(dense.A, ray)).max() <= 1e-7 * np.trace(ray)
    np.testing.assert_allclose(np.tensordot(dense.A, result.block(0)), dense.b, atol=1e-2)
    assert streamsdp.verify(problem, result).verified


@pytest.mark.parametrize("method", GENERAL)
def test_a_ray_does_not_make_an_infeasible_problem_unbounded(method):
    dense = Dense(np.diag([0.0, -1.0]), np.array([np.diag([1.0, 0.0])]), np.array([-1.0]))
    assert streamsdp.solve(dense.stored(), method=method).status == "infeasible"


@pytest.mark.parametrize("method", ["auto", "lagrangian", "sweep"])
def test_an_unreachable_tolerance_ends(method):
    """The margin for rounding in the eigenvalue is alone larger than this tolerance."""
    dense, optimum = ill_conditioned()
    problem = dense.stored()
    if method == "sweep":
        graph = -cycle(31).tolil()
        graph[0, 1] = graph[1, 0] = 0.01  # Or Gershgorin's bound would be exact.
        problem, optimum = streamsdp.maxcut(graph.tocsr()), 0.0
    result = streamsdp.solve(problem, tol=1e-14, method=method, max_iterations=200_000)
    assert result.status == "stalled"
    assert result.infeasibility < 1e-6 and result.objective == pytest.approx(optimum, rel=1e-4, abs=1e-9)


def test_a_bound_that_rests_on_an_assumed_trace_says_so():
    dense, X, _ = regular(2)
    for given in (None, 50.0):
        result = streamsdp.solve(dense.stored(), method="lagrangian", trace_bound=given)
        least = np.linalg.eigvalsh(dense.slack(result.y))[0]
        assert (result.assumed_trace is not None) == (least < 0) == ("conditional" in result.message)
        assert least > 0 or result.assumed_trace >= max(np.trace(X), given or 0)
    early = streamsdp.solve(dense.stored(), max_iterations=2)
    assert (early.status, early.bound, early.gap) == ("iteration_limit", None, None)


@pytest.mark.parametrize("method", ["sweep", "lagrangian"])
def test_a_warm_start_saves_work_on_the_same_and_on_changed_data(method):
    graph = random_graph(0, 800, 8)
    problem = streamsdp.maxcut(graph)
    rough = streamsdp.solve(problem, tol=1e-5, method=method)
    before = rough.y.copy()
    for target in (problem, streamsdp.maxcut(1.00001 * graph)):
        cold, warm = (streamsdp.solve(target, tol=5e-6, method=method, warm_start=start) for start in (None, rough))
        assert warm.status == "optimal"
        assert warm.iterations < 0.6 * cold.iterations
    assert np.array_equal(rough.y, before)
    with pytest.raises(streamsdp.InputError, match="warm_start: y has shape"):
        streamsdp.solve(streamsdp.maxcut(cycle(5)), warm_start=rough)


def test_the_callback_sees_progress_and_can_stop(caplog):
    seen = []
    with caplog.at_level(logging.INFO, "streamsdp"):
        result = streamsdp.solve(
            streamsdp.maxcut(cycle(2001)), tol=1e-8, callback=lambda p: seen.append(p) or p.iteration > 40
        )
    assert result.status == "interrupted"
    assert 40 < result.iterations == seen[-1].iteration < 200
    assert result.objective == pytest.approx(2001, rel=1e-2)
    assert "solving by sweep" in caplog.text


def test_the_callback_can_stop_on_the_figures_of_a_check():
    """A subgradient method has a gap only when it has just been checked."""
    problem = streamsdp.maxcut(random_graph(0, 60, 6))
    result = streamsdp.solve(problem, method="adangd", max_iterations=500, callback=lambda p: p.gap is not None)
    assert (result.status, result.iterations) == ("interrupted", 16)
    assert result.bound is not None


def test_an_interrupt_takes_effect_inside_an_eigenvalue_computation(monkeypatch):
    monkeypatch.setattr("streamsdp._certificate.definite.Prover.of", lambda *_: None)  # A factor would be done at once.
    problem, event, calls = streamsdp.maxcut(cycle(3001)), threading.Event(), []

    class Trigger(logging.Handler):
        def emit(self, record):
            if "checking" in record.getMessage():
                threading.Timer(0.002, event.set).start()

    log = logging.getLogger("streamsdp")
    log.addHandler(trigger := Trigger())
    log.setLevel(logging.INFO)
    try:
        result = streamsdp.solve(problem, tol=1e-7, interrupt=event, callback=calls.append)
    finally:
        log.removeHandler(trigger)
        log.setLevel(logging.NOTSET)
    assert (result.status, result.bound) == ("interrupted", pytest.approx(3001, rel=1e-12))


def test_the_library_leaves_no_trace(capfd):
    def state():
        return (threadpoolctl.threadpool_info(), signal.getsignal(signal.SIGINT), np.geterr(), np.random.get_state()[2])

    problem = streamsdp.maxcut(random_graph(0, 6000, 10))
    streamsdp.solve(problem, tol=1e-2)
    with threadpoolctl.threadpool_limits(2, "blas"):
        before, threads = state(), threading.active_count()
        streamsdp.solve(problem, tol=1e-2, threads=2)
        assert (state(), capfd.readouterr()) == (before, ("", ""))
    assert threading.active_count() <= threads


@pytest.mark.parametrize(
    "option",
    [
        {"tol": 0},
        {"tol": float("nan")},
        {"tol": 2},
        {"rank": 0},
        {"rank": 2.5},
        {"method": "x"},
        {"memory": "lots"},
        {"seed": -1},
    ],
    ids=str,
)
def test_a_bad_option_is_named(option):
    with pytest.raises(streamsdp.InputError, match=f"^{next(iter(option))}: "):
        streamsdp.solve(streamsdp.maxcut(cycle(5)), **option)


@pytest.mark.parametrize(
    "name",
    ["gset/G1.txt", "gset/G11.txt", "gset/G14.txt", "gset/G55.txt", "graphs/example_weighted.graph"]
    + [
        f"sdplib/{name}.dat-s"
        for name in ("arch0", "control1", "gpp124-2", "qpG11", "theta3", "truss2", "infd1", "infp1")
    ],
)
def test_published_optima(name):
    with public_data("optima.csv").open() as file:
        row = next(row for row in csv.DictReader(file) if row["file"] == name)
    result = streamsdp.solve(streamsdp.read(public_data(name)), tol=1e-5)
    if not row["accuracy"]:
        assert result.status == row["optimum"]
        return
    optimum, size = float(row["optimum"]), 1 + abs(float(row["optimum"]))
    assert result.status == "optimal"
    assert abs(result.objective - optimum) <= 1e-4 * size
    assert result.bound >= optimum - float(row["accuracy"]) * size
    assert name != "gset/G1.txt" or result.answer["cut_weight"] >= 11_500


def test_a_warm_start_leaves_the_saddle_point_of_a_lower_rank():
    problem = streamsdp.read(ROOT / "data" / "torus.txt")
    capped = streamsdp.solve(problem, max_rank=3)
    assert capped.status == "rank_limit"
    assert streamsdp.solve(problem, warm_start=capped).status == "optimal"
