"""Time imports of large text files, each in a process of its own, and report their peak memory.

python scripts/bench_import.py [--records 10000000] [--memory 400MB] [--scratch FOLDER]
"""

import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np
import records
from measure import measure

from streamsdp import export, generate_completion
from streamsdp._formats.text.write import text_rows

CHILD = """
import pathlib, sys, time
from streamsdp import read
path, store, memory, warm_up = sys.argv[1:]
read(warm_up)
start = time.perf_counter()
read(path, store=store, overwrite=True, memory=memory, scratch=pathlib.Path(store).parent)
print(time.perf_counter() - start)
"""
#: So many entries, in random order, of a tenth as many constraints.
BUILDER = """
import sys, time
import numpy as np
from streamsdp import Builder
store, memory, count = sys.argv[1:]
rng, n, batch, start = np.random.default_rng(0), 100_000, 100_000, time.perf_counter()
with Builder(n, store=store, memory=memory, overwrite=True) as writer:
    m = len(writer.add_constraints(np.ones(int(count) // 10)))
    for _ in range(int(count) // batch):
        writer.add_entries(rng.integers(m, size=batch), *rng.integers(n, size=(2, batch)), rng.random(batch))
print(time.perf_counter() - start)
"""
VERTICES = 500_000
STEP = 1_000_000


def write_pairs(path: Path, count: int, header: str, values: Callable | None, separator: bytes) -> None:
    """Distinct pairs in a scrambled order, so that the import has to sort."""
    with path.open("wb") as file:
        file.write(header.encode())
        for start in range(0, count, STEP):
            index = np.arange(start, min(start + STEP, count))
            rows = index * 618_033 % VERTICES
            columns = (rows + 1 + (index // VERTICES * 7919 + rows * rows) % (VERTICES // 2 - 1)) % VERTICES
            fields = [rows + 1, columns + 1] + ([values(index)] if values else [])
            file.write(text_rows(*fields).replace(b" ", separator))


def main() -> None:
    parser = records.parser(__doc__)
    parser.add_argument("--records", type=int, default=10_000_000)
    parser.add_argument("--memory", default="400MB")
    parser.add_argument("--scratch")
    options = parser.parse_args()
    count, sizes = options.records, f"{VERTICES} {options.records}\n"
    writers: dict[str, Callable[[Path], None]] = {
        "SDPA, completion": lambda path: export(generate_completion(max(1, count // 33_000)), path),
        "Gset, unit weights": lambda path: write_pairs(path, count, sizes, np.ones_like, b" "),
        "Gset, real weights": lambda path: write_pairs(path, count, sizes, lambda k: np.sin(k % 999), b" "),
        "SNAP edge list": lambda path: write_pairs(path, count, "# edges\n", None, b"\t"),
        "ratings CSV": lambda path: write_pairs(path, count, "user,item,rating\n", lambda k: k % 9 / 2, b","),
    }

    def add(kind: str, size: int | None, *program: object) -> None:
        runs = (measure([sys.executable, "-c", *program]) for _ in range(3))
        run = sorted(runs, key=lambda run: float(run.output))[1]
        record.add(source=kind, bytes=size, seconds=float(run.output), peak_bytes=run.peak_bytes)

    with tempfile.TemporaryDirectory(dir=options.scratch) as name, records.Record("import", options.save) as record:
        path, store, warm_up = (Path(name) / part for part in ("input.txt", "store.zarr", "small.txt"))
        warm_up.write_text("a b\nb c\n")
        for kind, write in writers.items():
            path.unlink(missing_ok=True)
            write(path)
            add(kind, path.stat().st_size, CHILD, path, store, options.memory, warm_up)
        add("`Builder`", None, BUILDER, store, options.memory, count)


if __name__ == "__main__":
    main()
