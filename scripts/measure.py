"""What the benchmarks share: timing a whole process, with its peak memory.

A child inherits the peak memory of the process that starts it, so the measuring is done by this file, run as
a small process of its own.
"""

import json
import os
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, NamedTuple

STREAMSDP = (sys.executable, "-m", "streamsdp")
ONE_THREAD = {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1", "MKL_NUM_THREADS": "1"}


class Run(NamedTuple):
    seconds: float
    peak_bytes: int
    #: None if the process was killed at its time limit.
    code: int | None
    output: str

    def json(self) -> dict[str, Any]:
        return dict(json.loads(self.output.splitlines()[-1]))

    def figures(self) -> dict[str, Any]:
        """What a record keeps of one of our solves: its summary, with the time and memory of the whole process."""
        summary = {key: value for key, value in self.json().items() if key not in ("message", "fingerprint")}
        return summary | {"solve_seconds": summary["seconds"], "seconds": self.seconds, "peak_bytes": self.peak_bytes}


def measure(command: Iterable[object], limit: float = 0, cwd: Path | None = None, **environment: str) -> Run:
    """Run a command to its end, or for `limit` seconds."""
    # Installed packages have bytecode; a checkout must not be timed without it.
    inherited = {key: value for key, value in os.environ.items() if key != "PYTHONDONTWRITEBYTECODE"}
    helper = [sys.executable, "-S", __file__, str(limit), *map(str, command)]
    return Run(*json.loads(subprocess.check_output(helper, cwd=cwd, env=inherited | environment)))


def streamsdp(*arguments: object) -> Run:
    """Run one of our commands with --json; a refusal ends the benchmark."""
    run = measure([*STREAMSDP, *arguments, "--json", "--quiet"])
    if run.code not in (0, 3, 4):
        sys.exit(f"streamsdp {' '.join(map(str, arguments))} failed:\n{run.output}")
    return run


def median(runs: Iterable[Run]) -> Run:
    ordered = sorted(runs, key=lambda run: run.seconds)
    return ordered[len(ordered) // 2]


def best_time(work: Callable[[], object], repeats: int = 5) -> float:
    """The least of several times, after one run to warm up."""
    work()
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def _main(limit: float, command: list[str]) -> None:
    with tempfile.TemporaryFile() as output:
        start = time.perf_counter()
        child = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=output, stderr=output)
        signal.signal(signal.SIGALRM, lambda *_: os.kill(child.pid, signal.SIGKILL))
        signal.setitimer(signal.ITIMER_REAL, limit)
        _, status, usage = os.wait4(child.pid, 0)
        seconds = time.perf_counter() - start
        signal.setitimer(signal.ITIMER_REAL, 0)
        output.seek(max(0, output.tell() - 20_000))
        code = None if 0 < limit <= seconds else os.waitstatus_to_exitcode(status)
        peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
        print(json.dumps([seconds, peak, code, output.read().decode(errors="replace")]))


if __name__ == "__main__":
    _main(float(sys.argv[1]), sys.argv[2:])
