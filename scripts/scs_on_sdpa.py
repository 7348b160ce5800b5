"""Solve an SDPA file, as `streamsdp export` writes it, with SCS, which has no reader of its own.

python scripts/scs_on_sdpa.py FILE TOLERANCE
"""

import sys

import numpy as np
import scipy.sparse as sparse
import scs
import sdpa_arrays


def main(path: str, tol: str) -> None:
    sizes, c, owner, block, i, j, values = sdpa_arrays.read(path)
    m = len(c)
    # Minimise c'x with sum x_k F_k - F_0 in the cone. Its vectors hold the diagonal blocks first, and then the
    # scaled lower triangles, by columns.
    heights, order = np.where(sizes < 0, -sizes, sizes * (sizes + 1) // 2), np.argsort(sizes > 0, kind="stable")
    starts = np.empty_like(heights)
    starts[order] = np.cumsum(heights[order]) - heights[order]
    place = starts[block] + np.where(sizes[block] < 0, i, i * sizes[block] - i * (i - 1) // 2 + j - i)
    F = sparse.csc_matrix((values * np.where(i == j, 1, 2**0.5), (place, owner)), (heights.sum(), m + 1))
    data = {"A": -F[:, 1:], "b": -F[:, 0].toarray().ravel(), "c": c}
    cone = {"l": int(-sizes[sizes < 0].sum()), "s": sizes[sizes > 0].tolist()}
    info = scs.solve(data, cone, eps_abs=float(tol), eps_rel=float(tol), max_iters=10**9, verbose=False)["info"]
    print(f"status {info['status']}\nobjective {info['pobj']!r}\nlinear solver {info['lin_sys_solver']}")


if __name__ == "__main__":
    main(*sys.argv[1:])
