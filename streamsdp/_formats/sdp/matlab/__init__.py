"""MATLAB files, read a batch of entries at a time. `scipy.io.loadmat` would hold each variable whole."""

import numpy as np

from streamsdp._formats.sdp.matlab import level5
from streamsdp._formats.sdp.matlab.values import Struct
from streamsdp._formats.source import Source

_BYTE_ORDERS = {b"IM": "<", b"MI": ">"}
_HDF5_VERSION = 0x200


def read_variables(source: Source) -> Struct:
    header = source.magic[: level5.HEADER_BYTES]
    if (order := _BYTE_ORDERS.get(header[126:])) is None:
        raise source.error(None, "has no header of a MATLAB file. Save it with -v7 or -v7.3, or copy it again.")
    if np.frombuffer(header[124:126], f"{order}u2")[0] != _HDF5_VERSION:
        return level5.variables(source.seekable(), order)
    import h5py

    from streamsdp._formats.sdp.matlab import hdf5

    return hdf5.variables(source.closing(h5py.File(source.seekable(), "r")))
