"""Exact completion of a matrix, by the least nuclear norm."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from streamsdp._formats.triplets import Triplets, ones
from streamsdp._ingest.importer import Importer, Memory
from streamsdp._ingest.ratings import Ratings, rating_triplets
from streamsdp._problem.problem import Problem, StoredProblem
from streamsdp._progress import Meter
from streamsdp._store.problem_writer import ProblemWriter
from streamsdp._store.spool import Records
from streamsdp._types import PathLike


def write_completion(writer: ProblemWriter, n1: int, entries: Iterable[Records], count: int) -> None:
    """C = I, and X[i, n1 + j] = value for each entry."""
    writer.add_cost_diagonal(ones(writer.n))
    meter = Meter("storing", count, "entries")
    for rows, columns, values in entries:
        writer.add_entries(np.arange(writer.m, writer.m + len(rows)), rows, columns + n1, 1.0)
        writer.add_rhs(values)
        meter.advance(len(rows))


def build_completion(triplets: Triplets, importer: Importer) -> StoredProblem:
    ratings = Ratings(triplets, importer)
    writer = importer.writer(sum(ratings.shape))
    write_completion(writer, ratings.shape[0], ratings, ratings.count)
    ratings.write_labels(writer)
    return importer.commit(writer, model="completion", parameters=ratings.parameters)


def completion(
    data: Any,
    *,
    shape: tuple[int, int] | None = None,
    duplicates: str | None = None,
    store: PathLike | None = None,
    overwrite: bool = False,
    memory: Memory = None,
    scratch: PathLike | None = None,
) -> Problem:
    """Exact completion of an n1 x n2 matrix: minimise tr X subject to X[i, n1 + j] = M[i, j] where observed.

    The value is twice the least nuclear norm. The constraints, and so `y`, keep the order of the input.

    Args:
        data: A SciPy sparse matrix, whose stored entries are the observed ones; a dense array with NaN, or
            a masked array; a pandas frame of user, item and rating; or a tuple `(rows, columns, values)`
            of arrays with indices from 0. Zarr and h5py arrays are read in batches.
        shape: (n1, n2), where the last rows or columns are unobserved. With it, a frame holds indices,
            not ids.
        duplicates: An entry given again with the same value is one entry. Other repeats are refused unless
            this is "first", "last", "sum", "mean", "min" or "max". In a SciPy matrix they add up by default.

    `store`, `overwrite`, `memory` and `scratch` are as in `maxcut`.

    Raises:
        InputError: If the data have a wrong shape, an index out of range, or values that are not real
            and finite.
    """
    with Importer(store, overwrite, memory, scratch, duplicates) as importer:
        return build_completion(rating_triplets(data, shape, importer), importer)
