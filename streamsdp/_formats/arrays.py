"""Triplets from what a program holds: matrices, index arrays that may be lazy, frames and NetworkX graphs."""

import itertools
import math
import sys
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from streamsdp._errors import InputError
from streamsdp._formats.frames import from_frame
from streamsdp._formats.records import Shape, index_batch, real_values
from streamsdp._formats.triplets import Batch, ReadOptions, Triplets, ones
from streamsdp._progress import log
from streamsdp._store.packing import unpacked
from streamsdp._store.spool import BATCH_RECORDS, Records, select
from streamsdp._types import Array

# Each call on a Zarr or HDF5 array has a cost, and may decode a whole chunk.
_LAZY_RECORDS = 1 << 19


def _is(data: object, module: str, kind: str) -> bool:
    """An `isinstance` that imports nothing: who holds such an object has imported its module."""
    return module in sys.modules and isinstance(data, getattr(sys.modules[module], kind))


def _sliceable(name: str, data: Any) -> Any:
    """`data` itself if it can be read in slices, or else an array."""
    if _is(data, "pandas", "Series") or _is(data, "pandas", "Index"):
        return data.to_numpy()
    data = unpacked(name, data.to_dask_array(lengths=True) if hasattr(type(data), "to_dask_array") else data)
    if isinstance(getattr(data, "dtype", None), np.dtype) and hasattr(data, "shape"):
        if any(size != size for size in data.shape):
            raise InputError(f"{name}: has an unknown shape. For a Dask array, call compute_chunk_sizes() first.")
        return data
    try:
        return np.asarray(data)
    except (ValueError, TypeError) as error:
        raise InputError(f"{name}: is not an array ({error}). Give all its rows one length.") from None


def _loaded(part: Any) -> Any:
    """A slice of a Dask array is still lazy, and NumPy would drop its mask."""
    return part.compute() if hasattr(type(part), "compute") else part


def _file_of(data: Any) -> Any:
    """The path of the container in which an array of h5py or Zarr lies, or None."""
    if _is(data, "h5py", "Dataset"):
        return data.file.filename
    return getattr(data.store, "root", None) if _is(data, "zarr", "Array") else None


def from_indices(name: str, parts: Sequence[Any], options: ReadOptions, shape: Shape | None) -> Triplets:
    """From (rows, columns[, values])."""
    form = "(rows, columns) or (rows, columns, weights)" if options.graph else "(rows, columns, values)"
    if not (2 if options.graph else 3) <= len(parts) <= 3:
        raise InputError(f"{name}: is a tuple of {len(parts)} items. Pass {form}.")
    arrays = [_sliceable(name, part) for part in parts]
    shapes = [tuple(array.shape) for array in arrays]
    if len(shapes[0]) != 1 or len(set(shapes)) != 1:
        raise InputError(
            f"{name}: has arrays of shapes {', '.join(map(str, shapes))}. Pass {form}, flat and of one length."
        )

    def batches() -> Iterator[Batch]:
        for first in range(0, shapes[0][0], _LAZY_RECORDS):
            loaded = [_loaded(array[first : first + _LAZY_RECORDS]) for array in arrays]
            for offset in range(0, len(loaded[0]), BATCH_RECORDS):
                yield index_batch(
                    name, [part[offset : offset + BATCH_RECORDS] for part in loaded], first + offset, shape
                )

    return Triplets(name, batches, shape, unit="position", files=list(map(_file_of, parts)))


def matrix_shape(name: str, actual: Sequence[int], options: ReadOptions, shape: Shape | None) -> Shape:
    if len(actual) != 2 or (options.graph and actual[0] != actual[1]) or 0 in actual:
        wanted = "a square adjacency matrix" if options.graph else "a matrix"
        raise InputError(
            f"{name}: has shape {tuple(actual)}. Pass {wanted} that is not empty, or a tuple of index arrays."
        )
    if shape is not None and shape != tuple(actual):
        option = "n" if options.graph else "shape"
        raise InputError(f"{option}: disagrees with the shape {tuple(actual)} of {name}. Leave it out.")
    return int(actual[0]), int(actual[1])


def matrix_batch(name: str, rows: Array, columns: Array, values: Any, options: ReadOptions) -> Batch:
    """Checked entries of a matrix. In an adjacency matrix a zero is no edge."""
    values = real_values(name, values, lambda at: f"({rows[at]}, {columns[at]})")
    keep = values != 0 if options.graph else slice(None)
    return Batch(rows[keep].astype(np.int64), columns[keep].astype(np.int64), values[keep], rows[keep])


class Padding:
    """SciPy fills up the diagonals of DIA and the blocks of BSR with zeros, which are therefore no entries."""

    def __init__(self, name: str, options: ReadOptions) -> None:
        self._name, self._warn = name, not options.graph

    def point_out(self) -> None:
        if self._warn:
            log.warning("%s: zeros in a DIA or BSR matrix count as unobserved; to observe them, use CSR", self._name)
        self._warn = False

    def removed(self, records: Records) -> Records:
        if not (keep := records[2] != 0).all():
            self.point_out()
        return select(records, keep)


def _from_sparse(name: str, matrix: Any, options: ReadOptions, shape: Shape | None) -> Triplets:
    shape, padding = matrix_shape(name, matrix.shape, options, shape), Padding(name, options)
    padded = matrix.format == "dia" or math.prod(getattr(matrix, "blocksize", ())) > 1
    if matrix.format not in ("csr", "csc", "coo"):
        stored, matrix = matrix.nnz, matrix.tocoo()
        if matrix.nnz < stored:  # DIA drops its zeros on the way.
            padding.point_out()

    def batches() -> Iterator[Batch]:
        for start in range(0, matrix.nnz, BATCH_RECORDS):
            part = slice(start, min(start + BATCH_RECORDS, matrix.nnz))
            if matrix.format == "coo":
                rows, columns = matrix.row[part], matrix.col[part]
            else:
                positions = np.arange(part.start, part.stop, dtype=matrix.indptr.dtype)
                major, minor = np.searchsorted(matrix.indptr, positions, "right") - 1, matrix.indices[part]
                rows, columns = (major, minor) if matrix.format == "csr" else (minor, major)
            records = rows, columns, matrix.data[part]
            rows, columns, values = padding.removed(records) if padded else records
            yield matrix_batch(name, rows, columns, values, options)

    return Triplets(name, batches, shape, mirrored=True, additive=not matrix.has_canonical_format, unit=None)


def _from_dense(name: str, data: Any, options: ReadOptions, shape: Shape | None) -> Triplets:
    matrix = _sliceable(name, data)
    if matrix.shape == () and matrix.dtype.kind in "OUS":
        hint = " To read a file, use `read`." if isinstance(data, str) or hasattr(data, "__fspath__") else ""
        raise InputError(
            f"{name}: is a {type(data).__name__}. Pass a matrix, a frame or a tuple of index arrays.{hint}"
        )
    n1, n2 = matrix_shape(name, matrix.shape, options, shape)
    step = max(1, BATCH_RECORDS // n2)

    def batches() -> Iterator[Batch]:
        for start in range(0, n1, step):
            part = _loaded(matrix[start : start + step])
            values = np.asarray(part)
            known = values != 0 if options.graph else values == values  # NaN marks an unobserved entry.
            rows, columns = np.nonzero(known & ~np.ma.getmaskarray(part))
            yield matrix_batch(name, rows + start, columns, values[rows, columns], options)

    return Triplets(name, batches, (n1, n2), mirrored=True, unit=None, files=[_file_of(data)])


def _from_networkx(name: str, graph: Any, options: ReadOptions, shape: Shape | None) -> Triplets:
    matrix_shape(name, (len(graph),) * 2, options, shape)
    tables, nodes = options.id_tables(), iter(graph)
    while some := list(itertools.islice(nodes, BATCH_RECORDS)):
        tables[0].text_codes(some)
    if len(tables[0]) != len(graph):
        raise InputError(f"{name}: has distinct nodes that print alike, such as 1 and '1'. Relabel them.")
    code = {node: index for index, node in enumerate(graph)}

    def batches() -> Iterator[Batch]:
        edges = iter(graph.edges(data="weight", default=1))
        while some := list(itertools.islice(edges, BATCH_RECORDS)):
            sources, targets, weights = zip(*some, strict=True)
            rows, columns = (np.fromiter(map(code.__getitem__, ends), np.int64) for ends in (sources, targets))
            values = ones(len(some))
            if options.weighted:
                values = real_values(name, np.fromiter(weights, object), lambda at: f"edge {some[at][:2]}")
            yield Batch(rows, columns, values, rows)

    return Triplets(name, batches, ids=tables, unit=None)


def from_object(name: str, data: Any, options: ReadOptions, shape: Shape | None) -> Triplets:
    """The pairs in the argument `name` of a model."""
    if isinstance(data, tuple):
        return from_indices(name, data, options, shape)
    if "scipy.sparse" in sys.modules and sys.modules["scipy.sparse"].issparse(data):
        return _from_sparse(name, data, options, shape)
    if options.graph and _is(data, "networkx", "Graph"):
        return _from_networkx(name, data, options, shape)
    return from_frame(name, data, options, shape) or _from_dense(name, data, options, shape)
