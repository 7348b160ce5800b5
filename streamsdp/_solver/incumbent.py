"""The best checked point of a solve so far."""

import math
from dataclasses import dataclass, replace

from streamsdp._certificate.certifier import Certifier, Dual, Primal
from streamsdp._store.mapped import fill
from streamsdp._types import Array


@dataclass(frozen=True)
class Iterate:
    """A primal-dual point with its checked figures."""

    factor: Array
    y: Array
    primal: Primal
    dual: Dual | None


class Incumbent:
    def __init__(self, certifier: Certifier) -> None:
        self._certifier = certifier
        self.best: Iterate | None = None
        #: The highest bound so far that has no condition, and its y.
        self.bound: tuple[Array, Dual] | None = None

    def note_bound(self, new: Iterate) -> None:
        if new.dual and new.dual.assumed_trace is None and not (self.bound and self.bound[1].bound >= new.dual.bound):
            y = self.bound[0] if self.bound else self._certifier.oracle.data.vectors.spare()
            self.bound = None if y is None else (fill(y, [new.y]), new.dual)

    def error(self, iterate: Iterate | None) -> float:
        return self._certifier.error(iterate.primal, iterate.dual) if iterate else math.inf

    def merged_with(self, new: Iterate) -> Iterate:
        """The best of both: a bound without conditions holds whatever the factor, so the two may be mixed."""
        both = (new,) if self.best is None else (new, self.best)
        mixes = [
            Iterate(x.factor, y.y, x.primal, y.dual)
            for x in both
            for y in both
            if x is y or (y.dual and y.dual.assumed_trace is None)
        ]
        return min(
            mixes, key=lambda mix: (self.error(mix), mix.primal.error, -mix.dual.bound if mix.dual else math.inf)
        )

    def is_beaten_by(self, new: Iterate) -> bool:
        """By a margin that counts as progress."""
        return self.error(new) < 0.9 * self.error(self.best)

    def offer(self, new: Iterate) -> None:
        """The method goes on to change its y, so that is copied, into the room of the old one."""
        best = self.merged_with(new)
        if best.y is new.y:
            y = self._certifier.oracle.data.vectors.new() if self.best is None else self.best.y
            best = replace(best, y=fill(y, [new.y]))
        self.best = best
