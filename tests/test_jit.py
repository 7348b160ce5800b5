"""The cache of compiled kernels after failed writes, and Numba in other states."""

import importlib.util
import os
import sys

import numba
import pytest
from reference import run
from stored import INPUTS

from streamsdp import _jit


def load(path):
    """The kernel of a file, as a new process would find it."""
    spec = importlib.util.spec_from_file_location("toy", path)
    exec(compile(path.read_text(), path, "exec"), vars(module := importlib.util.module_from_spec(spec)))
    sys.modules["toy"] = module  # Numba looks it up when it loads the kernel.
    return module.toy


@pytest.fixture
def toy(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))

    def write(constant):
        text = f"from streamsdp._jit import kernel\n@kernel\ndef toy(x):\n    return x + {constant}\n"
        (tmp_path / "toy.py").write_text(text)
        return tmp_path / "toy.py"

    return write


def test_a_failed_write_leaves_no_stale_kernel(toy, monkeypatch):
    def replace(source, target, real=os.replace):
        if str(target).endswith(".nbc"):
            raise OSError("No space left on device")
        real(source, target)

    assert load(toy(1))(0) == 1
    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", replace)
        path = toy(20)
        assert load(path)(0) == 20
    assert load(path)(0) == 20


@pytest.mark.parametrize("size", [0, 100])
def test_an_entry_that_is_cut_short_is_compiled_again(toy, tmp_path, size):
    path = toy(1)
    assert load(path)(0) == 1
    for entry in (tmp_path / "cache").rglob("*.nb?"):
        os.truncate(entry, size)
    for hits in (0, 1):
        kernel = load(path)
        assert kernel(0) == 1 and len(kernel.stats.cache_hits) == hits


def test_without_numbas_internals_its_own_cache_serves(toy, monkeypatch):
    monkeypatch.setattr(_jit, "_cache_class", lambda: importlib.import_module("numba.core.moved"))
    path = toy(1)
    for hits in (0, 1):
        kernel = load(path)
        assert kernel(0) == 1 and len(kernel.stats.cache_hits) == hits


def test_a_disabled_compiler_is_named():
    done = run("solve", INPUTS / "cycle.txt", env=os.environ | {"NUMBA_DISABLE_JIT": "1"})
    assert done.returncode == 2 and done.stderr.startswith("streamsdp: error: NUMBA_DISABLE_JIT is set")
