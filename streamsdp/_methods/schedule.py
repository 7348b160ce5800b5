"""Every hand-over from one method to another. `auto` starts with the first of METHODS that applies."""

import math
from collections.abc import Callable
from typing import NamedTuple

from streamsdp._linalg.operator import DENSE_ORDER
from streamsdp._methods import method_named
from streamsdp._methods.method import Method
from streamsdp._registry import load
from streamsdp._structure.structure import Structure

#: The stages of `lagrangian`, which have no public names.
_STAGES = {
    "long rounds": "_methods.lagrangian.long_rounds:LongRounds",
    "short rounds": "_methods.lagrangian.short_rounds:ShortRounds",
}


def stage_named(name: str) -> type[Method]:
    return load(_STAGES[name]) if name in _STAGES else method_named(name)


class Handover(NamedTuple):
    """It takes place only if the target applies and fits in the memory.

    Unless the source has stalled, the run must also have cost what the target is expected to.
    """

    source: str
    target: str
    if_stalled: bool = True
    #: By the source's own `is_slow`.
    if_slow: bool = False
    after_passes: float = math.inf
    only_for: Callable[[Structure], object] = lambda structure: True
    #: The target needs memory for so many times the present rank.
    headroom: int = 0


def _has_balances(structure: Structure) -> bool:
    return bool(structure.fixed_diagonal and len(structure.balances.limits))


#: The first that is due takes place. A well-conditioned problem needs some hundreds of passes, not thousands.
HANDOVERS = (
    Handover("sweep", "staircase", if_slow=True, only_for=lambda s: _has_balances(s) and s.data.n > DENSE_ORDER),
    Handover("sweep", "long rounds", only_for=_has_balances),
    Handover("sweep", "long rounds", if_slow=True, only_for=lambda s: not s.fixed_diagonal),
    Handover("staircase", "long rounds"),
    Handover("long rounds", "short rounds", if_stalled=False, if_slow=True, headroom=2),
    Handover("long rounds", "interior", after_passes=3000),
    Handover("short rounds", "interior", after_passes=3000),
)
