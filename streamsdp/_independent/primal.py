"""The objective and the residuals of X = R R', and the limits that the constraints put on every X."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from streamsdp._independent.store import COST, Constraints, Store, Summands
from streamsdp._types import Array

#: Numbers of R that are gathered at a time.
_GATHERED = 1 << 17


class Measure:
    """For C and for each A_k, three sums over its terms a X[i, j].

    They are the value; the squared size, sum a^2 X[i, i] X[j, j], which cancellation cannot make small; and the
    squared norm, sum a^2. The last two count a term off the diagonal half.
    """

    def __init__(self, store: Store, R: Array) -> None:
        self._store, self._R, self.diagonal = store, R, np.einsum("ij,ij->i", R, R)
        self._lowrank = np.zeros((3, len(store.owners)))
        for place, V in store.vectors():
            w, values = store.weights[place], np.square(V @ R).sum(axis=1)
            self._lowrank[:, place] = w * values, (w * (V**2 @ self.diagonal)) ** 2, (w * (V**2).sum(axis=1)) ** 2

    def _sums(self, pieces: Iterable[Summands], first: int, stop: int) -> Array:
        R, owners, step = self._R, self._store.owners, max(1, _GATHERED // self._R.shape[1])
        own, sums = (first <= owners) & (owners < stop), np.zeros((3, stop - first))
        sums += [np.bincount(owners[own] - first, terms[own], stop - first) for terms in self._lowrank]
        for k, i, j, a in pieces:
            x = [np.einsum("ij,ij->i", R[i[at : at + step]], R[j[at : at + step]]) for at in range(0, len(i), step)]
            squares = a**2 / (1 + (i != j))
            parts = a * np.concatenate(x), squares * self.diagonal[i] * self.diagonal[j], squares
            # NumPy adds pairwise, which keeps the digits of an objective whose terms cancel.
            sums += [[terms.sum()] if first == COST else np.bincount(k, terms, stop - first) for terms in parts]
        return sums

    def cost(self) -> Array:
        sums = self._sums(self._store.cost(), COST, COST + 1)[:, 0]
        for name, w in self._store.factors.items():
            along, sizes, norms = np.zeros((len(w), self._R.shape[1])), np.zeros(len(w)), np.zeros(len(w))
            for rows, F in self._store.factor_rows(name):
                along += F.T @ self._R[rows]
                sizes += self.diagonal[rows] @ F**2
                norms += (F**2).sum(axis=0)
            sums += w @ np.square(along).sum(axis=1), np.square(w * sizes).sum(), np.square(w * norms).sum()
        return sums

    def constraints(self) -> Iterator[tuple[Constraints, Array]]:
        for run in self._store.runs():
            sums = self._sums(self._store.entries(run), run.first, run.stop)
            if run.mask is not None:
                for column in self._R.T:
                    sums[0] += np.abs(np.fft.fftn(run.mask * self._store.signal(column))).ravel() ** 2
                norm = np.vdot(run.mask, run.mask).real ** 2
                sums[1:] += [[norm * self.diagonal.mean() ** 2], [norm]]
            yield run, sums


def violations(run: Constraints, excess: Array) -> Array:
    """From A(X) - b. An inequality that holds has none."""
    return np.where(run.sense * excess > 0, 0.0, np.abs(excess))


class Figures(NamedTuple):
    objective: float
    #: The norm of the violations of the hard constraints, over 1 + |b|; and that of their sizes, likewise.
    infeasibility: float
    size: float
    #: With each constraint scaled to unit norm: the norm of the violations over that of b, if b is not 0.
    scaled_infeasibility: float
    #: The norm of that b, and of C times it: an ordinary trace, and an ordinary objective.
    trace_unit: float
    cost_unit: float
    diagonal: Array


def evaluate(store: Store, R: Array) -> Figures:
    measure, squares = Measure(store, R), np.zeros(5)
    objective, _, cost_norm = measure.cost()
    for run, (values, sizes, norms) in measure.constraints():
        missed, soft, norms = violations(run, values - run.b) ** 2, run.softness > 0, np.where(norms > 0, norms, 1)
        objective += (missed[soft] / (2 * run.softness[soft])).sum()
        squares += [part.sum() for part in (missed[~soft], sizes, run.b**2, (missed / norms)[~soft], run.b**2 / norms)]
    violation, size, b, scaled_violation, scaled_b = np.sqrt(squares)
    unit = scaled_b or 1.0
    figures = objective + store.offset, violation / (1 + b), size / (1 + b), scaled_violation / unit, unit
    return Figures._make([*figures, np.sqrt(cost_norm) * unit or 1.0, measure.diagonal])


def limited_trace(store: Store) -> tuple[Array, float]:
    """A diagonal D of ones and zeros, and a number T, such that <D, X> <= T for every feasible X.

    A hard constraint sum d_i X[i, i] <= c (or = c) with all d_i > 0 caps each of its X[i, i] at c / d_i. The sum of
    all such constraints is another of that kind. Each gives a T, and the smaller is taken.
    """
    caps, cover, total = np.full(store.n, np.inf), np.zeros(store.n), 0.0
    for run in store.runs():
        count = run.stop - run.first
        least, greatest = np.full(count, np.inf), np.full(count, -np.inf)
        for k, i, j, a in store.entries(run):
            np.minimum.at(least, k, np.where(i == j, a, -np.inf))
            np.maximum.at(greatest, k, np.where(i == j, a, np.inf))
        sign = np.where(least > greatest, 0, (least > 0).astype(int) - (greatest < 0))
        usable = (sign != 0) & (sign * run.sense <= 0) & (run.softness == 0) & (run.mask is None)
        usable &= ~np.isin(np.arange(run.first, run.stop), store.owners)
        scale = np.where(usable, sign / np.maximum(greatest, -least), 0.0)
        total += float(np.maximum(scale * run.b, 0).sum())
        for k, i, _, a in store.entries(run) if usable.any() else ():
            k, i, a = k[usable[k]], i[usable[k]], a[usable[k]]
            np.add.at(cover, i, scale[k] * a)
            np.minimum.at(caps, i, np.maximum(run.b[k] / a, 0))
    covered = cover > 0
    return 1.0 * covered, (1 + 1e-9) * min(caps[covered].sum(), total / cover[covered].min(initial=np.inf))
