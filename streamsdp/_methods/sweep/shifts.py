"""A shift for each row, in place of one for all.

Where the diagonal is fixed, any diagonal D >= 0 that makes Z(y) + D semidefinite proves a bound, at the price of
<D, X>. The least eigenvalue belongs to the few rows that lag behind, and a uniform shift charges it to every row. So
the multipliers of the spheres take up most of what the tolerance allows, each as far as its neighbourhood lags. The
certificate then has an ordinary y to judge.
"""

from collections.abc import Callable

import numpy as np

from streamsdp._data.cost_rows import CostRows
from streamsdp._kernels.cost import cost_product
from streamsdp._methods.sweep.tuning import SWEEP
from streamsdp._runtime.session import Session
from streamsdp._store.stream import frozen
from streamsdp._types import Array


def shifts(
    session: Session, rows: CostRows, spread: Callable[[Array], Array], residuals: Array, pulls: Array, room: float
) -> Array:
    """What each of these `rows` is to take off the bound, with at most `room` in all.

    `residuals` are |(Z R)[i]| |R[i]|, and `pulls` the size of each row's terms in the objective. `spread` takes a
    number for each row to a column that has one for each neighbour.
    """
    pulls, degrees = pulls + residuals + 1e-300, np.maximum(np.diff(rows.offsets), 1)
    lags, total = residuals / pulls, session.group.total(float(residuals.sum()))
    for _ in range(SWEEP.smoothings):
        column, sums = spread(lags), np.empty((len(lags), 1))
        with session.data_pass():
            for first, (offsets, columns, _) in rows.matrices():
                pattern, out = (offsets, columns, frozen(np.ones(1))), sums[first : first + len(offsets) - 1]
                cost_product(first, pattern, frozen(np.zeros(1)), column, out, (1.0, 0.0, 0.0))
        lags = (lags + sums[:, 0] / degrees) / 2
    shape = pulls * (lags + SWEEP.even_shift * total / session.group.total(float(pulls.sum())))
    spent = min(SWEEP.shift_share * max(room, 0.0), SWEEP.most_shift * total)
    return np.asarray(shape * (spent / (session.group.total(float(shape.sum())) or 1.0)))
