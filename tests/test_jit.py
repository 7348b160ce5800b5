"""Compiled kernels: their arguments, their cache after failures, and Numba in other states."""

import errno
import gc
import logging
import os
import subprocess
import sys
import textwrap

import numpy as np
import pytest
from reference import ROOT, run
from stored import INPUTS

from streamsdp._jit import build, cache


@pytest.fixture
def toy(tmp_path, monkeypatch):
    """Makes a kernel from the text of its body, as a new process would find it."""
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr(cache, "failures", [])

    def make(body, arguments="x", folder=tmp_path):
        head = f"import numpy as np\nfrom streamsdp._jit import kernel\n@kernel\ndef toy({arguments}):\n"
        path, text = folder / "toy.py", head + textwrap.indent(textwrap.dedent(body), "    ")
        if not path.exists() or path.read_text() != text:  # Older Numba drops its cache when the file's time changes.
            path.write_text(text)
        exec(compile(path.read_text(), path, "exec"), names := {"__name__": __name__})
        return names["toy"]

    return make


def was_compiled(kernel):
    return kernel.dispatcher.cache_info().currsize > 0


def entries(tmp_path):
    return list((tmp_path / "cache" / "streamsdp").iterdir())


def test_a_kernel_agrees_with_python(toy, caplog):
    body = """
        total, last = 0.0, -1
        for i in range(-2, a.shape[0]):
            if i % 2:
                last = i
            a[i, -1] = min(a[i, 0], i) + max(x, a[np.uint64(1), 1]) + int(i > 0)
            counts[i] += a.size / 8
            total += a[last, i % 3] + a[i][1:][0]
        return total, last, min(np.nan, x), max(x, np.nan)
    """
    kernel = toy(body, "a, counts, x")
    ours, python = ((np.arange(12.0).reshape(4, 3), np.zeros(4, np.int8), 4.5) for _ in range(2))
    with caplog.at_level(logging.DEBUG, "streamsdp"):
        np.testing.assert_equal(kernel(*ours), kernel.function(*python))
    np.testing.assert_equal(ours, python)
    assert "Numba" not in caplog.text and gc.isenabled()


def test_each_type_of_argument_finds_its_own_code(toy):
    kernel = toy("return pair[0][1, 0] * pair[1]", "pair")
    a = np.arange(12.0).reshape(3, 4)
    frozen = a.copy()
    frozen.flags.writeable = False
    arrays = (a, frozen, np.asfortranarray(a), a[:, 1::2], a.astype(np.int64), a.astype(np.longlong))
    pairs = [(array, 3) for array in arrays] + [(a, np.int64(2)), (a, 0.5), (a, np.float64(1.5)), (a, True)]
    for array, factor in pairs * 2:
        assert kernel((array, factor)) == array[1, 0] * factor
    assert len(kernel.entries) == 7
    with pytest.raises(TypeError, match="cannot take"):
        kernel((a.astype(a.dtype.newbyteorder()), 3))
    with pytest.raises(OverflowError):
        kernel((a, 1 << 70))


def test_a_call_keeps_no_reference_and_reports_an_exception(toy):
    kernel, array = toy("for i in range(0, 2, step):\n    x[i] = 1", "x, step"), np.zeros(2)
    kernel(array, 1), kernel(array.astype(np.float32), 1)
    single = array.astype(np.float32)
    before = [sys.getrefcount(each) for each in (single, NotImplemented)]
    for _ in range(100):
        kernel(single, 1)
    assert [sys.getrefcount(each) for each in (single, NotImplemented)] == before
    with pytest.raises(RuntimeError, match="toy raised an exception"):
        kernel(array, 0)


def test_a_kernel_is_found_again_elsewhere_but_not_after_an_edit_or_on_another_cpu(toy, tmp_path, monkeypatch):
    assert toy("return x + 1")(0) == 1
    (tmp_path / "moved").mkdir()
    assert (moved := toy("return x + 1", folder=tmp_path / "moved"))(0) == 1 and not was_compiled(moved)
    assert toy("return x + 20")(0) == 20
    monkeypatch.setattr(cache, "processor", lambda: "another")
    monkeypatch.setattr(cache, "_shared_digest", cache._shared_digest.__wrapped__)
    assert (other := toy("return x + 1"))(0) == 1 and was_compiled(other)
    assert len(entries(tmp_path)) == 3


def test_a_read_only_cache_is_read_and_the_next_folder_written(toy, tmp_path, monkeypatch):
    assert toy("return x + 1")(0) == 1
    given, obstacle = cache.folders()[0], cache.obstacle
    monkeypatch.setattr(cache, "folders", lambda: [given, tmp_path / "own"])
    monkeypatch.setattr(cache, "obstacle", lambda folder: "Read-only" if folder == given else obstacle(folder))
    kernel = toy("return x + 1")
    assert kernel(0) == 1 and not was_compiled(kernel)
    assert kernel(0.5) == 1.5
    assert len(entries(tmp_path)) == len(list((tmp_path / "own").iterdir())) == 1


def test_a_failed_write_is_a_warning_and_leaves_nothing(toy, tmp_path, monkeypatch, caplog):
    def replace(source, target):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "replace", replace)
    assert toy("return x + 20")(0) == 20
    assert "No space left on device" in caplog.text and not entries(tmp_path)


@pytest.mark.parametrize("size", [0, 300])
def test_an_entry_that_is_cut_short_is_compiled_again(toy, tmp_path, size):
    assert toy("return x + 1")(0) == 1
    os.truncate(*entries(tmp_path), size)
    for compiles in (True, False):
        kernel = toy("return x + 1")
        assert kernel(0) == 1 and was_compiled(kernel) == compiles


def test_a_solve_runs_without_the_files_that_need_numbas_internals_and_warns_once(tmp_path):
    script = f"""
        import logging, sys
        sys.modules["streamsdp._jit.build"] = sys.modules["streamsdp._jit.entry"] = None
        import streamsdp._jit.cache
        streamsdp._jit.cache.read = lambda name: None
        logging.basicConfig(level=logging.WARNING)
        result = streamsdp.solve(streamsdp.read({str(INPUTS / "cycle.txt")!r}), tol=1e-6)
        print(result.status, round(result.objective, 4))
    """
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    done = subprocess.run(
        [sys.executable, "-c", textwrap.dedent(script)], capture_output=True, text=True, env=environment
    )
    assert done.stdout == "optimal 4.5225\n", done.stderr
    assert done.stderr.count("does not work with our cache") == 1


def test_without_numbas_internals_its_own_cache_serves(toy, tmp_path, monkeypatch):
    monkeypatch.delattr(build, "machine_code")
    monkeypatch.setattr(build.numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setitem(sys.modules, __name__, sys.modules.get(__name__, sys))  # Numba looks it up.
    for hits in (0, 1):
        kernel = toy("return x + 1")
        assert kernel(0) == 1 and len(kernel.dispatcher(cache=True, nogil=True).stats.cache_hits) == hits


def test_a_callers_own_numba_code_keeps_all_its_features(toy):
    assert toy("return min(x, 1)")(0) == 0

    @build.numba.njit
    def own(n):
        return np.array([min(i, 1) for i in range(n)]) * 2

    assert own(3).tolist() == [0, 2, 2]


def test_a_warm_solve_does_not_import_numba():
    """It fails if a file of kernels imports simd.py, and not intrinsics.py."""
    script = f"""
        import importlib, pkgutil, sys, streamsdp
        streamsdp.solve(streamsdp.read({str(ROOT / "data" / "torus.txt")!r}))
        for module in pkgutil.walk_packages(streamsdp.__path__, "streamsdp."):
            if "kernels" in module.name:
                importlib.import_module(module.name)
        print("numba" in sys.modules)
    """
    runs = (subprocess.check_output([sys.executable, "-c", textwrap.dedent(script)], text=True) for _ in range(2))
    assert "False\n" in runs


def test_a_disabled_compiler_is_named():
    done = run("solve", INPUTS / "cycle.txt", env=os.environ | {"NUMBA_DISABLE_JIT": "1"})
    assert done.returncode == 2 and done.stderr.startswith("streamsdp: error: NUMBA_DISABLE_JIT is set")
