"""Solve problems that do not fit in their memory budget, each as a whole process from disk.

    python scripts/bench_scale.py [CASE ...] [--scratch FOLDER] [--suffix .h5] [--beside CHECKOUT] [--threads K]

A unit is one SciPy CSR product of the problem's own sparse matrix with a dense block, timed in the same run.
With --beside, the package in another folder solves each store too, and times are also given as a share of its time.
In `mapped` and `billion` the budget cannot hold y, and the result is written; `mapped` also runs without a budget.
The cases `dense`, `huge` and `billion` need 3, 9 and 33 GB of disk, and run only when named.
"""

import argparse
import os
import shutil
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.sparse as sparse
from measure import STREAMSDP, Run, best_time, machine, measure, print_row, streamsdp

from streamsdp._store.container import open_container


class Case(NamedTuple):
    generate: tuple[object, ...]
    tol: float
    memory: str
    #: The width of the unit's block.
    width: int | None = None
    also_cold: bool = False
    #: Whether y lives in scratch space, as an older checkout may not allow.
    mapped: bool = False
    also_free: bool = False


CASES = {
    "smallworld": Case(("smallworld", "--n", 1_000_000), 1e-3, "1GB", 32),
    "completion": Case(("completion", "--scale", 1000), 1e-5, "1GB", 8),
    "dense": Case(("smallworld", "--n", 100_000, "--degree", 6000), 1e-2, "400MB", also_cold=True),
    "huge": Case(("completion", "--scale", 8000), 1e-4, "8GB"),
    "mapped": Case(("completion", "--scale", 2000), 1e-4, "700MB", mapped=True, also_free=True),
    "billion": Case(("completion", "--scale", 21700), 1e-5, "4GB", mapped=True),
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


def solve(store: Path, *options: object, checkout: Path | None = None) -> Run:
    if checkout is None:
        return streamsdp("solve", store, *options)
    # `python -m` looks in the working folder first.
    run = measure([*STREAMSDP, "solve", store, *options, "--json", "--quiet"], cwd=checkout)
    if run.code not in (0, 3, 4):
        sys.exit(f"{checkout} failed:\n{run.output}")
    return run


def run_case(case: Case, folder: Path, options: argparse.Namespace) -> None:
    store, budget = folder / f"problem{options.suffix}", ("--memory", case.memory)
    written = streamsdp("generate", case.generate[0], store, *case.generate[1:], *budget, "--scratch", folder)
    about = written.json()
    name = f"{about['model']}, n = {about['n']:.2g}, {about['cost_entries'] + about['constraint_entries']:.2g} entries"
    common = ["--tol", case.tol, "--scratch", folder, *(("--threads", options.threads) if options.threads else ())]
    common += ["--out", folder / "result.zarr", "--overwrite"] * case.mapped

    def show(first: list[str], run: Run, limit: str, remark: str = "") -> None:
        summary, peak = run.json(), f"{run.megabytes} of {limit}" if limit else run.megabytes
        print_row([*first, case.tol, summary["status"], peak, summary["passes"], f"{run.seconds:.1f} s", remark])

    own = solve(store, *common, *budget)
    units = f"{own.seconds / unit_seconds(store, case.width):.0f} units of width {case.width}" if case.width else ""
    first = [name, f"{about['stored_bytes'] / 1e6:.0f} MB in {written.seconds:.0f} s, peak {written.megabytes}"]
    show(first, own, case.memory, units)

    def compare(title: str, other: Run, limit: str) -> None:
        show([f"the same, {title}", ""], other, limit, f"the first row takes {own.seconds / other.seconds:.2f} of this")

    if options.beside and not case.mapped:
        compare(f"by {options.beside}", solve(store, *common, *budget, checkout=options.beside), case.memory)
    if case.also_free:
        compare("without a budget", solve(store, *common), "")
    if case.also_cold:
        evict(store)
        compare("page cache cold", solve(store, *common, *budget), case.memory)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(CASES))
    parser.add_argument("--scratch", type=Path)
    parser.add_argument("--suffix", choices=(".zarr", ".h5"), default=".zarr")
    parser.add_argument("--beside", type=Path, metavar="CHECKOUT")
    parser.add_argument("--threads", type=int)
    options = parser.parse_args()
    print(machine(), end="\n\n")
    print_row(
        ["problem", "store", "tolerance", "status", "peak memory", "passes", "time", "in proportion"], header=True
    )
    for name in options.cases or ("smallworld", "completion", "mapped"):
        folder = Path(tempfile.mkdtemp(dir=options.scratch)).absolute()
        try:
            for kind in (("smallworld", "--n", 5000), ("completion", "--scale", 10)):  # Compile the kernels first.
                streamsdp("generate", kind[0], folder / "small.h5", *kind[1:], "--overwrite")
                for checkout in {None, options.beside}:
                    solve(folder / "small.h5", checkout=checkout)
            run_case(CASES[name], folder, options)
        finally:
            shutil.rmtree(folder)


if __name__ == "__main__":
    main()
