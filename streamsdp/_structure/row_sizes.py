"""The sizes of the rows and of b, in figures that a few huge right-hand sides cannot dominate."""

import math
from typing import Any

import numpy as np

from streamsdp._data.data import Sides
from streamsdp._runtime.group import Group
from streamsdp._types import Array

# The histogram has a bin for each binary exponent of b^2 / |A_k|^2, as the bits of a float64 have it.
_BINS, _ZERO, _FRACTION_BITS = 2048, 1022, 52
#: A right-hand side so many bins below the largest, a factor 1e-12, may be a zero that was rounded.
_ROUNDING_BINS = 80


class RowSizes:
    """Sums over this process's rows, which `merge` turns into figures of all."""

    def __init__(self) -> None:
        self._sums, self._least = np.zeros(4), math.inf
        self._counts = np.zeros((2, _BINS))
        self._smallest_row, self._largest_row = math.inf, 0.0

    def add(self, count: int, sides: Sides, squared_norms: Array) -> None:
        """Each array has length `count`, or 1 where it is constant."""
        squares = sides.rhs**2
        scaled = squares / np.where(squared_norms > 0, squared_norms, 1)
        kinds = [scaled]
        if sides.sense.any():
            scaled, forcing = np.broadcast_arrays(scaled, sides.sense * sides.rhs >= 0)
            kinds = [scaled[forcing], scaled[~forcing]]
        times, least = count // len(scaled), float(scaled.min())
        self._sums += (
            squares.sum() * (count // len(squares)),
            kinds[0].sum() * times,
            sides.sense.any(),
            sides.softness.any(),
        )
        self._least = min(self._least, least)
        self._smallest_row = min(self._smallest_row, float(squared_norms.min()))
        self._largest_row = max(self._largest_row, float(squared_norms.max()))
        for counts, sizes in zip(self._counts, kinds, strict=False):
            counts += times * np.bincount(sizes.view(np.int64) >> _FRACTION_BITS & _BINS - 1, minlength=_BINS)
            if least == 0:
                counts[0] -= times * np.count_nonzero(sizes == 0)

    def merge(self, group: Group) -> dict[str, Any]:
        """The fields of `Facts` that describe the sides and the norms of the rows."""
        group.add(self._sums)
        group.add(self._counts)
        forced, typical = self._counts[0].any(), 0.0
        counts = self._counts[0 if forced else 1]
        if counts.any():
            counts[: max(0, np.flatnonzero(counts)[-1] - _ROUNDING_BINS)] = 0
            typical = 2.0 ** ((int(np.cumsum(counts).searchsorted(counts.sum() / 4 if forced else 1)) - _ZERO - 1) / 2)
        return {
            "rhs_norm": math.sqrt(self._sums[0]),
            "scaled_rhs_norm": math.sqrt(self._sums[1]) or typical,
            "has_inequalities": bool(self._sums[2]),
            "has_penalties": bool(self._sums[3]),
            "typical_rhs": typical,
            "least_rhs": math.sqrt(-group.largest(-self._least)),
            "smallest_row": math.sqrt(-group.largest(-self._smallest_row)),
            "largest_row": math.sqrt(group.largest(self._largest_row)),
        }
