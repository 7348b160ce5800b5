"""Frames of other libraries, and arrays whose attributes change what their numbers mean."""

import datetime
import sys

import h5py
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.dataset
import pytest
import scipy.io
import zarr
from stored import array, edges, observed

import streamsdp
from streamsdp import InputError, completion, maxcut
from streamsdp._formats import frames

RATINGS = pd.DataFrame({"rating": np.arange(12.0) % 5, "item": np.arange(12) % 3, "user": list("aaabbbcccddd")})
LISTED = list(zip(RATINGS.user, RATINGS.item, RATINGS.rating, strict=True))


class Stream:
    """Like a frame of polars or DuckDB: an Arrow stream, which NumPy would take for a matrix."""

    def __init__(self, frame):
        self._table = pa.table(frame)

    def __arrow_c_stream__(self, requested_schema=None):
        return self._table.__arrow_c_stream__(requested_schema)

    def __array__(self, dtype=None, copy=None):
        raise AssertionError("the frame was loaded whole")


class Partitioned:
    """Like a frame of Dask, with an empty partition."""

    npartitions, columns, dtypes = 3, None, None

    def __init__(self, frame):
        self._frame, self.columns, self.dtypes = frame, frame.columns, frame.dtypes

    @property
    def partitions(self):
        return [Partitioned(self._frame.iloc[part]) for part in (slice(0), slice(2), slice(2, None))]

    def compute(self):
        return self._frame


FORMS = [pa.table, pa.record_batch, Stream, Partitioned, pd.DataFrame]
FORMS += [lambda frame: pa.table(frame).to_reader(2), lambda frame: pyarrow.dataset.dataset(pa.table(frame))]


@pytest.mark.parametrize("form", FORMS)
def test_every_frame_is_a_list_of_ratings_or_edges(form, monkeypatch):
    monkeypatch.setattr(frames, "BATCH_RECORDS", 5)
    assert observed(completion(form(RATINGS))) == LISTED
    assert observed(completion(form(RATINGS.astype({"user": "category", "item": "uint8"}).iloc[::-1]))) == LISTED[::-1]
    graph = pd.DataFrame({"source": [4, 7, 1], "target": [1, 4, 7], "weight": [1.5, 2, 3]})
    assert edges(maxcut(form(graph))) == {frozenset((4, 1)): 1.5, frozenset((7, 4)): 2, frozenset((1, 7)): 3}
    assert maxcut(form(graph), n=9).fingerprint == maxcut(tuple(graph.to_numpy().T), n=9).fingerprint


@pytest.mark.parametrize("form", FORMS)
def test_faults_of_a_frame_are_named(form):
    for column in RATINGS:
        with pytest.raises(InputError, match=f"column '{column}' is NaN or missing at position 7"):
            completion(form(RATINGS.assign(**{column: RATINGS[column].where(RATINGS.index != 7)})))
    with pytest.raises(InputError, match=r"\('a', 0\) has .*duplicates"):
        completion(form(RATINGS.assign(item=0)))
    with pytest.raises(InputError, match="has no column of users; 'seen' holds times"):
        completion(form(RATINGS[["item", "rating"]].assign(seen=datetime.datetime(2021, 3, 4))))


def test_the_categories_of_polars():
    users = pa.DictionaryArray.from_arrays(pa.array(np.arange(12) // 3), pa.array(list("abcd"), pa.string_view()))
    assert observed(completion(pa.table(RATINGS).set_column(2, "user", users))) == LISTED


def test_a_frame_that_is_a_matrix_is_refused():
    values = np.random.default_rng(0).random((30, 6))
    with pytest.raises(InputError, match="looks like a table of values"):
        completion(Stream(pd.DataFrame(values).add_prefix("column_")))
    with pytest.raises(InputError, match="looks like a table of values"):
        maxcut(Stream(pd.DataFrame(1 - np.eye(3, dtype=int)).add_prefix("column_")))


def test_frames_that_cannot_be_read(monkeypatch):
    completion(reader := pa.table(RATINGS).to_reader())
    with pytest.raises(InputError, match="has been read before"):
        completion(reader, shape=(4, 3))
    with pytest.raises(InputError, match="offers no Arrow stream"):
        completion(type("Frame", (), {"columns": [], "__array__": lambda *_: np.ones((9, 3))})())
    stream = Stream(RATINGS)
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(InputError, match="needs pyarrow"):
        completion(stream)


@pytest.fixture(params=["hdf5", "zarr"])
def lazy(request, tmp_path):
    with h5py.File(tmp_path / "own.nc", "w") as file:

        def make(values, **attributes):
            made = zarr.array(values) if request.param == "zarr" else file.create_dataset(str(len(file)), data=values)
            made.attrs.update(attributes)
            return made

        yield make


@pytest.mark.parametrize(
    ("dtype", "stored", "attributes"),
    [
        ("f8", [-9999, 2, 200, -9999], {"_FillValue": -9999.0}),
        ("f8", [-9999, 2, 200, -9999], {"_FillValue": "AAAAAICHw8A="}),
        ("f4", [1e20, 2, 200, -0.1], {"missing_value": [1e20, -0.1]}),
        ("f4", [-1, 2, 200, np.nan], {"_FillValue": np.nan, "missing_value": "-1"}),
        ("i2", [2, -16, 380, 7], {"_FillValue": 2, "missing_value": 7, "scale_factor": 0.5, "add_offset": 10}),
        ("i1", [-1, 2, -56, -1], {"_FillValue": -1, "_Unsigned": "true"}),
    ],
)
def test_fill_values_are_unobserved_and_scales_are_applied(lazy, dtype, stored, attributes):
    matrix = lazy(np.array(stored, dtype).reshape(2, 2), **attributes)
    assert observed(completion(matrix)) == [(0, 1, 2), (1, 0, 200)]


@pytest.mark.parametrize(("dtype", "fill"), [("f4", 9.969209968386869e36), ("i2", -32767)])
def test_what_netcdf_never_wrote_is_unobserved(tmp_path, dtype, fill):
    with h5py.File(tmp_path / "own.nc", "w") as file:
        file.create_dataset("height", (2, 2), dtype, fillvalue=fill)[0] = [1, 2]
        assert observed(completion(file["height"])) == [(0, 0, 1), (0, 1, 2)]


def test_packing_counts_wherever_an_array_is_taken(lazy):
    weights = lazy(np.array([[-9, 4], [4, -9]]), _FillValue=-9, scale_factor=0.5)
    assert maxcut(weights).fingerprint == maxcut([[0, 2], [2, 0]]).fingerprint
    ends, gappy = lazy(np.array([0, 1]), _FillValue=9), lazy(np.array([1, 9]), _FillValue=9)
    assert observed(completion((ends, ends, lazy(np.array([1, 2]), add_offset=0.5)))) == [(0, 0, 1.5), (1, 1, 2.5)]
    problem = streamsdp.sdp(np.eye(2), [np.eye(2)] * 2, lazy(np.array([1, 2]), scale_factor=3))
    assert array(problem, "constraints/rhs").tolist() == [3, 6]
    for refused, message in (
        (lambda: maxcut((ends, gappy)), "index at position 1 is missing"),
        (lambda: completion((ends, ends, gappy)), "value at position 1 is NaN"),
        (lambda: streamsdp.sdp(weights, [np.eye(2)], [1]), "holds NaN"),
        (lambda: completion(lazy(np.eye(2), scale_factor="big")), "scale_factor is 'big'"),
    ):
        with pytest.raises(InputError, match=message):
            refused()


@pytest.mark.parametrize("applied", [False, True])
def test_what_a_library_has_applied_is_not_applied_again(tmp_path, applied):
    with scipy.io.netcdf_file(tmp_path / "grid.nc", "w") as file:
        file.createDimension("x", 2)
        height = file.createVariable("height", "i2", ("x", "x"))
        height[:], height._FillValue, height.scale_factor = [[-9, 4], [6, -9]], -9, 0.5
    with scipy.io.netcdf_file(tmp_path / "grid.nc", mmap=False, maskandscale=applied) as file:
        assert observed(completion(file.variables["height"])) == [(0, 1, 2), (1, 0, 3)]
