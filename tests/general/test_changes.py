"""Adding to a problem, and warm starts from related problems."""

import shutil

import numpy as np
import pandas as pd
import pytest
from reference import cycle, mixed, random_graph
from stored import array, dense

import streamsdp
from streamsdp import Builder, InputError, solve
from streamsdp._general import base as base_module
from streamsdp._general import ordering
from streamsdp._limits import Clock
from streamsdp._models.carrying import WarmStart
from streamsdp._resources import Budget
from streamsdp._runtime.group import Group
from streamsdp._solver.settings import Settings
from streamsdp._solver.setup import set_up
from streamsdp._solver.verify import Verifying
from streamsdp._store import sort


def add(builder, seed, n, hermitian=False):
    """Whole numbers, so that sums do not depend on their order. Some terms go to earlier constraints."""
    rng = np.random.default_rng(seed)
    numbers = builder.add_constraints(rng.random(9), sense=rng.choice(["=", "<="], 9), penalty=[2.0, np.inf][seed % 2])
    values = rng.integers(-2, 3, 200) * (1 + 1j * rng.integers(2, size=200) if hermitian else 1)
    builder.add_cost(*rng.integers(n, size=(2, 200)), values)
    owners = rng.integers(numbers[0] * (seed % 2), numbers[-1], 200)
    builder.add_entries(np.where(rng.random(200) < 0.3, owners[0], owners), *rng.integers(n, size=(2, 200)), values)
    builder.add_low_rank(rng.random((n, 2)), constraint=numbers[:2])
    builder.add_low_rank(rng.random((n, 9), np.float32))


@pytest.mark.parametrize(("suffix", "hermitian"), [(None, False), (".zarr", True), (".h5", False)])
def test_rounds_of_additions_give_the_problem_that_is_built_at_once(suffix, hermitian, tmp_path, monkeypatch):
    with Builder(12, maximise=True, offset=4, hermitian=hermitian) as whole:
        for seed in range(4):
            add(whole, seed, 12, hermitian)
    for module in (base_module, ordering, sort):
        monkeypatch.setattr(module, "BATCH_RECORDS", 17)
    given = {"blocks": 12, "maximise": True, "hermitian": hermitian}
    for seed in range(4):
        with Builder(**given, offset=1, store=suffix and tmp_path / f"{seed}{suffix}") as builder:
            add(builder, seed, 12, hermitian)
        given = {"base": builder.finish()}
    assert builder.finish().fingerprint == whole.finish().fingerprint


def test_any_stored_problem_is_a_base():
    graph = random_graph(0, 9, 4)
    poses = streamsdp.generate_poses(6)
    for base in (streamsdp.theta(graph), streamsdp.bisection(graph), poses, mixed(0).stored()):
        with Builder(base=base) as builder:
            builder.add_cost(0, 1, 2.0)
            builder.add_entries([0, builder.add_constraints(3.0)[0]], 2, 2, 5.0)
        before, after = dense(base), dense(changed := builder.finish())
        before.C[[0, 1], [1, 0]] += -1 if base.maximise else 1
        before.A[0, 2, 2] += 5
        assert np.allclose(after.C, before.C) and np.allclose(after.A[:-1], before.A) and after.A[-1].sum() == 5
        assert (changed.model, changed.maximise, after.b.tolist()) == (None, base.maximise, [*before.b, 3])


def test_the_base_is_shared_and_not_sorted(tmp_path, monkeypatch):
    n, sorted_records = 70_000, []
    in_memory = streamsdp.generate_smallworld(n)
    on_disk = streamsdp.generate_smallworld(n, store=tmp_path / "base.zarr")
    append = sort.Sorter.append
    monkeypatch.setattr(
        sort.Sorter, "append", lambda self, *records: (sorted_records.append(len(records[0])), append(self, *records))
    )
    changed = []
    for base, store in ((in_memory, None), (on_disk, tmp_path / "changed.zarr")):
        with Builder(base=base, store=store) as builder:
            builder.add_entries(builder.add_constraints(-1.0, sense=">="), [0, 1, 2], [1, 2, 0], 1.0)
        changed.append(builder.finish())
    assert sum(sorted_records) == 6
    assert np.shares_memory(*(each._container["cost/columns"].chunk(1) for each in (in_memory, changed[0])))
    assert (tmp_path / "base.zarr/cost/columns/c/1").samefile(tmp_path / "changed.zarr/cost/columns/c/1")
    with pytest.raises(InputError, match="is also an input"):
        Builder(base=on_disk, store=tmp_path / "base.zarr", overwrite=True)
    shutil.rmtree(tmp_path / "base.zarr")
    assert np.array_equal(
        array(streamsdp.open(tmp_path / "changed.zarr"), "cost/columns"), array(in_memory, "cost/columns")
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"base": None}, "blocks: is missing"),
        ({"base": "graph.zarr"}, "base: is a str"),
        ({"base": streamsdp.generate_phase_retrieval(4)}, "base: has no stored entries"),
        ({"blocks": 3}, "blocks: differs"),
        ({"maximise": True}, "maximise: differs"),
        ({"hermitian": True}, "hermitian: differs"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(InputError, match=message):
        Builder(**{"base": streamsdp.sdp(np.eye(2), [], [])} | arguments)


def carried(result, problem):
    start = WarmStart(result, problem, Budget.of(None))
    with set_up(problem, Settings(max_iterations=0), Group(), Clock(), workload=Verifying) as setup:
        start.carry(setup)
        return start.block("factor"), start.y(setup.oracle)


def with_cuts(base, *triangles):
    with Builder(base=base) as builder:
        for i, j, k in triangles:
            builder.add_entries(builder.add_constraints(-1.0, sense=">="), [i, j, k], [j, k, i], 1.0)
    return builder.finish()


def test_y_carries_over_as_far_as_two_problems_have_a_common_base(tmp_path):
    base = streamsdp.maxcut(np.kron(np.eye(3), 1 - np.eye(3)))
    first = with_cuts(base, (0, 1, 2))
    second, sibling = with_cuts(first, (3, 4, 5)), with_cuts(first, (6, 7, 8))
    result = solve(second, tol=1e-6, warm_start=(plain := solve(base)))
    assert result.status == "optimal" and result.objective == pytest.approx(2 + 2 + 2.25, rel=1e-5)
    assert carried(plain, second)[1].tolist() == [*plain.y, 0, 0]
    result.save(tmp_path / "r.npz")
    for source in (result, tmp_path / "r.npz"):
        assert carried(source, sibling)[1].tolist() == [*result.y[:10], 0] and result.y[10] > 0
        assert carried(source, base)[1].tolist() == result.y[:9].tolist()
    with pytest.raises(InputError, match=r"warm_start: y has shape \(9,\), but the problem has m = 11"):
        solve(second, warm_start=solve(streamsdp.maxcut(cycle(9))))


def edges(seed, count, names):
    pairs = np.random.default_rng(seed).integers(len(names), size=(count, 2))
    return pd.DataFrame(np.array(names)[pairs[pairs[:, 0] != pairs[:, 1]]], columns=["source", "target"])


@pytest.mark.parametrize("model", [streamsdp.maxcut, streamsdp.bisection, streamsdp.theta])
def test_a_graph_with_more_vertices_is_matched_by_ids(model, tmp_path):
    names = [f"v{number}" for number in range(30)]
    old = edges(0, 90, names)
    new = pd.concat([edges(1, 4, ["a", "b", *names[:3]]), old[::-1]])
    result, problem = solve(model(old), tol=1e-6), model(new)
    result.save(tmp_path / "r.zarr")
    factor, y = carried(tmp_path / "r.zarr", problem)
    warm = solve(problem, warm_start=result)
    assert warm.status == "optimal" and warm.objective == pytest.approx(solve(problem).objective, rel=5e-4)
    places = [list(warm.answer["labels"]).index(name) for name in result.answer["labels"]]
    assert np.array_equal(factor[places], result.factor) and places != list(range(30))
    if model is streamsdp.theta:
        expected = np.tensordot(result.y, dense(model(old)).A, 1)
        np.testing.assert_allclose(np.tensordot(y, dense(problem).A, 1)[np.ix_(places, places)], expected)
    else:
        assert np.array_equal(y[places], result.y[:30])
        np.testing.assert_allclose(np.linalg.norm(factor, axis=1), 1, atol=1e-4)
    with pytest.raises(InputError, match="belong together"):
        solve(model(edges(2, 40, list("abcdefgh"))), warm_start=result)


def test_the_last_row_of_a_qubo_stays_last():
    Q = np.random.default_rng(0).standard_normal((12, 12))
    result, problem = solve(streamsdp.qubo(Q[:10, :10])), streamsdp.qubo(Q)
    factor, y = carried(result, problem)
    assert np.array_equal(factor[np.r_[:10, 12]], result.factor) and np.array_equal(y[np.r_[:10, 12]], result.y)
    assert solve(problem, warm_start=result).status == "optimal"


def ratings(noise):
    rng = np.random.default_rng(0)
    M = rng.standard_normal((60, 2)) @ rng.standard_normal((2, 40)) + noise * rng.standard_normal((60, 40))
    i, j = np.nonzero(rng.random(M.shape) < 0.5)
    frame = pd.DataFrame({"user": 7 * i, "item": [f"film {each}" for each in j], "rating": M[i, j]})
    return frame[(i != 3) & (rng.random(len(i)) > 0.02)], frame


def test_exact_completion_keeps_the_multiplier_of_each_entry():
    old, new = ratings(0)
    result = solve(streamsdp.completion(old), max_iterations=3)
    y = pd.Series(carried(result, streamsdp.completion(new))[1], new.index)
    assert np.array_equal(y[old.index], result.y) and not y.drop(old.index).any()


def test_more_ratings_need_no_search_and_start_from_the_earlier_fit(tmp_path):
    old, new = ratings(0.5)
    result = solve(earlier := streamsdp.noisy_completion(old))
    result.save(tmp_path / "r.h5")
    problem = streamsdp.noisy_completion(new, warm_start=tmp_path / "r.h5")
    assert problem.fingerprint == streamsdp.noisy_completion(new, warm_start=result).fingerprint
    warm, cold = solve(problem, warm_start=result), solve(problem)
    assert warm.status == "optimal" and warm.objective == pytest.approx(cold.objective, rel=3e-4)
    assert "validation_rmse" not in warm.answer and 1 < warm.answer["weight"] / result.answer["weight"] < 1.03
    factor, y = carried(result, problem)
    users, films = (list(warm.answer[name]) for name in ("row_labels", "column_labels"))
    rows, columns = factor[new.user.map(users.index)], factor[len(users) + new.item.map(films.index)]
    guesses = pd.Series((rows * columns).sum(axis=1), new.index)
    np.testing.assert_allclose(guesses[old.index], array(earlier, "constraints/rhs") - result.y, atol=1e-2)
    np.testing.assert_allclose(y, array(problem, "constraints/rhs") - guesses, atol=1e-12)
    with pytest.raises(InputError, match="warm_start: is not the result of a noisy completion"):
        streamsdp.noisy_completion(new, warm_start=solve(streamsdp.maxcut(cycle(5))))


def test_a_lower_weight_gets_the_columns_that_it_needs():
    rng = np.random.default_rng(0)
    data = np.where(rng.random((500, 300)) < 0.2, rng.standard_normal((500, 300)), np.nan)
    result, problem = solve(streamsdp.noisy_completion(data, weight=12)), streamsdp.noisy_completion(data, weight=11.7)
    warm, cold = solve(problem, warm_start=result), solve(problem)
    assert warm.status == "optimal" and warm.rank > result.rank and warm.iterations < cold.iterations / 2
    for limit in ({"time_limit": 0}, {"max_rank": 8}, {"method": "lagrangian", "max_iterations": 1}):
        assert streamsdp.verify(problem, solve(problem, warm_start=result, **limit)).verified
