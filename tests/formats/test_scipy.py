"""A SciPy matrix is one problem in every format, in memory and in a file."""

import io

import numpy as np
import pytest
import scipy.sparse as sparse
from stored import adjacency, observed, read_text

import streamsdp
from streamsdp._formats import npz

ROWS, COLUMNS = np.array([0, 0, 1, 1, 2, 2, 3, 3, 3, 0]), np.array([1, 1, 0, 2, 1, 3, 2, 0, 0, 2])
VALUES = np.array([1.0, 1, 2, 3, 3, 4, 4, 5, -5, 0])
REPEATED = sparse.coo_array((VALUES, (ROWS, COLUMNS)), shape=(4, 4))


def saved(matrix):
    sparse.save_npz(file := io.BytesIO(), matrix)
    return file.getvalue()


def forms(*names):
    order = np.argsort(ROWS, kind="stable")
    yield sparse.csr_array((VALUES[order], COLUMNS[order], np.searchsorted(ROWS[order], range(5))), shape=(4, 4))
    for name in names:
        yield REPEATED.copy().asformat(name)


@pytest.mark.parametrize("model", ["maxcut", "theta"])
def test_repeats_add_up_and_a_zero_is_no_edge(model):
    expected = getattr(streamsdp, model)(REPEATED.toarray()).fingerprint
    for matrix in (*forms("coo", "csr", "csc", "dia", "lil", "dok"), REPEATED.copy().tobsr((2, 2))):
        assert getattr(streamsdp, model)(matrix).fingerprint == expected, matrix.format
        if matrix.format not in ("lil", "dok"):
            assert read_text(saved(matrix), model=model).fingerprint == expected, matrix.format


def test_repeats_add_up_and_a_stored_zero_is_observed(caplog):
    expected = sorted({(i, j, REPEATED.toarray()[i, j]) for i, j in zip(ROWS, COLUMNS, strict=True)})
    for matrix in (*forms("coo", "csr", "csc", "lil", "dok"), REPEATED.copy().tobsr((1, 1))):
        assert sorted(observed(streamsdp.completion(matrix))) == expected, matrix.format
        if matrix.format not in ("lil", "dok"):
            assert sorted(observed(read_text(saved(matrix), model="completion"))) == expected, matrix.format
    assert "repeated entries are added up" in caplog.text
    assert observed(streamsdp.completion(REPEATED, duplicates="first"))[0] == (0, 1, 1)
    assert REPEATED.nnz == len(VALUES)


@pytest.mark.parametrize("form", [sparse.dia_array, lambda M: sparse.bsr_array(M, blocksize=(2, 3))])
def test_padding_is_not_observed(form, caplog):
    matrix = form(np.array([[1.0, 0, 2], [0, 0, 3]]))
    for problem in (streamsdp.completion(matrix), read_text(saved(matrix))):
        assert sorted(observed(problem)) == [(0, 0, 1), (0, 2, 2), (1, 2, 3)]
    assert caplog.text.count("count as unobserved") == 2


@pytest.mark.parametrize("order", ["C", "F"])
def test_arrays_in_either_order(order, monkeypatch):
    monkeypatch.setattr(npz, "BATCH_RECORDS", 7)
    W = np.triu(np.random.default_rng(0).integers(0, 9, (6, 6)), 1).astype(float)
    W += W.T
    dia, bsr, coo = sparse.dia_array(W), sparse.bsr_array(W, blocksize=(2, 3)), sparse.coo_array(W)
    spare = np.concatenate([bsr.data, bsr.data[:1]])
    for arrays in (
        {"format": "dia", "offsets": dia.offsets, "data": dia.data},
        {"format": "bsr", "indptr": bsr.indptr, "indices": bsr.indices, "data": bsr.data},
        {"format": "bsr", "indptr": bsr.indptr, "indices": np.append(bsr.indices, 0), "data": spare},
        {"format": "coo", "coords": [coo.row, coo.col], "data": coo.data},
    ):
        np.savez(file := io.BytesIO(), shape=W.shape, **{key: np.array(arrays[key], order=order) for key in arrays})
        assert np.array_equal(adjacency(read_text(file.getvalue())), W), arrays["format"]
