"""MATLAB files for tests: Level 5 by SciPy, and version 7.3 laid out as MATLAB does it."""

import io

import h5py
import numpy as np
import scipy.io
import scipy.sparse as sparse


def _numbers(values):
    if values.dtype.kind != "c":
        return values.astype(float)
    return np.rec.fromarrays([values.real, values.imag], names=["real", "imag"])


def _put(parent, name, value):
    kind = "double"
    if isinstance(value, dict):
        node, kind = parent.create_group(name), "struct"
        for field in value:
            _put(node, field, value[field])
    elif isinstance(value, np.ndarray) and value.dtype == object:
        node, kind = parent.create_dataset(name, value.shape[::-1], h5py.ref_dtype), "cell"
        cells = parent.file.require_group("#refs#")
        for index in np.ndindex(value.shape):
            _put(cells, key := str(len(cells)), value[index])
            node[index[::-1]] = cells[key].ref
    elif isinstance(value, str):
        node, kind = parent.create_dataset(name, data=np.array([[ord(each)] for each in value], "u2")), "char"
    elif sparse.issparse(value):
        value, node = sparse.csc_array(value), parent.create_group(name)
        node.attrs["MATLAB_sparse"] = np.uint64(value.shape[0])
        node["jc"] = value.indptr.astype("u8")
        if value.nnz:
            node["ir"], node["data"] = value.indices.astype("u8"), _numbers(value.data)
    elif (value := np.atleast_2d(value)).size:
        node = parent.create_dataset(name, data=_numbers(value.T), compression="gzip")
    else:
        node = parent.create_dataset(name, data=np.array(value.shape, "u8"))
        node.attrs["MATLAB_empty"] = np.uint8(1)
    node.attrs["MATLAB_class"] = np.bytes_(kind)


def mat_bytes(variables, version="7"):
    file = io.BytesIO()
    if version == "7.3":
        with h5py.File(file, "w", userblock_size=512) as root:
            for name in variables:
                _put(root, name, variables[name])
        file.seek(0)
        file.write(b"MATLAB 7.3 MAT-file, HDF5 schema 1.00 .".ljust(124) + b"\0\2IM")
    else:
        scipy.io.savemat(file, variables, do_compression=version == "7")
    return file.getvalue()
