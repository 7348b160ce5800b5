"""Solve problems that do not fit in their memory budget, each as a whole process from disk.

    python scripts/bench_scale.py [CASE ...] [--scratch FOLDER] [--suffix .h5]

A unit is one SciPy CSR product of the problem's own sparse matrix with a dense block, timed in the same run.
The cases `dense` and `huge` need 3 and 9 GB of disk, and run only when named.
"""

import argparse
import os
import shutil
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.sparse as sparse
from measure import best_time, machine, print_row, streamsdp

from streamsdp._store.container import open_container


class Case(NamedTuple):
    generate: tuple[object, ...]
    tol: float
    memory: str
    #: The width of the unit's block, and the units allowed.
    target: tuple[int, int] | None = None
    also_cold: bool = False


CASES = {
    "smallworld": Case(("smallworld", "--n", 1_000_000), 1e-3, "1GB", (32, 180)),
    "completion": Case(("completion", "--scale", 1000), 1e-5, "1GB", (8, 160)),
    "dense": Case(("smallworld", "--n", 100_000, "--degree", 6000), 1e-2, "400MB", also_cold=True),
    "huge": Case(("completion", "--scale", 8000), 1e-4, "8GB"),
}


def unit_seconds(store: Path, width: int) -> float:
    """For Max-Cut the matrix is C; for completion, the observed entries, each once."""
    arrays = open_container(store)
    n = arrays.attributes["n"]
    if len(arrays["cost/columns"]):
        offsets = arrays["cost/offsets"].load().astype(np.int32)
        matrix = sparse.csr_array((arrays["cost/values"].load(), arrays["cost/columns"].load(), offsets), (n, n))
    else:
        values, rows, columns = (arrays[f"constraints/{name}"].load() for name in ("rhs", "rows", "columns"))
        matrix = sparse.csr_array((values, (rows, columns)), (n, n))
    block = np.random.default_rng(0).standard_normal((n, width))
    return best_time(lambda: matrix @ block, 3)


def evict(store: Path) -> None:
    """Drop the store from the page cache."""
    for path in filter(Path.is_file, (store, *store.rglob("*"))):
        with path.open("rb") as file:
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def run_case(case: Case, folder: Path, suffix: str) -> None:
    store, budget = folder / f"problem{suffix}", ("--memory", case.memory)
    written = streamsdp("generate", case.generate[0], store, *case.generate[1:], *budget, "--scratch", folder)
    about = written.json()
    name = f"{about['model']}, n = {about['n']:.2g}, {about['cost_entries'] + about['constraint_entries']:.2g} entries"
    for cold in (False, True) if case.also_cold else (False,):
        if cold:
            evict(store)
        run = streamsdp("solve", store, "--tol", case.tol, *budget)
        summary, units = run.json(), ""
        if case.target:
            width, allowed = case.target
            units = f"{run.seconds / unit_seconds(store, width):.0f} of width {width} (target {allowed})"
        first = [name, f"{about['stored_bytes'] / 1e6:.0f} MB in {written.seconds:.0f} s, peak {written.megabytes}"]
        figures = [summary["status"], f"{run.megabytes} of {case.memory}", summary["passes"], f"{run.seconds:.1f} s"]
        print_row([*(["the same, page cache cold", ""] if cold else first), case.tol, *figures, units])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(CASES))
    parser.add_argument("--scratch", type=Path)
    parser.add_argument("--suffix", choices=(".zarr", ".h5"), default=".zarr")
    options = parser.parse_args()
    print(machine(), end="\n\n")
    print_row(["problem", "store", "tolerance", "status", "peak memory", "passes", "time", "units"], header=True)
    for name in options.cases or ("smallworld", "completion"):
        folder = Path(tempfile.mkdtemp(dir=options.scratch))
        try:
            for kind in (("smallworld", "--n", 5000), ("completion", "--scale", 10)):  # Compile the kernels first.
                streamsdp("generate", kind[0], folder / "small.h5", *kind[1:], "--overwrite")
                streamsdp("solve", folder / "small.h5")
            run_case(CASES[name], folder, options.suffix)
        finally:
            shutil.rmtree(folder)


if __name__ == "__main__":
    main()
