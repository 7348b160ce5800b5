"""The constants of the long and of the short rounds. Errors are multiples of the tolerance."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Common:
    progress: float = 0.7  # A round is progress if it cuts the best error to this share.
    ready: float = 0.8  # A check is due at this gap, which leaves Lanczos a margin.
    negligible: float = 0.5  # An error below this is left alone.
    idle: float = 0.9  # A round that keeps more than this share of the residual has achieved nothing.
    dead: float = 1e-5  # A column does not matter if its weight over the mean is below this times the tolerance.
    row_margin: float = 1.5  # If one row fails a check, the norm of all must fall by its miss times this.
    max_row_jump: float = 1e3  # But by no more than this at a time, since the miss may be chance.
    stiff: float = 0.1  # The multiplier of a row <v v', X> = 0 is this over the tolerance, in units of C.
    mild: float = 3.0  # The same for the eigensolvers, which a huge one would slow down.
    ray_trace: float = 1e3  # R is tested as a ray once its trace is this, in units of the data.
    ray_retest: int = 4  # It is tested again each time that the trace has grown by this factor.
    sharpest: float = 1e15  # Beyond this b'y, rounding keeps a proof of infeasibility from improving.


@dataclass(frozen=True)
class Long:
    max_history: int = 8  # More L-BFGS pairs than this cost more than they save.
    growth_blocks: int = 6  # The whole n x r arrays that the search for new columns holds.
    stretch: float = 2e7  # Multiply-adds between two reports to the driver.
    max_steps: int = 300  # A round that needs more steps is ill-conditioned, and calls for short rounds.
    patience: int = 40  # The rounds that may pass without progress.
    reuse: int = 10  # A preconditioner costs a pass, so it is kept for at least so many steps.

    # The penalty
    lagging: float = 0.1  # It rises after a round that keeps more than this share of the residual,
    penalty_up: int = 4  # by this factor.
    lopsided: int = 10  # It falls after an unsolved round whose dual error is so many times the primal one,
    penalty_down: int = 2  # by this factor.
    overrun: int = 2  # In the first round, a point this infeasible is worse than X = 0, and the penalty jumps:
    max_jump: int = 100  # by at most this factor at a time,
    max_first_penalty: float = 1e6  # and up to this, in units of the data, since the problem may be infeasible.

    # The end of a round
    inner_accuracy: float = 0.4  # An inner problem is solved at this dual error.
    balanced: int = 5  # Or more accuracy is wasted: the dual error is within so many times the primal one,
    rough: float = 0.1  # the relative gap is below this,
    small_gain: float = 0.01  # and a step gains less than this share of what the update of y will.
    after_failure: float = 2.6  # After a failed check, the estimates must fall by this factor more.
    after_growth: float = 1.3  # Less is asked if new columns may have cured it.

    # Columns, whose weights are taken over the mean
    crowded: float = 1e-4  # If the least weight is above this, no column is to spare.
    dying: float = 1e-3  # A weight below this, and below the round's error, may be that of a dying column.
    new_column: float = 1e-4  # New columns get at least this weight, so that they can grow.
    noise: float = 1e-6  # The size of the noise that revives the zero rows and columns of a warm start.
    unexplained: int = 3  # An eigenvalue calls for a column if it is so many times what the gradient explains,
    useful: float = 0.01  # and this share of the lowest.


@dataclass(frozen=True)
class Short:
    vectors: int = 22  # The m-vectors in use at once.
    blocks: int = 20  # The n x r arrays in use at once.
    matrix_share: float = 0.25  # The share of the free memory that blocks may take as dense matrices.
    patience: int = 100  # The rounds that may pass without progress.
    early: int = 5  # In so many first rounds each step gets a new preconditioner, as R is still taking shape.
    after_failure: float = 1.5  # After a failed check, the estimates must fall by this factor more.
    least_slack: float = 1e-4  # The norm of Z counts as at least this share of that of C, lest the penalty vanish.
    loose_trace: int = 8  # An implied trace is aimed for if it is within so many times the assumed one.
    small_slackness: float = 0.1  # A slackness below this is not worth a last move of X.
    more_violation: float = 2.0  # That move may multiply the squared violation by this.
    earlier: int = 4  # The Lagrangian's drift is taken since the residual was so many times as large,
    remembered: int = 200  # within so many rounds.

    # Dense arithmetic
    float32_products: int = 100  # A step that may take more products is too ill-conditioned for float32.
    float32_order: int = 100  # From this order on BLAS takes most of the time, so float32 pays.
    float32_range: float = 1e8  # The range of scales that float32 has ample room for.
    tiny: int = 12  # Up to this order, a block is computed on as a matrix however few entries it has.
    fill_for_rows: int = 24  # BLAS is the faster for A once there is an entry for so many elements of X.
    fill_for_slack: int = 12  # The same for Z, whose entries are cheaper.

    # The steps of a round
    steps: int = 4  # A round has so many as a rule,
    max_steps: int = 12  # and at most so many.
    solved: float = 0.02  # It ends at once if a free step gains less than this share of what the update of y will.
    enough: float = 0.1  # It ends after the usual steps if one gains less than this share,
    ample: int = 6  # or if it has used so many times the products that one step may.
    forcing: float = 0.2  # Conjugate gradients cut the residual to this over their limit of products,
    sharpest: float = 1e-3  # but no further than this.
    near: float = 10.0  # An inactive row within so many mean moves of its bound could cut a step short, so it counts.
    rounding: float = 1e-14  # The share of a value's terms that is rounding.
    row_floor: float = 0.1  # The preconditioner takes a row's curvature as at least this share of the typical one,
    over_noise: float = 10.0  # or so many times the noise in Z if that is less,
    least_curvature: float = 1e-12  # and at least this share of the largest.

    # Between rounds
    min_products: int = 20  # The Hessian products that a step may use at first.
    stall: int = 8  # After so many rounds without progress, a round that was short of products
    more: float = 1.3  # gets so many times as many,
    max_products: int = 1000  # up to this limit.
    fewer: float = 1.1  # Otherwise the limit falls by this factor.
    residual_over_gradient: float = 20.0  # The penalty aims at this ratio of the two, each relative,
    dual_over_primal: float = 3.0  # and at this ratio of the errors. It follows the geometric mean of both aims.
    idle: int = 16  # After so many rounds without progress the aim rises,
    idle_power: float = 2.0  # with this power of their number.
    penalty_step: float = 2.0  # The penalty's factor in a round.
    far_off: float = 30.0  # If it is so many times off its aim,
    penalty_jump: float = 4.0  # the factor is this.
    settled: float = 0.1  # It rises only if the last step gained less than this share of what the update of y does.
    restart: float = 1.1  # The momentum of y is dropped once the residual grows by this factor.

    # Columns
    first_rank: int = 2  # The rank from scratch. Growth is cheap, and spare columns are not.
    noise: float = 1e-8  # The size, beside a given factor, of the random columns that give its blocks full rank.
    useful: float = 0.01  # An eigenvalue calls for a column if it is this share of the lowest.
    few: int = 8  # So many of those are appended in a round.
    urgent: float = 0.3  # Those that are this share of the lowest are appended until the width has doubled.
    inside: float = 1e-5  # What a new column adds to the old range is kept if it has this share of the largest weight.
    inactive: float = 0.1  # In sizing new columns, an inactive or exact row counts as this share of a penalised one.
    dead_of_residual: float = 1e-2  # A column is dropped if that changes the residual by less than this share,
    dead_of_X: float = 1e-4  # X by less than this share,
    dead_of_eigenvalue: float = 0.1  # and the eigenvalues of Z by less than this share.

    # The fit of A'y to I
    fit_steps: int = 200  # The most steps of conjugate gradients.
    fit_exact: float = 1e-11  # They end once I is met to this share,
    fit_stationary: float = 1e-2  # or once the gradient is this share of the residual, which then cannot fall.
    fit_definite: float = 1e-3  # A fit whose least eigenvalue is below this gives a trace too loose to be of use.
    eigenvalue_rounding: float = 1e-13  # For each row of a matrix, as a share of its largest entry.


BOTH, LONG, SHORT = Common(), Long(), Short()
