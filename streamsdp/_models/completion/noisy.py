"""Completion of noisy entries: biases, plus a matrix that trades its nuclear norm against squared error."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from streamsdp._errors import InputError, check_number
from streamsdp._formats.triplets import Triplets
from streamsdp._ingest.arguments import whole_number
from streamsdp._ingest.importer import Importer, Memory
from streamsdp._ingest.ratings import Ratings, rating_triplets
from streamsdp._limits import Clock, import_limits
from streamsdp._models.completion.biases import fit_biases
from streamsdp._models.completion.joint import joint_fit, trace_weights, write_entries
from streamsdp._models.completion.kept import KeptRatings
from streamsdp._models.completion.search import choose, grown_weight, guess_weight
from streamsdp._models.completion.upgrade import recall
from streamsdp._problem import Problem, StoredProblem
from streamsdp._progress import log
from streamsdp._solver.result import Result
from streamsdp._solver.settings import Settings
from streamsdp._solver.setup import Setup
from streamsdp._store.container import open_container
from streamsdp._store.places import StorageOptions
from streamsdp._threads import single_threaded_blas
from streamsdp._types import Array, PathLike

#: The share of the time left that the search may take. The rest is for the last fit and the solve.
_SEARCH_SHARE = 0.5
_BIAS_SWEEPS = 16
#: What validation chooses. Given the same values, a later import makes the same problem.
_CHOICES = ("weight", "weighting", "bias_sweeps")


class _FreshProblem(StoredProblem):
    """One that was made in this process, and still knows its entries and the choices that its caller fixed."""

    ratings: KeptRatings
    fixed: dict[str, Any]

    def __reduce__(self) -> tuple[Any, ...]:
        return StoredProblem, (self._container,), {"_start": self._start}


def _counts(ratings: Ratings) -> Array:
    counts = np.zeros(sum(ratings.shape))
    for rows, columns, _ in ratings:
        np.add.at(counts, np.concatenate([rows, columns + ratings.shape[0]]), 1.0)
    return counts


def _check_choices(weight: float | None, weighting: float | None, bias_sweeps: int | None) -> None:
    check_number("weight", weight, 0)
    check_number("weighting", weighting, 0, closed=True)
    check_number("bias_sweeps", bias_sweeps, 0, integer=True)
    if weighting is not None and weighting > 1:
        raise InputError(f"weighting: {weighting!r} is not allowed. Give a number from 0 to 1, such as 0.5.")


def _earlier_choices(result: Any) -> dict[str, Any]:
    if isinstance(result, str | os.PathLike):
        attributes = open_container(result, "result").attributes
        figures = attributes | attributes["answer"]["values"]
    else:
        figures = result.summary() if isinstance(result, Result) else {}
    if figures.get("model") != "noisy-completion" or "weight" not in figures:
        raise InputError("warm_start: is not the result of a noisy completion. Pass one, or its path.")
    return dict(figures)


def build_noisy_completion(
    triplets: Triplets,
    importer: Importer,
    weight: float | None,
    weighting: float | None,
    bias_sweeps: int | None,
    seed: int,
    earlier: Mapping[str, Any] | None = None,
) -> StoredProblem:
    _check_choices(weight, weighting, bias_sweeps)
    ratings = Ratings(triplets, importer)
    if earlier:
        weight = weight or grown_weight(earlier["weight"], earlier["m"], ratings.count)
        weighting = earlier.get("weighting") if weighting is None else weighting
        bias_sweeps = earlier.get("bias_sweeps") if bias_sweeps is None else bias_sweeps
    choices = weight, weighting, bias_sweeps
    written = _write(ratings, importer, *choices, seed)
    problem = _FreshProblem(written._container)
    problem.ratings = KeptRatings(ratings, written._container, importer.scratch)
    problem.fixed = {name: value for name, value in zip(_CHOICES, choices, strict=True) if value is not None}
    return problem if written._start is None else problem._starting_from(written._start)


def restate(problem: Problem, fingerprint: str, values: Mapping[str, Any], settings: Settings) -> Problem:
    """With the choices of a checkpoint or result in place of those that the caller left open."""
    if not isinstance(problem, _FreshProblem):
        return problem

    def write(weight: float, weighting: float = 0.0, bias_sweeps: int = 0) -> Problem:
        _check_choices(weight, weighting, bias_sweeps)
        with Importer(memory=settings.memory, scratch=settings.scratch) as importer:
            return _write(problem.ratings, importer, weight, weighting, bias_sweeps, 0)

    values = values or ({} if "weight" in problem.fixed else recall(write, fingerprint))
    choices, own = (
        {name: each.get(name, 0) for name in _CHOICES} for each in (values, problem._attributes["parameters"])
    )
    if not choices["weight"] or choices == own or choices != choices | problem.fixed:
        return problem
    if (other := write(**choices)).fingerprint == fingerprint and choices["weight"] != own["weight"]:
        log.warning(
            "weight: using the %g of the earlier run, not the %g that was just chosen", choices["weight"], own["weight"]
        )
    return other


def _write(
    ratings: Ratings,
    importer: Importer,
    weight: float | None,
    weighting: float | None,
    bias_sweeps: int | None,
    seed: int,
) -> StoredProblem:
    start, clock = None, Clock()
    importer.reserve(64 * sum(ratings.shape), "Fitting the biases")
    with single_threaded_blas():
        biases, counts = fit_biases(ratings.__iter__, ratings.shape), _counts(ratings)
        left = import_limits.get()[0].remaining
        if weight is None and (
            choice := choose(ratings, weighting, seed, Clock(left and _SEARCH_SHARE * left), importer)
        ):
            _, weight, weighting = choice
            if bias_sweeps is None:
                bias_sweeps, clock = _BIAS_SWEEPS, import_limits.get()[0]
        weights = trace_weights(counts, weighting or 0.0)
        weight = guess_weight(ratings, biases, weights) if weight is None else float(weight)
        if bias_sweeps:
            # These biases enter the fingerprint, so their rounding must not depend on the threads.
            with joint_fit(ratings.__iter__, biases, importer, threads=1) as fit:
                if bias_sweeps := fit.fit(weight * weights, bias_sweeps, clock):
                    biases, start = fit.biases(), fit.factor()
    chosen = {"weight": weight} | {
        name: value for name, value in (("weighting", float(weighting or 0)), ("bias_sweeps", bias_sweeps)) if value
    }
    importer.notes.update(chosen)
    # The least trace of an X with M in its corner is twice the nuclear norm of M.
    writer = importer.writer(sum(ratings.shape))
    writer.add_cost_diagonal(weight / 2 * weights)
    write_entries(writer, ratings.__iter__, biases)
    ratings.write_labels(writer)
    writer.model_column("row_bias", np.float64).append(biases.rows)
    writer.model_column("column_bias", np.float64).append(biases.columns)
    own = chosen | {"mean": biases.mean, "value_range": [biases.lowest, biases.highest]}
    problem = importer.commit(writer, model="noisy-completion", parameters=ratings.parameters | own)
    return problem if start is None else problem._starting_from(start)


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
    weighting: float | None = None,
    bias_sweeps: int | None = None,
    warm_start: Result | PathLike | None = None,
    compress: bool | None = None,
    storage_options: StorageOptions = None,
    progress: bool = False,
) -> Problem:
    """Make the problem of fitting a low-rank matrix to noisy entries, such as ratings.

    A mean and a regularised bias for each row and column are removed first. The problem is then to minimise `weight`
    times the nuclear norm of a matrix, plus half its squared error on what is left of the observed entries. Pass the
    result to `predict` or `top_k`. The arguments `data`, `shape` and `duplicates` are those of `completion`, and
    `store`, `overwrite`, `memory`, `scratch`, `compress`, `storage_options` and `progress` are those of `read`.

    Args:
        weight: The positive weight of the nuclear norm. A higher one gives a lower rank. By default it is chosen
            during this call, by several rough fits, to predict a held-out tenth of the entries best. The problem
            itself holds all entries. If the entries are too few to hold any out, the weight is a guess.
        seed: The seed of the held-out entries and of the rough fits.
        threads: The threads for those fits. By default, all the cores that the process may use.
        time_limit: Seconds for this call. The search takes at most half of what reading leaves, and then settles
            for its best weight.
        weighting: A power from 0 to 1. Each row and column enters the norm with its number of entries to this power,
            so 0 gives the plain nuclear norm. The default is 0 if `weight` is given; otherwise the search chooses.
        bias_sweeps: The number of sweeps in which the biases are fitted together with a low-rank model, before they
            are removed. The default is 0 if `weight` is given, and 16 after a search.
        warm_start: The result of this model on fewer data, or its path. There is then no search: the three options
            above default to its own, with the weight grown as the root of the number of entries. Pass it to `solve`
            as well.

    Returns:
        A problem whose `Result.answer` has the `weight`, `weighting` and `bias_sweeps` that were used, and `mean`,
        `row_bias`, `column_bias` and `value_range`. After a search it also has the held-out error `validation_rmse`,
        and `validation_rmse_of_biases` to compare it with.

    Raises:
        InputError: If `completion` would refuse the data, or an option is out of range.
        TimeLimitError: If `time_limit` passes while much data is still being read.
    """
    seed = whole_number("seed", seed, 0, 2**64 - 1)
    earlier = None if warm_start is None else _earlier_choices(warm_start)
    with Importer.among(locals()) as importer:
        return build_noisy_completion(
            rating_triplets(data, shape, importer), importer, weight, weighting, bias_sweeps, seed, earlier
        )


def answer(setup: Setup, result: Result) -> dict[str, Any]:
    """What predictions need beside the factor, and how the weight fared in validation."""
    problem = setup.problem
    with setup.oracle.session.group.together():
        arrays = problem._model_arrays(("row_bias", "column_bias"))
    parameters, notes = problem._attributes["parameters"], problem._attributes.get("notes", {})
    own = {name: parameters.get(name, 0) for name in (*_CHOICES, "mean", "value_range")}
    return arrays | own | {name: value for name, value in notes.items() if name.startswith("validation_")}
