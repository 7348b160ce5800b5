"""The constants of `staircase`. A gain is measured by what the tolerance allows."""

from dataclasses import dataclass


@dataclass(frozen=True)
class StaircaseTuning:
    lanes: int = 4  # Arrays are padded with zero columns to a multiple of this, for the kernels.
    blocks: int = 12  # The n x r arrays that are alive at the peak.
    forcing: float = 0.1  # Conjugate gradients cut the residual by this factor,
    max_products: int = 200  # in at most so many steps.
    imperceptible: float = 1e-4  # A step is shortened no further once it promises less than this gain.
    ready: float = 0.05  # A check is due when a step gains less than this.
    ready_at_edge: float = 0.01  # A step that its region held back must gain this share of that.
    tightening: int = 8  # After a failed check that no new column explains, so much more is asked,
    max_failures: int = 10  # but only so many times.
    noisy: float = 0.01  # No other method will do better once rounding errors are as large as this gain.

    # Columns
    patience: int = 10  # New ones are looked for after so many steps at one rank,
    spare_entry: float = 0.1  # unless one is to spare: no entry of it has this share of its row's norm.
    failures_per_growth: int = 3  # Even then they are looked for after so many failed checks.
    harmful: float = 0.5  # An eigenvalue deserves a column if it costs the bound this share of the tolerance.
    filler: float = 0.1  # Columns that only fill up the lanes get this norm, beside the eigenvectors' 1.
    halvings: int = 30  # New columns are halved at most so often,
    sufficient: float = 0.25  # until they gain this share of what their eigenvalues promise.
    dead: float = 1e-12  # A column with less than this share of the trace is dropped.
    spare_size: float = 1e-2  # The size of a further column that the user has asked for.
    faint: float = 1e-12  # Noise of this size gives every block of a warm start full rank.
    inherited_rank: int = 8  # Columns of another method beyond so many are modes that it was slow to remove.

    # Balances
    stiffness: float = 30.0  # rho starts as this multiple of the cost for each unit of trace.
    stiffening: float = 2.0  # It grows by this factor whenever the multipliers fail to settle by the same,
    max_stiffenings: int = 60  # at most so often.

    # Factors
    shift_growth: float = 4.0  # A shift that leaves Z(y) indefinite grows by this factor,
    max_shifts: int = 100  # at most so often.
    lanczos_steps: int = 20  # On the inverse, so many steps find the lowest eigenvectors.
    laplacian_shifts: tuple[float, ...] = (1e-10, 1e-6, 1e-2, 1.0, 8.0)  # Shares of the diagonal, tried in turn.
    smoothings: int = 2  # The chordal start decays far from its source. Solving so many more times evens that out.
    decayed: float = 1e-140  # Blocks that have decayed below this are random.


STAIRS = StaircaseTuning()
