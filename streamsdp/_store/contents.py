"""What kind of container a path is, and whether it holds anything that streamsdp did not write."""

import json
import os
import re
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import IO, Any

from streamsdp._errors import StreamsdpError
from streamsdp._store.backend import HEADER_KEY
from streamsdp._store.keyed import Keyed, Zipped, zarr_root

_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_ZIP_SIGNATURE = b"PK\x03\x04"
# HDF5 lets a file start with a user block of this size, or of twice that, and so on. MATLAB has its header there.
_LEAST_USER_BLOCK = 512
# What Zarr itself, a file manager or NFS may put into any folder.
_BOOKKEEPING = re.compile(r"zarr\.json|\.DS_Store|\._.*|Thumbs\.db|\.nfs.*")
# The chunks of a Zarr array, under each way of naming them.
_CHUNK = re.compile(r"c|(c\.)?\d[\d.]*")


def format_by_head(head: bytes) -> str | None:
    if head.startswith(_ZIP_SIGNATURE):
        return "npz"
    places = (0, _LEAST_USER_BLOCK, 2 * _LEAST_USER_BLOCK, 4 * _LEAST_USER_BLOCK)
    return "hdf5" if any(head.startswith(_HDF5_SIGNATURE, place) for place in places) else None


def format_by_content(path: Path) -> str | None:
    """One of "zarr", "hdf5" and "npz", or None. Any ZIP archive counts as the last."""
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


def added_to_keys(files: Keyed, keys: Iterable[str]) -> list[str]:
    """Of a Zarr store that is a flat list of files."""
    arrays = _stored(json.loads(files.read("zarr.json"))["attributes"][HEADER_KEY])
    groups = {str(parent) for name in arrays for parent in Path(name, "c").parents}

    def is_ours(key: Path) -> bool:
        if _BOOKKEEPING.fullmatch(key.name):
            return str(key.parent) in groups
        return any(str(part.parent) in arrays and _CHUNK.fullmatch(part.name) for part in (key, *key.parents))

    return sorted(key for key in keys if not is_ours(Path(key)))


def added_to_group(header: Any, group: Any) -> list[str]:
    """Of an open group of h5py or zarr."""
    return _others(header, lambda name: group if name == "." else group.get(name, ()))


def _added_to_hdf5(path: Path | IO[bytes]) -> list[str]:
    import h5py

    from streamsdp._store.hdf5_access import open_by_name

    # By its name, we also see what this process has written but not flushed.
    with open_by_name(path) if isinstance(path, Path) else h5py.File(path, "r") as file:
        return added_to_group(json.loads(file.attrs[HEADER_KEY]), file)


def _added_to_zip(path: Path | IO[bytes]) -> list[str]:
    import zipfile

    with zipfile.ZipFile(path) as archive:
        if zarr_root(archive.namelist()) == "":
            return added_to_keys(Zipped(archive), archive.namelist())
        arrays = _stored(json.loads(archive.read(f"{HEADER_KEY}.json")))
        return sorted(set(archive.namelist()) - {f"{HEADER_KEY}.json", *(f"{name}.npy" for name in arrays)})


_ADDED: dict[str, tuple[str, Callable[[Any], list[str]]]] = {
    "zarr": ("a folder", _added_to_zarr),
    "keys": ("a folder", lambda remote: added_to_keys(remote, remote.listing())),
    "hdf5": ("an HDF5 file", _added_to_hdf5),
    "npz": ("an archive", _added_to_zip),
}


def why_not_ours(format_: str | None, container: Any) -> str | None:
    """None for a container that holds only what streamsdp wrote, and for a file that is no container."""
    if format_ is None:
        return None
    kind, find_added = _ADDED[format_]
    try:
        added = find_added(container)
    except StreamsdpError:
        raise
    except Exception:  # A missing header, or the dozen kinds that the libraries raise on damaged bytes.
        return f"is {kind} that streamsdp did not write or cannot read"
    return f"holds {added[0]!r}, which streamsdp did not write" if added else None
