"""The container format: what others can read of it, and how damage is met."""

import json
import os
import platform
import resource
import shutil
import signal

import h5py
import numpy as np
import pytest
import zarr
from reference import ROOT, cycle, mixed, run, run_json

import streamsdp
from streamsdp._runtime.session import Session
from streamsdp._store.container import FORMAT_VERSION, open_container
from streamsdp._store.problem_writer import ProblemWriter
from streamsdp._store.staging import Workspace
from streamsdp._store.writer import Writer

BOTH = pytest.mark.parametrize("suffix", [".zarr", ".h5"])
RELEASED = ROOT / "tests" / "released"


def foreign_open(path):
    return {".zarr": zarr.open, ".h5": h5py.File, ".npz": np.load}[path.suffix](
        path, **({} if path.suffix == ".npz" else {"mode": "r"})
    )


@BOTH
def test_a_store_is_made_of_ordinary_arrays(tmp_path, suffix):
    path = tmp_path / f"problem{suffix}"
    ours, theirs = mixed(0).stored(path, chunk_entries=7), foreign_open(path)
    stored = [name for name in ours._container.names() if ours._container[name].constant is None]
    assert "constraints/offsets" in stored
    for name in stored:
        np.testing.assert_array_equal(theirs[name][:], ours._container[name].load())
    assert ours.fingerprint == mixed(0).stored().fingerprint != mixed(1).stored().fingerprint


def test_arrays_without_information_are_left_out(tmp_path):
    streamsdp.maxcut(cycle(9), store=tmp_path / "a.zarr")
    group = zarr.open(tmp_path / "a.zarr", mode="r")
    assert sorted(group["constraints"]) == ["columns", "rows"]
    assert sorted(group["cost"]) == ["columns", "offsets"]
    assert (group["cost/columns"].dtype, group["cost/offsets"].dtype) == (np.int32, np.int64)


@pytest.mark.parametrize("suffix", [".zarr", ".h5", ".npz"])
def test_a_result_comes_back_whole(tmp_path, suffix):
    (tmp_path / "graph.csv").write_text("from,to\nZürich,=1+1\n=1+1,007\n007,Zürich\n")
    result, path = streamsdp.solve(streamsdp.read(tmp_path / "graph.csv")), tmp_path / f"result{suffix}"
    result.save(path)
    loaded, theirs = streamsdp.load_result(path), foreign_open(path)
    assert loaded.summary() == result.summary()
    assert list(loaded.answer["labels"]) == ["Zürich", "=1+1", "007"]
    for name, array in (("factor", result.factor), ("y", result.y), ("cut", result.answer["cut"])):
        np.testing.assert_array_equal(theirs[name][:], array)
    np.testing.assert_array_equal(loaded.history["gap"], result.history["gap"])
    with pytest.raises(streamsdp.OutputError, match="already exists"):
        result.save(path)
    result.save(path, overwrite=True)
    assert sorted(entry.name for entry in tmp_path.iterdir()) == ["graph.csv", path.name]


@BOTH
def test_a_store_that_was_compressed_afterwards_still_opens(tmp_path, suffix):
    path = tmp_path / f"problem{suffix}"
    expected = streamsdp.solve(mixed(0).stored(path))
    name = "constraints/values"
    if suffix == ".zarr":
        group = zarr.open_group(path)
        group.create_array(name, data=group[name][:], chunks=(5,), overwrite=True)
    else:
        copy = shutil.copy(path, tmp_path / "copy.h5")
        with h5py.File(copy, "r+") as file:
            values = file.pop(name)[:]
            file.create_dataset(name, data=values, chunks=(5,), compression="gzip")
        path = copy
    assert streamsdp.solve(streamsdp.open(path)).objective == expected.objective


def flip(path, position):
    with path.open("r+b") as file:
        file.seek(position)
        byte = file.read(1)[0]
        file.seek(position)
        file.write(bytes([byte ^ 4]))


def edit_header(path, change):
    document = json.loads((path / "zarr.json").read_text())
    change(document["attributes"]["streamsdp"])
    (path / "zarr.json").write_text(json.dumps(document))


DAMAGE = {
    "chunk 1 of constraints/rows is missing": lambda path: (path / "constraints/rows/c/1").unlink(),
    "chunk 1 of cost/values is truncated": lambda path: os.truncate(path / "cost/values/c/1", 9),
    "chunk 2 of constraints/values fails its checksum": lambda path: flip(path / "constraints/values/c/2", 3),
    "chunk 0 of cost/offsets fails its checksum": lambda path: flip(path / "cost/offsets/c/0", 8),
    "array constraints/rhs is missing": lambda path: shutil.rmtree(path / "constraints/rhs"),
    "header fails its checksum": lambda path: edit_header(path, lambda header: header["attributes"].update(offset=1)),
    "is unfinished": lambda path: edit_header(path, lambda header: header.update(complete=False)),
    "format version 99, newer": lambda path: edit_header(path, lambda header: header.update(format_version=99)),
    "is not valid JSON": lambda path: os.truncate(path / "zarr.json", 100),
    "was not written by streamsdp": lambda path: zarr.open_group(path, mode="w"),
}


@pytest.mark.parametrize("cause", DAMAGE)
def test_damage_to_a_zarr_store_is_named(tmp_path, cause):
    mixed(0).stored(path := tmp_path / "problem.zarr", chunk_entries=7)
    DAMAGE[cause](path)
    with pytest.raises(streamsdp.StoreError, match=f"problem.zarr: .*{cause}"):
        streamsdp.solve(streamsdp.open(path))


@pytest.mark.parametrize("suffix", [".h5", ".npz"])
def test_no_flipped_bit_or_truncation_of_a_file_goes_unnoticed(tmp_path, suffix):
    original, path = tmp_path / f"original{suffix}", tmp_path / f"damaged{suffix}"
    streamsdp.solve(streamsdp.maxcut(cycle(40))).save(original)
    expected, size, refused = streamsdp.load_result(original), original.stat().st_size, 0
    for trial, position in enumerate(np.random.default_rng(0).integers(0, size, 150).tolist()):
        path.unlink(missing_ok=True)
        shutil.copy(original, path)
        flip(path, position) if trial % 5 else os.truncate(path, position)
        try:
            loaded = streamsdp.load_result(path)
        except streamsdp.StoreError:
            refused += 1
        else:  # The bit was padding.
            assert loaded.summary() == expected.summary()
            assert np.array_equal(loaded.factor, expected.factor) and np.array_equal(loaded.y, expected.y)
    assert refused > 75


def test_a_foreign_hdf5_file_is_refused(tmp_path):
    with h5py.File(tmp_path / "other.h5", "w") as file:
        file["data"] = [1, 2]
    done = run("solve", tmp_path / "other.h5")
    assert (done.returncode, done.stdout) == (2, "")
    assert "holds no matrix" in done.stderr


@pytest.mark.parametrize(
    ("column", "value", "fault"),
    [(3, 1.0, "an index out of range"), (-1, 1.0, "an index out of range"), (0, np.nan, "not a finite")],
)
def test_a_faulty_writer_is_caught_despite_right_checksums(column, value, fault):
    with ProblemWriter(3) as writer:
        writer.add_entries(np.array([0, 1]), np.array([0, 1]), np.array([0, column]), np.array([1.0, value]))
        writer.add_rhs(np.ones(2))
        problem = streamsdp._problem.StoredProblem(writer.commit())
    with pytest.raises(streamsdp.StoreError, match=fault):
        streamsdp.solve(problem)


def test_data_that_changes_during_a_run_is_harmless_and_noticed(tmp_path):
    problem = mixed(0).stored(path := tmp_path / "problem.zarr")
    oracle = problem._oracle(Session(cache_bytes=0))
    for name in ("constraints/rows", "constraints/offsets", "cost/columns"):
        chunk = path / name / "c" / "0"
        chunk.write_bytes(np.random.default_rng(0).bytes(chunk.stat().st_size))
    R = np.ones((problem.n, 8))
    oracle.gradient(R, np.ones(problem.m), 1.0, 1.0, R.copy())
    with pytest.raises(streamsdp.StoreError, match="fails its checksum"):
        oracle.data.verify()


@pytest.mark.parametrize("name", ["store.zarr", "store.h5", "result.npz"])
def test_a_full_disk_leaves_nothing_behind(tmp_path, name):
    def limit_file_size():
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000))

    generate = ("generate", "smallworld", tmp_path / name, "--n", 5000)
    solve = ("solve", ROOT / "data" / "torus.txt", "--out", tmp_path / name)
    done = run(*(solve if "result" in name else generate), "--quiet", preexec_fn=limit_file_size)
    assert done.returncode == 2
    assert done.stderr.count("\n") == 1 and f"{name}: cannot be written" in done.stderr
    assert not list(tmp_path.iterdir())


def test_a_folder_of_the_users_is_never_replaced(tmp_path):
    (tmp_path / "mine.zarr").mkdir()
    (tmp_path / "mine.zarr" / "thesis.tex").write_text("years of work")
    with pytest.raises(streamsdp.OutputError, match="did not write"):
        streamsdp.maxcut(cycle(5), store=tmp_path / "mine.zarr", overwrite=True)
    assert (tmp_path / "mine.zarr" / "thesis.tex").exists()


def test_an_abandoned_workspace_is_removed_and_a_live_one_is_not(tmp_path):
    live = Workspace(tmp_path, "a.zarr")
    abandoned = shutil.copytree(live.path, tmp_path / ".a.zarr.dead.partial")
    with pytest.raises(streamsdp.StoreError, match="is unfinished"):
        streamsdp.open(tmp_path / "a.zarr")
    streamsdp.maxcut(cycle(5), store=tmp_path / "a.zarr")
    assert live.path.exists() and not abandoned.exists()


def test_a_large_container_in_memory_moves_to_scratch(tmp_path):
    with Writer(scratch=tmp_path, spill_bytes=100, chunk_entries=8) as writer:
        writer.put("numbers", np.arange(50.0))
        container = writer.commit("problem", {})
    assert not container.in_memory
    np.testing.assert_array_equal(container["numbers"].load(3, 45), np.arange(3.0, 45))
    del container, writer
    assert not list(tmp_path.iterdir())


def test_files_of_format_version_1_open_whole(tmp_path):
    """The files in tests/released were written once, and must never be written again."""
    folder = RELEASED / "format-1"
    for store in ("problem.zarr", "problem.h5"):
        problem = streamsdp.open(folder / store)
        assert streamsdp.solve(problem, tol=1e-7).objective == pytest.approx(mixed(0).clarabel()[0], rel=1e-5)
    graph = streamsdp.open(folder / "graph.h5")
    for name in ("result.zarr", "result.h5", "result.npz"):
        result = streamsdp.load_result(folder / name)
        assert (result.answer["cut_weight"], list(result.answer["labels"])) == (4, list("abcde"))
        assert streamsdp.verify(graph, result).status == "optimal"
    for checkpoint in folder.glob("*.ckpt"):
        copy = shutil.copy(checkpoint, tmp_path)
        result = streamsdp.solve(graph, tol=1e-2, method=checkpoint.stem, checkpoint=copy)
        assert (result.status, result.iterations >= 3) == ("optimal", True)


def test_a_released_checkpoint_of_a_validated_weight_resumes(tmp_path):
    checkpoint = shutil.copy(RELEASED / "format-1" / "ratings" / "noisy.ckpt", tmp_path)
    if platform.machine() != "x86_64":
        pytest.skip("the biases are fitted anew, and only an x86 BLAS rounds them as when the checkpoint was written")
    command = ("solve", ROOT / "data" / "ratings.csv", "--model", "noisy-completion", "--checkpoint", checkpoint)
    summary = run_json(*command, env=os.environ | {"OPENBLAS_CORETYPE": "Haswell"})  # AVX-512 rounds them otherwise.
    assert (summary["status"], summary["weight"], summary["method"]) == ("optimal", 2.21, "lagrangian")


@pytest.mark.parametrize("model", ["bisection", "theta"])
def test_checkpoints_of_format_version_2_resume(model, tmp_path):
    checkpoint, graph = (
        shutil.copy(RELEASED / "format-2" / f"{model}.ckpt", tmp_path),
        getattr(streamsdp, model)(cycle(9)),
    )
    assert streamsdp.solve(graph, checkpoint=checkpoint, max_iterations=1).iterations >= 8
    assert streamsdp.solve(graph, checkpoint=checkpoint).status == "optimal"


def test_every_format_version_has_released_files():
    versions = {open_container(path).format_version for path in RELEASED.glob("*/*.ckpt")}
    assert versions == set(range(1, FORMAT_VERSION + 1))
