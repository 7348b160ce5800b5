"""Checkpoints: a method's state in one file, replaced atomically, used by one job at a time."""

import errno
import fcntl
import os
from pathlib import Path
from typing import Any

import numpy as np

from streamsdp._errors import OutputError, StoreError
from streamsdp._limits import Clock
from streamsdp._methods.method import State
from streamsdp._operators.oracle import Oracle
from streamsdp._problem import Problem
from streamsdp._progress import log
from streamsdp._runtime.group import Group
from streamsdp._solver.saving import save_together
from streamsdp._store.container import Container, open_container
from streamsdp._store.mapped import fill, in_runs
from streamsdp._store.staging import check_writable, writing
from streamsdp._store.writer import Writer
from streamsdp._types import PathLike

#: What a checkpoint of `recover` has in place of a method's name.
RECOVERY = "recover"


class Checkpoint:
    """Whatever its name, the file is an NPZ archive: a single file can be replaced in one rename."""

    def __init__(
        self, path: PathLike, problem: Problem, group: Group, interval: float, of_recovery: bool = False
    ) -> None:
        self._path, self._problem, self._group, self._of_recovery = Path(path), problem, group, of_recovery
        self._interval, self._since_saving = interval, Clock(interval)
        #: Why the last attempt to save failed, if it did.
        self.warning: str | None = None
        self._lock: int | None = None
        self._lock_path = self._path.with_name(self._path.name + ".lock")
        try:
            group.on_first(self._acquire)
            with group.together():
                self.saved = self._open()
            group.on_first(lambda: check_writable(self._path, overwrite=True))
        except BaseException:
            self.close()
            raise

    def _acquire(self) -> None:
        with writing(self._path):
            while self._lock is None:
                lock = os.open(self._lock_path, os.O_CREAT | os.O_RDWR, 0o666)
                try:
                    fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                except OSError as error:
                    if error.errno in (errno.EAGAIN, errno.EACCES):
                        os.close(lock)
                        raise OutputError(
                            f"{self._path}: another running job uses this checkpoint. "
                            "Wait for it to end, or give this job a checkpoint of its own."
                        ) from error
                    # The file system has no locks. Whole-file renames still keep the checkpoint intact.
                if os.fstat(lock).st_nlink:
                    self._lock = lock
                else:  # Its last holder removed the file while we were opening it.
                    os.close(lock)

    def _open(self) -> Container | None:
        if not self._path.exists():
            return None
        saved = open_container(self._path, "checkpoint")
        if saved.attributes["fingerprint"] != self._problem.fingerprint:
            raise StoreError(
                f"{self._path}: belongs to another problem (its fingerprint differs). Choose another path for "
                "this checkpoint; to reuse a solution on changed data, use --warm-start."
            )
        if (saved.attributes["numbers"]["method"] == RECOVERY) != self._of_recovery:
            writer = "solve" if self._of_recovery else RECOVERY
            raise StoreError(f"{self._path}: is a checkpoint of {writer}. Choose another path for this one.")
        return saved

    def load(self, oracle: Oracle) -> State:
        """The saved state, with this process's share of each m-vector, however many processes wrote it."""
        saved, self.saved = self.saved, None
        assert saved is not None
        vectors = {name.removeprefix("vectors/"): oracle.data.vectors.new() for name in saved.names("vectors/")}
        with self._group.together():
            blocks = {name.removeprefix("blocks/"): saved[name].load() for name in saved.names("blocks/")}
            for name, vector in vectors.items():
                fill(vector, saved[f"vectors/{name}"].chunks(oracle.data.share.start, oracle.data.share.stop))
        return State(saved.attributes["numbers"], blocks, vectors)

    def is_due(self) -> bool:
        return bool(self._group.agree(None, self._since_saving.expired()))

    def save(self, state: State) -> None:
        """A failure only warns: the work that the checkpoint was to protect is worth more than the file."""
        try:
            if self._group.largest(not all(np.isfinite(part.sum()) for part in in_runs(state.arrays()))):
                raise OutputError(f"{self._path}: the state holds NaN or infinity, and could not be resumed.")
            self._write(state)
        except OutputError as error:
            self.warning = f"The checkpoint was not saved; any earlier one is intact. {error}"
            log.warning("%s", self.warning)
        else:
            self.warning = None
            log.info("checkpoint saved at iteration %d", state.numbers["iterations"])
        self._since_saving = Clock(self._interval)

    def _write(self, state: State) -> None:
        attributes: dict[str, Any] = {"fingerprint": self._problem.fingerprint, "numbers": state.numbers}
        attributes["parameters"] = self._problem._attributes.get("parameters", {})

        def finish(writer: Writer) -> None:
            for name, block in state.blocks.items():
                writer.put(f"blocks/{name}", block)
            writer.commit("checkpoint", attributes, version=state.format_version)

        vectors = {f"vectors/{name}": vector for name, vector in state.vectors.items()}
        save_together(self._group, lambda: Writer(self._path, "npz", overwrite=True), self._problem.m, vectors, finish)

    def close(self) -> None:
        if self._lock is not None:
            self._lock_path.unlink(missing_ok=True)
            os.close(self._lock)
            self._lock = None
