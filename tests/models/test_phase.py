"""Phase retrieval from coded diffraction patterns."""

import contextlib

import h5py
import numpy as np
import pytest
import zarr
from matlab import mat_bytes

import streamsdp
from streamsdp import InputError, StoreError, generate_phase_retrieval, phase_retrieval
from streamsdp._models.answers import problem_from
from streamsdp._operators.callables import CallableOracle
from streamsdp._runtime.session import Session
from streamsdp._store.container import open_container
from streamsdp._threads import Team


def patterns(shape, real=False, count=10):
    rng = np.random.default_rng(0)
    signal = rng.standard_normal(shape) + (0 if real else 1j * rng.standard_normal(shape))
    masks = rng.standard_normal((count, *shape)) + 1j * rng.standard_normal((count, *shape))
    return signal, masks, np.array([np.abs(np.fft.fftn(mask * signal)) ** 2 for mask in masks])


def distance(found, signal):
    return np.linalg.norm(found * np.exp(1j * np.angle(np.vdot(found, signal))) - signal) / np.linalg.norm(signal)


@pytest.mark.parametrize("real", [False, True])
@pytest.mark.parametrize("shape", [(33,), (6, 5)])
def test_the_signal_is_recovered(shape, real):
    signal, masks, measurements = patterns(shape, real)
    problem = phase_retrieval(masks, measurements, real=real)
    assert streamsdp.check_adjoint(problem) < 1e-12
    column = signal.ravel().view(np.float64)[:, None]
    np.testing.assert_allclose(problem._oracle(Session()).measure(column, column), measurements.ravel())
    result = streamsdp.solve(problem, tol=1e-5, time_limit=20)
    assert result.status == "optimal"
    assert result.bound <= np.linalg.norm(signal) ** 2 * (1 + 1e-9)
    assert (result.answer["signal"].shape, result.answer["signal"].dtype) == (shape, signal.dtype)
    assert distance(result.answer["signal"], signal) < 1e-3


@pytest.mark.parametrize(("threads", "width", "real"), [(1, 3, False), (2, 3, True), (3, 1, False)])
def test_fused_passes_agree_with_those_built_from_the_oracles(threads, width, real):
    _, masks, measurements = patterns((256, 200), real, count=2)
    problem = phase_retrieval(masks * [[[1]], [[5]]], measurements, real=real, weight=2)
    rng = np.random.default_rng(1)
    (R, D), y = rng.standard_normal((2, problem.n, width)), rng.standard_normal(problem.m)

    def passes(oracle):
        gradient, updated = np.empty_like(R), y.copy()
        sums = oracle.gradient(R, y, 0.7, 1.0, gradient), oracle.evaluate(R, updated, 0.7, update=True)
        as_ray = oracle.for_rays().evaluate(R)
        return (gradient, updated, sums, oracle.line(R, D, y, 0.7, 1.0), as_ray)

    with contextlib.closing(Team(threads)) as team:
        plain = CallableOracle(problem._oracle(Session()).data.functions, Session())
        for fused, expected in zip(passes(problem._oracle(Session(team))), passes(plain), strict=True):
            np.testing.assert_allclose(fused, expected, atol=1e-11 * np.abs(expected).max())


def test_noisy_measurements_take_a_weight():
    signal, masks, measurements = patterns((40,))
    measurements += 0.02 * measurements.mean() * np.random.default_rng(1).standard_normal(measurements.shape)
    with pytest.raises(InputError, match="give a weight"):
        phase_retrieval(masks, measurements)
    result = streamsdp.solve(phase_retrieval(masks, measurements, weight=1000), time_limit=20)
    assert result.status == "optimal"
    assert distance(result.answer["signal"], signal) < 0.03


@pytest.mark.parametrize("suffix", [".zarr", ".h5"])
def test_a_stored_problem_resumes_verifies_and_refuses_export(suffix, tmp_path):
    store = tmp_path / f"image{suffix}"
    generate_phase_retrieval(12, store=store)
    problem = problem_from(open_container(store, "problem"))
    assert (
        problem.fingerprint
        == generate_phase_retrieval(12).fingerprint
        != generate_phase_retrieval(12, seed=1).fingerprint
    )
    assert streamsdp.solve(problem, max_iterations=5, checkpoint=tmp_path / "state").status == "iteration_limit"
    result = streamsdp.solve(problem, checkpoint=tmp_path / "state", time_limit=20)
    result.save(tmp_path / f"result{suffix}")
    assert streamsdp.verify(problem, tmp_path / f"result{suffix}").status == "optimal"
    planted = open_container(store)["model/planted"].load() @ [1, 1j]
    signal = streamsdp.load_result(tmp_path / f"result{suffix}").answer["signal"]
    assert distance(signal.ravel(), planted) == pytest.approx(result.answer["relative_error"])
    assert result.answer["relative_error"] < 1e-3
    with pytest.raises(InputError, match="cannot be exported"):
        streamsdp.export(problem, tmp_path / "image.dat-s")


def test_a_damaged_mask_is_noticed(tmp_path):
    problem = generate_phase_retrieval(8, store=tmp_path / "image.zarr")
    chunk = next(path for path in (tmp_path / "image.zarr/model/masks/c").rglob("*") if path.is_file())
    chunk.write_bytes(chunk.read_bytes()[::-1])
    with pytest.raises(StoreError, match="checksum"):
        streamsdp.solve(problem)


def test_all_files_give_one_problem(tmp_path):
    _, masks, measurements = patterns((4, 3))
    np.savez_compressed(tmp_path / "data.npz", masks=masks, measurements=measurements)
    with h5py.File(tmp_path / "data.h5", "w") as file:
        for group in (file, zarr.open_group(tmp_path / "data.zarr", mode="w")):
            group["masks"], group["measurements"] = masks, measurements
    prints = {streamsdp.read(path, model="phase-retrieval").fingerprint for path in tmp_path.iterdir()}
    assert prints == {phase_retrieval(masks, measurements).fingerprint}

    np.savez(tmp_path / "half.npz", masks=masks)
    np.savez(tmp_path / "objects.npz", masks=masks.astype(object), measurements=measurements)
    (tmp_path / "cut.h5").write_bytes((tmp_path / "data.h5").read_bytes()[:900])
    (tmp_path / "text.txt").write_text("1 2\n")
    causes = {"half.npz": "has no array", "objects.npz": "cannot be read", "cut.h5": "cannot be read"}
    for name, cause in (causes | {"text.txt": "is not an .npz", "absent.npz": "does not exist"}).items():
        with pytest.raises(InputError, match=f"{name}: {cause}"):
            streamsdp.read(tmp_path / name, model="phase-retrieval")


@pytest.mark.parametrize(
    ("masks", "measurements", "message"),
    [
        (np.ones(4), np.ones(4), "masks: has shape"),
        (np.ones((2, 4)), np.ones((2, 5)), "measurements: has shape"),
        ([[1, 1], [1, np.nan]], np.ones((2, 2)), r"masks\[1\]: "),
        (np.ones((2, 4)), np.ones((2, 4)) * 1j, r"measurements\[0\]: is complex"),
    ],
)
def test_refusals_leave_nothing(masks, measurements, message, tmp_path):
    with pytest.raises(InputError, match=f"^{message}"):
        phase_retrieval(masks, measurements, store=tmp_path / "p.zarr")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("form", ["open in h5py", "matlab"])
def test_hdf5_files_of_other_programs(form, tmp_path):
    rng, path = np.random.default_rng(0), tmp_path / "patterns"
    arrays = {"masks": rng.normal(size=(3, 4, 5)) * 1j + 1, "measurements": rng.random((3, 4, 5))}
    if form == "matlab":
        path.write_bytes(mat_bytes(arrays, "7.3"))
    with h5py.File(path, "a") as file:
        file.update({} if form == "matlab" else arrays)
        found = streamsdp.read(path, model="phase-retrieval")
    assert found.fingerprint == streamsdp.phase_retrieval(**arrays).fingerprint


def test_packed_measurements_of_an_open_file_stand_for_their_values(tmp_path):
    masks, counts = np.ones((2, 4), complex), np.arange(8).reshape(2, 4)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("counts", data=counts).attrs["scale_factor"] = 0.5
        packed = streamsdp.phase_retrieval(masks, file["counts"])
    assert packed.fingerprint == streamsdp.phase_retrieval(masks, 0.5 * counts).fingerprint
