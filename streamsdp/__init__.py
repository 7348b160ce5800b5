"""A certified low-rank solver for semidefinite programs that do not fit in memory.

    import streamsdp
    problem = streamsdp.read("graph.txt")
    result = streamsdp.solve(problem, tol=1e-5)

The names in `__all__` are the whole public interface. Each is imported when it is first used.
"""

from typing import TYPE_CHECKING, Any

from streamsdp._registry import load as _load
from streamsdp._version import VERSION

if TYPE_CHECKING:
    from streamsdp._api import open, recover, solve, verify
    from streamsdp._cvxpy.solver import CvxpySolver
    from streamsdp._errors import InputError, MemoryBudgetError, OutputError, StoreError, StreamsdpError, TimeLimitError
    from streamsdp._general.builder import Builder
    from streamsdp._general.export import export, export_solution
    from streamsdp._general.matrix_free import check_adjoint, matrix_free
    from streamsdp._general.sdp import LowRank, sdp
    from streamsdp._methods.method import Status
    from streamsdp._models.completion.exact import completion
    from streamsdp._models.completion.generator import generate_completion
    from streamsdp._models.completion.noisy import noisy_completion
    from streamsdp._models.completion.predict import predict, top_k
    from streamsdp._models.graphs.generator import generate_smallworld
    from streamsdp._models.graphs.qubo import ising, qubo
    from streamsdp._models.graphs.writers import bisection, maxcut, theta
    from streamsdp._models.phase.generator import generate_phase_retrieval
    from streamsdp._models.phase.writer import phase_retrieval
    from streamsdp._models.poses.arrays import check_poses, poses, rotations
    from streamsdp._models.poses.generator import generate_poses
    from streamsdp._models.read import read
    from streamsdp._plots import plot
    from streamsdp._precompile.workers import compile_kernels
    from streamsdp._problem import Problem
    from streamsdp._recovery.bounds import ErrorBounds
    from streamsdp._solver.result import Progress, Result, load_result
    from streamsdp._solver.verification import Verification

__version__ = VERSION

_HOMES = {
    "_api": ("open", "recover", "solve", "verify"),
    "_cvxpy.solver": ("CvxpySolver",),
    "_methods.method": ("Status",),
    "_errors": ("InputError", "MemoryBudgetError", "OutputError", "StoreError", "StreamsdpError", "TimeLimitError"),
    "_general.builder": ("Builder",),
    "_general.export": ("export", "export_solution"),
    "_models.graphs.generator": ("generate_smallworld",),
    "_models.completion.generator": ("generate_completion",),
    "_models.phase.generator": ("generate_phase_retrieval",),
    "_models.graphs.writers": ("bisection", "maxcut", "theta"),
    "_general.matrix_free": ("check_adjoint", "matrix_free"),
    "_models.completion.noisy": ("noisy_completion",),
    "_models.phase.writer": ("phase_retrieval",),
    "_models.completion.predict": ("predict", "top_k"),
    "_models.completion.exact": ("completion",),
    "_models.graphs.qubo": ("ising", "qubo"),
    "_models.poses.arrays": ("check_poses", "poses", "rotations"),
    "_models.poses.generator": ("generate_poses",),
    "_models.read": ("read",),
    "_general.sdp": ("LowRank", "sdp"),
    "_plots": ("plot",),
    "_precompile.workers": ("compile_kernels",),
    "_problem": ("Problem",),
    "_recovery.bounds": ("ErrorBounds",),
    "_solver.result": ("Progress", "Result", "load_result"),
    "_solver.verification": ("Verification",),
}
__all__ = [
    "Builder", "CvxpySolver", "ErrorBounds", "InputError", "LowRank", "MemoryBudgetError", "OutputError", "Problem",
    "Progress", "Result", "Status", "StoreError", "StreamsdpError", "TimeLimitError", "Verification", "bisection",
    "check_adjoint", "check_poses", "compile_kernels", "completion", "export", "export_solution",
    "generate_completion", "generate_phase_retrieval", "generate_poses", "generate_smallworld", "ising", "load_result",
    "matrix_free", "maxcut", "noisy_completion", "open", "phase_retrieval", "plot", "poses", "predict", "qubo", "read",
    "recover", "rotations", "sdp", "solve", "theta", "top_k", "verify",
]  # fmt: skip


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names:
            return _load(f"{home}:{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
