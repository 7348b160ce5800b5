"""Which method runs: the one that was chosen, and under `auto` the one that takes over from it."""

import math
from typing import TYPE_CHECKING

from streamsdp._dual import interior
from streamsdp._dual.lagrangian import Lagrangian
from streamsdp._dual.method import Context, Method, Status
from streamsdp._dual.subgradient import SUBGRADIENT_CLASSES
from streamsdp._dual.sweep import Sweep
from streamsdp._errors import InputError
from streamsdp._progress import log

if TYPE_CHECKING:
    from streamsdp._problem.explicit import Explicit

CLASSES: dict[str, type[Method]] = {
    "lagrangian": Lagrangian,
    "sweep": Sweep,
    "interior": interior.Interior,
    **SUBGRADIENT_CLASSES,
}
#: Passes after which a problem counts as ill-conditioned. A well-conditioned one needs some hundreds.
_MANY_PASSES = 3000


def make_method(name: str, context: Context) -> Method:
    if name != "interior":
        return CLASSES[name](context)
    if (form := interior.explicit_form(context)) is None:
        raise InputError(
            f"method: interior takes stored problems of up to {interior.MAX_CONSTRAINTS} constraints and "
            f"{interior.MAX_ELEMENTS:,} matrix elements, in one process, with no cap on the rank. Use auto."
        )
    return interior.Interior(context, form)


class Relay:
    """Hands a small problem from `lagrangian` to `interior`, once the first has cost what the second would."""

    def __init__(self, context: Context) -> None:
        self._context = context
        self._form: Explicit | None = None
        self._due: float = _MANY_PASSES

    def successor(self, method: Method, verdict: Status | None) -> Method | None:
        oracle = self._context.oracle
        stalled = verdict in (Status.STALLED, Status.RANK_LIMIT)
        if (
            method.name != "lagrangian"
            or self._due == math.inf
            or not (stalled or (oracle.passes >= self._due and not verdict))
        ):
            return None
        self._form = self._form or interior.explicit_form(self._context)
        self._due = interior.expected_work(self._form) / oracle.pass_work(method.rank) if self._form else math.inf
        if self._form is None or not (stalled or oracle.passes >= self._due):
            return None
        log.info("the problem is small and ill-conditioned: going on with the interior method")
        successor = interior.Interior(self._context, self._form)
        successor.iterations = method.iterations
        successor.start(None, None)
        return successor
