"""The signature of a call, and machine code made callable. Neither needs Numba."""

import ctypes
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from llvmlite import binding as llvm

#: Takes a kernel's arguments as one tuple. It returns NotImplemented if it was compiled for other types.
Entry = Callable[[tuple[Any, ...]], Any]


class ArrayType(NamedTuple):
    dtype: str
    dimensions: int
    layout: str
    writable: bool


#: An ArrayType, the dtype name of a number, None, or a plain tuple of these.
Signature = Any


class Code(NamedTuple):
    """An object file, the name of its entry, and the functions that it takes from the process."""

    binary: bytes
    entry: str
    imports: list[str]


#: NumPy's characters for the types that kernels take.
NUMBER_CODES = "?bBhHiIlLqQfdFD"
#: The Python objects to which an entry refers, by the names of their symbols.
SYMBOLS: dict[Any, str] = {
    each: f"streamsdp.{each!r}".replace(" ", "")
    for each in (None, NotImplemented, RuntimeError, tuple, np.ndarray, bool, int, float, complex)
} | {np.dtype(code).type: f"streamsdp.number{ord(code)}" for code in NUMBER_CODES}


class _Method(ctypes.Structure):
    """PyMethodDef. A built-in function is called several times as fast as one of ctypes."""

    _fields_ = (("name", ctypes.c_char_p), ("code", ctypes.c_void_p), ("flags", ctypes.c_int), ("doc", ctypes.c_char_p))


_ONE_ARGUMENT = 8  # METH_O
_new_function: Callable[..., Entry] = ctypes.PYFUNCTYPE(ctypes.py_object, *[ctypes.c_void_p] * 3)(
    ("PyCFunction_NewEx", ctypes.pythonapi)
)


def signature(value: Any) -> Signature:
    if isinstance(value, np.ndarray):
        flags = value.flags
        layout = "C" if flags.c_contiguous else "F" if flags.f_contiguous else "A"
        return ArrayType(value.dtype.name, value.ndim, layout, flags.writeable)
    if isinstance(value, tuple):
        return tuple(map(signature, value))
    return None if value is None else np.dtype(type(value)).name


@functools.cache
def _target() -> Any:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    return llvm.Target.from_triple(llvm.get_process_triple())


def processor() -> tuple[str, str, str]:
    """What tells one kind of CPU from another."""
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:
        features = ""
    return llvm.get_process_triple(), llvm.get_host_cpu_name(), features


def link(code: Code) -> Entry:
    """Each file gets an engine of its own, since two that different processes compiled may use the same names."""
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _target().create_target_machine())
    if not all(map(llvm.address_of_symbol, code.imports)):  # It calls on Numba's run-time library.
        from numba.core.registry import cpu_target

        cpu_target.target_context.refresh()
    engine.add_object_file(llvm.ObjectFileRef.from_data(code.binary))
    engine.finalize_object()
    method = _Method(b"kernel", engine.get_function_address(code.entry), _ONE_ARGUMENT, None)
    # A thread may still be in the kernel when the interpreter ends, so neither is ever freed.
    engine.detach()
    ctypes.pythonapi.Py_IncRef(ctypes.py_object(method))
    return _new_function(ctypes.addressof(method), None, None)


for _object, _symbol in SYMBOLS.items():
    llvm.add_symbol(_symbol, id(_object))
