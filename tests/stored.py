"""Stored problems as dense arrays, rebuilt from the documented layout alone."""

import io
from pathlib import Path
from types import SimpleNamespace

import numpy as np

from streamsdp import read
from streamsdp._store.labels import Labels

INPUTS = Path(__file__).parent / "inputs"


def array(problem, name):
    return problem._container[name].load()


def notes(problem):
    return problem._container.attributes["notes"]


def parameters(problem):
    return problem._container.attributes["parameters"]


def labels(problem, name="labels"):
    found = Labels.from_arrays(problem._model_arrays(), name)
    return None if found is None else list(found)


def read_text(text, **options):
    return read(io.BytesIO(text.encode() if isinstance(text, str) else text), **options)


def cost(problem):
    """The sparse part of C, checked to be sorted and free of repeats."""
    n = problem.n
    rows, columns = (np.repeat(np.arange(n), np.diff(array(problem, "cost/offsets"))), array(problem, "cost/columns"))
    assert (np.diff(rows * n + columns) > 0).all() and (rows != columns).all()
    C = np.diag(array(problem, "cost/diagonal"))
    C[rows, columns] = array(problem, "cost/values")
    return C


def dense(problem):
    n, m = problem.n, problem.m
    matrices = np.zeros((m + 1, n, n))
    matrices[-1] = cost(problem)
    owners = np.arange(m)
    if "constraints/offsets" in problem._container:
        owners = np.repeat(owners, np.diff(array(problem, "constraints/offsets")))
    rows, columns, values = (array(problem, f"constraints/{name}") for name in ("rows", "columns", "values"))
    np.add.at(matrices, (owners, rows, columns), values / 2)
    np.add.at(matrices, (owners, columns, rows), values / 2)
    terms = (array(problem, f"lowrank/{name}") for name in ("owners", "weights", "vectors"))
    for owner, weight, vector in zip(*terms, strict=True):
        matrices[owner] += weight * np.outer(vector, vector)
    for name in problem._container.names("cost/factor_"):
        F = array(problem, name).astype(float)
        matrices[-1] += F * array(problem, name.replace("factor", "weights")) @ F.T
    return SimpleNamespace(C=matrices[-1], A=matrices[:-1], b=array(problem, "constraints/rhs"))


def adjacency(problem):
    """The weights of a Max-Cut problem, whose diagonal is checked against them."""
    C = cost(problem)
    np.testing.assert_allclose(C.sum(axis=1), 0, atol=1e-9)
    return 4 * (C - np.diag(np.diag(C)))


def edges(problem):
    """{frozenset of two ids: weight} of a Max-Cut problem."""
    W, first = adjacency(problem), parameters(problem).get("first_label", 0)
    ids = labels(problem) or range(first, first + problem.n)
    return {frozenset((ids[i], ids[j])): W[i, j] for i, j in zip(*np.nonzero(W), strict=True)}


def observed(problem):
    """[(row id, column id, value)] of a completion problem, in its own order."""
    (n1, n2), first = parameters(problem)["shape"], parameters(problem).get("first_label", 0)
    users = labels(problem, "row_labels") or range(first, first + n1)
    items = labels(problem, "column_labels") or range(first, first + n2)
    columns = (array(problem, f"constraints/{name}").tolist() for name in ("rows", "columns", "rhs"))
    return [(users[i], items[j - n1], value) for i, j, value in zip(*columns, strict=True)]
