"""Solve planted problems in disguise with every general method, and count the statuses that are false.

    python scripts/check_statuses.py [--count 5000] [--methods auto lagrangian ...] [--processes 2]

The exit code is 1 if any status is false, any solve crashes, or `auto` decides fewer than 95 %.
"""

import functools
import sys
from collections import Counter
from concurrent.futures import ProcessPoolExecutor

import records
from planted import disguised, judge

import streamsdp

#: By method, the iterations that a problem gets, and its tolerance. Counts, unlike times, give the same table on
#: every machine. The subgradient methods would never claim anything at a tight tolerance.
SETTINGS = {"auto": (20_000, 1e-4), "lagrangian": (2500, 1e-4), "interior": (500, 1e-4)}
SETTINGS |= dict.fromkeys(("accelegrad", "adagrad", "adangd"), (112, 3e-2))
VERDICTS = ("right", "undecided", "FALSE", "CRASH")


def verdict(seed: int, method: str, tol: float | None, verbose: bool) -> str:
    planted, (iterations, usual) = disguised(seed), SETTINGS[method]
    try:
        result = streamsdp.solve(
            planted.problem(), method=method, tol=tol or usual, max_iterations=iterations, threads=1
        )
        found, detail = judge(planted, result), f"{result.method}: {result!r}"
    except Exception as error:
        found, detail = "CRASH", repr(error)
    if found.isupper() or (verbose and found != "right"):
        print(
            found, seed, method, planted.outcome, f"{planted.optimum:.6g}", *planted.disguises, detail, file=sys.stderr
        )
    return found


def main() -> None:
    parser = records.parser(__doc__)
    parser.add_argument("--count", type=int, default=5000)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--methods", nargs="+", choices=SETTINGS, default=list(SETTINGS))
    parser.add_argument("--tol", type=float)
    parser.add_argument("--processes", type=int, default=1)
    parser.add_argument("--verbose", action="store_true", help="also list the undecided problems")
    options = parser.parse_args()
    failed, seeds = False, range(options.first, options.first + options.count)
    with ProcessPoolExecutor(options.processes) as pool, records.Record("statuses", options.save) as record:
        for method in options.methods:
            job = functools.partial(verdict, method=method, tol=options.tol, verbose=options.verbose)
            counts = Counter(pool.map(job, seeds, chunksize=10))
            record.add(method=method, **{name.lower(): counts[name] for name in VERDICTS})
            failed |= counts["FALSE"] + counts["CRASH"] > 0 or (
                method == "auto" and counts["right"] < 0.95 * len(seeds)
            )
    sys.exit(failed)


if __name__ == "__main__":
    main()
