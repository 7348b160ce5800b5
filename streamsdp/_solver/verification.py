"""What either checker reports."""

import math
from dataclasses import asdict, dataclass
from typing import Any

from streamsdp._errors import worded
from streamsdp._methods.method import Status
from streamsdp._problem import Problem
from streamsdp._solver.outcome import condition

#: The status of a result whose claims do not hold.
REFUTED = "refuted"
#: The status of a result with a claim that could be neither confirmed nor refuted.
UNCHECKED = "unchecked"


@dataclass(frozen=True, kw_only=True)
class Verification:
    """What `verify` found. Its figures are recomputed, and mean the same as those of a `Result`.

    Attributes:
        status: "refuted" if a claim of the result fails, and "unchecked" if one could be neither confirmed nor refuted.
            Otherwise it is "optimal" if the factor and y meet the tolerance, or else the result's own status.
        verified: Whether every claim was confirmed. An honest result that ended at a limit is verified too.
        objective: The objective of the factor. None if the result claims to be infeasible or unbounded.
        bound: The bound on the optimum that y proves, or None.
        gap: The relative gap between the two, or None.
        infeasibility: The relative violation of the constraints.
        rank: The number of columns of the factor.
        n: The order of X.
        m: The number of constraints.
        passes: The passes over the data that the verification took.
        tol: The tolerance that was tested.
        assumed_trace: If not None, `bound` holds only if some solution has at most this trace.
        message: The claims that fail, or what a check would need, or a sentence that says that all hold.
    """

    status: str
    verified: bool
    objective: float | None
    bound: float | None
    gap: float | None
    infeasibility: float
    rank: int
    n: int
    m: int
    passes: int
    tol: float
    assumed_trace: float | None
    message: str

    @property
    def conditional(self) -> bool:
        """Whether the bound holds only if some solution has trace at most `assumed_trace`."""
        return self.assumed_trace is not None

    def summary(self) -> dict[str, Any]:
        """Return the fields as a dictionary, as `streamsdp verify --json` prints them."""
        figures = asdict(self) | {"conditional": self.conditional}
        overflows = [key for key, value in figures.items() if isinstance(value, float) and not math.isfinite(value)]
        return figures | dict.fromkeys(overflows)


def verdict(
    problem: Problem,
    claims: dict[str, Any],
    optimal: bool,
    faults: list[str],
    doubts: list[str],
    assumed_trace: float | None,
    remark: str = "",
) -> dict[str, Any]:
    """The fields of a `Verification` that put the findings into words."""
    status = Status.OPTIMAL if optimal else claims.get("status", Status.OPTIMAL)
    message = f"Every claim of the result holds.{remark}"
    if faults:
        if claims.get("fingerprint", problem.fingerprint) != problem.fingerprint:
            faults = [*faults, "the result was computed for another problem"]
        status, message = REFUTED, f"Not confirmed: {'; '.join(faults)}."
    elif doubts:
        status, message = UNCHECKED, worded(f"Could not check: {'; '.join(doubts)}.")
    if assumed_trace is not None:
        message += f" {condition(assumed_trace)}"
    return {
        "status": str(status),
        "verified": not (faults or doubts),
        "assumed_trace": assumed_trace,
        "message": message,
    }
