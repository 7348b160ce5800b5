"""An input as bytes and as text: where it comes from, how it is compressed and how it is encoded."""

import codecs
import contextlib
import io
import os
import re
import sys
import zlib
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import IO, Any

from streamsdp._errors import InputError, StreamsdpError
from streamsdp._formats import ZARR_MAGIC
from streamsdp._formats.tables.parts import first_part, is_zarr
from streamsdp._progress import Meter, log
from streamsdp._store.keyed import zarr_root
from streamsdp._store.places import Place, from_url, split_member
from streamsdp._store.remote import Remote
from streamsdp._store.spool import ScratchFile
from streamsdp._store.staging import scratch_space
from streamsdp._types import PathLike

#: Text is handled in pieces of about this size. A line of this length is always accepted.
BLOCK_BYTES = 1 << 19

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_WIDE_PATTERNS = (
    (rb"(?s)([^\0].\0\0){2}", "utf-32-le"),
    (rb"(?s)(\0\0.[^\0]){2}", "utf-32-be"),
    (rb"([^\0]\0){2}", "utf-16-le"),
    (rb"(\0[^\0]){2}", "utf-16-be"),
)
_WINDOWS_1252 = {0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)}
_COMPRESSION_SUFFIXES = (".gz", ".bz2", ".xz", ".zip")


def local_copy(place: Place, scratch: PathLike | None, stack: contextlib.ExitStack) -> str:
    """Of an input at a URL, in scratch space, until the stack is closed."""
    stack.callback(lambda held: held.close(), workspace := scratch_space(scratch))  # It lasts only while it is held.
    try:
        return str(Remote(place, InputError).fetch(workspace.path))
    except FileNotFoundError:
        raise InputError(f"{place}: does not exist. Check the URL.") from None


def _zipped_zarr(path: str) -> str | None:
    if not path.lower().endswith(".zip") or not os.path.isfile(path):
        return None
    import zipfile

    with contextlib.suppress(OSError, zipfile.BadZipFile), zipfile.ZipFile(path) as archive:
        return zarr_root(archive.namelist())
    return None


class Source:
    """A file that can be read several times. A pipe or a URL is first copied, to scratch space."""

    def __init__(
        self, origin: PathLike | IO[bytes], encoding: str | None = None, scratch: PathLike | None = None
    ) -> None:
        if encoding is not None:
            try:
                b"\n\0\0\0".decode(encoding, "ignore")
            except (LookupError, TypeError, ValueError):
                raise InputError(f"encoding: {encoding!r} is unknown. Try utf-8 or cp1252.") from None
        #: The encoding that was asked for, or else the one that was found, unless that is UTF-8.
        self.encoding = encoding
        self._asked_encoding = encoding
        self._resources = contextlib.ExitStack()
        self._start, self._scratch = 0, scratch
        #: Whether `name` is a folder of Parquet files. The content is then that of the first.
        self.is_folder = False
        #: The file or folder, or "" for a stream; and the group or array in it that `name` goes on to name, or "".
        self.path, self.member = "", ""
        stream: Any = (origin := from_url(origin))
        if isinstance(origin, str) and origin == "-":
            self.name, stream = "standard input", sys.stdin.buffer
        elif isinstance(origin, Place):
            self.name, self.member = str(origin), origin.member
            self.path = local_copy(origin, scratch, self._resources)
        elif isinstance(origin, str | os.PathLike):
            self.name = os.fspath(origin)
            self.path, self.member = split_member(self.name)
        elif hasattr(origin, "read") and not isinstance(origin, io.TextIOBase):
            name = getattr(origin, "name", None)
            self.name = name if isinstance(name, str) and name else "the input stream"
        else:
            raise InputError(f"source: is a {type(origin).__name__}. Pass a path, '-' or a file opened in binary mode.")
        #: Where Zarr starts in a ZIP archive, if that holds any.
        self.zipped_zarr = _zipped_zarr(self.path)
        self.is_zarr = bool(self.path) and (is_zarr(self.path) or self.zipped_zarr is not None)
        try:
            with self._reading():
                if self.is_zarr:
                    stream = io.BytesIO(ZARR_MAGIC)
                elif isinstance(stream, str | os.PathLike):
                    self.is_folder = (part := first_part(self.path)) is not None
                    stream = self._resources.enter_context(open(part or self.path, "rb"))  # noqa: SIM115
                if getattr(stream, "seekable", bool)():
                    self._file, self._start = stream, stream.tell()
                else:
                    self._file = self._copy(stream, "receiving")
        except BaseException:
            self.close()
            raise

    def _copy(self, stream: IO[bytes], activity: str) -> IO[bytes]:
        memory = io.BytesIO()
        while memory.tell() < 8 * BLOCK_BYTES:
            if not memory.write(stream.read(BLOCK_BYTES)):
                return memory
        disk, meter = ScratchFile(self._scratch), Meter(f"{activity} {self.name}", unit="bytes")
        self._resources.callback(disk.file.close)
        data = memory.getvalue()
        while data:
            disk.append(data)
            meter.advance(len(data))
            data = stream.read(BLOCK_BYTES)
        return disk.file

    def close(self) -> None:
        self._resources.close()

    def closing(self, resource: Any) -> Any:
        """Return `resource`, which is closed before this source is."""
        return self._resources.enter_context(contextlib.closing(resource))

    def error(self, line: int | None, message: str) -> InputError:
        return InputError(f"{self.name}{'' if line is None else f', line {line}'}: {message}")

    def require_whole(self) -> None:
        if self.member:
            raise self.error(None, "does not exist, and only HDF5, Zarr and netCDF files have members. Check the path.")

    @property
    def plain_name(self) -> str:
        """The file's own name in lower case, without the suffixes that compressors and editors add."""
        name = Path(self.path or self.name).name.lower()
        for suffix in (*_COMPRESSION_SUFFIXES, ".txt"):
            name = name.removesuffix(suffix)
        return name

    @contextlib.contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except StreamsdpError:
            raise
        except FileNotFoundError:
            raise self.error(None, "does not exist. Check the path.") from None
        except IsADirectoryError:
            raise self.error(
                None, "is a folder, but not one of Zarr or Parquet files. Name a file, or open a store with `open`."
            ) from None
        except Exception as error:
            if isinstance(error, OSError) and error.errno is not None:
                raise self.error(None, f"cannot be read: {error.strerror}. Check its rights.") from error
            ours = isinstance(error, OSError | EOFError | ValueError | RuntimeError | zlib.error)
            if ours or type(error).__name__ in ("LZMAError", "BadZipFile"):
                raise self.error(None, f"is damaged or cut short ({error}). Copy it again.") from error
            raise

    def binary(self) -> IO[bytes]:
        """The content from its start, decompressed. Only one such stream may be in use at a time."""
        with self._reading():
            self._file.seek(self._start)
            magic = self._file.read(10)
            self._file.seek(self._start)
            stream: Any = self._file
            if magic.startswith(b"\x1f\x8b"):
                import gzip

                stream = gzip.GzipFile(fileobj=stream, mode="rb")
            elif re.match(rb"BZh[1-9](1AY&SY|\x17rE8P)", magic):
                import bz2

                stream = bz2.BZ2File(stream)
            elif magic.startswith(b"\xfd7zXZ\0"):
                import lzma

                stream = lzma.LZMAFile(stream)  # noqa: SIM115
            elif magic.startswith(b"PK\x03\x04"):
                stream = self._only_member() or stream
            return stream

    def seekable(self) -> IO[bytes]:
        """The content as a file that starts at position 0, and in which a seek is cheap: a copy, if it must be."""
        stream = self.binary()
        if stream is self._file and not self._start:
            return stream
        with self._reading():
            return self._copy(stream, "unpacking")

    @contextlib.contextmanager
    def decoding(self, kind: str) -> Iterator[None]:
        """Around a reader of binary data. Libraries report a damaged file through many kinds of exception."""
        try:
            yield
        except (StreamsdpError, MemoryError):
            raise
        except Exception as error:
            cause = " ".join(str(error).split())
            raise self.error(None, f"is not a sound {kind} file ({cause}). Write or copy it again.") from error

    def _only_member(self) -> IO[bytes] | None:
        """The one file in a ZIP archive; None if the archive is NumPy's."""
        import zipfile

        archive = zipfile.ZipFile(self._file)
        names = [name for name in archive.namelist() if not name.endswith("/") and "__MACOSX" not in name]
        if any(name.endswith(".npy") for name in names):
            self._file.seek(self._start)
            return None
        if "[Content_Types].xml" in names or "mimetype" in names:
            raise self.error(None, "is a spreadsheet workbook. Save the sheet as CSV, and read that.")
        if len(names) != 1:
            raise self.error(None, f"is an archive of {len(names)} files. Unpack it, and name one of them.")
        return archive.open(names[0])

    @cached_property
    def magic(self) -> bytes:
        """The first bytes of the content."""
        with self._reading():
            return self.binary().read(512)

    def _wide_encoding(self) -> str | None:
        marked = (name for mark, name in _BYTE_ORDER_MARKS if self.magic.startswith(mark))
        unmarked = (name for pattern, name in _WIDE_PATTERNS if re.match(pattern, self.magic))
        return next(marked, None) or next(unmarked, None)

    def _pieces(self) -> Iterator[bytes]:
        """The content in an encoding that extends ASCII, cut anywhere."""
        self.encoding = self.encoding or self._wide_encoding()
        encoding = self._asked_encoding or self._wide_encoding()
        decoder = codecs.getincrementaldecoder(encoding)() if encoding else None
        with self._reading():
            size = self._file.seek(0, os.SEEK_END) - self._start
            meter, done = Meter(f"reading {self.name}", size, "bytes"), self._start
            stream, line = self.binary(), 1
            while True:
                data = stream.read(BLOCK_BYTES)
                meter.advance(self._file.tell() - done)
                done = self._file.tell()
                try:
                    piece = decoder.decode(data, final=not data).encode() if decoder else data
                except UnicodeError as error:
                    before = data[: getattr(error, "start", 0)]
                    raise self.error(
                        line + before.count(b"\n"), f"is not {encoding} text. Name the right --encoding."
                    ) from None
                yield piece
                if not data:
                    return
                line += piece.count(b"\n") if decoder else 0

    def _normalised(self, text: bytes) -> bytes:
        if not text.isascii():
            try:
                text.decode()
            except UnicodeDecodeError:
                if self.encoding is None:
                    log.warning("%s is not UTF-8; reading it as Windows-1252 (see --encoding)", self.name)
                self.encoding = "cp1252"
                # Byte by byte, so that an id reads the same in every block of a file that mixes the two.
                text = text.decode(errors="surrogateescape").translate(_WINDOWS_1252).encode()
            text = text.replace(codecs.BOM_UTF8, b"")
        if b"\r" in text:
            text = text.replace(b"\r\n", b"\n")
        if b"\r" in text:  # Line ends that were converted twice, and those of classic Mac OS.
            text = text.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        return text

    def text(self) -> Iterator[bytes]:
        """UTF-8 with LF line ends, in pieces that end with a line; a very long line is cut between words."""
        self.require_whole()
        rest = b""
        for piece in self._pieces():
            rest += piece
            cut = rest.rfind(b"\n") + 1 or rest.rstrip(b"\r").rfind(b"\r") + 1
            if not cut and len(rest) > BLOCK_BYTES:
                cut = max(rest.rfind(mark) for mark in (b" ", b"\t", b",")) + 1 or len(rest)
            if cut:
                yield self._normalised(rest[:cut])
                rest = rest[cut:]
        rest = self._normalised(rest.rstrip(b"\x1a"))  # Ctrl-Z ends a DOS file.
        yield rest if rest.endswith(b"\n") else rest + b"\n"
