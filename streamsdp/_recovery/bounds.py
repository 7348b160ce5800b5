"""Computable bounds on how far a recovered X lies from a solution X*. docs/recovery.md derives them."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from streamsdp._linalg.blocks import aligned_copy
from streamsdp._linalg.lanczos import least_eigenvalue
from streamsdp._linalg.operator import DENSE_ORDER, Operator
from streamsdp._operators.oracle import Oracle
from streamsdp._recovery.compressed import Compressed
from streamsdp._recovery.recover import Recovered
from streamsdp._types import Array

_MAX_STEPS = 20_000


@dataclass(frozen=True)
class ErrorBounds:
    """Bounds on the error of a recovered X, from `recover(..., bounds=True)`.

    Below, `X*` is a solution, V holds the eigenvectors of Z(y) that the recovery used, and `A_V(S) = A(V S V')`.
    A figure is None where its hypotheses fail. The manual's page on recovery derives them all.

    Attributes:
        distance: An upper bound on the Frobenius distance from the recovered X to `X*`.
        failure: Why some figures are None, or None if there are all of them.
        suboptimality: An upper bound on the suboptimality of y, including the cost of the shift that makes Z(y)
            positive semidefinite.
        threshold: A lower bound on the eigenvalues of that shifted Z(y) outside the span of V.
        sigma_min: A lower bound on the least singular value of `A_V`.
        sigma_max: An upper bound on the largest singular value of A.
        solution_norm: An upper bound on the operator norm of `X*`.
        delta_0: A violation `|A(X) - b|` that some X in the span of V is sure to meet.
        epsilon_0: By how much, at most, the best objective within that violation is worse than the optimum.
    """

    threshold: float | None = None
    sigma_min: float | None = None
    sigma_max: float | None = None
    suboptimality: float | None = None
    solution_norm: float | None = None
    distance: float | None = None
    delta_0: float | None = None
    epsilon_0: float | None = None
    failure: str | None = None


def _lower(Z: Operator, rng: np.random.Generator, resolution: float) -> float:
    """A lower bound on the least eigenvalue, within 5 % of it or within `resolution`."""
    return least_eigenvalue(Z, math.inf, rng, _MAX_STEPS, resolution=resolution).lower


def _operator(oracle: Oracle, n: int, product: Callable[[Array], Array]) -> Operator:
    def apply(U: Array, out: Array, scale: float, shift: float, keep: float) -> float:
        out[...] = scale * product(U) + shift * U + (keep * out if keep else 0)
        return float(np.vdot(U, out))

    return Operator(n, apply, oracle.session.blocks, n)


def _outside(oracle: Oracle, Z: Operator, V: Array, filler: float) -> Operator:
    """Z on the complement of V; on V itself, `filler` times the identity."""

    def product(U: Array) -> Array:
        inside = V @ (V.T @ U)
        image = Z @ aligned_copy(U - inside)
        return np.asarray(image - V @ (V.T @ image) + filler * inside)

    return _operator(oracle, Z.n, product)


def _least_singular_value(problem: Compressed, rng: np.random.Generator) -> float:
    rows, columns = np.triu_indices(problem.rank)
    if len(rows) > problem.oracle.m:
        return 0.0
    weights = np.where(rows == columns, 1, math.sqrt(2))

    def normal(vector: Array) -> Array:
        S = np.zeros((problem.rank, problem.rank))
        S[rows, columns] = S[columns, rows] = vector / weights
        return np.asarray(problem.adjoint(problem.apply(S))[rows, columns] * weights)

    gram = _operator(problem.oracle, len(rows), lambda U: np.column_stack([normal(column) for column in U.T]))
    return math.sqrt(max(0.0, _lower(gram, rng, 1e-6 * problem.squared_norm(rng, 3))))


def _map_norm(oracle: Oracle, known: float | None, rng: np.random.Generator) -> float | None:
    """The norm of A: from the eigenvalues of A A' where n x n matrices are small, else what the data prove."""
    if oracle.n > DENSE_ORDER or oracle.session.group.size > 1 or oracle.m == 0:
        return known
    identity = np.eye(oracle.n)

    def negated(U: Array) -> Array:
        return -np.column_stack([oracle.measure(oracle.adjoint(y.copy(), identity), identity) for y in U.T])

    edge = least_eigenvalue(_operator(oracle, oracle.m, negated), math.inf, rng, _MAX_STEPS, resolution=0.0)
    return min(math.sqrt(-edge.lower), known or math.inf)


def _feasible_factor(oracle: Oracle, factor: Array) -> Array | None:
    """An exactly feasible point near `factor`, where the rows do nothing but fix the diagonal."""
    fixed, squares = oracle.structure.fixed_diagonal, np.einsum("ij,ij->i", factor, factor)
    if not (fixed and fixed.total == oracle.m and squares[fixed.alone].all()):
        return None
    return np.asarray(factor * np.sqrt(fixed.values / np.where(fixed.alone, squares, 1))[:, None])


def error_bounds(
    oracle: Oracle,
    y: Array,
    recovered: Recovered,
    upper: float | None,
    trace_bound: float | None,
    map_norm: float | None,
    seed: int,
) -> ErrorBounds:
    """The bounds for a recovery from y. `upper` is at least the optimum of the minimisation form, if known."""
    facts, rng = oracle.facts, np.random.default_rng([seed, 4])
    if facts.has_inequalities or facts.has_penalties:
        return ErrorBounds(failure="the bounds cover equality constraints only")
    rank, (values, vectors, residuals) = len(recovered.S), recovered.pairs
    V, Z = aligned_copy(vectors[:, :rank]), oracle.slack(y)
    problem = Compressed(oracle, V, rank, y)
    spread = float(values[-1] - values[0]) or facts.cost_norm
    shift = max(0.0, -least_eigenvalue(Z, 0.0, rng, _MAX_STEPS, resolution=1e-4 * spread).lower)
    threshold = _lower(_outside(oracle, Z, V, abs(values[-1]) + spread), rng, 1e-4 * spread) + shift
    sigma_min, sigma_max = _least_singular_value(problem, rng), _map_norm(oracle, map_norm or facts.map_norm, rng)
    bounds = ErrorBounds(threshold if threshold > 0 else None, sigma_min or None, sigma_max)
    if threshold <= 0:
        return replace(bounds, failure="the threshold T is not positive: raise the rank, or improve y")

    if upper is None and (feasible := _feasible_factor(oracle, recovered.factor)) is not None:
        upper = oracle.evaluate(feasible).cost + oracle.offset
    if upper is None:
        return replace(bounds, failure="no feasible objective is known to bound the dual suboptimality: give one")
    upper -= oracle.offset
    traces = (facts.trace_bound, trace_bound, facts.cost_floor and max(upper, 0) / facts.cost_floor)
    trace = min((value for value in traces if value is not None), default=None)
    coupling = float(np.linalg.norm(residuals[:rank]))
    if trace is None and (shift or coupling):
        return replace(bounds, failure="y is infeasible or V is inexact, and no bound on tr X* is known: give one")
    epsilon = upper - oracle.data.dual_terms(y)[0] + shift * (trace or 0)
    if epsilon < 0:
        return replace(bounds, failure="the given objective is better than the bound of y, so it is not feasible")
    # The part of tr X* outside V: threshold leak - 2 coupling sqrt(leak trace) <= epsilon.
    reach = coupling * math.sqrt(trace or 0)
    leak = ((reach + math.sqrt(reach**2 + threshold * epsilon)) / threshold) ** 2
    misfit = problem.misfit(problem.apply(recovered.S))
    return _from_leak(oracle, replace(bounds, suboptimality=epsilon), leak, trace, recovered.S, misfit, rng)


def _from_leak(
    oracle: Oracle,
    bounds: ErrorBounds,
    leak: float,
    trace: float | None,
    S: Array,
    misfit: float,
    rng: np.random.Generator,
) -> ErrorBounds:
    sigma_min, sigma_max, norm = bounds.sigma_min, bounds.sigma_max, math.inf if trace is None else trace
    if sigma_max is None:
        return replace(bounds, failure="no bound on the norm of A is known for this problem")
    if sigma_min:
        # x = |X*| satisfies x <= rest + phi sqrt(2 x).
        kappa = sigma_max / sigma_min
        phi = (1 + kappa) * math.sqrt(leak)
        rest = float(np.linalg.norm(S, 2)) + misfit / sigma_min + phi**2 / (1 + kappa)
        norm = min(norm, (phi + math.sqrt(phi**2 + 2 * rest)) ** 2 / 2)
    singular = "A_V is singular: the rank is too high for m, or the problem is degenerate"
    if norm == math.inf:
        return replace(bounds, failure=singular)
    frobenius, nuclear = leak + math.sqrt(2 * leak * norm), leak + 2 * math.sqrt(len(S) * leak * norm)
    ends = (_operator(oracle, oracle.n, oracle.cost), _operator(oracle, oracle.n, lambda U: -oracle.cost(U)))
    cost_norm = max(-_lower(end, rng, 1e-3 * oracle.facts.cost_norm) for end in ends)
    cost_frobenius = oracle.facts.cost_norm if oracle.facts.exact_cost_norm else math.sqrt(oracle.n) * cost_norm
    return replace(
        bounds,
        solution_norm=norm,
        distance=frobenius + (sigma_max * frobenius + misfit) / sigma_min if sigma_min else None,
        delta_0=sigma_max * frobenius,
        epsilon_0=min(cost_frobenius * frobenius, cost_norm * nuclear),
        failure=None if sigma_min else singular,
    )
