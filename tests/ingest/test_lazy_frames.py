"""Frames and Arrow streams of other libraries, which are read a batch at a time."""

import importlib

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import scipy.sparse as sparse
from lazy_samples import MODELS, NAMED, W
from stored import observed

from streamsdp import InputError, MemoryBudgetError, completion
from streamsdp._formats import chunked, compressed, triplets
from streamsdp._resources import Budget


@pytest.fixture(autouse=True)
def small_pieces(monkeypatch):
    monkeypatch.setattr(chunked, "_TILE_ELEMENTS", 40)
    monkeypatch.setattr(triplets, "BATCH_RECORDS", 50)
    monkeypatch.setattr(compressed, "BATCH_RECORDS", 7)


RATINGS = pd.DataFrame(NAMED, columns=["user", "item", "rating"])
FRAMES = {
    "polars": lambda polars, path: polars.read_parquet(path),
    "polars, lazy": lambda polars, path: polars.scan_parquet(path),
    "polars, categories": lambda polars, path: polars.scan_parquet(path).cast({"user": polars.Categorical}),
    "duckdb": lambda duckdb, path: duckdb.connect().read_parquet(str(path)),
    "dask.dataframe": lambda dask, path: dask.read_parquet(path, split_row_groups=True),
    "pyarrow.dataset": lambda arrow, path: arrow.dataset(path),
}


@pytest.mark.parametrize("form", FRAMES)
def test_frames_of_other_libraries(form, tmp_path):
    library = importlib.import_module(form.split(",")[0])

    def imported(frame):
        frame.to_parquet(tmp_path / "own.parquet", row_group_size=40)
        return completion(FRAMES[form](library, tmp_path / "own.parquet"))

    assert observed(imported(RATINGS)) == NAMED
    for column in RATINGS:
        with pytest.raises(InputError, match=f"column '{column}' is NaN or missing at position 45"):
            imported(RATINGS.assign(**{column: RATINGS[column].where(RATINGS.index != 45)}))
    with pytest.raises(InputError, match=r"\('cell24', 'one'\) has .*duplicates"):
        imported(RATINGS.assign(item="one"))
    source = FRAMES[form](library, tmp_path / "own.parquet")
    if form != "polars":
        (tmp_path / "own.parquet").write_bytes(b"PAR1 and no more")
        with pytest.raises(InputError, match="data: cannot be read"):
            completion(source)


@pytest.mark.parametrize("model", MODELS)
def test_a_stream_that_can_be_read_only_once(model):
    coo = sparse.coo_array(W)
    table = pa.table({"i": coo.row, "j": coo.col, "value": coo.data})
    stream = pa.RecordBatchReader.from_batches(table.schema, iter(table.to_batches()))
    assert MODELS[model](stream).fingerprint == MODELS[model](table.to_pandas()).fingerprint


def test_odd_ids_in_a_stream():
    table = pa.table({"user": pa.array(["a\0b", "é"], pa.string_view()), "item": ["x", "y"], "rating": [1, 2]})
    assert observed(completion(table)) == [("a\0b", "x", 1), ("é", "y", 2)]
    with pytest.raises(InputError, match="'item' is NaN or missing at position 1"):
        completion(table.set_column(1, "item", pa.DictionaryArray.from_arrays([0, 1], ["x", None])))


def test_a_partition_beyond_the_budget_is_refused():
    dask = importlib.import_module("dask.dataframe")
    frame = dask.from_pandas(pd.DataFrame(np.ones((10**6, 3)), columns=list(RATINGS)), npartitions=1)
    with pytest.raises(MemoryBudgetError, match="smaller partitions"):
        completion(frame, memory=Budget.of(None).reserved + 100_000_000)
