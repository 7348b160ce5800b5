"""The classifier, which tells what each row of a stored problem is. It holds O(n) numbers, and the repeated rows."""

from typing import NamedTuple

import numpy as np

from streamsdp._data.batches import Entries
from streamsdp._data.stored import StoredData
from streamsdp._structure.balances import Balances, Stiff, find_balances
from streamsdp._structure.fixed_rows import (
    MAX_FRAME,
    Frames,
    Spheres,
    find_frames,
    find_spheres,
    implied_rows,
    zero_rows,
)
from streamsdp._structure.slacks import Slacks, diagonal_uses, find_slacks
from streamsdp._structure.survey import Facts
from streamsdp._types import Array


class Counts(NamedTuple):
    """How many rows have each label. A row with a slack is labelled by what is left of it without the slack."""

    sphere: int
    #: X[i, j] = 0: inside a frame, and elsewhere.
    frame: int
    zero: int
    balance: int
    #: Implied by the rows that fix the diagonal.
    repeat: int
    other: int


class Rows(NamedTuple):
    counts: Counts
    slacks: Slacks
    #: For each index, whether a method may leave it out.
    idle: Array
    spheres: Spheres
    frames: Frames | None
    balances: Balances
    stiff: Stiff | None
    #: The places of this process's repeated rows in an m-vector.
    repeats: Array


def classify(data: StoredData, facts: Facts) -> Rows:
    group, (uses, linked) = data.session.group, diagonal_uses(data)
    slacks, idle = find_slacks(data, uses, linked)
    spheres = find_spheres(data, slacks, idle, uses == 1)
    balances, stiff = find_balances(data, facts.cost_radius + float(np.abs(data.cost.diagonal).max()))
    left, none = data.m - spheres.total - len(balances.limits), np.zeros(0, np.int64)
    # The rows X[i, j] = 0; and those of them between fixed indices, which are kept while frames could have so many.
    repeats, pairs, counts = [none], [Entries(none, none, none, none)], np.zeros(2)
    with data.session.data_pass(counts, count=0):
        for batch in data.row_batches() if left and spheres.total else ():
            if batch.touches_diagonal():
                repeats.append(batch.place.start + np.flatnonzero(implied_rows(batch, slacks, idle, spheres)))
            zeros = zero_rows(batch)
            between = zeros.where(spheres.alone[zeros.rows] & spheres.alone[zeros.columns])
            counts += len(zeros.owners), len(between.owners)
            pairs += [between] * bool(counts[1] <= MAX_FRAME * data.n)
    frames, framed = None, 0
    if 0 < counts[1] <= MAX_FRAME * data.n:
        frames, framed = find_frames(data, spheres, Entries(*map(np.concatenate, zip(*pairs, strict=True))))
    zero, repeat = int(counts[0]), int(group.total(sum(map(len, repeats))))
    labelled = Counts(spheres.total, framed, zero - framed, len(balances.limits), repeat, left - zero - repeat)
    return Rows(labelled, slacks, idle, spheres, frames, balances, stiff, np.concatenate(repeats))
