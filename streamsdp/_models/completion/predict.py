"""Predictions from the result of a completion, without forming the matrix."""

import os
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from streamsdp._errors import InputError
from streamsdp._ingest.arguments import whole_number
from streamsdp._ingest.axis import UNKNOWN, Axis, id_array
from streamsdp._linalg.blocks import row_products
from streamsdp._problem import Problem, StoredProblem
from streamsdp._progress import log
from streamsdp._solver.result import Result, load_without_y
from streamsdp._store.labels import Labels
from streamsdp._store.spool import BATCH_RECORDS
from streamsdp._types import Array, PathLike

COMPLETIONS = ("completion", "noisy-completion")
# Cells of the matrix that are held at a time: as scores, and as one bit that says whether they were observed.
_SCORES, _BITS = 1 << 20, 1 << 28


def _axes(facts: Mapping[str, Any]) -> tuple[Axis, Axis]:
    first, (n1, n2) = facts.get("first_label", 0), facts["shape"]
    return Axis(n1, facts.get("row_labels"), first), Axis(n2, facts.get("column_labels"), first)


class _Observed:
    """The entries of a problem, under the indices of a result whose ids need not be the same."""

    def __init__(self, problem: Any, rows: Axis, columns: Axis) -> None:
        if not isinstance(problem, StoredProblem) or problem.model not in COMPLETIONS:
            raise InputError("exclude: is not a completion problem. Pass the problem that was solved.")
        names = ("row_labels", "column_labels")
        arrays = problem._model_arrays(names)
        own = _axes(problem._attributes["parameters"] | {name: Labels.from_arrays(arrays, name) for name in names})
        self._container, self._shape = problem._container, (rows.size, columns.size)
        self._index = np.concatenate([rows.find(own[0].ids), columns.find(own[1].ids)])

    def bits(self, rows: Array) -> tuple[Array, Array]:
        """In one pass, a table of packed bits; and its line for each of these rows."""
        distinct, lines = np.unique(rows, return_inverse=True)
        line_of = np.full(self._shape[0] + 1, UNKNOWN)  # The last element answers for UNKNOWN.
        line_of[distinct], line_of[UNKNOWN] = np.arange(len(distinct)), UNKNOWN
        table = np.zeros((len(distinct), -(-self._shape[1] // 8)), np.uint8)
        chunks = (self._container[f"constraints/{name}"].chunks() for name in ("rows", "columns"))
        for first, second in zip(*chunks, strict=True):
            down, across = line_of[self._index[first]], self._index[second]
            wanted = (down != UNKNOWN) & (across != UNKNOWN)
            down, across = down[wanted], across[wanted]
            np.bitwise_or.at(table, (down, across >> 3), (128 >> (across & 7)).astype(np.uint8))
        return table, lines


class Predictor:
    """Holds the tables of ids, for a caller that asks in batches."""

    def __init__(self, result: Result | PathLike) -> None:
        result = load_without_y(result) if isinstance(result, str | os.PathLike) else result
        if not isinstance(result, Result):
            raise InputError(f"result: is a {type(result).__name__}. Pass what solve returns, or its path.")
        if result.model not in COMPLETIONS or "shape" not in result.answer:
            raise InputError(
                f"result: is the {result.status} result of {result.model or 'a general SDP'}, which predicts "
                "nothing. Pass that of a completion or a noisy completion."
            )
        facts = result.answer
        self.rows, self.columns = _axes(facts)
        self._factor, self._noisy = result.factor, result.model == "noisy-completion"
        # The last element answers for UNKNOWN.
        fallback = 0.0 if self._noisy else np.nan
        self._row_bias = np.append(facts.get("row_bias", np.zeros(self.rows.size)), fallback) + facts.get("mean", 0)
        self._column_bias = np.append(facts.get("column_bias", np.zeros(self.columns.size)), fallback)
        self._range = facts.get("value_range", (-np.inf, np.inf))
        self._unknown = 0

    def at(self, rows: Array, columns: Array) -> Array:
        """The predictions at pairs of indices, which may be UNKNOWN."""
        known = (rows != UNKNOWN) & (columns != UNKNOWN)
        self._unknown += len(known) - int(known.sum())
        values = self._row_bias[rows] + self._column_bias[columns]
        values[known] += row_products(self._factor, rows[known], self.rows.size + columns[known])
        return np.asarray(values.clip(*self._range))

    def warn_of_unknown_ids(self) -> None:
        if self._unknown:
            fate = "the mean and the known bias stand in" if self._noisy else "there is no prediction for them"
            log.warning("%s of the requests have an id that the data did not have; %s", f"{self._unknown:,}", fate)

    def _scores(self, rows: Array) -> Array:
        left = np.where((rows != UNKNOWN)[:, None], self._factor[rows], 0.0)
        scores = left @ self._factor[self.rows.size :].T
        scores += self._row_bias[rows, None]
        scores += self._column_bias[:-1]
        return np.asarray(scores)

    def best(self, ids: Array, k: int, exclude: Problem | None) -> Iterator[tuple[Array, Array, Array]]:
        """Batches of (row ids, column ids, predictions): for each row in turn its best columns, falling."""
        rows, width = self.rows.find(ids), self.columns.size
        k = min(whole_number("k", k, 1, 2**63), width)
        unknown = rows == UNKNOWN
        if unknown.any() and not self._noisy:
            raise InputError(f"rows: the data did not have the id {ids[unknown].tolist()[0]!r}. Check it.")
        self._unknown += int(unknown.sum())
        observed = None if exclude is None else _Observed(exclude, self.rows, self.columns)
        step = max(1, _SCORES // width)
        stretch = step * max(1, _BITS // (step * width))
        for start in range(0, len(rows), step):
            some, within = slice(start, start + step), start % stretch
            scores = self._scores(rows[some])
            if observed:
                if not within:
                    table, lines = observed.bits(rows[start : start + stretch])
                scores[np.unpackbits(table[lines[within : within + step]], axis=1, count=width) > 0] = -np.inf
            columns = np.argpartition(scores, width - k, axis=1)[:, width - k :]
            scores = np.take_along_axis(scores, columns, axis=1)
            order = np.lexsort((columns, -scores), axis=1)
            columns, scores = (np.take_along_axis(array, order, axis=1).ravel() for array in (columns, scores))
            left = scores > -np.inf
            yield (np.repeat(ids[some], k)[left], self.columns.ids[columns[left]], scores[left].clip(*self._range))


def predict(result: Result | PathLike, rows: Any, columns: Any) -> Array:
    """Predict entries of a completed matrix, without forming it.

    Predictions from noisy completion are clipped to the range of the data. For an id that the data did not have, a
    warning is logged. Noisy completion then predicts the mean plus the other id's bias, and exact completion gives NaN.

    Args:
        result: The result of a `completion` or `noisy_completion` problem, or its path. From a path, y is not read.
        rows: One row id or an array of them. Ids are those of the file or frame, or indices from 0 for arrays.
        columns: The column ids, which broadcast against `rows`.

    Returns:
        A float64 array of the broadcast shape.

    Raises:
        InputError: If the result is not that of a completion, or the shapes do not broadcast.
    """
    predictor = Predictor(result)
    rows, columns = id_array("rows", rows), id_array("columns", columns)
    try:
        rows, columns = np.broadcast_arrays(rows, columns)
    except ValueError:
        raise InputError(
            f"rows, columns: have the shapes {rows.shape} and {columns.shape}. Give as many of each, or one."
        ) from None
    out = np.empty(rows.size)
    for start in range(0, len(out), BATCH_RECORDS):
        some = slice(start, start + BATCH_RECORDS)
        out[some] = predictor.at(predictor.rows.find(rows.flat[some]), predictor.columns.find(columns.flat[some]))
    predictor.warn_of_unknown_ids()
    return out.reshape(rows.shape)


def top_k(
    result: Result | PathLike, rows: Any, k: int, *, exclude: Problem | None = None
) -> tuple[Array, Array, Array]:
    """Find the columns with the highest predictions in some rows, such as the items to recommend to some users.

    Args:
        result: As in `predict`.
        rows: One row id or a list of them. For an unknown id, noisy completion ranks the columns by their biases.
        k: The number of columns for each row. A row gets fewer only if no more are left.
        exclude: A completion problem whose observed entries are left out, usually the one that was solved.

    Returns:
        Three flat arrays of equal length, with the row ids, the column ids and the predictions. They go row by row,
        with the best column first.

    Raises:
        InputError: If the result is not that of a completion, or it is an exact one and a row id is unknown.
    """
    predictor, ids = Predictor(result), id_array("rows", rows).ravel()
    batches = [(ids[:0], predictor.columns.ids[:0], np.zeros(0)), *predictor.best(ids, k, exclude)]
    predictor.warn_of_unknown_ids()
    users, items, values = map(np.concatenate, zip(*batches, strict=True))
    return users, items, values
