"""Ill-conditioned problems with structure, at 1e-5 on one thread, without start-up.

    python scripts/bench_structured.py peers structured.csv [--only NAME ...] [--limit 30] [--peer-limit 30]
    python scripts/bench_structured.py chain [--blocks 1000 10000 100000]

`peers` runs Clarabel, SDPA and CSDP on an exported file. A peer has finished if it says so, and its objective is within
1e-3 of ours where we have finished. Once one has, the others get no more time than it took.
`chain` solves the second-order moment relaxation of a chain of random quartics.
"""

import itertools
import re
import tempfile
from pathlib import Path

import numpy as np
import records
import solvers
from instances import listed, name_of
from measure import streamsdp

from streamsdp import Builder, export, read

TOL = 1e-5
PEERS = ("Clarabel", "SDPA", "CSDP")


def ours(store: Path, limit: float) -> dict:
    options = ("--tol", TOL, "--threads", 1, "--time-limit", limit, "--out", out := store.with_suffix(".npz"))
    summary = streamsdp("solve", store, *options).figures()
    confirmed = summary["status"] == "optimal" and streamsdp("verify", store, out, "--independent").json()["verified"]
    return summary | {"confirmed": confirmed}


def peers(file: Path, own_limit: float, limit: float) -> dict:
    with tempfile.TemporaryDirectory() as folder:
        export(read(file, store=(store := Path(folder, "problem.h5"))), exported := Path(folder, "problem.dat-s"))
        row = ours(store, own_limit)
        for name in PEERS:
            claim = solvers.claim_of(name, run := solvers.run(name, exported, TOL, limit))
            own = re.search(r"(?m)^seconds (\S+)", run.output)
            seconds, status = float(own[1]) if own else run.seconds, claim.status
            if status == "optimal" and row["confirmed"]:
                value = claim.value if row["maximise"] else -claim.value
                status = status if abs(value - row["objective"]) <= 1e-3 * (1 + abs(value)) else "another objective"
            row[name] = {"seconds": seconds, "status": status, "peak_bytes": run.peak_bytes}
            if status == "optimal":
                row["best_peer"], limit = min(seconds, row.get("best_peer", seconds)), min(limit, run.seconds)
    return row


def write_chain(count: int, store: Path) -> None:
    """Block k has the moments of x[k] and x[k + 1] up to degree 4, and shares those of x[k + 1] with the next."""
    powers, rng = [(0, 0), (1, 0), (0, 1), (2, 0), (1, 1), (0, 2)], np.random.default_rng(0)
    places: dict[tuple[int, int], list[tuple[int, int]]] = {}
    for (i, p), (j, q) in itertools.combinations_with_replacement(enumerate(powers), 2):
        places.setdefault((p[0] + q[0], p[1] + q[1]), []).append((i, j))
    firsts = len(powers) * np.arange(count)
    with Builder([len(powers)] * count, store=store) as builder:

        def equate(one: tuple[int, int], starts: np.ndarray, other: tuple[int, int], others: np.ndarray) -> None:
            numbers = builder.add_constraints(np.zeros(len(starts)))
            builder.add_entries(numbers, starts + one[0], starts + one[1], 1.0)
            builder.add_entries(numbers, others + other[0], others + other[1], -1.0)

        builder.add_entries(builder.add_constraints(np.ones(count)), firsts, firsts, 1.0)
        for (a, b), (first, *rest) in places.items():
            weights = 4.0 if 4 in (a, b) else rng.uniform(-1, 1, count)
            builder.add_cost(firsts + first[0], firsts + first[1], weights)
            for other in rest:
                equate(first, firsts, other, firsts)
            if b and not a:
                equate(first, firsts[:-1], places[b, 0][0], firsts[1:])


def main() -> None:
    parser = records.parser(__doc__)
    parser.add_argument("part", choices=("peers", "chain"))
    parser.add_argument("table", type=Path, nargs="?")
    parser.add_argument("--only", nargs="+", metavar="NAME")
    parser.add_argument("--blocks", type=int, nargs="+", default=[1000, 10_000, 100_000])
    parser.add_argument("--limit", type=float, default=30)
    parser.add_argument("--peer-limit", type=float, default=30)
    options = parser.parse_args()
    with records.Record("structured" if options.part == "peers" else "chain", options.save) as record:
        for row in listed(options.table) if options.part == "peers" else ():
            if name_of(row["file"]) in (options.only or [name_of(row["file"])]):
                figures = peers(options.table.parent / row["file"], options.limit, options.peer_limit)
                record.add(instance=name_of(row["file"]), **figures)
        for count in options.blocks if options.part == "chain" else ():
            with tempfile.TemporaryDirectory() as folder:
                write_chain(count, store := Path(folder, "chain.h5"))
                record.add(count=count, **ours(store, 1e6))


if __name__ == "__main__":
    main()
