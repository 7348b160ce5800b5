"""Run streamsdp and its peers on the same SDPA files, as whole processes, under the same limits.

    python scripts/bench_peers.py all DATA [--limit 15] [--only sdplib/]
    python scripts/bench_peers.py large DATA [--limit 150]

`all` takes every instance that optima.csv and real.csv in DATA list; `large` takes six graphs and two completion
problems. The programs lorads, csdp and mixing must be on the PATH. Each solver gets one thread, 16 GiB and the
instance's tolerance. It solves an instance if it claims to, in time, with an objective within ten times the tolerance
of the listed optimum, or else of our certified bound. Where neither exists, its claim is believed.
"""

import resource
import shutil
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import records
import solvers
from instances import listed, name_of
from measure import STREAMSDP, measure, median, streamsdp

_ADDRESS_SPACE = 16 << 30
_LARGE_GRAPHS, _LARGE_SCALES = ("G55", "G63", "G67", "G70", "G81", "delaunay_n15"), (10, 100)
_SOLVERS = {
    "all": ("streamsdp", "LoRADS", "SCS", "CSDP"),
    "large": ("streamsdp", "streamsdp, two threads", "LoRADS", "Mixing"),
}
#: In `large`, a run shorter than this is made three times, and the median counts.
_SHORT_SECONDS = 5


def write_sparse_theta(file: Path) -> None:
    """Turn an exported Max-Cut problem into theta in order n + 1: max sum X_ii, X_00 = 1, X_ii = X_0i, X_ij = 0.

    The usual form has a dense objective, which would take n^2 / 2 lines.
    """
    n, edges = solvers.edges_of(file)
    at, pairs = np.arange(2, n + 2), np.arange(len(edges)) + n + 2
    parts = [(0, at, at, 1), (1, 1, 1, 1), (at, at, at, 1), (at, 1, at, -0.5), (pairs, *edges.T[:2] + 1, 1)]
    entries = np.vstack([np.column_stack(np.broadcast_arrays(k, 1, i, j, value)) for k, i, j, value in parts])
    m = 1 + n + len(edges)
    np.savetxt(file, entries, "%d %d %d %d %g", header=f"{m}\n1\n{n + 1}\n1{' 0' * (m - 1)}", comments="")


def put_diagonal_blocks_last(file: Path) -> None:
    """As one block, which is the only way that LoRADS reads them."""
    with file.open() as lines:
        _, m, _, listed_sizes, rhs = (next(lines) for _ in range(5))
        sizes = np.array(listed_sizes.split(), int)
        if (sizes[:-1] > 0).all():
            return
        entries = np.loadtxt(lines, ndmin=2)
    block, lengths, full = entries[:, 1].astype(int) - 1, np.maximum(-sizes, 0), sizes[sizes > 0]
    entries[:, 1] = np.where(sizes > 0, np.cumsum(sizes > 0), len(full) + 1)[block]
    entries[:, 2:4] += ((np.cumsum(lengths) - lengths) * (sizes < 0))[block, None]
    header = f"{m}{len(full) + 1}\n{' '.join(map(str, [*full, -lengths.sum()]))}\n{rhs.rstrip()}"
    np.savetxt(file, entries[np.lexsort(entries.T[3::-1])], "%d %d %d %d %.17g", header=header, comments="")


def export(source: Path, model: str, file: Path) -> int | None:
    """The sign that turns the file's value into the instance's; None if the dense terms are too large to write."""
    chosen = ["--model", "maxcut" if model == "theta" else model] if model else []
    run = measure([*STREAMSDP, "export", source, file, *chosen, "--quiet"])
    if "entries as text" in run.output:
        return None
    if run.code:
        raise RuntimeError(run.output)
    with file.open() as lines:
        sign = -1 if "objective is -value" in next(lines) else 1
    if model == "theta":
        write_sparse_theta(file)
    else:
        put_diagonal_blocks_last(file)
    return sign


def judged(claim: solvers.Claim, sign: int, optimum: str | float | None, allowed: float) -> dict[str, Any]:
    """`failure` is None for a solved instance, and otherwise the reason."""
    if isinstance(optimum, str):
        return {
            "failure": None
            if claim.status == optimum
            else "wrong status"
            if claim.status == "optimal"
            else claim.status
        }
    if claim.status != "optimal" or claim.value is None:
        return {"failure": "wrong status" if claim.status in ("optimal", "infeasible", "unbounded") else claim.status}
    error = None if optimum is None else abs(sign * claim.value - optimum) / (1 + abs(optimum))
    return {
        "failure": "inaccurate" if (error or 0) > allowed else None,
        "objective": sign * claim.value,
        "error": error,
    }


def benchmark(source: Path, row: dict[str, str], names: tuple[str, ...], limit: float, repeat: bool) -> dict[str, Any]:
    tol, known = float(row["tol"]), row["optimum"]
    optimum = known if known in ("infeasible", "unbounded") else float(known) if known else None
    found = {"instance": name_of(source), "model": row["model"], "tol": tol, "limit": limit}
    found |= {"reference": "listed" if known else None, "runs": {}}
    with tempfile.TemporaryDirectory() as folder:
        if (sign := export(source, row["model"], file := Path(folder, "problem.dat-s"))) is None:
            return found
        for name in names:
            is_ours, arguments = name.startswith("streamsdp"), (file, tol, limit)
            if name == "Mixing" and row["model"] != "maxcut":
                continue
            if is_ours and row["model"] == "theta":
                arguments = (Path(shutil.copy(source, folder)), tol, limit, "--model", "theta")
            run = solvers.run(name, *arguments)
            if repeat and run.seconds < _SHORT_SECONDS:
                run = median([run, *(solvers.run(name, *arguments) for _ in range(2))])
            claim, more = solvers.claim_of(name, run), {}
            if is_ours and claim.status == "optimal":
                more = {key: run.json()[key] for key in ("method", "rank", "conditional", "bound", "n", "m")}
                if optimum is None and not more["conditional"]:
                    optimum, found["reference"] = sign * more["bound"], "certified bound"
            verdict = judged(claim, sign, optimum, 10 * tol + float(row["accuracy"] or 0))
            found["runs"][name] = (
                {"seconds": run.seconds, "peak_bytes": run.peak_bytes, "exit": run.code} | verdict | more
            )
    return found | {"optimum": optimum}


def main() -> None:
    parser = records.parser(__doc__)
    parser.add_argument("suite", choices=_SOLVERS)
    parser.add_argument("data", type=Path)
    parser.add_argument("--limit", type=float, default=150, help="seconds for each run of each solver")
    parser.add_argument("--only", nargs="+", default=[""], metavar="START", help="files whose paths start so")
    options = parser.parse_args()
    names, large = _SOLVERS[options.suite], options.suite == "large"
    resource.setrlimit(resource.RLIMIT_AS, (_ADDRESS_SPACE, _ADDRESS_SPACE))
    rows = listed(options.data / "optima.csv", *[options.data / "real.csv"] * (not large))
    about = {name: solvers.describe(name) for name in names}
    measure([*STREAMSDP, "compile"])
    with tempfile.TemporaryDirectory() as folder, records.Record(options.suite, options.save, solvers=about) as record:
        for row in rows:
            if row["file"].startswith(tuple(options.only)) and (not large or name_of(row["file"]) in _LARGE_GRAPHS):
                record.add(**benchmark(options.data / row["file"], row, names, options.limit, large))
        for scale in _LARGE_SCALES if large else ():
            streamsdp("generate", "completion", store := Path(folder, f"completion-{scale}.zarr"), "--scale", scale)
            row = {"model": "", "tol": "1e-5", "optimum": "", "accuracy": ""}
            record.add(**benchmark(store, row, names, options.limit, large))


if __name__ == "__main__":
    main()
