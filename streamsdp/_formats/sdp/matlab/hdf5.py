"""The format that MATLAB writes with -v7.3: HDF5, with each array transposed and its class in an attribute."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import h5py
import numpy as np

from streamsdp._formats.sdp.matlab.values import Cells, Elements, MatlabMatrix, Struct, Take, Value, sparse_elements
from streamsdp._store.spool import BATCH_RECORDS, index_batches
from streamsdp._types import Array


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
    if dataset.ndim < 2:  # Julia writes numbers and vectors so.
        take = _taking(dataset) if dataset.ndim else lambda _: _numbers(dataset[()]).reshape(1)
        yield from ((positions, take(len(positions))) for positions in index_batches(dataset.size))
        return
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


def _cells(node: Any) -> Iterator[Value]:
    for index in np.ndindex(*node.shape):
        yield _value(node.file, node[index])


def _value(parent: Any, name: Any) -> Value:
    node = parent[name]
    kind = node.attrs.get("MATLAB_class", "")
    kind = kind.decode() if isinstance(kind, bytes) else kind
    if kind == "function_handle" or "MATLAB_object_decode" in node.attrs:
        return None
    if "MATLAB_sparse" in node.attrs:
        shape = (int(node.attrs["MATLAB_sparse"].item()), len(node["jc"]) - 1)
        return MatlabMatrix(shape, "data" in node and node["data"].dtype.kind in "cV", partial(_sparse, node, shape))
    if isinstance(node, h5py.Group):
        return variables(node)
    if node.attrs.get("MATLAB_empty"):  # The dataset then holds the shape.
        return MatlabMatrix(tuple(node[:32].ravel().tolist()), False, lambda: iter(()))
    shape = node.shape[::-1] + (1,) * (2 - node.ndim)
    if kind == "cell" and h5py.check_dtype(ref=node.dtype):
        return Cells(shape, partial(_cells, node))
    if node.dtype.kind not in "biufcV" or kind == "cell":
        return None
    if kind == "char":
        return chr(int(np.ravel(node)[0])) if node.size == 1 else None
    return MatlabMatrix(shape, node.dtype.kind in "cV", partial(_dense, node))


def variables(group: Any) -> Struct:
    return {name: partial(_value, group, name) for name in group if not name.startswith("#")}
