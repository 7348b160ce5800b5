"""HDF5 files. h5py handles the structure; uncompressed chunks are read by position, outside its global lock."""

import contextlib
import functools
import io
import itertools
import json
import weakref
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from streamsdp._errors import StoreError
from streamsdp._store.backend import HEADER_KEY, ArrayLayout, Damage, Fill, by_chunks, padded, read_ahead, read_into
from streamsdp._store.hdf5_access import obstacle, open_by_name
from streamsdp._store.unpacking import decoding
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
    def __init__(self, path: Path) -> None:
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
            self._file.create_dataset(
                layout.name, (0, *rest), layout.dtype, maxshape=(None, *rest), chunks=(layout.chunk_rows, *rest)
            )
        dataset = self._file[layout.name]
        dataset.resize(layout.shape)
        corner = (index * layout.chunk_rows, *(0 for _ in rest))
        dataset.id.write_direct_chunk(corner, padded(layout, chunk).reshape(-1).view(np.uint8))
        self._raw.raise_failure()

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
def _library_errors() -> Iterator[None]:
    try:
        yield
    except (OSError, RuntimeError, KeyError, ValueError, TypeError) as error:
        raise Damage(f"HDF5 cannot read it ({error})") from error


class Hdf5Source:
    def __init__(self, path: Path) -> None:
        # Through a file object HDF5 takes no lock, which many cluster file systems would refuse.
        self._raw = path.open("rb", buffering=0)
        weakref.finalize(self, self._raw.close)
        self._path, self._direct = path, True
        with _library_errors():
            try:
                self._file = h5py.File(self._raw, "r")
                weakref.finalize(self, self._file.close)
            except OSError:  # The caller may have it open for writing. By its name, HDF5 then shares that handle.
                self._file, self._direct = self._by_name, False

    @functools.cached_property
    def _by_name(self) -> Any:
        """Only a file that was opened by its name finds the other files that it refers to."""
        file = open_by_name(self._path)
        weakref.finalize(self, file.close)
        return file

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
        with _library_errors():
            return json.loads(self._file.attrs[HEADER_KEY]) if HEADER_KEY in self._file.attrs else None

    def array(self, layout: ArrayLayout) -> Fill:
        addresses: dict[int, int] = {}
        with _library_errors():
            dataset, inside = self._dataset(layout.name)
            if getattr(dataset, "shape", None) != layout.shape or dataset.dtype != layout.dtype:
                raise Damage(f"array {layout.name} has another shape or type than the header says")
            if cause := obstacle(dataset):
                raise StoreError(f"{self._path}: {cause}")
            if dataset.id.get_create_plist().get_nfilters():
                return decoding(layout, dataset.chunks[0], self._library_reader(dataset))
            as_written = dataset.chunks == (layout.chunk_rows, *layout.shape[1:]) and not self._file.userblock_size
            # h5py lacks chunk_iter if it was built on an HDF5 before 1.10.10, or from 1.12.0 to 1.12.2.
            if not (as_written and inside and self._direct and hasattr(dataset.id, "chunk_iter")):
                return self._library_reader(dataset)
            dataset.id.chunk_iter(
                lambda chunk: addresses.update({chunk.chunk_offset[0] // layout.chunk_rows: chunk.byte_offset})
            )
        row_bytes = layout.row_bytes

        def fill_part(index: int, first: int, out: Array) -> None:
            what = f"chunk {index} of {layout.name}"
            if index not in addresses:
                raise Damage(f"{what} is missing")
            read_into(self._raw.fileno(), addresses[index] + first * row_bytes, out, what)
            if first == 0 and index + 1 in addresses:
                read_ahead(self._raw.fileno(), addresses[index + 1], layout.chunk_rows * row_bytes)

        return by_chunks(layout.chunk_rows, fill_part)

    @staticmethod
    def _library_reader(dataset: Any) -> Fill:
        def fill(start: int, out: Array) -> None:
            with _library_errors():
                dataset.read_direct(out, np.s_[start : start + len(out)])

        return fill
