"""Reading HDF5 files that other programs have written or changed."""

import contextlib
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from streamsdp._errors import InputError
from streamsdp._store.packing import unpacked
from streamsdp._types import Array, PathLike


def open_by_name(path: PathLike) -> Any:
    """As h5py does by default, since HDF5 refuses to open a file twice in one process with different locking.

    Where that fails, as on a file system without locks, no lock is taken.
    """
    try:
        return h5py.File(path, "r")
    except OSError:
        return h5py.File(path, "r", locking=False)


def _missing_filters(dataset: Any) -> list[str]:
    properties = dataset.id.get_create_plist()
    filters = map(properties.get_filter, range(properties.get_nfilters()))
    missing = ((code, name) for code, _, _, name in filters if not h5py.h5z.filter_avail(code))
    return [name.decode(errors="replace").partition(";")[0] or str(code) for code, name in missing]


def _source_file(dataset: Any, name: str) -> Path | None:
    """Where HDF5 looks for the source of a virtual dataset."""
    own = Path(dataset.file.filename)
    prefixes = os.environ.get("HDF5_VDS_PREFIX", "").replace("${ORIGIN}", str(own.parent)).split(os.pathsep)
    relative = Path(name).name if os.path.isabs(name) else name
    folders = [*map(Path, filter(None, prefixes)), own.parent, Path()]
    places = [own.parent / name, *(folder / relative for folder in folders)]
    return own if name == "." else next(filter(Path.is_file, places), None)


def obstacle(dataset: Any) -> str | None:
    """Why a sound dataset cannot be read here, with the remedy. HDF5 itself reads a missing source as zeros."""
    name = dataset.name.lstrip("/")
    if _missing_filters(dataset):
        with contextlib.suppress(ImportError):
            import hdf5plugin  # noqa: F401  (It registers its filters.)
    if missing := _missing_filters(dataset):
        return f"{name} is compressed with the HDF5 filter {missing[0]}, which is absent. Run: pip install hdf5plugin"
    sources = {(each.file_name, each.dset_name) for each in dataset.virtual_sources()} if dataset.is_virtual else ()
    for file_name, inner in sorted(sources):
        if "%b" in file_name + inner:  # A pattern, which may match any number of files.
            continue
        lost = f"{name} is a virtual dataset, whose source {inner} in {file_name} is missing. Put it beside this file."
        if (path := _source_file(dataset, file_name)) is None:
            return lost
        with open_by_name(path) as file:
            if inner not in file:
                return lost
            if not file[inner].is_virtual and (cause := obstacle(file[inner])):
                return cause
    return None


class _MatlabArray:
    """A dataset as MATLAB shows it: with its axes reversed, and with complex numbers in place of their parts."""

    def __init__(self, dataset: Any) -> None:
        self._dataset, self.shape = dataset, dataset.shape[::-1]

    def __getitem__(self, index: int) -> Array:
        values = np.asarray(self._dataset[..., index]).T
        return values["real"] + 1j * values["imag"] if values.dtype.names else values


@contextlib.contextmanager
def named_arrays(path: PathLike, names: Sequence[str]) -> Iterator[dict[str, Any]]:
    """Those of a user's arrays that the file has, to be indexed along their first axis."""
    with open_by_name(path) as file:
        datasets = {name: file[name] for name in names if isinstance(file.get(name), h5py.Dataset)}
        if cause := next(filter(None, map(obstacle, datasets.values())), None):
            raise InputError(cause)
        yield {
            name: _MatlabArray(each) if "MATLAB_class" in each.attrs else unpacked(name, each)
            for name, each in datasets.items()
        }
