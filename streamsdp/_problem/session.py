"""What one solve lends to its oracles: threads, memory, fellow processes, and the reasons to stop."""

import math
import threading
import time
from dataclasses import dataclass, field

from streamsdp._problem.group import Group
from streamsdp._threads import Team

#: Reasons to stop, the more urgent later; processes agree on the largest.
CARRY_ON, TIME_LIMIT, INTERRUPTED = range(3)


@dataclass
class Session:
    team: Team = field(default_factory=Team)
    group: Group = field(default_factory=Group)
    cache_bytes: int = 64_000_000
    #: Each thread of a scatter beyond the first needs an n x r array of its own.
    scatter_threads: int = 8
    deadline: float = math.inf
    interrupt: threading.Event | None = None
    #: False while the final figures are computed.
    may_stop: bool = True

    def reason_to_stop(self) -> int:
        """This process's own view; `Group.agree` makes it everyone's."""
        if self.interrupt is not None and self.interrupt.is_set():
            return INTERRUPTED
        return TIME_LIMIT if time.monotonic() >= self.deadline else CARRY_ON
