"""A team of threads for kernels that release the GIL, and a lid on the threads of BLAS."""

import contextlib
import itertools
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

Value = TypeVar("Value")

# Waking a thread costs about as much as this many multiply-adds on streamed operands.
_WORK_PER_THREAD = 300_000


def split(count: int, parts: int) -> list[tuple[int, int]]:
    """Cut range(count) into nearly equal intervals."""
    return list(itertools.pairwise(count * part // parts for part in range(parts + 1)))


class Team:
    """Runs numbered parts of a job side by side. A job's outcome depends on its parts, never on timing."""

    def __init__(self, size: int = 1) -> None:
        self.size = size
        self._pool = ThreadPoolExecutor(size, "streamsdp")

    def parts_for(self, work: float) -> int:
        """How many threads a job of so many multiply-adds can keep busy."""
        return max(1, min(self.size, int(work // _WORK_PER_THREAD)))

    def run(self, job: Callable[[int], Value], parts: int, abandon: Callable[[], None] = lambda: None) -> list[Value]:
        """[job(0), ..., job(parts - 1)]. Returns or raises only once no part is running.

        Parts that wait for each other give `abandon`, which must release them. It is called if one fails.
        """
        if parts == 1:
            return [job(0)]

        def guarded(part: int) -> Value:
            try:
                return job(part)
            except BaseException:
                abandon()
                raise

        others: list[Future[Value]] = []
        try:
            others.extend(self._pool.submit(guarded, part) for part in range(1, parts))
            return [job(0), *(future.result() for future in others)]
        except BaseException:
            abandon()
            wait(others)
            raise

    def over_rows(self, job: Callable[[slice], Value], rows: int, work: float) -> list[Value]:
        """Run `job` on consecutive slices that cover range(rows)."""
        parts = self.parts_for(work)
        if parts == 1:
            return [job(slice(0, rows))]
        bounds = split(rows, parts)
        return self.run(lambda part: job(slice(*bounds[part])), parts)

    def close(self) -> None:
        self._pool.shutdown()


class _BlasLid:
    """Idle BLAS threads spin against ours. The first solve to start lowers the limit, the last restores it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = self._modules = 0
        self._libraries: Any = None
        self._limiters: list[Any] = []

    def _lower(self) -> None:
        if self._modules != len(sys.modules):  # The search takes milliseconds, and only an import changes its outcome.
            self._modules, self._libraries = len(sys.modules), ThreadpoolController().select(user_api="blas")
        self._limiters.append(self._libraries.limit(limits=1))

    def cover_new_libraries(self) -> None:
        """SciPy brings a BLAS of its own, and may be imported in the middle of a solve."""
        if self._modules != len(sys.modules):
            with self._lock:
                if self._users:
                    self._lower()

    @contextlib.contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:
            if self._users == 0:
                self._lower()
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                while self._users == 0 and self._limiters:
                    self._limiters.pop().restore_original_limits()


single_threaded_blas = _BlasLid()
