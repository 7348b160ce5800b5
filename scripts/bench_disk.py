"""Solve planted completion from a plain and a compressed store, on disks of three speeds; or compare codecs.

python scripts/bench_disk.py solves [--scale 1000] [--memory 1GB] [--before CHECKOUT] [--scratch FOLDER]
python scripts/bench_disk.py codecs

"warm" finds the store in the page cache. "cold" drops each page after reading it, as a machine does whose memory is too
small for the store. "500 MB/s" makes each read wait for a simulated disk, which may work 16 MB ahead of the reader.
CHECKOUT is an earlier commit, which solves the plain store. Linux only.
"""

import os
import sys
import tempfile
import time
import zlib
from pathlib import Path

import numcodecs
import numpy as np
import records
from measure import best_time, measure, streamsdp

CHILD = """
import json, os, sys, threading, time
import streamsdp
store, disk, memory = sys.argv[1:]
RATE, AHEAD = 500e6, 16e6
preadv, lock, count, free_at = os.preadv, threading.Lock(), 0, 0.0
def read(file, buffers, offset, *flags):
    global count, free_at
    size = preadv(file, buffers, offset, *flags)
    with lock:
        count += size
        due = free_at = max(free_at, time.perf_counter() - AHEAD / RATE) + size / RATE
    if disk == "500 MB/s":
        time.sleep(max(0, due - time.perf_counter()))
    elif disk == "cold" and size > 4096:
        os.posix_fadvise(file, 0, offset + size, os.POSIX_FADV_DONTNEED)
    return size
os.preadv = read
result = streamsdp.solve(streamsdp.open(store), tol=1e-5, memory=memory)
figures = dict(status=result.status, passes=result.passes, read_bytes=count, cpu_seconds=time.process_time())
print(json.dumps(figures))
"""
DISKS = ("warm", "500 MB/s", "cold")


def files_of(store: Path) -> list[Path]:
    return [path for path in store.rglob("*") if path.is_file()]


def set_pages(store: Path, warm: bool) -> None:
    for path in files_of(store):
        with path.open("rb") as file:
            file.read() if warm else os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def solves(options, folder: Path, record: records.Record) -> None:
    here = Path(__file__).parents[1]
    ways = [("before", options.before, "plain")] * bool(options.before)
    ways += [("now", here, "plain"), ("now", here, "compressed")]
    for name, flag in (("plain", "--no-compress"), ("compressed", "--compress")):
        streamsdp("generate", "completion", folder / f"{name}.zarr", "--scale", options.scale, flag)
    streamsdp("generate", "completion", small := folder / "small.zarr", "--scale", min(options.scale, 100))
    for code, checkout, name in ways:

        def solve(store: Path, disk: str, checkout: Path = checkout):
            run = measure([sys.executable, "-c", CHILD, store, disk, options.memory], cwd=checkout, PYTHONPATH=".")
            return run if run.code == 0 else sys.exit(run.output)

        solve(small, "warm")  # It compiles the kernels.
        store = folder / f"{name}.zarr"
        about = {"code": code, "store": name, "bytes": sum(path.stat().st_size for path in files_of(store))}
        for disk in DISKS if name == "compressed" or code == "before" or not options.before else ():
            set_pages(store, warm=disk != "cold")
            run = solve(store, disk)
            record.add(**about, disk=disk, **run.json(), seconds=run.seconds, peak_bytes=run.peak_bytes)


def codecs(options, folder: Path, record: records.Record) -> None:
    """On one chunk of each array of the constraints, on one thread."""
    streamsdp("generate", "completion", store := folder / "plain.zarr", "--scale", options.scale, "--no-compress")
    types = {"rows": "i4", "columns": "i4", "rhs": "f8"}
    chunks = [np.fromfile(store / "constraints" / name / "c" / "0", dtype) for name, dtype in types.items()]
    size, numcodecs.blosc.use_threads = sum(chunk.nbytes for chunk in chunks), False
    ways = {
        f"Blosc, {name} {level}, {shuffled}": (codec.encode, codec.decode)
        for name, level in (("lz4", 5), ("lz4hc", 5), ("zstd", 1), ("zstd", 3))
        for shuffled, shuffle in (("bytes shuffled", 1), ("bits shuffled", 2))
        for codec in [numcodecs.Blosc(name, level, shuffle)]
    }
    ways["deflate 1, bytes shuffled"] = (
        lambda chunk: zlib.compress(chunk.view("u1").reshape(len(chunk), -1).T.tobytes(), 1),
        lambda data, out: np.copyto(
            out.view("u1").reshape(len(out), -1), np.frombuffer(zlib.decompress(data), "u1").reshape(-1, len(out)).T
        ),
    )
    outs = [np.empty_like(chunk) for chunk in chunks]
    for name, (encode, decode) in ways.items():
        start, packed = time.perf_counter(), list(map(encode, chunks))
        encoding = time.perf_counter() - start
        decoding = best_time(lambda decode=decode, packed=packed: list(map(decode, packed, outs)), 20)
        assert all(map(np.array_equal, outs, chunks))
        record.add(codec=name, bytes=size, packed_bytes=sum(map(len, packed)), encoding=encoding, decoding=decoding)


def main() -> None:
    parser = records.parser(__doc__)
    parser.add_argument("what", choices=("solves", "codecs"))
    parser.add_argument("--scale", type=int, default=1000)
    parser.add_argument("--memory", default="1GB")
    parser.add_argument("--before", type=Path)
    parser.add_argument("--scratch")
    options = parser.parse_args()
    table, run = {"solves": ("disk", solves), "codecs": ("codecs", codecs)}[options.what]
    with tempfile.TemporaryDirectory(dir=options.scratch) as folder, records.Record(table, options.save) as record:
        run(options, Path(folder).absolute(), record)


if __name__ == "__main__":
    main()
