"""The rows or the columns of a completed matrix, under the user's own ids."""

import functools
import re
import unicodedata
from typing import Any

import numpy as np

from streamsdp._errors import InputError
from streamsdp._store.labels import Labels, id_text
from streamsdp._types import Array

UNKNOWN = -1
_normal = functools.partial(unicodedata.normalize, "NFC")


def _text(id_: Any) -> str:
    """An id as a file would have it. A frame with gaps turns its integers into floats."""
    if isinstance(id_, float | np.floating) and float(id_).is_integer():
        return str(int(id_))
    return id_text(id_)


def id_array(name: str, ids: Any) -> Array:
    """Integers as they are; anything else as objects, so that 7 beside "a" or 1.5 stays 7."""
    try:
        array = np.asarray(ids, None if hasattr(ids, "dtype") else object)
    except (ValueError, TypeError):
        raise InputError(f"{name}: is not an array of ids. Give one id, or a list of them.") from None
    if array.dtype.kind == "O" and array.size and set(map(type, array.flat)) == {int}:
        array = np.asarray(array.tolist())
    return array


class Axis:
    """Ids are `labels` if there are any, and else the numbers from `first` on."""

    def __init__(self, size: int, labels: Labels | None, first: int) -> None:
        self.size, self._labels, self._first = size, labels, first
        self._textual = labels is not None and isinstance(labels[0], str)

    @functools.cached_property
    def ids(self) -> Array:
        """The id of each index."""
        if self._labels is None:
            return np.arange(self._first, self._first + self.size)
        return np.fromiter(self._labels, object, self.size) if self._textual else np.asarray(self._labels)

    @functools.cached_property
    def _by_text(self) -> dict[str, int]:
        """Each id as it was written, and in its Unicode normal form."""
        indices = dict(zip(self.ids, range(self.size), strict=True))
        return {_normal(id_): index for id_, index in indices.items() if not id_.isascii()} | indices

    @functools.cached_property
    def _order(self) -> Array:
        return np.argsort(self.ids)

    def _find_numbers(self, numbers: Array) -> Array:
        indices = self._order[np.minimum(self.ids.searchsorted(numbers, sorter=self._order), self.size - 1)]
        return np.where(self.ids[indices] == numbers, indices, UNKNOWN)

    def find(self, ids: Array) -> Array:
        """The index of each of a flat array of ids, or UNKNOWN. 7 and "7" are one id; "007" is another."""
        if ids.dtype.kind in "iu" and not self._textual:
            return self._find_numbers(ids.astype(np.int64))
        texts = list(map(_text, ids.tolist()))
        if self._textual:
            known = self._by_text
            return np.array([known.get(text if text in known else _normal(text), UNKNOWN) for text in texts], np.int64)
        numbers = {text: int(text) for text in set(texts) if re.fullmatch(r"0|-?[1-9][0-9]{0,18}", text)}
        numbers = {text: number for text, number in numbers.items() if abs(number) < 2**63}
        found = self._find_numbers(np.array(list(numbers.values()), np.int64))
        known = dict(zip(numbers, found.tolist(), strict=True))
        return np.array([known.get(text, UNKNOWN) for text in texts], np.int64)
