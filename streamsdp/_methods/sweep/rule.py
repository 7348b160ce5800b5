"""What the `sweep` method asks of a rule for moving a row."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from streamsdp._data.arrangement import Arrangement
from streamsdp._linalg.blocks import aligned
from streamsdp._linalg.operator import Operator
from streamsdp._methods.method import Context
from streamsdp._methods.shared.columns import range_basis
from streamsdp._methods.sweep.general.kernels import NOISE_ROWS
from streamsdp._methods.sweep.sweeper import Sweeper
from streamsdp._operators.oracle import Oracle
from streamsdp._types import Array


class Look(NamedTuple):
    """The point that R stands for, in the problem's own form. The factor's rows are numbered as those of R."""

    factor: Array
    y: Array
    objective: float
    infeasibility: float
    #: What the rule found on the way, and needs for `assess`.
    notes: Any


class Assessment(NamedTuple):
    #: The estimated error over what the tolerance allows. A check is due once it is small enough.
    excess: float
    #: Whether the rank is too low. It may cost passes, so it is asked only when the answer matters.
    wants_columns: Callable[[], bool]
    #: The weight of the weakest column of R over the mean, where a rule judges the rank by it.
    saturation: float = 0.0


class Rule(ABC):
    """R is the array that is swept: of a padded width, of which `rank` columns are in use.

    It has room for all n rows, but holds those of `sweeper.arranged`. The rest are never touched, and take no memory.
    """

    sweeper: Sweeper
    #: Spare columns speed up convergence, and cost little: a sweep waits for rows, more than it works on them.
    start_rank = 32
    #: The factor is about R times this.
    scale: float = 1.0
    #: The norms of the rows of R, or their order of magnitude; one for all, or one for each row that is held.
    radii: Array = np.ones(1)
    #: The over-relaxation, if the theory of SOR cannot find it.
    omega: float | None = None
    #: The next look comes after at most so many times the sweeps so far.
    max_growth = 2.2
    #: Whether a point of too low a rank is of use, so that a run may end as soon as that point has settled.
    approximates = False
    #: Whether new columns start as low eigenvectors of Z(y), along which X can still improve; else they are noise.
    grows_by_eigenvectors = False
    #: That of a checkpoint in which the rule has arrays of its own.
    format_version = 2

    def __init__(self, context: Context) -> None:
        self.context, self.oracle, self.blocks = context, context.oracle, context.oracle.session.blocks

    @property
    def arranged(self) -> Arrangement:
        return self.sweeper.arranged

    @property
    def weight(self) -> float:
        """The entries that a sweep reads."""
        return self.sweeper.weight

    @staticmethod
    @abstractmethod
    def applies(oracle: Oracle) -> bool: ...

    def start(self, R: Array, rank: int, warm: bool, y: Array | None) -> None:
        """R holds noise, or if `warm` a factor over `scale`."""
        self.project(R)

    def project(self, R: Array) -> None:  # noqa: B027
        """Move each row of R to where it may lie, after columns have come or gone."""

    @abstractmethod
    def sweep(self, R: Array, rank: int, omega: float, count: int, done: int) -> tuple[Array, float]:
        """Up to `count` sweeps, after `done`. Returns what each gained, and the objective's fall or NaN."""

    @abstractmethod
    def look(self, R: Array, rank: int, done: int) -> Look: ...

    @abstractmethod
    def assess(self, look: Look, R: Array, done: int) -> Assessment: ...

    def dual(self, look: Look) -> Array:
        """The y for a check. It may be made from `look.y` in place."""
        return look.y

    def next_rank(self, rank: int) -> int:
        return 2 * rank

    def slack(self, y: Array) -> Operator:
        """Z(y), for eigensolvers."""
        return self.oracle.slack(y)

    def is_slow(self, done: int, excess: float) -> bool:
        """`excess` is that of the last assessment."""
        return False

    def state(self) -> tuple[dict[str, Any], dict[str, Array]]:
        return {}, {}

    def restore(self, R: Array, numbers: dict[str, Any], blocks: dict[str, Array]) -> None:  # noqa: B027
        """Go on from `state`."""


def noise_table(R: Array, rank: int, size: float) -> Array:
    """Added to rows as they move. It keeps those that die from slow subnormal numbers, and lets them come back."""
    table = aligned(NOISE_ROWS, R.shape[1], R.dtype)
    table[:, :rank] = size / math.sqrt(rank) * np.random.default_rng(0).standard_normal((NOISE_ROWS, rank))
    return table


def lowest_in_range(compressed: Array, squares: Array, axes: Array, precision: Any) -> float:
    """The least eigenvalue of Z on the range of a factor, from factor' Z factor and the factor's principal axes."""
    basis = range_basis(squares, axes, (1e6 * np.finfo(precision).eps ** 2 + 1e-13) * squares.sum())
    return float(np.linalg.eigvalsh(basis.T @ compressed @ basis).min(initial=0))
