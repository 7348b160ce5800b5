"""Problems given as functions, and the check that their adjoint is right."""

import numbers
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from streamsdp._data.data import Sides
from streamsdp._data.functions import Functions
from streamsdp._errors import InputError, check_number
from streamsdp._ingest.arguments import check_flag, real_array, senses, softness
from streamsdp._operators.callables import CallableOracle
from streamsdp._operators.oracle import Oracle
from streamsdp._problem import Problem
from streamsdp._reduce.hermitian import complex_rows, real_rows
from streamsdp._runtime.session import Session
from streamsdp._store.container import json_digest
from streamsdp._types import Array


class CallableProblem(Problem):
    """A matrix-free problem. Its fingerprint comes from how the functions answer fixed probes."""

    _oracle_blocks = 4

    def __init__(self, functions: Functions, maximise: bool, hermitian: bool) -> None:
        self._functions = functions
        oracle = CallableOracle(functions, Session())
        rng = np.random.default_rng(1)
        U, y = rng.standard_normal((functions.n, 2)), rng.standard_normal(functions.m)
        answers: Any = (np.vdot(U, oracle.cost(U)), y @ oracle.measure(U, U), *oracle.data.dual_terms(y)[:2])
        attributes = {"n": functions.n, "m": functions.m, "blocks": [functions.n], "maximise": maximise, "model": None}
        attributes |= {"hermitian": True} if hermitian else {}
        if (sense := oracle.data.sides().sense).any():
            answers = (*answers, y @ sense)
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


def _in_real_form(name: str, function: Callable[..., Array]) -> Callable[..., Array]:
    """A function whose last argument and whose outcome are complex blocks."""

    def real(*arguments: Array) -> Array:
        block = complex_rows(arguments[-1])
        image = np.asarray(function(*arguments[:-1], block))
        if image.shape != block.shape or image.dtype.kind not in "biufc":
            raise InputError(
                f"{name}: returned shape {image.shape} and type {image.dtype}, where numbers of shape {block.shape} "
                "are needed. It gets blocks of shape (n, k), not single vectors."
            )
        return real_rows(image)

    return real


def _require_complex_linear(name: str, product: Callable[[Array], Array], n: int) -> None:
    """A conjugate in the wrong place may leave the real form symmetric, though it is that of no Hermitian matrix."""
    U = np.random.default_rng(0).standard_normal((2 * n, 2))
    plain, turned = (complex_rows(product(block)) for block in (U, real_rows(1j * complex_rows(U))))
    if np.linalg.norm(turned - 1j * plain) > 1e-9 * np.linalg.norm(plain):
        raise InputError(f"{name}: does not turn 1j U into 1j times its product. Look for a conjugate or a real part.")


def _real_functions(given: Functions) -> Functions:
    def measure(U: Array, V: Array) -> Array:
        left = complex_rows(U)
        return np.real(given.measure(left, left if V is U else complex_rows(V)))

    cost = _in_real_form("cost", given.cost) if callable(given.cost) else given.cost
    return replace(given, n=2 * given.n, cost=cost, measure=measure, adjoint=_in_real_form("adjoint", given.adjoint))


def matrix_free(
    n: int,
    b: ArrayLike,
    *,
    cost: Any,
    measure: Callable[[Array, Array], Array],
    adjoint: Callable[[Array, Array], Array],
    maximise: bool = False,
    sense: str | ArrayLike = "=",
    penalty: ArrayLike | None = None,
    hermitian: bool = False,
) -> Problem:
    """Make a problem from functions that apply C, A and the adjoint of A, so that no matrix is stored.

        minimise <C, X> + penalties   subject to   A(X) (=, <=, >=) b,   X positive semidefinite

    Below, U and V are read-only arrays of shape (n, k), where k changes from call to call, and `A'y` is the sum of
    `y[i] * A_i`. The certificate trusts the functions, so `check_adjoint` is run on them here.

    Args:
        n: The order of X.
        b: The right-hand sides, of shape (m,).
        cost: A function of U that returns `C @ U`. It may also be C itself, as a matrix or a SciPy `LinearOperator`,
            or a number c for c times the identity.
        measure: A function of U and V that returns `A((U @ V.T + V @ U.T) / 2)`, of shape (m,).
        adjoint: A function of y and U that returns `(A'y) @ U`, of shape (n, k).
        maximise: Whether to maximise `<C, X> - penalties` instead.
        sense: As in `sdp`: "=", "<=" or ">=", for all constraints or for each.
        penalty: As in `sdp`: a positive weight that makes a constraint soft, for all or for each.
        hermitian: Whether X, C and the A_i are complex Hermitian, as they are taken to be if `cost` is a complex
            matrix. U and V are then complex, and their transposes are the conjugate ones. y stays real, and only the
            real part of what `measure` returns counts.

    Raises:
        InputError: If a function returns a wrong shape or values that are not finite, or fails `check_adjoint`.
    """
    check_number("n", n, 1, integer=True)
    if (rhs := real_array("b", b).copy()).ndim != 1:
        raise InputError(f"b: has shape {rhs.shape}. Give a flat array, one number a constraint.")
    for name, function in (("measure", measure), ("adjoint", adjoint)):
        if not callable(function):
            raise InputError(f"{name}: is not a function. Give one; `help(streamsdp.matrix_free)` has its form.")

    check_flag("hermitian", hermitian)
    whole = rhs, *(np.atleast_1d(side) for side in (senses(sense, len(rhs)), softness(penalty, len(rhs))))

    def sides(start: int, stop: int) -> Sides:
        return Sides(*(side if len(side) == 1 else side[start:stop] for side in whole))

    functions = Functions(int(n), len(rhs), _cost_function(cost, n, -1.0 if maximise else 1.0), measure, adjoint, sides)
    hermitian = bool(hermitian or (hasattr(cost, "dtype") and np.iscomplexobj(cost)))
    problem = CallableProblem(_real_functions(functions) if hermitian else functions, maximise, hermitian)
    if hermitian:
        oracle, y = problem._oracle(Session()), np.random.default_rng(0).standard_normal(len(rhs))
        _require_complex_linear("cost", oracle.cost, n)
        _require_complex_linear("adjoint", lambda U: oracle.adjoint(y, U), n)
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
    U, V = rng.standard_normal((2, oracle.n, 3))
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
                f"Look for a missing {'conjugate or ' * problem.hermitian}transpose, or a factor 2 off the diagonal."
            )
        worst = max(worst, mismatch)
    return worst
