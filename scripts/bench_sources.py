"""Import data twice as large as the memory budget from each kind of source, each in a process of its own.

python scripts/bench_sources.py [--memory 520MB] [--times 2] [--only polars,DuckDB] [--scratch FOLDER]

It reports the peak memory, and the bytes read from the source over its size on disk. Those come from /proc, which does
not see a file that is mapped. A source whose library is not installed is left out.
"""

import importlib.util
import json
import shutil
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import h5py
import numpy as np
import records
import zarr
from measure import measure

from streamsdp._resources import parse_size

CHILD = """
import json, pathlib, re, sys, time
from streamsdp import completion, read
from streamsdp._store import spool
{imports}
path, memory = sys.argv[1:]
scratch, read_into = [], spool.read_into
spool.read_into = lambda file, at, out, what: (scratch.append(out.nbytes), read_into(file, at, out, what))
def bytes_read():
    return int(re.search(r"rchar: (\\d+)", open("/proc/self/io").read())[1]) - sum(scratch)
folder = pathlib.Path(path).parent
options = dict(memory=memory, scratch=folder, store=folder / "store.zarr", overwrite=True)
before, start = bytes_read(), time.perf_counter()
problem = {call}
print(json.dumps(dict(seconds=time.perf_counter() - start, read_bytes=bytes_read() - before, entries=problem.m)))
"""
WIDTH, PER_ROW, STEP = 20_000, 1000, 500


def sparse_rows(rows: int) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
    """The first row, and the columns and values of STEP rows."""
    for top in range(0, rows, STEP):
        random = np.random.default_rng(top)
        gaps = WIDTH // PER_ROW
        columns = np.arange(0, WIDTH, gaps) + random.integers(gaps, size=(STEP, PER_ROW))
        yield top, columns.ravel(), random.random(STEP * PER_ROW)


def write_csr(path: Path, size: int) -> int:
    rows = -(-size // (16 * PER_ROW * STEP)) * STEP
    root = zarr.open_group(path, mode="w") if path.suffix == ".zarr" else h5py.File(path, "w")
    group = root.create_group("X")
    group.attrs.update({"encoding-type": "csr_matrix", "encoding-version": "0.1.0", "shape": [rows, WIDTH]})
    create = group.create_array if path.suffix == ".zarr" else group.create_dataset
    create("indptr", data=np.arange(rows + 1) * PER_ROW)
    indices, data = (
        create(name, shape=(rows * PER_ROW,), dtype=dtype, chunks=(STEP * PER_ROW,))
        for name, dtype in (("indices", "i8"), ("data", "f8"))
    )
    for top, columns, values in sparse_rows(rows):
        part = slice(top * PER_ROW, (top + STEP) * PER_ROW)
        indices[part], data[part] = columns, values
    getattr(root, "close", bool)()
    return rows * PER_ROW


def write_dense(path: Path, size: int) -> int:
    """One element in twenty is known. Ten chunks lie side by side."""
    rows = -(-size // (8 * WIDTH * STEP)) * STEP
    if path.suffix == ".zarr":
        file = grid = zarr.create_array(path, shape=(rows, WIDTH), dtype="f8", chunks=(STEP, 2000))
    else:
        import netCDF4

        classic = path.stem == "classic"
        file = netCDF4.Dataset(path, "w", format="NETCDF3_64BIT_OFFSET" if classic else "NETCDF4")
        axes = [file.createDimension(*axis).name for axis in (("y", rows), ("x", WIDTH))]
        packing = {} if classic else {"chunksizes": (STEP, 2000), "compression": "zlib", "complevel": 1}
        grid = file.createVariable("grid", "f8", axes, fill_value=-1.0, **packing)
    for top, columns, values in sparse_rows(rows):
        band = np.full((STEP, WIDTH), np.nan if path.suffix == ".zarr" else -1.0)
        band[np.arange(STEP).repeat(PER_ROW), columns] = values
        grid[top : top + STEP] = band
    getattr(file, "close", bool)()
    return rows * PER_ROW


def write_parquet(path: Path, size: int) -> int:
    import pyarrow.parquet

    rows = -(-size // (24 * PER_ROW * STEP)) * STEP
    path.mkdir()
    for top, columns, values in sparse_rows(rows):
        table = pyarrow.table({"user": top + np.arange(STEP).repeat(PER_ROW), "item": columns, "rating": values})
        pyarrow.parquet.write_table(table, path / f"part-{top:09}.parquet", row_group_size=125_000)
    return rows * PER_ROW


#: For each file, its writer and the ways to read it: a module, and the data of `completion`, or None for `read`.
SOURCES = {
    ("csr.h5", write_csr): {
        "CSR in HDF5, by path": ("h5py", None),
        "AnnData's backed CSR": ("anndata, h5py", "anndata.io.sparse_dataset(h5py.File(path)['X'])"),
    },
    ("csr.zarr", write_csr): {"CSR in Zarr, by path": ("zarr", None)},
    ("dense.zarr", write_dense): {
        "dense Zarr": ("zarr", "zarr.open(path, mode='r')"),
        "Dask array": ("dask.array, zarr", "dask.array.from_zarr(path)"),
    },
    ("dense.nc", write_dense): {
        "netCDF-4, by path": ("netCDF4, h5py", None),
        "netCDF4 variable": ("netCDF4", "netCDF4.Dataset(path)['grid']"),
        "xarray": ("xarray, netCDF4", "xarray.open_dataset(path)"),
    },
    ("classic.nc", write_dense): {"classic netCDF, by path": ("netCDF4, scipy.io", None)},
    ("parts", write_parquet): {
        "Parquet, by path": ("pyarrow.parquet", None),
        "Arrow dataset": ("pyarrow.dataset", "pyarrow.dataset.dataset(path)"),
        "lazy polars": ("polars, pyarrow", "polars.scan_parquet(path)"),
        "DuckDB": ("duckdb, pyarrow", "duckdb.read_parquet(path + '/*')"),
        "Dask frame": ("dask.dataframe", "dask.dataframe.read_parquet(path)"),
    },
}


def is_installed(modules: str) -> bool:
    return all(importlib.util.find_spec(module.partition(".")[0]) for module in modules.split(", "))


def main() -> None:
    parser = records.parser(__doc__)
    parser.add_argument("--memory", default="520MB")
    parser.add_argument("--times", type=float, default=2, help="the size of the data in memory, over the budget")
    parser.add_argument("--only", default="", help="parts of the names of sources, with commas")
    parser.add_argument("--scratch")
    options = parser.parse_args()
    budget = parse_size(options.memory)
    size = int(options.times * budget)
    with tempfile.TemporaryDirectory(dir=options.scratch) as folder, records.Record("import", options.save) as record:
        for (name, write), ways in SOURCES.items():
            wanted = (way for way in ways if any(part in way for part in options.only.split(",")))
            if not (chosen := [way for way in wanted if is_installed(ways[way][0])]):
                continue
            entries = write(path := Path(folder, name), size)
            on_disk = sum(file.stat().st_size for file in (path, *path.rglob("*")) if file.is_file())
            for way in chosen:
                modules, data = ways[way]
                call = f"completion({data}, **options)" if data else "read(path, model='completion', **options)"
                run = measure(
                    [sys.executable, "-c", CHILD.format(imports=f"import {modules}", call=call), path, budget]
                )
                if run.code or (found := json.loads(run.output.splitlines()[-1]))["entries"] != entries:
                    sys.exit(f"{way} failed:\n{run.output}")
                figures = {"bytes": size, "seconds": found["seconds"], "peak_bytes": run.peak_bytes, "budget": budget}
                record.add(source=way, **figures, times_read=round(found["read_bytes"] / on_disk, 2))
            shutil.rmtree(path) if path.is_dir() else path.unlink()
    if over := [row["source"] for row in record.rows if row["peak_bytes"] > budget]:
        sys.exit(f"over the budget: {', '.join(over)}")


if __name__ == "__main__":
    main()
