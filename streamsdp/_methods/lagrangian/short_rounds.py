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
from streamsdp._methods.lagrangian.finishing import Drift, lifted, on_the_lagrangian
from streamsdp._methods.lagrangian.long_rounds import LongRounds
from streamsdp._methods.lagrangian.pacing import Pacing, RoundOutcome
from streamsdp._methods.lagrangian.reduced import Reduced
from streamsdp._methods.lagrangian.rounds import MIN_PRODUCTS, Errors, Rounds
from streamsdp._methods.lagrangian.spectrum import Spectra, Spectrum
from streamsdp._methods.lagrangian.subproblem import Subproblem
from streamsdp._methods.method import Context, Method, Report, Sizes, Status
from streamsdp._operators.layout import Layout
from streamsdp._types import Array

#: The m-vectors and the n x r arrays in use at once.
_VECTORS, _BLOCKS, _MATRIX_SHARE = 22, 20, 0.25
#: The rounds that may pass without progress; and the first ones, in which each step gets a new preconditioner.
_PATIENCE, _EARLY = 100, 5
#: Products are in float32 while a step may take no more than so many: beyond, the Hessian is too ill-conditioned.
_FLOAT32_PRODUCTS = 100
#: The whole spectrum of Z is worth having for a preconditioner only up to so many rows. Preconditioners compete once
#: in so many rounds.
_SPECTRAL_ROWS, _RACE_EVERY = 1000, 5
#: A column is dead if dropping it changes the residual, X and the eigenvalues of Z by less than these shares.
_OF_RESIDUAL, _OF_X, _OF_EIGENVALUE = 1e-2, 1e-4, 0.1
#: The norm of Z counts as at least this share of that of C; an inactive or exact row as this share of a penalised one.
_LEAST_SLACK, _INACTIVE = 1e-4, 0.1
#: A trace that the constraints imply is aimed for if it is at most so many times the one that would be assumed.
_LOOSE_TRACE = 8
#: The share of the allowance that needs no move of X; and how much lower the estimates must be after a failed check.
_SMALL_SLACKNESS, _AFTER_FAILURE = 0.1, 1.5


class ShortRounds(Rounds):
    @classmethod
    def stage(cls) -> str:
        return "short rounds"

    @classmethod
    def memory(cls, sizes: Sizes, rank: int) -> float:
        """Without the blocks that are held as matrices, which get a share of what is left."""
        return _VECTORS * sizes.vector + sizes.blocks(_BLOCKS, rank)

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._problem = Reduced(context, _MATRIX_SHARE * self.session.memory.free)
        self._max_rank = min(context.max_rank, int(self.session.memory.free / (8 * _BLOCKS * self.oracle.n)))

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
        self.y = problem.first_multipliers(cost) if y is None else problem.clipped(y, cost)
        self._adopt(ranks.first_factors(problem, factor, self.context.rank, self._max_rank, self.context.rng(0)))
        self._descent: Descent | None = None
        self._radius: float | None = None
        #: From the last round: the gain of its update of y, the negative part of Z, and the noise in the scaled Z.
        self._gain, self._deficit, self._doubt = 0.0, 0.0, math.inf
        #: The whole spectrum of the last Z, if a preconditioner needs it; and whether one with all of Z is in use.
        self._spectra: list[Spectrum] | None = None
        self._whole_slack = False
        self._eigenpairs, self._appended = Spectra(problem), self._layout.widths
        #: The pair for a check, once a round has found one.
        self._finished: tuple[Array, Array] | None = None
        self._set_scales(cold=factor is None)
        self.parameters.newton = True

    def _adopt(self, factors: list[Array]) -> None:
        layout, x = Layout.of(self.oracle.n, self._problem.stacks, ranks.padded(self._problem, factors, self._max_rank))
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
        return max(scales.slack_norm(subproblem, self._mild(y), self.parameters.cost), _LEAST_SLACK * self._cost_norm)

    def _subproblem(self) -> Subproblem:
        parameters = self.parameters
        self.stiffen(self.y)
        rough = parameters.products <= _FLOAT32_PRODUCTS
        return Subproblem(self._problem, self._layout, self.y, parameters.sigma, parameters.cost, rough)

    @property
    def rank(self) -> int:
        return max(self._layout.widths)

    def factor(self) -> Array:
        return self._problem.factor(self._layout, self._x)

    def _step(self) -> Descent:
        parameters = self.parameters
        self._descent = descent = self._descent or Descent(
            self._subproblem(), self._x, self._radius, self._gain, self._doubt
        )
        if descent.steps == 1 and parameters.rounds and parameters.rounds % _RACE_EVERY == 0:
            self._whole_slack = descent.race(parameters.products, self._spectra)
        else:
            descent.step(parameters.products, self._whole_slack, self._spectra)
        self._x, self._radius = descent.point.x, descent.radius
        self.iterations += 1
        if parameters.rounds < _EARLY and not descent.is_done:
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
        wanted = self._whole_slack or (parameters.rounds + 1) % _RACE_EVERY == 0
        whole = wanted and problem.all_held and self.oracle.m <= _SPECTRAL_ROWS
        factors = self._layout.views(self._x)
        counts = [
            R.shape[1] if whole else ranks.pairs_needed(R.shape[2], last)
            for R, last in zip(factors, self._appended, strict=True)
        ]
        rng, products = self.context.rng(2, self.iterations), max(MIN_PRODUCTS, descent.products) // 2
        spectra = self._eigenpairs.lowest(
            y if problem.all_held else self._mild(y), parameters.cost, factors, counts, rng, products
        )
        self._spectra = spectra if whole else None
        return spectra

    def _errors(self, descent: Descent, primal: Primal, spectra: list[Spectrum]) -> Errors:
        problem, point = self._problem, descent.point
        self._deficit = max(0.0, -min(spectrum.least() for spectrum in spectra))
        if not problem.all_held:  # Those eigenvalues are rough, and flatter.
            self._deficit = max(self._deficit, self._ritz_size(descent, primal))
        if self.context.reduction.needs_slacks:  # The certificate counts the slacks in the trace.
            primal = replace(primal, trace=primal.trace + float(problem.slack_values(self._layout, self._x).sum()))
        price, row = self.price(primal), problem.trace_row
        errors = self.errors(
            primal, point.sums, self._deficit, row.trace if row and row.trace < _LOOSE_TRACE * price else price
        )
        complementarity = 0.5 * abs(self.blocks.dot(point.gradient, point.x))
        return errors._replace(dual=errors.dual + complementarity / self.allowance(primal.objective))

    def _finish(self, descent: Descent, y: Array, primal: Primal, errors: Errors) -> bool:
        """Prepare a pair for a check, if the slackness that is left can be taken out."""
        problem, x = self._problem, self._x
        moved = on_the_lagrangian(descent) if errors.slackness > _SMALL_SLACKNESS else None
        if moved is None and not self.is_ready(errors):
            return False
        dead = self.dead_weight(primal.trace / self.rank) / problem.sizes.max()
        factors = ranks.trimmed(problem, self._layout.views(x if moved is None else moved), dead)
        R = problem.factor(*Layout.of(self.oracle.n, problem.stacks, factors))
        self._finished = R, lifted(problem, y, self.allowance(primal.objective))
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
        dead = min(_OF_RESIDUAL * residual, _OF_X * size, _OF_EIGENVALUE * doubt / parameters.sigma)
        factors = ranks.trimmed(self._problem, self._layout.views(point.x), dead or self.dead_weight(trace / self.rank))
        curvatures = np.maximum(point.curvatures, _INACTIVE * parameters.sigma * self._problem.all_weights)
        growth = ranks.grown(
            self._problem, factors, spectra, curvatures, self._max_rank, max(trace, self._problem.rhs_unit)
        )
        exhausted = descent.exhausted >= max(1, descent.steps - 1)
        outcome = RoundOutcome(errors, residual, imbalance, gain, descent.decrease, growth.decrease, exhausted)
        self._adopt(growth.factors)
        self._gain, self._doubt, self._appended, parameters.capped = gain, doubt, growth.appended, growth.capped
        self.y = self._pacing.next_multipliers(self.y, y, outcome)
        report.verdict = None if report.ready else self.give_up(_PATIENCE)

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
            self.tighten(_AFTER_FAILURE)
        return self.give_up(_PATIENCE)
