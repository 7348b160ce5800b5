"""Reading a container: named arrays with a checksum a chunk, under a versioned header.

Problems, results and checkpoints are all containers. docs/store.md specifies the format.
"""

import json
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import xxhash

from streamsdp._errors import StoreError
from streamsdp._resources import Budget
from streamsdp._store.backend import ArrayLayout, Backend, Damage, Fill, MemoryFile, checksum
from streamsdp._store.blosc import Packed
from streamsdp._store.contents import format_by_content, format_by_head
from streamsdp._store.keyed import Folder
from streamsdp._store.places import Place, as_path, located
from streamsdp._store.remote import Remote
from streamsdp._store.staging import leftovers, scratch_space
from streamsdp._store.unpacking import Unpacked
from streamsdp._store.zarr_file import ZarrGroupSource, ZarrSource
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

    def fetch(self, start: int, stop: int) -> None:
        """If these rows are at a URL, bring them into scratch space now."""
        if isinstance(self.fill, Unpacked) and self.fill.is_remote:
            try:
                self.fill.fetch(start, stop)
            except Damage as error:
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

    def __init__(self, source: Backend, name: str, keep_alive: object = None, origin: PathLike | None = None) -> None:
        self.source, self.name, self._keep_alive = source, name, keep_alive
        #: Where another process finds it, whatever its working folder.
        self.origin = origin if origin is None or isinstance(origin, Place) else os.path.abspath(origin)
        header = self._checked_header()
        self.kind: str = header["kind"]
        self.attributes: dict[str, Any] = header["attributes"]
        #: Depends on the content alone, not on the file format or the chunk size.
        self.fingerprint: str = header["fingerprint"]
        self.format_version: int = header["format_version"]
        self._arrays = {key: StoredArray(self, key, entry) for key, entry in header["arrays"].items()}

    def __reduce__(self) -> tuple[Any, ...]:
        """For another process: a reference to the store, or the data of a problem that has none."""
        if self.origin is None:
            return Container, (self.source, self.name)
        if isinstance(self.origin, Place) and self.origin.group is not None:
            raise StoreError(
                f"{self.name}: is an open group, which no other process can reach. Open it by a path or URL."
            )
        return _open_again, (self.origin, self.fingerprint)

    def _checked_header(self) -> dict[str, Any]:
        header = self.source.header()
        if not isinstance(header, dict) and isinstance(self.origin, Place) and self.origin.member:
            raise _no_group(self.name)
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

    @property
    def is_remote(self) -> bool:
        return any(isinstance(array.fill, Unpacked) and array.fill.is_remote for array in self._arrays.values())

    @property
    def is_decoded(self) -> bool:
        """Whether reading it takes buffers for a codec."""
        return any(isinstance(array.fill, Unpacked | Packed) for array in self._arrays.values())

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
        slow = {name: array.fill for name, array in self._arrays.items() if isinstance(array.fill, Unpacked)}
        for name in sorted(slow, key=lambda name: -slow[name].peak_bytes):
            if slow[name].is_huge:
                task = f"{self.name}: {name} was compressed in huge chunks, and unpacking one"
                budget.require(slow[name].peak_bytes + _BESIDE_UNPACKING, task)
            slow[name].scratch = scratch

    @property
    def stored_bytes(self) -> int:
        return sum(len(a) * a.layout.row_bytes for a in self._arrays.values() if a.constant is None)


def _no_group(name: object) -> StoreError:
    return ForeignFileError(f"{name}: is no group that streamsdp wrote. Check the name after the colon.")


def _unfinished(name: object) -> StoreError:
    return StoreError(
        f"{name}: is unfinished: the command that writes it was stopped, or is still running. "
        "Wait for it, or run it again."
    )


def container_format(path: PathLike) -> str | None:
    """ "zarr", "hdf5" or "npz" by content, else by name; None for any other file. At a URL, only by name."""
    if isinstance(place := located(path), Place) and place.is_remote:
        return {**CONTAINER_SUFFIXES, ".zip": "zarr"}.get(Path(place.file_name).suffix.lower())
    file = Path(place.address if isinstance(place, Place) else place)
    return format_by_content(file) or CONTAINER_SUFFIXES.get(file.suffix.lower())


def _open_file(file: Any, format_: str | None, name: str, member: str) -> Backend:
    """`file` is a path, or an open file at a URL."""
    if format_ == "hdf5":
        from streamsdp._store.hdf5_file import Hdf5Source

        return Hdf5Source(file, name, member)
    if format_ == "npz":
        from streamsdp._store.npz_file import open_archive

        return open_archive(file.open("rb") if isinstance(file, Path) else file, member, not isinstance(file, Path))
    raise StoreError(f"{name}: is not a Zarr folder, an HDF5 file or an NPZ archive. Check the path.")


def _open_remote(place: Place) -> tuple[Backend, object]:
    remote = Remote(place)
    if not place.file_name.endswith(".zarr") and (head := remote.head()) is not None:
        if remote.serves_ranges() or not format_by_head(head):
            return _open_file(remote.seekable(), format_by_head(head), place, place.member), None
        copy = remote.fetch((workspace := scratch_space(None)).path)
        return _open_file(copy, format_by_head(head), place, place.member), workspace
    source = ZarrSource(remote, place.member + "/" * bool(place.member), is_remote=True)
    if source.header() is None and not remote.listing():
        raise FileNotFoundError
    return source, None


def _open_source(place: PathLike) -> tuple[Backend, object]:
    """With what must live as long as it does."""
    if isinstance(place, Place) and place.group is not None:
        is_zarr = hasattr(place.group, "store")
        return ZarrGroupSource(place.group) if is_zarr else _open_file(place.group, "hdf5", place, ""), None
    if isinstance(place, Place) and place.is_remote:
        return _open_remote(place)
    path, member = (Path(place.address), place.member) if isinstance(place, Place) else (Path(place), "")
    if not path.exists():
        raise _unfinished(path) if leftovers(path.parent, path.name) else FileNotFoundError
    if path.is_dir():
        if not (path / member).is_dir():
            raise _no_group(place)
        return ZarrSource(Folder(path / member)), None
    return _open_file(path, container_format(path), str(place), member), None


def open_container(
    path: PathLike, kind: str | None = None, keep_alive: object = None, origin: PathLike | None = None
) -> Container:
    """Open a container read-only; refuse it unless it holds a `kind` ("problem", "result", "checkpoint").

    With `origin`, the path is a local copy of that.
    """
    place = as_path(place) if isinstance(place := located(path), Place) else place
    name = str(origin or place)
    try:
        source, copy = _open_source(place)
        container = Container(source, name, (keep_alive, copy), origin or place)
    except Damage as error:
        raise damaged(name, error) from error
    except FileNotFoundError:
        raise StoreError(f"{name}: does not exist. Check the path.") from None
    except OSError as error:
        raise StoreError(f"{name}: cannot be read: {error.strerror}. Check the path and its rights.") from error
    if kind is not None and container.kind != kind:
        raise StoreError(f"{name}: holds a {container.kind}, where a {kind} is needed. Check the path.")
    return container


def _open_again(origin: PathLike, fingerprint: str) -> Container:
    if (container := open_container(origin)).fingerprint != fingerprint:
        raise StoreError(f"{origin}: has been replaced since the problem was opened. Open it again.")
    return container
