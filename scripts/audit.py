"""A dense audit of a result, which shares no code with streamsdp: not even the readers."""

import gzip
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np


class Data(NamedTuple):
    """minimise <M_0, X> subject to <M_k, X> = b_k. Each entry is the coefficient of X[row, column] in one M."""

    sizes: list[int]
    b: np.ndarray
    matrices: np.ndarray
    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray


def _open(path: Path, mode: str):
    return gzip.open(path, mode) if path.suffix == ".gz" else path.open(mode)


def read_sdpa(path: Path) -> Data:
    with _open(path, "rt") as file:
        lines = [re.sub(r"[,(){}]|=.*", " ", line) for line in file if line[0] not in '"*']
    numbers = np.array(" ".join(lines).split(), float)
    m, count = int(numbers[0]), int(numbers[1])
    sizes, b, entries = np.split(numbers[2:], [count, count + m])
    matrices, blocks, rows, columns = entries.reshape(-1, 5).T[:4].astype(int)
    starts = np.cumsum([0, *np.abs(sizes).astype(int)])[blocks - 1] - 1
    values = entries[4::5] * np.where(rows == columns, 1, 2) * np.where(matrices == 0, -1, 1)
    return Data(sizes.astype(int).tolist(), b, matrices, starts + rows, starts + columns, values)


def read_sedumi(path: Path) -> Data:
    """With linear and semidefinite parts only."""
    from scipy import io, sparse

    with _open(path, "rb") as file:
        content = io.loadmat(file)
    content |= {name: content[name].astype(float) for name in ("A", "At", "b", "c") if name in content}
    b, c = (sparse.coo_array(content[name]).toarray().ravel() for name in "bc")
    A = sparse.coo_array(content["At" if "At" in content else "A"])
    A = sparse.vstack([sparse.coo_array(c[None]), A if A.shape[0] == len(b) else A.T]).tocoo()
    cones = {name: content["K"][name][0, 0].ravel().astype(int).tolist() for name in content["K"].dtype.names}
    start, orders = sum(cones.get("l", [])), cones["s"]
    places, sizes = [np.tile(np.arange(start), (2, 1))], [-start] * bool(start) + orders
    for order in orders:
        places.append(start + np.indices((order, order)).reshape(2, -1))
        start += order
    return Data(sizes, b, A.row, *np.hstack(places)[:, A.col], A.data)


def audit(path: Path, R: np.ndarray, y: np.ndarray, trace: float | None) -> float:
    """The larger of the infeasibility and the gap. A negative eigenvalue is priced at `trace`, or else at tr X."""
    data = read_sedumi(path) if ".mat" in path.suffixes else read_sdpa(path)
    weights = np.append(1, -y)[data.matrices] * data.values
    products, least, start = np.zeros(len(weights)), 0.0, 0
    for size in data.sizes:
        inside = np.flatnonzero((data.rows >= start) & (data.rows < start + abs(size)))
        i, j, part = data.rows[inside] - start, data.columns[inside] - start, R[start : start + abs(size)]
        if size < 0:
            products[inside], spectrum = (part**2).sum(axis=1)[i], np.bincount(i, weights[inside], -size)
        else:
            Z = np.bincount(i * size + j, weights[inside], size**2).reshape(size, size)
            products[inside], spectrum = (part @ part.T)[i, j], np.linalg.eigvalsh((Z + Z.T) / 2)
        least, start = min(least, spectrum.min()), start + abs(size)
    objective, *measured = np.bincount(data.matrices, data.values * products, len(y) + 1)
    bound = data.b @ y + least * (trace or np.vdot(R, R))
    infeasibility = np.linalg.norm(measured - data.b) / (1 + np.linalg.norm(data.b))
    return float(max(infeasibility, abs(objective - bound) / (1 + abs(objective) + abs(bound))))
