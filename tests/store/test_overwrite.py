"""`overwrite` replaces what streamsdp wrote, and never someone else's arrays or the input."""

import sys
import zipfile

import h5py
import numpy as np
import pytest
import zarr
from reference import cycle

import streamsdp
from streamsdp import InputError, OutputError
from streamsdp._cli.main import main


@pytest.fixture(scope="module")
def result():
    return streamsdp.solve(streamsdp.maxcut(cycle(5)), threads=1)


def content(path):
    return {file: file.read_bytes() for file in (path, *path.rglob("*")) if file.is_file()}


def add_array(path, name):
    if path.suffix == ".h5":
        with h5py.File(path, "a") as file:
            file[name] = np.arange(5)
    elif path.suffix == ".zarr":
        zarr.open_group(path, mode="a").create_array(name, data=np.arange(5))
    else:
        with zipfile.ZipFile(path, "a") as archive, archive.open(f"{name}.npy", "w") as member:
            np.save(member, np.arange(5))


@pytest.mark.parametrize("suffix", [".h5", ".zarr", ".npz"])
@pytest.mark.parametrize(("ours", "name"), [(False, "y"), (True, "notes"), (True, "history/notes"), (True, "my/y")])
def test_a_container_with_anothers_arrays_is_kept(tmp_path, result, suffix, ours, name):
    path, problem = tmp_path / f"mine{suffix}", streamsdp.maxcut(cycle(5))
    for _ in range(2 * ours):
        result.save(path, overwrite=True)
    add_array(path, name)
    before = content(path)
    writers = [lambda: result.save(path, overwrite=True), lambda: streamsdp.export(problem, path, overwrite=True)]
    writers += [lambda: streamsdp.maxcut(cycle(5), store=path, overwrite=True)] * (suffix != ".npz")
    for write in writers:
        with pytest.raises(OutputError, match="did not write"):
            write()
    assert content(path) == before and list(tmp_path.iterdir()) == [path]


def test_a_checkpoint_with_anothers_arrays_is_kept(tmp_path):
    problem, path = streamsdp.maxcut(cycle(5)), tmp_path / "state"
    streamsdp.solve(problem, checkpoint=path, max_iterations=1)
    add_array(path, "notes")
    with pytest.raises(OutputError, match=r"holds 'notes\.npy'"):
        streamsdp.solve(problem, checkpoint=path)
    assert list(np.load(path)["notes"]) == [0, 1, 2, 3, 4]


def test_a_file_that_is_open_for_writing_is_kept(tmp_path):
    streamsdp.maxcut(cycle(5), store=tmp_path / "ours.h5")
    for name in ("ours.h5", "new.h5"):
        with h5py.File(tmp_path / name, "a") as file:
            file["tails"], file["heads"] = [0, 1, 2], [1, 2, 0]
            with pytest.raises(OutputError, match="did not write"):
                streamsdp.maxcut((file["tails"], file["heads"]), store=tmp_path / name, overwrite=True)
        with h5py.File(tmp_path / name) as file:
            assert list(file["heads"]) == [1, 2, 0]


def test_an_empty_file_and_a_damaged_store_of_ours_are_replaced(tmp_path):
    (tmp_path / "g.h5").touch()
    streamsdp.maxcut(cycle(5), store=tmp_path / "g.zarr")
    (tmp_path / "g.zarr/cost/columns/c/0").unlink()
    (tmp_path / "g.zarr/.DS_Store").touch()
    assert [streamsdp.maxcut(cycle(7), store=tmp_path / name, overwrite=True).n for name in ("g.h5", "g.zarr")] == [
        7,
        7,
    ]


@pytest.mark.parametrize(("name", "open_group"), [("g.h5", h5py.File), ("g.zarr", zarr.open_group)])
def test_a_store_is_not_replaced_by_what_is_made_from_it(tmp_path, result, name, open_group):
    problem = streamsdp.maxcut(cycle(5), store=(path := tmp_path / name))
    before, columns = content(path), open_group(path, mode="r")["cost/columns"]
    with pytest.raises(OutputError, match="store of this result's problem"):
        result.save(path, overwrite=True)
    with pytest.raises(InputError, match="also an input"):
        streamsdp.export(problem, path, overwrite=True)
    with pytest.raises(InputError, match="also an input"):
        streamsdp.maxcut((columns, np.arange(10)), store=path, overwrite=True)
    assert content(path) == before


def test_the_input_is_kept_under_any_name(tmp_path, monkeypatch, capsys, result):
    monkeypatch.chdir(tmp_path)
    (path := tmp_path / "edges.h5").write_text(text := "a b\nb c\n")
    (tmp_path / "link").symlink_to(path)
    with path.open("rb") as file:
        for source in (path, "link", file):
            with pytest.raises(InputError, match="also an input"):
                streamsdp.read(source, store="edges.h5", overwrite=True)
    result.save("r.npz")
    with path.open() as stdin:
        monkeypatch.setattr(sys, "stdin", stdin)
        for command in (
            "export - edges.h5 --overwrite",
            "info link --log edges.h5",
            "recover link r.npz --rank 2 --out r.npz --overwrite",
        ):
            assert main(command.split()) == 2 and "also an input" in capsys.readouterr().err, command
    assert path.read_text() == text
