"""Time the first run, which compiles, and a warm run against bare Python with one cached Numba kernel.

python scripts/bench_startup.py GRAPH
"""

import statistics
import sys
import tempfile
from pathlib import Path

from measure import STREAMSDP, machine, measure, print_row, streamsdp

BARE = """
import numba, numpy
@numba.njit(cache=True)
def first(x):
    return x[0]
first(numpy.ones(1))
"""


def main() -> None:
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    print(machine(), end="\n\n")
    print_row(["run", "seconds", "peak memory"], header=True)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "bare.py").write_text(BARE)
        streamsdp("generate", "completion", folder / "matrix.zarr", "--scale", 10)
        solve = [*STREAMSDP, "solve", sys.argv[1], "--tol", 1e-5]
        for label, command in (("completion", [*STREAMSDP, "solve", folder / "matrix.zarr"]), ("graph", solve)):
            run = measure(command, NUMBA_CACHE_DIR=str(folder / label))
            print_row([f"first run, {label}", f"{run.seconds:.1f}", run.megabytes])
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
