"""The low eigenvectors of each block of Z(y), which are the directions in which its factor should grow."""

from typing import NamedTuple

import numpy as np

from streamsdp._linalg.operator import Operator
from streamsdp._linalg.subspace import eigenpairs_below
from streamsdp._methods.lagrangian.reduced import Reduced
from streamsdp._problem.layout import Layout
from streamsdp._problem.matrices import Matrices
from streamsdp._problem.ragged import Ragged
from streamsdp._types import Array

#: From this order on, a part of the spectrum is so much cheaper than the whole that it pays for importing SciPy.
_PARTIAL_ORDER = 200


class Spectrum(NamedTuple):
    """For a stack: rising eigenvalues (count, k) of S Z S, with S^2 the presolve's sizes; and S times the vectors."""

    values: Array
    vectors: Array

    def least(self) -> float:
        """An estimate, from above, of the least eigenvalue of Z itself."""
        return float((self.values[:, 0] / np.square(self.vectors[:, :, 0]).sum(axis=1)).min())


def lowest_of_matrices(Z: Array, count: int) -> tuple[Array, Array]:
    """At least `count` eigenpairs of each of a stack of matrices."""
    if not np.isfinite(Z).all():
        raise np.linalg.LinAlgError("Z(y) has overflowed")
    if Z.shape[1] < max(_PARTIAL_ORDER, 4 * count):
        return np.linalg.eigh(Z)
    from scipy.linalg import eigh

    values, vectors = zip(*(eigh(M, subset_by_index=(0, count - 1), check_finite=False) for M in Z), strict=True)
    return np.array(values), np.array(vectors)


def _block_operator(problem: Reduced, stack: Array, y: Array, cost: float) -> Operator:
    oracle = problem.oracle
    if stack.size == oracle.n:
        return oracle.slack(y, cost)
    none = Matrices(oracle, {})

    def apply(U: Array, out: Array, scale: float, shift: float, keep: float) -> float:
        maps, product = Ragged(oracle, Layout(oracle.n, [stack], [U.shape[1]]), none, none), np.zeros(U.size)
        with oracle.data_pass(product):
            maps.add_slack(maps.slack(y, cost), scale, U.reshape(-1), product)
        out[...] = product.reshape(U.shape) + shift * U + (keep * out if keep else 0)
        return oracle.blocks.dot(U, out)

    return Operator(stack.size, apply, oracle.blocks, oracle.facts.cost_entries + 2 * oracle.facts.constraint_entries)


def low_spectra(
    problem: Reduced, y: Array, cost: float, counts: list[int] | None, rng: np.random.Generator, products: int
) -> list[Spectrum]:
    """So many pairs of each stack. If all blocks are held as matrices, None asks for all pairs.

    For the other blocks they are rough, and take about so many products.
    """
    matrices, spectra = problem.held.slack(y, cost) if problem.held else {}, []
    for number, stack in enumerate(problem.stacks):
        count, scales = counts[number] if counts else stack.shape[1], np.sqrt(problem.sizes[stack])
        if (Z := matrices.pop(number, None)) is not None:
            Z *= scales[:, :, None] * scales[:, None]
            values, vectors = lowest_of_matrices(Z, count)
        else:
            operator = _block_operator(problem, stack, y, cost)
            operator = operator if (scales == 1).all() else operator.congruent(scales[0], 0.0)
            values, vectors = (part[None] for part in eigenpairs_below(operator, np.inf, count, rng, products)[:2])
        spectra.append(Spectrum(values, vectors * scales[..., None]))
    return spectra
