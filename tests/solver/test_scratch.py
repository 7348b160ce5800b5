"""Where the budget cannot hold the m-vectors, they are mapped from scratch files."""

import errno
import mmap
import os
import resource
import signal
import subprocess
import weakref
from pathlib import Path

import numpy as np
import pytest
from reference import COMMAND, Dense, mixed, regular, run, run_json

import streamsdp
from streamsdp._methods.lagrangian.long_rounds import LongRounds
from streamsdp._resources import RUNTIME_BYTES, Budget
from streamsdp._runtime import vectors
from streamsdp._solver import plan
from streamsdp._solver.settings import Settings
from streamsdp._store import mapped
from streamsdp._store.mapped import is_mapped

PAGE_MAP = Path("/proc/self/pagemap")


@pytest.fixture(autouse=True)
def on_a_disk(tmp_path):
    if mapped.is_memory(tmp_path):
        pytest.skip("the temporary folder is in memory")


@pytest.fixture
def always_mapped(monkeypatch):
    monkeypatch.setattr(plan, "_LEAST_MAPPED", 0)
    monkeypatch.setattr(plan, "_crowds_out", lambda *_: True)


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    """Its y takes 14 MB."""
    streamsdp.generate_completion(62, store=(path := tmp_path_factory.mktemp("store") / "completion.zarr"))
    return path


@pytest.fixture(scope="module")
def least(store):
    return plan.forecast(streamsdp.open(store)).minimum


def resident_bytes(vector):
    with PAGE_MAP.open("rb", buffering=0) as file:
        pages = os.pread(file.fileno(), 8 * (vector.nbytes // mmap.PAGESIZE), 8 * (vector.ctypes.data // mmap.PAGESIZE))
    return mmap.PAGESIZE * int((np.frombuffer(pages, np.uint64) >> np.uint64(63)).sum())


@pytest.fixture
def peaks(monkeypatch):
    """The resident bytes of each mapped vector before each release, and at its end. No page leaves at another time."""
    if not os.access(PAGE_MAP, os.R_OK):
        pytest.skip("the system does not tell which pages are resident")
    seen = []

    class Watched(mapped._ScratchMapping):
        def note(self):
            seen.append(resident_bytes(np.frombuffer(self, np.uint8)))

        def madvise(self, *arguments):
            self.note()
            super().madvise(*arguments)

        __del__ = note

    monkeypatch.setattr(mapped, "_ScratchMapping", Watched)
    return seen


def test_no_step_holds_more_than_a_window_of_y(store, tmp_path, always_mapped, peaks):
    problem, options = streamsdp.open(store), {"tol": 1e-2, "threads": 1, "scratch": tmp_path}
    stopped = streamsdp.solve(problem, max_iterations=12, checkpoint=tmp_path / "state", **options)
    result = streamsdp.solve(problem, checkpoint=tmp_path / "state", **options)
    assert (stopped.status, result.status, type(result.y)) == ("iteration_limit", "optimal", np.ndarray)
    result.save(path := tmp_path / "r.h5")
    loaded = streamsdp.load_result(path, memory=1, scratch=tmp_path)
    assert streamsdp.verify(problem, path, threads=1, scratch=tmp_path).verified
    warm = streamsdp.solve(problem, warm_start=loaded, max_iterations=1, **options)
    for each in (stopped, result, loaded, warm):
        assert is_mapped(each.y)
        peaks.append(resident_bytes(each.y))
    assert 0 < max(peaks) <= mapped.WINDOW_BYTES < result.y.nbytes / 2
    np.testing.assert_array_equal(loaded.y, result.y)
    assert resident_bytes(result.y) > 2 * mapped.WINDOW_BYTES
    assert sorted(entry.name for entry in tmp_path.iterdir()) == ["r.h5", "state"]


@pytest.mark.parametrize("kind", ["minfeas", "minobj"])
def test_recovery_holds_windows_only(store, tmp_path, always_mapped, peaks, monkeypatch, kind):
    from streamsdp._recovery.recover import Effort

    monkeypatch.setattr("streamsdp._solver.recovering.THOROUGH", Effort(1.0, 1, 1.0, 2))
    problem = streamsdp.open(store)
    np.save(tmp_path / "y.npy", np.zeros(problem.m))
    assert is_mapped(streamsdp.recover(problem, tmp_path / "y.npy", 2, recover=kind, threads=1).y)
    assert 0 < max(peaks) <= mapped.WINDOW_BYTES


def test_the_place_of_y_changes_no_number(monkeypatch, request):
    problem = streamsdp.generate_completion(2)
    monkeypatch.setattr(LongRounds, "is_slow", lambda method: False)

    def results():
        solved = streamsdp.solve(problem, tol=1e-6)
        return [solved, *(streamsdp.recover(problem, solved, 5, recover=kind) for kind in ("minfeas", "minobj"))]

    held = results()
    request.getfixturevalue("always_mapped")
    for first, second in zip(held, results(), strict=True):
        assert (is_mapped(first.y), is_mapped(second.y), second.status) == (False, True, "optimal")
        np.testing.assert_array_equal(first.y, second.y)
        np.testing.assert_array_equal(first.factor, second.factor)


def test_rows_of_every_kind_and_proofs_work_from_scratch(always_mapped, monkeypatch):
    monkeypatch.setattr(LongRounds, "is_slow", lambda method: False)
    dense, X, _ = regular(0)
    result = streamsdp.solve(dense.stored(chunk_entries=30), tol=1e-6, method="lagrangian")
    assert is_mapped(result.y) and result.objective == pytest.approx(np.vdot(dense.C, X), rel=1e-5)
    problem = mixed(0).stored(chunk_entries=30)
    assert streamsdp.verify(problem, streamsdp.solve(problem, method="lagrangian")).status == "optimal"
    clash = Dense(np.eye(3), np.array([np.eye(3), np.eye(3)]), np.array([1.0, 2.0]))
    proof = streamsdp.solve(clash.stored(), method="lagrangian")
    assert proof.status == "infeasible" and is_mapped(proof.y) and clash.b @ proof.y == pytest.approx(1)
    assert np.linalg.eigvalsh(np.tensordot(proof.y, clash.A, 1)).max() < 1  # A feasible X would have trace 1.


@pytest.mark.parametrize("save", [np.savez, np.savez_compressed])
def test_another_solvers_archive_is_read_in_runs(tmp_path, monkeypatch, save):
    monkeypatch.setattr("streamsdp._solver.point.RUN", 7)
    result = streamsdp.solve(problem := regular(0)[0].stored(), tol=1e-6)
    save(tmp_path / "other.npz", y=result.y.astype(">f8"), factor=result.factor)
    assert streamsdp.verify(problem, tmp_path / "other.npz").status == "optimal"


def test_a_private_mapping_of_the_user_keeps_its_changes(tmp_path):
    np.save(tmp_path / "y.npy", np.zeros(5000))
    y = np.load(tmp_path / "y.npy", mmap_mode="c")
    y[:] = 1
    assert mapped.fill(np.empty(5000), [y]).all() and y.all()


def test_a_full_scratch_disk_is_one_error_and_loses_no_checkpoint(store, least, tmp_path):
    (scratch := tmp_path / "scratch").mkdir()
    command = (
        "solve",
        store,
        "--tol",
        0.1,
        "--memory",
        least,
        "--scratch",
        scratch,
        "--checkpoint",
        tmp_path / "state",
    )
    run_json(*command, "--max-iterations", 2, code=3)
    before = (tmp_path / "state").read_bytes()
    done = run(*command, preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (10**7, 10**7)))
    assert (done.returncode, done.stderr.count("error:"), "Traceback" in done.stderr) == (2, 1, False)
    assert f"{scratch}: cannot take a vector of 14MB" in done.stderr and "--scratch" in done.stderr
    assert (tmp_path / "state").read_bytes() == before and not list(scratch.iterdir())
    assert run_json(*command)["status"] == "optimal"


def test_a_disk_that_fills_up_later_leaves_a_new_checkpoint(always_mapped, monkeypatch, tmp_path):
    monkeypatch.setattr(LongRounds, "is_slow", lambda method: False)
    problem = Dense(np.eye(3), np.array([np.eye(3), np.eye(3)]), np.array([1.0, 2.0])).stored()
    options = {"method": "lagrangian", "checkpoint": tmp_path / "state"}

    def full(*_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch, pytest.raises(streamsdp.OutputError, match="No space left"):
        streamsdp.solve(problem, callback=lambda _: patch.setattr(mapped, "_reserve", full), **options)
    assert run_json("info", tmp_path / "state")["iterations"] > 0
    assert streamsdp.solve(problem, **options).status == "infeasible"


@pytest.mark.parametrize("fallocate", [True, False])
def test_the_space_is_taken_at_once_and_given_back(tmp_path, monkeypatch, fallocate):
    if not fallocate:
        monkeypatch.delattr(os, "posix_fallocate", raising=False)
    taken, reserve = [], mapped._reserve
    monkeypatch.setattr(mapped, "_reserve", lambda file, size: taken.append(reserve(file, size) or os.fstat(file)))
    vector = vectors.mapped_zeros(300_000, tmp_path)
    assert 512 * taken[0].st_blocks >= taken[0].st_size == vector.nbytes and not vector.any()
    mapping = weakref.ref(vector.base)
    del vector
    assert mapping() is None


def test_a_kill_leaves_no_scratch_file(store, least, tmp_path):
    command = [*COMMAND, "solve", store, "--tol", "1e-12", "--memory", str(least), "--scratch", tmp_path]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        next(line for line in process.stderr if "solving" in line)
        maps = Path(f"/proc/{process.pid}/maps")
        assert not maps.exists() or str(tmp_path) in maps.read_text()
        process.kill()
    assert process.returncode == -signal.SIGKILL and not list(tmp_path.iterdir())


def test_a_scratch_folder_in_memory_is_refused(store, least):
    if not mapped.is_memory("/dev/shm"):
        pytest.skip("there is no tmpfs")
    done = run("solve", store, "--memory", least, "--scratch", "/dev/shm")
    assert done.returncode == 2 and "/dev/shm is itself in memory" in done.stderr


def test_a_billion_constraints_are_admitted_in_4_gb(store):
    """The buffers are those of any store with whole chunks, so this one stands in."""
    problem = streamsdp.open(store)
    problem._attributes = problem._attributes | {"n": 2_712_500, "m": 1_004_532_000}
    planned = plan.make_plan(problem, Settings(), LongRounds, plan.Means(Budget(4 * 10**9, RUNTIME_BYTES), 2, 1))
    assert (planned.in_scratch, planned.scatter_threads, planned.keeps_best) == (True, 2, False)
    assert planned.max_rank >= 8 and planned.method_bytes >= planned.column_bytes(8)


def test_y_moves_to_memory_as_the_budget_grows(store):
    problem, roomy = streamsdp.open(store), plan.forecast(streamsdp.open(store)).typical
    budgets = range(plan.forecast(problem).minimum + 1, roomy, 500_000)
    means = (plan.Means(Budget(total, RUNTIME_BYTES), 1, 1) for total in budgets)
    plans = [plan.make_plan(problem, Settings(), LongRounds, each) for each in means]
    assert plans[0].in_scratch and not plans[-1].in_scratch
    assert sorted((each.in_scratch for each in plans), reverse=True) == [each.in_scratch for each in plans]
