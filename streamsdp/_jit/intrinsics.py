"""The names of simd.py, as kernels import them. That file needs Numba, which a cached kernel does not."""

from typing import TYPE_CHECKING

from streamsdp._jit import Intrinsic

if TYPE_CHECKING:
    from streamsdp._jit.simd import *  # noqa: F403
else:

    def __getattr__(name: str) -> Intrinsic:
        if name.startswith("_"):
            raise AttributeError(name)
        return Intrinsic(name)
