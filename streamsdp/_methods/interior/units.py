"""Units for the variables in which the entries of the data are about alike. The path starts from them."""

import numpy as np

from streamsdp._data.batches import Entries
from streamsdp._methods.interior.tuning import PATH
from streamsdp._types import Array


def natural_units(n: int, entries: Entries, rhs: Array, sense: Array) -> Array:
    """A size for each X[i, i], and then for the slack of each inequality.

    This is the scaling of Curtis and Reid, which follows any change of units: least squares on the logarithms, so that
    a row's entries times the sizes, and its b, all equal the row's own unit.
    """
    owners, i, j, values = entries.where(entries.rows < n)
    rows, filled, count = n + 1 + owners, np.flatnonzero(rhs), n + 1 + len(rhs)
    weights, anchors = np.where(owners < 0, PATH.cost_weight, 1.0) ** 2, np.zeros(count)
    anchors[n + 1 + filled] = np.where(sense * rhs < 0, PATH.loose_weight, 1.0)[filled] ** 2

    def spread(errors: Array) -> Array:
        errors = weights * errors
        return (np.bincount(i, errors, count) + np.bincount(j, errors, count)) / 2 - np.bincount(rows, errors, count)

    residual, logs, search, previous = spread(-np.log(np.abs(values))), np.zeros(count), np.zeros(count), 1.0
    residual[n + 1 + filled] += anchors[n + 1 + filled] * np.log(np.abs(rhs[filled]))
    diagonal = np.abs(spread(np.ones(len(i)))) + anchors + 1e-300
    for _ in range(PATH.unit_steps):
        if not (size := float(residual @ (residual / diagonal))) > PATH.unit_accuracy**2 * diagonal.sum():
            break
        search, previous = residual / diagonal + size / previous * search, size
        product = spread((search[i] + search[j]) / 2 - search[rows]) + anchors * search
        logs += (step := size / (search @ product)) * search
        residual -= step * product
    units, loose = np.exp(np.clip(logs, -200, 200)), np.flatnonzero(sense)
    return np.append(units[:n], np.maximum(units[n + 1 + loose], np.abs(rhs[loose])))
