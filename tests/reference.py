"""Problems held as dense NumPy arrays: the reference that the streamed code is compared with."""

import json
import os
import subprocess
import sys
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sparse

from streamsdp import solve
from streamsdp._problem import StoredProblem
from streamsdp._store.problem_writer import COST, ProblemWriter

ROOT = Path(__file__).parent.parent
COMMAND = [sys.executable, "-m", "streamsdp"]


def public_data(name):
    path = Path(os.environ.get("STREAMSDP_INSTANCES", ROOT / "absent"), name)
    if not path.exists():
        pytest.skip(f"the public instance {name} is not in the folder that STREAMSDP_INSTANCES names")
    return path


def run(*arguments, **options):
    """Run the command line in a process of its own."""
    return subprocess.run([*COMMAND, *map(str, arguments)], capture_output=True, text=True, timeout=300, **options)


def run_json(*arguments, code=0, **options):
    done = run(*arguments, "--json", **options)
    assert done.returncode == code, done.stderr
    return json.loads(done.stdout)


@dataclass
class Dense:
    """The sparse parts `C` and `A` (m, n, n), and low-rank `terms` (owner, weight, vector) on top of them."""

    C: np.ndarray
    A: np.ndarray
    b: np.ndarray
    sense: np.ndarray | int = 0
    softness: np.ndarray | float = 0.0
    terms: list = field(default_factory=list)

    def whole(self):
        C, A = self.C.copy(), self.A.copy()
        for owner, weight, vector in self.terms:
            (C if owner == COST else A[owner])[...] += weight * np.outer(vector, vector)
        return C, A

    def slack(self, y):
        C, A = self.whole()
        return C - np.tensordot(y, A, 1)

    def stored(self, path=None, **options):
        n = len(self.C)
        with ProblemWriter(n, path, **options) as writer:
            writer.add_cost_diagonal(np.diag(self.C))
            rows, columns = np.nonzero(self.C - np.diag(np.diag(self.C)))
            writer.add_cost(rows, columns, self.C[rows, columns])
            owners, rows, columns = np.nonzero(np.triu(self.A))
            writer.add_entries(owners, rows, columns, self.A[owners, rows, columns] * np.where(rows == columns, 1, 2))
            writer.add_rhs(self.b, self.sense, self.softness)
            for owner, weight, vector in self.terms:
                writer.add_lowrank(np.array([owner]), np.array([weight]), vector[None])
            return StoredProblem(writer.commit())

    def clarabel(self):
        """The optimum, X and y, by an interior-point solver that we did not write."""
        import cvxpy as cp

        C, A = self.whole()
        X = cp.Variable(C.shape, PSD=True)
        residual = A.reshape(len(A), -1) @ cp.vec(X, order="C") - self.b
        sense, softness = np.broadcast_arrays(self.sense, self.softness, self.b)[:2]
        objective, constraints = cp.trace(C @ X), []
        for k in range(len(A)):
            excess = residual[k] if sense[k] == 0 else cp.pos(-sense[k] * residual[k])
            if softness[k]:
                objective += cp.square(excess) / (2 * softness[k])
            else:
                constraints.append(residual[k] == 0 if sense[k] == 0 else sense[k] * residual[k] >= 0)
        problem = cp.Problem(cp.Minimize(objective), constraints)
        # At its default of 1e-8, Clarabel ends as "almost solved" on some CPUs.
        problem.solve(solver=cp.CLARABEL, tol_gap_abs=5e-8, tol_gap_rel=5e-8, tol_feas=5e-8)
        assert problem.status == "optimal"
        return problem.value, X.value


def symmetric(rng, n, density=1.0):
    upper = np.triu(rng.standard_normal((n, n)) * (rng.random((n, n)) < density))
    return upper + np.triu(upper, 1).T


def regular(seed, n=12, m=20, rank=2):
    """A generic SDP built around a strictly complementary pair. Returns it with X* and y*."""
    rng = np.random.default_rng(seed)
    basis = np.linalg.qr(rng.standard_normal((n, n)))[0]
    X = (basis[:, :rank] * rng.uniform(1, 2, rank)) @ basis[:, :rank].T
    Z = (basis[:, rank:] * rng.uniform(1, 2, n - rank)) @ basis[:, rank:].T
    A, y = np.array([symmetric(rng, n) for _ in range(m)]), rng.standard_normal(m) / np.sqrt(m)
    C = Z + np.tensordot(y, A, 1)
    return Dense((C + C.T) / 2, A, np.tensordot(A, X), 0, 0.0), X, y


def conditionally_solved():
    """A problem and its result, whose Z(y) has not come out positive semidefinite by chance."""
    pairs = (
        (problem, solve(problem, method="lagrangian")) for problem in (regular(seed)[0].stored() for seed in range(9))
    )
    return next(pair for pair in pairs if pair[1].conditional)


def mixed(seed, n=9, m=14, density=0.3):
    """A bounded, feasible problem with every kind of row and term, an empty row and a dense one."""
    rng = np.random.default_rng(seed)
    A = np.array([symmetric(rng, n, density) for _ in range(m)])
    A[0], A[1], A[2] = np.eye(n), 0, symmetric(rng, n)
    terms = [(owner, rng.standard_normal(), rng.standard_normal(n)) for owner in (COST, 2, 4, 4)]
    sense, softness = rng.integers(-1, 2, m), rng.choice([0, 0, 0.5], m)
    sense[0] = softness[0] = 0
    dense = Dense(symmetric(rng, n, density), A, np.zeros(m), sense, softness, terms)
    point = rng.standard_normal((n, n))
    dense.b = np.tensordot(dense.whole()[1], point @ point.T / n) - 0.1 * sense + softness * rng.standard_normal(m)
    return dense


def blocked(seed, m=12):
    """A solvable problem with shuffled blocks of several sizes, numbers, slacks with costs, and a repeated row."""
    rng = np.random.default_rng(seed)
    labels = rng.permutation(np.repeat(np.arange(11), [10, 3, 3, 2, 1, 1, 1, 1, 1, 1, 1]))
    n, inside, slacks = len(labels), labels[:, None] == labels, np.flatnonzero(labels >= 7)
    A = np.array([symmetric(rng, n, 0.6) * inside for _ in range(m)])
    A[0], A[:, slacks, slacks] = np.diag(labels < 7), 0
    A[[1, 2, 3, 3], slacks, slacks], A[-1] = [1, -2, 1, -1], -3 * A[-2]
    C, point = symmetric(rng, n) * inside, rng.standard_normal((n, n))
    C[slacks, slacks] = [0, 0.5, 1, 2]
    terms = [(owner, 0.3, rng.standard_normal(n) * (labels == label)) for owner, label in [(COST, 0), (4, 1)]]
    dense = Dense(C, A, np.zeros(m), np.eye(m, dtype=int)[5], 0.0, terms)
    dense.b = np.tensordot(dense.whole()[1], point @ point.T / n)
    return dense


def random_graph(seed, n, degree, signed=False):
    rng = np.random.default_rng(seed)
    rows, columns = rng.integers(0, n, (2, n * degree // 2))
    upper = sparse.triu(sparse.coo_array((np.ones(len(rows)), (rows, columns)), (n, n)), 1).tocsr()
    upper.data[:] = rng.choice([-1.0, 1.0], upper.nnz) if signed else 1.0
    return (upper + upper.T).tocsr()


def cycle(n):
    upper = sparse.coo_array((np.ones(n), (np.arange(n), (np.arange(n) + 1) % n)), (n, n))
    return (upper + upper.T).tocsr()


def maxcut_slack(adjacency, y):
    dense = adjacency.toarray()
    return (dense - np.diag(dense.sum(axis=1))) / 4 - np.diag(y)
