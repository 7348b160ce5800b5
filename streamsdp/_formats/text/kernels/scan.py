"""The one compiled loop behind every text format: it splits lines into fields and converts the numbers."""

import functools
import math

import numpy as np

from streamsdp._jit import kernel, subroutine
from streamsdp._types import Array

# What a byte means. COMMENT hides a line that it starts, SPACED_COMMENT does so if a blank follows it,
# and REMARK hides the rest of a line from the start of any field.
NEWLINE, SEPARATOR, BLANK, ORDINARY, QUOTE, COMMENT, SPACED_COMMENT, REMARK = range(8)

# What a field holds. Numbers are told apart by their decimal mark. In the DOUBTFUL ones, such as 1,250,
# the mark could also set off thousands.
PLAIN, POINT, DOUBTFUL_POINT, COMMA, DOUBTFUL_COMMA, TEXT, EMPTY = range(7)

# Within these powers of ten no step of the conversion overflows or is subnormal.
_LOWEST, _HIGHEST = -280, 280


@functools.cache
def power_tables() -> tuple[Array, Array, Array]:
    """The leading 64 bits of each power of ten, the power of two that scales them, and the exact powers."""
    leading, scales = [], []
    for exponent in range(_LOWEST, _HIGHEST + 1):
        wide = (10**exponent << 1024) if exponent >= 0 else (1 << 1024) // 10**-exponent
        excess = wide.bit_length() - 64
        leading.append(wide >> excess)
        scales.append(math.ldexp(1.0, excess - 1024 + 64))
    return np.array(leading, np.uint64), np.array(scales), np.array([float(10**k) for k in range(23)])


@subroutine
def _rounded_product(digits: np.uint64, power: np.uint64, scale: float, truncated: bool) -> float:
    """digits x power x scale / 2^64 to the nearest double, or NaN if that is too close to a tie to tell.

    This is the first step of the Eisel-Lemire algorithm. `power`, and perhaps `digits`, were rounded down.
    """
    one, half, low = np.uint64(1), np.uint64(32), np.uint64(0xFFFFFFFF)
    top = one << np.uint64(63)
    factor = 2048.0
    while digits < top:
        digits <<= one
        factor *= 0.5
    a, b, c, d = digits >> half, digits & low, power >> half, power & low
    product = a * c + (a * d >> half) + (b * c >> half)  # Less than 4 below the exact value.
    if product < top:
        product <<= one
        factor *= 0.5
    dropped = np.int64(product & np.uint64(2047))
    if 1024 - (64 if truncated else 8) <= dropped <= 1024:
        return np.nan
    return float(np.int64(product >> np.uint64(11)) + (dropped > 1024)) * factor * scale


@kernel
def scan(
    data: Array,
    classes: Array,
    delimited: bool,
    leading: Array,
    scales: Array,
    tens: Array,
    values: Array,
    kinds: Array,
    starts: Array,
    ends: Array,
    firsts: Array,
    lines: Array,
) -> tuple[int, int, int, int]:
    """Split `data`, which ends in a newline, into rows of fields. Quoted fields are unescaped in place.

    Fills `values`, `kinds`, `starts` and `ends` for each field, and `firsts` (its first field) and `lines`
    for each row. Empty fields at the end of a row are left out. A number that needs exact arithmetic is
    left as NaN. Returns the counts of rows, lines and bytes done (a row with an open quote is not), and
    of those numbers.
    """
    # The operator `in` is avoided: with it, loading the cached kernel takes twice as long.
    at = np.uint64  # Unsigned indices spare the test for wrap-around.
    size = len(data)
    boundary = SEPARATOR if delimited else BLANK
    position = count = rows = line = hard = 0
    while position < size:
        row_start, row_line, kept = position, line, count
        firsts[at(rows)] = count
        while classes[data[at(position)]] == BLANK:
            position += 1
        role = classes[data[at(position)]]
        hidden = role >= COMMENT and (role != SPACED_COMMENT or classes[data[at(position + 1)]] <= BLANK)
        while not hidden:
            while classes[data[at(position)]] == BLANK:
                position += 1
            role = classes[data[at(position)]]
            if (role == NEWLINE) | (role == REMARK):
                break

            # Most fields are a few digits.
            start, whole = position, 0
            while 48 <= data[at(position)] <= 57:
                whole = whole * 10 + (data[at(position)] - 48)
                position += 1
            end = position
            value, kind = float(whole), PLAIN
            if classes[data[at(position)]] > boundary or not 0 < end - start < 16:
                if role == QUOTE:
                    position += 1
                    while position < size and (data[at(position)] != 34 or data[at(position + 1)] == 34):
                        line += data[at(position)] == 10
                        data[at(end)] = data[at(position)]
                        position += 2 if data[at(position)] == 34 else 1
                        end += 1
                    if position >= size:
                        return rows, row_line, row_start, hard
                    position += 1
                while classes[data[at(position)]] > boundary:
                    data[at(end)] = data[at(position)]
                    position += 1
                    end += 1
                while end > start and classes[data[at(end - 1)]] == BLANK:
                    end -= 1
                while start < end and classes[data[at(start)]] == BLANK:
                    start += 1

                cursor = start + (start < end and (data[at(start)] == 45 or data[at(start)] == 43))
                first, mark, exponent, truncated = cursor, -1, 0, False
                digits = np.uint64(0)
                while cursor < end:
                    byte = data[at(cursor)]
                    if 48 <= byte <= 57:
                        if digits < np.uint64(10**18):
                            digits = digits * np.uint64(10) + np.uint64(byte - 48)
                            exponent -= mark >= 0
                        else:
                            exponent += mark < 0
                            truncated = True
                    elif mark < 0 and (byte == 44) | (byte == 46):
                        mark = cursor
                    else:
                        break
                    cursor += 1
                valid = cursor - first > (mark >= 0)
                if mark >= 0:
                    kind = POINT if data[at(mark)] == 46 else COMMA
                    kind += cursor == end == mark + 4 and 0 < mark - first < 4 and data[at(first)] != 48
                if cursor + 1 < end and 100 <= data[at(cursor)] | 32 <= 101:  # e, E, and Fortran's d, D.
                    negative = data[at(cursor + 1)] == 45
                    cursor += 2 if negative or data[at(cursor + 1)] == 43 else 1
                    valid = valid and cursor < end
                    written = 0
                    while cursor < end and 48 <= data[at(cursor)] <= 57:
                        if written < 10**8:
                            written = written * 10 + (data[at(cursor)] - 48)
                        cursor += 1
                    exponent += -written if negative else written

                value = np.nan
                if cursor < end or not valid:
                    kind = TEXT if start < end else EMPTY
                else:
                    if digits == np.uint64(0):
                        value = 0.0
                    elif digits < np.uint64(2**53) and -22 <= exponent <= 22:  # One rounding of exact numbers.
                        value = digits * tens[exponent] if exponent >= 0 else digits / tens[-exponent]
                    elif _LOWEST <= exponent <= _HIGHEST:
                        index = exponent - _LOWEST
                        value = _rounded_product(digits, leading[index], scales[index], truncated)
                    hard += value != value
                    if data[at(start)] == 45:
                        value = -value

            values[at(count)], kinds[at(count)], starts[at(count)], ends[at(count)] = value, kind, start, end
            count += 1
            if kind != EMPTY:
                kept = count
            position += classes[data[at(position)]] == SEPARATOR
        while data[at(position)] != 10:
            position += 1
        position += 1
        line += 1
        count = kept
        if not hidden:
            lines[at(rows)] = row_line
            rows += 1
    firsts[rows] = count
    return rows, line, size, hard
