"""A method, a model and a format can be added through their registries alone."""

import json

import numpy as np
import pytest

from streamsdp._cli.main import main
from streamsdp._formats import FORMATS, Content, Format
from streamsdp._methods import METHODS
from streamsdp._methods.method import Method, Report, State
from streamsdp._models import MODELS
from streamsdp._models.model import Model


def open_prices(head, options):
    return Content(("prices",), lambda final: np.array([float(line) for line in head.lines[1:] if line]))


def build_cheapest(prices, importer):
    """Minimise <diag(prices), X> subject to tr X = 1."""
    writer, indices = importer.writer(len(prices)), np.arange(len(prices))
    writer.add_cost_diagonal(prices)
    writer.add_entries(0 * indices, indices, indices, 1.0)
    writer.add_rhs(np.ones(1))
    return importer.commit(writer, model="cheapest")


class LowestEigenvector(Method):
    name, rank = "eigenvector", 1

    @classmethod
    def obstacle(cls, context):
        return None if context.oracle.m == 1 else "needs a single constraint"

    def start(self, factor, y):
        self._point = np.zeros((self.oracle.n, 1)), np.zeros(1)

    def advance(self, limit):
        values, vectors = np.linalg.eigh(self.oracle.cost(np.eye(self.oracle.n)))
        self._point, self.iterations = (vectors[:, :1].copy(), values[:1]), 1
        return Report(ready=True)

    def candidate(self):
        return self._point

    def state(self):
        return State({}, {"R": self._point[0]}, {"y": self._point[1]})

    @staticmethod
    def point_of(state):
        return state.blocks["R"], state.vectors["y"]

    def restore(self, state):
        self._point = self.point_of(state)


@pytest.fixture(autouse=True)
def toys(monkeypatch, tmp_path):
    model = Model(
        "cheapest",
        "prices",
        build_cheapest,
        default=True,
        answer=lambda setup, result: {"choice": int(np.abs(result.factor).argmax())},
        output=lambda result: {"choice": np.array([result.answer["choice"]])},
    )
    monkeypatch.setitem(FORMATS, "pricelist", Format(open_prices, sign=lambda head: head.lines[0] == "PRICES"))
    monkeypatch.setitem(MODELS, model.name, model)
    monkeypatch.setitem(METHODS, "eigenvector", LowestEigenvector)
    monkeypatch.chdir(tmp_path)
    (tmp_path / "list.txt").write_text("PRICES\n4\n-2.5\n7\n")
    (tmp_path / "graph.txt").write_text("a b\nb c\n")


def test_toys_solve_from_the_command_line(capsys):
    for _ in range(2):  # The second run resumes.
        assert (
            main(["solve", "list.txt", "--method", "eigenvector", "--checkpoint", "state", "--out", "r.npz", "--json"])
            == 0
        )
        summary = json.loads(capsys.readouterr().out)
        assert [summary[key] for key in ("model", "method", "objective", "choice")] == [
            "cheapest",
            "eigenvector",
            -2.5,
            1,
        ]
    assert (main(["answer", "r.npz"]), capsys.readouterr().out) == (0, "choice\n1\n")
    assert (
        main(["import", "list.txt", "list.zarr", "--format", "pricelist"])
        == main(["verify", "list.zarr", "r.npz"])
        == 0
    )


def test_help_and_refusals_follow_the_registries(capsys):
    with pytest.raises(SystemExit):
        main(["solve", "--help"])
    text = " ".join(capsys.readouterr().out.split())
    assert all(word in text for word in ("eigenvector", "pricelist", "cheapest (the default for prices)"))
    for arguments, complaint in (
        (["graph.txt", "--method", "eigenvector"], "eigenvector needs a single constraint"),
        (
            ["list.txt", "--model", "maxcut"],
            "is prices in pricelist format, not a graph. Use a --model for it (cheapest)",
        ),
    ):
        assert main(["solve", *arguments]) == 2
        assert complaint in capsys.readouterr().err
