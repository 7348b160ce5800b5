"""Reading an SDPA file, as `streamsdp export` writes it, for the peers that have no reader of their own."""

import numpy as np


def read(path: str) -> tuple[np.ndarray, ...]:
    """The sizes of the blocks, and c. Then for each entry its matrix; its block, row and column from 0; its value."""
    with open(path) as file:
        lines = (line for line in file if line[0] not in '"*')
        _, _, sizes, c = (next(lines).split() for _ in range(4))
        entries = np.loadtxt(file, ndmin=2)
    owner, (block, i, j) = entries[:, 0].astype(np.int64), entries[:, 1:4].T.astype(np.int64) - 1
    return np.array(sizes, np.int64), np.array(c, float), owner, block, i, j, entries[:, 4]
