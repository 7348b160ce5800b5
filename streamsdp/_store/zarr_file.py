"""Zarr v3 folders.

An uncompressed Zarr array is a JSON file and one raw file a chunk. Reading those directly is several times
faster than zarr-python and spares its import, so the library is loaded only for arrays that someone has
since compressed or sharded.
"""

import contextlib
import json
import os
import weakref
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from streamsdp._store.backend import HEADER_KEY, ArrayLayout, Damage, Fill, by_chunks, padded, read_ahead, read_into
from streamsdp._store.unpacking import decoding
from streamsdp._types import Array


def _metadata(layout: ArrayLayout) -> dict[str, Any]:
    chunk_shape = [layout.chunk_rows, *(max(1, extent) for extent in layout.shape[1:])]
    return {
        "zarr_format": 3,
        "node_type": "array",
        "shape": list(layout.shape),
        "data_type": layout.dtype.name,
        "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": chunk_shape}},
        "chunk_key_encoding": {"name": "default", "configuration": {"separator": "/"}},
        "fill_value": {"b": False, "c": [0.0, 0.0]}.get(layout.dtype.kind, 0),
        "codecs": [{"name": "bytes", "configuration": {"endian": "little"}}],
        "attributes": {},
    }


def _chunk_key(layout: ArrayLayout, index: int) -> str:
    return f"{layout.name}/c/{index}" + "/0" * (len(layout.shape) - 1)


@contextlib.contextmanager
def _codec_errors(layout: ArrayLayout) -> Iterator[None]:
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:  # Each codec has its own exceptions.
        raise Damage(f"array {layout.name} cannot be decoded ({error})") from error


class ZarrSink:
    def __init__(self, path: Path) -> None:
        self._path = path
        self._write_group(path, {HEADER_KEY: {"complete": False}})

    @staticmethod
    def _write_group(path: Path, attributes: dict[str, Any]) -> None:
        path.mkdir(parents=True, exist_ok=True)
        group = {"zarr_format": 3, "node_type": "group", "attributes": attributes}
        (path / "zarr.json").write_text(json.dumps(group, indent=1, allow_nan=False))

    def write(self, layout: ArrayLayout, index: int, chunk: Array) -> None:
        path = self._path / _chunk_key(layout, index)
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(padded(layout, chunk).data)

    def finish(self, layouts: list[ArrayLayout], header: dict[str, Any]) -> None:
        for group in {parent for layout in layouts for parent in Path(layout.name).parents[:-1]}:
            self._write_group(self._path / group, {})
        for layout in layouts:
            (self._path / layout.name).mkdir(exist_ok=True)
            (self._path / layout.name / "zarr.json").write_text(json.dumps(_metadata(layout), indent=1))
        self._write_group(self._path, {HEADER_KEY: header})

    def abandon(self) -> None:
        """No file stays open between calls."""


class ZarrSource:
    def __init__(self, path: Path) -> None:
        self._path = path.absolute()
        # Paths are resolved against the open folder, so a store replaced meanwhile is never mixed in.
        self._folder = os.open(path, os.O_RDONLY)
        weakref.finalize(self, os.close, self._folder)

    def _open(self, key: str) -> int:
        return os.open(key, os.O_RDONLY, dir_fd=self._folder)

    def _json(self, key: str) -> dict[str, Any]:
        with os.fdopen(self._open(key), "rb") as file:
            try:
                return dict(json.load(file))
            except (ValueError, TypeError) as error:
                raise Damage(f"{key} is not valid JSON") from error

    def header(self) -> Any:
        try:
            attributes = self._json("zarr.json").get("attributes")
        except FileNotFoundError:
            return None
        return attributes.get(HEADER_KEY) if isinstance(attributes, dict) else None

    def array(self, layout: ArrayLayout) -> Fill:
        try:
            found = self._json(f"{layout.name}/zarr.json")
        except FileNotFoundError as error:
            raise Damage(f"array {layout.name} is missing") from error
        expected = _metadata(layout)
        if any(found.get(key) != expected[key] for key in ("shape", "data_type")):
            raise Damage(f"array {layout.name} has another shape or type than the header says")
        raw = all(found.get(key) == expected[key] for key in ("chunk_key_encoding", "codecs"))
        match found.get("chunk_grid"):
            case {"name": "regular", "configuration": {"chunk_shape": [int(rows), *rest]}} if raw and rows > 0:
                if rest == list(layout.shape[1:]):
                    return self._raw_reader(layout, rows)
        return self._library_reader(layout)

    def _raw_reader(self, layout: ArrayLayout, rows: int) -> Fill:
        """For chunks of so many rows, which need not be those that were written."""
        row_bytes = layout.row_bytes

        def fill_part(index: int, first: int, out: Array) -> None:
            what = f"chunk {index} of {layout.name}"
            try:
                descriptor = self._open(_chunk_key(layout, index))
            except FileNotFoundError as error:
                # zarr-python leaves out chunks of zeros when it copies an array. Among other chunks than
                # ours, the checksums tell later whether it was one.
                if rows == layout.chunk_rows and not layout.is_zero(index):
                    raise Damage(f"{what} is missing") from error
                out[...] = 0
                return
            try:
                if os.fstat(descriptor).st_size < rows * row_bytes:
                    raise Damage(f"{what} is truncated")
                read_into(descriptor, first * row_bytes, out, what)
            finally:
                os.close(descriptor)
            if first == 0 and (index + 1) * rows < layout.shape[0]:
                self._read_ahead(_chunk_key(layout, index + 1), min(rows, layout.chunk_rows) * row_bytes)

        return by_chunks(rows, fill_part)

    def _read_ahead(self, key: str, size: int) -> None:
        with contextlib.suppress(OSError):
            descriptor = self._open(key)
            try:
                read_ahead(descriptor, 0, size)
            finally:
                os.close(descriptor)

    def _library_reader(self, layout: ArrayLayout) -> Fill:
        import zarr
        from zarr.buffer import default_buffer_prototype

        with _codec_errors(layout):
            array = zarr.open_array(self._path / layout.name, mode="r")

        def fill(start: int, out: Array) -> None:
            with _codec_errors(layout):
                target = default_buffer_prototype().nd_buffer.from_numpy_array(out)
                array.get_basic_selection(slice(start, start + len(out)), out=target)

        return decoding(layout, array.chunks[0], fill)
