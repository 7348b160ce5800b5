"""A folder of Parquet part files, as Spark, Dask and Arrow write a table."""

import os
import re
from pathlib import Path

from streamsdp._store.keyed import ZARR_MARKS
from streamsdp._types import PathLike


def _natural(path: Path) -> list[int | str]:
    """part.2 comes before part.10."""
    return [int(text) if place % 2 else text for place, text in enumerate(re.split(r"([0-9]+)", str(path)))]


def files_in(folder: PathLike) -> list[Path]:
    """In order, without the names that start with a dot or an underscore, such as _SUCCESS."""
    found = []
    for parent, folders, names in os.walk(folder, followlinks=True):
        folders[:] = [name for name in folders if not name.startswith((".", "_"))]
        found += [Path(parent, name) for name in names if not name.startswith((".", "_"))]
    return sorted(found, key=_natural)


def is_part(path: Path) -> bool:
    if path.suffix.lower() in (".parquet", ".parq", ".pq"):
        return True
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(4) == b"PAR1"


def is_zarr(folder: PathLike) -> bool:
    return any(os.path.exists(os.path.join(folder, mark)) for mark in ZARR_MARKS)


def first_part(folder: PathLike) -> Path | None:
    """None unless this is a folder of Parquet files."""
    if not os.path.isdir(folder) or is_zarr(folder):
        return None
    return next(filter(is_part, files_in(folder)), None)
