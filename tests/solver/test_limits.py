"""Limits on time and threads cover the whole command, and no work is lost."""

import errno
import itertools
import logging
import os
import subprocess
import sys
import threading

import numpy as np
import pytest
from reference import ROOT, cycle, random_graph, run_json

import streamsdp
from streamsdp import _limits
from streamsdp._cli.main import main
from streamsdp._store.container import StoredArray, open_container

RATINGS = ROOT / "data" / "ratings.csv"


@pytest.fixture
def fast_clock(monkeypatch):
    """A second passes whenever a clock is read."""
    ticks = itertools.count()
    monkeypatch.setattr(_limits, "time", type("Time", (), {"monotonic": staticmethod(lambda: float(next(ticks)))}))


@pytest.fixture(scope="module")
def long_file(tmp_path_factory):
    path = tmp_path_factory.mktemp("long") / "edges.txt"
    path.write_text("".join(f"{i} {i + 1}\n" for i in range(600_000)))
    return path


def test_reading_ends_at_the_time_limit(long_file, fast_clock, tmp_path, capsys):
    with pytest.raises(streamsdp.TimeLimitError, match="while reading"):
        streamsdp.read(long_file, time_limit=2, store=tmp_path / "g.zarr")
    assert main(["solve", str(long_file), "--time-limit", "2", "--json", "--out", str(tmp_path / "r.npz")]) == 3
    assert '{"status": "time_limit", "objective": null' in capsys.readouterr().out
    assert not list(tmp_path.iterdir())
    assert streamsdp.read(ROOT / "data" / "torus.txt", time_limit=0).n > 0  # A short file is worth finishing.


def test_one_thread_means_one_while_reading_and_searching(long_file, monkeypatch):
    monkeypatch.setattr("streamsdp._threads._WORK_PER_THREAD", 1)
    started, start = [], threading.Thread.start
    monkeypatch.setattr(threading.Thread, "start", lambda thread: (started.append(thread.name), start(thread))[1])
    for threads in (1, 2):
        for path, model in ((long_file, None), (RATINGS, "noisy-completion")):
            started.clear()
            streamsdp.read(path, model=model, threads=threads)
            assert bool(started) == (threads == 2)


def test_the_search_for_the_weight_heeds_the_seed_and_the_clock(tmp_path, caplog):
    command = ("solve", RATINGS, "--model", "noisy-completion", "--seed", 5, "--out", tmp_path / "r.npz")
    problem = streamsdp.read(RATINGS, model="noisy-completion", seed=5)
    errors = [
        streamsdp.solve(each).answer["validation_rmse"]
        for each in (problem, streamsdp.read(RATINGS, model="noisy-completion"))
    ]
    assert run_json(*command)["validation_rmse"] == errors[0] != errors[1]
    assert run_json("verify", RATINGS, tmp_path / "r.npz", "--model", "noisy-completion")["verified"]
    hurried = streamsdp.read(RATINGS, model="noisy-completion", time_limit=0)
    assert "cut the search for the weight short" in caplog.text and hurried.fingerprint != problem.fingerprint


def test_a_resumed_command_keeps_the_weight_that_its_first_run_chose(tmp_path):
    command = ("solve", RATINGS, "--model", "noisy-completion", "--checkpoint", tmp_path / "state")
    first = run_json(*command, "--time-limit", 0, code=3)
    assert run_json(*command)["weight"] == first["weight"]


@pytest.mark.parametrize("model", ["maxcut", "bisection", "theta"])
def test_rounding_hurries_once_the_time_is_up(model, monkeypatch):
    from streamsdp import _api, _jit

    problem, with_answer = getattr(streamsdp, model)(random_graph(0, 100, 20)), _api.with_answer
    call, calls = _jit.Kernel.__call__, []

    def counted(setup, result):
        monkeypatch.setattr(setup.oracle.session.clock, "expired", lambda: len(calls) > 1)
        calls.append(own := [])
        with monkeypatch.context() as patch:
            patch.setattr(_jit.Kernel, "__call__", lambda *arguments: own.append(1) or call(*arguments))
            return with_answer(setup, result)

    monkeypatch.setattr(_api, "with_answer", counted)
    assert [streamsdp.solve(problem, effort=20).status for _ in range(2)] == ["optimal"] * 2
    assert len(calls[1]) < 0.6 * len(calls[0])


def test_a_blas_that_is_loaded_during_the_solve_is_limited_too():
    program = """
import streamsdp, sys, threadpoolctl
def counts():
    return [pool["num_threads"] for pool in threadpoolctl.threadpool_info() if pool["user_api"] == "blas"]
problem, seen = streamsdp.read(sys.argv[1]), []
streamsdp.solve(problem, method="interior", threads=1, callback=lambda progress: seen.extend(counts()))
print(max(seen), min(counts()))
"""
    if len(os.sched_getaffinity(0)) < 2:
        pytest.skip("one core has one thread anyway")
    command, environment = (
        [sys.executable, "-c", program, ROOT / "data" / "example.dat-s"],
        os.environ | {"OPENBLAS_NUM_THREADS": "2"},
    )
    for _ in range(2):  # Compiling, in the first run, loads SciPy early.
        assert subprocess.check_output(command, env=environment).split() == [b"1", b"2"]


def test_a_full_disk_loses_the_checkpoint_but_not_the_solve(tmp_path, monkeypatch, caplog):
    problem, path = streamsdp.maxcut(cycle(101)), tmp_path / "state"
    streamsdp.solve(problem, checkpoint=path, max_iterations=5)
    before = path.read_bytes()

    def full(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "fsync", full)
    result = streamsdp.solve(problem, checkpoint=path, checkpoint_every=0)
    assert (result.status, path.read_bytes()) == ("optimal", before)
    assert "No space left" in result.message and "checkpoint was not saved" in caplog.text


@pytest.mark.parametrize("error", [RuntimeError, ZeroDivisionError, SystemExit])
def test_a_failing_callback_leaves_a_checkpoint(tmp_path, error):
    def callback(progress):
        if progress.iteration > 10:
            raise error

    with pytest.raises(error):
        streamsdp.solve(streamsdp.maxcut(cycle(101)), checkpoint=tmp_path / "state", callback=callback)
    assert open_container(tmp_path / "state").attributes["numbers"]["iterations"] > 10


def test_predictions_from_a_file_do_not_read_y(tmp_path, monkeypatch, capsys):
    result = streamsdp.solve(streamsdp.read(RATINGS, model="noisy-completion", weight=3.0))
    result.save(path := tmp_path / "r.zarr")
    shapes, load = [], StoredArray.load
    monkeypatch.setattr(StoredArray, "load", lambda array, *span: (shapes.append(array.shape), load(array, *span))[1])
    assert streamsdp.predict(path, "u1", "film7") == streamsdp.predict(result, "u1", "film7")
    assert list(streamsdp.top_k(path, "u1", 3)[1]) == list(streamsdp.top_k(result, "u1", 3)[1])
    assert main(["predict", str(path), "--top", "1"]) == 0
    assert result.factor.shape in shapes and result.y.shape not in shapes


@pytest.mark.parametrize("method", ["sweep", "lagrangian"])
def test_progress_shows_only_present_and_meaningful_figures(method, caplog, monkeypatch):
    monkeypatch.setattr("streamsdp._solver.monitor._LOG_SECONDS", 0)
    problem, seen = streamsdp.maxcut(random_graph(0, 2000, 6)), []
    with caplog.at_level(logging.INFO, "streamsdp"):
        streamsdp.solve(problem, tol=1e-6, method=method, callback=seen.append)
    lines = [text for text in caplog.messages if "iteration" in text]
    assert all(entry.gap is None or entry.gap < 1 for entry in seen)
    for entry, line in zip(seen, lines, strict=True):
        assert ("gap" in line, "objective" in line) == (entry.gap is not None, entry.objective is not None)
    if method == "sweep":  # Between its looks at the gap, it keeps count of the objective.
        entry = next(entry for entry in seen if entry.objective and entry.gap is None and entry.iteration > 20)
        stopped = streamsdp.solve(problem, tol=1e-6, max_iterations=entry.iteration)
        assert entry.objective == pytest.approx(stopped.objective, rel=1e-6)
        assert np.isfinite(stopped.history["objective"]).all()
