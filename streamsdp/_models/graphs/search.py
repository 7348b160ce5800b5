"""What the searches share: how much work they may do, their noise, and the test that ends them early."""

import functools
import itertools
import math
from collections.abc import Iterable, Iterator

import numpy as np

from streamsdp._models.graphs.kernels.streamed import LANES, NOISE_PLACES
from streamsdp._operators.oracle import Oracle
from streamsdp._solver.result import Result
from streamsdp._solver.setup import Setup
from streamsdp._types import Array

#: Work is counted in entries that annealing reads. However quick the solve, a search may do a fraction of a second.
_LEAST_WORK = 2e8
#: But a tiny problem has so few answers that this many sweeps for each vertex are plenty.
_SWEEPS_PER_VERTEX = 8
#: A sweep of annealing takes about half as long as one of the solve, so this share of those adds less than a third.
_SHARE_OF_SOLVE = 0.3
#: The work between two looks at the clock, about a hundredth of a second.
SLICE_WORK = 10_000_000
#: Years of it.
_ENDLESS = 1e17
#: A run is about so many times as long as the one before, and the first has at least so many sweeps.
_RUNG, _LEAST_SWEEPS = 8, 100
#: Beyond this, doubles do not hold every whole number.
_WHOLE_BELOW = 2.0**53


def allowance(setup: Setup, result: Result, sweep_work: float) -> float:
    """The work that a search may do, if a sweep over the graph takes so much. After a limit or a signal, a slice."""
    oracle = setup.oracle
    least = min(_LEAST_WORK, _SWEEPS_PER_VERTEX * oracle.n * sweep_work)
    share = _SHARE_OF_SOLVE * result.iterations * sweep_work / oracle.session.group.size  # Processes take turns.
    is_late = result.status in ("interrupted", "time_limit") or oracle.session.must_hurry()
    return min(setup.settings.effort * max(least, share), SLICE_WORK if is_late else _ENDLESS)


def ladder(oracle: Oracle, work: float, sweep_work: float) -> Iterator[int]:
    """Share out work among ever longer runs, as their sweeps, while there is time.

    Annealing that is cut short is worth little. This way a finished run stands in, and a short one may prove enough.
    """
    lengths = [int(work / sweep_work)]
    while work > SLICE_WORK and lengths[0] > _RUNG * _LEAST_SWEEPS:
        lengths[:1] = lengths[0] // _RUNG, lengths[0] - lengths[0] // _RUNG
    return (lengths[turn] for turn in rounds(oracle, len(lengths)) if lengths[turn])


def rounds(oracle: Oracle, count: int) -> Iterator[int]:
    """0 to `count` - 1; but after the first, only while there is time left and no signal has come."""
    return itertools.takewhile(lambda turn: turn == 0 or not oracle.session.must_hurry(), range(count))


def spare_bytes(setup: Setup, result: Result) -> float:
    """What the method has left behind; the same on every process."""
    session = setup.oracle.session
    return max(-session.group.largest(result.factor.nbytes - session.memory.free), 0.0)


@functools.cache
def noise() -> Array:
    """Evenly spaced quantiles of the exponential distribution, shuffled."""
    count = NOISE_PLACES + LANES
    return np.asarray(-np.log((np.random.default_rng(0).permutation(count) + 0.5) / count), np.float32)


def common_divisor(oracle: Oracle, batches: Iterable[Array]) -> float:
    """The greatest one of the numbers of all processes, in one pass. It is 0 unless they are all whole."""
    group, divisor = oracle.session.group, 0
    found = np.zeros(group.size)
    with oracle.session.data_pass(found):
        for values in batches:
            if not ((np.abs(values) < _WHOLE_BELOW) & (np.rint(values) == values)).all():
                divisor = -1
                break
            if divisor != 1:
                divisor = int(np.gcd.reduce(values.astype(np.int64), initial=divisor))
        found[group.rank] = divisor
    return 0.0 if found.min() < 0 else float(np.gcd.reduce(found.astype(np.int64)) or 1)


def is_proven(result: Result, value: float, step: float) -> bool:
    """Whether the bound leaves no room for an answer that is better than `value` by `step`, as any better one is."""
    if result.bound is None or result.assumed_trace is not None:
        return False
    room = abs(result.bound - value) + 4 * math.ulp(max(abs(result.bound), abs(value)))
    return bool(room < step)
