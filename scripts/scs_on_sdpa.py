"""Solve a one-block SDPA file, as `streamsdp export` writes it, with SCS, which has no reader of its own."""

import resource
import sys

import numpy as np
import scipy.sparse as sparse
import scs


def main() -> None:
    resource.setrlimit(resource.RLIMIT_AS, (16 << 30, 16 << 30))  # It needs n^2 memory: fail, do not swap.
    with open(sys.argv[1]) as file:
        lines = (line for line in file if line[0] not in '"*')
        m, blocks, n = (int(next(lines).split()[0]) for _ in range(3))
        if blocks != 1 or n < 0:
            sys.exit("only one dense block is supported")
        c, entries = np.array(next(lines).split(), float), np.loadtxt(lines, ndmin=2)
    owner, i, j = (entries[:, column].astype(np.int64) for column in (0, 2, 3))
    # Minimise c'x with sum x_k F_k - F_0 in the cone, whose vectors are scaled lower triangles, by columns.
    place = (i - 1) * n - (i - 1) * (i - 2) // 2 + j - i
    F = sparse.csc_matrix((entries[:, 4] * np.where(i == j, 1, 2**0.5), (place, owner)), (n * (n + 1) // 2, m + 1))
    data = {"A": -F[:, 1:], "b": -F[:, 0].toarray().ravel(), "c": c}
    print(f"objective {scs.solve(data, {'s': [n]}, verbose=False)['info']['pobj']!r}")


if __name__ == "__main__":
    main()
