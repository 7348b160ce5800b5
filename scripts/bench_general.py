"""Large sparse problems that are no built-in model, and graphs with hubs: whole processes, from a store, on one thread.

    python scripts/bench_general.py $STREAMSDP_INSTANCES
    python scripts/bench_general.py $STREAMSDP_INSTANCES --cases huge

Run `streamsdp compile` first.
"""

import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import large_problems as large
import measure
import numpy as np
import records

import streamsdp


class Case(NamedTuple):
    name: str
    make: Callable[..., streamsdp.Problem]
    tol: float
    options: tuple[object, ...] = ()


def cases(folder: Path) -> dict[str, list[Case]]:
    deezer, graphs, limit = folder / "graphs/deezer_RO_edges.csv", folder / "graphs", ("--time-limit", 120)
    star = partial(streamsdp.bisection, (np.zeros(1999, int), np.arange(1, 2000)))
    usual = [
        Case("distances", partial(large.distances, 250_000), 1e-4),
        Case("triangles", partial(large.triangles, 10_000), 1e-3),
        Case("triangles", partial(large.triangles, 300_000), 1e-2),
        Case("phases on deezer_RO", partial(large.phases, deezer), 1e-4),
        Case("the same, Hermitian", partial(large.hermitian_phases, deezer), 1e-4),
        Case("gram", partial(large.gram, 50_000), 1e-3),
        Case("Max-Cut of cnr-2000", partial(streamsdp.read, graphs / "cnr-2000.txt.gz"), 1e-4),
        Case("Max-Cut of mdual", partial(streamsdp.read, graphs / "mdual.graph.gz"), 1e-4),
        Case("theta of deezer_RO", partial(streamsdp.read, deezer, model="theta"), 1e-3),
        Case("bisection of a star", star, 1e-4),
        Case("Max-3-Cut of deezer_RO", partial(large.three_cut, deezer), 1e-3, limit),
        Case("molecule 2d0f", partial(large.molecule, folder / "molecules/2d0f.csv"), 1e-3, ("--time-limit", 60)),
    ]
    huge = [
        Case("distances", partial(large.distances, 1_000_000), 1e-3, ("--memory", "2GB")),
        Case("triangles", partial(large.triangles, 300_000), 1e-3),
    ]
    return {"usual": usual, "huge": huge}


def main() -> None:
    parser = records.parser(__doc__)
    parser.add_argument("instances", type=Path)
    parser.add_argument("--cases", choices=("usual", "huge"), default="usual")
    options = parser.parse_args()
    with records.Record("general", options.save) as record:
        for case in cases(options.instances)[options.cases]:
            with tempfile.TemporaryDirectory() as folder:
                case.make(store=(store := Path(folder, "problem.zarr")))
                run = measure.streamsdp("solve", store, "--tol", case.tol, "--threads", 1, *case.options)
                record.add(**run.figures() | {"problem": case.name, "tol": case.tol})


if __name__ == "__main__":
    main()
