"""Small problems whose outcome is known by construction, in disguises that do not change it."""

from dataclasses import dataclass, replace

import numpy as np

import streamsdp

OUTCOMES = ("optimal", "infeasible", "unbounded")


@dataclass(frozen=True)
class Planted:
    outcome: str
    C: np.ndarray
    A: np.ndarray
    b: np.ndarray
    #: +1 for >=, -1 for <=.
    sense: np.ndarray
    optimum: float = 0.0
    #: The size of an ordinary objective, against which an error is judged.
    unit: float = 1.0
    disguises: tuple[str, ...] = ()

    def problem(self) -> streamsdp.Problem:
        return streamsdp.sdp(self.C, list(self.A), self.b, sense=np.array(["=", ">=", "<="])[self.sense])

    def with_rows(self, A: np.ndarray, b: np.ndarray, sense: np.ndarray) -> "Planted":
        joined = (np.concatenate(pair) for pair in ((self.A, A), (self.b, b), (self.sense, sense)))
        return replace(self, **dict(zip(("A", "b", "sense"), joined, strict=True)))


def _symmetric(rng: np.random.Generator, count: int, n: int) -> np.ndarray:
    half = rng.standard_normal((count, n, n)) * (rng.random((count, n, n)) < rng.choice([0.3, 1.0]))
    return half + half.swapaxes(1, 2)


def _spanned(rng: np.random.Generator, columns: np.ndarray) -> np.ndarray:
    return columns * rng.uniform(0.5, 2, columns.shape[1]) @ columns.T


def plant(rng: np.random.Generator, outcome: str) -> Planted:
    n = int(rng.integers(3, 13))
    m, rank = int(rng.integers(2, 2 * n)), int(rng.integers(1, min(n, 4)))
    Q, A = np.linalg.qr(rng.standard_normal((n, n)))[0], _symmetric(rng, m, n)
    A[:, 0, 0] += ~A.any(axis=(1, 2))
    X, y = _spanned(rng, Q[:, :rank]), rng.standard_normal(m)
    sense = np.where(rng.random(m) < 0.25, np.sign(y), 0).astype(int)
    if outcome == "optimal":  # X and Z are complementary, and some rows have b = 0.
        zero = rng.random(m) < 0.2
        A[zero] -= np.multiply.outer(np.tensordot(A[zero], X), X) / np.vdot(X, X)
        b = np.tensordot(A, X) * ~zero
        return Planted(outcome, _spanned(rng, Q[:, rank:]) + np.tensordot(y, A, 1), A, b, sense, float(b @ y))
    if outcome == "infeasible":  # A'y is negative definite, and b'y > 0.
        y[0], b = np.copysign(1 + abs(y[0]), y[0]), rng.standard_normal(m)
        A[0] = -(_spanned(rng, Q) + np.tensordot(y[1:], A[1:], 1)) / y[0]
        b[0] = (rng.uniform(0.1, 2) - y[1:] @ b[1:]) / y[0]
        return Planted(outcome, _symmetric(rng, 1, n)[0], A, b, sense)
    # A(D) = 0 and <C, D> < 0, for a D on the boundary of the cone or inside it.
    D, C = _spanned(rng, Q[:, rng.choice([0, n - 1, n // 2]) :]), _symmetric(rng, 1, n)[0]
    A -= np.multiply.outer(np.tensordot(A, D), D) / np.vdot(D, D)
    C -= (np.vdot(C, D) + rng.uniform(0.1, 2)) * D / np.vdot(D, D)
    return Planted(outcome, C, A, np.tensordot(A, X + 0.1 * np.eye(n)), sense)


def _factors(rng: np.random.Generator, count: int) -> np.ndarray:
    """Up to 1e6 either way."""
    return 10.0 ** (rng.uniform(0, 6) * rng.uniform(-1, 1, count))


def _padded(planted: Planted, extra: int) -> Planted:
    widths = ((0, extra), (0, extra))
    return replace(planted, C=np.pad(planted.C, widths), A=np.pad(planted.A, ((0, 0), *widths)))


def loose_bounds(rng: np.random.Generator, planted: Planted) -> Planted:
    """Limits far from any solution. They would cut a ray short, so there they limit a new index."""
    planted = _padded(planted, 1)
    n, count = len(planted.C), int(rng.integers(1, 4))
    covered = (rng.random((count, n)) < rng.choice([0.3, 1.0])) & (planted.outcome != "unbounded")
    covered[:, -1] = True
    return planted.with_rows(covered[:, None] * np.eye(n), 10.0 ** rng.uniform(4, 9, count), -np.ones(count, int))


def inert_block(rng: np.random.Generator, planted: Planted) -> Planted:
    """A block that costs nothing, and is either free or has a fixed trace, perhaps a huge one."""
    extra = int(rng.integers(1, 4))
    planted = _padded(planted, extra)
    trace = np.diag(1.0 * (np.arange(len(planted.C)) >= len(planted.C) - extra))
    fixed = planted.with_rows(trace[None], 10.0 ** rng.uniform(0, 8, 1), np.zeros(1, int))
    return fixed if rng.random() < 0.7 else planted


def repeated_rows(rng: np.random.Generator, planted: Planted) -> Planted:
    again = rng.integers(len(planted.b), size=rng.integers(1, 4))
    return planted.with_rows(planted.A[again], planted.b[again], planted.sense[again])


def scaled_rows(rng: np.random.Generator, planted: Planted) -> Planted:
    factors = _factors(rng, len(planted.b))
    return replace(planted, A=planted.A * factors[:, None, None], b=planted.b * factors)


def scaled_columns(rng: np.random.Generator, planted: Planted) -> Planted:
    roots = np.sqrt(_factors(rng, len(planted.C)))
    return replace(planted, C=planted.C * np.outer(roots, roots), A=planted.A * np.outer(roots, roots))


def scaled_cost(rng: np.random.Generator, planted: Planted) -> Planted:
    factor = 10.0 ** rng.uniform(-6, 6)
    return replace(planted, C=planted.C * factor, optimum=planted.optimum * factor, unit=factor)


def disguised(seed: int) -> Planted:
    """The outcomes take turns, and each disguise is applied to half of the problems."""
    rng = np.random.default_rng(seed)
    planted = plant(rng, OUTCOMES[seed % 3])
    for disguise in (loose_bounds, inert_block, repeated_rows, scaled_rows, scaled_columns, scaled_cost):
        if rng.random() < 0.5:
            planted = replace(disguise(rng, planted), disguises=(*planted.disguises, disguise.__name__))
    return planted


def judge(planted: Planted, result: streamsdp.Result) -> str:
    """ "right", "undecided" or "FALSE". An optimum must be met to 100 tolerances, and a bound must be one."""
    size = planted.unit + abs(planted.optimum)
    if planted.outcome == "optimal" and result.bound is not None:
        overshoot = (result.bound - planted.optimum) / size
        if overshoot > (100 * result.tol if result.conditional else 1e-7):
            return "FALSE"
    if result.status not in OUTCOMES:
        return "undecided"
    close = result.status != "optimal" or abs(result.objective - planted.optimum) <= 100 * result.tol * size
    return "right" if result.status == planted.outcome and close else "FALSE"
