"""Solve problems that do not fit in their memory budget, each as a whole process from disk.

    python scripts/bench_scale.py [CASE ...] [--scratch FOLDER] [--suffix .h5] [--beside CHECKOUT] [--threads K]

With --beside, the package in another folder solves each store too. In `mapped` and `billion` the budget cannot hold y,
and the result is written; `mapped` also runs without a budget. The cases `dense`, `huge` and `billion` need 3, 9 and
33 GB of disk, and run only when named.
"""

import argparse
import os
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

import records
from measure import STREAMSDP, Run, measure, streamsdp


class Case(NamedTuple):
    generate: tuple[object, ...]
    tol: float
    memory: str
    also_cold: bool = False
    #: Whether y lives in scratch space, as an older checkout may not allow.
    mapped: bool = False
    also_free: bool = False


CASES = {
    "smallworld": Case(("smallworld", "--n", 1_000_000), 1e-3, "1GB"),
    "completion": Case(("completion", "--scale", 1000), 1e-5, "1GB"),
    "dense": Case(("smallworld", "--n", 100_000, "--degree", 6000), 1e-2, "400MB", also_cold=True),
    "huge": Case(("completion", "--scale", 8000), 1e-4, "8GB"),
    "mapped": Case(("completion", "--scale", 2000), 1e-4, "700MB", mapped=True, also_free=True),
    "billion": Case(("completion", "--scale", 21700), 1e-5, "4GB", mapped=True),
}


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


def run_case(case: Case, folder: Path, options: argparse.Namespace, record: records.Record) -> None:
    store, budget = folder / f"problem{options.suffix}", ("--memory", case.memory)
    written = streamsdp("generate", case.generate[0], store, *case.generate[1:], *budget, "--scratch", folder)
    making = {"stored_bytes": written.json()["stored_bytes"], "generate_seconds": written.seconds}
    making["generate_peak_bytes"] = written.peak_bytes
    common = ["--tol", case.tol, "--scratch", folder, *(("--threads", options.threads) if options.threads else ())]
    common += ["--out", folder / "result.zarr", "--overwrite"] * case.mapped

    def add(remark: str, run: Run, memory: str | None = case.memory) -> None:
        record.add(problem=f"{run.json()['model']}{remark}", memory=memory, **making, **run.figures())

    add(", y in scratch space" * case.mapped, solve(store, *common, *budget))
    if options.beside and not case.mapped:
        add(f", by {options.beside}", solve(store, *common, *budget, checkout=options.beside))
    if case.also_free:
        add(", y in memory", solve(store, *common), None)
    if case.also_cold:
        evict(store)
        add(", page cache cold", solve(store, *common, *budget))


def main() -> None:
    parser = records.parser(__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(CASES))
    parser.add_argument("--scratch", type=Path)
    parser.add_argument("--suffix", choices=(".zarr", ".h5"), default=".zarr")
    parser.add_argument("--beside", type=Path, metavar="CHECKOUT")
    parser.add_argument("--threads", type=int)
    options = parser.parse_args()
    with records.Record("scale", options.save) as record:
        for name in options.cases or ("smallworld", "completion", "mapped"):
            with tempfile.TemporaryDirectory(dir=options.scratch) as place:
                folder = Path(place).absolute()
                for kind in (("smallworld", "--n", 5000), ("completion", "--scale", 10)):  # Compile the kernels first.
                    streamsdp("generate", kind[0], folder / "small.h5", *kind[1:], "--overwrite")
                    for checkout in {None, options.beside}:
                        solve(folder / "small.h5", checkout=checkout)
                run_case(CASES[name], folder, options, record)


if __name__ == "__main__":
    main()
