"""Users' ids for vertices, rows and columns, held as arrays that every container format can store."""

from array import array
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, overload

import numpy as np

from streamsdp._types import Array


def id_text(id_: object) -> str:
    """An id as text. Bytes are read as UTF-8 if that can be printed, and are else given in hexadecimal."""
    if not isinstance(id_, bytes):
        return str(id_)
    text = id_.decode(errors="surrogateescape")
    return text if text.isprintable() else f"0x{id_.hex()}"


class Labels(Sequence[Any]):
    """The id of each index: integers in one array, or texts as UTF-8 bytes with offsets."""

    def __init__(self, data: Array, offsets: Array | None = None) -> None:
        self._data, self._offsets = data, offsets

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Array], name: str) -> "Labels | None":
        return cls(arrays[name], arrays.get(f"{name}_offsets")) if name in arrays else None

    @classmethod
    def of_texts(cls, texts: Iterable[str]) -> "Labels":
        data, offsets = bytearray(), array("q", [0])
        for text in texts:
            data += text.encode()
            offsets.append(len(data))
        return cls(np.frombuffer(data, np.uint8), np.frombuffer(offsets, np.int64))

    def to_arrays(self, name: str) -> dict[str, Array]:
        return {name: self._data} | ({} if self._offsets is None else {f"{name}_offsets": self._offsets})

    def __len__(self) -> int:
        return len(self._data) if self._offsets is None else len(self._offsets) - 1

    @overload
    def __getitem__(self, index: int) -> Any: ...
    @overload
    def __getitem__(self, index: slice) -> list[Any]: ...
    def __getitem__(self, index: int | slice) -> Any:
        if self._offsets is None:
            return self._data[index].tolist()
        position = range(len(self))[index]
        if isinstance(position, range):
            return [self[item] for item in position]
        return self._data[self._offsets[position] : self._offsets[position + 1]].tobytes().decode()

    def __iter__(self) -> Iterator[Any]:
        step = 1 << 16
        for start in range(0, len(self), step):
            yield from self[start : start + step]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.array(self._data if self._offsets is None else list(self), dtype)

    def __repr__(self) -> str:
        return f"<{len(self):,} labels: {', '.join(map(repr, self[:3]))}{', ...' if len(self) > 3 else ''}>"
