"""The hash table that gives each distinct id a code."""

import numpy as np

from streamsdp._jit import kernel, subroutine
from streamsdp._jit.intrinsics import prefetch
from streamsdp._types import Array

_DIRECT = 1 << 62
# Ids between a prefetch and its use.
_AHEAD = 48


@subroutine
def _scrambled(key: int) -> int:
    key = (key ^ key >> 31) * 0x2545F4914F6CDD1D
    return (key ^ key >> 32) * 0x2545F4914F6CDD1D >> 31


@kernel
def intern(
    data: Array,
    starts: Array,
    ends: Array,
    slots: Array,
    direct: Array,
    arena: Array,
    offsets: Array,
    known: int,
    keys: Array,
    codes: Array,
) -> int:
    """Look up each data[start:end], add the new ones, and return the new number of ids.

    A slot is a key and a code plus one. The key of up to 7 bytes is those bytes, so it needs no comparison;
    that of a longer id is a negative hash. Small integers, the commonest ids, have their code plus one in
    `direct`, which is compact enough to stay in the cache. The caller leaves room in all arrays.
    """
    at = np.uint64
    mask = len(slots) // 2 - 1
    for item in range(len(starts)):
        start, end = starts[item], ends[item]
        key, position = 0, start
        while position < end and key < len(direct) and 48 <= data[at(position)] <= 57:
            key = 10 * key + data[at(position)] - 48
            position += 1
        if start < position == end and key < len(direct) and data[at(start)] != 48:
            keys[item] = _DIRECT + key
            continue
        key = end - start
        if key < 8:
            for position in range(start, end):
                key = key << 8 | data[at(position)]
        else:
            for position in range(start, end):
                key = (key ^ key >> 29 ^ data[at(position)]) * 0x2545F4914F6CDD1D
            key |= -(2**63)
        keys[item] = key
    for item in range(len(starts)):
        key = keys[at(min(item + _AHEAD, len(starts) - 1))]
        if key >= _DIRECT:
            prefetch(direct, key - _DIRECT, 1)
        else:
            prefetch(slots, 2 * (_scrambled(key) & mask), 1)
        key, start, length = keys[item], starts[item], ends[item] - starts[item]
        if key >= _DIRECT:
            code = direct[at(key - _DIRECT)] - 1
            if code < 0:
                direct[key - _DIRECT] = known + 1
        else:
            slot = _scrambled(key) & mask
            while slots[at(2 * slot + 1)]:
                code = slots[at(2 * slot + 1)] - 1
                if slots[at(2 * slot)] == key:
                    if key >= 0:
                        break
                    left = length if offsets[code + 1] - offsets[code] == length else -1
                    while left > 0 and arena[at(offsets[code] + left - 1)] == data[at(start + left - 1)]:
                        left -= 1
                    if left == 0:
                        break
                slot = slot + 1 & mask
            code = slots[at(2 * slot + 1)] - 1
            if code < 0:
                slots[2 * slot], slots[2 * slot + 1] = key, known + 1
        if code < 0:
            code, known = known, known + 1
            offsets[known] = offsets[code] + length
            for position in range(length):
                arena[offsets[code] + position] = data[start + position]
        codes[item] = code
    return known
