"""Quadratic objectives as penalised rows."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from streamsdp._cvxpy.program import (
    AT_MOST,
    EQUAL,
    Change,
    Pair,
    Program,
    cancelled,
    others,
    picker,
    row_of_entries,
    spread,
)
from streamsdp._errors import InputError
from streamsdp._types import Array

#: The negative part of a matrix that is said to be semidefinite is taken for rounding up to this share of its trace.
_CONCAVE = 1e-6


def with_quadratic(program: Program, P: sp.csr_array) -> Program:
    """Add x'P x / 2 to the objective, as new first rows."""
    from cvxpy.atoms.quad_form import decomp_quad

    width, diagonal, lengths = len(program.c), P.diagonal(), np.diff(P.indptr)
    alone, coupled = np.flatnonzero((lengths == 1) & (diagonal > 0)), np.flatnonzero(lengths > (diagonal > 0))
    if len(coupled):
        # The unit diagonal keeps a small term from being taken for the rounding of a large one.
        roots = np.sqrt(np.where(diagonal[coupled] > 0, diagonal[coupled], 1.0))
        even = sp.diags_array(1 / roots) @ P[coupled][:, coupled] @ sp.diags_array(1 / roots)
        scale, factor, concave = decomp_quad(sp.csc_array((even + even.T) / 2))
        if scale * (concave**2).sum() > _CONCAVE * len(coupled):
            raise InputError("objective: has a quadratic form that is not convex. Check the matrices in psd_wrap.")
        program = program.with_first_rows(sp.csr_array(factor.T) @ picker(coupled, width, roots), 0.0, EQUAL, 1 / scale)
    return program.with_first_rows(picker(alone, width), 0.0, EQUAL, 1 / diagonal[alone])


def size_of_penalties(program: Program) -> float:
    """Their sum at x = 0, or what one of them adds at an x that b calls for. It is 0 if there is a c as well."""
    if program.c.any() or not (soft := program.softness > 0).any():
        return 0.0
    weights, norms, b = 0.5 / program.softness[soft], (program.A**2).sum(axis=1), program.b
    binding = (norms > 0) & ((program.kinds == EQUAL) | (b < 0))
    reach = (b[binding] ** 2 / norms[binding]).max(initial=0)
    return float(max(weights @ b[soft] ** 2, reach * np.mean(weights * norms[soft])))


def in_units(program: Program, unit: float) -> Change:
    """Divide an objective of penalties alone by the unit."""
    changed = replace(program, softness=program.softness * unit, offset=program.offset / unit)
    return changed, lambda pair: pair._replace(z=pair.z * unit)


def _named_norms(program: Program) -> tuple[Array, Array, Array]:
    """The plain cones whose head is a multiple of one variable; those variables, and the multiples."""
    A, firsts = program.A, program.starts[:-1]
    cones = np.flatnonzero((program.heads == 1) & (np.diff(A.indptr)[firsts] == 1) & (program.b[firsts] == 0))
    entries = A.indptr[firsts[cones]]
    return cones, A.indices[entries], -A.data[entries]


def sole_norm(program: Program) -> tuple[int, float] | None:
    """If the objective is a norm and a constant: the head of its cone, and the multiplier which that row has."""
    costly = np.flatnonzero(program.c)
    if len(costly) != 1 or program.softness.any() or np.count_nonzero(program.A.indices == costly[0]) != 1:
        return None
    cones, variables, multiples = _named_norms(program)
    for at in np.flatnonzero((variables == costly[0]) & (multiples * program.c[costly[0]] > 0)):
        return int(program.starts[cones[at]]), float(program.c[costly[0]] / multiples[at])
    return None


def squared(program: Program, softness: float) -> Program:
    """With the objective (c'x)^2 / (2 softness), as a new first row."""
    plain = replace(program, c=np.zeros_like(program.c), c_blur=np.zeros_like(program.c), offset=0.0)
    return plain.with_first_rows(sp.csr_array(program.c[None]), 0.0, EQUAL, softness)


def _squaring_rows(program: Program) -> Array:
    """For each variable that costs nothing, a penalty or an element of a norm that is a multiple of it; else -1."""
    A, squaring = program.A, program.softness > 0
    squaring[program.tails()[1]] = True
    rows = np.flatnonzero(squaring & (np.diff(A.indptr) == 1) & (program.b == 0))
    users = np.full(len(program.c), -1)
    users[A.indices[A.indptr[rows]]] = rows
    return np.where(program.c == 0, users, -1)


def drop_absolute(program: Program) -> Change:
    """Where only the square of t >= |u| counts, say t = u. In a complex model, CVXPY writes every norm with such t."""
    A, (height, width), users = program.A, program.A.shape, _squaring_rows(program)
    owners = row_of_entries(A)
    chosen = (users >= 0) & (np.bincount(A.indices, minlength=width) == 3)
    bounding = chosen[A.indices] & (program.kinds[owners] == AT_MOST) & (A.data < 0)
    bounding &= (np.bincount(A.indices[bounding], minlength=width) == 2)[A.indices]
    entries = np.flatnonzero(bounding)
    first, second = entries[np.argsort(A.indices[entries], kind="stable")].reshape(-1, 2).T
    # The two bounds are opposite if their sum leaves only t.
    sums = picker(owners[first], height, 1 / A.data[first]) + picker(owners[second], height, 1 / A.data[second])
    opposite = np.diff(cancelled(sums @ A, abs(sums) @ abs(A)).indptr) == 1
    opposite &= cancelled(sums @ program.b, abs(sums) @ abs(program.b)) == 0
    if not opposite.any():
        return None
    first, second = first[opposite], second[opposite]
    variables, kept, kinds = A.indices[first], others(owners[second], height), program.kinds.copy()
    kinds[owners[first]] = EQUAL

    def undo(pair: Pair) -> Pair:
        x, z = pair.x.copy(), spread(pair.z, kept, height)
        x[variables], pulls = abs(x[variables]), z[owners[first]]
        z[owners[first]] = np.maximum(pulls, 0)
        z[owners[second]] = np.maximum(-pulls, 0) * A.data[first] / A.data[second]
        z[users[variables]] *= np.sign(pulls)
        return Pair(x, z, pair.weight)

    return replace(program, kinds=kinds).with_rows(kept), undo


def open_norms(program: Program) -> Change:
    """Where only the square of a norm counts, in a penalty or in another norm, its vector takes its place there.

    CVXPY writes the norm of a complex matrix in this way, with a cone for each entry.
    """
    A, (height, width), starts = program.A, program.A.shape, program.starts
    user, (cones, variables, multiples) = _squaring_rows(program), _named_norms(program)
    opens = (user[variables] >= 0) & (np.bincount(A.indices, minlength=width)[variables] == 2)
    opens &= program.lengths[cones] > 1
    # Inner norms go first.
    opens &= ~np.isin(cones, starts.searchsorted(user[variables[opens]], "right") - 1)
    if not opens.any():
        return None
    cones, variables, multiples = cones[opens], variables[opens], multiples[opens]
    users, heads = user[variables], starts[cones]
    ratios, (owners, tails) = A.data[A.indptr[users]] / multiples, program.tails()
    inside = np.isin(owners, cones)
    owners, tails = cones.searchsorted(owners[inside]), tails[inside]
    kept = others(np.concatenate([users, heads, tails]), height)
    seats = np.append(kept, users[owners])
    order = np.argsort(seats, kind="stable")
    moved = picker(np.append(kept, tails), height, np.append(np.ones(len(kept)), ratios[owners]))[order]
    seats, closed = seats[order], others(cones, len(program.heads))
    changed = replace(
        program,
        A=moved @ A,
        b=moved @ program.b,
        b_blur=abs(moved) @ program.b_blur,
        kinds=program.kinds[seats],
        softness=program.softness[seats],
        lengths=np.diff(seats.searchsorted(starts))[closed],
        heads=program.heads[closed],
    )
    vectors, rhs = A[tails], program.b[tails]

    def undo(pair: Pair) -> Pair:
        x, z = pair.x.copy(), pair.z @ moved
        x[variables] = np.sqrt(spread((pair.weight * rhs - vectors @ x) ** 2, owners, len(cones))) / multiples
        z[heads] = np.sqrt(spread(z[tails] ** 2, owners, len(cones)))
        z[users] = z[heads] / ratios
        return Pair(x, z, pair.weight)

    return changed, undo
