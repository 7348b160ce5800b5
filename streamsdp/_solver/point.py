"""A pair (factor, y) that comes from outside: a result, a file of one, or bare arrays from another solver."""

import contextlib
import numbers
import os
import weakref
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib import format as npy

from streamsdp._errors import InputError, StoreError
from streamsdp._formats.source import local_copy
from streamsdp._linalg.blocks import aligned, steps
from streamsdp._methods.method import Status
from streamsdp._operators.oracle import Oracle
from streamsdp._problem import ANCESTORS
from streamsdp._reduce.hermitian import real_rows
from streamsdp._solver.result import FACTORS, LAST_Y, POSITIONS, Result
from streamsdp._store.container import open_container
from streamsdp._store.labels import Labels
from streamsdp._store.mapped import RUN, fill, in_runs
from streamsdp._store.places import Place, is_group, located
from streamsdp._types import Array

_FIGURES = ("objective", "bound", "gap", "infeasibility")


@contextlib.contextmanager
def _numpy_errors(path: Path) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # NumPy and zipfile raise a dozen kinds on damaged bytes.
        raise StoreError(f"{path}: cannot be read as NumPy arrays ({error}). Save it with numpy.save.") from error


class _ArchivedY:
    """The y of a plain .npz file. NumPy would read it whole."""

    def __init__(self, path: Path) -> None:
        self._path = path
        with zipfile.ZipFile(path) as archive, archive.open("y.npy") as member:
            read_header = npy.read_array_header_1_0 if npy.read_magic(member) == (1, 0) else npy.read_array_header_2_0
            self.shape, _, self.dtype = read_header(member)
            self._origin = member.tell()

    def chunks(self, start: int, stop: int) -> Iterator[Array]:
        with _numpy_errors(self._path), zipfile.ZipFile(self._path) as archive, archive.open("y.npy") as member:
            member.seek(self._origin + start * self.dtype.itemsize)
            for first in range(start, stop, RUN):
                count = min(RUN, stop - first)
                yield np.frombuffer(member.read(count * self.dtype.itemsize), self.dtype, count)


def _bare_arrays(path: Path) -> dict[str, Any] | None:
    """The arrays of a .npy file (y) or of an .npz file without our header; None for any other file."""
    with _numpy_errors(path):
        if not path.is_file():
            return None
        with path.open("rb") as file:
            if file.read(6) == b"\x93NUMPY":
                return {"y": np.load(path, mmap_mode="r", allow_pickle=False)}
        if zipfile.is_zipfile(path):
            with np.load(path, allow_pickle=False) as archive:
                if "streamsdp.json" not in archive.zip.namelist() and "y" in archive:
                    return {"y": _ArchivedY(path)} | {key: archive[key] for key in FACTORS if key in archive}
    return None


def _fetched(place: Place, owner: object) -> str:
    """A local copy, for NumPy to read, that lasts as long as its owner."""
    weakref.finalize(owner, (stack := contextlib.ExitStack()).close)
    return local_copy(place, None, stack)


class Point:
    """Checks the shapes at once, and reads the numbers only when asked, each process its own share."""

    def __init__(self, source: Any, name: str, n: int, m: int, as_proof: bool = False, hermitian: bool = False) -> None:
        """Of a result that has two y, it takes the one to go on from; or `as_proof`, the one that proves the bound.

        With `hermitian`, n is the order of the real form, in which `block` gives a complex factor.
        """
        #: What the result says of itself; empty for bare arrays.
        self.claims: dict[str, Any] = {}
        self._name, self._source, self._first, self._hermitian = name, source, 0, hermitian
        self._arrays: dict[str, Any]
        if isinstance(source, Result):
            self._arrays = {"y": source.y, "factor": source.factor} | source.answer
            self._arrays |= {} if source._last_y is None else {LAST_Y: source._last_y}
            self._arrays |= {} if source._positions is None else {POSITIONS: source._positions}
            self._first = source.share.start
            if np.ndim(source.factor) != 2:
                raise self._misfit("factor", np.shape(source.factor), f"n = {n // (1 + hermitian)}")
            # A summary has None for NaN, which would hide a false claim.
            self.claims = source.summary() | {key: getattr(source, key) for key in _FIGURES}
            self.claims[ANCESTORS] = source._ancestors
        elif isinstance(source, str | os.PathLike) or is_group(source):
            self._name = str(source := located(source))
            if isinstance(source, Place) and source.is_remote and source.file_name.endswith((".npy", ".npz")):
                source = _fetched(source, self)
            if isinstance(source, Place) or (arrays := _bare_arrays(Path(source))) is None:
                container = open_container(source, "result")
                self._arrays = {key: container[key] for key in ("y", *container.names())}
                self.claims = container.attributes
            else:
                self._arrays = arrays
        else:
            try:
                self._arrays = {"y": np.asarray(source)}
            except ValueError as error:
                raise InputError(f"{name}: is not an array ({error}). Give m = {m} numbers.") from error
        if LAST_Y in self._arrays and not as_proof:
            self._arrays["y"] = self._arrays[LAST_Y]
        #: Whether the rows of the factor are still those of the complex matrix. A saved result has the real form.
        self._is_complex = hermitian and not self.claims.get("hermitian")
        self._require_sizes(n, m)

    def _require_sizes(self, n: int, m: int) -> None:
        source, shapes = self._source, {key: getattr(array, "shape", ()) for key, array in self._arrays.items()}
        if shapes["y"] != (len(source.share) if isinstance(source, Result) and source.m == m else m,):
            raise self._misfit("y", shapes["y"], f"m = {m}")
        for key in FACTORS:
            shape: Any = shapes.get(key)
            if shape is not None and (len(shape) != 2 or shape[0] * (1 + self._is_complex) != n or not shape[1]):
                raise self._misfit(key, shape, f"n = {n // (1 + self._hermitian)}")

    def require_claims(self) -> None:
        """Refuse what `verify` cannot make sense of."""
        if not self.rank:
            raise InputError(f"{self._name}: has no factor, so there is no X to check. Get one with `recover`.")
        wrong = [key for key in _FIGURES if not isinstance(self.claims.get(key), numbers.Real | None)]
        if wrong := wrong + ["status"] * (self.claims.get("status", Status.OPTIMAL) not in list(Status)):
            raise InputError(f"{self._name}: its {wrong[0]} cannot be {self.claims[wrong[0]]!r}. Solve again.")

    def _misfit(self, key: str, shape: tuple[int, ...], size: str) -> InputError:
        return InputError(
            f"{self._name}: {key} has shape {shape}, but the problem has {size}. Check that they belong together."
        )

    @property
    def rank(self) -> int:
        return int(self._arrays["factor"].shape[1]) if "factor" in self._arrays else 0

    def _runs(self, key: str, start: int, stop: int) -> Iterator[Array]:
        array, kinds = self._arrays[key], "fiuc" if self._is_complex and key in FACTORS else "fiu"
        if array.dtype.kind not in kinds or start < 0 or stop > array.shape[0]:
            raise InputError(f"{self._name}: {key} is not real, or is another process's share. Give the saved result.")
        chunks = array.chunks(start, stop) if hasattr(array, "chunks") else [array[start:stop]]
        return (self._finite(key, run) for run in in_runs(chunks))

    def _finite(self, key: str, run: Array) -> Array:
        with np.errstate(over="ignore"):  # A long double may be too large for a double.
            run = real_rows(run) if self._is_complex and key in FACTORS else run.astype(np.float64, copy=False)
        if not np.isfinite(run).all():
            raise InputError(f"{self._name}: {key} holds NaN or infinity. Give finite numbers.")
        return run

    def y(self, oracle: Oracle) -> Array:
        """A copy of this process's share. All processes call this together."""
        return self.first_of_y(oracle, oracle.m)

    def first_of_y(self, oracle: Oracle, count: int) -> Array:
        """The same, with zeros after so many constraints."""
        y, share = oracle.data.vectors.new(), oracle.data.share
        with oracle.session.group.together():
            if share.start < (stop := min(share.stop, count)):
                fill(y, self._runs("y", share.start - self._first, stop - self._first))
        return y

    def part_of_y(self, start: int, stop: int) -> Array:
        return fill(np.empty(stop - start), self._runs("y", start - self._first, stop - self._first))

    def row_batches(self, key: str) -> Iterator[Array]:
        array = self._arrays[key]
        cuts = [slice(0, len(array))] if hasattr(array, "chunks") else steps(slice(0, len(array)), array.shape[1])
        return (run for rows in cuts for run in self._runs(key, rows.start, rows.stop))

    def block(self, key: str) -> Array | None:
        """A copy of "factor" or "ray", if there is one."""
        if key not in self._arrays:
            return None
        rows, width = self._arrays[key].shape
        return fill(aligned(rows * (1 + self._is_complex), width), self.row_batches(key))

    def whole(self, key: str) -> Any:
        array = self._arrays[key]
        return array.load() if hasattr(array, "load") else array

    def facts(self, labels: tuple[str, ...]) -> dict[str, Any]:
        """Of a result's answer: the values that are no arrays, and these labels."""
        if isinstance(self._source, Result):
            return self._source.answer
        arrays = {key: self.whole(key) for key in self._arrays if key.startswith(labels)}
        return dict(self.claims["answer"]["values"]) | {name: Labels.from_arrays(arrays, name) for name in labels}
