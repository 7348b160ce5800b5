"""Outputs that appear whole or not at all, and scratch folders that do not outlive their process."""

import contextlib
import errno
import fcntl
import glob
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
from streamsdp._store.contents import why_not_ours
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


class Staged:
    """An output under construction at `draft`, which `publish` moves to its destination in one step."""

    def __init__(self, path: PathLike, overwrite: bool) -> None:
        self.path, self._overwrite = Path(path), overwrite
        with writing(path):
            self._check_destination()
            self._workspace = Workspace(self.path.parent, self.path.name)
        self.draft = self._workspace.path / self.path.name

    def _check_destination(self) -> None:
        if not os.path.lexists(self.path):
            return
        if not self._overwrite:
            raise OutputError(f"{self.path}: already exists. Choose another name, or pass --overwrite.")
        if cause := why_not_ours(self.path):
            raise OutputError(
                f"{self.path}: {cause}, so it is not replaced. Choose another name, or remove it yourself."
            )

    def publish(self) -> None:
        with writing(self.path):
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

    def discard(self) -> None:
        self._workspace.close()


@contextlib.contextmanager
def staged_file(path: PathLike, overwrite: bool) -> Iterator[Path]:
    """Yield a temporary path, and move it to `path` if the block ends well."""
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
    if any(_is_same(output, other) for other in others):
        raise InputError(f"{output}: is also an input or the checkpoint of this run. Choose another name.")


def check_writable(path: PathLike, overwrite: bool) -> None:
    """Raise now what writing `path` would raise after hours of work."""
    Staged(path, overwrite).discard()
