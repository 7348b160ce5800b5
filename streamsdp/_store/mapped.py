"""Vectors that are mapped from a scratch file, and ways through them that leave no page resident.

Such a vector is an ordinary array, so any code may use it. A page counts as the process's memory from its first use
until it is released; the system then keeps it in its page cache, and writes it to the file in the background.
"""

import contextlib
import mmap
import os
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from streamsdp._errors import OutputError
from streamsdp._resources import format_size
from streamsdp._store.spool import ScratchFile, scratch_folder
from streamsdp._types import Array, PathLike

#: The elements of a run.
RUN = 1 << 18
#: The system maps the neighbours of a page along with it, within an aligned range of at most so many bytes.
_NEIGHBOURHOOD = 1 << 21
#: What one reader keeps resident of a mapped vector.
WINDOW_BYTES = 8 * RUN + 2 * _NEIGHBOURHOOD


class _ScratchMapping(mmap.mmap):
    """Known to be shared with its file. Releasing a page of a private mapping would lose what was written to it."""


def is_memory(scratch: PathLike | None) -> bool:
    """Whether the folder's file system keeps its files in memory, as far as the system tells."""
    with contextlib.suppress(OSError):
        device = os.stat(scratch_folder(scratch)).st_dev
        for line in Path("/proc/self/mountinfo").read_text(errors="replace").splitlines():
            if line.split()[2] == f"{os.major(device)}:{os.minor(device)}":
                return line.partition(" - ")[2].split()[0] in ("tmpfs", "ramfs")
    return False


def _reserve(descriptor: int, size: int) -> None:
    if hasattr(os, "posix_fallocate"):
        return os.posix_fallocate(descriptor, 0, size)
    zeros = memoryview(bytes(8 * RUN))
    while size:
        size -= os.write(descriptor, zeros[:size])


def mapped_zeros(count: int, scratch: PathLike | None) -> Array:
    """In a file that lives as long as the array. Its space is taken at once: a full disk kills a mapped write."""
    size = 8 * max(count, 1)
    with ScratchFile(scratch).file as file:
        try:
            _reserve(file.fileno(), size)
            return np.ndarray(count, np.float64, _ScratchMapping(file.fileno(), size))
        except OSError as error:
            raise OutputError(
                f"{scratch_folder(scratch)}: cannot take a vector of {format_size(size)}, for which the memory budget "
                f"has no room: {error.strerror}. Choose a --scratch folder with more free space, or raise --memory."
            ) from error


def _mapping_of(array: Array) -> mmap.mmap | None:
    owner: object = array
    while isinstance(owner, np.ndarray):
        owner = owner.base
    if isinstance(owner, _ScratchMapping) or (isinstance(owner, mmap.mmap) and memoryview(owner).readonly):
        return owner
    return None


def is_mapped(array: Array) -> bool:
    return _mapping_of(array) is not None


def release(part: Array) -> None:
    """Stop holding the pages of this part of a mapped array. No value changes, and other arrays are left alone."""
    if (mapping := _mapping_of(part)) is None or not part.size:
        return
    origin = np.frombuffer(mapping, np.uint8).ctypes.data
    low, high = np.lib.array_utils.byte_bounds(part)
    start = max(low - low % _NEIGHBOURHOOD - origin, 0)
    with contextlib.suppress(OSError):  # It is refused for memory that the user has locked.
        mapping.madvise(mmap.MADV_DONTNEED, start, high + -high % _NEIGHBOURHOOD - origin - start)


def runs(*arrays: Array, length: int = RUN) -> Iterator[slice]:
    """The rows of equally long arrays, a run at a time. Each is released once the next is asked for."""
    count, mapped = len(arrays[0]), [array for array in arrays if is_mapped(array)]
    for start in range(0, count, length):
        yield (run := slice(start, min(start + length, count)))
        for array in mapped:
            release(array[run])


def in_runs(arrays: Iterable[Array]) -> Iterator[Array]:
    """The same rows in short batches."""
    return (array[run] for array in arrays for run in runs(array))


def fill(out: Array, batches: Iterable[Array]) -> Array:
    """Copy the batches into `out`, one after another."""
    done = 0
    for batch in in_runs(batches):
        out[done : done + len(batch)] = batch
        release(out[done : done + len(batch)])
        done += len(batch)
    return out
