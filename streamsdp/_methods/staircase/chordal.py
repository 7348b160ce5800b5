"""A starting point from the blocks of C that couple two fixed blocks: the chordal relaxation.

Such a block is -w Q where the pair would like to differ by the orthogonal matrix Q, with weight w. The Laplacian of
these wishes is solved with one source in each component, and each block of the solution is then made feasible.
"""

from collections.abc import Iterator

import numpy as np

from streamsdp._linalg.blocks import aligned
from streamsdp._linalg.components import Components
from streamsdp._methods.staircase.landscape import Landscape, manifold_of
from streamsdp._methods.staircase.tuning import STAIRS
from streamsdp._operators.factors import Additions, Part
from streamsdp._types import Array


def _couplings(landscape: Landscape, owners: Array) -> Iterator[Additions]:
    for i, j, values, _ in landscape.factors.triplets(Part.FIXED):
        between = np.flatnonzero(owners[i] != owners[j])
        yield Additions(i[between], j[between], values[between])


def _degrees(landscape: Landscape, owners: Array) -> tuple[Array, Array]:
    """The sum of the weights at each block, and the first block of each component."""
    (count, d), keys, squares = landscape.form.frames.members.shape, [], []
    with landscape.oracle.session.data_pass():
        for i, j, values, _ in _couplings(landscape, owners):
            ends = np.minimum(owners[i], owners[j]), np.maximum(owners[i], owners[j])
            pairs, places = np.unique(ends[0] * count + ends[1], return_inverse=True)
            keys.append(pairs)
            squares.append(np.bincount(places, values**2, len(pairs)))
    pairs, places = np.unique(np.concatenate(keys), return_inverse=True)
    weights = np.sqrt(np.bincount(places, np.concatenate(squares), len(pairs)) / d)
    (components := Components(count)).join(*np.divmod(pairs, count))
    degrees = np.bincount(pairs // count, weights, count) + np.bincount(pairs % count, weights, count)
    return np.where(degrees, degrees, 1.0), np.flatnonzero(components.lowest() == np.arange(count))


def chordal_start(landscape: Landscape, width: int, rng: np.random.Generator) -> Array:
    """An n x width array that uses d columns."""
    form, factors, n = landscape.form, landscape.factors, landscape.oracle.n
    (count, d), fixed, owners = form.frames.members.shape, form.indicator() > 0, np.zeros(n, np.int64)
    owners[form.frames.members] = np.arange(count)[:, None]
    degrees, sources = _degrees(landscape, owners[fixed])
    R, diagonal = aligned(n, width), degrees[owners] * fixed
    if (factor := factors.new(Part.FIXED, d)) is None:
        raise FloatingPointError("the Laplacian of the blocks has no factor")
    factors.shifted(
        factor,
        lambda: _couplings(landscape, owners[fixed]),
        ((1 + s) * diagonal[fixed] for s in STAIRS.laplacian_shifts),
    )
    R[form.frames.members[sources], np.arange(d)] = 1
    unit_blocks = manifold_of(form.frames._replace(values=np.ones((count, d))), width)
    for _ in range(1 + STAIRS.smoothings):
        R *= diagonal[:, None]
        factor.solve(R)
        R[:, :d] += STAIRS.decayed * rng.standard_normal((n, d))
        unit_blocks.retract(R)
    R[form.frames.members] *= np.sqrt(form.frames.values)[..., None]
    R[form.free] = 0
    return R
