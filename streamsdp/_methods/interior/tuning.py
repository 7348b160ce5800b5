"""The constants of `interior`."""

from dataclasses import dataclass


@dataclass(frozen=True)
class PathTuning:
    primal_start: float = 300.0  # X starts so many times larger than the data suggest, times the root of its order;
    dual_start: float = 100.0  # Z so many times;
    free_start: float = 100.0  # and the halves of a free variable at most so many times.
    cost_weight: float = 0.1  # In finding the natural units, an entry of C counts so much,
    loose_weight: float = 0.01  # and so does a bound that X = 0 meets, since it may be far off.
    unit_steps: int = 60  # The most steps of conjugate gradients for those units,
    unit_accuracy: float = 1e-3  # which end at this error in their logarithms.

    # A step
    centring_power: float = 3.0  # The corrector aims at the share of the gap that the predictor leaves, to this power,
    least_centring: float = 1e-4  # but at no less than this.
    to_boundary: float = 0.9  # A step goes this share of the way to the boundary,
    bolder: float = 0.08  # and up to so much more if it is long.
    small_block: int = 48  # Up to this order, bisection finds the boundary sooner than an eigensolver.
    least_depth: float = 0.01  # A move that goes less than this share of the way there counts as going so far.
    first_shift: float = 1e-15  # The diagonal of the Schur complement is raised by this share of itself,
    first_long_shift: float = 1e-20  # or with twice the digits by this;
    shift_growth: float = 10.0  # by so many times more each time that it has no factor;
    last_shift: float = 1e-5  # and by no more than this.
    refinements: int = 10  # The most steps of conjugate gradients on a direction.
    refinement_share: float = 0.02  # They end once its error is this share of the infeasibility,
    negligible: float = 1e-3  # or this share of the tolerance,
    refinement_setback: float = 1e3  # or so many times what it has been.
    inaccurate: float = 30.0  # An error so many times the one that was wanted calls for twice the digits.

    # The end
    ready: float = 0.5  # A check is due at this share of the tolerance.
    cheap: float = 2e8  # In a solve that takes at most so many nanoseconds,
    quick: float = 0.5  # and for as long as a step cuts the error to this share,
    cheap_ready: float = 0.01  # it is due at this share.
    centring_steps: int = 2  # So many steps toward the path then come before it.
    least_error: float = 1e-16  # An error below this is no progress.
    after_failure: float = 2.0  # After a failed check, the estimates must fall by this factor more.
    progress: float = 0.9  # A step is progress if it cuts the best error to this share.
    patience: int = 12  # The steps that may pass without progress.
    far: float = 1e-2  # Above this error, where a ray may be emerging,
    far_patience: int = 60  # so many may.
    huge: float = 1e3  # An objective so many times its natural size hints at a ray.
    retest: float = 4.0  # If there is none, the next test waits until it has grown so many times.
    cutoffs: tuple[float, ...] = (1e-3, 1e-5, 1e-7, 1e-9)  # The factor drops eigenvalues below the first share
    trim_infeasibility: float = 0.3  # that leaves the infeasibility within this share of the tolerance,
    trim_shift: float = 0.1  # and changes the objective by less than this share of it.

    # Time, in nanoseconds
    steps: int = 25  # The steps of a typical solve.
    work_per_nanosecond: float = 4.0  # The multiply-adds on streamed data by which other methods count.
    entry_work: float = 500.0  # What it takes to write out an entry of the data,
    pair_work: float = 40.0  # and to order a pair of rows that share a block.
    dense_speed: float = 45.0  # The multiply-adds of a dense factor in that time,
    sparse_speed: float = 18.0  # and of a sparse one.
    dense_element_work: float = 3.0  # What else it takes for each element of the one,
    sparse_element_work: float = 8.0  # and of the other.
    long_cost: float = 8.0  # Twice the digits take so many times as long.
    stack_work: float = 2e5  # What the calls of NumPy take in a step, for each order of blocks.
    stretch: float = 5e7  # The time in one call of a kernel, during which no signal is seen.
    work_per_thread: int = (
        300_000  # A block is never cut among threads, so it counts for at most so many multiply-adds.
    )
    small_rows: int = 100  # The Schur complement is dense if it has at most so many rows,
    dense_share: float = 0.7  # or if one block has this share of them.
    tall: float = 2.0  # A block may go into the border if it has so many times more rows than elements,
    least_tall: int = 10  # and so many more.
    border_gain: float = 3.0  # The border makes a solve less accurate, so it must save this factor.
    border_shift: float = 1e-11  # Its rows are shifted by at least this share of their diagonal.
    panel: int = 384  # The columns of a dense factor that are made at a time.

    # Memory, in bytes
    factors: int = 5  # The n x r arrays of a candidate and its check.
    large_bytes: float = 128e6  # A problem that takes more to write out,
    large_block: int = 1000  # and has a block of a higher order,
    large_passes: int = 3000  # gets no forecast before another method has made so many passes, or stalled.
    kept_room: float = 3.0  # What a forecast has made is kept for later if so many times its bytes are left over.
    libraries: float = 60e6  # SciPy, if a large dense factor needs it.
    entry_bytes: int = 260  # For each entry of the data, at the peak.
    element_bytes: int = 200  # For each element of a block.
    row_bytes: int = 300  # For each row and each index.
    pair_bytes: int = 26  # For each pair of rows in a block, while a sparse complement is ordered.
    pairs_at_once: int = 1_000_000  # Their places in its factor are looked up so many at a time.


PATH = PathTuning()
