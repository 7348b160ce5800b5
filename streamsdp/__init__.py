"""A certified low-rank solver for semidefinite programs that do not fit in memory.

    import streamsdp
    problem = streamsdp.read("graph.txt")
    result = streamsdp.solve(problem, tol=1e-5)

The names in `__all__` are the whole public interface. Each is imported when it is first used.
"""

import importlib
from typing import TYPE_CHECKING, Any

from streamsdp._version import VERSION as __version__  # noqa: N811

if TYPE_CHECKING:
    from streamsdp._api import open, recover, solve, verify

_HOMES = {
    "_api": ("open", "recover", "solve", "verify"),
    "_cvxpy": ("CvxpySolver",),
    "_dual.method": ("Status",),
    "_errors": ("InputError", "MemoryBudgetError", "OutputError", "StoreError", "StreamsdpError"),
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
__all__ = [name for names in _HOMES.values() for name in names]


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"{__name__}.{home}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
