"""The constants of the subgradient methods."""

from dataclasses import dataclass


@dataclass(frozen=True)
class SubgradientTuning:
    vectors: int = 9  # The m-vectors held at once, temporaries included.
    width: int = 8  # A subgradient is a mean of so many low eigenvectors, each of which sits on a few rows.
    wide: int = 32  # With a fixed diagonal and so high a rank it takes this many, whose span nearly holds a solution.
    longest: float = 4.0  # No row of it then counts for more than this multiple of its share.
    blocks: int = 4  # The blocks of that width that are held at once.
    step_share: float = 0.4  # From the last eigenvector, this times the root of the epoch's length in Lanczos steps
    least_steps: int = 4  # find the next. While y moves far, a sharper one is wasted; but it takes at least so many,
    lanczos_steps: int = 16  # and no more than so many.
    noise: float = 0.1  # The noise in that start, which lets Lanczos see what the last one was orthogonal to.
    trace_margin: float = 1.1  # The penalty alpha is this multiple of the trace.
    too_active: float = 0.8  # A guessed one is too low, and doubles, if it is active in this share of the steps.
    travel_share: float = 0.8  # The next diameter is this share of the last epoch's travel.
    least_change: float = 0.6  # It falls no faster than this, or y would stop short on sharp problems,
    most_change: float = 2.0  # and grows no faster than this.
    leash: float = 1.5  # AcceleGrad's leader stays within so many diameters of the origin.


DUAL = SubgradientTuning()
