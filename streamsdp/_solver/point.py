"""A pair (factor, y) that comes from outside: a result, a file of one, or bare arrays from another solver."""

import os
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from streamsdp._errors import InputError, StoreError
from streamsdp._linalg.blocks import aligned
from streamsdp._solver.result import Result
from streamsdp._store.container import open_container
from streamsdp._types import Array


def _bare_arrays(path: Path) -> dict[str, Array] | None:
    """The arrays of a .npy file (y) or of an .npz file without our header; None for any other file."""
    try:
        if not path.is_file():
            return None
        with path.open("rb") as file:
            if file.read(6) == b"\x93NUMPY":
                return {"y": np.load(path, mmap_mode="r", allow_pickle=False)}
        if zipfile.is_zipfile(path):
            with np.load(path, allow_pickle=False) as archive:
                if "streamsdp.json" not in archive.zip.namelist() and "y" in archive:
                    return {name: archive[name] for name in ("y", "factor", "ray") if name in archive}
    except Exception as error:  # NumPy and zipfile raise a dozen kinds on damaged bytes.
        raise StoreError(f"{path}: cannot be read as NumPy arrays ({error}). Save it with numpy.save.") from error
    return None


class Point:
    """Checks the shapes at once, and reads the numbers only when asked, each process its own share."""

    def __init__(self, source: Any, name: str, n: int, m: int) -> None:
        #: What the result says of itself; empty for bare arrays.
        self.claims: dict[str, Any] = {}
        self._name, self._first = name, 0
        self._arrays: dict[str, Any]
        if isinstance(source, Result):
            self._arrays = {"y": source.y, "factor": source.factor} | source.answer
            self.claims, self._first = source.summary(), source.share.start
        elif isinstance(source, str | os.PathLike):
            self._name = str(source)
            if (arrays := _bare_arrays(Path(source))) is None:
                container = open_container(source, "result")
                self._arrays, self.claims = ({key: container[key] for key in container.names()}, container.attributes)
            else:
                self._arrays = arrays
        else:
            self._arrays = {"y": np.asarray(source)}
        shape = (source.m,) if isinstance(source, Result) else self._arrays["y"].shape
        if shape != (m,):
            raise self._misfit("y", shape, f"m = {m}")
        for key in ("factor", "ray"):
            shape = self._arrays[key].shape if key in self._arrays else (n, 1)
            if len(shape) != 2 or shape[0] != n or not shape[1]:
                raise self._misfit(key, shape, f"n = {n}")

    def _misfit(self, key: str, shape: tuple[int, ...], size: str) -> InputError:
        return InputError(
            f"{self._name}: {key} has shape {shape}, but the problem has {size}. Check that they belong together."
        )

    @property
    def rank(self) -> int:
        return int(self._arrays["factor"].shape[1]) if "factor" in self._arrays else 0

    def _read(self, key: str, start: int, out: Array) -> Array:
        array, done = self._arrays[key], 0
        stop = start + len(out)
        if array.dtype.kind not in "fiu" or start < 0 or stop > len(array):
            raise InputError(f"{self._name}: {key} is not real, or is another process's share. Give the saved result.")
        for chunk in array.chunks(start, stop) if hasattr(array, "chunks") else [array[start:stop]]:
            if not np.isfinite(chunk).all():
                raise InputError(f"{self._name}: {key} holds NaN or infinity. Give finite numbers.")
            out[done : done + len(chunk)] = chunk
            done += len(chunk)
        return out

    def y(self, share: range) -> Array:
        return self._read("y", share.start - self._first, np.empty(len(share)))

    def block(self, key: str) -> Array | None:
        """A copy of "factor" or "ray", if there is one."""
        return self._read(key, 0, aligned(*self._arrays[key].shape)) if key in self._arrays else None
