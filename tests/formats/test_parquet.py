"""Parquet as pandas, Dask, Spark and Arrow write it."""

import json
import uuid

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from stored import edges, labels, observed, read_text

import streamsdp
from streamsdp import InputError
from streamsdp._cli.main import main

RATINGS = [(20, 7, 4.5), (3, 9, 1.0), (20, 9, 2.0)]
FRAME = pd.DataFrame(RATINGS, columns=["user", "item", "rating"])


@pytest.mark.parametrize("name", [None, "edge", "row", "__null_dask_index__"])
@pytest.mark.parametrize("ends", [["source", "target"], ["p", "q"]])
def test_an_index_is_not_the_weights(name, ends):
    frame = pd.DataFrame([(1, 2), (2, 3), (3, 4)], pd.Index([5, 9, 2], name=name), ends)
    assert edges(read_text(frame.to_parquet())) == {frozenset((k, k + 1)): 1 for k in (1, 2, 3)}


def test_an_index_may_hold_the_ids():
    unknown = FRAME.set_axis(["who", "what", "liked"], axis=1)
    for frame in (FRAME.set_index("user"), FRAME.set_index(["item", "user"]), unknown.set_index(["who", "what"])):
        assert observed(read_text(frame.to_parquet(), model="completion")) == RATINGS


@pytest.mark.parametrize("kind", [pa.binary(), pa.large_binary(), pa.binary(2)], ids=str)
def test_binary_ids(kind):
    table = pa.table({"user": pa.array([b"ab", b"\xff\0", b"\xfe\0"], kind), "item": [1, 1, 2], "rating": [1, 2, 3]})
    pq.write_table(table, sink := pa.BufferOutputStream())
    problem = read_text(sink.getvalue().to_pybytes())
    assert labels(problem, "row_labels") == ["ab", "0xff00", "0xfe00"]
    result = streamsdp.solve(problem, tol=1e-6)
    assert streamsdp.predict(result, [b"\xff\0", "ab"], [1, 1]) == pytest.approx([2, 1], abs=1e-3)


@pytest.mark.skipif(not hasattr(pa, "uuid"), reason="this pyarrow has no type for UUIDs")
def test_uuids():
    ids = pa.array([uuid.UUID(int=k).bytes for k in (1, 2)], pa.uuid())
    pq.write_table(pa.table({"source": ids, "target": ids[::-1]}), sink := pa.BufferOutputStream())
    assert read_text(sink.getvalue().to_pybytes()).n == 2


def test_a_folder_of_parts(tmp_path, capsys, caplog):
    (folder := tmp_path / "ratings.parquet").mkdir()
    FRAME[:1].to_parquet(folder / "part.2.parquet")
    FRAME[1:][["rating", "item", "user"]].astype({"user": "int32"}).to_parquet(folder / "part.10")
    pd.DataFrame(columns=FRAME.columns).to_parquet(folder / "part.0.parquet")
    for name in ("_SUCCESS", ".part.2.parquet.crc", "README"):
        (folder / name).touch()
    assert observed(streamsdp.read(folder)) == RATINGS and caplog.messages[0].endswith("ignored: README")
    assert main(["import", str(folder), str(tmp_path / "out.zarr"), "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["notes"]["parts"] == 2


@pytest.mark.parametrize("column", FRAME.columns)
def test_a_column_in_the_names_of_folders(column, tmp_path):
    FRAME.to_parquet(tmp_path, partition_cols=[column])
    assert sorted(observed(streamsdp.read(tmp_path))) == sorted(RATINGS)


def test_a_faulty_part_is_named(tmp_path):
    FRAME.to_parquet(tmp_path / "a.parquet")
    for content, message in (
        (FRAME.to_parquet()[:-20], "b.parquet: is not a sound Parquet file"),
        (FRAME[["user", "item"]].to_parquet(), "b.parquet: lacks the column 'rating'"),
        (FRAME.assign(rating=[1, None, 2]).to_parquet(), "b.parquet: column 'rating' is missing or NaN at position 1"),
    ):
        (tmp_path / "b.parquet").write_bytes(content)
        with pytest.raises(InputError, match=message):
            streamsdp.read(tmp_path)
    (tmp_path / "_delta_log").mkdir()
    with pytest.raises(InputError, match="Delta table"):
        streamsdp.read(tmp_path)
