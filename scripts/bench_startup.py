"""Time first runs, which compile, and a warm run against bare Python with one cached Numba kernel.

    python scripts/bench_startup.py GRAPH [--compile]

With --compile it also times `streamsdp compile`, and counts the kernels that the first runs still miss after that.
"""

import sys
import tempfile
from pathlib import Path

import records
from measure import STREAMSDP, Run, measure, median, streamsdp

MESH = Path(__file__).parent.parent / "data" / "torus.txt"
BARE = """
import numba, numpy
@numba.njit(cache=True)
def first(x):
    return x[0]
first(numpy.ones(1))
"""


def main() -> None:
    parser = records.parser(__doc__)
    parser.add_argument("graph", type=Path)
    parser.add_argument("--compile", action="store_true")
    options = parser.parse_args()

    def add(label: str, run: Run, **more: int) -> None:
        if run.code:
            sys.exit(run.output)
        record.add(run=label, seconds=run.seconds, peak_bytes=run.peak_bytes, **more)

    with tempfile.TemporaryDirectory() as name, records.Record("startup", options.save) as record:
        folder = Path(name)
        (folder / "bare.py").write_text(BARE)
        streamsdp("generate", "completion", folder / "matrix.zarr", "--scale", 10)
        solve = [*STREAMSDP, "solve", options.graph, "--tol", 1e-5]
        firsts = {
            "completion": [*STREAMSDP, "solve", folder / "matrix.zarr"],
            "graph": solve,
            "mesh": [*STREAMSDP, "solve", MESH, "--tol", 1e-5],
        }
        for label, command in firsts.items():
            add(f"first run, {label}", measure(command, NUMBA_CACHE_DIR=str(folder / label)))
        if options.compile:
            cache = folder / "all"
            run = measure([*STREAMSDP, "compile"], NUMBA_CACHE_DIR=str(cache))
            before = len(list(cache.rglob("*.kernel")))
            for command in firsts.values():
                measure(command, NUMBA_CACHE_DIR=str(cache))
            missed = len(list(cache.rglob("*.kernel"))) - before
            add("`streamsdp compile`", run, kernels=before, missed=missed)
        commands = {
            "later run, graph": solve,
            "Python with one cached Numba function": [sys.executable, folder / "bare.py"],
            "`streamsdp --help`": [*STREAMSDP, "--help"],
        }
        rounds = [
            [measure(command, NUMBA_CACHE_DIR=str(folder / "graph")) for command in commands.values()] for _ in range(9)
        ]
        for label, runs in zip(commands, zip(*rounds, strict=True), strict=True):
            add(label, median(runs))


if __name__ == "__main__":
    main()
