"""A matrix in a user's own HDF5, Zarr or netCDF file, such as AnnData's .h5ad."""

import io
import warnings
from dataclasses import replace
from typing import Any

from streamsdp._formats import NETCDF_MAGICS, Content
from streamsdp._formats.arrays import from_indices, from_object
from streamsdp._formats.chunked import reading
from streamsdp._formats.groups import axis_names, is_holder, member, only_matrix, shape_of
from streamsdp._formats.source import Source
from streamsdp._formats.triplets import ReadOptions, Triplets
from streamsdp._store.backend import HEADER_KEY


class _ClassicNetcdf:
    """The formats of netCDF that came before HDF5. SciPy maps the file."""

    def __init__(self, source: Source) -> None:
        from scipy.io import netcdf_file

        if source.magic[3] == 5:
            raise source.error(None, "is in netCDF's format CDF-5. Convert it with `nccopy -k nc4`, and read that.")
        stream = source.seekable()
        stream.seek(0)
        mapped = isinstance(stream, io.FileIO | io.BufferedReader)
        # SciPy closes the file that it is given, which may be the caller's.
        own = open(stream.fileno(), "rb", closefd=False) if mapped else io.BytesIO(stream.read())  # noqa: SIM115
        own.seek(0)
        self._file = netcdf_file(own, mmap=mapped)
        self.variables = self._file.variables

    def close(self) -> None:
        with warnings.catch_warnings(action="ignore"):  # That the map stays until the last of its arrays has gone.
            self._file.close()


def _opened(source: Source) -> Any:
    if source.is_zarr:
        import zarr

        with source.decoding("Zarr"):
            if source.zipped_zarr is None:
                return zarr.open(source.path, mode="r")
            archive = source.closing(zarr.storage.ZipStore(source.path, mode="r"))
            return zarr.open(archive, mode="r", path=source.zipped_zarr)
    if source.magic.startswith(NETCDF_MAGICS):
        with source.decoding("netCDF"):
            return source.closing(_ClassicNetcdf(source))
    import h5py

    from streamsdp._store.hdf5_access import open_by_name

    with source.decoding("HDF5"):  # Only by its name does HDF5 find the files to which this one links.
        named = source.path and h5py.is_hdf5(source.path)
        return source.closing(open_by_name(source.path) if named else h5py.File(source.seekable(), "r"))


def open_arrays(source: Source, options: ReadOptions) -> Content:
    root, name, key = _opened(source), source.name, source.member
    whole = name.removesuffix(f":{key}") if source.path else "FILE"
    with reading(name):
        data = member(whole, root, key) if key else root
        if HEADER_KEY in getattr(data, "attrs", ()):
            raise source.error(None, "was written by streamsdp. Open a store with `open`, a result with `load_result`.")
        if options.columns is not None:
            parts = [member(name, data, str(column)) for column in options.columns]
            return Content.matrix(True, lambda final: from_indices(name, parts[: 2 + final.weighted], final, None))
        if is_holder(data):
            prefix = f"{key.strip('/')}/" if key else ""
            inner, data = only_matrix(name, data, options.graph, f"{whole}:{prefix}")
            key = prefix + inner
        if len(shape := shape_of(data)) != 2:
            remedy = "Select a matrix from it in Python, and pass that to a model" if shape[2:] else "Name another"
            raise source.error(None, f"{key or 'its array'} has the shape {shape}, and so is no matrix. {remedy}.")

    def triplets(final: ReadOptions) -> Triplets:
        found = from_object(name, data, final, None)
        assert found.shape
        with reading(name):
            labels = axis_names(name, root, key, found.shape, final)
        return replace(found, labels=labels, files=[source.path], notes={"matrix": key} if key else {})

    return Content.matrix(shape[0] == shape[1], triplets)
