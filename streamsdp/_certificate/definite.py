"""Bounds on the least eigenvalue of Z(y) that a sparse factor proves, with no chance of failure."""

import math
from collections.abc import Iterable

import numpy as np

from streamsdp._linalg.cholesky import ROUNDOFF, Factor
from streamsdp._linalg.lanczos import Bracket
from streamsdp._linalg.operator import Stop
from streamsdp._operators.factors import Factors, Part
from streamsdp._operators.oracle import Oracle
from streamsdp._types import Array

#: The margin is this multiple of the error bound of an earlier factor; and so many factors may be needed to find it.
_MARGIN, _ATTEMPTS = 1.5, 4
#: The first margins cost the bound this share of what the tolerance allows, and are at most this share of the diagonal.
_NEGLIGIBLE, _AMPLE = 1e-3, 1e-9
#: Before any factor has shown them, margins are taken for this many roundoffs of the diagonal of C.
_USUAL_ROUNDOFFS = 32
#: Twice the digits are worth trying once the margins cost the bound this share of what the tolerance allows.
#: Beyond the second share, doubles are not tried again.
_NOTICEABLE, _PROHIBITIVE = 0.02, 0.25
#: A missed target is bracketed within this factor; or, to report a bound, within this share.
_COARSE, _FINE = 4.0, 0.05
#: No level is tried that lies this many times below the norm of C and the first level.
_HOPELESS = 1e20


class Prover:
    """Tests Z(y) - level D for definiteness, where D is diagonal: 1 where the trace is bounded, and else 0.

    It factors that matrix less a diagonal margin, and checks that the margin covers all rounding errors.
    """

    def __init__(self, oracle: Oracle, factors: Factors, factor: Factor, y: Array, R: Array, allowance: float) -> None:
        self._oracle, self._factors, self._y, self._rank = oracle, factors, y, R.shape[1]
        self._factor: Factor | None = factor
        self._order = len(factor.pattern.order)
        self._lengthened, self._margins = False, np.zeros(0)
        # Each term w v v' with w > 0 adds a negative eigenvalue to the bordered matrix. Z must have none of its own.
        self._negatives = int((factors.term_weights(y) > 0).sum())
        self._sizes, self._allowance = np.einsum("ij,ij->i", R, R), allowance

    @classmethod
    def of(cls, oracle: Oracle, factors: Factors, y: Array, R: Array, allowance: float) -> "Prover | None":
        """None where no factor fits. R and the allowance only help to choose the precision."""
        factor = factors.new(Part.SLACK, R.shape[1])
        return cls(oracle, factors, factor, y, R, allowance) if factor else None

    def binds_free_indices(self) -> bool:
        """Whether C is safely definite on them. If not, a bound without a condition may be far off, or not exist."""
        found = self._factors.free_factor(1)
        return found is not None and not found[1].any()

    def holds(self, level: float, D: Array | float = 1.0) -> bool:
        """True is a proof."""
        shifts = np.zeros(self._order)
        shifts[: self._oracle.n] = -level * D
        return self._attempt(shifts) or (self._lengthen() and self._attempt(shifts))

    def _attempt(self, shifts: Array) -> bool:
        if self._factor is None:
            return False
        for _ in range(_ATTEMPTS):
            self._factors.fill(self._factor, self._factors.triplets(Part.SLACK, self._y))
            if not len(self._margins):
                self._margins = self._first_margins(np.abs(self._factor.diagonal() + shifts))
            if not self._factors.eliminate(self._factor, shifts - self._margins, self._negatives):
                return False
            error = self._factor.error() + 2 * ROUNDOFF * np.abs(shifts)
            if (error <= self._margins).all():
                return True
            self._margins = np.maximum(self._margins, _MARGIN * error)
            if not self._lengthened and self._loss() > _PROHIBITIVE:
                break
        return False

    def _first_margins(self, diagonal: Array) -> Array:
        """As large as can be had for next to nothing. Mostly they suffice, which saves a second factor."""
        affordable = _NEGLIGIBLE * self._allowance / (float(diagonal[: len(self._sizes)] @ self._sizes) + 1e-300)
        return diagonal * min(affordable, _AMPLE)

    def _loss(self) -> float:
        """What the margins cost the bound, as a share of what the tolerance allows."""
        usual = _USUAL_ROUNDOFFS * ROUNDOFF * np.abs(self._oracle.stored.cost.diagonal)
        return float(np.maximum(self._margins[: self._oracle.n], usual) @ self._sizes) / self._allowance

    def _lengthen(self) -> bool:
        """Go on with twice the digits, if they fit and the margins matter. They do where X is huge, as on a map."""
        if self._lengthened or not self._loss() > _NOTICEABLE:
            return False
        self._factor, self._lengthened, self._margins = None, True, np.zeros(0)
        self._factor = self._factors.new(Part.SLACK, self._rank, long=True) or self._factors.new(Part.SLACK, self._rank)
        return True

    def bracket(
        self, levels: Iterable[float], step: float, resolution: float | None, D: Array | float = 1.0
    ) -> Bracket:
        """The first of these falling levels that holds; or else one below them, by at least `step`.

        With a `resolution`, the bracket is made that narrow, or narrow for its size; or as narrow as time allows.
        """
        upper = math.inf
        for level in levels:
            if self.holds(level, D):
                return Bracket(level, upper, 0.0)
            upper = level
        growth, lower = _COARSE, min(_COARSE * upper, -step)
        hopeless = _HOPELESS * (lower - self._oracle.facts.cost_norm)
        while not self.holds(lower, D):
            upper, lower, growth = lower, lower * growth, growth**2
            if not hopeless < lower < 0:
                return Bracket(-math.inf, upper, 0.0)
        width, share = (step, _COARSE - 1) if resolution is None else (resolution, _FINE)
        try:
            while upper - lower > max(width, -1.001 * share * upper):
                middle = -math.sqrt(-lower) * math.sqrt(-upper) if upper else lower / 2
                lower, upper = (middle, upper) if self.holds(middle, D) else (lower, middle)
        except Stop:
            if resolution is None:
                raise
        return Bracket(lower, upper, 0.0)
