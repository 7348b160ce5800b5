"""Reading an array of any library in whole chunks, since a library decodes a whole chunk for any part of it."""

import contextlib
import itertools
import math
import mmap
import sys
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from streamsdp._errors import InputError, StreamsdpError
from streamsdp._store.packing import unpacked
from streamsdp._types import Array

# Each call on a lazy array has a cost, so small chunks are read together. An import has room for so many elements.
_TILE_ELEMENTS = 1 << 19
# A larger chunk is there as stored, as decoded, as delivered and as unpacked, while the one before is still in use.
_COPIES = 5


def is_a(data: object, module: str, kind: str) -> bool:
    """An `isinstance` that imports nothing: who holds such an object has imported its module."""
    return module in sys.modules and isinstance(data, getattr(sys.modules[module], kind))


@contextlib.contextmanager
def reading(name: str) -> Iterator[None]:
    """Libraries and their codecs report damage through many kinds of exception."""
    try:
        yield
    except (StreamsdpError, MemoryError):
        raise
    except Exception as error:
        cause = " ".join(str(error).split()) or type(error).__name__
        raise InputError(f"{name}: cannot be read ({cause}). Check that it is open and sound.") from error


def _sliceable(name: str, data: Any) -> Any:
    """`data` itself if it can be read in slices, or else an array."""
    if is_a(data, "pandas", "Series") or is_a(data, "pandas", "Index"):
        return data.to_numpy()
    if is_a(data, "h5py", "Dataset"):
        from streamsdp._store.hdf5_access import obstacle

        if cause := obstacle(data):
            raise InputError(f"{name}: {cause}")
    data = unpacked(name, data)
    if isinstance(getattr(data, "dtype", None), np.dtype) and hasattr(data, "shape"):
        if any(size != size for size in data.shape):
            raise InputError(f"{name}: has an unknown shape. For a Dask array, call compute_chunk_sizes() first.")
        return data
    try:
        return np.asarray(data)
    except (ValueError, TypeError, RuntimeError) as error:
        raise InputError(f"{name}: is not an array ({error}). Pass one of NumPy, with rows of one length.") from None


def _chunks(data: Any) -> Any:
    """For each axis the length of a chunk, or in Dask that of each chunk. None if any part is cheap to read."""
    if is_a(data, "h5py", "Dataset") and data.chunks and not data.id.get_create_plist().get_nfilters():
        cached = math.prod(data.chunks) * data.dtype.itemsize <= data.id.get_access_plist().get_chunk_cache()[1]
        return data.chunks if cached else None
    if is_a(data, "netCDF4", "Variable"):
        return data.chunking() if isinstance(data.chunking(), list) else None
    if is_a(data, "xarray", "DataArray") and not data.chunks and (sizes := data.encoding.get("preferred_chunks")):
        return [sizes.get(axis, 1) for axis in data.dims]
    return chunks if isinstance(chunks := getattr(data, "chunks", None), tuple) else None


def _cuts(size: int, chunks: Any, wanted: int) -> list[int]:
    """Pieces of whole chunks along one axis: as many as fit in the length `wanted`, and at least one."""
    count = max(1, wanted // int(np.max(chunks, initial=1)))
    starts = np.cumsum([0, *chunks[:-1]]).tolist() if np.ndim(chunks) else range(0, size, max(1, chunks))
    return sorted({0, *starts[::count], size})


def _read_only_map(data: Any) -> mmap.mmap | None:
    """The file behind an array of NumPy or of SciPy's netCDF reader, if its pages can be dropped without loss."""
    data = data.data if hasattr(data, "maskandscale") else data
    while isinstance(data, np.ndarray | memoryview):
        data = data.base if isinstance(data, np.ndarray) else data.obj
    return data if isinstance(data, mmap.mmap) and memoryview(data).readonly else None


class Cursor:
    """The rows of consecutive arrays, in portions of any length."""

    def __init__(self, arrays: Iterator[Array]) -> None:
        self._arrays, self._rest = arrays, np.empty(0)

    def take(self, count: int) -> Array:
        parts = []
        while count > len(self._rest):
            parts += [self._rest] if len(self._rest) else []
            count, self._rest = count - len(self._rest), next(self._arrays)
        last, self._rest = self._rest[:count], self._rest[count:]
        parts.append(last)
        join = np.ma.concatenate if any(map(np.ma.isMaskedArray, parts)) else np.concatenate
        return join(parts) if parts[1:] else last


class Chunked:
    """A flat array or a matrix, read in tiles of whole chunks. Further axes of length 1 may lead, as time does."""

    def __init__(self, name: str, data: Any, reserve: Callable[[int, str], None]) -> None:
        with reading(name):
            data = data.to_dask_array(lengths=True) if hasattr(type(data), "to_dask_array") else data
            self._name, self._data, self._map = name, _sliceable(name, data), _read_only_map(data)
            shape, chunks = tuple(self._data.shape), _chunks(data)
        self._lead = (0,) * (len(shape) - 2) if set(shape[:-2]) == {1} else ()
        self.shape: tuple[int, ...] = shape[len(self._lead) :]
        #: The path of the container in which an array of h5py or Zarr lies, or None.
        self.file = getattr(data.store, "root", None) if is_a(data, "zarr", "Array") else None
        if is_a(data, "h5py", "Dataset"):
            self.file = data.file.filename
        chunks = list(chunks[len(self._lead) :] if chunks else (1, *self.shape[1:])[: len(shape)])
        largest = [int(np.max(each, initial=1)) for each in chunks]
        self._cuts, tile = list[list[int]](), largest.copy()
        for axis in reversed(range(len(self.shape))):
            wanted = _TILE_ELEMENTS * tile[axis] // math.prod(tile)
            self._cuts.insert(0, _cuts(self.shape[axis], chunks[axis], wanted))
            tile[axis] = int(np.diff(self._cuts[0]).max(initial=tile[axis]))
        #: Where several tiles lie side by side: the rows at which they start.
        self.bands = self._cuts[0][:-1] if any(len(cuts) > 2 for cuts in self._cuts[1:]) else []
        if len(self.shape) <= 2 and (excess := math.prod(tile) - _TILE_ELEMENTS) > 0:
            task = f"{name}: unless it is saved in smaller chunks, reading one of {' x '.join(map(str, largest))}"
            reserve(_COPIES * excess * self._data.dtype.itemsize, task)

    def tiles(self) -> Iterator[tuple[list[int], Array]]:
        """Each with the indices at which it starts."""
        for bounds in itertools.product(*map(itertools.pairwise, self._cuts)):
            if self._map is not None:
                self._map.madvise(mmap.MADV_DONTNEED)
            index = (*self._lead, *itertools.starmap(slice, bounds))
            with reading(self._name):
                tile = self._data[index if self.bands or self._lead else index[0]]
                # A slice of a Dask array is still lazy, and NumPy would drop its mask.
                tile = tile.compute() if hasattr(type(tile), "compute") else tile
                tile = tile if np.ma.isMaskedArray(tile) else np.asarray(tile)
            yield [start for start, _ in bounds], tile

    def cursor(self) -> Cursor:
        assert not self.bands
        return Cursor(tile for _, tile in self.tiles())
