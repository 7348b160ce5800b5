"""Matrices on disk, as their own libraries write them: what they mean, and how often they are read."""

import collections
import gzip
import importlib
import io
import warnings

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse as sparse
import zarr
from lazy_samples import CELLS, GAPPY, GENES, MODELS, NAMED, M, W
from stored import labels, notes, observed

import streamsdp
from streamsdp import InputError, MemoryBudgetError, completion, maxcut, qubo, read
from streamsdp._cli.main import main
from streamsdp._formats import chunked, compressed, triplets
from streamsdp._resources import Budget
from streamsdp._store.places import split_member


@pytest.fixture(autouse=True)
def small_pieces(monkeypatch):
    monkeypatch.setattr(chunked, "_TILE_ELEMENTS", 40)
    monkeypatch.setattr(triplets, "BATCH_RECORDS", 50)
    monkeypatch.setattr(compressed, "BATCH_RECORDS", 7)


class Counted:
    """A chunked array that counts how often each chunk is decoded."""

    def __init__(self, values, chunks):
        self._values, self.shape, self.dtype, self.chunks = values, values.shape, values.dtype, chunks
        self._owners = np.ravel_multi_index(
            [at // n for at, n in zip(np.indices(self.shape), chunks, strict=True)], self.shape
        )
        self.reads = collections.Counter()

    def __getitem__(self, part):
        self.reads.update(np.unique(self._owners[part]))
        return self._values[part]


class CountedFile(io.BytesIO):
    count = 0

    def read(self, size=-1):
        self.count += len(data := super().read(size))
        return data

    def readinto(self, buffer):
        self.count += (size := super().readinto(buffer))
        return size


def parts(matrix, **changes):
    return {key: getattr(matrix, key) for key in ("data", "indices", "indptr", "shape", "format")} | changes


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("chunks", [(5, 7), (24, 1), (1, 24), (7, 24), (1, 3), (30, 30)])
def test_each_chunk_is_read_once_and_does_not_change_the_problem(model, chunks):
    assert MODELS[model](array := Counted(W, chunks)).fingerprint == MODELS[model](W).fingerprint
    assert set(array.reads.values()) == {1}


@pytest.mark.parametrize("model", MODELS)
def test_flat_arrays_with_different_chunks_are_read_once(model):
    coo = sparse.coo_array(W)
    arrays = tuple(map(Counted, (coo.row, coo.col, coo.data), [(7,), (50,), (33,)]))
    assert MODELS[model](arrays).fingerprint == MODELS[model]((coo.row, coo.col, coo.data)).fingerprint
    assert {count for array in arrays for count in array.reads.values()} == {1}


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("form", ["csr", "csc", "unsorted at the end", "repeated"])
def test_three_arrays_are_read_at_most_twice(model, form, monkeypatch):
    monkeypatch.setattr(compressed, "BATCH_RECORDS", 1000)  # The offset of a QUBO is summed by batches.
    matrix = sparse.csc_array(W) if form == "csc" else sparse.csr_array(W)
    data, indices, indptr = matrix.data, matrix.indices, matrix.indptr
    if form == "unsorted at the end":
        data[-2:], indices[-2:] = data[:-3:-1].copy(), indices[:-3:-1].copy()
    elif form == "repeated":
        data, indices, indptr = data.repeat(2) / 2, indices.repeat(2), 2 * indptr
    arrays = {"data": Counted(data, (9,)), "indices": Counted(indices, (50,)), "indptr": Counted(indptr, (4,))}
    expected = MODELS[model](type(matrix)((data, indices, indptr), W.shape))
    assert MODELS[model](parts(matrix, **arrays)).fingerprint == expected.fingerprint
    assert max(count for array in arrays.values() for count in array.reads.values()) <= 2


def _written(write):
    write(file := io.BytesIO())
    return file.getvalue()


def _in_hdf5(file, matrix):
    with h5py.File(file, "w", rdcc_nbytes=0) as group:
        group.create_dataset("W", data=matrix.toarray(), chunks=(100, 50), compression="gzip")


FILES = {
    "edges": lambda file, W: np.savetxt(file, np.c_[W.row, W.col, W.data], "%d %d %.17g"),
    "gset": lambda file, W: np.savetxt(
        file, np.c_[W.row + 1, W.col + 1, W.data], "%d %d %.17g", header=f"600 {W.nnz}", comments=""
    ),
    "mtx": scipy.io.mmwrite,
    "npz": lambda file, W: sparse.save_npz(file, W),
    "parquet": lambda file, W: pd.DataFrame({"i": W.row, "j": W.col, "value": W.data}).to_parquet(file),
    "hdf5": _in_hdf5,
}


@pytest.mark.parametrize("format_", FILES)
def test_a_file_is_read_at_most_twice(format_, monkeypatch):
    monkeypatch.undo()
    upper = sparse.triu(sparse.random_array((600, 600), density=0.3, random_state=0), 1)
    matrix = sparse.coo_array(upper + upper.T)
    for field in (matrix.row, matrix.col, matrix.data):
        field[-2:] = field[:-3:-1].copy()
    content = _written(lambda file: FILES[format_](file, matrix))
    for model in ("maxcut",) if format_ == "gset" else ("maxcut", "qubo", "completion"):
        assert notes(read(file := CountedFile(content), model=model))["format"] in (format_, "ratings")
        assert 0.9 < file.count / len(content) < 2.05


def test_chunks_beyond_the_budget_are_refused_unless_they_can_be_read_in_parts(tmp_path, monkeypatch):
    monkeypatch.undo()
    memory = Budget.of(None).reserved + 100_000_000
    with h5py.File(tmp_path / "own.h5", "w") as file:
        layout = {"shape": (3000, 3000), "dtype": "f8", "chunks": (3000, 3000)}
        with pytest.raises(MemoryBudgetError, match=r"smaller chunks, reading one of 3000 x 3000 .* at least memory="):
            maxcut(file.create_dataset("packed", compression="gzip", **layout), memory=memory)
        assert maxcut(file.create_dataset("plain", **layout), memory=memory).n == 3000


def test_the_pages_of_a_map_are_dropped_only_if_it_is_read_only(tmp_path):
    np.save(tmp_path / "own.npy", W)
    assert maxcut(np.load(tmp_path / "own.npy", "r")).fingerprint == maxcut(W).fingerprint
    (changed := np.load(tmp_path / "own.npy", "c"))[:] *= 2
    assert maxcut(np.asarray(changed)).fingerprint == maxcut(2 * W).fingerprint


def test_the_shape_and_layout_of_three_arrays():
    three = {key: getattr(M.tocsc(), key) for key in ("data", "indices", "indptr")}
    assert observed(completion(three, shape=M.shape)) == observed(completion(M.tocsc()))
    square = sparse.csr_array(W)
    assert maxcut({key: getattr(square, key) for key in three}).fingerprint == maxcut(W).fingerprint
    with pytest.raises(InputError, match="does not state its shape"):
        completion(three)
    with pytest.raises(InputError, match='For CSR, pass a dict with the keys "data"'):
        completion(tuple(three.values()))


def changed(array, at, value):
    array = array.astype(np.result_type(array, value))
    array[at] = value
    return array


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"indptr": changed(M.indptr, 0, 1)}, "indptr starts at 1"),
        ({"indptr": changed(M.indptr, 15, 0)}, "indptr decreases at position 15"),
        ({"indptr": changed(M.indptr, 9, 10**6)}, "indptr is out of range: it has 1000000 at position 9"),
        ({"indptr": np.minimum(M.indptr, 20)}, f"indptr ends at 20, but there are {M.nnz} entries"),
        ({"indptr": M.indptr[:-1]}, "indptr has 24 elements"),
        ({"indptr": M.indptr[:0]}, "indptr has 0 elements"),
        ({"indptr": M.indptr / 1}, "indptr does not hold integers"),
        ({"indices": changed(M.indices, 30, 15)}, "indices is out of range: it has 15 at position 30, not 0 to 14"),
        ({"indices": changed(M.indices, 3, -1)}, "it has -1 at position 3"),
        ({"indices": M.indices[:-1]}, "have the shapes"),
        ({"data": changed(M.data, 0, np.nan)}, rf"the value at \(0, {M.indices[0]}\) is NaN"),
        ({"data": M.data * 1j}, "complex"),
        ({"shape": (24, -1)}, "its shape is"),
        ({"shape": (24, 15, 2)}, "has shape"),
        ({"format": "bsr"}, "its format is 'bsr'"),
    ],
)
def test_damage_to_three_arrays_is_named(change, message):
    with pytest.raises(InputError, match=f"^data: .*{message}"):
        completion(parts(M, **change))


@pytest.mark.parametrize(
    "data", [{1, 2}, iter([]), {"a": [1]}, object(), "own.h5ad"], ids=lambda data: type(data).__name__
)
def test_an_unknown_object_is_told_what_to_pass(data):
    with pytest.raises(InputError, match=r"data: is a \w+\. Pass a dense or SciPy matrix, .* Arrow stream"):
        completion(data)


@pytest.fixture(scope="module")
def anndata():
    return pytest.importorskip("anndata", reason="needs the extra test-anndata")


def annotated(anndata, cells=CELLS, **more):
    # Some releases of AnnData cannot write the strings of pandas 3.
    with warnings.catch_warnings(action="ignore"), pd.option_context("future.infer_string", False):
        return anndata.AnnData(M, pd.DataFrame(index=cells), pd.DataFrame(index=GENES), **more)


@pytest.fixture(scope="module", params=["h5ad", "zarr 2", "zarr 3"])
def cells(request, anndata, tmp_path_factory):
    """A path, and its open root."""
    path = tmp_path_factory.mktemp("a:b") / f"cells.{request.param[:4]}"
    made = annotated(
        anndata, layers={"dense": GAPPY}, obsp={"near": sparse.csc_array(W), "far": sparse.csr_array(2 * W)}
    )
    if request.param == "h5ad":
        made.write_h5ad(path, compression="gzip")
        with h5py.File(path) as file:
            yield path, file
    else:
        with (
            anndata.settings.override(zarr_write_format=int(request.param[-1])),
            warnings.catch_warnings(action="ignore"),
        ):
            made.write_zarr(path)
        yield path, zarr.open_group(path, mode="r")


def test_anndata_as_groups_and_backed_matrices(anndata, cells):
    _, root = cells
    for form in (lambda group: group, anndata.io.sparse_dataset):
        assert completion(form(root["X"])).fingerprint == completion(M).fingerprint
        assert maxcut(form(root["obsp/near"])).fingerprint == maxcut(W).fingerprint
    assert qubo(root["obsp/far"]).n == MODELS["ising"](root["obsp/far"]).n == 25
    assert observed(completion(root)) == NAMED
    assert completion(root, shape=M.shape).fingerprint == completion(M).fingerprint
    with pytest.raises(InputError, match=r"graph: holds several .* obsp/far \(24 x 24\), obsp/near \(24 x 24\)\. Pass"):
        maxcut(root)


def test_anndata_by_its_path(cells):
    path, _ = cells
    assert observed(read(path, model="completion")) == observed(read(f"{path}:/layers/dense")) == NAMED
    graph = read(f"{path}:obsp/near")
    assert (graph.model, labels(graph), notes(graph)["matrix"]) == ("maxcut", CELLS, "obsp/near")
    for given, message in (
        (path, r"X \(24 x 15\), layers/dense \(24 x 15\), obsp/far .* as in .*cells\.\w+:X$"),
        (f"{path}:obsp", r"one of far \(24 x 24\), near .* as in .*cells\.\w+:obsp/far$"),
        (f"{path}:obsp/nearer", r"holds nothing named 'obsp/nearer'\. Choose one of X"),
        (f"{path}:X/data", "is no matrix. Name another"),
        (f"{path}:obs", "holds no matrix"),
    ):
        with pytest.raises(InputError, match=message):
            read(given)


def test_anndata_backed_and_lazy(anndata, cells):
    path, _ = cells
    if path.suffix == ".h5ad":
        assert observed(completion(anndata.read_h5ad(path, backed="r"))) == NAMED
    lazy = anndata.experimental.read_lazy(path)
    assert observed(completion(lazy)) == NAMED
    assert maxcut(lazy.obsp["near"].rechunk((9, 5))).fingerprint == maxcut(W).fingerprint


def test_anndata_names_keep_the_order_of_the_matrix_or_give_way_to_numbers(anndata, caplog):
    def names(cells):
        return labels(maxcut(annotated(anndata, list(map(str, cells)), obsp={"near": W})))

    assert names(range(24, 0, -1)) == list(range(24, 0, -1))
    assert names(range(24)) is None and not caplog.text
    assert names(["same", "same", *CELLS[2:]]) is names(["", *CELLS[1:]]) is names([""] * 24) is None
    assert caplog.text.count("the names in obs are not unique") == 3


def test_a_plain_group_flat_arrays_and_damage(tmp_path):
    with h5py.File(path := tmp_path / "own.h5", "w", userblock_size=512) as file:
        for key, value in parts(M.tocsc()).items():
            file[f"matrix/{key}"] = value
        file["list/i"], file["list/j"], file["list/value"] = *M.tocoo().coords, M.data
    expected = completion(M.tocsc()).fingerprint
    assert (
        read(path).fingerprint
        == read(io.BytesIO(gzip.compress(path.read_bytes())), format="hdf5").fingerprint
        == expected
    )
    assert observed(read(f"{path}:list", columns="i,j,value", model="completion")) == observed(completion(M))
    with pytest.raises(streamsdp.OutputError, match="is not replaced"):
        read(f"{path}:matrix", store=path, overwrite=True)
    path.write_bytes(path.read_bytes()[:2000])
    with pytest.raises(InputError, match=r"own\.h5: is not a sound HDF5 file"):
        read(path)
    zarr.create_array(path := tmp_path / "own.zarr", data=W, chunks=(12, 12))
    assert read(path).fingerprint == maxcut(W).fingerprint
    (path / "c/1/1").write_bytes(b"damaged")
    with pytest.raises(InputError, match=r"own\.zarr: cannot be read"):
        read(path)
    maxcut(W, store=path.with_stem("store"))
    with pytest.raises(InputError, match="Open a store with `open`"):
        read(path.with_stem("store"))


def test_a_small_matrix_is_not_taken_in_place_of_a_stack(tmp_path):
    with h5py.File(path := tmp_path / "own.nc", "w") as file:
        file["bounds"], file["heights"] = np.ones((4, 2)), np.ones((3, 4, 5))
    with pytest.raises(InputError, match=r"bounds \(4 x 2\), heights \(3 x 4 x 5\)"):
        read(path)
    with pytest.raises(InputError, match="Select a matrix from it"):
        read(f"{path}:heights")


def test_the_command_line_takes_a_member(tmp_path):
    zarr.open_group(path := tmp_path / "own.zarr").create_array("graphs/W", data=W)
    assert main(["import", f"{path}:graphs/W", str(store := tmp_path / "store.h5"), "--quiet"]) == 0
    assert streamsdp.open(store).fingerprint == maxcut(W).fingerprint


def test_a_colon_names_a_member_only_where_the_path_does_not_exist(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, text in (("run", "a b\n"), ("run:2", "a b\nb c\n")):
        (tmp_path / name).write_text(text)
    assert read("run:2").n == 3
    for absent in ("run:3", "walk:3"):
        with pytest.raises(InputError, match=f"{absent}: does not exist"):
            read(absent)
    for url in (
        "s3://bucket/x.h5ad",
        "https://host.nc:8080/12:30/x.nc",
        "zip://x.h5ad::s3://bucket/a.zip",
        "s3://b/x.zarr/",
    ):
        assert split_member(url) == (url, "") and split_member(f"{url}:obsp/near") == (url, "obsp/near")


@pytest.mark.parametrize("format_", ["NETCDF4", "NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET"])
def test_netcdf_means_what_its_library_says(format_, tmp_path):
    netCDF4 = importlib.import_module("netCDF4")
    with netCDF4.Dataset(path := tmp_path / "sea.nc", "w", format=format_) as file:
        axes = [file.createDimension(*axis).name for axis in (("time", None), ("y", 24), ("x", 15))]
        file.createVariable("y", "f4", "y")[:] = range(24)
        packed = file.createVariable("packed", "i2", axes, fill_value=-9, chunksizes=(1, 10, 4), compression="zlib")
        packed.scale_factor, packed.add_offset = 0.125, 5.0
        packed[0] = np.ma.array(10 * M.toarray(), mask=np.isnan(GAPPY))
        file.createVariable("begun", "f4", axes[1:])[:2] = 1.5
    with netCDF4.Dataset(path) as file:
        expected = {name: completion(file[name][:].squeeze()) for name in ("packed", "begun")}
        assert (expected["packed"].m, expected["begun"].m) == (M.nnz, 30)
        for name, problem in expected.items():
            assert read(f"{path}:{name}").fingerprint == completion(file[name]).fingerprint == problem.fingerprint
        assert read(io.BytesIO(path.read_bytes()), columns="y,y").n == 24
        for several in (lambda: completion(file), lambda: read(path)):
            with pytest.raises(InputError, match=r"begun \(24 x 15\), packed \(24 x 15\)"):
                several()
    xarray = importlib.import_module("xarray")
    with xarray.open_dataset(path) as file:
        assert completion(file[["packed"]]).fingerprint == expected["packed"].fingerprint


def test_the_chunks_of_each_library_are_found(tmp_path):
    def tiles(array):
        return [start for start, _ in chunked.Chunked("data", array, lambda *_: None).tiles()]

    expected = [[0, 0], [0, 10], [12, 0], [12, 10]]
    assert tiles(zarr.create_array({}, data=GAPPY, chunks=(12, 10), shards=(24, 20))) == expected
    netCDF4, xarray = map(importlib.import_module, ("netCDF4", "xarray"))
    encoding = {"grid": {"chunksizes": (12, 10), "zlib": True}}
    xarray.Dataset({"grid": (("y", "x"), GAPPY)}).to_netcdf(path := tmp_path / "own.nc", encoding=encoding)
    for open_ in (h5py.File, netCDF4.Dataset, xarray.open_dataset):
        with open_(path) as file:
            assert tiles(file["grid"]) == expected
    uneven = importlib.import_module("dask.array").from_array(GAPPY, ((3, 21), (10, 5)))
    assert tiles(uneven) == [[0, 0], [0, 10], [3, 0], [3, 10]]
    assert (
        completion(uneven).fingerprint == completion(xarray.DataArray(uneven)).fingerprint == completion(M).fingerprint
    )
