"""The rows that fix a part of X: sums over its diagonal, small diagonal blocks, and rows that those imply."""

from typing import NamedTuple

import numpy as np

from streamsdp._data.batches import Entries, StoredBatch
from streamsdp._data.stored import StoredData
from streamsdp._linalg.components import Components
from streamsdp._structure.components import stacks_of
from streamsdp._structure.slacks import Slacks
from streamsdp._types import Array

#: The largest order of a frame. Poses and rotations have 2 or 3.
MAX_FRAME = 8
#: A row's rank among the spheres is its length, up to the first number, times the second, plus its own number.
_LONG, _STRIDE = 2**12, 2**40
#: A row that the fixed diagonal meets to this share of its terms holds but for rounding.
_ROUNDING = 1e-13


class Spheres(NamedTuple):
    """Tables by index. Constraint k reads: the sum of X[i, i] / values[i] over all i with constraints[i] = k is 1."""

    #: It is -1, and the value is 0, for an index on no sphere.
    constraints: Array
    coefficients: Array
    values: Array
    #: Whether the index has its sphere to itself, so that X[i, i] = values[i].
    alone: Array
    total: int


class Frames(NamedTuple):
    """X[block, block] is the diagonal matrix of a row of `values`, for each row `block` of `members`."""

    members: Array
    values: Array
    #: (blocks, d (d + 1) / 2): the constraint on each entry of a block's upper triangle, and its coefficient there.
    constraints: Array
    coefficients: Array


def find_spheres(data: StoredData, slacks: Slacks, idle: Array, single_use: Array) -> Spheres:
    """Each index chooses its shortest row, and a row is taken if all its indices choose it.

    A cap X[i, i] <= v counts as X[i, i] = v if that entry stands in no other row and costs no more than the slack:
    raising it keeps X positive semidefinite, and loses nothing.
    """
    keys, table = np.full(data.n, np.inf), np.zeros((3, data.n))
    costs, group = np.broadcast_to(data.cost.diagonal, data.n), data.session.group

    def choose(batch: StoredBatch) -> None:
        rhs, (lower, upper) = batch.row_sides().rhs, slacks.ranges(batch.first, len(batch), batch.sides)
        lengths = batch.per_row(lambda e: ~idle[e.rows])
        fitting = batch.per_row(
            lambda e: ~idle[e.rows] & (e.rows == e.columns) & (rhs[e.owners] * np.sign(e.values) > 0)
        )
        usable, equal = batch.is_plain() & (fitting == lengths), (lower == -np.inf) & (upper == np.inf)
        for some in batch.entries():
            owners, i, _, values = some = some.where(usable[some.owners] & ~idle[some.rows])
            if not equal.all():
                low, high, price = lower[owners], upper[owners], costs[i] / values
                cheap = np.where(values > 0, (low == -np.inf) & (price <= high), (high == np.inf) & (price >= low))
                owners, i, _, values = some.where(equal[owners] | (cheap & single_use[i] & (lengths[owners] == 1)))
            np.minimum.at(keys, i, own := np.minimum(lengths[owners], _LONG) * _STRIDE + owners + batch.first)
            owners, i, _, values = Entries(owners, i, i, values).where(keys[i] == own)
            table[0, i], table[1, i], table[2, i] = values, rhs[owners] / values, lengths[owners]

    with data.session.data_pass(count=0):
        for batch in filter(StoredBatch.touches_diagonal, data.row_batches()):
            choose(batch)
    if group.size > 1:
        group.least(least := keys.copy())
        group.add(table := table * (keys == least))
        keys = least
    coefficients, values, lengths = table
    taken, shared = (values > 0) & (values < np.inf), np.flatnonzero(lengths > 1)
    _, rows, votes = np.unique(np.where(taken, keys, -1)[shared], return_inverse=True, return_counts=True)
    taken[shared] &= votes[rows] == lengths[shared]
    constraints = np.where(taken, np.where(taken, keys, 0).astype(np.int64) % _STRIDE, -1)
    total = np.count_nonzero(alone := taken & (lengths == 1)) + len(np.unique(constraints[shared][taken[shared]]))
    return Spheres(constraints, coefficients.copy(), np.where(taken, values, 0.0), alone, int(total))


def implied_rows(batch: StoredBatch, slacks: Slacks, idle: Array, spheres: Spheres) -> Array:
    """Which rows have entries only where the diagonal is fixed, and hold there at no cost, with a multiplier of 0."""
    rhs, (lower, upper) = batch.row_sides().rhs, slacks.ranges(batch.first, len(batch), batch.sides)

    def is_open(e: Entries) -> Array:
        settled = (
            (e.rows == e.columns) & spheres.alone[e.rows] & (spheres.constraints[e.rows] != batch.first + e.owners)
        )
        return ~(settled | idle[e.rows])

    closed = batch.is_plain() & (batch.per_row(is_open) == 0) & (lower <= 0) & (upper >= 0)
    if not closed.any():
        return closed
    residual = rhs - batch.per_row(lambda e: e.values * spheres.values[e.rows])
    noise = _ROUNDING * batch.per_row(lambda e: np.abs(e.values) * spheres.values[e.rows])
    return np.asarray(closed & ((np.abs(residual) <= noise) | (np.where(residual > 0, upper, lower) == 0)))


def zero_rows(batch: StoredBatch) -> Entries:
    """The entries of the rows that read X[i, j] = 0 off the diagonal, with the constraints' own numbers."""
    rhs, sense, _ = batch.row_sides()
    zero, some = batch.is_plain() & (batch.lengths() == 1) & (rhs == 0) & (sense == 0), next(batch.entries())
    some = some.where(zero[some.owners] & (some.rows != some.columns) & (some.values != 0))
    return Entries(some.owners + batch.first, *(np.array(part) for part in some[1:]))


def find_frames(data: StoredData, spheres: Spheres, zeros: Entries) -> tuple[Frames | None, int]:
    """The frames of the commonest order that these `zero_rows` between fixed indices complete; and the rows in them."""
    group, components = data.session.group, Components(data.n)
    components.join(zeros.rows, zeros.columns)
    stacks = [stack for stack in stacks_of(components, group) if 1 < stack.shape[1] <= MAX_FRAME]
    if not stacks:
        return None, 0
    members = max(stacks, key=lambda stack: stack.size)
    (count, d), places = members.shape, np.full(data.n, -1)
    places[members.ravel()] = np.arange(members.size)
    owners, i, j, values = zeros.where(places[zeros.rows] >= 0)
    slots = np.minimum(places[i], places[j]) * d + np.maximum(places[i], places[j]) % d
    constraints, coefficients = np.full((count, d, d), np.inf), np.zeros((count, d, d))
    np.minimum.at(constraints.reshape(-1), slots, owners.astype(np.float64))
    group.least(constraints)
    first = constraints.reshape(-1)[slots] == owners
    coefficients.reshape(-1)[slots[first]] = values[first]
    group.add(coefficients)
    own, upper = np.arange(d), (slice(None), *np.triu_indices(d))
    constraints[:, own, own], coefficients[:, own, own] = spheres.constraints[members], spheres.coefficients[members]
    whole = np.isfinite(constraints[upper]).all(axis=1)
    tables = (members, spheres.values[members], constraints[upper], coefficients[upper])
    members, values, constraints, coefficients = (table[whole] for table in tables)
    frames = Frames(members, values, constraints.astype(np.int64), coefficients) if whole.any() else None
    return frames, int(group.total(float(whole[slots // d**2].sum())))
