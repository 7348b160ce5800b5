"""Recovering X from a given dual vector, as a command of its own."""

import dataclasses

from streamsdp._methods.method import Status, Workload
from streamsdp._recovery.bounds import error_bounds
from streamsdp._recovery.recover import THOROUGH, Recovery
from streamsdp._solver.incumbent import Iterate
from streamsdp._solver.monitor import Monitor
from streamsdp._solver.outcome import make_result
from streamsdp._solver.point import Point
from streamsdp._solver.result import Result
from streamsdp._solver.setup import Setup


class Recovering(Workload):
    name, has_factor, streams_vectors = "recover", False, True
    stall_message = "The recovered pair misses the tolerance. A better y or another rank may meet it."


def recover_point(setup: Setup, point: Point, bounds: bool, feasible: float | None, map_norm: float | None) -> Result:
    oracle, certifier, settings = setup.oracle, setup.certifier, setup.settings
    assert settings.rank and settings.recover
    rank, seed, found = settings.rank, settings.seed, None
    with oracle.session.group.together():
        hint = point.block("factor") if point.rank <= 2 * rank else None
    oracle.data.project_signs(y := point.y(oracle))
    recovered = Recovery(certifier, settings.recover, settings.gamma, rank, rank, seed).at_rank(y, rank, THOROUGH, hint)
    if bounds:
        upper = feasible and (-feasible if setup.problem.maximise else feasible)
        found = error_bounds(oracle, y, recovered, upper, settings.trace_bound, map_norm, seed)
    primal = certifier.primal(factor := recovered.factor)
    iterate = Iterate(factor, y, primal, certifier.dual(y, factor, primal, [seed, 6], persist=True))
    result = make_result(setup, Status.STALLED, iterate, Recovering(), Monitor(oracle, False, None))
    return dataclasses.replace(result, method=settings.recover, error_bounds=found)
