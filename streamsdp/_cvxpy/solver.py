"""streamsdp as a solver for CVXPY."""

import inspect
import os
import warnings
from typing import Any

import numpy as np
import scipy.sparse

from streamsdp._api import solve
from streamsdp._cvxpy.forms import FORMS
from streamsdp._cvxpy.noise import without_noise
from streamsdp._cvxpy.program import AT_MOST, CONE, EQUAL, FREE, Program
from streamsdp._cvxpy.solving import NO_OPTIMUM, Attempt, Outcome
from streamsdp._cvxpy.squares import with_quadratic
from streamsdp._cvxpy.starts import Start
from streamsdp._cvxpy.terms import origins, without_vanishing
from streamsdp._errors import InputError, StreamsdpError
from streamsdp._methods import METHODS
from streamsdp._methods.method import Status
from streamsdp._registry import check_choice
from streamsdp._solver.outcome import condition
from streamsdp._solver.result import Result, load_result
from streamsdp._solver.settings import Settings

try:
    from cvxpy import settings
    from cvxpy.constraints import SOC, NonNeg, SvecPSD, Zero
    from cvxpy.error import SolverError
    from cvxpy.reductions.solution import failure_solution
    from cvxpy.reductions.solvers.conic_solvers.conic_solver import ConicSolver
    from cvxpy.utilities.psd_utils import TriangleKind

    _MISSING = False
except ImportError:  # The name must still import, for `from streamsdp import *` and for `help`.
    ConicSolver, _MISSING = object, True

#: A run that can get no further is "optimal_inaccurate" within this multiple of its tolerance.
_INACCURATE = 100
# There is no comm, since every rank would need the whole of y.
_OF_SOLVE = [name for name in inspect.signature(solve).parameters if name not in ("problem", "comm")]
#: The key in CVXPY's data for what the model's expressions say about their rounding.
_ORIGINS = "streamsdp_origins"
_OPTIONS = (*_OF_SOLVE, "algorithm", "form")


def _checked(options: dict[str, Any]) -> dict[str, Any]:
    """The options under the names that `Attempt` knows."""
    if unknown := sorted(set(options) - set(_OPTIONS)):
        raise InputError(f"{unknown[0]}: is not an option of streamsdp. Choose among {', '.join(_OPTIONS)}.")
    check_choice("form", options.get("form"), FORMS)
    check_choice("algorithm", algorithm := options.pop("algorithm", None), ("auto", *METHODS))
    if algorithm is not None and options.setdefault("method", algorithm) != algorithm:
        raise InputError("algorithm: is another name for method, and the two differ. Give only one.")
    return options


def _start(warm_start: Any, last: Start | None) -> Start:
    if isinstance(warm_start, str | os.PathLike):
        return Start(load_result(warm_start))
    if isinstance(warm_start, Result):
        return Start(warm_start)
    if not isinstance(warm_start, int | np.bool_ | None):
        raise InputError(f"warm_start: is a {type(warm_start).__name__}. Give True, False, a Result or its path.")
    return last if warm_start and last else Start()


def _tidy(matrix: Any) -> scipy.sparse.csr_array:
    tidy = scipy.sparse.csr_array(matrix, dtype=np.float64, copy=True)
    tidy.sum_duplicates()
    tidy.eliminate_zeros()
    return tidy


def _program(data: dict[str, Any]) -> Program:
    """CVXPY's rows, after those that stand for a quadratic objective."""
    c, b = (np.asarray(data[key], np.float64).ravel() for key in (settings.C, settings.B))
    cones, A, P = data["dims"], _tidy(data[settings.A]), _tidy(data.get(settings.P, (len(c), len(c))))
    kinds = np.repeat([EQUAL, AT_MOST, CONE], [cones.zero, cones.nonneg, len(b) - cones.zero - cones.nonneg])
    no_bound = (kinds == AT_MOST) & (b == np.inf)
    if not all(np.isfinite(part).all() for part in (c, b[~no_bound], A.data, P.data, data[settings.OFFSET])):
        raise SolverError("streamsdp needs finite data, but the model has an infinite constant that is no loose bound.")
    lengths = np.array(cones.soc, np.int64)
    program = Program(
        c=c,
        offset=float(data[settings.OFFSET]),
        A=A,
        b=b,
        kinds=kinds,
        softness=np.zeros(len(b)),
        lengths=lengths,
        heads=np.ones_like(lengths),
        blocks=tuple(cones.psd),
        places=np.full((len(c), 2), FREE),
        b_blur=np.zeros(len(b)),
        c_blur=np.zeros(len(c)),
    )
    program = without_noise(program, *data[_ORIGINS])
    return with_quadratic(program, without_vanishing(P)) if P.nnz else program


def _status(outcome: Outcome, tol: float) -> str:
    if outcome.status in (Status.OPTIMAL, Status.INFEASIBLE, Status.UNBOUNDED, NO_OPTIMUM):
        return str(outcome.status)
    if outcome.status in (Status.TIME_LIMIT, Status.ITERATION_LIMIT, Status.INTERRUPTED):
        return str(settings.USER_LIMIT)
    if outcome.error <= _INACCURATE * tol:
        return str(settings.OPTIMAL_INACCURATE)
    assert outcome.result
    if (status := outcome.result.status) != outcome.status:
        raise SolverError(f"streamsdp ended as {status} on the model's SDP, but not on the model. Rescale its data.")
    raise SolverError(f"streamsdp ended as {outcome.status}. {outcome.result.message}")


class CvxpySolver(ConicSolver):
    """A solver for CVXPY models. It needs the `cvxpy` extra.

        model.solve(solver=streamsdp.CvxpySolver(), tol=1e-6)

    It takes linear, second-order and semidefinite constraints, and quadratic objectives. The model is converted to an
    SDP, whose `Result` is `model.solver_stats.extra_stats`. The manual's page on CVXPY has the details.

    It takes all options of `solve` except `comm`. Give them here or to `model.solve`, which takes precedence. The
    following ones are new or differ.

    Keyword Args:
        tol (float): The default is 1e-5. If neither `tol` nor a method is given, a very short solve goes on to try
            for 1e-8.
        algorithm (str): Another name for `method`, which `model.solve` keeps for itself.
        form (str): "primal" makes X of the model's semidefinite expressions, and "lmi" of their duals. The default,
            "auto", chooses by the sizes of the two.
        warm_start (bool | Result | PathLike): Whether to start from the last solve of this model, as is the default.
            It may also be the `Result` of a model of the same shape, or its path.

    Raises:
        InputError: If an option is unknown.
        StreamsdpError: If CVXPY 1.9 or later is not installed.
    """

    if not _MISSING:
        SUPPORTED_CONSTRAINTS = (Zero, NonNeg, SOC, SvecPSD)
        PSD_TRIANGLE_KIND = TriangleKind.LOWER
        PSD_SQRT2_SCALING = True

    def __init__(self, **options: Any) -> None:
        if _MISSING:
            raise StreamsdpError("CvxpySolver: needs CVXPY 1.9 or later. Run: pip install 'streamsdp[cvxpy]'")
        super().__init__()
        self._options = _checked(options)

    def __eq__(self, other: object) -> bool:
        """CVXPY keeps a model's compilation and its last solution only for as long as the solver stays equal."""
        if type(self) is CvxpySolver and type(other) is CvxpySolver:
            return self._options == other._options
        return self is other

    def __hash__(self) -> int:
        return hash(type(self))

    def name(self) -> str:
        return "STREAMSDP"

    def import_solver(self) -> None:
        """CVXPY calls this to learn whether the solver is installed, which it is."""

    def cite(self, data: Any) -> str:
        return (
            "@misc{ding2019optimal, author = {Ding and Yurtsever and Cevher and Tropp and Udell}, title = "
            "{An Optimal-Storage Approach to Semidefinite Programming using Approximate Complementarity}}"
        )

    def supports_quad_obj(self) -> bool:
        return True

    def can_solve(self, problem_form: Any) -> bool:
        if not super().can_solve(problem_form):
            raise SolverError(
                "streamsdp takes linear, second-order and semidefinite constraints on continuous variables. "
                "This model needs more, as exp, log, log_det and entr do. Use SCS or Clarabel."
            )
        return True

    def apply(self, problem: Any) -> tuple[dict[str, Any], dict[str, Any]]:
        data, inverse_data = super().apply(problem)
        # The gap is relative to the whole objective, so the SDP carries its constant.
        data[settings.OFFSET], inverse_data[settings.OFFSET] = inverse_data[settings.OFFSET], 0.0
        numbers = scipy.sparse.hstack([data[settings.A], scipy.sparse.csc_array(data[settings.B][:, None])])
        data[_ORIGINS] = origins(data[settings.PARAM_PROB], _tidy(numbers))
        return data, inverse_data

    def solve_via_data(
        self,
        data: dict[str, Any],
        warm_start: Any,
        verbose: bool,
        solver_opts: dict[str, Any],
        solver_cache: dict[str, Any] | None = None,
    ) -> dict[str, Any]:
        given = {name: value for name, value in solver_opts.items() if name != "use_quad_obj"}
        options = self._options | _checked(given)
        Settings.among(options)  # Refuses a bad option before the conversion, not after it.
        cache = {} if solver_cache is None else solver_cache
        # CVXPY passes True unless it is told otherwise, so that leaves the choice to the solver's own option.
        own = options.pop("warm_start", True)
        start = cache[self.name()] = _start(own if warm_start is True else warm_start, cache.get(self.name()))
        run, program = Attempt(options, start), _program(data)
        outcome = run.outcome(program)
        (x, z, _), result = outcome.pair, outcome.result
        if verbose and result:
            settings.LOGGER.info("%r, n = %d, m = %d. %s", result, result.n, result.m, result.message)
        status = _status(outcome, run.tol)
        if result and result.assumed_trace is not None and status in settings.SOLUTION_PRESENT:
            # CVXPY has no status for this, and its users seldom look at `extra_stats`.
            warnings.warn(f"streamsdp: {condition(result.assumed_trace)} See solver_stats.extra_stats.", stacklevel=2)
        first, zeros = len(z) - len(data[settings.B]), data[self.DIMS].zero
        figures = {
            settings.SOLVE_TIME: run.clock.seconds,
            settings.NUM_ITERS: run.iterations,
            settings.EXTRA_STATS: result,
        }
        return {
            "status": status,
            "value": program.objective(x),
            "primal": x,
            "eq_dual": z[first:][:zeros],
            "ineq_dual": z[first:][zeros:],
            "figures": figures,
        }

    def invert(self, solution: dict[str, Any], inverse_data: Any) -> Any:
        status, figures = solution["status"], solution["figures"]
        if status == settings.INFEASIBLE:  # The multipliers are the proof.
            proof = super().invert(solution | {"status": settings.OPTIMAL}, inverse_data).dual_vars
            return failure_solution(status, figures, proof)
        inverted = super().invert(solution, inverse_data)
        inverted.attr |= figures
        return inverted
