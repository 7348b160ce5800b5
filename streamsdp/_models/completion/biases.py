"""The part of ratings that an overall mean and a bias for each user and item explain."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from streamsdp._errors import InputError
from streamsdp._progress import Meter
from streamsdp._store.spool import Records
from streamsdp._types import Array

#: Yields (rows, columns, values) from the start, each time that it is called.
Observations = Callable[[], Iterable[Records]]

_SWEEPS = 8


class Biases(NamedTuple):
    mean: float
    rows: Array
    columns: Array
    #: The range of the values, to which predictions are clipped.
    lowest: float
    highest: float
    #: For the rows and for the columns: the variance of the noise over that of the biases.
    ridges: list[float]

    def at(self, rows: Array, columns: Array) -> Array:
        return np.asarray(self.mean + self.rows[rows] + self.columns[columns])


def fit_biases(entries: Observations, shape: tuple[int, int]) -> Biases:
    """Alternating ridge regression, in O(n) memory and two passes a sweep.

    Each side's ridge is the variance of the noise over that of its biases, both estimated along the way.
    """
    counts, total, lowest, highest = [np.zeros(size) for size in shape], 0.0, np.inf, -np.inf
    for *indices, values in entries():
        for count, index in zip(counts, indices, strict=True):
            np.add.at(count, index, 1.0)
        lowest, highest = values.min(initial=lowest), values.max(initial=highest)
        if max(-lowest, highest) > 1e100:
            raise InputError("data: has values too large to be squared and summed. Scale them down.")
        total += values.sum()
    number = counts[0].sum()
    if not number:
        raise InputError("data: has no entries, so there is nothing to fit. Check it.")
    ridges, meter = [5.0, 5.0], Meter("fitting the biases", 2 * _SWEEPS * number, "entries")
    biases = Biases(
        float(total / number), np.zeros(shape[0]), np.zeros(shape[1]), float(lowest), float(highest), ridges
    )
    for side in (1, 0) * _SWEEPS:
        own, count = (biases.rows, biases.columns)[side], counts[side]
        sums, squares = count * own, 0.0
        for rows, columns, values in entries():
            residuals = values - biases.at(rows, columns)
            np.add.at(sums, (rows, columns)[side], residuals)
            squares += float(residuals @ residuals)
            meter.advance(len(rows))
        own[:] = sums / (count + ridges[side])
        spread = float(own @ own) / (count / (count + ridges[side])).sum()
        ridges[side] = min(max(squares / number / spread, 0.5), 1e6) if spread else 1e6
    return biases
