"""Everyday CVXPY models, written as their users write them. Each takes an order n and a random generator."""

import functools
from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np

Model = Callable[[int, np.random.Generator], cp.Problem]
#: Each model, with the order at which it is measured.
MODELS: dict[str, tuple[Model, int]] = {}


def _model(order: int) -> Callable[[Model], Model]:
    return lambda build: MODELS.setdefault(build.__name__, (build, order))[0]


def _guess(n: int, rng: Any) -> Any:
    """A symmetric matrix with a unit diagonal, far from semidefinite."""
    guess = rng.uniform(-1, 1, (n, n))
    guess = (guess + guess.T) / 2
    np.fill_diagonal(guess, 1)
    return guess


def _complex(rng: Any, *shape: int) -> Any:
    return rng.standard_normal(shape) + 1j * rng.standard_normal(shape)


def _state(n: int, rng: Any) -> Any:
    state = _complex(rng, n)
    return np.outer(state, state.conj()) / np.vdot(state, state).real


def _pairs(n: int, rng: Any, share: float) -> Any:
    return np.nonzero(np.triu(rng.random((n, n)) < share, 1))


def _spiked(n: int, rng: Any) -> Any:
    """A sample covariance with one sparse direction of high variance."""
    samples = rng.standard_normal((4 * n, n)) + rng.standard_normal((4 * n, 1)) * (np.arange(n) < max(2, n // 8))
    return np.cov(samples.T)


def _ratings(n: int, rng: Any) -> Any:
    return rng.standard_normal((n, 2)) @ rng.standard_normal((2, n))


@_model(50)
def nearest_correlation(n: int, rng: Any) -> cp.Problem:
    X = cp.Variable((n, n), PSD=True)
    return cp.Problem(cp.Minimize(cp.sum_squares(X - _guess(n, rng))), [cp.diag(X) == 1])


@_model(100)
def correlation_by_norm(n: int, rng: Any) -> cp.Problem:
    X = cp.Variable((n, n), symmetric=True)
    return cp.Problem(cp.Minimize(cp.norm(X - _guess(n, rng), "fro")), [X >> 0, cp.diag(X) == 1])


@_model(60)
def weighted_correlation(n: int, rng: Any) -> cp.Problem:
    X = cp.Variable((n, n), symmetric=True)
    misfit = cp.multiply(rng.uniform(0.2, 2, (n, n)), X - _guess(n, rng))
    return cp.Problem(cp.Minimize(cp.norm(misfit, "fro") ** 2), [X >> 0.01 * np.eye(n), cp.diag(X) == 1])


@_model(60)
def bounded_correlation(n: int, rng: Any) -> cp.Problem:
    X = cp.Variable((n, n), PSD=True)
    rules = [cp.diag(X) == 1, cp.abs(X - np.eye(n)) <= 0.3]
    return cp.Problem(cp.Minimize(cp.sum_squares(X - _guess(n, rng))), rules)


@_model(40)
def correlation_by_largest_change(n: int, rng: Any) -> cp.Problem:
    X = cp.Variable((n, n), PSD=True)
    return cp.Problem(cp.Minimize(cp.max(cp.abs(X - _guess(n, rng)))), [cp.diag(X) == 1])


@_model(100)
def clusters(n: int, rng: Any) -> cp.Problem:
    points = rng.standard_normal((n, 2)) + 4 * np.array([[0, 0], [1, 0], [0, 1]])[np.arange(n) % 3]
    X, squared = cp.Variable((n, n), PSD=True), ((points[:, None] - points[None]) ** 2).sum(axis=2)
    rules = [X >= 0, cp.sum(X, axis=1) == 1, cp.trace(X) == 3]
    return cp.Problem(cp.Minimize(cp.sum(cp.multiply(squared, X)) / 2), rules)


@_model(100)
def communities(n: int, rng: Any) -> cp.Problem:
    group = np.arange(n) % 3
    edges = np.triu(rng.random((n, n)) < np.where(group[:, None] == group, 0.6, 0.2), 1)
    X = cp.Variable((n, n), symmetric=True)
    return cp.Problem(cp.Maximize(cp.trace((edges + edges.T - 0.4) @ X)), [X >> 0, X >= 0, X <= 1, cp.diag(X) == 1])


@_model(60)
def max_3_cut(n: int, rng: Any) -> cp.Problem:
    X, (i, j) = cp.Variable((n, n), PSD=True), _pairs(n, rng, 0.3)
    return cp.Problem(cp.Maximize(2 / 3 * cp.sum(1 - X[i, j])), [cp.diag(X) == 1, X >= -0.5])


@_model(32)
def density_matrix(n: int, rng: Any) -> cp.Problem:
    X, state, noise = cp.Variable((n, n), hermitian=True), _state(n, rng), _complex(rng, n, n)
    seen = state + 0.003 * (noise + noise.conj().T)
    return cp.Problem(cp.Minimize(cp.norm(X - seen, "fro")), [X >> 0, cp.real(cp.trace(X)) == 1])


@_model(16)
def tomography(n: int, rng: Any) -> cp.Problem:
    X, probes = cp.Variable((n, n), hermitian=True), _complex(rng, 12 * n, n) / np.sqrt(2 * n)
    effects = (probes.conj()[:, :, None] * probes[:, None, :]).reshape(len(probes), -1)
    seen = (effects @ _state(n, rng).ravel()).real + 0.003 * rng.standard_normal(len(probes))
    misfit = cp.real(effects @ cp.vec(X, order="C")) - seen
    return cp.Problem(cp.Minimize(cp.sum_squares(misfit)), [X >> 0, cp.trace(X) == 1])


@_model(16)
def pauli_tomography(n: int, rng: Any) -> cp.Problem:
    paulis = np.array([[[1, 0], [0, 1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
    qubits = n.bit_length() - 1
    X, state = cp.Variable((2**qubits, 2**qubits), hermitian=True), _state(2**qubits, rng)
    effects = [functools.reduce(np.kron, paulis[rng.integers(4, size=qubits)]) for _ in range(4 * n)]
    misfit = [cp.real(cp.trace(effect @ (X - state))) + 0.02 * rng.standard_normal() for effect in effects]
    return cp.Problem(cp.Minimize(cp.norm(cp.hstack(misfit))), [X >> 0, cp.trace(X) == 1])


@_model(40)
def phase_retrieval(n: int, rng: Any) -> cp.Problem:
    X, probes = cp.Variable((n, n), PSD=True), rng.standard_normal((6 * n, n))
    seen = (probes @ rng.standard_normal(n)) ** 2 + 0.1 * rng.standard_normal(len(probes))
    misfit = cp.sum(cp.multiply(probes @ X, probes), axis=1) - seen
    return cp.Problem(cp.Minimize(cp.trace(X)), [cp.norm(misfit) <= 0.12 * np.sqrt(len(probes))])


def _distance_misfit(G: cp.Variable, rng: Any, dimension: int, noise: float) -> Any:
    points = rng.random((G.shape[0], dimension))
    i, j = _pairs(len(points), rng, 0.5)
    known = ((points[i] - points[j]) ** 2).sum(axis=1) + noise * rng.standard_normal(len(i))
    return cp.diag(G)[i] + cp.diag(G)[j] - 2 * G[i, j] - known


@_model(30)
def distances(n: int, rng: Any) -> cp.Problem:
    G = cp.Variable((n, n), PSD=True)
    return cp.Problem(cp.Maximize(cp.trace(G) - 10 * cp.norm(_distance_misfit(G, rng, 5, 0))), [cp.sum(G) == 0])


@_model(60)
def noisy_distances(n: int, rng: Any) -> cp.Problem:
    G = cp.Variable((n, n), PSD=True)
    misfit = _distance_misfit(G, rng, 2, 0.02)
    return cp.Problem(cp.Minimize(cp.norm(misfit) + 0.01 * cp.trace(G)), [cp.sum(G, axis=0) == 0])


@_model(60)
def exact_distances(n: int, rng: Any) -> cp.Problem:
    G = cp.Variable((n, n), PSD=True)
    return cp.Problem(cp.Minimize(cp.norm(_distance_misfit(G, rng, 2, 0))), [cp.sum(G) == 0])


@_model(40)
def robust_distances(n: int, rng: Any) -> cp.Problem:
    G = cp.Variable((n, n), PSD=True)
    return cp.Problem(cp.Minimize(cp.norm1(_distance_misfit(G, rng, 2, 0.02))), [G[0, 0] == 0.5])


@_model(50)
def unfolding(n: int, rng: Any) -> cp.Problem:
    turns, G = np.linspace(0, 3 * np.pi, n), cp.Variable((n, n), PSD=True)
    points = np.column_stack([turns * np.cos(turns), turns * np.sin(turns), 3 * rng.random(n)])
    squared = ((points[:, None] - points[None]) ** 2).sum(axis=2)
    i, j = np.repeat(np.arange(n), 4), np.argsort(squared)[:, 1:5].ravel()
    rules = [cp.sum(G) == 0, cp.diag(G)[i] + cp.diag(G)[j] - 2 * G[i, j] <= squared[i, j]]
    return cp.Problem(cp.Maximize(cp.trace(G)), rules)


@_model(20)
def intervals(n: int, rng: Any) -> cp.Problem:
    M, k = cp.Variable((n + 1, n + 1)), np.arange(1.0, n + 1)
    inside = cp.diag(M)[1:] - 2 * cp.multiply(k + 1, M[0, 1:]) + k * (k + 2) <= 0
    return cp.Problem(cp.Minimize(cp.sum(M[0, 1:])), [M == M.T, M >> 0, M[0, 0] == 1, inside])


@_model(101)
def symmetric_by_constraint(n: int, rng: Any) -> cp.Problem:
    X, ring = cp.Variable((n, n)), np.roll(np.eye(n), 1, axis=0)
    return cp.Problem(cp.Maximize(cp.sum(cp.multiply(ring, 1 - X)) / 2), [X == X.T, X >> 0, cp.diag(X) == 1])


@_model(40)
def box_quadratic(n: int, rng: Any) -> cp.Problem:
    X, x, M = cp.Variable((n, n), symmetric=True), cp.Variable(n), cp.Variable((n + 1, n + 1), PSD=True)
    rules = [M[0, 0] == 1, M[0, 1:] == x, M[1:, 1:] == X, cp.diag(X) <= x, X >= 0]
    return cp.Problem(cp.Minimize(cp.trace((_guess(n, rng) - np.eye(n)) @ X) + rng.standard_normal(n) @ x), rules)


@_model(100)
def theta(n: int, rng: Any) -> cp.Problem:
    X, (i, j) = cp.Variable((n, n), PSD=True), _pairs(n, rng, 0.1 + 2 / n)
    return cp.Problem(cp.Maximize(cp.sum(X)), [cp.trace(X) == 1, X[i, j] == 0])


@_model(100)
def bisection(n: int, rng: Any) -> cp.Problem:
    X, (i, j) = cp.Variable((n, n), PSD=True), _pairs(n, rng, 0.1 + 2 / n)
    return cp.Problem(cp.Minimize(cp.sum(1 - X[i, j]) / 2), [cp.diag(X) == 1, cp.sum(X) == 0])


@_model(50)
def sparse_component(n: int, rng: Any) -> cp.Problem:
    X = cp.Variable((n, n), PSD=True)
    return cp.Problem(cp.Maximize(cp.trace(_spiked(n, rng) @ X) - 0.2 * cp.sum(cp.abs(X))), [cp.trace(X) == 1])


@_model(50)
def sparse_component_by_budget(n: int, rng: Any) -> cp.Problem:
    X = cp.Variable((n, n), PSD=True)
    return cp.Problem(cp.Maximize(cp.trace(_spiked(n, rng) @ X)), [cp.trace(X) == 1, cp.sum(cp.abs(X)) <= 1 + n / 16])


@_model(50)
def sparse_subspace(n: int, rng: Any) -> cp.Problem:
    X = cp.Variable((n, n), symmetric=True)
    rules = [X >> 0, X << np.eye(n), cp.trace(X) == 2]
    return cp.Problem(cp.Maximize(cp.trace(_spiked(n, rng) @ X) - 0.1 * cp.sum(cp.abs(X))), rules)


@_model(100)
def covariance_within_a_ball(n: int, rng: Any) -> cp.Problem:
    X, seen = cp.Variable((n, n), PSD=True), _guess(n, rng)
    return cp.Problem(cp.Minimize(cp.trace(X)), [cp.norm(X - seen, "fro") <= 0.8 * np.linalg.norm(seen)])


@_model(60)
def noisy_completion(n: int, rng: Any) -> cp.Problem:
    X, seen = cp.Variable((n, n)), rng.random((n, n)) < 0.4
    misfit = cp.multiply(seen, X - _ratings(n, rng) - 0.1 * rng.standard_normal((n, n)))
    return cp.Problem(cp.Minimize(cp.normNuc(X) + cp.sum_squares(misfit)))


@_model(40)
def completion_within_a_ball(n: int, rng: Any) -> cp.Problem:
    X, seen = cp.Variable((n, n)), rng.random((n, n)) < 0.5
    misfit = X[seen] - _ratings(n, rng)[seen] - 0.1 * rng.standard_normal(seen.sum())
    return cp.Problem(cp.Minimize(cp.normNuc(X)), [cp.sum_squares(misfit) <= 0.01 * seen.sum()])


@_model(30)
def robust_components(n: int, rng: Any) -> cp.Problem:
    L, S = cp.Variable((n, n)), cp.Variable((n, n))
    seen = _ratings(n, rng) + 5 * (rng.random((n, n)) < 0.05)
    return cp.Problem(cp.Minimize(cp.normNuc(L) + cp.sum(cp.abs(S)) / np.sqrt(n)), [seen == L + S])


@_model(40)
def factor_analysis(n: int, rng: Any) -> cp.Problem:
    L, d, loadings = cp.Variable((n, n), PSD=True), cp.Variable(n, nonneg=True), rng.standard_normal((n, 2))
    seen = loadings @ loadings.T + np.diag(rng.random(n)) + 0.05 * _guess(n, rng)
    return cp.Problem(cp.Minimize(cp.sum_squares(L + cp.diag(d) - seen) + cp.trace(L)))


@_model(30)
def toeplitz_covariance(n: int, rng: Any) -> cp.Problem:
    X = cp.Variable((n, n), PSD=True)
    return cp.Problem(cp.Minimize(cp.sum_squares(X - 3 * _guess(n, rng) + 2.8 * np.eye(n))), [X[1:, 1:] == X[:-1, :-1]])


@_model(40)
def fastest_mixing(n: int, rng: Any) -> cp.Problem:
    i, j = _pairs(n, rng, 0.1 + 3 / n)
    weights, incidence = cp.Variable(len(i), nonneg=True), np.eye(n)[i] - np.eye(n)[j]
    laplacian = incidence.T @ cp.diag(weights) @ incidence
    return cp.Problem(cp.Minimize(cp.sigma_max(np.eye(n) - laplacian - 1 / n)), [cp.diag(laplacian) <= 1])


@_model(15)
def lyapunov(n: int, rng: Any) -> cp.Problem:
    P, A = cp.Variable((n, n), symmetric=True), rng.standard_normal((n, n)) / np.sqrt(n) - 1.5 * np.eye(n)
    return cp.Problem(cp.Minimize(cp.trace(P)), [P >> np.eye(n), A.T @ P + P @ A << -4 * np.eye(n)])


@_model(50)
def portfolio(n: int, rng: Any) -> cp.Problem:
    w, risk = cp.Variable(n), _spiked(n, rng)
    rules = [cp.sum(w) == 1, w >= 0, cp.norm(w) <= 2 / np.sqrt(n)]
    return cp.Problem(cp.Maximize(rng.random(n) @ w - cp.quad_form(w, risk)), rules)
