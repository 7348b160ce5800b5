"""Recomputing a certificate from nothing but the problem, the factor and y."""

import secrets
from dataclasses import asdict, dataclass
from typing import Any

from streamsdp._certificate.certifier import relative_gap
from streamsdp._certificate.rays import RECHECK_LATITUDE, infeasibility_proof, proves_unbounded
from streamsdp._errors import InputError
from streamsdp._methods.method import Status, Workload
from streamsdp._methods.rays import ray_near
from streamsdp._solver.outcome import condition
from streamsdp._solver.point import Point
from streamsdp._solver.setup import Setup

#: The status of a result whose claims do not hold.
REFUTED = "refuted"


class Verifying(Workload):
    name, streams_vectors = "verify", True


@dataclass(frozen=True, kw_only=True)
class Verification:
    """What `verify` found. Its figures are recomputed, and mean the same as those of a `Result`.

    Attributes:
        status: "refuted" if a claim of the result fails. Otherwise it is "optimal" if the factor and y meet the
            tolerance, or else the result's own status.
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
        message: The claims that could not be confirmed, or a sentence that says that all hold.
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
        return asdict(self) | {"conditional": self.conditional}


def verify_point(setup: Setup, point: Point) -> Verification:
    oracle, certifier, claims, tol = setup.oracle, setup.certifier, point.claims, setup.settings.tol
    factor, y = point.block("factor"), point.y(oracle)
    if factor is None:
        raise InputError("result: has no factor, so there is no X to check. Get one with `recover`.")
    sign, claimed = -1.0 if setup.problem.maximise else 1.0, claims.get("status", Status.OPTIMAL)
    primal, dual = certifier.primal(factor), None
    seed = [secrets.randbits(64)]  # A fresh start, which y cannot have been fitted to.
    faults: list[str] = []
    settled = claimed in (Status.INFEASIBLE, Status.UNBOUNDED)
    if claimed == Status.INFEASIBLE and infeasibility_proof(certifier, y, factor, seed, RECHECK_LATITUDE) is None:
        faults.append("y does not prove infeasibility")
    if claimed == Status.UNBOUNDED:
        ray = point.block("ray")
        if (
            ray is None
            or not (proves_unbounded(oracle, ray) or ray_near(oracle, ray) is not None)
            or primal.error > tol
        ):
            faults.append("the ray and the factor do not prove unboundedness")
    if not settled:
        # A claimed bound is sharp, and proving it to the last digit would never end.
        slack = 0.02 * certifier.allowance(primal.objective, primal.unit)
        promised = None if claims.get("bound") is None else sign * claims["bound"] - slack
        aim = promised
        if promised is not None and claimed == Status.OPTIMAL:
            aim = max(promised, primal.objective - certifier.allowance(primal.objective, primal.unit))
        dual = certifier.dual(y, factor, primal, seed, persist=True, aim=aim)
        if dual and dual.escape is not None:
            faults += ["X can move far beyond the assumed trace, and beats the bound there"] * (promised is not None)
            dual = None
        elif promised is not None and not (dual and dual.bound >= promised):
            faults.append("the claimed bound could not be confirmed")
        objective, infeasibility = claims.get("objective"), claims.get("infeasibility")
        if objective is not None and relative_gap(sign * objective, primal.objective) > 1e-9:
            faults.append("the claimed objective is not that of the factor")
        if infeasibility is not None and primal.infeasibility > 1.001 * infeasibility + 1e-12:
            faults.append("the factor is more infeasible than claimed")
    optimal = certifier.error(primal, dual) <= tol
    if claimed == Status.OPTIMAL and not optimal:
        row = f": a row is violated by {primal.row_error:.1e} of its own scale" * (primal.row_error > tol)
        faults.append(f"the pair is not optimal to the tolerance {tol:g}{row}")
    oracle.verify_data()
    if faults and claims.get("fingerprint", setup.problem.fingerprint) != setup.problem.fingerprint:
        faults.append("the result was computed for another problem")
    message = f"Not confirmed: {'; '.join(faults)}." if faults else "Every claim of the result holds."
    if dual and dual.assumed_trace is not None:
        message += f" {condition(dual.assumed_trace)}"
    return Verification(
        status=REFUTED if faults else str(Status.OPTIMAL if optimal else claimed),
        verified=not faults,
        objective=None if settled else sign * primal.objective,
        bound=sign * dual.bound if dual else None,
        gap=relative_gap(primal.objective, dual.bound) if dual else None,
        infeasibility=primal.infeasibility,
        rank=factor.shape[1],
        n=oracle.n,
        m=oracle.m,
        passes=oracle.passes,
        tol=tol,
        assumed_trace=dual.assumed_trace if dual else None,
        message=message,
    )
