"""A standard stream that fails changes neither the files nor a failing exit code."""

import io
import os
import subprocess
import sys

import pytest
from reference import COMMAND

import streamsdp
from streamsdp._cli.main import main

SOLVE = ("solve", "g.txt", "--format", "edges", "--out", "r.npz")
SHORT = (*SOLVE, "--max-iterations", "0")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "g.txt").write_text("1 2\n2 3\n3 4\n4 1\n1 3\n")


def failing(kind):
    """A descriptor to which nothing can be written."""
    if kind == "full":
        if not os.path.exists("/dev/full"):
            pytest.skip("needs /dev/full")
        return os.open("/dev/full", os.O_WRONLY)
    reader, writer = os.pipe()
    os.close(reader)
    return writer


@pytest.mark.parametrize("kind", ["pipe", "full", "closed"])
def test_a_process_whose_streams_both_fail_saves_its_result(kind):
    with open(failing(kind), "wb") as stream:
        closing = ["sh", "-c", 'exec "$@" <&- >&- 2>&-', "sh"] if kind == "closed" else []
        assert subprocess.run([*closing, *COMMAND, *SHORT], stdout=stream, stderr=stream).returncode == 3
    assert streamsdp.load_result("r.npz").status == "iteration_limit"


@pytest.mark.parametrize("kind", ["pipe", "full"])
@pytest.mark.parametrize("name", ["stdout", "stderr"])
def test_every_command_keeps_its_files_and_its_failing_code(capsys, monkeypatch, kind, name):
    unprinted = 2 if (kind, name) == ("full", "stdout") else 0
    for command, code, file in (
        (SHORT, 3, "r.npz"),
        ((*SOLVE, "--overwrite", "--json"), unprinted, "r.npz"),
        (("import", "g.txt", "g.zarr", "--format", "edges"), unprinted, "g.zarr"),
        (("generate", "smallworld", "s.h5", "--n", "30"), unprinted, "s.h5"),
        (("answer", "r.npz"), unprinted, "r.npz"),
        (("answer", "r.npz", "--out", "cut.csv"), 0, "cut.csv"),
        (("info", "absent.zarr"), 2, "g.txt"),
    ):
        with open(failing(kind), "w") as stream, monkeypatch.context() as patch:
            patch.setattr(sys, name, stream)
            assert (main(command), os.path.exists(file)) == (code, True), command
        assert capsys.readouterr().err.count("error:") == (code == 2 and name == "stdout"), command


def test_the_result_is_saved_before_anything_is_printed(monkeypatch):
    class Watching(io.StringIO):
        def write(self, text):
            assert os.path.exists("r.npz")
            return super().write(text)

    monkeypatch.setattr(sys, "stdout", Watching())
    assert main(SOLVE) == 0 and "optimal" in sys.stdout.getvalue()
