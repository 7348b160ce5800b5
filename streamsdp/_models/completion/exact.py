"""Exact completion of a matrix, by the least nuclear norm."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from streamsdp._formats.triplets import Triplets, ones
from streamsdp._ingest.importer import Importer, Memory
from streamsdp._ingest.ratings import Ratings, rating_triplets
from streamsdp._problem import Problem, StoredProblem
from streamsdp._progress import Meter
from streamsdp._store.places import StorageOptions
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
    compress: bool | None = None,
    storage_options: StorageOptions = None,
    progress: bool = False,
) -> Problem:
    """Make the problem of finding the n1 x n2 matrix of least nuclear norm that has the observed entries of M.

        minimise tr X   subject to   X[i, n1 + j] = M[i, j] where observed

    X has order n1 + n2, and the optimum is twice the nuclear norm. The constraints, and so `Result.y`, keep the order
    of the input. Pass the result to `predict` or `top_k`. For noisy data such as ratings, use `noisy_completion`. The
    arguments `store`, `overwrite`, `memory`, `scratch`, `compress`, `storage_options` and `progress` are those of
    `read`.

    Args:
        data: The observed entries, in one of these forms:

            - a SciPy sparse matrix, whose stored entries are the observed ones, zeros included;
            - a dense array with NaN where an entry is unknown, or a masked array;
            - a pandas frame with columns of row ids, column ids and values;
            - a tuple `(rows, columns, values)` of flat arrays, with indices from 0.

            Zarr and h5py arrays are read in batches.
        shape: (n1, n2), which is needed if the last rows or columns have no entries. If it is given, a frame is
            taken to hold indices from 0, not ids.
        duplicates: As in `read`. Repeated entries of a SciPy matrix add up by default.

    Raises:
        InputError: If the data have a wrong shape, an index out of range, repeats that differ, or values that are
            not real and finite.
    """
    with Importer.among(locals()) as importer:
        return build_completion(rating_triplets(data, shape, importer), importer)
