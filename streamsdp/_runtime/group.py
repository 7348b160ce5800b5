"""The processes that share one solve. Every sum over processes happens here."""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import numpy as np

from streamsdp import _errors
from streamsdp._errors import InputError, StreamsdpError
from streamsdp._resources import job_cpus, own_cpus
from streamsdp._store.mapped import runs
from streamsdp._types import Array

Value = TypeVar("Value")

# Elements in one message. Some MPI libraries copy a whole message, and counts are 32-bit.
_MESSAGE = 1 << 19


class Group:
    """One process alone. All methods are collective: every member calls them, in the same order."""

    rank = 0
    size = 1
    #: The members on this machine.
    local_size = 1

    def broadcast(self, array: Array, source: int) -> None:
        """Replace a contiguous array by that of the member `source`."""

    def add(self, array: Array) -> None:
        """Replace a contiguous float64 array by its sum over the members."""

    def total(self, value: float) -> float:
        return value

    def least(self, array: Array) -> None:
        """Replace a contiguous float64 array by its minimum over the members."""

    def largest(self, value: float) -> float:
        negated = np.array([-value], np.float64)
        self.least(negated)
        return -float(negated[0])

    def agree(self, error: StreamsdpError | None, flag: int = 0) -> int:
        """Raise on all members an error that any one met; else return the largest flag."""
        if error:
            raise error
        return flag

    @contextlib.contextmanager
    def together(self) -> Iterator[None]:
        """Around work without communication that may fail on some members only."""
        failure = None
        try:
            yield
        except StreamsdpError as error:
            failure = error
        self.agree(failure)

    def on_first(self, work: Callable[[], Value]) -> Value | None:
        """Run `work` on the first member only; if it fails, all do."""
        value = None
        with self.together():
            if self.rank == 0:
                value = work()
        return value

    def funnel(self, local: Array, consume: Callable[[Iterator[Array]], Value]) -> Value | None:
        """Pass all members' slices, in order and in batches, to `consume` on the first member."""
        return consume(iter([local]))

    def exchange(self, outgoing: Array, outgoing_counts: Array, incoming: Array, incoming_counts: Array) -> None:
        """Send so many rows of a contiguous array to each member in turn, and receive so many from each."""
        incoming[...] = outgoing


@functools.cache
def _duplicate_key() -> int:
    """The attribute in which a caller's communicator holds our duplicate of it. MPI frees the two together."""
    from mpi4py import MPI

    return int(MPI.Comm.Create_keyval(delete_fn=lambda _owner, _key, duplicate: duplicate.Free()))


class MpiGroup(Group):
    """The ranks of an mpi4py communicator. All solves on it share one duplicate, where no message is the caller's."""

    def __init__(self, communicator: Any) -> None:
        from mpi4py import MPI

        if communicator.Get_attr(_duplicate_key()) is None:
            communicator.Set_attr(_duplicate_key(), communicator.Dup())
        self._mpi, self._comm = MPI, communicator.Get_attr(_duplicate_key())
        self.rank, self.size = communicator.Get_rank(), communicator.Get_size()
        neighbours = self._comm.Split_type(MPI.COMM_TYPE_SHARED)
        self.local_size = neighbours.Get_size()
        cpus = np.zeros(int(self.largest(max(own_cpus()))) + 1, np.uint8)
        cpus[list(own_cpus())] = 1
        neighbours.Allreduce(MPI.IN_PLACE, cpus, MPI.BOR)
        job_cpus.update(np.flatnonzero(cpus).tolist())
        neighbours.Free()

    def broadcast(self, array: Array, source: int) -> None:
        flat = array.reshape(-1)
        for start in range(0, flat.size, _MESSAGE):
            self._comm.Bcast(flat[start : start + _MESSAGE], source)

    def _reduce(self, array: Array, operation: Any) -> None:
        if not self._comm:
            raise InputError("comm: was freed, but each rank holds only a part of y. Save the result before that.")
        flat = array.reshape(-1)
        for start in range(0, flat.size, _MESSAGE):
            self._comm.Allreduce(self._mpi.IN_PLACE, flat[start : start + _MESSAGE], operation)

    def add(self, array: Array) -> None:
        self._reduce(array, self._mpi.SUM)

    def total(self, value: float) -> float:
        array = np.array([value], np.float64)
        self.add(array)
        return float(array[0])

    def least(self, array: Array) -> None:
        self._reduce(array, self._mpi.MIN)

    def exchange(self, outgoing: Array, outgoing_counts: Array, incoming: Array, incoming_counts: Array) -> None:
        row = self._mpi.BYTE.Create_contiguous(incoming.itemsize * math.prod(incoming.shape[1:])).Commit()
        try:
            self._comm.Alltoallv([outgoing, outgoing_counts, row], [incoming, incoming_counts, row])
        finally:
            row.Free()

    def agree(self, error: StreamsdpError | None, flag: int = 0) -> int:
        state = np.array([self.rank if error else self.size, -flag], np.float64)
        self.least(state)
        culprit = int(state[0])
        if culprit == self.size:
            return -int(state[1])
        report = bytearray(f"{type(error).__name__} {error}".encode(errors="replace"))
        length = np.array([len(report)], np.int64)
        self._comm.Bcast(length, culprit)
        report = report if self.rank == culprit else bytearray(int(length[0]))
        self._comm.Bcast(report, culprit)
        kind, _, message = report.decode().partition(" ")
        raise getattr(_errors, kind, StreamsdpError)(message) from error

    def funnel(self, local: Array, consume: Callable[[Iterator[Array]], Value]) -> Value | None:
        counts = np.zeros(self.size)
        counts[self.rank] = len(local)
        self.add(counts)

        def batches() -> Iterator[Array]:
            yield local
            for source in range(1, self.size):
                for start in range(0, int(counts[source]), _MESSAGE):
                    batch = np.empty(min(_MESSAGE, int(counts[source]) - start))
                    self._comm.Recv(batch, source)
                    yield batch

        def receive() -> Value:
            incoming = batches()
            try:
                return consume(incoming)
            finally:
                for _ in incoming:  # After a failure, the senders must still be released.
                    pass

        if self.rank:
            for run in runs(local, length=_MESSAGE):
                self._comm.Send(local[run], 0)
        return self.on_first(receive)
