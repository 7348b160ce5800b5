"""Triplets from what a program holds: matrices, index arrays that may be lazy, frames and NetworkX graphs."""

import itertools
import math
import sys
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from streamsdp._errors import InputError
from streamsdp._formats.columns import find_columns
from streamsdp._formats.ids import IdTable
from streamsdp._formats.triplets import Batch, ReadOptions, Triplets, ones
from streamsdp._progress import log
from streamsdp._store.problem_writer import MAX_ORDER
from streamsdp._store.spool import BATCH_RECORDS, Records, select
from streamsdp._types import Array

Shape = tuple[int, int]
# Each call on a Zarr or HDF5 array has a cost, and may decode a whole chunk.
_LAZY_RECORDS = 1 << 19


def _is(data: object, module: str, kind: str) -> bool:
    """An `isinstance` that imports nothing: who holds such an object has imported its module."""
    return module in sys.modules and isinstance(data, getattr(sys.modules[module], kind))


def _sliceable(name: str, data: Any) -> Any:
    """`data` itself if it can be read in slices, or else an array."""
    if _is(data, "pandas", "Series") or _is(data, "pandas", "Index"):
        return data.to_numpy()
    if isinstance(getattr(data, "dtype", None), np.dtype) and hasattr(data, "shape"):
        return data
    try:
        return np.asarray(data)
    except (ValueError, TypeError) as error:
        raise InputError(f"{name}: is not an array ({error}). Give all its rows one length.") from None


def real_values(name: str, values: Any, place: Callable[[int], str]) -> Array:
    """A float64 copy of values that are all real and finite."""
    array = np.asarray(values)
    try:
        if array.dtype.kind not in "biufO":
            raise TypeError
        array = array.astype(np.float64)
    except (TypeError, ValueError, OverflowError):
        kind = "complex" if array.dtype.kind == "c" else f"non-numeric ({array.dtype})"
        raise InputError(f"{name}: has {kind} values. Pass real numbers.") from None
    if np.ma.is_masked(values):
        array[values.mask] = np.nan
    if not (finite := np.isfinite(array)).all():
        at = int(finite.argmin())
        cause = "NaN" if np.isnan(array[at]) else "infinite"
        raise InputError(f"{name}: the value at {place(at)} is {cause}. Make it finite, or leave it out.")
    return array


def _indices(name: str, values: Any, start: int, size: int | None) -> Array:
    array = np.asarray(values)
    if array.dtype.kind not in "iuf":
        raise InputError(f"{name}: has indices of type {array.dtype}. Pass integers, or a pandas frame of ids.")
    limit = MAX_ORDER if size is None else size
    good = (array >= 0) & (array < np.int64(limit))
    if array.dtype.kind == "f":
        good &= array == np.floor(array)
    if not good.all():
        at = int(good.argmin())
        raise InputError(
            f"{name}: the index {array[at]} at position {start + at} is not a whole number "
            f"from 0 to {limit - 1}. Correct it, or the size."
        )
    return array.astype(np.int64)


def _position(start: int) -> Callable[[int], str]:
    return lambda at: f"position {start + at}"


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
    sizes = shape or (None, None)

    def batches() -> Iterator[Batch]:
        for first in range(0, shapes[0][0], _LAZY_RECORDS):
            loaded = [array[first : first + _LAZY_RECORDS] for array in arrays]
            for offset in range(0, len(loaded[0]), BATCH_RECORDS):
                start, cut = first + offset, [part[offset : offset + BATCH_RECORDS] for part in loaded]
                rows = _indices(f"{name} (rows)", cut[0], start, sizes[0])
                columns = _indices(f"{name} (columns)", cut[1], start, sizes[1])
                values = real_values(name, cut[2], _position(start)) if cut[2:] else ones(len(rows))
                yield Batch(rows, columns, values, np.arange(start, start + len(rows)))

    return Triplets(name, batches, shape, unit="position")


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
            part = matrix[start : start + step]
            values = np.asarray(part)
            known = values != 0 if options.graph else values == values  # NaN marks an unobserved entry.
            rows, columns = np.nonzero(known & ~np.ma.getmaskarray(part))
            yield matrix_batch(name, rows + start, columns, values[rows, columns], options)

    return Triplets(name, batches, (n1, n2), mirrored=True, unit=None)


def id_batch(
    name: str, parts: list[Array], start: int, tables: tuple[IdTable, IdTable], integers: Sequence[bool]
) -> Batch:
    """From columns of ids, none of them missing, and perhaps one of values."""

    def codes(table: IdTable, ids: Array, integer: bool) -> Array:
        return table.integer_codes(ids) if integer else table.text_codes(ids.tolist())

    if tables[0] is tables[1]:
        ends = np.empty(2 * len(parts[0]), np.int64 if all(integers) else object)
        ends[::2], ends[1::2] = parts[:2]
        both = codes(tables[0], ends, all(integers))
        rows, columns = both[::2], both[1::2]
    else:
        rows, columns = map(codes, tables, parts, integers)
    values = real_values(name, parts[2], _position(start)) if parts[2:] else ones(len(rows))
    return Batch(rows, columns, values, np.arange(start, start + len(rows)))


def whole_if_possible(ids: Array) -> Array:
    """Integer ids that a join or a missing value once turned into floats."""
    if ids.dtype.kind == "f" and (np.abs(ids) < 2**53).all() and (ids == np.floor(ids)).all():
        return ids.astype(np.int64)
    return ids


def _is_adjacency(frame: Any) -> bool:
    """Whether rows and columns have the same names. Two or three edges under default names also do."""
    if not len(frame) or not frame.index.equals(frame.columns):
        return False
    return len(frame) > 3 or frame.index.dtype.kind not in "iu" or bool(frame.equals(frame.T))


def _from_frame(name: str, frame: Any, options: ReadOptions, shape: Shape | None) -> Triplets:
    if options.graph and _is_adjacency(frame):
        raise InputError(f"{name}: looks like an adjacency matrix, not a list of edges. Pass {name}.to_numpy().")
    names = [str(column) for column in frame.columns]
    numeric = [getattr(dtype, "kind", "O") in "biufc" for dtype in frame.dtypes]
    series = [frame.iloc[:, index] for index in find_columns(name, names, numeric, options)]
    if shape is not None:
        return from_indices(name, series, options, shape)
    tables, integers = (
        options.id_tables(),
        [
            np.can_cast(getattr(part.dtype, "type", object), np.int64) if part.dtype.kind in "iu" else False
            for part in series[:2]
        ],
    )

    def batches() -> Iterator[Batch]:
        for start in range(0, len(frame), BATCH_RECORDS):
            parts = [part.iloc[start : start + BATCH_RECORDS] for part in series]
            for part in parts:
                if (missing := part.isna().to_numpy()).any():
                    raise InputError(
                        f"{name}: column {part.name!r} is NaN or missing "
                        f"at position {start + missing.argmax()}. Fill it in, or drop the row."
                    )
            arrays = [part.to_numpy() for part in parts]
            yield id_batch(name, [*map(whole_if_possible, arrays[:2]), *arrays[2:]], start, tables, integers)

    return Triplets(name, batches, ids=tables, unit="position", notes={"columns": [str(part.name) for part in series]})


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
    if _is(data, "pandas", "DataFrame"):
        return _from_frame(name, data, options, shape)
    if options.graph and _is(data, "networkx", "Graph"):
        return _from_networkx(name, data, options, shape)
    return _from_dense(name, data, options, shape)
