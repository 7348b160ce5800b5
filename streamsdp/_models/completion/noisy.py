"""Completion of noisy entries: biases, plus a matrix that trades its nuclear norm against squared error."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from streamsdp._formats.triplets import Triplets
from streamsdp._ingest.arguments import whole_number
from streamsdp._ingest.importer import Importer, Memory
from streamsdp._ingest.ratings import Ratings, rating_triplets
from streamsdp._limits import Clock, import_limits
from streamsdp._linalg.blocks import row_products
from streamsdp._models.completion.biases import Biases, Entries, fit_biases
from streamsdp._problem.group import Group
from streamsdp._problem.problem import Problem, StoredProblem
from streamsdp._progress import log
from streamsdp._solver.driver import Driver
from streamsdp._solver.point import Point
from streamsdp._solver.result import Result
from streamsdp._solver.settings import Settings, check_number
from streamsdp._solver.setup import Setup, set_up
from streamsdp._store.problem_writer import ProblemWriter
from streamsdp._store.spool import Records, select
from streamsdp._threads import single_threaded_blas
from streamsdp._types import Array, PathLike

#: One entry in so many is held out to choose the weight.
_FOLDS = 10
_PATH_TOLERANCE, _PATH_ITERATIONS, _PATH_STEPS = 3e-3, 150, 14
#: A lower weight means a higher rank and a longer solve, so it must lower the error by this share.
_WORTHWHILE = 1e-3
#: The share of the time left that the search may take. The rest is for the solve.
_SEARCH_SHARE = 0.5


def _split(ratings: Ratings, seed: int, held_out: bool) -> Entries:
    """One side of a split that depends on an entry's position in the matrix, not in the input."""
    salt = np.random.SeedSequence(seed).generate_state(1, np.uint64)[0]

    def batches() -> Iterator[Records]:
        for records in ratings:
            z = (records[0] * ratings.shape[1] + records[1]).astype(np.uint64) + salt
            for multiplier in (0xBF58476D1CE4E5B9, 0x94D049BB133111EB):
                z = (z ^ z >> np.uint64(29)) * np.uint64(multiplier)
            yield select(records, ((z >> np.uint64(32)) % np.uint64(_FOLDS) == 0) == held_out)

    return batches


def _residuals(entries: Entries, biases: Biases) -> Iterator[Records]:
    return ((rows, columns, values - biases.at(rows, columns)) for rows, columns, values in entries())


def _largest_useful_weight(entries: Entries, biases: Biases) -> float:
    """About the norm of the matrix of residuals, by power iteration. From that weight on, the fit is zero."""
    vector, norm = np.random.default_rng(0).standard_normal(len(biases.columns)), 0.0
    for side in (0, 1) * 6:
        vector /= np.linalg.norm(vector) or 1.0
        product = np.zeros(len((biases.rows, biases.columns)[side]))
        for *indices, residuals in _residuals(entries, biases):
            np.add.at(product, indices[side], residuals * vector[indices[1 - side]])
        vector, norm = product, float(np.linalg.norm(product))
    return norm


def _write(writer: ProblemWriter, entries: Entries, biases: Biases, weight: float) -> None:
    """The least trace of an X with M in its corner is twice the nuclear norm of M."""
    writer.add_cost_diagonal(np.broadcast_to(weight / 2, writer.n))
    for rows, columns, residuals in _residuals(entries, biases):
        writer.add_entries(np.arange(writer.m, writer.m + len(rows)), rows, columns + len(biases.rows), 1.0)
        writer.add_rhs(residuals, softness=1.0)


def _rough_fit(
    entries: Entries, biases: Biases, weight: float, start: Result | None, importer: Importer, search: Settings
) -> Result:
    n = len(biases.rows) + len(biases.columns)
    with ProblemWriter(n, scratch=importer.scratch, spill_bytes=8_000_000) as writer:
        _write(writer, entries, biases, weight)
        problem = StoredProblem(writer.commit())
    with set_up(problem, search, Group(), Clock(search.time_limit)) as setup:
        driver = driver = Driver(setup)
        driver.begin(None if start is None else Point(start, "warm_start", problem.n, problem.m))
        result = driver.run()
    if result.status == "interrupted":
        raise KeyboardInterrupt
    return result


def _error(entries: Entries, biases: Biases, factor: Array) -> float:
    """The root mean square error of the predictions."""
    squares, count = 0.0, 0
    for rows, columns, values in entries():
        guesses = biases.at(rows, columns) + row_products(factor, rows, columns + len(biases.rows))
        squares += float(np.square(guesses.clip(biases.lowest, biases.highest) - values).sum())
        count += len(rows)
    return math.sqrt(squares / count)


def _choose_weight(ratings: Ratings, biases: Biases, seed: int, importer: Importer) -> float:
    """Lower the weight, each fit starting from the last, for as long as held-out entries gain by it."""
    clock, threads = import_limits.get()
    clock = Clock(clock.remaining and _SEARCH_SHARE * clock.remaining)
    search = Settings(
        tol=_PATH_TOLERANCE, max_iterations=_PATH_ITERATIONS, memory=importer.budget.total, threads=threads, seed=seed
    )
    training, validation = _split(ratings, seed, False), _split(ratings, seed, True)
    held_out = sum(len(rows) for rows, _, _ in validation())
    if not _FOLDS <= held_out < ratings.count:
        log.warning("data: too few entries to choose the weight by validation; it is a guess. Give --weight.")
        return _largest_useful_weight(ratings.__iter__, biases) / 2 or 1.0
    biases = fit_biases(training, ratings.shape)
    weight = _largest_useful_weight(training, biases)
    least = baseline = _error(validation, biases, np.zeros((sum(ratings.shape), 1)))
    best, fit, ratio, misses = weight, None, 0.7, 0
    for _ in range(_PATH_STEPS if weight else 0):
        if clock.expired():
            log.warning("the time limit cut the search for the weight short")
            break
        weight *= ratio
        fit = _rough_fit(training, biases, weight, fit, importer, replace(search, time_limit=clock.remaining))
        error = _error(validation, biases, fit.factor)
        log.info("weight %.3g: rank %d, validation error %.5g", weight, fit.rank, error)
        ratio = 0.5 if error < 0.85 * least else 0.7
        if error < (1 - _WORTHWHILE) * least:
            best, least = weight, error
        # Just below its largest value the weight changes little, so the first step may fail to gain.
        elif least < baseline or (misses := misses + 1) > 1:
            break
    importer.notes.update(validation_rmse=float(f"{least:.5g}"), validation_rmse_of_biases=float(f"{baseline:.5g}"))
    # The norm of noise grows with the root of the number of entries.
    return float(f"{best * math.sqrt(ratings.count / (ratings.count - held_out)):.3g}") or 1.0


def build_noisy_completion(
    triplets: Triplets, importer: Importer, weight: float | None = None, seed: int = 0
) -> StoredProblem:
    check_number("weight", weight, 0)
    ratings = Ratings(triplets, importer)
    importer.reserve(48 * sum(ratings.shape), "Fitting the biases")
    with single_threaded_blas():
        biases = fit_biases(ratings.__iter__, ratings.shape)
        weight = _choose_weight(ratings, biases, seed, importer) if weight is None else float(weight)
    importer.notes["weight"] = weight
    writer = importer.writer(sum(ratings.shape))
    _write(writer, ratings.__iter__, biases, weight)
    ratings.write_labels(writer)
    writer.model_column("row_bias", np.float64).append(biases.rows)
    writer.model_column("column_bias", np.float64).append(biases.columns)
    own = {"weight": weight, "mean": biases.mean, "value_range": [biases.lowest, biases.highest]}
    return importer.commit(writer, model="noisy-completion", parameters=ratings.parameters | own)


def noisy_completion(
    data: Any,
    *,
    weight: float | None = None,
    seed: int = 0,
    shape: tuple[int, int] | None = None,
    duplicates: str | None = None,
    store: PathLike | None = None,
    overwrite: bool = False,
    memory: Memory = None,
    scratch: PathLike | None = None,
    threads: int | None = None,
    time_limit: float | None = None,
) -> Problem:
    """Completion of noisy entries, such as ratings. Pass its result to `predict` or `top_k`.

    A mean and regularised biases of the rows and columns are removed first. For what is left, it minimises
    `weight` times the nuclear norm of a matrix, plus half its squared error on the observed entries.

    Args:
        data: The observed entries, in any form that `completion` takes.
        weight: A higher weight gives a lower rank. By default it is chosen to predict a held-out tenth of
            the entries best, which takes several rough solves. The problem then holds all entries.
        seed: Chooses that tenth, and the start of those solves.
        threads: For those solves; by default, all the cores that the process may use.
        time_limit: Seconds for this call. The search takes at most half, and then settles for its best weight.

    The other arguments are those of `completion`.
    """
    seed = whole_number("seed", seed, 0, 2**64 - 1)
    with Importer(store, overwrite, memory, scratch, duplicates, threads, time_limit) as importer:
        return build_noisy_completion(rating_triplets(data, shape, importer), importer, weight, seed)


def answer(setup: Setup, result: Result) -> dict[str, Any]:
    """What predictions need beside the factor, and how the weight fared in validation."""
    problem = setup.problem
    with setup.oracle.group.together():
        arrays = problem._model_arrays(("row_bias", "column_bias"))
    parameters, notes = problem._attributes["parameters"], problem._attributes.get("notes", {})
    own = {name: parameters[name] for name in ("weight", "mean", "value_range")}
    return arrays | own | {name: value for name, value in notes.items() if name.startswith("validation_")}
