"""`streamsdp predict` and `streamsdp answer`."""

import csv
import io

import numpy as np
import pytest

import streamsdp
from streamsdp import generate_phase_retrieval, predict
from streamsdp._cli.main import main

USERS = ["=1+1", "007", "Zoë, PhD", "-5", 'say "hi"', "@home"]
WRITTEN = ["'=1+1", "007", "Zoë, PhD", "-5", 'say "hi"', "'@home"]


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def command(*words, code=0):
        """The rows that a command prints, or its complaint."""
        assert main([*words, "--quiet"]) == code
        out, error = capsys.readouterr()
        assert not (code and out)
        return error if code else list(csv.reader(io.StringIO(out)))

    return command


def write(path, rows, encoding="utf-8", **dialect):
    with open(path, "w", newline="", encoding=encoding) as file:
        csv.writer(file, **dialect).writerows(rows)


@pytest.fixture
def result(run):
    rows = [
        (user, 10 * item, (row * item) % 5 + 1) for row, user in enumerate(USERS) for item in range(6) if item != row
    ]
    write("ratings.csv", [("user", "item", "rating"), *rows])
    run("solve", "ratings.csv", "--model", "noisy-completion", "--weight", "1", "--out", "result.npz")
    return streamsdp.load_result("result.npz")


def test_pairs_in_the_forms_of_a_table(run, result):
    pairs = [(user, str(10 * (index % 3))) for index, user in enumerate([*USERS, "stranger"])]
    write("named.csv", [("item", "user"), *(pair[::-1] for pair in pairs)], "utf-16", delimiter=";")
    write("bare.csv", pairs)
    write("wide.csv", [("when", "userId", "movieId", "rating"), *((1, *pair, 3) for pair in pairs)])
    for name in ("named.csv", "bare.csv", "wide.csv"):
        header, *rows = run("predict", "result.npz", name)
        users, items, values = zip(*rows, strict=True)
        assert header == ["user", "item", "prediction"]
        assert (users, items) == ((*WRITTEN, "stranger"), tuple(item for _, item in pairs))
        np.testing.assert_allclose(np.array(values, float), predict(result, *zip(*pairs, strict=True)))


def test_recommendations(run, result):
    assert len(run("predict", "result.npz", "--user", "007", "--user", "=1+1", "--top", "4")) == 9
    run("import", "ratings.csv", "ratings.zarr")
    for rated in ("ratings.csv", "ratings.zarr"):
        rows = run("predict", "result.npz", "--exclude", rated)[1:]
        assert {user: int(item) for user, item, _ in rows} == dict(zip(WRITTEN, range(0, 60, 10), strict=True))


def test_refusals(run, result, tmp_path):
    write("one.csv", [("user",), ("007",)])
    assert "give a file" in run("predict", "result.npz", code=2)
    assert "not both" in run("predict", "result.npz", "ratings.csv", "--top", "2", code=2)
    assert "--top" in run("predict", "result.npz", "--top", "0", code=2)
    assert "one.csv" in run("predict", "result.npz", "one.csv", "--out", "out.csv", code=2)
    assert "already exists" in run("predict", "result.npz", "--top", "1", "--out", "one.csv", code=2)
    assert "also an input" in run("predict", "result.npz", "one.csv", "--out", "one.csv", "--overwrite", code=2)
    assert "predict" in run("answer", "result.npz", code=2)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["one.csv", "ratings.csv", "result.npz"]


@pytest.mark.parametrize("model", ["maxcut", "bisection", "theta"])
def test_vertices_come_back_under_their_ids(run, model):
    write("ring.csv", [("source", "target"), *zip(USERS, USERS[1:] + USERS[:1], strict=True)])
    run("solve", "ring.csv", "--model", model, "--out", "result.npz")
    rows = run("answer", "result.npz")[1:]
    if model == "theta":
        assert {vertex for (vertex,) in rows} in ({*WRITTEN[::2]}, {*WRITTEN[1::2]})
    else:
        sides = np.array([int(dict(rows)[vertex]) for vertex in WRITTEN])
        assert (sides != np.roll(sides, 1)).sum() == {"maxcut": 6, "bisection": 2}[model]


def test_numbered_vertices_keep_their_first_number(run, tmp_path):
    (tmp_path / "path.txt").write_text("3 2\n1 2 1\n2 3 1\n")
    run("solve", "path.txt", "--model", "theta", "--out", "result.npz")
    assert run("answer", "result.npz", "--out", "set.csv") == []
    assert (tmp_path / "set.csv").read_text() == "vertex\n1\n3\n"


def test_the_signal_is_written_as_an_array(run):
    result = streamsdp.solve(generate_phase_retrieval(4), max_iterations=3)
    result.save("result.h5")
    assert ".npy" in run("answer", "result.h5", code=2)
    run("answer", "result.h5", "--out", "signal.npy")
    np.testing.assert_array_equal(np.load("signal.npy"), result.answer["signal"])
