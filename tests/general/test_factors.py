"""Dense factors of the cost and of constraints, from memory and from arrays on disk."""

import tracemalloc

import h5py
import numpy as np
import pytest
import zarr
from reference import Dense
from stored import array, dense

import streamsdp
from streamsdp import Builder, InputError, LowRank, MemoryBudgetError, sdp
from streamsdp._formats import chunked
from streamsdp._general import vectors
from streamsdp._resources import Budget

F = np.random.default_rng(0).standard_normal((23, 11)).astype(np.float32)


class Counted:
    """Counts the readings of each chunk."""

    def __init__(self, data, chunks):
        self.data, self.shape, self.dtype, self.chunks = data, data.shape, data.dtype, chunks
        self.readings = np.zeros(-(-np.array(data.shape) // chunks), int)

    def __getitem__(self, part):
        part = part if isinstance(part, tuple) else (part, slice(0, self.shape[1]))
        sides = zip(part, self.chunks, strict=True)
        self.readings[tuple(slice(run.start // size, -(-run.stop // size)) for run, size in sides)] += 1
        return self.data[part]


def built(source, constraint, hermitian=False):
    with Builder([2, 23, -1], hermitian=hermitian) as builder:
        builder.add_constraints(np.ones(11))
        builder.add_low_rank(source, weights=np.arange(11) - 3, constraint=constraint, block=1)
    return builder.finish()


@pytest.fixture(params=[None, np.arange(11)], ids=["cost", "constraints"])
def constraint(request, monkeypatch):
    monkeypatch.setattr(vectors, "_STEP_ELEMENTS", 30)
    monkeypatch.setattr(chunked, "_TILE_ELEMENTS", 40)
    return request.param


@pytest.mark.parametrize("chunks", [(5, 11), (23, 1), (4, 3), (23, 11)])
@pytest.mark.parametrize("data", [F, F + 1j * F[::-1]], ids=["real", "complex"])
def test_each_chunk_is_read_once(chunks, data, constraint):
    hermitian = np.iscomplexobj(data)
    problem = built(source := Counted(data, chunks), constraint, hermitian)
    assert (source.readings == 1).all() and problem.fingerprint == built(data, constraint, hermitian).fingerprint
    if not hermitian:
        stored = dense(problem)
        assert np.allclose((stored.C + stored.A.sum(axis=0))[2:25, 2:25], F * (np.arange(11) - 3) @ F.T, atol=1e-4)
    assert constraint is not None or array(problem, "cost/factor_0").dtype == np.float32


def test_the_arrays_of_each_library_give_the_same_problem(constraint, tmp_path):
    dask, netcdf, xarray = (pytest.importorskip(name) for name in ("dask.array", "netCDF4", "xarray"))
    np.save(tmp_path / "f.npy", np.asfortranarray(F))
    with h5py.File(tmp_path / "f.h5", "w") as file, netcdf.Dataset(tmp_path / "f.nc", "w") as dataset:
        names = [dataset.createDimension(name, size).name for name, size in zip("ij", F.shape, strict=True)]
        dataset.createVariable("f", "f4", names, chunksizes=(6, 4))[:] = F
        for source in (
            file.create_dataset("f", data=F, chunks=(5, 4), compression="gzip"),
            zarr.create_array(tmp_path / "f.zarr", data=F, chunks=(7, 5)),
            dask.from_array(F, chunks=((3, 12, 8), (10, 1))),
            xarray.DataArray(F).chunk(6),
            dataset["f"],
            *(np.load(tmp_path / "f.npy", mmap_mode=mode) for mode in ("r", "r+", "c")),
        ):
            assert built(source, constraint).fingerprint == built(F, constraint).fingerprint
        packed = file.create_dataset("packed", data=(100 * F).astype("i2"))
        packed.attrs.update(scale_factor=0.5, _FillValue=-999)
        assert built(packed, constraint).fingerprint == built(0.5 * packed[:], constraint).fingerprint
        packed[20, 9] = -999
        with pytest.raises(InputError, match="vectors: holds NaN, infinity or a masked value"):
            built(packed, constraint)


def test_a_fault_half_way_adds_nothing(constraint):
    spoilt = F.copy()
    spoilt[-1, -1] = np.nan
    with Builder([20, 3]) as builder:
        builder.add_constraints(np.ones(11))
        for data, message in ((spoilt, "holds NaN"), (F, "outside the blocks"), (1j * F, "is complex")):
            with pytest.raises(InputError, match=f"vectors: .*{message}"):
                builder.add_low_rank(Counted(data, (4, 3)), constraint=constraint)
    assert builder.finish().fingerprint == sdp(None, [None] * 11, np.ones(11), blocks=[20, 3]).fingerprint


def test_a_factor_beyond_the_budget_is_streamed(tmp_path):
    with h5py.File(tmp_path / "f.h5", "w") as file:
        source = file.create_dataset("f", (100_000, 200), "f4", chunks=(5000, 50), fillvalue=1)
        options = {"memory": Budget.of(None).reserved + 70_000_000, "scratch": tmp_path}
        tracemalloc.start()
        problem = sdp(LowRank(source), [], [], **options)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert peak < 30_000_000 < 80_000_000 <= problem._container.stored_bytes
        with pytest.raises(MemoryBudgetError, match="smaller chunks"):
            sdp(
                LowRank(file.create_dataset("g", source.shape, "f4", chunks=source.shape, compression="gzip")),
                [],
                [],
                **options,
            )


def test_a_cost_factor_agrees_with_clarabel_export_and_the_second_checker(tmp_path):
    weights, A, b = np.linspace(-1, 0.5, 11), np.eye(23)[:, None] * np.eye(23)[:, :, None], np.ones(23)
    optimum = Dense(np.eye(23, k=1) + np.eye(23, k=-1) + F * weights @ F.T, A, b).clarabel()[0]
    problem = sdp(LowRank(Counted(F, (5, 5)), weights=weights, sparse=np.eye(23, k=1) + np.eye(23, k=-1)), A, b)
    result = streamsdp.solve(problem, tol=1e-6)
    assert result.status == "optimal" and result.objective == pytest.approx(optimum, rel=1e-5)
    assert streamsdp.verify(problem, result, independent=True).verified
    streamsdp.export(problem, tmp_path / "p.dat-s")
    assert np.allclose(dense(streamsdp.read(tmp_path / "p.dat-s")).C, dense(problem).C)
