"""Watching the rounds for signs that the problem has no solution, and turning them into proofs."""

from collections.abc import Callable

from streamsdp._certificate.certifier import Primal
from streamsdp._certificate.rays import infeasibility_proof
from streamsdp._methods.lagrangian.steering import NEGLIGIBLE, Errors, Rounds, Steering
from streamsdp._methods.method import RUNAWAY, Method, Status
from streamsdp._methods.shared.rays import ray_near
from streamsdp._types import Array

#: In units of the data: the trace from which R is tested as a ray, again at each such multiple; and the b'y
#: beyond which rounding keeps a proof of infeasibility from getting sharper.
_RAY_TRACE, _RAY_RETEST, _SHARPEST = 1e3, 4, 1e15


class Verdicts:
    """A ray that it finds is left in `method.ray`; the method must then start afresh, without the cost."""

    def __init__(self, method: Method, steering: Steering) -> None:
        self._method, self._oracle, self._steering = method, method.oracle, steering
        #: The last b'y that counted as progress toward a proof of infeasibility.
        self._dual_value = 0.0

    def adopt_ray(self, guess: Array) -> bool:
        facts = self._oracle.facts
        if facts.trace_bound is None and facts.cost_floor is None:
            self._method.ray = ray_near(self._oracle, guess)
        return self._method.ray is not None

    def found_ray(self, primal: Primal, factor: Callable[[], Array], descent: Array | None = None) -> bool:
        """Test a direction of endless descent, or the factor itself once it is huge."""
        parameters = self._steering.parameters
        if not parameters.cost:
            return False
        if descent is None and primal.trace >= max(parameters.ray_trace, _RAY_TRACE * self._steering.rhs_unit):
            descent, parameters.ray_trace = factor(), _RAY_RETEST * primal.trace
        return descent is not None and self.adopt_ray(descent)

    def after_step(self, primal: Primal, errors: Errors, rounds: Rounds) -> Status | None:
        steering = self._steering
        if not steering.parameters.cost and errors.infeasibility <= NEGLIGIBLE:
            checked = steering.certifier.primal(rounds.candidate()[0])
            steering.heed_rows(checked)
            if checked.error <= steering.certifier.tol:
                return Status.UNBOUNDED
        return None if primal.trace < RUNAWAY * steering.rhs_unit else Status.STALLED

    def infeasibility_proof(self, primal: Primal, y: Array, factor: Callable[[], Array]) -> Array | None:
        """Where no X is feasible, the residual settles and y runs off along the ray that proves it."""
        oracle, method, parameters = self._oracle, self._method, self._steering.parameters
        value, objective = oracle.dual_terms(y)[0], abs(primal.objective - oracle.offset)
        if value <= 2 * objective:
            return None
        if 2 * self._dual_value < value < _SHARPEST * (objective + self._steering.value_unit):
            self._dual_value, parameters.best_round = value, parameters.rounds  # The proof is still getting sharper.
        return infeasibility_proof(self._steering.certifier, y, factor(), [method.context.seed, 8, method.iterations])
