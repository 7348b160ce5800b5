"""Problems given as functions, and the check that their adjoint is right."""

import numbers
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from streamsdp._data.data import Sides
from streamsdp._data.functions import Functions
from streamsdp._errors import InputError, check_number
from streamsdp._ingest.arguments import real_array
from streamsdp._operators.callables import CallableOracle
from streamsdp._operators.oracle import Oracle
from streamsdp._problem import Problem
from streamsdp._runtime.session import Session
from streamsdp._store.container import json_digest
from streamsdp._types import Array


class CallableProblem(Problem):
    """A matrix-free problem. Its fingerprint comes from how the functions answer fixed probes."""

    _oracle_blocks = 4

    def __init__(self, functions: Functions, maximise: bool) -> None:
        self._functions = functions
        oracle = CallableOracle(functions, Session())
        rng = np.random.default_rng(1)
        U, y = rng.standard_normal((functions.n, 2)), rng.standard_normal(functions.m)
        answers = (np.vdot(U, oracle.cost(U)), y @ oracle.measure(U, U), *oracle.data.dual_terms(y)[:2])
        attributes = {"n": functions.n, "m": functions.m, "blocks": [functions.n], "maximise": maximise, "model": None}
        super().__init__(attributes, json_digest([attributes, [f"{answer:.7e}" for answer in answers]]))

    def _oracle(self, session: Session) -> Oracle:
        return CallableOracle(self._functions, session)


def _cost_function(cost: Any, n: int, sign: float) -> Callable[[Array], Array] | float:
    if isinstance(cost, numbers.Real):
        check_number("cost", cost, -np.inf)
        return sign * float(cost)
    if hasattr(cost, "shape"):
        if tuple(cost.shape) != (n, n):
            raise InputError(f"cost: has shape {tuple(cost.shape)}. Give a matrix of shape ({n}, {n}).")
        return lambda U: sign * np.asarray(cost @ U)
    if not callable(cost):
        raise InputError("cost: is not a function, a matrix, a LinearOperator or a number. Give one of those.")
    return lambda U: sign * np.asarray(cost(U))


def matrix_free(
    n: int,
    b: ArrayLike,
    *,
    cost: Any,
    measure: Callable[[Array, Array], Array],
    adjoint: Callable[[Array, Array], Array],
    maximise: bool = False,
) -> Problem:
    """Make a problem from functions that apply C, A and the adjoint of A, so that no matrix is stored.

        minimise <C, X>   subject to   A(X) = b,   X positive semidefinite

    Below, U and V are read-only arrays of shape (n, k), where k changes from call to call, and `A'y` is the sum of
    `y[i] * A_i`. The certificate trusts the functions, so `check_adjoint` is run on them here.

    Args:
        n: The order of X.
        b: The right-hand sides, of shape (m,).
        cost: A function of U that returns `C @ U`. It may also be C itself, as a matrix or a SciPy `LinearOperator`,
            or a number c for c times the identity.
        measure: A function of U and V that returns `A((U @ V.T + V @ U.T) / 2)`, of shape (m,).
        adjoint: A function of y and U that returns `(A'y) @ U`, of shape (n, k).
        maximise: Whether to maximise `<C, X>` instead.

    Raises:
        InputError: If a function returns a wrong shape or values that are not finite, or fails `check_adjoint`.
    """
    check_number("n", n, 1, integer=True)
    if (rhs := real_array("b", b).copy()).ndim != 1:
        raise InputError(f"b: has shape {rhs.shape}. Give a flat array, one number a constraint.")
    for name, function in (("measure", measure), ("adjoint", adjoint)):
        if not callable(function):
            raise InputError(f"{name}: is not a function. Give one; `help(streamsdp.matrix_free)` has its form.")

    def sides(start: int, stop: int) -> Sides:
        return Sides(rhs[start:stop], np.zeros(1, np.int8), np.zeros(1))

    cost_function = _cost_function(cost, n, -1.0 if maximise else 1.0)
    problem = CallableProblem(Functions(int(n), len(rhs), cost_function, measure, adjoint, sides), maximise)
    check_adjoint(problem)
    return problem


def check_adjoint(problem: Problem, *, tol: float = 1e-9, seed: int = 0) -> float:
    """Test on random data that C and `A'y` are symmetric, and that `<A(X), y> = <X, A'y>`.

    Args:
        problem: Any problem, usually one from `matrix_free`.
        tol: The largest relative mismatch to accept.
        seed: The seed of the random data.

    Returns:
        The largest relative mismatch, which is near 1e-16 for correct functions.

    Raises:
        InputError: If a mismatch exceeds `tol`. The message names the identity that fails.
    """
    oracle = problem._oracle(Session())
    rng = np.random.default_rng(seed)
    U, V = rng.standard_normal((2, problem.n, 3))
    y = rng.standard_normal(problem.m)
    measured, applied = oracle.measure(U, V), oracle.adjoint(y, V)
    identities = {
        "cost: is not symmetric: <U, C V> and <V, C U>": ((U, oracle.cost(V)), (V, oracle.cost(U))),
        "adjoint: is not symmetric: <U, (A'y) V> and <V, (A'y) U>": ((U, applied), (V, oracle.adjoint(y, U))),
        "measure: is not symmetric in its arguments: y'measure(U, V) and y'measure(V, U)": (
            (y, measured),
            (y, oracle.measure(V, U)),
        ),
        "adjoint: does not match measure: <U, (A'y) V> and y'measure(U, V)": ((U, applied), (y, measured)),
    }
    worst = 0.0
    for identity, pairs in identities.items():
        first, second = (float(np.vdot(*pair)) for pair in pairs)
        # With a random first operand, the product is typically as large as the norm of the second.
        mismatch = abs(first - second) / (sum(float(np.linalg.norm(pair[1])) for pair in pairs) or 1.0)
        if not mismatch <= tol:
            raise InputError(
                f"{identity} are {first:.9g} and {second:.9g} on random blocks. "
                "Look for a missing transpose, or a factor 2 off the diagonal."
            )
        worst = max(worst, mismatch)
    return worst
