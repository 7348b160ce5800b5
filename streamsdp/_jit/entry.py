"""The function through which Python calls a kernel: it tests the arguments' types, unpacks them, and drops the GIL.

It reads arrays through the structures of NumPy's C interface, so the machine code needs nothing of Numba's.
"""

import ctypes
import functools
import sys
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from streamsdp._jit.loader import NUMBER_CODES, SYMBOLS

_BYTE, _INT, _SIZE = ir.IntType(8), ir.IntType(32), ir.IntType(64)
_POINTER, _SIZES = _BYTE.as_pointer(), _SIZE.as_pointer()
_C_CONTIGUOUS, _F_CONTIGUOUS, _WRITABLE = 1, 2, 0x400
_SWAPPED = ">" if sys.byteorder == "little" else "<"


class _Object(ctypes.Structure):
    """PyObject."""

    _fields_ = (("counts", ctypes.c_byte * (object.__basicsize__ - 8)), ("type", ctypes.c_void_p))


class _Array(ctypes.Structure):
    """The start of PyArrayObject."""

    _fields_ = (
        ("head", _Object),
        ("data", ctypes.c_void_p),
        ("dimensions", ctypes.c_int),
        ("shape", ctypes.c_void_p),
        ("strides", ctypes.c_void_p),
        ("base", ctypes.c_void_p),
        ("dtype", ctypes.c_void_p),
        ("flags", ctypes.c_int),
    )


class _Dtype(ctypes.Structure):
    """The start of PyArray_Descr."""

    _fields_ = (
        ("head", _Object),
        ("scalar", ctypes.c_void_p),
        ("kind", ctypes.c_char),
        ("code", ctypes.c_char),
        ("order", ctypes.c_char),
    )


def _codes(kind: Any) -> list[str]:
    """NumPy may have two characters for one type, as for long and long long."""
    return [code for code in NUMBER_CODES if np.dtype(code) == np.dtype(kind.name)]


class _Writer:
    def __init__(self, context: Any, module: Any, name: str) -> None:
        self.context, self.function = context, ir.Function(module, ir.FunctionType(_POINTER, [_POINTER] * 2), name)
        self.builder = ir.IRBuilder(self.function.append_basic_block())
        self.python = context.get_python_api(self.builder)
        self._mismatch = self.function.append_basic_block()
        with self.builder.goto_block(self._mismatch):
            self.give(NotImplemented)

    def address(self, value: Any) -> Any:
        module, name = self.builder.module, SYMBOLS[value]
        return module.globals.get(name) or ir.GlobalVariable(module, _BYTE, name)

    def call(self, name: str, returns: Any, *arguments: Any) -> Any:
        kind = ir.FunctionType(returns, [argument.type for argument in arguments])
        return self.builder.call(cgutils.get_or_insert_function(self.builder.module, kind, name), arguments)

    def give(self, constant: Any) -> None:
        self.call("Py_IncRef", ir.VoidType(), self.address(constant))
        self.builder.ret(self.address(constant))

    def _require(self, condition: Any) -> None:
        following = self.function.append_basic_block()
        self.builder.cbranch(condition, following, self._mismatch)
        self.builder.position_at_end(following)

    def _require_among(self, value: Any, *choices: Any) -> None:
        tests = [self.builder.icmp_unsigned("==", value, choice) for choice in choices]
        self._require(functools.reduce(self.builder.or_, tests))

    def _read(self, value: Any, field: Any, kind: Any = _POINTER) -> Any:
        return self.builder.load(
            self.builder.bitcast(self.builder.gep(value, [_SIZE(field.offset)]), kind.as_pointer())
        )

    def _require_instance(self, value: Any, base: type) -> None:
        answer = self.call("PyType_IsSubtype", _INT, self._read(value, _Object.type), self.address(base))
        self._require(self.builder.icmp_signed("!=", answer, _INT(0)))

    def items(self, kinds: Any, value: Any) -> list[Any]:
        self._require_instance(value, tuple)
        self._require_among(self.call("PyTuple_Size", _SIZE, value), _SIZE(len(kinds)))
        items = [self.call("PyTuple_GetItem", _POINTER, value, _SIZE(position)) for position in range(len(kinds))]
        return list(map(self._unpacked, kinds, items))

    def _array(self, kind: Any, value: Any) -> Any:
        builder = self.builder
        self._require_instance(value, np.ndarray)
        dtype = self._read(value, _Array.dtype)
        self._require_among(self._read(dtype, _Dtype.code, _BYTE), *(_BYTE(ord(code)) for code in _codes(kind.dtype)))
        self._require(builder.icmp_unsigned("!=", self._read(dtype, _Dtype.order, _BYTE), _BYTE(ord(_SWAPPED))))
        self._require_among(self._read(value, _Array.dimensions, _INT), _INT(kind.ndim))
        tested = _WRITABLE | _C_CONTIGUOUS | _F_CONTIGUOUS * (kind.layout != "C")
        wanted = _WRITABLE * kind.mutable | {"C": _C_CONTIGUOUS, "F": _F_CONTIGUOUS, "A": 0}[kind.layout]
        self._require_among(builder.and_(self._read(value, _Array.flags, _INT), _INT(tested)), _INT(wanted))
        shape, strides = (
            [builder.load(builder.gep(self._read(value, field, _SIZES), [_SIZE(axis)])) for axis in range(kind.ndim)]
            for field in (_Array.shape, _Array.strides)
        )
        array, size = self.context.make_array(kind)(self.context, builder), np.dtype(kind.dtype.name).itemsize
        data = self._read(value, _Array.data, array.data.type)
        self.context.populate_array(array, data=data, shape=shape, strides=strides, itemsize=size, meminfo=None)
        return array._getvalue()

    def _unpacked(self, kind: Any, value: Any) -> Any:
        if isinstance(kind, types.Array):
            return self._array(kind, value)
        if isinstance(kind, types.BaseTuple):
            return self.context.make_tuple(self.builder, kind, self.items(kind, value))
        if kind == types.none:
            self._require_among(value, self.address(None))
            return self.context.get_dummy_value()
        classes = [each for each in (bool, int, float, complex) if np.dtype(each) == np.dtype(kind.name)]
        classes += [np.dtype(code).type for code in _codes(kind)]
        self._require_among(self._read(value, _Object.type), *map(self.address, classes))
        return self.python.to_native_value(kind, value).value


def write_entry(context: Any, module: Any, name: str, description: Any) -> None:
    """Add to the module the entry of the function that Numba has this description of."""
    writer, returns, kinds = _Writer(context, module, name), description.restype, description.argtypes
    builder, python = writer.builder, writer.python
    values = writer.items(kinds, writer.function.args[1])
    with builder.if_then(cgutils.is_not_null(builder, python.err_occurred()), likely=False):  # An int was too large.
        builder.ret(_POINTER(None))
    callee = ir.Function(module, context.call_conv.get_function_type(returns, kinds), description.llvm_func_name)
    thread = python.save_thread()
    status, outcome = context.call_conv.call_function(builder, callee, returns, kinds, values, attrs=("noinline",))
    python.restore_thread(thread)
    with builder.if_then(status.is_error, likely=False):
        message = context.insert_const_string(module, f"the kernel {description.qualname} raised an exception")
        writer.call("PyErr_SetString", ir.VoidType(), writer.address(RuntimeError), message)
        builder.ret(_POINTER(None))
    if returns == types.none:
        writer.give(None)
    else:
        builder.ret(python.from_native_value(returns, outcome))
