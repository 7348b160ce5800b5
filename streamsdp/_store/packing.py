"""Arrays whose attributes say that a number stands for "missing", or that values are scaled, as netCDF's do."""

import base64
import struct
from collections.abc import Mapping
from typing import Any

import numpy as np

from streamsdp._errors import InputError

_ATTRIBUTES = ("_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned")
# What netCDF leaves in the unwritten part of a variable that has no _FillValue: for floats, and for signed integers.
_NETCDF_FILLS = (9.969209968386869e36, -32767, -2147483647, -9223372036854775806)


def _declared(data: Any) -> dict[str, Any] | None:
    """The attributes that the array's own library does not apply; None for a plain array.

    xarray removes those that it has applied.
    """
    if isinstance(attributes := getattr(data, "attrs", None), Mapping):
        found = {name: attributes[name] for name in _ATTRIBUTES if name in attributes}
        if "_ARRAY_DIMENSIONS" in attributes and getattr(data, "fill_value", None) is not None:  # xarray, in Zarr 2.
            found.setdefault("_FillValue", data.fill_value)
        if isinstance(fill := getattr(data, "fillvalue", None), np.number) and fill.item() in _NETCDF_FILLS:
            found.setdefault("_FillValue", fill)
        return found or None
    if hasattr(data, "ncattrs"):  # netCDF4 masks and scales, unless that was switched off.
        left = _ATTRIBUTES[:2] * (not data.mask) + _ATTRIBUTES[2:] * (not data.scale)
        found = {name: data.getncattr(name) for name in left if name in data.ncattrs()}
        if found and data.scale and {"scale_factor", "add_offset"} & set(data.ncattrs()):
            raise InputError(f"{data.name}: netCDF4 would scale its fill values like data. Call set_auto_mask(True).")
        return found
    if hasattr(data, "maskandscale"):  # SciPy's netCDF files.
        if data.maskandscale:
            return {}
        fills = dict(zip("dfhi", (_NETCDF_FILLS[0], *_NETCDF_FILLS), strict=False))
        found = {name: getattr(data, name) for name in _ATTRIBUTES if hasattr(data, name)}
        return {"_FillValue": fills.get(data.typecode(), [])} | found
    return None


def _numbers(name: str, key: str, value: Any) -> Any:
    try:
        if isinstance(value, str) and len(value) == 12 and value.endswith("="):  # A float of xarray's, in Zarr 3.
            value = struct.unpack("<d", base64.b64decode(value))
        numbers = np.ravel(value)
        numbers = numbers if numbers.dtype.kind in "iuf" else numbers.astype(np.float64)
        return numbers if key in _ATTRIBUTES[:2] else float(numbers.item())
    except (ValueError, TypeError, struct.error):
        raise InputError(f"{name}: its attribute {key} is {value!r}, which is no number. Correct it.") from None


class _Unpacked:
    """Each part is an array of the true values. Missing ones are masked, and NaN for those who ignore a mask."""

    def __init__(self, name: str, data: Any, attributes: dict[str, Any]) -> None:
        self._data, self.shape, self.dtype = data, data.shape, np.dtype(np.float64)
        self._unsigned = attributes.pop("_Unsigned", None) in ("true", b"true")
        numbers = {key: _numbers(name, key, value) for key, value in attributes.items()}
        self._marks = [mark for key in _ATTRIBUTES[:2] for mark in numbers.get(key, ())]
        self._scale, self._offset = numbers.get("scale_factor", 1.0), numbers.get("add_offset", 0.0)

    def __getitem__(self, part: Any) -> Any:
        stored = self._data[part]
        raw, missing = np.asarray(stored), np.ma.getmask(stored)
        if raw.dtype.kind not in "iuf":
            return stored
        with np.errstate(over="ignore", invalid="ignore"):
            for mark in self._marks:  # An attribute in float64 may describe values in float32.
                mark = raw.dtype.type(mark) if raw.dtype.kind == "f" else mark
                missing = missing | (np.isnan(raw) if mark != mark else raw == mark)
            if self._unsigned and raw.dtype.kind == "i":
                raw = raw.view(raw.dtype.str.replace("i", "u"))
            if (self._scale, self._offset) != (1, 0):
                raw = raw.astype(np.float64) * self._scale + self._offset
        return np.ma.array(np.where(missing, np.nan, raw), mask=missing) if missing.any() else raw

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Any:
        return np.asarray(self[...], dtype)


def unpacked(name: str, data: Any) -> Any:
    """`data` itself, unless it is packed. Nothing is read until it is indexed."""
    if isinstance(data, np.ndarray) or (attributes := _declared(data)) is None:
        return data
    return _Unpacked(name, data, attributes)
