"""Rows of one low-rank term, as in bisection, and the directions along which such terms make Z(y) stiff."""

from typing import NamedTuple

import numpy as np

from streamsdp._data.stored import StoredData
from streamsdp._store.problem_writer import COST
from streamsdp._types import Array

#: Up to so many terms are looked at. Each vector is kept in memory, on every process.
MAX_TERMS = 8
#: A term of C that is so many times its sparse part stands for a row <v v', X> = 0.
_DOMINANT = 10


class Balances(NamedTuple):
    """The rows weight <v v', X> = 0 or <= b, which say that |R'v| is at most a limit."""

    constraints: Array
    weights: Array
    vectors: Array
    limits: Array


class Stiff(NamedTuple):
    """Vectors v along which Z(y) is far stiffer than elsewhere, so that R must be nearly orthogonal to them."""

    #: Orthonormal rows that span the vectors.
    directions: Array
    #: The constraints <v v', X> = 0 among them, and the eigenvalue of each one's matrix.
    constraints: Array
    sizes: Array


def _limit(data: StoredData, row: int, weight: float) -> float:
    """That of the balance which this row is, or else NaN."""
    container = data.container
    rhs, sense, softness = (
        container[f"constraints/{name}"].load(row, row + 1)[0] for name in ("rhs", "sense", "softness")
    )
    has_entries = data.constraints.unit or np.diff(container["constraints/offsets"].load(row, row + 2))[0]
    if has_entries or softness or not weight or np.count_nonzero(data.term_owners == row) > 1:
        return np.nan
    return float(np.sqrt(rhs / weight)) if rhs / weight >= 0 and (sense * weight < 0 or sense == rhs == 0) else np.nan


def find_balances(data: StoredData, sparse_size: float) -> tuple[Balances, Stiff | None]:
    """`sparse_size` is the scale of the sparse part of C."""
    places = np.flatnonzero((data.term_owners != COST) | (len(data.term_owners) <= MAX_TERMS))
    places = places if len(places) <= MAX_TERMS else places[:0]
    owners, weights = data.term_owners[places], data.term_weights[places]
    with data.session.group.together():
        vectors = np.array([data.term_vector(at) for at in places.tolist()]).reshape(len(places), data.n)
        limits = np.array([np.nan if k == COST else _limit(data, k, w) for k, w in zip(owners, weights, strict=True)])
    sizes = weights * np.einsum("ij,ij->i", vectors, vectors)
    rows, vanishing = (limits >= 0) & (sizes != 0), (limits == 0) & (sizes != 0)
    stiff = vanishing | ((owners == COST) & (sizes > _DOMINANT * sparse_size))
    found = Stiff(np.linalg.qr(vectors[stiff].T)[0].T, owners[vanishing], sizes[vanishing]) if stiff.any() else None
    return Balances(owners[rows], weights[rows], vectors[rows], limits[rows]), found
