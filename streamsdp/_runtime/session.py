"""What one solve lends to its oracles: threads, memory, fellow processes, and the reasons to stop."""

import contextlib
import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

from streamsdp._limits import Clock
from streamsdp._runtime.group import Group
from streamsdp._threads import Team
from streamsdp._types import PathLike

#: Reasons to stop, the more urgent later; processes agree on the largest.
CARRY_ON, TIME_LIMIT, INTERRUPTED = range(3)


@dataclass
class Session:
    team: Team = field(default_factory=Team)
    group: Group = field(default_factory=Group)
    cache_bytes: int = 64_000_000
    #: Each thread of a scatter beyond the first needs an n x r array of its own.
    scatter_threads: int = 8
    clock: Clock = field(default_factory=Clock)
    interrupt: threading.Event | None = None
    scratch: PathLike | None = None
    #: The bytes that the work at hand leaves over at a rank, for sparse factors and dense blocks.
    spare_bytes: Callable[[int], float] = lambda rank: 0.0
    _stoppable: bool = False

    def limit_scatter(self, threads: int) -> None:
        self.scatter_threads = threads

    @property
    def may_stop(self) -> bool:
        return self._stoppable

    @contextlib.contextmanager
    def stoppable(self) -> Iterator[None]:
        """Only within this block does a pass raise Stop. Setting up and the final figures cannot be left out."""
        self._stoppable = True
        try:
            yield
        finally:
            self._stoppable = False

    def reason_to_stop(self) -> int:
        """This process's own view; `Group.agree` makes it everyone's."""
        if self.interrupt is not None and self.interrupt.is_set():
            return INTERRUPTED
        return TIME_LIMIT if self.clock.expired() else CARRY_ON
