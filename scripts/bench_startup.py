"""Time first runs, which compile, and a warm run against bare Python with one cached Numba kernel.

    python scripts/bench_startup.py GRAPH [--compile]

With --compile it also times `streamsdp compile`, and counts the kernels that the first runs still miss after that.
"""

import statistics
import sys
import tempfile
from pathlib import Path

from measure import STREAMSDP, machine, measure, print_row, streamsdp

MESH = Path(__file__).parent.parent / "data" / "torus.txt"
BARE = """
import numba, numpy
@numba.njit(cache=True)
def first(x):
    return x[0]
first(numpy.ones(1))
"""


def main() -> None:
    if len(sys.argv) < 2 or sys.argv[2:] not in ([], ["--compile"]):
        sys.exit(__doc__)
    print(machine(), end="\n\n")
    print_row(["run", "seconds", "peak memory"], header=True)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "bare.py").write_text(BARE)
        streamsdp("generate", "completion", folder / "matrix.zarr", "--scale", 10)
        solve = [*STREAMSDP, "solve", sys.argv[1], "--tol", 1e-5]
        firsts = {
            "completion": [*STREAMSDP, "solve", folder / "matrix.zarr"],
            "graph": solve,
            "mesh": [*STREAMSDP, "solve", MESH, "--tol", 1e-5],
        }
        for label, command in firsts.items():
            run = measure(command, NUMBA_CACHE_DIR=str(folder / label))
            print_row([f"first run, {label}", f"{run.seconds:.1f}", run.megabytes])
        if sys.argv[2:]:
            cache = folder / "all"
            run = measure([*STREAMSDP, "compile"], NUMBA_CACHE_DIR=str(cache))
            before = len(list(cache.rglob("*.kernel")))
            for command in firsts.values():
                measure(command, NUMBA_CACHE_DIR=str(cache))
            missed = len(list(cache.rglob("*.kernel"))) - before
            print_row([f"compile: {before} kernels, {missed} missed", f"{run.seconds:.0f}", run.megabytes])
        commands = {
            "warm run, graph": solve,
            "bare Numba": [sys.executable, folder / "bare.py"],
            "--help": [*STREAMSDP, "--help"],
        }
        rounds = [
            [measure(command, NUMBA_CACHE_DIR=str(folder / "graph")) for command in commands.values()] for _ in range(9)
        ]
        for label, runs in zip(commands, zip(*rounds, strict=True), strict=True):
            print_row([label, f"{statistics.median(run.seconds for run in runs):.2f}", runs[-1].megabytes])


if __name__ == "__main__":
    main()
