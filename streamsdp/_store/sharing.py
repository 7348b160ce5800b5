"""Letting a new container share the chunks that it has in common with an earlier one."""

import contextlib
import os

from streamsdp._store.backend import ArrayLayout, MemoryFile, checksum, padded
from streamsdp._store.container import Container
from streamsdp._store.writer import Writer
from streamsdp._store.zarr_file import ZarrSink, ZarrSource, _chunk_key
from streamsdp._types import Array

#: A base on disk that is larger than this is not brought into memory. The new container goes to scratch space.
_SMALL_BYTES = 8_000_000


def _linked(source: ZarrSource, sink: ZarrSink, layout: ArrayLayout, index: int, chunk: Array) -> bool:
    """Make a hard link, which outlives the base. Its file may be missing, compressed, or on another file system."""
    key = _chunk_key(layout, index)
    with contextlib.suppress(OSError), os.fdopen(source._open(key), "rb") as file:
        content = padded(layout, chunk).tobytes()
        if file.read(len(content) + 1) == content:
            (sink._path / key).parent.mkdir(parents=True, exist_ok=True)
            os.link(key, sink._path / key, src_dir_fd=source._folder)
            return True
    return False


def share_chunks(writer: Writer, base: Container) -> None:
    """From now on, a chunk that `base` has in the same place takes no new room, in memory or in a Zarr folder."""
    write = writer.emit

    def shared(layout: ArrayLayout, index: int, chunk: Array) -> bool:
        sink, source = writer._sink, base.source
        if layout.name not in base or base[layout.name].layout.checksums[index : index + 1] != (checksum(chunk),):
            return False
        if isinstance(sink, MemoryFile) and isinstance(source, MemoryFile):
            sink.chunks.setdefault(layout.name, []).append(source.chunks[layout.name][index])
            return True
        on_disk = isinstance(sink, ZarrSink) and isinstance(source, ZarrSource)
        return on_disk and _linked(source, sink, layout, index, chunk)  # type: ignore[arg-type]

    def emit(layout: ArrayLayout, index: int, chunk: Array) -> None:
        if not shared(layout, index, chunk):
            write(layout, index, chunk)

    if isinstance(writer._sink, MemoryFile) and not base.in_memory and base.stored_bytes > _SMALL_BYTES:
        writer._spill(writer._sink)
    writer.emit = emit  # type: ignore[method-assign]
