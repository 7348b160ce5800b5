"""What one solve runs on: threads, memory, fellow processes, the reasons to stop, and the count of passes."""

import contextlib
import functools
import threading
from collections.abc import Iterator
from dataclasses import dataclass, field

from streamsdp._errors import StreamsdpError
from streamsdp._limits import Clock
from streamsdp._linalg.blocks import Blocks
from streamsdp._linalg.operator import Stop
from streamsdp._runtime.group import Group
from streamsdp._runtime.memory import Ledger
from streamsdp._threads import Team, single_threaded_blas
from streamsdp._types import Array, PathLike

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
    memory: Ledger = field(default_factory=Ledger)
    passes: int = 0
    _stoppable: bool = False
    #: The reason to stop that the processes agreed on after the last pass.
    _agreed: int = CARRY_ON

    @functools.cached_property
    def blocks(self) -> Blocks:
        return Blocks(self.team)

    @contextlib.contextmanager
    def data_pass(self, *results: Array, count: int = 1) -> Iterator[None]:
        """Around each pass: stop before it if asked to, count it, and sum its `results` over processes."""
        single_threaded_blas.cover_new_libraries()
        reason = self.reason_to_stop() if self.group.size == 1 else self._agreed
        if reason and self._stoppable:
            self._agreed = CARRY_ON
            raise Stop(reason)
        failure = None
        try:
            yield
        except StreamsdpError as error:
            failure = error
        self._agreed = self.group.agree(failure, self.reason_to_stop())
        self.passes += count
        for result in results:
            self.group.add(result)

    def must_hurry(self) -> bool:
        """Whether a signal has come or the time is up. For work that cannot be stopped, but can be cut short."""
        return bool(self.group.agree(None, self.reason_to_stop()))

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
