"""Zarr: version 3 is written, and versions 2 and 3 are read.

A Zarr array is a JSON file and one file a chunk. Reading those directly is several times faster than zarr-python and
spares its import, so the library is loaded only for arrays that someone has sharded, or given another codec than Blosc.
"""

import contextlib
import functools
import json
import os
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from streamsdp._errors import StreamsdpError
from streamsdp._store import blosc, unpacking
from streamsdp._store.backend import HEADER_KEY, ArrayLayout, Damage, Fill, by_chunks, padded, read_into
from streamsdp._store.keyed import Folder, Keyed
from streamsdp._store.unpacking import Unpacked
from streamsdp._types import Array

_BYTES = {"name": "bytes", "configuration": {"endian": "little"}}
_SLASHES = {"name": "default", "configuration": {"separator": "/"}}


def _metadata(layout: ArrayLayout, compress: bool) -> dict[str, Any]:
    chunk_shape = [layout.chunk_rows, *(max(1, extent) for extent in layout.shape[1:])]
    codec = {"cname": blosc.CODEC, "clevel": blosc.LEVEL, "shuffle": "shuffle", "typesize": layout.dtype.itemsize}
    return {
        "zarr_format": 3,
        "node_type": "array",
        "shape": list(layout.shape),
        "data_type": layout.dtype.name,
        "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": chunk_shape}},
        "chunk_key_encoding": _SLASHES,
        "fill_value": {"b": False, "c": [0.0, 0.0]}.get(layout.dtype.kind, 0),
        "codecs": [_BYTES] + [{"name": "blosc", "configuration": codec | {"blocksize": 0}}] * compress,
        "attributes": {},
    }


def chunk_key(layout: ArrayLayout, index: int, lead: str = "c/", separator: str = "/") -> str:
    return f"{layout.name}/{lead}{index}" + f"{separator}0" * (len(layout.shape) - 1)


@contextlib.contextmanager
def _codec_errors(layout: ArrayLayout) -> Iterator[None]:
    try:
        yield
    except (MemoryError, StreamsdpError):
        raise
    except Exception as error:  # Each codec has its own exceptions.
        raise Damage(f"array {layout.name} cannot be decoded ({error})") from error


def _misfit(layout: ArrayLayout) -> Damage:
    return Damage(f"array {layout.name} has another shape or type than the header says")


class ZarrSink:
    def __init__(self, path: Path, compress: bool = False) -> None:
        self.path, self._compress = path, compress
        self._write_group(path, {HEADER_KEY: {"complete": False}})

    @staticmethod
    def _write_group(path: Path, attributes: dict[str, Any]) -> None:
        path.mkdir(parents=True, exist_ok=True)
        group = {"zarr_format": 3, "node_type": "group", "attributes": attributes}
        (path / "zarr.json").write_text(json.dumps(group, indent=1, allow_nan=False))

    def encoded(self, layout: ArrayLayout, chunk: Array) -> bytes | memoryview:
        whole = padded(layout, chunk)
        return blosc.pack(whole) if self._compress else whole.reshape(-1).view(np.uint8).data

    def write(self, layout: ArrayLayout, index: int, chunk: Array) -> None:
        path = self.path / chunk_key(layout, index)
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(self.encoded(layout, chunk))

    def take(self, layout: ArrayLayout, index: int) -> Array:
        chunk = np.fromfile(path := self.path / chunk_key(layout, index), layout.dtype)
        path.unlink()
        return chunk.reshape(-1, *layout.shape[1:])

    def finish(self, layouts: list[ArrayLayout], header: dict[str, Any]) -> None:
        for group in {parent for layout in layouts for parent in Path(layout.name).parents[:-1]}:
            self._write_group(self.path / group, {})
        for layout in layouts:
            (self.path / layout.name).mkdir(exist_ok=True)
            (self.path / layout.name / "zarr.json").write_text(json.dumps(_metadata(layout, self._compress), indent=1))
        self._write_group(self.path, {HEADER_KEY: header})

    def abandon(self) -> None:
        """No file stays open between calls."""


def _library_reader(layout: ArrayLayout, array: Any, is_remote: bool, around: Any = contextlib.nullcontext) -> Fill:
    from zarr.buffer import default_buffer_prototype

    def fill(start: int, out: Array) -> None:
        with _codec_errors(layout), around():
            target = default_buffer_prototype().nd_buffer.from_numpy_array(out)
            array.get_basic_selection(slice(start, start + len(out)), out=target)

    if getattr(array, "shape", None) != layout.shape or array.dtype.name != layout.dtype.name:
        raise _misfit(layout)
    # Only in a folder is a part of a shard read without the rest.
    whole = array.shards and type(array.store).__name__ != "LocalStore"
    return Unpacked(layout, (array.shards if whole else array.chunks)[0], fill, is_remote)


class _AsBuffers(dict[str, Any]):
    """What zarr's MemoryStore needs to read from any files."""

    def __init__(self, files: Keyed) -> None:
        self._files, self._lock = files, threading.Lock()

    def __missing__(self, key: str) -> Any:
        from zarr.buffer import default_buffer_prototype

        try:
            buffer = default_buffer_prototype().buffer.from_bytes(self._files.read(key))
        except FileNotFoundError:
            raise KeyError(key) from None
        return self.setdefault(key, buffer) if self._lock.locked() else buffer

    @contextlib.contextmanager
    def remembering(self) -> Iterator[None]:
        """zarr asks for a shard once for each of its parts."""
        with self._lock:
            try:
                yield
            finally:
                self.clear()


class ZarrSource:
    """The group whose keys start with `root`. That is empty in a `Folder`."""

    def __init__(self, files: Keyed, root: str = "", is_remote: bool = False) -> None:
        self.files, self._root, self._is_remote = files, root, is_remote

    def _json(self, key: str) -> dict[str, Any] | None:
        try:
            return dict(json.loads(self.files.read(self._root + key)))
        except FileNotFoundError:
            return None
        except (ValueError, TypeError) as error:
            raise Damage(f"{key} is not valid JSON") from error

    def header(self) -> Any:
        attributes = group.get("attributes") if (group := self._json("zarr.json")) else self._json(".zattrs")
        return attributes.get(HEADER_KEY) if isinstance(attributes, dict) else None

    def array(self, layout: ArrayLayout) -> Fill:
        if not (found := self._json(f"{layout.name}/zarr.json") or self._json(f"{layout.name}/.zarray")):
            raise Damage(f"array {layout.name} is missing")
        if found.get("shape") != list(layout.shape) or found.get("data_type", layout.dtype.name) != layout.dtype.name:
            raise _misfit(layout)
        if plain := self._plain_form(layout, found):
            (rows, *rest), codec, naming = plain
            small = rows == layout.chunk_rows or rows * layout.row_bytes <= unpacking.LARGEST_DECODED_AGAIN
            if rows > 0 and rest == list(layout.shape[1:]) and (codec is None or (codec == "blosc" and small)):
                fill = self._direct_reader(layout, rows, bool(codec), naming)
                return fill if isinstance(self.files, Folder) else Unpacked(layout, rows, fill, self._is_remote)
        import zarr

        buffers = _AsBuffers(self.files)
        with _codec_errors(layout):
            store = self.files.path if isinstance(self.files, Folder) else zarr.storage.MemoryStore(buffers)
            array = zarr.open_array(store, path=self._root + layout.name, mode="r", zarr_format=found["zarr_format"])
        remembers = array.shards and not isinstance(self.files, Folder)
        return _library_reader(
            layout, array, self._is_remote, buffers.remembering if remembers else contextlib.nullcontext
        )

    @staticmethod
    def _plain_form(layout: ArrayLayout, found: dict[str, Any]) -> tuple[list[int], str | None, tuple[str, str]] | None:
        """The shape of a chunk, its one compressor, and how it is named; if it has no other codec."""
        match found:
            case {
                "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": [int(), *_] as shape}},
                "codecs": [first, *others],
            } if first in (_BYTES, {"name": "bytes"}) and found.get("chunk_key_encoding") == _SLASHES:
                if not others or (len(others) == 1 and isinstance(others[0], dict)):
                    return shape, others[0].get("name", "") if others else None, ("c/", "/")
            case {"chunks": [int(), *_] as shape, "order": "C", "compressor": None | {"id": _} as codec}:
                if found.get("dtype") == layout.dtype.str and not found.get("filters"):
                    return shape, codec and codec["id"], ("", found.get("dimension_separator") or ".")
        return None

    def _direct_reader(self, layout: ArrayLayout, rows: int, is_packed: bool, naming: tuple[str, str]) -> Fill:
        """For chunks of so many rows, which need not be those that were written."""
        files, row_bytes = self.files, layout.row_bytes

        def fill_part(index: int, first: int, out: Array) -> None:
            what, key = f"chunk {index} of {layout.name}", self._root + chunk_key(layout, index, *naming)
            try:
                chunk: Any = files.open(key) if isinstance(files, Folder) else files.read(key)
            except FileNotFoundError as error:
                # zarr-python leaves out chunks of zeros when it copies an array. Among other chunks than
                # ours, the checksums tell later whether it was one.
                if rows == layout.chunk_rows and not layout.is_zero(index):
                    raise Damage(f"{what} is missing") from error
                out[...] = 0
                return
            try:
                is_open = isinstance(chunk, int)
                read = functools.partial(read_into, chunk, what=what) if is_open else blosc.from_bytes(chunk, what)
                if is_packed:
                    blosc.unpack(read, first * row_bytes, out, rows * row_bytes, what)
                elif (os.fstat(chunk).st_size if is_open else len(chunk)) < rows * row_bytes:
                    raise Damage(f"{what} is truncated")
                else:
                    read(first * row_bytes, out)
            finally:
                if is_open:
                    os.close(chunk)
            if isinstance(files, Folder) and first == 0 and (index + 1) * rows < layout.shape[0]:
                files.read_ahead(chunk_key(layout, index + 1, *naming), min(rows, layout.chunk_rows) * row_bytes)

        return blosc.Packed(by_chunks(rows, fill_part)) if is_packed else by_chunks(rows, fill_part)


class ZarrGroupSource:
    """A group that the caller has opened, on a store that only zarr can reach."""

    def __init__(self, group: Any) -> None:
        self._group = group

    def header(self) -> Any:
        return self._group.attrs.get(HEADER_KEY)

    def array(self, layout: ArrayLayout) -> Fill:
        with _codec_errors(layout):
            array = self._group.get(layout.name)
        if array is None:
            raise Damage(f"array {layout.name} is missing")
        return _library_reader(layout, array, type(self._group.store).__name__ not in ("MemoryStore", "ZipStore"))
