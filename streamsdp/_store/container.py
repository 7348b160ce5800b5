"""Reading a container: named arrays with a checksum a chunk, under a versioned header.

Problems, results and checkpoints are all containers. docs/store.md specifies the format.
"""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import xxhash

from streamsdp._errors import StoreError
from streamsdp._resources import Budget
from streamsdp._store.backend import ArrayLayout, Backend, Damage, Fill, MemoryFile, checksum
from streamsdp._store.contents import format_by_content
from streamsdp._store.staging import leftovers
from streamsdp._store.unpacking import Unpacked
from streamsdp._types import Array, PathLike

#: The newest that can be read. A file states the oldest that can hold it, so that older releases read what they can.
FORMAT_VERSION = 5

# The cache and the buffers that the first pass over a store fills.
_BESIDE_UNPACKING = 80_000_000
CONTAINER_SUFFIXES = {".zarr": "zarr", ".h5": "hdf5", ".hdf5": "hdf5", ".npz": "npz"}


class ForeignFileError(StoreError):
    """A sound container that streamsdp did not write. It may hold a user's own arrays."""


def json_digest(value: Any) -> str:
    return xxhash.xxh3_128_hexdigest(json.dumps(value, sort_keys=True, separators=(",", ":")).encode())


def damaged(name: str, cause: object) -> StoreError:
    return StoreError(f"{name}: damaged: {cause}. Restore it from a copy, or write it again.")


def fingerprint_of(attributes: dict[str, Any], entries: dict[str, Any]) -> str:
    """From the attributes without `notes`, and the header's entry for each array."""
    content = {
        name: [entry["dtype"], entry["shape"], entry.get("digest", entry.get("constant"))]
        for name, entry in entries.items()
    }
    return json_digest([attributes, content])


class StoredArray:
    """One array of a container, read lazily along its first axis."""

    def __init__(self, owner: "Container", name: str, entry: dict[str, Any]) -> None:
        self._owner_name, self._source = owner.name, owner.source
        self.dtype = np.dtype(entry["dtype"])
        self.shape = tuple(entry["shape"])
        #: The value of every element, where the array was left out of the file; else None.
        self.constant: float | None = entry.get("constant")
        self.layout = ArrayLayout(
            name, self.dtype, self.shape, entry["chunk_rows"], tuple(entry.get("checksums", "").split())
        )
        self.fill: Fill = self._fill_constant
        if self.constant is None and 0 not in self.shape:
            try:
                self.fill = owner.source.array(self.layout)
            except (Damage, OSError) as error:
                raise damaged(owner.name, error) from error

    def __len__(self) -> int:
        return int(self.shape[0])

    def _fill_constant(self, start: int, out: Array) -> None:
        out[...] = self.constant or 0

    def view(self, start: int, stop: int) -> Array | None:
        """These rows without a copy, where they lie in one chunk that is in memory anyway."""
        index, first = divmod(start, self.layout.chunk_rows)
        if isinstance(self._source, MemoryFile) and first + stop - start <= self.layout.chunk_rows:
            chunks = self._source.chunks.get(self.layout.name, [])
            return chunks[index][first : first + stop - start] if index < len(chunks) else None
        return None

    def read_into(self, start: int, out: Array) -> None:
        """Fill `out` with rows from `start` on, without verifying them."""
        try:
            self.fill(start, out)
        except (Damage, OSError) as error:
            raise damaged(self._owner_name, error) from error

    @property
    def chunk_count(self) -> int:
        return -(-len(self) // self.layout.chunk_rows)

    def chunk(self, index: int) -> Array:
        """One chunk, verified against its checksum."""
        start = index * self.layout.chunk_rows
        stop = min(start + self.layout.chunk_rows, len(self))
        data = self.view(start, stop)
        if data is None:
            data = np.empty((stop - start, *self.shape[1:]), self.dtype)
            self.read_into(start, data)
            if self.layout.checksums and checksum(data) != self.layout.checksums[index]:
                raise damaged(self._owner_name, f"chunk {index} of {self.layout.name} fails its checksum")
        return data

    def chunks(self, start: int = 0, stop: int | None = None) -> Iterator[Array]:
        """Rows `start` to `stop`, verified, at most a chunk at a time."""
        stop = len(self) if stop is None else stop
        rows = self.layout.chunk_rows
        for index in range(start // rows, -(-stop // rows) if stop > start else 0):
            yield self.chunk(index)[max(start - index * rows, 0) : stop - index * rows]

    def load(self, start: int = 0, stop: int | None = None) -> Array:
        """Rows `start` to `stop`, verified, as a new array."""
        out = np.empty(((len(self) if stop is None else stop) - start, *self.shape[1:]), self.dtype)
        done = 0
        for chunk in self.chunks(start, stop):
            out[done : done + len(chunk)] = chunk
            done += len(chunk)
        return out


class Container:
    """An open, complete container. `keep_alive` ties the life of a scratch folder to it."""

    def __init__(self, source: Backend, name: str, keep_alive: object = None) -> None:
        self.source, self.name, self._keep_alive = source, name, keep_alive
        header = self._checked_header()
        self.kind: str = header["kind"]
        self.attributes: dict[str, Any] = header["attributes"]
        #: Depends on the content alone, not on the file format or the chunk size.
        self.fingerprint: str = header["fingerprint"]
        self.format_version: int = header["format_version"]
        self._arrays = {key: StoredArray(self, key, entry) for key, entry in header["arrays"].items()}

    def _checked_header(self) -> dict[str, Any]:
        header = self.source.header()
        if not isinstance(header, dict):
            raise ForeignFileError(
                f"{self.name}: was not written by streamsdp (it has no streamsdp header). "
                "Make a store with `streamsdp import`, or pass your own arrays to the Python API."
            )
        version = header.get("format_version")
        if isinstance(version, int) and version > FORMAT_VERSION:
            raise StoreError(
                f"{self.name}: has format version {version}, newer than the version {FORMAT_VERSION} "
                "that this release reads. Upgrade streamsdp."
            )
        if header.get("complete") is not True:
            raise _unfinished(self.name)
        if header.get("checksum") != json_digest({key: header[key] for key in header if key != "checksum"}):
            raise damaged(self.name, "the header fails its checksum")
        return header

    @property
    def in_memory(self) -> bool:
        return isinstance(self.source, MemoryFile)

    def __contains__(self, name: str) -> bool:
        return name in self._arrays

    def __getitem__(self, name: str) -> StoredArray:
        if name not in self._arrays:
            raise damaged(self.name, f"array {name} is missing")
        return self._arrays[name]

    def names(self, prefix: str = "") -> list[str]:
        return [name for name in self._arrays if name.startswith(prefix)]

    def verify(self) -> None:
        """Read every chunk, and test its checksum."""
        for array in self._arrays.values():
            for index in range(array.chunk_count if array.constant is None else 0):
                array.chunk(index)

    def admit(self, budget: Budget, scratch: PathLike | None) -> None:
        """Before reading within a budget: refuse chunks that are too large for it, and say where to unpack them."""
        huge = {name: array.fill for name, array in self._arrays.items() if isinstance(array.fill, Unpacked)}
        for name in sorted(huge, key=lambda name: -huge[name].peak_bytes):
            task = f"{self.name}: {name} was compressed in huge chunks, and unpacking one"
            budget.require(huge[name].peak_bytes + _BESIDE_UNPACKING, task)
            huge[name].scratch = scratch

    @property
    def stored_bytes(self) -> int:
        return sum(len(a) * a.layout.row_bytes for a in self._arrays.values() if a.constant is None)


def _unfinished(name: object) -> StoreError:
    return StoreError(
        f"{name}: is unfinished: the command that writes it was stopped, or is still running. "
        "Wait for it, or run it again."
    )


def container_format(path: PathLike) -> str | None:
    """ "zarr", "hdf5" or "npz" by content, else by name; None for any other file."""
    return format_by_content(Path(path)) or CONTAINER_SUFFIXES.get(Path(path).suffix.lower())


def _open_source(path: Path) -> Backend:
    if not path.exists():
        if leftovers(path.parent, path.name):
            raise _unfinished(path)
        raise StoreError(f"{path}: does not exist. Check the path.")
    match container_format(path):
        case "zarr" if path.is_dir():
            from streamsdp._store.zarr_file import ZarrSource

            return ZarrSource(path)
        case "hdf5":
            from streamsdp._store.hdf5_file import Hdf5Source

            return Hdf5Source(path)
        case "npz":
            from streamsdp._store.npz_file import NpzSource

            return NpzSource(path)
    raise StoreError(f"{path}: is not a Zarr folder, an HDF5 file or an NPZ archive. Check the path.")


def open_container(path: PathLike, kind: str | None = None, keep_alive: object = None) -> Container:
    """Open a container read-only; refuse it unless it holds a `kind` ("problem", "result", "checkpoint")."""
    try:
        container = Container(_open_source(Path(path)), str(path), keep_alive)
    except Damage as error:
        raise damaged(str(path), error) from error
    except OSError as error:
        raise StoreError(f"{path}: cannot be read: {error.strerror}. Check the path and its rights.") from error
    if kind is not None and container.kind != kind:
        raise StoreError(f"{path}: holds a {container.kind}, where a {kind} is needed. Check the path.")
    return container
