import errno
import io

import numpy as np
import pytest

from streamsdp._errors import OutputError
from streamsdp._store import spool as spool_module
from streamsdp._store.sort import Sorter, stable_sort
from streamsdp._store.spool import Spool


def gathered(batches):
    return [np.concatenate(field) for field in zip(*batches, strict=True)]


@pytest.mark.parametrize("memory", [6400, 40_000, 10**8], ids=["several merge levels", "one", "in memory"])
@pytest.mark.parametrize("highest", [1, 7, 10**6, 2**63 - 1])
def test_sorts_stably_and_repeatably(memory, highest, tmp_path, monkeypatch):
    monkeypatch.setattr("streamsdp._store.sort._FAN_IN", 3)
    keys = np.random.default_rng(0).integers(highest, size=1500)
    sorter = Sorter([np.int64], memory, tmp_path)
    for part in np.array_split(np.arange(len(keys)), 13):
        sorter.append(keys[part], part)
    for _ in range(2):
        sorted_keys, positions = gathered(sorter)
        assert np.array_equal(positions, np.argsort(keys, kind="stable"))
        assert np.array_equal(sorted_keys, np.sort(keys))
    assert list(tmp_path.iterdir()) == []
    sorter.close()


ORDERS = {
    "sorted": lambda keys: keys,
    "all equal": np.zeros_like,
    "descending": lambda keys: keys[::-1].copy(),
    "nearly sorted": lambda keys: keys + np.random.default_rng(0).integers(300, size=len(keys)),
    "half sorted": lambda keys: np.where(keys % 2, keys, np.random.default_rng(0).permutation(keys)),
    "random": lambda keys: np.random.default_rng(0).permutation(keys) // 5,
}


@pytest.mark.parametrize("order", ORDERS)
def test_each_level_of_the_merge_reads_a_record_once(order, monkeypatch):
    monkeypatch.setattr("streamsdp._store.sort._FAN_IN", 8)
    counts, read = [], Spool.read
    monkeypatch.setattr(Spool, "read", lambda self, start, stop: counts.append(stop - start) or read(self, start, stop))
    keys, sorter = ORDERS[order](np.arange(20_000)), Sorter([np.int64], 64 * 400)
    sorter.append(keys, np.arange(len(keys)))
    assert np.array_equal(gathered(sorter)[1], np.argsort(keys, kind="stable"))
    assert sum(counts) == len(keys) * (2 if order in ("half sorted", "random") else 1)  # 50 runs, 8 at a time.
    sorter.close()


def test_values_that_are_constant_at_first_stay_with_their_keys():
    keys = np.random.default_rng(1).permutation(900)
    values = np.where(np.arange(900) < 500, 1.0, keys / 7)
    sorter = Sorter([np.float64], 6400)
    sorter.append(keys, values)
    assert np.array_equal(gathered(sorter)[1], values[np.argsort(keys)])
    sorter.close()


def test_an_empty_sorter_yields_nothing():
    assert list(Sorter([], 1000)) == []


@pytest.mark.parametrize("bits", range(50, 64))
def test_packed_order_holds_up_to_the_widest_keys(bits):
    keys = np.random.default_rng(bits).choice([0, 2**bits - 1, 5], 1000)
    assert np.array_equal(stable_sort(keys), (np.sort(keys), np.argsort(keys, kind="stable")))


@pytest.mark.parametrize("capacity", [0, 15, 1000])
def test_spool_reads_back_any_range(capacity):
    values = np.concatenate([np.full(20, 3.0), np.arange(30.0)])
    spool = Spool([np.float64], capacity)
    for part in np.split(values, 5):
        spool.append(part)
    for start, stop in ((0, 50), (5, 15), (10, 35), (20, 21), (45, 50)):
        assert np.array_equal(spool.read(start, stop)[0], values[start:stop])
    spool.close()


def test_a_full_disk_is_an_output_error(monkeypatch):
    class Full(io.BytesIO):
        def write(self, data):
            raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(spool_module.tempfile, "TemporaryFile", lambda **options: Full())
    with pytest.raises(OutputError, match=r"scratch.*No space left"):
        Sorter([], 400).append(np.arange(100))
