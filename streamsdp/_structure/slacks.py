"""Slacks: numbers X[i, i] >= 0 that stand in one row, and that nothing links to another index.

A slack's entry of Z is its cost less its coefficient times the row's multiplier. So all that it does is to limit that
multiplier, at the price cost / coefficient.
"""

from typing import NamedTuple

import numpy as np

from streamsdp._data.data import Sides
from streamsdp._data.stored import StoredData
from streamsdp._types import Array


def _sign_range(sense: Array) -> tuple[Array, Array]:
    return np.where(sense > 0, 0.0, -np.inf), np.where(sense < 0, 0.0, np.inf)


class Slacks(NamedTuple):
    """Those that take up the residuals of their rows: at most one of each sign for a row, in the order of the rows."""

    indices: Array
    constraints: Array
    coefficients: Array
    prices: Array
    rhs: Array

    def ranges(self, first: int, count: int, sides: Sides) -> tuple[Array, Array]:
        """The least and the greatest multiplier of so many constraints, from the number `first` on."""
        lower, upper = _sign_range(np.broadcast_to(sides.sense, count))
        some = slice(*self.constraints.searchsorted([first, first + count]))
        places, prices, rising = self.constraints[some] - first, self.prices[some], self.coefficients[some] > 0
        lower[places[~rising]], upper[places[rising]] = prices[~rising], prices[rising]
        return lower, upper


NO_SLACKS = Slacks(*[np.zeros(0, np.int64)] * 5)


def diagonal_uses(data: StoredData) -> tuple[Array, Array]:
    """For each index: how often X[i, i] stands in a constraint, and whether anything links it to another index.

    A low-rank term counts as two uses, and as a link.
    """
    uses, linked = tables = np.zeros((2, data.n))
    with data.session.data_pass(tables, count=0):
        linked[data.cost.rows.start : data.cost.rows.stop] = np.diff(data.cost.offsets)
        for _, (_, rows, columns, _) in data.constraints.all_parts():
            np.add.at(uses, rows[(on := rows == columns)], 1.0)
            linked[rows[~on]] = linked[columns[~on]] = 1
        for terms in data.all_terms:
            for _, run, vectors in terms.tiles():
                tables[:, run] += 2 * vectors.any(axis=0)
    return uses, linked > 0


def _their_rows(data: StoredData, candidates: Array) -> Array:
    """For each: its constraint, coefficient, b and sense. The coefficient is 0 if the row is soft, or fixes it."""
    places, table = candidates.cumsum() - 1, np.zeros((4, np.count_nonzero(candidates)))
    with data.session.data_pass(table, count=0):
        for batch in data.row_batches() if table.size else ():
            rhs, sense, softness = batch.row_sides()
            alone = (batch.lengths() == 1) & (sense == 0)
            for some in batch.entries():
                owners, rows, _, values = some.where(candidates[some.rows])
                usable = (softness[owners] == 0) & ~(alone[owners] & (rhs[owners] * np.sign(values) > 0))
                table[:, places[rows]] = batch.first + owners, values * usable, rhs[owners], sense[owners]
    return table


def find_slacks(data: StoredData, uses: Array, linked: Array) -> tuple[Slacks, Array]:
    """Also which indices a method may leave out: all slacks, and the numbers that stand in no row and are best at 0."""
    costs, scalars = np.broadcast_to(data.cost.diagonal, data.n), ~linked
    scalars[-1] &= linked.any()  # Something must be left to iterate on.
    table = _their_rows(data, candidates := scalars & (uses == 1))
    indices, (constraints, coefficients, rhs, sense) = (
        np.flatnonzero(candidates)[table[1] != 0],
        table[:, table[1] != 0],
    )
    found = Slacks(indices, constraints.astype(np.int64), coefficients, costs[indices] / coefficients, rhs)
    rising, rows = coefficients > 0, np.unique(constraints, return_inverse=True)[1]
    lower, upper = _sign_range(sense)
    low, high = np.full(len(rows), -np.inf), np.full(len(rows), np.inf)
    np.maximum.at(low, rows, np.where(rising, lower, np.maximum(lower, found.prices)))
    np.minimum.at(high, rows, np.where(rising, np.minimum(upper, found.prices), upper))
    possible = (low <= high)[rows]  # Else the slacks form a ray, which a method must be able to find.
    binding = possible & (found.prices == np.where(rising, high[rows], low[rows]))
    chosen = np.flatnonzero(binding & (found.prices != np.where(rising, upper, lower)))
    chosen = chosen[np.unique(2 * rows[chosen] + rising[chosen], return_index=True)[1]]
    idle = scalars & (uses == 0) & (costs >= 0)
    idle[indices[possible]] = True
    return Slacks(*(part[chosen] for part in found)), idle
