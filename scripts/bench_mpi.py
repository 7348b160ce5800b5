"""Single-threaded MPI ranks against one process on a completion problem, and the cost model beside them.

python scripts/bench_mpi.py [--scale 400] [--ranks 2] [--mpiexec PATH] [--scratch FOLDER]
"""

import argparse
import json
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from measure import machine, print_row, streamsdp


def bytes_read() -> int:
    return int(Path("/proc/self/io").read_text().split()[1])


def one_rank(store: str) -> None:
    """Solve, counting what this rank reads and reduces; rank 0 prints the largest figures."""
    from mpi4py import MPI

    from streamsdp import open as open_store
    from streamsdp import solve
    from streamsdp._problem.group import MpiGroup

    reduced, add = [0, 0.0], MpiGroup.add

    def counting_add(group: MpiGroup, array) -> None:
        start = time.perf_counter()
        add(group, array)
        reduced[:] = reduced[0] + array.nbytes, reduced[1] + time.perf_counter() - start

    MpiGroup.add = counting_add
    problem, before = open_store(store), bytes_read()
    result = solve(problem, tol=1e-5, threads=1, comm=MPI.COMM_WORLD)
    assert result.status == "optimal"
    peak = 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    own = [result.seconds, result.passes, result.y.nbytes, peak, bytes_read() - before, *reduced]
    figures = [MPI.COMM_WORLD.allreduce(figure, MPI.MAX) for figure in own]
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(figures))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--scale", type=int, default=400)
    parser.add_argument("--ranks", type=int, default=2)
    parser.add_argument("--mpiexec", default=str(Path(sys.executable).with_name("mpiexec")))
    parser.add_argument("--scratch")
    parser.add_argument("--as-rank", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.as_rank:
        return one_rank(options.as_rank)
    with tempfile.TemporaryDirectory(dir=options.scratch) as folder:
        store, runs = Path(folder, "matrix.zarr"), {1: [], options.ranks: []}
        about = streamsdp("generate", "completion", store, "--scale", options.scale).json()
        for _ in range(3):
            for ranks, found in runs.items():
                command = [options.mpiexec, "-n", str(ranks), sys.executable, __file__, "--as-rank", str(store)]
                start = time.perf_counter()
                figures = json.loads(subprocess.check_output(command))
                found.append([time.perf_counter() - start, *figures])
    print(f"{machine()}. n = {about['n']:,}, m = {about['m']:,}. Figures are for one rank; the best of three runs.\n")
    per_pass = ["read a pass (model)", "reduced a pass (model)", "time in reductions"]
    print_row(["ranks", "whole process", "passes", "y", "peak memory", *per_pass], header=True)
    for ranks, found in runs.items():
        wall, _, passes, y, peak, read, reduced, waited = min(found)
        # The cache of 64 MB takes the right-hand sides if they fit, else an array of indices if that does.
        cached = max((size for size in (4 * about["m"] / ranks, 8 * about["m"] / ranks) if size <= 64e6), default=0)
        models = about["stored_bytes"] / ranks - cached, 8 * about["n"] * 8 * (ranks > 1)
        traffic = (
            f"{size / passes / 1e6:.1f} MB ({model / 1e6:.1f})"
            for size, model in zip((read, reduced), models, strict=True)
        )
        print_row(
            [ranks, f"{wall:.1f} s", passes, f"{y / 1e6:.0f} MB", f"{peak / 1e6:.0f} MB", *traffic, f"{waited:.2f} s"]
        )
    print(f"\nSpeed-up: {min(runs[1])[0] / min(runs[options.ranks])[0]:.2f}")


if __name__ == "__main__":
    main()
