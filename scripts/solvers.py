"""How each solver is run on an SDPA file, and how its output is read. Peers' programs are looked for on the PATH."""

import importlib.util
import os
import re
import shutil
import signal
import subprocess
import sys
from collections.abc import Callable
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from measure import ONE_THREAD, STREAMSDP, Run, measure

_NUMBER = r"([-+]?\d+\.?\d*(?:e[-+]?\d+)?)"
#: How the solvers say that they could not allocate an array.
_NO_MEMORY = r"MemoryError|Unable to allocate|[Aa]llocation (?:[Ff]ailed|error)|[Ff]ailed to allocate|not enough memory"
_CSDP_ENDS = {0: "optimal", 1: "infeasible", 2: "unbounded", 3: "optimal", 4: "iteration limit", 206: "too large"}


class Claim(NamedTuple):
    """What a solver says of max <F0, X>: optimal, infeasible or unbounded, or else why it gave up."""

    status: str
    value: float | None = None


class Solver(NamedTuple):
    #: The command for a file and a tolerance. It runs in the file's folder.
    command: Callable[[Path, float], list[object]]
    claim: Callable[[Run], Claim | None]


def edges_of(maxcut: Path) -> tuple[int, np.ndarray]:
    """The order, and rows (i, j, weight), of an exported Max-Cut problem, whose F0 is a quarter of the Laplacian."""
    lines = [line for line in maxcut.read_text().splitlines() if line[0] not in '"*']
    entries = np.loadtxt(lines[4:])
    return int(lines[0]), entries[(entries[:, 0] == 0) & (entries[:, 2] != entries[:, 3]), 2:] * (1, 1, -4)


def _last(pattern: str, run: Run, sign: int = 1) -> float | None:
    found = re.findall(pattern + _NUMBER, run.output)
    return sign * float(found[-1]) if found else None


def _ours(threads: int) -> Solver:
    def claim(run: Run) -> Claim | None:
        return Claim(run.json()["status"], run.json()["objective"]) if run.code in (0, 3, 4) else None

    fixed = ["--threads", threads, "--json", "--quiet"]
    return Solver(lambda file, tol: [*STREAMSDP, "solve", file.name, "--tol", tol, *fixed], claim)


def _lorads_claim(run: Run) -> Claim | None:
    """Its "final terminate criteria" leave out the dual infeasibility. They count as optimal, too."""
    if not (ending := re.search(r"End Program (.*)", run.output)):
        return Claim("too large") if "lorads_file_io.c" in run.output else None  # Its reader numbers X in 32 bits.
    status = "optimal" if "terminate" in ending[1] else "iteration limit" if "iterations" in ending[1] else "gave up"
    return Claim(status, _last(r"Primal Objective:\s*:\s*", run, -1))


def _csdp_command(file: Path, tol: float) -> list[object]:
    (file.parent / "param.csdp").write_text(f"axtol={tol}\natytol={tol}\nobjtol={tol}\n")
    return ["csdp", file.name]


def _csdp_claim(run: Run) -> Claim | None:
    """Its partial success, exit code 3, counts as optimal."""
    if run.code not in (*_CSDP_ENDS, *range(5, 10)):
        return None
    return Claim(_CSDP_ENDS.get(run.code, "gave up"), _last("Primal objective value: ", run))


def _scs_claim(run: Run) -> Claim | None:
    """SCS's primal problem is the file's dual."""
    if not (status := re.search(r"(?m)^status (\w+)", run.output)):
        return None
    ends = {"solved": "optimal", "infeasible": "unbounded", "unbounded": "infeasible"}
    return Claim(ends.get(status[1], "gave up"), _last("objective ", run))


def _sdpa_command(file: Path, tol: float) -> list[object]:
    """Its default parameters, but for the tolerance, the bounds on the objective, and the printing of matrices."""
    values = [100, tol, 1e2, 2.0, -1e12, 1e12, 0.1, 0.2, 0.9, tol, "NOPRINT", "NOPRINT", "NOPRINT", "%+10.16e"]
    (file.parent / "param.sdpa").write_text("".join(f"{value}\n" for value in values))
    return ["sdpa", "-ds", file.name, "-o", "sdpa.out", "-p", "param.sdpa", "-numThreads", 1]


def _sdpa_claim(run: Run) -> Claim | None:
    """A pair that is only feasible counts as optimal, too."""
    if not (phase := re.search(r"phase.value\s*=\s*(\w+)", run.output)):
        return None
    return Claim("optimal" if phase[1] in ("pdOPT", "pdFEAS") else "gave up", _last(r"objValDual\s*=\s*", run))


def _clarabel_claim(run: Run) -> Claim | None:
    """Its reduced accuracy counts as optimal."""
    if not (status := re.search(r"(?m)^status (\w+)", run.output)):
        return None
    return Claim("optimal" if status[1].endswith("Solved") else "gave up", _last("objective ", run))


def _mixing_command(file: Path, tol: float) -> list[object]:
    """It has no tolerance on a gap, and stops at its default, when a sweep gains less than 1e-3."""
    n, edges = edges_of(file)
    np.savetxt(graph := file.with_suffix(".txt"), edges, "%d %d %.17g", header=f"{n} {len(edges)}", comments="")
    return ["mixing", "-s", "maxcut", "-t", "max", graph.name]


_SCS = Path(__file__).with_name("scs_on_sdpa.py").absolute()
_CLARABEL = _SCS.with_name("clarabel_on_sdpa.py")
SOLVERS = {
    "streamsdp": _ours(1),
    "streamsdp, two threads": _ours(2),
    "LoRADS": Solver(lambda file, tol: ["lorads", file.name, "--phase2Tol", tol], _lorads_claim),
    "SCS": Solver(lambda file, tol: [sys.executable, _SCS, file.name, tol], _scs_claim),
    "CSDP": Solver(_csdp_command, _csdp_claim),
    "SDPA": Solver(_sdpa_command, _sdpa_claim),
    "Clarabel": Solver(lambda file, tol: [sys.executable, _CLARABEL, file.name, tol], _clarabel_claim),
    "Mixing": Solver(_mixing_command, lambda run: None if run.code else Claim("optimal", _last("fval ", run, -1))),
}


def run(name: str, file: Path, tol: float, limit: float, *options: object) -> Run:
    return measure([*SOLVERS[name].command(file, tol), *options], limit, file.parent, **ONE_THREAD)


def claim_of(name: str, run: Run) -> Claim:
    if run.code is None:
        return Claim("time limit")
    if re.search(_NO_MEMORY, run.output):
        return Claim("out of memory")
    ending = f"crash ({signal.Signals(-run.code).name})" if run.code < 0 else f"crash (exit code {run.code})"
    return SOLVERS[name].claim(run) or Claim(ending)


def describe(name: str) -> dict[str, Any]:
    """The BLAS that a solver loads, and the kernels that OpenBLAS picks in it. A missing peer ends the script."""
    if name.startswith("streamsdp"):
        command, found = [sys.executable, "-c", "import numpy"], {"blas": "the OpenBLAS of NumPy's wheel"}
    elif name == "SCS":
        if not importlib.util.find_spec("scs"):
            sys.exit("SCS is missing: pip install '.[bench]'")
        command, found = [sys.executable, "-c", _SCS_PROBE], {"version": version("scs")}
    else:
        if not (program := shutil.which(name.lower())):
            sys.exit(f"{name} is missing: put a program named {name.lower()} on the PATH")
        linked = re.findall(r"=> (\S*(?:blas|mkl)\S*)", subprocess.check_output(["ldd", program], text=True))
        command, found = [program, "no such file"], {"blas": sorted({Path(path).resolve().name for path in linked})}
    said = subprocess.run(command, capture_output=True, text=True, env=os.environ | _VERBOSE)
    kernels = re.findall(r"Core: (\w+)|MKL_VERBOSE (oneMKL.*?processors)", said.stdout + said.stderr)
    return found | {"kernels": sorted({"".join(parts) for parts in kernels})}


_VERBOSE = {"OPENBLAS_VERBOSE": "2", "MKL_VERBOSE": "1"}
_SCS_PROBE = """
import numpy, scipy.sparse, scs
scs.solve({"A": -scipy.sparse.eye(3, format="csc"), "b": numpy.ones(3), "c": numpy.array([1.0, 0, 1])}, {"s": [2]})
"""
