"""The low eigenvectors of each block of Z(y), which are the directions in which its factor should grow."""

import math
from typing import NamedTuple

import numpy as np

from streamsdp._linalg.operator import Operator
from streamsdp._linalg.subspace import eigenpairs_below, lowest_of_matrices
from streamsdp._methods.lagrangian.reduced import Reduced
from streamsdp._operators.layout import Layout
from streamsdp._operators.matrices import Matrices
from streamsdp._operators.ragged import Ragged
from streamsdp._types import Array


class Spectrum(NamedTuple):
    """For a stack: rising eigenvalues (count, k) of S Z S, with S^2 the reduction's sizes; and S times the vectors."""

    values: Array
    vectors: Array

    def least(self) -> float:
        """An estimate, from above, of the least eigenvalue of Z itself."""
        return float((self.values[:, 0] / np.square(self.vectors[:, :, 0]).sum(axis=1)).min())


def _block_operator(problem: Reduced, stack: Array, y: Array, cost: float) -> Operator:
    oracle = problem.oracle
    if stack.size == oracle.n:
        return oracle.slack(y, cost)
    none = Matrices(oracle, {})

    def apply(U: Array, out: Array, scale: float, shift: float, keep: float) -> float:
        maps, product = Ragged(oracle, Layout(oracle.n, [stack], [U.shape[1]]), none, none), np.zeros(U.size)
        with oracle.session.data_pass(product):
            maps.add_slack(maps.slack(y, cost), scale, U.reshape(-1), product)
        out[...] = product.reshape(U.shape) + shift * U + (keep * out if keep else 0)
        return oracle.session.blocks.dot(U, out)

    return Operator(
        stack.size, apply, oracle.session.blocks, oracle.facts.cost_entries + 2 * oracle.facts.constraint_entries
    )


class Spectra:
    """Finds them round by round. For a large block they are rough, and each search goes on from the last."""

    def __init__(self, problem: Reduced) -> None:
        self._problem, self._earlier = problem, dict[int, Array]()
        #: A check has found an eigenvalue below this, which the next search must not miss.
        self.known = math.inf

    def lowest(
        self, y: Array, cost: float, counts: list[int], rng: np.random.Generator, products: int
    ) -> list[Spectrum]:
        """At least so many pairs of each stack, at about so many products with a block that is no matrix."""
        problem, (known, self.known) = self._problem, (self.known, math.inf)
        matrices, spectra = problem.held.slack(y, cost) if problem.held else {}, []
        for number, (stack, count) in enumerate(zip(problem.stacks, counts, strict=True)):
            scales = np.sqrt(problem.sizes[stack])
            if (Z := matrices.pop(number, None)) is not None:
                Z *= scales[:, :, None] * scales[:, None]
                values, vectors = lowest_of_matrices(Z, count)
            else:
                operator = _block_operator(problem, stack, y, cost)
                operator = operator if (scales == 1).all() else operator.congruent(scales[0], 0.0)
                pairs = eigenpairs_below(
                    operator, known * scales.min() ** 2, count, rng, products, self._earlier.get(number)
                )
                values, vectors, self._earlier[number] = pairs.values[None], pairs.vectors[None], pairs.vectors
            spectra.append(Spectrum(values, vectors * scales[..., None]))
        return spectra
