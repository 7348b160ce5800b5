"""The constants of the subgradient methods."""

from dataclasses import dataclass


@dataclass(frozen=True)
class SubgradientTuning:
    vectors: int = 9  # The m-vectors held at once, temporaries included.
    width: int = 8  # A subgradient is a mean of so many low eigenvectors, each of which sits on a few rows.
    lanczos_steps: int = 16  # From the last eigenvector, so many steps find the next.
    noise: float = 0.1  # The noise in that start, which lets Lanczos see what the last one was orthogonal to.
    trace_margin: float = 1.1  # The penalty alpha is this multiple of the trace.
    too_active: float = 0.8  # A guessed one is too low, and doubles, if it is active in this share of the steps.
    travel_share: float = 0.8  # The next diameter is this share of the last epoch's travel.
    least_change: float = 0.6  # It falls no faster than this, or y would stop short on sharp problems,
    most_change: float = 2.0  # and grows no faster than this.
    leash: float = 1.5  # AcceleGrad's leader stays within so many diameters of the origin.


DUAL = SubgradientTuning()
