"""Noticing that exact completion was asked of data that are not low-rank, as real ratings never are.

A matrix of rank k has k (n1 + n2 - k) degrees of freedom. Where the entries force a rank for which that is
as large as their number, fitting them exactly says nothing of the others.
"""

import math
from collections.abc import Iterator

import numpy as np

from streamsdp._operators.oracle import Oracle
from streamsdp._progress import log
from streamsdp._solver.result import Result
from streamsdp._solver.setup import Setup
from streamsdp._types import Array

_REMEDY = "use noisy completion: --model noisy-completion, or streamsdp.noisy_completion."
#: The busiest rows and columns, among which a fully observed square is sought.
_CORNER = 1024


def _futile_rank(n: int, entries: float) -> int:
    """The least k with k (n - k) >= entries."""
    return max(2, math.ceil((n - math.sqrt(max(n * n - 4 * entries, 0))) / 2))


def _entries(oracle: Oracle) -> Iterator[tuple[Array, Array, Array]]:
    return (
        (e.rows, e.columns, batch.row_sides().rhs) for batch in oracle.stored.row_batches() for e in batch.entries()
    )


def _full_square(seen: Array, size: int) -> tuple[Array, Array] | None:
    """Greedily, `size` rows and at least as many columns of which all entries were seen."""
    rows: list[int] = []
    columns, overlaps = np.ones(seen.shape[1], bool), seen.sum(axis=1)
    while len(rows) < size:
        rows.append(int(overlaps.argmax()))
        if overlaps[rows[-1]] < size:
            return None
        overlaps -= seen[:, columns & ~seen[rows[-1]]].sum(axis=1)
        overlaps[rows[-1]] = -1
        columns &= seen[rows[-1]]
    return np.array(rows), np.flatnonzero(columns)


def _has_full_rank_square(oracle: Oracle, n1: int, size: int) -> bool:
    """Whether a fully observed submatrix proves a rank of at least `size`. Takes two passes at most."""
    if size > min(_CORNER // 4, n1, oracle.n - n1):
        return False
    degrees = np.zeros(oracle.n)
    with oracle.session.data_pass(degrees):
        for rows, columns, _ in _entries(oracle):
            np.add.at(degrees, rows, 1.0)
            np.add.at(degrees, columns, 1.0)
    tops = [np.argsort(-side, kind="stable")[:_CORNER] for side in (degrees[:n1], degrees[n1:])]
    # About the chance that a busy row meets a busy column. Uniform samples of large matrices end here.
    if degrees[tops[0][size - 1]] * degrees[n1 + tops[1][size - 1]] < 0.2 * oracle.m:
        return False
    place = np.full(oracle.n, -1, np.int32)
    place[tops[0]], place[n1 + tops[1]] = np.arange(len(tops[0])), np.arange(len(tops[1]))
    seen, corner = np.zeros((2, len(tops[0]), len(tops[1])))
    with oracle.session.data_pass(seen, corner):
        for rows, columns, values in _entries(oracle):
            down, across = place[rows], place[columns]
            inside = (down >= 0) & (across >= 0)
            seen[down[inside], across[inside]], corner[down[inside], across[inside]] = 1, values[inside]
    square = _full_square(seen > 0, size)
    return square is not None and np.linalg.matrix_rank(corner[np.ix_(*square)], rtol=1e-5) >= size


def _look_like_ratings(oracle: Oracle) -> bool:
    """Whether the entries are whole or half stars from 0 to 10, of three kinds at least."""
    counts = np.zeros(22)  # The last one counts all other values.
    with oracle.session.data_pass(counts):
        for _, _, values in _entries(oracle):
            stars = (values >= 0) & (values <= 10) & (2 * values == np.floor(2 * values))
            counts += np.bincount(np.where(stars, 2 * values, 21).astype(np.int64), minlength=22)
            if counts[-1]:
                break
    return bool(not counts[-1] and np.count_nonzero(counts) >= 3)


def warning_from_data(setup: Setup) -> str | None:
    """A warning, where the entries alone show that they are not low-rank."""
    oracle, size = setup.oracle, _futile_rank(setup.problem.n, setup.problem.m)
    if not _has_full_rank_square(oracle, setup.problem._attributes["parameters"]["shape"][0], size):
        return None
    return (
        f"These data are not low-rank: a fully observed part has rank {size} or more, too high for "
        f"{oracle.m:,} entries to determine the rest. Exact completion fits their noise; {_REMEDY}"
    )


def _warning_from_result(setup: Setup, result: Result) -> str | None:
    """A warning, where the solution or else the entries show that the data are not low-rank."""
    squares = setup.oracle.session.blocks.principal_axes(result.factor)[0]
    rank = int((squares > min(result.tol, 1e-3) * squares[0]).sum())
    solved = result.status == "optimal"
    # Early iterates have every column in use, whatever the data.
    if rank >= _futile_rank(result.n, 0.8 * result.m) and (solved or result.status in ("stalled", "rank_limit")):
        return (
            f"These data are not low-rank, or too few: the fit has rank {rank}, too high for "
            f"{result.m:,} entries to determine the rest. For noisy data, {_REMEDY}"
        )
    if solved:
        return None
    if (sign := warning_from_data(setup)) or not _look_like_ratings(setup.oracle):
        return sign
    return f"These data look like ratings, which are never exactly low-rank. For those, {_REMEDY}"


def remark(setup: Setup, result: Result) -> str | None:
    if warning := _warning_from_result(setup, result):
        if setup.oracle.session.group.rank == 0:
            log.warning("%s", warning)
        return warning
    return None if result.status == "optimal" else f"If the entries are noisy, as real ratings are, {_REMEDY}"
