"""Files at a URL, through fsspec: reading with retries, and writing whole or not at all.

A transfer moves a few megabytes at a time, since the `get` and `put` of s3fs hold hundreds.
"""

import contextlib
import functools
import gc
import io
import os
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, TypeVar

from streamsdp._errors import StoreError, StreamsdpError
from streamsdp._progress import Meter, log
from streamsdp._store.blosc import from_bytes
from streamsdp._store.places import Place
from streamsdp._types import Array

Value = TypeVar("Value")

#: The seconds before each further attempt.
PAUSES = (0.5, 2.0, 8.0)
#: Transfers side by side, which hide the latency of each other.
STREAMS = 4
_BLOCK_BYTES = 1 << 23
#: What they hold at most.
TRANSFER_BYTES = 2 * STREAMS * _BLOCK_BYTES
# S3 takes 10,000 parts for one file.
_MOST_PARTS = 9000
_COLLECTION_LOCK = threading.RLock()
_FOR_GOOD = (ValueError, TypeError, NotImplementedError, ImportError)


@contextlib.contextmanager
def without_collection() -> Iterator[None]:
    """Around h5py on a remote file. It holds its lock while it waits for fsspec's thread, and that thread would wait
    for the same lock if it came to collect any garbage of h5py."""
    with _COLLECTION_LOCK:
        was_enabled = gc.isenabled()
        gc.disable()
        try:
            yield
        finally:
            if was_enabled:
                gc.enable()


def side_by_side(work: Callable[[Any], int], items: Iterable[Any], meter: Meter) -> None:
    """`work` returns the bytes that it moved. None of it is running once this returns or raises."""
    pool = ThreadPoolExecutor(STREAMS, "streamsdp-transfer")
    try:
        for size in pool.map(work, items):
            meter.advance(size)
    finally:
        pool.shutdown(cancel_futures=True)


class Remote:
    """The file or folder at a place. A missing file is a FileNotFoundError, and any other failure a `failure`."""

    def __init__(self, place: Place, failure: type[StreamsdpError] = StoreError) -> None:
        self.place, self._failure = place, failure
        try:
            import fsspec

            self._system, path = fsspec.url_to_fs(place.address, **(place.options or {}))
        except ImportError as error:
            remedy = "Run: pip install 'streamsdp[cloud]', and install any other package that is named here."
            raise StreamsdpError(f"{place}: needs a package that is missing ({self._cause(error)}). {remedy}") from None
        except Exception as error:
            raise self._error(error, "Check the URL and the storage options.") from None
        self._is_web = path.startswith(("http://", "https://"))
        self._path, mark, query = path.partition("?") if self._is_web else (path, "", "")
        self._query = mark + query
        self._system.invalidate_cache()  # fsspec keeps listings for as long as the process lives.

    def _cause(self, error: BaseException) -> str:
        return self.place.scrubbed(" ".join(str(error).split())).rstrip(".") or type(error).__name__

    def _error(self, error: BaseException, remedy: str) -> StreamsdpError:
        return self._failure(f"{self.place}: cannot be reached: {self._cause(error)}. {remedy}")

    def _at(self, key: str) -> str:
        return (f"{self._path.rstrip('/')}/{key}".lstrip("/" * (not self._path)) if key else self._path) + self._query

    def _tried(self, action: Callable[[], Value]) -> Value:
        """No error of the library is chained to ours, because a traceback would show its credentials."""
        pauses = iter(PAUSES)
        while True:
            try:
                return action()
            except (StreamsdpError, MemoryError):
                raise
            except Exception as caught:
                # Over HTTP, fsspec reports some other failures as a missing file.
                error = caught.__cause__ or caught if self._is_web else caught
                status = getattr(error, "status", None)
                if isinstance(error, FileNotFoundError | IsADirectoryError | NotADirectoryError) or status == 404:
                    raise FileNotFoundError(2, "No such file or directory") from None
                if isinstance(error, PermissionError) or status in (401, 403) or "Credential" in type(error).__name__:
                    raise self._error(error, "Check your credentials and the storage options.") from None
                if isinstance(error, _FOR_GOOD) or (pause := next(pauses, None)) is None:
                    raise self._error(error, "Check the URL, the storage options and the network.") from None
                log.info("%s: %s; trying again", str(self.place), self._cause(error))
            time.sleep(pause)

    def read(self, key: str, start: int = 0, stop: int | None = None) -> bytes:
        """Without a start, s3fs would first ask for the size."""
        return bytes(self._tried(lambda: self._system.cat_file(self._at(key), start=start, end=stop)))

    def _open(self, key: str) -> Any:
        # Without a block size, HTTP is read as one stream, which any server can give.
        return self._system.open(self._at(key), "rb", **({"block_size": 0} if self._is_web else {"cache_type": "none"}))

    def head(self) -> bytes | None:
        """The first bytes, or None if this is no file."""

        def first() -> bytes | None:
            if not self._is_web and self._system.info(self._at(""))["type"] == "directory":
                return None
            with self._open("") as file:
                return bytes(file.read(4096))

        with contextlib.suppress(FileNotFoundError):
            return self._tried(first)
        return None

    def serves_ranges(self) -> bool:
        def probe() -> bool:
            with contextlib.suppress(ValueError), self._system.open(self._at(""), "rb", cache_type="none") as file:
                return file.seek(1) == len(file.read(1))
            return False

        return not self._is_web or self._tried(probe)

    def size(self) -> int:
        return int(self._tried(lambda: self._system.size(self._at(""))) or 0)

    def seekable(self) -> "io.BufferedReader[RemoteFile]":
        return io.BufferedReader(RemoteFile(self), 1 << 16)

    def listing(self) -> dict[str, int]:
        """The files in the folder and below it, with their sizes."""
        self._system.invalidate_cache()
        root = self._path.rstrip("/") + "/" * bool(self._path)
        with contextlib.suppress(FileNotFoundError):
            found = self._tried(lambda: self._system.find(self._at(""), detail=True))
            sizes = {name[len(root) :]: each["size"] or 0 for name, each in found.items() if name.startswith(root)}
            return {key: size for key, size in sizes.items() if key and not key.endswith("/")}
        return {}

    def _download(self, key: str, target: Path, advance: Callable[[int], object]) -> int:
        def blocks(file: Any) -> None:
            file.seek(0)
            with self._open(key) as stream:
                while block := stream.read(_BLOCK_BYTES):
                    try:
                        file.write(block)
                    except OSError as error:  # The disk's failure is none of the network.
                        cause = f"scratch space for {self.place}: cannot be written: {error.strerror}."
                        raise self._failure(f"{cause} Choose a --scratch with enough free space.") from None
                    advance(len(block))
                if file.tell() < (getattr(stream, "size", None) or 0):
                    raise OSError("the transfer was cut short")

        target.parent.mkdir(parents=True, exist_ok=True)
        with target.open("wb") as file:
            self._tried(lambda: blocks(file))
            return file.truncate()

    def fetch(self, folder: Path) -> Path:
        """Copy the file or the whole folder into a local one."""
        target, stage = folder / (self.place.file_name.strip(".") or "data"), f"fetching {self.place}"
        if not self.place.file_name.endswith(".zarr") and self.head() is not None:
            self._download("", target, Meter(stage, self.size(), "bytes").advance)
            return target
        if not (sizes := {key: size for key, size in self.listing().items() if ".." not in key.split("/")}):
            raise FileNotFoundError(2, "No such file or directory")
        meter = Meter(stage, sum(sizes.values()), "bytes")
        side_by_side(lambda key: self._download(key, target / key, bool), sizes, meter)
        return target

    def write(self, key: str, data: bytes) -> int:
        def put() -> None:
            try:
                self._system.pipe_file(self._at(key), data)
            except FileNotFoundError:  # Only some file systems have folders. A bucket is not ours to make.
                if not key or not self._system.isdir(self._system._parent(self._path)):
                    raise
                self._system.makedirs(self._system._parent(self._at(key)), exist_ok=True)
                self._system.pipe_file(self._at(key), data)

        self._tried(put)
        return len(data)

    def try_writing(self) -> None:
        """An empty file beside the place, for a moment. Only that shows a missing bucket, or a lack of rights."""
        path = f"{self._path.rstrip('/')}.{os.urandom(6).hex()}.partial{self._query}"
        self._tried(lambda: self._system.pipe_file(path, b""))
        with contextlib.suppress(StreamsdpError, FileNotFoundError):
            self._tried(lambda: self._system.rm_file(path))

    def _upload(self, key: str, path: Path, advance: Callable[[int], object]) -> int:
        """The file gets its name only once all of it has arrived."""
        if (size := path.stat().st_size) <= _BLOCK_BYTES and key:
            return self.write(key, path.read_bytes())

        def blocks() -> None:
            step = max(_BLOCK_BYTES, size // _MOST_PARTS)
            stream = self._system.open(self._at(key), "wb", block_size=step, autocommit=False)
            try:
                with stream, path.open("rb") as file:
                    while block := file.read(step):
                        advance(stream.write(block))
                stream.commit()
            except BaseException:
                with contextlib.suppress(Exception):
                    stream.discard()
                raise

        self._tried(blocks)
        return size

    def remove(self, keys: Iterable[str]) -> None:
        side_by_side(self._remove, keys, Meter(f"clearing {self.place}", unit="files"))

    def _remove(self, key: str) -> int:
        with contextlib.suppress(FileNotFoundError):
            self._tried(lambda: self._system.rm_file(self._at(key)))
        return 1

    def send_file(self, path: Path) -> None:
        self._upload("", path, Meter(f"sending {self.place}", path.stat().st_size, "bytes").advance)

    def send_folder(self, folder: Path, last: str, placeholder: bytes) -> None:
        """A folder cannot be renamed here. So its file `last` says that it is unfinished, until all else is there."""
        files = {path.relative_to(folder).as_posix(): path for path in folder.rglob("*") if path.is_file()}
        meter = Meter(f"sending {self.place}", sum(path.stat().st_size for path in files.values()), "bytes")
        self.write(last, placeholder)
        try:
            self.remove(self.listing().keys() - files.keys())
            side_by_side(lambda key: self._upload(key, files[key], bool), sorted(files.keys() - {last}), meter)
            self.write(last, files[last].read_bytes())
        except BaseException:
            with contextlib.suppress(StreamsdpError):
                self.remove((self.listing().keys() & files.keys()) - {last})
                self.remove([last])
            raise


class RemoteFile(io.RawIOBase):
    """A file that is read by ranges."""

    def __init__(self, remote: Remote) -> None:
        self._size, self._position = remote.size(), 0
        self._read = functools.partial(remote.read, "")

    def readable(self) -> bool:
        return True

    seekable = readable

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._position = max(0, offset + (0, self._position, self._size)[whence])
        return self._position

    def read_into(self, offset: int, out: Array, what: str) -> None:
        """Threads may call this at the same time."""
        from_bytes(self._range(offset, out.nbytes), what)(0, out)

    def _range(self, offset: int, size: int) -> bytes:
        stop = min(offset + size, self._size)
        return self._read(offset, stop) if offset < stop else b""

    def readinto(self, buffer: Any) -> int:
        data = self._range(self._position, len(view := memoryview(buffer).cast("B")))
        view[: len(data)] = data
        self._position += len(data)
        return len(data)
