"""NPZ archives, for results and checkpoints: one `.npy` member an array, and the header as a JSON member."""

import contextlib
import json
import struct
import weakref
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

from numpy.lib import format as npy

from streamsdp._errors import StreamsdpError
from streamsdp._store.backend import HEADER_KEY, ArrayLayout, Backend, Damage, Fill, read_into
from streamsdp._store.keyed import Zipped, zarr_root
from streamsdp._store.remote import RemoteFile
from streamsdp._store.unpacking import Unpacked
from streamsdp._store.zarr_file import ZarrSource
from streamsdp._types import Array

_HEADER_MEMBER = f"{HEADER_KEY}.json"
_LOCAL_HEADER = struct.Struct("<26xHH")  # A ZIP member's own header, down to its two variable lengths.


class NpzSink:
    """Takes one array after another, each with its length known from the start."""

    def __init__(self, path: Path) -> None:
        self._archive = zipfile.ZipFile(path, "w")
        self._member: IO[bytes] | None = None

    def _begin(self, layout: ArrayLayout) -> None:
        if self._member:
            self._member.close()
        self._member = self._archive.open(f"{layout.name}.npy", "w", force_zip64=True)
        description = {"descr": layout.dtype.str, "fortran_order": False, "shape": layout.shape}
        npy.write_array_header_1_0(self._member, description)

    def write(self, layout: ArrayLayout, index: int, chunk: Array) -> None:
        if index == 0:
            self._begin(layout)
        assert self._member
        self._member.write(chunk.reshape(-1).view("u1").data)

    def take(self, layout: ArrayLayout, index: int) -> Array:
        raise NotImplementedError("Only the chunks of a problem move, and an archive holds none.")

    def finish(self, layouts: list[ArrayLayout], header: dict[str, Any]) -> None:
        for layout in layouts:
            if 0 in layout.shape:
                self._begin(layout)
        if self._member:
            self._member.close()
        self._archive.writestr(_HEADER_MEMBER, json.dumps(header, allow_nan=False))
        self._archive.close()

    def abandon(self) -> None:
        for opened in (self._member, self._archive):
            with contextlib.suppress(OSError, ValueError):
                if opened:
                    opened.close()


@contextlib.contextmanager
def _archive_errors() -> Iterator[None]:
    try:
        yield
    except (Damage, StreamsdpError):
        raise
    except Exception as error:  # zipfile and the .npy header parser raise a dozen kinds on damaged bytes.
        raise Damage(f"the archive cannot be read ({error})") from error


def open_archive(file: IO[bytes], member: str, is_remote: bool) -> Backend:
    """A ZIP archive, of NumPy arrays or of a Zarr store. The source closes the file."""
    try:
        with _archive_errors():
            archive = zipfile.ZipFile(file)
    except BaseException:
        file.close()
        raise
    root = zarr_root(archive.namelist())
    if root is None and not member:
        source: Backend = NpzSource(file, archive)
    else:
        source = ZarrSource(Zipped(archive), f"{root or ''}{member}{'/' * bool(member)}", is_remote)
    weakref.finalize(source, file.close)
    return source


class NpzSource:
    def __init__(self, file: Any, archive: zipfile.ZipFile) -> None:
        self._raw, self._archive = file, archive

    def header(self) -> Any:
        if _HEADER_MEMBER not in self._archive.namelist():
            return None
        with _archive_errors():
            return json.loads(self._archive.read(_HEADER_MEMBER))

    def array(self, layout: ArrayLayout) -> Fill:
        with _archive_errors():
            member = self._archive.getinfo(f"{layout.name}.npy")
            self._raw.seek(member.header_offset)
            self._raw.seek(sum(_LOCAL_HEADER.unpack(self._raw.read(_LOCAL_HEADER.size))), 1)
            npy.read_magic(self._raw)
            if npy.read_array_header_1_0(self._raw) != (layout.shape, False, layout.dtype):
                raise Damage(f"array {layout.name} has another shape or type than the header says")
            origin = self._raw.tell()

        remote = self._raw.raw if isinstance(self._raw.raw, RemoteFile) else None

        def fill(start: int, out: Array) -> None:
            offset, what = origin + start * layout.row_bytes, f"array {layout.name}"
            remote.read_into(offset, out, what) if remote else read_into(self._raw.fileno(), offset, out, what)

        return Unpacked(layout, layout.chunk_rows, fill, is_remote=True) if remote else fill
