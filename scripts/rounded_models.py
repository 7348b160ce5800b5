"""Small random CVXPY models whose data are symmetric, Hermitian or redundant only to rounding, and their judge."""

import warnings
from typing import Any

import cvxpy as cp
import numpy as np

import streamsdp

#: Values agree within this share of their size, or of the objective's unit. It is a hundred times the tolerance.
_AGREE = 1e-3
_DECIDED = ("optimal", "infeasible", "unbounded")
#: Counts, unlike times, give the same verdicts on every machine.
_ITERATIONS = 20_000
_PEERS = ({"solver": cp.CLARABEL}, {"solver": cp.SCS, "eps": 1e-7, "max_iters": _ITERATIONS})


class Writer:
    """Writes a model around a planted matrix, which meets each of the rules. The seed decides everything."""

    def __init__(self, seed: int) -> None:
        self.rng = rng = np.random.default_rng(seed)
        self.kind = str(rng.choice(["hermitian", "hermitian", "complex", "complex", "PSD", "symmetric", "plain"]))
        self.is_complex, self.parametric = self.kind in ("hermitian", "complex"), rng.random() < 0.25
        self.dims = [2, int(rng.integers(2, 4))]
        self.n = n = self.dims[0] * self.dims[1]
        self.scaled = rng.random() < 0.4
        self.size = self.scale(2)
        self.X = cp.Variable((n, n), **{} if self.kind == "plain" else {self.kind: True})
        self.planted = self.size * self.conjugated(rng.dirichlet(np.full(n, 3.0)))
        self.notes = [self.kind, *["parameters"] * self.parametric, *["scaled"] * self.scaled]

    def scale(self, digits: float) -> float:
        return float(10 ** self.rng.uniform(-digits, digits)) if self.scaled else 1.0

    def normal(self, *shape: int) -> Any:
        values = self.rng.standard_normal(shape)
        return values + 1j * self.rng.standard_normal(shape) if self.is_complex else values

    def unitary(self, n: int = 0) -> Any:
        return np.linalg.qr(self.normal(n or self.n, n or self.n))[0]

    def conjugated(self, eigenvalues: Any) -> Any:
        U = self.unitary(len(eigenvalues))
        return U @ np.diag(eigenvalues) @ U.conj().T

    def blurred(self, matrix: Any) -> Any:
        """The same matrix after a trip through another basis, so that its zeros are noise."""
        U = self.unitary(len(matrix))
        return U.conj().T @ (U @ matrix @ U.conj().T) @ U

    def observable(self) -> Any:
        h, G = self.normal(self.n), self.normal(self.n, 2)
        choices = (
            np.outer(h, h.conj()),
            G @ G.conj().T,
            self.conjugated(self.rng.standard_normal(self.n)),
            self.blurred(np.diag(self.rng.standard_normal(self.n))),
            self.blurred(np.diag(np.arange(self.n) < 2)),
        )
        return choices[self.rng.integers(len(choices))]

    def given(self, value: Any) -> Any:
        """The value as a constant, or at times as a parameter."""
        if not self.parametric or self.rng.random() < 0.3:
            return value
        return cp.Parameter(np.shape(value), complex=np.iscomplexobj(value), value=value)

    def real(self, expression: Any) -> Any:
        return cp.real(expression) if expression.is_complex() else expression

    def equal(self, function: Any) -> list[Any]:
        """The function has the value that it has at the planted matrix."""
        scale, value = self.scale(3), function(cp.Constant(self.planted)).value
        return [scale * function(self.X) == self.given(scale * value)]

    def expectations(self) -> list[Any]:
        effects = [self.given(self.observable()) for _ in range(2)]
        return [rule for H in effects for rule in self.equal(lambda X, H=H: cp.trace(H @ X))]

    def dependent_expectations(self) -> list[Any]:
        F, G = self.observable(), self.observable()
        return [rule for H in (F, G, 0.3 * F - 1.7 * G) for rule in self.equal(lambda X, H=H: cp.trace(H @ X))]

    def lower_bounds(self) -> list[Any]:
        effects = [self.scale(3) * self.observable() for _ in range(3)]
        least = [np.trace(H @ self.planted).real - 0.1 * self.size * abs(H).max() for H in effects]
        return [self.real(cp.trace(self.given(H) @ self.X)) >= bound for H, bound in zip(effects, least, strict=True)]

    def marginals(self) -> list[Any]:
        axes = range(self.rng.integers(1, 3))
        return [rule for k in axes for rule in self.equal(lambda X, k=k: cp.partial_trace(X, self.dims, k))]

    def compression(self) -> list[Any]:
        V = self.unitary()[: self.rng.integers(1, self.n + 1)]
        return self.equal(lambda X: V @ X @ V.conj().T)

    def projection(self) -> list[Any]:
        P = self.conjugated(np.arange(self.n) < 2)
        return self.equal(lambda X: P @ X @ P)

    def measurement(self) -> list[Any]:
        U = self.unitary()
        return self.equal(lambda X: cp.diag(U @ X @ U.conj().T))

    def vectorised(self) -> list[Any]:
        rows = self.given(np.array([self.scale(3) * self.observable().ravel() for _ in range(3)]))
        return self.equal(lambda X: rows @ cp.vec(X, order="F"))

    def commutes(self) -> list[Any]:
        vectors = np.linalg.eigh(self.planted)[1]
        H = self.given(vectors @ np.diag(np.arange(self.n) // 2) @ vectors.conj().T)
        return [H @ self.X == self.X @ H]

    def dominated(self) -> list[Any]:
        U = self.unitary()
        return [U @ self.X @ U.conj().T << self.given(U @ (2 * self.planted) @ U.conj().T)]

    def near(self) -> list[Any]:
        return [cp.norm(self.X - self.given(self.blurred(self.planted)), "fro") <= 0.2 * self.size]

    def copy(self) -> list[Any]:
        U, Y = self.unitary(), cp.Variable((self.n, self.n), **{"hermitian" if self.is_complex else "symmetric": True})
        return [Y == U @ self.X @ U.conj().T, self.real(Y[0, 0]) <= (U @ self.planted @ U.conj().T)[0, 0].real]

    def mixture(self) -> list[Any]:
        p, U = cp.Variable(self.n, nonneg=True), self.unitary()
        weights = self.size * np.maximum(self.rng.standard_normal(self.n), 0)
        return [cp.diag(p) == self.given(self.blurred(np.diag(weights))), (U @ U.conj().T) @ p == p]

    def idle(self, shift: float = 0.0) -> list[Any]:
        """A rule that every X meets; or, with a shift, none."""
        X, U, scale, H = self.X, self.unitary(), self.scale(3), self.observable()
        one, P = self.given(U @ U.conj().T), self.conjugated(np.arange(self.n) < 2)
        zeros = (
            lambda: cp.trace(U @ X @ U.conj().T) - cp.trace(X),
            lambda: one @ X - X,
            lambda: U.conj().T @ (U @ X @ U.conj().T) @ U - X,
            lambda: P @ (P @ X) - P @ X,
            lambda: (np.eye(self.n) - P) @ (P @ X),
            lambda: cp.trace(H @ X) - cp.trace(self.given(self.blurred(H)) @ X),
            lambda: cp.trace(H @ X) - cp.trace(H.conj().T @ X),
        )
        zero, shift = scale * zeros[self.rng.integers(len(zeros))](), scale * self.size * shift
        return [zero == shift if self.rng.random() < 0.7 else self.real(zero) >= shift]

    def contradiction(self) -> list[Any]:
        X, U, H = self.X, self.unitary(), self.conjugated(self.rng.uniform(0.5, 1, self.n))
        indefinite = self.size * self.conjugated(np.linspace(-0.3, 1, self.n))
        rules = (
            lambda: self.idle(0.5),
            lambda: [self.real(cp.trace(self.given(H) @ X)) <= -0.1 * self.size],
            lambda: [self.given(indefinite) == U @ X @ U.conj().T],
            lambda: [cp.trace(H @ X) == self.size, cp.trace(self.blurred(H) @ X) == 2 * self.size],
        )
        return rules[self.rng.integers(len(rules))]()

    def objective(self, bounded: bool) -> Any:
        X, U = self.X, self.unitary()
        if not bounded:
            return self.real(cp.trace(self.given(self.conjugated(np.linspace(-1, 0.5, self.n))) @ X))
        choices = (
            lambda: self.real(cp.trace(self.given(self.observable()) @ X)),
            lambda: self.real(cp.trace(self.given(self.observable()) @ X)),
            lambda: self.real(cp.trace(self.observable() @ (U @ X @ U.conj().T))),
            lambda: cp.norm(X - self.size * self.observable(), "fro"),
            lambda: cp.sum_squares(U @ X @ U.conj().T - self.size * self.observable()) / self.size,
            lambda: self.real(cp.trace(U @ X @ U.conj().T) - cp.trace(X)),
        )
        return choices[self.rng.integers(len(choices))]()


_RULES = ["expectations", "dependent_expectations", "lower_bounds", "marginals", "compression", "projection"]
_RULES += ["measurement", "vectorised", "commutes", "dominated", "near", "copy", "mixture", "idle", "idle", "idle"]


def rounded_model(seed: int) -> tuple[cp.Problem, float, list[str]]:
    """The model, the unit of its objective, and the names of its parts."""
    writer = Writer(seed)
    rng, X, weight = writer.rng, writer.X, writer.scale(3)
    aim = str(rng.choice(["feasible", "infeasible", "unbounded"], p=[0.7, 0.15, 0.15]))
    names = rng.choice(["lower_bounds", "idle", "mixture"] if aim == "unbounded" else _RULES, rng.integers(1, 4))
    names = [*names.tolist(), *["contradiction"] * (aim == "infeasible")]
    rules = [X >> 0, *(rule for name in names for rule in getattr(writer, name)())]
    if aim != "unbounded":
        rules += writer.equal(cp.trace) if rng.random() < 0.5 else [writer.real(cp.trace(X)) <= 2 * writer.size]
    objective = weight * writer.objective(aim != "unbounded")
    problem = cp.Problem(cp.Minimize(objective) if rng.random() < 0.5 else cp.Maximize(-objective), rules)
    return problem, weight * writer.size, [aim, *writer.notes, *names]


def _solved(problem: cp.Problem, **options: Any) -> tuple[str, float]:
    try:
        with warnings.catch_warnings(action="ignore"):
            problem.solve(**options)
    except cp.SolverError:
        return "error", np.nan
    return problem.status, float(problem.value)


def judged(seed: int, **options: Any) -> tuple[str, str]:
    """The verdict on streamsdp, and the details.

    It is `right` or `FALSE` by the common answer of Clarabel and SCS, `alone` if they have none, and `undecided` if
    streamsdp ends with none. An inaccurate answer can be false, but not right. It is also false to contradict what
    was planted about feasibility.
    """
    problem, unit, notes = rounded_model(seed)

    def agree(one: tuple[str, float], other: tuple[str, float]) -> bool:
        status, second = (answer[0].removesuffix("_inaccurate") for answer in (one, other))
        close = np.isclose(one[1], other[1], rtol=_AGREE, atol=_AGREE * unit)
        return status == second and status in _DECIDED and bool(close)

    ours = _solved(problem, solver=streamsdp.CvxpySolver(threads=1, max_iterations=_ITERATIONS, **options))
    clarabel, scs = (_solved(problem, **peer) for peer in _PEERS)
    common = agree(clarabel, scs)
    against_peers = common and not (agree(ours, clarabel) or agree(ours, scs))
    against_plan = ours[0].startswith("infeasible") != (notes[0] == "infeasible")
    if agree(ours, ours) and (against_peers or against_plan):
        verdict = "FALSE"
    else:
        verdict = "undecided" if ours[0] not in _DECIDED else "right" if common else "alone"
    return verdict, f"seed {seed}, {' '.join(notes)}: streamsdp {ours}, Clarabel {clarabel}, SCS {scs}"
