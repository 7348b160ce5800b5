"""Triplets from what a program holds: matrices, index arrays that may be lazy, frames and NetworkX graphs."""

import itertools
import math
import sys
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from streamsdp._errors import InputError
from streamsdp._formats import groups
from streamsdp._formats.chunked import Chunked, is_a, reading
from streamsdp._formats.compressed import expanded
from streamsdp._formats.frames import from_frame
from streamsdp._formats.records import Shape, index_batch, real_values
from streamsdp._formats.triplets import Batch, ReadOptions, Triplets, growing, ones, rows_per_batch
from streamsdp._progress import Meter, log
from streamsdp._store.spool import BATCH_RECORDS, Records, select
from streamsdp._types import Array

_AS_DICT = 'For CSR, pass a dict with the keys "data", "indices" and "indptr".'
# An entry of a sparse block in memory, while the block is read and beside the one before.
_BYTES_PER_ENTRY = 48


def _is_sparse(data: object) -> bool:
    return "scipy.sparse" in sys.modules and sys.modules["scipy.sparse"].issparse(data)


def from_indices(name: str, parts: Sequence[Any], options: ReadOptions, shape: Shape | None) -> Triplets:
    """From (rows, columns[, values])."""
    form = "(rows, columns) or (rows, columns, weights)" if options.graph else "(rows, columns, values)"
    if not (2 if options.graph else 3) <= len(parts) <= 3:
        raise InputError(f"{name}: is a tuple of {len(parts)} items. Pass {form}.")
    arrays = [Chunked(name, part, options.reserve) for part in parts]
    shapes = [array.shape for array in arrays]
    if len(shapes[0]) != 1 or len(set(shapes)) != 1:
        listed = ", ".join(map(str, shapes))
        raise InputError(f"{name}: has arrays of shapes {listed}. Pass {form}, flat and of one length. {_AS_DICT}")

    def batches() -> Iterator[Batch]:
        cursors, meter = [array.cursor() for array in arrays], Meter(f"reading {name}", length := shapes[0][0])
        for start in range(0, length, BATCH_RECORDS):
            count = min(BATCH_RECORDS, length - start)
            yield index_batch(name, [cursor.take(count) for cursor in cursors], start, shape)
            meter.advance(count)

    return Triplets(name, batches, shape, unit="position", files=[array.file for array in arrays])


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


def _from_compressed(name: str, group: Any, options: ReadOptions, shape: Shape | None) -> Triplets:
    """From the three arrays of CSR or CSC. Where the layout is not stated, the length of `indptr` tells it."""

    def unsound(cause: object) -> InputError:
        return InputError(f"{name}: is not a sound CSR or CSC matrix: {cause}. Correct it, or write it again.")

    with reading(name):
        if missing := [key for key in groups.PARTS if key not in group]:
            raise unsound(f"it has no array {missing[0]!r}")
        data, indices, indptr = (Chunked(f"{name} ({key})", group[key], options.reserve) for key in groups.PARTS)
        stated, layout = groups.declared(group)
    if len(data.shape) != 1 or len(indptr.shape) != 1 or indices.shape != data.shape:
        raise unsound(f"data, indices and indptr have the shapes {data.shape}, {indices.shape} and {indptr.shape}")
    if not (stated or shape or options.graph):
        raise InputError(f"{name}: does not state its shape. Add `shape` beside its three arrays.")
    count, majors = data.shape[0], indptr.shape[0] - 1
    if not all(isinstance(size, int) and size >= 0 for size in stated or ()):
        raise unsound(f"its shape is {stated}")
    size = matrix_shape(name, stated or shape or (majors, majors), options, shape)
    if (layout := layout or ("csr" if size[0] == majors else "csc")) not in ("csr", "csc"):
        raise unsound(f"its format is {layout!r}")
    if size[layout == "csc"] != majors:
        raise unsound(f"indptr has {majors + 1} elements, which does not match the shape {size}")

    def batches() -> Iterator[Batch]:
        values, done, meter = data.cursor(), 0, Meter(f"reading {name}", count)
        try:
            for pair in expanded(indptr.cursor().take, indices.cursor().take, majors, size[layout == "csr"], count):
                rows, columns = pair if layout == "csr" else pair[::-1]
                yield matrix_batch(name, rows, columns, values.take(len(rows)), options)
                done += len(rows)
                meter.advance(len(rows))
        except InputError:
            raise
        except ValueError as error:
            raise unsound(error) from None
        if done != count:
            raise unsound(f"indptr ends at {done}, but there are {count} entries")

    files = [data.file, indices.file, indptr.file]
    return Triplets(name, batches, size, mirrored=True, additive=True, unit=None, files=files)


def _from_sparse_blocks(name: str, array: Any, options: ReadOptions, shape: Shape | None) -> Triplets:
    """From a Dask array whose blocks are SciPy matrices, as AnnData's `read_lazy` makes."""
    shape = matrix_shape(name, Chunked(name, array, lambda *_: None).shape, options, shape)
    hold = growing(options.reserve, f"{name}: unless it is given smaller chunks, reading one")
    tops, lefts = (np.cumsum([0, *sizes]) for sizes in array.chunks)

    def batches() -> Iterator[Batch]:
        for i, j in np.ndindex(array.numblocks):
            with reading(name):
                block = array.blocks[i, j].compute().tocoo()
            hold(_BYTES_PER_ENTRY * block.nnz)
            for start in range(0, block.nnz, BATCH_RECORDS):
                rows, columns, values = select((*block.coords, block.data), slice(start, start + BATCH_RECORDS))
                yield matrix_batch(name, rows + tops[i], columns + lefts[j], values, options)

    return Triplets(name, batches, shape, mirrored=True, additive=True, unit=None)


def _from_dense(name: str, data: Any, options: ReadOptions, shape: Shape | None) -> Triplets:
    matrix = Chunked(name, data, options.reserve)
    if matrix.shape == () and not isinstance(getattr(data, "dtype", None), np.dtype):
        is_path = isinstance(data, str) or hasattr(data, "__fspath__")
        raise InputError(
            f"{name}: is a {type(data).__name__}. Pass a dense or SciPy matrix, a group of HDF5 or Zarr, a frame of "
            f"pandas or with an Arrow stream, or a tuple of index arrays. "
            + ("To read a file, use `read`." if is_path else _AS_DICT)
        )
    n1, n2 = matrix_shape(name, matrix.shape, options, shape)

    def parts() -> Iterator[tuple[int, int, Array]]:
        if not matrix.bands:
            cursor, step = matrix.cursor(), rows_per_batch(n2)
            yield from ((top, 0, cursor.take(min(step, n1 - top))) for top in range(0, n1, step))
            return
        for (top, left), tile in matrix.tiles():
            step = rows_per_batch(tile.shape[1])
            yield from ((top + start, left, tile[start : start + step]) for start in range(0, len(tile), step))

    def batches() -> Iterator[Batch]:
        meter = Meter(f"reading {name}", n1 * n2, "entries")
        for top, left, part in parts():
            values = np.asarray(part)
            known = values != 0 if options.graph else values == values  # NaN marks an unobserved entry.
            rows, columns = np.nonzero(known & ~np.ma.getmaskarray(part))
            yield matrix_batch(name, rows + top, columns + left, values[rows, columns], options)
            meter.advance(values.size)

    return Triplets(name, batches, (n1, n2), mirrored=True, bands=matrix.bands, unit=None, files=[matrix.file])


def _from_holder(name: str, holder: Any, options: ReadOptions, shape: Shape | None) -> Triplets:
    """As in a frame, a given `shape` asks for indices in place of names."""
    with reading(name):
        key, matrix = groups.only_matrix(name, holder, options.graph)
        found = replace(from_object(name, matrix, options, shape), notes={"matrix": key})
        assert found.shape
        return found if shape else replace(found, labels=groups.axis_names(name, holder, key, found.shape, options))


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
    if _is_sparse(data):
        return _from_sparse(name, data, options, shape)
    if options.graph and is_a(data, "networkx", "Graph"):
        return _from_networkx(name, data, options, shape)
    if is_a(data, "dask.array", "Array") and _is_sparse(data._meta):
        return _from_sparse_blocks(name, data, options, shape)
    if is_a(data, "anndata.abc", "CSRDataset") or is_a(data, "anndata.abc", "CSCDataset"):
        data = data.group
    with reading(name):
        compressed, holder = groups.is_compressed(data), groups.is_holder(data)
    if compressed or holder:
        return (_from_compressed if compressed else _from_holder)(name, data, options, shape)
    return from_frame(name, data, options, shape) or _from_dense(name, data, options, shape)
