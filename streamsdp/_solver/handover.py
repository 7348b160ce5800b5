"""Which method runs: the one that is chosen first, and those that take over by the table of hand-overs."""

import contextlib
import math
from collections.abc import Iterator
from typing import Any

from streamsdp._errors import InputError, MemoryBudgetError
from streamsdp._methods import method_named
from streamsdp._methods.method import Method, State, Status
from streamsdp._methods.schedule import FORECAST_SHARE, HANDOVERS, LEAST_WIDTH, NEAR, Handover, openings, stage_named
from streamsdp._progress import log
from streamsdp._solver.plan import affordable
from streamsdp._solver.setup import Setup


def _first_applicable(setup: Setup) -> type[Method]:
    chosen = setup.settings.method
    for method in affordable(openings(chosen), setup.plan):
        setup.allot(method)
        if (obstacle := method.obstacle(context := setup.context(method))) is None and (
            chosen != "auto" or method.suits(context)
        ):
            return method
    raise InputError(f"method: {setup.settings.method} {obstacle}. Use auto.")


class Succession:
    def __init__(self, setup: Setup) -> None:
        self._setup, self._ranks = setup, dict[type[Method], int]()
        #: The stages that have had their turn, or that cannot have one.
        self.spent: set[str] = set()

    def _handovers(self, source: type[Method]) -> Iterator[Handover]:
        """Those that suit the problem. A method that the user has named hands over only among its own stages."""
        chosen, structure = self._setup.settings.method, self._setup.oracle.structure
        for each in (each for each in HANDOVERS if each.source == source.stage() and each.only_for(structure)):
            if each.target not in self.spent and chosen in ("auto", stage_named(each.target).name):
                yield each

    def _max_rank(self, method: type[Method]) -> int:
        """0 for one that does not fit."""
        if method not in self._ranks:
            self._ranks[method] = 0
            with contextlib.suppress(MemoryBudgetError):
                self._ranks[method] = self._setup.plan(method).max_rank
        return self._ranks[method]

    def _can_take_over(self, source: type[Method], target: type[Method], limit: float, effort: float) -> bool:
        """Whether it applies, fits, and is expected to take at most `limit`. Finding that out may take `effort`."""
        if not self._max_rank(target):
            return False
        self._setup.allot(target)
        try:
            context = self._setup.context(target)
            if limit < math.inf and target.expected_work(context, effort) > limit:
                return False
            if obstacle := target.obstacle(context):
                log.info("%s cannot take over: it %s", target.name, obstacle)
                self.spent.add(target.stage())
            return target.stage() not in self.spent
        finally:
            self._setup.allot(source)

    def first(self, is_warm: bool) -> type[Method]:
        """A start or a rank that the user gave is meant for a method that can use it."""
        method, settings = _first_applicable(self._setup), self._setup.settings
        for each in () if is_warm or settings.rank or settings.recover else self._handovers(method):
            target = stage_named(each.target)
            if each.at_once and self._can_take_over(method, target, each.at_once, FORECAST_SHARE * each.at_once):
                return target
        return method

    def due(self, method: Method, verdict: Status | None, error: float) -> Handover | None:
        """`error` is the least that the method has reported."""
        oracle, stalled = self._setup.oracle, verdict in (Status.STALLED, Status.RANK_LIMIT)
        for each in () if method.is_final or (verdict and not stalled) else self._handovers(type(method)):
            target, needed = stage_named(each.target), min(method.context.max_rank, each.headroom * method.rank)
            if (needed and self._max_rank(target) < needed) or (stalled and not each.if_stalled):
                continue
            if stalled or (each.if_slow and method.is_slow()):
                limit = effort = math.inf
            elif each.shares:
                work = oracle.session.passes * oracle.structure.pass_work(
                    max(method.rank, LEAST_WIDTH), method.free_rows
                )
                limit, effort = work / each.shares[error <= NEAR], FORECAST_SHARE * work
            else:
                continue
            if self._can_take_over(type(method), target, limit, effort):
                self.spent |= {method.stage(), method_named(method.name).stage()}
                return each
        return None

    def _leads_to(self, source: type[Method], name: str, seen: tuple[str, ...] = ()) -> bool:
        later = (each.target for each in self._handovers(source) if each.target not in seen)
        return source.name == name or any(self._leads_to(stage_named(each), name, (*seen, each)) for each in later)

    def resume(self, method: Method, numbers: dict[str, Any], state: State) -> Method:
        """The method that wrote a checkpoint, if it is `method` or a successor. Else `method`, from the same point."""
        name, chosen = numbers["method"], self._setup.settings.method
        if chosen not in ("auto", name):
            raise InputError(
                f"checkpoint: was written by the method {name}, not {chosen}. "
                "Run that method, or choose another checkpoint."
            )
        writer, source = method_named(name), type(method)
        if (
            method.name != name
            and self._leads_to(source, name)
            and self._can_take_over(source, writer, *[math.inf] * 2)
        ):
            method = self._setup.start(writer)
        if method.name == name:
            self.spent |= set(numbers.get("spent", ())) - {writer.stage()}
            method.resume(numbers["iterations"], numbers["caution"], state)
        else:  # `auto` chose otherwise then, as it does under MPI.
            method.take_over(numbers["iterations"], *writer.point_of(state))
        return method
