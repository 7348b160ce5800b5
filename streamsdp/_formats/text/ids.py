"""Turning users' ids into consecutive indices, with a compiled hash table."""

import unicodedata
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from streamsdp._errors import InputError
from streamsdp._formats.text.kernels.intern import intern
from streamsdp._store.labels import Labels, id_text
from streamsdp._store.problem_writer import MAX_ORDER
from streamsdp._types import Array

_STEP = 1 << 16


def _grown(array: Array, size: int) -> Array:
    if size <= len(array):
        return array
    larger = np.zeros(size + size // 2, array.dtype)
    larger[: len(array)] = array
    return larger


def _as_integers(arena: Array, offsets: Array) -> Array | None:
    """The ids as numbers, if each is a 64-bit integer that would be printed just as it was written."""
    numbers = np.empty(len(offsets) - 1, np.int64)
    for first in range(0, len(numbers), _STEP):
        bounds = offsets[first : first + _STEP + 1]
        negative = arena[bounds[:-1]] == ord("-")
        starts = bounds[:-1] + negative
        lengths = bounds[1:] - starts
        if lengths.min() < 1 or lengths.max() > 19:
            return None
        if ((arena[starts] == ord("0")) & (negative | (lengths > 1))).any():
            return None
        size = np.zeros(len(starts), np.uint64)
        for place in range(lengths.max()):
            digits = arena[starts + np.minimum(place, lengths - 1)] - np.uint8(ord("0"))
            if digits.max() > 9:
                return None
            size = np.where(place < lengths, size * np.uint64(10) + digits, size)
        if size.max() >= 2**63:
            return None
        numbers[first : first + _STEP] = np.where(negative, -size.astype(np.int64), size.astype(np.int64))
    return numbers


class IdTable:
    """Gives each distinct id a code, in order of first appearance.

    `reserve(bytes, task)` is told of each growth before it happens, and may refuse it.
    """

    def __init__(self, reserve: Callable[[int, str], None]) -> None:
        self._reserve, self._reserved = reserve, 0
        self._count = 0
        self._clear(2)
        self._arena = np.zeros(1, np.uint8)
        self._offsets = np.zeros(1, np.int64)
        self._binary = False

    def __len__(self) -> int:
        return self._count

    def _clear(self, words: int) -> None:
        self._slots, self._direct = np.zeros(words, np.int64), np.zeros(words // 2, np.int32)

    def _hold(self, size: int) -> None:
        self._reserve(size - self._reserved, f"The table of ids ({self._count:,} so far; more need more)")
        self._reserved = size

    def _lookup(self, data: Array, starts: Array, ends: Array) -> Array:
        keys, codes = np.empty(len(starts), np.int64), np.empty(len(starts), np.int32)
        starts, ends = starts.astype(np.int64), ends.astype(np.int64)
        self._count = intern(
            data, starts, ends, self._slots, self._direct, self._arena, self._offsets, self._count, keys, codes
        )
        return codes

    def codes(self, data: Array, starts: Array, ends: Array) -> Array:
        """The codes of the non-empty UTF-8 ids data[start:end]."""
        most = self._count + len(starts)
        if most > MAX_ORDER:
            raise InputError(f"The input has more than {MAX_ORDER:,} distinct ids. Split the problem.")
        size = int(self._offsets[self._count] + (ends - starts).sum())
        words = max(1 << (3 * most).bit_length(), len(self._slots))  # At most two slots in three are used.
        self._hold(10 * words + 2 * (8 * most + size))
        self._arena, self._offsets = _grown(self._arena, size + 1), _grown(self._offsets, most + 1)
        if words > len(self._slots):
            self._clear(words)
            bounds, self._count = self._offsets[: self._count + 1], 0
            for first in range(0, len(bounds) - 1, _STEP):
                part = bounds[first : first + _STEP + 1]
                self._lookup(self._arena, part[:-1], part[1:])
        return self._lookup(data, starts, ends)

    def integer_codes(self, ids: Array) -> Array:
        """The codes of integer ids. One table takes either these or texts."""
        self._binary = True
        starts = np.arange(0, 8 * len(ids), 8)
        return self.codes(ids.astype(np.int64).view(np.uint8), starts, starts + 8)

    def text_codes(self, ids: Sequence[Any]) -> Array:
        """The codes of Python objects, by the way they print."""
        if set(map(type, ids)) == {str}:  # All at once, unless an id holds the separator.
            data = np.frombuffer(bytearray("\0".join(ids) + "\0", "utf-8", "backslashreplace"), np.uint8)
            if len(ends := np.flatnonzero(data == 0)) == len(ids):
                return self.codes(data, np.append(0, ends[:-1] + 1), ends)
        encoded = [id_text(item).encode(errors="backslashreplace") for item in ids]
        bounds = np.cumsum([0, *map(len, encoded)])
        return self.codes(np.frombuffer(bytearray().join(encoded), np.uint8), bounds[:-1], bounds[1:])

    def _first_spellings(self) -> Array | None:
        """For each code, the first one whose id has the same Unicode normal form; None if all are in that form."""
        count, same = self._count, None
        for first in range(0, 0 if self._binary else count, _STEP):
            bounds = self._offsets[first : min(first + _STEP, count) + 1]
            if unicodedata.is_normalized("NFC", self._arena[bounds[0] : bounds[-1]].tobytes().decode(errors="replace")):
                continue
            same = np.arange(count) if same is None else same
            normal = [unicodedata.normalize("NFC", text) for text in Labels(self._arena, bounds)]
            same[first : first + len(normal)] = self.text_codes(normal)
        if same is None:
            return None
        earliest = np.full(self._count, count)
        np.minimum.at(earliest, same, np.arange(count))
        self._count = count  # The normal forms were entered only to be compared.
        return earliest[same]

    def finish(self) -> tuple[Labels, Array | None]:
        """The labels by index, and the index of each code; None where the codes are the indices."""
        spellings = self._first_spellings()
        self._clear(2)  # Rebuilt only if the input is read again, to place an error.
        offsets = self._offsets[: self._count + 1]
        arena = self._arena[: offsets[-1]]
        self._hold((20 * self._count + len(arena)) * (1 if spellings is None else 3))
        if spellings is not None:
            kept, lengths = spellings == np.arange(self._count), np.diff(offsets)
            labels = Labels(arena[np.repeat(kept, lengths)], np.append(0, np.cumsum(lengths[kept])))
            return labels, (np.cumsum(kept, dtype=np.int32) - 1)[spellings]
        numbers = arena.view(np.int64) if self._binary else _as_integers(self._arena, offsets)
        if numbers is None:
            return Labels(arena, offsets), None
        order = np.argsort(numbers)
        indices = np.empty(self._count, np.int32)
        indices[order] = np.arange(self._count, dtype=np.int32)
        return Labels(numbers[order]), indices
