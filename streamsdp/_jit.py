"""The decorators through which all Numba code is compiled."""

import functools
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])

# Reassociation and contraction let loops vectorise. "nnan" and "ninf" are left out: they break NaN tests.
_RELAXED = {"reassoc", "contract", "nsz", "arcp"}


@functools.cache
def _shared_source_digest() -> str:
    """Numba's cache notices edits to a kernel's own file only, so the name carries the shared files' hash."""
    here = Path(__file__)
    shared = (here, here.parent / "_kernels" / "simd.py")
    return format(zlib.crc32(b"".join(path.read_bytes() for path in shared if path.exists())), "08x")


def _cached(function: Function, **options: Any) -> Function:
    function.__qualname__ += "_" + _shared_source_digest()
    options.update(nogil=True, error_model="numpy", no_cfunc_wrapper=True)
    try:
        return cast(Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # No cache folder is writable: compile in every process.
        return cast(Function, numba.njit(**options)(function))


def kernel(function: Function) -> Function:
    """Compile on first use, with strict IEEE arithmetic; release the GIL; cache on disk."""
    return _cached(function)


def numeric_kernel(function: Function) -> Function:
    """As `kernel`, but sums may be reordered. The order is fixed at compile time, so runs repeat."""
    return _cached(function, fastmath=_RELAXED)


def subroutine(function: Function) -> Function:
    """A function that only kernels of the same file call. It gets no Python entry and no cache file."""
    compile_ = numba.njit(error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True, fastmath=False)
    return cast(Function, compile_(function))
