"""The eigensolvers, on spectra that are known because they are diagonal."""

import numpy as np
import pytest

from streamsdp._linalg import lanczos
from streamsdp._linalg.blocks import Blocks
from streamsdp._linalg.lanczos import least_eigenvalue, lowest_eigenvector
from streamsdp._linalg.lbfgs import minimise_quartic
from streamsdp._linalg.operator import DENSE_ORDER, Operator
from streamsdp._linalg.subspace import lowest_eigenpairs
from streamsdp._threads import Team

N = DENSE_ORDER + 300
BULK = np.linspace(0, 1, N)
SPECTRA = {
    "dense at zero": BULK**3,
    "a cluster at zero": np.where(np.arange(N) < 30, 1e-9 * BULK, 0.01 + BULK),
    "one hidden just below a cluster": np.concatenate([[-3e-6], np.zeros(200), BULK[201:] ** 2]),
    "a huge outlier": np.concatenate([BULK[:-1] - 1e-4, [1e4]]),
    "two values only": np.where(BULK < 0.5, -1e-3, 1.0),
    "all zero": np.zeros(N),
}


def operator(values, with_diagonal=False):
    def apply(U, out, scale, shift, keep):
        out[...] = (scale * values[:, None] + shift) * U + keep * out
        return np.vdot(U, out)

    return Operator(len(values), apply, Blocks(Team()), len(values), values if with_diagonal else None)


@pytest.mark.parametrize("name", SPECTRA)
@pytest.mark.parametrize("steps", [1, 5, 100, 5000])
@pytest.mark.parametrize("balanced", [False, True])
def test_the_bracket_holds_wherever_the_run_is_cut_off(name, steps, balanced):
    values = SPECTRA[name]
    for seed, target in enumerate([-1e-2, -1e-5, -1e-6]):
        edge = least_eigenvalue(operator(values, balanced), target, np.random.default_rng(seed), steps)
        assert edge.lower <= values.min() <= edge.upper + 1e-15


@pytest.mark.parametrize("name", SPECTRA)
def test_a_target_below_the_spectrum_is_proven_and_one_above_is_refuted(name):
    values, rng = SPECTRA[name], np.random.default_rng(0)
    assert least_eigenvalue(operator(values), values.min() - 1e-5, rng, 10**5).lower >= values.min() - 1.001e-5
    assert least_eigenvalue(operator(values), values.min() + 1e-5, rng, 10**5).upper <= values.min() + 1.001e-5


def test_the_stated_failure_probability_is_not_exceeded(monkeypatch):
    monkeypatch.setattr(lanczos, "FAILURE_PROBABILITY", 0.2)
    Z = operator(np.concatenate([[-0.01], BULK[1:]]))
    false = [least_eigenvalue(Z, -0.01 + 1e-9, np.random.default_rng(seed), 1000).lower > -0.01 for seed in range(200)]
    assert 0 < np.mean(false) <= 0.2  # Failures do occur at this setting, so the count means something.


def test_the_block_solver_finds_repeated_and_clustered_eigenvalues():
    values = np.concatenate([np.zeros(5), 1e-7 * np.arange(1, 5), 0.01 + BULK[9:]])
    found, vectors, _ = lowest_eigenpairs(
        operator(values), 9, np.random.default_rng(0), tolerance=1e-8, max_products=3000, guard=3
    )
    np.testing.assert_allclose(found[:9], values[:9], atol=1e-12)
    np.testing.assert_allclose(vectors.T @ vectors, np.eye(12), atol=1e-10)
    assert np.linalg.norm(vectors[9:, :9]) < 1e-6


@pytest.mark.parametrize("with_basis", [False, True])
def test_lowest_eigenvector(with_basis):
    values = np.concatenate([[-0.5], BULK[1:]])
    start = np.random.default_rng(0).standard_normal((N, 1))
    value, vector = lowest_eigenvector(operator(values), start, 20, np.empty((20, N)) if with_basis else None)
    assert value == pytest.approx(-0.5)
    assert abs(vector[0, 0]) == pytest.approx(1)


def test_the_quartic_step_is_the_least_on_a_fine_grid():
    grid = np.linspace(0, 20, 20001)[:, None] ** np.arange(1, 5)
    for coefficients in np.random.default_rng(0).standard_normal((50, 4)):
        coefficients[3] = abs(coefficients[3]) + 0.1
        step = minimise_quartic(coefficients)
        assert coefficients @ step ** np.arange(1, 5) <= (grid @ coefficients).min() + 1e-9
    assert minimise_quartic(np.array([-1.0, -1.0, 0.0, 0.0])) == np.inf
