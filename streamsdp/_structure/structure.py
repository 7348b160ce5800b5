"""Forms of problem that a row-wise method can use. They are found from the data, whatever wrote them."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from streamsdp._data.constraint_rows import ConstraintRows
from streamsdp._runtime.group import Group
from streamsdp._store.container import Container
from streamsdp._store.problem_writer import COST
from streamsdp._store.spool import Records
from streamsdp._structure.stiff import MAX_TERMS
from streamsdp._types import Array


class Balances(NamedTuple):
    """The rows weight <v v', X> = 0 or <= b, which say that |R'v| is at most a limit."""

    constraints: Array
    weights: Array
    vectors: Array
    limits: Array


class FixedDiagonal(NamedTuple):
    """Constraint constraints[i] reads coefficients[i] X[i, i] = b, and the only other ones are `balances`."""

    constraints: Array
    coefficients: Array
    #: The value of each X[i, i].
    values: Array
    balances: Balances

    def feasible_factor(self, factor: Array) -> Array | None:
        """An exactly feasible point near `factor`."""
        squares = np.einsum("ij,ij->i", factor, factor)
        return (
            None if len(self.balances.limits) or not squares.all() else factor * np.sqrt(self.values / squares)[:, None]
        )


class Orthogonality(NamedTuple):
    """The Lovasz form: C = shift I - v v', one constraint fixes the trace, and each other one says X[i, j] = 0."""

    vector: Array
    shift: float
    #: That constraint, which reads coefficient tr X = coefficient trace.
    constraint: int
    coefficient: float
    trace: float


class PenalisedEntries(NamedTuple):
    """C is diagonal and positive, and each row is the penalty (coefficient X[i, j] - b)^2 / (2 softness)."""

    coefficient: float
    softness: float


def entries_of(rows: ConstraintRows) -> Iterator[Records]:
    """(constraints, rows, columns, values, right-hand sides) of all sparse entries."""
    for piece in rows.pieces:
        for offsets, i, j, values in rows.parts_of(piece) if rows.is_long(piece) else [rows.entries(piece)]:
            owners = np.arange(piece.stop - piece.first)
            owners = np.repeat(owners, np.diff(offsets)) if len(offsets) else owners
            rhs = np.broadcast_to(rows.sides(piece).rhs, piece.stop - piece.first)[owners]
            if len(owners):
                yield owners + piece.first, i, j, np.broadcast_to(values, len(i)), rhs


def _balances(container: Container) -> Balances | None:
    owners, weights = container["lowrank/owners"].load(), container["lowrank/weights"].load()
    rhs, sense = ([container[f"constraints/{name}"].load(k, k + 1)[0] for k in owners] for name in ("rhs", "sense"))
    squares, upper = np.array(rhs) / weights, np.array(sense) * weights
    if len(set(owners)) < len(owners) or not ((upper < 0) & (squares >= 0) | (upper == 0) & (squares == 0)).all():
        return None
    vectors = container["lowrank/vectors"].load()
    return Balances(owners, weights, vectors, np.sqrt(squares)) if vectors.any(axis=1).all() else None


def fixed_diagonal(container: Container, rows: ConstraintRows, group: Group) -> FixedDiagonal | None:
    """For hard constraints whose sparse entries all lie on the diagonal."""
    n, terms = container.attributes["n"], len(container["lowrank/owners"])
    if (len(container["constraints/rows"]), container.attributes["m"]) != (n, n + terms) or terms > MAX_TERMS:
        return None
    if COST in container["lowrank/owners"].load() or (balances := _balances(container)) is None:
        return None
    found = np.zeros((3, n))
    with group.together():
        for owners, indices, _, coefficients, rhs in entries_of(rows):
            found[0, indices], found[1, indices], found[2, indices] = owners, coefficients, rhs / coefficients
    group.add(found)  # If two processes have rows for one index, another index has none, and keeps the value 0.
    if not 0 < found[2].min() <= found[2].max() < np.inf:
        return None
    fixed = FixedDiagonal(found[0].astype(np.int32), found[1].copy(), found[2].copy(), balances)
    others = container["constraints/sense"].load() != 0
    others[balances.constraints] = True
    return fixed if np.bincount(fixed.constraints).max() == 1 and not others[fixed.constraints].any() else None


def orthogonality(container: Container, rows: ConstraintRows) -> Orthogonality | None:
    """For hard equalities."""
    n, shift = container.attributes["n"], container["cost/diagonal"].constant
    if len(container["lowrank/owners"]) != 1 or len(container["cost/columns"]) or shift is None:
        return None
    (owner,), (weight,), (vector,) = (container[f"lowrank/{name}"].load() for name in ("owners", "weights", "vectors"))
    if owner != COST or weight >= 0 or not vector.all() or rows.entry_count != n + len(rows.share) - 1:
        return None
    traces, last, on_diagonal = set(), -1, 0
    for owners, i, j, values, rhs in entries_of(rows):
        own, edges = i == j, owners[i != j]
        if rhs[~own].any() or not values.all() or (np.diff(edges, prepend=last) <= 0).any():
            return None
        last, on_diagonal = edges.max(initial=last), on_diagonal + int(own.sum())
        traces |= {(int(owners[own][at]), values[own][at], rhs[own][at]) for at in _extremes(owners[own], values[own])}
    if len(traces) != 1 or on_diagonal != n:
        return None
    ((constraint, coefficient, rhs),) = traces
    found = Orthogonality(
        vector * np.sqrt(-weight), float(shift), constraint, float(coefficient), float(rhs / coefficient)
    )
    return found if found.trace > 0 else None


def _extremes(*arrays: Array) -> list[int]:
    return [int(pick(array)) for array in arrays for pick in (np.argmin, np.argmax) if len(array)]


def penalised_entries(container: Container) -> PenalisedEntries | None:
    """For equalities on single entries off the diagonal, and a positive definite C."""
    coefficient, softness = (container[f"constraints/{name}"].constant for name in ("values", "softness"))
    if len(container["cost/columns"]) or not coefficient or not softness:
        return None
    return PenalisedEntries(float(coefficient), float(softness))
