"""streamsdp as a solver for CVXPY."""

import inspect
import warnings
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from streamsdp._api import solve
from streamsdp._cvxpy.forms import ConeProgram, LmiForm, smaller_form
from streamsdp._errors import InputError, StreamsdpError, TimeLimitError
from streamsdp._limits import Clock, limited
from streamsdp._methods.method import Status
from streamsdp._solver.outcome import condition
from streamsdp._solver.result import Result
from streamsdp._solver.settings import check_number
from streamsdp._types import Array

try:
    from cvxpy import settings
    from cvxpy.constraints import NonNeg, SvecPSD, Zero
    from cvxpy.error import SolverError
    from cvxpy.reductions.solution import failure_solution
    from cvxpy.reductions.solvers.conic_solvers.conic_solver import ConicSolver
    from cvxpy.utilities.psd_utils import TriangleKind

    _MISSING = False
except ImportError:  # The name must still import, for `from streamsdp import *` and for `help`.
    ConicSolver, _MISSING = object, True

_TOLERANCE = 1e-5
#: A run that can get no further is "optimal_inaccurate" within this multiple of its tolerance.
_INACCURATE = 100
# Every rank would need the whole of y; and CVXPY has a warm_start of its own.
_OPTIONS = tuple(name for name in inspect.signature(solve).parameters if name not in ("problem", "warm_start", "comm"))


class _Outcome(NamedTuple):
    status: str
    #: None if the time ran out during the conversion.
    result: Result | None
    x: Array
    z: Array
    value: float


def _checked(options: dict[str, Any]) -> dict[str, Any]:
    if unknown := sorted(set(options) - set(_OPTIONS)):
        raise InputError(f"{unknown[0]}: is not an option of streamsdp. Choose among {', '.join(_OPTIONS)}.")
    return options


def _program(data: dict[str, Any]) -> ConeProgram:
    cones, A = data["dims"], scipy.sparse.csr_array(data[settings.A], dtype=np.float64, copy=True)
    A.sum_duplicates()
    A.eliminate_zeros()
    c, b = (np.asarray(data[key], np.float64).ravel() for key in (settings.C, settings.B))
    if not all(np.isfinite(part).all() for part in (c, b, A.data, data[settings.OFFSET])):
        raise SolverError("streamsdp needs finite data, but the model has an infinite constant. Leave that bound out.")
    return ConeProgram(c, float(data[settings.OFFSET]), A, b, cones.zero, cones.nonneg, list(cones.psd))


def _status(result: Result) -> str:
    if result.status in (Status.OPTIMAL, Status.INFEASIBLE, Status.UNBOUNDED):
        return str(result.status)
    if result.status in (Status.TIME_LIMIT, Status.ITERATION_LIMIT, Status.INTERRUPTED):
        return str(settings.USER_LIMIT)
    if all(error is not None and error <= _INACCURATE * result.tol for error in (result.gap, result.infeasibility)):
        return str(settings.OPTIMAL_INACCURATE)
    raise SolverError(f"streamsdp ended as {result.status}. {result.message}")


def _without_optimum(program: ConeProgram, options: dict[str, Any], clock: Clock) -> str:
    """With an infeasible dual, the program is unbounded if it has a feasible point, and else infeasible."""
    feasibility = LmiForm(program._replace(c=np.zeros_like(program.c), offset=0.0))
    options = {name: value for name, value in options.items() if name != "checkpoint"}
    problem = feasibility.problem(options.get("memory"))
    status = solve(problem, time_limit=clock.remaining, **options).status
    verdicts = {Status.OPTIMAL: settings.UNBOUNDED, Status.UNBOUNDED: settings.INFEASIBLE}
    return str(verdicts.get(status, settings.INFEASIBLE_OR_UNBOUNDED))


class CvxpySolver(ConicSolver):
    """Solves a CVXPY model: `problem.solve(solver=streamsdp.CvxpySolver(), tol=1e-6)`.

    It takes linear, second-order and semidefinite constraints. A model in primal form, with a semidefinite
    variable, keeps its own few constraints; one in LMI form gets a constraint for each variable.
    `problem.solver_stats.extra_stats` is the `Result` of that SDP.

    Options are those of `streamsdp.solve`, but for `warm_start` and `comm`, and go here or to
    `problem.solve`. `tol` is 1e-5 by default.
    """

    if not _MISSING:
        SUPPORTED_CONSTRAINTS = (Zero, NonNeg, SvecPSD)
        PSD_TRIANGLE_KIND = TriangleKind.LOWER
        PSD_SQRT2_SCALING = True

    def __init__(self, **options: Any) -> None:
        if _MISSING:
            raise StreamsdpError("CvxpySolver: needs CVXPY 1.9 or later. Run: pip install 'streamsdp[cvxpy]'")
        super().__init__()
        self._options = _checked(options)

    def name(self) -> str:
        return "STREAMSDP"

    def import_solver(self) -> None:
        """CVXPY calls this to learn whether the solver is installed, which it is."""

    def cite(self, data: Any) -> str:
        return (
            "@misc{ding2019optimal, author = {Ding and Yurtsever and Cevher and Tropp and Udell}, title = "
            "{An Optimal-Storage Approach to Semidefinite Programming using Approximate Complementarity}}"
        )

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
        return data, inverse_data

    def solve_via_data(
        self,
        data: dict[str, Any],
        warm_start: bool,
        verbose: bool,
        solver_opts: dict[str, Any],
        solver_cache: dict[str, Any] | None = None,
    ) -> _Outcome:
        given = {name: value for name, value in solver_opts.items() if name != "use_quad_obj"}
        options: dict[str, Any] = {"tol": _TOLERANCE} | self._options | _checked(given)
        check_number("time_limit", time_limit := options.pop("time_limit", None), 0, closed=True)
        clock, program = Clock(time_limit), _program(data)
        try:
            with limited(clock.remaining, options.get("threads")):
                form = smaller_form(program)
                problem, cache = form.problem(options.get("memory")), {} if solver_cache is None else solver_cache
        except TimeLimitError:
            return _Outcome(
                settings.USER_LIMIT, None, np.zeros_like(program.c), np.zeros_like(program.b), program.offset
            )
        last = cache.pop(self.name(), None)
        fits = warm_start and last is not None and (last.blocks, last.m) == (problem.blocks, problem.m)
        result = solve(problem, warm_start=last if fits else None, time_limit=clock.remaining, **options)
        if verbose:
            settings.LOGGER.info("%r, n = %d, m = %d. %s", result, result.n, result.m, result.message)
        status = _status(result)
        if status == settings.OPTIMAL:
            cache[self.name()] = result
        elif isinstance(form, LmiForm) and status == settings.UNBOUNDED:
            status = settings.INFEASIBLE
        elif isinstance(form, LmiForm) and status == settings.INFEASIBLE:
            status = _without_optimum(program, options, clock)
        if result.assumed_trace is not None and status in settings.SOLUTION_PRESENT:
            # CVXPY has no status for this, and its users seldom look at `extra_stats`.
            warnings.warn(f"streamsdp: {condition(result.assumed_trace)} See solver_stats.extra_stats.", stacklevel=2)
        x, z = form.solution(result.factor, result.y)
        return _Outcome(status, result, x, z, float(program.c @ x) + program.offset)

    def invert(self, solution: _Outcome, inverse_data: Any) -> Any:
        status, result, x, z, value = solution
        figures = {
            settings.SOLVE_TIME: result and result.seconds,
            settings.NUM_ITERS: result and result.iterations,
            settings.EXTRA_STATS: result,
        }
        if status not in settings.SOLUTION_PRESENT:
            return failure_solution(status, figures)
        zeros = inverse_data[self.DIMS].zero
        parts = {"status": status, "value": value, "primal": x, "eq_dual": z[:zeros], "ineq_dual": z[zeros:]}
        inverted = super().invert(parts, inverse_data)
        inverted.attr = figures
        return inverted
