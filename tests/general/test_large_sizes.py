"""Sizes that a small input declares must not cost time without end."""

import dataclasses
import io

import h5py
import numpy as np
import pytest
import scipy.sparse
from matlab import mat_bytes

import streamsdp
from streamsdp import _progress

REST = {"b": 0, "c": np.ones(4), "K": {"s": 2}}


def declared(m, **options):
    """A file of version 7.3 whose dense A was never written."""
    file = io.BytesIO(mat_bytes(REST, "7.3"))
    with h5py.File(file, "r+") as root:
        root.create_dataset("A", (4, m), "f8", chunks=(4, 2**14), **options)
    return io.BytesIO(file.getvalue())


def test_a_huge_number_of_empty_constraints_is_refused():
    A = scipy.sparse.csc_array(([1.0], ([5], [0])), (2**31 - 1, 4))
    for file in (io.BytesIO(mat_bytes({"A": A, **REST})), declared(10**11)):
        with pytest.raises(streamsdp.InputError, match="nearly all empty"):
            streamsdp.read(file)


def test_the_time_limit_ends_the_reading_of_declared_sizes(monkeypatch):
    monkeypatch.setattr(_progress, "_GRACE_SECONDS", 0.0)
    wide = mat_bytes({"At": scipy.sparse.csc_array((4, 2_000_000)), "b": 0, "c": np.ones(4), "K": {"s": 2}})
    for file in (declared(10**11, fillvalue=1.0), declared(9_000_000), io.BytesIO(wide)):
        with pytest.raises(streamsdp.TimeLimitError):
            streamsdp.read(file, time_limit=0)


def test_the_factors_of_all_blocks_take_one_walk_over_their_sizes():
    class Size(int):
        looks = 0

        def __abs__(self):
            Size.looks += 1
            return abs(int(self))

    solved, factor = streamsdp.solve(streamsdp.maxcut(([0], [1])), threads=1), np.arange(500.0)[:, None]
    result = dataclasses.replace(solved, blocks=(Size(2), Size(-3)) * 100, factor=factor)
    parts = list(map(result.block_factor, range(200)))
    assert Size.looks <= 400
    assert np.array_equal(np.concatenate(parts), factor) and list(map(len, parts)) == [2, 3] * 100
    assert np.array_equal(result.block_factor(-1), factor[-3:])
