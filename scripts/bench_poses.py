"""Solve pose graphs beside GTSAM, and measure what looking for a sparse factor costs where none fits.

    python scripts/bench_poses.py poses DATA [--limit 15]
    python scripts/bench_poses.py expanders DATA

DATA has real.csv and the folders poses, graphs and gset. Each run is a whole process on one core.
"""

import os
import sys
import tempfile
from importlib.metadata import version
from pathlib import Path
from typing import Any

import measure
import records
from instances import listed, name_of

import streamsdp

_TOL = 1e-5
#: By model, the solver of gtsam_on_g2o.py that is meant for it.
_PEERS = {"poses": "lm", "rotations": "shonan"}
# The command line, which then prints the seconds that it spent on looking for factors.
_TIMED = """
import sys, time
from streamsdp._cli.main import main
from streamsdp._operators.factors import Factors
analyse, spent = Factors._analyse, []
def timed(*arguments):
    start = time.perf_counter()
    found = analyse(*arguments)
    spent.append(time.perf_counter() - start)
    return found
Factors._analyse = timed
main(sys.argv[1:])
print(sum(spent))
"""


def peer(path: Path, model: str, limit: float, folder: Path) -> dict[str, Any]:
    """Its time, and our cost of its poses. That is not quite the cost that it minimises."""
    script, out = Path(__file__).with_name("gtsam_on_g2o.py"), folder / "peer.g2o"
    run = measure.measure([sys.executable, script, _PEERS[model], path, out], limit, **measure.ONE_THREAD)
    if run.code != 0:
        reason = run.output.strip().rpartition("\n")[2].removeprefix("RuntimeError: ")
        return {"seconds": run.seconds, "failure": "time limit" if run.code is None else reason}
    found = streamsdp.check_poses(streamsdp.solve(streamsdp.read(path, model=model), tol=_TOL), out)
    return {"seconds": run.seconds, "peak_bytes": run.peak_bytes, "failure": None, "cost": found["cost"]}


def poses(data: Path, limit: float, folder: Path, record: records.Record) -> None:
    for row in listed(data / "real.csv"):
        for model in _PEERS if row["model"] == "poses" else ():
            path, known = data / row["file"], float(row["optimum"]) if row["optimum"] and model == "poses" else None
            run = measure.streamsdp("solve", path, "--model", model, "--tol", _TOL, "--time-limit", limit)
            record.add(graph=name_of(path), listed=known, **run.figures(), gtsam=peer(path, model, limit, folder))


def expanders(data: Path, folder: Path, record: records.Record) -> None:
    streamsdp.generate_smallworld(100_000, store=folder / "smallworld.zarr")
    for path in (data / "gset/G55.txt", data / "graphs/email-Enron.txt", folder / "smallworld.zarr"):
        run = measure.measure([sys.executable, "-c", _TIMED, "solve", path, "--tol", _TOL, "--quiet"])
        record.add(graph=name_of(path), seconds=run.seconds, trying_seconds=float(run.output.splitlines()[-1]))


def main() -> None:
    parser = records.parser(__doc__)
    parser.add_argument("table", choices=("poses", "expanders"))
    parser.add_argument("data", type=Path)
    parser.add_argument("--limit", type=float, default=15, help="seconds for each run of each solver")
    options = parser.parse_args()
    streamsdp.compile_kernels()
    os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])  # GTSAM's wheel has no setting for its threads.
    about = {"gtsam": version("gtsam")} if options.table == "poses" else {}
    with tempfile.TemporaryDirectory() as folder, records.Record(options.table, options.save, **about) as record:
        if options.table == "poses":
            poses(options.data, options.limit, Path(folder), record)
        else:
            expanders(options.data, Path(folder), record)


if __name__ == "__main__":
    main()
