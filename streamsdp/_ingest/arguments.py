"""Checks of the arrays from which users build their own problems. Each refusal names its argument."""

import numbers
from typing import Any

import numpy as np

from streamsdp._errors import InputError
from streamsdp._store.packing import unpacked
from streamsdp._store.problem_writer import AT_LEAST, AT_MOST, EQUAL, MAX_ORDER
from streamsdp._types import Array

_SENSES = {"=": EQUAL, "==": EQUAL, ">=": AT_LEAST, "<=": AT_MOST}


def whole_number(name: str, value: Any, lowest: int, highest: int = MAX_ORDER) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or not lowest <= int(value) <= highest:
        raise InputError(f"{name}: {value!r} is not allowed. Give a whole number from {lowest} to {highest:,}.")
    return int(value)


def as_array(name: str, values: Any) -> Array:
    values = unpacked(name, values)
    try:
        return np.asarray(values)
    except (ValueError, TypeError):
        raise InputError(f"{name}: is not an array. Give numbers, in rows of one length.") from None


def number_array(name: str, values: Any, allow_complex: bool, keep_single: bool = False) -> Array:
    """In double precision, perhaps without a copy."""
    array = as_array(name, values)
    if array.dtype.kind not in "biuf" + "c" * allow_complex:
        kind = "complex" if array.dtype.kind == "c" else f"not numeric ({array.dtype})"
        raise InputError(f"{name}: is {kind}. Give real {'or complex ' * allow_complex}numbers.")
    if not (keep_single and array.dtype in (np.float32, np.complex64)):
        array = array.astype(np.complex128 if array.dtype.kind == "c" else np.float64, copy=False)
    if np.ma.is_masked(values) or not np.isfinite(array).all():
        raise InputError(f"{name}: holds NaN, infinity or a masked value. Give finite numbers.")
    return array


def real_array(name: str, values: Any) -> Array:
    return number_array(name, values, allow_complex=False)


def check_flag(name: str, value: Any) -> None:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name}: {value!r} is not allowed. Give True or False.")


def whole_array(name: str, values: Any) -> Array:
    array = as_array(name, values)
    if array.dtype.kind not in "iu" and array.size:
        raise InputError(f"{name}: has type {array.dtype}. Give integers.")
    return array.astype(np.int64, copy=False)


def broadcast(named: dict[str, Array]) -> dict[str, Array]:
    """Flat copies of one length."""
    try:
        arrays = np.broadcast_arrays(*named.values())
    except ValueError:
        shapes = ", ".join(str(array.shape) for array in named.values())
        raise InputError(
            f"{', '.join(named)}: have the shapes {shapes}. Give arrays of one length, or single numbers."
        ) from None
    return {name: array.flatten() for name, array in zip(named, arrays, strict=True)}


def _for_each(name: str, array: Array, count: int) -> Array:
    if array.shape not in ((), (count,)):
        raise InputError(f"{name}: has shape {array.shape}. Give one, or one for each of {count} constraints.")
    return array


def senses(sense: Any, count: int) -> Array:
    """The stored codes of "=", "<=" and ">="."""
    texts = _for_each("sense", as_array("sense", sense), count).astype(str)
    if (unknown := ~np.isin(texts, list(_SENSES))).any():
        raise InputError(f"sense: {str(texts[unknown][0])!r} is unknown. Give '=', '<=' or '>='.")
    return np.select([texts == text for text in _SENSES], list(_SENSES.values())).astype(np.int8)


def softness(penalty: Any, count: int) -> Array:
    """1 / w for each penalty weight w, and 0 for a hard constraint."""
    weights = _for_each("penalty", as_array("penalty", penalty), count)
    if weights.dtype.kind == "O":
        weights = as_array("penalty", np.where(np.equal(weights, None), np.inf, weights).tolist())  # type: ignore[call-overload]
    if weights.dtype.kind not in "iuf" or not (weights.astype(np.float64) > 1e-300).all():
        raise InputError("penalty: holds a weight that is not a positive number. For a hard constraint give inf.")
    return np.asarray(1 / weights.astype(np.float64))
