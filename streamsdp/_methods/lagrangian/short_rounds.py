"""Short rounds: a few trust-region steps on the presolved problem; then each block's rank changes, and y moves.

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
from streamsdp._methods.lagrangian.pacing import Outcome, Pacing
from streamsdp._methods.lagrangian.reduced import Reduced, fills
from streamsdp._methods.lagrangian.spectrum import Spectra, Spectrum
from streamsdp._methods.lagrangian.steering import IDLE, MIN_PRODUCTS, Errors, Rounds, Steering
from streamsdp._methods.lagrangian.subproblem import Subproblem
from streamsdp._methods.lagrangian.verdicts import Verdicts
from streamsdp._methods.method import Context, Method, Report, Status
from streamsdp._operators.layout import Layout
from streamsdp._operators.oracle import Oracle
from streamsdp._types import Array

#: The m-vectors and the n x r arrays in use at once.
_VECTORS, _BLOCKS = 22, 20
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


def max_rank(context: Context) -> int:
    """At which the short rounds fit in the memory, of which matrices may take a quarter. It may be negative."""
    spare = 0.75 * context.memory - 8 * _VECTORS * -(-context.oracle.m // context.oracle.group.size)
    return min(context.max_rank, int(spare / (8 * _BLOCKS * context.oracle.n)))


def suit(oracle: Oracle) -> bool:
    """Whether to begin with short rounds: where X has several blocks, or the data are about as dense as X."""
    if not oracle.entries or oracle.facts.entrywise or oracle.stiff:
        return False
    stacks = oracle.stored.components()
    return stacks[0].shape != (1, oracle.n) or any(fills(oracle, stacks))


class ShortRounds(Rounds):
    def __init__(
        self, method: Method, steering: Steering, verdicts: Verdicts, R: Array | None, y: Array | None
    ) -> None:
        self._method, self._steering, self._verdicts = method, steering, verdicts
        self._context, self._oracle, self._parameters = method.context, method.oracle, steering.parameters
        self._problem = problem = Reduced(self._oracle, method.context.memory / 4)
        self._max_rank, self._pacing, self._drift = (
            max_rank(method.context),
            Pacing(problem, steering.parameters),
            Drift(),
        )
        cost = self._parameters.cost
        self.y = problem.first_multipliers(cost) if y is None else problem.clipped(y, cost)
        self._adopt(ranks.first_factors(problem, R, self._context.rank, self._max_rank, self._context.rng(0)))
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
        self._set_scales(cold=R is None)

    def _adopt(self, factors: list[Array]) -> None:
        layout, x = Layout.of(
            self._oracle.n, self._problem.stacks, ranks.padded(self._problem, factors, self._max_rank)
        )
        self._problem.manifold(layout).retract(x)
        self._layout, self._x, self._descent = layout, x, None

    def _set_scales(self, cold: bool) -> None:
        """A random factor gets the size of b, and the first penalty is the norm of Z over that of X."""
        problem, parameters, subproblem = self._problem, self._parameters, self._subproblem()
        if cold:
            with self._oracle.data_pass():
                values = subproblem.maps.measure(self._x)
            size = math.sqrt(self._oracle.dot(values, values * problem.weights))
            self._x *= math.sqrt(problem.rhs_unit / size) if size else 1.0
            subproblem.manifold.retract(self._x)
        self._cost_norm = scales.slack_norm(subproblem, np.zeros(len(self.y)), 1.0) or 1.0
        if not parameters.rounds:
            size = scales.primal_norm(subproblem, self._x)
            size = max(problem.rhs_unit, size * bool(len(problem.spheres.totals))) if cold else size
            parameters.sigma = self._slack_norm(subproblem, self.y) / size

    def _mild(self, y: Array) -> Array:
        if self._oracle.stiff:
            self._steering.stiffen(y := y.copy(), mildly=True)
        return y

    def _slack_norm(self, subproblem: Subproblem, y: Array) -> float:
        return max(scales.slack_norm(subproblem, self._mild(y), self._parameters.cost), _LEAST_SLACK * self._cost_norm)

    def _subproblem(self) -> Subproblem:
        parameters = self._parameters
        self._steering.stiffen(self.y)
        rough = parameters.products <= _FLOAT32_PRODUCTS
        return Subproblem(self._problem, self._layout, self.y, parameters.sigma, parameters.cost, rough)

    @property
    def rank(self) -> int:
        return max(self._layout.widths)

    def factor(self) -> Array:
        return self._problem.factor(self._layout, self._x)

    def _step(self) -> Descent:
        parameters = self._parameters
        self._descent = descent = self._descent or Descent(
            self._subproblem(), self._x, self._radius, self._gain, self._doubt
        )
        if descent.steps == 1 and parameters.rounds and parameters.rounds % _RACE_EVERY == 0:
            self._whole_slack = descent.race(parameters.products, self._spectra)
        else:
            descent.step(parameters.products, self._whole_slack, self._spectra)
        self._x, self._radius = descent.point.x, descent.radius
        self._method.iterations += 1
        if parameters.rounds < _EARLY and not descent.is_done:
            descent.refresh()
        return descent

    def advance(self, limit: int) -> Report:
        self._finished, certifier = None, self._steering.certifier
        descent = self._step()
        point = descent.point
        primal = certifier.estimate(point.x, point.sums)
        errors = self._steering.errors(primal, point.sums, max(self._deficit, self._ritz_size(descent, primal)))
        report = Report(primal.objective, certifier.tol * (errors.slackness + errors.dual), primal.infeasibility)
        if self._verdicts.found_ray(primal, self.factor):
            return report
        report.verdict = self._verdicts.after_step(primal, errors, self)
        if descent.is_done and not report.verdict:
            self._finish_round(report, descent, primal)
        return report

    def _ritz_size(self, descent: Descent, primal: Primal) -> float:
        """Z R is half the gradient, so this is the root mean square of the eigenvalues of Z on the range of R."""
        return 0.5 * self._oracle.blocks.norm(descent.point.gradient) / math.sqrt(primal.trace or 1.0)

    def _low_spectra(self, descent: Descent, y: Array) -> list[Spectrum]:
        problem, parameters = self._problem, self._parameters
        wanted = self._whole_slack or (parameters.rounds + 1) % _RACE_EVERY == 0
        whole = wanted and problem.all_held and self._oracle.m <= _SPECTRAL_ROWS
        factors = self._layout.views(self._x)
        counts = [
            R.shape[1] if whole else ranks.pairs_needed(R.shape[2], last)
            for R, last in zip(factors, self._appended, strict=True)
        ]
        rng, products = self._context.rng(2, self._method.iterations), max(MIN_PRODUCTS, descent.products) // 2
        spectra = self._eigenpairs.lowest(
            y if problem.all_held else self._mild(y), parameters.cost, factors, counts, rng, products
        )
        self._spectra = spectra if whole else None
        return spectra

    def _errors(self, descent: Descent, primal: Primal, spectra: list[Spectrum]) -> Errors:
        problem, steering, point = self._problem, self._steering, descent.point
        self._deficit = max(0.0, -min(spectrum.least() for spectrum in spectra))
        if not problem.all_held:  # Those eigenvalues are rough, and flatter.
            self._deficit = max(self._deficit, self._ritz_size(descent, primal))
        if not problem.sizes.all():  # The certificate counts the slacks in the trace.
            primal = replace(primal, trace=primal.trace + float(problem.slack_values(self._layout, self._x).sum()))
        price, row = steering.price(primal), problem.trace_row
        errors = steering.errors(
            primal, point.sums, self._deficit, row.trace if row and row.trace < _LOOSE_TRACE * price else price
        )
        complementarity = 0.5 * abs(self._oracle.blocks.dot(point.gradient, point.x))
        return errors._replace(dual=errors.dual + complementarity / steering.allowance(primal.objective))

    def _finish(self, descent: Descent, y: Array, primal: Primal, errors: Errors) -> bool:
        """Prepare a pair for a check, if the slackness that is left can be taken out."""
        problem, steering, x = self._problem, self._steering, self._x
        moved = on_the_lagrangian(descent) if errors.slackness > _SMALL_SLACKNESS else None
        if moved is None and not steering.is_ready(errors):
            return False
        dead = steering.dead_weight(primal.trace / self.rank) / problem.sizes.max()
        factors = ranks.trimmed(problem, self._layout.views(x if moved is None else moved), dead)
        R = problem.factor(*Layout.of(self._oracle.n, problem.stacks, factors))
        self._finished = R, lifted(problem, y, steering.allowance(primal.objective))
        return True

    def _finish_round(self, report: Report, descent: Descent, primal: Primal) -> None:
        parameters, steering, subproblem, point = self._parameters, self._steering, descent.subproblem, descent.point
        y, gain = subproblem.multipliers(point), point.sums.step
        spectra, residual = self._low_spectra(descent, y), math.sqrt(gain / parameters.sigma)
        measured = self._errors(descent, primal, spectra)
        drift = self._drift.since_earlier(residual, primal.objective + point.sums.slackness)
        errors = measured._replace(slackness=min(measured.slackness, drift / steering.allowance(primal.objective)))
        steering.end_round(errors)
        if steering.is_ready(errors):
            report.ready = self._finish(descent, y, primal, measured)
            errors = errors if report.ready else measured
        stuck = residual > IDLE * parameters.last_residual and errors.primal > 1
        if stuck and (proof := self._verdicts.infeasibility_proof(primal, y, self.factor)) is not None:
            self._finished, report.verdict = (self.factor(), proof), Status.INFEASIBLE
            return

        trace, size = scales.trace(subproblem, point.x), scales.primal_norm(subproblem, point.x)
        gradient = 0.5 * scales.product_norm(subproblem, point.gradient) / math.sqrt(trace or 1.0)
        imbalance = residual * self._slack_norm(subproblem, y) / (size * gradient or 1e-300)
        doubt = max(gradient, -min(values.min() for values, _ in spectra))
        dead = min(_OF_RESIDUAL * residual, _OF_X * size, _OF_EIGENVALUE * doubt / parameters.sigma)
        factors = ranks.trimmed(
            self._problem, self._layout.views(point.x), dead or steering.dead_weight(trace / self.rank)
        )
        curvatures = np.maximum(point.curvatures, _INACTIVE * parameters.sigma * self._problem.all_weights)
        growth = ranks.grown(
            self._problem, factors, spectra, curvatures, self._max_rank, max(trace, self._problem.rhs_unit)
        )
        exhausted = descent.exhausted >= max(1, descent.steps - 1)
        outcome = Outcome(errors, residual, imbalance, gain, descent.decrease, growth.decrease, exhausted)
        self._adopt(growth.factors)
        self._gain, self._doubt, self._appended, parameters.capped = gain, doubt, growth.appended, growth.capped
        self.y = self._pacing.next_multipliers(self.y, y, outcome)
        report.verdict = None if report.ready else steering.give_up(_PATIENCE)

    def candidate(self) -> tuple[Array, Array]:
        if self._finished:
            return self._finished
        if self._descent:
            return self.factor(), self._descent.subproblem.multipliers(self._descent.point)
        return self.factor(), self.y if self._pacing.plain is None else self._pacing.plain

    def refine(self, primal: Primal, dual: Dual | None) -> Status | None:
        if dual and dual.bracket.upper < -self._deficit:
            self._eigenpairs.known = dual.bracket.upper / 2
        if primal.row_error <= self._context.certifier.tol:
            self._method.tighten(_AFTER_FAILURE)
        return self._steering.give_up(_PATIENCE)
