"""Stores that other tools have reworked or hold open, and file systems with gaps."""

import errno
import json
import os
import stat
import subprocess
import sys

import h5py
import numpy as np
import pytest
import zarr
from reference import cycle, mixed

import streamsdp
from streamsdp._cli.main import main
from streamsdp._resources import Budget
from streamsdp._store import unpacking
from streamsdp._store.container import open_container
from streamsdp._store.writer import Writer

NAME = "constraints/values"


def stored(path):
    """The values of NAME in a new store, which is closed again."""
    return mixed(0).stored(path, chunk_entries=7)._container[NAME].load()


def rewrite(path, values, **options):
    if path.suffix == ".zarr":
        zarr.open_group(path).create_array(NAME, data=values, overwrite=True, **options)
        return
    with h5py.File(path, "r+") as file:
        del file[NAME]
        file.create_dataset(NAME, data=values, **options)


def test_the_fill_value_of_a_complex_array_is_a_pair(tmp_path):
    with Writer(path := tmp_path / "a.zarr") as writer:
        writer.put("signal", np.array([1 + 2j, 3j]))
        writer.commit("result", {})
    assert json.loads((path / "signal" / "zarr.json").read_text())["fill_value"] == [0, 0]
    assert zarr.open(path, mode="r")["signal"][:].tolist() == [1 + 2j, 3j]


def test_other_chunks_without_compression_are_read_in_place(tmp_path, monkeypatch):
    values = stored(path := tmp_path / "a.zarr")
    rewrite(path, values, chunks=(100,), compressors=None)
    monkeypatch.setitem(sys.modules, "zarr", None)
    assert np.array_equal(open_container(path)[NAME].load(), values)
    (path / NAME / "c" / "1").unlink()
    with pytest.raises(streamsdp.StoreError, match="fails its checksum"):
        open_container(path).verify()


@pytest.mark.parametrize(("name", "options"), [("a.zarr", {}), ("a.h5", {"compression": "gzip"})])
def test_a_huge_compressed_chunk_is_decoded_once_and_within_the_budget(name, options, tmp_path, monkeypatch):
    values = stored(path := tmp_path / name)
    rewrite(path, values, chunks=(100,), **options)
    monkeypatch.setattr(unpacking, "LARGEST_DECODED_AGAIN", 400)
    problem, starts = streamsdp.open(path), []
    reader = problem._container[NAME].fill
    decode, reader._decode = reader._decode, lambda start, out: (starts.append(start), decode(start, out))
    with pytest.raises(streamsdp.MemoryBudgetError, match=f"{NAME} was compressed in huge chunks"):
        streamsdp.solve(problem, memory=Budget.of(None).reserved + 50e6)
    assert not starts
    assert streamsdp.solve(problem).objective == streamsdp.solve(mixed(0).stored(chunk_entries=7)).objective
    assert np.array_equal(problem._container[NAME].load(), values)
    assert sorted(starts) == list(range(0, len(values), 100))


def test_a_filter_of_hdf5plugin_is_loaded_or_named(tmp_path, monkeypatch):
    monkeypatch.delenv("HDF5_PLUGIN_PATH", raising=False)  # netCDF4 sets it to filters of its own when it is imported.
    hdf5plugin = pytest.importorskip("hdf5plugin")
    rewrite(path := tmp_path / "a.h5", stored(path), **hdf5plugin.Zstd())
    script = f"""
import sys
from streamsdp._cli.main import main
command = ["info", {str(path)!r}, "--check"]
sys.modules["hdf5plugin"] = None
assert main(command) == 2
del sys.modules["hdf5plugin"]
assert main(command) == 0
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, timeout=100)
    assert done.returncode == 0 and "pip install hdf5plugin" in done.stderr and "damaged" not in done.stderr


@pytest.mark.parametrize("virtual", [True, False])
def test_arrays_in_another_file(virtual, tmp_path):
    values = stored(path := tmp_path / "a.h5")
    with h5py.File(tmp_path / "other.h5", "w") as file:
        file.create_dataset("values", data=values, chunks=(7,))
    with h5py.File(path, "r+") as file:
        del file[NAME]
        if virtual:
            layout = h5py.VirtualLayout(values.shape, values.dtype)
            layout[:] = h5py.VirtualSource("other.h5", "values", values.shape)
            file.create_virtual_dataset(NAME, layout)
        else:
            file[NAME] = h5py.ExternalLink("other.h5", "values")
    container = open_container(path)
    with h5py.File(path, "r"):  # The caller may still open it.
        assert np.array_equal(container[NAME].load(), values)
    del container
    (tmp_path / "other.h5").unlink()
    with pytest.raises(streamsdp.StoreError, match=r"other\.h5 is missing"):
        open_container(path)


def test_a_user_block_before_the_signature(tmp_path):
    stored(tmp_path / "a.h5")
    with (
        h5py.File(tmp_path / "a.h5") as old,
        h5py.File(tmp_path / "copy", "w", userblock_size=2048, libver="v110") as new,
    ):
        new.attrs.update(old.attrs)
        for name in old:
            old.copy(name, new)
    assert main(["info", str(tmp_path / "copy"), "--check"]) == 0


@pytest.mark.parametrize("options", [{"mode": "r"}, {"mode": "r+"}, {"mode": "r+", "locking": False}], ids=str)
def test_a_store_that_the_caller_has_open(options, tmp_path):
    values = stored(path := tmp_path / "a.h5")
    with h5py.File(path, **options) as file:
        assert np.array_equal(open_container(path)[NAME].load(), values)
        assert np.array_equal(file[NAME][:], values)


@pytest.mark.parametrize("code", [errno.EINVAL, errno.ENOTSUP, errno.EIO])
def test_a_folder_that_cannot_be_synced_is_no_failed_write(code, tmp_path, monkeypatch):
    def fsync(descriptor):
        if stat.S_ISDIR(os.fstat(descriptor).st_mode):
            raise OSError(code, os.strerror(code))

    monkeypatch.setattr(os, "fsync", fsync)
    if code == errno.EIO:
        with pytest.raises(streamsdp.OutputError, match="cannot be written"):
            streamsdp.maxcut(cycle(5), store=tmp_path / "a.zarr")
    else:
        assert streamsdp.maxcut(cycle(5), store=tmp_path / "a.zarr").n == 5
