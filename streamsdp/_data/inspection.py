"""What each array of a store must satisfy. Checksums catch damage; these catch a faulty writer."""

import numpy as np

from streamsdp._store.stream import Inspect
from streamsdp._types import Array


def finite(chunk: Array) -> str | None:
    return None if np.isfinite(chunk).all() else "a value that is not a finite number"


def not_negative(chunk: Array) -> str | None:
    return finite(chunk) or ("a negative value" if chunk.min(initial=0) < 0 else None)


def senses(chunk: Array) -> str | None:
    return "a sense other than -1, 0 and 1" if chunk.min(initial=0) < -1 or chunk.max(initial=0) > 1 else None


def indices_below(n: int) -> Inspect:
    def inspect(chunk: Array) -> str | None:
        # As unsigned numbers, negative indices are the largest.
        wrong = chunk.view(np.uint32).max(initial=0) >= n
        return f"an index out of range for n = {n}" if wrong else None

    return inspect
