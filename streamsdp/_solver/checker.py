"""From a method's present state to a checked point: recovery where it is needed, and then the certificate."""

from typing import Any

from streamsdp._certificate.certifier import Dual, Primal
from streamsdp._methods.method import Method, Status
from streamsdp._progress import status
from streamsdp._recovery.recover import BRISK, THOROUGH, Recovery
from streamsdp._solver.incumbent import Iterate
from streamsdp._solver.setup import Setup

#: A recovery costs several dual steps for each column, so it waits for this many iterations a column.
_ITERATIONS_PER_COLUMN = 4
#: Checks in a row that may fail to improve on the best: before the method is told, and before a run that recovers
#: counts as stalled. A subgradient method first gets so many iterations, as its early epochs are erratic.
_UNREPORTED, _PATIENCE, _EARLY_ITERATIONS = 2, 6, 10_000
#: A recovered X is only as good as the root of the error in y, so a failed check asks this much more of y.
_TIGHTENING = 4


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
        return method.has_factor or first or method.iterations >= _ITERATIONS_PER_COLUMN * self.rank(method)

    def check(self, method: Method, last: bool) -> Iterate:
        """Unless it is the last, a check ends as soon as it fails."""
        status("checking the certificate")
        factor, y = method.candidate()
        if self._recovery:
            factor, last = self._recovery.factor(y, BRISK if factor is None else THOROUGH, factor), True
        assert factor is not None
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
