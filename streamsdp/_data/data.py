"""What all data offer, whether stored or given as functions: the sides of the constraints, and the sizes of rows.

An m-vector is this process's slice `share` of the whole. One from `vectors` may live in scratch space.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from streamsdp._runtime.session import Session
from streamsdp._runtime.vectors import Vectors
from streamsdp._types import Array


class Sides(NamedTuple):
    """b, sense (+1 for >=, -1 for <=) and softness of a run of constraints; each of length 1 if constant."""

    rhs: Array
    sense: Array
    softness: Array


class RowBatch(ABC):
    """A run of this process's constraints, for tests that look at each row. It is valid until the next is made.

    A row's terms are a X[i, j]. `sizes` stands for the diagonal of an X, so that a term is at most
    a sqrt(sizes[i] sizes[j]).
    """

    def __init__(self, place: slice, sides: Sides) -> None:
        self.place, self.sides = place, sides

    def __len__(self) -> int:
        return int(self.place.stop - self.place.start)

    @abstractmethod
    def measure(self, R: Array) -> Array:
        """These rows of A(R R')."""

    @abstractmethod
    def lengths(self) -> Array:
        """How many terms each row has."""

    @abstractmethod
    def squares(self, sizes: Array) -> Array:
        """For each row, the sum of a^2 sizes[i] sizes[j] over its terms."""

    @abstractmethod
    def frobenius_squares(self) -> Array:
        """|A_k|^2 for each row."""

    @abstractmethod
    def spread(self, weights: Array, sizes: Array, out: Array) -> None:
        """Over rows and terms: out[0, i] += weight a^2 where j = i, and else out[1, i] += weight a^2 sizes[j]."""


class Data(ABC):
    #: False if the header shows that there are none.
    may_have_inequalities = True

    def __init__(self, n: int, m: int, offset: float, session: Session, share: range, vectors: Vectors) -> None:
        self.n, self.m, self.offset, self.session, self.share, self.vectors = n, m, offset, session, share, vectors

    @abstractmethod
    def side_batches(self) -> Iterator[tuple[slice, Sides]]:
        """The sides of this process's constraints, with their place in an m-vector."""

    @abstractmethod
    def row_batches(self) -> Iterator[RowBatch]:
        """This process's constraints. Going through them is a pass, which the caller puts in `data_pass`."""

    @abstractmethod
    def verify(self) -> None:
        """Make sure that the data did not change while they were in use."""

    def sides(self) -> Sides:
        """The sides of all this process's constraints at once: up to three m-vectors, broadcast if constant."""
        count = len(self.share)
        whole: list[Array] = [np.zeros(1), np.zeros(1, np.int8), np.zeros(1)]
        with self.session.group.together():
            for place, sides in self.side_batches():
                for which, part in enumerate(sides):
                    if len(whole[which]) < count and (len(part) > 1 or (place.start and part != whole[which])):
                        whole[which] = np.repeat(whole[which], count)
                    whole[which][place if len(whole[which]) == count else slice(1)] = part
        return Sides(*(np.broadcast_to(part, count) if len(part) == 1 else part for part in whole))

    def dual_terms(self, y: Array) -> tuple[float, float, bool]:
        """b'y, the penalty rows' term sum(s y^2) / 2, and whether y has the signs that inequalities ask."""
        sums = np.zeros(3)
        with self.session.group.together():
            for place, (rhs, sense, softness) in self.side_batches():
                part = y[place]
                sums[0] += rhs @ part if len(rhs) > 1 else rhs[0] * part.sum()
                sums[1] += 0.5 * (softness * part) @ part if softness.any() else 0
                sums[2] += sense.any() and (sense * part < 0).any()
        self.session.group.add(sums)
        return float(sums[0]), float(sums[1]), not sums[2]

    def project_signs(self, y: Array) -> None:
        """Zero, in place, the multipliers whose sign their inequality forbids."""
        if self.may_have_inequalities:
            with self.session.group.together():
                for place, sides in self.side_batches():
                    y[place][sides.sense * y[place] < 0] = 0

    def row_squares(self, sizes: Array | None = None) -> Array:
        """`RowBatch.squares` of this process's rows; or without `sizes`, |A_k|^2."""
        out = np.zeros(len(self.share))
        with self.session.data_pass():
            for batch in self.row_batches():
                out[batch.place] = batch.frobenius_squares() if sizes is None else batch.squares(sizes)
        return out
