"""Time imports of large text files, each in a process of its own, and report their peak memory.

python scripts/bench_import.py [--records 10000000] [--memory 400MB] [--scratch FOLDER]
"""

import argparse
import json
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np

from streamsdp._formats.write import text_rows
from streamsdp._models.export import export
from streamsdp._models.generate import generate_completion

# The peak comes from VmHWM where there is one, as getrusage also counts the process that was forked from.
CHILD = """
import json, pathlib, re, resource, sys, time
from streamsdp._models.read import read
path, store, memory, warm_up = sys.argv[1:]
read(warm_up)
start = time.perf_counter()
read(path, store=store, overwrite=True, memory=memory, scratch=pathlib.Path(store).parent)
seconds = time.perf_counter() - start
status = pathlib.Path("/proc/self/status")
if status.exists():
    peak = 1024 * int(re.search(r"VmHWM:\\s*(\\d+)", status.read_text())[1])
else:
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
print(json.dumps([seconds, peak]))
"""
VERTICES = 500_000
STEP = 1_000_000


def write_pairs(path: Path, records: int, header: str, values: Callable | None, separator: bytes) -> None:
    """Distinct pairs in a scrambled order, so that the import has to sort."""
    with path.open("wb") as file:
        file.write(header.encode())
        for start in range(0, records, STEP):
            index = np.arange(start, min(start + STEP, records))
            rows = index * 618_033 % VERTICES
            columns = (rows + 1 + (index // VERTICES * 7919 + rows * rows) % (VERTICES // 2 - 1)) % VERTICES
            fields = [rows + 1, columns + 1] + ([values(index)] if values else [])
            file.write(text_rows(*fields).replace(b" ", separator))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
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
    print(f"| file | MB | seconds | MB/s | peak MB of {options.memory} |\n|---|---|---|---|---|")
    with tempfile.TemporaryDirectory(dir=options.scratch) as name:
        path, store, warm_up = (Path(name) / part for part in ("input.txt", "store.zarr", "small.txt"))
        warm_up.write_text("a b\nb c\n")
        for kind, write in writers.items():
            path.unlink(missing_ok=True)
            write(path)
            command = [sys.executable, "-c", CHILD, str(path), str(store), options.memory, str(warm_up)]
            seconds, peak = json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)
            size = path.stat().st_size / 1e6
            print(
                f"| {kind} | {size:.0f} | {seconds:.1f} | {size / seconds:.0f} | {peak / 1e6:.0f} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
