"""A size for each X[i, i] at which the constraints weigh all indices about alike."""

import numpy as np

from streamsdp._data.data import Data
from streamsdp._types import Array

#: Rounds of equilibration. Each takes two passes.
_SCALING_ROUNDS = 4
#: Sizes within this factor of each other are not worth the scaling.
_ALIKE = 4.0


def equilibrated(data: Data, kept: Array, used: Array) -> Array:
    """Ruiz's iteration: scale the rows to unit norm, then each index toward an even share of them."""
    sizes = kept.astype(np.float64)
    for _ in range(_SCALING_ROUNDS):
        squares, shares = data.row_squares(sizes), np.zeros((2, data.n))
        weights = np.divide(used, squares, out=np.zeros_like(squares), where=squares > 0)
        with data.session.data_pass(shares):
            for batch in data.row_batches():
                batch.spread(weights[batch.place], sizes, shares)
        share = sizes * (sizes * shares[0] + shares[1] / 2)
        if not (share > 0).any():
            break
        sizes /= np.sqrt(np.where(share > 0, share / np.exp(np.log(share[share > 0]).mean()), 1.0))
    return sizes if sizes.max() > _ALIKE * sizes[kept].min() else kept.astype(np.float64)
