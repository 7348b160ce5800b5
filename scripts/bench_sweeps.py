"""Max-Cut on small-world graphs, as whole processes from a store: by size, by numbering, by threads and by MPI ranks.

    python scripts/bench_sweeps.py size 10000000 --tol 1e-3 [--beside CHECKOUT]
    python scripts/bench_sweeps.py shuffled 1000000 --tol 1e-3
    python scripts/bench_sweeps.py threads 1600 --degree 1000
    python scripts/bench_sweeps.py ranks 300000 --ranks 2 4

CHECKOUT is another version of streamsdp. The runs of a table take turns, and each row has the median of its runs.
The peak memory under MPI is that of the largest rank. Times are left out where there are more ranks than cores.
"""

import argparse
import os
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

import measure
import numpy as np
import records
import scipy.sparse as sparse

import streamsdp


class Case(NamedTuple):
    store: Path
    options: tuple[object, ...] = ()
    ranks: int = 0
    checkout: Path | None = None

    def run(self, tol: float) -> measure.Run:
        launcher = [Path(sys.executable).with_name("mpiexec"), "-n", self.ranks] if self.ranks else []
        options = [*self.options, "--tol", tol, "--json", "--quiet", *["--mpi"] * bool(self.ranks)]
        run = measure.measure([*launcher, *measure.STREAMSDP, "solve", self.store, *options], cwd=self.checkout)
        if run.code not in (0, 3):
            sys.exit(run.output)
        return run


def shuffled(store: Path) -> Path:
    arrays = streamsdp.open(store)._container
    columns = arrays["cost/columns"].load()
    graph = sparse.csr_array((np.ones(len(columns)), columns, arrays["cost/offsets"].load())).tocoo()
    names = np.random.default_rng(0).permutation(graph.shape[0]).astype(np.int32)
    graph = sparse.coo_array((graph.data, (names[graph.row], names[graph.col])), graph.shape)
    streamsdp.maxcut(graph, store=(out := store.with_stem(f"{store.stem}-shuffled")))
    return out


def cases(store: Path, options: argparse.Namespace) -> dict[str, Case]:
    one = ("--threads", 1)
    if options.table == "size":
        other = {str(options.beside): Case(store, checkout=options.beside)} if options.beside else {}
        return other | {"along the ring": Case(store)}
    if options.table == "shuffled":
        return {"along the ring": Case(store), "numbered at random": Case(shuffled(store))}
    if options.table == "threads":
        return {"one thread": Case(store, one), "all threads": Case(store)}
    return {"one process": Case(store, one)} | {f"{ranks} ranks": Case(store, one, ranks) for ranks in options.ranks}


def main() -> None:
    parser = records.parser(__doc__)
    parser.add_argument("table", choices=("size", "shuffled", "threads", "ranks"))
    parser.add_argument("n", type=int)
    parser.add_argument("--degree", type=int, default=10)
    parser.add_argument("--tol", type=float, default=1e-4)
    parser.add_argument("--repeats", type=int, default=1)
    parser.add_argument("--ranks", type=int, nargs="+", default=[2])
    parser.add_argument("--beside", type=Path, metavar="CHECKOUT")
    parser.add_argument("--scratch", type=Path)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory(dir=options.scratch) as folder:
        tables = []
        # A small graph first, which compiles the kernels. It is large enough to be renumbered.
        for n, tol, repeats in ((min(options.n, 140_000), 3e-3, 1), (options.n, options.tol, options.repeats)):
            store = Path(folder, f"graph-{len(tables)}.zarr").absolute()
            streamsdp.generate_smallworld(n, degree=options.degree, store=store)
            table = cases(store, options)
            tables.append([{name: case.run(tol) for name, case in table.items()} for _ in range(repeats)])
    with records.Record("sweeps", options.save) as record:
        for name, case in table.items():
            figures = measure.median(runs[name] for runs in tables[-1]).figures()
            untimed = {"seconds": None} if case.ranks > len(os.sched_getaffinity(0)) else {}
            record.add(run=name, **figures | untimed)


if __name__ == "__main__":
    main()
