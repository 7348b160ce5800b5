"""Primal recovery: X = V S V', where V holds the lowest eigenvectors of Z(y)."""

import math
from dataclasses import dataclass

import numpy as np

from streamsdp._certificate.certifier import Certifier
from streamsdp._linalg.blocks import aligned_copy
from streamsdp._linalg.subspace import Eigenpairs, lowest_eigenpairs
from streamsdp._recovery.compressed import Compressed, min_feas, min_obj
from streamsdp._types import Array

#: The n x r arrays in use at once: V and its guard columns, two for the eigensolver or A_V, and the factor.
RECOVERY_BLOCKS = 6
_FIRST_RANK = 8


@dataclass(frozen=True)
class Effort:
    """How far the eigensolver and the small SDPs are taken."""

    eigen_tolerance: float
    products: int
    accuracy: float
    steps: int


#: For a y that is final.
THOROUGH = Effort(1e-8, 4000, 1e-7, 5000)
#: For a y that will soon be better.
BRISK = Effort(3e-2, 400, 3e-3, 400)


@dataclass(frozen=True)
class Recovered:
    pairs: Eigenpairs
    S: Array
    factor: Array


class Recovery:
    """Recovers from one y after another, each time starting from the last subspace."""

    def __init__(
        self, certifier: Certifier, kind: str, gamma: float, rank: int | None, max_rank: int, seed: int
    ) -> None:
        self._certifier, self._oracle = certifier, certifier.oracle
        self._kind, self._gamma, self._seed = kind, gamma, seed
        self._adaptive, self.max_rank = rank is None, max_rank
        self.rank = min(rank or min(_FIRST_RANK, 1 + math.isqrt(self._oracle.m) // 2), max_rank)
        self._start: Array | None = None
        self._infeasibility = math.inf

    def resume_at(self, rank: int) -> None:
        self.rank = min(rank, self.max_rank) if self._adaptive else self.rank

    def at_rank(self, y: Array, rank: int, effort: Effort, hint: Array | None = None) -> Recovered:
        """The paper's Algorithm 1. The columns of `hint` are guesses of the eigenvectors."""
        oracle, rng = self._oracle, np.random.default_rng([self._seed, 3])
        guard = -(-(rank + max(2, rank // 8)) // 8) * 8 - rank
        start, self._start = self._start if hint is None else hint, None
        pairs = lowest_eigenpairs(
            oracle.slack(y),
            rank,
            rng,
            # At a fixed tolerance the last subspace would pass again and again, and X would stop improving with y.
            tolerance=max(min(effort.eigen_tolerance, 0.1 * self._infeasibility), THOROUGH.eigen_tolerance),
            max_products=effort.products,
            guard=guard,
            start=start,
        )
        self._start = start = pairs.vectors
        problem = Compressed(oracle, aligned_copy(pairs.vectors[:, :rank]), y)
        norm = problem.squared_norm(rng, 6 if self._kind == "minfeas" else 25)
        S, violation = min_feas(problem, np.zeros((rank, rank)), norm, effort.accuracy, effort.steps)
        self._infeasibility = violation / (oracle.facts.rhs_norm or 1.0)
        if self._kind == "minobj":
            S = min_obj(problem, S, y, self._gamma * violation, norm, effort.accuracy, effort.steps)
        values, axes = np.linalg.eigh(S)
        keep = np.flatnonzero(values > 1e-14 * values[-1])[::-1] if values[-1] > 0 else np.array([0])
        root = axes[:, keep] * np.sqrt(np.maximum(values[keep], 0))
        return Recovered(pairs, S, oracle.session.blocks.times(problem.V, root))

    def factor(self, y: Array, effort: Effort, hint: Array | None = None) -> Array:
        """A factor for y. Where the user chose no rank, the rank grows for as long as that helps."""
        if self._adaptive and hint is not None:
            self.rank = min(max(self.rank, hint.shape[1]), self.max_rank)
        factor = self.at_rank(y, self.rank, effort, hint).factor
        if not self._adaptive:
            return factor
        linear, quadratic, _ = self._oracle.data.dual_terms(y)
        value = linear - quadratic + self._oracle.offset
        infeasibility, gap = self._errors(factor, value)
        # Too many columns leave MinFeasSDP free to pick a feasible point with a poor objective.
        step = 2 / 3 if gap > 10 * infeasibility else 1.5
        while infeasibility + gap > self._certifier.tol:
            rank = min(self.max_rank, _scaled(self.rank, step))
            if not 0 < rank != self.rank:
                break
            other = self.at_rank(y, rank, effort).factor
            errors = self._errors(other, value)
            if sum(errors) > 0.98 * (infeasibility + gap) and not (step < 1 and errors[1] > 10 * errors[0]):
                break
            self.rank, factor, (infeasibility, gap) = rank, other, errors
        return factor

    def _errors(self, factor: Array, dual_value: float) -> tuple[float, float]:
        primal = self._certifier.estimate(factor)
        return primal.infeasibility, self._certifier.strict_gap(primal.objective, dual_value)


def _scaled(rank: int, step: float) -> int:
    """The next rank up or down; from 16 on, in whole vector registers."""
    scaled = math.ceil(rank * step) if step > 1 else math.floor(rank * step)
    return scaled if scaled < 16 else 8 * round(scaled / 8)
