"""A cone program, and the record of the steps that have changed it.

    minimise c'x + offset + penalties   subject to   A x + s = b,   s in K          dual: c + A'z = 0,   z in K*

The linear rows come first: equalities and inequalities in any order. An equality of softness p > 0 is not enforced,
but costs its squared violation over 2 p. Then come the second-order cones, and last the lower triangle of each
semidefinite block, column by column, with the entries off the diagonal multiplied by sqrt 2.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from streamsdp._progress import Meter
from streamsdp._types import Array

#: The kinds of row.
EQUAL, AT_MOST, CONE = range(3)
#: The places of a variable that is no entry of a block of X.
FREE, NON_NEGATIVE = -1, -2
#: A sum below this share of its terms is zero, and numbers that differ by less are equal.
ROUNDING = 1e-12
#: A number of unknown origin may be noise below this share of its neighbours, which is some fifty units of rounding.
NOISE = 1e-14
#: It must also be below this. Otherwise its neighbours are huge, as those that stand for infinity are.
NEGLIGIBLE = 1e-6
#: A sum below this share of its terms has lost digits. Small terms are often no more exact than large ones beside them.
_LOST = 1e-3
#: A bound that is so many times the typical size of its terms is loose. In an equality it would swamp them.
LOOSE = 100.0


@dataclass(frozen=True)
class Program:
    c: Array
    offset: float
    #: Without stored zeros.
    A: sp.csr_array
    b: Array
    kinds: Array
    softness: Array
    #: For each second-order cone, its rows and how many of them are heads. With one head it is t >= |v|, and with
    #: two it is the rotated cone 2 p q >= |v|^2.
    lengths: Array
    heads: Array
    blocks: tuple[int, ...]
    #: For each variable, its row and column in X; or twice FREE or NON_NEGATIVE.
    places: Array
    #: How far rounding may have moved each element of b and of c. Within that, they prove no contradiction and no ray.
    b_blur: Array
    c_blur: Array
    #: The share of its terms below which the next elimination takes a sum for zero.
    rounding: float = ROUNDING

    def __post_init__(self) -> None:
        # Steps refer to entries by their position, and SciPy would sort them whenever it liked.
        self.A.sort_indices()

    @property
    def linear(self) -> int:
        """The number of linear rows."""
        return int(np.count_nonzero(self.kinds != CONE))

    @property
    def free(self) -> Array:
        return np.asarray(self.places[:, 0] == FREE)

    @property
    def starts(self) -> Array:
        """The first row of each second-order cone, and then that of the blocks."""
        return self.linear + np.append(0, np.cumsum(self.lengths))

    def tails(self) -> tuple[Array, Array]:
        """For each element of the v of a second-order cone: the cone, and the row."""
        starts = self.starts
        cones, rows = np.repeat(np.arange(len(self.lengths)), self.lengths), np.arange(starts[0], starts[-1])
        inside = rows >= (starts[:-1] + self.heads)[cones]
        return cones[inside], rows[inside]

    def objective(self, x: Array) -> float:
        soft = np.flatnonzero(self.softness)
        return float(self.c @ x + self.offset + (self.A[soft] @ x - self.b[soft]) ** 2 @ (0.5 / self.softness[soft]))

    def with_rows(self, rows: Array) -> "Program":
        return replace(self, **{name: getattr(self, name)[rows] for name in ("A", "b", "b_blur", "kinds", "softness")})

    def with_columns(self, columns: Array) -> "Program":
        return replace(
            self, c=self.c[columns], c_blur=self.c_blur[columns], A=self.A[:, columns], places=self.places[columns]
        )

    def with_first_rows(self, A: sp.csr_array, b: Any, kind: int, softness: Any = 0.0, blur: Any = 0.0) -> "Program":
        """With more linear rows, before the others."""
        count = A.shape[0]
        return replace(
            self,
            A=sp.vstack([A, self.A], format="csr"),
            b=np.append(np.broadcast_to(b, count), self.b),
            b_blur=np.append(np.broadcast_to(blur, count), self.b_blur),
            kinds=np.append(np.full(count, kind), self.kinds),
            softness=np.append(np.broadcast_to(softness, count), self.softness),
        )

    def with_last_columns(self, A: sp.csr_array, places: Array) -> "Program":
        """With more variables, which cost nothing."""
        return replace(
            self,
            c=np.append(self.c, np.zeros(len(places))),
            c_blur=np.append(self.c_blur, np.zeros(len(places))),
            A=sp.hstack([self.A, A], format="csr"),
            places=np.vstack([self.places, places]),
        )


class Pair(NamedTuple):
    x: Array
    z: Array
    #: The weight of b in x, and of c in z: 1 for a solution, and 0 for the rays that prove there is none.
    weight: float = 1.0


#: From a pair of the changed program to one of the program before.
Undo = Callable[[Pair], Pair]
#: A changed program, or None from a step that finds nothing to do.
Change = tuple[Program, Undo] | None


class ProgramStep:
    """A program as the steps so far have left it."""

    def __init__(self, program: Program, undos: tuple[Undo, ...] = ()) -> None:
        self.program, self._undos = program, undos
        self._meter = Meter("converting the model", unit="steps")

    def copy(self) -> "ProgramStep":
        return ProgramStep(self.program, self._undos)

    def apply(self, step: Callable[[Program], Change]) -> bool:
        self._meter.advance(1)
        if change := step(self.program):
            self.program, self._undos = change[0], (*self._undos, change[1])
        return change is not None

    def undo(self, pair: Pair) -> Pair:
        for undo in reversed(self._undos):
            pair = undo(pair)
        return pair


def row_of_entries(A: sp.csr_array) -> Array:
    return np.repeat(np.arange(A.shape[0]), np.diff(A.indptr))


def others(indices: Array, count: int) -> Array:
    """Those of 0 to count - 1 that are not among the indices."""
    return np.flatnonzero(np.bincount(indices, minlength=count) == 0)


def spread(values: Array, indices: Array, count: int) -> Array:
    """A vector with the sums of the values at their indices."""
    return np.bincount(indices, values, count).astype(np.float64, copy=False)


def largest(values: Array, indices: Array, count: int) -> Array:
    """A vector with the largest of the values at each index, and at least 0."""
    vector = np.zeros(count)
    np.maximum.at(vector, indices, values)
    return vector


def row_sizes(A: sp.csr_array) -> Array:
    """The largest magnitude in each row."""
    sizes, filled = np.zeros(A.shape[0]), np.flatnonzero(np.diff(A.indptr))
    sizes[filled] = np.maximum.reduceat(np.abs(A.data), A.indptr[filled])
    return sizes


def column_sizes(A: sp.csr_array) -> Array:
    return largest(np.abs(A.data), A.indices, A.shape[1])


def typical_size(program: Program) -> float:
    """The size of x that the rows call for, in the median; or 1 if x = 0 meets them all."""
    norms, b = row_sizes(program.A), program.b
    calling = (norms > 0) & np.where(program.kinds == AT_MOST, b < 0, b != 0)
    return float(np.median(np.abs(b[calling]) / norms[calling])) if calling.any() else 1.0


def picker(columns: Array, width: int, values: Any = 1.0) -> sp.csr_array:
    """The matrix whose row k has one entry, in columns[k]."""
    count = len(columns)
    return sp.csr_array((np.full(count, values, np.float64), columns, np.arange(count + 1)), shape=(count, width))


def cancelled(sums: Any, terms: Any, rounding: float = ROUNDING) -> Any:
    """The sums, dense or sparse, with zero for those that are only the rounding of terms of these sizes."""
    return sums * (abs(sums) > rounding * terms)


def cancelled_entries(
    sums: sp.csr_array, terms: sp.csr_array, columns: Array, rounding: float = ROUNDING
) -> sp.csr_array:
    """The same for a matrix. A sum that has lost digits is also zero if it vanishes in both its row and its column.

    Args:
        columns: The sizes that the columns had before the sums were taken.
    """
    rows = np.maximum(row_sizes(terms), row_sizes(sums))
    beside = ROUNDING * np.minimum(rows[row_of_entries(terms)], columns[terms.indices])
    limits = np.maximum(rounding * terms.data, np.minimum(_LOST * terms.data, beside))
    return cancelled(sums, sp.csr_array((limits, terms.indices, terms.indptr), shape=terms.shape), 1.0)
