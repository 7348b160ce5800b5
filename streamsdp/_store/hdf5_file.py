"""HDF5 files. h5py handles the structure; uncompressed chunks are read by position, outside its global lock."""

import contextlib
import functools
import io
import itertools
import json
import weakref
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from streamsdp._errors import StoreError
from streamsdp._store.backend import HEADER_KEY, ArrayLayout, Damage, Fill, by_chunks, padded, read_ahead, read_into
from streamsdp._store.hdf5_access import obstacle, open_by_name
from streamsdp._store.remote import RemoteFile, without_collection
from streamsdp._store.unpacking import Unpacked
from streamsdp._types import Array


class _ForgivingFile(io.FileIO):
    """Keeps a failed write from HDF5, which cannot close a file after one and may crash at exit."""

    failure: OSError | None = None

    def write(self, data: Any) -> int:
        view = memoryview(data).cast("B")
        done = 0
        try:
            while done < len(view):
                done += super().write(view[done:])
        except OSError as error:
            self.failure = error
        return len(view)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = error
            return size or 0

    def raise_failure(self) -> None:
        if self.failure:
            raise self.failure


class Hdf5Sink:
    """It compresses by shuffle and deflate, the filters that every build of HDF5 has."""

    def __init__(self, path: Path, compress: bool = False) -> None:
        self._filters = {"shuffle": True, "compression": "gzip", "compression_opts": 1} if compress else {}
        self._raw = _ForgivingFile(path, "w+")
        # From format 1.10 on, HDF5 keeps checksums of its own structures.
        self._file = h5py.File(self._raw, "w", libver=("v110", "v110"))
        self._set_header({"complete": False})

    def _set_header(self, header: dict[str, Any]) -> None:
        self._file.attrs[HEADER_KEY] = np.bytes_(json.dumps(header, allow_nan=False))
        self._file.flush()

    def write(self, layout: ArrayLayout, index: int, chunk: Array) -> None:
        rest = layout.shape[1:]
        if index == 0:
            sizes = {"maxshape": (None, *rest), "chunks": (layout.chunk_rows, *rest)}
            self._file.create_dataset(layout.name, (0, *rest), layout.dtype, **sizes, **self._filters)
        dataset = self._file[layout.name]
        dataset.resize(layout.shape)
        corner = (index * layout.chunk_rows, *(0 for _ in rest))
        data: Any = padded(layout, chunk).reshape(-1).view(np.uint8)
        if self._filters:
            data = zlib.compress(data.reshape(-1, layout.dtype.itemsize).T.tobytes(), 1)
        dataset.id.write_direct_chunk(corner, data)
        self._raw.raise_failure()

    def take(self, layout: ArrayLayout, index: int) -> Array:
        return np.asarray(self._file[layout.name][index * layout.chunk_rows : (index + 1) * layout.chunk_rows])

    def finish(self, layouts: list[ArrayLayout], header: dict[str, Any]) -> None:
        for layout in layouts:
            if layout.name not in self._file:
                self._file.create_dataset(layout.name, layout.shape, layout.dtype)
        self._set_header(header)
        self._file.close()
        self._raw.close()
        self._raw.raise_failure()

    def abandon(self) -> None:
        with contextlib.suppress(OSError, RuntimeError, ValueError):
            self._file.close()
        self._raw.close()


@contextlib.contextmanager
def _library(remote: RemoteFile | None) -> Iterator[None]:
    """Around each use of h5py."""
    try:
        with without_collection() if remote else contextlib.nullcontext():
            yield
    except (OSError, RuntimeError, KeyError, ValueError, TypeError) as error:
        raise Damage(f"HDF5 cannot read it ({error})") from error


class Hdf5Source:
    """The group `member` of a file. That is given by its path, as a file at a URL, or as a group that is open."""

    def __init__(self, origin: Any, name: str, member: str = "") -> None:
        self._origin, self._path, self._member, self._direct = origin, name, member, True
        self._remote = origin.raw if isinstance(getattr(origin, "raw", None), RemoteFile) else None
        if isinstance(origin, h5py.Group):
            self._file, self._direct = origin, False
            return
        # Through a file object HDF5 takes no lock, which many cluster file systems would refuse.
        self._raw = origin if self._remote else origin.open("rb", buffering=0)
        weakref.finalize(self, self._raw.close)
        with _library(self._remote):
            try:
                self._file = self._within(h5py.File(self._raw, "r"))
            except OSError:  # The caller may have it open for writing. By its name, HDF5 then shares that handle.
                if self._remote:
                    raise
                self._file, self._direct = self._by_name, False

    def _within(self, file: Any) -> Any:
        weakref.finalize(self, file.close)
        return file.get(self._member) if self._member else file

    @functools.cached_property
    def _by_name(self) -> Any:
        """Only a file that was opened by its name finds the other files that it refers to."""
        if self._remote:
            raise StoreError(
                f"{self._path}: refers to other files. Copy them all to a local folder, and open it there."
            )
        return self._within(open_by_name(self._origin)) if isinstance(self._origin, Path) else self._file

    def _dataset(self, name: str) -> tuple[Any, bool]:
        """With whether its data lie in this file."""
        for step in itertools.accumulate(name.split("/"), "{}/{}".format):
            link = self._file.get(step, getlink=True)
            if link is None:
                raise Damage(f"array {name} is missing")
            if isinstance(link, h5py.ExternalLink):
                if self._by_name.get(name) is None:
                    raise StoreError(
                        f"{self._path}: {step} is a link, whose target {link.path} in {link.filename} is missing. "
                        "Put it beside this file."
                    )
                return self._by_name[name], False
        elsewhere = getattr(self._file[name], "is_virtual", False) or getattr(self._file[name], "external", None)
        return (self._by_name if elsewhere else self._file)[name], not elsewhere

    def header(self) -> Any:
        with _library(self._remote):
            return json.loads(self._file.attrs[HEADER_KEY]) if HEADER_KEY in getattr(self._file, "attrs", ()) else None

    def array(self, layout: ArrayLayout) -> Fill:
        addresses: dict[int, int] = {}
        with _library(self._remote):
            dataset, inside = self._dataset(layout.name)
            if getattr(dataset, "shape", None) != layout.shape or dataset.dtype != layout.dtype:
                raise Damage(f"array {layout.name} has another shape or type than the header says")
            if cause := obstacle(dataset):
                raise StoreError(f"{self._path}: {cause}")
            is_remote = bool(self._remote)
            if dataset.id.get_create_plist().get_nfilters():
                return Unpacked(layout, dataset.chunks[0], self._library_reader(dataset), is_remote)
            as_written = dataset.chunks == (layout.chunk_rows, *layout.shape[1:]) and not self._file.file.userblock_size
            # h5py lacks chunk_iter if it was built on an HDF5 before 1.10.10, or from 1.12.0 to 1.12.2.
            if not (as_written and inside and self._direct and hasattr(dataset.id, "chunk_iter")):
                fill = self._library_reader(dataset)
                return Unpacked(layout, layout.chunk_rows, fill, is_remote) if is_remote else fill
            dataset.id.chunk_iter(
                lambda chunk: addresses.update({chunk.chunk_offset[0] // layout.chunk_rows: chunk.byte_offset})
            )
        row_bytes = layout.row_bytes

        def fill_part(index: int, first: int, out: Array) -> None:
            what = f"chunk {index} of {layout.name}"
            if index not in addresses:
                raise Damage(f"{what} is missing")
            if self._remote:
                return self._remote.read_into(addresses[index] + first * row_bytes, out, what)
            read_into(self._raw.fileno(), addresses[index] + first * row_bytes, out, what)
            if first == 0 and index + 1 in addresses:
                read_ahead(self._raw.fileno(), addresses[index + 1], layout.chunk_rows * row_bytes)

        fill = by_chunks(layout.chunk_rows, fill_part)
        return Unpacked(layout, layout.chunk_rows, fill, is_remote) if is_remote else fill

    def _library_reader(self, dataset: Any) -> Fill:
        def fill(start: int, out: Array) -> None:
            with _library(self._remote):
                dataset.read_direct(out, np.s_[start : start + len(out)])

        return fill
