"""Compressed stores, the packed cache, and the bar."""

import re
import sys

import h5py
import numpy as np
import pytest
import zarr
from reference import ROOT, cycle

import streamsdp
from streamsdp._cli.main import main
from streamsdp._store import blosc, stream, writer
from streamsdp._store.backend import Damage
from streamsdp._store.container import StoredArray
from streamsdp._store.stream import ChunkStream
from streamsdp._store.writer import Writer
from streamsdp._threads import Team

RANDOM = np.random.default_rng(0)
COUNTS = RANDOM.integers(50, size=700_001).astype(np.int32)


def size_of(path):
    return sum(file.stat().st_size for file in (path, *path.rglob("*")) if file.is_file())


@pytest.mark.parametrize("values", [COUNTS, COUNTS / 4, RANDOM.integers(2**63, size=300_000) * 2, COUNTS[:3]], ids=len)
def test_any_part_of_a_frame(values):
    read, count = blosc.from_bytes(blosc.pack(values), "it"), len(values)
    ends = np.sort(np.random.default_rng(1).integers(count, size=(20, 2)))
    for start, last in [(0, count - 1), (count - 1, count - 1), (0, min(1 << 17, count) - 1), *ends.tolist()]:
        out = np.empty(last + 1 - start, values.dtype)
        blosc.unpack(read, start * values.itemsize, out, values.nbytes, "it")
        assert np.array_equal(out, values[start : last + 1])


def test_a_damaged_frame_is_refused_or_fills_only_its_output():
    frame, random, refused = blosc.pack(COUNTS), np.random.default_rng(2), 0
    for place in (*range(48), *random.integers(len(frame), size=20)):
        altered, out = bytearray(frame), np.full(200_002, -7, np.int32)
        altered[place] ^= 0xA5
        try:
            blosc.unpack(blosc.from_bytes(bytes(altered), "it"), 4000, out[1:-1], COUNTS.nbytes, "it")
        except Damage:
            refused += 1
        assert out[0] == out[-1] == -7
    assert refused > 10


@pytest.mark.parametrize("name", ["a.zarr", "a.h5"])
def test_a_compressed_store_is_the_same_problem_to_us_and_to_its_library(name, tmp_path):
    plain = streamsdp.generate_completion(4, store=tmp_path / f"plain-{name}")
    path = tmp_path / name
    assert main(["generate", "completion", str(path), "--scale", "4", "--compress"]) == 0
    packed = streamsdp.open(path)
    assert packed.fingerprint == plain.fingerprint
    assert size_of(path) < size_of(tmp_path / f"plain-{name}") / 3.5
    root = zarr.open_group(path, mode="r") if name == "a.zarr" else h5py.File(path)
    for array in ("constraints/rhs", "constraints/columns", "model/planted_left"):
        assert np.array_equal(root[array][:], plain._container[array].load())
    assert streamsdp.solve(packed).objective == streamsdp.solve(plain).objective
    assert main(["import", str(path), str(tmp_path / "back.zarr"), "--no-compress"]) == 0
    assert size_of(tmp_path / "back.zarr") > 3.5 * size_of(path)


@pytest.mark.parametrize("change", [lambda data: data[:-9], lambda data: b"", lambda data: data[:99] + data[:98:-1]])
def test_damage_to_a_compressed_chunk_is_named(change, tmp_path):
    streamsdp.generate_completion(2, store=tmp_path / "a.zarr", compress=True)
    chunk = tmp_path / "a.zarr/constraints/rhs/c/0"
    chunk.write_bytes(change(chunk.read_bytes()))
    with pytest.raises(streamsdp.StoreError, match="damaged: chunk 0 of constraints/rhs"):
        streamsdp.solve(streamsdp.open(tmp_path / "a.zarr"))


def written(path, **options):
    with Writer(path, "hdf5" if path and path.suffix == ".h5" else "zarr", chunk_entries=100_000, **options) as out:
        out.put("short", COUNTS[:50].reshape(10, 5))
        out.put("counts", COUNTS)
        return out.commit("result", {})


@pytest.mark.parametrize("name", ["a.zarr", "a.h5", None])
@pytest.mark.parametrize(("compress", "memory"), [(None, 1e6), (None, 1e9), (False, 1e6)])
def test_by_default_a_store_is_compressed_once_it_outgrows_the_machine(name, compress, memory, tmp_path, monkeypatch):
    monkeypatch.setattr(writer, "default_memory", lambda: memory)
    container = written(name and tmp_path / name, compress=compress, scratch=tmp_path, spill_bytes=1000)
    assert np.array_equal(container["counts"].load(), COUNTS) and container["short"].load().shape == (10, 5)
    assert (size_of(tmp_path) < COUNTS.nbytes / 2) == container.is_decoded == (compress is None and memory < 1e9)


@pytest.mark.parametrize(
    ("name", "compress", "machine", "room", "reads"),
    [
        ("a.zarr", True, 1e9, 3e6, {0}),
        ("a.zarr", True, 1e9, 1e6, {0}),
        ("a.h5", True, 1e9, 1e6, {0}),
        ("a.zarr", True, 1e9, 4e5, {4, 5}),
        ("a.zarr", False, 1e6, 1e6, {0}),
        ("a.zarr", False, 1e9, 1e6, {1}),
    ],
)
def test_the_cache_holds_what_it_can_packed_or_not(name, compress, machine, room, reads, tmp_path, monkeypatch):
    monkeypatch.setattr(stream, "default_memory", lambda: machine)
    chunks, starts = ChunkStream(written(tmp_path / name, compress=compress), int(room)), []
    chunks.admit("counts", 5, len(COUNTS), Team(2), lambda chunk: None)
    assert sum(len(frame) for frame in chunks._frames.get("counts", {}).values()) <= room
    read_into = StoredArray.read_into
    monkeypatch.setattr(StoredArray, "read_into", lambda *given: (starts.append(given[1]), read_into(*given)))
    assert np.array_equal(chunks.get("counts", 7, 699_000, {}), COUNTS[7:699_000]) and len(starts) in reads


def test_hdf5_is_inflated_once_however_many_passes_read_it(tmp_path):
    reader, starts = (container := written(tmp_path / "a.h5", compress=True))["counts"].fill, []
    decode, reader._decode = reader._decode, lambda start, out: (starts.append(start), decode(start, out))
    reader.scratch = tmp_path
    (chunks := ChunkStream(container, 0)).admit("counts", 0, len(COUNTS), Team(), lambda chunk: None)
    for start in (0, 150_000, 0):
        assert np.array_equal(chunks.get("counts", start, start + 300_000, {}), COUNTS[start : start + 300_000])
    assert len(starts) == 8 or stream.is_memory(tmp_path)


def test_a_compressed_base_shares_its_chunks(tmp_path):
    base = streamsdp.generate_completion(2, store=tmp_path / "a.zarr", compress=True)
    with streamsdp.Builder(base=base, store=tmp_path / "b.zarr", compress=True, offset=1.0) as builder:
        builder.finish()._container.verify()
    assert (tmp_path / "b.zarr/constraints/rhs/c/0").stat().st_nlink == 2


def test_a_bar_shows_only_where_it_is_asked_for(capsys, monkeypatch):
    result, seen = streamsdp.solve(problem := streamsdp.read(ROOT / "data" / "torus.txt")), []
    assert capsys.readouterr() == ("", "")
    streamsdp.read(ROOT / "data" / "torus.txt", progress=True)
    assert "100%" in capsys.readouterr().err
    assert streamsdp.solve(problem, progress=True, callback=seen.append).objective == result.objective
    assert "gap=" in capsys.readouterr().err and seen
    streamsdp.recover(problem, result, 8, progress=True)
    assert re.search(r"recover: [1-9]\d+ passes", capsys.readouterr().err)
    monkeypatch.setitem(sys.modules, "tqdm.auto", None)
    with pytest.raises(streamsdp.StreamsdpError, match=r"pip install 'streamsdp\[progress\]'"):
        streamsdp.completion(np.eye(2), progress=True)
    assert streamsdp.solve(streamsdp.maxcut(cycle(5))).status == "optimal"
