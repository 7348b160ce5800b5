"""Solve the models, each as a whole process on one thread.

    python scripts/bench_models.py graphs DATA
    python scripts/bench_models.py generated

`graphs` takes the bisection and theta problems that real.csv in DATA lists, and Max-Cut on its meshes, road network and
social network. `generated` takes an image, a hypercube and a robot's drive.
"""

import tempfile
from pathlib import Path

import measure
import numpy as np
import records
from instances import listed, name_of

import streamsdp


def graphs(data: Path, record: records.Record) -> None:
    cuts = [row for row in listed(data / "optima.csv") if row["file"].startswith("graphs/")]
    for row in cuts + [row for row in listed(data / "real.csv") if row["model"] in ("bisection", "theta")]:
        options = ["--model", row["model"], "--tol", row["tol"], "--threads", 1, "--time-limit", 60]
        record.add(graph=name_of(row["file"]), **measure.streamsdp("solve", data / row["file"], *options).figures())


def write_cube(dimension: int, store: Path) -> None:
    vertices, bits = np.arange(1 << dimension, dtype=np.int32), 1 << np.arange(dimension, dtype=np.int32)
    lower = np.concatenate([vertices[vertices & bit == 0] for bit in bits])
    streamsdp.theta((lower, lower + np.repeat(bits, len(vertices) // 2)), store=store)


def generated(size: int, dimension: int, poses: int, record: records.Record) -> None:
    cases = {
        f"phase retrieval of a {size} x {size} image": (streamsdp.generate_phase_retrieval, size, 3e-3),
        f"theta of the {dimension}-cube": (write_cube, dimension, 1e-5),
        f"a planar drive of {poses:,} poses": (streamsdp.generate_poses, poses, 1e-5),
    }
    for name, (write, argument, tol) in cases.items():
        with tempfile.TemporaryDirectory() as folder:
            write(argument, store=(store := Path(folder, "problem.zarr")))
            record.add(problem=name, **measure.streamsdp("solve", store, "--tol", tol, "--threads", 1).figures())


def main() -> None:
    parser = records.parser(__doc__)
    parser.add_argument("table", choices=("graphs", "generated"))
    parser.add_argument("data", type=Path, nargs="?")
    parser.add_argument("--image", type=int, default=128)
    parser.add_argument("--cube", type=int, default=20)
    parser.add_argument("--poses", type=int, default=1_000_000)
    options = parser.parse_args()
    if options.table == "graphs" and not options.data:
        parser.error("graphs needs DATA")
    streamsdp.compile_kernels()
    with records.Record(options.table, options.save) as record:
        if options.table == "graphs":
            graphs(options.data, record)
        else:
            generated(options.image, options.cube, options.poses, record)


if __name__ == "__main__":
    main()
