"""Numbers as text, a batch at a time. Every double is written so that it reads back as itself."""

import numpy as np

from streamsdp._types import Array


def _digits(numbers: Array) -> Array:
    """Non-negative integers as rows of characters, padded in front with zero bytes."""
    highest = int(numbers.max())
    left: Array = numbers.astype(np.uint32 if highest < 2**32 else np.uint64)
    characters = np.empty((len(str(highest)), len(numbers)), np.uint8)
    for place in range(1, len(characters) + 1):
        tens = left // 10
        characters[-place] = (left - 10 * tens + ord("0")) * ((left > 0) | (place == 1))
        left = tens
    return characters.T


def _reals(values: Array) -> Array:
    """Doubles in their shortest exact form, padded behind with zero bytes. Each is formatted only once."""
    distinct, inverse = np.unique(values + 0.0, return_inverse=True)
    texts = np.array(list(map(repr, distinct.tolist())), "S")
    return texts.view(np.uint8).reshape(len(texts), -1).take(inverse, axis=0)


def text_rows(*columns: Array, end: bytes = b"\n") -> bytes:
    """Columns of non-negative integers or of doubles, side by side, with `end` after each row."""
    if not len(columns[0]):
        return b""
    fields = [_reals(column) if column.dtype.kind == "f" else _digits(column) for column in columns]
    table = np.full((len(columns[0]), sum(field.shape[1] + 1 for field in fields)), ord(" "), np.uint8)
    start = 0
    for field in fields:
        table[:, start : start + field.shape[1]] = field
        start += field.shape[1] + 1
    table[:, -1] = ord(end)
    return table.tobytes().translate(None, b"\0")
