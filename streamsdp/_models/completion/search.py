"""Choosing the weight of the trace, and its weighting, by how well they predict entries that are held out."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from streamsdp._ingest.importer import Importer
from streamsdp._ingest.ratings import Ratings
from streamsdp._limits import Clock, import_limits
from streamsdp._models.completion.biases import Biases, Observations, fit_biases
from streamsdp._models.completion.joint import JointFit, joint_fit, trace_weights
from streamsdp._progress import log
from streamsdp._store.spool import Records, select
from streamsdp._types import Array

#: One entry in so many is held out.
_FOLDS = 10
#: The plain nuclear norm suits uniform samples, and the root of the counts suits ratings.
_WEIGHTINGS = (0.5, 0.0)
#: Each step of a path lowers the weight by the first ratio, or by the second after it cut the error to the third.
_RATIO, _BOLD_RATIO, _STEEP = 0.8, 0.5, 0.85
_STEPS, _SWEEPS = 24, 6
#: A lower weight means a higher rank and a longer solve, so it must lower the error by this share.
_WORTHWHILE = 3e-4
#: Just below its largest value the weight changes little, so this many steps may fail to gain at first.
_EARLY_MISSES = 3


class Choice(NamedTuple):
    error: float
    weight: float
    weighting: float


def _split(ratings: Ratings, seed: int, held_out: bool) -> Observations:
    """One side of a split that depends on an entry's position in the matrix, not in the input."""
    salt = np.random.SeedSequence(seed).generate_state(1, np.uint64)[0]

    def batches() -> Iterator[Records]:
        for records in ratings:
            z = (records[0] * ratings.shape[1] + records[1]).astype(np.uint64) + salt
            for multiplier in (0xBF58476D1CE4E5B9, 0x94D049BB133111EB):
                z = (z ^ z >> np.uint64(29)) * np.uint64(multiplier)
            yield select(records, ((z >> np.uint64(32)) % np.uint64(_FOLDS) == 0) == held_out)

    return batches


def _largest_useful_weight(entries: Observations, biases: Biases, weights: Array) -> float:
    """About the norm of the weighted matrix of residuals, by power iteration. From that weight on, the fit is zero."""
    scales = np.split(weights**-0.5, [len(biases.rows)])
    vector, norm = np.random.default_rng(0).standard_normal(len(biases.columns)), 0.0
    for side in (0, 1) * 4:
        vector *= scales[1 - side] / (np.linalg.norm(vector) or 1.0)
        product = np.zeros(len(scales[side]))
        for *indices, values in entries():
            np.add.at(product, indices[side], (values - biases.at(*indices)) * vector[indices[1 - side]])
        vector, norm = product * scales[side], float(np.linalg.norm(product * scales[side]))
    return norm


def _path(fit: JointFit, validation: Observations, start: Choice, clock: Clock) -> Choice:
    """Lower the weight, each fit starting from the last, for as long as held-out entries gain by it."""
    best, weight, weights = start, start.weight, trace_weights(fit.counts, start.weighting)
    ratio, misses = _RATIO, 0
    for _ in range(_STEPS if weight else 0):
        weight *= ratio
        if not fit.fit(weight * weights, _SWEEPS, clock):
            break
        error = fit.error(validation)
        log.info("weighting %g, weight %.3g: validation error %.5g", start.weighting, weight, error)
        ratio = _BOLD_RATIO if error < _STEEP * best.error else _RATIO
        if error < (1 - _WORTHWHILE) * best.error:
            best = Choice(error, weight, start.weighting)
        elif best != start or (misses := misses + 1) > _EARLY_MISSES:
            break
    return best


def choose(ratings: Ratings, weighting: float | None, seed: int, clock: Clock, importer: Importer) -> Choice | None:
    """The best choice that there is time for; None if the entries are too few to hold any out."""
    training, validation = _split(ratings, seed, False), _split(ratings, seed, True)
    held_out = sum(len(rows) for rows, _, _ in validation())
    if not _FOLDS <= held_out < ratings.count:
        return None
    biases, choices = fit_biases(training, ratings.shape), list[Choice]()
    with joint_fit(training, biases, importer, import_limits.get()[1]) as fit:
        baseline = fit.error(validation)
        for power in _WEIGHTINGS if weighting is None else (weighting,):
            if choices and clock.expired():
                break
            fit.restart(seed)
            largest = _largest_useful_weight(training, biases, trace_weights(fit.counts, power))
            choices.append(_path(fit, validation, Choice(baseline, largest, power), clock))
    if clock.expired():
        log.warning("the time limit cut the search for the weight short")
    best = min(choices)
    importer.notes.update(
        validation_rmse=float(f"{best.error:.5g}"), validation_rmse_of_biases=float(f"{baseline:.5g}")
    )
    return best._replace(weight=grown_weight(best.weight, ratings.count - held_out, ratings.count))


def grown_weight(weight: float, before: int, after: int) -> float:
    """For more entries, to three digits. The norm of noise grows with the root of their number."""
    return weight if before == after else float(f"{weight * math.sqrt(after / before):.3g}") or 1.0


def guess_weight(ratings: Ratings, biases: Biases, weights: Array) -> float:
    log.warning("data: too few entries to choose the weight by validation; it is a guess. Give --weight.")
    return _largest_useful_weight(ratings.__iter__, biases, weights) / 2 or 1.0
