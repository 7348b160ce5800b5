"""Time two hand-written parts beside the libraries that could replace them.

    python scripts/bench_libraries.py scanner [--records 5000000]
    python scripts/bench_libraries.py interior FILE.dat-s ... [--limit 20]

Both sides get one thread. The times are of the work alone, without start-up.
"""

import json
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import records
from bench_import import write_pairs
from measure import ONE_THREAD, best_time, measure

import streamsdp
from streamsdp._formats.source import Source
from streamsdp._formats.text.tokens import Dialect, blocks


def scanner(count: int, record: records.Record) -> None:
    import pyarrow
    import pyarrow.csv as csv

    pyarrow.set_cpu_count(1)
    kinds = {"edge list": (None, "\t"), "ratings": (lambda k: k % 9 / 2, ","), "real weights": (np.sin, " ")}
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "table.txt"
        for kind, (values, separator) in kinds.items():
            write_pairs(path, count, "", values, separator.encode())

            def ours(separator: str = separator) -> None:
                assert sum(map(len, blocks(Source(path), Dialect(separator)))) >= count

            def theirs(separator: str = separator) -> None:
                reading = csv.ReadOptions(use_threads=False, autogenerate_column_names=True)
                assert sum(map(len, csv.open_csv(path, reading, csv.ParseOptions(delimiter=separator)))) == count

            record.add(file=kind, bytes=path.stat().st_size, ours=best_time(ours, 3), pyarrow=best_time(theirs, 3))


def clarabel_alone(path: str) -> None:
    """Clarabel gets the file's own form: minimise c'x subject to sum x_k F_k - F_0 >= 0."""
    import clarabel
    import scipy.sparse as sparse

    from streamsdp._general.triangles import Triangles

    data = Triangles(problem := streamsdp.read(path))
    owners, i, j, values = map(
        np.concatenate, zip(*data.cost(), *data.constraints(), *data.term_entries(), strict=True)
    )
    heights = np.where(data.sizes < 0, -data.sizes, data.sizes * (data.sizes + 1) // 2)
    block = data.block_of(i)
    i, j = i - data.starts[block], j - data.starts[block]
    rows = (np.cumsum(heights) - heights)[block] + np.where(data.sizes[block] < 0, i, j * (j + 1) // 2 + i)
    F = sparse.csc_array((values * np.where(i == j, 1, 2**0.5), (rows, owners + 1)), (heights.sum(), problem.m + 1))
    cones = [clarabel.NonnegativeConeT(-size) if size < 0 else clarabel.PSDTriangleConeT(size) for size in data.sizes]
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads = False, 1
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-5
    start, empty = time.perf_counter(), sparse.csc_matrix((problem.m, problem.m))
    cost, A = data.arrays["constraints/rhs"].load(), sparse.csc_matrix(-F[:, 1:])
    solution = clarabel.DefaultSolver(empty, cost, A, F[:, [0]].toarray()[:, 0], cones, settings).solve()
    print(
        json.dumps({"seconds": time.perf_counter() - start, "status": str(solution.status), "value": solution.obj_val})
    )


def interior(paths: list[str], limit: float, record: records.Record) -> None:
    for path in paths:
        problem = streamsdp.read(path)
        for _ in range(2):  # The first run loads the kernels.
            ours = streamsdp.solve(problem, method="interior", tol=1e-5, threads=1)
        run = measure([sys.executable, __file__, "clarabel", path], limit, **ONE_THREAD)
        theirs = {"seconds": limit, "status": "time limit"} if run.code is None else run.json()
        own = {"seconds": ours.seconds, "status": ours.status, "value": ours.objective}
        record.add(instance=Path(path).stem, interior=own, clarabel=theirs | {"peak_bytes": run.peak_bytes})


def main() -> None:
    parser = records.parser(__doc__)
    parser.add_argument("part", choices=("scanner", "interior", "clarabel"))
    parser.add_argument("files", nargs="*")
    parser.add_argument("--records", type=int, default=5_000_000)
    parser.add_argument("--limit", type=float, default=20)
    options = parser.parse_args()
    if options.part == "clarabel":
        return clarabel_alone(options.files[0])
    with records.Record(options.part, options.save) as record:
        scanner(options.records, record) if options.part == "scanner" else interior(
            options.files, options.limit, record
        )


if __name__ == "__main__":
    main()
