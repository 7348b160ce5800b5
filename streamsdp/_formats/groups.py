"""Finding the matrix in what holds several arrays: a group of HDF5 or Zarr, a netCDF dataset, or AnnData."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from streamsdp._errors import InputError
from streamsdp._formats.chunked import is_a
from streamsdp._formats.triplets import ReadOptions
from streamsdp._progress import log
from streamsdp._store.backend import HEADER_KEY
from streamsdp._store.labels import Labels
from streamsdp._store.spool import BATCH_RECORDS

#: The arrays of a CSR or CSC matrix.
PARTS = ("data", "indices", "indptr")
# The tables of AnnData that name the rows and the columns of a matrix, by where that lies.
_AXES: dict[str, tuple[str, ...]] = {
    "X": ("obs", "var"),
    "layers": ("obs", "var"),
    "raw": ("obs", "raw/var"),
    "obsp": ("obs", "obs"),
    "varp": ("var", "var"),
    "obsm": ("obs",),
    "varm": ("var",),
}
# The most matrices that a message names.
_LISTED = 12


def _is_group(data: Any) -> bool:
    return is_a(data, "h5py", "Group") or is_a(data, "zarr", "Group")


def _is_anndata(data: Any) -> bool:
    return is_a(data, "anndata", "AnnData") or (_is_group(data) and data.attrs.get("encoding-type") == "anndata")


def is_compressed(data: Any) -> bool:
    """Whether it has the arrays of a CSR or CSC matrix, or has lost some of them."""
    if _is_group(data) and data.attrs.get("encoding-type") in ("csr_matrix", "csc_matrix"):
        return True
    return (_is_group(data) or isinstance(data, dict)) and "indptr" in data


def is_holder(data: Any) -> bool:
    other = hasattr(type(data), "columns") or hasattr(type(data), "dtype")  # These may answer oddly for any attribute.
    has_variables = not other and isinstance(getattr(data, "variables", None), Mapping)
    return (_is_group(data) or _is_anndata(data) or has_variables) and not is_compressed(data)


def declared(group: Any) -> tuple[Any, str | None]:
    """The shape and the layout that a compressed matrix states: as AnnData does, or by SciPy's names."""
    facts = {key: group[key] for key in ("shape", "format") if key in group} | dict(getattr(group, "attrs", {}))
    shape = facts.get("shape", facts.get("h5sparse_shape"))
    layout = facts.get("encoding-type", facts.get("format", facts.get("h5sparse_format")))
    layout = layout if layout is None else np.asarray(layout).item()
    layout = layout.decode() if isinstance(layout, bytes) else layout
    return shape if shape is None else np.ravel(shape).tolist(), layout and str(layout).removesuffix("_matrix")


def shape_of(matrix: Any) -> tuple[int, ...]:
    """Without leading axes of length 1. Empty for what is no array."""
    if is_compressed(matrix):
        return tuple(declared(matrix)[0] or [matrix["indptr"].shape[0] - 1] * 2)
    shape = tuple(getattr(matrix, "shape", None) or ())
    return shape[-2:] if set(shape[:-2]) == {1} else shape


def _members(holder: Any) -> dict[str, Any]:
    """By their paths."""
    if is_a(holder, "anndata", "AnnData"):
        tables = {kind: getattr(holder, kind) for kind in ("layers", "obsp", "varp")}
        return {"X": holder.X} | {f"{kind}/{key}": table[key] for kind, table in tables.items() for key in table}
    if is_a(holder, "zarr", "Group"):
        return dict(holder.members(max_depth=None))
    if is_a(holder, "h5py", "Group"):
        found: dict[str, Any] = {}
        holder.visititems(found.__setitem__)
        return found
    return dict(holder.data_vars if is_a(holder, "xarray", "Dataset") else holder.variables)


def member(name: str, holder: Any, key: str) -> Any:
    found = (holder if _is_group(holder) else _members(holder) if is_holder(holder) else {}).get(key.strip("/"))
    if found is None:
        shapes = _matrices(holder)[1] if is_holder(holder) else {}
        raise InputError(f"{name}: holds nothing named {key!r}. {_choice(shapes) if shapes else 'Check the name.'}")
    return found


def _matrices(holder: Any) -> tuple[dict[str, Any], dict[str, tuple[int, ...]]]:
    members = _members(holder)
    ours = tuple(f"{key}/" for key, each in members.items() if _is_group(each) and HEADER_KEY in each.attrs)
    members = {key: each for key, each in members.items() if not key.startswith(ours)}
    return members, {key: shape for key in sorted(members) if len(shape := shape_of(members[key])) >= 2}


def _choice(shapes: dict[str, tuple[int, ...]]) -> str:
    listed = [f"{key} ({' x '.join(map(str, shape))})" for key, shape in shapes.items()]
    return f"Choose one of {', '.join(listed[:_LISTED])}{', ...' * (len(listed) > _LISTED)}."


def only_matrix(name: str, holder: Any, graph: bool | None, file: str | None = None) -> tuple[str, Any]:
    """The one that suits the model, with its path. In AnnData that is X, if ratings are wanted."""
    members, shapes = _matrices(holder)
    fitting = [key for key, shape in shapes.items() if not graph or shape[-2] == shape[-1]]
    if graph is False and "X" in fitting and _is_anndata(holder):
        fitting = ["X"]
    if len(fitting) == 1 or len(shapes) == 1:
        key = (fitting or list(shapes))[0]
        return key, members[key]
    if not shapes:
        remedy = "name them with --columns" if file else "pass them as a tuple"
        raise InputError(f"{name}: holds no matrix. If it has flat arrays of rows, columns and values, {remedy}.")
    example = f"Name it as in {file}{(fitting or list(shapes))[0]}" if file else "Pass it on its own."
    raise InputError(
        f"{name}: holds several matrices. {_choice({key: shapes[key] for key in fitting} or shapes)} {example}"
    )


def _names(name: str, holder: Any, table: str, size: int, options: ReadOptions) -> Labels | None:
    """In the order of the matrix. None for AnnData's default names, which count from 0."""
    if _is_group(holder):
        names = holder[table][holder[table].attrs["_index"]]
        names = names["values"] if _is_group(names) else names  # Strings that may be missing have a mask beside them.
    else:
        names = getattr(holder, f"{table}_names").to_numpy()
    step = (getattr(names, "chunks", None) or [1])[0]
    step, ids = step * max(1, BATCH_RECORDS // step), options.id_tables()[0]
    for start in range(0, names.shape[0], step):
        some = names[start : start + step]
        for first in range(0, len(some), BATCH_RECORDS):
            ids.text_codes([id_ for id_ in some[first : first + BATCH_RECORDS].tolist() if id_ not in ("", b"")])
    labels, indices = ids.finish()
    if not len(labels) == size == names.shape[0]:
        log.warning("%s: the names in %s are not unique, so numbers from 0 take their place", name, table)
        return None
    if indices is None:
        return labels
    numbers = np.asarray(labels)[indices]
    return None if np.array_equal(numbers, np.arange(size)) else Labels(numbers)


def axis_names(name: str, holder: Any, key: str, shape: tuple[int, int], options: ReadOptions) -> list[Labels | None]:
    """Of the rows and the columns of the matrix at `key`, if `holder` is AnnData. A graph needs only the first."""
    tables = _AXES.get(key.strip("/").split("/")[0], ()) if _is_anndata(holder) else ()
    sizes = dict(zip(tables[:1] if options.graph else tables, shape, strict=False))
    found = [_names(name, holder, table, size, options) for table, size in sizes.items()]
    return [found[0], found[-1] if options.graph or tables[1:] else None] if found else [None, None]
