"""Outputs that appear whole or not at all, and scratch folders that do not outlive their process."""

import contextlib
import errno
import fcntl
import glob
import json
import os
import shutil
import stat
import sys
import tempfile
import weakref
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from streamsdp._errors import InputError, OutputError
from streamsdp._store import groups
from streamsdp._store.backend import HEADER_KEY
from streamsdp._store.contents import format_by_content, format_by_head, why_not_ours
from streamsdp._store.places import Place, as_path, from_url, located
from streamsdp._store.remote import Remote, without_collection
from streamsdp._types import PathLike

_SUFFIX = ".partial"
_MARKER = ".streamsdp-workspace"
# How a file system says that it has no sync for such an entry, mostly a folder. No write has failed.
_CANNOT_SYNC = (errno.EINVAL, errno.ENOTSUP, errno.ENOSYS, errno.EBADF)


@contextlib.contextmanager
def writing(path: PathLike) -> Iterator[None]:
    """Turn the system's failure to write `path` into our own error."""
    try:
        yield
    except OSError as error:
        cause = error.strerror or str(error)
        raise OutputError(
            f"{path}: cannot be written: {cause}. Choose a writable folder with enough free space."
        ) from error


def _remove(folder: Path, lock: int, owner: int) -> None:
    if os.getpid() == owner:  # A forked child must leave its parent's files alone.
        shutil.rmtree(folder, ignore_errors=True)
    os.close(lock)


def leftovers(parent: Path, name: str) -> list[Path]:
    """The workspaces in `parent` that were made for `name`, whether still in use or abandoned."""
    pattern = f".{glob.escape(name)}.*{_SUFFIX}/{_MARKER}"
    return [marker.parent for marker in parent.glob(pattern)]


class Workspace:
    """A private folder, removed on `close` or exit. After a kill, the next one of its name removes it."""

    def __init__(self, parent: Path, name: str) -> None:
        for folder in leftovers(parent, name):
            # The lock is held for as long as its owner lives.
            with contextlib.suppress(OSError), (folder / _MARKER).open("r+b") as marker:
                fcntl.flock(marker, fcntl.LOCK_EX | fcntl.LOCK_NB)
                if os.fstat(marker.fileno()).st_size:
                    shutil.rmtree(folder)
        self.path = Path(tempfile.mkdtemp(_SUFFIX, f".{name}.", parent)).absolute()
        lock = os.open(self.path / _MARKER, os.O_CREAT | os.O_RDWR, 0o600)
        self.close = weakref.finalize(self, _remove, self.path, lock, os.getpid())
        with contextlib.suppress(OSError):  # Without locks the marker stays empty, and nobody removes it.
            fcntl.flock(lock, fcntl.LOCK_EX)
            os.write(lock, b"locked")


def scratch_space(scratch: PathLike | None) -> Workspace:
    """A workspace under `scratch`, or under the system's temporary folder (TMPDIR)."""
    parent = Path(tempfile.gettempdir() if scratch is None else scratch)
    with writing(parent):
        return Workspace(parent, "streamsdp-scratch")


def _sync(path: PathLike) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in _CANNOT_SYNC:
            raise
    finally:
        os.close(descriptor)


def _zipped(folder: Path) -> None:
    """Put an archive in the place of a folder. Its members stay as they are, which is how zarr expects them."""
    import zipfile

    files = folder.rename(folder.with_name(f"{folder.name}.files"))
    with zipfile.ZipFile(folder, "w") as archive:
        for path in sorted(filter(Path.is_file, files.rglob("*"))):
            archive.write(path, path.relative_to(files))
            path.unlink()


class Staged:
    """An output under construction at `draft`, which `publish` moves to its destination in one step.

    For a `Place`, the draft lies in scratch space. It is copied, and then the header marks the copy as complete.
    """

    def __init__(self, path: PathLike, overwrite: bool, scratch: PathLike | None = None) -> None:
        self.path, self._overwrite = path if isinstance(path, Place) else Path(path), overwrite
        is_file_at_url = isinstance(path, Place) and not path.is_inside
        self.remote = Remote(path, OutputError) if isinstance(path, Place) and is_file_at_url else None
        with writing(path):
            self._check_destination()
            if isinstance(self.path, Place):
                self._workspace, name = scratch_space(scratch), self.path.file_name * is_file_at_url or "draft"
            else:
                self._workspace, name = Workspace(self.path.parent, self.path.name), self.path.name
        self.draft = self._workspace.path / name

    def _look(self) -> tuple[bool, str | None]:
        """Whether something is at the destination, and why it must not be replaced."""
        if remote := self.remote:
            if (head := remote.head()) is not None:
                with without_collection():
                    return True, why_not_ours(format_by_head(head) if self._overwrite else None, remote.seekable())
            return bool(keys := remote.listing()), why_not_ours("keys" if keys and self._overwrite else None, remote)
        if isinstance(self.path, Place):
            return groups.look_at(self.path)
        exists = os.path.lexists(self.path)
        return exists, why_not_ours(format_by_content(self.path) if exists and self._overwrite else None, self.path)

    def _check_destination(self) -> None:
        exists, cause = self._look()
        if exists and not self._overwrite:
            raise OutputError(f"{self.path}: already exists. Choose another name, or pass --overwrite.")
        if exists and cause:
            raise OutputError(
                f"{self.path}: {cause}, so it is not replaced. Choose another name, or remove it yourself."
            )

    def publish(self) -> None:
        """The draft of a `Place` stays until `discard`."""
        with writing(self.path):
            if self.draft.is_dir() and self.draft.suffix.lower() == ".zip":
                _zipped(self.draft)
            if isinstance(self.path, Place):
                self._check_destination()
                return self._send(self.remote) if self.remote else groups.copy_into(self.path, self.draft)
            for entry in (*self.draft.rglob("*"), self.draft):
                _sync(entry)
            self._check_destination()
            # A rename replaces only a file by a file.
            if os.path.lexists(self.path) and (self.path.is_dir() or self.draft.is_dir()):
                self.path.rename(self._workspace.path / f"{self.path.name}.replaced")
            self.draft.replace(self.path)
            with contextlib.suppress(OSError):  # The output is in place, and its folder may not be readable.
                _sync(self.path.parent)
        self.discard()

    def _send(self, remote: Remote) -> None:
        if not self.draft.is_dir():
            return remote.send_file(self.draft)
        # It names the arrays of the old store too, so that `overwrite` knows as ours whatever a kill leaves.
        root, arrays = json.loads((self.draft / "zarr.json").read_bytes()), {}
        with contextlib.suppress(FileNotFoundError):
            arrays = json.loads(remote.read("zarr.json"))["attributes"][HEADER_KEY]["arrays"]
        names = [name for each in (arrays, root["attributes"][HEADER_KEY]["arrays"]) for name in each]
        root["attributes"][HEADER_KEY] = {"complete": False, "arrays": {name: {} for name in names}}
        remote.send_folder(self.draft, "zarr.json", json.dumps(root).encode())

    def discard(self) -> None:
        self._workspace.close()


@contextlib.contextmanager
def staged_file(path: PathLike, overwrite: bool) -> Iterator[Path]:
    """Yield a temporary path, and move it to `path` if the block ends well."""
    if isinstance(path := from_url(path), Place) and path.is_inside:
        raise OutputError(f"{path}: names a group, but this output is a file. Give it a name of its own.")
    staged = Staged(path, overwrite)
    try:
        with writing(path):
            yield staged.draft
        staged.publish()
    finally:
        staged.discard()


def _is_same(output: PathLike, other: Any) -> bool:
    is_path = isinstance(other, str | os.PathLike) and other != "-"
    try:
        status = os.stat(other if is_path else (sys.stdin if other == "-" else other).fileno())
        return os.path.samestat(os.stat(output), status) and not stat.S_ISCHR(status.st_mode)
    except (OSError, ValueError, AttributeError):  # One of them does not exist yet, or is no file.
        return is_path and os.path.realpath(other) == os.path.realpath(output)


def require_distinct(output: PathLike, *others: Any) -> None:
    """Not even `overwrite` lets an output take the place of an input: a path, "-" or an open file."""
    output = as_path(place) if isinstance(place := located(output), Place) else place
    if any(_is_same(output, from_url(other)) for other in others):
        raise InputError(f"{output}: is also an input or the checkpoint of this run. Choose another name.")


def check_writable(path: PathLike, overwrite: bool, scratch: PathLike | None = None) -> None:
    """Raise now what writing `path` would raise after hours of work."""
    (staged := Staged(located(path), overwrite, scratch)).discard()
    if staged.remote:
        with writing(staged.path):
            staged.remote.try_writing()
