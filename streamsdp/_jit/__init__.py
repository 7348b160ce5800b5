"""The decorators through which all Numba code is compiled.

A kernel is a file of machine code for each signature, which runs without Numba. Numba is imported only to compile one,
since that import takes longer than many a solve.

Kernels take arrays, numbers, None and tuples of these, and return numbers. They allocate nothing, and so need no
reference counts, which threads would share and which are slow to compile.
"""

import functools
import importlib
import os
import threading
from collections.abc import Callable
from types import CellType, FunctionType
from typing import Any, NamedTuple, TypeVar, cast

import streamsdp._jit.cache as cache
import streamsdp._jit.loader as loader
from streamsdp._errors import StreamsdpError
from streamsdp._progress import log

Function = TypeVar("Function", bound=Callable[..., Any])

# Reassociation and contraction let loops vectorise. "nnan" and "ninf" are left out: they break NaN tests.
_RELAXED = {"reassoc", "contract", "nsz", "arcp"}
_lock = threading.RLock()


@functools.cache
def _announce_compilation() -> None:
    log.info("compiling kernels for this CPU; they are cached, so later runs start at once")


@functools.cache
def _announce_fallback() -> None:
    log.warning("this version of Numba does not work with our cache of kernels, so each run starts more slowly")


class Intrinsic(NamedTuple):
    """Stands for a name in simd.py, which imports Numba, until a kernel is compiled."""

    name: str


def _for_numba(value: Any, **options: Any) -> Any:
    """The real thing in place of a stand-in. Any other value is returned as it is."""
    if isinstance(value, Intrinsic):
        return getattr(importlib.import_module("streamsdp._jit.simd"), value.name)
    return value.dispatcher(**options) if isinstance(value, Subroutine) else value


class Subroutine:
    """Stands for a compiled function until a kernel is compiled."""

    def __init__(self, function: Any, **options: Any) -> None:
        self.function, self.options = function, {"error_model": "numpy", **options}
        self._source = cache.source_digest(function)
        self.dispatcher = functools.cache(self._dispatcher)

    def _globals(self) -> dict[str, Any]:
        known = self.function.__globals__
        return {name: known[name] for name in self.function.__code__.co_names if name in known}

    def sources(self) -> str:
        """A digest of its file, and of those of all that it calls."""
        used = [*self._globals().values(), *(cell.cell_contents for cell in self.function.__closure__ or ())]
        return cache.digest((self._source, [each.sources() for each in used if isinstance(each, Subroutine)]))

    def _dispatcher(self, cache: bool = False, **options: Any) -> Any:
        """The function in Numba's hands. The functions that it calls get the same `options`."""
        import numba

        function = self.function
        names = function.__globals__ | {name: _for_numba(value, **options) for name, value in self._globals().items()}
        cells = tuple(CellType(_for_numba(cell.cell_contents, **options)) for cell in function.__closure__ or ())
        copy = FunctionType(function.__code__, names, closure=cells)
        copy.__qualname__ = (
            function.__qualname__ + f"_{self.sources()[:8]}" * cache
        )  # Numba's cache sees one file only.
        return numba.njit(cache=cache, **options, **self.options)(copy)

    def __repr__(self) -> str:
        """It tells apart the functions that one factory makes, and is the same in every process."""
        function = self.function
        constants = [cell.cell_contents for cell in function.__closure__ or ()]
        return f"{function.__module__}.{function.__qualname__}:{function.__code__.co_firstlineno}{constants}"


class Kernel(Subroutine):
    """A function that Python calls. Each of its entries tests the arguments itself, and declines other types."""

    def __init__(self, function: Any, **options: Any) -> None:
        super().__init__(function, **options)
        functools.update_wrapper(self, function)
        #: By signature; and as a tuple, which other threads can go through while one is added.
        self.entries: dict[loader.Signature, loader.Entry] = {}
        self._tried: tuple[loader.Entry, ...] = ()

    def __call__(self, *arguments: Any) -> Any:
        for entry in self._tried:
            if (outcome := entry(arguments)) is not NotImplemented:
                return outcome
        if (outcome := self.prepare(loader.signature(arguments))(arguments)) is NotImplemented:
            raise TypeError(f"{self!r} cannot take {[type(argument) for argument in arguments]}")
        return outcome

    def prepare(self, signature: loader.Signature) -> loader.Entry:
        """Load the code for this signature, or else compile and save it."""
        with _lock:
            if signature not in self.entries:
                self.entries[signature] = entry = self._entry(signature)
                self._tried += (entry,)
            return self.entries[signature]

    def _entry(self, signature: loader.Signature) -> loader.Entry:
        if os.environ.get("NUMBA_DISABLE_JIT", "0") not in ("", "0"):
            raise StreamsdpError("NUMBA_DISABLE_JIT is set, but streamsdp's kernels run only when compiled. Unset it.")
        name = cache.file_name(self.function.__name__, (self.sources(), repr(self), signature))
        try:
            if (code := cache.read(name)) is None:
                _announce_compilation()
                build = importlib.import_module("streamsdp._jit.build")
                cache.write(name, code := build.machine_code(self.dispatcher(**build.BARE), signature))
            return loader.link(code)
        except Exception as error:  # Numba's internals have changed. If the kernel is at fault, Numba will say so.
            log.debug("%r is left to Numba: %s", self, error)
            _announce_fallback()
            plain = self.dispatcher(cache=cache.writable_folder() is not None, nogil=True)
            return lambda arguments: plain(*arguments)


def kernel(function: Function) -> Function:
    """Compile on first use, with strict IEEE arithmetic; release the GIL; cache on disk."""
    return cast(Function, Kernel(function))


def numeric_kernel(function: Function) -> Function:
    """As `kernel`, but sums may be reordered. The order is fixed at compile time, so runs repeat."""
    return cast(Function, Kernel(function, fastmath=_RELAXED))


def subroutine(function: Function, inline: bool = False) -> Function:
    """A function that kernels call, with their arithmetic."""
    return cast(Function, Subroutine(function, forceinline=inline))


def inlined(function: Function) -> Function:
    """A `subroutine` that becomes part of its caller, so that vectors stay in registers."""
    return subroutine(function, inline=True)
