"""The raw record of a benchmark's run: its rows of figures, its command, and the machine and code that made them."""

import argparse
import datetime
import json
import os
import platform
import re
import shlex
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path
from typing import Any

import tables


def parser(description: str | None) -> argparse.ArgumentParser:
    made = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    made.add_argument("--save", type=Path, metavar="FILE.json", help="keep the record here, replacing an earlier one")
    return made


def _machine() -> str:
    info = Path("/proc/cpuinfo")
    found = dict(re.findall(r"(?m)^(model name|cpu family)\s*: (.*)", info.read_text())) if info.exists() else {}
    name = f"{found['model name']} (family {found['cpu family']})" if len(found) == 2 else platform.machine()
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    return f"{name}, {os.cpu_count()} cores, {memory / 2**30:.0f} GiB"


def _commit() -> str:
    described = ["git", "-C", Path(__file__).parent, "describe", "--always", "--dirty"]
    return subprocess.run(described, capture_output=True, text=True).stdout.strip()


def _command() -> str:
    words = shlex.join(["python", f"scripts/{Path(sys.argv[0]).name}", *sys.argv[1:]])
    return re.sub(r" --save[ =]\S+", "", words)


class Record:
    """Collects rows. On leaving its `with` block it prints them as the `table` of tables.py, and saves them."""

    def __init__(self, table: str, path: Path | None, **about: Any) -> None:
        self._table, self._path = table, path
        self.rows: list[dict[str, Any]] = []
        versions = {"python": platform.python_version()} | {name: version(name) for name in ("numba", "numpy", "scipy")}
        self._head = {"command": _command(), "date": str(datetime.date.today()), "commit": _commit()}
        self._head |= {"machine": _machine(), "versions": versions, **about}

    def add(self, **row: Any) -> None:
        self.rows.append(row)
        print(json.dumps(row), file=sys.stderr, flush=True)

    def __enter__(self) -> "Record":
        return self

    def __exit__(self, error: object, *_: object) -> None:
        if error:
            return
        if self._path:
            head, rows = json.dumps(self._head, indent=1)[:-2], ",\n  ".join(map(json.dumps, self.rows))
            partial = self._path.with_suffix(".partial")
            partial.write_text(f'{head},\n "rows": [\n  {rows}\n ]\n}}\n')  # A row is a line, for the sake of diffs.
            partial.replace(self._path)
        print(self._head["machine"], tables.markdown(self._table, self.rows), sep="\n\n")
