"""The low eigenvectors of each block of Z(y), which are the directions in which its factor should grow."""

import math
from typing import NamedTuple

import numpy as np

from streamsdp._linalg.operator import Operator
from streamsdp._linalg.subspace import eigenpairs_below
from streamsdp._methods.lagrangian.reduced import Reduced
from streamsdp._methods.shared.columns import range_basis
from streamsdp._operators.layout import Layout
from streamsdp._operators.matrices import Matrices
from streamsdp._operators.ragged import Ragged
from streamsdp._types import Array

#: From this order on, a part of the spectrum is so much cheaper than the whole that it pays for importing SciPy.
_PARTIAL_ORDER = 200
#: The range of a factor is that of its columns with this share of the largest one's squared length.
_RANGE = 1e-10
#: A search for an eigenvalue that is known to be there takes so many times the products.
_THOROUGH = 4


class Spectrum(NamedTuple):
    """For a stack: rising eigenvalues (count, k) of S Z S, with S^2 the reduction's sizes; and S times the vectors."""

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
        with oracle.session.data_pass(product):
            maps.add_slack(maps.slack(y, cost), scale, U.reshape(-1), product)
        out[...] = product.reshape(U.shape) + shift * U + (keep * out if keep else 0)
        return oracle.session.blocks.dot(U, out)

    return Operator(
        stack.size, apply, oracle.session.blocks, oracle.facts.cost_entries + 2 * oracle.facts.constraint_entries
    )


def _away_from(Z: Operator, R: Array, rng: np.random.Generator) -> Operator:
    """Z with the range of R moved up the spectrum: its eigenvalues are near zero, and would hide the lower ones."""
    blocks, (squares, axes) = Z.blocks, Z.blocks.principal_axes(R)
    basis = blocks.times(R, range_basis(squares, axes, _RANGE * squares[0]))
    lift = float(np.median(np.abs(Z @ rng.standard_normal((Z.n, 4)))))

    def apply(U: Array, out: Array, scale: float, shift: float, keep: float) -> float:
        inner, along = Z.apply(U, out, scale, shift, keep), blocks.gram(basis, U)
        blocks.combine(scale * lift, blocks.times(basis, along), 1.0, out)
        return inner + scale * lift * float(np.vdot(along, along))

    return Operator(Z.n, apply, blocks, Z.entries)


class Spectra:
    """Finds them round by round. For a large block they are rough, and each search goes on from the last."""

    def __init__(self, problem: Reduced) -> None:
        self._problem, self._earlier = problem, dict[int, Array]()
        #: A check has found an eigenvalue below this, which the next search must not miss.
        self.known = math.inf

    def lowest(
        self, y: Array, cost: float, factors: list[Array], counts: list[int], rng: np.random.Generator, products: int
    ) -> list[Spectrum]:
        """At least so many pairs of each stack, at about so many products with a block that is no matrix."""
        problem, (known, self.known) = self._problem, (self.known, math.inf)
        matrices, spectra = problem.held.slack(y, cost) if problem.held else {}, []
        for number, (stack, R, count) in enumerate(zip(problem.stacks, factors, counts, strict=True)):
            scales = np.sqrt(problem.sizes[stack])
            if (Z := matrices.pop(number, None)) is not None:
                Z *= scales[:, :, None] * scales[:, None]
                values, vectors = lowest_of_matrices(Z, count)
            else:
                operator = _block_operator(problem, stack, y, cost)
                operator = operator if (scales == 1).all() else operator.congruent(scales[0], 0.0)
                operator = _away_from(operator, R[0] / scales[0, :, None], rng)
                effort = products if known == math.inf else _THOROUGH * products
                pairs = eigenpairs_below(
                    operator, known * scales.min() ** 2, count, rng, effort, self._earlier.get(number)
                )
                values, vectors, self._earlier[number] = pairs.values[None], pairs.vectors[None], pairs.vectors
            spectra.append(Spectrum(values, vectors * scales[..., None]))
        return spectra
