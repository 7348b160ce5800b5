"""Every hand-over from one method to another. `auto` starts with the first of METHODS that applies."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

from streamsdp._linalg.operator import DENSE_ORDER
from streamsdp._methods import METHODS, method_named
from streamsdp._methods.method import Method
from streamsdp._registry import load
from streamsdp._structure.structure import Structure

#: The stages of `sweep` and `lagrangian` that have no public names.
_STAGES = {
    "general sweep": "_methods.sweep.general.method:GeneralSweep",
    "long rounds": "_methods.lagrangian.long_rounds:LongRounds",
    "short rounds": "_methods.lagrangian.short_rounds:ShortRounds",
}


#: A method that has reported so small an error has a fair chance to finish.
NEAR = 0.2
#: A forecast may cost this share of the work so far.
FORECAST_SHARE = 0.5
#: A pass at a lower rank is hardly any quicker than one at this.
LEAST_WIDTH = 12
#: A low-rank attempt that is far from its end gets a quarter of the forecast, and one that is near gets all of it.
_SHARES = (0.25, 1.0)
#: About 0.15 s, which is too little to be worth an attempt.
_TINY = 6e8


def stage_named(name: str) -> type[Method]:
    return load(_STAGES[name]) if name in _STAGES else method_named(name)


def openings(chosen: str) -> Iterator[type[Method]]:
    """The stages that may start, in the order in which they are tried: all for "auto", else those of one method."""
    names = list(METHODS)
    names.insert(names.index("lagrangian"), "general sweep")
    return map(stage_named, {"auto": names, "sweep": ["sweep", "general sweep"]}.get(chosen, [chosen]))


class Handover(NamedTuple):
    """It takes place only if the target applies, fits in the memory, and has not had its turn."""

    source: str
    target: str
    if_stalled: bool = True
    #: By the source's own `is_slow`.
    if_slow: bool = False
    #: Or once the run has cost this share of what the target is expected to: the second if the source is `NEAR`.
    shares: tuple[float, float] | None = None
    #: The source does not even start if the target is expected to take at most so many multiply-adds.
    at_once: float = 0.0
    #: The target starts from scratch unless the source has reported so small an error. Its point may be why it failed.
    afresh_above: float = math.inf
    only_for: Callable[[Structure], object] = lambda structure: True
    #: The target needs memory for so many times the present rank.
    headroom: int = 0


def _has_balances(structure: Structure) -> bool:
    return bool(structure.fixed_diagonal and len(structure.balances.limits))


#: The first that is due takes place.
HANDOVERS = (
    Handover("sweep", "staircase", if_slow=True, only_for=lambda s: _has_balances(s) and s.data.n > DENSE_ORDER),
    Handover("sweep", "long rounds", if_slow=True, only_for=lambda s: not s.fixed_diagonal),
    Handover("sweep", "long rounds"),
    Handover("general sweep", "interior", shares=_SHARES, at_once=_TINY),
    Handover("general sweep", "long rounds", if_slow=True, afresh_above=NEAR),
    Handover("staircase", "long rounds"),
    Handover("long rounds", "short rounds", if_stalled=False, if_slow=True, headroom=2),
    Handover("long rounds", "interior", shares=_SHARES, at_once=_TINY),
    Handover("short rounds", "interior", shares=_SHARES),
    Handover("interior", "long rounds", afresh_above=-1.0),
)
