"""What a sparse factor proves, held against dense eigenvalues; and where one is used."""

import contextlib
import dataclasses

import numpy as np
import pytest
from maps import noisy_map
from reference import Dense

import streamsdp
from streamsdp._certificate.definite import Prover
from streamsdp._limits import Clock
from streamsdp._operators.factors import Factors, Part
from streamsdp._runtime.group import Group
from streamsdp._solver.settings import Settings
from streamsdp._solver.setup import set_up
from streamsdp._solver.verify import Verifying
from streamsdp._store.problem_writer import COST


@contextlib.contextmanager
def oracle_of(problem):
    with set_up(problem, Settings(), Group(), Clock(), workload=Verifying) as setup:
        yield setup.oracle


def mesh(rows, columns):
    """With a diagonal in each cell, so that it is not bipartite."""
    index = np.arange(rows * columns).reshape(rows, columns)
    pairs = [(index[1:], index[:-1]), (index[:, 1:], index[:, :-1]), (index[1:, 1:], index[:-1, :-1])]
    return tuple(np.concatenate([pair[end].ravel() for pair in pairs]) for end in (0, 1))


@pytest.mark.parametrize("weights", [(), (1.0,), (-1.0,), (30.0, -0.1, 0.5)])
@pytest.mark.parametrize("seed", range(3))
def test_the_verdict_is_sharp_on_both_sides(weights, seed):
    rng, n, m = np.random.default_rng(seed), 80, 12
    halves = rng.standard_normal((m + 1, n, n)) * (rng.random((m + 1, n, n)) < 0.03)
    halves[1:] *= rng.random((m, n, n)) < 0.1
    C, *A = halves + halves.mT
    terms = [(owner, weight, rng.standard_normal(n) / 4) for owner, weight in zip((COST, 0, 3), weights, strict=False)]
    dense, y = Dense(C, np.array(A), np.ones(m), terms=terms), rng.standard_normal(m)
    least = np.linalg.eigvalsh(dense.slack(y))[0]
    with oracle_of(dense.stored()) as oracle:
        for distance in (1e-10, 1e-6, 1.0):
            prover = Prover.of(oracle, Factors(oracle), y, np.ones((n, 1)), n * distance)
            assert prover.holds(least - distance) and not prover.holds(least + distance)
        bracket = prover.bracket([0.0], 1e-6, 1e-6)
        assert 1.06 * least <= bracket.lower <= least <= bracket.upper


def test_the_verdict_is_sharp_at_a_solution_of_a_mesh():
    i, j = mesh(30, 30)
    problem = streamsdp.maxcut((i, j))
    result = streamsdp.solve(problem, tol=1e-6)
    assert result.status == "optimal" and result.failure_probability == 0 and len(result.slack_spectrum)
    Z = np.zeros((900, 900))
    Z[i, j] = Z[j, i] = 0.25
    least = np.linalg.eigvalsh(Z - np.diag(Z.sum(axis=1) + result.y))[0]
    assert -result.bound <= result.y.sum() + 900 * least
    with oracle_of(problem) as oracle:
        prover = Prover.of(oracle, Factors(oracle), result.y, result.factor, 1e-8)
        assert prover.holds(least - 1e-10) and not prover.holds(least + 1e-10)
    assert streamsdp.verify(problem, result).verified
    assert not streamsdp.verify(problem, dataclasses.replace(result, bound=result.objective - 0.01)).verified


def test_only_the_rotations_are_shifted():
    graph = noisy_map(30, 3, 0.1)
    problem, C = graph.problem(), graph.matrix()
    result = streamsdp.solve(problem, max_iterations=1)
    fixed, (i, j) = np.arange(120).reshape(30, 4)[:, :3], np.triu_indices(3)
    half = np.zeros((120, 120))
    half[fixed[:, i], fixed[:, j]] = result.y.reshape(30, 6) / 2
    Z, fixed, free = C - half - half.T, fixed.ravel(), np.arange(7, 120, 4)
    coupling = Z[np.ix_(free, fixed)]
    schur = Z[np.ix_(fixed, fixed)] - coupling.T @ np.linalg.solve(Z[np.ix_(free, free)], coupling)
    least = np.linalg.eigvalsh(schur)[0]
    assert result.bound <= np.trace(half + half.T) + 90 * least
    with oracle_of(problem) as oracle:
        prover, D = (
            Prover.of(oracle, Factors(oracle), result.y, result.factor, 1e-9),
            oracle.structure.fixed_blocks.indicator(),
        )
        assert prover.holds(least - 1e-10, D) and not prover.holds(least + 1e-10, D)


def test_an_expander_and_a_tight_budget_get_lanczos():
    assert streamsdp.solve(streamsdp.generate_smallworld(1500), tol=1e-3).failure_probability > 0
    with oracle_of(streamsdp.maxcut(mesh(40, 40))) as oracle:
        factors, memory = Factors(oracle), oracle.session.memory
        factor = factors.new(Part.SLACK, 8)
        memory.reserve(oracle, memory.spare(8) - 0.9 * factor.nbytes)
        assert factors.new(Part.SLACK, 8) is None
        del factor
        assert factors.new(Part.SLACK, 8) is not None
