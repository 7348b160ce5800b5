"""A small matrix with names for its rows and columns, and the models that take it."""

import numpy as np
import scipy.sparse as sparse

import streamsdp
from streamsdp import completion, maxcut, qubo

_DRAWS = np.random.default_rng(0).random((2, 24, 24))
W = np.triu(_DRAWS[0] * (_DRAWS[1] < 0.3), 1)
W[4:9], W[:, 4:9] = 0, 0  # Empty rows.
W += W.T
M = sparse.csr_array(W[:, :15])
GAPPY = np.where(W[:, :15], W[:, :15], np.nan)
MODELS = {
    "maxcut": maxcut,
    "theta": streamsdp.theta,
    "bisection": streamsdp.bisection,
    "qubo": qubo,
    "ising": lambda data: streamsdp.ising(np.ones(len(W)), data),
    "completion": completion,
    "noisy": lambda data: streamsdp.noisy_completion(data, weight=1.0),
}
CELLS, GENES = [f"cell{24 - at}" for at in range(24)], [f"gène{at}" for at in range(15)]
NAMED = [(CELLS[i], GENES[j], value) for i, j, value in zip(*M.tocoo().coords, M.data, strict=True)]
