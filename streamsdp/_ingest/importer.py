"""One import from start to end: its memory, its scratch space, its output and its summary."""

import contextlib
import inspect
import os
from collections.abc import Sequence
from types import TracebackType
from typing import Any, Self

from numpy.typing import DTypeLike

from streamsdp._errors import InputError, OutputError, check_number
from streamsdp._ingest import DUPLICATES
from streamsdp._ingest.arguments import check_flag
from streamsdp._limits import limited
from streamsdp._problem import ANCESTORS, StoredProblem
from streamsdp._progress import log, showing_bar
from streamsdp._registry import check_choice
from streamsdp._resources import Budget
from streamsdp._store.places import Place, StorageOptions, located
from streamsdp._store.problem_writer import MAX_ORDER, STORE_SUFFIXES, ProblemWriter
from streamsdp._store.remote import TRANSFER_BYTES
from streamsdp._store.sort import Sorter
from streamsdp._store.spool import Spool
from streamsdp._store.staging import check_writable, require_distinct
from streamsdp._store.writer import output_format
from streamsdp._types import PathLike

Memory = int | float | str | None

# A block of text with its fields, the arrays made from one batch, and the writer's chunks.
_FIXED_BYTES = 48_000_000
_LEAST_WORK_BYTES = 8_000_000
# No solve gets by with less for each row of X.
_SOLVE_BYTES_PER_ROW = 128


class Importer:
    """Use it in a `with` block, which removes scratch files, and the output unless it was committed.

    Memory goes first to fixed buffers, and to what grows with n (see `reserve`). The rest is shared by two
    sorters at a time, a spool and a problem kept in memory, which all move to disk when they are full.
    """

    def __init__(
        self,
        store: PathLike | None = None,
        overwrite: bool = False,
        memory: Memory = None,
        scratch: PathLike | None = None,
        duplicates: str | None = None,
        threads: int | None = None,
        time_limit: float | None = None,
        compress: bool | None = None,
        storage_options: StorageOptions = None,
        progress: bool = False,
    ) -> None:
        check_flag("compress", compress or False)
        check_flag("progress", progress)
        store = None if store is None else located(store, storage_options)
        self._compress, self._progress = None if compress is None else bool(compress), progress
        #: What holds the input open. That may be the file into which the store is to go.
        self.inputs = contextlib.ExitStack()
        check_number("threads", threads, 1, integer=True)
        check_number("time_limit", time_limit, 0, closed=True)
        self._limits = None if threads is time_limit is None else limited(time_limit, threads)
        check_choice("duplicates", duplicates, DUPLICATES)
        #: How repeats that differ are resolved; None if they are refused.
        self.duplicates = None if duplicates == "error" else duplicates
        self.scratch = scratch
        #: The import summary.
        self.notes: dict[str, Any] = {}
        self._store, self._overwrite, self._default_memory = store, overwrite, memory is None
        self._resources = contextlib.ExitStack()
        if scratch is not None and not os.path.isdir(scratch):
            raise OutputError(f"{scratch}: is not a folder, so it cannot be scratch space. Create it, or name another.")
        if store is not None:
            output_format(store, STORE_SUFFIXES)
            check_writable(store, overwrite, scratch)
        self.budget, self._reserved = Budget.of(memory), 0  # By now it counts the libraries that a URL needs.
        self.reserve(TRANSFER_BYTES * (isinstance(store, Place) and store.is_remote), "Writing a problem")

    @classmethod
    def among(cls, arguments: dict[str, Any]) -> Self:
        """From those of a public function's arguments that have the names of its own."""
        return cls(**{name: arguments[name] for name in inspect.signature(cls).parameters if name in arguments})

    def __enter__(self) -> Self:
        self._resources.enter_context(showing_bar(self._progress))
        self._resources.enter_context(self.inputs)
        if self._limits:
            self._resources.enter_context(self._limits)
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, trace: TracebackType | None) -> None:
        self._resources.close()

    def spare(self, *inputs: Any) -> None:
        """Refuse a store that would replace one of these paths or open files."""
        if self._store is not None:
            require_distinct(self._store, *inputs)

    @property
    def _work(self) -> int:
        return self.budget.free - _FIXED_BYTES - self._reserved

    def reserve(self, size: int, task: str) -> None:
        """Claim memory or refuse; a negative size gives it back."""
        self._reserved += size
        self.budget.require(_FIXED_BYTES + _LEAST_WORK_BYTES + self._reserved, task)

    def admit(self, name: str, n: int, bytes_per_row: int = 8) -> None:
        """Refuse an order of X that is absurd, before anything of that size is allocated or written."""
        if n > MAX_ORDER:
            raise InputError(f"{name}: needs a matrix of order {n:,}; the limit is {MAX_ORDER:,}. Check its sizes.")
        task = f"{name}: a problem of order {n:,}"
        if self._default_memory:  # Whoever sets a budget may be importing for a larger machine.
            self.budget.require(_SOLVE_BYTES_PER_ROW * n, task)
        self.reserve(bytes_per_row * n, task)

    def sorter(self, *dtypes: DTypeLike) -> Sorter:
        sorter = Sorter(dtypes, self._work * 3 // 8, self.scratch)
        self._resources.callback(sorter.close)
        return sorter

    def spool(self, *dtypes: DTypeLike) -> Spool:
        spool = Spool(dtypes, min(self._work // 16, 32_000_000) // (8 * len(dtypes)), self.scratch)
        self._resources.callback(spool.close)
        return spool

    def writer(self, n: int) -> ProblemWriter:
        options = {"overwrite": self._overwrite, "scratch": self.scratch, "compress": self._compress}
        writer = ProblemWriter(n, self._store, spill_bytes=min(self._work // 8, 256_000_000), **options)
        return self._resources.enter_context(writer)

    def count(self, what: str, amount: int) -> None:
        """Add to a figure of the summary, which leaves out those that stay zero."""
        if amount:
            self.notes[what] = self.notes.get(what, 0) + int(amount)

    def commit(self, writer: ProblemWriter, **attributes: Any) -> StoredProblem:
        if isinstance(self._store, Place) and self._store.member:
            self.inputs.close()
        problem = StoredProblem(writer.commit(notes=self.notes, **attributes))
        shown = {key: value for key, value in self.notes.items() if key not in ("source", ANCESTORS)}
        figures = (f"{key.replace('_', ' ')}: {_shown(value)}" for key, value in shown.items())
        log.info("%s: %s", self.notes.get("source", problem.model), "; ".join(figures))
        return problem


def _shown(value: Any) -> str:
    if isinstance(value, Sequence) and not isinstance(value, str):
        return ", ".join(map(str, value))
    return f"{value:,}" if isinstance(value, int) else str(value)
