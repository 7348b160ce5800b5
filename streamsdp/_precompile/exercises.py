"""Small problems that between them call every kernel, with the types that real problems have.

They go through the public functions where they can, so they follow when a kernel's arguments change.
"""

import contextlib
import functools
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from streamsdp._api import recover, solve, verify
from streamsdp._data import arrangement, locality
from streamsdp._errors import InputError
from streamsdp._general.builder import Builder
from streamsdp._general.matrix_free import matrix_free
from streamsdp._general.sdp import sdp
from streamsdp._kernels.arranging import pack_rows
from streamsdp._linalg.blocks import aligned
from streamsdp._linalg.cholesky import Factor, Graph, Pattern
from streamsdp._linalg.lanczos import DENSE_ORDER
from streamsdp._methods import METHODS
from streamsdp._methods.sweep.kernels import BALANCED, GENERAL, ORTHOGONAL, RIDGE, SPHERE, sweep_kernel
from streamsdp._methods.sweep.method import padded_width
from streamsdp._models.completion.generator import generate_completion
from streamsdp._models.completion.noisy import noisy_completion
from streamsdp._models.graphs.generator import generate_smallworld
from streamsdp._models.graphs.writers import bisection, maxcut, theta
from streamsdp._models.phase.generator import generate_phase_retrieval
from streamsdp._models.poses.generator import generate_poses
from streamsdp._models.read import read
from streamsdp._problem import Problem
from streamsdp._runtime.session import Session
from streamsdp._solver.result import Result
from streamsdp._types import Array

#: A tolerance at which the sweeps start in each precision.
_TOLERANCES = {"float32": 1e-3, "float64": 1e-9}
_VERTICES = 40
#: Enough for a bisection to be contracted.
_SEARCHED = 100
#: Enough for the Lovasz form to update its multipliers.
_SWEEPS = 8


def _solve(problem: Problem, **options: Any) -> Result:
    return solve(problem, threads=1, **options)


def _ring(n: int, reach: int = 2) -> tuple[Array, Array]:
    """Edges from each vertex to the next few."""
    first = np.repeat(np.arange(n), reach)
    return first, (first + np.tile(np.arange(1, reach + 1), n)) % n


def _ratings(n: int) -> tuple[Array, Array, Array]:
    users, items = _ring(n, 8)
    return users, items, 3 + np.sin(users) * np.cos(items)


def _files() -> None:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "ratings.csv")
        path.write_text("".join(f"u{i},i{j},{value:.2f}\n" for i, j, value in zip(*_ratings(_VERTICES), strict=True)))
        _solve(read(path, model="noisy-completion", bias_sweeps=2, threads=1), tol=1e-2)


def _graphs() -> None:
    graph = generate_smallworld(2 * DENSE_ORDER)
    verify(graph, _solve(graph), threads=1)
    for model in (maxcut, bisection, theta):
        _solve(model(_ring(_SEARCHED)), max_iterations=1)  # With no bound to meet, the search takes all its steps.
        for method in METHODS:
            with contextlib.suppress(InputError):  # The method does not apply.
                _solve(model(_ring(_VERTICES)), method=method, max_iterations=30)


def _completion() -> None:
    problem = generate_completion(1)
    recover(problem, _solve(problem).y, 5, bounds=True, threads=1)


def _poses() -> None:
    _solve(generate_poses(5 * _VERTICES))


def _blocks() -> None:
    """A large sparse block, a small dense one and a diagonal one; with a fixed trace, and inequalities."""
    import scipy.sparse as sparse

    n, small = 10 * _VERTICES, np.eye(3)
    path = sparse.diags_array([-1.0, 3.0, -1.0], offsets=[-1, 0, 1], shape=(n, n))
    corner = sparse.coo_array(([1.0, 1.0], ([0, 2], [2, 0])), (n, n))
    rows = [[sparse.eye_array(n), None, None], [corner, small + 1, np.ones(2)], [None, small, np.arange(2.0)]]
    problem = sdp([path, small + 1, np.ones(2)], rows, np.ones(3), sense=["=", ">=", "="], blocks=[n, 3, -2])
    _solve(problem, method="lagrangian", max_iterations=300)


def _second_order() -> None:
    """A scalar that is in every row, and blocks that are split into cliques; to more digits than doubles give."""
    import scipy.sparse as sparse

    n = 15 * _VERTICES
    cost = sparse.diags_array([-1.0, -1.0], offsets=[-1, 1], shape=(n, n))
    rows = [[sparse.coo_array(([1.0], ([i], [i])), (n, n)), np.ones(1)] for i in range(n)]
    _solve(sdp([cost, np.ones(1)], rows, np.ones(n), blocks=[n, -1]), method="interior", tol=1e-14)


def _functions() -> None:
    problem = matrix_free(
        _VERTICES,
        np.ones(_VERTICES),
        cost=lambda U: np.roll(U, 1, axis=0) + np.roll(U, -1, axis=0),
        measure=lambda U, V: (U * V).sum(axis=1),
        adjoint=lambda y, U: y[:, None] * U,
    )
    _solve(problem, trace_bound=_VERTICES, max_iterations=30)
    _solve(generate_phase_retrieval(4), max_iterations=30)


def _numberings() -> None:
    """Those that a large graph gets if its own is poor, and that MPI ranks get."""
    cost = maxcut(_ring(_VERTICES))._oracle(session := Session()).stored.cost
    locality.clustered_places(cost, session)
    arrangement._shared(cost, session).publish(block := aligned(_VERTICES, 8, np.float32))
    pack_rows(words := block.view(np.int32), np.zeros(0, np.int32), words)


def _certificates() -> None:
    """The steps that only a large or a badly scaled problem takes."""
    graph = Graph.of(_VERTICES, [_ring(_VERTICES)])
    graph.spreads_beyond(_VERTICES)
    Factor(Pattern(graph, np.arange(_VERTICES, dtype=np.int32)), long=True).eliminate(np.ones(_VERTICES))
    oracle = bisection(_ring(_VERTICES))._oracle(Session())
    oracle.slack(np.zeros(oracle.m)).congruent(np.ones(_VERTICES), 0.0) @ aligned(_VERTICES, 4)


def _on_spheres(n: int, factor: Any = None, least: float | None = None) -> Problem:
    """Max-Cut, with a dense factor of this dtype in its cost, or with a least X[i, j] on each edge."""
    with Builder(base=maxcut(edges := _ring(n))) as builder:
        if factor:
            builder.add_low_rank(np.sin(np.arange(16 * n)).reshape(n, 16).astype(factor))
        if least:
            builder.add_entries(builder.add_constraints(np.full(len(edges[0]), least), sense=">="), *edges, 1.0)
    return builder.finish()


def _dense_factors() -> None:
    """At the first rank only. They are rare, and have as many kernels again as all other sweeps."""
    for factor in (np.float32, np.float64):
        _solve(_on_spheres(2 * DENSE_ORDER, factor), tol=1e-2)


_RULES: dict[int, Callable[[int], Problem]] = {
    SPHERE: lambda n: maxcut(_ring(n)),
    BALANCED: lambda n: bisection(_ring(n)),
    ORTHOGONAL: lambda n: theta(_ring(n)),
    RIDGE: lambda n: noisy_completion(_ratings(n), weight=1.0, threads=1),
    GENERAL: lambda n: _on_spheres(n, least=-0.5),
}


def _sweep(rule: int, width: int, precision: str) -> None:
    _solve(
        _RULES[rule](2 * width + _VERTICES),
        method="sweep",
        rank=width,
        tol=_TOLERANCES[precision],
        max_iterations=_SWEEPS,
    )
    plain: Any = sweep_kernel(rule, width, precision, False, False)
    if not plain.entries:
        raise RuntimeError(f"the exercise for {plain!r} has not called it")
    if rule in (SPHERE, BALANCED):  # Only a graph of millions of edges would call it, with the same arguments.
        for signature in plain.entries:
            sweep_kernel(rule, width, precision, True, False).prepare(signature)


def exercises(max_rank: int) -> list[Callable[[], None]]:
    """Those that share the fewest kernels come first, since processes that meet at one all compile it."""
    widths = sorted({padded_width(rank) for rank in range(1, max_rank + 1)})
    cases = [(rule, width, precision) for width in widths for precision in _TOLERANCES for rule in _RULES]
    sweeps = [functools.partial(_sweep, *case) for case in cases]
    return [
        _completion,
        _files,
        _poses,
        _graphs,
        _blocks,
        _second_order,
        _functions,
        _numberings,
        _certificates,
        _dense_factors,
        *sweeps,
    ]
