"""Stores, inputs and results at a URL. The only server is the one that these tests start."""

import collections
import gc
import io
import json
import logging
import os
import pickle
import traceback
from types import SimpleNamespace

import bucket
import h5py
import numpy as np
import pandas
import pytest
import s3fs
import zarr
from reference import ROOT, cycle, mixed

import streamsdp
from streamsdp._cli.main import main
from streamsdp._data.constraint_rows import ConstraintRows
from streamsdp._runtime.session import Session
from streamsdp._store import remote, unpacking
from streamsdp._store.container import open_container
from streamsdp._store.places import located
from streamsdp._store.problem_writer import copy_problem
from streamsdp._store.stream import ChunkStream

TORUS = ROOT / "data" / "torus.txt"


@pytest.fixture(scope="module")
def server():
    with bucket.serving() as running:
        yield running


@pytest.fixture
def s3(server, monkeypatch):
    for name in [name for name in os.environ if name.startswith("AWS_") or name.lower().endswith("_proxy")]:
        monkeypatch.delenv(name)
    settings = {"EC2_METADATA_DISABLED": "true", "ENDPOINT_URL": server.url, "DEFAULT_REGION": "us-east-1"}
    settings |= {"ACCESS_KEY_ID": bucket.KEY, "SECRET_ACCESS_KEY": bucket.SECRET}
    for name, value in (settings | dict.fromkeys(("CONFIG_FILE", "SHARED_CREDENTIALS_FILE"), os.devnull)).items():
        monkeypatch.setenv(f"AWS_{name}", value)
    monkeypatch.setattr(remote, "PAUSES", (0, 0))
    monkeypatch.setattr(unpacking, "_PAUSES", (0, 0))
    return bucket.emptied(server)


def upload(s3, path):
    for file in filter(type(path).is_file, (path, *path.rglob("*"))):
        s3.files[str(file.relative_to(path.parent))] = file.read_bytes()
    return f"s3://bucket/{path.name}"


def chunks_fetched(s3):
    return collections.Counter(key for method, key in s3.requests if method == "GET" and "/c/" in key)


@pytest.mark.parametrize("compress", [False, True])
@pytest.mark.parametrize("name", ["a.zarr", "a.h5", "a.zip"])
def test_a_store_goes_to_a_url_and_comes_back(name, compress, s3, tmp_path):
    url, options = f"s3://bucket/deep/{name}", {"storage_options": s3.options}
    made = streamsdp.read(TORUS, store=url, scratch=tmp_path, compress=compress, **options)
    s3.requests.clear()
    expected = streamsdp.solve(made).objective
    assert not s3.requests  # What was just sent is not fetched.
    del made
    gc.collect()
    opened = pickle.loads(pickle.dumps(streamsdp.open(url, **options)))
    assert streamsdp.solve(opened).objective == expected == streamsdp.solve(streamsdp.read(TORUS)).objective
    assert not list(tmp_path.iterdir())
    assert not any(bucket.SECRET.encode() in data or bucket.KEY.encode() in data for data in s3.files.values())


@pytest.mark.parametrize("name", ["r.zarr", "r.h5", "r.npz", "r.zip"])
def test_a_result_at_a_url(name, s3):
    result, url = streamsdp.solve(problem := streamsdp.maxcut(cycle(9))), f"s3://bucket/{name}"
    result.save(url, storage_options=s3.options)
    assert np.array_equal(streamsdp.load_result(url, storage_options=s3.options).factor, result.factor)
    assert streamsdp.verify(problem, url).verified  # With the credentials of the environment.
    with pytest.raises(streamsdp.OutputError, match="already exists"):
        result.save(url, storage_options=s3.options)
    result.save(url, overwrite=True, storage_options=s3.options)


def test_each_chunk_is_fetched_once_and_by_the_rank_that_needs_it(s3, tmp_path):
    matrix = np.arange(1.0, 65).reshape(8, 8)
    copy_problem(streamsdp.completion(matrix)._container, tmp_path / "a.zarr", chunk_entries=8)
    problem = streamsdp.open(url := upload(s3, tmp_path / "a.zarr"), storage_options=s3.options)
    assert main(["info", url]) == 0 and not chunks_fetched(s3)
    second = Session(group=SimpleNamespace(rank=1, size=2))
    ConstraintRows(ChunkStream(problem._container, 0), second)
    assert {int(key.rpartition("/")[2]) for key in chunks_fetched(s3)} == {4, 5, 6, 7}
    assert streamsdp.verify(problem, streamsdp.solve(problem), independent=True).verified
    assert set(chunks_fetched(s3).values()) == {1}


@pytest.mark.parametrize("fault", ["fail", "garble"])
def test_a_passing_fault_is_outlasted_and_a_lasting_one_is_named(fault, s3, tmp_path):
    values = mixed(0).stored(tmp_path / "a.zarr", chunk_entries=7)._container["constraints/values"].load()
    url, victim = upload(s3, tmp_path / "a.zarr"), "a.zarr/constraints/values/c/1"
    s3.fault = lambda method, key: key == victim and s3.requests.count((method, key)) < 3 and fault
    assert np.array_equal(
        streamsdp.open(url, storage_options=s3.options)._container["constraints/values"].load(), values
    )
    s3.fault = lambda method, key: key == victim and fault
    with pytest.raises(streamsdp.StoreError, match="cannot be reached" if fault == "fail" else "fails its checksum"):
        streamsdp.solve(streamsdp.open(url, storage_options=s3.options))


def test_other_codecs_and_shards_at_a_url(s3, tmp_path):
    values = mixed(0).stored(path := tmp_path / "a.zarr")._container[name := "constraints/values"].load()
    zarr.open_group(path).create_array(name, data=values, chunks=(10,), shards=(50,), overwrite=True)
    assert np.array_equal(open_container(located(upload(s3, path), s3.options))[name].load(), values)
    assert set(chunks_fetched(s3).values()) == {1}


@pytest.mark.parametrize("name", ["a.zarr", "a.h5"])
def test_a_failed_upload_leaves_nothing(name, s3, monkeypatch):
    monkeypatch.setattr(remote, "_BLOCK_BYTES", 5 << 20)  # The least that S3 takes for a part.
    data, url, seen = np.random.default_rng(0).random((600, 600)), f"s3://bucket/{name}", []

    def fault(method, key):
        seen.append(s3.files.get("a.zarr/zarr.json", b"false"))
        return method == "PUT" and ("rhs/c" in key or s3.parts.get(key)) and "fail"

    s3.fault = fault
    with pytest.raises(streamsdp.OutputError, match="cannot be reached"):
        streamsdp.completion(data, store=url, storage_options=s3.options)
    assert not s3.files and not s3.parts and all(b"false" in header for header in seen)
    bucket.emptied(s3)
    streamsdp.completion(data, store=url, storage_options=s3.options)
    assert np.array_equal(
        np.sort(open_container(located(url, s3.options))["constraints/rhs"].load()), np.sort(data, None)
    )


def test_no_garbage_is_collected_while_h5py_waits_for_the_network(s3, tmp_path):
    streamsdp.read(TORUS, store=tmp_path / "a.h5", compress=True)
    url, states = upload(s3, tmp_path / "a.h5"), []
    s3.fault = lambda method, key: states.append(gc.isenabled())
    streamsdp.open(url, storage_options=s3.options)._container.verify()
    assert not states[-1] and gc.isenabled()


def test_only_what_is_ours_is_replaced(s3, monkeypatch, tmp_path):
    options = {"store": (url := "s3://bucket/a.zarr"), "storage_options": s3.options, "overwrite": True}
    with monkeypatch.context() as killed, pytest.raises(streamsdp.OutputError):
        killed.setattr(remote.Remote, "remove", lambda self, keys: None)
        s3.fault = lambda method, key: "rhs/c" in key and "refuse"
        streamsdp.completion(np.eye(3), **options)
    s3.fault = lambda method, key: None
    with pytest.raises(streamsdp.StoreError, match="is unfinished"):
        streamsdp.open(url, storage_options=s3.options)
    streamsdp.read(TORUS, **options)
    assert not any("rhs" in key for key in s3.files)
    s3.files["a.zarr/cost/notes.txt"] = b"mine"  # It comes after fsspec has listed the folder.
    with h5py.File(tmp_path / "mine.h5", "w") as file:
        file["x"] = 1
    for name, cause in ((url, r"holds 'cost/notes\.txt'"), (upload(s3, tmp_path / "mine.h5"), "did not write")):
        before = dict(s3.files)
        with pytest.raises(streamsdp.OutputError, match=cause):
            streamsdp.completion(np.eye(2), **options | {"store": name})
        assert s3.files == before


def test_inputs_at_a_url(s3, tmp_path):
    def read(name, **options):
        return streamsdp.read(name, storage_options=s3.options, scratch=scratch, **options).fingerprint

    (scratch := tmp_path / "scratch").mkdir()
    assert read(upload(s3, TORUS)) == read(TORUS)
    frame = pandas.DataFrame({"user": [1, 2, 2], "item": [1, 1, 2], "rating": [3.0, 4, 5], "part": [0, 0, 1]})
    frame.to_parquet(tmp_path / "parts", partition_cols=["part"])
    assert read(upload(s3, tmp_path / "parts"), columns="user,item,rating") == read(
        tmp_path / "parts", columns="user,item,rating"
    )
    zarr.open_group(tmp_path / "mine.zarr").create_array("deep/ring", data=1.0 - np.eye(4))
    assert read(upload(s3, tmp_path / "mine.zarr") + ":deep/ring") == streamsdp.maxcut(1.0 - np.eye(4)).fingerprint
    np.savez(tmp_path / "light.npz", masks=np.ones((2, 4)), measurements=np.ones((2, 4)))
    assert read(upload(s3, tmp_path / "light.npz"), model="phase-retrieval") == read(
        tmp_path / "light.npz", model="phase-retrieval"
    )
    assert not list(scratch.iterdir())
    for function, error in ((streamsdp.read, streamsdp.InputError), (streamsdp.open, streamsdp.StoreError)):
        with pytest.raises(error, match=r"s3://bucket/none\.h5: does not exist"):
            function("s3://bucket/none.h5", storage_options=s3.options)


@pytest.mark.parametrize("has_ranges", [True, False])
@pytest.mark.parametrize("name", ["a.zarr", "a.h5", "a.zip"])
def test_a_signed_link_to_a_web_server(name, has_ranges, s3, tmp_path):
    expected = streamsdp.solve(streamsdp.maxcut(cycle(9), store=tmp_path / name)).objective
    upload(s3, tmp_path / name)
    s3.has_ranges = has_ranges
    problem = streamsdp.open(f"{s3.url}/bucket/{name}?token={bucket.SECRET}")
    assert streamsdp.solve(problem).objective == expected and f"bucket/{name}'" in repr(problem)


def test_credentials_reach_no_header_log_or_message(s3, tmp_path, caplog, capsys):
    caplog.set_level(logging.INFO, "streamsdp")
    upload(s3, TORUS)
    link = f"{s3.url}/bucket/torus.txt?token={bucket.SECRET}".replace("://", f"://me:{bucket.SECRET}@")
    assert main(["import", link, str(tmp_path / "a.zarr"), "--log", str(tmp_path / "log")]) == 0
    texts = [(tmp_path / "a.zarr" / "zarr.json").read_text(), (tmp_path / "log").read_text()]
    assert all(f"{s3.url}/bucket/torus.txt" in text for text in texts)
    for fault in ("refuse", "fail"):
        s3.fault = lambda method, key, fault=fault: fault
        for source, options in ((link, None), ("s3://bucket/a.zarr", s3.options)):
            for function in (streamsdp.read, streamsdp.open):
                with pytest.raises(streamsdp.StreamsdpError, match="cannot be reached") as caught:
                    function(source, storage_options=options)
                texts += traceback.format_exception(caught.value)
        assert main(["solve", link]) == 2
    for wrong in ([link], ["--storage-option", json.dumps(s3.options)], ["--storage-options", bucket.SECRET]):
        with pytest.raises(SystemExit):
            main(["solve", "a.zarr", *wrong])
    everything = "".join([*texts, caplog.text, *capsys.readouterr()])
    assert "trying again" in everything and bucket.SECRET not in everything and bucket.KEY not in everything


@pytest.mark.parametrize(
    ("url", "shown", "member"),
    [
        ("s3://id:se/cr+et@bucket/a.zarr", "s3://bucket/a.zarr", ""),
        ("ftp://me:p@ss@host.invalid:21/a@2.h5", "ftp://host.invalid:21/a@2.h5", ""),
        ("http://host.invalid:80/a@2.h5:sdp?token=a:b", "http://host.invalid:80/a@2.h5:sdp", "sdp"),
        ("zip://a.zarr::sftp://me:word@host.invalid/a.zip", "zip://a.zarr::sftp://host.invalid/a.zip", ""),
    ],
)
def test_the_name_of_a_url(url, shown, member):
    place = located(url)
    assert (place, place.member, place.address) == (shown, member, url.replace(":sdp", ""))


def test_a_place_that_cannot_be_written_is_refused_before_the_work(s3, capsys):
    s3.fault = lambda method, key: method == "PUT" and key.startswith("theirs") and "refuse"
    for out in ("s3://bucket/theirs/r.h5", "s3://absent/r.h5"):
        assert main(["solve", str(TORUS), "--out", out]) == 2
        assert "solving" not in capsys.readouterr().err


@pytest.mark.parametrize("name", ["r.zarr", "r.npz"])
def test_a_warm_start_from_another_file_system(name):
    first = streamsdp.solve(problem := streamsdp.read(TORUS))
    first.save(url := f"memory://warm/{name}")
    assert streamsdp.solve(problem, warm_start=url).iterations < first.iterations


def test_the_command_line_takes_urls(s3, monkeypatch, capsys):
    monkeypatch.setenv("AWS_ACCESS_KEY_ID", "somebody-else")
    s3fs.S3FileSystem.clear_instance_cache()
    store, result, given = "s3://bucket/g.zarr", "s3://bucket/r.h5", ["--storage-options", json.dumps(s3.options)]
    assert main(["import", upload(s3, TORUS), store, "--compress", *given]) == 0
    assert main(["solve", store, "--out", result, *given]) == main(["verify", store, result, *given]) == 0
    assert main(["answer", result, "--out", "s3://bucket/cut.csv", *given]) == 0
    assert len(pandas.read_csv(io.BytesIO(s3.files["cut.csv"]))) == 400
    assert main(["import", store, store, "--overwrite", *given]) == 2 and "also an input" in capsys.readouterr().err
    assert main(["solve", store, "--checkpoint", "s3://bucket/c", *given]) == 2 and "local" in capsys.readouterr().err
    assert main(["solve", store]) == 2 and "Check your credentials" in capsys.readouterr().err
