"""Solve an SDPA file, as `streamsdp export` writes it, with Clarabel, which has no reader of its own.

python scripts/clarabel_on_sdpa.py FILE TOLERANCE
"""

import sys
import time

import clarabel
import numpy as np
import scipy.sparse as sparse


def main(path: str, tol: str) -> None:
    with open(path) as file:
        lines = (line for line in file if line[0] not in '"*')
        m, _ = (int(next(lines)) for _ in range(2))
        sizes, c = np.array(next(lines).split(), np.int64), np.array(next(lines).split(), float)
        entries = np.loadtxt(file, ndmin=2)
    owner, (block, i, j) = entries[:, 0].astype(np.int64), entries[:, 1:4].T.astype(np.int64) - 1
    # Minimise c'x with sum x_k F_k - F_0 in the cone, whose vectors hold the scaled upper triangles, by columns.
    heights = np.where(sizes < 0, -sizes, sizes * (sizes + 1) // 2)
    place = (np.cumsum(heights) - heights)[block] + np.where(sizes[block] < 0, i, j * (j + 1) // 2 + i)
    F = sparse.csc_matrix((entries[:, 4] * np.where(i == j, 1, 2**0.5), (place, owner)), (heights.sum(), m + 1))
    cones = [clarabel.NonnegativeConeT(-size) if size < 0 else clarabel.PSDTriangleConeT(size) for size in sizes]
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads = False, 1
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = float(tol)
    start, data = time.perf_counter(), (sparse.csc_matrix((m, m)), c, -F[:, 1:], -F[:, 0].toarray().ravel())
    solution = clarabel.DefaultSolver(*data, cones, settings).solve()
    print(f"status {solution.status}\nobjective {solution.obj_val!r}\nseconds {time.perf_counter() - start}")


if __name__ == "__main__":
    main(*sys.argv[1:])
