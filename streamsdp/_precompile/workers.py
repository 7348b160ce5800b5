"""The exercises, shared out among processes: Numba compiles one thing at a time in each."""

import numbers
import os
import subprocess
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator
from pathlib import Path

import streamsdp._jit.cache as cache
from streamsdp._errors import InputError, OutputError, StreamsdpError
from streamsdp._precompile import MAX_RANK
from streamsdp._precompile.exercises import exercises
from streamsdp._progress import log, status
from streamsdp._resources import RUNTIME_BYTES, default_memory, default_threads
from streamsdp._threads import Team

# A process that has compiled many kernels holds more than one that solves.
_WORKER_BYTES = 2 * RUNTIME_BYTES
_DONE = "done"


def serve(max_rank: int) -> None:
    """A worker: it reads numbers of exercises, and answers each with a line."""
    all_exercises = exercises(max_rank)
    for line in sys.stdin:
        all_exercises[int(line)]()
        print(cache.failures[0] if cache.failures else _DONE, flush=True)


def _destination() -> Path:
    """Unlike a solve, this must not quietly go past a folder that was asked for."""
    folders = cache.folders()
    folder = folders[0] if os.environ.get("NUMBA_CACHE_DIR") else cache.writable_folder() or folders[0]
    if cause := cache.obstacle(folder):
        raise OutputError(f"{folder}: compiled kernels cannot be written: {cause}. {cache.REMEDY}")
    return folder


def _work(max_rank: int, waiting: Iterator[int], finished: Callable[[], None], abandoned: threading.Event) -> None:
    command = [sys.executable, "-P", "-c", f"from {__name__} import serve; serve({max_rank})"]
    paths = [str(Path(__file__).parents[2]), *os.environ.get("PYTHONPATH", "").split(os.pathsep)]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, paths)), "OPENBLAS_NUM_THREADS": "1"}
    pipe = subprocess.PIPE
    with (
        tempfile.TemporaryFile() as errors,
        subprocess.Popen(command, 0, stdin=pipe, stdout=pipe, stderr=errors, env=environment) as worker,
    ):
        assert worker.stdin and worker.stdout
        try:
            for number in waiting:
                try:
                    worker.stdin.write(b"%d\n" % number)
                    answer = worker.stdout.readline().decode().strip()
                except BrokenPipeError:
                    answer = ""
                if abandoned.is_set():
                    return
                if not answer:
                    code = worker.wait()
                    errors.seek(0)
                    last = errors.read().decode(errors="replace").strip().rpartition("\n")[2]
                    cause = last or f"exit code {code}. If memory ran out, give fewer --processes."
                    raise StreamsdpError(f"a process that compiles kernels has failed: {cause}")
                if answer != _DONE:
                    raise OutputError(f"{answer}. {cache.REMEDY}")
                finished()
        finally:
            worker.kill()


def compile_kernels(*, max_rank: int = MAX_RANK, processes: int | None = None) -> Path:
    """Compile all kernels for this kind of CPU, so that later runs need not. Those already in the cache are kept.

    Args:
        max_rank: The method "sweep" has kernels for each range of ranks. Those up to this rank are compiled, by
            default 128.
        processes: The number of processes that compile. By default, as many as the cores and the memory allow.

    Returns:
        The folder of the cache. It lies in `NUMBA_CACHE_DIR` if that environment variable is set.

    Raises:
        OutputError: If the cache cannot be written.
    """
    for name, value in (("max_rank", max_rank), ("processes", 1 if processes is None else processes)):
        if not isinstance(value, numbers.Integral) or value < 1:
            raise InputError(
                f"--{name.replace('_', '-')}: {value!r} is not allowed. Give a whole number of at least 1."
            )
    folder, count = _destination(), len(exercises(max_rank))
    team = Team(min(count, processes or max(1, min(default_threads(), default_memory() // _WORKER_BYTES))))
    log.info("compiling kernels into %s, in %d process%s", folder, team.size, "es" * (team.size > 1))
    waiting, done, abandoned = iter(range(count)), iter(range(1, count + 1)), threading.Event()

    def finished() -> None:
        status(f"compiling kernels: {next(done)} of {count} groups")

    try:
        team.run(lambda _: _work(int(max_rank), waiting, finished, abandoned), team.size, abandoned.set)
    finally:
        team.close()
    return folder
