"""From a method's present state to a checked point: recovery where it is needed, and then the certificate."""

from dataclasses import replace
from typing import Any

from streamsdp._certificate.certifier import Dual, Primal
from streamsdp._methods.method import Method, Status
from streamsdp._progress import status
from streamsdp._recovery.recover import BRISK, THOROUGH, Recovery, guarded
from streamsdp._solver.incumbent import Iterate
from streamsdp._solver.setup import Setup
from streamsdp._types import Array

#: A recovery costs several dual steps for each column, so it waits for this many iterations a column.
_ITERATIONS_PER_COLUMN = 4
#: Checks in a row that may fail to improve on the best: before the method is told, and before a run that recovers
#: counts as stalled. A subgradient method first gets so many iterations, as its early epochs are erratic.
_UNREPORTED, _PATIENCE, _EARLY_ITERATIONS = 2, 6, 10_000
#: A recovered X is only as good as the root of the error in y, so a failed check asks this much more of y.
_TIGHTENING = 4
#: The eigensolver may multiply so many columns for each iteration so far, which is at most those iterations' own work.
_PRODUCT_COLUMNS, _LEAST_PRODUCTS = 32, 24


class Checker:
    def __init__(self, setup: Setup, method: Method) -> None:
        self._certifier, self._settings = setup.certifier, (settings := setup.settings)
        self._recovery: Recovery | None = None
        if settings.recover is not None or not method.has_factor:
            kind, max_rank = settings.recover or "minfeas", method.context.max_rank
            self._recovery = Recovery(setup.certifier, kind, settings.gamma, settings.rank, max_rank, settings.seed)
        #: Whether X is recovered from y. Such a check always runs to its end, and its point is worth keeping.
        self.recovers = self._recovery is not None
        self._checks = self._fruitless = 0

    def rank(self, method: Method) -> int:
        return self._recovery.rank if self._recovery else method.rank

    def pays(self, method: Method, first: bool) -> bool:
        return method.has_factor or first or method.spans_solution or self._is_ripe(method)

    def _is_ripe(self, method: Method) -> bool:
        return method.iterations >= _ITERATIONS_PER_COLUMN * self.rank(method)

    def _from_y(self, recovery: Recovery, method: Method, block: Array, y: Array, hurried: bool) -> Array:
        """The better X of those in the span of the method's own eigenvectors and in that of sharper ones."""
        own = [recovery.in_span(y, block, BRISK)] if method.spans_solution else []
        if own and (not self._is_ripe(method) or hurried):
            return own[0]
        products = _PRODUCT_COLUMNS * method.iterations // guarded(self.rank(method))
        sharper = recovery.factor(y, replace(BRISK, products=min(max(products, _LEAST_PRODUCTS), BRISK.products)))
        return min([*own, sharper], key=lambda factor: recovery.error(factor, y)) if own else sharper

    def check(self, method: Method, last: bool) -> Iterate:
        """Unless it is the last, a check ends as soon as it fails."""
        status("checking the certificate")
        factor, y = method.candidate()
        assert factor is not None
        if self._recovery and method.has_factor:
            factor, last = self._recovery.factor(y, THOROUGH, factor), True
        elif self._recovery:
            factor, last = (
                self._from_y(self._recovery, method, factor, y, last and self._settings.time_limit is not None),
                True,
            )
        primal, dual = self._certifier.primal(factor), None
        self._checks += 1
        if last or primal.row_error <= self._settings.tol:
            seed = [self._settings.seed, 5, method.iterations, self._checks]
            dual = self._certifier.dual(y, factor, primal, seed, persist=last)
        return Iterate(factor, y, primal, dual)

    def report_failure(self, method: Method, primal: Primal, dual: Dual | None, improved: bool) -> Status | None:
        """Let the method react to a failed check. Returns a status to give up."""
        self._fruitless = 0 if improved else self._fruitless + 1
        if not self._recovery:
            return method.refine(primal, dual)
        if self._fruitless >= _PATIENCE and (method.has_factor or method.iterations > _EARLY_ITERATIONS):
            return Status.STALLED
        method.tighten(_TIGHTENING)
        return method.refine(primal, dual) if self._fruitless >= _UNREPORTED else None

    def state(self) -> dict[str, Any]:
        chance, rank = self._certifier.failure_probability, self._recovery and self._recovery.rank
        return {"checks": self._checks, "failure_probability": chance, "recovery_rank": rank}

    def restore(self, numbers: dict[str, Any]) -> None:
        self._checks = numbers["checks"]
        self._certifier.count_chance(numbers["failure_probability"])
        if self._recovery and numbers["recovery_rank"]:
            self._recovery.resume_at(numbers["recovery_rank"])
