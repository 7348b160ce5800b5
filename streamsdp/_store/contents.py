"""What kind of container a path is, and whether it holds anything that streamsdp did not write."""

import json
import os
import re
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from streamsdp._store.backend import HEADER_KEY

_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_ZIP_SIGNATURE = b"PK\x03\x04"
# HDF5 lets a file start with a user block of this size, or of twice that, and so on. MATLAB has its header there.
_LEAST_USER_BLOCK = 512
# What Zarr itself, a file manager or NFS may put into any folder.
_BOOKKEEPING = re.compile(r"zarr\.json|\.DS_Store|\._.*|Thumbs\.db|\.nfs.*")
# The chunks of a Zarr array, under each way of naming them.
_CHUNK = re.compile(r"c|(c\.)?\d[\d.]*")


def format_by_content(path: Path) -> str | None:
    """One of "zarr", "hdf5" and "npz", or None."""
    if path.is_dir():
        return "zarr"
    if path.is_file():
        with path.open("rb") as file:
            if file.read(len(_ZIP_SIGNATURE)) == _ZIP_SIGNATURE:
                return "npz"
            place, size = 0, file.seek(0, os.SEEK_END)
            while place < size:
                if os.pread(file.fileno(), len(_HDF5_SIGNATURE), place) == _HDF5_SIGNATURE:
                    return "hdf5"
                place = max(2 * place, _LEAST_USER_BLOCK)
    return None


def _stored(header: Any) -> set[str]:
    return {name for name, entry in header["arrays"].items() if "constant" not in entry}


def _others(header: Any, members: Callable[[str], Iterable[str]]) -> list[str]:
    """What lies in the groups of a container, other than the header's arrays and their groups."""
    arrays = _stored(header)
    groups = {"."} | {str(parent) for name in arrays for parent in Path(name).parents}
    return sorted({str(Path(group, name)) for group in groups for name in members(group)} - arrays - groups)


def _added_to_zarr(path: Path) -> list[str]:
    def members(folder: str) -> list[str]:
        names = os.listdir(path / folder) if (path / folder).exists() else []
        return [name for name in names if not _BOOKKEEPING.fullmatch(name)]

    header = json.loads((path / "zarr.json").read_bytes())["attributes"][HEADER_KEY]
    inside = [f"{array}/{name}" for array in _stored(header) for name in members(array) if not _CHUNK.fullmatch(name)]
    return _others(header, members) + inside


def _added_to_hdf5(path: Path) -> list[str]:
    from streamsdp._store.hdf5_access import open_by_name

    with open_by_name(path) as file:  # By its name, we also see what this process has written but not flushed.
        return _others(json.loads(file.attrs[HEADER_KEY]), lambda group: file.get(group, ()))


def _added_to_npz(path: Path) -> list[str]:
    import zipfile

    with zipfile.ZipFile(path) as archive:
        arrays = _stored(json.loads(archive.read(f"{HEADER_KEY}.json")))
        return sorted(set(archive.namelist()) - {f"{HEADER_KEY}.json", *(f"{name}.npy" for name in arrays)})


_ADDED = {
    "zarr": ("a folder", _added_to_zarr),
    "hdf5": ("an HDF5 file", _added_to_hdf5),
    "npz": ("an archive", _added_to_npz),
}


def why_not_ours(path: Path) -> str | None:
    """None for a container that holds only what streamsdp wrote, and for a file that is no container."""
    if (format_ := format_by_content(path)) is None:
        return None
    kind, find_added = _ADDED[format_]
    try:
        added = find_added(path)
    except Exception:  # A missing header, or the dozen kinds that the libraries raise on damaged bytes.
        return f"is {kind} that streamsdp did not write or cannot read"
    return f"holds {added[0]!r}, which streamsdp did not write" if added else None
