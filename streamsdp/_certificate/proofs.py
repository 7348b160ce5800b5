"""The choice among the proofs of a lower bound on the least eigenvalue of Z(y)."""

import contextlib
import functools
import math
from typing import NamedTuple

import numpy as np

from streamsdp._certificate.definite import Prover
from streamsdp._certificate.inequality import Price
from streamsdp._linalg.lanczos import Bracket, least_eigenvalue, spectrum_outline
from streamsdp._linalg.operator import DENSE_ORDER, Stop
from streamsdp._operators.assembled import assembled_slack
from streamsdp._operators.factors import Factors
from streamsdp._operators.matrices import Matrices, can_hold
from streamsdp._operators.oracle import Oracle
from streamsdp._types import Array

_EPSILON = float(np.finfo(np.float64).eps)
#: The most points in the outline of the spectrum.
_OUTLINE = 700
_MAX_STEPS = 200_000
#: With fixed blocks, a factor first tries for a bound within this share of the room, which leaves some for rounding X.
_SHARP = 0.1


class Goal(NamedTuple):
    """What is wanted of the eigenvalue, in terms of what it costs the bound."""

    #: What it may cost; and how sharply the cost must be known if it is more than that.
    spare: float
    blur: float
    #: Whether a cost above `spare` is wanted at all.
    persist: bool
    #: What the tolerance allows in all.
    allowance: float


def _spectra(stack: Array) -> tuple[Array, Array]:
    """The eigenvalues of each matrix, and how far rounding may have moved them."""
    values = np.linalg.eigvalsh(stack)
    return values, 4 * math.sqrt(stack.shape[1] - 1) * _EPSILON * np.abs(values).max(axis=1)


def _are_definite(stack: Array) -> Array:
    """Their diagonals are positive. Scaling those to about 1, exactly, keeps small rows above the rounding."""
    scales = np.ldexp(1.0, -(np.frexp(np.einsum("kii->ki", stack))[1] // 2))
    values, rounding = _spectra(
        np.nan_to_num(stack * scales[:, :, None] * scales[:, None, :], posinf=1e300, neginf=1e300)
    )
    return np.asarray(values[:, 0] > rounding)


class Proofs:
    """For one y. R only helps to choose the precision and the memory."""

    def __init__(
        self, oracle: Oracle, factors: Factors, y: Array, R: Array, price: Price, goal: Goal, rng: np.random.Generator
    ) -> None:
        self._oracle, self._y, self._price, self._goal, self._rng = oracle, y, price, goal, rng
        self._prover = functools.cache(lambda: Prover.of(oracle, factors, y, R, goal.allowance))
        self._rank = R.shape[1]
        # A small Z is quickest as a dense matrix. Where y is shrunk, Z has a gap above its null space, and Lanczos is.
        self._hard = oracle.n > DENSE_ORDER and price.floor is None and price.rate > 0

    def on_fixed_blocks(self) -> Bracket | None:
        """The least eigenvalue where only the fixed blocks are shifted, whose trace is known."""
        fixed = self._oracle.structure.fixed_blocks
        if not (fixed and (self._hard or len(fixed.free))):
            return None
        return self._by_factor([fixed.trace / _SHARP, fixed.trace], fixed.indicator())

    def binds_free_indices(self) -> bool:
        return bool((prover := self._prover()) and prover.binds_free_indices())

    def on_all(self) -> Bracket:
        """By the first proof that applies."""
        oracle, price, structure = self._oracle, self._price, self._oracle.structure
        # The forms have sparse data or quick Lanczos runs; other problems have eigenvalues that hug zero.
        general = self._hard and oracle.facts.stored and not (structure.fixed_blocks or structure.fixed_diagonal)
        # An assumption is the last resort.
        rates = [oracle.facts.trace_bound or math.inf, price.rate] if price.assumed else [price.rate]
        return (general and self._by_blocks()) or (self._hard and self._by_factor(rates)) or self._by_lanczos()

    def _by_blocks(self) -> Bracket | None:
        """By a dense eigensolver, if the blocks are all small or well filled, and fit in the memory."""
        oracle, stacks = self._oracle, self._oracle.structure.components
        if not all(can_hold(oracle, stacks, oracle.session.memory.spare(self._rank))):
            return None
        lower, upper, spectra = math.inf, math.inf, []
        for Z in Matrices(oracle, dict(enumerate(stacks))).slack(self._y, 1.0).values():
            if not np.isfinite(Z).all():
                return Bracket(-math.inf, math.inf, 0.0)
            values, rounding = _spectra(Z)
            least = values[:, 0] - rounding
            doubtful = np.flatnonzero((np.abs(values[:, 0]) < rounding) & (np.einsum("kii->ki", Z) > 0).all(axis=1))
            least[doubtful[_are_definite(Z[doubtful])]] = 0.0
            lower, upper = min(lower, least.min()), min(upper, (values[:, 0] + rounding).min())
            spectra.append(values.reshape(-1))
        oracle.session.passes += 1
        places = np.unique(np.geomspace(1, oracle.n, _OUTLINE).round().astype(int))
        outline = np.column_stack([places, np.sort(np.concatenate(spectra))[places - 1]])
        return Bracket(float(lower), float(upper), 0.0, outline)

    def _by_factor(self, rates: list[float], D: Array | float = 1.0) -> Bracket | None:
        """The eigenvalue that would use up the room at each of these rates in turn, if a sparse factor fits."""
        if (prover := self._prover()) is None:
            return None
        spare, blur, persist, _ = self._goal
        levels, step = dict.fromkeys(-spare / each for each in rates), blur / rates[-1]
        bracket = prover.bracket(levels, step, step if persist else None, D)
        if persist or bracket.lower in levels:
            with contextlib.suppress(Stop):  # The proof is worth more than its picture.
                bracket = bracket._replace(outline=spectrum_outline(self._oracle.slack(self._y), self._rng))
        return bracket

    def _by_lanczos(self) -> Bracket:
        """Up to DENSE_ORDER, this is the dense eigensolver."""
        Z = assembled_slack(self._oracle, self._y, self._rank) if self._hard else self._oracle.slack(self._y)
        rate, scales = max(self._price.rate, 1e-300), self._oracle.structure.cost_scales
        Z = Z.congruent(scales, 0.0) if self._price.floor and scales is not None else Z
        # Eight columns save a further third of the steps, which pays where reading the data is the cost.
        width, (spare, blur, persist, _) = 8 if Z.entries > 64 * Z.n else 4, self._goal
        resolution = blur / rate if persist else None
        return least_eigenvalue(Z, -spare / rate, self._rng, _MAX_STEPS, width=width, resolution=resolution)
