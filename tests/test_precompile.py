"""`streamsdp compile`: its exercises reach every kernel, and it refuses clearly."""

import ast
import json
import os

import pytest
from reference import ROOT, run

import streamsdp
from streamsdp import _jit
from streamsdp._precompile import workers
from streamsdp._precompile.exercises import exercises

DECORATORS = {"kernel", "numeric_kernel"}


def kernels_in_the_source():
    """(file, name) of each function that is decorated, or that a factory passes to a decorator."""
    for path in (ROOT / "streamsdp").rglob("*.py"):
        if "streamsdp._jit import" in (text := path.read_text()):
            for node in ast.walk(ast.parse(text)):
                if isinstance(node, ast.FunctionDef) and DECORATORS & set(map(ast.unparse, node.decorator_list)):
                    yield path, node.name
                elif isinstance(node, ast.Call) and ast.unparse(node.func) in DECORATORS:
                    yield path, ast.unparse(node.args[0])


def test_the_exercises_call_every_kernel(monkeypatch, caplog):
    """After you add a kernel, add a problem that needs it to _precompile/exercises.py."""
    called, call = set(), _jit.Kernel.__call__

    def note(kernel, *arguments):
        called.add((os.path.realpath(kernel.function.__code__.co_filename), kernel.function.__name__))
        return call(kernel, *arguments)

    monkeypatch.setattr(_jit.Kernel, "__call__", note)
    caplog.set_level("DEBUG", "streamsdp")
    for exercise in exercises(max_rank=8):
        exercise()
    assert called == {(os.path.realpath(path), name) for path, name in kernels_in_the_source()}
    assert "Numba" not in caplog.text  # Each one that had to be compiled took the quick way.


def test_the_command_reports_its_progress_and_the_folder():
    done = run("compile", "--max-rank", 8, "--processes", 2, "--json")
    assert done.returncode == 0, done.stderr
    folder = json.loads(done.stdout)["cache"]
    assert f"into {folder}, in 2 processes" in done.stderr and f"of {len(exercises(8))} groups" in done.stderr
    assert any(name.startswith("sweep.") for name in os.listdir(folder))


def test_a_folder_that_cannot_be_written_is_not_passed_over(tmp_path):
    (tmp_path / "file").touch()
    done = run("compile", env=os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "file")})
    assert done.returncode == 2
    assert f"{tmp_path}/file/streamsdp: compiled kernels cannot be written: Not a directory" in done.stderr


def test_the_failure_of_a_worker_is_one_error(monkeypatch):
    monkeypatch.setenv("NUMBA_DISABLE_JIT", "1")
    with pytest.raises(streamsdp.StreamsdpError, match=r"has failed: .*NUMBA_DISABLE_JIT is set"):
        streamsdp.compile_kernels(processes=1)


def test_a_worker_tells_of_a_full_disk(monkeypatch, capsys):
    monkeypatch.setattr(workers, "exercises", lambda max_rank: [lambda: None, lambda: failures.append("No space")])
    monkeypatch.setattr(workers.cache, "failures", failures := [])
    monkeypatch.setattr("sys.stdin", ["0\n", "1\n"])
    workers.serve(8)
    assert capsys.readouterr().out == "done\nNo space\n"


@pytest.mark.parametrize("options", [{"max_rank": 0}, {"max_rank": 1.5}, {"processes": 0}])
def test_bad_options_are_refused(options):
    with pytest.raises(streamsdp.InputError, match=next(iter(options))):
        streamsdp.compile_kernels(**options)
