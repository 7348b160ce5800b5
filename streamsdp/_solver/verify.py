"""Recomputing a certificate from nothing but the problem, the factor and y."""

import math
import secrets
from typing import Any

import numpy as np

from streamsdp._certificate.certifier import Certifier, Dual
from streamsdp._certificate.inequality import relative_gap
from streamsdp._certificate.rays import RAY_TOLERANCE, RECHECK_LATITUDE, proves_infeasible, proves_unbounded
from streamsdp._linalg.lanczos import finds_eigenvalue_below
from streamsdp._linalg.operator import BREAKDOWNS, DENSE_ORDER
from streamsdp._methods.method import Status, Workload
from streamsdp._operators.factors import Part
from streamsdp._resources import LEEWAY_BYTES, Budget, default_threads, format_size
from streamsdp._solver.plan import ample_bytes
from streamsdp._solver.point import Point
from streamsdp._solver.setup import Setup
from streamsdp._solver.verification import Verification, verdict
from streamsdp._types import Array

#: A claimed bound is sharp, and proving it to the last digit would never end. It may be missed by this share of the
#: tolerance.
_SLACK = 0.02
#: A bound that holds for this trace needs none in practice.
_ANY_TRACE = 1e100
#: The steps of a search for an eigenvalue that disproves infeasibility.
_SEARCH_STEPS = 2000
_UNSETTLED = "needs more time than Lanczos is given; try more --memory, which may allow a factor, or --independent"


class Verifying(Workload):
    name, streams_vectors = "verify", True


class _Check:
    """Collects the claims that are false, and those that could not be checked."""

    def __init__(self, setup: Setup, claims: dict[str, Any], factor: Array, y: Array) -> None:
        self._setup, self._oracle, self._claims, self._factor, self._y = setup, setup.oracle, claims, factor, y
        self.sign, self.primal = -1.0 if setup.problem.maximise else 1.0, setup.certifier.primal(factor)
        self._seed = [secrets.randbits(64)]  # A fresh start, which y cannot have been fitted to.
        self.faults: list[str] = []
        self.doubts: list[str] = []

    def figures(self) -> None:
        objective, bound, gap, infeasibility = map(self._claims.get, ("objective", "bound", "gap", "infeasibility"))
        if objective is not None and not relative_gap(self.sign * objective, self.primal.objective) <= 1e-9:
            self.faults.append("the claimed objective is not that of the factor")
        if infeasibility is not None and not self.primal.infeasibility <= 1.001 * infeasibility + 1e-12:
            self.faults.append("the factor is more infeasible than claimed")
        least_gap = 0.0 if objective is None or bound is None else relative_gap(objective, bound)
        if gap is not None and not least_gap <= 1.001 * gap + 1e-15:
            self.faults.append("the gap is wider than claimed")

    def infeasible(self) -> None:
        oracle, y = self._oracle, self._y
        if proves_infeasible(oracle, y, self._seed, RECHECK_LATITUDE):
            return
        linear, quadratic, signs_right = oracle.data.dual_terms(y)
        if oracle.n > DENSE_ORDER and signs_right and not quadratic and 0 < linear < math.inf:
            M, rng, trace = oracle.slack(y, 0.0), np.random.default_rng(self._seed), oracle.facts.trace_bound
            size = float(np.abs(M @ rng.standard_normal((oracle.n, 1))).max())
            level = -linear / trace if trace else -RAY_TOLERANCE * size
            if math.isfinite(size) and not finds_eigenvalue_below(M, level, rng, _SEARCH_STEPS):
                return self.doubts.append(f"the proof of infeasibility {_UNSETTLED}")
        self.faults.append("y does not prove infeasibility")

    def unbounded(self, ray: Array | None) -> None:
        if ray is not None:
            np.ldexp(ray, -math.frexp(max(ray.max(), -ray.min()))[1], out=ray)  # Exact, and keeps squares in range.
        if ray is None or not proves_unbounded(self._oracle, ray):
            self.faults.append("the ray does not prove unboundedness")
        if not self.primal.error <= self._setup.settings.tol:
            self.faults.append("the factor is not feasible, which unboundedness needs")

    def bound(self, claims_optimal: bool) -> Dual | None:
        """The bound that y proves. It is compared with the claimed one, and with the one that closes the gap."""
        certifier, primal, claimed = self._setup.certifier, self.primal, self._claims.get("bound")
        allowance = certifier.allowance(primal.objective, primal.unit)
        promised = None if claimed is None else self.sign * claimed - _SLACK * allowance
        if promised is not None and not math.isfinite(promised):
            self.faults.append("the claimed bound or the objective is not finite")
            return None
        aim = max(promised, primal.objective - allowance) if claims_optimal and promised is not None else promised
        unconditional = promised is not None and self._claims.get("assumed_trace") is None
        has_factor, lack = self._room()
        dual = self._dual(certifier, aim) if has_factor else None
        if unconditional and dual and dual.assumed_trace is not None and dual.escape is None:
            dual = self._dual(
                Certifier(self._oracle, certifier.factors, certifier.tol, self._oracle.facts.trace_bound or _ANY_TRACE),
                aim,
            )
        shortfalls = []
        if dual and dual.escape is not None:
            if promised is not None:
                self.faults.append("X can move far beyond the assumed trace, and beats the bound there")
            dual = None
        elif promised is not None and not (dual and dual.bound >= promised):
            shortfalls.append("y does not prove the claimed bound" + " without a condition" * unconditional)
        if claims_optimal and not primal.error <= certifier.tol:
            row = f": a row is violated by {primal.row_error:.1e} of its own scale" * (primal.row_error > certifier.tol)
            self.faults.append(f"the pair is not optimal to the tolerance {certifier.tol:g}{row}")
        elif claims_optimal and not certifier.error(primal, dual) <= certifier.tol:
            shortfalls.append(f"the pair is not optimal to the tolerance {certifier.tol:g}")
        if shortfalls and (need := self._need(dual, primal.objective - allowance if aim is None else aim, lack)):
            self.doubts.append(f"the bound {need}")
        else:
            self.faults += shortfalls
        return None if unconditional and dual and dual.assumed_trace == _ANY_TRACE and shortfalls else dual

    def _dual(self, certifier: Certifier, aim: float | None) -> Dual | None:
        try:
            return certifier.dual(self._y, self._factor, self.primal, self._seed, persist=True, aim=aim)
        except BREAKDOWNS:  # Numbers so large that the arithmetic overflows prove nothing.
            return None

    def _room(self) -> tuple[bool, str | None]:
        """Whether to look for the bound at all; and what is lacking, if only a factor proves it and room is short."""
        oracle, rank, settings = self._oracle, self._factor.shape[1], self._setup.settings
        if not oracle.structure.fixed_blocks or self._claims.get("assumed_trace") is not None:
            return True, None
        factors = self._setup.certifier.factors
        fits = factors.pattern(Part.SLACK, rank) is not None
        if (ample := factors.ample_room(rank)) <= oracle.session.memory.spare(rank):
            return True, None
        threads = settings.threads or default_threads()
        ample += ample_bytes(self._setup.problem, Verifying, rank, threads) + 8 * threads * self._factor.size
        enough = format_size(Budget.of(settings.memory).reserved + ample + LEEWAY_BYTES)
        return fits or not len(
            oracle.structure.fixed_blocks.free
        ), f"needs room for a sparse factor: --memory {enough} is enough"

    def _need(self, dual: Dual | None, aim: float, lack: str | None) -> str | None:
        """What a bound that fell short of `aim` needs, if y may yet prove it."""
        linear, quadratic, signs_right = self._oracle.data.dual_terms(self._y)
        value = linear - quadratic + self._oracle.offset
        if not (signs_right and aim <= value < math.inf) or (dual and dual.bound >= aim):
            return None
        if lack or not (dual and dual.bracket.failure_probability and dual.bracket.lower < 0):
            return lack
        best = value - (value - dual.bound) * min(dual.bracket.upper, 0.0) / dual.bracket.lower
        return _UNSETTLED if best >= aim else None


def verify_point(setup: Setup, point: Point) -> Verification:
    oracle, claims, tol, factor = setup.oracle, point.claims, setup.settings.tol, point.block("factor")
    assert factor is not None
    check, claimed, dual = _Check(setup, claims, factor, point.y(oracle)), claims.get("status", Status.OPTIMAL), None
    primal = check.primal
    check.figures()
    if claimed == Status.INFEASIBLE:
        check.infeasible()
    elif claimed == Status.UNBOUNDED:
        check.unbounded(point.block("ray"))
    else:
        dual = check.bound(claimed == Status.OPTIMAL)
    oracle.data.verify()
    optimal, assumed_trace = setup.certifier.error(primal, dual) <= tol, dual.assumed_trace if dual else None
    return Verification(
        **verdict(setup.problem, claims, optimal, check.faults, check.doubts, assumed_trace),
        objective=None if claimed in (Status.INFEASIBLE, Status.UNBOUNDED) else check.sign * primal.objective,
        bound=check.sign * dual.bound if dual else None,
        gap=relative_gap(primal.objective, dual.bound) if dual else None,
        infeasibility=primal.infeasibility,
        rank=factor.shape[1],
        n=oracle.n,
        m=oracle.m,
        passes=oracle.session.passes,
        tol=tol,
    )
