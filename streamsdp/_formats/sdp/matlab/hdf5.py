"""The format that MATLAB writes with -v7.3: HDF5, with each array transposed and its class in an attribute."""

from functools import partial
from typing import Any

import h5py
import numpy as np

from streamsdp._formats.sdp.matlab.values import Elements, MatlabMatrix, Struct, Take, sparse_elements
from streamsdp._store.spool import BATCH_RECORDS
from streamsdp._types import Array

_NOT_NUMERIC = ("char", "cell", "function_handle")


def _numbers(part: Any) -> Array:
    """MATLAB stores a complex number as a pair of fields."""
    array = np.asarray(part)
    if array.dtype.kind != "V":
        return array
    if array.dtype.names != ("real", "imag"):
        raise ValueError("an array holds records that are no complex numbers")
    values = array["real"].astype(np.complex128)
    values.imag = array["imag"]
    return values


def _taking(dataset: Any) -> Take:
    done = 0

    def take(count: int) -> Array:
        nonlocal done
        return _numbers(dataset[done : (done := done + count)])

    return take


def _sparse(group: Any, shape: tuple[int, ...]) -> Elements:
    rows, values = (group.get(name, ()) for name in ("ir", "data"))  # A matrix of zeros has neither.
    return sparse_elements(shape, min(len(rows), len(values)), _taking(group["jc"]), _taking(rows), _taking(values))


def _dense(dataset: Any) -> Elements:
    """In tiles of whole chunks where those are small, so that each is inflated once."""
    if not (dataset.id.get_storage_size() or dataset.is_virtual or _numbers(dataset.fillvalue)):
        return  # Declared, but never written.
    *_, width, height = dataset.shape
    across, down = (dataset.chunks or (1, 1))[-2:]
    if across * down > BATCH_RECORDS:
        across = down = 1
    down = min(height, BATCH_RECORDS // (across * down) * down)
    across *= max(1, BATCH_RECORDS // (across * down))
    for page, index in enumerate(np.ndindex(*dataset.shape[:-2])):
        for left in range(0, width, across):
            for top in range(0, height, down):
                tile = _numbers(dataset[(*index, slice(left, left + across), slice(top, top + down))])
                columns, rows = np.nonzero(tile)
                yield (page * width + left + columns) * height + top + rows, tile[columns, rows]


def _value(parent: Any, name: str) -> MatlabMatrix | Struct | None:
    node = parent[name]
    kind = node.attrs.get("MATLAB_class", "")
    if (kind.decode() if isinstance(kind, bytes) else kind) in _NOT_NUMERIC or "MATLAB_object_decode" in node.attrs:
        return None
    if "MATLAB_sparse" in node.attrs:
        shape = (int(node.attrs["MATLAB_sparse"].item()), len(node["jc"]) - 1)
        return MatlabMatrix(shape, "data" in node and node["data"].dtype.kind in "cV", partial(_sparse, node, shape))
    if isinstance(node, h5py.Group):
        return variables(node)
    if node.attrs.get("MATLAB_empty"):  # The dataset then holds the shape.
        return MatlabMatrix(tuple(node[:32].ravel().tolist()), False, lambda: iter(()))
    if node.dtype.kind not in "biufcV" or node.ndim < 2:
        return None
    return MatlabMatrix(node.shape[::-1], node.dtype.kind in "cV", partial(_dense, node))


def variables(group: Any) -> Struct:
    return {name: partial(_value, group, name) for name in group if not name.startswith("#")}
