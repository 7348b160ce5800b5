"""A certified low-rank solver for semidefinite programs that do not fit in memory.

    import streamsdp
    problem = streamsdp.read("graph.txt")
    result = streamsdp.solve(problem, tol=1e-5)

The names in `__all__` are the whole public interface. Each is imported when it is first used.
"""

import importlib
from typing import TYPE_CHECKING, Any

from streamsdp._version import VERSION

if TYPE_CHECKING:
    from streamsdp._api import open, recover, solve, verify
    from streamsdp._cvxpy import CvxpySolver
    from streamsdp._dual.method import Status
    from streamsdp._errors import InputError, MemoryBudgetError, OutputError, StoreError, StreamsdpError, TimeLimitError
    from streamsdp._models.builder import Builder
    from streamsdp._models.export import export, export_solution
    from streamsdp._models.generate import generate_completion, generate_smallworld
    from streamsdp._models.graphs import bisection, maxcut, theta
    from streamsdp._models.matrix_free import check_adjoint, matrix_free
    from streamsdp._models.noisy import noisy_completion
    from streamsdp._models.phase import generate_phase_retrieval, phase_retrieval
    from streamsdp._models.predict import predict, top_k
    from streamsdp._models.ratings import completion
    from streamsdp._models.read import read
    from streamsdp._models.sdp import LowRank, sdp
    from streamsdp._plots import plot
    from streamsdp._problem.problem import Problem
    from streamsdp._recovery.bounds import ErrorBounds
    from streamsdp._solver.result import Progress, Result, load_result
    from streamsdp._solver.verify import Verification

__version__ = VERSION

_HOMES = {
    "_api": ("open", "recover", "solve", "verify"),
    "_cvxpy": ("CvxpySolver",),
    "_dual.method": ("Status",),
    "_errors": ("InputError", "MemoryBudgetError", "OutputError", "StoreError", "StreamsdpError", "TimeLimitError"),
    "_models.builder": ("Builder",),
    "_models.export": ("export", "export_solution"),
    "_models.generate": ("generate_completion", "generate_smallworld"),
    "_models.graphs": ("bisection", "maxcut", "theta"),
    "_models.matrix_free": ("check_adjoint", "matrix_free"),
    "_models.noisy": ("noisy_completion",),
    "_models.phase": ("generate_phase_retrieval", "phase_retrieval"),
    "_models.predict": ("predict", "top_k"),
    "_models.ratings": ("completion",),
    "_models.read": ("read",),
    "_models.sdp": ("LowRank", "sdp"),
    "_plots": ("plot",),
    "_problem.problem": ("Problem",),
    "_recovery.bounds": ("ErrorBounds",),
    "_solver.result": ("Progress", "Result", "load_result"),
    "_solver.verify": ("Verification",),
}
__all__ = [
    "Builder",
    "CvxpySolver",
    "ErrorBounds",
    "InputError",
    "LowRank",
    "MemoryBudgetError",
    "OutputError",
    "Problem",
    "Progress",
    "Result",
    "Status",
    "StoreError",
    "StreamsdpError",
    "TimeLimitError",
    "Verification",
    "bisection",
    "check_adjoint",
    "completion",
    "export",
    "export_solution",
    "generate_completion",
    "generate_phase_retrieval",
    "generate_smallworld",
    "load_result",
    "matrix_free",
    "maxcut",
    "noisy_completion",
    "open",
    "phase_retrieval",
    "plot",
    "predict",
    "read",
    "recover",
    "sdp",
    "solve",
    "theta",
    "top_k",
    "verify",
]


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"{__name__}.{home}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
