import math

import numpy as np
import pytest
from stored import adjacency, array, parameters

from streamsdp import generate_completion, generate_smallworld, maxcut
from streamsdp._errors import InputError, MemoryBudgetError
from streamsdp._models.graphs import generator as generate
from streamsdp._resources import Budget


@pytest.mark.parametrize(("n", "degree"), [(3, 2), (4, 2), (11, 10), (12, 10), (50, 30), (600, 10)])
def test_smallworld_is_maxcut_on_a_simple_graph(n, degree):
    problem = generate_smallworld(n, degree=degree, seed=3)
    W = adjacency(problem)
    assert set(np.unique(W)) == {0, 1}
    assert problem.fingerprint == maxcut(W).fingerprint
    assert 0.9 * n * degree <= W.sum() <= n * degree


def test_a_tenth_of_the_edges_is_rewired_uniformly():
    n = 2000
    rows, columns = np.nonzero(np.triu(adjacency(generate_smallworld(n, degree=20))))
    distance = np.minimum(columns - rows, n - (columns - rows))
    assert np.mean(distance > 10) == pytest.approx(0.1, abs=0.01)
    assert distance[distance > 10].mean() == pytest.approx(n / 4, rel=0.06)


@pytest.mark.parametrize("scale", [1, 6, 45])
def test_completion_observes_distinct_entries_of_the_planted_matrix(scale):
    problem = generate_completion(scale, seed=2)
    n1, n2, n = 75 * scale, 50 * scale, 125 * scale
    U, V = array(problem, "model/planted_left"), array(problem, "model/planted_right")
    rows, columns = array(problem, "constraints/rows"), array(problem, "constraints/columns") - n1
    assert parameters(problem) == {"shape": [n1, n2]} and (U.shape, V.shape) == ((n1, 5), (n2, 5))
    assert set(np.unique(U)) == set(np.unique(V)) == {-1, 1}
    assert problem.m == min(round(25 * n * math.log(n)), n1 * n2)
    assert np.array_equal(array(problem, "constraints/rhs"), (U @ V.T)[rows, columns])
    tiles = (rows // 2048 * 2 + columns // 2048).astype(np.int64)
    assert (np.diff((tiles * n1 + rows) * n2 + columns) > 0).all()
    for indices, size in ((rows, n1), (columns, n2)):
        assert np.abs(np.bincount(indices, minlength=size) - problem.m / size).max() < 5 * math.sqrt(problem.m / size)


def test_the_seed_alone_decides(tmp_path, monkeypatch):
    makers = (
        lambda **options: generate_smallworld(20_000, degree=150, **options),
        lambda **options: generate_completion(30, **options),
    )
    for make in makers:
        expected = make(seed=1).fingerprint
        assert make(seed=2).fingerprint != expected
        monkeypatch.setattr(generate, "_STEP_ENTRIES", 30_000)
        assert make(seed=1, memory=Budget.of(None).reserved + 60e6, scratch=tmp_path).fingerprint == expected


def test_refusals():
    for options in ({"n": 2}, {"n": 1e3}, {"n": 8}, {"n": 99, "degree": 3}, {"n": 99, "seed": -1}):
        with pytest.raises(InputError, match=r"^(n|degree|seed): "):
            generate_smallworld(**options)
    with pytest.raises(InputError, match=r"^scale: "):
        generate_completion(0)
    with pytest.raises(MemoryBudgetError, match="at least memory="):
        generate_completion(1, memory="50MB")
