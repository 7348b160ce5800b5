"""What an answer claims holds for the user's own numbers, in whatever unit they are."""

import dataclasses
import io
import itertools
import math
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from maps import Map, noisy_map, turns

import streamsdp
from streamsdp._models.graphs.exact import exact_sum

N = 9
SIGNS = np.array(list(itertools.product([-1, 1], repeat=N)))
ROWS, COLUMNS = np.triu_indices(N, 1)


def graph_claims(model, rng, scale):
    weights = scale * rng.random(len(ROWS)) * (rng.random(len(ROWS)) < 0.6)
    result = streamsdp.solve(getattr(streamsdp, model)((ROWS, COLUMNS, weights)), threads=1)
    sides = result.answer["cut" if model == "maxcut" else "partition"]
    value, cuts = math.fsum(weights[sides[ROWS] != sides[COLUMNS]]), (SIGNS[:, ROWS] != SIGNS[:, COLUMNS]) @ weights
    assert result.answer["cut_weight"] == value
    if model == "maxcut":
        assert result.bound >= max(value, cuts.max()) and result.answer["cut_ratio"] == value / result.bound
    else:
        assert result.bound <= min(value, cuts[abs(SIGNS.sum(axis=1)) == 1].min())
    return result, (), [value / scale, result.bound / scale]


def energy_claims(model, rng, scale):
    Q, offset = scale * rng.standard_normal((N, N)), scale * rng.standard_normal()
    h, J = Q.diagonal(), Q - np.diag(Q.diagonal())
    problem = streamsdp.qubo(Q, offset=offset) if model == "qubo" else streamsdp.ising(h, J, offset=offset)
    result = streamsdp.solve(problem, threads=1)
    x = result.answer["bits" if model == "qubo" else "spins"]
    assert result.bound <= result.answer["energy"] == math.fsum([offset, *h * x, *(J * np.outer(x, x)).ravel()])
    return result, (), [result.answer["energy"] / scale, result.bound / scale]


def theta_claims(model, rng, scale):
    chosen, weights = rng.random(len(ROWS)) < 0.4, scale * rng.uniform(0.1, 1, N)
    result = streamsdp.solve(streamsdp.theta((ROWS[chosen], COLUMNS[chosen]), n=N, vertex_weights=weights), threads=1)
    assert result.bound >= result.answer["stable_set_weight"] == math.fsum(weights[result.answer["stable_set"]])
    return result, (), [result.answer["stable_set_weight"] / scale, result.bound / scale]


def completion_claims(model, rng, scale):
    matrix = scale * np.outer(rng.uniform(1, 2, 12), rng.uniform(1, 2, 10))
    seen = np.where(rng.random(matrix.shape) < 0.8, matrix, np.nan)
    if model == "completion":
        result = streamsdp.solve(streamsdp.completion(seen), threads=1)
        assert result.bound <= 2 * np.linalg.norm(matrix, "nuc")
        return result, (), [result.bound / scale]
    seen += scale * rng.standard_normal(seen.shape)
    result = streamsdp.solve(streamsdp.noisy_completion(seen, weight=2 * scale), threads=1)
    answer, fit = result.answer, result.factor[:12] @ result.factor[12:].T
    misses = seen - answer["mean"] - answer["row_bias"][:, None] - answer["column_bias"] - fit
    assert result.bound <= 2 * scale * np.linalg.norm(fit, "nuc") + np.nansum(misses**2) / 2
    return result, (), [result.bound / scale**2]


def phase_claims(model, rng, scale):
    signal, masks = scale**0.5 * rng.standard_normal(6), rng.standard_normal((8, 6, 2)) @ [1, 1j]
    result = streamsdp.solve(streamsdp.phase_retrieval(masks, abs(np.fft.fft(masks * signal)) ** 2), threads=1)
    assert result.bound <= signal @ signal
    return result, (), [result.bound / scale, abs(np.vdot(result.answer["signal"], signal)) / scale]


def solve_map(graph, model="poses", **options):
    if model == "poses":
        return streamsdp.solve(graph.problem(), threads=1, **options)
    return streamsdp.solve(streamsdp.rotations(graph.edges, graph.rotations, weights=graph.kappa), threads=1, **options)


def judge_disturbed(result, size):
    R, t = result.answer["rotations"], result.answer.get("translations")
    R = R @ turns(size * np.random.default_rng(0).standard_normal((len(R), 2 * R.shape[1] - 3)))
    return streamsdp.check_poses(result, R if t is None else (R, t))


def pose_claims(model, rng, scale):
    noise = rng.choice([1e-3, 0.05, 1.5])
    graph = noisy_map(12, rng.choice([2, 3]), noise, seed=rng.integers(1000), closures=30)
    result = solve_map(graph._replace(kappa=scale * graph.kappa, tau=scale * graph.tau), model)
    value = graph.cost(result.answer["rotations"], result.answer.get("translations"))
    assert result.bound <= result.answer["rounded_cost"] == pytest.approx(scale * value, rel=1e-9, abs=0)
    claims = [result.answer["globally_optimal"], "not tight" in result.message]
    claims += [judge_disturbed(result, share * noise)["globally_optimal"] for share in (1e-4, 0.1)]
    assert not claims[3] and (noise > 1 or claims[:3] == [True, False, True])
    return result, claims, [result.bound / scale]


CLAIMS = {"maxcut": graph_claims, "bisection": graph_claims, "qubo": energy_claims, "ising": energy_claims}
CLAIMS |= {"completion": completion_claims, "noisy": completion_claims, "theta": theta_claims, "phase": phase_claims}
CLAIMS |= {"poses": pose_claims, "rotations": pose_claims}


@pytest.mark.parametrize("model", CLAIMS)
@settings(max_examples=6, derandomize=True, deadline=None)
@given(seed=st.integers(0, 1000), decades=st.floats(-9, 9))
@example(seed=1, decades=-9)
@example(seed=2, decades=9)
def test_no_claim_depends_on_the_unit(model, seed, decades):
    plain, scaled = (CLAIMS[model](model, np.random.default_rng(seed), scale) for scale in (1.0, 10.0**decades))
    for result, _, _ in (plain, scaled):
        assert (result.status, result.conditional) == ("optimal", False)
    assert scaled[1] == plain[1] and scaled[2] == pytest.approx(plain[2], rel=3e-3)


@settings(max_examples=50, derandomize=True, deadline=None)
@given(st.lists(st.floats(allow_nan=False, allow_infinity=False), max_size=8), st.sampled_from([1, 40_000]))
def test_sums_are_exact(values, copies):
    assert exact_sum(np.tile(np.array(values), copies)) == copies * sum(map(Fraction, values))


@pytest.mark.parametrize("penalty", [1e9, 1e12, 1e14, 1e17])
def test_a_penalty_does_not_wipe_out_the_energy(penalty):
    Q = {(0, 0): -1.1, (1, 1): -2.3, (2, 2): -0.7, (0, 1): penalty, (1, 2): penalty}
    result = streamsdp.solve(streamsdp.qubo(Q), threads=1, max_iterations=200)
    x = result.answer["bits"]
    assert result.answer["energy"] == math.fsum(value * x[i] * x[j] for (i, j), value in Q.items())
    assert result.bound is None or result.bound <= -2.3


def test_terms_that_cancel_leave_no_false_bound():
    """In doubles 1e17 - 3 - 1e17 is zero, so C loses both the coupling and the linear term."""
    for pair in ([0, 0], [0, 1]):
        problem = streamsdp.qubo(([pair[0]] * 3 + [1], [pair[1]] * 3 + [1], [-3, 1e17, -1e17, -1]))
        result = streamsdp.solve(problem, threads=1)
        assert result.bound <= -4 and result.status == "stalled" and "Rounding the model's data" in result.message
        assert streamsdp.verify(problem, result).summary().items() >= {"status": "stalled", "verified": True}.items()


@pytest.mark.parametrize("model", ["maxcut", "bisection"])
def test_heavy_edges_that_are_not_cut_leave_no_trace(model):
    heavy = -1e15 if model == "maxcut" else 1e15
    edges = ([0, 2, 0, 1], [1, 3, 2, 3], [heavy, heavy, 0.1, 0.7])
    result = streamsdp.solve(getattr(streamsdp, model)(edges), threads=1, max_iterations=200)
    assert result.answer["cut_weight"] == 0.1 + 0.7
    assert result.bound is None or (result.bound - 0.8) * heavy <= 0


def test_the_rounded_degree_of_a_hub_leaves_no_false_bound():
    """Each light edge is lost in the sum at the hub. The best cut of a star takes all edges."""
    weights = np.append(1.0, np.full(5000, 1e-16))
    result = streamsdp.solve(streamsdp.maxcut((np.zeros(5001, int), np.arange(1, 5002), weights)), threads=1)
    assert result.answer["rounding_margin"] == pytest.approx(5000e-16 / 4, rel=0.01, abs=0)
    assert result.bound >= math.fsum(weights) == result.answer["cut_weight"]


def rigid_and_soft(seed):
    rng = np.random.default_rng(seed)
    t, angles = rng.uniform(-100, 100, (20, 2)), rng.uniform(-3, 3, 20)
    edges, weights = np.tile(np.arange(20)[:, None] * [0, 1] + [0, 1], (2, 1)), np.repeat([1e10, 1], 20)
    return streamsdp.poses(
        edges, np.tile(angles, 2), np.vstack([t, t + rng.standard_normal((20, 2))]),
        rotation_weights=weights, translation_weights=weights,
    )  # fmt: skip


def g2o(text):
    return streamsdp.read(io.BytesIO(text.encode()), format="g2o")


@pytest.mark.parametrize(
    "make",
    [
        lambda: g2o("EDGE_SE2 0 1 9636.95 -90.04 -2.57 10000 0 0 10000 0 10000\n"),
        lambda: g2o(
            "".join(
                f"EDGE_SE2 0 {edge} 1e12 0 0 1e12 0 1e12\n" for edge in ("1 -0.72 -0.85 1.62", "2 0.90 -0.83 -1.62")
            )
        ),
        *(lambda seed=seed: rigid_and_soft(seed) for seed in range(6)),
    ],
)
def test_the_rounding_of_a_map_leaves_no_false_bound(make):
    result = streamsdp.solve(problem := make(), threads=1)
    found, cost = streamsdp.verify(problem, result), result.answer["rounded_cost"]
    assert result.status == found.status and found.verified
    assert result.bound <= cost and found.bound <= cost
    if problem.n < 10:  # A tree, whose optimum is zero.
        assert result.bound <= 0 and result.answer["globally_optimal"]
    else:
        assert result.status == "stalled"


def test_a_bound_without_its_margin_is_not_believed():
    """Such are the results of the first release that had pose graphs."""
    # The optimum is 0, and only a bound that rounding has put above it has a margin. That depends on the CPU.
    problems = (g2o(f"EDGE_SE2 0 1 {9636.95 + shift} -90.04 -2.57 10000 0 0 10000 0 10000\n") for shift in range(40))
    pairs = ((problem, streamsdp.solve(problem)) for problem in problems)
    problem, result = next(pair for pair in pairs if "rounding_margin" in pair[1].answer)
    answer = dict(result.answer)
    old = dataclasses.replace(result, bound=answer.pop("rounding_margin") / 100, answer=answer)
    assert 0 < old.bound < result.objective and not streamsdp.verify(problem, old).verified
    assert judge_disturbed(old, 1e-4)["bound"] == 0


@pytest.mark.parametrize("d", [2, 3])
@pytest.mark.parametrize("translated", [False, True])
def test_the_margin_covers_the_error_of_the_stored_cost(d, translated):
    """The stored <C, X> of the returned poses, in fractions, against their cost from the edges."""
    graph = noisy_map(15, d, 1e-3, closures=60, step=30.0)
    problem = graph.problem() if translated else streamsdp.rotations(graph.edges, graph.rotations, weights=graph.kappa)
    answer, store = streamsdp.solve(problem).answer, problem._container
    Y = np.concatenate(
        [answer["rotations"].mT, *[answer.get("translations", np.zeros(0))[..., None, :]] * translated], 1
    )
    Y, (diagonal, values) = Y.reshape(-1, d), (store[f"cost/{name}"].load() for name in ("diagonal", "values"))
    rows, columns = np.arange(len(Y)).repeat(np.diff(store["cost/offsets"].load())), store["cost/columns"].load()
    Y, diagonal, values = map(np.vectorize(Fraction, [object]), (Y, diagonal, values))
    stored = diagonal @ (Y * Y).sum(axis=1) + values @ (Y[rows] * Y[columns]).sum(axis=1)
    assert (
        float(stored) - answer["rounded_cost"]
        <= answer["rounding_margin"]
        < 1e-12 * float(diagonal @ (Y * Y).sum(axis=1))
    )


@pytest.mark.parametrize("model", ["poses", "rotations"])
@pytest.mark.parametrize(("d", "scale"), [(2, 1e-9), (3, 1.0), (2, 1e9)])
def test_exact_data_pass_only_poses_that_fit_them(model, d, scale):
    graph = noisy_map(200, d, 0.0, closures=20)
    shuffled = np.random.default_rng(0).permutation(200)[graph.edges]
    result = solve_map(Map(shuffled, *graph[1:3], scale * graph.kappa, scale * graph.tau), model)
    assert result.answer["globally_optimal"] and "exactly" in result.message and result.bound <= 0
    assert [judge_disturbed(result, size)["globally_optimal"] for size in (1e-15, 1e-10, 1e-5)] == [True, False, False]


def test_precise_sensors_pass_no_estimate_of_a_thousand_times_the_cost():
    result = solve_map(noisy_map(50, 2, 1e-5), "rotations")
    found = judge_disturbed(result, 4e-4)
    assert (
        found["cost"] > 1000 * result.answer["rounded_cost"] and not found["globally_optimal"] and found["gap"] > 0.99
    )
