"""The reduced problem, which a solve finds once and offers to each of its methods.

It has no idle indices and no repeated rows, and a range for each multiplier stands in place of the slacks. The store is
not rewritten and nothing is renumbered, so y, the factor and a checkpoint keep their meaning. `undo` gives back a point
of the problem as it was given, and that is what the certificate judges.
"""

import functools

import numpy as np

from streamsdp._operators.oracle import Oracle
from streamsdp._reduce.repeats import parallel_rows
from streamsdp._reduce.scaling import equilibrated
from streamsdp._structure.slacks import NO_SLACKS
from streamsdp._types import Array


class Reduction:
    """The steps that need m-vectors are taken when a method with room for those first asks."""

    def __init__(self, oracle: Oracle) -> None:
        self._oracle, self._data, self._rows = oracle, oracle.data, (rows := oracle.structure.rows)
        self._slacks = slacks = rows.slacks if rows else NO_SLACKS
        self.idle = np.flatnonzero(rows.idle) if rows else np.zeros(0, np.int64)
        #: A row that is a sphere leaves nothing for its slack to take up.
        self._takes_up = ~np.isin(slacks.constraints, rows.spheres.constraints if rows and len(slacks.rhs) else [])

    def stacks(self) -> list[Array]:
        """The blocks that are left."""
        first, *others = self._oracle.structure.components
        first = first[~np.isin(first[:, 0], self.idle)]
        return [first] * bool(len(first)) + others

    def _given_ranges(self) -> Array:
        ends = np.empty((2, len(self._data.share)))
        with self._data.session.group.together():
            for place, sides in self._data.side_batches():
                ends[:, place] = self._slacks.ranges(self._data.share.start + place.start, len(ends[0, place]), sides)
        return ends

    @functools.cached_property
    def repeats(self) -> Array:
        """The places in an m-vector of the rows that others imply."""
        data, rows, (lower, upper) = self._data, self._rows, self._given_ranges()
        if not self._oracle.facts.stored:
            return np.zeros(0, np.int64)
        rhs, _, softness = data.sides()
        equalities, exact = (lower == -np.inf) & (upper == np.inf) & (softness == 0), np.zeros(len(rhs), bool)
        if rows:
            equalities[rows.repeats] = False
            for constraints in (rows.spheres.constraints, *([rows.frames.constraints] if rows.frames else [])):
                exact[data.vectors.own(constraints)[1]] = True
        found = parallel_rows(self._oracle, rhs, equalities, exact)
        return np.concatenate([rows.repeats, found]) if rows else found

    def repeated_equalities(self) -> Array:
        """Those of the repeats that a method may drop and still keep the slacks."""
        return self.repeats[np.isinf(self._given_ranges()[:, self.repeats]).all(axis=0)]

    def ranges(self) -> Array:
        """The least and the greatest of each multiplier. Both are 0 for a repeated row."""
        ends = self._given_ranges()
        ends[:, self.repeats] = 0
        return ends

    @functools.cached_property
    def sizes(self) -> Array:
        """A size for each X[i, i] that evens out the data; 0 for an idle index."""
        kept = np.ones(self._data.n, bool)
        kept[self.idle] = False
        return equilibrated(self._data, kept, np.less(*self.ranges())) if self._oracle.facts.stored else 1.0 * kept

    @property
    def needs_slacks(self) -> bool:
        return bool(self._takes_up.any())

    def slack_values(self, measured: Array) -> Array:
        """The best value of each slack, at its index among n, where the other indices give this A(X)."""
        slacks, values = self._slacks, np.zeros(self._data.n)
        ours, places = self._data.vectors.own(np.where(self._takes_up, slacks.constraints, -1))
        values[slacks.indices[ours]] = np.maximum((slacks.rhs[ours] - measured[places]) / slacks.coefficients[ours], 0)
        self._data.session.group.add(values)
        return values

    def undo(self, R: Array, y: Array) -> None:
        """In place: give the idle rows of R their values, and `clip` y."""
        R[self.idle] = 0
        if self.needs_slacks:
            R[:, 0] += np.sqrt(self.slack_values(self._oracle.measure(R, R)))
        self.clip(y)

    def clip(self, y: Array) -> None:
        """In place, into the ranges. A cap that was taken for an equality may have left its own."""
        if len(self._slacks.rhs) or self._oracle.facts.has_inequalities:
            np.clip(y, *self._given_ranges(), out=y)
