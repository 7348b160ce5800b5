"""Which method runs: the one that is chosen first, and under `auto` the one that takes over from it."""

import math
from typing import Any

from streamsdp._errors import InputError, MemoryBudgetError
from streamsdp._methods import method_named
from streamsdp._methods.method import Method, State, Status
from streamsdp._solver.plan import affordable, candidates
from streamsdp._solver.setup import Setup


def first_choice(setup: Setup) -> type[Method]:
    for method in affordable(candidates(setup.problem, setup.settings, setup.oracle.group.size), setup.plan):
        if (obstacle := method.obstacle(setup.context(method))) is None:
            return method
    raise InputError(f"method: {setup.settings.method} {obstacle}. Use auto.")


def first_method(setup: Setup) -> Method:
    return setup.start(first_choice(setup))


class Handover:
    """Lets a successor take over from a method that has stalled, or is slow and has cost what the successor would."""

    def __init__(self, setup: Setup) -> None:
        self._setup, self._work = setup, dict[str, float]()

    def _expected_work(self, name: str | None) -> float:
        """Infinite for a method that cannot take over."""
        if name is None or self._setup.settings.method != "auto":
            return math.inf
        if name not in self._work:
            try:
                context = self._setup.context(method := method_named(name))
                self._work[name] = math.inf if method.obstacle(context) else method.expected_work(context)
            except MemoryBudgetError:
                self._work[name] = math.inf
        return self._work[name]

    def successor(self, method: Method, verdict: Status | None) -> type[Method] | None:
        oracle, stalled = self._setup.oracle, verdict in (Status.STALLED, Status.RANK_LIMIT)
        if not method.successor or not (stalled or (verdict is None and method.is_slow())):
            return None
        work = self._expected_work(method.successor)
        due = work < math.inf if stalled else work <= oracle.passes * oracle.pass_work(method.rank)
        return method_named(method.successor) if due else None

    def resume(self, method: Method, numbers: dict[str, Any], state: State) -> Method:
        """The method that wrote a checkpoint, if it is `method` or a successor. Else `method`, from the same point."""
        name, chosen, later = numbers["method"], self._setup.settings.method, method.successor
        if chosen not in ("auto", name):
            raise InputError(
                f"checkpoint: was written by the method {name}, not {chosen}. "
                "Run that method, or choose another checkpoint."
            )
        while later not in (None, name):
            later = method_named(later or "").successor
        if self._expected_work(later) < math.inf:
            method = self._setup.start(method_named(name))
        if method.name == name:
            method.resume(numbers["iterations"], numbers["caution"], state)
        else:  # `auto` chose otherwise then, as it does under MPI.
            method.take_over(numbers["iterations"], *method_named(name).point_of(state))
        return method
