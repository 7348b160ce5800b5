"""Checked batches, from columns of indices or ids and a column of values."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from streamsdp._errors import InputError
from streamsdp._formats.text.ids import IdTable
from streamsdp._formats.triplets import Batch, ones
from streamsdp._store.problem_writer import MAX_ORDER
from streamsdp._types import Array

Shape = tuple[int, int]


def real_values(name: str, values: Any, place: Callable[[int], str]) -> Array:
    """A float64 copy of values that are all real and finite."""
    array = np.asarray(values)
    try:
        if array.dtype.kind not in "biufO":
            raise TypeError
        array = array.astype(np.float64)
    except (TypeError, ValueError, OverflowError):
        kind = "complex" if array.dtype.kind == "c" else f"non-numeric ({array.dtype})"
        raise InputError(f"{name}: has {kind} values. Pass real numbers.") from None
    if np.ma.is_masked(values):
        array[values.mask] = np.nan
    if not (finite := np.isfinite(array)).all():
        at = int(finite.argmin())
        cause = "NaN" if np.isnan(array[at]) else "infinite"
        raise InputError(f"{name}: the value at {place(at)} is {cause}. Make it finite, or leave it out.")
    return array


def _indices(name: str, values: Any, start: int, size: int | None) -> Array:
    array = np.asarray(values)
    if array.dtype.kind not in "iuf":
        raise InputError(f"{name}: has indices of type {array.dtype}. Pass integers, or a pandas frame of ids.")
    if np.ma.is_masked(values):
        raise InputError(
            f"{name}: the index at position {start + values.mask.argmax()} is missing. Leave that pair out."
        )
    limit = MAX_ORDER if size is None else size
    good = (array >= 0) & (array < np.int64(limit))
    if array.dtype.kind == "f":
        good &= array == np.floor(array)
    if not good.all():
        at = int(good.argmin())
        raise InputError(
            f"{name}: the index {array[at]} at position {start + at} is not a whole number "
            f"from 0 to {limit - 1}. Correct it, or the size."
        )
    return array.astype(np.int64)


def _position(start: int) -> Callable[[int], str]:
    return lambda at: f"position {start + at}"


def index_batch(name: str, parts: list[Any], start: int, shape: Shape | None) -> Batch:
    """From columns of indices, and perhaps one of values."""
    rows = _indices(f"{name} (rows)", parts[0], start, shape[0] if shape else None)
    columns = _indices(f"{name} (columns)", parts[1], start, shape[1] if shape else None)
    values = real_values(name, parts[2], _position(start)) if parts[2:] else ones(len(rows))
    return Batch(rows, columns, values, np.arange(start, start + len(rows)))


def id_batch(
    name: str, parts: list[Array], start: int, tables: tuple[IdTable, IdTable], integers: Sequence[bool]
) -> Batch:
    """From columns of ids, none of them missing, and perhaps one of values."""

    def codes(table: IdTable, ids: Array, integer: bool) -> Array:
        return table.integer_codes(ids) if integer else table.text_codes(ids.tolist())

    if tables[0] is tables[1]:
        ends = np.empty(2 * len(parts[0]), np.int64 if all(integers) else object)
        ends[::2], ends[1::2] = parts[:2]
        both = codes(tables[0], ends, all(integers))
        rows, columns = both[::2], both[1::2]
    else:
        rows, columns = map(codes, tables, parts, integers)
    values = real_values(name, parts[2], _position(start)) if parts[2:] else ones(len(rows))
    return Batch(rows, columns, values, np.arange(start, start + len(rows)))


def whole_if_possible(ids: Array) -> Array:
    """Integer ids that a join or a missing value once turned into floats."""
    if ids.dtype.kind == "f" and (np.abs(ids) < 2**53).all() and (ids == np.floor(ids)).all():
        return ids.astype(np.int64)
    return ids
