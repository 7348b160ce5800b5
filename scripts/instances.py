"""The public instances of a data folder, as its optima.csv and real.csv list them."""

import csv
import re
from pathlib import Path


def listed(*tables: Path) -> list[dict[str, str]]:
    """Rows with `file`, relative to its table, and `model`, `tol`, `optimum` and `accuracy`, some of them empty."""
    rows = []
    for table in tables:
        with table.open() as file:
            rows += [{"tol": "1e-5"} | row for row in csv.DictReader(file)]
    return rows


def name_of(file: str | Path) -> str:
    return re.sub(r"(_edges)?\.(dat-s|dat|mat|txt|graph|csv|g2o|zarr)(\.gz)?$", "", Path(file).name)
