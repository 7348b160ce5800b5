"""Stores in a zip, in a group of the user's own file, in Zarr version 2, and in other processes."""

import multiprocessing
import pickle
import shutil
from concurrent.futures import ProcessPoolExecutor

import h5py
import numpy as np
import pytest
import zarr
from reference import cycle, mixed

import streamsdp
from streamsdp._cli.main import main
from streamsdp._store import groups

RING = np.roll(np.eye(7), 1, 0) + np.roll(np.eye(7), -1, 0)


@pytest.fixture(scope="module")
def expected():
    return streamsdp.solve(streamsdp.maxcut(RING))


def is_the_ring(problem, expected):
    return problem.fingerprint == expected.fingerprint and streamsdp.solve(problem).objective == expected.objective


def own_file(folder, kind):
    """A user's file, with its path."""
    path = folder / ("mine.h5" if kind == "hdf5" else "mine.zarr")
    if kind == "hdf5":
        with h5py.File(path, "w") as file:
            file["ring"] = RING
    else:
        zarr.open_group(path, zarr_format=kind).create_array("ring", data=RING)
    return path


def test_zips(tmp_path, expected):
    streamsdp.read(own_file(tmp_path, "hdf5"), store=(ours := tmp_path / "a.zarr.zip"), compress=True)
    with zarr.storage.ZipStore(ours) as archive:
        assert zarr.open_group(archive, mode="r")["cost/columns"][:4].tolist() == [1, 6, 0, 2]
    streamsdp.maxcut(RING, store=ours, overwrite=True)
    streamsdp.maxcut(RING, store=tmp_path / "b.zarr")
    zipped = shutil.make_archive(tmp_path / "b", "zip", tmp_path, "b.zarr")
    for place in (ours, zipped, f"zip://b.zarr::{zipped}", f"file://{ours}"):
        assert is_the_ring(streamsdp.open(place), expected)
    theirs = shutil.make_archive(tmp_path / "theirs", "zip", own_file(tmp_path, 2))
    assert is_the_ring(streamsdp.read(theirs), expected)
    assert main(["solve", zipped]) == main(["solve", f"{theirs}:ring"]) == 0
    with pytest.raises(streamsdp.OutputError, match="did not write"):
        streamsdp.maxcut(RING, store=theirs, overwrite=True)


@pytest.mark.parametrize("compress", ["--compress", "--no-compress"])
@pytest.mark.parametrize("kind", ["hdf5", 2, 3])
def test_a_problem_and_its_result_beside_the_data(kind, compress, tmp_path, expected, capsys):
    path = own_file(tmp_path, kind)
    store, result = f"{path}:sdp/problem", f"{path}:sdp/result"
    assert main(["import", f"{path}:ring", store, compress]) == 0
    assert main(["solve", store, "--out", result]) == main(["verify", store, result]) == 0
    assert is_the_ring(streamsdp.open(store), expected) and is_the_ring(streamsdp.read(path), expected)
    assert np.array_equal(streamsdp.load_result(result).answer["cut"], expected.answer["cut"])
    for name, flags, cause in (
        (store, [], "already exists"),
        (f"{path}:ring", ["--overwrite"], "did not write"),
        (f"{path}:sdp", ["--overwrite"], "did not write"),
        (path, ["--overwrite"], "did not write"),
    ):
        assert main(["generate", "smallworld", str(name), "--n", "20", *flags]) == 2
        assert cause in capsys.readouterr().err
    assert streamsdp.maxcut(cycle(5), store=store, overwrite=True).n == 5
    with pytest.raises(streamsdp.StoreError, match="is no group that streamsdp wrote"):
        streamsdp.open(f"{path}:absent")
    root = h5py.File(path) if kind == "hdf5" else zarr.open_group(path, mode="r", zarr_format=kind)
    assert np.array_equal(root["ring"][:], RING) and np.array_equal(root["sdp/result/factor"][:], expected.factor)


@pytest.mark.parametrize("kind", ["hdf5", "core", "folder", "memory"])
def test_open_groups(kind, tmp_path, expected):
    if kind in ("hdf5", "core"):
        root = h5py.File(tmp_path / "mine.h5", "w", driver="core" if kind == "core" else None)
    else:
        root = zarr.open_group(tmp_path / "mine.zarr" if kind == "folder" else {}, mode="w")
    streamsdp.maxcut(RING, store=root.create_group("problem"))
    expected.save(root.create_group("result"))
    problem = streamsdp.open(root["problem"])
    assert is_the_ring(problem, expected)
    assert streamsdp.verify(problem, root["result"]).verified
    assert np.array_equal(streamsdp.load_result(root["result"]).y, expected.y)
    with pytest.raises(streamsdp.OutputError, match="did not write"):
        expected.save(root, overwrite=True)
    if kind in ("core", "memory"):
        with pytest.raises(streamsdp.StoreError, match="no other process can reach"):
            pickle.dumps(problem)
    else:
        assert is_the_ring(pickle.loads(pickle.dumps(problem)), expected)
    del problem
    assert sorted(root) == ["problem", "result"]  # It is still open.


def test_a_group_that_cannot_be_written_is_left_as_it_was(tmp_path, monkeypatch):
    with h5py.File(own_file(tmp_path, "hdf5")) as file, pytest.raises(streamsdp.OutputError, match="only for reading"):
        streamsdp.maxcut(RING, store=file)
    path = own_file(tmp_path, 3)

    def full(draft, group):
        group.create_array("cost/columns", data=RING)
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(groups, "_copy_zarr", full)
    with pytest.raises(streamsdp.OutputError, match="No space left"):
        streamsdp.maxcut(RING, store=f"{path}:sdp")
    assert list(zarr.open_group(path)) == ["ring"]


def test_a_consolidated_root_learns_of_the_group(tmp_path, expected):
    zarr.consolidate_metadata(path := own_file(tmp_path, 2))
    expected.save(f"{path}:result")
    assert np.array_equal(zarr.open_consolidated(path)["result/y"][:], expected.y)


@pytest.mark.parametrize(
    "compressors", [None, "auto", {"id": "zlib"}, {"id": "blosc", "cname": "zstd", "shuffle": 2}], ids=str
)
def test_a_copy_in_zarr_version_2(compressors, tmp_path):
    original = mixed(0).stored(tmp_path / "a.zarr", chunk_entries=7)._container
    old, new = zarr.open_group(tmp_path / "a.zarr"), zarr.open_group(tmp_path / "b.zarr", zarr_format=2)
    new.attrs.update(old.attrs)
    for name in original.names():
        if original[name].constant is None:
            new.create_array(name, data=old[name][:], compressors=compressors)
    copy = streamsdp.open(tmp_path / "b.zarr")._container
    assert all(np.array_equal(copy[name].load(), original[name].load()) for name in original.names())


def test_a_process_pool_gets_a_reference_to_the_store(tmp_path, monkeypatch, expected):
    monkeypatch.chdir(tmp_path)
    large = streamsdp.generate_smallworld(20_000, store="large.zarr")
    assert len(pickle.dumps(large)) < 2000
    noisy = streamsdp.noisy_completion(RING + np.arange(7), weight=0.5, store="noisy.h5")
    problems = [streamsdp.maxcut(RING, store="a.zarr"), streamsdp.maxcut(RING), noisy]
    monkeypatch.chdir(tmp_path.parent)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        found = [result.objective for result in pool.map(streamsdp.solve, problems)]
    assert found == pytest.approx([expected.objective, expected.objective, streamsdp.solve(noisy).objective], 1e-9)
    reference = pickle.dumps(large)
    streamsdp.maxcut(RING, store=tmp_path / "large.zarr", overwrite=True)
    with pytest.raises(streamsdp.StoreError, match="has been replaced"):
        pickle.loads(reference)
