"""The decorators through which all Numba code is compiled."""

import contextlib
import functools
import hashlib
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, NoReturn, TypeVar, cast

import numba

from streamsdp._errors import StreamsdpError
from streamsdp._progress import log

Function = TypeVar("Function", bound=Callable[..., Any])

# Reassociation and contraction let loops vectorise. "nnan" and "ninf" are left out: they break NaN tests.
_RELAXED = {"reassoc", "contract", "nsz", "arcp"}


@functools.cache
def _shared_source_digest() -> str:
    """Numba's cache notices edits to a kernel's own file only, so the name carries the shared files' hash."""
    here = Path(__file__)
    shared = (here, here.parent / "_kernels" / "simd.py")
    return format(zlib.crc32(b"".join(path.read_bytes() for path in shared if path.exists())), "08x")


@functools.cache
def _announce_no_cache() -> None:
    log.warning("no folder for compiled kernels is writable, so every run compiles; set NUMBA_CACHE_DIR to one")


@functools.cache
def _announce_compilation() -> None:
    log.info("compiling kernels for this CPU; they are cached, so later runs start at once")


class _CacheFiles:
    """One file for each signature and CPU, which says itself what it was compiled from.

    Numba writes an index first and numbered files after it. If the second write fails, or another job takes the
    same number, the index leads to other code.
    """

    def __init__(self, indexed: Any) -> None:
        self._read, self._write, self.flush = indexed._load_data, indexed._save_data, indexed.flush
        self._stem, self._source = indexed._index_name.removesuffix(".nbi"), indexed._source_stamp

    def _name(self, key: Any) -> str:
        digest = hashlib.sha256(repr((numba.__version__, key[:2])).encode()).hexdigest()
        return f"{self._stem}.{digest[:16]}.nbc"

    def save(self, key: Any, data: Any) -> None:
        self._write(self._name(key), (self._source, key, data))

    def load(self, key: Any) -> Any:
        try:
            source, saved_key, data = self._read(self._name(key))
        except Exception:  # It is absent, or a crash has left it empty or cut short.
            return None
        return data if (source, saved_key) == (self._source, key) else None


@functools.cache
def _cache_class() -> type:
    from numba.core.caching import FunctionCache
    from numba.core.runtime import rtsys

    class LightCache(FunctionCache):
        """Numba's disk cache, less its index and two habits.

        Before it loads a kernel, Numba imports all that it would need to compile one, SciPy included, which
        takes over half a second. And a full disk makes it fail, although the kernel is ready to run.
        """

        def __init__(self, function: Any) -> None:
            super().__init__(function)
            self._cache_file: Any = _CacheFiles(self._cache_file)

        def load_overload(self, signature: Any, context: Any) -> Any:
            try:
                rtsys.initialize(context)
                loaded = self._load_overload(signature, context)
            except Exception:  # This relies on Numba's internals; if they change, take its own route.
                loaded = super().load_overload(signature, context)
            if loaded is None:
                _announce_compilation()
            return loaded

        def save_overload(self, signature: Any, data: Any) -> None:
            with contextlib.suppress(OSError):
                super().save_overload(signature, data)

    return LightCache


def _refuse_to_run(*arguments: Any) -> NoReturn:
    raise StreamsdpError("NUMBA_DISABLE_JIT is set, but streamsdp's kernels run only when compiled. Unset it.")


def _cached(function: Function, **options: Any) -> Function:
    if numba.config.DISABLE_JIT:
        return cast(Function, _refuse_to_run)
    function.__qualname__ += "_" + _shared_source_digest()
    compiled = numba.njit(nogil=True, error_model="numpy", no_cfunc_wrapper=True, **options)(function)
    try:
        try:
            compiled._cache = _cache_class()(function)
        except (ImportError, AttributeError, TypeError):  # Numba's internals have changed; take its own cache.
            compiled.enable_caching()
    except RuntimeError:
        _announce_no_cache()
    return cast(Function, compiled)


def kernel(function: Function) -> Function:
    """Compile on first use, with strict IEEE arithmetic; release the GIL; cache on disk."""
    return _cached(function)


def numeric_kernel(function: Function) -> Function:
    """As `kernel`, for code that allocates nothing: threads then share no reference counts.

    Sums may be reordered. The order is fixed at compile time, so runs repeat.
    """
    return _cached(function, fastmath=_RELAXED, _nrt=False)


def subroutine(function: Function, inline: bool = False) -> Function:
    """A function that only kernels of the same file call. It takes their arithmetic and their cache."""
    compile_ = numba.njit(error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True, forceinline=inline)
    return cast(Function, compile_(function))


def inlined(function: Function) -> Function:
    """A `subroutine` that becomes part of its caller, so that vectors stay in registers."""
    return subroutine(function, inline=True)
