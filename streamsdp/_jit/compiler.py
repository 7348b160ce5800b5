"""Numba's compiler, less the work that plain loops over arrays do not need.

Everything here is a subclass or a private copy, so other Numba code in the process is compiled as ever.
"""

from typing import Any

from numba.core import codegen, compiler, typed_passes, untyped_passes
from numba.core.compiler_machinery import register_pass

from streamsdp._jit.functions import with_quick_functions
from streamsdp._jit.lowering import LeanLower

# These serve `with`, inner functions, array expressions, reference counts and listings. Each reads the whole function.
_NEEDLESS_PASSES = (
    untyped_passes.WithLifting,
    untyped_passes.InlineClosureLikes,
    typed_passes.InlineOverloads,
    typed_passes.NopythonRewrites,
    typed_passes.IRLegalization,
    typed_passes.AnnotateTypes,
)


class _PartLibrary(codegen.JITCodeLibrary):
    """A function that waits to be linked to an entry. Numba would make machine code of it, and again in each caller.

    Its first round of simplification stays: without that, short loops run up to twice as long.
    """

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


@register_pass(mutates_CFG=True, analysis_only=False)
class _Lowering(typed_passes.NativeLowering):
    _name = "streamsdp_lowering"
    lowering_class = LeanLower

    def run_pass(self, state: Any) -> bool:
        state.library = _PartLibrary(state.targetctx.codegen(), state.func_id.func_qualname)
        state.flags.no_compile = True
        super().run_pass(state)
        # Numba knows a compiled function by its entry point, which must be a built-in function of its own.
        state.cr = state.cr._replace(cfunc=object().__sizeof__)
        state.targetctx.insert_user_function(state.cr.cfunc, state.cr.fndesc, [state.library])
        return True


class LeanCompiler(compiler.CompilerBase):
    def __init__(self, typing: Any, target: Any, library: Any, args: Any, returns: Any, flags: Any, local: Any) -> None:
        super().__init__(typing, target, library, args, returns, flags.copy(), local)
        self.state.typingctx = with_quick_functions(typing, str(flags.fastmath))
        self.state.targetctx = self.state.targetctx.subtarget(typing_context=self.state.typingctx)
        # Each failed look-up would go through all of Numba's imports again. Only our intrinsics can be new.
        self.state.targetctx.refresh = lambda: [target.install_registry(each) for each in list(target._registries)]

    def define_pipelines(self) -> list[Any]:
        manager = compiler.DefaultPassBuilder.define_nopython_pipeline(self.state)
        kept = [(step, text) for step, text in manager.passes if step not in _NEEDLESS_PASSES]
        manager.passes = [(_Lowering if step is typed_passes.NativeLowering else step, text) for step, text in kept]
        manager.finalize()
        return [manager]
