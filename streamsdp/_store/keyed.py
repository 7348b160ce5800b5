"""The files of a Zarr hierarchy by their keys, wherever it lies: in a folder, in a zip or at a URL."""

import contextlib
import os
import weakref
from collections.abc import Iterable
from pathlib import Path
from typing import Any, Protocol

from streamsdp._errors import StreamsdpError
from streamsdp._store.backend import Damage, read_ahead

ZARR_MARKS = ("zarr.json", ".zgroup", ".zarray")


class Keyed(Protocol):
    def read(self, key: str) -> bytes:
        """Raises FileNotFoundError for a key that is not there."""


class Folder:
    def __init__(self, path: Path) -> None:
        self.path = path.absolute()
        # Paths are resolved against the open folder, so a store replaced meanwhile is never mixed in.
        self.descriptor = os.open(path, os.O_RDONLY)
        weakref.finalize(self, os.close, self.descriptor)

    def open(self, key: str) -> int:
        return os.open(key, os.O_RDONLY, dir_fd=self.descriptor)

    def read(self, key: str) -> bytes:
        with os.fdopen(self.open(key), "rb") as file:
            return file.read()

    def read_ahead(self, key: str, most: int) -> None:
        with contextlib.suppress(OSError):
            descriptor = self.open(key)
            try:
                read_ahead(descriptor, 0, min(most, os.fstat(descriptor).st_size))
            finally:
                os.close(descriptor)


def zarr_root(names: Iterable[str]) -> str | None:
    """What the keys in a zip start with, if it holds Zarr: nothing, or the folder that was zipped."""
    parts = (name.rpartition("/") for name in names if not name.startswith("__MACOSX"))
    return min((folder + slash for folder, slash, last in parts if last in ZARR_MARKS), key=len, default=None)


class Zipped:
    def __init__(self, archive: Any) -> None:
        self._archive = archive

    def read(self, key: str) -> bytes:
        try:
            return bytes(self._archive.read(key))
        except KeyError:
            raise FileNotFoundError(key) from None
        except (StreamsdpError, MemoryError):
            raise
        except Exception as error:  # zipfile and its codecs raise several kinds on damaged bytes.
            raise Damage(f"{key} cannot be read from the archive ({error})") from error
