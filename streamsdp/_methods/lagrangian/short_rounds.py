"""Short rounds: a few trust-region steps on the reduced problem; then each block's rank changes, and y moves.

While y is far from a solution, an accurate inner solve is wasted, and a rank that is too small holds everything up.
So the rounds are inexact, and the effort of one rises only where progress stops.
"""

import math
from dataclasses import replace

import numpy as np

from streamsdp._certificate.certifier import Dual, Primal
from streamsdp._methods.lagrangian import ranks, scales
from streamsdp._methods.lagrangian.descent import Descent
from streamsdp._methods.lagrangian.finishing import Drift, on_the_lagrangian
from streamsdp._methods.lagrangian.long_rounds import LongRounds
from streamsdp._methods.lagrangian.pacing import Pacing, RoundOutcome
from streamsdp._methods.lagrangian.reduced import Reduced
from streamsdp._methods.lagrangian.rounds import Errors, Rounds
from streamsdp._methods.lagrangian.spectrum import Spectra, Spectrum
from streamsdp._methods.lagrangian.subproblem import Subproblem
from streamsdp._methods.lagrangian.trace import lifted
from streamsdp._methods.lagrangian.tuning import SHORT
from streamsdp._methods.method import Context, Method, Report, Sizes, Status, useful_rank
from streamsdp._operators.layout import Layout
from streamsdp._types import Array


class ShortRounds(Rounds):
    @classmethod
    def stage(cls) -> str:
        return "short rounds"

    @classmethod
    def memory(cls, sizes: Sizes, rank: int) -> float:
        """Without the blocks that are held as matrices, which get a share of what is left."""
        return SHORT.vectors * sizes.vector + sizes.blocks(SHORT.blocks, rank)

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._problem = Reduced(context, SHORT.matrix_share * self.session.memory.free)
        self._max_rank = min(context.max_rank, int(self.session.memory.free / (8 * SHORT.blocks * self.oracle.n)))

    def inherit(self, other: Method) -> None:
        assert isinstance(other, LongRounds)
        self.iterations, self.tolerance_share, self.row_factor = (
            other.iterations,
            other.tolerance_share,
            other.row_factor,
        )
        self.parameters, self.patience, self.ray = other.parameters, other.patience, other.ray
        self.start(*((None, None) if other.is_cold else (other.factor(), other.y)))

    def go_on_from(self, R: Array, y: Array) -> None:
        self.start(R, y)

    def start(self, factor: Array | None, y: Array | None) -> None:
        problem, cost = self._problem, self.parameters.cost
        self._pacing, self._drift = Pacing(problem, self.parameters, self.patience), Drift()
        self.y = problem.clipped(self.oracle.data.vectors.new() if y is None else y, cost)
        self._adopt(ranks.first_factors(problem, factor, self.context.rank, self._max_rank, self.context.rng(0)))
        self._descent: Descent | None = None
        self._radius: float | None = None
        #: From the last round: the gain of its update of y, the negative part of Z, and the noise in the scaled Z.
        self._gain, self._deficit, self._doubt = 0.0, 0.0, math.inf
        self._eigenpairs, self._appended = Spectra(problem), self._layout.widths
        #: The pair for a check, once a round has found one.
        self._finished: tuple[Array, Array] | None = None
        self._set_scales(cold=factor is None)
        self.parameters.newton = True

    def _adopt(self, factors: list[Array]) -> None:
        layout, x = Layout.of(self.oracle.n, self._problem.stacks, factors)
        self._problem.manifold(layout).retract(x)
        self._layout, self._x, self._descent = layout, x, None

    def _set_scales(self, cold: bool) -> None:
        """A random factor gets the size of b, and the first penalty is the norm of Z over that of X."""
        problem, parameters, subproblem = self._problem, self.parameters, self._subproblem()
        if cold:
            with self.session.data_pass():
                values = subproblem.maps.measure(self._x)
            size = math.sqrt(self.oracle.data.vectors.dot(values, values * problem.weights))
            self._x *= math.sqrt(problem.rhs_unit / size) if size else 1.0
            subproblem.manifold.retract(self._x)
        self._cost_norm = scales.slack_norm(subproblem, np.zeros(len(self.y)), 1.0) or 1.0
        if not parameters.rounds:
            size = scales.primal_norm(subproblem, self._x)
            size = max(problem.rhs_unit, size * bool(problem.ellipsoids.total)) if cold else size
            parameters.sigma = self._slack_norm(subproblem, self.y) / size

    def _mild(self, y: Array) -> Array:
        if self.oracle.structure.stiff:
            self.stiffen(y := y.copy(), mildly=True)
        return y

    def _slack_norm(self, subproblem: Subproblem, y: Array) -> float:
        return max(
            scales.slack_norm(subproblem, self._mild(y), self.parameters.cost), SHORT.least_slack * self._cost_norm
        )

    def _subproblem(self) -> Subproblem:
        parameters = self.parameters
        self.stiffen(self.y)
        rough = parameters.products <= SHORT.float32_products
        return Subproblem(self._problem, self._layout, self.y, parameters.sigma, parameters.cost, rough)

    @property
    def rank(self) -> int:
        return max(self._layout.widths)

    @property
    def free_rows(self) -> int:
        return sum(stack.size for stack in self._problem.stacks)

    def factor(self) -> Array:
        return self._problem.factor(self._layout, self._x)

    def _step(self) -> Descent:
        parameters = self.parameters
        self._descent = descent = self._descent or Descent(
            self._subproblem(), self._x, self._radius, self._gain, self._doubt
        )
        descent.step(parameters.products)
        self._x, self._radius = descent.point.x, descent.radius
        self.iterations += 1
        if parameters.rounds < SHORT.early and not descent.is_done:
            descent.refresh()
        return descent

    def work(self, limit: int) -> Report:
        self._finished, certifier = None, self.certifier
        descent = self._step()
        point = descent.point
        primal = certifier.estimate(point.x, point.sums)
        errors = self.errors(primal, point.sums, max(self._deficit, self._ritz_size(descent, primal)))
        report = Report(primal.objective, certifier.tol * (errors.slackness + errors.dual), primal.infeasibility)
        if self.found_ray(primal):
            return report
        report.verdict = self.verdict_after_step(primal, errors)
        if descent.is_done and not report.verdict:
            self._finish_round(report, descent, primal)
        return report

    def _ritz_size(self, descent: Descent, primal: Primal) -> float:
        """Z R is half the gradient, so this is the root mean square of the eigenvalues of Z on the range of R."""
        return 0.5 * self.blocks.norm(descent.point.gradient) / math.sqrt(primal.trace or 1.0)

    def _low_spectra(self, descent: Descent, y: Array) -> list[Spectrum]:
        problem, parameters = self._problem, self.parameters
        counts = list(map(ranks.pairs_needed, self._layout.widths, self._appended))
        rng, products = self.context.rng(2, self.iterations), max(SHORT.min_products, descent.products) // 2
        y = y if problem.all_held else self._mild(y)
        return self._eigenpairs.lowest(y, parameters.cost, counts, rng, products)

    def _errors(self, descent: Descent, primal: Primal, spectra: list[Spectrum]) -> Errors:
        problem, point = self._problem, descent.point
        self._deficit = max(0.0, -min(spectrum.least() for spectrum in spectra))
        if not problem.all_held:  # Those eigenvalues are rough, and flatter.
            self._deficit = max(self._deficit, self._ritz_size(descent, primal))
        if self.context.reduction.needs_slacks:  # The certificate counts the slacks in the trace.
            primal = replace(primal, trace=primal.trace + float(problem.slack_values(self._layout, self._x).sum()))
        price, row = self.price(primal), problem.trace_row
        errors = self.errors(
            primal, point.sums, self._deficit, row.trace if row and row.trace < SHORT.loose_trace * price else price
        )
        complementarity = 0.5 * abs(self.blocks.dot(point.gradient, point.x))
        return errors._replace(dual=errors.dual + complementarity / self.allowance(primal.objective))

    def _finish(self, descent: Descent, y: Array, primal: Primal, errors: Errors) -> bool:
        """Prepare a pair for a check, if the slackness that is left can be taken out."""
        moved = on_the_lagrangian(descent) if errors.slackness > SHORT.small_slackness else None
        if moved is None and not self.is_ready(errors):
            return False
        problem, dead = self._problem, self.dead_weight(primal.trace / self.rank) / self._problem.sizes.max()
        factors = ranks.trimmed(problem, self._layout.views(self._x if moved is None else moved), dead)
        if problem.trace_row and problem.held:
            y = lifted(problem.trace_row, problem.held, y, self.allowance(primal.objective))
        self._finished = problem.factor(*Layout.of(self.oracle.n, problem.stacks, factors)), y
        return True

    def _finish_round(self, report: Report, descent: Descent, primal: Primal) -> None:
        parameters, subproblem, point = self.parameters, descent.subproblem, descent.point
        y, gain = subproblem.multipliers(point), point.sums.step
        spectra, residual = self._low_spectra(descent, y), math.sqrt(gain / parameters.sigma)
        measured = self._errors(descent, primal, spectra)
        drift = self._drift.since_earlier(residual, primal.objective + point.sums.slackness)
        errors = measured._replace(slackness=min(measured.slackness, drift / self.allowance(primal.objective)))
        self.end_round(errors)
        if self.is_ready(errors):
            report.ready = self._finish(descent, y, primal, measured)
            errors = errors if report.ready else measured
        if (proof := self.infeasibility_proof(primal, y, residual, errors)) is not None:
            self._finished, report.verdict = (self.factor(), proof), Status.INFEASIBLE
            return

        trace, size = scales.trace(subproblem, point.x), scales.primal_norm(subproblem, point.x)
        gradient = 0.5 * scales.product_norm(subproblem, point.gradient) / math.sqrt(trace or 1.0)
        imbalance = residual * self._slack_norm(subproblem, y) / (size * gradient or 1e-300)
        doubt = max(gradient, -min(values.min() for values, _ in spectra))
        dead = min(
            SHORT.dead_of_residual * residual,
            SHORT.dead_of_X * size,
            SHORT.dead_of_eigenvalue * doubt / parameters.sigma,
        )
        factors = ranks.trimmed(self._problem, self._layout.views(point.x), dead or self.dead_weight(trace / self.rank))
        curvatures = np.maximum(point.curvatures, SHORT.inactive * parameters.sigma * self._problem.all_weights)
        growth = ranks.grown(
            self._problem, factors, spectra, curvatures, self._max_rank, max(trace, self._problem.rhs_unit)
        )
        exhausted = descent.exhausted >= max(1, descent.steps - 1)
        outcome = RoundOutcome(errors, residual, imbalance, gain, descent.decrease, exhausted)
        self._adopt(growth.factors)
        self._gain, self._doubt, self._appended = gain, doubt, growth.appended
        # A block at the highest rank that a solution may need is not short of columns.
        parameters.capped = growth.capped and self._max_rank < useful_rank(self.oracle.n, self.oracle.m)
        self.y = self._pacing.next_multipliers(self.y, y, outcome)
        report.verdict = None if report.ready else self.give_up(SHORT.patience)

    def candidate(self) -> tuple[Array, Array]:
        if self._finished:
            return self._finished
        if self._descent:
            return self.factor(), self._descent.subproblem.multipliers(self._descent.point)
        return self.factor(), self.y if self._pacing.plain is None else self._pacing.plain

    def react(self, primal: Primal, dual: Dual | None) -> Status | None:
        if dual and dual.bracket.upper < -self._deficit:
            self._eigenpairs.known = dual.bracket.upper / 2
        if primal.row_error <= self.certifier.tol:
            self.tighten(SHORT.after_failure)
        return self.give_up(SHORT.patience)
