"""Checks of the arrays from which users build their own problems. Each refusal names its argument."""

import numbers
from typing import Any

import numpy as np

from streamsdp._errors import InputError
from streamsdp._store.problem_writer import AT_LEAST, AT_MOST, EQUAL, MAX_ORDER
from streamsdp._types import Array

_SENSES = {"=": EQUAL, "==": EQUAL, ">=": AT_LEAST, "<=": AT_MOST}


def whole_number(name: str, value: Any, lowest: int, highest: int = MAX_ORDER) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or not lowest <= int(value) <= highest:
        raise InputError(f"{name}: {value!r} is not allowed. Give a whole number from {lowest} to {highest:,}.")
    return int(value)


def as_array(name: str, values: Any) -> Array:
    try:
        return np.asarray(values)
    except (ValueError, TypeError):
        raise InputError(f"{name}: is not an array. Give numbers, in rows of one length.") from None


def real_array(name: str, values: Any) -> Array:
    """As float64, perhaps without a copy."""
    array = as_array(name, values)
    if array.dtype.kind not in "biuf":
        kind = "complex" if array.dtype.kind == "c" else f"not numeric ({array.dtype})"
        raise InputError(f"{name}: is {kind}. Give real numbers.")
    array = array.astype(np.float64, copy=False)
    if np.ma.is_masked(values) or not np.isfinite(array).all():
        raise InputError(f"{name}: holds NaN, infinity or a masked value. Give finite numbers.")
    return array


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


class BlockStructure:
    """The blocks along the diagonal of X, and which entries lie inside them."""

    def __init__(self, blocks: Any) -> None:
        self.sizes = np.atleast_1d(whole_array("blocks", blocks))
        lengths = np.abs(self.sizes)
        if self.sizes.ndim != 1 or not len(lengths) or not lengths.all() or (np.ndim(blocks) == 0 and blocks < 0):
            raise InputError(
                "blocks: is not an order or a list of sizes. Give a positive number, or a list without zeros "
                "in which a negative size marks a diagonal block."
            )
        if np.abs(self.sizes.astype(np.float64)).sum() > MAX_ORDER:
            raise InputError(f"blocks: add up to an order above the limit of {MAX_ORDER:,}. Check the sizes.")
        self.starts = np.append(0, np.cumsum(lengths))
        self.n = int(self.starts[-1])

    def _block_of(self, indices: Array) -> Array:
        return self.starts.searchsorted(indices, "right") - 1

    def _require_blocks(self, block: Array) -> None:
        if (unknown := (block < 0) | (block >= len(self.sizes))).any():
            raise InputError(f"block: X has {len(self.sizes)} blocks, so {block[unknown][0]} is none. Count from 0.")

    def place(
        self, rows: Array, columns: Array, block: Array | None, name: str = "rows, columns"
    ) -> tuple[Array, Array]:
        """The indices in X of entries that count within their `block`, or already within X."""
        if block is not None:
            self._require_blocks(block)
        limits = np.broadcast_to(self.n, len(rows)) if block is None else np.abs(self.sizes[block])
        for label, indices in (("rows", rows), ("columns", columns)):
            if (outside := (indices < 0) | (indices >= limits)).any():
                at = int(outside.argmax())
                raise InputError(
                    f"{label}: the index {indices[at]} at position {at} is not from 0 to {limits[at] - 1}. "
                    "Correct it, or the sizes."
                )
        shift = 0 if block is None else self.starts[block]
        if len(self.sizes) > 1 or self.sizes[0] < 0:
            home = self._block_of(rows + shift)
            stray = (home != self._block_of(columns + shift)) | ((self.sizes[home] < 0) & (rows != columns))
            if stray.any():
                at = int(stray.argmax())
                raise InputError(
                    f"{name}: the entry ({rows[at]}, {columns[at]}) lies outside the blocks of X, or off the "
                    "diagonal of a diagonal block. Correct it, or the blocks."
                )
        return rows + shift, columns + shift

    def place_vectors(self, vectors: Array, block: Any, name: str = "vectors") -> tuple[Array, int]:
        """Columns that each lie within one block, as rows; and the index in X of their first element."""
        start, length = 0, self.n
        if block is not None:
            number = whole_array("block", block)
            if number.ndim:
                raise InputError("block: is an array. Add the vectors of one block at a time.")
            self._require_blocks(number)
            start, length = int(self.starts[number]), abs(int(self.sizes[number]))
        if vectors.ndim not in (1, 2) or len(vectors) != length:
            raise InputError(f"{name}: has shape {vectors.shape}. Give the shape ({length},) or ({length}, terms).")
        terms = vectors.reshape(length, -1).T
        filled = terms != 0
        first = start + filled.argmax(axis=1)
        last = np.where(filled.any(axis=1), start + length - 1 - filled[:, ::-1].argmax(axis=1), first)
        self.place(first, last, None, name)
        return terms, start
