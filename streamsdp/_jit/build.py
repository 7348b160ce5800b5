"""From a function in Numba's hands to an object file. This file and entry.py rely on Numba's internals."""

import contextlib
import gc
from collections.abc import Iterator
from typing import Any

import numba
import numpy as np
from numba import types
from numba.core.compiler_lock import global_compiler_lock

from streamsdp._jit.entry import write_entry
from streamsdp._jit.loader import ArrayType, Code, Signature

#: Options for a function that only compiled code calls, and that needs no reference counts.
BARE = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "_nrt": False}


def _numba_type(signature: Signature) -> Any:
    if isinstance(signature, ArrayType):
        dtype, dimensions, layout, writable = signature
        return types.Array(_numba_type(dtype), dimensions, layout, readonly=not writable)
    if isinstance(signature, tuple):
        return types.BaseTuple.from_types([_numba_type(each) for each in signature])
    return types.none if signature is None else numba.from_dtype(np.dtype(signature))


@contextlib.contextmanager
def _collecting_once() -> Iterator[None]:
    """Compiling makes millions of objects, most of which live until it ends."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.collect(0)
            gc.enable()


def machine_code(function: Any, signature: Signature) -> Code:
    """Of a dispatcher with the options BARE, with its subroutines and an entry."""
    with global_compiler_lock, _collecting_once():
        kinds = tuple(map(_numba_type, signature))
        function.compile(kinds)
        compiled = function.overloads[kinds]
        context, name = compiled.target_context, "entry" + compiled.fndesc.llvm_func_name
        library = context.codegen().create_library(name)
        library.enable_object_caching()
        library._optimize_functions = lambda module: None  # The whole is optimised next.
        write_entry(context, module := library.create_ir_module(name), name, compiled.fndesc)
        library.add_ir_module(module)
        library.add_linking_library(compiled.library)
        library.finalize()
        if library.has_dynamic_globals:
            raise ValueError("the code holds addresses of this process")
        imports = [each.name for each in library._final_module.functions if each.is_declaration]
        return Code(library._get_compiled_object(), name, [each for each in imports if not each.startswith("llvm.")])
