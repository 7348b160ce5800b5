"""Sums that lose no digits to cancellation: the value of an answer, and what rounding did to a Laplacian."""

import math
from fractions import Fraction

import numpy as np

from streamsdp._operators.oracle import Oracle
from streamsdp._solver.setup import Setup
from streamsdp._store.spool import BATCH_RECORDS
from streamsdp._types import Array

#: A batch of whole numbers with this many bits adds up in a double without rounding.
_BITS = 53 - BATCH_RECORDS.bit_length()
#: Processes exchange an exact sum as so many doubles, each holding what the earlier ones left.
_PARTS = 4


def exact_sum(values: Array) -> Fraction:
    """Each round adds up the leading bits of all numbers as whole numbers, and leaves the others for the next."""
    total = Fraction()
    for start in range(0, len(values), BATCH_RECORDS):
        rest = values[start : start + BATCH_RECORDS]
        while largest := max(rest.max(), -rest.min()):
            unit = math.ldexp(1.0, max(math.frexp(largest)[1] - _BITS, -1074))
            whole = np.trunc(rest / unit)
            total, rest = total + int(whole.sum()) * Fraction(unit), rest - whole * unit
    return total


def over_processes(oracle: Oracle, own: Fraction) -> Fraction:
    parts = np.zeros((oracle.session.group.size, _PARTS))
    for place in range(_PARTS):
        parts[oracle.session.group.rank, place] = float(own)
        own -= Fraction(float(own))
    oracle.session.group.add(parts.ravel())
    return exact_sum(parts.ravel())


def cut_sum(oracle: Oracle, signs: Array) -> Fraction:
    """The sum of the entries of C whose row and column differ in sign, in one pass."""
    total = Fraction()
    with oracle.session.data_pass():
        for first, (offsets, columns, values) in oracle.stored.cost.matrices():
            cut = signs[first : first + len(offsets) - 1].repeat(np.diff(offsets)) != signs.take(columns)
            total += int(cut.sum()) * exact_sum(values) if len(values) == 1 else exact_sum(values[cut])
    return over_processes(oracle, total)


def total_sum(setup: Setup) -> Fraction:
    """The sum of all entries of C. It takes a pass unless those off the diagonal are equal."""
    oracle, container = setup.oracle, setup.problem._container
    assert container
    total, values = exact_sum(np.broadcast_to(oracle.stored.cost.diagonal, oracle.n)), container["cost/values"]
    if values.constant is not None:
        return total + len(values) * Fraction(values.constant)
    with oracle.session.data_pass():
        own = sum(
            (exact_sum(np.broadcast_to(some, len(j))) for _, (_, j, some) in oracle.stored.cost.matrices()), Fraction()
        )
    return total + over_processes(oracle, own)


def laplacian_margin(setup: Setup, bound: float) -> float:
    """The entries of a Laplacian add up to zero. Only its diagonal is rounded, and X_ii = 1 passes that error on."""
    return math.nextafter(excess, math.inf) if (excess := float(total_sum(setup))) > 0 else 0.0
