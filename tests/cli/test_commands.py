"""The command line, as a user meets it."""

import dataclasses
import json
import os
import pty
import re
import shutil
import subprocess
import sys

import numpy as np
import pytest
import scipy.sparse as sparse
from reference import COMMAND, ROOT, cycle, run, run_json

import streamsdp
from streamsdp._cli.main import main

TORUS, INPUTS = ROOT / "data" / "torus.txt", ROOT / "tests" / "inputs"
KEYS = [
    "status",
    "objective",
    "bound",
    "gap",
    "infeasibility",
    "rank",
    "n",
    "m",
    "method",
    "iterations",
    "passes",
    "seconds",
]


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Run a command in this process, in an empty folder. Returns the exit code, the output and the errors."""
    monkeypatch.chdir(tmp_path)

    def call(*arguments):
        try:
            code = main([*map(str, arguments), "--quiet"])
        except SystemExit as stop:
            code = stop.code
        out, err = capsys.readouterr()
        return code, json.loads(out) if "--json" in arguments and out else out, err

    return call


@pytest.mark.parametrize(("store", "out"), [("g.zarr", "r.zarr"), ("g.h5", "r.h5"), ("g.zarr", "r.npz")])
def test_the_main_job(cli, store, out):
    assert cli("import", TORUS, store)[0] == 0
    code, solved, _ = cli("solve", store, "--tol", "1e-5", "--out", out, "--json")
    assert (code, solved["status"], solved["n"]) == (0, "optimal", 400)
    assert set(KEYS) <= set(solved)
    assert solved["cut_weight"] <= solved["objective"] <= solved["bound"]
    code, checked, _ = cli("verify", TORUS, out, "--json")
    assert (code, checked["status"], checked["verified"]) == (0, "optimal", True)
    assert cli("info", out, "--json")[1]["objective"] == solved["objective"]
    assert cli("info", store, "--check", "--json")[1]["fingerprint"] == solved["fingerprint"]
    assert cli("export", store, "g.dat-s")[0] == 0
    again = cli("solve", "g.dat-s", "--tol", "1e-5", "--json")[1]
    assert (again["method"], again["objective"]) == ("sweep", solved["objective"])


def test_a_store_is_copied_between_formats(cli):
    first = cli("generate", "completion", "c.zarr", "--scale", 1, "--json")[1]
    assert cli("import", "c.zarr", "c.h5", "--json")[1]["fingerprint"] == first["fingerprint"]
    assert "optimal" in cli("solve", "c.h5")[1]


def test_a_scipy_npz_and_diffraction_patterns_are_not_taken_for_our_own_files(cli):
    sparse.save_npz("graph.npz", cycle(5))
    assert cli("solve", "graph.npz", "--json")[1]["cut_weight"] == 4
    assert cli("generate", "phase-retrieval", "p.h5", "--size", 4, "--json")[1]["m"] == 192
    assert cli("solve", "p.h5", "--json")[1]["relative_error"] < 1e-2


@pytest.mark.parametrize(
    ("arguments", "code", "status"),
    [
        ((TORUS, "--max-iterations", 3), 3, "iteration_limit"),
        ((TORUS, "--time-limit", 0), 3, "time_limit"),
        ((TORUS, "--time-limit", 0, "--method", "accelegrad"), 3, "time_limit"),
        ((TORUS, "--max-iterations", 0, "--method", "lagrangian"), 3, "iteration_limit"),
        ((TORUS, "--max-rank", 2), 3, "rank_limit"),
        ((INPUTS / "empty-row-nonzero.dat-s",), 4, "infeasible"),
        ((INPUTS / "unbounded.dat-s",), 4, "unbounded"),
    ],
)
def test_each_status_has_its_exit_code_and_survives_verification(cli, arguments, code, status):
    found, summary, _ = cli("solve", *arguments, "--out", "r.npz", "--json")
    assert (found, summary["status"]) == (code, status)
    found, checked, _ = cli("verify", arguments[0], "r.npz", "--json")
    assert (found, checked["status"], checked["verified"]) == (code, status, True)


def test_verify_refutes_a_wrong_pair_and_recover_takes_a_bare_y(cli):
    result = streamsdp.solve(streamsdp.read(TORUS), tol=1e-7)
    np.savez("good.npz", factor=result.factor, y=result.y)
    np.savez("bad-y.npz", factor=result.factor, y=result.y + np.resize([0.01, -0.01], 400))
    np.savez("bad-x.npz", factor=1.01 * result.factor, y=result.y)
    assert cli("verify", TORUS, "good.npz")[0] == 0
    for name in ("bad-y.npz", "bad-x.npz"):
        code, checked, _ = cli("verify", TORUS, name, "--json")
        assert (code, checked["status"]) == (3, "refuted")
    np.save("y.npy", result.y)
    code, recovered, _ = cli("recover", TORUS, "y.npy", "--rank", 12, "--bounds", "--out", "r.h5", "--json")
    assert (code, recovered["status"]) == (0, "optimal")
    assert streamsdp.load_result("r.h5").error_bounds.threshold == recovered["error_bounds"]["threshold"] > 0


def test_verify_refutes_a_flattering_bound():
    problem = streamsdp.read(TORUS)
    result = streamsdp.solve(problem, max_iterations=5)
    found = streamsdp.verify(problem, dataclasses.replace(result, bound=result.objective + 1))
    assert (found.status, found.verified) == ("refuted", False)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("solve", "missing.txt"), "missing.txt"),
        (("solve", "missing.zarr"), "does not exist"),
        (("solve", INPUTS / "out-of-range.dat-s"), "line 8"),
        (("solve", TORUS, "--tol", "-1"), "tol: "),
        (("solve", TORUS, "--rank", "two"), "--rank"),
        (("solve", TORUS, "--memory", "50MB"), "at least --memory"),
        (("solve", TORUS, "--out", "r.txt"), "End it in .zarr"),
        (("solve", TORUS, "--out", "no/such/folder/r.zarr"), "cannot be written"),
        (("solve", TORUS, "--out", "taken.npz"), "already exists"),
        (("solve", TORUS, "--checkpoint", "taken.npz"), "taken.npz"),
        (("solve", TORUS, "--warm-start", "taken.npz"), "taken.npz"),
        (("solve", TORUS, "--out", "c.npz", "--checkpoint", "c.npz"), "also an input or the checkpoint"),
        (("generate", "completion", "c.zarr", "--n", 5), "give --scale"),
        (("import", TORUS, "g.npz"), "End it in .zarr"),
        (("frobnicate",), "invalid choice"),
    ],
)
def test_a_refusal_is_one_line_and_changes_nothing(cli, tmp_path, arguments, message):
    (tmp_path / "taken.npz").write_text("the user's")
    code, out, err = cli(*arguments)
    assert (code, out, err.count("\n")) == (2, "", 1)
    assert message in err
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("taken.npz", "the user's")]


def test_a_store_keeps_its_model(cli):
    cli("import", TORUS, "g.zarr")
    assert cli("solve", "g.zarr", "--model", "maxcut")[0] == 0
    assert "cannot apply" in cli("solve", "g.zarr", "--model", "theta")[2]


def test_help_shows_examples_without_importing_numpy():
    done = subprocess.run(
        [sys.executable, "-X", "importtime", *COMMAND[1:], "solve", "--help"], capture_output=True, text=True
    )
    assert "examples:\n  streamsdp solve" in done.stdout
    assert "numpy" not in done.stderr


def test_a_warm_solve_imports_neither_numba_nor_scipy_linalg_nor_the_store_libraries(tmp_path):
    streamsdp.solve(streamsdp.read(TORUS, store=tmp_path / "g.zarr"))
    command = [sys.executable, "-X", "importtime", *COMMAND[1:], "solve", tmp_path / "g.zarr"]
    imported = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    assert "llvmlite" in imported
    assert not re.search(r"\| +(numba|scipy\.linalg|zarr|h5py)$", imported, re.MULTILINE)


def test_progress_is_timestamped_in_a_file_and_input_may_be_piped(tmp_path):
    done = run("solve", "-", "--json", "--log", tmp_path / "log", input=TORUS.read_text())
    assert json.loads(done.stdout)["status"] == "optimal"
    for text in (done.stderr, (tmp_path / "log").read_text()):
        assert "checked: iteration" in text
        assert all(re.match(r"\d{4}-\d\d-\d\d \d\d:\d\d:\d\d [ -~]+$", line) for line in text.splitlines())


def test_progress_is_redrawn_on_a_terminal():
    ours, theirs = pty.openpty()
    subprocess.run(
        [*COMMAND, "solve", TORUS],
        stdout=subprocess.DEVNULL,
        stderr=theirs,
        check=True,
        env=os.environ | {"TERM": "xterm"},
    )
    shown = os.read(ours, 1 << 16).decode()
    assert re.search("\r\x1b\\[Kiteration [^\n]*\r\x1b\\[K", shown)


def test_an_install_without_a_cache_folder_compiles_and_says_so(tmp_path):
    """A file in the place of each cache folder blocks even root."""
    package = shutil.copytree(ROOT / "streamsdp", tmp_path / "streamsdp", ignore=shutil.ignore_patterns("__pycache__"))
    for folder in [package, *(path for path in package.iterdir() if path.is_dir())]:
        (folder / "__pycache__").touch()
    blocked = str(package / "__pycache__" / "x")
    environment = os.environ | dict.fromkeys(("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"), blocked)
    done = run("solve", TORUS, cwd=tmp_path, env=environment | {"PYTHONPATH": str(tmp_path)})
    assert (done.returncode, "optimal" in done.stdout) == (0, True)
    assert "Set NUMBA_CACHE_DIR" in done.stderr


def test_the_version_is_that_of_the_package():
    assert run("--version").stdout == f"streamsdp {streamsdp.__version__}\n"
    assert run_json("info", TORUS)["memory_minimum_bytes"] > 0
