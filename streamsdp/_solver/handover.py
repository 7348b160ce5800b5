"""Which method runs: the one that is chosen first, and those that take over by the table of hand-overs."""

import contextlib
import math
from collections.abc import Iterator
from typing import Any

from streamsdp._errors import InputError, MemoryBudgetError
from streamsdp._methods import method_named
from streamsdp._methods.method import Method, State, Status
from streamsdp._methods.schedule import HANDOVERS, Handover, stage_named
from streamsdp._solver.plan import affordable, candidates
from streamsdp._solver.setup import Setup


def first_choice(setup: Setup) -> type[Method]:
    for method in affordable(candidates(setup.settings), setup.plan):
        setup.allot(method)
        if (obstacle := method.obstacle(setup.context(method))) is None:
            return method
    raise InputError(f"method: {setup.settings.method} {obstacle}. Use auto.")


class Succession:
    def __init__(self, setup: Setup) -> None:
        self._setup, self._ranks, self._work = setup, dict[type[Method], int](), dict[type[Method], float]()

    def _handovers(self, source: type[Method]) -> Iterator[Handover]:
        """Those that suit the problem. A method that the user has named hands over only among its own stages."""
        chosen, structure = self._setup.settings.method, self._setup.oracle.structure
        for each in (each for each in HANDOVERS if each.source == source.stage() and each.only_for(structure)):
            if chosen == "auto" or chosen == stage_named(each.target).name:
                yield each

    def _max_rank(self, method: type[Method]) -> int:
        """0 for one that does not fit."""
        if method not in self._ranks:
            self._ranks[method] = 0
            with contextlib.suppress(MemoryBudgetError):
                self._ranks[method] = self._setup.plan(method).max_rank
        return self._ranks[method]

    def _expected_work(self, source: type[Method], target: type[Method]) -> float:
        """Infinite for a method that cannot take over."""
        if target not in self._work and self._max_rank(target):
            self._setup.allot(target)
            try:
                context = self._setup.context(target)
                self._work[target] = math.inf if target.obstacle(context) else target.expected_work(context)
            finally:
                self._setup.allot(source)
        return self._work.get(target, math.inf)

    def successor(self, method: Method, verdict: Status | None) -> type[Method] | None:
        oracle, stalled = self._setup.oracle, verdict in (Status.STALLED, Status.RANK_LIMIT)
        for each in () if method.is_final or (verdict and not stalled) else self._handovers(type(method)):
            needed = min(method.context.max_rank, each.headroom * method.rank)
            if needed and self._max_rank(stage_named(each.target)) < needed:
                continue
            if (
                each.if_stalled
                if stalled
                else oracle.session.passes >= each.after_passes or (each.if_slow and method.is_slow())
            ):
                spent = math.inf if stalled else oracle.session.passes * oracle.structure.pass_work(method.rank)
                if (work := self._expected_work(type(method), stage_named(each.target))) < math.inf and work <= spent:
                    return stage_named(each.target)
        return None

    def _leads_to(self, source: type[Method], name: str) -> bool:
        return source.name == name or any(self._leads_to(stage_named(h.target), name) for h in self._handovers(source))

    def resume(self, method: Method, numbers: dict[str, Any], state: State) -> Method:
        """The method that wrote a checkpoint, if it is `method` or a successor. Else `method`, from the same point."""
        name, chosen = numbers["method"], self._setup.settings.method
        if chosen not in ("auto", name):
            raise InputError(
                f"checkpoint: was written by the method {name}, not {chosen}. "
                "Run that method, or choose another checkpoint."
            )
        writer = method_named(name)
        if method.name != name and self._leads_to(type(method), name):
            method = self._setup.start(writer) if self._expected_work(type(method), writer) < math.inf else method
        if method.name == name:
            method.resume(numbers["iterations"], numbers["caution"], state)
        else:  # `auto` chose otherwise then, as it does under MPI.
            method.take_over(numbers["iterations"], *writer.point_of(state))
        return method
