"""The constants of `sweep` and of its rules. An excess is an estimated gap over what the tolerance allows."""

from dataclasses import dataclass


@dataclass(frozen=True)
class SweepTuning:
    ready: float = 0.5  # A check is due at this excess. Lanczos needs the rest as its margin.
    stretch: float = 5e8  # Multiply-adds in one call of the kernel, during which no signal is seen.
    float32_gap: float = 1e-6  # Rounding to float32 hides gaps below this.
    min_omega: float = 1.5  # The over-relaxation starts here,
    max_omega: float = 1.998  # and stays below this.
    slow_power: float = 0.5  # It is too low if the error falls more slowly than omega - 1 to this power.
    min_growth: float = 1.15  # A look costs several sweeps, so the next comes after so many times the sweeps so far.
    aim: float = 0.85  # It aims at this share of `ready`, so as not to come just too early.
    geometric: float = 4.0  # An excess that falls by a higher power of the sweeps is taken to fall geometrically.
    progress: float = 0.8  # A look is progress if it cuts the best excess to this share.
    patience_factor: int = 4  # The method gives up after so many times the sweeps that the last progress took,
    patience: int = 2000  # and so many more.
    at_rest: float = 0.01  # Below this excess more sweeps will not help, and only more columns can.
    crowded: float = 0.1  # If the weakest column has this share of the mean weight,
    crowding: float = 1.02  # and has gained this factor since the last look, the rank grows after a failed check;
    starving: float = 1.1  # and at once if it has gained this one.
    failures_per_growth: int = 3  # The rank also grows after so many failed checks.
    new_size: float = 0.2  # The norm of a row's new columns, over that of the row.
    new_clip: int = 2  # Eigenvectors are clipped at so many root mean squares, since they may sit on a few rows.
    new_noise: float = 0.3  # The share of noise in new columns, which lets them serve all other rows.

    # Threads
    entries_per_thread: int = 12_000  # They meet a few times in each piece, which pays from so many entries each.
    meeting: int = 200  # A meeting costs about as much as so many entries.
    worthwhile: float = 0.8  # A schedule is used if it takes at most this share of one thread's time.
    dense_degree: int = 64  # From this mean degree on, a piece may be swept as a dense one.
    dense_pieces: int = 8  # Only entries that leave a piece are shared, so a dense graph is cut into so many.

    factor_piece: int = 1 << 19  # Elements of a dense factor in a piece. They are read ahead, and stay in the cache.

    # Rows on spheres. The saturation is the weight of the weakest column over the mean.
    spare: float = 0.02  # Below this saturation a column is to spare, and none can be missing.
    nearly: float = 2.0  # Below this excess a check is near, and is a better probe for a missing column.
    room: float = 0.4  # Within this of full saturation, as on a huge graph, R sees only a mean of the low spectrum.
    hidden_power: float = 0.65  # The gap then exceeds its estimate by this power of the shortfall,
    max_hidden: float = 4.0  # up to this factor.
    idle: float = 1e-20  # X[i, i] of an idle index, over the largest. Its square is within the range of float32.

    # A shift for each row
    shift_share: float = 0.9  # The shifts take this share of the tolerance. The rest is left for a uniform one.
    most_shift: float = 20.0  # They need 2 to 6 times the sum of the residuals, and get at most this multiple.
    smoothings: int = 2  # A row's lag is averaged with its neighbours' so many times. More would blur it.
    even_shift: float = 0.5  # Every row gets this share of the mean lag beside its own.

    # Balances
    safety: float = 5.0  # The penalty must outweigh by this factor how far Z bends down along v.
    setback: float = 2.0  # That factor grows by this one if the sums run off, or the objective worsens.
    damping: int = 12  # The penalty gets the mean row sum times this over the sweeps, as omega damps no more.
    reach: float = 2.5  # Rows swing if the multipliers' step exceeds this multiple of 2 - omega, so omega is lowered,
    safe_omega: float = 1.3  # but not below this.
    recount: int = 16  # Sweeps after which the sums are formed afresh, which removes the rounding of their updates.
    regularisation: float = 1e-6  # Holds a force along rows that are all parallel, which would else be open.
    newton_steps: int = 3  # The steps that put a copy of R onto the balances.
    max_move: float = 0.2  # They move no row by more than this share of its norm.
    crawling_sweeps: int = 500  # The sweeps are slow if after so many
    crawling_excess: float = 30.0  # the excess is still above this.

    # The Lovasz form, in which the gap grows with the penalty and the infeasibility falls
    lopsided: float = 2.0  # Where one of the two is so many times the other,
    penalty_step: float = 1.6  # the penalty moves by this factor,
    min_penalty: float = 0.5  # no lower than this
    max_penalty: float = 100.0  # and no higher than this.
    brisk: float = 0.2  # While the infeasibility falls to this share between looks, the gap is not worth estimating.
    memory: float = 0.1  # Y oscillates, so the dual point is its mean over this share of the sweeps so far.
    unstable: float = 1.5  # If the infeasibility grows so much between looks, Y moves before the rows have followed.
    max_interval: int = 16  # The sweeps between two updates of Y then grow, up to so many.
    stagnant: float = 0.6  # The rank is too low if the gap keeps this share of its size,
    settled: float = 8.0  # while X is so many times nearer to feasible.
    theta_shift: float = 0.85  # The share of the tolerance that the shifts of the rows take.
    needed_shift: float = 2.0  # They need about this multiple of the residuals.
    polishing: float = 0.2  # They are found after this share of the sweeps so far, with Y held and no penalty,
    polishing_noise: float = 0.03  # from a copy of R that is disturbed by this much.
    theta_sweeps: int = 10  # Slow after so many sweeps for each vertex, over the edges for each vertex.
    theta_least_sweeps: int = 700  # But not before so many sweeps.

    # Ridge regressions
    turn_every: int = 4  # Sweeps between two turns of R to its principal axes, for the preconditioner's sake.
    outside: float = 4.0  # An eigenvalue so many times lower than those in the range of R calls for more columns.
    dead: float = 1e-3  # A column below this share of the trace, times the tolerance, is left out of the factor.
    ridge_sweeps: int = 600  # Real ratings take a fraction of so many sweeps. With a tiny weight they crawl.
    biased_omega: float = 1.4  # The over-relaxation of a fit with biases, which needs few digits.
    biased_noise: float = 0.02  # It starts from noise of this size, which revives columns that a higher weight killed.


SWEEP = SweepTuning()


@dataclass(frozen=True)
class GeneralTuning:
    """Of the rule for any constraints. Each of those is scaled so that its terms have the size 1."""

    omega: float = 1.35  # With more over-relaxation, the rows and the multipliers swing against each other.
    loose_omega: float = 1.9  # A row on a sphere that no penalty holds gets up to this, as the sweeps go on.
    interval: int = 2  # Sweeps between two updates of y, at first. After one, the rows have not yet followed.
    sphere_rank: int = 32  # The first rank, shared among the rows of a group;
    free_rank: int = 8  # and where no row is on a sphere. Spare columns then die, and speed nothing up.
    floor: float = 0.01  # A row counts as at least this share of the mean stiffness, and is curved by this of its own.
    turn_every: int = 8  # Sweeps between two turns of R to its principal axes, for the free rows' preconditioner.
    runaway: float = 1e20  # A sweep that gains so much has lost its footing.

    penalty: float = 0.25  # The first penalty, over the stiffness of the constraint's rows.
    lopsided: float = 4.0  # Where the gap or the infeasibility is so many times the other,
    step: float = 2.0  # all penalties move by this factor,
    reach: float = 1e3  # but in all by no more than this one.
    outlier: float = 0.3  # Each constraint must meet the tolerance, but few lag: those with this share of the worst
    least_outlier: float = 0.25  # violation, and this of the tolerance.
    boost: float = 1.07  # Their penalties grow by this factor at each update,
    max_boost: float = 16.0  # up to this one in all,
    fading: float = 0.98  # and fall back by this one.

    refresh: int = 32  # Sweeps after which the residuals are computed afresh, and sleeping inequalities looked at.
    margin: float = 0.125  # An inequality may sleep if it has this much slack.
    idle_share: float = 0.3  # A new copy of the data pays once this share of its constraints could sleep.
    explained: float = 3.0  # The rank is too low if shifts of so many times the residuals leave a negative eigenvalue.
    full: float = 0.5  # From this saturation on, the rank is likely to be far too low.

    least_sweeps: int = 300  # The method is slow if after so many sweeps
    outlook: float = 6.0  # the fall of its error promises no end within so many times as many.


GENERAL = GeneralTuning()
