"""One reading of the data that finds their scales, and the trace bound that the constraints imply."""

import math
from dataclasses import dataclass

import numpy as np

from streamsdp._data.batches import Shapes, StoredBatch
from streamsdp._data.functions import FunctionData
from streamsdp._data.stored import StoredData
from streamsdp._errors import InputError
from streamsdp._runtime.group import Group
from streamsdp._structure.row_sizes import RowSizes


@dataclass(frozen=True)
class Facts:
    """What is known of a problem before solving it."""

    #: Frobenius norm of C; estimated where C has low-rank terms or is a callable.
    cost_norm: float
    rhs_norm: float
    #: With each row scaled to unit norm: the norm of b, its lower quartile and its least size. The first two are over
    #: the rows that X = 0 violates, so that a loose bound has no say; if there are none, both are the least but for 0.
    scaled_rhs_norm: float
    typical_rhs: float
    least_rhs: float
    #: The norms of the smallest and the largest row.
    smallest_row: float
    largest_row: float
    has_inequalities: bool
    has_penalties: bool
    #: A proven lower bound on the eigenvalues of C, where a positive one is known.
    cost_floor: float | None = None
    #: A proven upper bound on tr X*.
    trace_bound: float | None = None
    #: A proven upper bound on the largest singular value of A.
    map_norm: float | None = None
    exact_cost_norm: bool = False
    #: Whether each row is a single entry off the diagonal, as in matrix completion.
    entrywise: bool = False
    #: The entries that a pass reads, of C and of the constraints. Work is scheduled by these, not by time.
    cost_entries: int = 0
    constraint_entries: int = 0
    #: Whether the entries can be read, as `Oracle.stored`. The rest is known only then.
    stored: bool = False
    #: Whether the sparse entries of the constraints all lie on the diagonal, in rows that fit in a piece.
    diagonal_only: bool = False
    #: The largest and the mean sum of absolute values off the diagonal, among all rows of C.
    cost_radius: float = 0.0
    mean_cost_radius: float = 0.0


class _TraceLimits:
    """A hard row that reads sum_i d_i X[i, i] <= c (or = c) with all d_i > 0 limits the trace in two ways.

    It caps each X[i, i] at c / d_i, and such rows add up to one that may cover every i.
    """

    def __init__(self, n: int) -> None:
        self._caps, self._cover, self._cover_total = np.full(n, np.inf), np.zeros(n), 0.0

    def add(self, batch: StoredBatch, shapes: Shapes) -> None:
        sides, sign = batch.sides, np.where(shapes.least > 0, 1, np.where(shapes.greatest < 0, -1, 0))
        usable = (sign != 0) & ~shapes.off_diagonal & (sign * sides.sense <= 0) & (sides.softness == 0)
        size = np.where(usable, np.maximum(shapes.greatest, -shapes.least), np.inf)
        multipliers = np.broadcast_to(sign / size, len(batch))
        limits = multipliers * sides.rhs
        self._cover_total += float(limits.sum())
        for some in batch.entries():
            owners, rows, _, values = some.where(multipliers[some.owners] * some.values > 0)
            np.add.at(self._cover, rows, shares := multipliers[owners] * values)
            np.minimum.at(self._caps, rows, limits[owners] / shares)

    def bound(self, group: Group) -> float | None:
        group.add(self._cover)
        group.least(self._caps)
        total, least_cover = group.total(self._cover_total), float(self._cover.min())
        bound = min(float(self._caps.sum()), total / least_cover if least_cover > 0 else math.inf)
        return max(bound, 0.0) if bound < math.inf else None


def survey(data: StoredData) -> Facts:
    group, sizes, limits, terms = data.session.group, RowSizes(), _TraceLimits(data.n), len(data.term_owners)
    # The squared norms of A; and the batches with rows off the diagonal, with rows on it, and with a long row.
    sums = np.array([0.0, 0, 0, len(data.constraints.long)])
    with group.together():
        for batch in data.row_batches():
            squares, off_diagonal, _, _ = shapes = batch.shapes()
            sizes.add(len(batch), batch.sides, squares)
            sparse_off = off_diagonal.any() and (not terms or any((e.rows != e.columns).any() for e in batch.entries()))
            sums[:3] += squares.sum() * (len(batch) // len(squares)), sparse_off, not off_diagonal.all()
            if not off_diagonal.all():
                limits.add(batch, shapes)
        cost_squares, floor, radius, radii = data.cost.survey()
        cost_squares += sum(float(each.squared_norms().sum()) for each in data.cost_terms)
    if bool(sums[1]) != bool(sums[2]) and not data.row_terms:
        data.constraints.note_places(bool(sums[2]))
    group.add(sums)
    data.session.passes += 1
    floor = -group.largest(math.inf if any((each.weights < 0).any() for each in data.cost_terms) else -floor)
    return Facts(
        cost_norm=math.sqrt(group.total(cost_squares)),
        **sizes.merge(group),
        cost_floor=floor if floor > 0 else None,
        trace_bound=limits.bound(group),
        map_norm=None if terms else math.sqrt(sums[0]),
        exact_cost_norm=not terms,
        entrywise=data.constraints.unit and not (sums[2] or terms),
        cost_entries=data.couplings + data.n * (1 + terms),
        constraint_entries=data.entry_count,
        stored=True,
        diagonal_only=not (sums[1] or sums[3]),
        cost_radius=group.largest(radius),
        mean_cost_radius=group.total(radii) / data.n,
    )


def survey_functions(data: FunctionData) -> Facts:
    """Functions show no entries, so the norm of C comes from random probes."""
    probe = np.random.default_rng(0).choice([-1.0, 1.0], (data.n, 8))
    cost_norm, sizes = float(np.linalg.norm(data.cost(probe))) / math.sqrt(8), RowSizes()
    if not math.isfinite(cost_norm + float(data.norms.sum())):
        raise InputError("cost, measure: a function returned NaN or infinity for a random block. Mend it.")
    for place, sides in data.side_batches():
        sizes.add(place.stop - place.start, sides, data.norms[place])
    multiple = None if callable(data.functions.cost) else data.functions.cost
    return Facts(
        cost_norm=cost_norm,
        **sizes.merge(data.session.group),
        cost_floor=multiple if multiple is not None and multiple > 0 else None,
        exact_cost_norm=multiple is not None,
        cost_entries=data.n,
        constraint_entries=data.functions.work or 10 * (data.m + data.n),
    )
