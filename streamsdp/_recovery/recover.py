"""Primal recovery: X = V S V', where V holds the lowest eigenvectors of Z(y)."""

import math
from dataclasses import dataclass

import numpy as np

from streamsdp._certificate.certifier import Certifier
from streamsdp._linalg.subspace import Eigenpairs, lowest_eigenpairs
from streamsdp._recovery.compressed import Compressed, min_feas, min_obj
from streamsdp._runtime.session import Session
from streamsdp._types import Array

#: The n x r arrays in use at once: V with its guard columns, and one for the eigensolver, for A_V or for the factor.
#: A solve also keeps the factor of its best point, and that of another rank.
RECOVERY_BLOCKS, KEPT_BLOCKS = 2, 2
#: Under a time limit, the eigensolver and the small SDPs leave these shares of the time to what follows them.
_AFTER_SUBSPACE, _AFTER_SMALL = 0.55, 0.3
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


class Pace:
    """Cuts the stages of a recovery short, so that X and its bound are there by the time limit."""

    def __init__(self, session: Session) -> None:
        self._session, self._time = session, session.clock.remaining

    def hurry(self, share: float) -> bool:
        """Whether only this share of the time is left, or a signal has come."""
        session, left = self._session, self._session.clock.remaining
        late = left is not None and self._time is not None and left <= share * self._time
        return bool(session.group.agree(None, max(late, session.reason_to_stop())))

    def note(self, pairs: Eigenpairs, S: Array | None, infeasibility: float | None) -> None:
        """After each round of the eigensolver, and then after each step of a small SDP."""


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
        self._infeasibility, self._rng = math.inf, np.random.default_rng([seed, 3])

    def resume_at(self, rank: int) -> None:
        self.rank = min(rank, self.max_rank) if self._adaptive else self.rank

    def begin_with(self, guess: Array | None) -> None:
        """Its columns are guesses of the eigenvectors."""
        self._start = self._start if guess is None else guess

    def _take_start(self) -> Array | None:
        start, self._start = self._start, None
        return start

    def subspace(self, y: Array, rank: int, effort: Effort, pace: Pace) -> Eigenpairs:
        pairs = lowest_eigenpairs(
            self._oracle.slack(y),
            rank,
            self._rng,
            # At a fixed tolerance the last subspace would pass again and again, and X would stop improving with y.
            tolerance=max(min(effort.eigen_tolerance, 0.1 * self._infeasibility), THOROUGH.eigen_tolerance),
            max_products=effort.products,
            guard=guarded(rank) - rank,
            start=self._take_start,
            hurry=lambda: pace.hurry(_AFTER_SUBSPACE),
            note=lambda pairs: pace.note(pairs, None, None),
        )
        self._start = pairs.vectors
        return pairs

    def within(self, pairs: Eigenpairs, y: Array, S: Array, effort: Effort, pace: Pace) -> Recovered:
        """The small SDPs, from this S on."""
        oracle, problem = self._oracle, Compressed(self._oracle, pairs.vectors, len(S), y)

        def watch(S: Array, violation: float) -> bool:
            pace.note(pairs, S, violation / (1 + oracle.facts.rhs_norm))
            return pace.hurry(_AFTER_SMALL)

        steps = 2 if pace.hurry(_AFTER_SMALL) else 6 if self._kind == "minfeas" else 25
        norm = problem.squared_norm(self._rng, steps)
        S, violation = min_feas(problem, S, norm, effort.accuracy, effort.steps, watch)
        self._infeasibility = violation / (oracle.facts.rhs_norm or 1.0)
        if self._kind == "minobj" and not pace.hurry(_AFTER_SMALL):
            S = min_obj(problem, S, y, self._gamma * violation, norm, effort.accuracy, effort.steps, watch)
        del problem
        values, axes = np.linalg.eigh(S)
        keep = np.flatnonzero(values > 1e-14 * values[-1])[::-1] if values[-1] > 0 else np.array([0])
        root = np.pad(
            axes[:, keep] * np.sqrt(np.maximum(values[keep], 0)), ((0, pairs.vectors.shape[1] - len(S)), (0, 0))
        )
        return Recovered(pairs, S, oracle.session.blocks.times(pairs.vectors, root))

    def _at_rank(self, y: Array, rank: int, effort: Effort, pace: Pace) -> Array:
        """The paper's Algorithm 1."""
        self._rng = np.random.default_rng([self._seed, 3])
        return self.within(self.subspace(y, rank, effort, pace), y, np.zeros((rank, rank)), effort, pace).factor

    def in_span(self, y: Array, block: Array, effort: Effort) -> Array:
        """A factor for y, with the columns of `block` taken for the eigenvectors as they are."""
        Z, width = self._oracle.slack(y), block.shape[1]
        pairs = lowest_eigenpairs(Z, width, self._rng, tolerance=1.0, max_products=0, start=block)
        return self.within(pairs, y, np.zeros((width, width)), effort, Pace(self._oracle.session)).factor

    def error(self, factor: Array, y: Array) -> float:
        """An estimate, which takes y for feasible."""
        return sum(self._errors(factor, y))

    def factor(self, y: Array, effort: Effort, hint: Array | None = None) -> Array:
        """A factor for y. Where the user chose no rank, the rank grows for as long as that helps."""
        if self._adaptive and hint is not None:
            self.rank = min(max(self.rank, hint.shape[1]), self.max_rank)
        self.begin_with(hint)
        factor = self._at_rank(y, self.rank, effort, pace := Pace(self._oracle.session))
        if not self._adaptive:
            return factor
        infeasibility, gap = self._errors(factor, y)
        # Too many columns leave MinFeasSDP free to pick a feasible point with a poor objective.
        step = 2 / 3 if gap > 10 * infeasibility else 1.5
        while infeasibility + gap > self._certifier.tol and not pace.hurry(_AFTER_SUBSPACE):
            rank = min(self.max_rank, _scaled(self.rank, step))
            if not 0 < rank != self.rank:
                break
            other = self._at_rank(y, rank, effort, pace)
            errors = self._errors(other, y)
            if sum(errors) > 0.98 * (infeasibility + gap) and not (step < 1 and errors[1] > 10 * errors[0]):
                break
            self.rank, factor, (infeasibility, gap) = rank, other, errors
        return factor

    def _errors(self, factor: Array, y: Array) -> tuple[float, float]:
        primal, (linear, quadratic, _) = self._certifier.estimate(factor), self._oracle.data.dual_terms(y)
        return primal.infeasibility, self._certifier.strict_gap(
            primal.objective, linear - quadratic + self._oracle.offset
        )


def guarded(rank: int) -> int:
    """With the guard columns that speed up the eigensolver, in whole vector registers."""
    return -(-(rank + max(2, rank // 8)) // 8) * 8


def _scaled(rank: int, step: float) -> int:
    """The next rank up or down; from 16 on, in whole vector registers."""
    scaled = math.ceil(rank * step) if step > 1 else math.floor(rank * step)
    return scaled if scaled < 16 else 8 * round(scaled / 8)
