"""Solve an SDPA file, as `streamsdp export` writes it, with Clarabel, which has no reader of its own.

python scripts/clarabel_on_sdpa.py FILE TOLERANCE
"""

import sys
import time

import clarabel
import numpy as np
import scipy.sparse as sparse
import sdpa_arrays


def main(path: str, tol: str) -> None:
    sizes, c, owner, block, i, j, values = sdpa_arrays.read(path)
    m = len(c)
    # Minimise c'x with sum x_k F_k - F_0 in the cone, whose vectors hold the scaled upper triangles, by columns.
    heights = np.where(sizes < 0, -sizes, sizes * (sizes + 1) // 2)
    place = (np.cumsum(heights) - heights)[block] + np.where(sizes[block] < 0, i, j * (j + 1) // 2 + i)
    F = sparse.csc_matrix((values * np.where(i == j, 1, 2**0.5), (place, owner)), (heights.sum(), m + 1))
    cones = [clarabel.NonnegativeConeT(-size) if size < 0 else clarabel.PSDTriangleConeT(size) for size in sizes]
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads = False, 1
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = float(tol)
    start, data = time.perf_counter(), (sparse.csc_matrix((m, m)), c, -F[:, 1:], -F[:, 0].toarray().ravel())
    solution = clarabel.DefaultSolver(*data, cones, settings).solve()
    print(f"status {solution.status}\nobjective {solution.obj_val!r}\nseconds {time.perf_counter() - start}")


if __name__ == "__main__":
    main(*sys.argv[1:])
