"""Writing a container into a group of the user's own HDF5 or Zarr file."""

import contextlib
import json
import os
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from streamsdp._errors import OutputError
from streamsdp._store.backend import HEADER_KEY
from streamsdp._store.contents import added_to_group, format_by_content
from streamsdp._store.keyed import ZARR_MARKS
from streamsdp._store.places import Place


def holder_format(place: Place) -> str:
    """ "zarr" or "hdf5"."""
    if place.group is not None:
        return "zarr" if hasattr(place.group, "store") else "hdf5"
    if any(os.path.exists(Path(place.address, mark)) for mark in ZARR_MARKS):
        return "zarr"
    if place.is_remote or format_by_content(Path(place.address)) != "hdf5":
        remedy = "Give it a name of its own, or pass an open group."
        raise OutputError(f"{place}: a group can be written by name only in a local HDF5 file or Zarr folder. {remedy}")
    return "hdf5"


@contextlib.contextmanager
def _opened(place: Place, mode: str) -> Iterator[Any]:
    """The caller's group, or the root of the file."""
    try:
        if place.group is not None:
            yield place.group
        elif holder_format(place) == "zarr":
            import zarr

            yield zarr.open_group(place.address, mode=mode, use_consolidated=False)
        else:
            import h5py

            with h5py.File(place.address, mode) as file:
                yield file
    except (OSError, ValueError, TypeError, RuntimeError, KeyError) as error:
        cause = place.scrubbed(str(error))
        remedy = "Close the file wherever it is open, or pass a group of it that is open for writing."
        raise OutputError(f"{place}: cannot be written ({cause}). {remedy}") from None


def _header(group: Any) -> Any:
    header = group.attrs.get(HEADER_KEY)
    return json.loads(header) if isinstance(header, str | bytes) else header


def _set_header(group: Any, header: dict[str, Any]) -> None:
    # As a string of variable length, it may exceed the 64 kB to which HDF5's oldest format limits an attribute.
    group.attrs[HEADER_KEY] = header if hasattr(group, "store") else json.dumps(header)


def look_at(place: Place) -> tuple[bool, str | None]:
    """Whether anything is there, and why that is not ours to replace. The file must be writable."""
    with _opened(place, "r+" if place.group is None and not os.access(place.address, os.W_OK) else "r") as root:
        if place.group is not None and (root.read_only if hasattr(root, "store") else root.file.mode == "r"):
            raise ValueError("it is open only for reading")
        if (group := root.get(place.member) if place.member else root) is None:
            return False, None
        if not hasattr(group, "require_group") or not (header := _header(group)):
            is_empty = hasattr(group, "require_group") and not len(group)
            return not is_empty, "holds what streamsdp did not write"
        added = added_to_group(header, group)
        return True, f"holds {added[0]!r}, which streamsdp did not write" if added else None


def _copy_zarr(draft: Any, group: Any) -> None:
    import numcodecs

    for name, array in draft.members(max_depth=None):
        if hasattr(array, "require_group"):
            continue
        codecs = list(array.compressors)
        if group.metadata.zarr_format == 2:
            codecs = [numcodecs.Blosc(each.cname.value, each.clevel, numcodecs.Blosc.SHUFFLE) for each in codecs]
        copy = group.create_array(
            name, shape=array.shape, dtype=array.dtype, chunks=array.chunks, compressors=codecs or None, fill_value=0
        )
        for start in range(0, array.shape[0] * bool(array.size), array.chunks[0]):
            copy[start : start + array.chunks[0]] = array[start : start + array.chunks[0]]


def _clear(group: Any) -> None:
    for name in list(group):
        del group[name]


def copy_into(place: Place, draft: Path) -> None:
    """The header says that the group is unfinished, until all arrays are in it."""
    with _opened(place, "r+") as root, _opened(_as_place(draft), "r") as source:
        is_new, header = bool(place.member) and place.member not in root, _header(source)
        group = root.require_group(place.member) if place.member else root
        try:
            _clear(group)
            _set_header(group, {"complete": False, "arrays": header["arrays"]})
            if draft.is_dir():
                _copy_zarr(source, group)
            else:
                for name in source:
                    source.copy(name, group)
            _set_header(group, header)
        except BaseException:
            with contextlib.suppress(Exception):
                _clear(group)
                del group.attrs[HEADER_KEY]
                if is_new:
                    del root[place.member]
            raise
        if not draft.is_dir():
            group.file.flush()
        elif place.member:
            _consolidate_again(place.address)


def _as_place(path: Path) -> Place:
    place = Place(path)
    place.address = str(path)
    return place


def _consolidate_again(path: str) -> None:
    """Where the root lists all its members, as AnnData and xarray have it do, zarr would not see the new group."""
    import zarr

    if zarr.open_group(path, mode="r").metadata.consolidated_metadata is not None:
        with warnings.catch_warnings(action="ignore"):  # That this list is not yet part of the specification.
            zarr.consolidate_metadata(path)
