"""The inequality on which every bound rests.

For a feasible X, a y of the right signs and Z = C - A'y, the objective less its constant is at least

    b'y - sum(s y^2) / 2 + <Z, X>.

All that is left is to bound <Z, X> from below, given a lower bound on the least eigenvalue of Z.
"""

from typing import NamedTuple


class Price(NamedTuple):
    """What a negative eigenvalue of Z costs the bound."""

    #: For each unit. Unless there is a `floor`, it is a bound on the trace of a solution.
    rate: float
    #: Whether that trace is only assumed.
    assumed: bool = False
    #: A positive number c with C >= c I. Then y is shrunk until Z is positive semidefinite, and `rate` is an estimate.
    floor: float | None = None


def lower_bound(linear: float, quadratic: float, eigenvalue: float, price: Price) -> tuple[float, float]:
    """From b'y, sum(s y^2) / 2 and the eigenvalue. Returns the bound, and the multiple t of y that proves it."""
    if eigenvalue >= 0:
        return linear - quadratic, 1.0
    if price.floor is None:  # <Z, X> >= eigenvalue tr X
        return linear - quadratic + eigenvalue * price.rate, 1.0
    t = price.floor / (price.floor - eigenvalue)  # Z(t y) = t Z + (1 - t) C >= 0
    return t * linear - t * t * quadratic, t


def relative_gap(objective: float, bound: float, unit: float = 1.0) -> float:
    return abs(objective - bound) / (unit + abs(objective) + abs(bound))
