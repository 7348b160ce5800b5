"""One reading of the constraints that finds their scale and the trace bound they imply."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from streamsdp._data.constraint_rows import ConstraintRows, EntryArrays
from streamsdp._data.cost_rows import segment_reduce
from streamsdp._data.pieces import Piece
from streamsdp._operators.oracle import Sides
from streamsdp._runtime.group import Group
from streamsdp._structure.rhs_sizes import RhsSizes
from streamsdp._types import Array


class _Summary(NamedTuple):
    """For each constraint of a piece; of length 1 where all are alike."""

    squared_norm: Array
    off_diagonal: Array
    least: Array
    greatest: Array


def _summarise(entries: EntryArrays) -> _Summary:
    offsets, rows, columns, values = entries
    off_diagonal = rows != columns
    if not len(offsets):
        alike = off_diagonal.all() or not off_diagonal.any()
        off_diagonal = off_diagonal[:1] if alike else off_diagonal
        return _Summary(values**2 / (1 + off_diagonal), off_diagonal, values, values)
    offsets, values = offsets - offsets[0], np.broadcast_to(values, len(rows))
    return _Summary(
        segment_reduce(np.add, values**2 / (1 + off_diagonal), offsets),
        segment_reduce(np.add, off_diagonal, offsets) > 0,
        segment_reduce(np.minimum, values, offsets),
        segment_reduce(np.maximum, values, offsets),
    )


def _summarise_long(rows: ConstraintRows, piece: Piece) -> _Summary:
    norms, off_diagonal, least, greatest = np.array([_summarise(part) for part in rows.parts_of(piece)]).swapaxes(0, 1)
    return _Summary(norms.sum(axis=0), off_diagonal.any(axis=0), least.min(axis=0), greatest.max(axis=0))


class Survey:
    """Sums over this process's constraints, which `merge` turns into sums over all.

    A hard row that reads sum_i d_i X[i, i] <= c (or = c) with all d_i > 0 limits the trace in two ways: it
    caps each X[i, i] at c / d_i, and such rows add up to one that may cover every i.
    """

    def __init__(self, n: int, rows: ConstraintRows, term_owners: Array, term_norms: Array) -> None:
        self._n = n
        self._caps, self._cover = np.full(n, np.inf), np.zeros(n)
        self._cover_total = 0.0
        self.rhs_sizes, self.norm_sum = RhsSizes(), 0.0
        self.has_inequalities = self.has_penalties = self.has_off_diagonal = self.has_diagonal = False
        self.long_norms: list[float] = []
        for piece in rows.pieces:
            long = rows.is_long(piece)
            entries = None if long else rows.entries(piece)
            summary = _summarise(entries) if entries else _summarise_long(rows, piece)
            self.has_off_diagonal |= bool(summary.off_diagonal.any())
            self.long_norms += summary.squared_norm.tolist() if long else []
            ours = (term_owners >= piece.first) & (term_owners < piece.stop)
            if ours.any():
                extra = np.bincount(term_owners[ours] - piece.first, term_norms[ours], piece.stop - piece.first)
                summary = summary._replace(
                    squared_norm=summary.squared_norm + extra, off_diagonal=summary.off_diagonal | (extra > 0)
                )
            sides = rows.sides(piece)
            self._add_scales(piece.stop - piece.first, sides, summary)
            if not summary.off_diagonal.all():
                self.has_diagonal = True
                self._add_limits(piece, sides, summary, [entries] if entries else rows.parts_of(piece))
        if self.has_diagonal != self.has_off_diagonal and not len(term_owners):
            rows.note_places(self.has_diagonal)

    def _add_scales(self, count: int, sides: Sides, summary: _Summary) -> None:
        self.rhs_sizes.add(count, sides, summary.squared_norm)
        self.norm_sum += float(summary.squared_norm.sum()) * (count // len(summary.squared_norm))
        self.has_inequalities |= bool(sides.sense.any())
        self.has_penalties |= bool(sides.softness.any())

    def _add_limits(self, piece: Piece, sides: Sides, summary: _Summary, parts: Iterable[EntryArrays]) -> None:
        count = piece.stop - piece.first
        sign = np.where(summary.least > 0, 1, np.where(summary.greatest < 0, -1, 0))
        usable = (sign != 0) & ~summary.off_diagonal & (sign * sides.sense <= 0) & (sides.softness == 0)
        size = np.where(usable, np.maximum(summary.greatest, -summary.least), np.inf)
        multipliers = np.broadcast_to(sign / size, count)
        limits = multipliers * sides.rhs
        self._cover_total += float(limits.sum())
        for offsets, rows, _, values in parts:
            lengths = np.diff(offsets) if len(offsets) else 1
            shares = np.repeat(multipliers, lengths) * values
            used = shares > 0
            np.add.at(self._cover, rows[used], shares[used])
            np.minimum.at(self._caps, rows[used], np.repeat(limits, lengths)[used] / shares[used])

    def merge(self, group: Group) -> float | None:
        """Sum over the processes. Returns the bound on tr X that the constraints imply, if they do."""
        flags = (self.has_inequalities, self.has_penalties, self.has_off_diagonal, self.has_diagonal)
        sums = np.array([self._cover_total, self.norm_sum, *flags])
        for array in (sums, self._cover):
            group.add(array)
        group.least(self._caps)
        cover_total, self.norm_sum = sums[:2].tolist()
        self.has_inequalities, self.has_penalties, self.has_off_diagonal, self.has_diagonal = (sums[2:] > 0).tolist()
        least_cover = float(self._cover.min())
        bound = min(float(self._caps.sum()), cover_total / least_cover if least_cover > 0 else math.inf)
        return max(bound, 0.0) if bound < math.inf else None
