"""Letting a new container share the chunks that it has in common with an earlier one."""

import contextlib
import os

from streamsdp._store.backend import ArrayLayout, MemoryFile, checksum
from streamsdp._store.container import Container
from streamsdp._store.keyed import Folder
from streamsdp._store.writer import Writer
from streamsdp._store.zarr_file import ZarrSink, ZarrSource, chunk_key
from streamsdp._types import Array

#: A base on disk that is larger than this is not brought into memory. The new container goes to scratch space.
_SMALL_BYTES = 8_000_000


def _linked(folder: Folder, sink: ZarrSink, layout: ArrayLayout, index: int, chunk: Array) -> bool:
    """Make a hard link, which outlives the base. Its file may be missing, coded otherwise, or on another disk."""
    key = chunk_key(layout, index)
    with contextlib.suppress(OSError), os.fdopen(folder.open(key), "rb") as file:
        content = bytes(sink.encoded(layout, chunk))
        if file.read(len(content) + 1) == content:
            (sink.path / key).parent.mkdir(parents=True, exist_ok=True)
            os.link(key, sink.path / key, src_dir_fd=folder.descriptor)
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
        folder = source.files if isinstance(source, ZarrSource) else None
        return isinstance(sink, ZarrSink) and isinstance(folder, Folder) and _linked(folder, sink, layout, index, chunk)

    def emit(layout: ArrayLayout, index: int, chunk: Array) -> None:
        if not shared(layout, index, chunk):
            write(layout, index, chunk)

    if isinstance(writer._sink, MemoryFile) and not base.in_memory and base.stored_bytes > _SMALL_BYTES:
        writer._spill()
    writer.emit = emit  # type: ignore[method-assign]
