"""The names of simd.py, as kernels import them. That file needs Numba, which a cached kernel does not."""

from typing import Any

from streamsdp._jit import Intrinsic


def __getattr__(name: str) -> Any:
    if name.startswith("_"):
        raise AttributeError(name)
    return Intrinsic(name)
