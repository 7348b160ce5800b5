"""Scheduled jobs: checkpoints, signals, kills and the memory budget, mostly with real processes."""

import json
import random
import re
import signal
import subprocess
import time
import tracemalloc

import numpy as np
import pytest
from measure import measure
from reference import COMMAND, cycle, mixed, random_graph, run, run_json

import streamsdp
from streamsdp import _resources
from streamsdp._methods import method_named
from streamsdp._resources import Budget
from streamsdp._solver import plan
from streamsdp._solver.settings import Settings
from streamsdp._store.container import open_container

METHODS = ["sweep", "lagrangian", "interior", "accelegrad", "adagrad", "adangd"]


@pytest.fixture(scope="module")
def slow(tmp_path_factory):
    """A store that takes seconds to solve to 1e-7, and its kernels compiled."""
    path = tmp_path_factory.mktemp("slow") / "ring.zarr"
    problem = streamsdp.maxcut(cycle(20_001), store=path)
    for method in ("sweep", "lagrangian"):
        streamsdp.solve(problem, tol=1e-7, method=method, max_iterations=20)
    return path


def start(*arguments):
    return subprocess.Popen(
        [*COMMAND, *map(str, arguments), "--json"], stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    )


def wait_for(process, text):
    for line in process.stderr:
        if text in line:
            return
    raise AssertionError(f"the process ended without saying {text!r}")


def saved_iterations(path):
    container = open_container(path, "checkpoint")
    for name in container.names():
        container[name].load()
    return container.attributes["numbers"]["iterations"]


@pytest.mark.parametrize("method", METHODS)
def test_every_method_resumes_where_it_stopped(tmp_path, method):
    problem, path = streamsdp.maxcut(random_graph(0, 80, 6)), tmp_path / "state"
    options = {"method": method, "tol": 1e-2 if method.startswith("a") else 1e-6}
    whole = streamsdp.solve(problem, **options)
    first = streamsdp.solve(problem, checkpoint=path, max_iterations=whole.iterations // 2, **options)
    seen = []
    second = streamsdp.solve(
        problem, checkpoint=path, callback=lambda progress: seen.append(progress.iteration), **options
    )
    assert (first.status, second.status) == ("iteration_limit", "optimal")
    assert seen[0] >= first.iterations
    if method == "lagrangian":  # It starts its quasi-Newton memory afresh.
        assert second.iterations <= 1.5 * whole.iterations
    else:
        assert (second.iterations, second.bound) == (whole.iterations, pytest.approx(whole.bound, rel=1e-4))
    assert [entry.name for entry in tmp_path.iterdir()] == ["state"]


def test_a_checkpoint_of_another_problem_or_method_is_refused(tmp_path):
    problem, path = streamsdp.maxcut(cycle(5)), tmp_path / "state"
    streamsdp.solve(problem, checkpoint=path)
    before = path.read_bytes()
    with pytest.raises(streamsdp.StoreError, match="another problem"):
        streamsdp.solve(streamsdp.maxcut(2 * cycle(5)), checkpoint=path)
    with pytest.raises(streamsdp.InputError, match="written by the method sweep"):
        streamsdp.solve(problem, checkpoint=path, method="adagrad")
    assert path.read_bytes() == before


def test_a_keyboard_interrupt_returns_the_best_point():
    def press(progress):
        if progress.iteration > 10 and not pressed:
            pressed.append(True)
            raise KeyboardInterrupt

    pressed = []
    result = streamsdp.solve(mixed(0).stored(), tol=1e-9, callback=press)
    assert (result.status, result.objective is not None) == ("interrupted", True)


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGUSR1, signal.SIGINT])
def test_a_signal_saves_the_state_and_the_same_command_goes_on(slow, tmp_path, number):
    command = ("solve", slow, "--tol", "1e-9", "--checkpoint", tmp_path / "state", "--out", tmp_path / "r.zarr")
    iterations = [0]
    for _ in range(2):
        process = start(*command)
        wait_for(process, "iteration")
        time.sleep(0.2)
        process.send_signal(number)
        summary = json.loads(process.communicate(timeout=60)[0])
        assert (process.returncode, summary["status"]) == (75, "interrupted")
        assert summary["iterations"] == saved_iterations(tmp_path / "state") > iterations[-1]
        assert streamsdp.load_result(tmp_path / "r.zarr").objective == summary["objective"]
        iterations.append(summary["iterations"])


@pytest.mark.parametrize("method", ["sweep", "lagrangian"])
def test_a_kill_at_any_moment_leaves_a_usable_checkpoint(slow, tmp_path, method):
    path, moments, iterations = tmp_path / "state", random.Random(0), 0
    command = ("solve", slow, "--method", method, "--checkpoint", path, "--checkpoint-every", 0)
    for _ in range(4):
        process = start(*command, "--tol", "1e-9")
        wait_for(process, "checkpoint saved")
        time.sleep(moments.uniform(0, 0.2))  # Most of the time goes into writing checkpoints.
        process.kill()
        process.communicate()
        assert saved_iterations(path) >= iterations
        iterations = saved_iterations(path)
    summary = run_json(*command[:-2], "--tol", "1e-3")
    assert summary["iterations"] >= iterations > 0
    assert summary["objective"] <= 20_001 * 1.002 and summary["bound"] >= 20_000.99
    # A kill in the instant at which a draft's folder is made or removed leaves that folder, but no data.
    assert [entry for entry in tmp_path.rglob("*") if entry.is_file() and entry.stat().st_size] == [path]


def test_two_jobs_cannot_share_a_checkpoint_but_can_share_a_store(slow, tmp_path):
    first = start("solve", slow, "--tol", "1e-12", "--checkpoint", tmp_path / "state", "--threads", 1)
    try:
        wait_for(first, "solving")
        second = run("solve", slow, "--checkpoint", tmp_path / "state")
        assert (second.returncode, "another running job" in second.stderr) == (2, True)
        assert run_json("solve", slow, "--tol", "1e-2")["status"] == "optimal"
    finally:
        first.terminate()
        first.communicate()


def test_a_signal_abandons_an_import_cleanly(tmp_path):
    process = start(
        "generate", "smallworld", tmp_path / "big.zarr", "--n", 100_000, "--degree", 2000, "--scratch", tmp_path
    )
    wait_for(process, "%")
    process.terminate()
    process.communicate()
    assert (process.returncode, list(tmp_path.iterdir())) == (75, [])


def test_memory_stays_flat_when_the_data_grow_tenfold(tmp_path):
    peaks = []
    for degree in (300, 3000):
        streamsdp.generate_smallworld(20_000, degree=degree, store=(store := tmp_path / f"{degree}.zarr"))
        command = [*COMMAND, "solve", store, "--tol", 0.05, "--rank", 16, "--max-rank", 16, "--json", "--quiet"]
        measure(command)  # The two graphs take different kernels, and a run that compiles needs more memory.
        done = measure(command)
        assert done.json()["status"] == "optimal"
        peaks.append(done.peak_bytes)
    assert peaks[1] < peaks[0] + 20e6  # The data grew by 216 MB.


def test_the_budget_that_a_refusal_names_is_accepted_and_kept(tmp_path):
    streamsdp.generate_completion(100, store=(store := tmp_path / "c.zarr"))
    refusal = run("solve", store, "--memory", "200MB")
    enough = re.search(r"at least --memory (\d+)MB", refusal.stderr)[1]
    done = measure([*COMMAND, "solve", store, "--memory", f"{enough}MB", "--json", "--quiet"])
    assert done.json()["status"] == "optimal"
    assert done.peak_bytes <= int(enough) * 1e6


def test_a_budget_that_caps_the_rank_says_so(tmp_path):
    streamsdp.maxcut(random_graph(0, 30_000, 8), store=(store := tmp_path / "g.zarr"))
    least = run_json("info", store)["memory_minimum_bytes"]
    summary = run_json("solve", store, "--tol", "1e-5", "--memory", least + 100_000, code=3)
    assert (summary["status"], summary["rank"]) == ("rank_limit", 8)
    assert summary["gap"] > 1e-5 and summary["bound"] > summary["objective"]


def test_the_cache_grows_with_what_the_budget_has_left(monkeypatch):
    monkeypatch.setattr(plan, "_FIRST_CACHE", 0)
    problem, method = streamsdp.generate_completion(20), method_named("lagrangian")
    stored, typical = problem._container.stored_bytes, plan.ample_bytes(problem, method, method.typical_rank, 1)
    for spare, expected in ((0, 0), (stored, stored / 2), (9 * stored, stored)):
        made = plan.make_plan(
            problem, Settings(memory=1), method, means := plan.Means(Budget(int(typical + spare), 0), 1, 1)
        )
        assert made.cache_bytes == pytest.approx(expected, abs=1)
        assert plan.make_plan(problem, Settings(), method, means).cache_bytes == 0


def test_lagrangian_holds_at_most_two_m_vectors(tmp_path, monkeypatch):
    for name in ("_FIRST_CACHE", "_CACHE_SHARE"):
        monkeypatch.setattr(plan, name, 0)
    peaks = []
    for size in (1500, 1500, 3000):
        matrix = np.outer(np.arange(size) % 7 + 1.0, np.arange(size) % 5 + 1.0)
        problem = streamsdp.completion(matrix, store=tmp_path / f"{len(peaks)}.zarr")
        del matrix
        tracemalloc.start()
        streamsdp.solve(problem, max_iterations=15, threads=1)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] - peaks[1] <= 2.2 * 8 * (3000**2 - 1500**2)


@pytest.mark.parametrize("version", [1, 2])
def test_defaults_respect_cgroups(tmp_path, monkeypatch, version):
    files = {"jobs/cpu.max": "100000 100000", "jobs/memory.max": "1000000000", "jobs/7/memory.max": "max"}
    own = "0::/jobs/7\n"
    if version == 1:
        files = {"cpu,cpuacct/jobs/cpu.cfs_quota_us": "150000", "cpu,cpuacct/jobs/cpu.cfs_period_us": "100000"}
        files["memory/jobs/7/memory.limit_in_bytes"], own = ("1000000000", "3:cpu,cpuacct:/jobs/7\n2:memory:/jobs/7\n")
    for name, text in (files | {"own": own}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n" * (name != "own"))
    monkeypatch.setattr(_resources, "_CGROUP_ROOT", tmp_path)
    monkeypatch.setattr(_resources, "_OWN_CGROUPS", tmp_path / "own")
    assert (_resources.default_threads(), _resources.default_memory()) == (1, 900_000_000)


def test_defaults_respect_slurm(monkeypatch):
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "1")
    monkeypatch.setenv("SLURM_MEM_PER_CPU", "500")
    assert (_resources.default_threads(), _resources.default_memory()) == (1, int(0.9 * 500 * 2**20))


@pytest.mark.parametrize(
    ("variables", "ranks", "mebibytes"),
    [
        ({"MEM_PER_CPU": 100, "CPUS_PER_TASK": 2}, 4, 200),
        ({"MEM_PER_CPU": 100, "CPUS_PER_TASK": 2, "CPUS_ON_NODE": 8}, 4, 200),
        ({"MEM_PER_CPU": 100, "CPUS_ON_NODE": 8}, 4, 200),
        ({"MEM_PER_CPU": 100, "CPUS_PER_TASK": 8, "CPUS_ON_NODE": 8}, 4, 200),  # mpiexec within one task
        ({"MEM_PER_NODE": 800}, 4, 200),
        ({"MEM_PER_NODE": 800, "STEP_TASKS_PER_NODE": "4(x2),2", "NODEID": 1}, 1, 200),
        ({"MEM_PER_NODE": 800, "STEP_TASKS_PER_NODE": "4(x2),2", "NODEID": 2}, 2, 400),
        ({"MEM_PER_NODE": 800, "STEP_TASKS_PER_NODE": 4, "PTY_PORT": 1}, 1, 800),
    ],
)
def test_the_memory_of_a_slurm_job_is_divided_once(variables, ranks, mebibytes, monkeypatch):
    for name, value in variables.items():
        monkeypatch.setenv(f"SLURM_{name}", str(value))
    assert _resources.Budget.of(None, ranks).total == pytest.approx(0.9 * mebibytes * 2**20)


def test_sizes():
    sizes = {"2GB": 2e9, "1.5 GiB": 1.5 * 2**30, "400mb": 4e8, "4G": 2**32, "1e9": 1e9, 12: 12}
    assert {text: _resources.parse_size(text) for text in sizes} == sizes
