"""Single-threaded MPI ranks against one process on a completion problem, and the cost model beside them.

    python scripts/bench_mpi.py [--scale 400] [--ranks 2 3 4] [--repeats 3] [--mpiexec PATH] [--scratch FOLDER]

Times are left out where there are more ranks than cores. "Blocks" is the memory of the inner problem's n x r arrays.
"""

import argparse
import collections
import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import records
from measure import streamsdp

#: The rank that the planted problem is solved at, and the longest L-BFGS history.
RANK, HISTORY = 8, 8


def bytes_read() -> int:
    return int(Path("/proc/self/io").read_text().split()[1])


def one_rank(store: str) -> None:
    """Solve, counting what this rank reads, sends and holds; rank 0 prints the largest figures."""
    import numpy as np
    from mpi4py import MPI

    from streamsdp import open as open_store
    from streamsdp import solve
    from streamsdp._methods.shared.inner import Inner
    from streamsdp._operators.oracle import Oracle
    from streamsdp._runtime.group import MpiGroup

    own = collections.Counter(dict.fromkeys(("add", "exchange", "waited", "gradients", "blocks"), 0))

    def count(name: str) -> None:
        communicate = getattr(MpiGroup, name)

        def counting(group: MpiGroup, array, *more) -> None:
            start = time.perf_counter()
            communicate(group, array, *more)
            own.update({name: array.nbytes, "waited": time.perf_counter() - start})

        setattr(MpiGroup, name, counting)

    def held(value: object) -> int:
        """The bytes of the blocks in a container of them."""
        if isinstance(value, np.ndarray):
            return value.nbytes * (value.ndim == 2)
        return sum(map(held, value)) if isinstance(value, list | tuple | collections.deque) else 0

    def counting_step(inner: Inner) -> None:
        step(inner)
        owners = (inner, inner._lbfgs, inner._lbfgs._precondition)
        own["blocks"] = max(own["blocks"], held([list(vars(owner).values()) for owner in owners]))

    def counting_gradient(*arguments, **options):
        own["gradients"] += 1
        return gradient(*arguments, **options)

    count("add")
    count("exchange")
    step, Inner.lbfgs_step = Inner.lbfgs_step, counting_step
    gradient, Oracle.gradient = Oracle.gradient, counting_gradient
    problem, before = open_store(store), bytes_read()
    result = solve(problem, tol=1e-5, threads=1, comm=MPI.COMM_WORLD)
    assert result.status == "optimal"
    peak = 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    own.update(passes=result.passes, y=result.y.nbytes, peak=peak, read=bytes_read() - before)
    figures = {name: MPI.COMM_WORLD.allreduce(figure, MPI.MAX) for name, figure in own.items()}
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(figures))


def row(ranks: int, found: dict, about: dict) -> dict[str, object]:
    """Each of the last four figures is a pair: as measured, and as the cost model has it."""
    cached, block, timed = 0.0, 8 * about["n"] * RANK, ranks <= len(os.sched_getaffinity(0))
    for size in (8, 4, 4):  # The cache of 64 MB takes each array that still fits: b, the rows, the columns.
        cached += size * about["m"] / ranks * (cached + size * about["m"] / ranks <= 64e6)
    return {
        "n": about["n"],
        "ranks": ranks,
        "seconds": found["wall"] if timed else None,
        "waited_seconds": found["waited"] if timed else None,
        "passes": found["passes"],
        "y_bytes": found["y"],
        "peak_bytes": found["peak"],
        # Between steps, completion has no rank-one preconditioner, and no candidate is held.
        "blocks": (found["blocks"], block * (2 + (ranks > 1) + (4 + 2 * HISTORY) / ranks)),
        "read": (found["read"] / found["passes"], 16 * about["m"] / ranks - cached),
        "sent": (found["exchange"] / found["gradients"], 2 * block * (ranks - 1) / ranks),
        "reduced": (found["add"] / (found["passes"] - found["gradients"]), block * (ranks > 1)),
    }


def main() -> None:
    parser = records.parser(__doc__)
    parser.add_argument("--scale", type=int, default=400)
    parser.add_argument("--ranks", type=int, nargs="+", default=[2])
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--mpiexec", default=str(Path(sys.executable).with_name("mpiexec")))
    parser.add_argument("--scratch")
    parser.add_argument("--as-rank", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.as_rank:
        return one_rank(options.as_rank)
    with tempfile.TemporaryDirectory(dir=options.scratch) as folder:
        store, runs = Path(folder, "matrix.zarr"), {ranks: [] for ranks in (1, *options.ranks)}
        about = streamsdp("generate", "completion", store, "--scale", options.scale).json()
        for _ in range(options.repeats):
            for ranks, found in runs.items():
                command = [options.mpiexec, "-n", str(ranks), sys.executable, __file__, "--as-rank", str(store)]
                start = time.perf_counter()
                figures = json.loads(subprocess.check_output(command))
                found.append(figures | {"wall": time.perf_counter() - start})
    with records.Record("mpi", options.save) as record:
        for ranks, found in runs.items():
            record.add(**row(ranks, sorted(found, key=lambda figures: figures["wall"])[len(found) // 2], about))


if __name__ == "__main__":
    main()
