"""Finding the rows that can be kept exact: sums over the diagonal of X, and blocks that are a multiple of I."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from streamsdp._operators.oracle import Oracle
from streamsdp._types import Array

#: The largest order of a fixed block. Poses and rotations have 2 or 3.
_MAX_FRAME = 6


class Spheres(NamedTuple):
    """For each label, the sum of weights X[indices, indices] over that label is fixed at its total."""

    indices: Array
    labels: Array
    weights: Array
    totals: Array
    #: A'y is the diagonal matrix that has multiples[label] weights, if y[rows] = multiples[owners] factors.
    #: These are for this process's rows.
    rows: Array
    owners: Array
    factors: Array


class Frames(NamedTuple):
    """X[block, block] is a fixed diagonal matrix, for each row `block` of `indices`."""

    indices: Array
    diagonals: Array
    #: This process's rows that fix an entry; its place in an array (blocks, order, order); and the entry's coefficient.
    rows: Array
    places: Array
    coefficients: Array


def _entries(oracle: Oracle, usable: Array) -> Iterator[tuple[Array, Array, Array, Array]]:
    """(places in an m-vector, rows, columns, values) of the entries of the usable constraints."""
    for place, (offsets, rows, columns, values) in oracle.stored.constraints.all_entries():
        owners = np.arange(place.start, place.stop)
        owners = np.repeat(owners, np.diff(offsets)) if len(offsets) else owners
        if (keep := usable[owners]).any():
            yield owners[keep], rows[keep], columns[keep], np.broadcast_to(values, len(rows))[keep]


def _shapes(oracle: Oracle, equalities: Array, rhs: Array) -> tuple[Array, Array]:
    """For each row: how many entries it has, and whether all are on the diagonal and have the sign of b."""
    lengths, fitting = np.zeros(len(rhs), np.int64), np.zeros(len(rhs), np.int64)
    plain = equalities.copy()
    plain[oracle.stored.row_terms.owners - oracle.share.start] = False
    with oracle.data_pass():
        for owners, rows, columns, values in _entries(oracle, plain):
            np.add.at(lengths, owners, 1)
            np.add.at(fitting, owners, (rows == columns) & (values * rhs[owners] > 0))
    return lengths, (fitting == lengths) & (lengths > 0)


def _spheres(oracle: Oracle, lengths: Array, candidates: Array, rhs: Array) -> Spheres:
    """Each index chooses its shortest row, and a row is taken if all its indices choose it."""
    choice, chosen, weights = np.full(oracle.n, np.inf), np.full(oracle.n, np.inf), np.zeros(oracle.n)
    with oracle.data_pass():
        for owners, indices, _, _ in _entries(oracle, candidates):
            np.minimum.at(choice, indices, lengths[owners])
    oracle.group.least(choice)
    with oracle.data_pass():
        for owners, indices, _, _ in _entries(oracle, candidates):
            shortest = lengths[owners] == choice[indices]
            np.minimum.at(chosen, indices[shortest], owners[shortest] + oracle.share.start)
    oracle.group.least(chosen)
    with oracle.data_pass(weights):
        for owners, indices, _, values in _entries(oracle, candidates):
            own = chosen[indices] == owners + oracle.share.start
            weights[indices[own]] = values[own] / rhs[owners[own]]
    indices = np.flatnonzero(weights)
    _, inverse, votes = np.unique(chosen[indices], return_inverse=True, return_counts=True)
    indices = indices[votes[inverse] == choice[indices]]
    rows, labels = np.unique(chosen[indices].astype(np.int64), return_inverse=True)
    owners = np.flatnonzero((rows >= oracle.share.start) & (rows < oracle.share.stop))
    ours = rows[owners] - oracle.share.start
    return Spheres(indices, labels, weights[indices], np.ones(len(rows)), ours, owners, 1 / rhs[ours])


def _frames(oracle: Oracle, spheres: Spheres, zeros: Array, rhs: Array) -> Frames | None:
    """Runs of consecutive indices, all of one length, that have a fixed diagonal and rows X[i, j] = 0 between them."""
    n, diagonal = oracle.n, np.zeros(oracle.n)
    alone = np.bincount(spheres.labels)[spheres.labels] == 1
    diagonal[spheres.indices[alone]] = 1 / spheres.weights[alone]
    if np.count_nonzero(diagonal) < 2 or not oracle.group.largest(float(zeros.any())):
        return None
    # For X[i, i + gap]: this process's row that fixes it, its coefficient, and whether any process has one.
    rows, coefficients, found = np.full((n, _MAX_FRAME), -1), np.zeros((n, _MAX_FRAME)), np.zeros((n, _MAX_FRAME))
    with oracle.data_pass(found):
        for owners, i, j, values in _entries(oracle, zeros):
            near = (i != j) & (np.abs(i - j) < _MAX_FRAME) & (diagonal[i] > 0) & (diagonal[j] > 0)
            place = np.minimum(i, j)[near], np.abs(i - j)[near]
            rows[place], coefficients[place], found[place] = owners[near], values[near], 1
    edges = np.flatnonzero(np.diff(found[:, 1] > 0, prepend=False))
    starts, orders = edges[::2], edges[1::2] - edges[::2] + 1
    if not len(starts) or (order := int(np.bincount(orders).argmax())) > _MAX_FRAME:
        return None
    first, second = np.triu_indices(order)
    indices = starts[orders == order, None] + np.arange(order)
    indices = indices[((found[indices[:, first], second - first] == 1) | (first == second)).all(axis=1)]
    own = spheres.indices[np.unique(spheres.labels, return_index=True)[1]][spheres.owners]
    rows[own, 0], coefficients[own, 0] = spheres.rows, rhs[spheres.rows] / np.where(diagonal > 0, diagonal, 1)[own]
    entries = indices[:, first], second - first
    places, ours = (np.arange(len(indices))[:, None] * order + first) * order + second, rows[entries] >= 0
    frames = Frames(indices, diagonal[indices], rows[entries][ours], places[ours], coefficients[entries][ours])
    return frames if len(indices) else None


def find_exact_rows(oracle: Oracle, equalities: Array, rhs: Array) -> tuple[Spheres, Frames | None]:
    lengths, candidates = _shapes(oracle, equalities, rhs)
    spheres = _spheres(oracle, lengths, candidates, rhs)
    frames = _frames(oracle, spheres, (lengths == 1) & (rhs == 0), rhs)
    if frames:
        candidates[frames.rows] = False
        framed = np.zeros(oracle.n, bool)
        framed[frames.indices] = True
        for owners, indices, _, _ in _entries(oracle, candidates.copy()):
            candidates[owners[framed[indices]]] = False
        spheres = _spheres(oracle, lengths, candidates, rhs)
    return spheres, frames
