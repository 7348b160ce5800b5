"""The rank of each block: columns that have died go, and eigenvectors of Z(y) are appended."""

import math
from typing import NamedTuple

import numpy as np

from streamsdp._methods.lagrangian.reduced import Reduced
from streamsdp._methods.lagrangian.spectrum import Spectrum
from streamsdp._methods.lagrangian.tuning import SHORT
from streamsdp._methods.shared.columns import living, wanted
from streamsdp._operators.layout import Layout
from streamsdp._types import Array


class Growth(NamedTuple):
    factors: list[Array]
    #: The columns that each stack got.
    appended: list[int]
    #: Whether a block had no room for a column that it calls for.
    capped: bool


def pairs_needed(width: int, appended: int) -> int:
    """The eigenpairs that the next growth of a block may use, given how many columns the last one appended."""
    return max(SHORT.few, min(width, 3 * appended))


def trimmed(problem: Reduced, factors: list[Array], dead: float) -> list[Array]:
    """On the principal axes of the equilibrated factors, less those whose squared length is not above `dead`."""
    out = []
    for stack, R in zip(problem.stacks, factors, strict=True):
        scaled = R / np.sqrt(problem.sizes[stack, None])
        gram = (
            problem.oracle.session.blocks.gram(scaled[0], scaled[0])[None]
            if len(R) == 1
            else scaled.swapaxes(1, 2) @ scaled
        )
        squares, axes = np.linalg.eigh(gram)
        width = min(living(squares, dead, problem.least_rank), stack.shape[1])
        out.append(R @ np.ascontiguousarray(axes[..., ::-1][..., :width]))
    return out


def first_factors(
    problem: Reduced, given: Array | None, rank: int | None, max_rank: int, rng: np.random.Generator
) -> list[Array]:
    """Random ones; or the blocks of an n x r factor, each cut to its own rank."""
    max_rank = max(max_rank, problem.least_rank)
    rank = min(max(rank or SHORT.first_rank, problem.least_rank), max_rank)
    factors = [
        rng.standard_normal((*stack.shape, min(rank, stack.shape[1]))) * np.sqrt(problem.sizes[stack, None])
        for stack in problem.stacks
    ]
    if given is None:
        return factors
    noise = SHORT.noise * math.sqrt(problem.oracle.session.blocks.dot(given, given) / given.size) or 1.0
    factors = [
        np.concatenate([given[stack], noise * R], axis=2) for stack, R in zip(problem.stacks, factors, strict=True)
    ]
    return [R[..., :max_rank] for R in trimmed(problem, factors, 0.0)]


def grown(
    problem: Reduced, factors: list[Array], spectra: list[Spectrum], curvatures: Array, max_rank: int, room: float
) -> Growth:
    """X gains a multiple of the negative part of Z: the best for rows with these second derivatives, or else the one
    that adds `room` to the equilibrated trace."""
    lowest = min(0.0, *(values.min() for values, _ in spectra))
    columns, descent, size, capped = [], 0.0, 0.0, False
    for R, (values, vectors) in zip(factors, spectra, strict=True):
        useful, urgent = (wanted(values, share * lowest) for share in (SHORT.useful, SHORT.urgent))
        called = min(max(min(useful, SHORT.few), urgent), max(SHORT.few, R.shape[2]))
        # A block that may have as many columns as rows takes any number, and `trimmed` folds them in.
        count = called if R.shape[1] <= max_rank else max(0, min(called, max_rank - R.shape[2]))
        capped |= called > 0 and count == 0
        negative = np.maximum(-values[:, None, :count], 0)
        columns.append(vectors[..., :count] * np.sqrt(negative))
        descent, size = descent + float(np.vdot(negative, negative)), size + float(negative.sum())
    if not descent:
        return Growth(factors, [0] * len(factors), capped)
    layout, d = Layout.of(
        problem.oracle.n,
        problem.stacks,
        [D if D.size else 0 * R[..., :1] for D, R in zip(columns, factors, strict=True)],
    )
    with problem.oracle.session.data_pass():
        values = problem.maps(layout).measure(d)
    length = min(descent / (problem.oracle.data.vectors.dot(values, values * curvatures) or 1e-300), room / size)
    both = [np.concatenate([R, math.sqrt(length) * D], axis=2) for R, D in zip(factors, columns, strict=True)]
    return Growth(trimmed(problem, both, SHORT.inside * length * -lowest), [D.shape[2] for D in columns], capped)
