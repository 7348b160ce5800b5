"""What a bound proves about poses, in whatever unit the weights are, and the margin that it needs for that."""

import dataclasses
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from streamsdp._certificate.certifier import Certifier
from streamsdp._methods.method import Status
from streamsdp._models.poses import geometry
from streamsdp._models.poses.geometry import Poses
from streamsdp._solver.driver import Driver
from streamsdp._solver.point import Point
from streamsdp._solver.result import Result
from streamsdp._solver.setup import Setup
from streamsdp._types import Array

_ROUNDOFF = 2.0**-53
#: The roundings between an edge's numbers and its matrix R_ij, in the norm of that matrix, by dimension.
_ROTATION_ROUNDINGS = {2: 4, 3: 24}
#: The roundings between an information matrix and a weight, or in a sum of costs.
_WEIGHT_ROUNDINGS = 64
#: A margin below this share of the tolerance is not worth a search for shortest paths.
_NEGLIGIBLE = 0.02
#: Poses fit a measurement exactly if they miss it by this share of a radian, and of the size of the map.
_EXACT = 1e-12
#: Far from the origin a double holds fewer digits of a map. A miss beyond this share is never put down to that.
_EXACT_FAR_OUT = 1e-8
#: A solve goes on until its gap is this share of what `globally_optimal` allows. Rounding X to poses needs the rest.
_GAP_SHARE = 0.25
#: It goes on in at most so many runs, each with a tolerance that suits the cost which the last one reached.
_RUNS = 3
#: The most iterations of such a run. It starts next to the solution.
_ITERATIONS = 50
#: The least tolerance that a solve takes.
_LEAST_TOL = 1e-14


def rounding_margin(
    edges: Array, numbers: Callable[[slice], Iterator[Array]], d: int, translated: bool, bound: float, tol: float
) -> float:
    """No poses cost less than `bound` minus this, if no X does with the stored C.

    `numbers` gives the measurements and the information of some edges. An entry of C is a sum of at most as many
    rounded terms as its pose has edges, and its error is multiplied by an entry of the best X. Only the entries
    between a rotation and a translation can be large there, since those between two translations are stored exactly.
    They are at most the distance of a pose from the first of its component.
    """
    size, degrees = max(bound, 0.0), np.bincount(edges.ravel())
    leaving = np.bincount(edges[:, 0], minlength=len(degrees))
    local, total, pulls, lengths = _WEIGHT_ROUNDINGS * size, 0.0, np.zeros(len(degrees)), np.zeros(len(edges))
    for some in geometry.edge_batches(len(edges)):
        (i, j), (measurements, information) = edges[some].T, numbers(some)
        kappa, tau = geometry.weights(information)
        sums = degrees[i] + translated * leaving[i]
        local += d * kappa @ (sums + degrees[j] + 2 * (leaving[i] + _ROTATION_ROUNDINGS[d]))
        if translated:
            steps = np.linalg.norm(measurements[:, :d], axis=1)
            local += (sums + 2) @ (tau * steps**2)
            np.add.at(pulls, edges[some].ravel(), (2 * leaving[i] * tau * steps).repeat(2))
            # An optimum below the bound stretches no edge beyond this length.
            total, lengths[some] = total + steps.sum(), steps + np.sqrt(size / tau)
    # The best position of a pose is a mean over the paths to it, none of which is longer than all steps together.
    far = total * pulls.sum()
    if _ROUNDOFF * far > _NEGLIGIBLE * tol * size:
        far = pulls @ np.minimum(geometry.shortest_paths(edges, lengths, len(degrees))[0], total)
    return 1.01 * _ROUNDOFF * float(local + far)  # The hundredth is for errors of errors.


def margin(setup: Setup, bound: float) -> float:
    problem, container = setup.problem, setup.problem._container
    assert container

    def numbers(some: slice) -> Iterator[Array]:
        return (container[f"model/{name}"].load(some.start, some.stop) for name in ("measurements", "information"))

    with setup.oracle.session.group.together():
        edges, d = container["model/edges"].load(), problem._attributes["parameters"]["dimension"]
        return rounding_margin(edges, numbers, d, problem.model == "poses", bound, setup.settings.tol)


def aiming_at(setup: Setup, objective: float, distance: float) -> Setup:
    """With the tolerance that lets a bound lie at most so far from this objective."""
    settings = setup.settings
    tol = max(settings.tol * min(distance / setup.certifier.allowance(objective), 1.0), _LEAST_TOL)
    certifier = Certifier(setup.oracle, setup.certifier.factors, tol, settings.trace_bound)
    return dataclasses.replace(setup, settings=dataclasses.replace(settings, tol=tol), certifier=certifier)


def refine(setup: Setup, result: Result) -> Result:
    """Go on until the gap is small beside the cost itself. The solver's gap is content with less for a small cost."""
    for _ in range(_RUNS):
        objective, bound, limit = result.objective, result.bound, setup.settings.max_iterations
        if result.status != Status.OPTIMAL or result.method != "staircase" or objective is None or bound is None:
            break
        wanted = 2 * _GAP_SHARE * result.tol * objective
        left = _ITERATIONS if limit is None else min(limit - result.iterations, _ITERATIONS)
        if objective - bound <= wanted or result.conditional or left < 1 or setup.oracle.session.must_hurry():
            break
        if objective - bound <= (noise := margin(setup, objective)) or objective <= noise:
            break
        finer = aiming_at(setup, objective, max(wanted, noise))
        settings = dataclasses.replace(finer.settings, method=result.method, max_iterations=left)
        driver = Driver(dataclasses.replace(finer, settings=settings))
        driver.begin(Point(result, "result", result.n, result.m))
        found = driver.run()
        del driver
        if found.objective is None or found.bound is None or found.conditional or found.bound <= bound:
            break
        errors = setup.certifier.strict_gap(found.objective, found.bound), setup.certifier.primal(found.factor).error
        if not max(errors) <= result.tol:
            break
        own = {name: getattr(result, name) for name in ("status", "tol", "message", "history")}
        result = dataclasses.replace(found, iterations=result.iterations + found.iterations, **own)
    return result


def fits_exactly(poses: Poses, answer: Mapping[str, Any]) -> bool:
    """Whether the poses meet every measurement to twelve digits. The answer's own poses tell the size of the map."""
    own, reach = answer.get("translations"), np.inf
    if own is not None:
        size = np.abs(own - own[answer["components"]]).max()
        reach = min(_EXACT * size + 16 * _ROUNDOFF * np.abs(own).max(), _EXACT_FAR_OUT * size)
    misses = geometry.residuals(poses, answer["edges"], answer["measurements"])
    return all(turns.max() <= _EXACT**2 and moves.max() <= reach**2 for _, turns, moves in misses)


def cost_gap(value: float, bound: float) -> float:
    """The gap between a cost and a bound, without a unit. No cost is negative."""
    return abs(value - max(bound, 0.0)) / (value + max(bound, 0.0) or 1.0)


def is_proven(result: Result, value: float) -> bool:
    """Whether the bound shows that poses of this cost are globally optimal, to the tolerance."""
    if result.bound is None or result.conditional or value < result.bound:
        return False
    return cost_gap(value, result.bound) <= result.tol
